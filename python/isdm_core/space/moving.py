"""A fit's region with other layers, or with another boundary."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from ..errors import InputError, about, quoted, warn
from .covariates import Given
from .layers import RasterLayer
from .planes import degrees_of, points_over
from .polygon_tables import loaded, read_polygons
from .polygons import common_part
from .region import Region


def moved(fitted: Region, given: dict[str, Given], boundary: Any, needed: Iterable[str], has_field: bool) -> Region:
    """If the new region lies elsewhere and needs nothing that is tied to the fit's plane, it has a plane of its own."""
    frame, kept = (
        fitted._frame,
        {name: fitted._layers[name] for name in needed if name in fitted._layers and name not in given},
    )
    is_near = fitted._has_extent and all(_meets(fitted, covariate) for covariate in given.values())
    keeps_frame = has_field or is_near or bool(kept)
    has_crs = any(covariate.crs is not None for covariate in given.values())
    crs = None if has_crs and not keeps_frame else frame.given
    if boundary is not None and keeps_frame and _goes_far(fitted, boundary := loaded(boundary)):
        tied = [name for name, layer in kept.items() if not isinstance(layer, RasterLayer)]
        if has_field or tied:
            what = "the field" if has_field else f"the polygons of {quoted(tied)}"
            remedy = "Fit a model without one" if has_field else "Give them again as covariates"
            raise InputError(f"the boundary goes far beyond the fit's region, and so beyond {what}. {remedy}.")
        keeps_frame = False

    region = Region(units=fitted.units, missing=fitted.missing)
    region.categorical, region._crs = fitted.categorical, crs
    region._place(
        given,
        boundary,
        fitted.units,
        frame if keeps_frame else None,
        False if boundary is not None or is_near else None,
    )
    for name, covariate in given.items():
        if covariate.is_bare_raster and not has_crs and fitted.crs is not None:
            warn(f"covariate '{name}' has no CRS, so it is taken to be in the fit's.")
    if boundary is None and is_near:
        region._shares, region._origin = fitted._shares, fitted._origin
        _keep_within(region, fitted._outline)
    elif boundary is None and fitted._has_extent:
        warn(
            f"the new layers lie elsewhere than the fit's region, so results are for all their "
            f"{region.area:.4g} {fitted.units}2."
        )
        if kept:  # The boundary does not follow their edges, so a gap in them is real.
            region._drawn = region._outline
    if not keeps_frame:
        kept = {name: replace(own, frame=region._frame) for name, own in kept.items() if isinstance(own, RasterLayer)}
    region._layers = kept | region._layers
    return region


def _meets(region: Region, covariate: Given) -> bool:
    covariate = covariate.taken_to_be_in(region._frame.given, region.units)
    xy = region._frame.points(covariate.outline(region._frame.given), covariate.crs)
    return shapely.multipoints(xy[np.isfinite(xy).all(axis=1)]).envelope.intersection(region._outline).area > 0


def _goes_far(region: Region, boundary: Any) -> bool:
    with about("boundary"):
        polygons, own, _ = read_polygons(boundary)
    crs = own or region._frame.given
    return not region._frame.holds(degrees_of(points_over(polygons, crs), crs)).all()


def _keep_within(region: Region, fitted: shapely.Geometry) -> None:
    """Take as the boundary a fit's own, or as much of it as the layers cover."""
    boxes = (shapely.box(*layer.bounds) for layer in region._layers.values())
    if all(box.intersection(fitted).area > 0.99 * fitted.area for box in boxes):
        region._drawn = fitted
        return
    region._drawn = common_part(region._outline, fitted)
    del region._outline
    warn(
        f"the new layers cover only {region.area:.4g} of the fit's {fitted.area:.4g} {region.units}2, and "
        "results are for that part. For other ground, give a boundary."
    )
