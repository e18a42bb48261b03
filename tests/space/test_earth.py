"""Lengths and areas are those on the ground, wherever a study lies and in whatever CRS it comes."""

import warnings

import geopandas as gpd
import isdm_core as isdm
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr
from globe import EARTH, GEOD, MOLLWEIDE, SINUSOIDAL, area_of, circle, in_degrees, offset, world, zone
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from rasterio.transform import Affine
from scenes import loglik, write_raster

pytestmark = pytest.mark.filterwarnings("ignore:.*multiplies areas here")

SYSTEMS = {
    "degrees": (lambda lon, lat: "EPSG:4326", (-89.5, 89.5)),
    "sinusoidal": (lambda lon, lat: SINUSOIDAL, (-80, 80)),
    "Mollweide": (lambda lon, lat: MOLLWEIDE, (-80, 80)),
    "EASE-Grid": (lambda lon, lat: "EPSG:6933", (-80, 80)),
    "Mercator": (lambda lon, lat: "EPSG:3857", (-80, 80)),
    "Equal Earth": (lambda lon, lat: "EPSG:8857", (-80, 80)),
    "north polar": (lambda lon, lat: "EPSG:3413", (40, 90)),
    "south polar": (lambda lon, lat: "EPSG:3031", (-90, -40)),
    "polar EASE-Grid": (lambda lon, lat: "EPSG:6931", (10, 90)),
    "UTM": (lambda lon, lat: f"+proj=utm +zone={int(lon + 180) // 6 % 60 + 1} +datum=WGS84", (-75, 75)),
    "a far UTM zone, in feet": (lambda lon, lat: f"+proj=tmerc +lon_0={lon + 15} +datum=WGS84 +units=ft", (-70, 70)),
}
KEYS = (int, float, "T{}".format, "{:03}".format, lambda k: pd.Timestamp(2020, 1, 1 + k))


def raster_over(boundary, folder, as_file):
    (west, south, east, north), crs = boundary.total_bounds, boundary.crs
    width, height = (east - west) / 16, (north - south) / 16
    transform, values = Affine(width, 0, west - 2 * width, 0, -height, north + 2 * height), np.arange(400.0) % 7
    if as_file:
        return write_raster(folder / "z.tif", values.reshape(20, 20), transform, crs.to_wkt())
    x, y = transform.c + width * (np.arange(20) + 0.5), transform.f - height * (np.arange(20) + 0.5)
    return xr.DataArray(values.reshape(20, 20), {"y": y, "x": x}, attrs={"crs": crs.to_wkt()})


