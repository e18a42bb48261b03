"""Figures of habitat effects, detection functions, residuals and chains."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special, stats

from ..assessment.checked import CheckedFit
from ..assessment.residuals import distance_bands, distances_of
from ..prediction.draws import best_guess
from ..prediction.fitted import FittedModel
from ..prediction.parameter_tables import parameter_draws
from ..prediction.response import response
from .style import BLUE, COLOURS, GREY, ORANGE, PLAIN, literal, panels, quantity

_MOST_POINTS = 20_000


def draw_effects(figure: Figure, fit: CheckedFit, names: Sequence[str], per: str | None) -> None:
    levels, surveyed = fit.surface.coefficients.formula.levels, fit.model.problem.surveyed
    for axes, name in zip(panels(figure, len(names), 2 if len(names) in (1, 2, 4) else 3, 3.0), names, strict=True):
        table = response(fit.surface, name, per, 0.95)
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
            ticks = np.quantile(surveyed[name], np.linspace(0, 1, 80))
            axes.plot(ticks, np.zeros(len(ticks)), marker=2, ls="", color=GREY, ms=5, mew=0.6, label="surveyed values")
            axes.xaxis.set_major_formatter(PLAIN)
            axes.locator_params("x", nbins=6)
        axes.set(xlabel=literal(name), ylim=(0, 1.05 * top), ylabel=quantity(fit.surface, per))
        axes.yaxis.set_major_formatter(PLAIN)
    _legend(figure)


def _legend(figure: Figure) -> None:
    entries = {
        label: each for axes in figure.axes for each, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        figure.legend(entries.values(), entries, loc="outside lower center", ncols=3)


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
    _legend(figure)


def draw_residuals(figure: Figure, fit: CheckedFit, tables: Mapping[str, pd.DataFrame]) -> None:
    across = 3 if any("x" in table for table in tables.values()) else 2
    every = panels(figure, across * len(tables), across, 2.6)
    for k, (name, table) in enumerate(tables.items()):
        row, size = every[across * k : across * (k + 1)], float(np.clip(1500 / len(table), 1.5, 14))
        shown = table.sample(_MOST_POINTS, random_state=0) if len(table) > _MOST_POINTS else table
        _against_normal(row[0], table["residual"], size)
        row[0].set(title=literal(name), xlabel="Standard normal quantile", ylabel="Residual")
        _against_expected(row[1], table, shown, size)
        row[1].set(xlabel=f"{fit.model.surveys[name].outcomes.noun}, expected", ylabel="Residual")
        if across == 3:
            _on_the_ground(row[2], shown, size)


def _against_normal(axes: Axes, residuals: pd.Series, size: float) -> None:
    """Draw a normal QQ plot with its 95% band. Of many residuals, it shows 100 at each end and 1,000 between."""
    count = len(residuals)
    ranks = np.unique(np.r_[1:101, np.linspace(1, count, 1000).astype(int), count - 99 : count + 1].clip(1, count))
    expected = special.ndtri((ranks - 0.5) / count)
    band = special.ndtri(stats.beta.ppf([[0.025], [0.975]], ranks, count + 1 - ranks))
    axes.fill_between(expected, *band, color="0.87", linewidth=0)
    axes.axline((0, 0), slope=1, color=GREY, linewidth=0.8)
    axes.scatter(expected, np.sort(residuals)[ranks - 1], size, BLUE, linewidths=0)


def _against_expected(axes: Axes, table: pd.DataFrame, shown: pd.DataFrame, size: float) -> None:
    count, expected = len(table), table["expected"]
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.scatter(shown["expected"], shown["residual"], size, BLUE, linewidths=0, alpha=0.7)
    if count >= 30 and expected.nunique() > 10:
        groups = table.groupby(expected.rank(method="first") * min(10, count // 10) // (count + 1))
        axes.plot(groups["expected"].median(), groups["residual"].mean(), color=ORANGE)
    if expected.max() > 20 * expected.median() > 0:
        axes.set_xscale("log")
        axes.minorticks_off()
    else:
        axes.locator_params("x", nbins=5)
    axes.xaxis.set_major_formatter(PLAIN)


def _on_the_ground(axes: Axes, shown: pd.DataFrame, size: float) -> None:
    axes.set(xticks=[], yticks=[], aspect="equal", adjustable="datalim")
    axes.spines[:].set_visible(False)
    if "x" in shown:
        edge_width = 0.2 if len(shown) < 1000 else 0
        dots = axes.scatter(
            shown["x"],
            shown["y"],
            2 * size,
            shown["residual"],
            cmap="PuOr_r",
            vmin=-3,
            vmax=3,
            edgecolors="0.6",
            linewidths=edge_width,
        )
        axes.figure.colorbar(dots, label="Residual", shrink=0.8, extend="both")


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
