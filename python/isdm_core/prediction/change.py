"""How a total, or the share of sites that are occupied, changes from one period to another."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse, special

from ..arrays import Floats, Ints
from ..design.links import INVERSE_LINKS
from .distributions import LinkNormalProbabilities, Sampled, normal_mean, normal_quantile
from .posterior import Expansion, Posterior, Sums

_STEP = 1e-4
"""The slope of a mean probability is a central difference over this step in its predictor."""


@dataclass(frozen=True)
class Amounts:
    """A positive quantity for each group in one period, with what its covariance with another period's needs."""

    posterior: Posterior
    mean: Floats
    draws: Floats | None = None
    """After MCMC these say all that is known, and the fields below are not used."""
    log_median: Floats | None = None
    latent_sd: Floats | None = None
    """This is the SD that the latent effects give the log, with the part that is not linear in them."""
    expansion: Expansion | None = None
    indices: Ints | None = None
    """The expansion is of the log, in the parameters at these indices."""

    @classmethod
    def of_totals(cls, posterior: Posterior, sums: Sums) -> Self:
        if posterior.sample is not None:
            return cls(posterior, sums.draws.mean(axis=1), sums.draws)
        totals = posterior.totals(sums)
        with np.errstate(divide="ignore"):
            log_median = np.log(totals.mean) + totals.log_median_ratio
        sd = np.sqrt(totals.latent_variance + totals.smooth_variance)
        return cls(posterior, totals.mean, None, log_median, sd, posterior.expansion(sums, None), sums.indices)

    @classmethod
    def of_probabilities(cls, posterior: Posterior, sums: Sums, link: str, pooled: bool) -> Self:
        """Make each group's probability of occupancy, or if they are `pooled` the one mean of those."""
        count, distribution = len(sums.weight), posterior.distribution(sums, link)
        mean = sparse.csr_array(np.full((1, count), 1 / count)) if pooled else sparse.eye_array(count, format="csr")
        if isinstance(distribution, Sampled):
            return cls(posterior, mean @ distribution.occupancy(), mean @ distribution.draws)
        assert isinstance(distribution, LinkNormalProbabilities)
        below, above = (
            normal_mean(INVERSE_LINKS[link], distribution.mean + step, distribution.latent_sd)
            for step in (-_STEP, _STEP)
        )
        share = (mean @ distribution.occupancy()).clip(1e-300)
        weights = sparse.diags_array(1 / share) @ mean @ sparse.diags_array((above - below) / (2 * _STEP))
        expansion = posterior.expansion(sums, link).combined(sparse.csr_array(weights))
        sd = np.sqrt(posterior.variances(expansion, sums.indices)[0])
        return cls(posterior, share, None, np.log(share), sd, expansion, sums.indices)

    def as_share(self, level: float) -> Floats:
        """Return rows of the estimate, SE and limits of a quantity that is below 1. Its logit is taken as normal."""
        if self.draws is not None:
            return Sampled(self.draws, is_probability=True).summary(level)
        assert self.expansion is not None and self.indices is not None
        sd = np.sqrt(np.add(*self.posterior.variances(self.expansion, self.indices)))
        share = self.mean.clip(max=1 - 1e-15)
        limits = special.expit(special.logit(share) + np.outer([-1, 1], normal_quantile(level) * sd / (1 - share)))
        return np.array([self.mean, self.mean * sd, *limits])


def ratio(end: Amounts, start: Amounts, level: float, power: float = 1.0) -> Floats:
    """Return rows of the estimate, SE and limits of (end / start)^power. The estimate is that of the two means."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        estimate = (end.mean / start.mean) ** power
        if end.draws is not None and start.draws is not None:
            return np.array([estimate, *Sampled((end.draws / start.draws) ** power, False).summary(level)[1:]])
        assert end.log_median is not None and start.log_median is not None
        sd = power * np.sqrt(_variance_of_log_ratio(end, start))
        limits = np.exp(power * (end.log_median - start.log_median) + np.outer([-1, 1], normal_quantile(level) * sd))
        return np.array([estimate, estimate * sd, *limits])


def _variance_of_log_ratio(end: Amounts, start: Amounts) -> Floats:
    """Return the variance of the difference of two logs.

    What the latent effects give each is taken to be correlated as its linear part is. So a field that lasts cancels
    altogether, as it does in the ratio itself.
    """
    assert end.expansion is not None and start.expansion is not None and end.indices is not None
    assert end.latent_sd is not None and start.latent_sd is not None
    apart, from_parameters = end.posterior.variances(end.expansion - start.expansion, end.indices)
    last, first = (np.sqrt(end.posterior.variances(each, end.indices)[0]) for each in (end.expansion, start.expansion))
    # This is 2(1 − r) for the correlation r, in a form that keeps its digits near r = 1.
    distance = np.divide(apart - (last - first) ** 2, last * first, np.full(len(last), 2.0), where=last * first > 0)
    from_latent = (end.latent_sd - start.latent_sd) ** 2 + end.latent_sd * start.latent_sd * distance.clip(0, 4)
    return from_latent + from_parameters
