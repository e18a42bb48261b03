"""The units that a source may declare for its columns, and what each kind is converted to."""

from collections.abc import Mapping
from itertools import permutations

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from ..errors import InputError, suggestion
from ..io.columns import numbers_in
from ..io.grid_mappings import metres_in_unit
from ..io.tables import has_geometry
from ..space.cover import sample
from ..space.frame import METRES, SQUARE_METRES, Frame
from ..space.planes import FARTHEST
from ..space.region import StudyRegion
from .rows import Rows

_HOURS = {"s": 1 / 3600, "min": 1 / 60, "h": 1.0, "d": 24.0}
_KILOGRAMS = {"g": 1e-3, "kg": 1.0, "t": 1e3, "lb": 0.45359237}
_RARE = {"yd", "mi", "nmi", "yd2", "mi2", "nmi2", "acre", "lb"}
"""No layer is taken to be in one of these units, since each is too like a commoner one."""


def conversion(unit: object, frame: Frame) -> tuple[float, str]:
    """Return the factor from `unit` to the model's unit of the same kind, and the name of the model's unit."""
    kinds = (
        (METRES, METRES[frame.units], frame.units),
        (SQUARE_METRES, METRES[frame.units] ** 2, f"{frame.units}2"),
        (_HOURS, 1.0, "h"),
        (_KILOGRAMS, 1.0, "kg"),
    )
    for sizes, size, name in kinds:
        if isinstance(unit, str) and unit in sizes:
            return sizes[unit] / size, name
    known = [name for sizes, _, _ in kinds for name in sizes]
    raise InputError(f"'{unit}' is not a unit of area, length, time or weight. {suggestion(unit, known)}")


def unit_of_layer(region: StudyRegion, name: str, rows: Rows, declared: str) -> tuple[float, str]:
    """Return the factor that takes a measured covariate to its layer's unit, and the words for that unit.

    A layer does not state one. It is taken to be the declared unit, unless another of its kind makes the table's
    values agree with the layer's at the same places.
    """
    sizes = next(sizes for sizes in (METRES, SQUARE_METRES, _HOURS, _KILOGRAMS) if declared in sizes)
    ours, theirs = numbers_in(rows.table, name), np.full(len(rows), np.nan)
    if (geometry := rows.geometry) is not None:
        places = region.frame.project(shapely.point_on_surface(geometry), rows.crs)
        is_placed = (np.abs(shapely.bounds(places)) < FARTHEST).all(axis=1)
        theirs[is_placed] = region.values_at(name, places[is_placed])
    if (known := np.isfinite(ours + theirs) & (ours != 0) & (theirs != 0)).any():
        ratio = np.median(np.abs(theirs[known] / ours[known]))
    else:  # The survey lies off the layer, whose typical value must serve.
        ratio = np.median(np.abs(sample(region, [name], 2000)[name])) / max(np.nanmedian(np.abs(ours)), 1e-300)
    misses = {
        unit: abs(np.log(max(ratio, 1e-300) * size / sizes[declared]))
        for unit, size in sizes.items()
        if unit not in _RARE
    }
    unit = min(misses, key=misses.__getitem__)
    unit = unit if misses[unit] < abs(np.log(max(ratio, 1e-300))) / 2 else declared
    return sizes[declared] / sizes[unit], f"{unit}, which the layer seems to be in"


def with_coordinates_converted(
    table: pd.DataFrame, units: Mapping[str, str] | None, crs: pyproj.CRS | None, region_units: str
) -> pd.DataFrame:
    """Return the table with its points in the unit of their CRS, if `units` names the columns that they came from.

    `crs` is that of bare coordinates. With none at all, they are in the region's unit.
    """
    if not has_geometry(table) or not units or not len(table):
        return table
    points = table.geometry.to_numpy()
    placed = shapely.get_type_id(points) == 0
    xy = np.column_stack([shapely.get_x(points[placed]), shapely.get_y(points[placed])])
    columns = {name: pd.to_numeric(table[name], errors="coerce")[placed] for name in units if name in table}
    axes = [[name for name, column in columns.items() if np.array_equal(column, axis)] for axis in xy.T]
    if not placed.any() or not any(axes):
        return table
    pair = next((pair for pair in permutations(columns, 2) if pair[0] in axes[0] and pair[1] in axes[1]), None)
    if pair is None:
        raise InputError(f"units names the coordinate '{(axes[0] + axes[1])[0]}' but not the other. Give it for both.")
    crs = table.crs or crs
    if any(units[name] not in METRES for name in pair) or (crs is not None and crs.is_geographic):
        raise InputError(
            f"units names '{pair[0]}' and '{pair[1]}', which are the coordinates. That needs a unit of length, and a "
            "projected CRS for them."
        )
    factors = np.array([METRES[units[name]] for name in pair]) / (
        METRES[region_units] if crs is None else metres_in_unit(crs)
    )
    moved = gpd.array.from_shapely(shapely.transform(points, lambda xy: xy * factors), table.crs)
    return table.assign(**{table.active_geometry_name: moved})


def durations_as_ticks(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with each duration as a count of its ticks, such as nanoseconds, as formats 1 and 2 took it."""
    durations = [name for name, column in table.items() if column.dtype.kind == "m"]
    if durations:
        table = table.copy()
        table[durations] = table[durations].apply(pd.to_numeric)
    return table
