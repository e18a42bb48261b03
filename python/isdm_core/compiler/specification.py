"""All that a model is built from. A new, a loaded and a simulated model differ only in where this comes from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from dataclasses import field as default
from functools import cached_property
from typing import Any, Literal

import pandas as pd

from ..arrays import Bools, Floats
from ..design.car import CAR
from ..design.fields import FieldsLike, main_field, named_fields, root_of
from ..design.formula import Formula
from ..design.latent import LatentModel
from ..design.syntax import Syntax
from ..sources.base import Source
from ..sources.coverage import Totals
from ..sources.reader import Note
from ..space.periods import PeriodsLike
from ..space.region import StudyRegion
from .fusion import Fusion

ModelKind = Literal["intensity", "occupancy"]
"""The kind of a model also names its main submodel, and the first component of its field."""


@dataclass(frozen=True)
class Arguments:
    """The arguments of a model other than its sources and its region, as they were given."""

    kind: ModelKind
    formula: str = "~ 1"
    field: FieldsLike = None
    fusion: Mapping[str, str] | None = None
    priors: Mapping[str, object] | None = None
    sites: Any = None
    link: str | None = None
    """Only an occupancy model has `sites`, and a link that takes its predictor to a probability."""
    periods: PeriodsLike = None

    def __post_init__(self) -> None:
        # Every later build reads these again, by when the caller may have changed the mappings for another model.
        for name in ("field", "fusion", "priors"):
            if isinstance(given := getattr(self, name), Mapping):
                object.__setattr__(self, name, dict(given))

    @property
    def site_cells(self) -> Any:
        """Give the size or the polygons of an occupancy model's sites, which by default are a CAR field's cells."""
        if self.sites is not None or not isinstance(main_field(self.field), CAR):
            return self.sites
        fields = named_fields(self.field)
        return fields[root_of(next(iter(fields)), fields)].arguments["cells"]


@dataclass(frozen=True)
class MadeCovariates:
    """The layers that fusion made of some sources."""

    names: Sequence[str] = ()
    notes: Sequence[Note] = ()
    totals: Mapping[str, Totals] = default(default_factory=dict)
    """These are the sizes of those sources, for the summary."""


@dataclass(frozen=True)
class TrueValues:
    """What a simulated model's data were drawn from."""

    params: dict[str, float]
    """These are the parameters as they were given, by name."""
    parameters: Floats
    """This is the whole vector of them, on the link scale."""
    latent: Floats
    occupancy: dict[str, pd.Series]


@dataclass(frozen=True, eq=False)
class Specification:
    """A model's arguments, with its files read and its region, meshes and covariates worked out."""

    arguments: Arguments
    sources: Mapping[str, Source]
    region: StudyRegion
    latent: LatentModel
    main: Syntax
    """This is the main formula, with any terms that fusion adds to it."""
    made: MadeCovariates = default(default_factory=MadeCovariates)
    formulas: Mapping[str, Formula] = default(default_factory=dict)
    """Once a model has been built, its formulas keep their levels, means and knots, and its effects their elements."""
    left_out: Mapping[str, Bools] = default(default_factory=dict)
    """The fit of a fold does not see these rows of each source."""
    truth: TrueValues | None = None
    is_legacy: bool = False
    """`Reader.is_legacy` says what this means."""
    forecast: int | None = None
    """A fold that holds out the future is scored only on the rows that end in the period at this position."""

    @cached_property
    def fusion(self) -> Fusion:
        return fusion_of(self.arguments, self.sources)


def fusion_of(arguments: Arguments, sources: Mapping[str, Source]) -> Fusion:
    has_field = main_field(arguments.field) is not None
    return Fusion.of(arguments.fusion, sources, has_field, smooth=arguments.kind == "occupancy")
