"""Catches by weight at known places (Alglave et al. 2022, eq. 1, 2 and 7)."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from ..arrays import Array, Floats
from ..design.groups import ScalarParameter, Submodel
from ..errors import InputError, counted, require_choice
from ..io.tables import TableLike
from .base import Column, Source, Survey, Tally
from .context import Context
from .coverage import Coverage
from .draw import Draw
from .outcomes import Forecast, Outcomes
from .rows import Rows
from .terms import Block, Input, Scale
from .tweedie import TweedieGear

FAMILIES = ("lognormal", "gamma", "tweedie")
_FEWEST_POSITIVE_CATCHES = 10


@dataclass(frozen=True, eq=False, repr=False)
class Biomass(Source):
    """With S = effort · λ, a catch has mean exp(bias) · S.

    It is 0 with probability exp(−exp(zero) · S), unless it is Tweedie.

    Args:
        data: A table with a row for each haul. A line or a polygon takes the mean of λ over it.
        catch: The column of weights caught.
        effort: The time towed or the area swept.
        bias: A formula for log catchability. `"~ 0"`, with the area swept as effort, makes λ absolute.
        family: Of a positive catch: `"lognormal"`, with the log-scale SD `sigma`, or `"gamma"`, with `shape`.
            Or `"tweedie"`, for zeros and positive catches together, with the variance `dispersion` · mean^`power`.
        zero: A formula for the log of the rate at which biomass makes a catch positive, as in `"~ gear"`. By default
            that is the one parameter `zero`. The Tweedie has none.
    """

    data: TableLike
    catch: str = "catch"
    _: KW_ONLY
    effort: Column = None
    bias: str = "~ 1"
    family: str = "lognormal"
    zero: str | None = None

    def _check(self) -> None:
        check_family(self.family, self.zero)

    def survey(self, context: Context) -> Survey:
        rows, effort, catch = context.rows_with_effort(self.effort, self.catch, "Catches", whole=False)
        supports = context.supports(rows)
        biomass = context.integral(rows, supports.times(effort / supports.measure()))
        context.require_habitat(rows, biomass.weights(), catch)
        gear = gear_of(context, self.bias, self.family, self.zero)
        predictors = [context.predictor(each, rows, supports, spatial=each is gear.bias) for each in gear.submodels]
        block = gear.block(predictors, biomass, catch)

        def simulate(draw: Draw) -> Source:
            drawn = next(gear.draws(draw.rng, draw.columns(block))) / rows.factors.get(self.catch, 1)
            return replace(self, data=rows.written(self.table, {self.catch: drawn}))

        forecast = partial(gear.forecast, block)
        return Survey(
            context,
            [block],
            scale=gear.scale(catch, effort),
            description=f"{counted(len(rows), 'haul')}, {np.sum(catch == 0):,} of them empty",
            observed=int(np.sum(catch > 0)),
            simulate=simulate,
            outcomes=Outcomes(rows.table.index, supports, catch, "Catch", forecast, ("catches", rows.geometry)),
            coverage=Coverage(len(rows), supports, effort.sum(), context.unit_of_effort(rows, self.effort)),
            counts=biomass_in(rows, self.catch),
            tally=Tally(rows.labels, supports, catch, effort),
            doubt=too_few(catch, "haul"),
        )


def check_family(family: str, zero: str | None) -> None:
    """Refuse an unknown family, and a formula for zeros where the family has no such parameter."""
    require_choice("family", family, FAMILIES)
    if family == "tweedie" and zero is not None:
        raise InputError(
            "a Tweedie's zeros follow from its mean, dispersion and power, so it takes no formula for zero. "
            'Leave zero out, or use family="lognormal" or "gamma".'
        )


def gear_of(context: Context, bias: str, family: str, zero: str | None) -> "Gear | TweedieGear":
    """Return the observation parameters for a source's arguments."""
    catchability = context.once(context.submodel("bias", bias))
    return TweedieGear(context, catchability) if family == "tweedie" else Gear.of(context, catchability, family, zero)


def biomass_in(rows: Rows, catch: str) -> str:
    """Return the words for what a total of these catches measures."""
    return "biomass in kg" if catch in rows.factors else f"biomass in the unit of '{catch}'"


