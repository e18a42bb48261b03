"""The working coordinates: a flat CRS, scaled to the region's unit of length."""

from dataclasses import dataclass

import numpy as np
import pyproj
import shapely

from ..arrays import Array, Bools, Bounds, Floats
from ..errors import InputError, suggestion
from ..io.grid_mappings import WGS84, metres_in_unit
from .earth import area_scales, convert, geodesic_areas, indicatrices, length_errors
from .graticule import along_geodesics, in_degrees, unwrapped, within_window
from .planes import FARTHEST as FARTHEST
from .planes import TRUE_TO_SCALE, Plane, degrees_of, lattice_over, limits_of, name_of, plane_for, spanning

METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "yd": 0.9144, "mi": 1609.344, "nmi": 1852.0}
SQUARE_METRES = {f"{unit}2": size**2 for unit, size in METRES.items()} | {"ha": 1e4, "acre": 4046.8564224}

NO_CAUSE = "Check the coordinates, their order, their unit and their CRS."

_NEGLIGIBLE_DISTORTION = 5e-4
"""In a projection that the package chose, lengths are corrected where their relative error exceeds this."""
_WIDEST_MARGIN, _NARROWEST_MARGIN = 60.0, 15.0
"""A local projection is used up to so many degrees beyond a small study, and beyond the largest. Farther out it is not
continuous."""
_SIDE_METRES, _SIDE_DEGREES = 2000.0, 0.02
"""A polygon's sides get a vertex this often before they are reprojected."""
_CHECKED_POINTS = 64
"""Distortion is checked at about this many of the points, and at the outermost ones."""


def corners(bounds: Bounds) -> Floats:
    west, south, east, north = bounds
    return np.array([[west, south], [east, south], [east, north], [west, north]])


