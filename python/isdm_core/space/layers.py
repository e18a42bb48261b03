"""Covariate layers: a value for each cell of a division, with NaN for gaps."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np
import pyproj
import shapely
from rasterio import features
from rasterio.transform import Affine
from scipy import ndimage, spatial

from ..arrays import Array, Bools, Bounds, Floats, Ints
from ..digests import shared
from ..errors import InputError
from ..io.grid_mappings import WGS84
from ..io.rasters import Raster
from .divisions import Division, Grid, Triangles, WarpedGrid, apply, columns_and_rows
from .earth import is_on_earth
from .frame import Frame, corners
from .graticule import clipped_to_earth
from .planes import lattice_over
from .polygons import dissolved, polygons_only, repaired
from .quadrature import cut
from .supports import Supports

WINDOW = 1 << 23
"""At most this many cells are read at once. A raster no larger is read whole and kept."""

_MOST_SEARCHED = 2_000_000_000
"""A raster of more cells than this is not searched for its gaps."""
_BLOCKS = 200
"""The part of a raster that has values is first found in so many blocks along each side."""


class Layer(Protocol):
    @property
    def division(self) -> Division: ...

    @property
    def labels(self) -> Array | None:
        """Returns the word that each value stands for in a layer of text, and `None` for a layer of numbers."""

    @property
    def bounds(self) -> Bounds: ...

    def values(self, cells: Ints) -> Floats: ...

    def nearest(self, cells: Ints, xy: Floats | None, anywhere: bool) -> Floats:
        """Returns the nearest value to each cell that is a gap, from within two cells or from `anywhere`.

        `xy` holds the gaps' positions, and is given only if the division is of triangles.
        """

    def footprint(self) -> shapely.Geometry:
        """Returns the polygon within which the layer has values."""


@dataclass(frozen=True, eq=False)
class RasterLayer:
    raster: Raster
    frame: Frame
    labels: Array | None = None

    @cached_property
    def division(self) -> Grid | WarpedGrid:
        raster, crs = self.raster, self.raster.crs or self.frame.given
        across, down = (() if each is None else tuple(each.tolist()) for each in raster.edges)
        if self.frame.is_native(crs) and not across and not down:
            return Grid(Affine(*(self.frame.scale * entry for entry in raster.transform[:6])))
        return WarpedGrid(
            raster.transform, crs, self.frame, (raster.shape[1] / 2, raster.shape[0] / 2), self._period, (across, down)
        )

    @cached_property
    def bounds(self) -> Bounds:
        xy = self.frame.points(extent_of(self.raster, self.frame.given), self.raster.crs)
        xy = xy[np.isfinite(xy).all(axis=1)]
        (west, south), (east, north) = xy.min(axis=0, initial=np.inf), xy.max(axis=0, initial=-np.inf)
        if self._period and self.frame.plane is not None and (seam := self.frame.plane.seam) is not None:
            west, east = self.frame.points(np.array([[seam + 1e-9, 0], [seam + 360 - 1e-9, 0]]), WGS84)[:, 0]
        return west, south, east, north

    def values(self, cells: Ints) -> Floats:
        return self._at(*columns_and_rows(cells))

    def nearest(self, cells: Ints, xy: Floats | None, anywhere: bool) -> Floats:
        distinct, inverse = np.unique(cells, return_inverse=True)
        (columns, rows), found = columns_and_rows(distinct), np.full(len(distinct), np.nan)
        steps = np.array([(across, down) for across in range(-2, 3) for down in range(-2, 3)])
        steps = steps[np.argsort(np.hypot(*(steps * self._sides).T), kind="stable")]
        # Each look at a raster that is not kept reads its file, so many steps are then tried at once.
        at_once = 1 if self._is_small else max(1, (1 << 20) // max(1, len(distinct)))
        for first in range(1, len(steps), at_once):
            left, (across, down) = np.flatnonzero(np.isnan(found)), steps[first : first + at_once].T
            around = self._at((columns[left, None] + across).ravel(), (rows[left, None] + down).ravel())
            around = around.reshape(len(left), len(across))
            found[left] = around[np.arange(len(left)), np.isnan(around).argmin(axis=1)]
        left = np.flatnonzero(np.isnan(found))
        if anywhere and len(left) and len(self._cells_beside_gaps):
            _, index = spatial.KDTree(self._cells_beside_gaps * self._sides).query(
                np.c_[columns[left], rows[left]] * self._sides
            )
            found[left] = self._at(*self._cells_beside_gaps[index].T)
        return found[inverse]

    def window(self, rows: slice, columns: slice) -> Floats:
        return self._all_values[rows, columns] if self._is_small else self.raster.window(rows, columns)

    def window_over(self, bounds: Bounds) -> tuple[slice, slice]:
        """Returns the rows and columns that cover `bounds` with a margin, or all those of a small raster."""
        xy, size = lattice_over(bounds, 21), np.array(self.raster.shape[::-1])
        low, high = np.zeros(2), size
        if not self._is_small and np.isfinite(cells := self.division.cells_at(xy)).all():
            cells = self._along_edges(cells, inverse=True)
            margin = 8 + np.ptp(cells, axis=0) / 20
            low, high = cells.min(axis=0) - margin, cells.max(axis=0) + margin
            if self._period and (low[0] < 0 or high[0] > size[0]):
                low[0], high[0] = 0, size[0]
        (left, top), (right, bottom) = (np.clip(end, 0, size).astype(int).tolist() for end in (low, high))
        return slice(top, bottom), slice(left, right)

    def corners_of_filled_blocks(self) -> Floats | None:
        """Returns the corners of the coarse blocks of cells that have values, as input to the raster's transform.

        Returns `None` if all blocks or none have values, or if the raster is too large to search.
        """
        if self.raster.shape[0] * self.raster.shape[1] > _MOST_SEARCHED:
            return None
        down, across = (np.unique(np.linspace(0, size, _BLOCKS).astype(int)) for size in self.raster.shape)
        filled = np.logical_or.reduceat(
            np.logical_or.reduceat(self.has_values(), down[:-1], axis=0), across[:-1], axis=1
        )
        if filled.all() or not filled.any():
            return None
        row, column = np.nonzero(ndimage.binary_dilation(np.pad(filled, (0, 1)), np.ones((2, 2)), origin=-1))
        return self._along_edges(np.column_stack([across[column], down[row]]).astype(float))

    @property
    def _is_small(self) -> bool:
        return self.raster.shape[0] * self.raster.shape[1] <= WINDOW

    @cached_property
    def _period(self) -> int | None:
        """Returns how many columns go once round the globe, or `None` if the raster does not. It may have more."""
        crs, transform = self.raster.crs or self.frame.given, self.raster.transform
        if crs is None or not crs.is_geographic or transform.b or transform.d or self.raster.edges[0] is not None:
            return None
        period = 360 / abs(transform.a)
        return round(period) if abs(period - round(period)) < 0.1 and round(period) <= self.raster.shape[1] else None

    def _along_edges(self, cells: Floats, inverse: bool = False) -> Floats:
        """Converts columns and rows to the input of the raster's transform, or back. They differ on uneven axes."""
        cells = cells.copy()
        for k, edges in enumerate(self.raster.edges):
            if edges is not None:
                whole = np.arange(len(edges))
                cells[:, k] = np.interp(cells[:, k], *((edges, whole) if inverse else (whole, edges)))
        return cells

    def footprint(self) -> shapely.Geometry:
        return self.outline_of(self.has_values())

    def outline_of(self, valid: Bools) -> shapely.Geometry:
        """Returns the polygon around some of the raster's cells."""
        (rows, columns), crs = self.raster.shape, self.raster.crs or self.frame.given
        outline = shapely.Polygon(corners((0, 0, columns, rows))) if valid.all() else _traced(valid)
        outline = shapely.transform(outline, self._along_edges)
        if crs is None or self.frame.is_native(crs):
            outline = shapely.transform(outline, self.division.place)
        else:
            if crs.is_geographic:  # No side may be so long that it could be taken to go the other way round.
                outline = shapely.segmentize(outline, 90 / np.hypot(self.raster.transform.a, self.raster.transform.b))
            outline = shapely.transform(outline, lambda cells: apply(self.raster.transform, cells))
            if not is_on_earth(apply(self.raster.transform, lattice_over((0, 0, columns, rows))), crs).all():
                outline = clipped_to_earth(outline, crs)
            step = 4 * np.sqrt(abs(self.raster.transform.determinant))
            outline = self.frame.project(np.array([outline]), crs, near_study=True, step=step)[0]
            if not np.isfinite(shapely.get_coordinates(outline)).all():
                raise InputError(f"a raster has values where {crs.name} is not defined. Give the Region a boundary.")
        return polygons_only(repaired(np.array([outline])))[0]

    @cached_property
    def _sides(self) -> Floats:
        """Returns the width and height of a cell."""
        if isinstance(self.division, WarpedGrid) and self.frame.plane is not None:
            return np.hypot(*self.division.sides.T)
        rows, columns = self.raster.shape
        origin, *ends = self.division.place(np.array([[0, 0], [1, 0], [0, 1]]) + np.array([columns / 2, rows / 2]))
        sides = np.hypot(*(np.array(ends) - origin).T) if np.isfinite([origin, *ends]).all() else np.ones(2)
        return sides * np.sqrt(self.division.cell_area / sides.prod())

    @cached_property
    def _all_values(self) -> Floats:
        return np.ascontiguousarray(self.raster.window(*(slice(0, size) for size in self.raster.shape)))

    @cached_property
    def _cells_beside_gaps(self) -> Ints:
        """Returns the columns and rows of cells that have values and border on a gap."""
        valid = self.has_values()
        return np.argwhere(valid & ~ndimage.binary_erosion(valid))[:, ::-1]

    def has_values(self) -> Bools:
        rows, columns = self.raster.shape
        if self._is_small:
            return np.isfinite(self._all_values)
        if rows * columns > _MOST_SEARCHED:
            raise InputError(
                f"a raster of {rows * columns:.1e} cells would have to be searched for its gaps, and the limit is "
                f'{_MOST_SEARCHED:.0e}. Crop it, or give the Region a boundary and leave missing="nearest" out.'
            )
        step = max(1, WINDOW // columns)
        bands = (slice(top, min(rows, top + step)) for top in range(0, rows, step))
        return np.concatenate([np.isfinite(self.raster.window(band, slice(0, columns))) for band in bands])

    def _at(self, columns: Array, rows: Array) -> Floats:
        height, width = self.raster.shape
        if not len(rows):
            return np.empty(0)
        if self._period:
            columns = columns % self._period
        left, right, top, bottom = int(columns.min()), int(columns.max()) + 1, int(rows.min()), int(rows.max()) + 1
        if left < 0 or top < 0 or right > width or bottom > height:
            values = np.full(len(rows), np.nan)
            inside = (columns >= 0) & (columns < width) & (rows >= 0) & (rows < height)
            values[inside] = self._at(columns[inside], rows[inside])
            return values
        if self._is_small:
            return self._all_values.take(rows * width + columns)
        if (right - left) * (bottom - top) <= min(WINDOW, max(1 << 18, 256 * len(rows))):
            cells = (rows - top) * (right - left) + (columns - left)
            return self.raster.take(slice(top, bottom), slice(left, right), cells)
        # Cells are listed support by support, so the two halves of a long list lie apart.
        if len(rows) > 1 << 20:
            half = len(rows) // 2
            return np.concatenate([self._at(columns[:half], rows[:half]), self._at(columns[half:], rows[half:])])
        first = columns < (left + right) // 2 if right - left > bottom - top else rows < (top + bottom) // 2
        values = np.empty(len(rows))
        values[first], values[~first] = self._at(columns[first], rows[first]), self._at(columns[~first], rows[~first])
        return values


def extent_of(raster: Raster, given: pyproj.CRS | None, of_values: bool = False) -> Floats:
    """Returns points that span a raster, or with `of_values` the part that has values.

    They are in the raster's CRS, which is `given` if it has none.
    """
    cells = RasterLayer(raster, Frame()).corners_of_filled_blocks() if of_values else None
    if cells is None:
        cells = lattice_over((0, 0, raster.shape[1], raster.shape[0]))
    xy, crs = apply(raster.transform, cells), raster.crs or given
    # The cells of a grid whose centres lie on a pole reach beyond it.
    if crs is not None and crs.is_geographic and np.abs(xy[:, 1]).max() <= 90 + abs(raster.transform.e):
        xy[:, 1] = xy[:, 1].clip(-90, 90)
    return xy


@shared
def _traced(valid: Bools) -> shapely.Geometry:
    outlines = features.shapes(valid.view(np.uint8), mask=valid)
    return shapely.MultiPolygon([shapely.geometry.shape(shape) for shape, _ in outlines])


@dataclass(frozen=True, eq=False)
class PolygonLayer:
    polygons: Array = field(repr=False)
    division: Triangles
    column: Floats = field(repr=False)
    labels: Array | None = None
    elsewhere: float = np.nan
    """The value where there is no polygon."""

    @cached_property
    def bounds(self) -> Bounds:
        west, south, east, north = shapely.total_bounds(self.polygons)
        return west, south, east, north

    def values(self, cells: Ints) -> Floats:
        return np.append(self.column, self.elsewhere)[cells.clip(-1)]

    def nearest(self, cells: Ints, xy: Floats | None, anywhere: bool) -> Floats:
        # Two polygons can be half a state, so the radius is also held to a fiftieth of the layer's diagonal.
        west, south, east, north = self.bounds
        search_radius = min(2 * np.sqrt(self.division.cell_area), np.hypot(east - west, north - south) / 50)
        known, found = np.isfinite(self.column), np.full(len(cells), np.nan)
        gap, polygon = shapely.STRtree(self.polygons[known]).query_nearest(
            shapely.points(xy), max_distance=None if anywhere else search_radius, all_matches=False
        )
        found[gap] = self.column[known][polygon]
        return found

    def footprint(self) -> shapely.Geometry:
        return shapely.union_all(dissolved(self.polygons[np.isfinite(self.column)]))


def division_of(polygons: Array, names: Array, known: Iterable[object]) -> Triangles:
    """Returns the polygons' triangulation, reusing that of a `known` layer or field that has the same polygons.

    Supports are then cut only once.
    """
    for other in known:
        polygons_of_other = vars(other).get("polygons")
        if (
            polygons_of_other is not None
            and len(polygons_of_other) == len(polygons)
            and shapely.equals_identical(polygons_of_other, polygons).all()
        ):
            return vars(other)["division"]
    return Triangles.of_polygons(polygons, names)


def values_at(layer: Layer, points: Array) -> Floats:
    return layer.values(cut(Supports.of(points), [layer.division]).cells[layer.division])
