"""Figures of smooths, of the levels of random effects, and of fields by themselves."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colors
from matplotlib.figure import Figure

from ..assessment.checked import CheckedFit
from ..design.effects import GroupEffect, SmoothEffect, SpatialField
from ..prediction.effect_tables import level_table, smooth_curve
from ..prediction.field_maps import field_map
from ..prediction.maps import grid_of
from .maps import placing
from .style import BLUE, COLOURS, GREY, PLAIN, literal, panels

_MOST_NAMED_LEVELS, _MOST_DRAWN_LEVELS = 40, 500
_PIXELS = 300


def draw_smooths(figure: Figure, fit: CheckedFit, effects: Sequence[SmoothEffect]) -> None:
    for axes, effect in zip(panels(figure, len(effects), 2, 3.0), effects, strict=True):
        table, by = smooth_curve(fit, effect, 0.95), effect.smooth.by
        curves = {label: table.loc[label] for label in effect.smooth.classes} if by else {"": table}
        axes.axhline(0, color=GREY, linewidth=0.8)
        for k, curve in enumerate(curves.values()):
            colour = COLOURS[k % len(COLOURS)] if by else BLUE
            axes.fill_between(curve.index, curve["lower"], curve["upper"], color=colour, alpha=0.18, linewidth=0)
            axes.plot(curve.index, curve["estimate"], color=colour)
        if by and len(curves) <= len(COLOURS):
            axes.legend(axes.lines[1:], list(map(literal, curves)), title=literal(by))
        axes.set(title=literal(effect.name), xlabel=literal(table.index.names[-1]), ylabel="Effect on the predictor")
        axes.xaxis.set_major_formatter(PLAIN)
        axes.locator_params("x", nbins=6)


def draw_levels(figure: Figure, fit: CheckedFit, effects: Sequence[GroupEffect]) -> None:
    """Draw each level's estimate and interval, in rising order. Of very many levels, an even sample is drawn."""
    tables = [each for effect in effects for each in level_table(fit.surface, effect.name, 0.95).groupby("effect")]
    for axes, (name, table) in zip(panels(figure, len(tables), 2, 3.0), tables, strict=True):
        table = table.droplevel("effect").sort_values("estimate")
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


def draw_fields(figure: Figure, fit: CheckedFit, fields: Sequence[SpatialField]) -> None:
    """Draw each field, or each slope that varies in space, beside its standard error."""
    region, every = fit.model.region, panels(figure, 2 * len(fields), 2, 3.8)
    west, south, east, north = region.outline.bounds
    least = max(east - west, north - south) / _PIXELS
    for k, field in enumerate(fields):
        usual = grid_of(fit.surface, None, field.divisions)[0].a
        dataset, slope = field_map(fit, field, least if usual < least else None, 0.95), field.slope(0)
        box, unit, factor = placing(dataset, region)
        what = "Effect on the predictor" if slope is None else f"Slope of {literal(slope.syntax.text)}"
        what += ", beyond the formula's" if dataset.attrs["is_departure"] else ""
        looks = [
            ("mean", field.name, what, "PuOr_r", colors.CenteredNorm()),
            ("sd", "", "Standard error", "Greys", None),
        ]
        for axes, (name, title, label, palette, scale) in zip(every[2 * k : 2 * k + 2], looks, strict=True):
            image = axes.imshow(dataset[name], palette, scale, extent=tuple(box * factor), interpolation="nearest")
            figure.colorbar(image, label=label, shrink=0.8)
            axes.set(title=literal(title), xlabel=f"Easting ({unit})", ylabel=f"Northing ({unit})")
            axes.locator_params(nbins=4)
            axes.ticklabel_format(style="plain")
