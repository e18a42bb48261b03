"""`IntensityModel` and `OccupancyModel`."""

import inspect
from collections.abc import Callable, Collection, Mapping
from copy import copy
from typing import Self, TypeVar

import numpy as np
import pandas as pd

from ..assessment.checked import CheckedFit
from ..compiler.arguments import require_sources
from ..compiler.fitting import FitOptions, optimum_of
from ..compiler.folds import folds_of, future_folds
from ..compiler.model import CompiledModel, build
from ..compiler.periods import checked_periods
from ..compiler.specification import Arguments
from ..compiler.specifying import specify
from ..design.densities import FrozenDistribution
from ..design.fields import FieldsLike
from ..design.links import INVERSE_LINKS
from ..errors import FitWarning, InputError, about, require_choice, suggestion, warn
from ..prediction.simulation import simulated
from ..progress import ProgressOption
from ..saving.kinds import kind_of
from ..saving.model import pack_model, unpack_model
from ..sources.base import Source
from ..space.argument_types import CellsLike
from ..space.periods import PeriodsLike
from ..space.polygon_tables import loaded
from .fit import Fit
from .region import Region, unwrap_region, wrap_region
from .truth import Truth


class Model:
    """What the two kinds of model share.

    Attributes:
        sources, formula, region, field, fusion, priors: The arguments. The region has any layers that fusion made.
        periods: In a model with time, the labels of its periods, in order, and otherwise `None`.
        truth: What a simulated model's data were drawn from, and otherwise `None`.
    """

    def __init__(
        self, arguments: Arguments, sources: Mapping[str, Source], region: Region | None, progress: ProgressOption
    ) -> None:
        require_sources(sources)
        if not isinstance(region, Region | None):
            raise InputError("region must be an isdm.Region, as in region=isdm.Region('boundary.gpkg').")
        self._hold(build(specify(arguments, sources, unwrap_region(region or Region())), progress), region)
        for note in self._model.notes:
            if note.warns:
                warn(note.text)

    def _hold(self, model: CompiledModel, region: Region | None) -> None:
        """Set the attributes from a compiled model. `region` is the user's, from which its own was made."""
        self._model, arguments = model, model.arguments
        self.sources, self.formula, self.field = dict(model.sources), arguments.formula, copy(arguments.field)
        self.fusion, self.priors = copy(arguments.fusion), copy(arguments.priors)
        self.region = wrap_region(model.region, region)
        self.periods = None if model.region.periods is None else list(model.region.periods.labels)
        self.truth = None if model.specification.truth is None else Truth.of(model)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters, for `fixed`, `priors` and `simulate`."""
        return self._model.parameters.names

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
            method: `"ml"` (maximum likelihood) for a model with no field, random effect or smooth, `"variational"`
                or `"laplace"` for one with any, and `"mcmc"` for either. `"auto"` means `"ml"` or `"variational"`, and
                turns to `"laplace"` if that does not settle on data at points.
            fixed: Parameters to hold, by name, on the scale of `Fit.params`.
            seed: For methods that draw random numbers.
            progress: `None` shows long work on a terminal, `True` always, and `False` never. A function
                is called with each step's description.
            threads: By default one for each core. The result does not depend on it.
            max_iterations: The most steps that the optimiser may take.
            chains, draws, warmup: For `"mcmc"`: how many chains, and each one's kept and discarded iterations.
                Ctrl-C keeps the draws so far.
        """
        options = FitOptions.checked(
            self._model,
            method,
            fixed=fixed,
            seed=seed,
            threads=threads,
            max_iterations=max_iterations,
            chains=chains,
            draws=draws,
            warmup=warmup,
        )
        fit = CheckedFit(self._model, optimum_of(self._model, options, progress), options.fixed)
        for check in (check for check in fit.checks if not check.passed):
            warn(f"{check.problem} {check.remedy}", FitWarning)
        return Fit(self, fit)

    def folds(
        self, count: int = 5, *, block: float | None = None, seed: int | None = 0, future: bool = False
    ) -> dict[str, Self]:
        """Models by name that each hold one fold of the rows out. `cross_validate` scores their fits.

        Args:
            count: How many folds.
            block: The side of the squares that are dealt to the folds. By default there are about eight for each
                fold. A row goes with its middle, and rows that have no coordinates are dealt one by one.
            seed: For the dealing.
            future: Hold out time and not ground. Each fold is scored on one of the last `count` surveyed periods,
                and sees only the rows that ended before it.
        """
        model = unwrap_model(self)
        folds = future_folds(model, count, block) if future else folds_of(model, count, block, seed)
        return {name: derived(self, each) for name, each in folds.items()}

    def simulate(
        self, params: Mapping[str, float] | pd.Series | pd.DataFrame, seed: int | np.random.Generator | None = None
    ) -> Self:
        """A model with the same design and newly drawn data, from newly drawn fields, random effects and smooths.

        Args:
            params: A value for each of `parameters`: a mapping, or a table like `Fit.params`. A factor that
                a fit holds at 1 may be left out.
            seed: For the random numbers.
        """
        return derived(self, simulated(unwrap_model(self), params, seed))

    def __reduce__(self) -> tuple[object, ...]:
        return unpickled_model, (packed(self),)


