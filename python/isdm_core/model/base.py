"""What the two kinds of model share: building, fitting, holding rows out and simulating."""

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from types import MappingProxyType
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats
from ..errors import FitWarning, InputError, about, require_choice, require_whole, suggestion, warn
from ..inference.estimates import Estimates
from ..inference.latent import fit_field
from ..inference.maximum import maximise
from ..inference.posterior import FieldPosterior
from ..inference.sampling import Plan, sample
from ..inference.task import Task
from ..progress import ProgressOption, Report, reporting, using_threads
from ..results.fit import Fit
from ..results.surface import Surface
from ..sources.base import Source, Survey
from ..sources.context import Context, Setting
from ..sources.coverage import Totals
from ..space.region import Region
from ..space.supports import Supports
from .arguments import matched, require_sources
from .compiler import Compiled
from .fields import Field
from .folds import deal
from .formula import Formula
from .fusion import Fusion
from .latent import Latent
from .placing import framed, scale_notes, study_of
from .priors import Priors, applying, compile_priors, supported
from .scale import Scaling, settle
from .simulation import Draw, Truth, generator
from .syntax import Syntax, parse
from .terms import Block, Effects


class Model(ABC):
    truth: Truth | None = None
    """What a simulated model's data were drawn from."""

    _ROLE: ClassVar[str]
    """The name of the main formula's parameters, and of the field's first component."""
    _link: str | None = None
    """What takes the main predictor to a probability, if it is one."""
    _left_out: Mapping[str, Bools] = MappingProxyType({})
    """For a fold, the rows of each source that a fit does not see."""
    _is_legacy = False
    """Whether it was saved in format 1 or 2, and so reads its tables as it did when it was fitted."""

    def __init__(
        self,
        sources: Mapping[str, Source],
        formula: str = "~ 1",
        *,
        region: Region | None = None,
        field: Field | None = None,
        fusion: Mapping[str, str] | None = None,
        priors: Mapping[str, Any] | None = None,
        progress: ProgressOption = None,
    ) -> None:
        require_sources(sources)
        if not isinstance(region, Region | None):
            raise InputError("region must be an isdm.Region, as in region=isdm.Region('boundary.gpkg').")
        if not isinstance(field, Field | None):
            raise InputError("field must be isdm.CAR(cells) or isdm.Matern(), with its brackets.")
        region = region or Region()
        sources = matched(sources, parse(formula).variables, region)
        self.region = framed(region, sources)
        self._keep_arguments(sources, formula, field, fusion, priors)
        fitted, latent = self._fusion.fitted(sources), None
        with using_threads():
            if field is not None:
                study = study_of(self.region, fitted, "a model with a field")
                with about("field"):
                    latent = Latent.of(field, study, self._ROLE, self._fusion.components(sources))
            given = self.region.covariates
            self.region, terms, self._derived, self._made_from = self._fusion.covariates(sources, self.region, latent)
        self._made = [name for name in self.region.covariates if name not in given]
        self._compile(sources, parse(" + ".join([formula, *terms])), {}, latent, progress)
        for note in self._notes:
            if note.warns:
                warn(note.text)

    # Opening a saved model takes the next two steps too. What `__init__` works out between them is in the file.

    def _keep_arguments(
        self,
        sources: Mapping[str, Source],
        formula: str,
        field: Field | None,
        fusion: Mapping[str, str] | None,
        priors: Mapping[str, Any] | None,
    ) -> None:
        self.formula, self.field, self.fusion, self.priors = formula, field, fusion, priors
        self._fusion = Fusion.of(fusion, sources, has_field=field is not None, smooth=self._link is not None)

    def _compile(
        self,
        sources: Mapping[str, Source],
        main: Syntax,
        formulas: Mapping[str, Formula],
        field: Latent | None,
        progress: ProgressOption,
    ) -> None:
        self._main = Effects(self._ROLE, main, bounded=self._link is not None)
        self._build(sources, formulas, field, progress)
        self._priors = Priors.read(self.priors, self._compiled.parameters, self._compiled.field)

    def _build(
        self,
        sources: Mapping[str, Source],
        formulas: Mapping[str, Formula],
        field: Latent | None,
        progress: ProgressOption,
    ) -> None:
        """Turn the sources into terms. Those of `formulas` keep what they have learnt from other data."""
        self.sources = dict(sources)
        fitted = self._fusion.fitted(sources)
        setting = Setting(fitted, self.region, self._main, field, {}, self._fusion.correlated, self._is_legacy)
        with using_threads(), reporting(progress) as report:
            report("Preparing the surveys")
            self._surveys = self._prepare({name: Context(name, setting) for name in fitted})
            report("Building the design")
            self._compiled = Compiled(self._surveys, self._main, self.region, formulas, field)
        self._notes = [*scale_notes(self.region, field), *self._derived]
        self._notes += [note for survey in self._surveys.values() for note in survey.context.notes]

    @abstractmethod
    def _prepare(self, contexts: Mapping[str, Context]) -> dict[str, Survey]: ...

    def _surface(self, estimates: Estimates, relative: str | None, field: FieldPosterior | None) -> Surface:
        return Surface(self.region, self._compiled.parameters.groups[self._main], estimates, relative, field)

    def _known_surface(self, values: Floats, field: Floats | None = None) -> Surface:
        """With no uncertainty, at these values of the parameters and of the field."""
        latent = self._compiled.field
        posterior = FieldPosterior.exactly(latent, field.ravel()) if latent and field is not None else None
        return self._surface(Estimates.exactly(values), None, posterior)

    @property
    def _blank_surface(self) -> Surface:
        """On which to try the arguments of a map or a total before there is a fit."""
        return self._known_surface(np.zeros(len(self.parameters)))

    @property
    def _coverages(self) -> dict[str, Totals]:
        """What was understood of each source."""
        totals = self._made_from | {name: survey.coverage.totals for name, survey in self._surveys.items()}
        return {name: totals[name] for name in self.sources if name in totals}

    @property
    def _options(self) -> dict[str, Any]:
        """The arguments that only this kind of model takes."""
        return {}

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters, for `fixed`, `priors` and `simulate`."""
        return self._compiled.parameters.names

    def __repr__(self) -> str:
        sources = ", ".join(f"{name}: {type(source).__name__}" for name, source in self.sources.items())
        options = "".join(f", {name}={value}" for name in ("field", "fusion") if (value := getattr(self, name)))
        return f"{type(self).__name__}({{{sources}}}, {self.formula!r}{options})"

    def fit(
        self,
        method: str = "auto",
        *,
        fixed: Mapping[str, float] | None = None,
        seed: int | None = None,
        progress: ProgressOption = None,
        threads: int | None = None,
        max_iterations: int = 200,
        chains: int = 4,
        draws: int = 1000,
        warmup: int = 200,
    ) -> Fit:
        """Estimate the parameters. Doubts about the result are raised as `FitWarning`s.

        Args:
            method: `"ml"` (maximum likelihood) for a model without a field, `"variational"` or `"laplace"`
                for one with, and `"mcmc"` for either. `"auto"` means `"ml"` or `"variational"`, and turns to
                `"laplace"` if that does not settle on data at points.
            fixed: Parameters to hold, by name, on the scale of `Fit.params`.
            seed: For methods that draw random numbers.
            progress: `None` shows long work on a terminal, `True` always, and `False` never. A function
                is called with each step's description.
            threads: By default one for each core. The result does not depend on it.
            max_iterations: The most steps that the optimiser may take.
            chains, draws, warmup: For `"mcmc"`: how many chains, and each one's kept and discarded iterations.
                Ctrl-C keeps the draws so far.
        """
        method, given, plan = self._settings(method, fixed, seed, threads, max_iterations, chains, draws, warmup)
        field = self._compiled.field
        with using_threads(threads), reporting(progress) as report:
            task = self._task(method, given, max_iterations, report)
            optimum = sample(task, plan) if method == "mcmc" else fit_field(task, method) if field else maximise(task)
        fit = Fit(self, optimum, given)
        for check in (check for check in fit._checks if not check.passed):
            warn(f"{check.problem} {check.remedy}", FitWarning)
        return fit

    def _settings(
        self,
        method: str,
        fixed: Any,
        seed: Any,
        threads: Any,
        max_iterations: int,
        chains: int,
        draws: int,
        warmup: int,
    ) -> tuple[str, dict[int, float], Plan]:
        """The arguments of `fit`, checked."""
        require_choice("method", method, ("auto", "ml", "laplace", "variational", "mcmc"))
        require_whole("max_iterations", max_iterations, 1)
        require_whole("threads", 1 if threads is None else threads, 1)
        if method == "ml" and self.field:
            raise InputError('method="ml" cannot integrate over a field. Use "laplace", or the default, "variational".')
        if method != "mcmc" and self.field is None:  # with nothing to integrate over, the others are all the same
            method = "ml"
        given = self._compiled.parameters.given({} if fixed is None else fixed, "fixed")
        return method, given, Plan(chains, draws, warmup, generator(seed))

    def _scaling(self, fixed: Collection[int]) -> Scaling:
        return settle(self._surveys, self._main, self._compiled.parameters, fixed)

    def _task(self, method: str, fixed: dict[int, float], max_iterations: int, report: Report) -> Task:
        parameters, scaling, kept = self._compiled.parameters, self._scaling(fixed), self._kept_terms()
        priors = self._priors.in_use(method, scaling.start, fixed, scaling.held)
        return Task(
            self._compiled.likelihood(scaling.blocks, kept),
            float(sum(block.constants[kept.get(block, slice(None))].sum() for block in scaling.blocks)),
            parameters,
            parameters.subspace(supported(scaling.start, priors, parameters), fixed | scaling.held),
            max_iterations,
            report,
            compile_priors(priors, parameters),
            self._priors.joint(method),
            next((number for number, block in enumerate(scaling.blocks) if block.has_state and not kept), None),
        )

    def folds(self, count: int = 5, *, block: float | None = None, seed: int | None = 0) -> dict[str, Self]:
        """Models by name that each hold one fold of the rows out. `cross_validate` scores their fits.

        Args:
            count: How many folds.
            block: The side of the squares that are dealt to the folds. By default there are about eight for each
                fold. A row goes with its middle, and rows that have no coordinates are dealt one by one.
            seed: For the dealing.
        """
        places = {name: self._places(name) for name in self._surveys}
        fold = deal(places, count, block, generator(seed))
        return {
            f"fold {k + 1}": self._holding_out({name: own == k for name, own in fold.items()})
            for k in range(int(count))
        }

    def _places(self, name: str) -> Supports:
        return self._surveys[name].outcomes.supports

    def _holding_out(self, rows: Mapping[str, Bools]) -> Self:
        model = self._copy()
        model._left_out = {name: rows[name] for name in self._surveys}
        return model

    def _kept_terms(self) -> dict[Block, Bools]:
        surveys = [(self._surveys[name], rows) for name, rows in self._left_out.items()]
        return {
            block: ~rows[survey.outcomes.rows_of(block)]
            for survey, rows in surveys
            for block in survey.likelihood_blocks
            if survey.outcomes.alone is None
        }

    def _without(self, name: str) -> Self:
        """The model of the other sources."""
        region = copy.copy(self.region)
        region._layers = {key: layer for key, layer in region._layers.items() if key not in self._made}
        sources = {key: source for key, source in self.sources.items() if key != name}
        fusion = {key: strategy for key, strategy in (self.fusion or {}).items() if key != name}
        model = type(self)(
            sources, self.formula, region=region, field=self.field, fusion=fusion, progress=False, **self._options
        )
        model.priors = applying(self.priors or {}, model.parameters, self.parameters)
        model._priors = Priors.read(model.priors, model._compiled.parameters, model._compiled.field)
        return model

    def _copy(self) -> Self:
        model = object.__new__(type(self))
        vars(model).update(vars(self))
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        from ..storage.model import pack_model, unpack_model

        return unpack_model, (pack_model(self),)

    def simulate(self, params: Any, seed: int | np.random.Generator | None = None) -> Self:
        """A model with the same design and newly drawn data, from a newly drawn field if it has one.

        Args:
            params: A value for each of `parameters`: a mapping, or a table like `Fit.params`. A factor that
                a fit holds at 1 may be left out.
            seed: For the random numbers.
        """
        parameters = self._compiled.parameters
        params = params["estimate"] if "estimate" in getattr(params, "columns", ()) else params
        given = parameters.given(params, "params")
        scaling = self._scaling(())
        held = {place: value for place, value in scaling.held.items() if place not in given}
        if absent := [name for place, name in enumerate(parameters.names) if place not in given | held]:
            raise InputError(f"params has no value for {', '.join(absent)}. Give one for each of model.parameters.")
        linear = np.array([(given | held)[place] for place in range(len(parameters))])
        rng, latent = generator(seed), self._compiled.field
        field = latent.draw(linear[-len(latent.parameters) :], rng) if latent else np.empty(0)
        surface = self._known_surface(linear, field)
        draw = Draw(self._compiled, linear, rng, frozenset(parameters.owners[place] for place in held), field)

        sources, occupancy = dict(self.sources), self._draw_states(draw, surface)
        for name, survey in self._surveys.items():
            with about(name):
                drawn = replace(draw)
                sources[name] = survey.simulate(drawn)
            if drawn.occupancy is not None:
                occupancy[name] = drawn.occupancy
        model = self._copy()
        model._build(sources, self._compiled.formulas, latent, progress=False)
        shaped = field.reshape(-1, len(latent.components)) if latent and len(latent.components) > 1 else field
        values = {name: float(value) for name, value in params.items()}
        model.truth = Truth(values, shaped if latent else None, occupancy, surface)
        return model

    def _draw_states(self, draw: Draw, surface: Surface) -> dict[str, pd.Series]:
        """Draw any states that the sources share into `draw`, and return their record for `truth`."""
        return {}


def require_options(options: Collection[str], function: Callable[..., Any]) -> None:
    """For a function that passes its other arguments on to `fit`."""
    known = [name for each in (Model.fit, function) for name in inspect.signature(each).parameters if name != "self"]
    for name in options:
        if name not in known:
            raise InputError(f"there is no argument '{name}'. {suggestion(name, known)}")
