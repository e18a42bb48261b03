"""The study area and its covariates."""

import os
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from ..arrays import Array, Bounds, Floats
from ..errors import InputError, about, quoted, require_choice, suggestion, warn
from ..io.tables import as_table, has_geometry, parse_crs
from .covariates import SCATTERED_CLASSES, Given, build_layers, read_covariates
from .frame import FARTHEST, Frame, likely_cause
from .layers import RasterLayer
from .supports import common_part, repaired


class Region:
    """The study area, its covariates, and the unit of every length.

    Args:
        boundary: Polygons (a path, a `GeoDataFrame` or a shapely geometry) within which maps, totals and
            presence-only records lie. It does not clip surveys. By default, where all covariates have values.
        covariates: A mapping from name to a raster (a path or a `DataArray`), a polygon layer with a column of
            that name, or a table of points with that column. One table or `Dataset` may stand for all its
            columns. Layers may differ in CRS, extent and resolution; none is resampled. Points on a regular
            grid are a raster, and scattered ones are kriged.
        crs: The CRS of bare `x` and `y`, and of results. By default the boundary's, or else the first layer's.
            A geographic one is replaced, for measuring, by a local equal-area projection.
        units: `"m"` or `"km"`. Lengths are in this unit, and intensity is per its square.
        categorical: The covariates whose numbers are classes.
        missing: What a gap in a covariate means. By default it takes the value of a cell at most two cells
            away, with a warning, and a wider gap is an error. `"nearest"` fills gaps of any width, and
            `"empty"` says that there is no habitat in them.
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
    ) -> None:
        require_choice("units", units, ("m", "km"))
        require_choice("missing", missing, (None, "nearest", "empty"))
        given = read_covariates(covariates)
        self.missing = missing
        categorical = () if categorical is None else categorical
        if not isinstance(categorical, Iterable):
            raise InputError("categorical must be a list of covariates' names.")
        self.categorical = frozenset([categorical] if isinstance(categorical, str) else categorical)
        for name in self.categorical - set(given):
            raise InputError(f"categorical names '{name}', which is not a covariate. {suggestion(name, given)}")
        self._crs = parse_crs(crs)
        self._place(given, boundary, units)

    def _place(self, given: dict[str, Given], boundary: Any, units: str, frame: Frame | None = None) -> None:
        outlines = [(covariate.outline(), covariate.crs) for covariate in given.values()]
        if boundary is not None:
            with about("boundary"):
                polygons, boundary_crs, _ = read_polygons(boundary)
            outlines.insert(0, (shapely.get_coordinates(polygons), boundary_crs))
        self._crs = self._crs or next((own for _, own in outlines if own is not None), None)
        self._frame = frame or _frame_around(outlines[:1] if boundary is not None else outlines, self._crs, units)
        self._drawn: shapely.Geometry | None = None
        if boundary is not None:
            with about("boundary"):
                self._drawn = shapely.union_all(project_polygons(_dissolved(polygons), boundary_crs, self._frame))
                if not self._drawn.area > 1e-12 * self._drawn.length**2:
                    raise InputError("it encloses no area. Redraw it.")
        self._layers = build_layers(given, self._frame, self._drawn)
        for name in self.categorical.intersection(self._kriged):
            raise InputError(f"covariate '{name}': {SCATTERED_CLASSES}")
        self._check_overlap(given, outlines[0] if boundary is not None else None)

    def _changed(self, given: dict[str, Given], boundary: Any, needed: Iterable[str], keeps_frame: bool) -> "Region":
        """With other layers or another boundary. If it lies elsewhere and needs nothing here, it has its own frame."""
        kept = {name: self._layers[name] for name in needed if name in self._layers and name not in given}
        is_near = self._has_extent and all(map(self._meets, given.values()))
        keeps_frame = keeps_frame or is_near or bool(kept)
        has_crs = any(covariate.crs is not None for covariate in given.values())
        region = Region(units=self.units, missing=self.missing)
        region.categorical = self.categorical
        region._crs = None if has_crs and not keeps_frame else self._frame.given
        region._place(given, boundary, self.units, self._frame if keeps_frame else None)
        for name, covariate in given.items():
            if covariate.is_bare_raster and not has_crs and self.crs is not None:
                warn(f"covariate '{name}' has no CRS, so it is taken to be in the fit's.")
        if boundary is None and is_near:
            region._keep_within(self._outline)
        elif boundary is None and self._has_extent:
            warn(
                f"the new layers lie elsewhere than the fit's region, so results are for all their "
                f"{region.area:.4g} {self.units}2."
            )
            if kept:  # the boundary does not follow their edges, so a gap in them is real
                region._drawn = region._outline
        region._layers = kept | region._layers
        return region

    def _meets(self, covariate: Given) -> bool:
        xy = self._frame.points(covariate.outline(), covariate.crs)
        return bool(np.isfinite(xy).all()) and shapely.multipoints(xy).envelope.intersection(self._outline).area > 0

    def _keep_within(self, fitted: shapely.Geometry) -> None:
        """Take as the boundary a fit's own, or as much of it as the layers cover."""
        boxes = (shapely.box(*layer.bounds) for layer in self._layers.values())
        if all(box.intersection(fitted).area > 0.99 * fitted.area for box in boxes):
            self._drawn = fitted
            return
        self._drawn = common_part(self._outline, fitted)
        del self._outline
        warn(
            f"the new layers cover only {self.area:.4g} of the fit's {fitted.area:.4g} {self.units}2, and "
            "results are for that part. For other ground, give a boundary."
        )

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
        return float(self._outline.area)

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

    def _placed_around(self, xy: Floats, crs: pyproj.CRS | None) -> "Region":
        """For a region with nothing in it, one whose frame suits surveys at `xy`."""
        placed = Region(units=self.units, missing=self.missing)
        placed._frame = Frame.around(xy, crs, self._crs or crs, self.units)
        return placed

    def _check_overlap(self, given: dict[str, Given], boundary: tuple[Floats, pyproj.CRS | None] | None) -> None:
        parts: list[tuple[str, Floats, pyproj.CRS | None, Bounds]] = []
        if boundary is not None:
            parts.append(("the boundary", *boundary, tuple(shapely.bounds(self._drawn))))
        for name, covariate in given.items():
            parts.append((f"covariate '{name}'", covariate.outline(), covariate.crs, self._layers[name].bounds))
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


