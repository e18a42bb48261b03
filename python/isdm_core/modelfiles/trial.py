"""Trying a model file's arguments for the fit and its results, so that faults show before a long fit and not after."""

import inspect
import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..api.models import Model, unwrap_model
from ..compiler.fitting import FitOptions
from ..errors import Faults, InputError, InputWarning, require_choice
from ..prediction.areas import read_areas
from ..prediction.distributions import normal_quantile
from ..prediction.maps import grid_of
from ..prediction.series import between
from ..prediction.surface import Surface
from ..prediction.timeline import Timeline
from ..prediction.totals import TOTAL_METHODS, sums_over
from ..sources.draw import generator
from ..space.cover import cover_by_period
from ..space.polygons import tiles
from ..space.supports import Supports


def option_faults(model: Model, fit: Mapping[str, object], outputs: Mapping[str, Mapping[str, object]]) -> list[str]:
    faults, surface = Faults(), Surface.blank(unwrap_model(model))
    with faults.about("[fit]"):
        defaults = {name: parameter.default for name, parameter in inspect.signature(model.fit).parameters.items()}
        given = defaults | dict(fit)
        FitOptions.checked(unwrap_model(model), **{name: value for name, value in given.items() if name != "progress"})
    for name, options in outputs.items():
        with faults.about(f"[{name}]"):
            if name == "trend":
                _try_trend(surface, options)
            elif options and name != "report":
                surface.require_layers()
            for key, value in options.items():
                _try(surface.during(options.get("period")), key, value)
    return faults


def try_map(surface: Surface) -> None:
    """Sum the first period over the region, and look for gaps in the others. Only a layer that changes can have any."""
    region, (first, *others) = surface.region, surface.positions
    sums_over(replace(surface, chosen=[first]), None, None)
    if not others or not (names := [name for name in region.layers_among(surface.variables) if region.changes(name)]):
        return
    filled, unfilled = set[str](), set[str]()
    for part in tiles(np.array([region.outline]), surface.nodes_at_once / 4 * surface.cell_area)[0]:
        for covered in cover_by_period(region, Supports.of(np.array([part])), names, others):
            filled, unfilled = filled | set(covered.filled), unfilled | set(covered.unfilled)
    surface.report_gaps(filled, unfilled, "the region")


def _try_trend(surface: Surface, options: Mapping[str, object]) -> None:
    timeline = Timeline(surface, surface.require_periods("a trend"))
    between(surface, options.get("start", timeline.ends[0]), options.get("end", timeline.ends[1]), "a trend")
    if "areas" in options and surface.link:
        raise InputError("an occupancy model's trend is of all its sites. Leave areas out.")
    if "areas" in options:
        surface.require_layers()
    elif reason := timeline.why_no_index:
        raise InputError(reason)


def _try(surface: Surface, key: str, value: Any) -> None:
    """Do the first thing that `map`, `abundance`, `trend` or `report` does with the argument."""
    match key:
        case "per":
            surface.unit(value)
        case "level":
            normal_quantile(value)
        case "method":
            require_choice("method", value, TOTAL_METHODS)
        case "draws":
            surface.posterior.simulating(value, generator(0))
        case "seed":
            generator(value)
        case "resolution":
            grid_of(surface, value)
        case "areas":
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", InputWarning)  # any warning is given when the totals are made
                read_areas(surface, value)
