"""Meshes for the barrier model (Bakka et al. 2019), whose triangles on land have a small share of the range."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from scipy import spatial

from .. import _native
from ..arrays import Bools, Floats, floats
from ..digests import shared
from ..errors import InputError, counted
from .coast import LocalSize, simplified_water
from .mesh import VERTEX_AREA, Elements, quality

LAND_FRACTION = 0.2
"""The range on broad land is this share of that in water, as in INLA.

A smaller share would block more, but the variance in a narrow inlet grows as its inverse.
"""
_THINNER_CLASSES = 10
"""Thin land is classed by its width, in this many halvings. The thinnest of all goes by its triangles' heights."""
_CLEARANCE = 0.55
"""A vertex of the plain mesh is dropped if it is nearer to the coast than this share of the local size."""
_LEAST_AREA = 1e-3
"""A triangle is not refined for its shape once its area is below this many squared spacings."""
_MOST_GROWTH, _ALWAYS_ALLOWED = 4, 10_000
"""Following the coast may multiply the number of vertices by the first number, or raise it to the second."""
_COARSENINGS = (1, 2, 4, 8, 16)


@dataclass(frozen=True, eq=False)
class BarrierElements(Elements):
    """A mesh with a barrier."""

    fractions: Floats
    """Each triangle has this share of the range, which is 1 in water."""
    land: shapely.Geometry
    """This is the barrier within the mesh, before any simplification."""
    water_spacing: float
    """This is the typical distance between vertices in open water, which the small triangles on a coast are not."""

    @cached_property
    def typical_area(self) -> float:
        return self.water_spacing**2 * VERTEX_AREA / 2

    def describe(self, units: str) -> str:
        return f"{super().describe(units)}, with a barrier on {counted(int(np.sum(self.fractions < 1)), 'triangle')}"


def with_barrier(
    mesh: Elements, is_land: Bools, land: shapely.Geometry, spacing: float, broad: float
) -> BarrierElements:
    """Return the mesh with a barrier on some triangles. Land that is thinner than `broad` blocks as if it were not.

    Land of width w and fraction p resists as w/p² of water would, which is next to nothing for a thin spit. So there
    p² falls in proportion to w, which is the diameter of the largest disc of land that covers the triangle's centroid.
    """
    corners, fractions = mesh.vertices[mesh.triangles[is_land]], np.ones(len(is_land))
    meshed = shapely.union_all(shapely.polygons(corners)).simplify(1e-9 * spacing)
    longest = np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1)
    widths = np.minimum(2 * mesh.triangle_areas[is_land] / longest / broad, 0.5**_THINNER_CLASSES)
    centroids, unclassed = shapely.points(corners.mean(axis=1)), np.arange(len(corners))
    for share in 0.5 ** np.arange(_THINNER_CLASSES):
        shapely.prepare(centres := meshed.buffer(-share * broad / 2, quad_segs=2))
        is_covered = shapely.dwithin(centres, centroids[unclassed], share * broad / 2)
        widths[unclassed[is_covered]] = share
        if not len(unclassed := unclassed[~is_covered]):
            break
    fractions[is_land] = LAND_FRACTION * np.sqrt(widths)
    return BarrierElements(mesh.vertices, mesh.triangles, fractions, land, spacing)


@shared
def following_coast(
    plain: Elements, land: shapely.Geometry, spacing: float, surveyed: Floats
) -> tuple[Elements, Bools, int]:
    """Rebuild a mesh so that its edges follow the coast. Also say which triangles are land.

    A coast that would take too many vertices is drawn more coarsely, by the factor that is returned last.
    """
    water = shapely.difference(plain.hull, land)
    tree, sizes = spatial.KDTree(plain.vertices), np.sqrt(plain.areas / VERTEX_AREA).clip(spacing)
    most = max(_ALWAYS_ALLOWED, _MOST_GROWTH * len(plain.vertices))

    def local_size(factor: float) -> LocalSize:
        return lambda xy: factor * sizes[tree.query(xy)[1]]

    for coarsening in _COARSENINGS:
        simple = simplified_water(water, local_size(coarsening), coarsening * spacing, surveyed)
        if simple.is_empty:
            break
        if (found := _triangulated(plain, simple, local_size(1), _LEAST_AREA * spacing**2, most)) is not None:
            return *found, coarsening
    raise InputError(
        f"a mesh with spacing={spacing:.3g} cannot follow this coast. Use a smaller spacing, or simplify the polygons."
    )


def _triangulated(
    plain: Elements, water: shapely.Geometry, size_at: LocalSize, least_area: float, most: int
) -> tuple[Elements, Bools] | None:
    """Triangulate the water's edge with the plain mesh's vertices, unless that takes more than `most` of them."""
    rings = shapely.get_rings(shapely.get_parts(water))
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    sides = _halved(np.stack([xy[:-1], xy[1:]], axis=1)[ring[:-1] == ring[1:]], size_at)
    shapely.prepare(edge := water.boundary)
    is_near = shapely.dwithin(edge, shapely.points(plain.vertices), _CLEARANCE * size_at(plain.vertices))
    coast, ends = np.unique(sides.reshape(-1, 2), axis=0, return_inverse=True)
    # Four far corners make the convex hull, along which nearly collinear vertices would otherwise form slivers.
    centre, reach = plain.vertices.mean(axis=0), 2 * np.ptp(plain.vertices, axis=0).max()
    corners = centre + reach * np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]])
    points = np.vstack([corners, coast, plain.vertices[~is_near]])
    if len(points) >= most:
        return None
    flat, indices, is_water, is_complete = _native.triangulate(
        floats(points), ends.ravel().astype(np.int64) + len(corners), least_area, most - len(points)
    )
    if not is_complete:
        return None
    vertices, triangles = flat.reshape(-1, 2), indices.reshape(-1, 3)
    is_kept = (np.abs(vertices - centre) < 0.9 * reach)[triangles].all(axis=(1, 2))
    is_kept &= quality(vertices[triangles]) > 1e-10
    return Elements.of(vertices, triangles[is_kept]), ~is_water[is_kept]


def _halved(sides: Floats, size_at: LocalSize) -> Floats:
    """Halve line segments until none is much longer than the local size."""
    done = []
    while len(sides):
        middles = sides.mean(axis=1)
        is_long = np.hypot(*(sides[:, 1] - sides[:, 0]).T) > np.sqrt(2) * size_at(middles)
        done.append(sides[~is_long])
        sides = np.vstack([np.stack([sides[is_long, end], middles[is_long]], axis=1) for end in (0, 1)])
    return np.vstack(done)
