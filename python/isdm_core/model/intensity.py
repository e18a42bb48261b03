"""The model in which every survey sees one surface of intensity."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import shapely

from ..errors import InputError, about, require_choice, warn
from ..inference.maximum import maximise
from ..inference.task import Task
from ..io.tables import has_geometry
from ..progress import ProgressOption, reporting, using_threads
from ..results.fit import Fit
from ..results.surface import Surface
from ..sources.base import Source, Survey
from ..sources.context import Context
from ..space.region import Region
from .compiler import Compiled
from .formula import Formula
from .scale import settle
from .simulation import Draw, Truth, generator
from .syntax import parse
from .terms import Effects


class IntensityModel:
    """Surveys of one species, tied to one surface: log intensity = the formula's terms.

    The data are read, checked and cut into nodes here, so faults in them are raised at once.

    Args:
        sources: The surveys by name. A source's name starts the names of its parameters.
        formula: The habitat effects, such as `"~ scale(elevation) + C(cover)"`.
        region: The study area and its covariates.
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
        progress: ProgressOption = None,
    ) -> None:
        _require_sources(sources)
        if not isinstance(region, Region | None):
            raise InputError("region must be an isdm.Region, as in region=isdm.Region('boundary.gpkg').")
        self.formula = formula
        self._intensity = Effects("intensity", parse(formula))
        self.region = _framed(region or Region(), sources)
        self._build(sources, {}, progress)
        for note in (note for note in self._notes if note.warns):
            warn(note.text)

    def _build(self, sources: Mapping[str, Source], formulas: Mapping[str, Formula], progress: ProgressOption) -> None:
        self.sources = dict(sources)
        self._surveys: dict[str, Survey] = {}
        with using_threads(), reporting(progress) as report:
            for name, source in self.sources.items():
                report(f"Preparing {name}")
                with about(name):
                    self._surveys[name] = source.survey(Context(name, source, self.region, self._intensity))
            report("Building the design")
            self._compiled = Compiled(self._surveys, self._intensity, self.region, formulas)
        self._notes = [note for survey in self._surveys.values() for note in survey.context.notes]

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters, for `fixed` and `simulate`."""
        return self._compiled.parameters.names

    def __repr__(self) -> str:
        sources = ", ".join(f"{name}: {type(source).__name__}" for name, source in self.sources.items())
        return f"IntensityModel({{{sources}}}, {self.formula!r})"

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
            method: `"ml"`, maximum likelihood, which is what `"auto"` means.
            fixed: Parameters to hold, by name, on the scale of `Fit.params`.
            seed: For methods that draw random numbers.
            progress: `None` shows long work on a terminal, `True` always, and `False` never. A function
                is called with each step's description.
            threads: By default one for each core. The result does not depend on it.
            max_iterations: The most steps that the optimiser may take.
        """
        require_choice("method", method, ("auto", "ml"))
        generator(seed)
        parameters = self._compiled.parameters
        given = parameters.given({} if fixed is None else fixed, "fixed")
        scaling = settle(self._surveys, self._intensity, parameters, given)
        with using_threads(threads), reporting(progress) as report:
            task = Task(
                self._compiled.problem(scaling.blocks),
                sum(block.constant for block in scaling.blocks),
                parameters,
                parameters.subspace(scaling.start, given | scaling.held),
                max_iterations,
                report,
            )
            optimum = maximise(task)
        surface = Surface(self.region, parameters.groups[self._intensity], optimum.estimates, scaling.relative)
        return Fit(self, optimum, surface, given, scaling)

    def simulate(self, params: Any, seed: int | np.random.Generator | None = None) -> "IntensityModel":
        """A model with the same design and newly drawn data.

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
        surface = Surface.exactly(self.region, parameters.groups[self._intensity], linear)
        draw = partial(
            Draw, self._compiled, linear, generator(seed), frozenset(parameters.owners[place] for place in held)
        )

        sources, occupancy = {}, {}
        for name, survey in self._surveys.items():
            with about(name):
                drawn = draw()
                sources[name] = survey.simulate(drawn)
            if drawn.occupancy is not None:
                occupancy[name] = drawn.occupancy
        model = object.__new__(type(self))
        vars(model).update(vars(self))
        model._build(sources, self._compiled.formulas, progress=False)
        model.truth = Truth({name: float(value) for name, value in params.items()}, None, occupancy, surface)
        return model


def _require_sources(sources: Any) -> None:
    if not isinstance(sources, Mapping) or not sources:
        raise InputError("sources must map at least one name to a survey, as in {'nets': isdm.Captures(...)}.")
    for name, source in sources.items():
        if not isinstance(name, str) or not name or name in ("intensity", "occupancy", "field"):
            raise InputError(f"a source cannot be called {name!r}, since its name starts its parameters' names.")
        if not isinstance(source, Source):
            raise InputError(f"{name}: expected a survey such as isdm.Counts(...), not {type(source).__name__}.")


def _framed(region: Region, sources: Mapping[str, Source]) -> Region:
    """The region, with a frame taken from the surveys if it has nothing of its own to place."""
    placed = []
    for name, source in sources.items():
        with about(name):
            table = source.table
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
