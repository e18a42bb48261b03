"""Triangles over which a field is linear: given, or built around a study."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd
import pyproj
import shapely
from numpy.typing import ArrayLike
from scipy import spatial

from ..arrays import Floats, Ints, sum_by
from ..digests import shared
from ..errors import InputError, about, counted, listing
from ..io.tables import TableLike, as_table, has_geometry
from .basis import Located
from .divisions import Triangles
from .frame import Frame
from .quadrature import Cut

VERTEX_AREA = np.sqrt(3) / 2
"""Among equilateral triangles of side 1, each vertex stands for this area."""


class Mesh:
    """A triangulation for `Matern`.

    Args:
        vertices: An n-by-2 array, in the CRS in which the region was given, or a table of points.
        triangles: An array or table with each triangle's three vertices, counted from 0.
    """

    def __init__(self, vertices: TableLike | ArrayLike, triangles: TableLike | ArrayLike) -> None:
        with about("the mesh's vertices"):
            self.vertices, self.crs = _read_vertices(vertices)
        with about("the mesh's triangles"):
            self.triangles = _read_triangles(triangles, len(self.vertices))

    def __repr__(self) -> str:
        return f"Mesh({len(self.vertices):,} vertices, {counted(len(self.triangles), 'triangle')})"


def placed_mesh(mesh: Mesh, frame: Frame) -> "Elements":
    """Return a user's mesh in working coordinates."""
    vertices = frame.points(mesh.vertices, mesh.crs)
    if not np.isfinite(vertices).all():
        raise InputError("the mesh's vertices are not valid coordinates in the CRS in which the region was given.")
    if len(flat := np.flatnonzero(quality(vertices[mesh.triangles]) < 1e-10)):
        raise InputError(f"the mesh's triangle {listing(flat)} has no area. Remove it, or merge its vertices.")
    return Elements.of(vertices, mesh.triangles)


def _as_numbers(given: pd.DataFrame | ArrayLike) -> Floats:
    try:
        return np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError("expected a table or an array of numbers.") from None


def _read_vertices(given: TableLike | ArrayLike) -> tuple[Floats, pyproj.CRS | None]:
    if not isinstance(given, np.ndarray | list | tuple):
        given = as_table(given)
        if has_geometry(given):
            points = given.geometry.to_numpy()
            if (shapely.get_type_id(points) != 0).any() or shapely.is_empty(points).any():
                raise InputError("every row must be one point.")
            return shapely.get_coordinates(points), given.crs
    vertices = _as_numbers(given)
    if vertices.ndim != 2 or vertices.shape[1] != 2 or not np.isfinite(vertices).all():
        raise InputError("there must be two columns, x and y, with a number in every row.")
    return vertices, None


def _read_triangles(given: TableLike | ArrayLike, vertices: int) -> Ints:
    if not isinstance(given, np.ndarray | list | tuple):
        given = pd.DataFrame(as_table(given))
    corners = _as_numbers(given)
    if corners.ndim != 2 or corners.shape[1] != 3 or not len(corners) or (corners != np.rint(corners)).any():
        raise InputError("there must be three columns of whole numbers, and at least one row.")
    if corners.min() < 0 or corners.max() >= vertices:
        hint = " They seem to be counted from 1; subtract 1." if corners.max() == vertices and corners.min() > 0 else ""
        raise InputError(f"corners must be from 0 to {vertices - 1}, not {corners.min():g} to {corners.max():g}.{hint}")
    triangles = corners.astype(np.int64)
    ordered = np.sort(triangles, axis=1)
    sides = ordered[:, [0, 0, 1]] * vertices + ordered[:, [1, 2, 2]]
    if np.unique(sides, return_counts=True)[1].max() > 2:
        raise InputError("some overlap: a side belongs to more than two of them.")
    return triangles


def _twice_areas(corners: Floats) -> Floats:
    (a, b), (c, d) = (corners[:, 1] - corners[:, 0]).T, (corners[:, 2] - corners[:, 0]).T
    return a * d - b * c


def quality(corners: Floats) -> Floats:
    """Return a measure of each triangle's shape, which is 1 if it is equilateral and 0 if it is flat."""
    squares = np.square(corners - np.roll(corners, 1, axis=1)).sum(axis=(1, 2))
    return 2 * np.sqrt(3) * np.abs(_twice_areas(corners)) / np.maximum(squares, 1e-300)


