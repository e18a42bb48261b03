"""The normal approximation N(m, S) to the latent vector's posterior, and the variance that it gives sums of exp(Zu)."""

import operator
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Self

import numpy as np
from scipy import sparse

from .. import _native
from ..arrays import Bools, Floats, floats
from ..design.groups import Component
from ..design.latent import LatentDesign, LatentModel

_PROBES, _PROBES_AT_ONCE = 24, 4
"""Hutchinson's estimator takes this many random vectors, in batches of this size to bound the memory."""
_BROAD_SUM = 1.5
"""A sum is broad if it spreads its weight over this many times as many elements as a single node mixes."""


def nonlinear_variance(variance: Floats) -> Floats:
    """Return the part of a lognormal's squared CV that is not linear in the normal variable of this variance."""
    return np.expm1(variance.clip(max=300)) - variance


@dataclass(frozen=True, eq=False)
class LatentPosterior:
    """The distribution of u given the parameters. The arrays have a row for each latent variable."""

    model: LatentModel
    mean: Floats
    variance: Floats
    shifts: Floats
    """This is the change in mean + variance / 2 along each column of `Estimates.root`."""
    mean_shifts: Floats
    """This is the change in the mean alone."""
    covariance: _native.PosteriorCovariance | None
    """There is none where u is known exactly, as the truth of a simulation is."""

    @classmethod
    def exactly(cls, model: LatentModel, values: Floats) -> Self:
        none = np.empty((len(values), 0))
        return cls(model, values, np.zeros(len(values)), none, none, None)

    def variance_at(self, design: LatentDesign) -> Floats:
        """Return the variance of Zu at each node."""
        nodes, width = design.index.shape
        if self.covariance is None or width <= 1:
            return (self.variance[design.index] * design.weight**2).sum(axis=1)
        if design.effects > 1:
            return self.variance_of(design.matrix(len(self.mean)))
        weights, starts = floats(design.weight), width * np.arange(nodes + 1)
        return self.covariance.moments(starts, design.index.astype(np.uint32).ravel(), weights, weights)[::2]

    def variance_of(self, rows: sparse.csr_array) -> Floats:
        """Return the variance of each of some linear combinations of u."""
        return self._quadratic_forms(rows, rows.data, rows.data)[0].clip(0)

    def _quadratic_forms(self, pattern: sparse.csr_array, first: Floats, second: Floats) -> Floats:
        """Return a'Sa and a'Sb for each row of `pattern`, where `first` holds the entries of a and `second` of b."""
        assert self.covariance is not None
        lists = pattern.indptr.astype(np.int64), pattern.indices.astype(np.uint32)
        return self.covariance.moments(*lists, floats(first), floats(second)).reshape(-1, 2).T

    @cached_property
    def can_draw(self) -> bool:
        """Say whether u can be drawn with its full covariance S. It cannot if it is exact, or if the draw fails."""
        return self.covariance is not None and self.covariance.draw(np.zeros(len(self.mean))) is not None

    def deviation(self, rng: np.random.Generator) -> Floats:
        """Draw u − m. Unless it `can_draw`, each value has its right variance but no correlation."""
        white = rng.standard_normal(len(self.mean))
        drawn = None if self.covariance is None else self.covariance.draw(white)
        return white * np.sqrt(self.variance) if drawn is None else drawn

    def squared_cv(self, shares: sparse.csr_array, components: Sequence[Component], nonlinear_bound: Floats) -> Floats:
        """Return the squared CV of sums of exp(Zu) over these components. `shares` is the gradient of each log sum.

        The part that is linear in u is exact. The rest is at most `nonlinear_bound`, which it is where Zu is one
        number throughout the sum. A broad sum has less, as its nodes are independent beyond the reach of their
        correlation, and as data on the sum itself hold it in.
        """
        if self.covariance is None:
            return np.zeros(len(nonlinear_bound))
        broad = self._is_broad(shares, components)
        if not broad.any():
            return self.variance_of(shares) + nonlinear_bound
        broad_shares = sparse.diags_array(broad.astype(float)) @ shares
        weighted = [broad_shares @ sparse.diags_array(self._correlated_nonlinear_variance(each)) for each in components]
        parts = np.array([(each * shares).sum(axis=1) for each in weighted])
        # The nonlinear part acts like this shift in u. The data undo what they notice, and leave SQ times it.
        shift = sparse.diags_array(1 / np.maximum(parts.sum(axis=0), 1e-300)) @ reduce(operator.add, weighted)
        # A complex matrix is the way to lay the two sets of weights on one pattern.
        both = sparse.csr_array(shares.astype(complex) + 1j * (shift @ self._prior_precision))
        linear, left = self._quadratic_forms(both, both.data.real, both.data.imag)
        # The SDs of several components' parts are added, which by Minkowski's inequality is enough for their products.
        nonlinear = np.minimum(nonlinear_bound, np.sqrt(parts).sum(axis=0) ** 2) * left.clip(0, 1)
        return linear.clip(0) + np.where(broad, nonlinear, nonlinear_bound)

    def _is_broad(self, shares: sparse.csr_array, components: Sequence[Component]) -> Bools:
        """Say which sums spread their weight over more of some component's elements than a single node does."""
        broad, squares = np.zeros(shares.shape[0], dtype=bool), shares * shares
        for component in components:
            is_within = np.zeros(len(self.mean))
            is_within[self.model.indices(component)] = 1
            broad |= squares @ is_within < 1 / (_BROAD_SUM * self.model[component.effect].elements_per_node)
        return broad & (np.diff(shares.indptr) > 0)

    @cached_property
    def _prior_precision(self) -> sparse.csr_array:
        """Give the whole symmetric Q, at the fitted hyperparameters."""
        assert self.covariance is not None
        lower = sparse.csc_array(self.covariance.precision())[: len(self.mean), : len(self.mean)]
        precision = sparse.csr_array(lower + sparse.tril(lower, -1).T)
        precision.eliminate_zeros()
        return precision

    @cached_property
    def _correlated_variance_cache(self) -> dict[Component, Floats]:
        """Give the dictionary, at first empty, in which `_correlated_nonlinear_variance` keeps its results."""
        return {}

    def _correlated_nonlinear_variance(self, component: Component) -> Floats:
        """Return each element's `nonlinear_variance`, times the number of elements over which that is correlated.

        Summed with the squares of a broad sum's shares, it gives the nonlinear part of that sum's squared CV. The
        number of elements is estimated by Hutchinson's method. The result is 0 outside the component.
        """
        assert self.covariance is not None
        if component in self._correlated_variance_cache:
            return self._correlated_variance_cache[component]
        rng, areas, reach = np.random.default_rng(0), np.zeros(len(self.mean)), np.zeros(len(self.mean))
        areas[self.model.indices(component)] = self.model[component.effect].element_weights
        # Random signs estimate Σⱼ areaⱼ × correlation²ᵢⱼ.
        for _ in range(_PROBES // _PROBES_AT_ONCE):
            signs = rng.choice([-1.0, 1.0], (_PROBES_AT_ONCE, len(areas))) * np.sqrt(areas / self.variance)
            reach += np.square(self.covariance.times(floats(signs))).reshape(signs.shape).sum(axis=0) / _PROBES
        others = np.maximum(0, reach / self.variance / np.where(areas > 0, areas, np.inf) - 1)
        # The higher powers of u that a large variance brings in lose their correlation sooner.
        variance = nonlinear_variance(self.variance) * (1 + others / (1 + self.variance / 4)) * (areas > 0)
        return self._correlated_variance_cache.setdefault(component, variance)
