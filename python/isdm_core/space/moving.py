"""A fit's region with other layers, or with another boundary."""

from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np
import shapely

from ..errors import InputError, about, quoted, warn
from .argument_types import PolygonsLike
from .changing_layers import ChangingLayer, grids_of
from .covariates import Given, Kriging
from .frame import Frame
from .layer_times import bounded_for, check_layers, with_layers_for
from .layers import Layer, RasterLayer
from .planes import degrees_of, points_over
from .polygon_tables import loaded, read_polygons
from .polygons import common_part
from .region import StudyRegion
from .region_building import empty_region, filled_region


def moved(
    fitted: StudyRegion,
    given: dict[str, Given],
    boundary: PolygonsLike | None,
    needed: Iterable[str],
    has_field: bool,
    kriging: Kriging,
    classes: Collection[str] = (),
) -> StudyRegion:
    """Return the fit's region with the `given` layers and any new boundary, and with its other `needed` layers.

    If the new region lies elsewhere and needs nothing that is tied to the fit's plane, it has a plane of its own. The
    formula takes the covariates in `classes` as classes.
    """
    frame, kept = (
        fitted.frame,
        {name: fitted.layers[name] for name in needed if name in fitted.layers and name not in given},
    )
    is_near = fitted.has_extent and all(_meets(fitted, covariate) for covariate in given.values())
    keeps_frame = has_field or is_near or bool(kept)
    has_crs = any(covariate.crs is not None for covariate in given.values())
    crs = None if has_crs and not keeps_frame else frame.given
    if boundary is not None and keeps_frame and _goes_far(fitted, boundary := loaded(boundary)):
        tied = [
            name for name, layer in kept.items() if not all(isinstance(each, RasterLayer) for each in grids_of(layer))
        ]
        if has_field or tied:
            what = "the field" if has_field else f"the polygons of {quoted(tied)}"
            remedy = "Fit a model without one" if has_field else "Give them again as covariates"
            raise InputError(f"the boundary goes far beyond the fit's region, and so beyond {what}. {remedy}.")
        keeps_frame = False

    region = filled_region(
        replace(
            empty_region(fitted.units, crs, fitted.missing), categorical=fitted.categorical, periods=fitted.periods
        ),
        given,
        boundary,
        kriging,
        frame=frame if keeps_frame else None,
        cell_area=False if boundary is not None or is_near else None,
    )
    region = with_layers_for(region, fitted.periods is not None)
    check_layers(region, given, classes=classes)
    for name, covariate in given.items():
        if covariate.is_bare_raster and not has_crs and fitted.crs is not None:
            warn(f"covariate '{name}' has no CRS, so it is taken to be in the fit's.")
    if boundary is None and is_near:
        region = _within(replace(region, shares=fitted.shares, origin=fitted.origin), fitted.outline)
    elif boundary is None and fitted.has_extent:
        region = bounded_for(region, given)
        warn(
            f"the new layers lie elsewhere than the fit's region, so results are for all their "
            f"{region.area:.4g} {fitted.units}2."
        )
        if kept:  # The boundary does not follow the edges of the kept layers, so a gap in them is real.
            region = replace(region, drawn=region.outline)
    if not keeps_frame:
        kept = {name: _in_frame(layer, region.frame) for name, layer in kept.items()}
    return replace(region, layers={**kept, **region.layers}) if kept else region


def _in_frame(layer: Layer, frame: Frame) -> Layer:
    assert isinstance(layer, RasterLayer | ChangingLayer)
    return layer.in_frame(frame) if isinstance(layer, ChangingLayer) else replace(layer, frame=frame)


def _meets(region: StudyRegion, covariate: Given) -> bool:
    covariate = covariate.taken_to_be_in(region.frame.given, region.units)
    xy = region.frame.points(covariate.outline(region.frame.given), covariate.crs)
    return shapely.multipoints(xy[np.isfinite(xy).all(axis=1)]).envelope.intersection(region.outline).area > 0


def _goes_far(region: StudyRegion, boundary: PolygonsLike) -> bool:
    with about("boundary"):
        polygons, stated, _ = read_polygons(boundary)
    crs = stated or region.frame.given
    return not region.frame.holds(degrees_of(points_over(polygons, crs), crs)).all()


def _within(region: StudyRegion, fitted: shapely.Geometry) -> StudyRegion:
    """Return the region with the fit's boundary, or with as much of that as the layers cover."""
    boxes = (shapely.box(*layer.bounds) for layer in region.layers.values())
    if all(box.intersection(fitted).area > 0.99 * fitted.area for box in boxes):
        return replace(region, drawn=fitted)
    region = replace(region, drawn=common_part(region.outline, fitted))
    warn(
        f"the new layers cover only {region.area:.4g} of the fit's {fitted.area:.4g} {region.units}2, and "
        "results are for that part. For other ground, give a boundary."
    )
    return region
