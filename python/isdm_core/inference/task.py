"""What an engine is given, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .. import _native
from ..arrays import Array, Bools, Floats
from ..model.latent import Latent
from ..model.parameters import Parameters, Subspace
from ..progress import Report
from .estimates import Estimates, Marginals
from .posterior import FieldPosterior

BROAD = 0.2
"""Laplace's approximation is not to be trusted where a block's breadth is above this."""


@dataclass(frozen=True)
class Task:
    problem: _native.Problem
    constant: float
    """The part of the log-likelihood that the problem leaves out."""
    parameters: Parameters
    subspace: Subspace
    max_iterations: int
    report: Report
    priors: _native.Priors
    field: Latent | None
    state_block: int | None = None
    """The block whose terms have a hidden state to report, if one has."""

    @property
    def _is_theta(self) -> Bools:
        """Which columns of the subspace's basis are the field's own parameters, θ."""
        count = len(self.field.parameters) if self.field else 0
        return np.square(self.subspace.basis[len(self.parameters) - count :]).sum(axis=0) > 0.5

    @property
    def coefficient_basis(self) -> Floats:
        return self.subspace.basis[:, ~self._is_theta]

    @property
    def theta_basis(self) -> Floats:
        return self.subspace.basis[:, self._is_theta]

    def log_prior(self, parameters: Floats) -> float:
        joint = self.field.native(len(parameters)).log_hyperprior(parameters) if self.field else 0.0
        return self.priors.evaluate(parameters)[0] + joint


@dataclass(frozen=True)
class Sample:
    """Draws on the linear scale."""

    draws: Floats
    """By chain, draw and parameter."""
    kept: Floats
    fields: Array
    """Some of those draws, and the field at each, by rows."""
    r_hat: Floats
    ess: Floats
    divergences: int
    was_interrupted: bool


@dataclass(frozen=True)
class Optimum:
    method: str
    loglik: float
    estimates: Estimates
    failure: str | None
    """Why the optimiser stopped short of the optimum, if it did."""
    evaluations: int
    field: FieldPosterior | None = None
    breadths: Sequence[float] = ()
    """For each block, the share of its terms that sum the field over several of its values."""
    roughness: float = 0.0
    """The mean variance of the field within those sums that the data hold closely."""
    states: Floats | None = None
    """The probability of each hidden state, given the data."""
    sample: Sample | None = None
    was_cautious: bool = False
    """Whether the variational fit had to leave out all negative curvature."""
    marginals: Marginals | None = None
    """For the parameters' own intervals, where the normal distribution of `estimates` would be too narrow."""
