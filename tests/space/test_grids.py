"""A table of the centres of cells is those cells, whatever their shape and arrangement."""

import geopandas as gpd
import isdm_core as isdm
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from globe import zone
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

COLUMN, ROW = (each.ravel() for each in np.meshgrid(np.arange(60), np.arange(60)))
SHAPES = {
    "shelf": np.abs(np.hypot(COLUMN, ROW) - 55) < 1.5,
    "river": np.abs(ROW - 30 - 12 * np.sin(COLUMN / 12)) < 0.8,
    "two banks": (np.hypot(COLUMN - 6, ROW - 6) < 5) | (np.hypot(COLUMN - 52, ROW - 50) < 6),
    "row": ROW == 7,
    "whole": ROW >= 0,
}


def grid(shape, angle=0.0, size=2000.0):
    places = size * (COLUMN + 1j * ROW)[SHAPES[shape]] * np.exp(1j * angle)
    return pd.DataFrame({"x": 4.6e5 + places.real, "y": 5.5e6 + places.imag, "depth": np.arange(len(places)) % 9 / 9})


def as_degrees(table, crs=32609):
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(table["x"], table["y"])
    return table.drop(columns=["x", "y"]).assign(lon=lon, lat=lat)


def total(table, hauls=None, **options):
    """Of exp(depth)."""
    hauls = table[:3].drop(columns="depth").assign(count=1) if hauls is None else hauls
    region = isdm.Region(covariates=table, units="km", **{"crs": 32609} | options)
    model = isdm.IntensityModel({"s": isdm.Counts(hauls, area=0.1, bias="~ 0")}, "~ depth", region=region)
    return model.fit(fixed={"intensity.Intercept": 0, "intensity.depth": 1}).abundance().iloc[0]


@pytest.mark.parametrize("shape", SHAPES)
@given(
    st.sampled_from([0, 0.3, np.pi / 4, np.arctan(0.5), 2.0]),
    st.sampled_from(["metres", "rounded", "degrees", "rounded degrees"]),
    st.integers(1, 3),
    st.integers(0, 99),
)
def test_a_grid_is_its_cells_however_it_is_stated(shape, angle, form, years, seed):
    cells = table = grid(shape, angle)
    if "degrees" in form:
        table = as_degrees(table)
    if "rounded" in form:
        table = table.round({"x": -1, "y": -1, "lon": 3, "lat": 3})
    table = pd.concat([table.assign(year=2000 + k) for k in range(years)]).sample(frac=1, random_state=seed)
    found = total(table)
    assert found[["estimate", "area"]].tolist() == approx([4 * np.exp(cells["depth"]).sum(), 4 * len(cells)], rel=0.01)


def test_a_continents_grid_given_in_degrees_is_its_cells():
    cells = grid("whole", size=60_000.0).assign(x=lambda table: table["x"] - 2.3e6, y=lambda table: table["y"] - 5.3e6)
    assert total(as_degrees(cells, 5070), crs=None)["area"] == approx(3600 * 60**2, rel=2e-3)


def test_hexagons_and_a_diagonal_band_are_their_cells():
    hexagons = grid("shelf").assign(y=lambda table: 5.5e6 + (table["y"] - 5.5e6) * np.sqrt(0.75))
    hexagons["x"] += 1000 * (ROW[SHAPES["shelf"]] % 2)
    assert total(hexagons)["area"] == approx(len(hexagons) * 4 * np.sqrt(0.75), rel=1e-6)
    assert total(grid("whole")[COLUMN == ROW])["area"] == approx(60 * 4)


@pytest.mark.parametrize(("step", "decimals"), [(1 / 12, 2), (1 / 6, 1), (0.25, 1), (1 / 6, 6)])
@pytest.mark.parametrize("west", [3, 177])
def test_a_grid_in_rounded_degrees_has_the_area_of_its_cells(step, decimals, west):
    kept = SHAPES["shelf"]
    lon, lat = west + step * COLUMN[kept], 40 + step * ROW[kept]
    table = pd.DataFrame({"lon": ((lon + 180) % 360 - 180).round(decimals), "lat": lat.round(decimals), "depth": 0.0})
    assert total(table, crs=None)["area"] == approx(zone(lat - step / 2, lat + step / 2, step).sum(), rel=5e-3)


