"""Integrals against brute force and GEOS. A difference in log-likelihood is a relative error in an integral."""

import geopandas as gpd
import isdm_core as isdm
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from isdm_core.api.region import unwrap_region
from isdm_core.progress import using_threads
from isdm_core.space.cover import cover
from isdm_core.space.supports import Shape, Supports
from pytest import approx
from rasterio.transform import Affine
from scenes import (
    CRS,
    NO_SIGHTINGS,
    ORIGIN,
    Raster,
    along_parallels,
    around_circle,
    layer,
    loglik,
    middles,
    placed,
    write_raster,
)
from scipy import spatial, stats

ROUGH = Raster.noise((45, 70), (11.3, 17.9), seed=4, corner=(-7, -3))
BENT = np.array([[203.0, 210], [340, 395], [520, 330], [470, 560]])
CENTRE = np.array([381.7, 402.2])
HOLED = shapely.Polygon(
    [(90, 70), (700, 130), (420, 350), (650, 710), (130, 600)], [[(200, 200), (330, 240), (220, 460)]]
)
KEYS = {
    "half-normal": (lambda d, s: np.exp(-0.5 * (d / s) ** 2), {}),
    "hazard-rate": (lambda d, s: -np.expm1(-((d / s) ** -6.0)), {"s__shape": 6.0}),
    "exponential": (lambda d, s: np.exp(-d / s), {}),
}


def intensity(xy):
    return np.exp(0.8 * ROUGH(xy + ORIGIN))


def model_of(source, **layers):
    layers = layers or {"z": ROUGH.array()}
    return isdm.IntensityModel({"s": source}, "~ " + " + ".join(layers), region=isdm.Region(covariates=layers, crs=CRS))


def transect(radial):
    return layer([shapely.Point(CENTRE) if radial else shapely.LineString(BENT)], transect=[0])


def at_distance(radial, distance, steps):
    if radial:
        return around_circle(CENTRE, distance, intensity, steps, turn=distance * 7.31)
    return along_parallels(BENT, distance, intensity, steps)


@pytest.fixture(scope="module", params=[False, True], ids=["line", "point"])
def profile(request):
    """Distances, and ∫λ at each times the step between them."""
    distances = 150 * middles(3000)
    integrals = np.array([at_distance(request.param, d, 3001 + k % 97) for k, d in enumerate(distances)])
    return request.param, distances, integrals * 0.05


@pytest.mark.parametrize("key", KEYS)
@pytest.mark.parametrize("scale", [8, 30, 120])
def test_strips_and_discs_under_each_key(profile, key, scale):
    radial, distances, mass = profile
    detection, extra = KEYS[key]
    model = model_of(isdm.DistanceSampling(transect(radial), NO_SIGHTINGS, on="transect", truncation=150, key=key))
    ours = -loglik(model, intensity__Intercept=0, intensity__z=0.8, s__detection__Intercept=np.log(scale), **extra)
    assert ours == approx(mass @ detection(distances, scale), rel=1e-4)


def test_bands(profile):
    radial, distances, mass = profile
    breaks, counts = [0, 12.5, 60, 150], {"a": [3], "b": [1], "c": [2]}
    model = model_of(
        isdm.DistanceSampling(transect(radial).assign(**counts), counts=list(counts), breaks=breaks, effort=2)
    )
    means = 2e-4 * np.histogram(distances, breaks, weights=mass * KEYS["half-normal"][0](distances, 45))[0]
    ours = loglik(model, intensity__Intercept=np.log(1e-4), intensity__z=0.8, s__detection__Intercept=np.log(45))
    assert ours == approx(stats.poisson.logpmf([3, 1, 2], means).sum(), abs=2e-4)


def sighting_term(radial, distance, extra=None, **options):
    """The term of one sighting, at an intensity so low that the integral over the strip is nothing."""
    sightings = pd.DataFrame({"transect": [0], "distance": [distance]})
    model = model_of(isdm.DistanceSampling(transect(radial), sightings, on="transect", truncation=150, **options))
    return 40 + loglik(
        model, intensity__Intercept=-40, intensity__z=0.8, s__detection__Intercept=np.log(60), **extra or {}
    )


@pytest.mark.parametrize("radial", [False, True])
@pytest.mark.parametrize("distance", [3.0, 47.3, 150.0])
def test_parallel_lines_and_circles(radial, distance):
    expected = np.log(at_distance(radial, distance, 2_000_000)) - 0.5 * (distance / 60) ** 2
    assert sighting_term(radial, distance) == approx(expected, abs=2e-5)


