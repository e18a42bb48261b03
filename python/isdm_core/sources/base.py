"""What every survey type has in common."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Array, Bools, Floats, Ints, Values
from ..errors import InputError, about, require_choice
from ..io.arguments import as_list
from ..io.tables import TableLike, as_table, matching, without_false_points
from ..model.syntax import Syntax, parse
from ..model.terms import Block, Effects, Input, Scale
from ..space.region import Region
from ..space.supports import Supports
from .coverage import Coverage
from .outcomes import Forecast, Outcomes

if TYPE_CHECKING:
    from ..model.simulation import Draw
    from .context import Context
    from .distance.spread import Spread
    from .rows import Rows

Column = str | float | None
"""An argument that describes rows: the name of a column, or one number for all."""

_RECORDS = ("count", "counts", "present", "detected", "visits")
"""The arguments, of any source, that name columns of what was recorded and that can have no unit."""
_ROLES = (*_RECORDS, "catch", "distance", "effort", "radius", "area", "length")
"""Those whose columns cannot also be coordinates."""
_COLUMNS = (*_ROLES, "on", "site", "measured")
"""All those that may name columns."""
_FORMULAS = ("bias", "detection", "capture")
"""Those that are formulas."""


def _listed(given: object) -> object:
    """An Index, an array or the like as a list. Anything else is left for the source to check."""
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
            predictor. It has its own SD, and shares the cells or mesh and the range of the model's field.
    """

    measured: Sequence[str] = ()
    units: Mapping[str, str] | None = None
    spatial: str | None = None

    def __post_init__(self) -> None:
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
        """The source's first table, as read."""
        return as_table(self._given_table, self._named(_ROLES), self._named())

    @property
    def places(self) -> pd.DataFrame:
        """The table that says where the survey was."""
        return self.table

    def _surveyed_places(self, region: Region) -> pd.DataFrame:
        """`places` without the rows that will be left out, which must not shape a projection or a mesh."""
        table, amounts = self.places, (vars(self).get(name) for name in ("effort", "length", "visits"))
        for name in (name for name in amounts if isinstance(name, str) and name in table):
            table = table[pd.to_numeric(table[name], errors="coerce").to_numpy(dtype=float, na_value=np.nan) != 0]
        return table

    def _named(self, arguments: Sequence[str] = _COLUMNS) -> list[Any]:
        """The columns that these arguments name."""
        values = [vars(self).get(name) for name in arguments]
        values += (vars(self).get("visit_covariates") or {}).values() if arguments is _COLUMNS else ()
        lists = ([each] if isinstance(each, str) else each for each in values)
        return [
            name for each in lists if isinstance(each, list | tuple) for name in each if isinstance(name, str | int)
        ]

    @property
    def _recorded_columns(self) -> list[Any]:
        return self._named(_RECORDS)

    @property
    def _given_table(self) -> TableLike:
        return vars(self)["data"]

    @property
    def _tables(self) -> dict[str, Any]:
        """The arguments that may have been files, as they were read."""
        return {"data": self.table}

    @property
    def _arguments(self) -> dict[str, Any]:
        """What builds the source again without its files."""
        return {name: getattr(self, name) for name in self.__dataclass_fields__} | self._tables

    @property
    def _formulas(self) -> list[Syntax]:
        formulas = []
        for role in _FORMULAS:
            if role in vars(self):
                with about(role):
                    formulas.append(parse(vars(self)[role]))
        return formulas

    @property
    def _variables(self) -> list[str]:
        """The covariates of its own formulas."""
        return [name for formula in self._formulas for name in formula.variables]

    def _matched(self, covariates: Sequence[str], layers: Collection[str]) -> Self:
        """With its tables' headers spelt as they were asked for, where they differ only in case or spacing."""
        names = [name for name in (*covariates, *self._variables) if name not in layers]
        names += [*self._named(), *(self.units or ())]
        return self._with_tables(lambda table: without_false_points(matching(table, names), self._named(_ROLES)))

    def _with_tables(self, change: Callable[[pd.DataFrame], pd.DataFrame]) -> Self:
        tables = {key: table for key, table in self._tables.items() if isinstance(table, pd.DataFrame)}
        changed = {key: change(table) for key, table in tables.items()}
        return self if all(changed[key] is table for key, table in tables.items()) else replace(self, **changed)

    @abstractmethod
    def survey(self, context: "Context") -> "Survey":
        """Check the data and turn them into terms."""

    def observe(self, context: "Context") -> "Observations":
        """Check the data, as records of sites that are occupied or not."""
        raise InputError(
            f'{type(self).__name__} cannot share a site\'s state. Give it fusion "correlation" or "covariate", '
            "or use an IntensityModel."
        )

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            return f"<{len(value):,} rows>" if isinstance(value, pd.DataFrame) else repr(value)

        fields = sorted(self.__dataclass_fields__.values(), key=lambda each: bool(each.kw_only))
        given = [(each.name, getattr(self, each.name), each.default) for each in fields]
        arguments = ", ".join(f"{name}={shown(value)}" for name, value, usual in given if shown(value) != shown(usual))
        return f"{type(self).__name__}({arguments})"


