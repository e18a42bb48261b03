"""A model's field: its basis, its components and its parameters."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from .. import _native
from ..arrays import Array, Floats, floats
from ..errors import InputError
from ..space.basis import MOST_VERTICES, Basis, Located
from ..space.quadrature import Cut
from .fields import Field, Study
from .priors import Prior
from .terms import Effects

_MOST_COMPONENTS = 16
_SIGMA = Prior("gamma", (1.0,), support=(0.0, np.inf))
"""Exponential, which is the penalised-complexity prior of Simpson et al. (2017), with P(σ > 3) = 0.05."""
_CORRELATION = Prior("flat")
"""The correlations' default is a joint one: see `Latent.determinant`."""


@dataclass(frozen=True, eq=False)
class Latent:
    """Component a at vertex i is latent variable i × components + a."""

    basis: Basis
    components: tuple[str, ...]
    """The one that the sources share, and then those of single sources, by their names."""
    pairs: tuple[tuple[int, int], ...]
    """The components that are correlated."""
    parameters: dict[Effects, Prior]
    """In the native order, each with its default prior."""
    width: float
    """Of the study."""
    wishart: tuple[float, list[float]] | None = None
    """The degrees of freedom and scale of an inverse Wishart prior on the components' covariance."""
    determinant: bool = False
    """Whether, failing that, the determinant of their correlations is a prior."""

    @classmethod
    def of(cls, field: Field, study: Study, shared: str, own: Mapping[str, str]) -> "Latent":
        """`own` says of each source that has a component whether it is `"correlated"` or `"independent"`."""
        components, basis = (shared, *own), field._basis(study)
        if len(components) > _MOST_COMPONENTS:
            raise InputError(f"at most {_MOST_COMPONENTS - 1} sources can have a field of their own.")
        if (size := len(basis.areas) * len(components)) > MOST_VERTICES:
            raise InputError(
                f"its components have {size:.1e} values in all, and the limit is {MOST_VERTICES:.0e}. Coarsen it."
            )
        pairs = tuple(combinations([a for a, name in enumerate(components) if own.get(name) != "independent"], 2))
        parameters = dict([(_sigma("field.sigma", 0.0), _SIGMA), field._own_parameter(study, basis)])
        parameters |= {_sigma(f"{name}.field.sigma", -0.5): _SIGMA for name in own}
        for a, b in pairs:
            name = f"field.correlation[{components[a]},{components[b]}]"
            parameters[Effects(name, lone=True, link="atanh")] = _CORRELATION
        return cls(basis, components, pairs, parameters, study.width)

    @property
    def size(self) -> int:
        return len(self.basis.areas) * len(self.components)

    def native(self, count: int) -> _native.LatentPrior:
        """For a problem of `count` parameters."""
        data = {"size": np.array([len(self.components)], float), "pairs": np.array(self.pairs, float).ravel()}
        if self.wishart:
            data["wishart"] = np.array([self.wishart[0], *self.wishart[1]], float)
        elif self.determinant:
            data["lkj"] = np.array([2.0])
        sigma, reach, *rest = range(count - len(self.parameters), count)
        covariance = _native.Precision("unstructured", data)
        return _native.LatentPrior([[(self.basis.structure, [reach]), (covariance, [sigma, *rest])]])

    def covering(self, cuts: Iterable[Cut]) -> "Latent":
        return replace(self, basis=self.basis.covering(cuts))

    def loadings(self, located: Located, components: Sequence[str]) -> tuple[int, Array, Floats]:
        """For `_native.Nodes`, where each node sums these components."""
        count = len(self.components)
        index = np.hstack([located.index * count + self.components.index(name) for name in components])
        share = np.tile(located.share, len(components)) if located.share.shape[1] > 1 else np.empty(0)
        return index.shape[1], index.astype(np.uint32).ravel(), floats(share)

    def reach_place(self, count: int) -> int:
        """Where ρ or the range lies among `count` parameters: second among the field's own, which come last."""
        return count - len(self.parameters) + 1

    def component(self, values: Array, name: str | None = None) -> Array:
        """Its rows of an array with a row for each latent variable."""
        return values[self.components.index(name) if name else 0 :: len(self.components)]

    def draw(self, theta: Floats, rng: np.random.Generator) -> Floats:
        try:
            return self.native(len(theta)).draw(theta, rng.standard_normal(self.size))
        except ValueError as error:
            raise InputError(f"no field has these parameters: {error}.") from None

    def ceiling(self, values: Floats) -> Floats:
        return floats(np.column_stack([self.basis.ceiling(self.component(values, name)) for name in self.components]))


def _sigma(name: str, start: float) -> Effects:
    return Effects(name, start=start, lone=True, link="log", limit="the data show no such field")