def too_few(catch: Floats, noun: str) -> str | None:
    """Return a warning if there are too few positive catches to identify the observation parameters."""
    if (count := int(np.sum(catch > 0))) >= _FEWEST_POSITIVE_CATCHES:
        return None
    return f"only {counted(count, noun)} with a catch, too few to identify its zeros, spread and catchability"


@dataclass(frozen=True)
class Gear:
    """The observation parameters of a way of fishing whose positive catches are lognormal or gamma."""

    context: Context
    family: str
    bias: Submodel
    zero: ScalarParameter | Submodel
    spread: ScalarParameter

    @classmethod
    def of(cls, context: Context, bias: Submodel, family: str, formula: str | None) -> "Gear":
        name, limit = context.owner, "a catch is practically never zero"
        zero: ScalarParameter | Submodel
        if formula is None:
            zero = ScalarParameter(f"{name}.zero", role="zero", source=name, limit=limit, limit_is_upper=True)
        else:
            zero = context.submodel("zero", formula)
        role = "shape" if family == "gamma" else "sigma"
        spread = ScalarParameter(f"{name}.{role}", role=role, source=name, link="log")
        return cls(context, family, bias, context.once(zero), context.once(spread))

    @property
    def submodels(self) -> list[Submodel]:
        """List the formulas whose predictors `block` needs: that of the bias, then any for the zeros."""
        return [each for each in (self.bias, self.zero) if isinstance(each, Submodel)]

    def block(self, predictors: Sequence[Input], biomass: Input, catch: Floats) -> Block:
        """Return a term for each catch. It is a declaration if `biomass` gives it an input for each position."""
        scalars = [each for each in (self.zero, self.spread) if isinstance(each, ScalarParameter)]
        inputs = [*predictors, *(self.context.constant(each, len(catch)) for each in scalars), biomass]
        constant = -special.xlogy(catch > 0, catch * np.sqrt(2 * np.pi))
        return Block("declaration" if biomass.each else "catch", inputs, {"catch": catch}, [self.family], constant)

    def scale(self, catch: Floats, effort: Floats) -> Scale:
        share = (np.sum(catch == 0) + 0.5) / (len(catch) + 1)
        rate = float(np.log(catch.sum() / effort.sum())) if catch.any() else 0.0
        zero = float(np.log(-np.log(share)) - np.log(effort).mean())
        return Scale("absolute", rate, self.bias, rates={self.zero: zero})

    def draws(self, rng: np.random.Generator, inputs: Floats) -> Iterator[Array]:
        """Yield endless draws of a catch for each term of a block of single catches, from its `Draw.columns`."""
        chance, mean, spread = _positive_part(inputs)
        is_gamma = self.family == "gamma"
        while True:
            noise = rng.gamma(spread, 1 / spread) if is_gamma else rng.lognormal(-(spread**2) / 2, spread)
            yield np.where(rng.random(len(chance)) < chance, mean * noise.clip(1e-200), 0.0)

    def forecast(self, hauls: Block, draw: Draw) -> Forecast:
        catch, (chance, mean, spread) = hauls.data["catch"], _positive_part(draw.columns(hauls))

        def limits() -> tuple[Floats, Floats]:
            ratio = (catch / mean.clip(1e-200)).clip(1e-300)
            if self.family == "gamma":
                less = special.gammainc(spread, spread * ratio)
            else:
                less = special.ndtr(np.log(ratio) / spread + spread / 2)
            up_to = 1 - chance + chance * less * (catch > 0)
            return up_to * (catch > 0), up_to

        return Forecast(chance * mean, 1 - chance, limits)


def _positive_part(inputs: Floats) -> tuple[Floats, Floats, Floats]:
    """Return each catch's probability of being above 0, and its mean and its SD or shape given that it is."""
    bias, zero, spread, biomass = inputs
    chance = -np.expm1(-np.exp((zero + biomass).clip(-300, 700)))
    return chance, np.exp((bias + biomass).clip(max=300)) / chance, np.exp(spread.clip(-300, 300))