@dataclass(frozen=True)
class Sites:
    """Rows that have an occupancy."""

    rows: "Rows"
    supports: Supports
    labels: pd.Index
    given_data: Callable[["Draw"], Callable[[Floats], Floats]] | None = None
    """At some parameters, what takes each site's Λ to its probability of being occupied, given its own records."""


@dataclass(frozen=True)
class Tally:
    """What a source found on each row, in case it is to become a covariate."""

    labels: Array
    supports: Supports
    count: Floats
    effort: Floats | None
    """`None` for records that come with no zeros."""


@dataclass(frozen=True, kw_only=True)
class Observations:
    """A source in an occupancy model. `rust/src/family/occupancy.rs` says what its `words` and `data` mean."""

    rows: "Rows"
    supports: Supports
    labels: pd.Index
    proves: Bools
    """The rows whose records only an occupied site could give."""
    description: str
    observed: float
    coverage: Coverage
    """These three are as in `Survey`."""
    simulate: Callable[["Draw", Bools, Floats], Source]
    """From whether each row's site is occupied, and each observation's predictor."""
    forecast: Callable[["Draw", Floats, Floats], Forecast]
    """From the chance that each row's site is occupied, and each observation's predictor."""
    outcome: Floats
    noun: str
    recorded: tuple[Any, ...]
    """These three are the `observed`, `noun` and `recorded` of `Outcomes`."""
    effects: Effects | None = None
    """Of the observations' predictor. A source with none sees the state itself."""
    row: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    values: Values = field(default_factory=dict)
    """Each observation's row and covariates."""
    words: str = ""
    data: Sequence[Floats] = ()
    extras: Sequence[Input] = ()
    constant: Floats | float = 0.0
    """For each row."""
    keys: Sequence[str] = ()
    """The columns that declare its sites, if any do."""

    def outcomes(self, forecast: Callable[["Draw"], Forecast], alone: Block | None = None) -> Outcomes:
        recorded = (*self.recorded, self.rows.geometry)
        return Outcomes(self.labels, self.supports, self.outcome, self.noun, forecast, recorded, alone=alone)


@dataclass(frozen=True)
class Survey:
    """A source, ready to be fitted."""

    context: "Context"
    blocks: Sequence[Block]
    _: KW_ONLY
    scale: Scale | None
    """`None` for a source that shares states, not an intensity."""
    description: str
    """For the summary, such as "53 line transects, 412 sightings"."""
    observed: float
    """How many animals or detections there were in all."""
    simulate: Callable[["Draw"], Source]
    """Gives the source with newly drawn data."""
    outcomes: Outcomes
    coverage: Coverage
    counts: str = "individuals"
    """What a total is of, if this source sets the scale."""
    probes: Sequence[Block] = ()
    """Blocks outside the likelihood. `simulate` and `outcomes` may read their nodes."""
    sites: Sites | None = None
    tally: Tally | None = None
    doubt: str | None = None
    """What the source has too little of, for the fit's checks."""
    spread: "Spread | None" = None
    """How its distances should be distributed, if it has any."""

    def blocks_with(self, held: Collection[Effects]) -> Sequence[Block]:
        """Those of the likelihood, where these factors are held at 1."""
        if self.scale and self.scale.when_held and self.scale.factor in held:
            return self.scale.when_held
        return self.blocks

    @property
    def likelihood_blocks(self) -> list[Block]:
        """Those that `blocks_with` can give."""
        return [*self.blocks, *(self.scale.when_held if self.scale else ())]

    @property
    def all_blocks(self) -> list[Block]:
        return [*self.likelihood_blocks, *self.probes]


def log_rate(observed: float, exposure: Any) -> float:
    """A finite starting value for log intensity, also where nothing was seen."""
    return float(np.log(max(observed, 0.5) / max(exposure, 1e-300)))


def log_rate_of_presence(share: float, mean_area: float) -> float:
    """The same, from the share of sites that are occupied."""
    return float(np.log(-np.log1p(-np.clip(share, 0.01, 0.95)) / max(mean_area, 1e-300)))


def chance_of_presence(log_number: Floats) -> Floats:
    """1 − exp(−Λ), from log Λ."""
    return -np.expm1(-np.exp(log_number.clip(max=300)))


def poisson_constant(count: Floats, exposure: Floats | float = 1.0) -> Floats:
    """The part of Poisson log probabilities that `Block.poisson` leaves out."""
    return count * np.log(exposure) - special.gammaln(count + 1)
