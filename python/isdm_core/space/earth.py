"""The ellipsoid: converting coordinates, and how a map projection distorts the ground."""

from functools import lru_cache

import numpy as np
import pyproj
import shapely

from ..arrays import Array, Bools, Floats
from ..errors import InputError
from ..io.grid_mappings import WGS84, metres_in_unit

GEOD = pyproj.Geod(ellps="WGS84")

_DERIVATIVE_STEP = 10.0
"""The step of numerical derivatives, in metres. It is far above a projection's rounding and far below its curvature."""
_ROUND_TRIP_ERROR = 1000.0
"""A projected point is off the map if converting it to degrees and back moves it by this many metres or more."""


@lru_cache(maxsize=64)
def _transformer(source: pyproj.CRS, target: pyproj.CRS) -> pyproj.Transformer:
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"coordinates cannot be converted from {source.name} to {target.name}.") from error


def convert(xy: Floats, source: pyproj.CRS | None, target: pyproj.CRS | None) -> Floats:
    """Returns points converted between two CRSs. A point that cannot be converted comes back infinite."""
    if source is None or target is None or source == target:
        return xy
    # Lists, because pyproj takes an array of one element for a scalar.
    x, y = (xy[:, 0], xy[:, 1]) if len(xy) != 1 else (xy[:, 0].tolist(), xy[:, 1].tolist())
    return np.column_stack(_transformer(source, target).transform(x, y))


def wrapped(degrees: Floats | float) -> Floats:
    """Returns longitudes, or differences between them, brought into the range from −180 to 180."""
    return (np.asarray(degrees) + 180) % 360 - 180


def is_on_earth(xy: Floats, crs: pyproj.CRS) -> Bools:
    """Returns which points are places on the earth. The corners of a world map are not, nor is a latitude of 100."""
    if crs.is_geographic:
        return (np.abs(xy[:, 0]) <= 720) & (np.abs(xy[:, 1]) <= 90)
    if not crs.is_projected:
        return np.isfinite(xy.sum(axis=1))
    with np.errstate(invalid="ignore"):
        error = np.abs(convert(convert(xy, crs, WGS84), WGS84, crs) - xy).max(axis=1, initial=0)
    return error * metres_in_unit(crs) < _ROUND_TRIP_ERROR


def geocentric(degrees: Floats) -> Floats:
    """Returns longitudes and latitudes as points in space, in metres from the earth's centre."""
    longitude, latitude = np.radians(degrees).T
    normal = GEOD.a / np.sqrt(1 - GEOD.es * np.sin(latitude) ** 2)
    from_axis = normal * np.cos(latitude)
    return np.column_stack(
        [from_axis * np.cos(longitude), from_axis * np.sin(longitude), normal * (1 - GEOD.es) * np.sin(latitude)]
    )


def indicatrices(xy: Floats, crs: pyproj.CRS) -> Floats:
    """Returns Tissot's indicatrix at points in a projection, or NaN where the projection has no inverse.

    Each row is the xx, xy and yy of the symmetric matrix that takes a short step on the ground to its image.
    """
    # Steps go towards the origin, so that they stay on the map at its edges.
    step = np.where(xy > 0, -_DERIVATIVE_STEP, _DERIVATIVE_STEP) / metres_in_unit(crs)
    corners = np.vstack([xy + step, xy + step * [2, 1], xy + step * [1, 2]])
    with np.errstate(all="ignore"):
        start, *ends = np.split(geocentric(convert(corners, crs, WGS84)), 3)
        along_x, along_y = ((end - start) * np.sign(step[:, [k]]) / _DERIVATIVE_STEP for k, end in enumerate(ends))
        # The matrix is the inverse square root of the metric tensor [[e, f], [f, g]].
        e, f, g = ((a * b).sum(axis=1) for a, b in ((along_x, along_x), (along_x, along_y), (along_y, along_y)))
        root = np.sqrt(e * g - f * f)
        matrices = np.column_stack([g + root, -f, e + root]) / (root * np.sqrt(e + g + 2 * root))[:, None]
    return np.where(np.isfinite(matrices).all(axis=1, keepdims=True), matrices, np.nan)


def area_scales(matrices: Floats) -> Floats:
    """Returns the area in the plane of a unit of area on the ground, for each of some `indicatrices`."""
    return matrices[:, 0] * matrices[:, 2] - matrices[:, 1] ** 2


def length_errors(matrices: Floats) -> Floats:
    """Returns the relative error of a length in the worst direction, for each of some `indicatrices`."""
    xx, xy, yy = matrices.T
    return np.abs((xx + yy) / 2 - 1) + np.hypot((xx - yy) / 2, xy)


def on_ground(matrices: Floats, steps: Floats) -> Floats:
    """Converts short steps in the plane to steps on the ground, each by its row of `matrices`."""
    (xx, xy, yy), (x, y) = matrices.T, steps.T
    return np.column_stack([yy * x - xy * y, xx * y - xy * x]) / area_scales(matrices)[:, None]


def in_plane(matrices: Floats, steps: Floats) -> Floats:
    """Converts short steps on the ground to steps in the plane, each by its row of `matrices`."""
    (xx, xy, yy), (x, y) = matrices.T, steps.T
    return np.column_stack([xx * x + xy * y, xy * x + yy * y])


def geodesic_areas(polygons: Array, crs: pyproj.CRS) -> Floats:
    """Returns the areas on the ellipsoid, in square metres, of polygons whose sides are straight in `crs`."""
    dense = shapely.segmentize(shapely.orient_polygons(polygons), 10_000 / metres_in_unit(crs))
    degrees = shapely.transform(dense, lambda xy: convert(xy, crs, WGS84))
    return np.array([0.0 if each.is_empty else abs(GEOD.geometry_area_perimeter(each)[0]) for each in degrees])
