"""The parameter vector, on its three scales.

Users see the *natural* scale. Intervals are symmetric on the *linear* one, which takes the log of a
positive parameter. Engines work on the *internal* one, on which each formula's columns are centred,
uncorrelated and of variance 1, so that raw elevations and UTM coordinates need no care.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, special

from ..arrays import Array, Bools, Floats
from ..errors import InputError, is_number, suggestion
from .formula import INTERCEPT, Formula
from .terms import Effects, Link

_COLLINEAR = 1e-11
"""A column is taken for a combination of earlier ones if less than this share of its size is its own."""


@dataclass(frozen=True)
class Coefficients:
    """One formula's place in the vector. Its internal columns are (raw − centre) @ transform."""

    effects: Effects
    formula: Formula
    first: int
    centre: Floats
    transform: Floats
    sizes: Floats
    """The root mean square of each term's column."""
    constant: Floats | None
    """Linear-scale coefficients that add 1 to every row, if there are any."""

    @property
    def places(self) -> slice:
        return slice(self.first, self.first + len(self.formula.terms))

    @property
    def intercepts(self) -> list[int]:
        return [self.first + k for k, term in enumerate(self.formula.terms) if term == INTERCEPT]

    @property
    def columns(self) -> list[int]:
        return [self.first + k for k, term in enumerate(self.formula.terms) if term != INTERCEPT]


def standardise(effects: Effects, formula: Formula, first: int, designs: Sequence[Sequence[Floats]]) -> Coefficients:
    has_intercept, p = INTERCEPT in formula.terms, len(formula.columns)
    centre, transform, sizes = np.zeros(p), np.eye(p), np.ones(p)
    constant = np.array([float(term == INTERCEPT) for term in formula.terms]) if has_intercept else None
    rows = sum(len(design[0]) for design in designs) if p else 0
    # A sample serves unless it misses a rare level.
    for step in dict.fromkeys([1 + rows // 20_000, 1]) if rows else ():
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
    return Coefficients(effects, formula, first, centre, transform, np.where(sizes > 0, sizes, 1.0), constant)


def _whiten(columns: Floats, sizes: Floats) -> tuple[Floats, bool]:
    """Gram-Schmidt, in place. A dependent column is left near zero, for the fit's checks to name."""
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
    groups: dict[Effects, Coefficients]

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(
            effects.name if effects.lone else f"{effects.name}.{term}"
            for effects, group in self.groups.items()
            for term in group.formula.terms
        )

    @cached_property
    def owners(self) -> tuple[Effects, ...]:
        return tuple(effects for effects, group in self.groups.items() for _ in group.formula.terms)

    @cached_property
    def links(self) -> tuple[Link, ...]:
        return tuple(effects.link for effects in self.owners)

    @cached_property
    def sizes(self) -> Floats:
        return np.concatenate([group.sizes for group in self.groups.values()])

    @cached_property
    def to_linear(self) -> Floats:
        """The matrix that takes internal vectors to linear ones."""
        matrix = np.eye(len(self.names))
        for group in self.groups.values():
            matrix[np.ix_(group.columns, group.columns)] = group.transform
            matrix[np.ix_(group.intercepts, group.columns)] = -group.centre @ group.transform
        return matrix

    def __len__(self) -> int:
        return len(self.names)

    def internal(self, linear: Floats) -> Floats:
        # Intercepts come first and the transforms are triangular, so this is back-substitution.
        return linalg.solve_triangular(self.to_linear, linear) if len(self) else linear

    def given(self, values: Mapping[str, float], argument: str) -> dict[int, float]:
        """Natural values by name, as linear values by place."""
        if not hasattr(values, "items"):
            raise InputError(f"{argument} must map names of parameters to numbers.")
        linear = {}
        for name, value in values.items():
            if name not in self.names:
                raise InputError(f"{argument} names '{name}', which is not a parameter. {suggestion(name, self.names)}")
            link = self.links[self.names.index(name)]
            low, high = natural_range(link)
            if not is_number(value) or not low < value < high:
                raise InputError(
                    f"{argument} gives '{name}' as {value!r}. It must be a number between {low:g} and {high:g}."
                )
            linear[self.names.index(name)] = float(linked(value, link))
        return linear

    def subspace(self, start: Floats, held: Mapping[int, float]) -> Subspace:
        """The subspace through the linear vector `start`, once the values in `held` are put in it."""
        linear, free = start.copy(), np.ones(len(self), dtype=bool)
        linear[list(held)], free[list(held)] = list(held.values()), False
        if free.all() or not free.any():
            return Subspace(self.internal(linear), np.eye(len(self))[:, free], free)
        basis = np.linalg.qr(self.internal(np.eye(len(self)))[:, free])[0]
        # Of the points that respect the held values, take the one whose predictors are nearest the start's.
        origin = self.internal(linear)
        return Subspace(origin + basis @ (basis.T @ (self.internal(start) - origin)), basis, free)


_LINKS: dict[Link, tuple[Callable[..., Any], ...]] = {
    "identity": (lambda x: x, lambda x: x, np.ones_like),
    "log": (np.log, np.exp, np.exp),
    "logit": (special.logit, special.expit, lambda x: special.expit(x) * special.expit(-x)),
    "atanh": (np.arctanh, np.tanh, lambda x: 1 - np.tanh(x) ** 2),
}
"""Each link, its inverse, and the slope of that."""


def linked(value: Array | float, link: Link) -> Array:
    return _LINKS[link][0](value)


def natural(linear: Array | float, link: Link) -> Array:
    with np.errstate(over="ignore"):
        return _LINKS[link][1](linear)


def natural_range(link: Link) -> Array:
    return natural(np.array([-np.inf, np.inf]), link)


def natural_slope(linear: Array | float, link: Link) -> Array:
    with np.errstate(over="ignore"):
        return _LINKS[link][2](linear)
