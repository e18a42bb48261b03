"""The shapes that rows of a survey cover, in working coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
import shapely
from numpy.typing import ArrayLike

from ..arrays import Array, Bools, Bounds, Floats, Ints, floats, offsets
from ..digests import shared

_TINY = 1e-30
"""Smaller coordinates are taken as 0, since their products would underflow in overlays."""


class Shape(IntEnum):
    """The codes of `quadrature::Shape`. The first three are their geometry's dimension."""

    POINTS = 0
    LINE = 1
    POLYGON = 2
    DISCS = 3
    STRIP = 4
    CIRCLES = 5
    PARALLELS = 6


@dataclass(frozen=True)
class Supports:
    """`factor` multiplies each support's weights.

    Where `drawn` is set, the geometry only stands in for a shape whose place is unknown. The whole
    support then takes the covariates at its point in `anchor`, if there is one.
    """

    geometry: Array
    shape: Array
    radius: Floats
    factor: Floats
    drawn: bool = False
    anchor: Array | None = None

    @classmethod
    def of(cls, geometry: Array, shape: ArrayLike | None = None, radius: ArrayLike = 0.0) -> "Supports":
        shape = shapely.get_dimensions(geometry).clip(0) if shape is None else shape
        spread = [np.broadcast_to(values, len(geometry)) for values in (shape, radius)]
        return cls(geometry, spread[0].astype(np.uint8), spread[1].astype(float), np.ones(len(geometry)))

    @classmethod
    def joined(cls, parts: Sequence["Supports"]) -> "Supports":
        """They have no place if any of them has none."""
        names = ("geometry", "shape", "radius", "factor")
        geometry, shape, radius, factor = (np.concatenate([getattr(part, name) for part in parts]) for name in names)
        return cls(geometry, shape, radius, factor, any(part.drawn for part in parts))

    def __len__(self) -> int:
        return len(self.geometry)

    def __getitem__(self, rows: Array | slice) -> "Supports":
        columns = (self.geometry[rows], self.shape[rows], self.radius[rows], self.factor[rows])
        return Supports(*columns, self.drawn, None if self.anchor is None else self.anchor[rows])

    def times(self, factor: ArrayLike) -> "Supports":
        return replace(self, factor=self.factor * np.asarray(factor, dtype=float))

    @property
    def place(self) -> Array | None:
        """The geometry that says where each support is, if any does."""
        return self.anchor if self.drawn else self.geometry

    def middles(self) -> Array:
        """A point on each support, near its middle."""
        assert self.place is not None
        middles, lines = shapely.point_on_surface(self.place), shapely.get_dimensions(self.place) == 1
        middles[lines] = shapely.line_interpolate_point(self.place[lines], 0.5, normalized=True)
        return middles

    @property
    def is_areal(self) -> Bools:
        return np.isin(self.shape, (Shape.POLYGON, Shape.DISCS, Shape.STRIP))

    def measure(self) -> Floats:
        """Each support's total weight."""
        return self.sizes() * self.factor

    def sizes(self) -> Floats:
        """Each support's area, length or number of points."""
        sizes = np.empty(len(self))
        for code in np.unique(self.shape):
            rows = self.shape == code
            geometry, radius = self.geometry[rows], self.radius[rows]
            if code == Shape.POLYGON:
                sizes[rows] = shapely.area(geometry)
            elif code in (Shape.LINE, Shape.STRIP, Shape.PARALLELS):
                sizes[rows] = shapely.length(geometry) * {Shape.STRIP: 2 * radius, Shape.PARALLELS: 2}.get(code, 1)
            else:
                each = {Shape.DISCS: np.pi * radius**2, Shape.CIRCLES: 2 * np.pi * radius}.get(code, 1)
                sizes[rows] = shapely.get_num_coordinates(geometry) * each
        return sizes

    def bounds(self) -> Bounds:
        boxes = shapely.bounds(self.geometry) + self.radius[:, None] * [-1, -1, 1, 1]
        (west, south), (east, north) = np.nanmin(boxes[:, :2], axis=0), np.nanmax(boxes[:, 2:], axis=0)
        return west, south, east, north

    def paths(self) -> tuple[Ints, Ints, Bools, Floats]:
        """Offsets of each support's paths and of each path's vertices, which paths are holes, and the vertices."""
        sizes, holes = shapely.get_num_coordinates(self.geometry), np.zeros(len(self), dtype=bool)
        paths = np.ones(len(self), dtype=np.int64)
        several = (shapely.get_num_geometries(self.geometry) > 1) | (shapely.get_type_id(self.geometry) > 3)
        several |= shapely.get_num_interior_rings(self.geometry) > 0
        if several.any():
            parts, owner = shapely.get_parts(self.geometry[several], return_index=True)
            rings_in = np.where(shapely.get_type_id(parts) == 3, shapely.get_num_interior_rings(parts) + 1, 1)
            part = np.repeat(np.arange(len(parts)), rings_in)
            rings, holed = parts[part], rings_in > 1
            rings[holed[part]] = shapely.get_rings(parts[holed])
            paths[several] = np.bincount(owner[part], minlength=several.sum())
            sizes, holes, theirs = np.repeat(sizes, paths), np.repeat(holes, paths), np.repeat(several, paths)
            sizes[theirs], holes[theirs] = shapely.get_num_coordinates(rings), np.diff(part, prepend=-1) == 0
        return offsets(paths), offsets(sizes), holes, floats(shapely.get_coordinates(self.geometry))


