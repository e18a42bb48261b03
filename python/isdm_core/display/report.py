"""One HTML page that needs no other file."""

from collections.abc import Iterator
from dataclasses import replace
from html import escape
from importlib import resources
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._native import __version__
from ..assessment.checked import CheckedFit
from ..assessment.residuals import goodness_of_fit
from ..design.effects import SpatialField
from ..errors import InputError, counted, listing
from ..io.output import PathLike, replacing, writable
from ..prediction.parameter_tables import parameter_table
from ..prediction.totals import abundance
from ..space.periods import PERIOD
from .curves import draw_detection, draw_effects, draw_traces, with_distances
from .embedding import embedded, scrolling
from .inputs import coverage_rows, region_lines
from .latent_figures import draw_fields, draw_levels, draw_smooths
from .maps import draw_maps, picture_of
from .numbers import figures
from .residual_figures import draw_residuals
from .summary import METHODS, heading, overall, parameter_rows, smooth_rows, source_rows
from .tables import tag
from .time_report import Section, TimeSections
from .time_wording import period_lines, why_no_trend
from .units import usual_unit
from .wording import meanings, method_of, what_is_counted

if TYPE_CHECKING:
    import xarray as xr

_MOST_PANELS = 24
_MOST_AREAS = 100
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def write_report(
    fit: CheckedFit,
    path: PathLike,
    title: str | None,
    per: str | None,
    dataset: "xr.Dataset | None" = None,
    totals: pd.DataFrame | None = None,
) -> None:
    """Write the report. `dataset` is a map per `per`, and `totals` has 95% intervals, if those are at hand."""
    path, per = writable(path), usual_unit(fit.surface, per)
    fit.surface.unit(per)
    usual = "Occupancy" if fit.surface.link else "Relative density" if fit.surface.relative else "Density and abundance"
    title = str(title or usual)
    body = "\n".join(_Page(fit, per, dataset, totals).parts(title))
    style = resources.files(__package__).joinpath("report.css").read_text("utf-8")
    page = (
        f'<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        f'<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"{tag('title', title)}\n<style>\n{style}</style>\n</head>\n<body>\n<main>\n{body}\n</main>\n</body>\n</html>\n"
    )
    with replacing(path) as partial:
        partial.write_text(page, encoding="utf-8", errors="backslashreplace")


