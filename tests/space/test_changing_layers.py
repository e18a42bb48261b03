"""Layers that change through time: every form gives the same values, and each period has its own."""

import pickle
import tracemalloc
from dataclasses import replace

import geopandas as gpd
import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from isdm_core.api.region import unwrap_region
from isdm_core.cli.check import check_file
from isdm_core.modelfiles.reading import read_model_file
from isdm_core.space import step_means
from isdm_core.space.cover import sample
from isdm_core.space.periods import Periods
from pytest import approx
from rasterio.transform import Affine
from scipy import stats

YEARS = [2019, 2020, 2021]
X, Y = 500_500.0 + 1000 * np.arange(5), 4_003_500.0 - 1000 * np.arange(4)
RNG = np.random.default_rng(0)
HEAT = RNG.integers(-8, 8, (3, 4, 5)) / 8 + np.arange(3)[:, None, None] / 2
CELLS = pd.DataFrame({"x": np.tile(X, 4), "y": np.repeat(Y, 5)})
TABLE = pd.concat([CELLS.assign(period=year, heat=HEAT[k].ravel()) for k, year in enumerate(YEARS)], ignore_index=True)
COUNTS = TABLE.rename(columns={"period": "year", "heat": "own"}).assign(count=RNG.poisson(np.exp(1 + TABLE["heat"])))


def array(times, values=HEAT, dimension="time", **attrs):
    coords = {dimension: (dimension, times, attrs), "y": Y, "x": X}
    return xr.DataArray(values, coords, (dimension, "y", "x"), "heat", {"crs": "EPSG:32614"})


def geotiff(path, bands, descriptions=(), tags=(), split=1):
    bands = np.repeat(np.repeat(bands, split, axis=1), split, axis=2)
    transform = Affine(1000 / split, 0, 500_000, 0, -1000 / split, 4_004_000)
    with rasterio.open(path, "w", "GTiff", 5 * split, 4 * split, len(bands), 32614, transform, "float64") as file:
        file.write(bands)
        for band, text in enumerate(descriptions, 1):
            file.set_band_description(band, text)
        for band, each in enumerate(tags, 1):
            file.update_tags(band, **each)
    return path


def squares(table, half=500):
    boxes = shapely.box(table["x"] - half, table["y"] - half, table["x"] + half, table["y"] + half)
    return gpd.GeoDataFrame(table.drop(columns=["x", "y"]), geometry=boxes, crs=32614)


def region_of(heat, **options):
    return isdm.Region(covariates={"heat": heat}, crs=32614, units="km", **options)


def model_of(region, formula="~ heat", time="year", counts=COUNTS, **options):
    region = region if isinstance(region, isdm.Region) else region_of(region)
    source = isdm.Counts(counts, area=1.0, bias="~ 0", time=time)
    return isdm.IntensityModel({"s": source}, formula, region=region, **options)


def values(region, periods, name="heat"):
    """The layer at the cells' centres, in each period."""
    region = replace(unwrap_region(region), periods=Periods.listed(periods))
    points = shapely.points(region.frame.points(CELLS.to_numpy() + 100, region.frame.given))
    return np.array([region.values_at(name, points, np.full(20, k)) for k in range(len(periods))]).reshape(-1, 4, 5)


def estimates(fit):
    return fit.params["estimate"].to_numpy()


@pytest.fixture(scope="module")
def fit():
    return model_of(array(YEARS, dimension="year")).fit()


