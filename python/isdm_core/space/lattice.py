"""Cells within which a field is constant, and which of them are neighbours."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import shapely
from scipy import spatial

from ..arrays import Array, Floats, Ints, sum_by
from ..digests import shared
from ..errors import counted
from .basis import Located, constant_within
from .divisions import Grid, Triangles, columns_and_rows
from .quadrature import Cut, cut
from .sides import shared_sides
from .supports import Supports

_ROW = 1 << 32
"""A cell's key is its row times this number, plus its column."""
_SLIVER = 1e-6
"""A cell that holds less than this share of a support is touched only by rounding."""


def _with_islands(text: str, pairs: Ints, cells: int) -> str:
    islands = cells - np.count_nonzero(np.bincount(pairs[pairs[:, 0] != pairs[:, 1]].ravel()))
    return f"{text}, {islands:,} of them with no neighbour" if islands else text


@dataclass(frozen=True, eq=False)
class Lattice:
    """Some cells of a square grid, from west to east within rows from south to north."""

    corners: ClassVar[int] = 1
    division: Grid
    keys: Ints
    diagonals: bool

    @staticmethod
    @shared
    def over(outline: shapely.Geometry, size: float, diagonals: bool) -> "Lattice":
        grid = Grid.square(outline.bounds[0], outline.bounds[1], size)
        nodes = cut(Supports.of(np.array([outline])), [grid])
        real = nodes.patch[nodes.weight > _SLIVER * min(grid.cell_area, outline.area)]
        return Lattice(grid, np.sort(_keys(nodes.cells[grid][real])), diagonals)

    @property
    def spacing(self) -> float:
        return self.division.transform.a

    @property
    def areas(self) -> Floats:
        return np.full(len(self.keys), self.division.cell_area)

    @property
    def polygons(self) -> Array:
        corners = _grid_positions(self.keys)
        return shapely.box(*self.division.place(corners).T, *self.division.place(corners + 1).T)

    @cached_property
    def neighbours(self) -> Ints:
        steps = [1, _ROW] + [_ROW - 1, _ROW + 1] * self.diagonals
        others = np.concatenate([self._find(self.keys + step) for step in steps])
        return np.column_stack([np.tile(np.arange(len(self.keys)), len(steps)), others])[others >= 0]

    @property
    def places(self) -> Floats:
        """Give each cell's column and row, by which a sparse factorisation orders the cells."""
        return _grid_positions(self.keys)

    def describe(self, units: str) -> str:
        text = f"CAR on {counted(len(self.keys), 'cell')} of {self.spacing:g} {units}"
        return _with_islands(text, self.neighbours, len(self.keys))

    def covering(self, cuts: Iterable[Cut]) -> "Lattice":
        added = []
        for nodes in cuts:
            keys = _keys(nodes.cells[self.division])
            if (absent := self._find(keys) < 0).any():
                weight, support = sum_by(nodes.patch, nodes.weight, len(keys)), nodes.supports_of(np.arange(len(keys)))
                mean = sum_by(support, weight, nodes.supports) / np.maximum(1, np.diff(nodes.patches))
                added.append(keys[absent & (weight > _SLIVER * mean[support])])
        return replace(self, keys=np.unique(np.concatenate([self.keys, *added]))) if added else self

    def locate(self, nodes: Cut) -> Located:
        keys = _keys(nodes.cells[self.division])
        cell, gap = self._find(keys), np.zeros(len(keys))
        if (absent := cell < 0).any():
            positions = _grid_positions(keys)
            if len(nodes.centroid):
                positions[nodes.patch] = (nodes.centroid - self.division.place(np.array([[0.5, 0.5]]))) / self.spacing
            reach, cell[absent] = self._tree.query(positions[absent], p=np.inf)
            gap[absent] = np.maximum(0, reach - 0.5)
        return constant_within(cell, gap, nodes)

    def ceiling(self, values: Floats) -> Floats:
        return values

    @cached_property
    def _tree(self) -> spatial.KDTree:
        return spatial.KDTree(_grid_positions(self.keys))

    def _find(self, keys: Ints) -> Ints:
        index = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return np.where(self.keys[index] == keys, index, -1)


def _keys(cells: Ints) -> Ints:
    column, row = columns_and_rows(cells)
    return row.astype(np.int64) * _ROW + column


def _grid_positions(keys: Ints) -> Floats:
    """Return the column and row of each cell, from its key."""
    row = (keys + _ROW // 2) // _ROW
    return np.column_stack([keys - row * _ROW, row]).astype(float)


@dataclass(frozen=True, eq=False)
class Districts:
    """The polygons of a layer, in its own order."""

    corners: ClassVar[int] = 1
    polygons: Array
    division: Triangles
    neighbours: Ints

    @cached_property
    def areas(self) -> Floats:
        return shapely.area(self.polygons)

    @property
    def spacing(self) -> float:
        return float(np.sqrt(np.median(self.areas)))

    @property
    def places(self) -> Floats:
        """Give each polygon's centroid, by which a sparse factorisation orders the polygons."""
        return shapely.get_coordinates(shapely.centroid(self.polygons))

    def describe(self, units: str) -> str:
        return _with_islands(f"CAR on {counted(len(self.polygons), 'polygon')}", self.neighbours, len(self.polygons))

    def covering(self, cuts: Iterable[Cut]) -> "Districts":
        return self

    def locate(self, nodes: Cut) -> Located:
        cell = nodes.cells[self.division].clip(-1)
        gap = np.zeros(len(cell))
        if len(beyond := np.flatnonzero(cell[nodes.patch] < 0)):
            points, patch = shapely.points(nodes.centroid[beyond]), nodes.patch[beyond]
            (point, nearest), reach = self._tree.query_nearest(points, return_distance=True, all_matches=False)
            cell[patch[point]], gap[patch[point]] = nearest, reach / self.spacing
        return constant_within(cell, gap, nodes)

    def ceiling(self, values: Floats) -> Floats:
        return values

    @cached_property
    def _tree(self) -> shapely.STRtree:
        return shapely.STRtree(self.polygons)


@shared
def touching(polygons: Array, corners: bool) -> Ints:
    """Return the pairs of polygons that share a side, or with `corners` any point.

    Gaps as narrow as those that reprojection leaves do not part two polygons.
    """
    slack = 1e-4 * np.sqrt(shapely.area(polygons))
    sides, lengths, is_inner = shared_sides(polygons)
    asked = np.flatnonzero(~is_inner | corners)
    widened = shapely.buffer(polygons[asked], slack[asked], join_style="bevel")
    queried, second = shapely.STRtree(polygons).query(widened, predicate="intersects")
    first = asked[queried]
    tested = (slack[first] < slack[second]) | ((slack[first] == slack[second]) & (first < second))
    if corners:
        return np.column_stack([first, second])[tested]
    tested &= ~is_inner[second]
    shared = shapely.length(shapely.intersection(widened[queried[tested]], shapely.boundary(polygons[second[tested]])))
    found = np.column_stack([first, second])[tested][shared > 30 * slack[first[tested]]]
    known = is_inner[sides].any(axis=1)
    pairs, pair = np.unique(np.sort(sides[known], axis=1), axis=0, return_inverse=True)
    return np.vstack([found, pairs[sum_by(pair, lengths[known], len(pairs)) > 28 * slack[pairs].min(axis=1)]])
