"""Latent effects: Gaussian vectors that enter linear predictors through a sparse design."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from ..arrays import Floats, Values
from ..errors import InputError, counted
from ..space.basis import Basis, Located
from ..space.divisions import Division
from ..space.lattice import Districts, Lattice
from ..space.mesh import Elements
from ..space.periods import PERIOD
from ..space.quadrature import Cut
from .expressions import Expression
from .groups import Component, Hyperparameter
from .levels import Level, key_codes
from .precisions import SPDE, Precision, ProperCAR, Unstructured
from .smooths import Smooth

_THROUGH_TIME = {"iid": "independent in", "ar1": "AR(1) through", "rw": "a random walk through"}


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
    slopes: tuple[Expression | None, ...] = ()
    """If any component is a slope, this holds what each one multiplies."""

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
    def surfaces(self) -> int:
        """Give the number of periods in which it has values of its own."""
        return 1

    def slope(self, position: int) -> Expression | None:
        return self.slopes[position] if self.slopes else None

    def covariates(self, position: int) -> tuple[str, ...]:
        """List the covariates that a component multiplies or smooths. With none, a node is a mean of its elements."""
        return () if (slope := self.slope(position)) is None else slope.syntax.variables

    @property
    def element_weights(self) -> Floats:
        """Return how much each element counts in a sum over the whole study."""
        return np.ones(self.structure.size)

    @abstractmethod
    def locate(self, nodes: Cut, values: Values) -> Located:
        """Return the effect's design at some nodes: the elements that each mixes, and the weight of each.

        A node whose level the effect does not have gets the index −1.
        """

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
        return Component(self.name, position, self.divisions, self.grouping, self.covariates(position))


@dataclass(frozen=True, eq=False, kw_only=True)
class SpatialField(Effect):
    """A GMRF over space: a CAR on cells, or an SPDE on a mesh."""

    basis: Basis
    study_width: float
    """A range far above the study's diagonal cannot be told from the intercept and a trend."""
    temporal: Precision | None = None
    times: Floats | None = None
    """A field through time has a surface at each of these values of `period`, and `temporal` ties them together. Its
    element i × periods + t is then vertex i in period t."""

    @property
    def factors(self) -> tuple[Precision, ...]:
        return super().factors if self.temporal is None else (self.structure, self.temporal, self.covariance)

    @property
    def surfaces(self) -> int:
        return 1 if self.temporal is None else self.temporal.size

    @property
    def grouping(self) -> tuple[str, ...]:
        return () if self.temporal is None else (PERIOD,)

    @property
    def divisions(self) -> tuple[Division, ...]:
        return (self.basis.division,)

    @property
    def elements_per_node(self) -> int:
        return self.basis.corners

    @property
    def element_weights(self) -> Floats:
        return np.repeat(self.basis.areas, self.surfaces)

    def locate(self, nodes: Cut, values: Values) -> Located:
        located = self.basis.locate(nodes)
        if self.times is None:
            return located
        period = np.searchsorted(self.times, values[PERIOD])[nodes.patch, None]
        return replace(located, index=located.index * self.surfaces + period)

    def describe(self, units: str) -> str:
        times = "".join(f", times {slope.syntax.text}" for slope in self.slopes if slope)
        times += "" if self.temporal is None else f", {_THROUGH_TIME[self.temporal.kind]} {self.surfaces:,} periods"
        return f"{'Field' if self.name == 'field' else f'Field {self.name}'}: {self.basis.describe(units)}{times}"

    def covering(self, cuts: Iterable[Cut]) -> Self:
        if (basis := self.basis.covering(cuts)) is self.basis:
            return self
        return replace(self, basis=basis, structure=structure_on(basis, *self.structure.hyperparameters))

    def ceiling(self, values: Floats) -> Floats:
        return np.column_stack([self.basis.ceiling(each) for each in values.reshape(-1, self.surfaces).T]).ravel()


def structure_on(basis: Basis, dependence: Hyperparameter) -> Precision:
    """Return the SPDE precision of a mesh, or the CAR precision of cells. `dependence` is its range or its ρ."""
    if isinstance(basis, Elements):
        return SPDE(len(basis.vertices), basis.vertices, basis.triangles, dependence)
    assert isinstance(basis, Lattice | Districts)
    return ProperCAR(len(basis.areas), basis.places, basis.neighbours, dependence)


@dataclass(frozen=True, eq=False, kw_only=True)
class GroupEffect(Effect):
    """An effect with an element for each level of a grouping. With the structure `IID` it is a random effect."""

    keys: tuple[str, ...]
    """A level is a combination of these covariates' values."""
    levels: list[tuple[Level, ...]]
    """Row i of the structure belongs to level i, so the levels of an ordered structure must be in order."""
    unsurveyed: int = 0
    """This many of the levels, at the end, are known only from a layer."""

    def __post_init__(self) -> None:
        if self.structure.size != len(self.levels):
            raise InputError(
                f"the effect '{self.name}' has {counted(len(self.levels), 'level')}, but its precision is for "
                f"{self.structure.size}."
            )

    @property
    def grouping(self) -> tuple[str, ...]:
        return self.keys

    @property
    def surveyed(self) -> int:
        return len(self.levels) - self.unsurveyed

    @cached_property
    def _lookup(self) -> tuple[list[list[Level]], pd.MultiIndex]:
        """Give the distinct values of each key, and each level as its positions among those."""
        factorised = [pd.factorize(np.array(column, dtype=object)) for column in zip(*self.levels, strict=True)]
        return [list(values) for _, values in factorised], pd.MultiIndex.from_arrays([codes for codes, _ in factorised])

    def locate(self, nodes: Cut, values: Values) -> Located:
        index = np.full(len(nodes.patch), -1)
        if set(self.keys) <= set(values):
            distinct, levels = self._lookup
            codes = [key_codes(values[key], known) for key, known in zip(self.keys, distinct, strict=True)]
            index = levels.get_indexer(pd.MultiIndex.from_arrays(codes))[nodes.patch]
        return Located(index[:, None], np.ones((len(index), 1)), np.zeros(len(index)))

    def describe(self, units: str) -> str:
        return f"Random effect {self.name}: {counted(self.surveyed, 'level')}"


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothEffect(Effect):
    """The wiggly part of a smooth. Its elements are the basis functions of one curve after another."""

    smooth: Smooth

    @property
    def elements_per_node(self) -> int:
        return self.smooth.basis.size

    def covariates(self, position: int) -> tuple[str, ...]:
        return self.smooth.expression.syntax.variables

    def locate(self, nodes: Cut, values: Values) -> Located:
        basis, x = self.smooth.basis, self.smooth.expression(values)
        first = basis.size * self.smooth.curve_of(values, len(x))[nodes.patch]
        return Located(first[:, None] + np.arange(basis.size), basis(x)[nodes.patch], np.zeros(len(first)))

    def describe(self, units: str) -> str:
        smooth = self.smooth
        curves = f", for each of {smooth.curves} classes of {smooth.by}" if smooth.by else ""
        cycle = f", cyclic with period {np.ptp(smooth.basis.ends):g}" if smooth.basis.is_cyclic else ""
        return f"Smooth {self.name}: k = {smooth.k}{cycle}{curves}"
