"""Predictions where a random effect has no value.

Where no level is given, a result is the mean over all the levels that the effect's distribution could give. Where a new
level is given, the mean is the same, but the interval is that of one such level.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special

from ..arrays import Floats
from ..design.groups import Hyperparameter
from ..design.latent import UnknownLevels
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


def variance_between_levels(design: Design, values: Floats, is_given: bool) -> Floats:
    """Return each node's variance from the levels that are new, or else from those that are not given.

    `values` is a vector of the parameters on the link scale, or a matrix with a column for each of many.
    """
    index, variance = design.parameters.index, np.zeros((len(design.nodes.patch), *values.shape[1:]))
    for unknown in (each for each in design.latent.unknown if each.is_given == is_given):
        for weight, first, second, correlation in _entries(unknown):
            size = 1.0 if correlation is None else np.tanh(values[index(correlation)])
            variance += np.multiply.outer(weight, size * np.exp(values[index(first)] + values[index(second)]))
    return variance.clip(0)


def variance_gradients(design: Design, values: Floats) -> dict[int, Floats]:
    """Return the derivative of each node's variance from all unknown levels, by the index of each hyperparameter."""
    index, gradients = design.parameters.index, dict[int, Floats]()
    for unknown in design.latent.unknown:
        for weight, first, second, correlation in _entries(unknown):
            product = weight * np.exp(values[index(first)] + values[index(second)])
            size = 1.0 if correlation is None else np.tanh(values[index(correlation)])
            for each, factor in ((first, size), (second, size), (correlation, 1 - size**2)):
                if each is not None:
                    gradients[index(each)] = gradients.get(index(each), 0) + factor * product
    return gradients


def averaged(level: Floats, variance: Floats, link: str | None) -> tuple[Floats, Floats | float, Floats | float]:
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
