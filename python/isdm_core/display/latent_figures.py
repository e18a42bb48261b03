"""Figures of smooths, of the levels of random effects, and of fields by themselves."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib import colors
from matplotlib.figure import Figure, SubFigure

from ..assessment.checked import CheckedFit
from ..design.effects import GroupEffect, SmoothEffect, SpatialField
from ..errors import InputError
from ..prediction.effect_tables import level_table, smooth_curve
from ..prediction.field_maps import field_map
from ..prediction.maps import grid_of
from ..space.periods import PERIOD
from .maps import placing
from .period_maps import Look, Sheet
from .series import draw_series
from .style import BLUE, COLOURS, GREY, PLAIN, WIDTH, literal, panels
from .time_axis import label_time, moments

if TYPE_CHECKING:
    import xarray as xr

_MOST_NAMED_LEVELS, _MOST_DRAWN_LEVELS = 40, 500
_PIXELS = 300
_FIELD_HEIGHT = 3.8


def draw_smooths(figure: Figure, fit: CheckedFit, effects: Sequence[SmoothEffect]) -> None:
    for axes, effect in zip(panels(figure, len(effects), 2, 3.0), effects, strict=True):
        table, by = smooth_curve(fit, effect, 0.95), effect.smooth.by
        curves = {label: table.loc[label] for label in effect.smooth.classes} if by else {"": table}
        periods = fit.surface.periods if fit.model.region.is_period(table.index.names[-1]) else None
        axes.axhline(0, color=GREY, linewidth=0.8)
        for k, curve in enumerate(curves.values()):
            curve = curve if periods is None else curve.set_axis(moments(periods, curve.index))
            colour = COLOURS[k % len(COLOURS)] if by else BLUE
            axes.fill_between(curve.index, curve["lower"], curve["upper"], color=colour, alpha=0.18, linewidth=0)
            axes.plot(curve.index, curve["estimate"], color=colour)
        if by and len(curves) <= len(COLOURS):
            axes.legend(axes.lines[1:], list(map(literal, curves)), title=literal(by))
        axes.set(title=literal(effect.name), xlabel=literal(table.index.names[-1]), ylabel="Effect on the predictor")
        axes.xaxis.set_major_formatter(PLAIN)
        axes.locator_params("x", nbins=6)
        if periods is not None:
            label_time(axes, periods, WIDTH / 2 - 1)


def draw_levels(figure: Figure, fit: CheckedFit, effects: Sequence[GroupEffect]) -> None:
    """Draw each level's estimate and interval, in rising order, or through time if the levels are periods.

    Of very many levels, an even sample is drawn.
    """
    tables = [
        (effect, *each) for effect in effects for each in level_table(fit.surface, effect.name, 0.95).groupby("effect")
    ]
    for axes, (effect, name, table) in zip(panels(figure, len(tables), 2, 3.0), tables, strict=True):
        table = table.droplevel("effect")
        if (periods := fit.surface.periods) is not None and [each in periods.names for each in effect.keys] == [True]:
            positions = periods.index.astype(str).get_indexer(table.index.astype(str))
            axes.axhline(0, color=GREY, linewidth=0.8)
            draw_series(
                axes, fit.timeline, table.set_axis(periods.index[positions]).iloc[np.argsort(positions)], WIDTH / 2 - 1
            )
            axes.set(title=literal(name), ylabel="Effect on the predictor")
            continue
        table = table.sort_values("estimate")
        ranks = np.unique(np.linspace(0, len(table) - 1, _MOST_DRAWN_LEVELS).round().astype(int))
        shown, is_few = table.iloc[ranks], len(table) <= _MOST_NAMED_LEVELS
        axes.axhline(0, color=GREY, linewidth=0.8)
        axes.vlines(ranks + 1, shown["lower"], shown["upper"], BLUE, linewidth=1.2 if is_few else 0.5, alpha=0.5)
        axes.plot(ranks + 1, shown["estimate"], "o", color=BLUE, ms=4 if is_few else 1.5)
        if is_few:
            labels = [literal(level) for level in shown.index]
            axes.set_xticks(ranks + 1, labels, rotation=90 * (sum(map(len, labels)) > 30), fontsize=8)
        axes.set(
            title=literal(name), xlabel="" if is_few else "Levels, in rising order", ylabel="Effect on the predictor"
        )


def draw_fields(figure: Figure, fit: CheckedFit, fields: Sequence[SpatialField], period: object = None) -> None:
    """Draw each field, or each slope that varies in space, beside its standard error.

    A field through time has a panel for each period instead, unless `period` names just one.
    """
    region, periods = fit.model.region, fit.surface.periods
    if not region.has_extent:
        raise InputError("there is no region. Give one, with a boundary or covariates.")
    if period is not None and all(field.times is None for field in fields):
        raise InputError("no field that is drawn changes through time. Leave period out.")
    positions = [0] if periods is None else periods.chosen(period)
    sheets = [Sheet.of(region, positions) if each.times is not None and len(positions) > 1 else None for each in fields]
    heights = [_FIELD_HEIGHT if sheet is None else sheet.height for sheet in sheets]
    figure.set_size_inches(WIDTH, sum(heights))
    figure.set_layout_engine("constrained")
    grid = figure.add_gridspec(len(fields), 1, height_ratios=heights)
    for k, (field, sheet) in enumerate(zip(fields, sheets, strict=True)):
        part, shown = figure.add_subfigure(grid[k]), positions if sheet is None else sheet.positions
        labels = None if periods is None or field.times is None else [periods.labels[each] for each in shown]
        dataset = _picture_of(fit, field, labels, _PIXELS if sheet is None else min(_PIXELS, sheet.pixels))
        slope = field.slope(0)
        what = "Effect on the predictor" if slope is None else f"Slope of {literal(slope.syntax.text)}"
        what += ", beyond the formula's" if dataset.attrs["is_departure"] else ""
        if sheet is not None:
            look = Look(what, "PuOr_r", colors.CenteredNorm(0, float(abs(dataset["mean"]).max())))
            sheet.draw(part, fit, dataset, look, f"{literal(field.name)}.")
        elif labels is None:
            _beside_its_error(part, fit, dataset, field.name, what)
        else:
            _beside_its_error(part, fit, dataset.squeeze(PERIOD), f"{field.name} in {labels[0]}", what)


def _picture_of(fit: CheckedFit, field: SpatialField, period: object, pixels: int) -> "xr.Dataset":
    west, south, east, north = fit.model.region.outline.bounds
    least, usual = max(east - west, north - south) / pixels, grid_of(fit.surface, None, field.divisions)[0].a
    return field_map(fit, field, least if usual < least else None, 0.95, period)


def _beside_its_error(figure: SubFigure, fit: CheckedFit, dataset: "xr.Dataset", name: str, what: str) -> None:
    box, unit, factor = placing(dataset, fit.model.region)
    looks = [("mean", name, what, "PuOr_r", colors.CenteredNorm()), ("sd", "", "Standard error", "Greys", None)]
    for axes, (variable, title, label, palette, scale) in zip(figure.subplots(1, 2), looks, strict=True):
        image = axes.imshow(dataset[variable], palette, scale, extent=tuple(box * factor), interpolation="nearest")
        figure.colorbar(image, label=label, shrink=0.8)
        axes.set(title=literal(title), xlabel=f"Easting ({unit})", ylabel=f"Northing ({unit})")
        axes.locator_params(nbins=4)
        axes.ticklabel_format(style="plain")
