"""Polygons in the plane: repaired, overlaid and tiled."""

from contextlib import suppress

import numpy as np
import shapely

from ..arrays import Array, Floats, Ints, offsets
from ..digests import shared

_TINY = 1e-30
"""Smaller coordinates are taken as 0, since their products would underflow in overlays."""


def repaired(geometry: Array) -> Array:
    """Returns geometries with invalid polygons made valid, and collections cut to their parts of highest dimension."""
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
    for i in np.flatnonzero(
        (shapely.get_type_id(geometry) == shapely.GeometryType.GEOMETRYCOLLECTION) & ~shapely.is_empty(geometry)
    ):
        parts, dimension = shapely.get_parts(shapely.get_parts(geometry[i])), shapely.get_dimensions(geometry[i])
        parts = parts[shapely.get_dimensions(parts) == dimension]
        geometry[i] = (shapely.multipoints, shapely.multilinestrings, shapely.union_all)[dimension](parts)
    return geometry


def polygons_only(geometry: Array) -> Array:
    """Returns the results of overlaying polygons, less the lines and points where they only touch."""
    geometry = np.array(geometry, dtype=object)
    mixed = shapely.get_type_id(geometry) == shapely.GeometryType.GEOMETRYCOLLECTION
    geometry[mixed] = repaired(geometry[mixed])
    geometry[~(shapely.area(geometry) > 0)] = shapely.Polygon()
    return geometry


def common_part(polygon: shapely.Geometry, other: shapely.Geometry) -> shapely.Geometry:
    return polygons_only(np.array([shapely.intersection(polygon, other)]))[0]


def clipped(polygons: Array, outline: shapely.Geometry) -> Array:
    """Returns each polygon's part within the outline, which may be empty."""
    polygons, crossing = polygons.copy(), ~shapely.covers(outline, polygons)
    polygons[crossing] = polygons_only(shapely.intersection(polygons[crossing], outline))
    return polygons


def halved_boxes(boxes: Floats, axis: Ints) -> tuple[Floats, Floats]:
    """Returns the lower and the upper half of each box, split along its entry in `axis`: 0 for x and 1 for y."""
    rows, lower, upper = np.arange(len(boxes)), boxes.copy(), boxes.copy()
    lower[rows, axis + 2] = upper[rows, axis] = (boxes[rows, axis] + boxes[rows, axis + 2]) / 2
    return lower, upper


@shared
def tiles(polygons: Array, most_area: float) -> tuple[Array, Ints]:
    """Halves polygons until no part is larger than `most_area`. Returns the parts, and each part's polygon."""
    parts, owner = np.array(polygons, dtype=object), np.arange(len(polygons))
    while (large := shapely.area(parts) > most_area).any():
        boxes = shapely.bounds(parts[large])
        lower, upper = halved_boxes(boxes, np.argmax(boxes[:, 2:] - boxes[:, :2], axis=1))
        halves = [polygons_only(shapely.intersection(parts[large], shapely.box(*half.T))) for half in (lower, upper)]
        copies = np.where(large, 2, 1)
        first = offsets(copies)[:-1][large]
        parts, owner = np.repeat(parts, copies), np.repeat(owner, copies)
        parts[first], parts[first + 1] = halves
    kept = ~shapely.is_empty(parts)
    return parts[kept], owner[kept]


def dissolved(polygons: Array) -> Array:
    """Merges many polygons that fit edge to edge, as atlas blocks do, far more quickly than a union would.

    Polygons that are few, or that do not fit, come back unchanged.
    """
    if len(polygons) < 100 or not np.isfinite(shapely.total_bounds(polygons)).all():
        return polygons
    with suppress(shapely.errors.ShapelyError):
        whole = shapely.coverage_union_all(polygons)
        if whole.is_valid and np.isclose(whole.area, shapely.area(polygons).sum(), rtol=1e-12, atol=0):
            return shapely.get_parts(whole)
    return polygons
