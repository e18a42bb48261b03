"""The Rust core. Arrays are flat and contiguous; matrices are by rows, and points are x, y, x, y."""

from collections.abc import Mapping, Sequence
from typing import final

import numpy as np
from numpy.typing import NDArray

_Floats = NDArray[np.float64]
_Ints = NDArray[np.int64]

__version__: str

def set_threads(threads: int) -> int: ...
def work_done() -> list[int]:
    """This process's factorisations, selected inverses, solves and passes over the nodes, for benchmarks."""

@final
class Partition:
    @staticmethod
    def grid(to_cell: Sequence[float]) -> Partition: ...
    @staticmethod
    def warp(boxes: _Floats, knots: _Floats, halves: _Ints, edges: Sequence[_Floats]) -> Partition: ...
    @staticmethod
    def triangles(corners: _Floats, labels: _Ints) -> Partition: ...

def cut(
    shapes: NDArray[np.uint8],
    radii: _Floats,
    paths: tuple[_Ints, _Ints, NDArray[np.bool_], _Floats, _Floats],
    partitions: Sequence[Partition],
    edges: _Floats,
    centroids: bool,
) -> tuple[_Ints, _Ints, _Ints, NDArray[np.uint32], _Floats, NDArray[np.float32], _Floats]:
    """Gives cells, patch ends, bin ends, and each node's patch, weight, tilt and centroid."""

def triangulate(
    points: _Floats, sides: _Ints, least_area: float, most_added: int
) -> tuple[_Floats, _Ints, NDArray[np.bool_], bool]:
    """Gives the vertices, the triangles, whether each is inside the rings of `sides`, and whether refinement ended."""

@final
class Nodes:
    def __new__(
        cls,
        design: tuple[Sequence[_Floats], _Floats, _Floats, Sequence[int], Sequence[int]],
        patch: NDArray[np.uint32],
        weight: _Floats,
        tilt: NDArray[np.float32],
        bins: _Ints,
        loadings: tuple[int, NDArray[np.uint32], _Floats] | None = None,
    ) -> Nodes:
        """`design` is raw columns, their centres, a transform, and the parameters of columns and constants.

        `loadings` is how many latent variables each node has, those variables, and their shares unless all are 1.
        """
    def __len__(self) -> int: ...

@final
class Detection:
    def __new__(cls, key: str, edges: _Floats, radial: bool, error: str | None, recorded: _Floats) -> Detection: ...

@final
class Input:
    def __new__(
        cls, nodes: Nodes, start: _Ints, end: _Ints, each: bool, detection: Detection | None, arguments: Sequence[Input]
    ) -> Input: ...

@final
class Block:
    def __new__(
        cls, family: str, options: Sequence[str], data: Mapping[str, _Floats], inputs: Sequence[Input]
    ) -> Block: ...
    def keeping(self, terms: _Ints, kinds: _Ints | None = None) -> Block:
        """With `kinds`, which is equal for terms with equal observations, like terms are merged."""
    def terms(self, inputs: _Floats) -> _Floats:
        """Each term's log-likelihood, for any number of sets of what `Problem.inputs` gives."""

@final
class Problem:
    def __new__(cls, blocks: Sequence[Block], parameters: int) -> Problem: ...
    def evaluate(self, parameters: _Floats) -> tuple[float, _Floats, _Floats]: ...
    def inputs(self, block: int, parameters: _Floats, field: _Floats) -> _Floats: ...
    def state_probabilities(self, block: int, parameters: _Floats, field: _Floats) -> _Floats: ...
    def peaks(self, block: int, parameters: _Floats, field: _Floats) -> _Floats: ...

@final
class Precision:
    def __new__(cls, kind: str, data: Mapping[str, _Floats]) -> Precision:
        """One Kronecker factor. Each kind's file in `rust/src/precision/` lists its data and hyperparameters."""
    def __len__(self) -> int: ...

@final
class LatentPrior:
    def __new__(cls, effects: Sequence[Sequence[tuple[Precision, Sequence[int]]]]) -> LatentPrior:
        """Each effect is its Kronecker factors, each with the indices of its hyperparameters among all parameters.

        The effects' variables follow each other. Within an effect, the first factor's level changes slowest.
        """
    def log_hyperprior(self, parameters: _Floats) -> float:
        """The factors' joint priors on their hyperparameters. It is NaN where those are impossible."""
    def draw(self, parameters: _Floats, white: _Floats) -> _Floats:
        """Turn standard normal numbers into latent variables. Impossible hyperparameters raise `ValueError`."""

