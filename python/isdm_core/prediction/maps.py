"""The surface on a regular grid, built a tile at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import shapely
from rasterio.transform import Affine

from ..arrays import Floats, sum_by
from ..errors import InputError, counted, require_positive, warn
from ..progress import ProgressOption, reporting, using_threads
from ..space.cover import Cover, cover_by_period
from ..space.divisions import Division, Grid, columns_and_rows
from ..space.periods import PERIOD
from ..space.polygons import common_part
from ..space.quadrature import MOST_SUMMED, require_few_cells
from ..space.region import StudyRegion
from ..space.supports import Supports
from .change import Amounts, ratio
from .posterior import Sums
from .surface import Surface

if TYPE_CHECKING:
    import xarray as xr

_USUAL_CELLS = 16_000_000
MOST_CELLS = 200_000_000
_LEAST_CELLS = 40_000
"""A surface that no raster shapes is drawn with about this many cells."""

_Summaries = Callable[[Iterator[Sums], Floats], Iterator[Floats]]
"""This takes some cells' sums in each period, and their areas, to rows of an estimate, its SD and its limits."""


@dataclass
class _Gaps:
    """What a map lacks: the covariates whose gaps were or were not filled, and the cells beyond the field."""

    filled: set[str] = field(default_factory=set)
    unfilled: set[str] = field(default_factory=set)
    beyond: int = 0


def build_map(
    surface: Surface, resolution: float | None, per: str | None, level: float, progress: ProgressOption
) -> "xr.Dataset":
    """Return the dataset of `Fit.map`, with all of the surface's periods."""
    area, units = surface.unit(per)

    def summaries(sums: Iterator[Sums], extent: Floats) -> Iterator[Floats]:
        return (area * surface.summary(each, level) / extent for each in sums)

    results, transform = _gridded(surface, resolution, len(surface.positions), summaries, progress)
    attrs: dict[str, object] = {"relative": int(bool(surface.relative)), "level": level}
    attrs |= {} if surface.link else {"counts": surface.counts}
    return as_dataset(results, transform, surface.region, units, attrs, surface.positions if surface.periods else None)


def change_map(surface: Surface, resolution: float | None, level: float, progress: ProgressOption) -> "xr.Dataset":
    """Return the dataset of `Fit.change`, for a surface in two periods."""
    posterior, link, labels = surface.posterior, surface.link, surface.require_periods("a map of change").labels

    def summaries(sums: Iterator[Sums], extent: Floats) -> Iterator[Floats]:
        start, end = (
            Amounts.of_probabilities(posterior, each, link, False) if link else Amounts.of_totals(posterior, each)
            for each in sums
        )
        yield np.where(np.isnan(extent), np.nan, ratio(end, start, level))

    results, transform = _gridded(surface, resolution, 1, summaries, progress)
    start, end = (labels[position] for position in surface.positions)
    return as_dataset(
        results, transform, surface.region, f"{end} over {start}", {"level": level, "start": start, "end": end}
    )


def _gridded(
    surface: Surface, resolution: float | None, count: int, summaries: _Summaries, progress: ProgressOption
) -> tuple[Floats, Affine]:
    """Return `count` grids of each of an estimate, its SD and its limits, and the grids' transform."""
    surface.require_layers()
    transform, rows, columns = grid_of(surface, resolution)
    grid, results = Grid(transform), np.full((4, count, rows, columns), np.nan)
    nodes_in_a_cell = 1 + grid.cell_area / surface.cell_area
    side = max(1, int(np.sqrt(surface.nodes_at_once / nodes_in_a_cell)))
    windows = [(top, left) for top in range(0, rows, side) for left in range(0, columns, side)]
    gaps = _Gaps()
    with using_threads(), reporting(progress) as report:
        for number, (top, left) in enumerate(windows):
            window = results[..., top : top + side, left : left + side]
            for k, cells in enumerate(_cells(surface, grid, (top, left), window.shape[2:], summaries, gaps)):
                report(f"Mapping: {(number + k / count) / len(windows):.0%}")
                window[:, k] = cells.reshape(window[:, k].shape)
    surface.report_gaps(gaps.filled, gaps.unfilled, "the region")
    if gaps.beyond:
        warn(
            f"the field's cells or mesh do not reach {counted(gaps.beyond, 'cell')} of the map, which are left missing."
        )
    return results, transform


