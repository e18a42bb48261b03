"""A fit's parameters and method in plain words."""

from typing import TYPE_CHECKING

from ..results.summary import METHODS

if TYPE_CHECKING:
    from ..results.fit import Fit

_LONE = {
    "sigma": "SD of the log of a catch",
    "zero": "log rate at which biomass makes a catch positive",
    "dispersion": "smaller means more overdispersed",
    "false_positive": "false records per unit of effort",
    "error": "variance of a distance, per unit of distance",
    "shape": "shape of its distribution or key",
    "rho": "dependence between neighbouring cells",
}


def meanings(fit: "Fit") -> list[str]:
    """One for each row of `params`."""
    owners = dict(zip(fit._parameters.names, fit._parameters.owners, strict=True))
    return [_meaning(fit, name, owners[name].name, owners[name].lone) for name in fit.params.index]


def _meaning(fit: "Fit", name: str, owner: str, is_lone: bool) -> str:
    (source, _, role), units = owner.rpartition("."), fit.model.region.units
    if owner.startswith("field.correlation["):
        return "correlation between two spatial fields"
    if is_lone:
        of_field = {"sigma": "size of the spatial field", "range": f"{units} over which the field is correlated"}
        return (_LONE if source in fit.model.sources else _LONE | of_field)[role]
    link = getattr(fit.model.sources.get(source), "link", None)
    is_held = any(fit._parameters.owners[place].name == owner for place in fit._held)
    scale = {
        "intensity": f"log density per {units}²",
        "occupancy": f"{fit.model._link} of occupancy",
        "detection": f"{link} of detection on a visit" if link else f"log of the detection scale in {units}",
        "capture": "log of relative capture" if is_held else "logit of capture",
        "bias": "log catchability" if hasattr(fit.model.sources.get(source), "catch") else "log reporting rate",
    }[role]
    return scale if name.endswith(".Intercept") else f"effect on {scale.split(' per ')[0].split(' in ')[0]}"


def method_of(fit: "Fit") -> str:
    model = fit.model
    field = ", plus a spatial field for the pattern that it leaves" if model.field else ""
    if model._link:
        start = f"Each site has a chance of being occupied, whose {model._link} is linear in the formula{field}."
    else:
        start = (
            f"Density is a surface whose log is linear in the formula{field}. Each survey is tied to it over the "
            "ground that it covered, through its own model of observation, and surveys are taken to be independent."
        )
    intervals = "quantiles of the posterior" if fit.method == "mcmc" else "normal on the log or link scale"
    priors = f" Priors were given for {', '.join(model.priors)}." if model.priors else ""
    return f"{start} It was fitted by {METHODS[fit.method]}. Intervals are at 95%, and are {intervals}.{priors}"
