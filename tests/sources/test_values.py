"""What pandas, NumPy and shapely ordinarily hand over is taken for what it is."""

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from pytest import approx
from scenes import ELEVATION, Raster, blocks, region, sites

COUNTS = sites(30, count=np.arange(30) % 7, z=np.linspace(1, 4, 30))


def estimates(source, formula="~ 1", **options):
    return isdm.IntensityModel({"s": source}, formula, **options).fit().params["estimate"].to_numpy()


@pytest.mark.parametrize("kind", [pd.Index, np.array, pd.Series, tuple, lambda names: dict.fromkeys(names).keys()])
def test_a_list_may_be_any_sequence(kind, tmp_path):
    rng = np.random.default_rng(0)
    table = sites(50, a=0, b=0, u=rng.random(50), v=rng.random(50), elevation=1.0)
    table[["a", "b"]] = (rng.random((50, 2)) < 0.6) & (rng.random((50, 1)) < 0.6)

    def fits(kind):
        visits = isdm.RepeatVisits(table, kind(["a", "b"]), visit_covariates={"w": kind(["u", "v"])}, detection="~ w")
        bands = isdm.DistanceSampling(
            table, counts=kind(["a", "b"]), breaks=kind([0, 20, 50]), measured=kind(["elevation"])
        )
        return isdm.OccupancyModel({"s": visits}).fit(), isdm.IntensityModel({"s": bands}).fit()

    for ours, plain in zip(fits(kind), fits(list), strict=True):
        ours.save(tmp_path / "fit.isdm")
        assert isdm.load(tmp_path / "fit.isdm").model.fit().loglik == plain.loglik
    assert isdm.sum_into_blocks(table, blocks(2), kind(["a", "b"]))["a"].sum() == table["a"].sum()


def test_an_array_in_place_of_a_columns_name_is_refused_plainly():
    with pytest.raises(isdm.InputError, match="effort must be a column's name or one number"):
        estimates(isdm.Counts(COUNTS, effort=COUNTS["z"]))
    with pytest.raises(isdm.InputError, match="name of a column"):
        estimates(isdm.Counts(COUNTS, count=COUNTS["count"]))


@pytest.mark.parametrize("dtype", ["timedelta64[s]", "timedelta64[ns]", object, "duration[s][pyarrow]"])
def test_durations_are_hours(dtype, tmp_path):
    minutes = 30 + 10 * np.arange(30)
    table = COUNTS.assign(
        hours=minutes / 60, minutes=minutes, span=pd.Series(pd.to_timedelta(minutes, "min")).astype(dtype)
    )
    right = estimates(isdm.Counts(table, effort="hours"), "~ hours")
    isdm.IntensityModel({"s": isdm.Counts(table, effort="span")}, "~ span").fit().save(tmp_path / "fit.isdm")
    assert isdm.load(tmp_path / "fit.isdm").model.fit().params["estimate"].to_numpy() == approx(right)
    assert estimates(isdm.Counts(table, effort="minutes", units={"minutes": "min"}), "~ minutes") == approx(right)


@pytest.mark.parametrize(
    "form",
    [lambda days: days, lambda days: days.astype(str), lambda days: days.date, lambda days: days.tz_localize("UTC")],
)
def test_dates_are_days_where_a_formula_takes_them_as_numbers(form):
    days = pd.date_range("2020-05-01", periods=30)
    table = COUNTS.assign(when=form(days), day=np.arange(30))
    fit, right = (isdm.IntensityModel({"s": isdm.Counts(table)}, f"~ center({name})").fit() for name in ("when", "day"))
    assert fit.params.to_numpy() == approx(right.params.to_numpy()) and "days since 1970" in str(fit)
    assert fit.predict(table).to_numpy(float) == approx(right.predict(table).to_numpy(float))