def as_dataset(
    results: Floats,
    transform: Affine,
    region: StudyRegion,
    units: str,
    attrs: dict[str, object],
    positions: Sequence[int] | None = None,
) -> "xr.Dataset":
    """Return grids of a mean, its SD and its limits, with their coordinates and the region's CRS.

    The second axis of `results` is of the periods at `positions`. With none it has one entry, and is dropped.
    """
    import xarray as xr

    (*_, rows, columns), scale, crs = results.shape, region.frame.scale, region.crs
    placed = Affine(*(entry / scale for entry in transform[:6]))
    attrs = {"units": units, **attrs, "transform": tuple(placed[:6])}
    coords: dict[str, object] = {
        "y": placed.f + placed.e * (np.arange(rows) + 0.5),
        "x": placed.c + placed.a * (np.arange(columns) + 0.5),
    }
    each = {"units": units}
    if crs is not None:
        attrs["crs"], each["grid_mapping"] = crs.to_wkt(), "spatial_ref"
        coords["spatial_ref"] = ((), 0, {"crs_wkt": crs.to_wkt()})
    names = ("mean", "sd", "lower", "upper")
    dimensions, results = (("y", "x"), results[:, 0]) if positions is None else ((PERIOD, "y", "x"), results)
    if positions is not None and region.periods is not None:
        coords[PERIOD] = PERIOD, np.array(region.periods.labels)[list(positions)], {"long_name": region.periods.noun}
    return xr.Dataset(
        {name: (dimensions, values, each) for name, values in zip(names, results, strict=True)}, coords, attrs
    )


def picked(dataset: "xr.Dataset", period: object) -> "xr.Dataset":
    """Return a map without its `period` dimension, if a user asked for one period and not for a list."""
    return dataset if period is None or pd.api.types.is_list_like(period) else dataset.squeeze(PERIOD)


def usual_resolution(surface: Surface) -> float:
    return grid_of(surface, None)[0].a


def grid_of(
    surface: Surface, resolution: float | None, only: Sequence[Division] | None = None
) -> tuple[Affine, int, int]:
    """Return a north-up grid over the boundary: by default the finest raster's own, or the lattice's.

    If only some of a field's divisions shape what is mapped, the surface's own layers are not looked at.
    """
    region, outline, count = surface.region, surface.region.outline, len(surface.positions)
    west, south, east, north = outline.bounds
    if only is None:
        require_few_cells("the map covers", outline.area / surface.cell_area, MOST_SUMMED)
    boxed, corner = (east - west) * (north - south), (west, south)
    if resolution is not None:
        width = height = require_positive("resolution", resolution)
    else:
        divisions = (
            [] if only else region.divisions_of(surface.variables) or [each.division for each in region.layers.values()]
        )
        divisions += [division for division in only or surface.predictor.divisions if isinstance(division, Grid)]
        finest = min(divisions, key=lambda division: division.cell_area, default=None)
        if isinstance(finest, Grid) and finest.transform.b == finest.transform.d == 0:
            width, height = abs(finest.transform.a), abs(finest.transform.e)
            corner = finest.transform.c, finest.transform.f
        else:
            size = np.sqrt(min(np.inf if finest is None else finest.cell_area, boxed / _LEAST_CELLS))
            width = height = float(f"{size:.2g}")
        coarser = np.ceil(np.sqrt(count * boxed / (width * height) / _USUAL_CELLS))
        width, height = width * coarser, height * coarser
    left, right = np.floor((west - corner[0]) / width + 1e-6), np.ceil((east - corner[0]) / width - 1e-6)
    bottom, top = np.floor((south - corner[1]) / height + 1e-6), np.ceil((north - corner[1]) / height - 1e-6)
    rows, columns = max(1, top - bottom), max(1, right - left)
    if (cells := float(rows) * float(columns) * count) > MOST_CELLS:
        raise InputError(
            f"resolution={width:g} gives {cells:.1e} cells{' over the periods' * (count > 1)}, and the limit is "
            f"{MOST_CELLS:.0e}. It is in {surface.region.units}; use a coarser one."
        )
    transform = Affine(width, 0, corner[0] + left * width, 0, -height, corner[1] + (bottom + rows) * height)
    return transform, int(rows), int(columns)


def _cells(
    surface: Surface, grid: Grid, corner: tuple[int, int], shape: tuple[int, ...], summaries: _Summaries, gaps: _Gaps
) -> Iterator[Floats]:
    """Yield the summaries of a window's cells, each over its part of the region. One that it only grazes is missing."""
    (top, left), (rows, columns) = corner, shape
    box = shapely.box(*grid.place(np.array([[left, top + rows], [left + columns, top]])).ravel())
    inside = np.array([common_part(surface.region.outline, box)])
    if inside[0].is_empty:
        return
    divisions = [grid, *surface.predictor.divisions]
    covers = cover_by_period(surface.region, Supports.of(inside), surface.variables, surface.positions, divisions)
    first = next(covers)
    column, row = columns_and_rows(first.cut.cells[grid])
    cell = (row - top).clip(0, rows - 1).astype(np.int64) * columns + (column - left).clip(0, columns - 1)

    def summed(covered: Cover) -> Sums:
        gaps.filled, gaps.unfilled = gaps.filled | set(covered.filled), gaps.unfilled | set(covered.unfilled)
        return surface.sums(covered.cut, covered.values, cell[covered.cut.patch], rows * columns)

    # With missing="empty", gaps have no nodes but are still part of a cell's area.
    area, sums = sum_by(cell, first.extent, rows * columns), summed(first)
    mapped = area > 1e-4 * min(grid.cell_area, surface.region.area)
    beyond = mapped & (sums.beyond > 0.999)
    gaps.beyond += int(beyond.sum())
    yield from summaries(chain([sums], map(summed, covers)), np.where(mapped & ~beyond, area, np.nan))
