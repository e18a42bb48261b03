"""A compiled model together with what an engine found."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..arrays import Array, Floats
from ..compiler.model import CompiledModel
from ..compiler.scale import Scaling
from ..errors import InputError, suggestion
from ..inference.task import Optimum
from ..sources.base import Survey
from ..sources.draw import Draw
from .posterior import Posterior
from .surface import Surface
from .timeline import Timeline


@dataclass(frozen=True, eq=False)
class FittedModel:
    model: CompiledModel
    optimum: Optimum
    fixed: dict[int, float]
    """The user held the parameters at these indices at these values, on the link scale."""

    @cached_property
    def scaling(self) -> Scaling:
        return self.model.scaling(self.fixed)

    @cached_property
    def surface(self) -> Surface:
        model, optimum, relative = self.model, self.optimum, self.scaling.relative
        counts = " or ".join(dict.fromkeys(model.surveys[name].counts for name in self.scaling.setters))
        posterior = Posterior(optimum.estimates, optimum.latent, optimum.sample)
        return Surface(
            model, model.region, posterior, relative, "relative intensity" if relative else counts or "individuals"
        )

    @cached_property
    def timeline(self) -> Timeline:
        return Timeline(self.surface, self.surface.require_periods("this"))

    def surface_of(self, source: str | None) -> Surface:
        """Return the surface that a source sees: its own if it is correlated, and otherwise the model's."""
        if source is None or (own := self.survey(source).context.intensity) is self.model.main:
            return self.surface
        relative = self.scaling.relative_by_submodel[own]
        counts = "relative intensity" if relative else self.model.surveys[source].counts
        return replace(self.surface, own=own, relative=relative, counts=counts)

    @property
    def aic(self) -> float:
        return -2 * float(self.optimum.loglik) + 2 * int(self.optimum.estimates.free.sum())

    def draw_at(self, parameters: Floats, latent: Array, rng: np.random.Generator | None = None) -> Draw:
        """Return these values of the parameters and the latent effects, as the sources take them."""
        held = frozenset(self.model.parameters.owners[index] for index in self.scaling.held)
        return Draw(self.model.problem, parameters, latent.astype(float), rng or np.random.default_rng(0), held)

    def survey(self, source: str | None) -> Survey:
        """Return the survey that a user names. With only one, no name is needed."""
        surveys = self.model.surveys
        if source is None and len(surveys) == 1:
            return next(iter(surveys.values()))
        if not isinstance(source, str) or source not in surveys:
            if isinstance(source, str) and source in self.model.sources:
                raise InputError(f"'{source}' is a covariate in this model, so it is not fitted.")
            raise InputError(f"there is no source {source!r}. {suggestion(source, surveys)}")
        return surveys[source]
