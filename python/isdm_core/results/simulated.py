"""Totals whose intervals come from draws of the parameters, in place of the delta method."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse, special

from ..arrays import Floats, Ints
from ..assessment.plausible import balanced
from ..errors import InputError, require_whole
from ..space.quadrature import Cut
from .surface import Sums, Surface

_VALUES_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class SimulatedSurface(Surface):
    """The field follows the parameters to first order. What it adds of its own to a total is lognormal."""

    steps: Floats = field(kw_only=True)
    """A row for each draw, along the columns of `Estimates.root`."""
    noise: Floats = field(kw_only=True)

    @classmethod
    def of(cls, surface: Surface, draws: int, rng: np.random.Generator) -> "SimulatedSurface":
        if (pairs := -(-require_whole("draws", draws, 20) // 2)) > 50_000:
            raise InputError("draws can be at most 100,000.")
        steps = balanced(pairs, surface.estimates.root.shape[1], rng)
        noise = rng.permutation(special.ndtri((np.arange(len(steps)) + 0.5) / len(steps)))
        return cls(**vars(surface), steps=steps, noise=noise)

    def _sums(self, nodes: Cut, design: Floats, group: Ints, groups: int) -> Sums:
        places = self.coefficients.places
        level, slopes = design @ self.estimates.values[places], design @ self.estimates.root[places]
        level, slopes = level[nodes.patch], slopes[nodes.patch]
        if self.field is not None:
            located, each = self.field.latent.basis.locate(nodes), np.arange(len(group))
            mean, variance = self.field.at(located)
            level += mean + variance / 2
            slopes += self.loads(located, np.ones(len(each)), each, len(each)) @ self.field.shifts
        totals, step = np.zeros((groups, len(self.steps))), max(1, _VALUES_AT_ONCE // len(self.steps))
        for own in (slice(first, first + step) for first in range(0, len(group), step)):
            used, row = np.unique(group[own], return_inverse=True)
            masses = nodes.weight[own] * np.exp(level[own].clip(max=300))
            summing = sparse.csr_array((masses, (row, np.arange(len(row)))))
            totals[used] += summing @ np.exp((slopes[own] @ self.steps.T).clip(max=100))
        return replace(super()._sums(nodes, design, group, groups), simulated=totals)

    def summarise(self, sums: Sums, level: float) -> Floats:
        rows, in_field = super().summarise(sums, level), self.log_variances(sums)[0][:, None]
        totals = sums.simulated * np.exp(np.sqrt(in_field) * self.noise - in_field / 2)
        drawn = [totals.std(axis=1, ddof=1), *np.quantile(totals, [0.5 - level / 2, 0.5 + level / 2], axis=1)]
        # Draws do not go along a direction that the data leave open.
        rows[1:] = np.where(np.isfinite(rows[1]), drawn, rows[1:])
        return rows