@pytest.mark.parametrize("as_table", [False, True])
def test_uneven_axes_give_each_place_its_own_cell_and_each_cell_its_own_area(as_table):
    lat, lon = np.degrees(np.arctan(np.sinh(np.linspace(0.5, 1.5, 50)))), np.cumsum(np.linspace(0.2, 0.6, 30))
    layer = xr.DataArray(np.random.default_rng(0).random((50, 30)), {"lat": lat, "lon": lon}, name="depth")
    table = layer.to_dataframe().reset_index()
    region = isdm.Region(covariates=table if as_table else layer, units="km")
    source = isdm.Counts(table[["lon", "lat"]].assign(count=1), area=1, bias="~ 0")
    fit = isdm.IntensityModel({"s": source}, "~ depth", region=region).fit(
        fixed={"intensity.Intercept": 0, "intensity.depth": 1}
    )
    assert np.log(fit.predict(table[["lon", "lat"]])["mean"]).tolist() == approx(table["depth"].tolist())
    down, across = (np.r_[1.5 * a[0] - a[1] / 2, (a[1:] + a[:-1]) / 2, 1.5 * a[-1] - a[-2] / 2] for a in (lat, lon))
    areas = zone(down[:-1, None], down[1:, None], np.diff(across))
    assert fit.abundance()["estimate"].item() == approx((areas * np.exp(layer.to_numpy())).sum(), rel=1e-4)


@pytest.mark.parametrize(
    ("name", "factor", "options"),
    [("area", 1, {}), ("Area", 1e6, {}), ("area_ha", 100, {}), ("wet", 1 / 1.852**2, {"cell_area": {"wet": "nmi2"}})],
)
def test_a_column_of_areas_says_how_much_of_each_cell_counts(name, factor, options, tmp_path):
    cells = grid("shelf")
    areas = np.random.default_rng(0).uniform(0, 6, len(cells)).clip(max=4)
    table = pd.concat([cells.assign(year=year, **{name: areas * factor}) for year in (2001, 2002)])
    assert total(table, **options)[["estimate", "area"]].tolist() == approx(
        [areas @ np.exp(cells["depth"]), areas.sum()]
    )
    assert total(table, cell_area=False)["area"] == approx(4 * len(cells))

    region = isdm.Region(covariates=table, crs=32609, units="km", **options)
    fit = isdm.IntensityModel({"s": isdm.PresenceOnly(cells[["x", "y"]][::3])}, "~ depth", region=region).fit()
    fit.save(tmp_path / "fit.isdm")
    assert isdm.load(tmp_path / "fit.isdm").abundance()["estimate"].item() == approx(len(cells[::3]), rel=1e-4)
    assert f"with the areas in its column '{name}'" in " ".join(str(fit).split())


def test_cells_of_any_shape_are_known_by_their_areas_and_other_areas_are_not_used():
    rng = np.random.default_rng(0)
    table = grid("shelf")
    table[["x", "y"]] += rng.uniform(-900, 900, (len(table), 2))
    table["area"] = rng.uniform(2, 5, len(table))
    with pytest.warns(isdm.InputWarning, match="Each is taken for a cell of that many km2"):
        assert total(table)["estimate"] == approx(table["area"] @ np.exp(table["depth"]))
    with pytest.warns(isdm.InputWarning, match="'area' is not used for areas"):
        assert total(grid("row").assign(area=9.0))["area"] == approx(240)


def test_scattered_points_say_that_the_region_is_their_hull():
    table = grid("shelf")
    table[["x", "y"]] += np.random.default_rng(0).uniform(-900, 900, (len(table), 2))
    for points in (table, table.round(-1)):
        with pytest.warns(isdm.InputWarning, match="kriged.*convex hull"):
            isdm.Region(covariates=points, crs=32609)
    isdm.Region(shapely.box(4.6e5, 5.5e6, 5.8e5, 5.62e6), table, crs=32609)


def test_what_changes_between_the_repeats_of_a_grid_is_announced():
    cells = grid("shelf")
    table = pd.concat([cells.assign(year=2000 + k, heat=cells["depth"] + k) for k in range(3)])
    region, counts = isdm.Region(covariates=table, crs=32609), isdm.Counts(cells[:9].assign(count=1), area=1.0)
    assert region.covariates == ("depth", "heat")
    with pytest.warns(isdm.InputWarning, match=f"'heat' differs between the rows of {len(cells)} cells"):
        isdm.IntensityModel({"s": counts}, "~ heat", region=region)
    with pytest.raises(isdm.InputError, match="'year'.*not one layer"):
        isdm.Region(covariates={"year": table}, crs=32609)
    for bare in (table[["x", "y"]], table[["x", "y", "year"]]):
        assert isdm.Region(covariates=bare, crs=32609, units="km").area == approx(4 * len(cells))
    boxes = shapely.box(table["x"] - 1000, table["y"] - 1000, table["x"] + 1000, table["y"] + 1000)
    polygons = gpd.GeoDataFrame(table[["depth", "year"]], geometry=boxes, crs=32609)
    assert isdm.Region(covariates=polygons, units="km").area == approx(4 * len(cells))


