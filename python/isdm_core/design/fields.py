"""What every kind of spatial field has in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from itertools import combinations
from typing import Any, get_args

import numpy as np

from ..errors import InputError, about, listing, require_choice, suggestion
from ..space.basis import MOST_VERTICES, Basis
from ..space.periods import PERIOD
from .effects import SpatialField
from .expressions import Expression
from .groups import Hyperparameter
from .precisions import Precision, Unstructured
from .study import Study
from .temporal import TimeKind, require_few_values, temporal_precision

COMMON_ARGUMENTS = ("like", "by", "time")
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
            that varies in space. `"period"` is centred, and gives a local trend.
        time: `"iid"`, `"ar1"` or `"rw"` gives it a surface for each period. Over a gap of g periods they are
            independent, have the correlation `phi`^g, or take a step of variance g · `sigma`².
    """

    like: str | None = None
    by: str | None = None
    time: TimeKind | None = None

    def __post_init__(self) -> None:
        require_choice("time", self.time, (None, *get_args(TimeKind)))
        for name, meaning in (("like", "the name of another field"), ("by", "the name of a covariate")):
            if (given := getattr(self, name)) is not None and not (isinstance(given, str) and given.strip()):
                raise InputError(f"{name} must be {meaning}, in quotes, not {given!r}.")
        if self.like is not None and (own := [name for name in self.given if name not in COMMON_ARGUMENTS]):
            raise InputError(f"with like, {listing(own)} must be left out: it is that of '{self.like}'.")
        with about("by"):
            _ = self.slope

    @property
    def given(self) -> dict[str, Any]:
        """Give the arguments that are not at their defaults."""
        values = ((each.name, getattr(self, each.name), each.default) for each in fields(self))
        return {name: value for name, value, usual in values if type(value) is not type(usual) or value != usual}

    @property
    @abstractmethod
    def arguments(self) -> dict[str, Any]:
        """Give the arguments, other than `COMMON_ARGUMENTS`, that build the field again without its files."""

    @abstractmethod
    def basis(self, study: Study) -> Basis:
        """Return the cells or the mesh on which its values lie."""

    @abstractmethod
    def structure(self, name: str, study: Study, basis: Basis) -> Precision:
        """Return the precision that ties its values together, with hyperparameters such as `<name>.range`."""

    @property
    def slope(self) -> Expression | None:
        """Give what the field multiplies. Text with no brackets or backticks is a name, whatever else it holds."""
        if self.by is None:
            return None
        return Expression.of(self.by if self.by.isidentifier() or {*"(`"} & {*self.by} else f"`{self.by}`")

    def effect(
        self, name: str, study: Study, components: Sequence[FieldComponent], like: SpatialField | None = None
    ) -> SpatialField:
        """Lay the field over a study, or over the basis of `like`. The first component's SD is `<name>.sigma`."""
        basis, labels = self.basis(study) if like is None else like.basis, tuple(each.label for each in components)
        if len(components) > _MOST_COMPONENTS:
            raise InputError(f"at most {_MOST_COMPONENTS - 1} sources can have a field of their own.")
        if (size := len(basis.areas) * len(components)) > MOST_VERTICES:
            raise InputError(
                f"its components have {size:.1e} values in all, and the limit is {MOST_VERTICES:.0e}. Coarsen it."
            )
        periods = study.region.periods
        temporal = None if self.time is None else temporal_precision(name, self.time, periods)
        if self.time is not None and periods is not None:
            require_few_values(basis, self.time, periods, len(components))
        # Times the year itself, the field would mostly be a second field that does not change.
        slope = Expression.of(f"center({PERIOD})") if periods and self.by in periods.names else self.slope
        sds = [Hyperparameter.sd(f"{name}.sigma", 0.0, _NO_FIELD)]
        sds += [Hyperparameter.sd(f"{label}.{name}.sigma", _FURTHER_LOG_SD, _NO_FIELD) for label in labels[1:]]
        pairs = list(combinations([position for position, each in enumerate(components) if each.is_correlated], 2))
        correlations = (Hyperparameter.correlation(f"{name}.correlation[{labels[a]},{labels[b]}]") for a, b in pairs)
        return SpatialField(
            name=name,
            structure=self.structure(name, study, basis) if like is None else like.structure,
            covariance=Unstructured(
                len(sds), tuple(sds), np.array(pairs, np.int64).reshape(-1, 2), tuple(correlations)
            ),
            labels=labels,
            targets=tuple(each.target for each in components),
            slopes=() if self.by is None else (slope,),
            basis=basis,
            study_width=study.width,
            temporal=temporal,
            times=periods.numbers if periods and self.time else None,
        )


FieldsLike = Field | Mapping[str, Field] | None
"""A model takes one field, which is then called `field`, or several by name."""


def named_fields(given: object) -> dict[str, Field]:
    """Check a model's `field`, and return its fields by name.

    The *main* field comes first, if there is one: that called `field`, or else the first that is not a slope.
    """
    named: dict[str, Any] = dict(given) if isinstance(given, Mapping) else {} if given is None else {"field": given}
    for name, field in named.items():
        if not isinstance(field, Field):
            raise InputError(
                "field must be isdm.CAR(cells) or isdm.Matern(), with its brackets, or a mapping of those."
            )
        if not isinstance(name, str) or not name or name in ("intensity", "occupancy"):
            raise InputError(f"a field cannot be called {name!r}, since its name starts its parameters' names.")
    plain = [name for name, field in named.items() if field.by is None]
    return {name: named[name] for name in [*(["field"] if "field" in plain else plain[:1]), *named]}


def main_field(given: object) -> Field | None:
    """Return the field in which sources can have components, and whose cells can be sites."""
    return next((field for field in named_fields(given).values() if field.by is None), None)


def root_of(name: str, fields: Mapping[str, Field]) -> str:
    """Follow `like` from one field to that whose basis and range it has, which may be itself."""
    path = [name]
    while (like := fields[path[-1]].like) is not None:
        if like not in fields or like in path:
            others = [each for each in fields if each not in path]
            hint = suggestion(like, others) if others else "Leave it out, or give the model that field."
            fault = "leads back to this field" if like in path else "names no field of the model"
            raise InputError(f"like='{like}' {fault}. {hint}")
        if (kind := type(fields[like])) is not type(fields[name]):
            raise InputError(f"'{like}' is a {kind.__name__} field. Write {kind.__name__}(like='{like}').")
        path.append(like)
    return path[-1]
