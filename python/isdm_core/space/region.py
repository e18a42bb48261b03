"""The study area and its covariates."""

import os
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pyproj
import shapely

from ..arrays import Array, Bounds, Floats, sum_by
from ..errors import InputError, about, counted, quoted, require_choice, suggestion, warn
from ..io.tables import parse_crs
from .cell_areas import CellArea
from .cell_tables import shares_of
from .covariates import SCATTERED_CLASSES, Given, Layers, build_layers, read_covariates
from .frame import Frame, likely_cause
from .layers import Layer, RasterLayer, values_at
from .planes import angular_radius, degrees_of, in_kilometres, in_km_evidence, points_over
from .polygon_tables import project_polygons, read_polygons
from .polygons import common_part, dissolved
from .quadrature import cut
from .supports import Supports

Outline = tuple[Floats, pyproj.CRS | None]
"""Points that span some ground, and their CRS if they have one."""


class Region:
    """The study area, its covariates, and the unit of every length.

    Args:
        boundary: Polygons (a path, a `GeoDataFrame` or a shapely geometry) within which maps, totals and
            presence-only records lie. It does not clip surveys. By default, where all covariates have values.
        covariates: A mapping from name to a raster (a path or a `DataArray`), a polygon layer with a column of
            that name, or a table of points with that column. One table or `Dataset` may stand for all its
            columns. Layers may differ in CRS, extent and resolution; none is resampled. Points on a grid
            are the centres of its cells, and scattered ones are kriged.
        crs: The CRS of bare `x` and `y`, and of results. By default the boundary's, or else the first layer's.
            One that is not true to scale over the region is replaced, for measuring and for maps, by an
            equal-area projection.
        units: `"m"` or `"km"`. Lengths are in this unit, and intensity is per its square.
        categorical: The covariates whose numbers are classes.
        missing: What a gap in a covariate means. By default it takes the value of a cell at most two cells
            away, with a warning, and a wider gap is an error. `"nearest"` fills gaps of any width, and
            `"empty"` says that there is no habitat in them.
        cell_area: With a grid of points and no boundary, the column of each cell's area within the study, or that
            column and its unit, as in `{"wet": "km2"}`. By default it is any column called `area` or the like.
            `False` counts every cell whole.
    """

    def __init__(
        self,
        boundary: Any = None,
        covariates: Any = None,
        *,
        crs: Any = None,
        units: str = "m",
        categorical: Iterable[str] = (),
        missing: str | None = None,
        cell_area: CellArea = None,
    ) -> None:
        require_choice("units", units, ("m", "km"))
        require_choice("missing", missing, (None, "nearest", "empty"))
        is_pair = isinstance(cell_area, Mapping) and len(cell_area) == 1
        if not (is_pair or isinstance(cell_area, str | None) or cell_area is False):
            raise InputError("cell_area must be a column's name, a name and a unit as in {'area': 'km2'}, or False.")
        given = read_covariates(covariates)
        self.missing = missing
        categorical = () if categorical is None else categorical
        if not isinstance(categorical, Iterable):
            raise InputError("categorical must be a list of covariates' names.")
        self.categorical = frozenset([categorical] if isinstance(categorical, str) else categorical)
        for name in self.categorical - set(given):
            raise InputError(f"categorical names '{name}', which is not a covariate. {suggestion(name, given)}")
        self._crs = parse_crs(crs)
        self._place(given, boundary, units, cell_area=cell_area)

    def _place(
        self,
        given: dict[str, Given],
        boundary: Any,
        units: str,
        frame: Frame | None = None,
        cell_area: CellArea = False,
    ) -> None:
        self._notes: list[str] = []
        """What was made of the layers, for the summary."""
        self._drawn: shapely.Geometry | None = None
        self._shares: Layer | None = None
        """The share of the ground that counts in totals, where a grid states its cells' areas."""
        polygons, boundary_crs = np.empty(0, object), None
        if boundary is not None:
            with about("boundary"):
                polygons, boundary_crs, _ = read_polygons(boundary)
                polygons = dissolved(polygons)
        known = [crs for crs in (boundary_crs, *(own.crs for own in given.values())) if crs is not None]
        self._crs = self._crs or min(known, key=lambda crs: crs.is_engineering, default=None)
        given = {name: covariate.taken_to_be_in(self._crs, units) for name, covariate in given.items()}
        distinct = {id(covariate.data): covariate for covariate in given.values()}
        outlines = {key: (covariate.outline(self._crs), covariate.crs) for key, covariate in distinct.items()}
        drawn = None if boundary is None else (points_over(polygons, boundary_crs or self._crs), boundary_crs)
        study = [drawn] if drawn else list(outlines.values())
        if frame is None and not drawn and all(self._is_wide(outline) for outline in study):
            study = [(covariate.outline(self._crs, of_values=True), covariate.crs) for covariate in distinct.values()]
        self._frame = frame or self._frame_around(study, units, smallest=True)
        if boundary is not None:
            with about("boundary"):
                self._drawn = shapely.union_all(project_polygons(polygons, boundary_crs, self._frame))
                if not self._drawn.area > 1e-12 * self._drawn.length**2:
                    raise InputError("it encloses no area. Redraw it.")
        built = build_layers(given, self._frame, self._drawn, False if boundary is not None else cell_area)
        self._layers, self._notes = built.layers, self._notes + built.notes
        for name in self.categorical.intersection(self._kriged):
            raise InputError(f"covariate '{name}': {SCATTERED_CLASSES}")
        placed = {name: own for name, own in given.items() if name in self._layers}
        self._check_overlap(placed, {name: outlines[id(own.data)] for name, own in placed.items()}, drawn)
        if boundary is None:
            self._origin = self._outline_from(built, cell_area)
        elif cell_area:
            raise InputError("give boundary or cell_area, not both: each says how much of a cell counts.")
        else:
            is_file = isinstance(boundary, str | os.PathLike)
            self._origin = (
                f"the boundary in '{os.path.basename(boundary)}'" if is_file else "the boundary that was given"
            )

    def _is_wide(self, outline: Outline) -> bool:
        """Whether it is so large that the part with values, such as a single sea, may suit another plane."""
        degrees = degrees_of(outline[0], outline[1] or self._crs)
        return bool(len(degrees)) and angular_radius(degrees) > 30

    def _frame_around(self, outlines: list[Outline], units: str, smallest: bool) -> Frame:
        """A frame for all the outlines, or for the `smallest` of them, since a layer may cover the world."""
        if not outlines:
            return Frame.flat(None if self._crs is None or self._crs.is_geographic else self._crs, units)
        for xy, own in outlines:
            if (crs := own or self._crs) is None or (evidence := in_km_evidence(xy, crs, units == "km")) is None:
                continue
            if evidence == "outside" and own is None and units == "km":
                self._notes.append(f"x and y are taken in km, since in m they would lie far outside {crs.name}.")
                self._crs = in_kilometres(crs)
            else:
                warn(
                    f"the coordinates lie {'far outside the area' if evidence == 'outside' else 'close by the origin'} "
                    f"of {crs.name}, whose unit is m, and within it if they are in km. If they are, multiply them "
                    "by 1000, or every area will be a million times too small."
                )
            break
        degrees = [each for xy, own in outlines if len(each := degrees_of(xy, own or self._crs))] or [np.empty((0, 2))]
        study = min(degrees, key=angular_radius) if smallest and len(degrees) > 1 else np.vstack(degrees)
        return Frame.around(study, self._crs, units)

    def _outline_from(self, built: Layers, cell_area: CellArea) -> str:
        """Settle what ground counts where no boundary is given, and return the words for that."""
        if cell_area and not built.grids:
            raise InputError("cell_area is for a table of the centres of cells, and no covariate is one. Leave it out.")
        origin = f"where {quoted(self._layers, 4)} {'has' if len(self._layers) == 1 else 'all have'} values"
        if built.grids:
            with about("covariates"):
                found = ((grid, shares_of(grid, cell_area)) for grid in built.grids)
                grid, shares = next((pair for pair in found if pair[1] is not None), (built.grids[0], None))
            if not self._layers:
                self._drawn = grid.layer(np.ones(grid.count)).footprint()
            origin = f"a grid of {counted(grid.count, 'cell')}" + f", {origin}" * bool(self._layers)
            if shares is not None:
                self._shares, origin = shares[0], f"{origin}, {shares[1]}"
        if kriged := self._kriged:
            if len(kriged) == len(self._layers):
                origin = "the convex hull of scattered points"
            warn(
                f"the points of {quoted(kriged)} are not the centres of a grid's cells, so they are kriged, and with "
                "no boundary the region reaches over their convex hull. Totals then include any land, water or other "
                "unsurveyed ground between them. Give a boundary, or for cells a column of their areas in cell_area."
            )
        return origin

    @property
    def units(self) -> str:
        return self._frame.units

    @property
    def crs(self) -> pyproj.CRS | None:
        """The CRS in which lengths are measured and maps are drawn."""
        return self._frame.crs

    @property
    def covariates(self) -> tuple[str, ...]:
        return tuple(self._layers)

    @property
    def boundary(self) -> shapely.Geometry:
        """The boundary, in the coordinates of `crs`."""
        return shapely.transform(self._outline, lambda xy: xy / self._frame.scale)

    @property
    def area(self) -> float:
        """The area within the boundary, in `units` squared."""
        return float(self._areas_of(np.array([self._outline]))[0])

    def _areas_of(self, polygons: Array) -> Floats:
        """The ground that counts within polygons in working coordinates."""
        if self._shares is None:
            return self._frame.areas(polygons)
        nodes = cut(Supports.of(polygons), [self._shares.division])
        weight = nodes.weight * self._share_of(nodes.cells[self._shares.division])[nodes.patch]
        return sum_by(nodes.supports_of(nodes.patch), weight, len(polygons))

    def _shares_at(self, xy: Floats) -> Floats:
        """The share of the ground that counts around each point."""
        if self._shares is None:
            return np.ones(len(xy))
        return np.nan_to_num(values_at(self._shares, shapely.points(xy)), nan=1.0)

    @property
    def _greatest_share(self) -> float:
        if self._shares is None:
            return 1.0
        nodes = cut(Supports.of(np.array([self._outline])), [self._shares.division])
        return float(self._share_of(nodes.cells[self._shares.division]).max(initial=1))

    def _share_of(self, cells: Array) -> Floats:
        assert self._shares is not None
        return np.nan_to_num(self._shares.values(cells), nan=1.0)

    def __repr__(self) -> str:
        return f"Region({self._frame.description}, units={self.units!r}, covariates={list(self._layers)})"

    @property
    def _has_extent(self) -> bool:
        return self._drawn is not None or bool(self._layers)

    @property
    def _kriged(self) -> list[str]:
        return [
            name for name, layer in self._layers.items() if isinstance(layer, RasterLayer) and layer.raster.interpolated
        ]

    @cached_property
    def _outline(self) -> shapely.Geometry:
        """The boundary in working coordinates."""
        if not self._has_extent:
            raise InputError("this needs a region with a boundary or covariates. Pass region=isdm.Region(...).")
        outline = self._drawn
        if outline is None:
            footprints = [layer.footprint() for layer in self._layers.values()]
            outline = footprints[0]
            for footprint in footprints[1:]:
                if not shapely.equals_exact(outline, footprint):
                    outline = common_part(outline, footprint)
        if outline.is_empty:
            raise InputError(f"there is no place where all of {quoted(self._layers)} have values.")
        shapely.prepare(outline)
        return outline

    @property
    def _reach(self) -> Bounds:
        """Bounds that hold the boundary and every layer."""
        boxes = np.array([layer.bounds for layer in self._layers.values()] + [shapely.bounds(self._drawn)])
        (west, south), (east, north) = np.nanmin(boxes[:, :2], axis=0), np.nanmax(boxes[:, 2:], axis=0)
        return west, south, east, north

    def _placed_around(self, outlines: list[Outline], crs: pyproj.CRS | None) -> "Region":
        """For a region with nothing in it, one whose frame suits surveys that these outlines span."""
        placed = Region(units=self.units, missing=self.missing)
        placed._crs = crs
        placed._frame = placed._frame_around(outlines, self.units, smallest=False)
        return placed

    def _check_overlap(self, given: dict[str, Given], outlines: dict[str, Outline], boundary: Outline | None) -> None:
        parts: list[tuple[str, Floats, pyproj.CRS | None, Bounds]] = []
        if boundary is not None:
            parts.append(("the boundary", *boundary, tuple(shapely.bounds(self._drawn))))
        for name, outline in outlines.items():
            parts.append((f"covariate '{name}'", *outline, self._layers[name].bounds))
        if not parts:
            return
        first, _, first_crs, first_bounds = next((part for part in parts if part[2] is not None), parts[0])
        for name, xy, crs, bounds in parts:
            if not np.isfinite(bounds).all() or not shapely.box(*bounds).intersects(shapely.box(*first_bounds)):
                lacks = " It has no CRS; give it one." if crs is None and self._crs is not None else ""
                raise InputError(f"{name} misses {first}. {likely_cause(xy, crs, self._frame, first_bounds)}{lacks}")
        for name, covariate in given.items():
            if covariate.is_bare_raster and first_crs is not None:
                warn(f"covariate '{name}' has no CRS. It falls on the region, so it is taken to be in the region's.")
