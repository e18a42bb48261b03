"""Point records summed into blocks, as Pacifici et al. (2019) do with eBird checklists."""

from collections.abc import Mapping, Sequence

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from ..arrays import Array, Floats, Ints, sum_by
from ..errors import (
    InputError,
    about,
    counted,
    is_number,
    quoted,
    require_positive,
    rows_named,
    suggestion,
    warn,
)
from ..io.columns import column_in, numbers_in
from ..io.conventions import doubts_about
from ..io.tables import PLACE_REMEDY, TableLike, as_table, has_geometry, matching
from ..io.times import spans_in
from .argument_types import CellsLike, PolygonsLike
from .earth import convert
from .frame import Frame, likely_cause
from .graticule import unwrapped
from .lattice import Lattice
from .periods import PERIOD, Periods, unit_named, usual_unit
from .polygon_tables import read_polygons
from .polygons import clipped, repaired
from .region import StudyRegion

_RECORDS = "records"
_MOST_CELLS = 5_000_000


def summed_into_blocks(
    records: TableLike,
    blocks: CellsLike,
    columns: str | Sequence[str],
    region: StudyRegion | None,
    missing: str | Mapping[str, float] | None,
    time: str | None = None,
    unit: str | None = None,
) -> gpd.GeoDataFrame:
    """Do the work of `isdm.sum_into_blocks`, which describes the arguments."""
    names = list(dict.fromkeys([columns] if isinstance(columns, str) else columns))
    if _RECORDS in names:
        raise InputError(f"the result counts the rows in a column '{_RECORDS}'. Rename the column of that name.")
    if unit is not None and time is None:
        raise InputError("periods goes with time, the column of the records' dates.")
    fills = _fills(missing, names)
    with about("blocks"):
        layer = _cells(blocks, region) if is_number(blocks) else _layer(blocks)
    with about("records"):
        table = matching(as_table(records, names), names if time is None else [*names, time])
        for doubt in doubts_about(table, names):
            warn(doubt)
        block = _blocks_of(table, layer, None if region is None else region.frame.given)
        table, block = table[block >= 0], block[block >= 0]
        values = {name: _amounts(table, name, fills.get(name), missing == "drop") for name in names}
        if time is not None:
            periods, position = _periods_of(column_in(table, time), unit)
            block = block + len(layer) * position
            layer = pd.concat([layer.assign(**{PERIOD: label}) for label in periods.labels], ignore_index=True)

    known = ~np.isnan([np.zeros(len(table)), *values.values()]).any(axis=0)
    if not known.all():
        gaps = quoted(name for name in names if np.isnan(values[name]).any())
        warn(f"left out {counted((~known).sum(), 'record')} with no value for {gaps}.")
    layer[_RECORDS] = np.bincount(block[known], minlength=len(layer))
    for name, column in values.items():
        sums = sum_by(block[known], column[known], len(layer))
        layer[name] = sums.astype(np.int64) if (column[known] % 1 == 0).all() else sums
    return layer


def _periods_of(cells: pd.Series, name: str | None) -> tuple[Periods, Ints]:
    """Return the periods that the records hold, and the position of each record's."""
    spans = spans_in(cells)
    periods = Periods.held_by(usual_unit([spans]) if name is None else unit_named(str(name)), [spans])
    return periods, periods.positions(cells)


def _fills(missing: str | Mapping[str, float] | None, names: Sequence[str]) -> Mapping[str, float]:
    if not isinstance(missing, Mapping):
        if missing not in (None, "drop"):
            raise InputError(
                f"missing must be 'drop', or a value for each column as in {{'count': 1}}, not {missing!r}."
            )
        return {}
    for name, value in missing.items():
        if name not in names:
            raise InputError(f"missing names '{name}', which is not summed. {suggestion(name, names)}")
        if not is_number(value) or value < 0:
            raise InputError(f"missing must give '{name}' a number of 0 or more, not {value!r}.")
    return missing


def _cells(size: float, region: StudyRegion | None) -> gpd.GeoDataFrame:
    size = require_positive("a cell size", size)
    if region is None:
        raise InputError("cells of a size need a region to cover. Pass region=isdm.Region(...).")
    outline = region.outline
    if outline.area / size**2 > _MOST_CELLS:
        raise InputError(f"cells of {size:g} {region.units} would number over {_MOST_CELLS:,}. Check the unit.")
    cells = clipped(Lattice.over(outline, size, diagonals=False).polygons, outline)
    return gpd.GeoDataFrame(geometry=shapely.transform(cells, lambda xy: xy / region.frame.scale), crs=region.crs)


