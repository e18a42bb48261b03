"""Figures of residuals: against normal quantiles and expected values, on the ground, and through time."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import special, stats

from ..assessment.checked import CheckedFit
from ..space.timing import Timing
from .style import BLUE, GREY, ORANGE, PLAIN, WIDTH, literal
from .time_axis import label_time, moments

_MOST_POINTS = 20_000


def draw_residuals(figure: Figure, fit: CheckedFit, tables: Mapping[str, pd.DataFrame]) -> None:
    across = 3 if any("x" in table for table in tables.values()) else 2
    timings = {name: fit.model.surveys[name].outcomes.supports.timing for name in tables}
    dated = {name: timing for name, timing in timings.items() if timing is not None and np.ptp(timing.middle) > 0}
    count = len(tables) + len(dated)
    figure.set_size_inches(WIDTH, 2.6 * count)
    figure.set_layout_engine("constrained")
    grid, lines = figure.add_gridspec(count, across), iter(range(count))
    for name, table in tables.items():
        line, size = next(lines), float(np.clip(1500 / len(table), 1.5, 14))
        row = [figure.add_subplot(grid[line, k]) for k in range(across)]
        shown = table.sample(_MOST_POINTS, random_state=0) if len(table) > _MOST_POINTS else table
        _against_normal(row[0], table["residual"], size)
        row[0].set(title=literal(name), xlabel="Standard normal quantile", ylabel="Residual")
        _against_expected(row[1], table, shown, size)
        row[1].set(xlabel=f"{fit.model.surveys[name].outcomes.noun}, expected", ylabel="Residual")
        if across == 3:
            _on_the_ground(row[2], shown, size)
        if name in dated:
            _by_period(figure.add_subplot(grid[next(lines), :]), table["residual"], dated[name], size)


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


def _by_period(axes: Axes, residuals: pd.Series, timing: Timing, size: float) -> None:
    """Draw the residuals through time, with each period's mean and its 95% interval. A span goes by its middle."""
    periods, rng = timing.periods, np.random.default_rng(0)
    middle, places = timing.middle, moments(periods)
    shown = rng.permutation(len(residuals))[:_MOST_POINTS]
    step = np.diff(places).min()
    axes.axhline(0, color=GREY, linewidth=0.8)
    x = places[middle[shown]] + step * rng.uniform(-0.3, 0.3, len(shown))
    axes.scatter(x, residuals.iloc[shown], size, BLUE, linewidths=0, alpha=0.35)
    groups = residuals.groupby(middle)
    means, weight = groups.mean(), 1.4 if groups.ngroups <= 60 else 0.6
    reach = special.ndtri(0.975) / np.sqrt(groups.size())
    axes.errorbar(places[means.index], means, reach, fmt="o", color=ORANGE, ms=2.5 * weight, linewidth=weight)
    label_time(axes, periods, WIDTH - 1)
    axes.set_ylabel("Residual")
