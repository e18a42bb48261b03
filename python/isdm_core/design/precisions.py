"""The small precision matrices whose Kronecker products are the precisions of latent effects.

Each class here describes the matrix that `rust/src/precision/` computes under the name of its `kind`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from .. import _native
from ..arrays import Floats, Ints, floats
from ..digests import shared
from .groups import Hyperparameter


@dataclass(frozen=True, eq=False)
class Precision:
    """The precision of a Gaussian Markov random field (GMRF) over `size` variables.

    A subclass only declares its fields. Those that hold a `Hyperparameter`, or a tuple of them, are its
    hyperparameters, in the order that the Rust code takes. The others are passed to that code as data, by name.
    """

    kind: ClassVar[str]
    KINDS: ClassVar[dict[str, type["Precision"]]] = {}
    """Every subclass is entered here under its kind, so that a saved fit can name it."""
    size: int

    def __init_subclass__(cls) -> None:
        Precision.KINDS[cls.kind] = cls

    @property
    def arguments(self) -> dict[str, object]:
        """Return the value of each field, by name."""
        return {each.name: getattr(self, each.name) for each in fields(self)}

    @property
    def hyperparameters(self) -> tuple[Hyperparameter, ...]:
        listed = (value if isinstance(value, tuple) else (value,) for value in self.arguments.values())
        return tuple(each for values in listed for each in values if isinstance(each, Hyperparameter))

    @cached_property
    def native(self) -> _native.Precision:
        data = {
            name: floats(np.asarray(value))
            for name, value in self.arguments.items()
            if not isinstance(value, Hyperparameter | tuple | None)
        }
        return _native_precision(self.kind, data)


@shared
def _native_precision(kind: str, data: Mapping[str, Floats]) -> _native.Precision:
    return _native.Precision(kind, data)


@dataclass(frozen=True, eq=False)
class IID(Precision):
    """Independent standard normal variables."""

    kind = "iid"


@dataclass(frozen=True, eq=False)
class AR1(Precision):
    """A first-order autoregression of variance 1 at rising whole `times`. Across a gap g its correlation is φ^g."""

    kind = "ar1"
    times: Ints
    phi: Hyperparameter


@dataclass(frozen=True, eq=False)
class RandomWalk(Precision):
    """A random walk at rising whole `times`. It starts with variance 1, and a step across a gap g has variance g."""

    kind = "rw"
    times: Ints


@dataclass(frozen=True, eq=False)
class ProperCAR(Precision):
    """The proper conditional autoregression M − ρA, over cells at `places` with these pairs of `neighbours`."""

    kind = "car"
    places: Floats
    neighbours: Ints
    rho: Hyperparameter


@dataclass(frozen=True, eq=False)
class SPDE(Precision):
    """The Matérn field of smoothness 1 and variance 1 on a mesh, by the SPDE approach of Lindgren et al. (2011)."""

    kind = "spde"
    places: Floats
    triangles: Ints
    range: Hyperparameter


@dataclass(frozen=True, eq=False)
class BarrierSPDE(SPDE):
    """The barrier model of Bakka et al. (2019), in which each triangle has one of these `fractions` of the range."""

    kind = "barrier-spde"
    fractions: Floats


@dataclass(frozen=True, eq=False)
class AnisotropicSPDE(SPDE):
    """A Matérn field that reaches `anisotropy` times as far along the axis at `angle` as across it."""

    kind = "anisotropic-spde"
    anisotropy: Hyperparameter
    angle: Hyperparameter
    fractions: Floats | None = None
    """With a barrier, these are as in `BarrierSPDE`."""


@dataclass(frozen=True, eq=False)
class Unstructured(Precision):
    """The inverse of a covariance matrix with an SD for each variable, and a correlation for each of `pairs`."""

    kind = "unstructured"
    sds: tuple[Hyperparameter, ...]
    pairs: Ints
    correlations: tuple[Hyperparameter, ...]
    wishart: Floats | None = None
    """An inverse Wishart prior on the covariance is given as its degrees of freedom, followed by its scale matrix."""
    lkj: float | None = None
    """An LKJ prior on the correlation matrix (Lewandowski et al. 2009) is given as its shape."""

    @classmethod
    def scale(cls, sd: Hyperparameter) -> Self:
        """Make the 1-by-1 precision 1/σ²."""
        return cls(1, (sd,), np.empty((0, 2), np.int64), ())
