"""Latent effects: Gaussian vectors that enter linear predictors through a sparse design."""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from ..arrays import Floats, Values
from ..errors import InputError, counted, quoted
from ..space.basis import Basis, Located
from ..space.divisions import Division
from ..space.lattice import Districts, Lattice
from ..space.mesh import Elements
from ..space.quadrature import Cut
from .groups import Component, Hyperparameter
from .levels import places_of, tidy
from .precisions import SPDE, Precision, ProperCAR, Unstructured


@dataclass(frozen=True, eq=False, kw_only=True)
class Effect(ABC):
    """A latent effect, whose precision is `structure` ⊗ `covariance`.

    The structure ties its *elements* together: the cells of a lattice, the vertices of a mesh or the levels of a
    group. The covariance ties its *components*, each of which has a value at every element. Component a of element i
    is the effect's variable i × components + a.
    """

    name: str
    structure: Precision
    covariance: Unstructured
    labels: tuple[str, ...]
    """Messages and the names of correlations call the components by these labels."""
    targets: tuple[str, ...]
    """Each component is added to the submodel of this name, or is the own field `<source>.field` of a source."""

    @property
    def factors(self) -> tuple[Precision, ...]:
        """List the Kronecker factors of its precision, from the one whose index changes slowest."""
        return self.structure, self.covariance

    @property
    def size(self) -> int:
        return math.prod(factor.size for factor in self.factors)

    @property
    def hyperparameters(self) -> tuple[Hyperparameter, ...]:
        """List its hyperparameters in the order of the table of estimates, which starts with the first SD."""
        listed = (each for factor in self.factors for each in factor.hyperparameters)
        return tuple(dict.fromkeys([*self.covariance.sds[:1], *listed]))

    @property
    def divisions(self) -> tuple[Division, ...]:
        """List the cells or triangles at which supports must be cut before `locate` can take them."""
        return ()

    @property
    def grouping(self) -> tuple[str, ...]:
        """List the covariates whose levels `locate` needs."""
        return ()

    @property
    def elements_per_node(self) -> int:
        return 1

    @property
    def element_weights(self) -> Floats:
        """Return how much each element counts in a sum over the whole study."""
        return np.ones(self.structure.size)

    @abstractmethod
    def locate(self, nodes: Cut, values: Values) -> Located:
        """Return the effect's design at some nodes: the elements that each mixes, and the weight of each."""

    @abstractmethod
    def describe(self, units: str) -> str:
        """Return a line for a fit's summary."""

    def covering(self, cuts: Iterable[Cut]) -> Self:
        """Return the effect with more elements, if it can grow to reach these nodes."""
        return self

    def ceiling(self, values: Floats) -> Floats:
        """Return values of one component whose mix at any node is at least the greatest value within that node."""
        return values

    def component(self, position: int) -> Component:
        return Component(self.name, position, self.divisions, self.grouping)


@dataclass(frozen=True, eq=False, kw_only=True)
class SpatialField(Effect):
    """A GMRF over space: a CAR on cells, or an SPDE on a mesh."""

    basis: Basis
    study_width: float
    """A range far above the study's diagonal cannot be told from the intercept and a trend."""

    @property
    def divisions(self) -> tuple[Division, ...]:
        return (self.basis.division,)

    @property
    def elements_per_node(self) -> int:
        return self.basis.corners

    @property
    def element_weights(self) -> Floats:
        return self.basis.areas

    def locate(self, nodes: Cut, values: Values) -> Located:
        return self.basis.locate(nodes)

    def describe(self, units: str) -> str:
        return f"{self.name[:1].upper()}{self.name[1:]}: {self.basis.describe(units)}"

    def covering(self, cuts: Iterable[Cut]) -> Self:
        if (basis := self.basis.covering(cuts)) is self.basis:
            return self
        return replace(self, basis=basis, structure=structure_on(basis, *self.structure.hyperparameters))

    def ceiling(self, values: Floats) -> Floats:
        return self.basis.ceiling(values)


def structure_on(basis: Basis, dependence: Hyperparameter) -> Precision:
    """Return the SPDE precision of a mesh, or the CAR precision of cells. `dependence` is its range or its ρ."""
    if isinstance(basis, Elements):
        return SPDE(len(basis.vertices), basis.vertices, basis.triangles, dependence)
    assert isinstance(basis, Lattice | Districts)
    return ProperCAR(len(basis.areas), basis.places, basis.neighbours, dependence)


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupEffect(Effect):
    """An effect with an element for each level of a covariate. With the structure `IID` it is a random intercept."""

    covariate: str
    levels: list[Hashable]
    """Row i of the structure belongs to level i, so the levels of an ordered structure must be in order."""

    def __post_init__(self) -> None:
        if self.structure.size != len(self.levels):
            raise InputError(
                f"the effect '{self.name}' has {counted(len(self.levels), 'level')}, but its precision is for "
                f"{self.structure.size}."
            )

    @property
    def grouping(self) -> tuple[str, ...]:
        return (self.covariate,)

    def locate(self, nodes: Cut, values: Values) -> Located:
        codes, distinct = pd.factorize(values[self.covariate][nodes.patch])
        positions = places_of(distinct, self.levels)
        if unseen := [level for level, position in positions.items() if position is None]:
            raise InputError(
                f"covariate '{self.covariate}' has the level {quoted(unseen)}, for which the effect '{self.name}' "
                f"has no value. Its levels are {quoted(self.levels, 20)}."
            )
        index = np.array([positions[tidy(level)] for level in distinct], dtype=np.int64)[codes]
        return Located(index[:, None], np.ones((len(index), 1)), np.zeros(len(index)))

    def describe(self, units: str) -> str:
        return (
            f"Effect {self.name}: {self.structure.kind} over {counted(len(self.levels), 'level')} of {self.covariate}"
        )
