"""Tweedie catches, each of which is the sum of a Poisson number of gamma weights (Jørgensen 1997)."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from ..arrays import Array, Bools, Floats
from ..design.groups import ScalarParameter, Submodel
from .context import Context
from .draw import Draw
from .outcomes import Forecast
from .terms import Block, Input, Scale

_MOST_POISSON_MEAN = 1e15
"""Above this mean a count is drawn as normal, since NumPy's Poisson draws are 64-bit integers."""
_MOST_STEPS, _STEPS_PER_SD = 40, 2.5
"""A sum over a count takes at most 40 steps each way. At 2.5 to 5 steps in each SD they span 8 SDs or more."""


@dataclass(frozen=True)
class TweedieGear:
    """The observation parameters of a way of fishing whose catches are Tweedie. Its methods are those of `Gear`."""

    context: Context
    bias: Submodel

    @property
    def submodels(self) -> list[Submodel]:
        return [self.bias]

    def block(self, predictors: Sequence[Input], biomass: Input, catch: Floats) -> Block:
        name, start = self.context.owner, _log_dispersion(catch, biomass.weights())
        dispersion = ScalarParameter(f"{name}.dispersion", role="dispersion", source=name, link="log", start=start)
        limit = "a catch is gamma and never zero"
        power = ScalarParameter(
            f"{name}.power", role="power", source=name, link="logit-1-2", limit=limit, limit_is_upper=True
        )
        scalars = [self.context.constant(self.context.once(each), len(catch)) for each in (dispersion, power)]
        constant = -special.xlogy(catch > 0, catch)
        return Block("tweedie", [*predictors, *scalars, biomass], {"catch": catch}, constant=constant)

    def scale(self, catch: Floats, effort: Floats) -> Scale:
        return Scale("absolute", float(np.log(catch.sum() / effort.sum())) if catch.any() else 0.0, self.bias)

    def draws(self, rng: np.random.Generator, inputs: Floats) -> Iterator[Array]:
        catches = PoissonGamma.of(inputs)
        while True:
            yield catches.draw(rng)

    def forecast(self, hauls: Block, draw: Draw) -> Forecast:
        catch, catches = hauls.data["catch"], PoissonGamma.of(draw.columns(hauls))

        def limits() -> tuple[Floats, Floats]:
            up_to = catches.cdf(catch)
            return up_to * (catch > 0), up_to

        return Forecast(catches.mean, np.exp(-catches.count), limits)


def _log_dispersion(catch: Floats, effort: Floats) -> float:
    """Return a starting value for log φ, at the power 1.5 and a flat intensity.

    It is the one that gives the share of zeros. With no zeros it is the mean deviance.
    """
    if not catch.any():
        return 0.0
    catch, root_mean = catch[effort > 0], np.sqrt(effort[effort > 0] * catch.sum() / effort.sum())
    if not catch.all():
        return float(np.log(2 * root_mean.mean() / -np.log(np.mean(catch == 0))))
    deviance = 4 * (np.sqrt(catch) - root_mean) ** 2 / root_mean
    # Catches that are all alike have no deviance, so the CV starts at 0.01 or more.
    return float(np.log(max(deviance.mean(), 1e-4 * root_mean.mean())))


@dataclass(frozen=True)
class PoissonGamma:
    """For each haul, the distribution of the sum of a Poisson number of gamma weights."""

    mean: Floats
    count: Floats
    """This is the expected number of weights."""
    shape: Floats
    """This is the shape of one weight."""

    @classmethod
    def of(cls, inputs: Floats) -> Self:
        """Make the distribution from the family's inputs: log k, log φ, logit(power − 1) and log S."""
        bias, log_dispersion, logit_power, biomass = inputs
        log_mean, logit_power = (bias + biomass).clip(max=300), logit_power.clip(-100, 100)
        log_count = special.expit(-logit_power) * log_mean - log_dispersion - special.log_expit(-logit_power)
        return cls(np.exp(log_mean), np.exp(log_count.clip(-300, 300)), np.exp(-logit_power))

    def draw(self, rng: np.random.Generator) -> Floats:
        number = rng.poisson(self.count.clip(max=_MOST_POISSON_MEAN)).astype(float)
        many = self.count > _MOST_POISSON_MEAN
        number[many] = rng.normal(self.count[many], np.sqrt(self.count[many]))
        ratio = rng.gamma(number * self.shape) / (self.count * self.shape)
        return np.where(number > 0, self.mean * ratio.clip(1e-200), 0.0)

    def cdf(self, catch: Floats) -> Floats:
        """Return P(Y ≤ catch).

        That is P(N ≤ M), where N is the Poisson number of weights and M is how many successive weights fit within the
        catch. The sum runs over whichever of the two varies less, so that the other's distribution function is smooth
        beside it. That is M if a weight's shape exceeds 1.
        """
        # This is the catch in units of a weight's scale.
        scaled = (catch / self.mean.clip(1e-200)).clip(max=1e100) * self.count * self.shape
        result = np.exp(-self.count)
        if (rows := (catch > 0) & (self.shape > 1)).any():
            count, shape, limit = self.count[rows], self.shape[rows], scaled[rows]
            result[rows] = _mean_over_count(
                lambda j, at: special.gammaincc(j + 1, count[at]),
                lambda j, at: special.gammaincc((j + 1) * shape[at], limit[at]),
                limit / shape,
                np.sqrt(limit) / shape,
            )
        if (rows := (catch > 0) & (self.shape <= 1)).any():
            count, shape, limit = self.count[rows], self.shape[rows], scaled[rows]
            result[rows] = _mean_over_count(
                lambda j, at: np.where(j > 0, special.gammainc(j * shape[at], limit[at]), 1.0),
                lambda j, at: special.gammaincc(j + 1, count[at]),
                count,
                np.sqrt(count),
            )
        return result


def _mean_over_count(
    function: Callable[[Floats, Bools], Floats], cdf: Callable[[Floats, Bools], Floats], centre: Floats, sd: Floats
) -> Floats:
    """Return each row's mean of a smooth function of a count, from the count's distribution function.

    Both functions take counts and the rows that they belong to. Where the count varies widely, evenly spaced values
    stand for all, which is the trapezoidal rule.
    """
    stride, total, weights = np.floor(sd / _STEPS_PER_SD).clip(1), np.zeros(len(sd)), np.zeros(len(sd))
    # One value's probability is lost to rounding where the SD is huge, so it is taken over a thousandth of an SD.
    reach = np.floor(sd / 2000)
    for step in range(-_MOST_STEPS, _MOST_STEPS + 1):
        value = np.floor(centre) + step * stride
        at = (value >= 0) & (abs(step) * stride <= 8 * sd + 12)
        low, high = value[at] - reach[at] - 1, value[at] + reach[at]
        weight = (cdf(high, at) - np.where(low < 0, 0.0, cdf(low.clip(0), at))).clip(1e-300)
        total[at] += weight * function(value[at], at)
        weights[at] += weight
    return total / weights
