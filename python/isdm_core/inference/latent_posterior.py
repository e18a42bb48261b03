"""The normal approximation N(m, S) to the latent vector's posterior, and the variance that it gives sums of exp(Zu)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from .. import _native
from ..arrays import Bools, Floats, Ints, floats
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
    mode_to_mean: Floats | None = None
    """A fit of a field through time by Laplace's approximation keeps this, for the epsilon method's totals."""
    is_scaled_to_nodes: bool = True
    """A node between vertices, or one that sums several effects, varies otherwise than its elements do. Fits that
    were saved before version 6 of the format made no allowance for that, and keep the intervals that they had."""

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

    def scaled_nonlinear_sd(self, design: LatentDesign, mass: Floats, group: Ints, groups: int) -> sparse.csr_array:
        """Return, for each group of nodes, the nonlinear SD that each slope gives its sum, by element.

        A slope's variance at a node depends on its covariate, so it cannot be found from the elements' alone.
        """
        total = sparse.csr_array(shape := (groups, len(self.mean)))
        for entries, shares in (each for component, each in design.scaled.items() if not component.is_smooth):
            sd = np.sqrt(nonlinear_variance(self.variance_at(design.only(entries))).clip(0))
            total += design.only(entries, shares).summed(mass * sd, group, shape)
        return total

    @cached_property
    def linear_shifts(self) -> Floats:
        """Give `shifts`, but for slopes and smooths `mean_shifts`, since their variances are not linear in Z."""
        is_scaled = self._within(*(each for each in self.model.components if each.covariates)) > 0
        return np.where(is_scaled[:, None], self.mean_shifts, self.shifts) if is_scaled.any() else self.shifts

    def variance_ratio(self, shares: sparse.csr_array, scaled: sparse.csr_array, node_variance: Floats) -> Floats:
        """Return each sum's mean variance of Zu over that of its elements, which is below 1 between vertices."""
        if not self.is_scaled_to_nodes:
            return np.ones(len(node_variance))
        # A slope's nonlinear SD is about its variance over √2.
        of_elements = shares @ (self.variance * self._is_plain) + np.sqrt(2) * scaled.sum(axis=1)
        return np.divide(node_variance, of_elements, np.ones(len(of_elements)), where=of_elements > 0).clip(max=1)

    @cached_property
    def _is_plain(self) -> Floats:
        return self._within(*(each for each in self.model.components if not each.covariates))

    def shifts_of(self, shares: sparse.csr_array, scaled: sparse.csr_array, node_variance: Floats) -> Floats:
        """Return how each log sum moves along the columns of `Estimates.root`, from the arguments of `squared_cv`.

        `node_variance` is each sum's mean variance of Zu, which is taken to change in proportion to its elements'.
        """
        ratio, shifts = self.variance_ratio(shares, scaled, node_variance)[:, None], shares @ self.linear_shifts
        if (ratio < 1 - 1e-9).any():
            shifts = ratio * shifts + (1 - ratio) * (shares @ self.mean_shifts)
        if not scaled.nnz:
            return shifts
        return shifts + ratio * (scaled @ (np.sqrt(2) * (self.shifts - self.mean_shifts) / self.variance[:, None]))

    def variances_of_logs(
        self,
        shares: sparse.csr_array,
        components: Sequence[Component],
        nonlinear_bound: Floats,
        scaled: sparse.csr_array,
    ) -> tuple[Floats, Floats]:
        """Return the variance that all but the smooths give each log sum, and what the smooths add to it.

        A smooth's part is taken by the delta method, as a coefficient's is. The arguments are those of `squared_cv`.
        """
        if not (smooths := [each for each in components if each.is_smooth]):
            return np.log1p(self.squared_cv(shares, components, nonlinear_bound, scaled)), np.zeros(
                len(nonlinear_bound)
            )
        rest = sparse.csr_array(shares @ sparse.diags_array(1 - self._within(*smooths)))
        added = self.variance_of(shares) - self.variance_of(rest)
        squared_cv = self.squared_cv(rest, [each for each in components if not each.is_smooth], nonlinear_bound, scaled)
        # A smooth that is confounded with a field can take variance away.
        return np.log1p((squared_cv + added.clip(max=0)).clip(0)), added.clip(0)

    def squared_cv(
        self,
        shares: sparse.csr_array,
        components: Sequence[Component],
        nonlinear_bound: Floats,
        scaled: sparse.csr_array,
    ) -> Floats:
        """Return the squared CV of sums of exp(Zu) over these components. `shares` is the gradient of each log sum.

        The part that is linear in u is exact. The rest is at most `nonlinear_bound`, which it is where Zu is one
        number throughout the sum. A broad sum has less, as its nodes are independent beyond the reach of their
        correlation, and as data on the sum itself hold it in. `scaled` is `scaled_nonlinear_sd` over each sum.
        """
        if self.covariance is None:
            return np.zeros(len(nonlinear_bound))
        by_element = {each: scaled if each.covariates else shares for each in components}
        broad = np.any([self._is_broad(weights, each) for each, weights in by_element.items()], axis=0)
        if not broad.any():
            return self.variance_of(shares) + nonlinear_bound
        broad_shares = sparse.diags_array(broad.astype(float)) @ shares
        plain = [each for each in components if not each.covariates]
        weighted = [broad_shares @ sparse.diags_array(self._correlated_nonlinear_variance(each)) for each in plain]
        parts = np.reshape([(each * shares).sum(axis=1) for each in weighted], (len(plain), len(broad)))
        # The nonlinear part acts like this shift in u. The data undo what they notice, and leave SQ times it.
        shift = sparse.diags_array(1 / np.maximum(parts.sum(axis=0), 1e-300)) @ sum(weighted, 0 * shares)
        # A complex matrix is the way to lay the two sets of weights on one pattern.
        both = sparse.csr_array(shares.astype(complex) + 1j * (shift @ self._prior_precision))
        linear, left = self._quadratic_forms(both, both.data.real, both.data.imag)
        # The SDs of several components' parts are added, which by Minkowski's inequality is enough for their products.
        spread = np.sqrt(parts).sum(axis=0) ** 2
        if self.is_scaled_to_nodes:
            # The elements tell how far the correlation reaches, and the nodes' own bound how large the part is.
            sds = np.sqrt(nonlinear_variance(self.variance).clip(0)) * self._is_plain
            of_elements = np.square(shares @ sds + scaled.sum(axis=1))
            spread *= np.divide(nonlinear_bound, of_elements, np.ones(len(broad)), where=of_elements > 0)
        sd = np.sqrt(np.minimum(nonlinear_bound, spread) * left.clip(0, 1))
        for each in (each for each in components if each.covariates):
            is_within = self._within(each)
            reach = 1 + self._correlated_neighbours(each) if each.divisions else 1
            sd += np.minimum(scaled @ is_within, np.sqrt((scaled * scaled) @ (is_within * reach)))
        return linear.clip(0) + np.where(broad, np.minimum(nonlinear_bound, sd**2), nonlinear_bound)

    def nonlinear_variance_of(self, shares: sparse.csr_array, components: Sequence[Component]) -> Floats:
        """Return the variance that is not linear in u, of differences of broad sums with these gradients."""
        weights = sum(self._correlated_nonlinear_variance(each) for each in components if not each.covariates)
        return (shares * shares) @ (weights + np.zeros(len(self.mean)))

    def _within(self, *components: Component) -> Floats:
        """Return 1 for each variable of these components, and 0 for the others."""
        is_within = np.zeros(len(self.mean))
        for component in components:
            is_within[self.model.indices(component)] = 1
        return is_within

    def _is_broad(self, weights: sparse.csr_array, component: Component) -> Bools:
        """Say which sums spread their weights over more of a component's elements than a single node does."""
        is_within, most = self._within(component), _BROAD_SUM * self.model[component.effect].elements_per_node
        return most * ((weights * weights) @ is_within) < np.square(weights @ is_within)

    @cached_property
    def _prior_precision(self) -> sparse.csr_array:
        """Give the whole symmetric Q, at the fitted hyperparameters."""
        assert self.covariance is not None
        lower = sparse.csc_array(self.covariance.precision())[: len(self.mean), : len(self.mean)]
        precision = sparse.csr_array(lower + sparse.tril(lower, -1).T)
        precision.eliminate_zeros()
        return precision

    def _correlated_nonlinear_variance(self, component: Component) -> Floats:
        """Return each element's `nonlinear_variance`, times the number of elements over which that is correlated.

        Summed with the squares of a broad sum's shares, it gives the nonlinear part of that sum's squared CV. The
        result is 0 outside the component.
        """
        # The higher powers of u that a large variance brings in lose their correlation sooner.
        others = self._correlated_neighbours(component) / (1 + self.variance / 4)
        return nonlinear_variance(self.variance) * (1 + others) * self._within(component)

    @cached_property
    def _neighbours_cache(self) -> dict[Component, Floats]:
        """Give the dictionary, at first empty, in which `_correlated_neighbours` keeps its results."""
        return {}

    def _correlated_neighbours(self, component: Component) -> Floats:
        """Return the number of other elements with which each one's square is correlated, by Hutchinson's method."""
        assert self.covariance is not None
        if component in self._neighbours_cache:
            return self._neighbours_cache[component]
        rng, areas, reach = np.random.default_rng(0), np.zeros(len(self.mean)), np.zeros(len(self.mean))
        areas[self.model.indices(component)] = self.model[component.effect].element_weights
        indices, surfaces = self.model.indices(component), self.model[component.effect].surfaces
        # Random signs estimate Σⱼ areaⱼ × correlation²ᵢⱼ.
        for _ in range(_PROBES // _PROBES_AT_ONCE):
            signs = rng.choice([-1.0, 1.0], (_PROBES_AT_ONCE, len(areas))) * np.sqrt(areas / self.variance)
            first = second = self.covariance.times(floats(signs)).reshape(signs.shape)
            if surfaces > 1:  # A total is of one period. A further sign for each period cancels the others' elements.
                flips = np.ones(signs.shape)
                each = rng.choice([-1.0, 1.0], (_PROBES_AT_ONCE, surfaces))
                flips[:, indices] = np.tile(each, len(areas[indices]) // surfaces)
                second = self.covariance.times(floats(signs * flips)).reshape(signs.shape) * flips
            reach += (first * second).sum(axis=0) / _PROBES
        others = np.maximum(0, reach / self.variance / np.where(areas > 0, areas, np.inf) - 1)
        return self._neighbours_cache.setdefault(component, others)
