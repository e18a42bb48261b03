"""Trying a model file's arguments for the fit and its results, so that faults show before a long fit and not after."""

import inspect
import warnings
from collections.abc import Mapping
from typing import Any

from ..api.models import Model, unwrap_model
from ..compiler.fitting import FitOptions
from ..errors import Faults, InputWarning, require_choice
from ..prediction.areas import read_areas
from ..prediction.distributions import normal_quantile
from ..prediction.maps import grid_of
from ..prediction.surface import Surface
from ..prediction.totals import TOTAL_METHODS
from ..sources.draw import generator


def option_faults(model: Model, fit: Mapping[str, object], outputs: Mapping[str, Mapping[str, object]]) -> list[str]:
    faults, surface = Faults(), Surface.blank(unwrap_model(model))
    with faults.about("[fit]"):
        defaults = {name: parameter.default for name, parameter in inspect.signature(model.fit).parameters.items()}
        given = defaults | dict(fit)
        FitOptions.checked(unwrap_model(model), **{name: value for name, value in given.items() if name != "progress"})
    for name, options in outputs.items():
        with faults.about(f"[{name}]"):
            if options and name != "report":
                surface.require_layers()
            for key, value in options.items():
                _try(surface, key, value)
    return faults


def _try(surface: Surface, key: str, value: Any) -> None:
    """Do the first thing that `map`, `abundance` or `report` does with the argument."""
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
