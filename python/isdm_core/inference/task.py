"""What an engine is given, and what it gives back."""

from collections.abc import Sequence
from dataclasses import dataclass

from .. import _native
from ..errors import require_whole
from ..model.latent import Latent
from ..model.parameters import Parameters, Subspace
from ..progress import Report
from .estimates import Estimates
from .posterior import FieldPosterior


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

    def __post_init__(self) -> None:
        require_whole("max_iterations", self.max_iterations, 1)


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
    factorisations: int = 0
