"""The posterior distribution of one quantity for each group of nodes: a total, or a probability of occupancy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from ..arrays import Floats
from ..design.links import INVERSE_LINKS
from ..errors import InputError, is_number

_NODES = np.linspace(-6, 6, 61)
_WEIGHTS = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
"""These are the trapezoid rule's nodes and weights for a standard normal, which suit a smooth function best."""


def normal_quantile(level: float) -> float:
    """Check the level of an interval, and return how many SDs it reaches to each side."""
    if not is_number(level) or not 0 < level < 1:
        raise InputError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    return float(special.ndtri(0.5 + level / 2))


def normal_mean(f: Callable[[Floats], Floats], mean: Floats, sd: Floats) -> Floats:
    """Return the expectation of a smooth function of each of some normal variables."""
    return sum((weight * f(mean + node * sd) for node, weight in zip(_NODES, _WEIGHTS, strict=True)), np.zeros(len(sd)))


def _sd_and_limits(draws: Floats, level: float) -> list[Floats]:
    normal_quantile(level)
    return [draws.std(axis=1, ddof=1), *np.quantile(draws, [0.5 - level / 2, 0.5 + level / 2], axis=1)]


def log_mean_over_smooths(variance: Floats) -> Floats:
    """Return what smooths that add this variance to η add to the log of the mean of exp(η), to second order.

    The lognormal's own mean would be ruled by a normal tail. A curve has no such tail where the species is absent, and
    beyond the surveys its variance runs to hundreds, so one cell there would outweigh all the rest of a total.
    """
    return np.log1p(variance.clip(0) / 2) + variance.clip(max=0) / 2


class Distribution(Protocol):
    def summary(self, level: float) -> Floats:
        """Return four rows: each group's estimate, its SD, and the two ends of its interval."""

    def occupancy(self) -> Floats:
        """Return the probability that each group is occupied."""


@dataclass(frozen=True)
class LogNormalTotals:
    """Totals whose logs are normal, with variances from the latent effects, the parameters and the smooths."""

    mean: Floats
    latent_variance: Floats
    parameter_variance: Floats
    smooth_variance: Floats
    has_latent_effects: bool
    simulated: Floats | None = None
    """If there are draws of the totals, they give the SD and the interval in place of the delta method."""

    @property
    def log_median_ratio(self) -> Floats:
        """Give the log of each total's median over its mean."""
        return -self.latent_variance / 2 - log_mean_over_smooths(self.smooth_variance)

    def summary(self, level: float) -> Floats:
        latent, parameters = self.latent_variance, self.parameter_variance + self.smooth_variance
        reach = normal_quantile(level) * np.sqrt(latent + parameters)
        with np.errstate(over="ignore", invalid="ignore"):
            cv = np.sqrt(np.expm1(latent) + np.exp(latent) * parameters)
            rows = self.mean * np.array(
                [np.ones(len(cv)), cv, *np.exp(self.log_median_ratio + np.outer([-1, 1], reach))]
            )
        if self.simulated is not None:
            # Draws do not go along a direction that the data leave open, so an infinite SD stands.
            rows[1:] = np.where(np.isfinite(rows[1]), _sd_and_limits(self.simulated, level), rows[1:])
        return rows

    def expected_probability(self, f: Callable[[Floats], Floats]) -> Floats:
        """Return the mean of a probability that depends on each total. With no latent effects it is plugged in."""
        if not self.has_latent_effects:
            return f(self.mean)
        variance = self.latent_variance + self.parameter_variance + self.smooth_variance
        sd = np.sqrt(np.where(np.isfinite(self.parameter_variance), variance, np.nan))
        return normal_mean(lambda x: f(self.mean * np.exp(x.clip(max=300))), self.log_median_ratio, sd).clip(0, 1)

    def occupancy(self) -> Floats:
        return self.expected_probability(lambda total: -np.expm1(-total))


@dataclass(frozen=True)
class LinkNormalProbabilities:
    """Probabilities that are normal on the scale of their link. An estimate is the mean over the latent effects."""

    link: str
    mean: Floats
    latent_sd: Floats
    sd: Floats

    def summary(self, level: float) -> Floats:
        inverse, reach, sd = INVERSE_LINKS[self.link], normal_quantile(level) * self.sd, self.sd.clip(max=1e6)
        centre = normal_mean(inverse, self.mean, sd)
        spread = np.sqrt(normal_mean(lambda x: (inverse(x) - centre) ** 2, self.mean, sd))
        return np.array([self.occupancy(), spread, inverse(self.mean - reach), inverse(self.mean + reach)])

    def occupancy(self) -> Floats:
        return normal_mean(INVERSE_LINKS[self.link], self.mean, self.latent_sd)


@dataclass(frozen=True)
class Sampled:
    """Totals or probabilities, with a row for each group and a column for each draw of MCMC."""

    draws: Floats
    is_probability: bool

    def summary(self, level: float) -> Floats:
        return np.array([self.draws.mean(axis=1), *_sd_and_limits(self.draws, level)])

    def occupancy(self) -> Floats:
        return (self.draws if self.is_probability else -np.expm1(-self.draws)).mean(axis=1)