@dataclass(frozen=True, eq=False)
class Elements:
    """A mesh in working coordinates.

    Supports are cut at a finer division of each triangle, into 16 or on a large mesh 4, and a node takes the
    field at its centroid. That misses a 16th, or a quarter, of the field's variance within a triangle.
    """

    corners: ClassVar[int] = 3
    vertices: Floats
    triangles: Ints

    @classmethod
    def of(cls, vertices: Floats, triangles: Ints) -> "Elements":
        """Make a mesh of these triangles, without the vertices that none of them uses."""
        used, renumbered = np.unique(triangles, return_inverse=True)
        return cls(vertices[used], renumbered.reshape(-1, 3).astype(np.int64))

    @cached_property
    def triangle_areas(self) -> Floats:
        return np.abs(_twice_areas(self.vertices[self.triangles])) / 2

    @cached_property
    def areas(self) -> Floats:
        return sum_by(self.triangles.ravel(), np.repeat(self.triangle_areas / 3, 3), len(self.vertices))

    @cached_property
    def centroids(self) -> Floats:
        return self.vertices[self.triangles].mean(axis=1)

    @cached_property
    def hull(self) -> shapely.Geometry:
        return shapely.linestrings(self.vertices).convex_hull

    @cached_property
    def typical_area(self) -> float:
        """Give the area of a typical triangle."""
        return float(np.median(self.triangle_areas))

    @cached_property
    def spacing(self) -> float:
        return float(np.sqrt(self.typical_area * 4 / np.sqrt(3)))

    @cached_property
    def division(self) -> Triangles:
        cuts = round(self._pieces**0.5)
        upright = [[(i, j), (i + 1, j), (i, j + 1)] for i in range(cuts) for j in range(cuts - i)]
        inverted = [[(i + 1, j), (i + 1, j + 1), (i, j + 1)] for i in range(cuts) for j in range(cuts - i - 1)]
        steps = np.reshape(upright + inverted, (-1, 2)) / cuts
        pieces = (np.column_stack([1 - steps.sum(axis=1), steps]) @ self.vertices[self.triangles]).reshape(-1, 3, 2)
        return Triangles(pieces, np.arange(len(pieces)), self.typical_area / self._pieces)

    @property
    def _pieces(self) -> int:
        return 16 if len(self.triangles) <= 50_000 else 4

    def describe(self, units: str) -> str:
        return f"Matérn on {len(self.vertices):,} vertices, typically {self.spacing:.3g} {units} apart"

    def covering(self, cuts: Iterable[Cut]) -> "Elements":
        return self

    def locate(self, nodes: Cut) -> Located:
        label = nodes.cells[self.division][nodes.patch]
        index, gap = self.triangles[label.clip(0) // self._pieces], np.zeros(len(label))
        origin = self.vertices[index[:, 0]]
        (a, b), (c, d), (x, y) = ((each - origin).T for each in (*self.vertices[index[:, 1:].T], nodes.centroid))
        share = np.column_stack([(a - x) * (d - y) - (b - y) * (c - x), x * d - y * c, a * y - b * x])
        share /= (a * d - b * c)[:, None]
        if (beyond := label < 0).any():
            reach, nearest = self._tree.query(nodes.centroid[beyond])
            index[beyond], share[beyond], gap[beyond] = nearest[:, None], [1, 0, 0], reach / self.spacing
        return Located(index, share, gap)

    def ceiling(self, values: Floats) -> Floats:
        highest = values.copy()
        np.maximum.at(highest, self.triangles, values[self.triangles].max(axis=1, keepdims=True))
        return highest

    @cached_property
    def _tree(self) -> spatial.KDTree:
        return spatial.KDTree(self.vertices)


@shared
def mesh_around(
    study: shapely.Geometry, spacing: float, buffer: float, whole: shapely.Geometry | None = None
) -> Elements:
    """Return a mesh of equilateral triangles over the study.

    Beyond it they double in size outwards, until they pass its convex hull, or that of `whole`, by `buffer`.
    """
    (west, south, east, north), found = study.bounds, []
    zone, basis = study.simplify(spacing / 4), spacing * np.array([[1, 0], [0.5, np.sqrt(3) / 2]])
    centre, step = np.array([west + east, south + north]) / 2, 1
    while True:
        zone = zone.buffer((2 if step == 1 else 2.5) * step * spacing, quad_segs=2).simplify(step * spacing / 4)
        if is_last := step * spacing > buffer / 5:
            zone = shapely.union(zone, (whole or study).convex_hull.buffer(buffer, quad_segs=4)).convex_hull
        found.append(step * _lattice_within(zone, centre, step * basis))
        if is_last:
            break
        step *= 2
    vertices = np.unique(np.concatenate(found), axis=0) @ basis
    triangles = spatial.Delaunay(vertices).simplices
    # Only the slivers along the convex hull have a quality below 0.4.
    return Elements.of(centre + vertices, triangles[quality(vertices[triangles]) > 0.4])


def _lattice_within(zone: shapely.Geometry, origin: Floats, basis: Floats) -> Ints:
    """Return the whole multiples of the basis's rows that fall in the zone, found a row of points at a time."""
    west, south, east, north = zone.bounds
    rows = np.arange(np.ceil((south - origin[1]) / basis[1, 1]), (north - origin[1]) / basis[1, 1]).astype(np.int64)
    heights = origin[1] + rows * basis[1, 1]
    lines = shapely.linestrings(np.stack(np.broadcast_arrays([[west, east]], heights[:, None]), axis=-1))
    spans, line = shapely.get_parts(shapely.intersection(lines, zone), return_index=True)
    spans, line = spans[~shapely.is_empty(spans)], line[~shapely.is_empty(spans)]
    ends = (shapely.bounds(spans)[:, ::2] - origin[0] - rows[line, None] * basis[1, 0]) / basis[0, 0]
    columns = [np.arange(np.ceil(first), last).astype(np.int64) for first, last in ends]
    return np.column_stack([np.concatenate(columns), np.repeat(rows[line], [len(each) for each in columns])])
