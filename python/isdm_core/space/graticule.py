"""Polygons and lines in longitude and latitude, across the antimeridian and round the poles."""

import warnings

import numpy as np
import pyproj
import shapely

from ..arrays import Array, Bounds, Floats, offsets, owners
from ..errors import warn
from ..io.grid_mappings import WGS84
from .earth import GEOD, convert, is_on_earth, wrapped
from .polygons import polygons_only, repaired

_POLAR_LATITUDE = 89.99
"""A side with both ends at this latitude or beyond runs along a pole, and does not cross the antimeridian."""
_LEG_METRES = 2000.0
"""Geodesics are followed in straight legs of at most this length. Up to 75° of latitude, a leg strays under a metre."""


def unwrapped(polygons: Array, warns: bool = True) -> Array:
    """Returns polygons in degrees with longitudes that run on past ±180 where a side crosses the antimeridian."""
    bounds, polygons = shapely.bounds(polygons), np.array(polygons, dtype=object)
    is_wide = (bounds[:, 2] - bounds[:, 0] > 180) & (np.abs(bounds) <= [360, 90, 360, 90]).all(axis=1)
    for i in np.flatnonzero(is_wide):
        with warnings.catch_warnings(action=None if warns else "ignore"):
            polygons[i] = _continuous(polygons[i], is_dense=False)
    return polygons


def in_degrees(polygons: Array, crs: pyproj.CRS, step: float) -> Array:
    """Returns polygons in WGS84, with continuous longitudes.

    Sides that will curve get a vertex every `step` of `crs`.
    """
    if crs.is_geographic and not crs.is_derived:

        def shifted(xy: Floats) -> Floats:
            longitude, latitude = convert(xy, crs, WGS84).T
            return np.column_stack([xy[:, 0] + wrapped(longitude - xy[:, 0]), latitude])

        return polygons if crs == WGS84 else shapely.transform(polygons, shifted)
    middle = _central_meridian(crs)

    def about_central_meridian(xy: Floats) -> Floats:
        """Converts points to degrees within 180° of the central meridian, so that a world map's edges stay apart."""
        degrees = convert(xy, crs, WGS84)
        # A chord cuts outside a concave edge of the map, such as Goode's has, by less than its own length.
        for shift in np.outer([0.01, 0.1, 1], [step, -step]).ravel():
            if not (lost := ~np.isfinite(degrees[:, 0])).any():
                break
            degrees[lost] = convert(xy[lost] + [shift, 0], crs, WGS84)
        longitude, latitude = degrees.T
        with np.errstate(invalid="ignore"):
            return np.column_stack([middle + wrapped(longitude - middle), latitude])

    degrees = shapely.transform(shapely.segmentize(polygons, step), about_central_meridian)
    bounds, poles = shapely.bounds(degrees), convert(np.array([[0.0, 90], [0, -90]]), WGS84, crs)
    with np.errstate(invalid="ignore"):
        is_wide = (bounds[:, 2] - bounds[:, 0] > 180) & np.isfinite(bounds).all(axis=1)
    for i in np.flatnonzero(is_wide):
        north, south = shapely.intersects_xy(polygons[i].envelope, *poles.T)
        degrees[i] = _continuous(degrees[i], is_dense=True, pole=90 * (int(north) - int(south)))
    return degrees


def _central_meridian(crs: pyproj.CRS) -> float:
    settings = crs.coordinate_operation.params if crs.coordinate_operation else []
    return next((float(each.value) for each in settings if each.name.startswith(("Longitude", "lon_0"))), 0.0)


def _continuous(polygon: shapely.Geometry, is_dense: bool, pole: float = 0) -> shapely.Geometry:
    """Returns a polygon in degrees whose longitudes do not jump at the antimeridian.

    `is_dense` says that no side is long. `pole` is the latitude of the pole that the polygon surrounds, or 0 if that is
    not known.
    """
    parts, has_changed = [], False
    for part in shapely.get_parts(polygon):
        rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(part)]
        shifts = [_longitude_shifts(ring, is_dense) for ring in rings]
        if any(each.any() for each in shifts):
            shell, *holes = (_enclosed(ring, each, pole) for ring, each in zip(rings, shifts, strict=True))
            for hole in (_moved(hole, shift) for hole in holes for shift in (-360, 0, 360)):
                shell = shapely.difference(shell, hole)
            part, has_changed = shell, True
        parts.append(part)
    return shapely.multipolygons(shapely.get_parts(polygons_only(np.array(parts)))) if has_changed else polygon


