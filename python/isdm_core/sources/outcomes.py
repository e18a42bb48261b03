"""What a source recorded on each row, and what a model says that it should have: for residuals and scores."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special, stats

from ..arrays import Floats, Ints, offsets, sum_by
from ..errors import InputError
from ..space.supports import Supports
from .draw import Draw
from .terms import Block


@dataclass(frozen=True)
class Forecast:
    """The distribution of each row's outcome Y, at given parameters and a given field."""

    expected: Floats
    absent: Floats
    """This is P(Y = 0)."""
    limits: Callable[[], tuple[Floats, Floats]]
    """This returns P(Y < y) and P(Y ≤ y), for the y that was observed."""

    @classmethod
    def of_counts(cls, count: Floats, log_mean: Floats | float, dispersion: float = np.inf) -> "Forecast":
        """Forecast Poisson counts, or with a finite dispersion negative binomial ones."""
        mean = np.exp(np.broadcast_to(log_mean, len(count)).clip(max=300))

        def up_to(k: Floats) -> Floats:
            if dispersion > 1e9:
                return np.where(k < 0, 0, special.gammaincc(k.clip(0) + 1, mean))
            return np.where(k < 0, 0, special.betaincc(k.clip(0) + 1, dispersion, mean / (mean + dispersion)))

        rate = mean if dispersion > 1e9 else dispersion * np.log1p(mean / max(dispersion, 1e-200))
        return cls(mean, np.exp(-rate), lambda: (up_to(count - 1), up_to(count)))

    @classmethod
    def of_presence(cls, present: Floats, chance: Floats | float) -> "Forecast":
        chance = np.broadcast_to(chance, len(present))
        return cls(chance, 1 - chance, lambda: ((1 - chance) * present, 1 - chance * (1 - present)))

    @classmethod
    def of_detections(cls, row: Ints, found: Floats, trials: Floats, chance: Floats) -> "Forecast":
        """Forecast the sum of each row's binomial groups, which are in the order of their rows."""
        rows = int(row[-1]) + 1
        total, rank = sum_by(row, found, rows).astype(int), np.arange(len(row)) - offsets(np.bincount(row))[row]

        def limits() -> tuple[Floats, Floats]:
            if not rank.any():
                return stats.binom.cdf(total - 1, trials, chance), stats.binom.cdf(total, trials, chance)
            if rows * (total.max() + 2.0) * total.max() > 1e10:
                raise InputError("the sites have too many detections for residuals. Give each site one row of visits.")
            # Column k + 1 holds P(Y ≤ k) for the groups so far.
            up_to = np.ones((rows, total.max() + 2)) * (np.arange(total.max() + 2) > 0)
            for at_rank in (rank == k for k in range(rank.max() + 1)):
                before, after = up_to[row[at_rank]], np.zeros((at_rank.sum(), up_to.shape[1]))
                for k in range(int(min(trials[at_rank].max(), total.max())) + 1):
                    after[:, k:] += (
                        stats.binom.pmf(k, trials[at_rank], chance[at_rank])[:, None] * before[:, : -k or None]
                    )
                up_to[row[at_rank]] = after
            return up_to[np.arange(rows), total], up_to[np.arange(rows), total + 1]

        return cls(
            sum_by(row, trials * chance, rows), np.exp(sum_by(row, special.xlog1py(trials, -chance), rows)), limits
        )

    def mixed(self, chance: Floats, otherwise: "Forecast") -> "Forecast":
        """Return the mixture that is this forecast with probability `chance`, as at a site that may be empty."""

        def mean(ours: ArrayLike, theirs: ArrayLike) -> Floats:
            return chance * np.asarray(ours) + (1 - chance) * np.asarray(theirs)

        return Forecast(
            mean(self.expected, otherwise.expected),
            mean(self.absent, otherwise.absent),
            lambda: tuple(mean(self.limits(), otherwise.limits())),
        )


@dataclass(frozen=True)
class Outcomes:
    """One number for each row. A row is what cross-validation holds out."""

    labels: pd.Index
    supports: Supports
    observed: Floats
    noun: str
    """These words say what `observed` is, as in "Sightings on the transect"."""
    forecast: Callable[[Draw], Forecast]
    recorded: tuple[object, ...]
    """These are any further data in the likelihood. Two likelihoods can be compared only if these are the same."""
    rows: Mapping[Block, Ints] = field(default_factory=dict)
    """This gives each term's row, for any block that does not have one term for each row."""
    alone: Block | None = None
    """Where the source shares its terms with others, this block has a term for each of its own rows alone."""

    def rows_of(self, block: Block) -> Ints:
        return self.rows[block] if block in self.rows else np.arange(len(block))