def test_a_distance_of_zero():
    assert sighting_term(False, 0.0) == approx(np.log(at_distance(False, 0, 2_000_000)), abs=2e-5)
    assert sighting_term(True, 0.0) == approx(np.log(intensity(CENTRE)), abs=1e-9)


def test_a_sighting_known_only_by_its_transect(profile):
    radial, distances, mass = profile
    expected = np.log(mass @ KEYS["half-normal"][0](distances, 60))
    assert sighting_term(radial, 10.0, location="transect") == approx(expected, abs=1e-4)


@pytest.mark.parametrize("error", ["normal", "laplace"])
@pytest.mark.parametrize(("recorded", "variance"), [(40.0, 0.5), (12.0, 3.0), (149.0, 2.0), (70.0, 50.0)])
def test_distance_error(profile, error, recorded, variance):
    radial, distances, mass = profile
    sd = np.sqrt(variance * distances)
    law = stats.norm(distances, sd) if error == "normal" else stats.laplace(distances, sd / np.sqrt(2))
    density = law.pdf(recorded) / (law.cdf(150) - law.cdf(0))
    expected = np.log(mass @ (density * KEYS["half-normal"][0](distances, 60)))
    assert sighting_term(radial, recorded, {"s__error": variance}, error=error) == approx(expected, abs=1e-4)


@pytest.mark.parametrize("error", ["normal", "laplace"])
@pytest.mark.parametrize(("recorded", "variance"), [(0.0, 1.0), (0.01, 1.0), (0.0, 1e-4), (33.0, 1e-6)])
def test_distance_error_far_narrower_than_a_slice(error, recorded, variance):
    table = pd.DataFrame({"transect": [0], "distance": [recorded]})
    source = isdm.DistanceSampling(table, on="transect", length=500, truncation=150, key="uniform", error=error)
    ours = 40 + loglik(isdm.IntensityModel({"s": source}), intensity__Intercept=-40, s__error=variance)
    roots = np.linspace(max(0, recorded**0.5 - 12 * variance**0.5), recorded**0.5 + 12 * variance**0.5, 400_001)
    root, step = (roots[1:] + roots[:-1]) / 2, roots[1] - roots[0]
    sd = np.sqrt(variance) * root
    law = stats.norm(root**2, sd) if error == "normal" else stats.laplace(root**2, sd / np.sqrt(2))
    assert ours == approx(
        np.log(1000 * np.sum(law.pdf(recorded) / (law.cdf(150) - law.cdf(0)) * 2 * root * step)), abs=1e-4
    )


def total_over(geometry, layers, **options):
    model = model_of(isdm.Counts(layer([geometry], count=[0]), bias="~ 0", **options), **layers)
    return -loglik(model, intensity__Intercept=0, **{f"intensity__{name}": 0.8 for name in layers})


@given(st.lists(st.tuples(st.floats(20, 760), st.floats(20, 760)), min_size=3, max_size=9, unique=True))
def test_any_polygon_matches_geos(points):
    polygon = shapely.make_valid(shapely.Polygon(points), method="structure", keep_collapsed=False)
    if polygon.area > 1:
        assert total_over(polygon, {"z": ROUGH.array()}) == approx(ROUGH.integral(placed(polygon), 0.8), rel=1e-6)


def test_holes_parts_discs_and_lines():
    layers, parts = {"z": ROUGH.array()}, shapely.MultiPolygon([HOLED, shapely.box(230, 250, 260, 290)])
    assert total_over(parts, layers) == approx(ROUGH.integral(placed(parts), 0.8), rel=1e-9)
    disc = placed(shapely.Point(CENTRE).buffer(63, quad_segs=2000))
    assert total_over(shapely.Point(CENTRE), layers, radius=63) == approx(ROUGH.integral(disc, 0.8), rel=1e-6)
    assert total_over(shapely.LineString(BENT), layers) == approx(at_distance(False, 0, 2_000_000) / 2, rel=1e-5)
    assert total_over(shapely.Point(CENTRE), layers, area=7) == approx(7 * intensity(CENTRE))


