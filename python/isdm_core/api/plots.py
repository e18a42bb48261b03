"""`fit.plot`."""

import sys
from collections.abc import Callable, Sequence

from matplotlib.figure import Figure

from ..assessment.checked import CheckedFit
from ..display.curves import draw_detection, draw_effects, draw_residuals, draw_traces, with_distances
from ..display.latent_figures import draw_fields, draw_levels, draw_smooths
from ..display.maps import draw_maps, picture_of
from ..display.style import styled, usual_unit
from ..errors import InputError, require_choice, suggestion
from ..prediction.effect_tables import chosen
from ..prediction.parameter_tables import parameter_draws
from ..saving.fit import pack_fit, unpack_fit

Names = str | Sequence[str] | None
_KINDS = ("map", "effects", "smooths", "levels", "fields", "detection", "residuals", "traces")


class Plots:
    """Each method gives a Matplotlib figure. `plot("effects", ...)` is the same as `plot.effects(...)`."""

    def __init__(self, fit: CheckedFit) -> None:
        self._fit = fit

    def __call__(self, kind: str | None = None, *args: object, **kwargs: object) -> Figure:
        """By default the map, or failing that the habitat effects, or the residuals."""
        surface = self._fit.surface
        kind = kind or ("map" if surface.is_mappable else "effects" if self._covariates else "residuals")
        require_choice("kind", kind, _KINDS)
        return getattr(self, kind)(*args, **kwargs)

    def map(self, per: str | None = None, *, surveys: bool = True, source: str | None = None) -> Figure:
        """The mean and its uncertainty, with the surveys on top. By default it is per hectare or square kilometre.

        `source` is as in `Fit.map`.
        """
        per = usual_unit(surface := self._fit.surface_of(source), per)
        return self._figure(draw_maps, surface, picture_of(surface, per), per, surveys)

    @property
    def _covariates(self) -> list[str]:
        return list(self._fit.model.problem.surveyed)

    def effects(self, covariates: Names = None, per: str | None = None) -> Figure:
        """`Fit.response` for each covariate."""
        surface = self._fit.surface
        return self._figure(draw_effects, _chosen(covariates, self._covariates, "covariate"), usual_unit(surface, per))

    def smooths(self, name: str | None = None) -> Figure:
        """`Fit.smooth` for each smooth, in any formula."""
        return self._figure(draw_smooths, chosen(self._fit.model.latent.smooths, name, "smooth"))

    def levels(self, name: str | None = None) -> Figure:
        """`Fit.effects` for each random effect, with its levels in rising order."""
        return self._figure(draw_levels, chosen(self._fit.model.latent.random_effects, name, "random effect"))

    def fields(self, name: str | None = None) -> Figure:
        """`Fit.field_map` for each field, and so each slope that varies in space."""
        return self._figure(draw_fields, chosen(self._fit.model.latent.fields, name, "field"))

    def detection(self, source: Names = None) -> Figure:
        """The detection function over the histogram of distances."""
        return self._figure(draw_detection, _chosen(source, with_distances(self._fit), "source with distances"))

    def residuals(self, source: Names = None, *, seed: int | None = 0) -> Figure:
        """For each source: against normal quantiles, against the expected values, and where they lie."""
        names = _chosen(source, list(self._fit.model.surveys), "source")
        tables = {name: table for name, table in self._fit.residuals(seed).items() if name in names}
        return self._figure(draw_residuals, tables)

    def traces(self, parameters: Names = None) -> Figure:
        """After MCMC, each chain's draws."""
        return self._figure(draw_traces, _chosen(parameters, list(map(str, parameter_draws(self._fit))), "parameter"))

    def _figure(self, draw: Callable[..., None], *arguments: object) -> Figure:
        from matplotlib import pyplot

        with styled():
            figure = pyplot.figure()
            try:
                draw(figure, self._fit, *arguments)
            except BaseException:
                pyplot.close(figure)
                raise
        if "ipykernel" in sys.modules and "inline" in pyplot.get_backend():
            pyplot.close(figure)  # a notebook shows what a cell returns, and would show it again
        return figure

    def __reduce__(self) -> tuple[object, ...]:
        return _unpickled, (pack_fit(self._fit),)

    def __repr__(self) -> str:
        return f"Figures of a fit: call {', '.join(f'{kind}()' for kind in _KINDS[:-1])} or {_KINDS[-1]}()."


def _unpickled(packed: bytes) -> Plots:
    return Plots(unpack_fit(packed))


def _chosen(given: Names, known: Sequence[str], noun: str) -> list[str]:
    names = list(known if given is None else given if isinstance(given, list | tuple) else [given])
    for name in names:
        if name not in known:
            raise InputError(f"there is no {noun} called {name!r}. {suggestion(name, known)}")
    if not names:
        raise InputError(f"the model has no {noun} to draw.")
    return [str(name) for name in names]
