"""The surface of an occupancy model, on which an area is one site with its mean predictor."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints, floats, sum_by
from ..model.terms import INVERSE_LINKS
from ..space.quadrature import Cut
from .surface import Sums, Surface, extent_of, normal_mean, normal_quantile


@dataclass(frozen=True)
class ProbabilitySurface(Surface):
    """Its sums are of the predictor itself, not of its exponential."""

    def _sums(self, nodes: Cut, design: Floats, group: Ints, groups: int) -> Sums:
        design, weight = design[nodes.patch], nodes.weight
        level = design @ self.estimates.values[self.coefficients.places]
        loads, beyond = sparse.csr_array((groups, 0)), np.zeros(len(weight), dtype=bool)
        if self.field is not None:
            located = self.field.latent.basis.locate(nodes)
            level, beyond = level + located.of(self.field.latent.component(self.field.mean)), located.beyond
            loads = self.loads(located, weight, group, groups)
        gradient = sparse.csr_array((weight, (group, np.arange(len(weight)))), shape=(groups, len(weight))) @ design
        extent = extent_of(nodes, beyond, group, groups)
        return Sums(sum_by(group, weight * level, groups), gradient, loads, np.zeros(groups), extent)

    def _predictors(self, sums: Sums) -> tuple[Floats, Floats, Floats]:
        """Each one's mean, its SD from the field, and its SD in all."""
        scale, places = 1 / np.where(sums.extent[0] > 0, sums.extent[0], 1), self.coefficients.places
        in_field, shifts = np.zeros(len(scale)), 0.0
        if self.field is not None and self.field.gaussian is not None:
            shares = sparse.csr_array(sparse.diags_array(scale) @ sums.loads)
            lists, weights = (shares.indptr.astype(np.int64), shares.indices.astype(np.uint32)), floats(shares.data)
            in_field = self.field.gaussian.moments(*lists, weights, weights)[::2].clip(0)
            shifts = shares @ self.field.mean_shifts
        variance = in_field + self.estimates.variance(sums.gradient * scale[:, None], places, shifts)
        return sums.total * scale, np.sqrt(in_field), np.sqrt(variance)

    def probability(self, sums: Sums) -> Floats:
        assert self.link is not None
        mean, in_field, _ = self._predictors(sums)
        return normal_mean(INVERSE_LINKS[self.link], mean, in_field)

    def summarise(self, sums: Sums, level: float) -> Floats:
        assert self.link is not None
        inverse, (mean, in_field, sd), z = INVERSE_LINKS[self.link], self._predictors(sums), normal_quantile(level)
        centre = normal_mean(inverse, mean, sd.clip(max=1e6))
        spread = np.sqrt(normal_mean(lambda x: (inverse(x) - centre) ** 2, mean, sd.clip(max=1e6)))
        return sums.extent[0] * np.array(
            [normal_mean(inverse, mean, in_field), spread, inverse(mean - z * sd), inverse(mean + z * sd)]
        )
