"""What every survey type has in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Array, Bools, Floats
from ..design.fields import Field
from ..design.groups import ParameterGroup
from ..design.syntax import Syntax, parse
from ..errors import InputError, about, require_choice
from ..io.arguments import as_list
from ..io.tables import TableLike, as_table, matching, without_false_points
from ..io.times import Spans
from ..space.region import StudyRegion
from ..space.supports import Supports
from .coverage import Coverage
from .draw import Draw
from .outcomes import Outcomes
from .terms import Block, Scale
from .times import TimeLike, checked_time, columns_of, spans_of

if TYPE_CHECKING:
    from .context import Context
    from .distance.distribution import DistanceDistribution
    from .rows import Rows

Column = str | float | None
"""An argument that describes rows is the name of a column, or one number for all."""

_RECORDS = ("count", "counts", "present", "detected", "visits")
"""These arguments, of any source, name columns of what was recorded, which can have no unit."""
_ROLES = (*_RECORDS, "catch", "distance", "effort", "radius", "area", "length")
"""The columns that these arguments name cannot also be coordinates."""
_COLUMNS = (*_ROLES, "on", "site", "measured")
"""These are all the arguments that may name columns."""
_FORMULAS = ("bias", "detection", "capture", "zero")
"""These arguments are formulas."""


def _listed(given: object) -> object:
    """Return an Index, an array or the like as a list. Anything else is left for the source to check."""
    return given if isinstance(given, tuple) or (items := as_list(given)) is None else items


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Source(ABC):
    """A table plus how it was observed. Its data are checked when a model is built, under its name there.

    Every source takes:
        measured: Covariates to take from its own table in place of the region's layer, constant over each
            row's support. A covariate that the region lacks is looked up in the table without being asked.
        units: The unit of any column, as in `{"Effort": "km"}`. Lengths and areas are converted to the region's
            unit, times to hours and weights to kg.
        spatial: `"correlated"` or `"independent"` adds a field of the source's own to its bias or detection
            predictor. It has its own SD, and shares the cells or mesh and the range of the model's field. A field
            such as `Matern()` is added in the same place, but has its own range and mesh.
        time: When each row was surveyed: a column of whole numbers or dates, one value for the whole source, or a pair
            (start, end) of columns or values. A row that spans several of the model's periods sees their mean, so its
            duration belongs in `effort`. Once one source has a time, each must.
    """

    can_share_states: ClassVar[bool] = False
    """If this is set, the source's rows are sites whose states an occupancy model can share."""

    measured: Sequence[str] = ()
    units: Mapping[str, str] | None = None
    spatial: str | Field | None = None
    time: TimeLike = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "time", checked_time("time", self.time))
        if not isinstance(self.spatial, Field):
            require_choice("spatial", self.spatial, (None, "correlated", "independent"))
        for name in {"counts", "detected", "on", "site", "measured", "breaks"} & set(vars(self)):
            object.__setattr__(self, name, _listed(vars(self)[name]))
        if isinstance(lists := vars(self).get("visit_covariates"), Mapping):
            object.__setattr__(self, "visit_covariates", {name: _listed(each) for name, each in lists.items()})
        if isinstance(self.units, pd.Series):
            object.__setattr__(self, "units", self.units.to_dict())
        if not isinstance(self.measured, str | list | tuple | set | frozenset):
            raise InputError("measured must be a list of covariates' names.")
        object.__setattr__(
            self, "measured", (self.measured,) if isinstance(self.measured, str) else tuple(self.measured)
        )
        if not isinstance(self.units, Mapping | None):
            raise InputError("units must map a column to its unit, as in {'Effort': 'km'}.")
        self._check()

    def _check(self) -> None:  # noqa: B027
        """Refuse arguments that are wrong whatever the data."""

    @cached_property
    def table(self) -> pd.DataFrame:
        """Give the source's first table, as read."""
        return as_table(self._given_table, self.columns_named(_ROLES), self.columns_named())

    @property
    def places(self) -> pd.DataFrame:
        """Give the table that says where the survey was."""
        return self.table

    def surveyed_places(self, region: StudyRegion) -> pd.DataFrame:
        """Return `places` without the rows that will be left out, which must not shape a projection or a mesh."""
        return self.places if (is_surveyed := self.has_effort(self.places)).all() else self.places[is_surveyed]

    def has_effort(self, table: pd.DataFrame) -> Bools:
        """Say which rows of one of its tables have no effort, length or number of visits of 0."""
        amounts, is_surveyed = (
            (vars(self).get(name) for name in ("effort", "length", "visits")),
            np.full(len(table), True),
        )
        for name in (name for name in amounts if isinstance(name, str) and name in table):
            is_surveyed &= pd.to_numeric(table[name], errors="coerce").to_numpy(dtype=float, na_value=np.nan) != 0
        return is_surveyed

    def surveyed_times(self, region: StudyRegion, is_listed: bool = False) -> Spans:
        """Return the times of the rows that will be used. They give the periods, unless the user lists those."""
        return spans_of(self.time, self.surveyed_places(region))

    def columns_named(self, arguments: Sequence[str] = _COLUMNS) -> list[str | int]:
        """Return the columns that these arguments name."""
        values = [vars(self).get(name) for name in arguments]
        values += (vars(self).get("visit_covariates") or {}).values() if arguments is _COLUMNS else ()
        values += columns_of(self.time) if arguments is _COLUMNS else ()
        lists = ([each] if isinstance(each, str) else each for each in values)
        return [
            name for each in lists if isinstance(each, list | tuple) for name in each if isinstance(name, str | int)
        ]

    @property
    def recorded_columns(self) -> list[str | int]:
        return self.columns_named(_RECORDS)

    @property
    def _given_table(self) -> TableLike:
        return vars(self)["data"]

    @property
    def tables(self) -> dict[str, Any]:
        """Give the arguments that may have been files, as they were read."""
        return {"data": self.table}

    @property
    def arguments(self) -> dict[str, object]:
        """Give the arguments that build the source again without its files."""
        return {name: getattr(self, name) for name in (each.name for each in fields(self))} | self.tables

    @property
    def formulas(self) -> list[Syntax]:
        formulas = []
        for role in _FORMULAS:
            if vars(self).get(role) is not None:
                with about(role):
                    formulas.append(parse(vars(self)[role]))
        slope = self.spatial.slope if isinstance(self.spatial, Field) else None
        return formulas if slope is None else [*formulas, slope.syntax]

    @property
    def variables(self) -> list[str]:
        """List the covariates of its own formulas."""
        return [name for formula in self.formulas for name in formula.variables]

    def with_headers_matched(self, covariates: Sequence[str], layers: Collection[str]) -> Self:
        """Return the source with each header spelt as it was asked for, where only case or spacing differs."""
        names: list[str | int] = [name for name in (*covariates, *self.variables) if name not in layers]
        names += [*self.columns_named(), *(self.units or ())]
        return self.with_tables(lambda table: without_false_points(matching(table, names), self.columns_named(_ROLES)))

    def with_tables(self, change: Callable[[pd.DataFrame], pd.DataFrame]) -> Self:
        tables = {key: table for key, table in self.tables.items() if isinstance(table, pd.DataFrame)}
        changed = {key: change(table) for key, table in tables.items()}
        return self if all(changed[key] is table for key, table in tables.items()) else replace(self, **changed)

    @abstractmethod
    def survey(self, context: "Context") -> "Survey":
        """Check the data and turn them into terms."""

    def __repr__(self) -> str:
        def shown(value: object) -> str:
            return f"<{len(value):,} rows>" if isinstance(value, pd.DataFrame) else repr(value)

        ordered = sorted(fields(self), key=lambda each: bool(each.kw_only))
        given = [(each.name, getattr(self, each.name), each.default) for each in ordered]
        arguments = ", ".join(f"{name}={shown(value)}" for name, value, usual in given if shown(value) != shown(usual))
        return f"{type(self).__name__}({arguments})"


