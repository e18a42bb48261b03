"""Ways of dividing the plane into cells, at whose edges supports are cut."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np
import pyproj
import shapely
from rasterio.transform import Affine

from .. import _native
from ..arrays import Array, Floats, Ints, floats
from ..digests import shared
from ..errors import InputError, listing
from ..io.grid_mappings import WGS84
from .earth import wrapped
from .frame import Frame
from .polygons import polygons_only
from .sides import shared_sides
from .warp import tiles_over

_LARGEST_SLIVER = 0.02
"""Two polygons may overlap by this share of the smaller one's area. A larger overlap is an error."""


class Division(Protocol):
    """A way of dividing the plane into cells. Divisions that compare equal are cut along only once."""

    @property
    def cell_area(self) -> float: ...

    def partition(self, boxes: Floats) -> _native.Partition:
        """Returns the Rust form, valid at least within `boxes`, which are rows of west, south, east and north."""


def apply(transform: Affine, xy: Floats) -> Floats:
    return xy @ np.array([[transform.a, transform.d], [transform.b, transform.e]]) + [transform.c, transform.f]


def columns_and_rows(cells: Ints) -> tuple[Array, Array]:
    """Returns the column and the row that are packed in the two halves of each grid cell's 64-bit number."""
    halves = np.ascontiguousarray(cells).view("<i4")
    return halves[0::2], halves[1::2]


@dataclass(frozen=True)
class Grid:
    """An endless straight grid. `transform` takes a column and a row to working coordinates."""

    transform: Affine

    @classmethod
    def square(cls, west: float, south: float, size: float) -> "Grid":
        return cls(Affine(size, 0, west, 0, size, south))

    @property
    def cell_area(self) -> float:
        return abs(self.transform.determinant)

    def partition(self, boxes: Floats) -> _native.Partition:
        return _native.Partition.grid((~self.transform)[:6])

    def place(self, cells: Floats) -> Floats:
        """Returns the working coordinates of real-valued columns and rows."""
        return apply(self.transform, cells)

    def cells_at(self, xy: Floats) -> Floats:
        return apply(~self.transform, xy)


@dataclass(frozen=True)
class WarpedGrid:
    """A grid in another CRS, or with uneven cells. `middle` is a column and row within the raster."""

    transform: Affine
    crs: pyproj.CRS | None
    frame: Frame
    middle: tuple[float, float]
    period: int | None = None
    """How many columns go round the globe, if the raster does."""
    edges: tuple[tuple[float, ...], tuple[float, ...]] = field(default=((), ()), repr=False)
    """The cell edges of uneven columns and rows, as in `Raster.edges`. An even axis has an empty tuple."""

    @cached_property
    def sides(self) -> Floats:
        """Returns a cell's two sides as vectors in the plane, at the middle of the study or else of the raster."""
        centres = [np.array([self.middle])]
        if self.frame.plane is not None:
            centres.insert(
                0, self.cells_at(self.frame.points(np.reshape(self.frame.plane.study, (2, 2)).mean(0)[None], WGS84))
            )
        elif self.frame.crs != self.frame.given:
            centres = [self.cells_at(np.zeros((1, 2)))]
        for centre in centres:
            origin, *ends = self.place(centre + np.array([[0, 0], [1, 0], [0, 1]]))
            with np.errstate(invalid="ignore"):
                if 0 < abs(np.linalg.det(sides := np.array(ends) - origin)) < np.inf:
                    return sides
        metres = 1e5 if self.crs is not None and self.crs.is_geographic else 1.0
        return np.eye(2) * np.sqrt(abs(self.transform.determinant)) * metres * self.frame.scale

    @cached_property
    def cell_area(self) -> float:
        return float(abs(np.linalg.det(self.sides)))

    def place(self, cells: Floats) -> Floats:
        return self.frame.points(apply(self.transform, cells), self.crs)

    def partition(self, boxes: Floats) -> _native.Partition:
        tiles, knots, halves = tiles_over(boxes, self.cells_at, self.period, np.sqrt(self.cell_area) / 100)
        return _native.Partition.warp(floats(tiles), floats(knots), halves, [floats(each) for each in self.edges])

    def cells_at(self, xy: Floats) -> Floats:
        in_raster_crs = self.frame.back(xy, self.crs)
        with np.errstate(invalid="ignore"):
            if self.crs is not None and self.crs.is_geographic:
                # A longitude is taken in the turn of the globe that is nearest the raster's own.
                middle = apply(self.transform, np.array([self.middle]))[0, 0]
                in_raster_crs[:, 0] = middle + wrapped(in_raster_crs[:, 0] - middle)
            return apply(~self.transform, in_raster_crs)


@dataclass(frozen=True, eq=False)
class Triangles:
    """A division into labelled triangles, with `corners` of shape (n, 3, 2).

    Ground outside them has a negative label.
    """

    corners: Floats = field(repr=False)
    labels: Ints = field(repr=False)
    cell_area: float

    @staticmethod
    @shared
    def of_polygons(polygons: Array, names: Array) -> "Triangles":
        """Triangulates polygons, labelling each triangle by its polygon's position. `names` serve in messages."""
        parts, labels = shapely.get_parts(
            shapely.constrained_delaunay_triangles(_disjoint(polygons, names)), return_index=True
        )
        if not len(parts):
            raise InputError("none of the polygons has any area.")
        corners = shapely.get_coordinates(parts).reshape(-1, 4, 2)[:, :3]
        return Triangles(corners, labels.astype(np.int64), float(np.nansum(shapely.area(polygons)) / len(polygons)))

    @cached_property
    def _partition(self) -> _native.Partition:
        return _native.Partition.triangles(floats(self.corners), self.labels)

    def partition(self, boxes: Floats) -> _native.Partition:
        return self._partition

    def __getstate__(self) -> dict[str, object]:
        return {key: value for key, value in vars(self).items() if key != "_partition"}


def _disjoint(polygons: Array, names: Array) -> Array:
    """Returns the polygons, with slivers of overlap given to the earlier one. A real overlap is an error."""
    # Where two sheets of matching polygons overlap, so does a polygon at the edge of one.
    outer = np.flatnonzero(~shared_sides(polygons)[2])
    queried, other = shapely.STRtree(polygons).query(polygons[outer], predicate="intersects")
    first, second = np.unique(np.sort([outer[queried], other], axis=0)[:, outer[queried] != other], axis=1)
    overlapping = ~shapely.touches(polygons[first], polygons[second])
    first, second = first[overlapping], second[overlapping]
    overlap = shapely.area(shapely.intersection(polygons[first], polygons[second]))
    share = overlap / np.minimum(shapely.area(polygons[first]), shapely.area(polygons[second]))
    if (real := share > _LARGEST_SLIVER).any():
        found = listing((f"{a} with {b}" for a, b in zip(names[first[real]], names[second[real]], strict=True)), 4)
        raise InputError(f"polygons overlap (row {found}), so some places would have two values. Remove the overlaps.")
    polygons = polygons.copy()
    for earlier, later in zip(first[share > 1e-9], second[share > 1e-9], strict=True):
        polygons[later] = polygons_only(shapely.difference(polygons[[later]], polygons[earlier]))[0]
    return polygons