def forms(folder):
    july = pd.to_datetime([f"{year}-07-01" for year in YEARS])
    bounded = array([400, 500, 800], units="days since 2018-12-01", bounds="ends").to_dataset()
    bounded["ends"] = ("time", "two"), [[31, 395], [396, 761], [762, 1126]]
    bounded.to_netcdf(folder / "bounded.nc")
    array([180, 540, 900], units="days since 2019-01-01", calendar="360_day").to_netcdf(folder / "360.nc")
    files = {year: geotiff(folder / f"{year}.tif", HEAT[[k]], split=k + 1) for k, year in enumerate(YEARS)}
    halves = TABLE.query("period == 2021").merge(
        pd.DataFrame({"dx": [-250, 250] * 2, "dy": [-250, -250, 250, 250]}), how="cross"
    )
    halves = halves.assign(x=halves["x"] + halves.pop("dx"), y=halves["y"] + halves.pop("dy"))
    from_gdal = geotiff(folder / "e.tif", HEAT, tags=[{"NETCDF_DIM_time": day} for day in (0, 365, 731)])
    with rasterio.open(from_gdal, "r+") as file:
        file.update_tags(**{"time#units": "days since 2019-01-01"})
    yield from {
        "stamps": array(july),
        "reversed": array(july - pd.DateOffset(months=6)).isel(time=[2, 1, 0]).transpose("x", "time", "y"),
        "months since": array([6, 18, 30], units="months since 2019-01-01"),
        "decimal years": array([2019.5, 2020.5, 2021.5]),
        "zoned": array(pd.date_range("2019-01-01", periods=3, freq="YS", tz="Asia/Tokyo")),
        "beside a count": array([0, 1, 2]).assign_coords(year=("time", YEARS)),
        "text": array(list(map(str, YEARS)), dimension="period"),
        "bounds": folder / "bounded.nc",
        "decoded bounds": xr.load_dataset(folder / "bounded.nc"),
        "bounds left in the file": xr.load_dataset(folder / "bounded.nc")["heat"],
        "360 days": folder / "360.nc",
        "cftime": xr.load_dataset(folder / "360.nc"),
        "bands": geotiff(folder / "a.tif", HEAT, map(str, YEARS)),
        "named bands": geotiff(
            folder / "b.tif", np.r_[-HEAT, HEAT], [f"{a}_{b}" for a in ("cold", "heat") for b in YEARS]
        ),
        "bands from R": geotiff(folder / "c.tif", HEAT, july.strftime("X%Y.%m.%d")),
        "tags": geotiff(folder / "d.tif", HEAT, tags=[{"DATE": str(each)} for each in july]),
        "tags from GDAL": from_gdal,
        "rioxarray": array([1, 2, 3], dimension="band").assign_attrs(long_name=tuple(map(str, YEARS))),
        "mapping": files,
        "mapping of dates": dict(zip(july, (array(july).isel(time=k) for k in range(3)), strict=True)),
        "mapping of steps": dict.fromkeys(YEARS, folder / "bounded.nc"),
        "mapping of tables": dict(list(TABLE.groupby("period"))),
        "table": TABLE.sample(frac=1, random_state=0),
        "table by year": TABLE.rename(columns={"period": "Year"}),
        "table of two grids": pd.concat([TABLE.query("period < 2021"), halves]),
        "polygons": squares(TABLE),
        "polygons of two sizes": pd.concat([squares(TABLE.query("period < 2021")), squares(halves, 250)]),
    }.items()


def test_every_form_gives_each_period_its_values(tmp_path):
    for name, form in forms(tmp_path):
        region = pickle.loads(pickle.dumps(region_of(form)))
        assert (values(region, YEARS) == HEAT).all(), name
        assert region.area == approx(20, rel=2e-3), name


def test_forms_give_the_same_fit_and_survive_saving(fit, tmp_path):
    assert estimates(fit) == approx(estimates(model_of(isdm.Region(crs=32614), "~ own").fit()))
    totals = np.exp(estimates(fit)[0] + estimates(fit)[1] * HEAT).sum(axis=(1, 2))
    assert fit.abundance()["estimate"].to_numpy() == approx(totals, rel=0.01)
    for name, form in forms(tmp_path):
        if name in ("bounds", "mapping", "polygons of two sizes"):
            model_of(form).fit().save(tmp_path / "fit.isdm")
            loaded = isdm.load(tmp_path / "fit.isdm")
            assert estimates(loaded) == approx(estimates(fit)), name
            pd.testing.assert_frame_equal(loaded.abundance(), fit.abundance())


