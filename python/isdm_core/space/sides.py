"""Sides that polygons share vertex for vertex, as those of a grid or a clean layer do. They spare many overlays."""

import numpy as np
import shapely

from ..arrays import Array, Bools, Floats, Ints


def shared_sides(polygons: Array) -> tuple[Ints, Floats, Bools]:
    """Returns the two polygons of each shared segment, its length, and which polygons have only such segments."""
    parts, owner = shapely.get_parts(shapely.orient_polygons(polygons), return_index=True)
    rings, part = shapely.get_rings(parts, return_index=True)
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    if not len(xy):
        return np.empty((0, 2), np.int64), np.empty(0), np.zeros(len(polygons), dtype=bool)
    # A vertex that rounds another way than its twin only makes its sides count as unshared, which is safe but slower.
    ticks = np.rint((xy - xy.min(axis=0)) * (2**31 / max(np.ptp(xy, axis=0).max(), 1e-300))).astype(np.int64)
    vertex = ticks[:, 0] << 32 | ticks[:, 1]
    first = np.flatnonzero((np.diff(ring) == 0) & (np.diff(vertex) != 0))
    start, end, polygon = vertex[first], vertex[first + 1], owner[part[ring[first]]]
    low, high = np.minimum(start, end), np.maximum(start, end)
    order = np.lexsort((high, low))
    is_same = np.concatenate([[False], (np.diff(low[order]) == 0) & (np.diff(high[order]) == 0), [False]])
    # A segment is shared if just two polygons have it, and they run along it in opposite directions.
    twice = np.flatnonzero(is_same[1:-1] & ~is_same[:-2] & ~is_same[2:])
    one, twin = order[twice], order[twice + 1]
    is_shared = (start[one] == end[twin]) & (polygon[one] != polygon[twin])
    one, twin = one[is_shared], twin[is_shared]
    pairs = np.column_stack([polygon[one], polygon[twin]])
    segments, shared = (np.bincount(each, minlength=len(polygons)) for each in (polygon, pairs.ravel()))
    return pairs, np.hypot(*(xy[first[one] + 1] - xy[first[one]]).T), (segments == shared) & (segments > 0)