def test_dates_may_be_classes_and_other_text_is_not_a_number():
    table = COUNTS.assign(
        when=pd.to_datetime(["2020-05-01", "2020-06-01"] * 15), typed=["03/04/2020", "05/04/2020"] * 15
    )
    assert estimates(isdm.Counts(table), "~ C(when)") == approx(estimates(isdm.Counts(table), "~ typed"))
    with pytest.raises(isdm.InputError, match=r"holds dates. Write scale\(when\)"):
        estimates(isdm.Counts(table), "~ when")
    with pytest.raises(isdm.InputError, match="'typed' holds text.*03/04/2020.*dates like 2020-05-31"):
        estimates(isdm.Counts(table), "~ scale(typed)")


def test_one_part_multi_geometries_are_their_parts():
    wrapped = COUNTS.set_geometry(shapely.multipoints(COUNTS.geometry.to_numpy()[:, None]), crs=COUNTS.crs)
    fits = [
        isdm.IntensityModel({"s": isdm.PresenceOnly(each[["geometry"]])}, "~ elevation", region=region()).fit()
        for each in (COUNTS, wrapped)
    ]
    assert fits[1].predict(wrapped).equals(fits[0].predict(COUNTS))
    assert isdm.sum_into_blocks(wrapped, blocks(2))["records"].sum() == 30


def test_rounding_in_floats_changes_nothing():
    assert estimates(
        isdm.Counts(COUNTS.assign(count=(COUNTS["count"] / 0.7).astype("float32") * np.float32(0.7)))
    ) == approx(estimates(isdm.Counts(COUNTS)))
    flat = pd.DataFrame(
        {"line": 1, "km": [0.1 + 0.2, 0.3] * 3, "distance": np.array([0.1, 0.1, 0.1, 0.2, 0.2, 0.3], "float32")}
    )
    source = isdm.DistanceSampling(flat, on="line", length="km", breaks=np.arange(0, 0.45, 0.1), truncation=0.3)
    assert isdm.IntensityModel({"s": source}).fit().distances()["observed"].tolist() == [3, 2, 1]
    visits = pd.DataFrame(
        {"site": [1, 1, 2, 2], "x": [0.1 + 0.2, 0.3, 5, 5], "y": 1.0, "detected": [1 - 1e-16, 0, 0, 0]}
    )
    assert (
        "2 sites" in isdm.OccupancyModel({"s": isdm.RepeatVisits(visits, site="site")})._model.surveys["s"].description
    )


def test_units_apply_to_effort_covariates_catches_and_coordinates():
    feet = COUNTS.assign(z=COUNTS["z"] / 0.3048)
    right = estimates(isdm.Counts(COUNTS, effort="z"), "~ z")
    fit = isdm.IntensityModel({"s": isdm.Counts(feet, effort="z", units={"z": "ft"})}, "~ z").fit()
    assert fit.params["estimate"].to_numpy() == approx(right)
    with pytest.warns(isdm.InputWarning, match="'z' is taken to be in the unit"):
        assert fit.predict(feet).to_numpy(float) == approx(fit.predict(COUNTS).to_numpy(float))
    with pytest.warns(isdm.InputWarning, match="'z' is taken to be in the unit"):
        elsewhere = fit.with_covariates(None, boundary=shapely.box(*COUNTS.total_bounds))
        assert elsewhere.predict(feet).to_numpy(float) == approx(fit.predict(COUNTS).to_numpy(float))

    hauls = COUNTS.assign(catch=np.arange(30) % 7 * 1000.0, t=np.arange(30) % 7)
    tonnes = isdm.IntensityModel({"s": isdm.Biomass(hauls, "t", bias="~ 0", units={"t": "t"})}, region=region()).fit()
    assert tonnes.params["estimate"].to_numpy() == approx(estimates(isdm.Biomass(hauls, bias="~ 0")), abs=1e-4)
    assert (
        tonnes.abundance().attrs["counts"] == "biomass in kg" and tonnes.simulate(0).sources["s"].table["t"].max() < 100
    )

    in_km = pd.DataFrame({"X": COUNTS.geometry.x / 1000, "Y": COUNTS.geometry.y / 1000, "count": COUNTS["count"]})
    model = isdm.IntensityModel({"s": isdm.Counts(in_km, units={"X": "km", "Y": "km"})}, "~ elevation", region=region())
    for sources in (model.sources, model.fit().simulate(0).sources):
        points = isdm.IntensityModel(sources, "~ elevation", region=region()).sources["s"].table.geometry
        assert ELEVATION(shapely.get_coordinates(points)) == approx(ELEVATION(shapely.get_coordinates(COUNTS.geometry)))