@settings(max_examples=5)
@given(st.integers(1, 40), st.integers(0, 30), st.integers(0, 99))
def test_a_period_is_the_mean_of_its_days(longest, early, seed):
    rng = np.random.default_rng(seed)
    edges = np.cumsum([-early, *rng.integers(1, longest + 1, 125)])
    edges = edges[: np.searchsorted(edges, 91) + 1]
    steps = rng.normal(size=(len(edges) - 1, 4, 5))
    layer = array(edges[:-1], steps, units="days since 2020-01-01", bounds="ends").to_dataset()
    layer["ends"] = ("time", "two"), np.c_[edges[:-1], edges[1:]]
    daily = np.repeat(steps, np.diff(edges), axis=0)[early:]
    months = [daily[a:b].mean(axis=0) for a, b in ((0, 31), (31, 60), (60, 91))]
    assert values(region_of(layer), ["2020-01", "2020-02", "2020-03"]) == approx(np.array(months))
    classes = region_of(layer.assign(heat=layer["heat"].copy(data=steps.round())), categorical="heat")
    assert (values(classes, ["2020Q1"])[0] == stats.mode(daily[:91].round()).mode).all()


@pytest.mark.parametrize(
    ("stamps", "periods"),
    [
        (["2019-01-01", "2020-01-01", "2021-01-01"], ["2019-12", "2020-01", "2021-06"]),
        (["2019-12-31", "2020-12-31", "2021-12-31"], ["2019-01", "2020-12", "2021-06"]),
        (["2020-01-16", "2020-02-15", "2020-03-16"], ["2020-01-01", "2020-02-29", "2020-03-31"]),
        (["2020-03-31", "2020-06-30", "2020-09-30"], ["2020Q1", "2020Q2", "2020Q3"]),
        (["2019-12-01", "2020-03-01", "2020-06-01"], ["2020-02", "2020-03", "2020-08"]),
        (["2020-02-16", "2020-02-23", "2020-03-01"], ["2020-W07", "2020-W08", "2020-W09"]),
        (["2020-01-01", "2020-01-17", "2020-02-02"], ["2020-01-16", "2020-01-17", "2020-02-17"]),
        (["2020-01-01T12:00", "2020-01-02T12:00", "2020-01-03T12:00"], ["2020-01-01", "2020-01-02", "2020-01-03"]),
    ],
)
def test_a_date_with_no_bounds_stands_for_its_year_month_or_the_like(stamps, periods):
    assert (values(region_of(array(pd.to_datetime(stamps))), periods) == HEAT).all()


def test_classes_and_gaps_within_a_period():
    months = pd.date_range("2020-01-01", periods=3, freq="MS")
    steps = np.ones((3, 4, 5)) * np.array([7, 2, 7])[:, None, None]
    steps[[0, 2], 0, 0] = np.nan
    assert values(region_of(array(months, steps)), ["2020Q1"])[0, 0, :2] == approx([2, (62 * 7 + 29 * 2) / 91])
    assert values(region_of(array(months, steps), categorical="heat"), ["2020Q1"])[0, 0, :2].tolist() == [2, 7]
    words = pd.concat([CELLS.assign(year=2020, month=k, heat=word) for k, word in enumerate(["ice", "sea", "sea"], 1)])
    assert (values(region_of(words), ["2020Q1"]) == 1).all()
    with pytest.raises(isdm.InputError, match="averaged as numbers.*categorical"):
        model_of(array(months, steps), "~ C(heat)", time="2020Q1", periods="quarter")
    with pytest.warns(isdm.InputWarning, match=r"cover only part of 2020 \(25%\)"):
        model_of(array(months), time=2020)