def test_coordinates_in_km_are_recognised_or_doubted():
    cells = grid("shelf")
    table = cells.assign(x=cells["x"] / 1000, y=cells["y"] / 1000)
    assert total(table)["area"] == approx(4 * len(cells))
    assert total(table, as_degrees(cells)[:3].assign(count=1))["area"] == approx(4 * len(cells))
    with pytest.warns(isdm.InputWarning, match="within it if they are in km"):
        isdm.Region(covariates=table, crs=32609)
    with pytest.warns(isdm.InputWarning, match="area of 0.1 km2 is larger than the region"):
        total(table, crs="+proj=utm +zone=9 +datum=WGS84")


def test_real_survey_grids_have_the_areas_of_their_cells(data):
    cod, dolphins = (pd.read_csv(data / name / "grid.csv") for name in ("pacific_cod", "gulf_dolphins"))
    for crs in (32609, "+proj=utm +zone=9 +datum=WGS84 +units=km", None):
        assert isdm.Region(covariates=cod, crs=crs, units="km").area == approx(4 * 7314)
    conic = gpd.read_file(data / "gulf_dolphins" / "boundary.gpkg").crs
    on_ground = zone(dolphins["lat"] - 1 / 12, dolphins["lat"] + 1 / 12, 1 / 6).sum()
    for table, crs in ((dolphins, None), (dolphins.drop(columns=["lon", "lat"]), conic)):
        assert isdm.Region(covariates=table, crs=crs, units="km").area == approx(dolphins["area"].sum() / 1e6)
        assert isdm.Region(covariates=table.drop(columns="area"), crs=crs, units="km").area == approx(
            on_ground, rel=1e-3
        )


def area_of(table, crs=32609):
    return isdm.Region(covariates=table, crs=crs, units="km").area


@pytest.mark.parametrize(
    ("column", "message"),
    [
        ({"area_km2": 1800}, "not used for areas"),
        ({"area_ha": np.arange(3600) % 50}, "not used for areas"),
        ({"Area": np.where(ROW > 3, 4, np.nan)}, "not used for the cells' areas"),
        ({"water_area": np.where(ROW > 30, 4, 1.5)}, "every cell is counted whole"),
    ],
)
def test_a_column_that_may_not_be_the_cells_areas_is_named_and_not_used(column, message):
    with pytest.warns(isdm.InputWarning, match=message):
        table = grid("whole").assign(**column)
        assert area_of(table) == approx(4 * len(table.dropna()))


def test_the_parts_of_a_cell_in_two_strata_add_up_in_each_year():
    cells = grid("whole")
    parts = pd.concat(
        [cells.assign(stratum="a", area=np.where(ROW > 9, 4, 1.5)), cells[ROW <= 9].assign(stratum="b", area=1.5)]
    )
    assert area_of(pd.concat([parts.assign(year=year) for year in (1, 2)])) == approx(3000 * 4 + 600 * 3)


def test_a_grid_of_two_sizes_is_not_taken_for_the_finer_alone():
    fine, coarse = grid("whole")[COLUMN < 20], grid("whole", size=4000.0)[(COLUMN < 10) & (ROW < 30)]
    table = pd.concat([fine.assign(area=4.0), coarse.assign(x=coarse["x"] + 41_000, y=coarse["y"] + 1000, area=16.0)])
    for points in (table, table.drop(columns="area")):
        with pytest.warns(isdm.InputWarning, match="not a regular grid|kriged|little spatial pattern"):
            assert area_of(points) == approx(9600, rel=0.03)


def test_coordinates_close_by_the_origin_of_a_national_grid_are_doubted():
    cells = grid("shelf")
    with pytest.warns(isdm.InputWarning, match="close by the origin"):
        area_of(cells.assign(x=cells["x"] / 1000, y=cells["y"] / 1000 - 5000), 27700)
