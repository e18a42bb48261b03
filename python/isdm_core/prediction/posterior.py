"""The posterior of sums of a linear predictor over groups of nodes.

A cell of a map, an area, a point and a site are only different groups. For intensity the sum is Σ w·exp(η). For a
predictor that has a link to a probability, it is Σ w·η, and the group is one site with its mean predictor.
"""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Self

import numpy as np
from scipy import sparse, special

from ..arrays import Floats, Ints, sum_by
from ..design.latent import LEVEL_NUMBERS, LatentModel
from ..design.links import INVERSE_LINKS
from ..design.predictor import Design, Predictor
from ..errors import InputError, require_whole
from ..inference.estimates import Estimates
from ..inference.latent_posterior import LatentPosterior, nonlinear_variance
from ..inference.task import Sample
from .distributions import Distribution, LinkNormalProbabilities, LogNormalTotals, Sampled, log_mean_over_smooths
from .unknown_levels import at_draws, mean_over_levels, new_level_sds

_VALUES_AT_ONCE = 5_000_000
"""Nodes times draws are taken this many at a time, which is 40 MB."""
_MAX_SIMULATED_DRAWS = 100_000


@dataclass(frozen=True)
class Sums:
    """What is summed for each group. The sums of a group's parts add up, so a large area is taken a tile at a time."""

    predictor: Predictor
    indices: Ints
    """The columns of `gradient` belong to the parameters at these indices."""
    _: KW_ONLY
    weight: Floats
    weight_beyond: Floats
    """These are the weights of all the nodes, and of those beyond a field's cells or mesh. Intensity with no latent
    effect has no use for them, and leaves them at 0."""
    total: Floats
    gradient: Floats
    latent_gradient: sparse.csr_array
    """These are the sum's mean over the latent effects, and its gradients in the coefficients and in u."""
    node_variance: Floats
    """This is the sum of each summand times its variance of Zu."""
    nonlinear_sd: Floats
    """This would be the SD of the sum's part that is not linear in u, if Zu were one number throughout the group."""
    scaled_nonlinear_sd: sparse.csr_array
    """This is the same for each slope by itself, shared among its elements."""
    new_level_sds: sparse.csr_array
    """This is the SD that each level which is new to a random effect gives the sum."""
    draws: Floats
    """This has a column for each draw of MCMC, or of a simulation of the parameters."""

    def __add__(self, other: Self) -> Self:
        summed = (each.name for each in fields(self) if each.kw_only)
        return replace(self, **{name: getattr(self, name) + getattr(other, name) for name in summed})

    @property
    def beyond(self) -> Floats:
        """Give the share of each group that lies beyond a field."""
        return self.weight_beyond / np.where(self.weight > 0, self.weight, 1)


@dataclass(frozen=True)
class Expansion:
    """The first-order expansion of one quantity for each group, in the latent effects and in the parameters."""

    latent: sparse.csr_array
    gradient: Floats
    shifts: Floats
    """These are its gradients in u and in some parameters, and how far it moves through u along `Estimates.root`."""

    def __sub__(self, other: Self) -> "Expansion":
        return Expansion(self.latent - other.latent, self.gradient - other.gradient, self.shifts - other.shifts)

    def combined(self, weights: sparse.csr_array) -> "Expansion":
        """Return the expansions of some weighted sums of the groups' quantities."""
        return Expansion(sparse.csr_array(weights @ self.latent), weights @ self.gradient, weights @ self.shifts)


@dataclass(frozen=True)
class _ParameterDraws:
    """Draws from the normal approximation to the parameters, which the latent effects follow to first order."""

    steps: Floats
    """There is a row for each draw, along the columns of `Estimates.root`."""
    noise: Floats
    """Each draw's total is also moved by this many of the SDs that the latent effects give its log."""


