"""The model in which every survey sees one surface of intensity."""

from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import numpy as np
import shapely

from ..errors import InputError, about, require_choice, warn
from ..inference.estimates import Estimates
from ..inference.latent import fit_field
from ..inference.maximum import maximise
from ..inference.posterior import FieldPosterior
from ..inference.task import Task
from ..io.tables import has_geometry
from ..progress import ProgressOption, reporting, using_threads
from ..results.fit import Fit
from ..results.surface import Surface
from ..sources.base import Source, Survey
from ..sources.context import Context, Setting
from ..space.region import Region
from .compiler import Compiled
from .fields import Field, Study
from .formula import Formula
from .latent import Latent
from .priors import Prior, compile_priors, read_priors, supported
from .scale import settle
from .simulation import Draw, Truth, generator
from .syntax import parse
from .terms import Effects


class IntensityModel:
    """Surveys of one species, tied to one surface: log intensity = the formula's terms + a field.

    The data are read, checked and cut into nodes here, so faults in them are raised at once.

    Args:
        sources: The surveys by name. A source's name starts the names of its parameters.
        formula: The habitat effects, such as `"~ scale(elevation) + C(cover)"`.
        region: The study area and its covariates.
        field: `CAR(...)` or `Matern(...)`, for spatial pattern that the covariates do not explain.
        priors: SciPy distributions by parameter name, on the scale of `Fit.params`, as in
            `{"field.sigma": scipy.stats.expon(scale=0.5)}`. `None` takes a default prior away.
        progress: As in `fit`.
    """

    truth: Truth | None = None
    """What a simulated model's data were drawn from."""

    def __init__(
        self,
        sources: Mapping[str, Source],
        formula: str = "~ 1",
        *,
        region: Region | None = None,
        field: Field | None = None,
        priors: Mapping[str, Any] | None = None,
        progress: ProgressOption = None,
    ) -> None:
        _require_sources(sources)
        if not isinstance(region, Region | None):
            raise InputError("region must be an isdm.Region, as in region=isdm.Region('boundary.gpkg').")
        self.formula, self.field, self.priors = formula, field, priors
        self._intensity = Effects("intensity", parse(formula))
        self.region = _framed(region or Region(), sources)
        self._build(sources, {}, _latent(field, self.region, sources), progress)
        self._priors = read_priors(priors, self._compiled.parameters)
        for note in (note for note in self._notes if note.warns):
            warn(note.text)

    def _build(
        self,
        sources: Mapping[str, Source],
        formulas: Mapping[str, Formula],
        field: Latent | None,
        progress: ProgressOption,
    ) -> None:
        self.sources = dict(sources)
        setting = Setting(self.sources, self.region, self._intensity, field, {})
        self._surveys: dict[str, Survey] = {}
        with using_threads(), reporting(progress) as report:
            for name, source in self.sources.items():
                report(f"Preparing {name}")
                with about(name):
                    self._surveys[name] = source.survey(Context(name, setting))
            report("Building the design")
            self._compiled = Compiled(self._surveys, self._intensity, self.region, formulas, field)
        self._notes = [note for survey in self._surveys.values() for note in survey.context.notes]

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters, for `fixed` and `simulate`."""
        return self._compiled.parameters.names

    def __repr__(self) -> str:
        sources = ", ".join(f"{name}: {type(source).__name__}" for name, source in self.sources.items())
        return f"IntensityModel({{{sources}}}, {self.formula!r}{f', field={self.field}' if self.field else ''})"

    def fit(
        self,
        method: str = "auto",
        *,
        fixed: Mapping[str, float] | None = None,
        seed: int | None = None,
        progress: ProgressOption = None,
        threads: int | None = None,
        max_iterations: int = 200,
    ) -> Fit:
        """Estimate the parameters. Doubts about the result are raised as `FitWarning`s.

        Args:
            method: `"ml"` (maximum likelihood) for a model without a field, and `"variational"` or `"laplace"`
                for one with. `"auto"` means `"ml"` or `"variational"`.
            fixed: Parameters to hold, by name, on the scale of `Fit.params`.
            seed: For methods that draw random numbers.
            progress: `None` shows long work on a terminal, `True` always, and `False` never. A function
                is called with each step's description.
            threads: By default one for each core. The result does not depend on it.
            max_iterations: The most steps that the optimiser may take.
        """
        require_choice("method", method, ("auto", "ml", "laplace", "variational"))
        field = self._compiled.field
        if method == "ml" and field:
            raise InputError('method="ml" cannot integrate over a field. Use "laplace", or the default, "variational".')
        # With nothing to integrate over, the other two are maximum likelihood.
        method = "ml" if field is None else "variational" if method == "auto" else method
        generator(seed)
        parameters = self._compiled.parameters
        given = parameters.given({} if fixed is None else fixed, "fixed")
        scaling = settle(self._surveys, self._intensity, parameters, given)
        priors = self._priors_in_use(method, given, scaling.held)
        with using_threads(threads), reporting(progress) as report:
            task = Task(
                self._compiled.problem(scaling.blocks),
                sum(block.constant for block in scaling.blocks),
                parameters,
                parameters.subspace(supported(scaling.start, priors, parameters), given | scaling.held),
                max_iterations,
                report,
                compile_priors(priors, parameters),
                field,
            )
            optimum = fit_field(task, method) if field else maximise(task)
        surface = Surface(
            self.region, parameters.groups[self._intensity], optimum.estimates, scaling.relative, optimum.field
        )
        return Fit(self, optimum, surface, given, scaling)

    def _priors_in_use(self, method: str, fixed: Collection[int], held: Collection[int]) -> dict[int, Prior]:
        parameters, field = self._compiled.parameters, self._compiled.field
        defaults = field.parameters if field and method == "variational" else {}
        priors = {parameters.groups[effects].first: prior for effects, prior in defaults.items()} | self._priors
        for place in (place for place in held if priors.get(place)):
            warn(
                f"the prior of '{parameters.names[place]}' is not used, since intensity is relative and that factor is "
                "held at 1. To give it a known value, use fixed."
            )
        return {place: prior for place, prior in priors.items() if prior and place not in fixed and place not in held}

    def simulate(self, params: Any, seed: int | np.random.Generator | None = None) -> "IntensityModel":
        """A model with the same design and newly drawn data, from a newly drawn field if it has one.

        Args:
            params: A value for each of `parameters`: a mapping, or a table like `Fit.params`. Where
                intensity is relative, the factor that a fit holds at 1 may be left out.
            seed: For the random numbers.
        """
        parameters = self._compiled.parameters
        params = params["estimate"] if "estimate" in getattr(params, "columns", ()) else params
        given = parameters.given(params, "params")
        scaling = settle(self._surveys, self._intensity, parameters, ())
        held = {place: value for place, value in scaling.held.items() if place not in given}
        if absent := [name for place, name in enumerate(parameters.names) if place not in given | held]:
            raise InputError(f"params has no value for {', '.join(absent)}. Give one for each of model.parameters.")
        linear = np.array([(given | held)[place] for place in range(len(parameters))])
        rng, latent = generator(seed), self._compiled.field
        field = latent.draw(linear[-len(latent.parameters) :], rng) if latent else np.empty(0)
        known = FieldPosterior.exactly(latent, field) if latent else None
        surface = Surface(self.region, parameters.groups[self._intensity], Estimates.exactly(linear), None, known)
        draw = partial(Draw, self._compiled, linear, rng, frozenset(parameters.owners[place] for place in held), field)

        sources, occupancy = {}, {}
        for name, survey in self._surveys.items():
            with about(name):
                drawn = draw()
                sources[name] = survey.simulate(drawn)
            if drawn.occupancy is not None:
                occupancy[name] = drawn.occupancy
        model = object.__new__(type(self))
        vars(model).update(vars(self))
        model._build(sources, self._compiled.formulas, latent, progress=False)
        shaped = field.reshape(-1, len(latent.components)) if latent and len(latent.components) > 1 else field
        model.truth = Truth(
            {name: float(value) for name, value in params.items()}, shaped if latent else None, occupancy, surface
        )
        return model


def _require_sources(sources: Any) -> None:
    if not isinstance(sources, Mapping) or not sources:
        raise InputError("sources must map at least one name to a survey, as in {'nets': isdm.Captures(...)}.")
    for name, source in sources.items():
        if not isinstance(name, str) or not name or name in ("intensity", "occupancy", "field"):
            raise InputError(f"a source cannot be called {name!r}, since its name starts its parameters' names.")
        if not isinstance(source, Source):
            raise InputError(f"{name}: expected a survey such as isdm.Counts(...), not {type(source).__name__}.")


def _latent(field: Field | None, region: Region, sources: Mapping[str, Source]) -> Latent | None:
    own = {name: source.spatial for name, source in sources.items() if source.spatial}
    if field is None:
        for name in own:
            raise InputError(f"{name}: spatial needs the model to have a field. Add one, such as field=isdm.Matern().")
        return None
    if not isinstance(field, Field):
        raise InputError("field must be isdm.CAR(cells) or isdm.Matern(), with its brackets.")
    surveys = []
    for name, source in sources.items():
        if not has_geometry(source.places):
            raise InputError(f"{name}: the table has no coordinates, which a model with a field needs. Add them.")
        xy = region._frame.points(shapely.get_coordinates(source.places.geometry.to_numpy()), source.places.crs)
        surveys.append(xy[(np.abs(xy) < 1e15).all(axis=1)])
    with about("field"), using_threads():
        return Latent.of(field, Study(region, surveys), own)


def _framed(region: Region, sources: Mapping[str, Source]) -> Region:
    """The region, with a frame taken from the surveys if it has nothing of its own to place."""
    placed = []
    for name, source in sources.items():
        with about(name):
            table = source.places
        if has_geometry(table) and len(
            xy := shapely.get_coordinates(table.geometry.to_numpy()[:: 1 + len(table) // 1000])
        ):
            placed.append((name, xy, table.crs))
    known = [entry for entry in placed if entry[2] is not None]
    if region._has_extent:
        if region.crs is None and any(crs.is_geographic or crs != known[0][2] for _, _, crs in known):
            raise InputError(
                f"{known[-1][0]}: its coordinates need converting, but the region has no CRS. Give it crs=..."
            )
        return region
    for name, xy, crs in (known or placed)[:1]:
        with about(name):
            return region._placed_around(xy, crs)
    return region
