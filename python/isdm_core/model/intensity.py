"""The model in which every survey sees a surface of intensity."""

from collections.abc import Mapping

from ..errors import about
from ..sources.base import Survey
from ..sources.context import Context
from .base import Model


class IntensityModel(Model):
    """Surveys of one species, tied to one surface: log intensity = the formula's terms + a field.

    The data are read, checked and cut into nodes here, so faults in them are raised at once.

    Args:
        sources: The surveys by name. A source's name starts the names of its parameters.
        formula: The habitat effects, such as `"~ scale(elevation) + C(cover)"`.
        region: The study area and its covariates.
        field: `CAR(...)` or `Matern(...)`, for spatial pattern that the covariates do not explain.
        fusion: How far to trust each source, by name. `"shared"`, the default, sees the surface itself.
            `"correlation"` has a surface of its own, tied only through the fields' correlation. `"covariate"`
            becomes a covariate: `"covariate-count"` or `"covariate-smooth"` says which construction.
        priors: SciPy distributions by parameter name, on the scale of `Fit.params`, as in
            `{"field.sigma": scipy.stats.expon(scale=0.5)}`. `None` takes a default prior away.
        progress: As in `fit`.
    """

    _ROLE = "intensity"

    def _prepare(self, contexts: Mapping[str, Context]) -> dict[str, Survey]:
        surveys = {}
        for name, context in contexts.items():
            with about(name):
                surveys[name] = context.source.survey(context)
        return surveys