@pytest.mark.parametrize(
    ("units", "message"),
    [({"count": "m"}, "holds counts"), ({"z": "furlong"}, "not a unit"), ({"x": "km"}, "not the other")],
)
def test_a_unit_that_cannot_apply_is_refused(units, message):
    with pytest.raises(isdm.InputError, match=message):
        estimates(isdm.Counts(pd.DataFrame({"x": [1, 2], "y": [5, 7], "z": 1, "count": 1}), units=units))


@pytest.mark.parametrize("code", [-9, -99, -1, 999, 9999])
def test_a_code_for_a_missing_value_is_doubted_but_a_like_measurement_is_not(code):
    with pytest.warns(isdm.InputWarning, match=f"holds {code},"):
        isdm.IntensityModel({"s": isdm.Counts(COUNTS.assign(z=[code, *np.linspace(50, 300, 29)]))}, "~ z")
    isdm.IntensityModel({"s": isdm.Counts(COUNTS.assign(z=code - np.sign(code) * np.arange(30.0)))}, "~ z")


def test_a_class_typed_in_other_capitals_is_one_class_but_a_short_code_is_not():
    cover = np.array(["grassland", "forest"] * 15, dtype=object)
    right = estimates(isdm.Counts(COUNTS.assign(cover=cover)), "~ cover")
    cover[[0, 1]] = "Grassland", "forest "
    with pytest.warns(isdm.InputWarning, match="taken as one"):
        fit = isdm.IntensityModel({"s": isdm.Counts(COUNTS.assign(cover=cover))}, "~ cover").fit()
    assert fit.params["estimate"].to_numpy() == approx(right)
    assert fit.predict({"cover": ["FOREST"]})["mean"].item() == approx(np.exp(right[0]))
    with pytest.warns(isdm.InputWarning, match="'AB' and 'Ab'.*kept apart"):
        assert len(estimates(isdm.Counts(COUNTS.assign(soil=["Ab", "AB", "C"] * 10)), "~ soil")) == 3


@pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
def test_the_posteriors_names_hold_no_slash_and_the_tables_keep_it():
    fit = isdm.IntensityModel({"s": isdm.Counts(COUNTS)}, "~ I(z / 2)").fit(
        "mcmc", chains=2, draws=30, warmup=30, seed=1
    )
    assert isinstance(fit.posterior, xr.Dataset) and list(fit.posterior) == [
        "intensity.Intercept",
        "intensity.I(z ∕ 2)",
    ]
    assert fit.covariance.index[1] == fit.params.index[1] == "intensity.I(z / 2)"
    assert len(fit.plot.traces("intensity.I(z / 2)").axes) == 1


@pytest.mark.parametrize(("unit", "factor"), [("m", 1), ("ft", 1 / 0.3048), ("km", 1e-3)])
def test_a_measured_covariate_is_converted_to_the_unit_of_its_layer(unit, factor):
    depth = Raster(100 + 20 * ELEVATION.values, ELEVATION.size)
    table = COUNTS.assign(depth=factor * depth(shapely.get_coordinates(COUNTS.geometry)))
    area = isdm.Region(covariates={"depth": depth.array()}, units="km")
    source = isdm.Counts(table, measured=["depth"], units={"depth": unit})
    assert estimates(source, "~ depth", region=area) == approx(estimates(isdm.Counts(COUNTS), "~ depth", region=area))


@pytest.mark.parametrize("backend", ["pyarrow", "numpy_nullable"])
def test_nullable_and_arrow_columns_serve_as_numpys_do(backend):
    table = pd.DataFrame({"count": np.arange(30) % 7, "z": np.linspace(1, 4, 30), "cover": ["wood", "heath"] * 15})
    formula = "~ z + cover"
    assert estimates(isdm.Counts(table.convert_dtypes(dtype_backend=backend)), formula) == approx(
        estimates(isdm.Counts(table), formula)
    )
