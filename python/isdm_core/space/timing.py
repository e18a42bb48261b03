"""When the rows of a survey were made, as shares of a model's periods."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from ..arrays import Array, Bools, Floats, Ints, owners
from ..io.times import Spans
from .periods import PERIOD, Periods


@dataclass(frozen=True, eq=False)
class Timing:
    """The support in time of each of some rows. A row that spans several periods sees their weighted mean."""

    periods: Periods
    shares: sparse.csr_array
    """It has a column for each period, and each of its rows adds up to 1."""

    @classmethod
    def of(cls, periods: Periods, spans: Spans) -> Self:
        """Weigh the periods of each span by the time that it spends in them. The periods must hold the spans."""
        lengths = periods.overlaps(spans)
        lengths.data /= np.repeat(lengths.sum(axis=1), np.diff(lengths.indptr))
        return cls(periods, lengths)

    @classmethod
    def at(cls, periods: Periods, positions: ArrayLike) -> Self:
        """Put each row wholly in the period at one of these positions."""
        count = len(columns := np.asarray(positions, np.int64))
        return cls(periods, sparse.csr_array((np.ones(count), columns, np.arange(count + 1)), (count, len(periods))))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(parts[0].periods, sparse.vstack([part.shares for part in parts], format="csr"))

    def __len__(self) -> int:
        return self.shares.shape[0]

    def __getitem__(self, rows: Array | slice) -> "Timing":
        return Timing(self.periods, self.shares[np.arange(len(self))[rows]])

    def pooled(self, group: Ints, groups: int, weights: Floats | None = None) -> "Timing":
        """Return the timing of groups of rows, each of which is the weighted mean of its rows'."""
        weights = np.ones(len(self)) if weights is None else weights
        means = weights / np.bincount(group, weights, groups)[group]
        shares = sparse.csr_array((means, (group, np.arange(len(self)))), (groups, len(self))) @ self.shares
        shares.sort_indices()
        return Timing(self.periods, shares)

    @property
    def first(self) -> Ints:
        """Give the position of each row's first period."""
        return self.shares.indices[self.shares.indptr[:-1]].astype(np.int64)

    @property
    def last(self) -> Ints:
        return self.shares.indices[self.shares.indptr[1:] - 1].astype(np.int64)

    @property
    def spans_several(self) -> Bools:
        return np.diff(self.shares.indptr) > 1

    @property
    def middle(self) -> Ints:
        """Give the position of the period that holds the middle of each row's time."""
        starts = self.shares.indptr
        # A row's shares fill the interval from its number to the next, and a tie goes to the earlier period.
        before = np.cumsum(self.shares.data) - owners(starts) < 0.5 - 1e-6
        return self.shares.indices[starts[:-1] + np.bincount(owners(starts)[before], minlength=len(self))].astype(int)

    @property
    def mean_number(self) -> Floats:
        """Give the mean of the covariate `period` over each row's time."""
        return self.shares @ self.periods.numbers

    @property
    def held(self) -> Ints:
        """Give the positions of the periods that any row touches."""
        return np.unique(self.shares.indices).astype(np.int64)

    @property
    def codes(self) -> Ints:
        """Give numbers that are equal for rows with the same first and last period, and that rise with time."""
        return self.first * len(self.periods) + self.last

    @property
    def labels(self) -> pd.Index:
        """Give each row's period, or text such as `2001 to 2005` for a row that spans several."""
        if not self.spans_several.any():
            return self.periods.index[self.first]
        names, ends = self.periods.labels, zip(self.first, self.last, strict=True)
        return pd.Index([names[a] if a == b else f"{names[a]} to {names[b]}" for a, b in ends], object, name=PERIOD)

    def drawn(self, rng: np.random.Generator) -> "Timing":
        """Put each row wholly in the period that holds a uniform moment of its time."""
        moments = np.arange(len(self)) + rng.uniform(1e-9, 1 - 1e-9, len(self))
        entry = np.searchsorted(np.cumsum(self.shares.data), moments)
        starts = self.shares.indptr
        return Timing.at(self.periods, self.shares.indices[entry.clip(starts[:-1], starts[1:] - 1)])


def with_periods(periods: pd.Index, labels: pd.Index) -> pd.MultiIndex:
    """Return an index with each row's period in front of its label."""
    levels = (labels.get_level_values(level) for level in range(labels.nlevels))
    return pd.MultiIndex.from_arrays(
        [periods, *(each.rename(None) if each.name == PERIOD else each for each in levels)]
    )


def in_each_period(periods: pd.Index, labels: pd.Index) -> pd.MultiIndex:
    """Return an index that runs through all the labels in one period after another."""
    return with_periods(periods.repeat(len(labels)), labels[np.tile(np.arange(len(labels)), len(periods))])
