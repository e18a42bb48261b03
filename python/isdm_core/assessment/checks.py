"""The checks that every fit gets. Each failure says what is wrong and what to do."""

from collections.abc import Iterator, Mapping

import numpy as np

from ..compiler.scale import Scaling
from ..design.groups import ScalarParameter
from ..design.parameters import Parameters
from ..errors import listing
from ..inference.task import Optimum
from ..prediction.fitted import FittedModel
from ..sources.base import Survey
from .chain_checks import chain_checks
from .check import Check
from .latent_checks import latent_checks

_MAX_INTERNAL_SE = 3.0
"""An SE above this, for a typical value of the covariate, spans a factor of 100,000 in its interval."""
_MIN_PART_IN_FLAT = 0.1
"""A parameter with a smaller part in a flat direction only trades with a runaway one, and is not at its own limit."""
_MIN_PART_IN_WEAK = 0.2
"""A weakly identified direction is put down to the parameters whose part in it exceeds this share of the greatest."""
_NEAR_END_OF_PRIOR = 1e-3
"""On the link scale, a search that is stopped by a prior's end gets far nearer to it than this."""


def run_checks(fit: FittedModel) -> list[Check]:
    """Return the checks that need no further pass over the data."""
    optimum, parameters, surveys = fit.optimum, fit.model.parameters, fit.model.surveys
    fitting = (
        chain_checks(optimum.sample, parameters)
        if optimum.sample is not None
        else [_convergence(fit), *_identifiability(fit)]
    )
    return [
        *fitting,
        _precision(optimum, parameters),
        _scale(fit.scaling, surveys),
        _amount(surveys),
        *latent_checks(fit),
    ]


def _amount(surveys: Mapping[str, Survey]) -> Check:
    problem = " ".join(f"{name} has {survey.doubt}." for name, survey in surveys.items() if survey.doubt)
    return Check("data", problem, "Add data, or hold those parameters with fixed." if problem else "")


def _scale(scaling: Scaling, surveys: Mapping[str, Survey]) -> Check:
    if not scaling.clashing:
        return Check("scale")
    problem = (
        f"The rows of {listing(scaling.clashing)} have no area, so each is taken to cover one square unit. "
        "If that is not so, it distorts the scale that the other sources give."
    )
    sources = [surveys[name].context.source for name in scaling.clashing]
    remedy = (
        'Use aggregate="sum"'
        if any(getattr(each, "aggregate", "") == "mean" for each in sources)
        else "Give radius or area"
    )
    own_factor = ', or let the source have its own factor with bias="~ 1"' * all(
        hasattr(each, "bias") for each in sources
    )
    return Check("scale", problem, f"{remedy}{own_factor}.")


def _convergence(fit: FittedModel) -> Check:
    if fit.optimum.failure is None:
        return Check("convergence")
    problem = f"The fit did not converge: {fit.optimum.failure}."
    remedy = "Raise max_iterations, simplify the model, or hold a doubtful parameter with fixed."
    if names := _at_end_of_prior(fit):
        problem += f" It ran into the end of the prior of {listing(names)}, where a normal interval does not hold."
        remedy = 'Widen that prior, hold the parameter with fixed, or use method="mcmc".'
    return Check("convergence", problem, remedy, fatal=True)


def _at_end_of_prior(fit: FittedModel) -> list[str]:
    """List the free parameters whose estimates lie at an end of the support of the prior that the user gave."""
    parameters, estimates = fit.model.parameters, fit.optimum.estimates
    return [
        parameters.names[index]
        for index, prior in fit.model.priors.given.items()
        if prior is not None and estimates.free[index]
        if np.abs(prior.ends_on(parameters.links[index]) - estimates.values[index]).min() < _NEAR_END_OF_PRIOR
    ]


def _identifiability(fit: FittedModel) -> Iterator[Check]:
    optimum, parameters, surveys = fit.optimum, fit.model.parameters, fit.model.surveys
    unidentified, owners = np.flatnonzero(optimum.estimates.unidentified), parameters.owners
    if optimum.failure and optimum.latent and all(survey.observed for survey in surveys.values()):
        unidentified = unidentified[:0]  # away from the optimum, the curvature says nothing of what the data identify
    leading, values = optimum.estimates.in_flat(_MIN_PART_IN_FLAT), optimum.estimates.values
    at_limit = {
        index: owner.limit
        for index in unidentified
        if leading[index] and isinstance(owner := owners[index], ScalarParameter) and owner.is_at_limit(values[index])
    }
    field_sds = [parameters.index(field.covariance.sds[0]) for field in fit.model.latent.fields]
    if names := [parameters.names[index] for index in unidentified if index not in at_limit]:
        empty = [name for name, survey in surveys.items() if survey.observed == 0]
        cause = (
            f"The species was never recorded in {listing(empty)}."
            if empty
            else "The field has collapsed to nothing, so fit the model without it."
            if any(index in at_limit for index in field_sds)
            else f"They trade with {listing(parameters.names[index] for index in at_limit)}, which the data leave open."
            if at_limit and leading.sum() == len(at_limit)
            else "Either their covariates are constant or collinear where the surveys were, or an estimate runs to "
            "infinity, as it does for a level with only zeros, very few records, or a detection function "
            "that does not fall."
        )
        problem = f"The data do not identify {listing(names, 20)}. {cause}"
        yield Check("identifiability", problem, "Remove or merge terms, or hold one of these with fixed.", fatal=True)
    else:
        yield Check("identifiability")
    problem = " ".join(
        f"{parameters.names[index]} is at the end of its range: {limit}." for index, limit in at_limit.items()
    )
    yield Check("limits", problem, "The other estimates hold." if problem else "")


def _precision(optimum: Optimum, parameters: Parameters) -> Check:
    """Find directions that are identified, but so weakly that a Wald interval cannot be trusted."""
    estimates = optimum.estimates
    internal = parameters.internal(estimates.root)
    weak = np.linalg.norm(internal, axis=0) > _MAX_INTERNAL_SE
    share = np.abs(estimates.root[:, weak]) * estimates.sizes[:, None]
    involved = (share > _MIN_PART_IN_WEAK * share.max(axis=0, initial=0)).any(axis=1)
    errors = np.linalg.norm(internal, axis=1)
    involved |= np.array([group.max_se < sd for group, sd in zip(parameters.owners, errors, strict=True)], dtype=bool)
    if not (involved := involved & ~estimates.unidentified).any():
        return Check("precision")
    names = listing((name for name, is_involved in zip(parameters.names, involved, strict=True) if is_involved), 20)
    problem = f"The likelihood is nearly flat in {names}, so their estimates and intervals are unreliable."
    return Check("precision", problem, "Simplify the model, add data, or hold one of them with fixed.")
