"""A field's barrier, placed in a study and checked against its surveys."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import pyproj
import shapely

from ..arrays import Array, Bools, Floats
from ..errors import Cells, InputError, about, counted, rows_named, warn
from ..space.argument_types import PolygonsLike
from ..space.barrier_mesh import following_coast, with_barrier
from ..space.frame import likely_cause
from ..space.mesh import VERTEX_AREA, Elements
from ..space.planes import FARTHEST
from ..space.polygon_tables import project_polygons, read_polygons
from ..space.polygons import common_part, polygons_only
from .study import Study

_COAST_ERROR = 1e-3
"""A point that is inland by less than this share of the study's width is put down to a generalised coastline."""
_BROAD_LAND = 1 / 15
"""Land is broad if it is wider than this share of the study's width, which is 0.4 of the range's prior median."""
_MOST_ON_LAND = 0.25
"""A line or a polygon with more than this share on land does more than touch it."""
_SAMPLES = 10
"""That share is measured at this many points along a line, and on a grid with this many on a side over a polygon."""


@dataclass(frozen=True)
class Barrier:
    """The land around a study, in working coordinates. Every surveyed point is off it."""

    study: Study
    land: shapely.Geometry
    given: Array
    crs: pyproj.CRS | None
    """The polygons were given as these, in this CRS."""

    @classmethod
    def placed(cls, polygons: PolygonsLike, study: Study) -> Self:
        """Read the polygons, and refuse them if they cover a survey or the whole study."""
        outline = study.outline(reaching=True)
        with about("barrier"):
            given, crs, _ = read_polygons(polygons)
            projected = project_polygons(given, crs, study.region.frame, near_study=True)
            around = outline.envelope.buffer(2 * study.width, join_style="mitre")
            land = shapely.union_all(polygons_only(shapely.intersection(projected, around)))
        shapely.prepare(land)
        notches = [_notches(name, table, land, study) for name, table in zip(study.names, study.tables, strict=True)]
        if any(map(len, notches)):
            shapely.prepare(land := shapely.difference(land, shapely.union_all(np.concatenate(notches))))
        barrier = cls(study, land, given, crs)
        if not barrier.water.area > 1e-3 * outline.area:
            raise InputError(f"the barrier covers the whole study. {_GIVE_LAND}")
        return barrier

    @cached_property
    def water(self) -> shapely.Geometry:
        """Give the part of the study that is off the barrier."""
        outline = self.study.outline(reaching=True)
        return outline if self.land.is_empty else shapely.difference(outline, self.land)

    @cached_property
    def _surveyed(self) -> Floats:
        """Give the points of the surveys that must stay in the water: all but polygons' corners and those on land."""
        geometry = np.concatenate([_placed(table, self.study)[0] for table in self.study.tables])
        is_areal = shapely.get_dimensions(geometry) == 2
        geometry[is_areal] = shapely.point_on_surface(geometry[is_areal])
        xy = np.unique(shapely.get_coordinates(geometry), axis=0)
        return xy[~shapely.contains_xy(self.land, *xy.T)]

    def followed_by(self, plain: Elements, spacing: float) -> Elements:
        """Return an automatic mesh, rebuilt along the coast."""
        if (land := self._within(plain)) is None:
            return plain
        mesh, is_land, coarsening = following_coast(plain, land, spacing, self._surveyed)
        if coarsening > 1:
            warn(
                f"the barrier's coast is too intricate for the mesh, which leaves out islands and bays under about "
                f"{coarsening * spacing / 2:.2g} {self.study.region.units} across. To keep more, use a smaller spacing."
            )
        if not is_land.any() or not shapely.contains_xy(land, *mesh.centroids[is_land].T).any():
            warn(f"the barrier's polygons are all too small for the mesh to hold, {_NO_EFFECT} Use a smaller spacing.")
            return plain
        return with_barrier(mesh, is_land, land, spacing, _BROAD_LAND * self.study.width)

    def laid_on(self, mesh: Elements) -> Elements:
        """Return a user's mesh, in which a triangle is land if its centroid is."""
        if (land := self._within(mesh)) is None:
            return mesh
        remedy = "Give a mesh whose edges follow the coast, or leave mesh out to have one built."
        is_land = shapely.contains_xy(land, *mesh.centroids.T)
        if not is_land.any():
            raise InputError(f"no triangle of the mesh has its centre on the barrier, {_NO_EFFECT} {remedy}")
        if leaks := _leaks(mesh, is_land, land):
            warn(f"{counted(leaks, 'edge')} of the mesh jump over the barrier, so the field crosses it there. {remedy}")
        inside = ~is_land & shapely.contains_xy(self.water, *mesh.centroids.T)
        areas = np.sort(mesh.triangle_areas[inside] if inside.any() else mesh.triangle_areas)
        typical = areas[np.searchsorted(np.cumsum(areas), areas.sum() / 2)]
        spacing = float(np.sqrt(2 * typical / VERTEX_AREA))
        return with_barrier(mesh, is_land, land, spacing, _BROAD_LAND * self.study.width)

    def _within(self, mesh: Elements) -> shapely.Geometry | None:
        """Return the land within a mesh. If there is none, warn."""
        if shapely.intersects(self.land, mesh.hull):
            # The margin keeps the coast from running along the mesh's own edge.
            land = common_part(self.land, mesh.hull.buffer(mesh.spacing, join_style="mitre"))
            if not land.is_empty:
                shapely.prepare(land)
                return land
        frame, bounds = self.study.region.frame, mesh.hull.bounds
        cause = likely_cause(shapely.get_coordinates(self.given), self.crs, frame, bounds)
        warn(f"the barrier misses the study, {_NO_EFFECT} {cause}")
        return None


