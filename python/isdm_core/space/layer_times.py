"""Fitting a region's changing layers to a model, which has periods or has no time."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from ..errors import InputError, listing, warn
from .changing_layers import ChangingLayer
from .layers import Layer
from .region import StudyRegion, where_valued

_LEAST_LOSS = 0.001
"""The default boundary may lose this share of a layer's ground to gaps in some periods with no warning."""


def with_layers_for(region: StudyRegion, has_time: bool) -> StudyRegion:
    """Return the region with its changing layers, or for a model with no time with what takes their place."""
    if has_time:
        if not region.set_aside:
            return region
        stand_ins = {
            name for each in region.set_aside.values() if each.without_time for name in each.without_time.layers
        }
        kept = {name: each for name, each in region.layers.items() if name not in stand_ins - set(region.set_aside)}
        return replace(_with_layers(region, {**kept, **region.set_aside}), set_aside={})
    layers: dict[str, Layer] = {}
    aside: dict[str, ChangingLayer] = {}
    for name, layer in region.layers.items():
        if isinstance(layer, ChangingLayer) and layer.without_time is not None:
            aside[name] = layer
            layers |= layer.without_time.layers
        else:
            layers[name] = layer
    if not aside:
        return region
    # A table with no column that lasts still says where the region is.
    drawn = region.drawn if layers or region.drawn is not None else region.outline
    return replace(_with_layers(region, layers), set_aside={**region.set_aside, **aside}, drawn=drawn)


def _with_layers(region: StudyRegion, layers: Mapping[str, Layer]) -> StudyRegion:
    """Return the region with other layers, which its origin then names."""
    origin = region.origin.replace(where_valued(region.layers), where_valued(layers) if layers else "")
    return replace(region, layers=layers, origin=origin.replace(", ,", ",").removesuffix(", "))


def check_layers(
    region: StudyRegion, used: Iterable[str], columns: Collection[object] = (), classes: Collection[str] = ()
) -> None:
    """Refuse a used layer that lacks any of the region's periods, and warn of what is made of its steps.

    The sources' tables have these `columns`, and the formulas take the covariates in `classes` as classes.
    """
    for name in dict.fromkeys(used):
        layer = region.layers.get(name)
        if (aside := region.set_aside.get(name)) is not None and aside.without_time is not None:
            if layer is None and name not in columns:
                raise aside.needs_time
            if aside.without_time.warning:
                warn(aside.without_time.warning)
        if not isinstance(layer, ChangingLayer) or region.is_period(name):
            continue
        if region.periods is None:
            raise layer.needs_time
        is_class = name in region.categorical or layer.labels is not None
        layer.require(region.periods, is_class)
        if name in classes and not is_class and layer.averages(region.periods, is_class):
            raise InputError(
                f"a formula takes '{name}' as classes, but its steps would be averaged as numbers. Give the Region "
                f"categorical=['{name}'], so that each period has the commonest class."
            )
        for doubt in layer.doubts(region.periods, is_class):
            warn(doubt)


def bounded_for(region: StudyRegion, used: Collection[str]) -> StudyRegion:
    """Return the region of a model that uses these layers, and warn of ground that its default boundary leaves out."""
    if region.periods is None or region.drawn is not None or region.known_outline is not None:
        return region
    changing = {name: layer for name, layer in region.layers.items() if isinstance(layer, ChangingLayer)}
    for name, layer in changing.items():
        if name not in used or region.missing == "empty":
            continue
        if empty := layer.empty_periods(region.periods, name in region.categorical):
            raise InputError(
                f"covariate '{name}' has no values at all in {listing(empty, 12)}. Fill them in, or leave out those "
                "periods and their rows."
            )
        in_any, in_all, _ = layer.footprints(region.periods, name in region.categorical)
        if in_all.area < (1 - _LEAST_LOSS) * in_any.area:
            warn(
                f"covariate '{name}' has values in only some periods on {1 - in_all.area / in_any.area:.1%} of its "
                "ground, which is left out of the region so that totals can be compared. To keep it, give the "
                'Region a boundary, or missing="empty" if a gap holds no habitat.'
            )
    unused = frozenset(changing).difference(used)
    return region if unused == region.unused else replace(region, unused=unused)
