"""The areas and points at which a user asks for results, checked and placed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ..arrays import Array, Bools
from ..errors import InputError, about, counted, quoted, suggestion, warn
from ..io.columns import numbers_in
from ..io.names import folded
from ..io.tables import as_table
from ..sources.rows import Rows
from ..space.cover import Cover, cover, likely_other_unit
from ..space.earth import is_on_earth
from ..space.frame import FARTHEST, likely_cause
from ..space.planes import degrees_of, points_over
from ..space.polygon_tables import loaded, project_polygons, read_polygons
from ..space.polygons import clipped
from ..space.region import Region
from ..space.supports import Supports

if TYPE_CHECKING:
    from .surface import Surface

_ANYWHERE = (-np.inf, -np.inf, np.inf, np.inf)
_NAME_COLUMNS = ("name", "regionlabel", "stratum", "strata", "label")
_CODE_COLUMNS = ("zone", "region", "district", "code", "id")


@dataclass(frozen=True)
class Areas:
    region: Region
    polygons: Array
    """Each one's part of the region, in its working coordinates."""
    labels: Any
    names: Array | None = None
    """What their table calls them, if that is not their labels."""

    def named(self, which: Bools) -> str:
        return quoted(np.asarray(self.labels if self.names is None else self.names)[which])

    def with_names(self, results: pd.DataFrame) -> pd.DataFrame:
        return results if self.names is None else results.assign(name=self.names)


def names_of(areas: Any) -> Array | None:
    """A table's column called `name` or the like, or else its first column of text that tells all its rows apart."""
    if not isinstance(areas, pd.DataFrame) or pd.api.types.is_string_dtype(areas.index):
        return None
    texts = [name for name, column in areas.items() if pd.api.types.is_string_dtype(column.astype(object).dropna())]
    known = [name for usual in _NAME_COLUMNS for name in areas if folded(name) == usual]
    unique = [name for name in texts if areas[name].is_unique and areas[name].notna().all()]
    codes = [name for usual in _CODE_COLUMNS for name in areas if folded(name) == usual and areas[name].is_unique]
    named = [name for name in unique if "name" in folded(name)]
    choices = [*(name for name in known if name in texts), *named, *known, *unique, *codes]
    return next((areas[name].to_numpy(dtype=object) for name in choices), None)


def read_areas(surface: "Surface", given: Any) -> Areas:
    region = surface.region
    if given is None:
        return Areas(region, np.array([region._outline]), pd.Index(["region"]))
    with about("areas"):
        given = loaded(
            gpd.GeoSeries(given)
            if isinstance(given, Mapping) and shapely.is_geometry(list(given.values())).all()
            else given
        )
        drawn, crs, labels = read_polygons(given)
        if not region._has_extent and region._frame.plane is not None:
            outline = points_over(drawn, crs or region._frame.given)
            if not region._frame.holds(degrees_of(outline, crs or region._frame.given)).all():
                if surface.field is not None:
                    raise InputError("they go far beyond the surveys, where the field does not reach. Use nearer ones.")
                region = region._placed_around(
                    [(outline, crs)], region._frame.given
                )  # The surface is the same everywhere.
        areas = Areas(region, project_polygons(drawn, crs, region._frame, region._has_extent), labels, names_of(given))
        whole = shapely.area(areas.polygons)
        # A polygon that was cut away as far from the study still has an area of its own.
        is_far = shapely.is_empty(areas.polygons) & (shapely.area(drawn) > 0) & region._has_extent
        if (flat := ~(whole > 0) & ~is_far).any():
            raise InputError(f"the polygon {areas.named(flat)} has no area. Redraw it.")
        if not region._has_extent:
            return areas
        areas = replace(areas, polygons=clipped(areas.polygons, region._outline))
        if (missed := shapely.is_empty(areas.polygons)).all() or (surface.link and missed.any()):
            cause = likely_cause(shapely.get_coordinates(drawn[missed]), crs, region._frame, region._outline.bounds)
            raise InputError(f"there is nothing of the region in {areas.named(missed)}. {cause}")
    if missed.any():
        warn(f"there is nothing of the region in {areas.named(missed)}, so the total there is 0.")
    if (crossing := (shapely.area(areas.polygons) < 0.999 * whole) & ~missed).any():
        warn(
            f"{counted(crossing.sum(), 'area')} crossed the region's boundary ({areas.named(crossing)}). Only the part "
            "within it is counted."
        )
    return areas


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


def in_surveyed_unit(table: pd.DataFrame, name: str, factor: float, surveyed: Array) -> pd.DataFrame:
    """For a covariate that a source converted: the table with it converted too, if it looks as the source's did."""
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
        if (is_far := np.isinf(xy).any(axis=1)).any() and (crs := rows.crs or region._frame.given) is not None:
            # A real place that the projection cannot hold is off every layer, as any far point is.
            xy[is_far & is_on_earth(given, crs)] = FARTHEST / 2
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
