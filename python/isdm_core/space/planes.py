"""Chooses the map projection in which a study is measured."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pyproj
import shapely

from ..arrays import Array, Bounds, Floats
from ..errors import warn
from ..io.grid_mappings import WGS84, metres_in_unit
from .earth import GEOD, area_scales, convert, geocentric, indicatrices, is_on_earth, length_errors, wrapped
from .graticule import unwrapped
from .polygons import repaired

FARTHEST = 1e12
"""A coordinate beyond this is not a place."""

TRUE_TO_SCALE = 0.0075
"""A projection that errs by less than this in every length and area is taken as true. That keeps densities and totals
within 1%, and spares national grids and UTM a zone beyond its own."""

_MILD_LENGTH_ERROR = 0.02
"""An equal-area projection that errs by less than this in length is kept, as Albers is for the United States."""
_GROSS_AREA_FACTOR = 1.2
"""A projection that multiplies areas by more than this is warned of, since lengths read off it are far from true."""
_ALWAYS_AZIMUTHAL = 60.0
"""Up to this angular radius of a study, in degrees, the azimuthal projection is preferred to the cylindrical one."""
_WIDEST_CAP = 135.0
"""The greatest angle from its centre, in degrees, at which the azimuthal projection is used."""
_STANDARD_PARALLEL = 30.0
"""The cylindrical projection is true to scale at this latitude, as EASE-Grid 2.0 is."""
_LATTICE_SIDE, _MOST_POINTS = 41, 2000
"""A study is sampled by a lattice with this many points along a side, and by about this many of its vertices."""


@dataclass(frozen=True)
class Plane:
    """A projection whose areas are true over a study."""

    crs: pyproj.CRS
    study: Bounds
    """The study's limits in degrees. Its east may lie beyond 180."""
    length_error: float
    """The worst relative error of a length within the study."""
    seam: float | None = None
    """The longitude of the western edge, if the projection is a map of the whole world."""
    why_replaced: str = ""
    """What was wrong with the projection that was given, if it is not this one."""


def lattice_over(bounds: Bounds, side: int = _LATTICE_SIDE) -> Floats:
    """Returns `side` by `side` evenly spaced points that span a box, as rows of x and y."""
    west, south, east, north = bounds
    return np.stack(np.meshgrid(np.linspace(west, east, side), np.linspace(south, north, side)), -1).reshape(-1, 2)