def _longitude_shifts(ring: Floats, is_dense: bool) -> Floats:
    """Returns the multiple of 360 to add to each vertex's longitude, so that every side goes the way that was meant."""
    steps = np.diff(ring[:, 0])
    crosses = (np.abs(steps) > 180) & (np.minimum(np.abs(ring[1:, 1]), np.abs(ring[:-1, 1])) < _POLAR_LATITUDE)
    shifts = np.concatenate([[0], np.cumsum(-360 * np.sign(steps) * crosses)])
    return shifts if is_dense or not crosses.any() or _means_to_cross(ring, shifts) else 0 * shifts


def _means_to_cross(ring: Floats, shifts: Floats) -> bool:
    """Returns whether a ring's sides of more than 180° go the short way round, across the antimeridian."""
    spans, crosses = np.abs(np.diff(ring[:, 0] + shifts)), np.diff(shifts) != 0
    short, others, as_drawn = spans[crosses].max(), spans[~crosses].max(initial=0), shapely.Polygon(ring)
    if not as_drawn.is_valid:
        return bool(short > 1e-6 or shifts[-1] != 0 or others < 180)
    if short < 1e-6:  # The sides run from −180 to 180, as those of a box round the globe do.
        return bool(shifts[-1] != 0 and (np.diff(ring[:, 1])[crosses] == 0).all() and not _has_seam_side(ring))
    # Taken the short way, the crossing sides are about as long as the ring's other sides.
    if short <= min(3 * others, 120) and (shifts[-1] == 0 or len(ring) > 4):
        return True
    if shifts[-1] != 0:
        return False
    # A box could be either. GeoJSON and shapely.box(west, south, east, north) both draw it anticlockwise.
    by_direction, by_width, height = not as_drawn.exterior.is_ccw, short <= 90, np.ptp(ring[:, 1])
    if by_direction == by_width or (short <= 10 and height <= 2 * short):
        return bool(by_width)
    if by_width and height > 10 * short:  # A belt that all but closes is far likelier than a tall sliver.
        return False
    does_cross = by_direction if short > 90 or height > 2 * short else True
    west, east = ring[:, 0].min(), ring[:, 0].max()
    taken, other = ("across the antimeridian", "the other way") if does_cross else ("eastwards", "the short way")
    warn(
        f"a polygon's side runs from longitude {west:g} to {east:g}, and could go either way round the globe. It is "
        f"taken to go {taken}, over {short if does_cross else 360 - short:g}°. To make it go {other}, add vertices "
        "along it."
    )
    return does_cross


def _has_seam_side(ring: Floats) -> bool:
    """Returns whether a ring runs north or south along its own western or eastern limit."""
    at_limit = np.isin(ring[:, 0], (ring[:, 0].min(), ring[:, 0].max()))
    return bool((at_limit[1:] & (np.diff(ring[:, 0]) == 0) & (np.diff(ring[:, 1]) != 0)).any())


def _enclosed(ring: Floats, shifts: Floats, pole: float) -> shapely.Geometry:
    """Returns the polygon within a ring. One that winds round the globe holds `pole`, or else the nearer pole."""
    ring = np.column_stack([ring[:, 0] + shifts, ring[:, 1]])
    if shifts[-1] != 0:
        pole = pole or np.copysign(90, ring[:, 1].mean())
        ring = np.vstack([ring, [ring[-1, 0], pole], [ring[0, 0], pole]])
    ring[:, 0] += 360 * (ring[:, 0].min() < -180)
    return repaired(np.array([shapely.Polygon(ring)]))[0]


def _moved(geometry: shapely.Geometry | Array, east: float) -> shapely.Geometry | Array:
    return shapely.transform(geometry, lambda xy: xy + np.array([east, 0]))


def within_window(polygons: Array, window: Bounds) -> Array:
    """Returns the parts of unwrapped polygons that lie in a box of degrees, moved by whole turns to its longitudes."""
    (west, south, east, north), bounds = window, shapely.bounds(polygons)
    found = np.full(len(polygons), shapely.Polygon(), dtype=object)
    for shift in (-720, -360, 0, 360, 720):
        low, high = bounds[:, :2] + [shift, 0], bounds[:, 2:] + [shift, 0]
        meets = np.flatnonzero(((high > [west, south]) & (low < [east, north])).all(axis=1))
        parts = _moved(polygons[meets], shift)
        crosses = ((low[meets] < [west, south]) | (high[meets] > [east, north])).any(axis=1)
        parts[crosses] = polygons_only(shapely.intersection(repaired(parts[crosses]), shapely.box(*window)))
        again = ~shapely.is_empty(found[meets])
        parts[again] = shapely.union(repaired(found[meets][again]), repaired(parts[again]))
        found[meets] = parts
    return found


