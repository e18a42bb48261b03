"""Simplifying a coast to the scale of a mesh, without moving any survey to its other side."""

from collections.abc import Callable

import numpy as np
import shapely

from ..arrays import Array, Bools, Floats, Ints, offsets, owners

LocalSize = Callable[[Floats], Floats]
"""This gives the distance that is wanted between a mesh's vertices, around each of some points."""

_TOLERANCE = 0.25
"""The coast may move by this share of the local size."""
_LEAST_WIDTH = 0.5
"""An island or a pond that is narrower than this share of the local size, in every direction, is left out."""
_LEAST_CHANNEL = 1 / 16
"""A long channel that is narrower than this share of the spacing is closed, as is a crack between two polygons."""


def simplified_water(water: shapely.Geometry, size_at: LocalSize, spacing: float, surveyed: Floats) -> shapely.Geometry:
    """Return the water with only the detail that a mesh can use. Surveyed points in the water stay in it.

    Land that is long keeps its length however thin it is, so a spit still separates what it did.
    """
    guards = shapely.STRtree(shapely.points(surveyed))
    water = _simplified(water, size_at, guards)
    radius = _LEAST_CHANNEL * spacing / 2
    wide = water.buffer(-radius, quad_segs=2).buffer(2 * radius, join_style="mitre")
    narrow = shapely.get_parts(shapely.difference(water, wide))
    narrow = shapely.buffer(narrow[shapely.length(narrow) > 2 * spacing], radius / 10, join_style="mitre")
    if not len(narrow := np.delete(narrow, guards.query(narrow, predicate="intersects")[0])):
        return water
    return _simplified(shapely.difference(water, shapely.union_all(narrow)), lambda xy: size_at(xy) / 4, guards)


def _simplified(water: shapely.Geometry, size_at: LocalSize, guards: shapely.STRtree) -> shapely.Geometry:
    """Drop the small rings that hold no guard, and simplify the others."""
    rings, part = shapely.get_rings(shapely.get_parts(water), return_index=True)
    bounds, is_shell = shapely.bounds(rings), np.diff(part, prepend=-1) > 0
    is_kept = np.hypot(*(bounds[:, 2:] - bounds[:, :2]).T) > _LEAST_WIDTH * size_at(bounds[:, :2])
    small = np.flatnonzero(~is_kept)
    is_kept[small[guards.query(shapely.polygons(rings[small]), predicate="intersects")[0]]] = True
    is_kept &= is_kept[is_shell][part]
    if not is_kept.any():
        return shapely.Polygon()
    xy, ring = shapely.get_coordinates(rings[is_kept], return_index=True)
    kept = _douglas_peucker(xy, ring, _TOLERANCE * size_at(xy), guards)
    rings = shapely.linearrings(xy[kept], indices=ring[kept])
    polygons = shapely.polygons(rings, indices=np.unique(part[is_kept], return_inverse=True)[1])
    return shapely.union_all(shapely.make_valid(polygons, method="structure", keep_collapsed=False))


def _douglas_peucker(xy: Floats, ring: Ints, tolerance: Floats, guards: shapely.STRtree) -> Bools:
    """Say which vertices of some closed rings to keep.

    A chord stands for the stretch of a ring between two kept vertices. It is split at the stretch's farthest vertex
    while that is beyond its tolerance, or while a guard or another kept vertex lies between the chord and the stretch.
    The second rule stops rings from crossing each other, or passing over a guard (Saalfeld 1999).
    """
    kept = (np.diff(ring, prepend=-1) > 0) | (np.diff(ring, append=ring[-1] + 1) > 0)
    while len(first := np.flatnonzero(kept[:-1] & ~kept[1:])):
        last = np.flatnonzero(~kept[:-1] & kept[1:]) + 1
        between, starts = np.flatnonzero(~kept), offsets(last - first - 1)
        chord = owners(starts)
        excess = _distance_to_segments(xy[between], xy[first[chord]], xy[last[chord]]) / tolerance[between]
        greatest = np.maximum.reduceat(excess, starts[:-1])
        farthest = np.maximum.reduceat(np.where(excess == greatest[chord], between, 0), starts[:-1])
        is_split = (greatest > 1) | (np.bincount(ring[kept])[ring[first]] < 4)
        if not is_split.any():
            is_split = _passes_over(xy, first, last, kept, guards) & (greatest > 1e-9)
        if not is_split.any():
            break
        kept[farthest[is_split]] = True
    return kept


def _distance_to_segments(points: Floats, start: Floats, end: Floats) -> Floats:
    along, to_point = end - start, points - start
    share = np.einsum("ij,ij->i", along, to_point) / np.maximum(np.einsum("ij,ij->i", along, along), 1e-300)
    return np.hypot(*(to_point - share.clip(0, 1)[:, None] * along).T)


def _passes_over(xy: Floats, first: Ints, last: Ints, kept: Bools, guards: shapely.STRtree) -> Bools:
    """Say which chords have a guard, or a kept vertex other than their ends, between them and their stretch."""
    starts = offsets(last - first + 1)
    chord = owners(starts)
    swept: Array = shapely.polygons(
        shapely.linearrings(xy[np.arange(len(chord)) + (first - starts[:-1])[chord]], indices=chord)
    )
    found = np.zeros(len(first), dtype=bool)
    found[guards.query(swept, predicate="intersects")[0]] = True
    vertices = xy[kept]
    near, vertex = shapely.STRtree(shapely.points(vertices)).query(swept, predicate="intersects")
    is_end = (vertices[vertex] == xy[first[near]]).all(axis=1) | (vertices[vertex] == xy[last[near]]).all(axis=1)
    found[near[~is_end]] = True
    return found
