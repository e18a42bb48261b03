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
from ..design.latent import LatentModel
from ..design.links import INVERSE_LINKS
from ..design.predictor import Design, Predictor
from ..errors import InputError, require_whole
from ..inference.estimates import Estimates
from ..inference.latent_posterior import LatentPosterior, nonlinear_variance
from ..inference.task import Sample
from .distributions import Distribution, LinkNormalProbabilities, LogNormalTotals, Sampled
from .unknown_levels import averaged, variance_between_levels, variance_gradients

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
    nonlinear_sd: Floats
    """This would be the SD of the sum's part that is not linear in u, if Zu were one number throughout the group."""
    scaled_nonlinear_sd: sparse.csr_array
    """This is the same for each slope and smooth by itself, shared among its elements."""
    new_level_sd: Floats
    """This is the sum of each node's derivative in η times the SD of its levels that are new to a random effect."""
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
            nonlinear_sd=np.zeros(groups),
            scaled_nonlinear_sd=sparse.csr_array((groups, 0 if self.latent is None else len(self.latent.mean))),
            new_level_sd=np.zeros(groups),
            draws=np.empty((groups, 0)),
        )
        if self.sample is not None:
            return replace(sums, draws=_sampled_sums(self.sample, design, group, groups, link))
        # `mass` is each summand's derivative in η.
        mass, level = weight, design.fixed_part(self.estimates.values)
        if self.latent is not None:
            level += design.latent.times(self.latent.mean)
        in_variance: Floats | float = 0.0
        if design.latent.unknown:
            new, not_given = (variance_between_levels(design, self.estimates.values, each) for each in (True, False))
            # The mean of a probability over a new level is taken later, along with that over the latent effects.
            level, in_level, in_variance = averaged(level, not_given + new * (link is None), link)
            mass, in_variance = weight * in_level, np.where(link is None or not_given > 0, in_variance / in_level, 0.0)
        if link is None and self.latent is None:
            mass = weight * np.exp(level.clip(max=600))
        elif link is None and self.latent is not None:
            variance = self.latent.variance_at(design.latent)
            mass = weight * np.exp((level + variance / 2).clip(max=300))
            sums = replace(
                sums,
                nonlinear_sd=sum_by(group, mass * np.sqrt(nonlinear_variance(variance).clip(0)), groups),
                scaled_nonlinear_sd=self.latent.scaled_nonlinear_sd(design.latent, mass, group, groups),
            )
        if design.latent.unknown:
            sums = replace(sums, new_level_sd=sum_by(group, mass * np.sqrt(new), groups))
        # These are the derivatives of η in the hyperparameters, through the mean over unknown levels.
        in_theta = {k: in_variance * each for k, each in variance_gradients(design, self.estimates.values).items()}
        if self.latent is not None:
            sums = replace(sums, latent_gradient=design.latent.summed(mass, group, (groups, len(self.latent.mean))))
        if self.simulation is not None:
            sums = replace(sums, draws=self._simulated_sums(self.simulation, design, in_theta, mass, group, groups))
        gradient = [sum_by(group, mass * column[design.nodes.patch], groups) for column in design.fixed.T]
        gradient += [sum_by(group, mass * in_theta.get(k, 0), groups) for k in self._averaging_indices(design)]
        total = sum_by(group, mass if link is None else weight * level, groups)
        return replace(sums, total=total, gradient=np.reshape(gradient, (len(sums.indices), groups)).T)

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
        groups: int,
    ) -> Floats:
        """Return each group's total at each draw of the parameters, from each node's `mass` at the estimates."""
        shifts = design.fixed_part(self.estimates.root)
        shifts += sum(np.outer(derivative, self.estimates.root[k]) for k, derivative in in_theta.items())
        if self.latent is not None:
            shifts += design.latent.matrix(len(self.latent.mean)) @ self.latent.shifts
        totals, step = np.zeros((groups, len(draws.steps))), max(1, _VALUES_AT_ONCE // len(draws.steps))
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
        variance, shifts = np.zeros(len(scale)), 0.0
        if self.latent is not None and self.latent.covariance is not None:
            shares = sparse.csr_array(sparse.diags_array(scale) @ sums.latent_gradient)
            variance, shifts = self.latent.variance_of(shares), shares @ self.latent.mean_shifts
        variance = variance + np.square(sums.new_level_sd * scale)
        in_all = variance + self.estimates.variance(sums.gradient * scale[:, None], sums.indices, shifts)
        return LinkNormalProbabilities(link, sums.total * scale, np.sqrt(variance), np.sqrt(in_all))

    def totals(self, sums: Sums) -> LogNormalTotals:
        """Return the lognormal distribution of totals under the normal approximation."""
        scale = 1 / np.where(sums.total > 1e-300, sums.total, 1)
        variance, shifts = np.zeros(len(scale)), 0.0
        if self.latent is not None and self.latent.covariance is not None:
            shares = sparse.csr_array(sparse.diags_array(scale) @ sums.latent_gradient)
            scaled = sparse.csr_array(sparse.diags_array(scale) @ sums.scaled_nonlinear_sd)
            bound = np.square(sums.nonlinear_sd * scale)
            squared_cv = self.latent.squared_cv(shares, sums.predictor.components, bound, scaled)
            variance, shifts = np.log1p(squared_cv) + np.square(sums.new_level_sd * scale), shares @ self.latent.shifts
        from_parameters = self.estimates.variance(sums.gradient * scale[:, None], sums.indices, shifts)
        simulated = None
        if self.simulation is not None:
            simulated = sums.draws * np.exp(np.sqrt(variance)[:, None] * self.simulation.noise - variance[:, None] / 2)
        return LogNormalTotals(sums.total, variance, from_parameters, self.latent is not None, simulated)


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
        if design.latent.unknown:
            new, not_given = (variance_between_levels(design, sample.kept[draws].T, each) for each in (True, False))
            level = averaged(level + np.sqrt(new) * noise[draws], not_given, link)[0]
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