@dataclass(frozen=True)
class Posterior:
    """What is known of the parameters and the latent effects: a normal approximation, or the draws of MCMC."""

    estimates: Estimates
    latent: LatentPosterior | None = None
    sample: Sample | None = None
    simulation: _ParameterDraws | None = None
    by_epsilon: bool = False
    """If this is set, a fit that kept its `mode_to_mean` gives the means of the epsilon method, as TMB does."""

    @classmethod
    def exactly(cls, parameters: Floats, model: LatentModel, latent: Floats) -> Self:
        """Make a posterior with no uncertainty, at these values."""
        return cls(Estimates.exactly(parameters), LatentPosterior.exactly(model, latent) if model else None)

    def simulating(self, draws: int, rng: np.random.Generator) -> Self:
        """Return the normal approximation with its totals' SDs and intervals from draws, not the delta method."""
        if (pairs := -(-require_whole("draws", draws, 20) // 2)) > _MAX_SIMULATED_DRAWS // 2:
            raise InputError(f"draws can be at most {_MAX_SIMULATED_DRAWS:,}.")
        steps = antithetic_normals(pairs, self.estimates.root.shape[1], rng)
        return replace(self, simulation=_ParameterDraws(steps, _stratified_normals(len(steps), rng)))

    def sums(self, predictor: Predictor, design: Design, group: Ints, groups: int, link: str | None) -> Sums:
        """Sum over the nodes of a predictor's design, each of which belongs to a `group`."""
        weight, weights, weights_beyond = design.nodes.weight, np.zeros(groups), np.zeros(groups)
        if link is not None or design.latent.effects:
            beyond = design.latent.beyond
            weights, weights_beyond = sum_by(group, weight, groups), sum_by(group[beyond], weight[beyond], groups)
        sums = Sums(
            predictor,
            np.append(design.indices, self._averaging_indices(design)).astype(np.int64),
            weight=weights,
            weight_beyond=weights_beyond,
            total=np.zeros(groups),
            gradient=np.empty((groups, 0)),
            latent_gradient=sparse.csr_array((groups, 0)),
            node_variance=np.zeros(groups),
            nonlinear_sd=np.zeros(groups),
            scaled_nonlinear_sd=sparse.csr_array((groups, 0 if self.latent is None else len(self.latent.mean))),
            new_level_sds=sparse.csr_array((groups, LEVEL_NUMBERS)),
            draws=np.empty((groups, 0)),
        )
        if self.sample is not None:
            return replace(sums, draws=_sampled_sums(self.sample, design, group, groups, link))
        values, level = self.estimates.values, design.fixed_part(self.estimates.values)
        if self.latent is not None:
            level += design.latent.times(self.latent.mean)
        level, in_level, in_theta = mean_over_levels(design, level, values, link)
        # `mass` is each summand's derivative in `level`.
        if link is not None:
            mass, total = weight, sum_by(group, weight * level, groups)
        else:
            mass, sums = self._intensities(design, level, group, sums)
            total = sum_by(group, mass, groups)
        in_theta_sums = [sum_by(group, mass * in_theta.get(k, 0), groups) for k in self._averaging_indices(design)]
        # From here on it is the derivative in η.
        mass = mass * in_level
        gradient = [sum_by(group, mass * column[design.nodes.patch], groups) for column in design.fixed.T]
        if self.latent is not None:
            sums = replace(
                sums,
                latent_gradient=design.latent.summed(mass, group, (groups, len(self.latent.mean))),
                new_level_sds=new_level_sds(design, values, mass, group, groups, link),
            )
        if self.simulation is not None:
            sums = replace(sums, draws=self._simulated_sums(self.simulation, design, in_theta, mass, group, sums))
        return replace(sums, total=total, gradient=np.reshape(gradient + in_theta_sums, (len(sums.indices), groups)).T)

    def _intensities(self, design: Design, level: Floats, group: Ints, sums: Sums) -> tuple[Floats, Sums]:
        """Return the mean of each node's w·exp(η) over the latent effects, and the sums with their nonlinear SDs."""
        if self.latent is None:
            return design.nodes.weight * np.exp(level.clip(max=600)), sums
        variance, groups = self.latent.variance_at(rest := design.latent.without_smooths()), len(sums.total)
        if self.by_epsilon and self.latent.mode_to_mean is not None:
            # That method expands exp(η) to second order about the mode (Thorson and Kristensen 2016).
            shift = rest.times(self.latent.mode_to_mean)
            level = level - shift + log_mean_over_smooths(2 * shift + variance)
        else:
            level = level + variance / 2
        if rest is not design.latent:
            level += log_mean_over_smooths(self.latent.variance_at(design.latent) - variance)
        mass = design.nodes.weight * np.exp(level.clip(max=300))
        return mass, replace(
            sums,
            node_variance=sum_by(group, mass * variance, groups),
            nonlinear_sd=sum_by(group, mass * np.sqrt(nonlinear_variance(variance).clip(0)), groups),
            scaled_nonlinear_sd=self.latent.scaled_nonlinear_sd(design.latent, mass, group, groups),
        )

    def _averaging_indices(self, design: Design) -> list[int]:
        """List the hyperparameters on which a mean over unknown levels can depend."""
        effects = [] if self.latent is None else self.latent.model.random_effects
        return [design.parameters.index(each) for effect in effects for each in effect.covariance.hyperparameters]

    def _simulated_sums(
        self,
        draws: _ParameterDraws,
        design: Design,
        in_theta: Mapping[int, Floats],
        mass: Floats,
        group: Ints,
        sums: Sums,
    ) -> Floats:
        """Return each group's total at each draw of the parameters, from each node's `mass` at the estimates."""
        shifts = design.fixed_part(self.estimates.root)
        shifts += sum(np.outer(derivative, self.estimates.root[k]) for k, derivative in in_theta.items())
        if self.latent is not None:
            matrix = design.latent.matrix(len(self.latent.mean))
            ratio = self.latent.variance_ratio(sums.latent_gradient, sums.scaled_nonlinear_sd, sums.node_variance)[
                group, None
            ]
            shifts += ratio * (matrix @ self.latent.linear_shifts) + (1 - ratio) * (matrix @ self.latent.mean_shifts)
        totals, step = np.zeros((len(sums.total), len(draws.steps))), max(1, _VALUES_AT_ONCE // len(draws.steps))
        for nodes in (slice(first, first + step) for first in range(0, len(group), step)):
            used, row = np.unique(group[nodes], return_inverse=True)
            summing = sparse.csr_array((mass[nodes], (row, np.arange(len(row)))))
            totals[used] += summing @ np.exp((shifts[nodes] @ draws.steps.T).clip(max=100))
        return totals

    def distribution(self, sums: Sums, link: str | None) -> Distribution:
        """Return the distribution of each group's total, or with a link of its probability of occupancy."""
        scale = 1 / np.where(sums.weight > 0, sums.weight, 1)
        if self.sample is not None:
            draws = sums.draws if link is None else INVERSE_LINKS[link](sums.draws * scale[:, None])
            return Sampled(draws, is_probability=link is not None)
        if link is None:
            return self.totals(sums)
        variance, from_parameters = self.variances(self.expansion(sums, link), sums.indices)
        variance = variance + sums.new_level_sds.power(2).sum(axis=1) * scale**2
        return LinkNormalProbabilities(link, sums.total * scale, np.sqrt(variance), np.sqrt(variance + from_parameters))

    def expansion(self, sums: Sums, link: str | None) -> Expansion:
        """Expand each group's log total, or with a link its mean predictor."""
        size = sums.total if link is None else sums.weight
        scale = sparse.diags_array(1 / np.where(size > 1e-300, size, 1))
        shares, shifts = (
            sparse.csr_array(scale @ sums.latent_gradient),
            np.zeros((len(size), self.estimates.root.shape[1])),
        )
        if self.latent is not None and self.latent.covariance is not None:
            scaled = sparse.csr_array(scale @ sums.scaled_nonlinear_sd)
            shifts = (
                self.latent.shifts_of(shares, scaled, scale @ sums.node_variance)
                if link is None
                else shares @ self.latent.mean_shifts
            )
        return Expansion(shares, scale @ sums.gradient, shifts)

    def variances(self, expansion: Expansion, indices: Ints) -> tuple[Floats, Floats]:
        """Return an expansion's variances from the latent effects, and from the parameters at `indices`."""
        from_parameters = self.estimates.variance(expansion.gradient, indices, expansion.shifts)
        if self.latent is None or self.latent.covariance is None:
            return np.zeros(len(from_parameters)), from_parameters
        return self.latent.variance_of(expansion.latent), from_parameters

    def totals(self, sums: Sums) -> LogNormalTotals:
        """Return the lognormal distribution of totals under the normal approximation."""
        scale = 1 / np.where(sums.total > 1e-300, sums.total, 1)
        variance, from_smooths = np.zeros((2, len(scale)))
        shifts: Floats | float = 0.0
        if self.latent is not None and self.latent.covariance is not None:
            shares, scaled = (
                sparse.csr_array(sparse.diags_array(scale) @ each)
                for each in (sums.latent_gradient, sums.scaled_nonlinear_sd)
            )
            bound, shifts = (
                np.square(sums.nonlinear_sd * scale),
                self.latent.shifts_of(shares, scaled, sums.node_variance * scale),
            )
            variance, from_smooths = self.latent.variances_of_logs(shares, sums.predictor.components, bound, scaled)
            if sums.new_level_sds.nnz:
                variance += (sparse.diags_array(scale) @ sums.new_level_sds).power(2).log1p().sum(axis=1)
        from_parameters = self.estimates.variance(sums.gradient * scale[:, None], sums.indices, shifts)
        totals = LogNormalTotals(sums.total, variance, from_parameters, from_smooths, self.latent is not None)
        if self.simulation is None:
            return totals
        noise = np.sqrt(variance + from_smooths)[:, None] * self.simulation.noise
        return replace(totals, simulated=sums.draws * np.exp(noise + totals.log_median_ratio[:, None]))


def _sampled_sums(sample: Sample, design: Design, group: Ints, groups: int, link: str | None) -> Floats:
    """Return each group's sum at each kept draw of MCMC."""
    nodes, size = len(group), sample.latent.shape[1]
    summing = sparse.csr_array((design.nodes.weight, (group, np.arange(nodes))), shape=(groups, nodes))
    fixed, latent = design.fixed[design.nodes.patch], design.latent.matrix(size)
    sums, step = np.zeros((groups, len(sample.kept))), max(1, _VALUES_AT_ONCE // max(1, nodes, size))
    noise = _stratified_normals(len(sample.kept), np.random.default_rng(0))
    for draws in (slice(first, first + step) for first in range(0, len(sample.kept), step)):
        level = fixed @ sample.kept[draws][:, design.indices].T
        if size:
            level += latent @ sample.latent[draws].T
        level = at_draws(design, level, sample.kept, draws, noise, link)
        sums[:, draws] = summing @ (level if link else np.exp(level.clip(max=300)))
    return sums


def _stratified_normals(count: int, rng: np.random.Generator) -> Floats:
    return rng.permutation(special.ndtri((np.arange(count) + 0.5) / count))


def antithetic_normals(pairs: int, size: int, rng: np.random.Generator) -> Floats:
    """Return standard normal rows in opposite pairs. Their covariance is exactly the identity, if there are enough."""
    white = rng.standard_normal((pairs, size))
    if pairs >= size > 0:
        white = np.linalg.qr(white)[0] * np.sqrt(pairs) * rng.choice([-1, 1], size)
    return np.vstack([white, -white])
