"""A surface after MCMC, whose sums are worked out for each kept draw."""

from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints
from ..inference.task import Sample
from ..model.terms import INVERSE_LINKS
from ..space.quadrature import Cut
from .surface import Sums, Surface, extent_of, normal_quantile

_VALUES_AT_ONCE = 20_000_000


@dataclass(frozen=True)
class SampledSurface(Surface):
    """`Sums.total` has a column for each draw. With a link, it sums the predictor."""

    sample: Sample = field(kw_only=True)

    @property
    def nodes_at_once(self) -> int:
        return _VALUES_AT_ONCE // len(self.sample.kept)

    def _sums(self, nodes: Cut, design: Floats, group: Ints, groups: int) -> Sums:
        design, kept = design[nodes.patch], self.sample.kept
        total = np.zeros((groups, len(kept)))
        each, beyond = np.arange(len(group)), np.zeros(len(group), dtype=bool)
        summing, mixing = sparse.csr_array((nodes.weight, (group, each)), shape=(groups, len(each))), None
        if self.field is not None:
            located = self.field.latent.basis.locate(nodes)
            mixing, beyond = self.loads(located, np.ones(len(each)), each, len(each)), located.beyond
        step = max(1, _VALUES_AT_ONCE // 4 // max(1, len(each), self.sample.fields.shape[1]))
        for draws in (slice(first, first + step) for first in range(0, len(kept), step)):
            level = design @ kept[draws, self.coefficients.places].T
            if mixing is not None:
                level += mixing @ self.sample.fields[draws].T
            total[:, draws] = summing @ (level if self.link else np.exp(level.clip(max=300)))
        extent = extent_of(nodes, beyond, group, groups)
        return Sums(total, np.empty((groups, 0)), sparse.csr_array((groups, 0)), np.zeros(groups), extent)

    def _probabilities(self, sums: Sums) -> Floats:
        if self.link is None:
            return -np.expm1(-sums.total)
        return INVERSE_LINKS[self.link](sums.total / np.where(sums.extent[0] > 0, sums.extent[0], 1)[:, None])

    def probability(self, sums: Sums) -> Floats:
        return self._probabilities(sums).mean(axis=1)

    def summarise(self, sums: Sums, level: float) -> Floats:
        normal_quantile(level)
        draws = self._probabilities(sums) * sums.extent[0][:, None] if self.link else sums.total
        limits = np.quantile(draws, [0.5 - level / 2, 0.5 + level / 2], axis=1)
        return np.array([draws.mean(axis=1), draws.std(axis=1, ddof=1), *limits])