class IntensityModel(Model):
    """Surveys of one species, tied to one surface: log intensity = the formula's terms + a field.

    The data are read, checked and cut into nodes here, so faults in them are raised at once.

    Args:
        sources: The surveys by name. A source's name starts the names of its parameters.
        formula: The habitat effects, such as `"~ s(elevation) + C(cover) + (1 | route)"`.
        region: The study area and its covariates.
        field: `CAR(...)` or `Matern(...)`, for spatial pattern that the covariates do not explain. A mapping from
            names to fields gives several, which add up.
        fusion: How far to trust each source, by name. `"shared"`, the default, sees the surface itself.
            `"correlation"` has a surface of its own, tied only through the fields' correlation. `"covariate"`
            becomes a covariate: `"covariate-count"` or `"covariate-smooth"` says which construction.
        priors: SciPy distributions by parameter name, on the scale of `Fit.params`, as in
            `{"field.sigma": scipy.stats.expon(scale=0.5)}`. `None` takes a default prior away.
        periods: Where the sources have a `time`, the stretches within which intensity is constant. By default they
            are the whole numbers, or the years of the dates, that the surveys hold. `"quarter"`, `"month"`, `"week"`
            or `"day"` takes those instead. A list, such as `range(2001, 2031)` or `["2020Q1", "2020Q2"]`, may add
            periods with no survey, to fill gaps or to forecast. Every formula then has the covariate `period`.
        progress: As in `fit`.
    """

    def __init__(
        self,
        sources: Mapping[str, Source],
        formula: str = "~ 1",
        *,
        region: Region | None = None,
        field: FieldsLike = None,
        fusion: Mapping[str, str] | None = None,
        priors: "Mapping[str, FrozenDistribution | None] | None" = None,
        periods: PeriodsLike = None,
        progress: ProgressOption = None,
    ) -> None:
        arguments = Arguments("intensity", formula, field, fusion, priors, periods=checked_periods(periods))
        super().__init__(arguments, sources, region, progress)


class OccupancyModel(Model):
    """Each site is occupied with probability link⁻¹(the formula's terms + a field).

    `RepeatVisits` find the species only at occupied sites. `Counts` have the mean
    effort · (occupied · exp(bias) + false_positive). `PresenceAbsence` sees the state itself. Give a source
    `spatial="correlated"` for its detection or abundance to have its own component of the field. In a model
    with time, a site has a state in each period.

    Args:
        sites: A cell size or polygons. By default the cells of a `CAR` field, or else the surveys' own rows,
            where rows at the same place are one site. A layer is averaged over a site.
        link: `"logit"` or `"probit"`.
        sources, formula, region, field, fusion, priors, periods, progress: As in `IntensityModel`. Under
            `"correlation"` a source of any kind has an intensity of its own.
    """

    def __init__(
        self,
        sources: Mapping[str, Source],
        formula: str = "~ 1",
        *,
        region: Region | None = None,
        field: FieldsLike = None,
        sites: CellsLike | None = None,
        link: str = "logit",
        fusion: Mapping[str, str] | None = None,
        priors: "Mapping[str, FrozenDistribution | None] | None" = None,
        periods: PeriodsLike = None,
        progress: ProgressOption = None,
    ) -> None:
        require_choice("link", link, INVERSE_LINKS)
        with about("sites"):
            sites = loaded(sites)
        arguments = Arguments("occupancy", formula, field, fusion, priors, sites, link, checked_periods(periods))
        super().__init__(arguments, sources, region, progress)

    def _hold(self, model: CompiledModel, region: Region | None) -> None:
        super()._hold(model, region)
        self.sites = model.arguments.sites

    @property
    def link(self) -> str:
        return str(self._model.arguments.link)


MODELS: dict[str, type[IntensityModel | OccupancyModel]] = {"intensity": IntensityModel, "occupancy": OccupancyModel}
_Model = TypeVar("_Model", bound=Model)


def wrap_model(compiled: CompiledModel) -> Model:
    """Return the public model that holds a compiled one."""
    model = object.__new__(MODELS[compiled.arguments.kind])
    model._hold(compiled, None)
    return model


def derived(parent: _Model, compiled: CompiledModel) -> _Model:
    """Return a model that holds a compiled one, with the class of `parent` and any attributes that a user gave it."""
    model = object.__new__(type(parent))
    vars(model).update(vars(parent))
    model._hold(compiled, parent.region)
    return model


def unwrap_model(model: Model) -> CompiledModel:
    """Return the value that the lower layers work with. It has the rule for gaps that `model.region` has now."""
    return model._model.with_rule_for_gaps(model.region.missing)  # noqa: SLF001


def require_storable(model: Model) -> None:
    """Refuse a user's subclass, which would come back from a file or a worker without its own methods."""
    kind_of(model, MODELS)


def packed(model: Model) -> bytes:
    require_storable(model)
    return pack_model(unwrap_model(model))


def unpickled_model(content: bytes) -> Model:
    return wrap_model(unpack_model(content))


def require_options(options: Collection[str], function: Callable[..., object]) -> None:
    """Check the names of the arguments that a function passes on to `fit`."""
    known = [name for each in (Model.fit, function) for name in inspect.signature(each).parameters if name != "self"]
    for name in options:
        if name not in known:
            raise InputError(f"there is no argument '{name}'. {suggestion(name, known)}")
