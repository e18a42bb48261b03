"""The parameter vector, on its three scales.

Users see the *natural* scale. Intervals are symmetric on the *link* scale, which takes the log of a positive
parameter. Engines work on the *internal* scale, on which each formula's columns are centred, uncorrelated and of
variance 1, so that raw elevations and UTM coordinates need no care.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from ..arrays import Bools, Floats
from ..errors import InputError, is_number, suggestion
from .formula import INTERCEPT, Formula
from .groups import ParameterGroup, ScalarParameter
from .links import Link, linked, natural_range

_SAMPLED_ROWS = 20_000
"""The transform only conditions the search, so a sample of about this many rows is enough to find it."""
_COLLINEAR = 1e-11
"""A column is taken for a combination of earlier ones if less than this share of its size is its own."""


@dataclass(frozen=True)
class Coefficients:
    """Where one group's coefficients lie in the vector. Its internal columns are (raw − centre) @ transform."""

    group: ParameterGroup
    formula: Formula
    first: int
    centre: Floats
    transform: Floats
    sizes: Floats
    """These are the root mean squares of the terms' columns."""
    constant: Floats | None
    """These coefficients on the link scale add 1 to every row, if any do."""

    @property
    def indices(self) -> slice:
        return slice(self.first, self.first + len(self.formula.terms))

    @property
    def intercepts(self) -> list[int]:
        return [self.first + k for k, term in enumerate(self.formula.terms) if term == INTERCEPT]

    @property
    def columns(self) -> list[int]:
        return [self.first + k for k, term in enumerate(self.formula.terms) if term != INTERCEPT]


def standardise(
    group: ParameterGroup, formula: Formula, first: int, designs: Sequence[Sequence[Floats]]
) -> Coefficients:
    """Find the centres and the transform that make the columns of these surveyed designs orthonormal."""
    has_intercept, p = INTERCEPT in formula.terms, len(formula.columns)
    centre, transform, sizes = np.zeros(p), np.eye(p), np.ones(p)
    constant = np.array([float(term == INTERCEPT) for term in formula.terms]) if has_intercept else None
    rows = sum(len(design[0]) for design in designs) if p else 0
    # A sample serves unless it misses a rare level.
    for step in dict.fromkeys([1 + rows // _SAMPLED_ROWS, 1]) if rows else ():
        sample = np.array([np.concatenate([design[k][::step] for design in designs]) for k in range(p)])
        sizes = np.sqrt(np.mean(sample**2, axis=1))
        centre = sample.mean(axis=1) if has_intercept else centre
        transform, independent = _whiten(sample - centre[:, None], sizes)
        if not has_intercept:
            solution = transform @ (transform.T @ sample).mean(axis=1)
            constant = solution if np.abs(solution @ sample - 1).max() < 1e-7 else None
        if independent:
            break
    sizes = np.insert(sizes, formula.terms.index(INTERCEPT), 1.0) if has_intercept else sizes
    return Coefficients(group, formula, first, centre, transform, np.where(sizes > 0, sizes, 1.0), constant)


def _whiten(columns: Floats, sizes: Floats) -> tuple[Floats, bool]:
    """Orthonormalise the columns in place by Gram-Schmidt, and say whether they are independent.

    A dependent column is left near zero, for the fit's checks to name.
    """
    p, transform, kept = len(columns), np.eye(len(columns)), list[int]()
    for k in range(p):
        for _ in range(2):
            shares = columns[kept] @ columns[k] / columns.shape[1]
            columns[k] -= shares @ columns[kept]
            transform[:, k] -= transform[:, kept] @ shares
        size = np.sqrt(np.mean(columns[k] ** 2))
        if size > _COLLINEAR * sizes[k]:
            kept.append(k)
        else:
            size = sizes[k] or 1.0
        columns[k] /= size
        transform[:, k] /= size
    return transform, len(kept) == p


@dataclass(frozen=True)
class Subspace:
    """The internal vectors `origin + basis @ z` that respect the parameters being held."""

    origin: Floats
    basis: Floats
    free: Bools

    def at(self, z: Floats) -> Floats:
        return self.origin + self.basis @ z


@dataclass(frozen=True)
class Parameters:
    """All of a model's parameters: its coefficients, its scalar parameters and its hyperparameters."""

    groups: dict[ParameterGroup, Coefficients]

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(group.parameter_name(term) for group, each in self.groups.items() for term in each.formula.terms)

    @cached_property
    def owners(self) -> tuple[ParameterGroup, ...]:
        """Give the group of each parameter."""
        return tuple(group for group, each in self.groups.items() for _ in each.formula.terms)

    @cached_property
    def formulas(self) -> dict[str, Formula]:
        """Give each group's formula, with what it has learnt, by the group's name."""
        return {group.name: each.formula for group, each in self.groups.items()}

    @cached_property
    def links(self) -> tuple[Link, ...]:
        return tuple(group.link for group in self.owners)

    @cached_property
    def sizes(self) -> Floats:
        """Give the typical size of the column that each parameter multiplies."""
        return np.concatenate([each.sizes for each in self.groups.values()])

    @cached_property
    def to_link_scale(self) -> Floats:
        """Give the matrix that takes internal vectors to the link scale."""
        matrix = np.eye(len(self.names))
        for each in self.groups.values():
            matrix[np.ix_(each.columns, each.columns)] = each.transform
            matrix[np.ix_(each.intercepts, each.columns)] = -each.centre @ each.transform
        return matrix

    def __len__(self) -> int:
        return len(self.names)

    def index(self, parameter: ScalarParameter) -> int:
        """Return where a scalar parameter or a hyperparameter lies in the vector."""
        return self.groups[parameter].first

    def internal(self, values: Floats) -> Floats:
        """Take a vector, or each column of a matrix, from the link scale to the internal one."""
        # Intercepts come first and the transforms are triangular, so this is back-substitution.
        return linalg.solve_triangular(self.to_link_scale, values) if len(self) else values

    def given(self, values: Mapping[str, float], argument: str) -> dict[int, float]:
        """Check natural values that are given by name, and return them on the link scale by index."""
        if not hasattr(values, "items"):
            raise InputError(f"{argument} must map names of parameters to numbers.")
        found = {}
        for name, value in values.items():
            if name not in self.names:
                raise InputError(f"{argument} names '{name}', which is not a parameter. {suggestion(name, self.names)}")
            link = self.links[self.names.index(name)]
            low, high = natural_range(link)
            if not is_number(value) or not low < value < high:
                raise InputError(
                    f"{argument} gives '{name}' as {value!r}. It must be a number between {low:g} and {high:g}."
                )
            found[self.names.index(name)] = float(linked(value, link))
        return found

    def subspace(self, start: Floats, held: Mapping[int, float]) -> Subspace:
        """Return the subspace in which the values in `held` stay put. Both arguments are on the link scale."""
        values, free = start.copy(), np.ones(len(self), dtype=bool)
        values[list(held)], free[list(held)] = list(held.values()), False
        if free.all() or not free.any():
            return Subspace(self.internal(values), np.eye(len(self))[:, free], free)
        basis = np.linalg.qr(self.internal(np.eye(len(self)))[:, free])[0]
        # Of the points that respect the held values, the origin is the one whose predictors are nearest the start's.
        origin = self.internal(values)
        return Subspace(origin + basis @ (basis.T @ (self.internal(start) - origin)), basis, free)