@pytest.mark.parametrize("system", SYSTEMS)
@settings(max_examples=max(8, settings.default.max_examples // 10))
@given(
    st.floats(-150, 150),
    st.floats(0, 1),
    st.sampled_from([2.0, 40.0, 400.0]),
    st.floats(0, np.pi),
    st.sampled_from(["m", "km"]),
    st.sampled_from(["lines", "points", "plots"]),
    st.booleans(),
    st.sampled_from(KEYS),
    st.randoms(use_true_random=False),
)
def test_one_survey_stated_in_many_ways_has_the_geodesic_density_and_total(
    tmp_path, system, lon, share, km, angle, units, kind, as_file, key, random
):
    make, (south, north) = SYSTEMS[system]
    lat = south + share * (north - south)
    km = min(km, 40) if abs(lat) > 70 and "polar" not in system else km
    crs, per_km = pyproj.CRS(make(lon, lat)), {"m": 1000, "km": 1}[units]
    outline = circle(lon, lat, km)
    across = km * np.linspace(-0.5, 0.5, 8) * 1j
    ends = [(across + along * km) * np.exp(1j * angle) for along in (-0.5, 0.5)]
    starts, stops = (offset(lon, lat, end.real, end.imag) for end in ends)
    if kind == "lines":
        geometry = shapely.linestrings(np.stack([starts, stops], axis=1))
        searched = 2 * 0.05 * GEOD.inv(*starts.T, *stops.T)[2].sum() / 1000
    elif kind == "points":
        geometry, searched = shapely.points(starts), 8 * np.pi * 0.05**2
    else:
        geometry = [circle(*start, km / 20) for start in starts]
        searched = sum(map(area_of, geometry))

    def stated(table, name):
        table = table.sample(frac=1, random_state=random.randrange(1000))
        if as_file:
            table.to_parquet(tmp_path / name, index=False)
        return tmp_path / name if as_file else table

    rows = in_degrees(*geometry, id=list(map(key, range(8))), count=5)
    rows = stated(rows.to_crs(crs) if random.random() < 0.5 else rows, "rows.parquet")
    seen = pd.DataFrame({"id": [key(k % 8) for k in range(40)], "distance": np.linspace(1, 49, 40)})
    options = {"on": "id", "truncation": 0.05 * per_km, "key": "uniform", "units": {"distance": "m"}}
    source = isdm.Counts(rows, bias="~ 0")
    if kind != "plots":
        source = isdm.DistanceSampling(rows, stated(seen, "seen.parquet"), **options)
    boundary = in_degrees(outline).to_crs(crs)
    layers = {} if crs.is_geographic else {"z": raster_over(boundary, tmp_path, as_file)}
    region = isdm.Region(stated(boundary, "boundary.parquet"), layers, units=units)
    model = isdm.IntensityModel({"s": source}, "~ z" if layers else "~ 1", region=region)
    fit = model.fit(fixed={"intensity.z": 0} if layers else None)
    assert fit.predict({"z": [0]}, per="km2")["mean"].item() == approx(40 / searched, rel=0.01)
    assert fit.abundance()["estimate"].item() == approx(40 / searched * area_of(outline), rel=0.01)


def total_and_map(region):
    """Of exp(z), summed over the region and over its map."""
    xy = shapely.get_coordinates(shapely.point_on_surface(region.boundary))
    counts = gpd.GeoDataFrame({"count": [1]}, geometry=shapely.points(xy), crs=region.crs)
    model = isdm.IntensityModel({"s": isdm.Counts(counts, area=1, bias="~ 0")}, "~ z", region=region)
    fit = model.fit(fixed={"intensity.Intercept": 0, "intensity.z": 1})
    return fit.abundance()["estimate"].item(), fit


@pytest.mark.parametrize("west", [-180, 0, 20])
@pytest.mark.parametrize(
    "box",
    [None, (-180, -60, 180, 60), (-180, -70, 180, -50), (-180, 64, 180, 90), (-100, -40, 120, 40), (120, -40, 290, 60)],
)
def test_a_world_wide_layer_is_summed_over_the_true_area_of_each_cell(west, box):
    layer = world(2, west)
    region = isdm.Region(box and in_degrees(shapely.box(*box)), {"z": layer}, units="km")
    left, south, right, north = box or (-180, -90, 180, 90)
    inside = ((layer["lon"] - left) % 360 < right - left) & (layer["lat"] > south) & (layer["lat"] < north)
    right_total = (np.exp(layer) * inside * zone(layer["lat"] - 1, layer["lat"] + 1, 2)).sum().item()
    assert region.area == approx(zone(south, north, right - left), rel=1e-6)
    assert total_and_map(region)[0] == approx(right_total, rel=2e-4)


@pytest.mark.parametrize(
    ("crs", "half_width", "half_height", "area"),
    [
        (SINUSOIDAL, 20015109.354, 10007554.677, EARTH),
        (MOLLWEIDE, 18041000, 9021000, EARTH),
        ("EPSG:6933", 17367530.445, 7314540.83, zone(-85.0445664, 85.0445664)),
        ("EPSG:3857", 20037508.34, 20037508.34, zone(-85.0511288, 85.0511288)),
        ("EPSG:6931", 9e6, 9e6, 18000**2),
        ("EPSG:8859", 17244000, 8393000, EARTH),
        ("ESRI:54052", 20037509, 8683260, EARTH),
        ("EPSG:4326", 180.5, 90.5, EARTH),
    ],
)
def test_a_layer_of_the_whole_world_in_any_crs_has_the_earths_area(tmp_path, crs, half_width, half_height, area):
    transform = Affine(2 * half_width / 361, 0, -half_width, 0, -2 * half_height / 181, half_height)
    region = isdm.Region(covariates=write_raster(tmp_path / "z.tif", np.zeros((181, 361)), transform, crs), units="km")
    total, fit = total_and_map(region)
    assert (region.area, total) == approx((area, area), rel=1e-3)
    if crs in (SINUSOIDAL, "EPSG:6933", "EPSG:4326"):  # The others take as long again, by the same steps.
        assert float(fit.map(500)["mean"].mean()) == approx(1, rel=0.01)


@pytest.mark.parametrize("place", [(10, 75), (179.9, -62), (-60, 5), (0, 85)])
def test_discs_and_strips_in_a_world_wide_region_cover_the_right_ground(place):
    """The covariate is 1 on every other row of a fine raster, and so tells a disc from an ellipse of its area."""
    lon, lat = place
    layer = world(0.25, values=lambda lon, lat: (np.floor(4 * lat) % 3 == 0) + 0.5 * (np.floor(4 * lon) % 2))
    region = isdm.Region(covariates={"z": layer}, units="km")

    def intensity(xy):
        return np.exp((np.floor(4 * xy[:, 1]) % 3 == 0) + 0.5 * (np.floor(4 * xy[:, 0]) % 2))

    def integral(geometry):
        source = isdm.Counts(in_degrees(geometry, count=0), radius=12, bias="~ 0")
        model = isdm.IntensityModel({"s": source}, "~ z", region=region)
        return -loglik(model, intensity__Intercept=0, intensity__z=1)

    u, v = np.random.default_rng(0).random((2, 200_000))
    disc = 12 * np.sqrt(u) * np.exp(2j * np.pi * v)
    near = (lon, lat + 0.07)
    right = np.pi * 144 * intensity(offset(*near, disc.real, disc.imag)).mean()
    assert integral(shapely.Point(near)) == approx(right, rel=0.01)
    strip = (120 * (u - 0.5) + 24j * (v - 0.5)) * np.exp(0.5j)
    ends = np.array([-60, 60]) * np.exp(0.5j)
    right = 120 * 24 * intensity(offset(*near, strip.real, strip.imag)).mean()
    assert integral(shapely.LineString(offset(*near, ends.real, ends.imag))) == approx(right, rel=0.01)


def test_long_transects_across_an_ocean_follow_their_geodesics():
    ends = np.array([[[150, 45], [-140, 50]], [[170, -60], [175, 20]], [[-10, 60], [-60, 40]]])
    lines = in_degrees(*shapely.linestrings(ends), id=range(3))
    seen = pd.DataFrame({"id": [0, 1, 2], "distance": 0.5})
    source = isdm.DistanceSampling(lines, seen, on="id", truncation=1, key="uniform")
    for region in (isdm.Region(units="km"), isdm.Region(covariates={"z": world(10)}, units="km")):
        density = isdm.IntensityModel({"s": source}, region=region).fit().predict()["mean"].item()
        assert 3 / density == approx(2 * GEOD.inv(*ends[:, 0].T, *ends[:, 1].T)[2].sum() / 1000, rel=1e-4)


def test_distances_are_measured_and_simulated_on_the_ground_in_a_distorted_plane():
    region = isdm.Region(covariates={"z": world(10)}, units="km")
    line = in_degrees(shapely.LineString(offset(20, 72, [-5, 5], [-5, 5])), id=0)
    seen = in_degrees(*shapely.points(offset(20, 72, [0.3, -1], [-0.3, 1])), id=0)
    options = {"on": "id", "truncation": 1, "key": "uniform", "location": "exact"}
    model = isdm.IntensityModel({"s": isdm.DistanceSampling(line, seen, **options)}, region=region)
    assert "left out 1 sighting beyond" in str(model.fit())
    drawn = model.simulate({"intensity.Intercept": 3}, 0).sources["s"].sightings_table
    flat = drawn.to_crs("+proj=aeqd +lon_0=20 +lat_0=72 +datum=WGS84 +units=km").geometry
    assert len(drawn) == approx(np.exp(3) * 2 * np.hypot(10, 10), rel=0.15)
    assert drawn["distance"].to_numpy() == approx(np.abs(flat.x - flat.y).to_numpy() / np.sqrt(2), abs=0.01)


def test_a_survey_and_an_area_far_from_a_true_projection_are_corrected():
    near, far = circle(15, 45, 20), circle(35, 45, 20)
    source = isdm.Counts(in_degrees(far, count=100), bias="~ 0")
    region = isdm.Region(in_degrees(near).to_crs(32633), units="km")
    with pytest.warns(isdm.InputWarning, match="miss the region"):
        fit = isdm.IntensityModel({"s": source}, region=region).fit()
    assert region.crs == "EPSG:32633" and fit.abundance()["estimate"].item() == approx(100, rel=2e-3)
    source = isdm.Counts(in_degrees(near, count=100).to_crs(32633), bias="~ 0")
    assert isdm.IntensityModel({"s": source}).fit().abundance(in_degrees(far))["estimate"].item() == approx(
        100, rel=2e-3
    )


@pytest.mark.parametrize(
    ("ring", "area"),
    [
        (shapely.box(170, -20, -170, -10), zone(-20, -10, 20)),
        (shapely.box(150, -40, -130, 40), zone(-40, 40, 80)),
        (shapely.box(179, -17, -179, -16).reverse(), zone(-17, -16, 2)),
        (shapely.box(0, -10, 360, 10), zone(-10, 10)),
        (shapely.box(0, -60, 359.75, -40), zone(-60, -40, 359.75)),
        (shapely.box(-179.99, -78, 179.99, -60), zone(-78, -60, 359.98)),
        (shapely.Polygon([(lon, -60) for lon in range(-180, 180, 10)]), zone(-90, -60)),
        (shapely.Polygon([(lon, 70) for lon in range(-180, 181, 10)]), zone(70, 90)),
        (
            shapely.Polygon(*([(lon, -50) for lon in range(0, 360)], [[(lon, -70) for lon in range(-180, 180)]])),
            zone(-70, -50),
        ),
    ],
)
def test_a_boundary_may_cross_the_antimeridian_or_go_round_a_pole(ring, area):
    assert isdm.Region(in_degrees(ring), units="km").area == approx(area, rel=1e-5)


def test_a_side_that_could_go_either_way_round_warns():
    with pytest.warns(isdm.InputWarning, match="could go either way.*over 340°"):
        assert isdm.Region(in_degrees(shapely.box(-170, -60, 170, 60)), units="km").area == approx(zone(-60, 60, 340))


def test_a_projection_is_kept_only_where_it_is_true_and_whole():
    def crs(lon, lat, km, code):
        return isdm.Region(in_degrees(circle(lon, lat, km)), crs=code).crs

    assert crs(-99, 40, 300, 32614) == "EPSG:32614" and crs(-96, 38, 1200, 5070) == "EPSG:5070"
    for replaced in (crs(-99, 40, 1500, 32614), crs(-100, 45, 5, SINUSOIDAL), crs(180, 0, 50, 3857)):
        assert "azimuthal equal-area" in replaced.name


def test_world_wide_polygons_serve_a_local_study():
    halves = in_degrees(shapely.box(-180, -90, 15, 90), shapely.box(15, -90, 180, 90), z=[0.0, 1.0], name=["w", "e"])
    for boundary in (
        in_degrees(shapely.box(14, 44, 17, 46)),
        in_degrees(shapely.box(14, 44, 17, 46)).segmentize(0.01).to_crs(32633),
    ):
        total, fit = total_and_map(isdm.Region(boundary, {"z": halves}, units="km"))
        assert total == approx(zone(44, 46, 1) * (1 + 2 * np.e), rel=1e-3)
        with pytest.warns(isdm.InputWarning, match="crossed the region's boundary"):
            assert fit.abundance(halves)["area"].tolist() == approx([zone(44, 46, 1), zone(44, 46, 2)], rel=1e-3)


def test_a_world_wide_layer_beside_a_local_one_leaves_the_local_ones_area():
    local = xr.DataArray(np.ones((4, 4)), {"lat": 50.5 + np.arange(4), "lon": 178.5 + np.arange(4)})
    assert isdm.Region(covariates={"z": world(5), "y": local}, units="km").area == approx(zone(50, 54, 4), rel=1e-5)


def test_a_place_that_the_projection_cannot_hold_is_dropped_or_named_as_far():
    region = isdm.Region(in_degrees(circle(15, 45, 20)).to_crs(32633), {"z": world(2)})
    records = pd.DataFrame({"lon": [15, 15.01, 15.02, 104], "lat": [45, 45, 45.01, 1.3], "count": 1})
    model = isdm.IntensityModel({"s": isdm.PresenceOnly(records, outside="drop")}, "~ z", region=region)
    fit = model.fit(fixed={"intensity.z": 0})
    assert fit.abundance()["estimate"].item() == approx(3, rel=1e-4) and "left out 1 record" in str(fit)
    with pytest.warns(isdm.InputWarning, match="no value at row 3"):
        assert fit.predict(records)["mean"].isna().tolist() == [False, False, False, True]
    with pytest.raises(isdm.InputError, match="row 3 lie so far from the region"):
        isdm.IntensityModel({"s": isdm.Counts(records)}, region=region)


def test_a_world_wide_fit_is_saved_mapped_and_reported_and_its_field_is_doubted(tmp_path):
    rng, region = np.random.default_rng(0), isdm.Region(covariates={"z": world(5)}, units="km")
    table = pd.DataFrame(
        {"lon": rng.uniform(-180, 180, 200), "lat": rng.uniform(-80, 80, 200), "count": rng.poisson(3, 200)}
    )
    sources = {"s": isdm.Counts(table, radius=10, bias="~ 0")}
    fit = isdm.IntensityModel(sources, "~ z", region=region).fit()
    fit.save(tmp_path / "fit.isdm")
    loaded = isdm.load(tmp_path / "fit.isdm")
    assert loaded.abundance().equals(fit.abundance()) and loaded.model.fit().loglik == fit.loglik
    assert fit.abundance()["estimate"].item() == approx(3 / (100 * np.pi) * EARTH, rel=0.1)
    loaded.report(tmp_path / "report.html")
    assert "corrected by its own scale" in " ".join(str(loaded).split())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        isdm.IntensityModel(sources, region=region, field=isdm.Matern(spacing=2000))
    assert "field's distances" in str(caught[0].message)


@pytest.mark.parametrize("box", [(-170, -56, -30, 72), (-180, -60, 180, 60)])
def test_a_local_fit_gives_totals_on_the_far_side_of_the_globe(box):
    plot, wide = in_degrees(circle(10, 51, 20), count=100), in_degrees(shapely.box(*box))
    area, flat = zone(box[1], box[3], box[2] - box[0]), world(10, values=lambda lon, lat: 0 * lon)
    sources, right = {"s": isdm.Counts(plot, bias="~ 0")}, 100 * area / area_of(circle(10, 51, 20))
    fit = isdm.IntensityModel(sources, region=isdm.Region(units="km")).fit()
    assert fit.abundance(wide).iloc[0][["estimate", "area"]].tolist() == approx([right, area], rel=1e-3)
    model = isdm.IntensityModel(sources, "~ z", region=isdm.Region(plot, {"z": flat}, units="km"))
    for layers in ({"z": flat}, {}):
        moved = model.fit(fixed={"intensity.z": 0}).with_covariates(layers, wide)
        assert moved.abundance()["estimate"].item() == approx(right, rel=1e-3)


def test_a_world_wide_layer_with_values_in_one_sea_gets_a_plane_for_that_sea():
    layer = world(1, values=lambda lon, lat: np.where((abs(lon - 20) < 10) & (abs(lat - 78) < 3), 1, np.nan))
    region = isdm.Region(covariates={"z": layer}, units="km")
    assert "azimuthal" in region.crs.name and region.area == approx(zone(75, 81, 20), rel=1e-4)


def test_longitudes_beyond_180_fall_in_their_blocks_and_a_disc_may_touch_a_pole():
    blocks = in_degrees(shapely.box(-170, 0, -160, 10), shapely.box(160, 0, 170, 10))
    assert isdm.sum_into_blocks(pd.DataFrame({"lon": [195, 165], "lat": 5}), blocks)["records"].tolist() == [1, 1]
    source = isdm.Counts(in_degrees(shapely.Point(0, 89.97), count=0), radius=5, bias="~ 0")
    model = isdm.IntensityModel({"s": source}, "~ z", region=isdm.Region(covariates={"z": world(10)}, units="km"))
    assert -loglik(model, intensity__Intercept=0, intensity__z=0) == approx(25 * np.pi)