@dataclass(frozen=True)
class Sites:
    """A source's rows as sites, each of which is occupied or not."""

    rows: "Rows"
    supports: Supports
    labels: pd.Index
    _: KW_ONLY
    given_data: Callable[[Draw], Callable[[Floats], Floats]] | None = None
    """At a draw, this takes each site's Λ to its probability of being occupied, given its own records."""
    keys: Sequence[str] = ()
    """These columns declare the sites, if any do."""
    may_repeat: bool = False
    """If this is set, several rows at one place are meant as repeated records of one site."""
    has_abundance: bool = True
    """If this is not set, the rows have no area, so an intensity gives them no occupancy."""


@dataclass(frozen=True)
class Tally:
    """What a source found on each row, in case it is to become a covariate."""

    labels: Array
    supports: Supports
    count: Floats
    effort: Floats | None
    """Records that come with no zeros have no effort."""


@dataclass(frozen=True)
class Survey:
    """A source, ready to be fitted."""

    context: "Context"
    blocks: Sequence[Block]
    _: KW_ONLY
    scale: Scale | None
    """A source that shares states, and not an intensity, has no scale."""
    description: str
    """The summary shows these words, such as "53 line transects, 412 sightings"."""
    observed: float
    """There were this many animals or detections in all."""
    simulate: Callable[[Draw], Source]
    """This returns the source with newly drawn data."""
    outcomes: Outcomes
    coverage: Coverage
    counts: str = "individuals"
    """A total is of these things, if this source sets the scale."""
    probes: Sequence[Block] = ()
    """These blocks are outside the likelihood, but `simulate` and `outcomes` may read their nodes."""
    sites: Sites | None = None
    tally: Tally | None = None
    doubt: str | None = None
    """These words tell the fit's checks what the source has too little of."""
    assumes_even_effort: bool = False
    """If this is set, it has records in several periods and no measure of the effort in each."""
    distances: "DistanceDistribution | None" = None
    """This says how its distances should be distributed, if it has any."""

    def blocks_with(self, held: Collection[ParameterGroup]) -> Sequence[Block]:
        """Return the blocks of the likelihood, where the factors of these submodels are held at 1."""
        if self.scale and self.scale.when_held and self.scale.factor in held:
            return self.scale.when_held
        return self.blocks

    @property
    def likelihood_blocks(self) -> list[Block]:
        """List all the blocks that `blocks_with` can give."""
        return [*self.blocks, *(self.scale.when_held if self.scale else ())]

    @property
    def all_blocks(self) -> list[Block]:
        return [*self.likelihood_blocks, *self.probes]


def log_rate(observed: float, exposure: float | Floats) -> float:
    """Return a finite starting value for log intensity, also where nothing was seen."""
    return float(np.log(max(observed, 0.5) / np.maximum(exposure, 1e-300)))


def log_rate_of_presence(share: float, mean_area: float) -> float:
    """Return a starting value for log intensity, from the share of sites that are occupied."""
    return float(np.log(-np.log1p(-np.clip(share, 0.01, 0.95)) / max(mean_area, 1e-300)))


def poisson_constant(count: Floats, exposure: Floats | float = 1.0) -> Floats:
    """Return the part of Poisson log probabilities that `Block.poisson` leaves out."""
    return count * np.log(exposure) - special.gammaln(count + 1)
