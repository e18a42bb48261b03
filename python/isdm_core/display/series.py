"""Figures of the index and of the centre of gravity, period by period."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib import colors
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ..assessment.checked import CheckedFit
from ..prediction.timeline import Timeline
from ..space.periods import PERIOD
from .maps import draw_outline, length_unit
from .style import BLUE, ORANGE, PLAIN, WIDTH, add_legend, literal, panels
from .time_axis import label_time, moments
from .time_wording import in_round_units

MOST_AREAS = 24
_TALLEST_INTERVAL = 3
"""The axis stops at this many times the highest estimate, so that one vague period does not flatten the others."""


def draw_series(axes: Axes, timeline: Timeline, table: pd.DataFrame, inches: float) -> None:
    """Draw the `estimate`, `lower` and `upper` of some periods. A line joins only those that follow each other."""
    periods = timeline.periods
    positions = periods.index.get_indexer(table.index)
    x, y = moments(periods)[positions], table["estimate"].to_numpy()
    is_surveyed, room = timeline.is_surveyed(table.index).to_numpy(), inches / (np.ptp(periods.numbers) + 1)
    size, weight = np.clip(40 * room, 1.5, 5.5), np.clip(25 * room, 0.5, 1.6)
    steps = np.flatnonzero(np.diff(periods.numbers[positions]) == 1)
    segments = np.column_stack([x, y])[np.column_stack([steps, steps + 1])]
    is_known = is_surveyed[steps] & is_surveyed[steps + 1]
    looks = [
        (is_surveyed, is_known, BLUE, BLUE, "-", "surveyed, with its 95% interval"),
        (~is_surveyed, ~is_known, ORANGE, "white", ":", "no survey: filled in or forecast"),
    ]
    for rows, joined, colour, face, dashes, label in looks:
        axes.add_collection(LineCollection(list(segments[joined]), colors=colour, linewidths=0.9, linestyles=dashes))
        if rows.any():
            axes.vlines(x[rows], table["lower"][rows], table["upper"][rows], colour, linewidth=weight, alpha=0.45)
            axes.plot(x[rows], y[rows], "o", color=colour, mfc=face, ms=size, mew=min(1, size / 4), label=label)
    label_time(axes, periods, inches)
    axes.yaxis.set_major_formatter(PLAIN)


def draw_amounts(axes: Axes, timeline: Timeline, table: pd.DataFrame, inches: float) -> None:
    """Draw a series that cannot be negative, on an axis from 0. An arrow marks an interval that runs off its top."""
    highest = table[["estimate", "upper"]].replace(np.inf, np.nan).max()
    top = np.fmin(highest.max(), _TALLEST_INTERVAL * highest["estimate"])
    top = 1.0 if timeline.surface.link or not 0 < top < np.inf else 1.05 * top
    draw_series(axes, timeline, table.assign(upper=table["upper"].clip(upper=top)), inches)
    if (is_cut := table["upper"] > top).any():
        x = moments(timeline.periods)[timeline.periods.index.get_indexer(table.index[is_cut])]
        axes.plot(x, np.full(len(x), top), "^", color="0.4", ms=4, clip_on=False, label="the interval goes higher")
    axes.set_ylim(0, top)


def draw_index(figure: Figure, fit: CheckedFit, table: pd.DataFrame, name: str) -> None:
    """Draw a table of `Fit.index`, or a panel for each area in one of `Fit.abundance`."""
    table, name = in_round_units(table, name)
    areas = list(by_area(table)) if table.index.nlevels > 1 else [("", table)]
    shown, across = areas[:MOST_AREAS], 1 if len(areas) == 1 else 2 if len(areas) <= 6 else 3
    every = panels(figure, len(shown), across, 4.0 if across == 1 else 2.6)
    for k, (axes, (area, series)) in enumerate(zip(every, shown, strict=True)):
        draw_amounts(axes, fit.timeline, series, WIDTH / across - 1)
        axes.set(title=literal(area), ylabel=name if k % across == 0 else "")
    if len(shown) < len(areas):
        figure.suptitle(f"The first {len(shown)} of {len(areas):,} areas")
    add_legend(figure)


def by_area(totals: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield each area's name and series, from a table that runs through all the areas in one period after another."""
    periods, labels = totals.index.get_level_values(PERIOD), totals.index.droplevel(PERIOD)
    count = len(totals) // periods.nunique()
    for k in range(count):
        name = totals["name"].iloc[k] if "name" in totals else labels[k]
        yield str(name), totals.iloc[k::count].set_axis(periods[k::count])


def draw_centre(figure: Figure, fit: CheckedFit, table: pd.DataFrame) -> None:
    """Draw where the centre of gravity was in the region, and each of its coordinates through time."""
    timeline, region = fit.timeline, fit.model.region
    west, _, east, _ = region.outline.bounds
    (unit, factor), periods = length_unit(region, east - west), timeline.periods
    figure.set_size_inches(WIDTH, 4.8)
    figure.set_layout_engine("constrained")
    grid = figure.add_gridspec(2, 2, width_ratios=(2, 3))
    ground, placed = figure.add_subplot(grid[:, 0]), table * region.frame.scale * factor
    for row, (axis, name) in enumerate((("x", "Easting"), ("y", "Northing"))):
        series = placed[[axis, f"{axis}_lower", f"{axis}_upper"]].set_axis(["estimate", "lower", "upper"], axis=1)
        draw_series(axes := figure.add_subplot(grid[row, 1]), timeline, series, 0.5 * WIDTH)
        axes.set_ylabel(f"{name} ({unit})")
        axes.yaxis.set_major_formatter("{x:,.10g}")
    draw_outline(ground, region, factor)
    positions = periods.index.get_indexer(table.index)
    scale = colors.Normalize(*periods.numbers[positions[[0, -1]]])
    dots = ground.scatter(placed["x"], placed["y"], 22, periods.numbers[positions], norm=scale, ec="white", lw=0.4)
    bar = figure.colorbar(dots, location="bottom", label=periods.noun.capitalize(), shrink=0.8)
    ticks = np.unique(np.quantile(positions, [0, 0.5, 1], method="nearest"))
    bar.set_ticks(periods.numbers[ticks].tolist(), labels=[str(periods.labels[k]) for k in ticks])
    ground.set(title="Centre of gravity", xlabel=f"Easting ({unit})", ylabel=f"Northing ({unit})", aspect="equal")
    ground.locator_params(nbins=4)
    ground.ticklabel_format(style="plain")
    add_legend(figure)