_NO_EFFECT = "so it has no effect on the field."
_GIVE_LAND = (
    "barrier takes the land. If these polygons are the water, give what lies around them, such as "
    "water.envelope.buffer(margin).difference(water)."
)


def _placed(table: pd.DataFrame, study: Study) -> tuple[Array, pd.Index]:
    """Return the geometry of a table's rows in working coordinates, with their labels. Faulty rows are left out."""
    geometry = study.region.frame.project(table.geometry.to_numpy(), table.crs)
    is_placed = (np.abs(shapely.bounds(geometry)) < FARTHEST).all(axis=1)
    return geometry[is_placed], table.index[is_placed]


def _notches(name: str, table: pd.DataFrame, land: shapely.Geometry, study: Study) -> Array:
    """Refuse a source's rows that lie on land. Return the bits of land to cut away, to free those just inside it."""
    geometry, labels = _placed(table, study)
    on_land = np.flatnonzero(shapely.contains(land, geometry))
    points = on_land[shapely.get_type_id(geometry[on_land]) == shapely.GeometryType.POINT]
    shapely.prepare(coast := land.boundary if len(points) else shapely.LineString())
    near = points[shapely.dwithin(coast, geometry[points], _COAST_ERROR * study.width)]
    shore, inland = (
        shapely.get_coordinates(shapely.shortest_line(coast, geometry[near])).reshape(-1, 2, 2).swapaxes(0, 1)
    )
    # A point in the middle of thin land has no clear side, and a notch there would cut through.
    has_side = shapely.contains_xy(land, *(shore + 4 * (inland - shore)).T)
    depths = np.hypot(*(inland - shore).T)[has_side]
    units = study.region.units
    with about(name):
        if len(covered := labels[np.setdiff1d(on_land, near[has_side])]):
            remedy = "Check their coordinates, cut that ground out of the barrier, or remove the rows."
            raise InputError(
                f"the barrier covers {rows_named(covered)}, and the field has no meaning on it. "
                f"{_GIVE_LAND if 2 * len(covered) > len(labels) else remedy}",
                Cells((), list(covered)),
            )
    if len(depths):
        warn(
            f"{name}: the barrier covers {rows_named(labels[near[has_side]])} by up to {depths.max():.2g} {units}. "
            "That is taken as an error in the coastline, which is moved."
        )
    crossing = np.flatnonzero((shapely.get_dimensions(geometry) > 0) & shapely.intersects(land, geometry))
    if len(mostly := [labels[row] for row in crossing if _share_on(land, geometry[row]) > _MOST_ON_LAND]):
        warn(
            f"{name}: over {_MOST_ON_LAND:.0%} of {rows_named(mostly)} lies on the barrier, and counts as surveyed "
            "habitat. If it is not, cut the land out of those rows' geometry."
        )
    return shapely.buffer(shapely.points(shore[has_side]), 2 * depths, quad_segs=1)


def _share_on(land: shapely.Geometry, support: shapely.Geometry) -> float:
    """Estimate the share of a line or a polygon that lies on land."""
    steps = (np.arange(_SAMPLES) + 0.5) / _SAMPLES
    if shapely.get_dimensions(support) == 1:
        x, y = shapely.get_coordinates(shapely.line_interpolate_point(support, steps, normalized=True)).T
    else:
        west, south, east, north = support.bounds
        x, y = np.meshgrid(west + steps * (east - west), south + steps * (north - south))
        is_inside = shapely.contains_xy(support, x, y)
        x, y = x[is_inside], y[is_inside]
    return float(shapely.contains_xy(land, x, y).sum() / max(1, len(x)))


def _leaks(mesh: Elements, is_land: Bools, land: shapely.Geometry) -> int:
    """Count the edges of triangles in water that pass right across land, from water to water.

    An edge that only cuts a corner of the coast, or passes over an islet, is not counted: the land must also go on
    beyond the reach of the edge on both sides.
    """
    pairs = np.unique(np.sort(mesh.triangles[~is_land][:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2)), axis=0)
    ends = mesh.vertices[pairs[~shapely.intersects_xy(land, *mesh.vertices.T)[pairs].any(axis=1)]]
    count = 0
    for start, end in ends[shapely.intersects(land, shapely.linestrings(ends))]:
        box = shapely.Point((start + end) / 2).buffer(float(np.hypot(*(end - start))), cap_style="square")
        nearby = shapely.make_valid(shapely.clip_by_rect(land, *box.bounds), method="structure", keep_collapsed=False)
        waters = shapely.get_parts(shapely.difference(box, nearby))
        count += not (shapely.intersects_xy(waters, *start) & shapely.intersects_xy(waters, *end)).any()
    return count