def spanning(xy: Floats, most: int = _MOST_POINTS) -> Floats:
    """Returns about `most` of the finite points, with those that lie farthest out in each of eight directions."""
    xy = xy if np.isfinite(xy).all() else xy[np.isfinite(xy).all(axis=1)]
    if len(xy) <= most:
        return xy
    x, y = xy.T
    extremes = [pick(along) for along in (x, y, x + y, x - y) for pick in (np.argmin, np.argmax)]
    return np.vstack([xy[extremes], xy[:: 1 + len(xy) // most]])


def points_over(geometry: Array, crs: pyproj.CRS | None) -> Floats:
    """Returns points that span some geometries. With a CRS, they also lie along and within large polygons."""
    points = spanning(shapely.get_coordinates(geometry))
    polygons = geometry[shapely.get_dimensions(geometry) == 2]
    if crs is None or not len(polygons) or not (np.abs(shapely.get_coordinates(polygons)) < FARTHEST).all():
        return points
    polygons = unwrapped(polygons, warns=False) if crs.is_geographic else polygons
    bounds, boxes = shapely.total_bounds(polygons), shapely.bounds(polygons)
    large = polygons[(boxes[:, 2:] - boxes[:, :2]).max(axis=1) > (bounds[2:] - bounds[:2]).max() / _LATTICE_SIDE]
    if not len(large):
        return points
    rings, lattice = shapely.get_exterior_ring(shapely.get_parts(large)), lattice_over(tuple(bounds))
    rings = rings[shapely.length(rings) > 0, None]
    along = shapely.line_interpolate_point(rings, np.linspace(0, 1, 2 + 400 // (1 + len(rings))), normalized=True)
    within = np.unique(shapely.STRtree(shapely.points(lattice)).query(repaired(large), "intersects")[1])
    return np.vstack([points, spanning(shapely.get_coordinates(along)), lattice[within]])


def degrees_of(xy: Floats, crs: pyproj.CRS | None) -> Floats:
    """Returns the longitudes and latitudes of those points that are places on the earth."""
    if crs is None or not (crs.is_geographic or crs.is_projected):
        return np.empty((0, 2))
    degrees = convert(xy[is_on_earth(xy, crs)], crs, WGS84)
    return degrees[np.isfinite(degrees).all(axis=1)]


def limits_of(degrees: Floats) -> Bounds:
    """Returns the narrowest box of degrees that holds the points. It circles the globe if they leave no wide gap."""
    longitudes = np.unique(wrapped(degrees[:, 0]))
    gaps = np.diff(longitudes, append=longitudes[0] + 360)
    west, width = longitudes[(gaps.argmax() + 1) % len(gaps)], 360 - gaps.max()
    west, width = (-180, 360) if gaps.max() < 2 * 360 / _LATTICE_SIDE else (west, width)
    return float(west), float(degrees[:, 1].min()), float(west + width), float(degrees[:, 1].max())


def angular_radius(degrees: Floats) -> float:
    """Returns the angular radius, in degrees, of a spherical cap that holds the points."""
    return _spherical_cap(degrees)[1]


def plane_for(degrees: Floats, given: pyproj.CRS) -> Plane:
    """Returns the projection `given` if it is nearly true to scale over these points, or else an equal-area one."""
    study, (centre, radius) = limits_of(degrees), _spherical_cap(degrees)
    local_error = float(1 / np.cos(np.radians(min(radius, 179)) / 2) - 1)
    why = ""
    if given.is_projected:
        xy = convert(spanning(degrees), WGS84, given)
        matrices = indicatrices(xy, given)
        length, areas = float(length_errors(matrices).max()), area_scales(matrices)
        area = float(np.abs(areas - 1).max())
        # A study that straddles the projection's own edge is far wider in the plane than on the ground.
        is_whole = np.isfinite(length) and np.ptp(xy, axis=0).max() * metres_in_unit(given) < (
            2 * (1 + length) * GEOD.a * np.radians(radius + 0.01) * 1.5
        )
        if is_whole and area <= TRUE_TO_SCALE and length <= max(_MILD_LENGTH_ERROR, min(1.5 * local_error, 0.2)):
            return Plane(given, study, length)
        why = f"{name_of(given)} does not hold the study in one piece"
        if is_whole:
            why = f"{name_of(given)} errs here by up to {length:.1%} in length and {area:.1%} in area"
        if np.isfinite(areas).all() and not 1 / _GROSS_AREA_FACTOR < (usual := np.median(areas)) < _GROSS_AREA_FACTOR:
            warn(f"{given.name} multiplies areas here by {usual:.2f}, so an equal-area projection is used instead.")

    stretch = np.cos(np.radians(_STANDARD_PARALLEL)) / np.cos(np.radians(degrees[:, 1].clip(-89.9, 89.9)))
    world_error = float(np.maximum(stretch, 1 / stretch).max() - 1)
    if radius <= _ALWAYS_AZIMUTHAL or (radius <= _WIDEST_CAP and local_error < world_error):
        name = f"Lambert azimuthal equal-area about longitude {centre[0]}, latitude {centre[1]}"
        return Plane(_named(f"+proj=laea +lat_0={centre[1]} +lon_0={centre[0]}", name), study, local_error, None, why)
    middle = round(float(wrapped((study[0] + study[2]) / 2)))
    name = f"Lambert cylindrical equal-area about longitude {middle}"
    world = _named(f"+proj=cea +lat_ts={_STANDARD_PARALLEL} +lon_0={middle}", name)
    if world == given:
        return Plane(given, study, world_error, middle - 180)
    return Plane(world, study, world_error, middle - 180, why)


def name_of(crs: pyproj.CRS) -> str:
    return crs.name if crs.name not in ("unknown", "unnamed", "undefined") else "a custom projection"


def _named(projection: str, name: str) -> pyproj.CRS:
    return pyproj.CRS.from_json_dict(pyproj.CRS(f"{projection} +datum=WGS84 +units=m").to_json_dict() | {"name": name})


def _spherical_cap(degrees: Floats) -> tuple[tuple[float, float], float]:
    """Returns the centre and the angular radius of a small cap that holds the points."""

    def directions(points: Floats) -> Floats:
        return (vectors := geocentric(points)) / np.linalg.norm(vectors, axis=1, keepdims=True)

    (west, south, east, north), points = limits_of(degrees), directions(degrees)
    x, y, z = points.sum(axis=0)
    middle, mean = wrapped((west + east) / 2), np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    centres = np.round([[middle, (south + north) / 2], [0, 90], [0, -90], mean], 2)
    radii = np.degrees(np.arccos((points @ directions(centres).T).min(axis=0).clip(-1, 1)))
    # The middle of the limits, and then a pole, are preferred, since they do not move with the density of the points.
    best = np.argmax(radii <= 1.1 * radii.min() + 0.1)
    return (float(centres[best, 0]), float(centres[best, 1])), float(radii[best])


def in_km_evidence(xy: Floats, crs: pyproj.CRS, is_likely: bool) -> Literal["outside", "origin"] | None:
    """Returns the evidence, if any, that points in a CRS of metres are really in km.

    Read as km, they must lie within the CRS's area of use. Read as metres, they lie `"outside"` that area, or all
    beside its `"origin"`. The latter counts only if km `is_likely`, and they may then stray further beyond the area, as
    studies that span several UTM zones do.
    """
    if not crs.is_projected or metres_in_unit(crs) != 1 or crs.area_of_use is None or not len(xy):
        return None
    west, south, east, north = crs.area_of_use.bounds

    def are_within(points: Floats, margin: float) -> Array:
        longitude, latitude = np.nan_to_num(convert(points, crs, WGS84), posinf=1e3).T
        across = (longitude - west + margin) % 360 <= ((east - west) % 360 or 360) + 2 * margin
        return across & (latitude >= south - margin) & (latitude <= north + margin)

    # Coordinates that start from about 0 belong to a plot's local grid, in metres.
    if np.hypot(*xy.T).min() < np.ptp(xy, axis=0).max() / 2 or np.abs(xy).max() > 20_000:
        return None
    if not are_within(1000 * xy, 10 if is_likely else 1).all():
        return None
    return "outside" if not are_within(xy, 0).any() else "origin" if is_likely and north - south < 100 else None


def in_kilometres(crs: pyproj.CRS) -> pyproj.CRS:
    """Returns a copy of a projection whose coordinates are in km."""
    described = {key: value for key, value in crs.to_json_dict().items() if key not in ("id", "ids")}
    for axis in described["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": "kilometre", "conversion_factor": 1000}
    return pyproj.CRS.from_json_dict(described | {"name": f"{crs.name}, in km"})