def test_a_period_that_a_used_layer_lacks_is_an_error():
    short = array([2019, 2021], HEAT[[0, 2]], "year")
    with pytest.raises(isdm.InputError, match="covariate 'heat' lacks the years 2020 and 2022"):
        model_of(short, periods=range(2019, 2023))
    weeks = pd.date_range("2018-12-31", "2020-12-28", freq="7D")
    with pytest.raises(isdm.InputError, match=r"lacks the year 2021\."):
        model_of(array(weeks, np.ones((len(weeks), 4, 5))))
    with pytest.raises(isdm.InputError, match="whole numbers"):
        model_of(array([1, 2, 3], dimension="period"))
    with pytest.raises(isdm.InputError, match="lacks the years 2020 and 2021"):
        model_of(TABLE.query("period == 2019"))
    with pytest.raises(isdm.InputError, match="no values at all in 2020"):
        model_of(TABLE.assign(heat=TABLE["heat"].where(TABLE["period"] != 2020)))
    unused = pickle.loads(pickle.dumps(model_of(short, "~ 1").fit()))
    assert unused.abundance()["area"].to_numpy() == approx(20, rel=2e-3)


def test_a_model_with_no_time(tmp_path):
    with pytest.raises(isdm.InputError, match=r"'heat' changes through time.*time="):
        model_of(array(YEARS), time=None)
    assert model_of(array(YEARS), "~ 1", time=None).fit().converged
    with pytest.warns(isdm.InputWarning, match="'heat' differs between the rows of 20 cells, and their mean is used"):
        pooled = model_of(TABLE, time=None)
    assert estimates(pooled.fit()) == approx(
        estimates(model_of(array(YEARS).mean("time", keep_attrs=True), time=None).fit())
    )
    assert (values(model_of(pooled.region).region, YEARS) == HEAT).all()

    one = array(pd.to_datetime(["2000-01-01"]), HEAT[:1])
    with pytest.warns(isdm.InputWarning, match="one step.*serves in every period"):
        assert estimates(model_of(one).fit()) == approx(estimates(model_of(one, time=None).fit()))
    bands = isdm.Region(covariates=geotiff(tmp_path / "a.tif", HEAT, [f"heat_{year}" for year in YEARS]))
    assert model_of(bands, "~ heat_2020", time=None).region.covariates == ("heat_2019", "heat_2020", "heat_2021")
    assert model_of(bands).region.covariates == ("heat",)
    # A column of words that changes is no layer, so the source's own column serves.
    words = isdm.Region(covariates=TABLE.assign(heat=TABLE["period"].map(str).radd("y")), crs=32614)
    assert model_of(words, time=None, counts=COUNTS.assign(heat=COUNTS["own"])).fit().converged


def test_gaps_in_one_period():
    holed = HEAT.copy()
    holed[1, 0, 0] = np.nan
    elsewhere = COUNTS.query("x > 501000")
    with pytest.warns(isdm.InputWarning, match="only some periods on 5.0% of its ground"):
        assert model_of(array(YEARS, holed), counts=elsewhere).region.area == approx(19, rel=2e-3)
    assert model_of(region_of(array(YEARS, holed), missing="empty"), counts=elsewhere).region.area == approx(
        20, rel=2e-3
    )
    assert model_of(array(YEARS, holed), "~ 1").region.area == approx(20, rel=2e-3)
    with pytest.warns(isdm.InputWarning, match="gaps under 1 row"):
        model_of(region_of(array(YEARS, holed), boundary=shapely.box(500e3, 4000e3, 505e3, 4004e3)))


def test_transforms_pool_the_periods_and_measured_values_meet_their_own(fit):
    assert sample(unwrap_region(fit.model.region), ["heat"])["heat"].mean() == approx(HEAT.mean())
    scaled = model_of(array(YEARS), "~ scale(heat)").fit()
    assert estimates(scaled)[1] == approx(estimates(fit)[1] * HEAT.std(ddof=1), rel=1e-4)
    rising = HEAT + 100 * np.arange(3)[:, None, None]
    source = isdm.Counts(COUNTS.assign(heat=COUNTS["own"])[:20], area=1.0, time="year", measured=["heat"])
    isdm.IntensityModel({"s": source}, "~ heat", region=region_of(array(YEARS, rising)), periods=YEARS)


