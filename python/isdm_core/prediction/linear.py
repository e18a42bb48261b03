"""The posterior of linear combinations of the coefficients and the latent effects: curves, levels and slopes."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints, Values
from ..compiler.model import CompiledModel
from ..design.groups import Component
from ..sources.terms import plain_cut
from .distributions import Sampled, normal_quantile
from .posterior import Posterior

COLUMNS = ["estimate", "se", "lower", "upper"]
_VALUES_AT_ONCE = 5_000_000


def linear_summary(
    posterior: Posterior, fixed: Floats, indices: Ints | slice, latent: sparse.csr_array, level: float
) -> Floats:
    """Return rows of the estimate, SE and limits of Xβ + Zu. X's columns are of the parameters at `indices`."""
    z, estimates = normal_quantile(level), posterior.estimates
    if (sample := posterior.sample) is not None:
        step, draws = max(1, _VALUES_AT_ONCE // len(sample.kept)), np.ascontiguousarray(sample.latent.T)
        batches = (slice(first, first + step) for first in range(0, max(1, len(fixed)), step))
        drawn = (fixed[rows] @ sample.kept[:, indices].T + latent[rows] @ draws for rows in batches)
        return np.hstack([Sampled(each, is_probability=False).summary(level) for each in drawn])
    mean, variance, shifts = fixed @ estimates.values[indices], np.zeros(len(fixed)), 0.0
    if posterior.latent is not None and latent.nnz:
        mean = mean + latent @ posterior.latent.mean
        if posterior.latent.covariance is not None:
            variance, shifts = posterior.latent.variance_of(latent), latent @ posterior.latent.mean_shifts
    se = np.sqrt(variance + estimates.variance(fixed, indices, shifts))
    return np.array([mean, se, mean - z * se, mean + z * se])


def latent_rows(model: CompiledModel, components: Sequence[Component], values: Values) -> sparse.csr_array:
    """Return Z at a table of covariates, for components that do not depend on place."""
    nodes = plain_cut(len(next(iter(values.values()))))
    return model.latent.design(components, nodes, values).matrix(model.latent.size)
