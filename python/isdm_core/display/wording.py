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
    if is_lone and source not in fit.model.sources:
        return {"sigma": "size of the spatial field", "range": f"{units} over which the field is correlated"}.get(
            role
        ) or _LONE[role]
    if is_lone:
        return _LONE[role]
    link = getattr(fit.model.sources.get(source), "link", None)
    scale = {
        "intensity": f"log density per {units}²",
        "occupancy": f"{fit.model._link} of occupancy",
        "detection": f"{link} of detection on a visit" if link else f"log of the detection scale in {units}",
        "capture": "log of relative capture"
        if any(fit._parameters.owners[k].name == owner for k in fit._held)
        else "logit of capture",
        "bias": "log catchability" if hasattr(fit.model.sources.get(source), "catch") else "log reporting rate",
    }[role]
    return scale if name.endswith(".Intercept") else f"effect on {scale.split(' per ')[0].split(' in ')[0]}"


def method_of(fit: "Fit") -> str:
    model = fit.model
    field = ", plus a spatial field for the pattern that it leaves" * (model.field is not None)
    if model._link:
        start = f"Each site has a chance of being occupied, whose {model._link} is linear in the formula{field}."
    else:
        start = (
            f"Density is a surface whose log is linear in the formula{field}. Each survey is tied to it over the "
            "ground that it covered, through its own model of observation, and surveys are taken to be independent."
        )
    intervals = "quantiles of the posterior" if fit.method == "mcmc" else "normal on the log or link scale"
    priors = "" if not model.priors else f" Priors were given for {', '.join(model.priors)}."
    return f"{start} It was fitted by {METHODS[fit.method]}. Intervals are at 95%, and are {intervals}.{priors}"
