"""Predictions where a random effect has no value.

Where no level is given, a result is the mean over all the levels that the effect's distribution could give. Where a new
level is given, the mean is the same, but the interval is that of one such level.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse, special

from ..arrays import Floats, Ints
from ..design.groups import Hyperparameter
from ..design.latent import LEVEL_NUMBERS, UnknownLevels
from ..design.predictor import Design

_NODES = np.linspace(-6, 6, 31)
_WEIGHTS = special.softmax(-(_NODES**2) / 2)
"""These are the trapezoid rule's nodes and weights for a standard normal. A logistic's mean errs by 1e-4 at σ = 5."""


def _entries(unknown: UnknownLevels) -> Iterator[tuple[Floats, Hyperparameter, Hyperparameter, Hyperparameter | None]]:
    """Yield the terms of w'Σw, each as its weight at every node, its two SDs and any correlation."""
    weights, sds = unknown.weights.T, unknown.covariance.sds
    yield from ((weight**2, sd, sd, None) for weight, sd in zip(weights, sds, strict=True))
    for (a, b), correlation in zip(unknown.covariance.pairs, unknown.covariance.correlations, strict=True):
        yield 2 * weights[a] * weights[b], sds[a], sds[b], correlation


def _variance(design: Design, unknowns: Iterable[UnknownLevels], values: Floats) -> Floats:
    """Return each node's variance between levels, at a vector of the parameters or at each column of a matrix."""
    index, variance = design.parameters.index, np.zeros((len(design.nodes.patch), *values.shape[1:]))
    for weight, first, second, correlation in (entry for unknown in unknowns for entry in _entries(unknown)):
        size = 1.0 if correlation is None else np.tanh(values[index(correlation)])
        variance += np.multiply.outer(weight, size * np.exp(values[index(first)] + values[index(second)]))
    return variance.clip(0)


def _variance_gradients(design: Design, unknowns: Iterable[UnknownLevels], values: Floats) -> dict[int, Floats]:
    """Return the derivatives of `_variance`, by the index of each hyperparameter."""
    index, gradients = design.parameters.index, dict[int, Floats]()
    for weight, first, second, correlation in (entry for unknown in unknowns for entry in _entries(unknown)):
        product = weight * np.exp(values[index(first)] + values[index(second)])
        size = 1.0 if correlation is None else np.tanh(values[index(correlation)])
        for each, factor in ((first, size), (second, size), (correlation, 1 - size**2)):
            if each is not None:
                gradients[index(each)] = gradients.get(index(each), 0) + factor * product
    return gradients


def as_one_level(design: Design) -> Design:
    """Return the design with all the nodes at one new level of each random effect whose level is not given."""
    unknown = [
        replace(each, levels=np.full(len(each.weights), number)) if each.levels is None else each
        for number, each in enumerate(design.latent.unknown)
    ]
    return replace(design, latent=replace(design.latent, unknown=unknown))


def mean_over_levels(
    design: Design, level: Floats, values: Floats, link: str | None
) -> tuple[Floats, Floats | float, dict[int, Floats]]:
    """Return the predictor that gives the mean over unknown levels, and its derivatives in η and in θ by index.

    A probability's mean over a new level is left to be taken along with that over the latent effects.
    """
    if not (unknowns := [each for each in design.latent.unknown if link is None or each.levels is None]):
        return level, 1.0, {}
    level, in_level, in_variance = _averaged(level, _variance(design, unknowns, values), link)
    gradients = _variance_gradients(design, unknowns, values)
    return level, in_level, {index: in_variance * gradient for index, gradient in gradients.items()}


def new_level_sds(
    design: Design, values: Floats, mass: Floats, group: Ints, groups: int, link: str | None
) -> sparse.csr_array:
    """Return the SD that each new level gives each group's sum. `mass` is each summand's derivative in η."""
    sds = sparse.csr_array(shape := (groups, LEVEL_NUMBERS))
    for each in design.latent.unknown:
        if each.levels is not None:
            variance = _variance(design, [each], values)
            sd = np.sqrt(variance if link else np.expm1(variance.clip(max=300)))
            sds += sparse.csr_array((mass * sd, (group, each.levels)), shape=shape)
    return sds


def at_draws(design: Design, level: Floats, draws: Floats, which: slice, noise: Floats, link: str | None) -> Floats:
    """Return η at some of MCMC's `draws`, with new levels drawn from `noise`, and averaged over those not given."""
    values, positions = draws[which].T, np.arange(len(draws))[which]
    for each in design.latent.unknown:
        if each.levels is not None:
            drawn = noise[np.add.outer(each.levels, positions) % len(noise)]
            level = level + np.sqrt(_variance(design, [each], values)) * drawn
    not_given = [each for each in design.latent.unknown if each.levels is None]
    return _averaged(level, _variance(design, not_given, values), link)[0] if not_given else level


def _averaged(level: Floats, variance: Floats, link: str | None) -> tuple[Floats, Floats | float, Floats | float]:
    """Return the predictor that gives the mean over a normal effect, with its derivatives in the level and variance.

    With no link that is the mean of an intensity, and with one the mean of a probability.
    """
    if link is None:
        return level + variance / 2, 1.0, 0.5
    if link == "probit":
        shrinkage = 1 / np.sqrt(1 + variance)
        return level * shrinkage, shrinkage, -0.5 * level * shrinkage**3
    # The logistic function is symmetric, and its lower half keeps its digits.
    sign, sd, (mean, first, second) = np.where(level > 0, -1, 1), np.sqrt(variance), np.zeros((3, *level.shape))
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        chance = special.expit((sign * level + node * sd).clip(-300))
        density = weight * chance * (1 - chance)
        mean, first, second = mean + weight * chance, first + density, second + density * (1 - 2 * chance)
    scale = 1 / (mean * (1 - mean))
    return sign * special.logit(mean), first * scale, sign * second * scale / 2
