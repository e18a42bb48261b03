"""Degenerate geometry and extreme values give a result or an `InputError`: never a crash, a hang or a silent NaN."""

import warnings
from functools import cache

import geopandas as gpd
import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from scenes import Raster

# Shapely warns as the strategies build geometry from NaN.
pytestmark = pytest.mark.filterwarnings("ignore:invalid value encountered:RuntimeWarning")
EXTREMES = [0.0, -1.0, 5e-324, 1e-300, 1e-9, 1e9, 1e15, 1e300, np.inf, -np.inf, np.nan]
AREA = shapely.box(0, 0, 100, 100)
LAYER = Raster.noise((10, 10), 10, corner=(-600_000, -4_300_000)).array(None)


def mostly(usual, odd=EXTREMES):
    return st.integers(0, 11).flatmap(lambda roll: st.sampled_from(odd) if roll == 11 else usual)


ordinates = mostly(
    st.sampled_from([0.0, 10.0, 50.0, 50 + 1e-12, 100.0]) | st.floats(0, 100),
    [-1e-9, 1e-300, 3e3, 1e300, np.nan, np.inf],
)
corners = st.tuples(ordinates, ordinates)
points = corners.map(shapely.Point)
paths = st.lists(corners, min_size=2, max_size=4).map(shapely.LineString)
rings = st.lists(corners.filter(lambda xy: not np.isnan(xy).any()), min_size=3, max_size=5)
polygons = st.builds(shapely.Polygon, rings, st.lists(rings, max_size=1))
oddities = st.one_of(
    st.sampled_from([None, shapely.Point(), shapely.Polygon(), shapely.GeometryCollection(), shapely.Point(5, 5, 5)]),
    st.lists(points, min_size=1, max_size=2).map(shapely.MultiPoint),
    st.lists(paths, min_size=1, max_size=2).map(shapely.MultiLineString),
    st.lists(polygons, min_size=1, max_size=2).map(shapely.MultiPolygon),
    st.lists(points | paths | polygons, min_size=1, max_size=2).map(shapely.GeometryCollection),
)
amounts = st.floats(0.5, 20)
fields = st.sampled_from([None, None, None, isdm.CAR(34), isdm.Matern(spacing=40)])


@st.composite
def tables(draw, kinds):
    """Either the geometry is odd, or one of the values."""
    rows, kind = draw(st.integers(1, 5)), draw(st.sampled_from(kinds))
    table = pd.DataFrame(
        {"key": range(rows), "n": draw(st.lists(st.integers(0, 1), min_size=rows, max_size=rows))}, dtype=float
    )
    table[["e", "w"]] = draw(st.lists(st.tuples(amounts, amounts), min_size=rows, max_size=rows))
    if draw(st.booleans()):
        table.loc[0, draw(st.sampled_from(["n", "e", "w"]))] = draw(st.sampled_from(EXTREMES))
        plain = shapely.points(np.linspace([20, 20], [70, 60], rows))
        lines = shapely.shortest_line(plain, shapely.Point(40, 80))
        geometry = plain if kind is points else lines if kind is paths else shapely.buffer(plain, 5)
    else:
        geometry = draw(st.lists(kind, min_size=rows, max_size=rows))
        geometry[0] = draw(oddities) if draw(st.integers(0, 3)) == 3 else geometry[0]
    return gpd.GeoDataFrame(table, geometry=list(geometry))


