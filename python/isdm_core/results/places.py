"""The areas and points at which a user asks for results, checked and placed."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely

from ..arrays import Array
from ..errors import InputError, about, counted, quoted, suggestion, warn
from ..io.tables import as_table
from ..sources.rows import Rows
from ..space.cover import Cover, cover, likely_other_unit
from ..space.frame import FARTHEST, likely_cause
from ..space.region import project_polygons, read_polygons
from ..space.supports import Supports, clipped

if TYPE_CHECKING:
    from .surface import Surface

_ANYWHERE = (-np.inf, -np.inf, np.inf, np.inf)


def read_areas(surface: "Surface", areas: Any) -> tuple[Array, Any]:
    if areas is None:
        return np.array([surface.region._outline]), pd.Index(["region"])
    with about("areas"):
        given, crs, labels = read_polygons(areas)
        polygons = project_polygons(given, crs, surface.region._frame)
        if (flat := ~(shapely.area(polygons) > 0)).any():
            raise InputError(f"the polygon {quoted(np.asarray(labels)[flat])} has no area. Redraw it.")
        if not surface.region._has_extent:
            return polygons, labels
        outline, whole = surface.region._outline, shapely.area(polygons)
        polygons = clipped(polygons, outline)
        if (missed := shapely.is_empty(polygons)).all() or (surface.link and missed.any()):
            cause = likely_cause(shapely.get_coordinates(given[missed]), crs, surface.region._frame, outline.bounds)
            raise InputError(f"there is nothing of the region in {quoted(np.asarray(labels)[missed])}. {cause}")
    if missed.any():
        warn(f"there is nothing of the region in {quoted(np.asarray(labels)[missed])}, so the total there is 0.")
    if crossing := int(np.sum((shapely.area(polygons) < 0.999 * whole) & ~missed)):
        warn(f"{counted(crossing, 'area')} crossed the region's boundary. Only the part within it is counted.")
    return polygons, labels


def read_points(surface: "Surface", points: Any) -> pd.DataFrame:
    if points is None:
        if surface.variables or surface.field:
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


def cover_points(surface: "Surface", rows: Rows, measured: Any) -> Cover:
    region, geometry = surface.region, rows.geometry
    mapped = () if geometry is None else region.covariates
    layers = [name for name in surface.variables if name in mapped and name not in measured]
    for name in (name for name in measured if name not in surface.variables):
        warn(f"measured names {name!r}, which the formula does not use. {suggestion(name, surface.variables)}")
    xy = np.zeros((len(rows), 2))
    if surface.field and geometry is None:
        raise InputError("the model has a field, so the table needs coordinates.")
    if (layers or surface.field) and geometry is not None:
        if (bad := (shapely.get_type_id(geometry) != 0) | shapely.is_empty(geometry)).any():
            raise InputError(f"there is no single point in {rows.named(bad)}. For polygons, use abundance(areas).")
        given = shapely.get_coordinates(geometry)
        xy, reach = region._frame.points(given, rows.crs), region._reach if region._has_extent else _ANYWHERE
        west, south, east, north = reach
        near = ((xy >= [west, south]) & (xy <= [east, north])).all(axis=1)
        if len(xy) and not ((np.abs(xy) < FARTHEST).all() and (near.any() or len(xy) < 3)):
            raise InputError(f"the points miss the region. {likely_cause(given, rows.crs, region._frame, reach)}")
    covered = cover(
        region, Supports.of(shapely.points(xy)), layers, divisions=surface.divisions, centroids=bool(surface.field)
    )
    for name in surface.variables:
        if name in layers:
            continue
        if name not in rows.table:
            needs = "coordinates or a column" if name in region.covariates else "a column"
            raise InputError(f"the table needs {needs} for '{name}'. {suggestion(name, rows.table.columns)}")
        covered.values[name] = rows.covariate(name, name in surface.coefficients.formula.levels)
        if name in region.covariates and geometry is not None and (shapely.get_type_id(geometry) == 0).all():
            places = region._frame.project(geometry, rows.crs)
            is_placed = (np.abs(shapely.bounds(places)) < FARTHEST).all()
            if is_placed and (doubt := likely_other_unit(region, name, covered.values[name], places)):
                warn(doubt)
    return covered