def _layer(blocks: PolygonsLike) -> gpd.GeoDataFrame:
    is_bare = isinstance(blocks, shapely.Geometry | list | tuple | np.ndarray)
    layer = blocks if is_bare else as_table(blocks)
    polygons, _, _ = read_polygons(layer)
    return gpd.GeoDataFrame(geometry=polygons) if is_bare else layer


def _blocks_of(table: pd.DataFrame, layer: gpd.GeoDataFrame, given: pyproj.CRS | None) -> Ints:
    """Return each record's block, or -1. The test is in the blocks' own CRS, where their shared sides coincide."""
    if not has_geometry(table):
        raise InputError(f"the table has no coordinates. {PLACE_REMEDY}")
    points = table.geometry.to_numpy()
    if (bad := (shapely.get_type_id(points) != 0) | shapely.is_empty(points)).any():
        raise InputError(f"there is no point in {rows_named(table.index[bad])}. Fill it in or remove the rows.")
    records_crs, crs, polygons = table.crs or given, layer.crs or given, np.array(layer.geometry.to_numpy())
    xy = convert(shapely.get_coordinates(points), records_crs, crs)
    if crs is not None and crs.is_geographic:
        polygons = unwrapped(polygons)
        west = shapely.total_bounds(polygons)[0] - 1e-6
        xy[:, 0] -= 360 * np.nan_to_num(np.floor((xy[:, 0] - west) / 360), posinf=0, neginf=0)
    block = _containing(repaired(polygons), xy)
    if (outside := block < 0).any():
        if outside.all():
            frame, bounds = Frame(crs, crs), tuple(shapely.total_bounds(polygons))
            raise InputError(
                f"none is in a block. {likely_cause(shapely.get_coordinates(points), records_crs, frame, bounds)}"
            )
        warn(f"left out {counted(outside.sum(), 'record')} outside every block ({rows_named(table.index[outside])}).")
    return block


def _containing(polygons: Array, xy: Floats) -> Ints:
    """Return the last polygon that holds each point, which among cells is the one to the north and east of an edge."""
    distinct, distinct_index = np.unique(np.where(np.isfinite(xy), xy, 1e300) @ [1, 1j], return_inverse=True)
    points, block = shapely.points(distinct.real, distinct.imag), np.full(len(distinct), -1)
    polygon, point = shapely.STRtree(points).query(polygons, predicate="intersects")
    np.maximum.at(block, point, polygon)
    shared = polygon != block[point]
    if len(twice := point[shared][shapely.contains_properly(polygons[polygon[shared]], points[point[shared]])]):
        number = counted(np.isin(distinct_index, twice).sum(), "record")
        warn(f"the blocks overlap. Each record in more than one ({number}) is counted in the last.")
    # Reprojection moves the last digits, which must not push a record off the outer edge or between two blocks.
    left, slack = np.flatnonzero(block < 0), 1e-7 * np.sqrt(np.median(shapely.area(polygons)))
    point, polygon = shapely.STRtree(polygons).query(points[left], predicate="dwithin", distance=slack)
    np.maximum.at(block, left[point], polygon)
    return block[distinct_index]


def _amounts(table: pd.DataFrame, name: str, fill: float | None, drop: bool) -> Floats:
    cells = column_in(table, name)
    values = numbers_in(cells.mask(cells.isin(["X", "x"])).to_frame(), name)
    if (bad := (values < 0) | np.isinf(values)).any():
        raise InputError(
            f"column '{name}' is negative or infinite in {rows_named(table.index[bad])} ({values[bad][0]:g}). "
            "A sum would hide that; correct it, or leave the cell empty."
        )
    if (empty := np.isnan(values)).any() and not drop:
        if fill is None:
            raise InputError(
                f"column '{name}' is empty or X in {rows_named(table.index[empty])}, which is not the same as 0. Pass "
                f"missing='drop' to leave those records out, or missing={{'{name}': ...}} with the value to use."
            )
        values[empty] = fill
    return values
