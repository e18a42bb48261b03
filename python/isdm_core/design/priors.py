"""Which prior each parameter has under each engine."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .. import _native
from ..arrays import Floats, floats
from ..errors import InputError, about, quoted, suggestion, warn
from .densities import Prior, restated
from .effects import Effect
from .latent import LatentModel
from .links import Link, natural_range
from .parameters import Parameters

_POWERS = {"variance": 2.0, "precision": -2.0}
"""A prior may name σ² or 1/σ² in place of any `.sigma`."""
_LKJ_SHAPE = 2.0
"""This shape makes the prior proportional to the correlation matrix's determinant, so it vanishes at singular ones."""
_PROBABILITY_SD, _LOG_SCALAR_SD, _SLOPE_SD, _INTERCEPT_SD = 2.5, 3.0, 5.0, 10.0
"""These are the SDs of MCMC's weak normal priors. Each is wide beside any effect that is plausible on its scale."""


@dataclass(frozen=True)
class Priors:
    """The priors that the user gave, and the defaults that go with them."""

    given: dict[int, Prior | None]
    """The keys are parameters' indices. `None` stands for no prior, where there would be a default."""
    wishart: dict[str, Floats]
    """An effect whose name is a key has that inverse Wishart prior on its components' covariance."""
    parameters: Parameters
    latent: LatentModel

    @classmethod
    def read(cls, given: object, parameters: Parameters, latent: LatentModel) -> Self:
        """Check the `priors` argument of a model."""
        if not isinstance(given, Mapping | None):
            raise InputError("priors must map names of parameters to distributions, such as scipy.stats.norm(0, 2).")
        priors: dict[int, Prior | None] = {}
        wishart, covariances = {}, _covariances(latent)
        for name, distribution in (given or {}).items():
            parameter, power = _parameter_named(name, parameters)
            if parameter not in parameters.names and name not in covariances:
                raise InputError(
                    f"priors names '{name}', which is not a parameter. {suggestion(name, parameters.names)}"
                )
            with about(f"the prior of '{name}'"):
                found: dict[int, Prior | None]
                if (effect := covariances.get(name)) is not None:
                    wishart[effect.name] = _wishart(distribution, effect)
                    found = dict.fromkeys(map(parameters.index, effect.covariance.hyperparameters))
                else:
                    index = parameters.names.index(parameter)
                    found = {index: _single(distribution, power, parameters.links[index])}
                for twice in found.keys() & priors.keys():
                    raise InputError(f"'{parameters.names[twice]}' has another prior already. Give only one.")
                priors |= found
        return cls(priors, wishart, parameters, latent)

    def latent_model(self, method: str) -> LatentModel:
        """Return the latent model with the method's joint priors on each effect's covariance."""

        def with_prior(effect: Effect) -> Effect:
            covariance = replace(effect.covariance, wishart=self.wishart.get(effect.name))
            is_left = any(self.parameters.index(each) not in self.given for each in covariance.correlations)
            return replace(
                effect, covariance=replace(covariance, lkj=_LKJ_SHAPE if is_left and method != "laplace" else None)
            )

        return LatentModel(tuple(map(with_prior, self.latent.effects)))

    def in_use(self, method: str, start: Floats, fixed: Collection[int], held: Collection[int]) -> dict[int, Prior]:
        """Return the priors of the free parameters, with the method's defaults. `start` is on the link scale."""
        parameters, priors = self.parameters, dict[int, Prior | None]()
        if method == "mcmc":
            priors |= {index: _weak(index, parameters, start) for index in range(len(parameters))}
        if method in ("auto", "variational", "mcmc"):
            priors |= {parameters.index(each): each.prior for each in self.latent.hyperparameters}
        for index in filter(self.given.get, held):
            warn(
                f"the prior of '{parameters.names[index]}' is not used, since the data do not tell that factor from "
                "the intercept, and it is held at 1. To give it a known value, use fixed."
            )
        priors |= self.given
        return {index: prior for index, prior in priors.items() if prior and index not in fixed and index not in held}

    def carried_to(self, given: Mapping[str, object], parameters: Parameters, latent: LatentModel) -> dict[str, object]:
        """Return those of this model's `priors` that keep their meaning in a model with fewer sources."""
        ours, theirs = _covariances(self.latent), _covariances(latent)

        def applies(name: str) -> bool:
            if name in ours:
                return name in theirs and ours[name].labels == theirs[name].labels
            return _parameter_named(name, parameters)[0] in parameters.names

        return {name: prior for name, prior in given.items() if applies(name)}


def _covariances(latent: LatentModel) -> dict[str, Effect]:
    """Return each effect under the name by which `priors` calls its covariance matrix."""
    return {f"{effect.name}.covariance": effect for effect in latent.effects}


def _parameter_named(name: str, parameters: Parameters) -> tuple[str, float]:
    """Return the parameter that a key of `priors` stands for, and the power of it that has the prior."""
    stem, _, last = str(name).rpartition(".")
    return (f"{stem}.sigma", _POWERS[last]) if last in _POWERS and f"{stem}.sigma" in parameters.names else (name, 1.0)


def _single(given: object, power: float, link: Link) -> Prior | None:
    """Check the distribution that was given for one parameter."""
    if given is None:
        return None
    prior, (low, high) = replace(restated(given), power=power), natural_range(link)
    if prior.support[0] >= high or prior.support[1] <= low:
        raise InputError(f"it allows none of the parameter's values, which lie between {low:g} and {high:g}.")
    return prior


def _weak(index: int, parameters: Parameters, start: Floats) -> Prior:
    """Return a weak normal prior. Intensity depends on the units, so an intercept's is centred on a rough fit."""
    group = parameters.owners[index]
    if group.is_probability:
        return Prior("normal", scale=_PROBABILITY_SD, on_link=True, internal=True)
    is_slope = index in parameters.groups[group].columns
    scale = _LOG_SCALAR_SD if group.link == "log" else _SLOPE_SD if is_slope else _INTERCEPT_SD
    return Prior("normal", location=float(parameters.internal(start)[index]), scale=scale, on_link=True, internal=True)


def _wishart(given: Any, effect: Effect) -> Floats:
    """Check an inverse Wishart distribution, and return it as `Unstructured` takes it."""
    count = effect.covariance.size
    if type(given).__name__ != "invwishart_frozen" or given.dim != count:
        raise InputError(
            f"expected scipy.stats.invwishart(df, scale), with a {count} by {count} scale for {quoted(effect.labels)}."
        )
    if 2 * len(effect.covariance.pairs) != count * (count - 1):
        raise InputError('it is for components that are all correlated. Use spatial="correlated".')
    return floats(np.append(given.df, given.scale))


def supported(start: Floats, priors: Mapping[int, Prior], parameters: Parameters) -> Floats:
    """Return starting values on the link scale, moved well within the priors' supports."""
    start = start.copy()
    for index, prior in priors.items():
        low, high = prior.ends_on(parameters.links[index])
        margin = min(0.5, (high - low) / 4)
        start[index] = np.clip(start[index], low + margin, high - margin)
    return start


def compile_priors(priors: Mapping[int, Prior], parameters: Parameters) -> _native.Priors:
    """Restate each prior as a density of a linear combination of the internal parameters."""
    entries = []
    for index, prior in priors.items():
        weights = np.eye(len(parameters))[index] if prior.internal else prior.power * parameters.to_link_scale[index]
        link = "identity" if prior.on_link else parameters.links[index]
        placing = (prior.location, prior.scale, *prior.support)
        entries.append((weights.tolist(), link, prior.density, prior.shapes, placing))
    return _native.Priors(entries)
