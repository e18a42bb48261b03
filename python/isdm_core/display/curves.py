"""Figures of habitat effects, detection functions and chains."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from ..assessment.checked import CheckedFit
from ..assessment.residuals import distance_bands, distances_of
from ..prediction.draws import best_guess
from ..prediction.fitted import FittedModel
from ..prediction.parameter_tables import parameter_draws
from ..prediction.response import response
from .series import draw_amounts
from .style import BLUE, COLOURS, GREY, PLAIN, WIDTH, add_legend, literal, panels
from .time_axis import label_time, moments
from .units import quantity


def draw_effects(figure: Figure, fit: CheckedFit, names: Sequence[str], per: str | None) -> None:
    levels, surveyed = fit.surface.coefficients.formula.levels, fit.model.problem.surveyed
    across = 2 if len(names) in (1, 2, 4) else 3
    for axes, name in zip(panels(figure, len(names), across, 3.0), names, strict=True):
        table, values = response(fit.surface, name, per, 0.95), surveyed[name]
        periods, inches = fit.surface.periods if fit.model.region.is_period(name) else None, WIDTH / across - 1
        axes.set_ylabel(quantity(fit.surface, per))
        if periods is not None and name in levels:
            draw_amounts(axes, fit.timeline, table.rename(columns={"mean": "estimate"}), inches)
            continue
        if periods is not None:
            table, values = table.set_axis(moments(periods, table.index)), moments(periods, values)
        seen = table[table["surveyed"]]
        # An interval that explodes beyond the data must not flatten the curve.
        top = 1.0 if fit.surface.link else min(seen["upper"].max(), 4 * seen["mean"].max())
        top = top if 0 < top < np.inf else 1.0
        lower, upper = table["lower"], table["upper"].clip(upper=2 * top)
        if name in levels:
            positions = np.arange(len(table))
            axes.vlines(positions, lower, upper, BLUE)
            axes.plot(positions, table["mean"], "o", color=BLUE)
            axes.set_xticks(positions, [literal(level) for level in table.index], rotation=90 * (len(table) > 5))
            axes.set_xlim(-0.6, len(table) - 0.4)
        else:
            axes.fill_between(table.index, lower, upper, color=BLUE, alpha=0.18, linewidth=0, label="95% interval")
            if len(seen) < len(table):
                axes.plot(table.index, table["mean"].clip(upper=2 * top), ":", color=BLUE, label="beyond the surveys")
            axes.plot(seen.index, seen["mean"], color=BLUE)
            ticks = np.quantile(values, np.linspace(0, 1, 80))
            axes.plot(ticks, np.zeros(len(ticks)), marker=2, ls="", color=GREY, ms=5, mew=0.6, label="surveyed values")
            axes.xaxis.set_major_formatter(PLAIN)
            axes.locator_params("x", nbins=6)
        axes.set(xlabel=literal(name), ylim=(0, 1.05 * top))
        if periods is not None:
            label_time(axes, periods, inches)
        axes.yaxis.set_major_formatter(PLAIN)
    add_legend(figure)


def draw_detection(figure: Figure, fit: CheckedFit, names: Sequence[str]) -> None:
    """Draw each source's detection function over a histogram of its distances.

    Each bar is scaled so that it would meet the curve if its band held just the expected sightings.
    """
    for axes, name in zip(panels(figure, len(names), 2, 3.2), names, strict=True):
        survey = fit.model.surveys[name]
        distribution, bands = distances_of(survey), distance_bands(fit, survey)
        records, distance = distribution.design.records, np.linspace(0, bands["far"].iloc[-1], 401)
        curves = distribution.detection(best_guess(fit), distance)
        area = distance if records.radial else np.ones(len(distance))
        weights = records.bands.sum(axis=1) / (curves @ area + 1e-300)
        curve = weights @ curves / weights.sum()
        mean = [
            np.average(np.interp(in_band, distance, curve), weights=in_band if records.radial else None)
            for in_band in np.linspace(bands["near"], bands["far"], 40).T
        ]
        heights = bands["observed"] / bands["expected"].clip(lower=1e-300) * mean
        widths = bands["far"] - bands["near"]
        axes.bar(
            bands["near"], heights, widths, align="edge", color="0.85", edgecolor="white", label="sightings, scaled"
        )
        if np.ptp(curves[:, 100]) > 1e-3:
            ends = np.quantile(curves, [0.05, 0.95], axis=0)
            axes.fill_between(distance, *ends, color=BLUE, alpha=0.15, linewidth=0, label="90% of transects")
        axes.plot(distance, curve, color=BLUE, label="fitted")
        kind, key = "Radial" if records.radial else "Perpendicular", distribution.design.source.key
        axes.set(xlabel=f"{kind} distance ({fit.model.region.units})", ylabel="Probability of detection")
        axes.set(title=f"{literal(name)}: {key}, {survey.observed:,.0f} sightings", xlim=(0, distance[-1]))
        share = np.average(curve, weights=area)
        reach = distance[-1] * (np.sqrt(share) if records.radial else share)
        noun = "radius" if records.radial else "half-width"
        text = f"mean {share:.2f}\neffective {noun} {reach:.3g} {fit.model.region.units}"
        axes.text(0.99, 0.99, text, ha="right", va="top", transform=axes.transAxes)
        axes.set_ylim(0, np.clip(1.05 * np.nanmax(heights), 1.2, 3))
    add_legend(figure)


def draw_traces(figure: Figure, fit: CheckedFit, names: Sequence[str]) -> None:
    posterior = parameter_draws(fit)
    for axes, name in zip(panels(figure, len(names), 2, 1.7), names, strict=True):
        draws = posterior[name].to_numpy()
        step = 1 + draws.shape[1] // 2000
        for chain, trace in enumerate(draws[:, ::step]):
            axes.plot(
                step * np.arange(len(trace)), trace, color=COLOURS[chain % len(COLOURS)], linewidth=0.4, alpha=0.7
            )
        axes.set(title=literal(name), xlabel="Draw")


def with_distances(fit: FittedModel) -> list[str]:
    return [name for name, survey in fit.model.surveys.items() if survey.distances and survey.observed]
