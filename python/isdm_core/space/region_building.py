"""Choosing a region's projection, and placing its boundary and its layers in it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pyproj
import shapely

from ..arrays import Bounds, Floats
from ..errors import InputError, about, counted, quoted, warn
from .cell_areas import CellArea
from .cell_tables import shares_of
from .changing_layers import grids_of
from .covariates import SCATTERED_CLASSES, Given, Kriging
from .frame import Frame, likely_cause
from .layer_building import Layers, build_layers
from .planes import angular_radius, degrees_of, in_kilometres, in_km_evidence, points_over
from .polygon_tables import project_polygons, read_polygons
from .polygons import dissolved
from .region import StudyRegion, where_valued

Outline = tuple[Floats, pyproj.CRS | None]
"""Points that span some ground go with their CRS, if they have one."""

_WIDE_DEGREES = 30
"""Layers of a greater angular radius may have values in a part, such as a single sea, that suits another plane."""


def empty_region(units: str = "m", crs: pyproj.CRS | None = None, missing: str | None = None) -> StudyRegion:
    """Return a region with no boundary and no layers."""
    return StudyRegion(Frame.flat(None if crs is None or crs.is_geographic else crs, units), crs, missing)


def filled_region(
    region: StudyRegion,
    given: Mapping[str, Given],
    boundary: object,
    kriging: Kriging,
    *,
    frame: Frame | None = None,
    cell_area: CellArea = False,
) -> StudyRegion:
    """Return an empty region with a boundary and covariates placed in it, in `frame` or in one that suits them."""
    polygons, boundary_crs = np.empty(0, object), None
    if boundary is not None:
        with about("boundary"):
            polygons, boundary_crs, _ = read_polygons(boundary)
            polygons = dissolved(polygons)
    known = [crs for crs in (boundary_crs, *(covariate.crs for covariate in given.values())) if crs is not None]
    crs = region.given_crs or min(known, key=lambda crs: crs.is_engineering, default=None)
    given = {name: covariate.taken_to_be_in(crs, region.units) for name, covariate in given.items()}
    distinct = {id(covariate.data): covariate for covariate in given.values()}
    outlines = {key: (covariate.outline(crs), covariate.crs) for key, covariate in distinct.items()}
    drawn = None if boundary is None else (points_over(polygons, boundary_crs or crs), boundary_crs)
    if frame is None:
        study = [drawn] if drawn else list(outlines.values())
        if not drawn and all(_is_wide(outline, crs) for outline in study):
            study = [(covariate.outline(crs, of_values=True), covariate.crs) for covariate in distinct.values()]
        region = placed_around(region, study, crs, smallest=True)
    else:
        region = replace(region, frame=frame, given_crs=crs)
    if boundary is not None:
        with about("boundary"):
            outline = shapely.union_all(project_polygons(polygons, boundary_crs, region.frame))
            if not outline.area > 1e-12 * outline.length**2:
                raise InputError("it encloses no area. Redraw it.")
        region = replace(region, drawn=outline)
    built = build_layers(given, region.frame, region.drawn, False if boundary is not None else cell_area, kriging)
    region = replace(region, layers=built.layers, notes=[*region.notes, *built.notes])
    for name in region.categorical.intersection(region.kriged):
        raise InputError(f"covariate '{name}': {SCATTERED_CLASSES}")
    placed = {name: covariate for name, covariate in given.items() if name in region.layers}
    _check_overlap(region, placed, {name: outlines[id(covariate.data)] for name, covariate in placed.items()}, drawn)
    if boundary is None:
        return _bounded_by_layers(region, built, cell_area)
    if cell_area:
        raise InputError("give boundary or cell_area, not both: each says how much of a cell counts.")
    if isinstance(boundary, str | os.PathLike):
        return replace(region, origin=f"the boundary in '{os.path.basename(boundary)}'")
    return replace(region, origin="the boundary that was given")


def _is_wide(outline: Outline, crs: pyproj.CRS | None) -> bool:
    degrees = degrees_of(outline[0], outline[1] or crs)
    return bool(len(degrees)) and angular_radius(degrees) > _WIDE_DEGREES


def placed_around(
    region: StudyRegion, outlines: Sequence[Outline], crs: pyproj.CRS | None, smallest: bool = False
) -> StudyRegion:
    """Return an empty region with a frame that suits all the outlines, where bare coordinates are in `crs`.

    With `smallest` it need only suit the smallest of them, since a layer may cover the world.
    """
    units, notes = region.units, []
    if not outlines:
        return replace(region, frame=empty_region(units, crs).frame, given_crs=crs)
    for xy, stated in outlines:
        if (taken := stated or crs) is None or (evidence := in_km_evidence(xy, taken, units == "km")) is None:
            continue
        if evidence == "outside" and stated is None and units == "km":
            notes.append(f"x and y are taken in km, since in m they would lie far outside {taken.name}.")
            crs = in_kilometres(taken)
        else:
            warn(
                f"the coordinates lie {'far outside the area' if evidence == 'outside' else 'close by the origin'} "
                f"of {taken.name}, whose unit is m, and within it if they are in km. If they are, multiply them "
                "by 1000, or every area will be a million times too small."
            )
        break
    degrees = [each for xy, stated in outlines if len(each := degrees_of(xy, stated or crs))] or [np.empty((0, 2))]
    study = min(degrees, key=angular_radius) if smallest and len(degrees) > 1 else np.vstack(degrees)
    return replace(region, frame=Frame.around(study, crs, units), given_crs=crs, notes=notes)


def _bounded_by_layers(region: StudyRegion, built: Layers, cell_area: CellArea) -> StudyRegion:
    """Settle what ground counts where no boundary is given."""
    layers = region.layers
    if cell_area and not built.grids:
        raise InputError("cell_area is for a table of the centres of cells, and no covariate is one. Leave it out.")
    origin = where_valued(layers)
    if built.grids:
        with about("covariates"):
            found = ((grid, shares_of(grid, cell_area)) for grid in built.grids)
            grid, shares = next((pair for pair in found if pair[1] is not None), (built.grids[0], None))
        if not layers:
            region = replace(region, drawn=grid.layer(np.ones(grid.count)).footprint())
        origin = f"a grid of {counted(grid.count, 'cell')}" + f", {origin}" * bool(layers)
        if shares is not None:
            region, origin = replace(region, shares=shares[0]), f"{origin}, {shares[1]}"
    if kriged := region.kriged:
        if len(kriged) == len(layers):
            origin = "the convex hull of scattered points"
        warn(
            f"the points of {quoted(kriged)} are not the centres of a grid's cells, so they are kriged, and with "
            "no boundary the region reaches over their convex hull. Totals then include any land, water or other "
            "unsurveyed ground between them. Give a boundary, or for cells a column of their areas in cell_area."
        )
    return replace(region, origin=origin)


def _meets(bounds: Bounds, other: Bounds) -> bool:
    return bool(np.isfinite(bounds).all() and shapely.box(*bounds).intersects(shapely.box(*other)))


def _check_overlap(
    region: StudyRegion, given: Mapping[str, Given], outlines: Mapping[str, Outline], boundary: Outline | None
) -> None:
    """Refuse a layer that misses the boundary or the other layers, and name the likely cause."""
    parts: list[tuple[str, Floats, pyproj.CRS | None, Bounds]] = []
    if boundary is not None:
        parts.append(("the boundary", *boundary, tuple(shapely.bounds(region.drawn))))
    for name, outline in outlines.items():
        parts.append((f"covariate '{name}'", *outline, region.layers[name].bounds))
    if not parts:
        return
    first, _, first_crs, first_bounds = next((part for part in parts if part[2] is not None), parts[0])
    for name, xy, crs, bounds in parts:
        if not _meets(bounds, first_bounds):
            lacks = " It has no CRS; give it one." if crs is None and region.given_crs is not None else ""
            raise InputError(f"{name} misses {first}. {likely_cause(xy, crs, region.frame, first_bounds)}{lacks}")
    for name, covariate in given.items():
        if not all(_meets(each.bounds, first_bounds) for each in grids_of(region.layers[name])):
            raise InputError(f"some periods of covariate '{name}' miss {first}. Check the CRS and the extent of each.")
        if covariate.is_bare_raster and first_crs is not None:
            warn(f"covariate '{name}' has no CRS. It falls on the region, so it is taken to be in the region's.")
