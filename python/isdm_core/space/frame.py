"""The working coordinates: a flat CRS, scaled to the region's unit of length."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pyproj
import shapely

from ..arrays import Array, Bounds, Floats
from ..errors import InputError, suggestion, warn

METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "yd": 0.9144, "mi": 1609.344, "nmi": 1852.0}
SQUARE_METRES = {f"{unit}2": size**2 for unit, size in METRES.items()} | {"ha": 1e4, "acre": 4046.8564224}

FARTHEST = 1e12
"""A working coordinate beyond this is not a place."""

NO_CAUSE = "Check the coordinates, their order, their unit and their CRS."

_WGS84 = pyproj.CRS("EPSG:4326")
_MOST_DISTORTION = 1.2
"""A projection that stretches areas by more than this, as Web Mercator does, is replaced."""


@lru_cache(maxsize=64)
def _transformer(source: pyproj.CRS, target: pyproj.CRS) -> pyproj.Transformer:
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(f"coordinates cannot be converted from {source.name} to {target.name}.") from error


def convert(xy: Floats, source: pyproj.CRS | None, target: pyproj.CRS | None) -> Floats:
    if source is None or target is None or source == target:
        return xy
    # Lists, because pyproj takes an array of one element for a scalar.
    x, y = (xy[:, 0], xy[:, 1]) if len(xy) != 1 else (xy[:, 0].tolist(), xy[:, 1].tolist())
    return np.column_stack(_transformer(source, target).transform(x, y))


def corners(bounds: Bounds) -> Floats:
    west, south, east, north = bounds
    return np.array([[west, south], [east, south], [east, north], [west, north]])


@dataclass(frozen=True)
class Frame:
    """`given` is the CRS that bare x and y are in, and `scale` the working units in one unit of `crs`."""

    crs: pyproj.CRS | None = None
    given: pyproj.CRS | None = None
    units: str = "m"
    scale: float = 1.0

    @classmethod
    def around(cls, xy: Floats, xy_crs: pyproj.CRS | None, given: pyproj.CRS | None, units: str) -> "Frame":
        """The frame for a study that lies around the points `xy`."""
        if given is None:
            return cls(units=units)
        crs = given
        if given.is_geographic or given.is_projected:
            degrees = convert(xy, xy_crs or given, _WGS84)
            degrees = degrees[np.isfinite(degrees).all(axis=1) & (np.abs(degrees[:, 1]) <= 90)]
            if not len(degrees) and given.is_geographic:
                raise InputError(
                    f"the coordinates are not degrees, though their CRS is {given.name}. Give the right crs."
                )
            if len(degrees):
                crs = _flat(given, degrees)
        metres = crs.axis_info[0].unit_conversion_factor if crs.axis_info else 1.0
        return cls(crs, given, units, metres / METRES[units])

    @property
    def description(self) -> str:
        return "no CRS" if self.crs is None else self.crs.name if self.crs.name != "unknown" else "a custom projection"

    def is_native(self, crs: pyproj.CRS | None) -> bool:
        """Whether straight lines in `crs` are straight here."""
        return self.crs is None or (crs or self.given) == self.crs

    def points(self, xy: Floats, crs: pyproj.CRS | None) -> Floats:
        """Coordinates in `crs`, or by default in the given one, as working coordinates."""
        return convert(xy, crs or self.given, self.crs) * self.scale

    def back(self, xy: Floats, crs: pyproj.CRS | None) -> Floats:
        return convert(xy / self.scale, self.crs, crs or self.given)

    def project(self, geometry: Array, crs: pyproj.CRS | None) -> Array:
        """Geometries in working coordinates, without Z. A polygon's sides follow their original course."""
        geometry = np.array(geometry, dtype=object)
        source = crs or self.given
        if source is not None and not self.is_native(source):
            areal = np.flatnonzero(shapely.get_dimensions(geometry) == 2)
            if source.is_geographic:
                geometry[areal] = unwrapped(geometry[areal])
            step = 0.02 if source.is_geographic else 2000 / source.axis_info[0].unit_conversion_factor
            # The upper limit spares coordinates in the wrong unit, which are refused later.
            lengths = shapely.length(geometry[areal])
            areal = areal[(lengths > step) & (lengths < 1e6 * step)]
            geometry[areal] = shapely.segmentize(geometry[areal], step)
        elif self.scale == 1 and not shapely.has_z(geometry).any():
            return geometry
        return shapely.transform(geometry, lambda xy: self.points(xy, source))

    def factor(self, unit: str, power: int) -> float:
        """What turns a length (`power` 1) or an area (2) in `unit` into working units."""
        known = METRES if power == 1 else SQUARE_METRES
        if not isinstance(unit, str) or unit not in known:
            raise InputError(
                f"'{unit}' is not a unit of {'length' if power == 1 else 'area'}. {suggestion(unit, known)}"
            )
        return known[unit] / METRES[self.units] ** power