@st.composite
def sources(draw):
    size = draw(mostly(amounts) | st.just("e"))
    any_shape, table = [points, paths, polygons], lambda *kinds: draw(tables(kinds))
    match draw(st.integers(0, 7)):
        case 0:
            family = draw(st.sampled_from(["poisson", "negative-binomial"]))
            own = table(*any_shape), draw(st.sampled_from([None, size])), draw(st.sampled_from(["~ 0", "~ w"]))
            return lambda: isdm.Counts(own[0], "n", effort="e", radius=own[1], bias=own[2], family=family)
        case 1:
            own = table(points, paths)
            return lambda: isdm.Captures(own, "n", radius=size)
        case 2:
            own = table(*any_shape)
            return lambda: isdm.RepeatVisits(own, "n", visits=3, area=size)
        case 3:
            own = table(*any_shape)
            return lambda: isdm.PresenceAbsence(own, "n", area=size)
        case 4:
            own = table(points)
            return lambda: isdm.PresenceOnly(own, radius=size, outside="drop")
        case 5:
            own = table(*any_shape)
            return lambda: isdm.Biomass(own, "w", effort="e", bias="~ 0")
        case 6:
            own = table(points)
            return lambda: isdm.Declarations(own[["key", "w"]], own, on="key", catch="w", effort="e")
    own, key = table(points, paths), draw(st.sampled_from(["half-normal", "hazard-rate", "uniform"]))
    return lambda: isdm.DistanceSampling(
        own, own[["key", "w"]], on="key", distance="w", truncation=20 if size == "e" else size, key=key
    )


def answered(work):
    """What the work gives, having checked that any NaN in it came with a warning, or `None` if it is refused."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = work()
        except isdm.InputError as error:
            assert len(str(error)) > 20
            return None
    is_warned = any(issubclass(each.category, isdm.InputWarning | isdm.FitWarning) for each in caught)
    if isinstance(result, pd.DataFrame):
        assert is_warned or result.notna().all(axis=None)
    elif isinstance(result, isdm.Fit):
        assert is_warned or (result.converged and np.isfinite(result.params).all(axis=None) and np.isfinite(result.aic))
    return result


@given(sources(), fields, st.sampled_from(["~ 1", "~ a"]))
def test_any_survey(source, field, formula):
    area = isdm.Region(AREA, {"a": LAYER}, missing="nearest")
    model = answered(lambda: isdm.IntensityModel({"s": source()}, formula, region=area, field=field))
    if model is not None and (fit := answered(lambda: model.fit(max_iterations=15))) is not None:
        answered(lambda: str(fit))
        for work in (fit.abundance, fit.residuals, lambda: fit.map(50).to_dataframe()) if fit.converged else ():
            answered(work)


def sound(boundary=AREA, field=None, **options):
    source = isdm.Counts(
        pd.DataFrame({"x": [20, 50, 70, 30], "y": [20, 40, 80, 60], "count": [3, 9, 5, 1]}), area=9, bias="~ 0"
    )
    return isdm.IntensityModel({"s": source}, "~ a", region=isdm.Region(boundary, {"a": LAYER}, **options), field=field)


@given(polygons | oddities, fields, st.sampled_from([None, "nearest", "empty"]))
def test_any_boundary(boundary, field, missing):
    fit = answered(lambda: sound(boundary, field, missing=missing).fit(max_iterations=15))
    if fit is not None and fit.converged:
        answered(fit.abundance)
        answered(fit.check)
        answered(lambda: fit.map(25))


@given(st.lists(polygons | oddities, min_size=1, max_size=3))
def test_any_cells_or_polygon_layer(shapes):
    table = gpd.GeoDataFrame({"a": range(len(shapes))}, geometry=shapes)
    answered(lambda: sound(field=isdm.CAR(table)).fit(max_iterations=5))
    answered(lambda: isdm.Region(covariates={"a": table}).area)


FIT = sound().fit()


@cache
def ask_about(number):
    """Many examples share a number, and a small one makes a large mesh, so each is tried until it has passed once."""
    answered(lambda: FIT.predict({"a": [number]}))
    answered(lambda: FIT.intervals(number))
    answered(lambda: FIT.map(number))
    answered(lambda: FIT.model.fit(fixed={"intensity.a": number}))
    answered(lambda: FIT.model.simulate({"intensity.Intercept": number, "intensity.a": 1}))
    answered(lambda: FIT.model.folds(2, block=number))
    answered(lambda: sound(field=isdm.CAR(number)))
    answered(lambda: sound(field=isdm.Matern(spacing=number)))


@given(polygons | oddities, points | oddities, mostly(amounts) | st.sampled_from(EXTREMES))
def test_any_question(area, point, number):
    answered(lambda: FIT.abundance(gpd.GeoDataFrame(geometry=[area])))
    answered(lambda: FIT.predict(gpd.GeoDataFrame(geometry=[point])))
    ask_about(number)
