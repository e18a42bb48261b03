"""What an engine is given, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self

import numpy as np

from .. import _native
from ..arrays import Array, Bools, Floats
from ..design.latent import LatentModel
from ..design.parameters import Parameters, Subspace
from ..progress import Report
from .estimates import Estimates, Marginals
from .latent_posterior import LatentPosterior

Engine = Literal["ml", "laplace", "variational", "mcmc"]

MAX_BROAD_SHARE = 0.2
"""Laplace's approximation is not to be trusted where more than this share of a block's terms are broad sums."""


@dataclass(frozen=True)
class Task:
    """A problem to be fitted. Its vectors of parameters are on the internal scale."""

    problem: _native.Problem
    constant: float
    """This is the part of the log-likelihood that the problem leaves out."""
    parameters: Parameters
    subspace: Subspace
    max_iterations: int
    report: Report
    priors: _native.Priors
    latent: LatentModel
    state_block: int | None = None
    """The terms of this block have a hidden state, whose probability is to be reported."""
    occupancy_intercept: int | None = None
    """This is the index of the intercept of the hidden states' predictor, if there is one."""

    @cached_property
    def latent_prior(self) -> _native.LatentPrior:
        """Give the native GMRF prior of u, which reads θ from the vector of parameters."""
        return self.latent.native(self.parameters)

    @property
    def hyperparameter_indices(self) -> list[int]:
        """Give the place of each hyperparameter, free or fixed, in the vector of parameters."""
        return [self.parameters.index(each) for each in self.latent.hyperparameters]

    @property
    def _is_theta(self) -> Bools:
        """Say which columns of the subspace's basis are directions of the hyperparameters θ."""
        return np.square(self.subspace.basis[self.hyperparameter_indices]).sum(axis=0) > 0.5

    @property
    def coefficient_basis(self) -> Floats:
        """Give the directions in which the parameters other than θ are free."""
        return self.subspace.basis[:, ~self._is_theta]

    @property
    def theta_basis(self) -> Floats:
        """Give the directions in which θ is free."""
        return self.subspace.basis[:, self._is_theta]

    def within(self, basis: Floats) -> Self:
        """Return the task with the parameters free only along these directions."""
        return replace(self, subspace=replace(self.subspace, basis=basis))

    def log_prior(self, parameters: Floats) -> float:
        """Return the log density of all the priors on the parameters, up to a constant."""
        joint = self.latent_prior.log_hyperprior(parameters) if self.latent else 0.0
        return self.priors.evaluate(parameters)[0] + joint

    def engine(self, is_variational: bool, start: Floats, profiled: Floats) -> _native.Engine:
        """Return a native engine at `start`. It can maximise over the parameters along the columns of `profiled`."""
        model = (self.problem, self.latent_prior, self.priors)
        return _native.Engine(model, is_variational, start.tolist(), profiled.T.tolist())


@dataclass(frozen=True)
class Sample:
    """The draws of MCMC, with the parameters on the link scale."""

    draws: Floats
    """Its axes are the chain, the draw and the parameter."""
    kept: Floats
    latent: Array
    """`kept` has a row for some of the draws, and `latent` has the latent vector of each of those."""
    r_hat: Floats
    ess: Floats
    divergences: int
    was_interrupted: bool


@dataclass(frozen=True)
class Optimum:
    """The outcome of an engine."""

    method: Engine
    loglik: float
    estimates: Estimates
    failure: str | None
    """These words say why the optimiser stopped short of the optimum, if it did."""
    evaluations: int
    latent: LatentPosterior | None = None
    broad_sum_shares: Sequence[float] = ()
    """In each block, this share of the terms is not linear in a sum over several latent values."""
    within_sum_variance: float = 0.0
    """This is the mean variance of the latent effects within those sums that the data hold closely."""
    states: Floats | None = None
    """This is the probability of each hidden state, given the data."""
    sample: Sample | None = None
    dropped_negative_curvature: bool = False
    """If this is set, the variational fit settled only with all negative curvature left out."""
    marginals: Marginals | None = None
    """This mixture gives the parameters' own intervals, where those from `estimates` would be too narrow."""