def test_other_layers_for_a_fit(fit):
    totals, slope = fit.abundance()["estimate"].to_numpy(), estimates(fit)[1]
    warmer = pickle.loads(pickle.dumps(fit.with_covariates({"heat": array(YEARS, HEAT + 0.01)})))
    assert warmer.abundance()["estimate"].to_numpy() == approx(totals * np.exp(slope / 100), rel=1e-3)
    constant = fit.with_covariates({"heat": array(YEARS).isel(time=1)})
    assert constant.abundance()["estimate"].to_numpy() == approx(totals[1])
    half = fit.with_covariates(None, boundary=shapely.box(500e3, 4000e3, 502e3, 4004e3))
    assert half.abundance()["area"].to_numpy() == approx(8, rel=2e-3)
    with pytest.raises(isdm.InputError, match="lacks the year 2021"):
        fit.with_covariates({"heat": array(YEARS).isel(time=[0, 1])})


def test_a_mapping_in_a_model_file(fit, tmp_path):
    COUNTS.to_csv(tmp_path / "counts.csv", index=False)
    paths = "\n".join(f'{year} = "{geotiff(tmp_path / f"{year}.tif", HEAT[[k]]).name}"' for k, year in enumerate(YEARS))
    (path := tmp_path / "model.toml").write_text(
        f'[model]\nformula = "~ heat"\nperiods = "year"\n[region]\nunits = "km"\n[region.covariates.heat]\n{paths}\n'
        '[sources.s]\ntype = "counts"\ndata = "counts.csv"\narea = 1.0\nbias = "~ 0"\ntime = "year"\n'
    )
    assert check_file(path) and estimates(read_model_file(path).model.fit()) == approx(estimates(fit))


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        ({}, "mapping is empty"),
        ({"spring": TABLE}, "'spring'.*cannot be read as a time"),
        ({2019: CELLS}, "2019: there is no column 'heat'"),
        ({2030: array(YEARS)}, "none in this period"),
        (array([2019, 2019, 2020]), "more than one step for 2019"),
        (array([0, 1, 2]), "only counted from 0"),
        (array([1, 2, 3], units="days since the flood"), "cannot read times"),
        (array(YEARS).expand_dims(depth=[1, 2]), "2 steps of 'depth'"),
        (TABLE.assign(period=TABLE["period"].map("01/02/{}".format)), "day and month are ambiguous"),
        (
            {"2019-01": CELLS.assign(heat=1), "2019-02": squares(CELLS.assign(heat=1)), "2020-2021": TABLE},
            "different cells",
        ),
    ],
)
def test_faults(layer, message):
    with pytest.raises(isdm.InputError, match=f"covariate 'heat'.*{message}"):
        model_of(layer)


def test_many_steps_are_not_held_in_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(step_means, "_MOST_KEPT", 100_000)
    days = pd.date_range("2020-01-01", periods=24)
    axes = {"time": days, "y": np.linspace(4003990, 4000010, 200), "x": np.linspace(500010, 504990, 250)}
    xr.DataArray(np.ones((24, 200, 250), "f4"), axes, attrs={"crs": "EPSG:32614"}).to_netcdf(tmp_path / "a.nc")
    region = region_of(tmp_path / "a.nc")
    tracemalloc.start()
    assert (values(region, list(days)) == 1).all() and (values(region, ["2020-01"]) == 1).all()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 24 * 200 * 250 * 8 / 2


def test_the_bering_seas_yearly_maps(data):
    folder = data / "bering_pollock"
    hauls, index = pd.read_csv(folder / "hauls.csv"), pd.read_csv(folder / "cold_pool_index.csv")
    region = unwrap_region(isdm.Region(covariates={"heat": folder / "bottom_temperature.nc"}, units="km"))
    region = replace(region, periods=Periods.listed(index["year"]))
    points = shapely.points(region.frame.points(hauls[["x", "y"]].to_numpy(), region.frame.given))
    own = pd.Series(region.values_at("heat", points, hauls["year"].to_numpy() - 1982))
    assert own.corr(hauls["temperature"]) == approx(0.999, abs=5e-4)
    maps = sample(region, ["heat"])["heat"].reshape(33, 19728)
    assert 25 * (maps <= 2).sum(axis=1) == approx(index.iloc[:, 1], abs=225)
    assert maps.mean(axis=1) == approx(index["mean_temperature"], abs=1e-5)
