"""The shapes that rows of a survey cover, in working coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike

from ..arrays import Array, Bools, Bounds, Floats, Ints, floats, offsets, owners, sum_by
from .earth import in_plane, on_ground
from .frame import Frame
from .timing import Timing, with_periods


class Shape(IntEnum):
    """The kinds of support, coded as in Rust's `quadrature::Shape`.

    The first three equal their geometry's dimension.
    """

    POINTS = 0
    LINE = 1
    POLYGON = 2
    DISCS = 3
    STRIP = 4
    CIRCLES = 5
    PARALLELS = 6


@dataclass(frozen=True)
class Supports:
    """The points, lines or areas that a survey's rows cover. `factor` multiplies each support's quadrature weights.

    Where `drawn` is set, the geometry only stands in for a shape whose place is unknown. The whole support then takes
    the covariates at its point in `anchor`, if there is one.

    Where `frame` is set, its plane distorts lengths here. Radii and sizes are then those on the ground.

    In a model with time, `timing` is each row's support in time.
    """

    geometry: Array
    shape: Array
    radius: Floats
    factor: Floats
    drawn: bool = False
    anchor: Array | None = None
    frame: Frame | None = None
    timing: Timing | None = None

    @classmethod
    def of(cls, geometry: Array, shape: ArrayLike | None = None, radius: ArrayLike = 0.0) -> "Supports":
        shape = shapely.get_dimensions(geometry).clip(0) if shape is None else shape
        columns = [np.broadcast_to(values, len(geometry)) for values in (shape, radius)]
        return cls(geometry, columns[0].astype(np.uint8), columns[1].astype(float), np.ones(len(geometry)))

    @classmethod
    def joined(cls, parts: Sequence["Supports"]) -> "Supports":
        """Concatenates supports. If any part is `drawn`, the result has no place."""
        names = ("geometry", "shape", "radius", "factor")
        geometry, shape, radius, factor = (np.concatenate([getattr(part, name) for part in parts]) for name in names)
        frame = next((part.frame for part in parts if part.frame), None)
        timings = [part.timing for part in parts if part.timing is not None]
        timing = Timing.joined(timings) if timings else None
        return cls(geometry, shape, radius, factor, any(part.drawn for part in parts), frame=frame, timing=timing)

    def during(self, timing: Timing | None) -> "Supports":
        return replace(self, timing=timing)

    def labelled(self, labels: pd.Index) -> pd.Index:
        """Returns an index of the supports' labels, which in a model with time starts with their periods."""
        return labels if self.timing is None else with_periods(self.timing.labels, labels)

    def on_ground(self, frame: Frame) -> "Supports":
        """Returns the supports, corrected for the projection's distortion if it matters where they lie."""
        if self.drawn or frame.plane is None or frame.is_true_at(shapely.get_coordinates(self.geometry)):
            return self
        factor, areal = self.factor.copy(), (self.shape == Shape.POLYGON) & (shapely.area(self.geometry) > 0)
        factor[areal] *= frame.areas(self.geometry[areal]) / shapely.area(self.geometry[areal])
        return replace(self, factor=factor, frame=frame)

    def __len__(self) -> int:
        return len(self.geometry)

    def __getitem__(self, rows: Array | slice) -> "Supports":
        columns = (self.geometry[rows], self.shape[rows], self.radius[rows], self.factor[rows])
        anchor = None if self.anchor is None else self.anchor[rows]
        timing = None if self.timing is None else self.timing[rows]
        return Supports(*columns, self.drawn, anchor, self.frame, timing)

    def times(self, factor: ArrayLike) -> "Supports":
        return replace(self, factor=self.factor * np.asarray(factor, dtype=float))

    @property
    def place(self) -> Array | None:
        """Returns the geometry that says where each support is, or `None` if their places are unknown."""
        return self.anchor if self.drawn else self.geometry

    def middles(self) -> Array:
        """Returns a point on each support, near its middle."""
        assert self.place is not None
        middles, lines = shapely.point_on_surface(self.place), shapely.get_dimensions(self.place) == 1
        middles[lines] = shapely.line_interpolate_point(self.place[lines], 0.5, normalized=True)
        return middles

    @property
    def is_areal(self) -> Bools:
        return np.isin(self.shape, (Shape.POLYGON, Shape.DISCS, Shape.STRIP))

    def measure(self) -> Floats:
        """Returns each support's total weight."""
        return self.sizes() * self.factor

    def sizes(self) -> Floats:
        """Returns each support's area, length or number of points."""
        sizes = np.empty(len(self))
        for code in np.unique(self.shape):
            rows = self.shape == code
            geometry, radius = self.geometry[rows], self.radius[rows]
            if code == Shape.POLYGON:
                sizes[rows] = shapely.area(geometry)
            elif code in (Shape.LINE, Shape.STRIP, Shape.PARALLELS):
                sizes[rows] = self[rows].lengths() * {Shape.STRIP: 2 * radius, Shape.PARALLELS: 2}.get(code, 1)
            else:
                each = {Shape.DISCS: np.pi * radius**2, Shape.CIRCLES: 2 * np.pi * radius}.get(code, 1)
                sizes[rows] = shapely.get_num_coordinates(geometry) * each
        return sizes

    def lengths(self) -> Floats:
        """Returns each line's length on the ground."""
        if self.frame is None:
            return shapely.length(self.geometry)
        of_supports, of_paths, _, vertices = self.paths()
        xy, path = vertices.reshape(-1, 2), owners(of_paths)
        matrices, joined = self.frame.indicatrices(xy), np.diff(path) == 0
        steps = on_ground((matrices[1:] + matrices[:-1]) / 2, np.diff(xy, axis=0))
        return sum_by(owners(of_supports)[path[1:]], np.hypot(*steps.T) * joined, len(self))

    def steps_in_plane(self, xy: Floats, steps: Floats) -> Floats:
        """Converts short steps on the ground from these points to steps in the plane."""
        return steps if self.frame is None else in_plane(self.frame.indicatrices(xy), steps)

    def steps_on_ground(self, xy: Floats, steps: Floats) -> Floats:
        """Converts short steps in the plane from these points to steps on the ground."""
        return steps if self.frame is None else on_ground(self.frame.indicatrices(xy), steps)

    def distances_to(self, points: Array) -> Floats:
        """Returns the distance on the ground from each point or line to the matching one of `points`, which is near."""
        if self.frame is None:
            return shapely.distance(self.geometry, points)
        centres = shapely.get_coordinates(points)
        vertices, owner = shapely.get_coordinates(self.geometry, return_index=True)
        seen_from_point = on_ground(self.frame.indicatrices(centres)[owner], vertices - centres[owner])
        return shapely.distance(shapely.set_coordinates(self.geometry.copy(), seen_from_point), shapely.Point(0, 0))

    def outlines(self, quad_segs: int = 8) -> Array:
        """Returns the geometry, with a polygon in place of each disc and strip."""
        outlines = self.geometry.copy()
        for shape, cap in ((Shape.DISCS, "round"), (Shape.STRIP, "flat")):
            geometry, radius = outlines[self.shape == shape], self.radius[self.shape == shape]
            if self.frame is not None:
                centres = shapely.get_coordinates(shapely.centroid(geometry))
                matrices = self.frame.indicatrices(centres)
                xy, owner = shapely.get_coordinates(geometry, return_index=True)
                geometry = shapely.set_coordinates(geometry, on_ground(matrices[owner], xy - centres[owner]))
            geometry = shapely.buffer(geometry, radius, quad_segs=quad_segs, cap_style=cap)
            if self.frame is not None:
                xy, owner = shapely.get_coordinates(geometry, return_index=True)
                geometry = shapely.set_coordinates(geometry, centres[owner] + in_plane(matrices[owner], xy))
            outlines[self.shape == shape] = geometry
        return outlines

    def indicatrices(self) -> Floats:
        """Returns Tissot's indicatrix at each vertex, or an empty array if no support needs correcting."""
        if self.frame is None or np.isin(self.shape, (Shape.POINTS, Shape.POLYGON)).all():
            return np.empty((0, 3))
        return self.frame.indicatrices(shapely.get_coordinates(self.geometry))

    def reaches(self) -> Floats:
        """Returns how far, in the plane, each support may reach beyond its geometry along x and along y."""
        stretch = np.ones((len(self), 2))
        if self.radius.any() and len(matrices := self.indicatrices()):
            owner = owners(offsets(shapely.get_num_coordinates(self.geometry)))
            stretch[:] = 0
            np.maximum.at(stretch, owner, np.hypot(matrices[:, [0, 2]], matrices[:, [1]]))
        return self.radius[:, None] * stretch

    def boxes(self) -> Floats:
        """Returns each support's west, south, east and north."""
        return shapely.bounds(self.geometry) + np.hstack([-(reach := self.reaches()), reach])

    def bounds(self) -> Bounds:
        boxes = self.boxes()
        (west, south), (east, north) = np.nanmin(boxes[:, :2], axis=0), np.nanmax(boxes[:, 2:], axis=0)
        return west, south, east, north

    def paths(self) -> tuple[Ints, Ints, Bools, Floats]:
        """Returns the supports as paths, which are lines or rings, in the form that Rust takes.

        The four arrays are the offsets of each support's paths, the offsets of each path's vertices, which paths are
        holes, and the vertices.
        """
        sizes, holes = shapely.get_num_coordinates(self.geometry), np.zeros(len(self), dtype=bool)
        paths = np.ones(len(self), dtype=np.int64)
        several = (shapely.get_num_geometries(self.geometry) > 1) | (
            shapely.get_type_id(self.geometry) > shapely.GeometryType.POLYGON
        )
        several |= shapely.get_num_interior_rings(self.geometry) > 0
        if several.any():
            parts, owner = shapely.get_parts(self.geometry[several], return_index=True)
            is_polygon = shapely.get_type_id(parts) == shapely.GeometryType.POLYGON
            rings_in = np.where(is_polygon, shapely.get_num_interior_rings(parts) + 1, 1)
            part = np.repeat(np.arange(len(parts)), rings_in)
            rings, holed = parts[part], rings_in > 1
            rings[holed[part]] = shapely.get_rings(parts[holed])
            paths[several] = np.bincount(owner[part], minlength=several.sum())
            sizes, holes, of_several = np.repeat(sizes, paths), np.repeat(holes, paths), np.repeat(several, paths)
            sizes[of_several], holes[of_several] = shapely.get_num_coordinates(rings), np.diff(part, prepend=-1) == 0
        return offsets(paths), offsets(sizes), holes, floats(shapely.get_coordinates(self.geometry))
