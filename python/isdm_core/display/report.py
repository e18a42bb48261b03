"""One HTML page that needs no other file."""

import base64
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from html import escape
from importlib import resources
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from .._native import __version__
from ..assessment.checked import CheckedFit
from ..assessment.residuals import goodness_of_fit
from ..design.effects import SpatialField
from ..errors import InputError, counted, listing
from ..io.output import PathLike, replacing, writable
from ..prediction.parameter_tables import parameter_table
from ..prediction.totals import abundance
from .curves import draw_detection, draw_effects, draw_residuals, draw_traces, with_distances
from .inputs import coverage_rows, region_lines
from .latent_figures import draw_fields, draw_levels, draw_smooths
from .maps import draw_maps, picture_of
from .style import png, styled, usual_unit
from .summary import METHODS, figures, heading, overall, parameter_rows, smooth_rows, source_rows
from .tables import table, tag
from .wording import meanings, method_of

if TYPE_CHECKING:
    import xarray as xr

_MOST_PANELS = 24
_MOST_AREAS = 100
_CAVEATS = {
    "individuals": ", each being whatever the surveys record as one: an animal, a nest or a plant.",
    "groups": ", and not of animals: the sightings' sizes are not used.",
}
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
        yield tag(
            "p", f"From {listing(model.sources, 12)}, with {uses}. Fitted by {METHODS[fit.optimum.method]}.", "lead"
        )
        yield self._verdict()
        sections: list[tuple[str, bool, Callable[[], Iterator[str]]]] = [
            ("Distribution", True, self._distribution),
            ("Habitat effects", bool(model.problem.surveyed), self._effects),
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

    def _figure(self, caption: str, draw: Callable[..., None], *arguments: object) -> str:
        figure = Figure()
        with styled(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # the captions and tables still give the names
            draw(figure, self.fit, *arguments)
            data = base64.b64encode(png(figure)).decode()
        width = round(100 * figure.get_figwidth())
        image = f'<img alt="{escape(caption)}" width="{width}" src="data:image/png;base64,{data}">'
        return f"<figure>{image}{tag('figcaption', caption)}</figure>"

    def _distribution(self) -> Iterator[str]:
        fit, region = self.fit, self.surface.region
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
            yield from self._totals(abundance(self.surface) if self.totals is None else self.totals)
        spread = "standard error" if self.surface.link else "standard error as a share of the estimate"
        where = f" Coordinates: {region.frame.description}." if region.crs is not None else ""
        dataset = picture_of(self.surface, self.per) if self.dataset is None else self.dataset
        caption = f"The estimate in each cell, and its {spread}, with the surveys on top.{where}"
        yield self._figure(caption, draw_maps, self.surface, dataset, self.per, True)

    def _totals(self, totals: pd.DataFrame) -> Iterator[str]:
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
            yield _scrolling([("Area", "Total", "SE", "95% lower", "95% upper", f"Size ({unit})"), *rows])
        if self.fit.surface.relative:
            what = "These are relative."
        elif counts.startswith("biomass"):
            what = f"This is the expected {counts}."
        else:
            what = f"This is the expected number of {counts}" + _CAVEATS.get(counts, ".")
        more = f" The first {len(shown)} of {len(totals):,} areas are shown." if len(totals) > len(shown) else ""
        yield tag("p", what + more, "aside")

    def _effects(self) -> Iterator[str]:
        names = list(self.fit.model.problem.surveyed)
        held = ["the other covariates at their typical surveyed values"] if len(names) > 1 else []
        if self.surface.has_field:
            held.append("the spatial field at 0")
        if self.surface.submodel.grouping:
            held.append("random effects at 0")
        caption = f"The response to {listing(names[:_MOST_PANELS], 30)}" + (f", with {listing(held)}." if held else ".")
        yield self._figure(caption + _first_of(len(names), "covariates"), draw_effects, names[:_MOST_PANELS], self.per)

    def _smooths(self) -> Iterator[str]:
        smooths = self.fit.model.latent.smooths
        caption = "Each curve with its 95% band, centred, on the scale of its linear predictor."
        yield self._figure(caption + _first_of(len(smooths), "smooths"), draw_smooths, smooths[:_MOST_PANELS])
        yield _scrolling(smooth_rows(self.fit))

    def _levels(self) -> Iterator[str]:
        effects = self.fit.model.latent.random_effects
        caption = "How far each level lies from the mean, with its 95% interval, on the scale of its linear predictor."
        yield self._figure(caption + _first_of(len(effects), "effects"), draw_levels, effects[:_MOST_PANELS])

    @property
    def _slope_fields(self) -> list[SpatialField]:
        return [field for field in self.fit.model.latent.fields if field.slopes]

    def _slopes(self) -> Iterator[str]:
        caption = "The change in the linear predictor for one unit of the covariate, and its standard error."
        yield self._figure(caption, draw_fields, self._slope_fields)

    def _surveys(self) -> Iterator[str]:
        yield _scrolling(source_rows(self.fit), range(3))
        yield _scrolling(coverage_rows(self.fit.model))
        yield tag("p", " ".join(region_lines(self.surface.region)))
        if notes := self.fit.model.notes:
            yield f'<ul class="aside">{"".join(tag("li", note.text) for note in notes)}</ul>'

    def _estimates(self) -> Iterator[str]:
        rows = parameter_rows(self.fit)
        explained = zip(rows, ["Meaning", *meanings(self.fit)], strict=True)
        yield _scrolling([(*row, meaning) for row, meaning in explained], (0, len(rows[0])))

    def _goodness(self) -> Iterator[str]:
        fit = self.fit
        if not np.isfinite(fit.optimum.loglik):
            raise InputError("the fit could not start.")
        tables = fit.usual_residuals
        if names := with_distances(fit):
            yield self._figure(
                "The fitted detection function. Bars near the curve mean a good fit.", draw_detection, names
            )
        caption = (
            "Randomised quantile residuals. If the model is right, nearly all lie in the grey band, their mean (the "
            "orange line) stays near 0, and they form no patches on the ground."
        )
        yield self._figure(
            caption + _first_of(len(tables), "sources"), draw_residuals, dict(list(tables.items())[:_MOST_PANELS])
        )
        rows = []
        for (source, test), (statistic, df, p) in goodness_of_fit(fit, tables).iterrows():
            freedom, chance = "" if np.isnan(df) else f"{df:,.0f}", "< 0.001" if p < 0.001 else f"{p:.3f}"
            rows.append((source, test, f"{statistic:.3g}", freedom, chance))
        yield _scrolling([("Source", "Test", "Statistic", "df", "p"), *rows], (0, 1))
        yield tag(
            "p", f"A small p means misfit. Among {counted(len(rows), 'test')}, one below 0.05 can be chance.", "aside"
        )

    def _chains(self) -> Iterator[str]:
        names = list(parameter_table(self.fit)["ess"].dropna().sort_values().index)
        caption = "Each chain's draws, slowest parameter first. They should overlap, with no trend."
        yield self._figure(caption + _first_of(len(names), "parameters"), draw_traces, names[:_MOST_PANELS])

    def _method(self) -> Iterator[str]:
        yield tag("p", method_of(self.fit))
        checks = listing((check.name for check in self.fit.all_checks), 30)
        lines = [*heading(self.fit), f"Checks: {checks}.", f"Made with isdm-core {__version__}."]
        yield f'<p class="aside">{"<br>".join(map(escape, lines))}</p>'


def _first_of(count: int, things: str) -> str:
    return f" There is room for only the first {_MOST_PANELS} of {count:,} {things}." * (count > _MOST_PANELS)


def _scrolling(rows: Sequence[Sequence[str]], words: Iterable[int] = (0,)) -> str:
    return f'<div class="scroll">{table(rows, words)}</div>'
