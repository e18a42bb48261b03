"""What sources need in order to draw new data, and the record of what they were drawn from."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely

from ..arrays import Bools, Floats, Ints, Values
from ..errors import InputError
from ..space.quadrature import cut
from ..space.supports import Supports
from .parameters import natural
from .terms import Block, Effects

if TYPE_CHECKING:
    from ..results.surface import Surface
    from .compiler import Compiled

_MOST_POINTS = 200_000_000
_BATCH = 500_000


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number of 0 or more, not {seed!r}.") from None


@dataclass
class Draw:
    """Parameters on the linear scale and a field, as one source sees them: the truth, or a draw from a fit."""

    compiled: "Compiled"
    linear: Floats
    rng: np.random.Generator
    held: frozenset[Effects]
    """Factors that are held at 1."""
    field: Floats
    """The latent variables. There are none without a field."""
    occupancy: pd.Series | None = None
    """Set by a source that draws a state for each site."""
    states: Bools | None = None
    """In an occupancy model, whether each surveyed site is occupied."""

    def inputs(self, block: Block) -> Floats:
        """The inputs of the block's terms, one term after another."""
        return self.compiled.problem([block]).inputs(0, self.compiled.parameters.internal(self.linear), self.field)

    def terms(self, block: Block) -> Floats:
        """Each term's log-likelihood."""
        return self.compiled.block(block).terms(self.inputs(block)) + block.constant

    def columns(self, block: Block) -> Floats:
        """A row for each of the block's inputs."""
        return self.inputs(block).reshape(-1, len(block.inputs)).T

    def peaks(self, block: Block) -> Floats:
        """For each term, a bound on the predictor of its first input."""
        ceiling = self.compiled.field.ceiling(self.field) if self.compiled.field else self.field
        return self.compiled.problem([block]).peaks(0, self.compiled.parameters.internal(self.linear), ceiling)

    def field_at(self, xy: Floats, components: Sequence[str]) -> Floats:
        """The sum of some of the field's components at points."""
        if (latent := self.compiled.field) is None:
            return np.zeros(len(xy))
        located = latent.basis.locate(cut(Supports.of(shapely.points(xy)), [latent.basis.division]))
        return located.of(np.sum([latent.component(self.field, name) for name in components], axis=0))

    def predictor(self, effects: Effects, values: Values, rows: int) -> Floats:
        group = self.compiled.parameters.groups[effects]
        terms = (
            self.linear[place] * column
            for place, column in zip(group.columns, group.formula.design(values), strict=True)
        )
        return sum(terms, np.full(rows, self.linear[group.intercepts].sum()))

    def value(self, effects: Effects) -> float:
        """A lone parameter, on its natural scale."""
        return float(natural(self.linear[self.compiled.parameters.groups[effects].first], effects.link))

    def poisson(self, log_mean: Floats) -> Ints:
        if not (log_mean < 40).all():
            raise InputError(
                "the parameters give counts too large to draw. Is the intercept per the right unit of area?"
            )
        return self.rng.poisson(np.exp(log_mean))

    def candidates(self, log_mean: Floats) -> Iterator[Ints]:
        """Batches that name each stratum a Poisson number of times, for points that are then thinned."""
        ends = np.cumsum(self.poisson(log_mean))
        if ends[-1] > _MOST_POINTS:
            raise InputError(
                "the parameters give too many points to draw. Is the intercept per the right unit of area?"
            )
        for first in range(0, max(1, ends[-1]), _BATCH):
            yield np.searchsorted(ends, np.arange(first, min(ends[-1], first + _BATCH)), side="right")


@dataclass(frozen=True, eq=False)
class Truth(Mapping[str, Any]):
    """What simulated data were drawn from. Its entries can be read as attributes or by key."""

    params: dict[str, float]
    field: Floats | None
    """The drawn field at each cell or vertex, with a column for each component if there are several."""
    occupancy: dict[str, pd.Series]
    """For each source that has states, whether each site is occupied. An occupancy model's sites are all under
    `"occupancy"`."""
    _surface: "Surface"

    @cached_property
    def total(self) -> float | None:
        """The expected number in the region, or `None` where the model has no region to sum over."""
        if self._surface.link or not self._surface.is_mappable:
            return None
        return float(self._surface.abundance()["estimate"].iloc[0])

    def __iter__(self) -> Iterator[str]:
        return iter(("params", "field", "occupancy", "total"))

    def __len__(self) -> int:
        return 4

    def __getitem__(self, key: str) -> Any:
        if key not in tuple(self):
            raise KeyError(key)
        return getattr(self, key)
