"""The fitted surface at points."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
import shapely

from ..arrays import Array, Bools
from ..compiler.placing import land_of
from ..errors import InputError, about, counted, suggestion, warn
from ..io.columns import numbers_in
from ..io.tables import as_table, matching
from ..progress import using_threads
from ..sources.rows import Rows
from ..sources.units import durations_as_ticks
from ..space.argument_types import PointsLike
from ..space.cover import Cover, cover, describe_filling, likely_other_unit
from ..space.earth import is_on_earth
from ..space.frame import likely_cause
from ..space.periods import PERIOD
from ..space.planes import FARTHEST
from ..space.supports import Supports
from ..space.timing import Timing
from .surface import Surface

_ANYWHERE = (-np.inf, -np.inf, np.inf, np.inf)


def predict(
    surface: Surface, points: PointsLike | None, per: str | None, level: float, measured: str | Sequence[str]
) -> pd.DataFrame:
    """Return the table of `Fit.predict`."""
    measured = [measured] if isinstance(measured, str) else measured
    area, units = surface.unit(per)
    periods, doubts, tables = surface.periods, dict[str, None](), []
    with about("points"):
        rows = Rows.all(_in_fitted_units(surface, points, measured))
        rows = replace(rows, quantities=surface.quantities, groupings=surface.submodel.averaged)
        timings: Iterable[Timing | None] = [None]
        column = next((name for name in (periods.names if periods else ()) if name in rows.table), None)
        if is_dated := periods is not None and column is not None:
            if surface.chosen is not None:
                raise InputError(f"the table has a column '{column}'. Leave out that, or the argument.")
            timings = [Timing.at(periods, periods.positions(rows.table[column]) if len(rows) else [])]
        elif periods is not None:
            timings = (Timing.at(periods, np.full(len(rows), position)) for position in surface.positions)
    for timing in timings:
        with about("points"):
            covered = cover_points(surface, rows, measured, timing)
            sums = surface.each(covered.cut, covered.values)
        with using_threads():
            results = area * surface.summary(sums, level)
        for which, doubt in _doubts(surface, rows, covered, sums.beyond > 0):
            results[:, which], doubts[doubt] = np.nan, None
        tables.append(pd.DataFrame(results.T, rows.table.index, ["mean", "sd", "lower", "upper"]))
    for doubt in doubts:
        warn(doubt)
    table = tables[0] if is_dated else surface.stacked(tables)
    table = surface.marked(table.droplevel(-1) if periods and points is None else table)
    table.attrs["units"] = units
    return table


def _doubts(surface: Surface, rows: Rows, covered: Cover, beyond: Bools) -> Iterator[tuple[Array | slice, str]]:
    """Yield each warning, with the points that it leaves without a prediction."""
    if beyond.any():
        yield beyond, f"the field does not reach {rows.named(beyond)}, so the predictions there are missing."
    if (land := land_of(surface.model.latent)) is not None and (is_land := _lie_on(land, surface, rows)).any():
        yield is_land, f"the barrier covers {rows.named(is_land)}, so the predictions there are missing."
    for name, which in covered.unfilled.items():
        yield which, f"covariate '{name}' has no value at {rows.named(which)}, so the predictions there are missing."
    for name, which in covered.filled.items():
        if surface.region.missing is None and (near := len(np.setdiff1d(which, covered.unfilled.get(name, [])))):
            yield slice(0), describe_filling(surface.region, name, counted(near, "point"))


def _lie_on(land: shapely.Geometry, surface: Surface, rows: Rows) -> Bools:
    return shapely.contains_xy(land, *surface.region.frame.points(shapely.get_coordinates(rows.geometry), rows.crs).T)


def _in_fitted_units(surface: Surface, points: PointsLike | None, measured: Sequence[str]) -> pd.DataFrame:
    """Return the table of points, with any covariates that are taken from it read as the surveys' tables were."""
    model = surface.model
    if model.specification.is_legacy and isinstance(points, pd.DataFrame):
        points = durations_as_ticks(points)
    table = matching(
        read_points(surface, points), [*surface.predictor.variables, *([PERIOD] if surface.periods else [])]
    )
    converted = {name: factor for survey in model.surveys.values() for name, factor in survey.context.converted.items()}
    for name, factor in converted.items():
        if name in model.problem.surveyed and (name not in surface.region.known_everywhere or name in measured):
            table = in_surveyed_unit(table, name, factor, model.problem.surveyed[name])
    return table