def test_layers_of_every_kind_together(tmp_path):
    """A straight raster, a rotated one, one in degrees, and polygons, against a lattice of points."""
    rng, to_degrees = np.random.default_rng(0), pyproj.Transformer.from_crs(CRS, 4326, always_xy=True)
    lon, lat = to_degrees.transform(*ORIGIN)
    turned, degrees = (
        Affine(31, 12, ORIGIN[0] - 500, 9, -37, ORIGIN[1] + 900),
        Affine(9e-4, 0, lon - 0.002, 0, -5e-4, lat + 0.01),
    )
    grids = {name: rng.standard_normal((45, 45)) for name in ("turned", "degrees")}
    seeds, values = rng.uniform(0, 800, (30, 2)), rng.standard_normal(30)
    cells = shapely.get_parts(
        shapely.voronoi_polygons(shapely.multipoints(seeds), extend_to=shapely.box(0, 0, 800, 800), ordered=True)
    )
    layers = {
        "z": ROUGH.array(),
        "turned": write_raster(tmp_path / "turned.tif", grids["turned"], turned, CRS),
        "degrees": write_raster(tmp_path / "degrees.tif", grids["degrees"], degrees, "EPSG:4326"),
        "soil": layer(cells, soil=values),
    }

    def product(xy):
        level = ROUGH(xy + ORIGIN) + values[spatial.KDTree(seeds).query(xy)[1]]
        for name, transform, (x, y) in (
            ("turned", ~turned, (xy + ORIGIN).T),
            ("degrees", ~degrees, to_degrees.transform(*(xy + ORIGIN).T)),
        ):
            column, row = (
                np.floor(transform[k] * x + transform[k + 1] * y + transform[k + 2]).astype(int) for k in (0, 3)
            )
            level += grids[name][row, column]
        return np.exp(0.8 * level)

    count = 3_524_578  # a Fibonacci lattice
    xy = np.column_stack([middles(count), (np.arange(count) * 2_178_309 % count + 0.5) / count]) * 200 + 150
    polygon = HOLED.intersection(shapely.box(150, 150, 350, 350))
    mass = product(xy) * 200**2 / count
    assert total_over(polygon, layers) == approx(mass[shapely.contains_xy(polygon, *xy.T)].sum(), rel=1e-4)
    assert total_over(shapely.Point(250, 250), layers, radius=95) == approx(
        mass[np.hypot(*(xy - 250).T) < 95].sum(), rel=1e-4
    )
    assert total_over(shapely.LineString(BENT), layers) == approx(
        along_parallels(BENT, 0, product, 300_000) / 2, rel=1e-4
    )


def test_coarse_cells_in_degrees_have_their_true_areas(tmp_path):
    values = np.random.default_rng(1).standard_normal((10, 12))
    across_the_antimeridian = Affine(1, 0, 174, 0, -1, -40)
    path = write_raster(tmp_path / "z.tif", values, across_the_antimeridian, "EPSG:4326")
    boxes = gpd.GeoDataFrame({"count": [0]}, geometry=[shapely.box(176, -48, -177, -42)], crs=4326)
    model = isdm.IntensityModel(
        {"s": isdm.Counts(boxes, bias="~ 0")}, "~ z", region=isdm.Region(covariates={"z": path}, units="km")
    )
    rings = [shapely.segmentize(shapely.box(0, -41 - row, 1, -40 - row), 0.01) for row in range(10)]
    areas = np.array([pyproj.Geod(ellps="WGS84").geometry_area_perimeter(ring)[0] for ring in rings]) / 1e6
    fit = model.fit(fixed={"intensity.Intercept": 0, "intensity.z": 1})
    assert -fit.loglik == approx(areas[2:8] @ np.exp(values[2:8, 2:9]).sum(axis=1), rel=2e-5)
    assert fit.abundance()["estimate"].item() == approx(areas @ np.exp(values).sum(axis=1), rel=2e-5)


def test_nodes_do_not_depend_on_the_threads():
    region = unwrap_region(isdm.Region(covariates={"z": ROUGH.array()}))
    supports = Supports.of(placed(shapely.points(np.random.default_rng(0).uniform(200, 600, (50, 2)))), Shape.DISCS, 90)
    with using_threads(1):
        one = cover(region, supports, ["z"], np.linspace(0, 1, 9))
    with using_threads(4):
        four = cover(region, supports, ["z"], np.linspace(0, 1, 9))
    np.testing.assert_array_equal(one.cut.weight, four.cut.weight)
    np.testing.assert_array_equal(one.values["z"][one.cut.patch], four.values["z"][four.cut.patch])