def _flat(given: pyproj.CRS, degrees: Floats) -> pyproj.CRS:
    """`given` if it is fit to measure in, or else an equal-area projection centred on the points."""
    mean = np.degrees(np.angle(np.exp(1j * np.radians(degrees[:, 0])).sum()))
    around = (degrees[:, 0] - mean + 180) % 360 - 180
    longitude = round(float((mean + (around.min() + around.max()) / 2 + 180) % 360 - 180), 2)
    latitude = round(float(degrees[:, 1].min() + degrees[:, 1].max()) / 2, 2)
    if not given.is_geographic:
        step = 1e-3
        square = np.array([[0, 0], [step, 0], [step, step], [0, step]]) + np.array([longitude, min(latitude, 89.9)])
        true_area = abs(pyproj.Geod(ellps="WGS84").polygon_area_perimeter(*square.T)[0])
        flat = convert(square, _WGS84, given) * given.axis_info[0].unit_conversion_factor
        stretch = shapely.Polygon(flat).area / true_area if np.isfinite(flat).all() else 1.0
        if 1 / _MOST_DISTORTION < stretch < _MOST_DISTORTION:
            return given
        warn(f"{given.name} multiplies areas here by {stretch:.2f}, so a local equal-area projection is used instead.")
    local = pyproj.CRS(f"+proj=laea +lat_0={latitude} +lon_0={longitude} +datum=WGS84 +units=m").to_json_dict()
    name = f"Lambert azimuthal equal-area about longitude {longitude}, latitude {latitude}"
    return pyproj.CRS.from_json_dict(local | {"name": name})


def unwrapped(polygons: Array) -> Array:
    """Polygons whose sides jump across the antimeridian, with longitudes from 0 to 360."""
    bounds = shapely.bounds(polygons)
    for i in np.flatnonzero(bounds[:, 2] - bounds[:, 0] > 180):
        rings = shapely.get_rings(shapely.get_parts(polygons[i]))
        jumps = np.concatenate([np.abs(np.diff(shapely.get_coordinates(ring)[:, 0])) for ring in rings])
        if ((jumps > 180) & (jumps < 360)).any():
            polygons[i] = shapely.transform(polygons[i], lambda xy: np.column_stack([xy[:, 0] % 360, xy[:, 1]]))
    return polygons


def likely_cause(xy: Floats, crs: pyproj.CRS | None, frame: Frame, bounds: Bounds) -> str:
    """Why points, in their own coordinates, miss `bounds`: the usual slip that would put them inside."""
    xy = xy[:: max(1, len(xy) // 200)]
    slips = [
        (xy[:, ::-1], crs, "The two coordinates (x and y, or longitude and latitude) seem to be swapped."),
        (xy * 1000, crs, "The coordinates seem to be in km; multiply them by 1000."),
        (xy / 1000, crs, "The coordinates seem to be in m where the region's are in km; divide them by 1000."),
        (xy * [-1, 1], crs, "The sign of x or longitude seems to be wrong; west is negative."),
        (xy * [1, -1], crs, "The sign of y or latitude seems to be wrong; south is negative."),
        (
            xy,
            _WGS84,
            "The coordinates seem to be degrees; call the columns lon and lat, or use isdm.read(..., crs=4326).",
        ),
        (xy, frame.given, "The coordinates seem to be in the region's CRS; call the columns x and y."),
    ]
    for moved, moved_crs, cause in slips:
        x, y = frame.points(moved, moved_crs).T
        if np.mean((x >= bounds[0]) & (x <= bounds[2]) & (y >= bounds[1]) & (y <= bounds[3])) > 0.5:
            return cause
    return NO_CAUSE