def _frame_around(outlines: list[tuple[Floats, pyproj.CRS | None]], given: pyproj.CRS | None, units: str) -> Frame:
    """A frame centred on the smallest of the outlines, since a layer may cover the world."""
    if not outlines:
        flat = None if given is None or given.is_geographic else given
        return Frame.around(np.zeros((1, 2)), None, flat, units)

    def size(outline: tuple[Floats, pyproj.CRS | None]) -> float:
        crs = outline[1] or given
        return float(np.ptp(outline[0], axis=0).sum()) * (1e5 if crs is not None and crs.is_geographic else 1)

    return Frame.around(*min(outlines, key=size), given, units)


def loaded(argument: Any) -> Any:
    """An argument that may be a table, read once and for all if it is."""
    return as_table(argument) if isinstance(argument, str | os.PathLike | pd.DataFrame | gpd.GeoSeries) else argument


def read_polygons(polygons: Any) -> tuple[Array, pyproj.CRS | None, Any]:
    """Geometries, their CRS and their row labels, from a table argument or from shapely geometries."""
    if isinstance(polygons, shapely.Geometry):
        polygons = [polygons]
    if isinstance(polygons, list | tuple | np.ndarray):
        if not all(isinstance(polygon, shapely.Geometry) for polygon in polygons):
            raise InputError("expected polygons. For a rectangle, use shapely.box(west, south, east, north).")
        geometry, crs, labels = np.array(polygons, dtype=object), None, range(len(polygons))
    else:
        table = as_table(polygons)
        if not has_geometry(table):
            raise InputError("the table has no geometry. Give a polygon layer.")
        geometry, crs, labels = table.geometry.to_numpy(), table.crs, table.index
    if not len(geometry) or (shapely.get_dimensions(geometry) != 2).any() or shapely.is_empty(geometry).any():
        raise InputError("there must be at least one row, and every row must be a polygon.")
    return geometry, crs, labels


def _dissolved(polygons: Array) -> Array:
    """One polygon in place of many that fit edge to edge, as atlas blocks do. That is far quicker than a union."""
    if len(polygons) < 100 or not np.isfinite(shapely.total_bounds(polygons)).all():
        return polygons
    with suppress(shapely.errors.ShapelyError):
        whole = shapely.coverage_union_all(polygons)
        if whole.is_valid and np.isclose(whole.area, shapely.area(polygons).sum(), rtol=1e-12, atol=0):
            return shapely.get_parts(whole)
    return polygons


def project_polygons(polygons: Array, crs: pyproj.CRS | None, frame: Frame) -> Array:
    projected = frame.project(polygons, crs)
    if not (np.abs(shapely.get_coordinates(projected)) < FARTHEST).all():
        raise InputError(
            "the polygons' coordinates are not valid in their CRS. Check the CRS and the order of the axes."
        )
    return repaired(projected)