@dataclass(frozen=True)
class Frame:
    """The working coordinates of a region: those of the flat `crs`, multiplied by `scale` to be in `units`.

    `given` is the CRS that bare x and y are in. Areas in the plane are true over the study. Lengths need not be:
    `Supports.on_ground` corrects them.
    """

    crs: pyproj.CRS | None = None
    given: pyproj.CRS | None = None
    units: str = "m"
    scale: float = 1.0
    plane: Plane | None = None
    """How `crs` distorts the study. If it is `None`, the coordinates are taken as flat."""

    @classmethod
    def flat(cls, crs: pyproj.CRS | None, units: str) -> "Frame":
        return cls(units=units) if crs is None else cls(crs, crs, units, metres_in_unit(crs) / METRES[units])

    @classmethod
    def around(cls, degrees: Floats, given: pyproj.CRS | None, units: str) -> "Frame":
        """Returns the frame for a study that these longitudes and latitudes span."""
        if given is not None and given.is_geographic and not len(degrees):
            raise InputError(f"the coordinates are not degrees, though their CRS is {given.name}. Give the right crs.")
        if given is None or not len(degrees) or not (given.is_geographic or given.is_projected):
            return cls.flat(given, units)
        plane = plane_for(degrees, given)
        return cls(plane.crs, given, units, metres_in_unit(plane.crs) / METRES[units], plane)

    @property
    def description(self) -> str:
        return "no CRS" if self.crs is None else name_of(self.crs)

    def is_native(self, crs: pyproj.CRS | None) -> bool:
        """Returns whether coordinates in `crs` need no reprojection, so that its straight lines stay straight."""
        return self.crs is None or (crs or self.given) == self.crs

    def points(self, xy: Floats, crs: pyproj.CRS | None) -> Floats:
        """Converts coordinates in `crs`, or by default in the given CRS, to working coordinates."""
        return convert(xy, crs or self.given, self.crs) * self.scale

    def back(self, xy: Floats, crs: pyproj.CRS | None) -> Floats:
        """Converts working coordinates to those of `crs`, or by default of the given CRS."""
        if self.plane is not None and self.plane.seam is not None:  # A disc at a pole overruns a map of the world.
            pole = self.points(np.array([[0.0, 90]]), WGS84)[0, 1] * (1 - 1e-8)
            xy = xy.clip([-np.inf, -pole], [np.inf, pole])
        return convert(xy / self.scale, self.crs, crs or self.given)

    def project(
        self, geometry: Array, crs: pyproj.CRS | None, *, near_study: bool = False, step: float = np.inf
    ) -> Array:
        """Returns geometries in working coordinates, without Z.

        A polygon's sides keep their course in its own CRS, with a vertex at least every `step` of that CRS. A line
        follows the geodesics between its vertices. With `near_study`, the far parts of polygons may be cut away.
        """
        geometry, source = np.array(geometry, dtype=object), crs or self.given
        dimension, done = shapely.get_dimensions(geometry), np.zeros(len(geometry), dtype=bool)
        if source is not None and not self.is_native(source) and (areal := dimension == 2).any():
            geometry[areal], done = self._polygons(geometry[areal], source, near_study, step), areal
        if source is not None and (linear := (dimension == 1) & ~shapely.is_empty(geometry)).any():
            geometry[linear], done = self._lines(geometry[linear], source), done | linear
        if not self.is_native(source) or self.scale != 1 or shapely.has_z(geometry).any():
            geometry[~done] = shapely.transform(geometry[~done], lambda xy: self.points(xy, source))
        return geometry

    def _polygons(self, polygons: Array, source: pyproj.CRS, near_study: bool, step: float) -> Array:
        coarser = 1 if self.plane is None or self.plane.seam is None else 5
        step = min(step, coarser * (_SIDE_DEGREES if source.is_geographic else _SIDE_METRES / metres_in_unit(source)))
        polygons = unwrapped(polygons) if source.is_geographic else polygons
        # Coordinates in the wrong unit would get a vast number of vertices. They get none, and are refused later.
        is_plausible = shapely.length(polygons) < 1e8 * step
        if source.is_geographic:
            is_plausible &= ~(np.abs(shapely.bounds(polygons)) > [720, 90, 720, 90]).any(axis=1)
        if is_plausible.all() and (window := self._window(polygons, source, near_study)) is not None:
            degrees = in_degrees(polygons, source, step)
            if np.isfinite(shapely.get_coordinates(degrees)).all():
                within = shapely.segmentize(within_window(degrees, window), coarser * _SIDE_DEGREES)
                return shapely.transform(within, self._from_degrees)
        long = is_plausible & (shapely.length(polygons) > step) & (np.abs(shapely.bounds(polygons)) < 1e6 * step).all(1)
        polygons[long] = shapely.segmentize(polygons[long], step)
        return shapely.transform(polygons, lambda xy: self.points(xy, source))

    def _window(self, polygons: Array, source: pyproj.CRS, near_study: bool) -> Bounds | None:
        """Returns the box of degrees to which polygons must be cut, if any."""
        if self.plane is None:
            return None
        if self.plane.seam is not None:
            return self.plane.seam, -90, self.plane.seam + 360, 90
        if not near_study or not len(degrees := degrees_of(lattice_over(shapely.total_bounds(polygons)), source)):
            return None
        # Polygons that all lie elsewhere are misplaced, and are left whole for the message that says so.
        is_near, (west, south, east, north) = self.holds(degrees), limits_of(degrees)
        is_wide = max(east - west, north - south) > _NARROWEST_MARGIN
        return self._surroundings if not is_near.all() and (is_near.any() or is_wide) else None

    @property
    def _surroundings(self) -> Bounds:
        """Returns the box of degrees around the study in which the projection is continuous."""
        if self.plane is None or self.plane.seam is not None:
            return -180, -90, 180, 90
        west, south, east, north = self.plane.study
        margin = max(_NARROWEST_MARGIN, _WIDEST_MARGIN - (east - west) / 4)
        return west - margin, max(south - margin, -90), min(east + margin, west - margin + 360), min(north + margin, 90)

    def holds(self, degrees: Floats) -> Bools:
        """Returns which longitudes and latitudes lie near enough to the study for its projection to be used."""
        west, south, east, north = self._surroundings
        return ((degrees[:, 0] - west) % 360 <= east - west) & (degrees[:, 1] >= south) & (degrees[:, 1] <= north)

    def _lines(self, lines: Array, source: pyproj.CRS) -> Array:
        straight = shapely.transform(lines, lambda xy: self.points(xy, source))
        if self.plane is None or not np.isfinite(xy := shapely.get_coordinates(straight)).all():
            return straight
        if self.plane.seam is None and self.is_true_at(xy):
            return straight
        if not np.isfinite(convert(shapely.get_coordinates(lines), source, WGS84)).all():
            return straight
        return shapely.transform(along_geodesics(lines, source, self.plane.seam), self._from_degrees)

    def _from_degrees(self, degrees: Floats) -> Floats:
        if self.plane is not None and (west := self.plane.seam) is not None:
            # A point on the seam is nudged inwards, so that it stays on its own edge of the map.
            degrees = degrees.clip([west + 1e-9, -90], [west + 360 - 1e-9, 90])
        return self.points(degrees, WGS84)

    def indicatrices(self, xy: Floats) -> Floats:
        """Returns Tissot's indicatrix at working coordinates, as rows of xx, xy and yy.

        Off the map it is the identity.
        """
        assert self.crs is not None
        matrices = indicatrices(xy / self.scale, self.crs)
        return np.where(np.isnan(matrices), [1.0, 0.0, 1.0], matrices)

    def is_true_at(self, xy: Floats) -> bool:
        """Returns whether lengths and areas in the plane need no correction around some points."""
        if self.plane is None or not len(xy := spanning(xy, _CHECKED_POINTS)):
            return True
        matrices, tolerance = self.indicatrices(xy), TRUE_TO_SCALE if self.crs == self.given else _NEGLIGIBLE_DISTORTION
        return bool(max(length_errors(matrices).max(), np.abs(area_scales(matrices) - 1).max()) <= tolerance)

    def areas(self, polygons: Array) -> Floats:
        """Returns the areas of polygons on the ground.

        They differ from those in the plane only far beyond the study.
        """
        if self.plane is not None and self.plane.seam is None and self.crs == self.given:
            xy = spanning(shapely.get_coordinates(polygons), _CHECKED_POINTS)
            if len(xy) and np.abs(area_scales(self.indicatrices(xy)) - 1).max() > TRUE_TO_SCALE:
                unscaled = shapely.transform(polygons, lambda xy: xy / self.scale)
                return geodesic_areas(unscaled, self.plane.crs) / METRES[self.units] ** 2
        return shapely.area(polygons)

    def factor(self, unit: str, power: int) -> float:
        """Returns the factor that converts a length (`power` 1) or an area (2) in `unit` to working units."""
        known = METRES if power == 1 else SQUARE_METRES
        if not isinstance(unit, str) or unit not in known:
            raise InputError(
                f"'{unit}' is not a unit of {'length' if power == 1 else 'area'}. {suggestion(unit, known)}"
            )
        return known[unit] / METRES[self.units] ** power


