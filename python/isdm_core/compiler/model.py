"""A compiled model, and the one function that builds it from a specification."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

from ..arrays import Bools
from ..design.formula_effects import components_of
from ..design.groups import Submodel
from ..design.latent import LatentModel
from ..design.parameters import Parameters
from ..design.priors import Priors
from ..errors import about
from ..progress import ProgressOption, reporting, using_threads
from ..sources.base import Source, Survey
from ..sources.context import Context, Setting
from ..sources.coverage import Totals
from ..sources.reader import Note
from ..sources.terms import Block
from ..space.region import StudyRegion
from ..space.supports import Supports
from .occupancy import SiteStates, StateContext, joined_by_states
from .placing import scale_notes
from .problem import CompiledProblem
from .scale import Scaling, settle
from .specification import Arguments, Specification
from .time_notes import time_notes


@dataclass(frozen=True, eq=False)
class CompiledModel:
    """A model whose sources have been turned into terms, ready to be fitted."""

    specification: Specification
    """Building this again gives the same parameters, whatever the data."""
    main: Submodel
    surveys: Mapping[str, Survey]
    """The sources that fusion turned into covariates have no survey."""
    problem: CompiledProblem
    priors: Priors
    states: SiteStates | None
    """Only an occupancy model has these."""
    notes: Sequence[Note]

    @property
    def arguments(self) -> Arguments:
        return self.specification.arguments

    @property
    def sources(self) -> Mapping[str, Source]:
        return self.specification.sources

    @property
    def region(self) -> StudyRegion:
        return self.specification.region

    @property
    def latent(self) -> LatentModel:
        return self.specification.latent

    @property
    def left_out(self) -> Mapping[str, Bools]:
        return self.specification.left_out

    @property
    def parameters(self) -> Parameters:
        return self.problem.parameters

    @property
    def totals(self) -> dict[str, Totals]:
        """Give each source's rows, sites, effort and ground, as they were understood."""
        totals = {
            **self.specification.made.totals,
            **{name: each.coverage.totals for name, each in self.surveys.items()},
        }
        return {name: totals[name] for name in self.sources if name in totals}

    def scaling(self, fixed: Collection[int]) -> Scaling:
        """Return what sets the scale of intensity, where the parameters at these indices are fixed."""
        return settle(self.surveys, self.main, self.parameters, fixed)

    def places(self, name: str) -> Supports:
        """Return where each row of a source lies. A site is held out whole, so its rows go by the site's place."""
        if self.states is not None and name in (layout := self.states.layout).of_rows:
            return layout.supports[layout.of_rows[name]]
        return self.surveys[name].outcomes.supports

    def holding_out(self, rows: Mapping[str, Bools], forecast: int | None = None) -> Self:
        """Return the model whose fit does not see these rows of each source. `forecast` is as in `Specification`."""
        left_out = {name: rows[name] for name in self.surveys}
        return replace(self, specification=replace(self.specification, left_out=left_out, forecast=forecast))

    @property
    def surveyed_periods(self) -> set[int]:
        """Give the positions of the periods that the rows of the fit touch."""
        timings = ((name, survey.outcomes.supports.timing) for name, survey in self.surveys.items())
        seen = (
            timing[~self.left_out[name]] if self.left_out else timing for name, timing in timings if timing is not None
        )
        return {position for timing in seen for position in timing.held.tolist()}

    @property
    def scored(self) -> dict[str, Bools]:
        """Say on which of each source's rows a fold is scored."""
        period, timings = self.specification.forecast, {name: self.places(name).timing for name in self.left_out}
        return {
            name: self.left_out[name] & (period is None or timing is None or timing.last == period)
            for name, timing in timings.items()
        }

    def with_rule_for_gaps(self, missing: str | None) -> Self:
        """Return the model whose maps and later builds treat gaps in layers by this rule. Its terms stay the same."""
        if missing == self.region.missing:
            return self
        return replace(self, specification=replace(self.specification, region=replace(self.region, missing=missing)))

    def kept_terms(self) -> dict[Block, Bools]:
        """Say which terms a fit sees, for each block of a fold."""
        surveys = [(self.surveys[name], rows) for name, rows in self.left_out.items()]
        kept = {
            block: ~rows[survey.outcomes.rows_of(block)]
            for survey, rows in surveys
            for block in survey.likelihood_blocks
            if survey.outcomes.alone is None
        }
        if self.states is not None and self.left_out:
            kept[self.states.joint] = self.states.kept_sites(self.left_out)
        return kept


def build(specification: Specification, progress: ProgressOption) -> CompiledModel:
    """Check the sources' data, turn them into terms, and hand those to the native code."""
    arguments, region, fusion = specification.arguments, specification.region, specification.fusion
    main = Submodel(
        arguments.kind,
        specification.main,
        role=arguments.kind,
        is_probability=arguments.link is not None,
        latent=components_of(arguments.kind, specification.main, specification.latent),
    )
    sources = fusion.fitted(specification.sources)
    setting = Setting(sources, region, main, specification.latent, fusion.correlated, specification.is_legacy)
    with using_threads(), reporting(progress) as report:
        report("Preparing the surveys")
        surveys, states = _surveys(setting, shares_states=arguments.link is not None), None
        if arguments.link is not None:
            surveys, states = joined_by_states(surveys, arguments, setting.latent)
        report("Building the design")
        problem = CompiledProblem(surveys, main, region, specification.formulas, specification.latent)
    notes = [*scale_notes(region, problem.latent), *specification.made.notes]
    notes += time_notes(region, main, surveys)
    notes += [note for survey in surveys.values() for note in survey.context.notes]
    learnt = replace(specification, latent=problem.latent, formulas=problem.parameters.formulas)
    priors = Priors.read(arguments.priors, problem.parameters, problem.latent)
    return CompiledModel(learnt, main, surveys, problem, priors, states, notes)


def _surveys(setting: Setting, shares_states: bool) -> dict[str, Survey]:
    """Ask each source for its terms: given the intensity, or in an occupancy model given occupied sites."""
    contexts = {
        name: (StateContext if shares_states and name not in setting.correlated else Context)(name, setting)
        for name in setting.sources
    }
    surveys = {}
    for name, context in contexts.items():
        with about(name):
            surveys[name] = context.source.survey(context)
    return surveys
