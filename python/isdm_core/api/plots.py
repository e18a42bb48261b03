"""`fit.plot`."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace

import pandas as pd
from matplotlib.figure import Figure

from ..assessment.checked import CheckedFit
from ..display.curves import draw_detection, draw_effects, draw_traces, with_distances
from ..display.latent_figures import draw_fields, draw_levels, draw_smooths
from ..display.maps import draw_maps, picture_of
from ..display.period_maps import draw_change, draw_periods, picture_of_change, pictures_of
from ..display.residual_figures import draw_residuals
from ..display.series import draw_centre, draw_index
from ..display.style import styled
from ..display.units import index_name, total_name, usual_unit
from ..errors import InputError, require_choice, suggestion
from ..prediction.effect_tables import chosen
from ..prediction.parameter_tables import parameter_draws
from ..prediction.series import between
from ..prediction.totals import abundance
from ..saving.fit import pack_fit, unpack_fit
from ..space.argument_types import AreasLike

Names = str | Sequence[str] | None
_KINDS = (
    "map",
    "index",
    "change",
    "centre",
    "effects",
    "smooths",
    "levels",
    "fields",
    "detection",
    "residuals",
    "traces",
)


class Plots:
    """Each method gives a Matplotlib figure. `plot("effects", ...)` is the same as `plot.effects(...)`."""

    def __init__(self, fit: CheckedFit) -> None:
        self._fit = fit

    def __call__(self, kind: str | None = None, *args: object, **kwargs: object) -> Figure:
        """By default the map, or failing that the index, the habitat effects, or the residuals."""
        surface = self._fit.surface
        if not (kind or surface.is_mappable) and surface.periods is not None and self._fit.timeline.has_trend:
            kind = "index"
        kind = kind or ("map" if surface.is_mappable else "effects" if self._covariates else "residuals")
        require_choice("kind", kind, _KINDS)
        return getattr(self, kind)(*args, **kwargs)

    def map(
        self, per: str | None = None, *, surveys: bool | None = None, source: str | None = None, period: object = None
    ) -> Figure:
        """The mean and its uncertainty, with the surveys on top. By default it is per hectare or square kilometre.

        Args:
            surveys: Whether to draw the surveys. By default they are drawn, unless there are more than six panels.
            source: As in `Fit.map`.
            period: One period gives that figure, with the period's own surveys. A list, or by default all the periods,
                gives a panel of the mean for each, on one colour scale. Of more than 48, some are drawn, evenly spaced.
        """
        per = usual_unit(surface := self._fit.surface_of(source).during(period), per)
        if len(surface.positions) > 1 and (surface.changes or pd.api.types.is_list_like(period)):
            return self._figure(draw_periods, surface, *pictures_of(surface, per), per, surveys)
        dataset = picture_of(replace(surface, chosen=surface.positions[:1]), per)
        return self._figure(draw_maps, surface, dataset, per, surveys is None or surveys)

    def index(self, areas: AreasLike | None = None, per: str | None = None) -> Figure:
        """`Fit.index` through time, with its intervals. Periods with no survey have open points.

        Args:
            areas: As in `Fit.abundance`. Each of the first 24 then has a panel of its totals.
            per: The unit of area, where there is no region and the index is a density.
        """
        surface = self._fit.surface
        surface.require_periods("an index")
        surface.unit(per)
        if per is not None and (surface.is_mappable or areas is not None):
            raise InputError("the index is a total, which is not per any area. Leave per out.")
        if areas is None:
            per = usual_unit(surface, per)
            return self._figure(draw_index, self._fit.timeline.index(per), index_name(surface, per))
        if surface.link:
            raise InputError("an occupancy model's index is of all its sites. For parts, use plot.change().")
        return self._figure(draw_index, abundance(surface, areas), total_name(surface))

    def change(self, start: object = None, end: object = None) -> Figure:
        """`Fit.change` on a log scale, beside where its 95% interval excludes no change."""
        return self._figure(draw_change, picture_of_change(between(self._fit.surface, start, end, "a map of change")))

    def centre(self) -> Figure:
        """`Fit.centre` within the region, and its two coordinates through time."""
        self._fit.surface.require_periods("a figure of the centre of gravity")
        return self._figure(draw_centre, self._fit.timeline.centre())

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

    def fields(self, name: str | None = None, *, period: object = None) -> Figure:
        """`Fit.field_map` for each field, and so each slope that varies in space. `period` is as in `map`."""
        return self._figure(draw_fields, chosen(self._fit.model.latent.fields, name, "field"), period)

    def detection(self, source: Names = None) -> Figure:
        """The detection function over the histogram of distances."""
        return self._figure(draw_detection, _chosen(source, with_distances(self._fit), "source with distances"))

    def residuals(self, source: Names = None, *, seed: int | None = 0) -> Figure:
        """For each source: against normal quantiles, against the expected values, where they lie, and by period."""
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
