"""The surface on a regular grid, built a tile at a time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import shapely
from rasterio.transform import Affine

from ..arrays import Floats, sum_by
from ..errors import InputError, counted, require_positive, warn
from ..progress import ProgressOption, reporting, using_threads
from ..space.cover import Cover, cover
from ..space.divisions import Division, Grid, columns_and_rows
from ..space.polygons import common_part
from ..space.quadrature import MOST_SUMMED, require_few_cells
from ..space.region import StudyRegion
from ..space.supports import Supports
from .surface import Surface

if TYPE_CHECKING:
    import xarray as xr

_USUAL_CELLS = 16_000_000
MOST_CELLS = 200_000_000
_LEAST_CELLS = 40_000
"""A surface that no raster shapes is drawn with about this many cells."""


def build_map(
    surface: Surface, resolution: float | None, per: str | None, level: float, progress: ProgressOption
) -> "xr.Dataset":
    """Return the dataset of `Fit.map`."""
    surface.require_layers()
    region, (area, units) = surface.region, surface.unit(per)
    transform, rows, columns = grid_of(surface, resolution)
    grid, results = Grid(transform), np.full((4, rows, columns), np.nan)
    nodes_in_a_cell = 1 + grid.cell_area / surface.cell_area
    side = max(1, int(np.sqrt(surface.nodes_at_once / nodes_in_a_cell)))
    windows = [(top, left) for top in range(0, rows, side) for left in range(0, columns, side)]
    filled, unfilled, beyond = set[str](), set[str](), 0
    with using_threads(), reporting(progress) as report:
        for number, (top, left) in enumerate(windows):
            report(f"Mapping: {number / len(windows):.0%}")
            window = results[:, top : top + side, left : left + side]
            covered, missed = _fill(surface, grid, top, left, window, level)
            beyond += missed
            if covered:
                filled, unfilled = filled | set(covered.filled), unfilled | set(covered.unfilled)
    surface.report_gaps(filled, unfilled, "the region")
    if beyond:
        warn(f"the field's cells or mesh do not reach {counted(beyond, 'cell')} of the map, which are left missing.")
    results *= area
    attrs: dict[str, object] = {"relative": int(bool(surface.relative)), "level": level}
    return as_dataset(results, transform, region, units, attrs | ({} if surface.link else {"counts": surface.counts}))


def as_dataset(
    results: Floats, transform: Affine, region: StudyRegion, units: str, attrs: dict[str, object]
) -> "xr.Dataset":
    """Return four grids, of a mean, its SD and its limits, with their coordinates and the region's CRS."""
    import xarray as xr

    (_, rows, columns), scale, crs = results.shape, region.frame.scale, region.crs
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
    return xr.Dataset(
        {name: (("y", "x"), values, each) for name, values in zip(names, results, strict=True)}, coords, attrs
    )


def usual_resolution(surface: Surface) -> float:
    return grid_of(surface, None)[0].a


def grid_of(
    surface: Surface, resolution: float | None, only: Sequence[Division] | None = None
) -> tuple[Affine, int, int]:
    """Return a north-up grid over the boundary: by default the finest raster's own, or the lattice's.

    If only some of a field's divisions shape what is mapped, the surface's own layers are not looked at.
    """
    outline, layers = surface.region.outline, surface.region.layers
    west, south, east, north = outline.bounds
    if only is None:
        require_few_cells("the map covers", outline.area / surface.cell_area, MOST_SUMMED)
    boxed, corner = (east - west) * (north - south), (west, south)
    if resolution is not None:
        width = height = require_positive("resolution", resolution)
    else:
        divisions = [] if only else [layers[name].division for name in surface.variables or layers]
        divisions += [division for division in only or surface.predictor.divisions if isinstance(division, Grid)]
        finest = min(divisions, key=lambda division: division.cell_area, default=None)
        if isinstance(finest, Grid) and finest.transform.b == finest.transform.d == 0:
            width, height = abs(finest.transform.a), abs(finest.transform.e)
            corner = finest.transform.c, finest.transform.f
        else:
            size = np.sqrt(min(np.inf if finest is None else finest.cell_area, boxed / _LEAST_CELLS))
            width = height = float(f"{size:.2g}")
        coarser = np.ceil(np.sqrt(boxed / (width * height) / _USUAL_CELLS))
        width, height = width * coarser, height * coarser
    left, right = np.floor((west - corner[0]) / width + 1e-6), np.ceil((east - corner[0]) / width - 1e-6)
    bottom, top = np.floor((south - corner[1]) / height + 1e-6), np.ceil((north - corner[1]) / height - 1e-6)
    rows, columns = max(1, top - bottom), max(1, right - left)
    if float(rows) * float(columns) > MOST_CELLS:
        raise InputError(
            f"resolution={width:g} gives {float(rows) * float(columns):.1e} cells, and the limit is {MOST_CELLS:.0e}. "
            f"It is in {surface.region.units}; use a coarser one."
        )
    transform = Affine(width, 0, corner[0] + left * width, 0, -height, corner[1] + (bottom + rows) * height)
    return transform, int(rows), int(columns)


def _fill(surface: Surface, grid: Grid, top: int, left: int, window: Floats, level: float) -> tuple[Cover | None, int]:
    """Write each cell's mean over its part of the region. A cell that the region only grazes is left missing.

    Return the nodes, and how many cells lie beyond the field.
    """
    _, rows, columns = window.shape
    box = shapely.box(*grid.place(np.array([[left, top + rows], [left + columns, top]])).ravel())
    inside = np.array([common_part(surface.region.outline, box)])
    if inside[0].is_empty:
        return None, 0
    covered = cover(
        surface.region, Supports.of(inside), surface.variables, divisions=[grid, *surface.predictor.divisions]
    )
    column, row = columns_and_rows(covered.cut.cells[grid])
    cell = (row - top).clip(0, rows - 1).astype(np.int64) * columns + (column - left).clip(0, columns - 1)
    # With missing="empty", gaps have no nodes but are still part of a cell's area.
    area = sum_by(cell, covered.extent, rows * columns)
    mapped = area > 1e-4 * min(grid.cell_area, surface.region.area)
    sums = surface.sums(covered.cut, covered.values, cell[covered.cut.patch], rows * columns)
    beyond = mapped & (sums.beyond > 0.999)
    window[:] = (surface.summary(sums, level) / np.where(mapped & ~beyond, area, np.nan)).reshape(4, rows, columns)
    return covered, int(beyond.sum())