def along_geodesics(lines: Array, crs: pyproj.CRS, west: float | None) -> Array:
    """Returns lines in WGS84, with vertices added along each long segment's geodesic.

    With `west`, longitudes run from there through 360°, and a line that crosses that meridian is parted at it.
    """
    parts, line = shapely.get_parts(lines, return_index=True)
    xy, part = shapely.get_coordinates(parts, return_index=True)
    start = convert(xy, crs, WGS84)
    azimuth, _, length = GEOD.inv(*start.T, *np.roll(start, -1, axis=0).T)
    legs = np.where(np.diff(part, append=-1) == 0, np.maximum(1, np.ceil(length / _LEG_METRES)), 1).astype(np.int64)
    vertex = owners(ends := offsets(legs))
    xy, part, share = start[vertex], part[vertex], (np.arange(ends[-1]) - ends[vertex]) / legs[vertex]
    added = share > 0
    if added.any():
        arguments = (*xy[added].T, azimuth[vertex[added]], (share * length[vertex])[added])
        xy[added] = np.column_stack(GEOD.fwd(*(each.tolist() for each in arguments))[:2])
    is_first = np.diff(part, prepend=-1) != 0
    if west is not None:
        xy[:, 0] = west + (xy[:, 0] - west) % 360
        after = np.flatnonzero(~is_first & (np.abs(np.diff(xy[:, 0], prepend=0)) > 180))
        before, step = xy[after - 1], wrapped(xy[after, 0] - xy[after - 1, 0])
        edge = np.where(before[:, 0] > west + 180, west + 360, west)
        reached = np.divide(edge - before[:, 0], step, out=np.zeros(len(step)), where=step != 0)
        latitude = before[:, 1] + reached * (xy[after, 1] - before[:, 1])
        meeting = np.column_stack([edge, latitude, 2 * west + 360 - edge, latitude]).reshape(-1, 2)
        twice = np.repeat(after, 2)
        xy, part = np.insert(xy, twice, meeting, axis=0), np.insert(part, twice, part[twice])
        is_first = np.insert(is_first, twice, np.tile([False, True], len(after)))
    paths = shapely.linestrings(xy, indices=np.cumsum(is_first) - 1)
    return shapely.multilinestrings(paths, indices=line[part[is_first]])


def clipped_to_earth(polygon: shapely.Geometry, crs: pyproj.CRS) -> shapely.Geometry:
    """Returns a raster's outline without what lies beyond a pole, or beyond the edge of a map of the world."""
    if crs.is_geographic:
        return shapely.transform(polygon, lambda xy: xy.clip([-np.inf, -90], [np.inf, 90]))
    middle, polygon = _central_meridian(crs), repaired(np.array([polygon]))
    # An interrupted projection is torn along some meridians of each hemisphere, and so is taken in narrow gores.
    gores = [
        (middle + west, south, middle + west + 10, south + 90) for west in range(-180, 180, 10) for south in (-90, 0)
    ]
    for boxes in ([(middle - 180, -90, middle + 180, 90)], gores):
        inset = np.add(boxes, [1e-6, 1e-9, -1e-6, -1e-9]).clip([-720, -89.999] * 2, [720, 89.999] * 2)
        earth = shapely.transform(shapely.segmentize(shapely.box(*inset.T), 0.1), lambda xy: convert(xy, WGS84, crs))
        if not np.isfinite(shapely.bounds(earth)).all() or not shapely.is_valid(earth).all():
            break
        inner = shapely.get_coordinates(
            shapely.segmentize(shapely.buffer(earth, -1e-3 * np.sqrt(shapely.area(earth).min())), earth[0].length / 200)
        )
        if is_on_earth(inner, crs).all():
            parts = shapely.get_parts(polygons_only(shapely.intersection(polygon, earth)))
            return shapely.multipolygons(parts[~shapely.is_empty(parts)])
    return polygon[0]
