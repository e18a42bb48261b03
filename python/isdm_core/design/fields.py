"""What every kind of spatial field has in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import combinations
from typing import Any

import numpy as np

from ..errors import InputError, listing
from ..space.basis import MOST_VERTICES, Basis
from .effects import SpatialField
from .groups import Hyperparameter
from .precisions import Precision, Unstructured
from .study import Study

_MOST_COMPONENTS = 16
_NO_FIELD = "the data show no such field"
_FURTHER_LOG_SD = -0.5
"""The log SD of a source's own component starts here, below the shared one's, which then takes any common pattern."""


@dataclass(frozen=True)
class FieldComponent:
    """One of the surfaces that share a field's basis and its range or ρ. `Effect` describes labels and targets."""

    label: str
    target: str
    is_correlated: bool = True


@dataclass(frozen=True, eq=False, kw_only=True)
class Field(ABC):
    """A field as a user asks for it, before it is laid over a study.

    Every field takes:
        like: The name of another of the model's fields. This one has its mesh or cells, and shares its range or ρ.
        by: A covariate, or an expression such as `"scale(depth)"`, that the field multiplies. The field is then a slope
            that varies in space.
    """

    like: str | None = None
    by: str | None = None

    def __post_init__(self) -> None:
        for name, meaning in (("like", "the name of another field"), ("by", "the name of a covariate")):
            if (given := getattr(self, name)) is not None and not (isinstance(given, str) and given.strip()):
                raise InputError(f"{name} must be {meaning}, in quotes, not {given!r}.")
        if self.like is not None and (own := [name for name in self.given if name not in ("like", "by")]):
            raise InputError(f"with like, {listing(own)} must be left out: it is that of '{self.like}'.")

    @property
    def given(self) -> dict[str, Any]:
        """Give the arguments that are not at their defaults."""
        values = ((each.name, getattr(self, each.name), each.default) for each in fields(self))
        return {name: value for name, value, usual in values if type(value) is not type(usual) or value != usual}

    @property
    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """Give the arguments, other than `like` and `by`, that build the field again without its files."""

    @abstractmethod
    def basis(self, study: Study) -> Basis:
        """Return the cells or the mesh on which its values lie."""

    @abstractmethod
    def structure(self, name: str, study: Study, basis: Basis) -> Precision:
        """Return the precision that ties its values together, with hyperparameters such as `<name>.range`."""

    def effect(self, name: str, study: Study, components: Sequence[FieldComponent]) -> SpatialField:
        """Lay the field over a study. The first component's SD is `<name>.sigma`."""
        basis, labels = self.basis(study), tuple(each.label for each in components)
        if len(components) > _MOST_COMPONENTS:
            raise InputError(f"at most {_MOST_COMPONENTS - 1} sources can have a field of their own.")
        if (size := len(basis.areas) * len(components)) > MOST_VERTICES:
            raise InputError(
                f"its components have {size:.1e} values in all, and the limit is {MOST_VERTICES:.0e}. Coarsen it."
            )
        sds = [Hyperparameter.sd(f"{name}.sigma", 0.0, _NO_FIELD)]
        sds += [Hyperparameter.sd(f"{label}.{name}.sigma", _FURTHER_LOG_SD, _NO_FIELD) for label in labels[1:]]
        pairs = list(combinations([position for position, each in enumerate(components) if each.is_correlated], 2))
        correlations = (Hyperparameter.correlation(f"{name}.correlation[{labels[a]},{labels[b]}]") for a, b in pairs)
        return SpatialField(
            name=name,
            structure=self.structure(name, study, basis),
            covariance=Unstructured(
                len(sds), tuple(sds), np.array(pairs, np.int64).reshape(-1, 2), tuple(correlations)
            ),
            labels=labels,
            targets=tuple(each.target for each in components),
            basis=basis,
            study_width=study.width,
        )
