"""A fit's parameters and method in plain words."""

import re

from ..assessment.checked import CheckedFit
from ..design.effects import Effect, SmoothEffect, SpatialField
from ..design.groups import Hyperparameter, ScalarParameter
from ..prediction.parameter_tables import parameter_table
from ..prediction.surface import Surface
from .summary import METHODS

_SCALARS = {
    "sigma": "SD of the log of a catch",
    "zero": "log rate at which biomass makes a catch positive",
    "dispersion": "smaller means more overdispersed",
    "false_positive": "false records per unit of effort",
    "error": "variance of a distance, per unit of distance",
    "power": "the variance of a catch grows as its mean to this power",
    "shape": "shape of its distribution or key",
}
_CAVEATS = {
    "individuals": ", each being whatever the surveys record as one: an animal, a nest or a plant.",
    "groups": ", and not of animals: the sightings' sizes are not used.",
}


def what_is_counted(surface: Surface, per: str = "") -> str:
    """Return a sentence that says what a total is of."""
    if surface.relative:
        return "These are relative."
    if surface.counts.startswith("biomass"):
        return f"This is the expected {surface.counts}{per}."
    return f"This is the expected number of {surface.counts}{per}" + _CAVEATS.get(surface.counts, ".")


def meanings(fit: CheckedFit) -> list[str]:
    """Return the meaning of each row of `params`."""
    parameters = fit.model.parameters
    return [_meaning(fit, parameters.names.index(name)) for name in parameter_table(fit).index]


def _meaning(fit: CheckedFit, index: int) -> str:
    parameters, units = fit.model.parameters, fit.model.region.units
    group = parameters.owners[index]
    source = fit.model.sources.get(group.source or "")
    if isinstance(group, Hyperparameter):
        effect = next(effect for effect in fit.model.latent.effects if group in effect.hyperparameters)
        is_of_field = isinstance(effect, SpatialField)
        if (periods := fit.surface.periods) is not None and _is_of_time(effect, group):
            return f"correlation of the field from one {periods.noun} to the next"
        return {
            "sd": _size_of(effect, group),
            "range": f"{units} over which the field is correlated",
            "dependence": f"dependence between neighbouring {'cells' if is_of_field else 'levels'}",
            "correlation": f"correlation between two {'spatial fields' if is_of_field else 'effects'}",
            "anisotropy": "the field's reach along its long axis, over that across it",
            "angle": "the long axis, in degrees anticlockwise from east",
        }[group.role]
    if isinstance(group, ScalarParameter):
        is_tweedie = group.role == "dispersion" and hasattr(source, "catch")
        return "variance of a catch whose mean is 1" if is_tweedie else _SCALARS[group.role]
    link, is_held = getattr(source, "link", None), any(parameters.owners[held] is group for held in fit.scaling.held)
    scale = {
        "intensity": f"log density per {units}²",
        "occupancy": f"{fit.model.arguments.link} of occupancy",
        "detection": f"{link} of detection on a visit" if link else f"log of the detection scale in {units}",
        "capture": "log of relative capture" if is_held else "logit of capture",
        "zero": _SCALARS["zero"],
        "bias": "log catchability" if hasattr(source, "catch") else "log reporting rate",
    }[group.role]
    own_level = re.search(r"\.C\((\w+)\)\[(?!T\.)[^]]*\]$", parameters.names[index])
    if fit.surface.periods and own_level and own_level[1] in fit.surface.periods.names:
        return f"{scale} in that {fit.surface.periods.noun}"
    is_intercept = index in parameters.groups[group].intercepts
    return scale if is_intercept else f"effect on {scale.split(' per ')[0].split(' in ')[0]}"


def _is_of_time(effect: Effect, group: Hyperparameter) -> bool:
    return isinstance(effect, SpatialField) and effect.temporal is not None and group in effect.temporal.hyperparameters


def _size_of(effect: Effect, sd: Hyperparameter) -> str:
    """Return the meaning of one of an effect's SDs."""
    if isinstance(effect, SmoothEffect):
        return "how far the curve bends"
    is_slope = sd in effect.covariance.sds and effect.slope(effect.covariance.sds.index(sd)) is not None
    if isinstance(effect, SpatialField) and effect.temporal is not None and not is_slope:
        return "size of each step of the field" if effect.temporal.kind == "rw" else "size of the field in one period"
    if isinstance(effect, SpatialField):
        return "SD of the slope from place to place" if is_slope else "size of the spatial field"
    return "SD of the slope between levels" if is_slope else "SD between levels"


def method_of(fit: CheckedFit) -> str:
    model = fit.model
    field = ", plus a spatial field for the pattern that it leaves" if model.latent.fields else ""
    if model.arguments.link:
        start = (
            f"Each site has a chance of being occupied, whose {model.arguments.link} is linear in the formula{field}."
        )
    else:
        start = (
            f"Density is a surface whose log is linear in the formula{field}. Each survey is tied to it over the "
            "ground that it covered, through its own model of observation, and surveys are taken to be independent."
        )
    if (periods := model.region.periods) is not None and model.arguments.link:
        start += f" A site has a state of its own in each {periods.noun}."
    elif periods is not None:
        start += f" Density is constant within a {periods.noun}, and a row that spans several sees their mean."
    if model.latent.smooths:
        start += " Smooths are penalised splines, and the data set how much they bend."
    if model.latent.random_effects:
        start += " The levels of a random effect are drawn from a normal distribution, over which maps and totals "
        start += "average where no layer gives the level."
    intervals = "quantiles of the posterior" if fit.optimum.method == "mcmc" else "normal on the log or link scale"
    if (marginals := fit.optimum.marginals) is not None:
        integrated = model.parameters.names[marginals.integrated]
        intervals += f", except that those of the parameters have {integrated} integrated out"
    priors = f" Priors were given for {', '.join(model.arguments.priors)}." if model.arguments.priors else ""
    return f"{start} It was fitted by {METHODS[fit.optimum.method]}. Intervals are at 95%, and are {intervals}.{priors}"