@final
class Priors:
    def __new__(cls, priors: Sequence[tuple[Sequence[float], str, str, Sequence[float], Sequence[float]]]) -> Priors:
        """Each has a row, a link, a density, its shapes, and its location, scale and support."""
    def joined(self, others: Priors) -> Priors: ...
    def evaluate(self, parameters: _Floats) -> tuple[float, _Floats, _Floats]: ...

@final
class Engine:
    def __new__(
        cls,
        model: tuple[Problem, LatentPrior, Priors],
        is_variational: bool,
        start: Sequence[float],
        basis: Sequence[Sequence[float]],
    ) -> Engine: ...
    def evaluate(self, parameters: _Floats, profile: bool, tolerance: float) -> tuple[float, _Floats, _Floats, float]:
        """Gives the value, its gradient, the parameters reached, and what more work would add."""
    def drop_negative_curvature(self) -> None:
        """Leave the terms' negative curvature out of the variational fit, which is steadier but less exact."""
    def factorisation_work(self) -> float:
        """The floating-point operations of one factorisation."""
    def accept(self) -> None:
        """Start later evaluations from the latest one that was possible."""
    def checkpoint(self) -> None:
        """Save the accepted state, for `restore`."""
    def restore(self) -> None:
        """Accept the state that was saved at the last `checkpoint`."""
    def information(self) -> _Floats:
        """The coefficients' information along the basis, with the latent variables re-optimised."""
    def elbo_correction(self, accepted: bool) -> float:
        """What the ELBO overstates for its sums, at the accepted state or the latest."""
    def within_sum_variance(self) -> float:
        """The mean variance of the predictor within the sums that the data hold closely."""
    def state_probabilities(self, block: int) -> _Floats:
        """For each term, the posterior mean of its derivative in its first input."""
    def broad_sum_shares(self) -> list[float]:
        """For each block, the share of its records that are not linear in a sum over several values of an effect."""
    def mean_and_variance(self) -> tuple[_Floats, _Floats]: ...
    def mode_to_mean(self) -> _Floats: ...
    def posterior_covariance(self) -> PosteriorCovariance: ...

@final
class PosteriorCovariance:
    def __new__(
        cls,
        precision: tuple[_Floats, NDArray[np.uint32], _Ints],
        posterior: tuple[_Floats, _Floats, _Floats],
        prior: LatentPrior,
    ) -> PosteriorCovariance: ...
    def posterior(self) -> tuple[_Floats, _Floats, _Floats]:
        """The variables' places (NaN, NaN for none), and S⁻¹ and S on the pattern of `precision`."""
    def draw(self, white: _Floats) -> _Floats | None:
        """Turn standard normal numbers into a draw of N(0, S). There is none unless S is positive definite.

        Where sums over many variables have borders, it is iterative, and within 1e-6 of the length of `white`.
        """
    def precision(self) -> tuple[_Floats, NDArray[np.uint32], _Ints]:
        """The prior's lower triangle: values, rows, and where each column starts."""
    def times(self, vectors: _Floats) -> _Floats: ...
    def moments(self, starts: _Ints, variables: NDArray[np.uint32], first: _Floats, second: _Floats) -> _Floats:
        """For each list, the first sum's variance and then its covariance with the second."""

@final
class Sampler:
    @staticmethod
    def plain(
        model: tuple[Problem, Priors],
        centre: Sequence[float],
        axes: Sequence[Sequence[float]],
        seeds: Sequence[int],
        warmup: int,
    ) -> Sampler: ...
    @staticmethod
    def guided(engine: Engine, axes: Sequence[Sequence[float]], seeds: Sequence[int], warmup: int) -> Sampler: ...
    def advance(self, iterations: int, thin: int) -> list[tuple[_Floats, NDArray[np.bool_], NDArray[np.float32]]]:
        """For each chain: the parameters and whether it diverged at each draw, and every `thin`th field."""
