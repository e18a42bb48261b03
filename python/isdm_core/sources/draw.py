"""One value of the parameters and the latent effects, from which sources simulate and forecast their data."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd

from .. import _native
from ..arrays import Bools, Floats, Ints, owners
from ..design.groups import ParameterGroup, ScalarParameter
from ..design.latent import LatentModel
from ..design.links import natural
from ..design.parameters import Parameters
from ..design.predictor import Predictor
from ..errors import InputError
from ..space.cover import Cover
from .terms import Block

Seed = int | np.random.Generator | None

_MOST_POINTS = 200_000_000
_BATCH = 500_000


def generator(seed: Seed) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number of 0 or more, not {seed!r}.") from None


class Evaluator(Protocol):
    """What a draw needs of the compiled problem, which belongs to a higher layer."""

    @property
    def parameters(self) -> Parameters: ...

    @property
    def latent(self) -> LatentModel: ...

    def block(self, block: Block) -> _native.Block: ...

    def problem(self, blocks: Sequence[Block]) -> _native.Problem: ...


@dataclass
class Draw:
    """The truth of a simulation, or a draw from a fit, as one source sees it."""

    evaluator: Evaluator
    parameters: Floats
    """They are on the link scale."""
    latent: Floats
    rng: np.random.Generator
    held: frozenset[ParameterGroup]
    """The factors of these submodels are held at 1."""
    occupied: Floats | None = None
    """In an occupancy model this is the chance that each of the source's sites is occupied: 0 or 1 to simulate."""
    drawn_states: pd.Series | None = None
    """A source that draws a state for each of its sites leaves them here, for the record of the truth."""

    @property
    def internal(self) -> Floats:
        """Give the parameters on the internal scale."""
        return self.evaluator.parameters.internal(self.parameters)

    def inputs(self, block: Block) -> Floats:
        """Return the inputs of the block's terms, one term after another."""
        return self.evaluator.problem([block]).inputs(0, self.internal, self.latent)

    def terms(self, block: Block) -> Floats:
        """Return each term's log-likelihood."""
        return self.evaluator.block(block).terms(self.inputs(block)) + block.constant

    def columns(self, block: Block) -> Floats:
        """Return a row for each of the block's inputs."""
        return self.inputs(block).reshape(-1, len(block.inputs)).T

    def peaks(self, block: Block) -> Floats:
        """Return, for each term, an upper bound on the predictor of its first input."""
        problem, ceilings = self.evaluator.problem([block]), self.evaluator.latent.ceilings(self.latent)
        return np.max([problem.peaks(0, self.internal, each) for each in ceilings], axis=0)

    def at_points(self, predictor: Predictor, points: Cover) -> Floats:
        """Return the predictor at each of some points. It is −∞ where there is no habitat."""
        design = predictor.design(self.evaluator.parameters, self.evaluator.latent, points.cut, points.values)
        values = np.full(points.cut.supports, -np.inf)
        values[owners(points.cut.node_offsets)] = design.value(self.parameters, self.latent)
        return values

    def value(self, parameter: ScalarParameter) -> float:
        """Return a scalar parameter on its natural scale."""
        return float(natural(self.parameters[self.evaluator.parameters.index(parameter)], parameter.link))

    def chance_of_presence(self, log_number: Floats) -> Floats:
        """Return the chance that each site is occupied: 1 − exp(−Λ) from log Λ, unless an occupancy model gives it."""
        return -np.expm1(-np.exp(log_number.clip(max=300))) if self.occupied is None else self.occupied

    def presence(self, log_number: Floats) -> Bools:
        """Draw whether each site holds an animal, given log Λ, unless an occupancy model has drawn that already."""
        if self.occupied is not None:
            return self.occupied > 0
        return np.log(self.rng.exponential(size=len(log_number))) < log_number

    def poisson(self, log_mean: Floats) -> Ints:
        if not (log_mean < 40).all():
            raise InputError(
                "the parameters give counts too large to draw. Is the intercept per the right unit of area?"
            )
        return self.rng.poisson(np.exp(log_mean))

    def candidates(self, log_mean: Floats) -> Iterator[Ints]:
        """Yield batches that name each stratum a Poisson number of times, for points that are then thinned."""
        ends = np.cumsum(self.poisson(log_mean))
        if ends[-1] > _MOST_POINTS:
            raise InputError(
                "the parameters give too many points to draw. Is the intercept per the right unit of area?"
            )
        for first in range(0, max(1, ends[-1]), _BATCH):
            yield np.searchsorted(ends, np.arange(first, min(ends[-1], first + _BATCH)), side="right")