def repaired(geometry: Array) -> Array:
    """Invalid polygons made valid, and collections cut down to their parts of highest dimension."""
    geometry = np.array(geometry, dtype=object)
    west, south, east, north = shapely.bounds(geometry).T
    on_axis = ((west < _TINY) & (east > -_TINY)) | ((south < _TINY) & (north > -_TINY))
    if ((xy := shapely.get_coordinates(geometry[on_axis]))[np.abs(xy) < _TINY] != 0).any():
        return repaired(shapely.transform(geometry, lambda xy: np.where(np.abs(xy) < _TINY, 0, xy)))
    # A polygon of four corners that fills its bounds is valid, as a grid's cells are.
    area, boxed = shapely.area(geometry), (east - west) * (north - south)
    is_box = (shapely.get_num_coordinates(geometry) == 5) & (area > 0) & (area >= (1 - 1e-12) * boxed)
    areal = np.flatnonzero((shapely.get_dimensions(geometry) == 2) & ~is_box)
    broken = areal[~shapely.is_valid(geometry[areal])]
    geometry[broken] = shapely.make_valid(geometry[broken], method="structure", keep_collapsed=False)
    for i in np.flatnonzero((shapely.get_type_id(geometry) == 7) & ~shapely.is_empty(geometry)):
        parts, dimension = shapely.get_parts(shapely.get_parts(geometry[i])), shapely.get_dimensions(geometry[i])
        parts = parts[shapely.get_dimensions(parts) == dimension]
        geometry[i] = (shapely.multipoints, shapely.multilinestrings, shapely.union_all)[dimension](parts)
    return geometry


def polygons_only(geometry: Array) -> Array:
    """The results of overlaying polygons, less the lines and points where they only touch."""
    geometry = np.array(geometry, dtype=object)
    mixed = shapely.get_type_id(geometry) == 7
    geometry[mixed] = repaired(geometry[mixed])
    geometry[~(shapely.area(geometry) > 0)] = shapely.Polygon()
    return geometry


def common_part(polygon: shapely.Geometry, other: shapely.Geometry) -> shapely.Geometry:
    return polygons_only(np.array([shapely.intersection(polygon, other)]))[0]


def clipped(polygons: Array, outline: shapely.Geometry) -> Array:
    """Each polygon's part within the outline, which may be empty."""
    polygons, crossing = polygons.copy(), ~shapely.covers(outline, polygons)
    polygons[crossing] = polygons_only(shapely.intersection(polygons[crossing], outline))
    return polygons


@shared
def tiles(polygons: Array, most_area: float) -> tuple[Array, Ints]:
    """The polygons, halved until no part is larger than `most_area`, and each part's polygon."""
    parts, owner = np.array(polygons, dtype=object), np.arange(len(polygons))
    while (large := shapely.area(parts) > most_area).any():
        boxes = shapely.bounds(parts[large])
        rows, axis = np.arange(len(boxes)), np.argmax(boxes[:, 2:] - boxes[:, :2], axis=1)
        lower, upper = boxes.copy(), boxes.copy()
        lower[rows, axis + 2] = upper[rows, axis] = (boxes[rows, axis] + boxes[rows, axis + 2]) / 2
        halves = [polygons_only(shapely.intersection(parts[large], shapely.box(*half.T))) for half in (lower, upper)]
        copies = np.where(large, 2, 1)
        first = offsets(copies)[:-1][large]
        parts, owner = np.repeat(parts, copies), np.repeat(owner, copies)
        parts[first], parts[first + 1] = halves
    kept = ~shapely.is_empty(parts)
    return parts[kept], owner[kept]