class _Page:
    def __init__(
        self, fit: CheckedFit, per: str | None, dataset: "xr.Dataset | None", totals: pd.DataFrame | None
    ) -> None:
        self.fit, self.surface, self.per, self.dataset, self.totals = fit, fit.surface, per, dataset, totals

    def parts(self, title: str) -> Iterator[str]:
        fit, model = self.fit, self.fit.model
        latent = ["random effects"] * bool(model.latent.random_effects) + ["a spatial field"] * bool(
            model.latent.fields
        )
        uses = listing([*self.surface.variables, *latent], 12) or "no covariates"
        yield tag("h1", title)
        lead = f"From {listing(model.sources, 12)}, with {uses}. Fitted by {METHODS[fit.optimum.method]}."
        yield tag("p", " ".join([lead, *period_lines(model)]), "lead")
        yield self._verdict()
        sections: list[Section] = [
            *self._results(),
            ("Habitat effects", not all(map(model.region.is_period, model.problem.surveyed)), self._effects),
            ("Smooths", bool(model.latent.smooths), self._smooths),
            ("Random effects", bool(model.latent.random_effects), self._levels),
            ("Slopes that vary in space", bool(self._slope_fields) and model.region.has_extent, self._slopes),
            ("Surveys", True, self._surveys),
            ("Estimates", True, self._estimates),
            ("Goodness of fit", True, self._goodness),
            ("Chains", fit.optimum.method == "mcmc", self._chains),
            ("Method", True, self._method),
        ]
        for name, applies, content in sections:
            if not applies:
                continue
            yield tag("h2", name)
            try:
                yield from content()
            except InputError as error:
                yield tag("p", f"This cannot be shown: {error}", "doubt")

    def _results(self) -> list[Section]:
        if self.surface.periods is None:
            return [("Distribution", True, self._distribution)]
        if self.surface.changes and len(self.surface.positions) > 1:
            return TimeSections(self.fit, self.per, self.dataset, self.totals).sections
        return [("Distribution", True, self._distribution), ("Trend", True, self._no_trend)]

    def _no_trend(self) -> Iterator[str]:
        yield tag("p", str(why_no_trend(self.fit.timeline)))

    def _verdict(self) -> str:
        checks = self.fit.all_checks
        if not (failed := [check for check in checks if not check.passed]):
            return tag("p", f"The fit converged, and passed all {len(checks)} checks.", "good")
        items = "".join(f"<li>{escape(check.problem)} {tag('i', check.remedy)}</li>" for check in failed)
        if not self.fit.converged:
            return (
                f'<div class="bad"><b>The fit did not converge. Do not rely on what follows.</b><ul>{items}</ul></div>'
            )
        text = f"The fit converged, but {len(failed)} of its {len(checks)} checks raised a doubt."
        return f'<div class="doubt">{tag("b", text)}<ul>{items}</ul></div>'

    def _distribution(self) -> Iterator[str]:
        """Show a surface that has no time, or that is the same in every period."""
        fit, region = self.fit, self.surface.region
        first = replace(self.surface, chosen=self.surface.positions[:1])
        if fit.surface.relative:
            text = f"{self.surface.relative}. The map shows where there are more and fewer, and not how many."
            yield tag("p", text, "" if self.surface.is_mappable else "total")
        if not self.surface.is_mappable:
            if not (self.surface.variables or self.surface.has_field):
                yield tag("p", overall(fit, self.per), "total")
            if self.totals is not None:
                yield from self._totals(self.totals)
            missing = "total or map" if self.totals is None and not self.surface.link else "map"
            yield tag("p", f"There is no {missing}, since {self.surface.why_unmapped}", "aside")
            return
        if self.surface.link:
            yield tag("p", "There is no total, since an occupancy model does not count animals.", "aside")
        elif fit.surface.relative and (self.totals is None or len(self.totals) == 1):
            yield tag("p", "There is no total, since a relative one means nothing by itself.", "aside")
        else:
            yield from self._totals(abundance(first) if self.totals is None else self.totals)
        spread = "standard error" if self.surface.link else "standard error as a share of the estimate"
        where = f" Coordinates: {region.frame.description}." if region.crs is not None else ""
        dataset = picture_of(first, self.per) if self.dataset is None else self.dataset
        caption = f"The estimate in each cell, and its {spread}, with the surveys on top.{where}"
        yield embedded(self.fit, caption, draw_maps, self.surface, dataset, self.per, True)

    def _totals(self, totals: pd.DataFrame) -> Iterator[str]:
        if self.surface.periods is not None:
            first = totals.index.get_level_values(PERIOD)[0]
            totals = totals.xs(first) if totals.index.nlevels > 1 else totals[:1].set_axis(["region"])
        unit, shown = str(self.per).replace("2", "²"), totals[:_MOST_AREAS]
        shown = shown.set_axis(shown["name"]) if "name" in shown else shown
        areas = shown["area"] / self.surface.region.frame.factor(str(self.per), 2)
        rows = [
            (str(name), *figures(10 * se, estimate, se, lower, upper), figures(area / 10, area)[0])
            for (name, (estimate, se, lower, upper)), area in zip(shown.iloc[:, :4].iterrows(), areas, strict=True)
        ]
        counts = self.surface.counts
        if list(totals.index) == ["region"]:
            noun, (_, estimate, se, lower, upper, area) = (
                "biomass" if counts.startswith("biomass") else "abundance",
                rows[0],
            )
            text = f" (SE {se}; 95% interval {lower} to {upper}) in {area} {unit}"
            yield f'<p class="total">Total {noun}: {tag("b", estimate)}{escape(text)}</p>'
        else:
            yield scrolling([("Area", "Total", "SE", "95% lower", "95% upper", f"Size ({unit})"), *rows])
        more = f" The first {len(shown)} of {len(totals):,} areas are shown." if len(totals) > len(shown) else ""
        yield tag("p", what_is_counted(self.surface) + more, "aside")

    def _effects(self) -> Iterator[str]:
        names = list(self.fit.model.problem.surveyed)
        held = ["the other covariates at their typical surveyed values"] if len(names) > 1 else []
        if self.surface.has_field:
            held.append("the spatial field at 0")
        if any(each.targets[0] == self.surface.submodel.name for each in self.fit.model.latent.random_effects):
            held.append("random effects at 0")
        caption = f"The response to {listing(names[:_MOST_PANELS], 30)}" + (f", with {listing(held)}." if held else ".")
        yield embedded(
            self.fit, caption + _first_of(len(names), "covariates"), draw_effects, names[:_MOST_PANELS], self.per
        )

    def _smooths(self) -> Iterator[str]:
        smooths = self.fit.model.latent.smooths
        caption = "Each curve with its 95% band, centred, on the scale of its linear predictor."
        yield embedded(self.fit, caption + _first_of(len(smooths), "smooths"), draw_smooths, smooths[:_MOST_PANELS])
        yield scrolling(smooth_rows(self.fit))

    def _levels(self) -> Iterator[str]:
        effects = self.fit.model.latent.random_effects
        caption = "How far each level lies from the mean, with its 95% interval, on the scale of its linear predictor."
        yield embedded(self.fit, caption + _first_of(len(effects), "effects"), draw_levels, effects[:_MOST_PANELS])

    @property
    def _slope_fields(self) -> list[SpatialField]:
        return [field for field in self.fit.model.latent.fields if field.slopes]

    def _slopes(self) -> Iterator[str]:
        caption = "The change in the linear predictor for one unit of the covariate"
        caption += ", and its standard error." if any(each.times is None for each in self._slope_fields) else "."
        yield embedded(self.fit, caption, draw_fields, self._slope_fields)

    def _surveys(self) -> Iterator[str]:
        yield scrolling(source_rows(self.fit), range(3))
        yield scrolling(coverage_rows(self.fit.model))
        yield tag("p", " ".join(region_lines(self.surface.region)))
        if notes := self.fit.model.notes:
            yield f'<ul class="aside">{"".join(tag("li", note.text) for note in notes)}</ul>'

    def _estimates(self) -> Iterator[str]:
        rows = parameter_rows(self.fit)
        explained = zip(rows, ["Meaning", *meanings(self.fit)], strict=True)
        yield scrolling([(*row, meaning) for row, meaning in explained], (0, len(rows[0])))

    def _goodness(self) -> Iterator[str]:
        fit = self.fit
        if not np.isfinite(fit.optimum.loglik):
            raise InputError("the fit could not start.")
        tables = fit.usual_residuals
        if names := with_distances(fit):
            yield embedded(
                self.fit, "The fitted detection function. Bars near the curve mean a good fit.", draw_detection, names
            )
        caption = (
            "Randomised quantile residuals. If the model is right, nearly all lie in the grey band, their mean (the "
            "orange line) stays near 0, and they form no patches on the ground."
        )
        if any(PERIOD in table and table[PERIOD].nunique() > 1 for table in tables.values()):
            caption += f" The bar about each {fit.timeline.periods.noun}'s mean should nearly always cross 0."
        yield embedded(
            self.fit,
            caption + _first_of(len(tables), "sources"),
            draw_residuals,
            dict(list(tables.items())[:_MOST_PANELS]),
        )
        rows = []
        for (source, test), (statistic, df, p) in goodness_of_fit(fit, tables).iterrows():
            freedom, chance = "" if np.isnan(df) else f"{df:,.0f}", "< 0.001" if p < 0.001 else f"{p:.3f}"
            rows.append((source, test, f"{statistic:.3g}", freedom, chance))
        yield scrolling([("Source", "Test", "Statistic", "df", "p"), *rows], (0, 1))
        yield tag(
            "p", f"A small p means misfit. Among {counted(len(rows), 'test')}, one below 0.05 can be chance.", "aside"
        )

    def _chains(self) -> Iterator[str]:
        names = list(parameter_table(self.fit)["ess"].dropna().sort_values().index)
        caption = "Each chain's draws, slowest parameter first. They should overlap, with no trend."
        yield embedded(self.fit, caption + _first_of(len(names), "parameters"), draw_traces, names[:_MOST_PANELS])

    def _method(self) -> Iterator[str]:
        yield tag("p", method_of(self.fit))
        checks = listing((check.name for check in self.fit.all_checks), 30)
        lines = [*heading(self.fit), f"Checks: {checks}.", f"Made with isdm-core {__version__}."]
        yield f'<p class="aside">{"<br>".join(map(escape, lines))}</p>'


def _first_of(count: int, things: str) -> str:
    return f" There is room for only the first {_MOST_PANELS} of {count:,} {things}." * (count > _MOST_PANELS)