def likely_cause(xy: Floats, crs: pyproj.CRS | None, frame: Frame, bounds: Bounds) -> str:
    """Returns a sentence that names the usual slip, such as swapped axes, that would explain why points miss `bounds`.

    `xy` is in `crs`, and `bounds` is in working coordinates.
    """
    xy = xy[:: max(1, len(xy) // 200)]
    slips = [
        (xy[:, ::-1], crs, "The two coordinates (x and y, or longitude and latitude) seem to be swapped."),
        (xy * 1000, crs, "The coordinates seem to be in km; multiply them by 1000."),
        (xy / 1000, crs, "The coordinates seem to be in m where the region's are in km; divide them by 1000."),
        (xy * [-1, 1], crs, "The sign of x or longitude seems to be wrong; west is negative."),
        (xy * [1, -1], crs, "The sign of y or latitude seems to be wrong; south is negative."),
        (
            xy,
            WGS84,
            "The coordinates seem to be degrees; call the columns lon and lat, or use isdm.read(..., crs=4326).",
        ),
        (xy, frame.given, "The coordinates seem to be in the region's CRS; call the columns x and y."),
    ]
    for moved, moved_crs, cause in slips:
        x, y = frame.points(moved, moved_crs).T
        if np.mean((x >= bounds[0]) & (x <= bounds[2]) & (y >= bounds[1]) & (y <= bounds[3])) > 0.5:
            return cause
    return NO_CAUSE