def read_points(surface: Surface, points: PointsLike | None) -> pd.DataFrame:
    if points is None:
        needed = set(surface.variables) - set(surface.submodel.averaged)
        if not all(map(surface.region.is_period, needed)) or surface.has_field:
            raise InputError("give a table of places, with their coordinates or their covariates.")
        return pd.DataFrame(index=range(1))
    if isinstance(points, dict):
        points = pd.DataFrame(points)
    elif isinstance(points, np.ndarray | list | tuple | shapely.Geometry):
        array = np.atleast_1d(np.asarray(points))
        if array.dtype != object and (array.ndim != 2 or array.shape[1] != 2):
            raise InputError("an array of points must have two columns, x and y.")
        points = pd.DataFrame(array, columns=["geometry"] if array.dtype == object else ["x", "y"])
    return as_table(points)


def in_surveyed_unit(table: pd.DataFrame, name: str, factor: float, surveyed: Array) -> pd.DataFrame:
    """Convert a covariate as a source did, if the size of its values shows that it is in the source's declared unit."""
    if name not in table or not len(table):
        return table
    values = numbers_in(table, name)
    ratio = max(np.nanmean(np.abs(surveyed)), 1e-300) / max(np.nanmean(np.abs(values)), 1e-300)
    is_raw = abs(np.log(ratio / factor)) < abs(np.log(ratio))
    unit = (
        "the unit that its source declared, and is converted likewise"
        if is_raw
        else "the unit that it was converted to"
    )
    warn(f"by the size of its values, '{name}' is taken to be in {unit}.")
    return table.assign(**{name: values * factor}) if is_raw else table


def cover_points(surface: Surface, rows: Rows, measured: Sequence[str], timing: Timing | None) -> Cover:
    region, geometry = surface.region, rows.geometry
    layers = [name for name in region.layers_among(surface.variables) if geometry is not None and name not in measured]
    mapped = [*layers, *filter(region.is_period, surface.variables)]
    for name in (name for name in measured if name not in surface.predictor.variables):
        warn(f"measured names {name!r}, which the formula does not use. {suggestion(name, surface.variables)}")
    xy = np.zeros((len(rows), 2))
    if surface.has_field and geometry is None:
        raise InputError("the model has a field, so the table needs coordinates.")
    if (layers or surface.has_field) and geometry is not None:
        if (bad := (shapely.get_type_id(geometry) != 0) | shapely.is_empty(geometry)).any():
            raise InputError(f"there is no single point in {rows.named(bad)}. For polygons, use abundance(areas).")
        given = shapely.get_coordinates(geometry)
        xy, reach = region.frame.points(given, rows.crs), region.reach if region.has_extent else _ANYWHERE
        west, south, east, north = reach
        near = ((xy >= [west, south]) & (xy <= [east, north])).all(axis=1)
        if (is_far := np.isinf(xy).any(axis=1)).any() and (crs := rows.crs or region.frame.given) is not None:
            # A real place that the projection cannot hold is off every layer, as any far point is.
            xy[is_far & is_on_earth(given, crs)] = FARTHEST / 2
        if len(xy) and not ((np.abs(xy) < FARTHEST).all() and (near.any() or len(xy) < 3)):
            raise InputError(f"the points miss the region. {likely_cause(given, rows.crs, region.frame, reach)}")
    covered = cover(
        region,
        Supports.of(shapely.points(xy)).during(timing),
        mapped,
        divisions=surface.predictor.divisions,
        centroids=surface.has_field,
    )
    for name in surface.predictor.variables:
        if name in mapped or (name not in rows.table and name in surface.submodel.averaged):
            continue
        if name not in rows.table:
            needs = "coordinates or a column" if name in region.covariates else "a column"
            raise InputError(f"the table needs {needs} for '{name}'. {suggestion(name, rows.table.columns)}")
        covered.values[name] = rows.covariate(
            name, name in (*surface.coefficients.formula.levels, *surface.submodel.averaged)
        )
        if name in region.covariates and geometry is not None and (shapely.get_type_id(geometry) == 0).all():
            places = region.frame.project(geometry, rows.crs)
            is_placed = (np.abs(shapely.bounds(places)) < FARTHEST).all()
            if is_placed and (doubt := likely_other_unit(region, name, covered.values[name], places, timing)):
                warn(doubt)
    return covered
