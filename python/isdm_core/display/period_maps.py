"""Maps of several periods on one colour scale, and of the change between two."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
from matplotlib import colors, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from ..assessment.checked import CheckedFit
from ..prediction.maps import change_map
from ..prediction.surface import Surface
from ..space.periods import PERIOD
from ..space.region import StudyRegion
from .maps import (
    PIXELS,
    Extend,
    MapPair,
    colour_scale,
    draw_outline,
    draw_surveys,
    picture_of,
    placing,
    plain_ticks,
    resolution_for,
    survey_legend,
)
from .style import ORANGE, WIDTH, number
from .units import quantity

if TYPE_CHECKING:
    import xarray as xr

MOST_PERIODS = 48
MOST_WITH_SURVEYS = 6
"""In more panels than this, the surveys would hide the surface."""
_PIXELS_IN_AN_INCH = 110
_FELL, _UNCLEAR, _ROSE = "#b2182b", "#e0e0e0", "#2166ac"


@dataclass(frozen=True)
class Sheet:
    """How the maps of some periods are laid out, in rows of small panels."""

    positions: list[int]
    asked: int
    """This many periods were asked for. If there is no room for all, `positions` are evenly spaced among them."""
    across: int
    tall: float
    """This is a panel's height over its width."""

    @classmethod
    def of(cls, region: StudyRegion, positions: Sequence[int]) -> Self:
        west, south, east, north = region.outline.bounds
        tall = float(np.clip((north - south) / (east - west), 0.2, 3))
        step = -(-len(positions) // MOST_PERIODS)
        shown = list(positions)[::-step][::-1]
        # The sheet is a little wider than it is tall, and its last row is as full as it can be.
        rows = -(-len(shown) // int(np.clip(np.ceil(np.sqrt(1.3 * len(shown) * tall)), 2 + (tall > 0.6), 10)))
        return cls(shown, len(positions), -(-len(shown) // rows), tall)

    @property
    def rows(self) -> int:
        return -(-len(self.positions) // self.across)

    @property
    def panel_width(self) -> float:
        return min(WIDTH / self.across, 4.5 / max(self.tall, 1))

    @property
    def height(self) -> float:
        return self.rows * (self.panel_width * self.tall + 0.25) + 1.2

    @property
    def pixels(self) -> int:
        """Give the most cells that a panel can show along its longer side."""
        return int(_PIXELS_IN_AN_INCH * self.panel_width * max(self.tall, 1))

    def draw(
        self,
        figure: Figure | SubFigure,
        fit: CheckedFit,
        dataset: "xr.Dataset",
        look: "Look",
        title: str = "",
    ) -> list[Axes]:
        """Draw the mean of a map that has these periods, and return the panels."""
        region, periods = fit.model.region, fit.timeline.periods
        (box, unit, factor), every = placing(dataset, region), list[Axes]()
        step, surveyed = 1 + max(dataset.sizes["x"], dataset.sizes["y"]) // (2 * self.pixels), fit.timeline.surveyed
        for k, position in enumerate(self.positions):
            every.append(axes := figure.add_subplot(self.rows, self.across, k + 1))
            values = dataset["mean"].sel({PERIOD: (label := periods.labels[position])}).to_numpy()[::step, ::step]
            image = axes.imshow(values, look.palette, look.scale, extent=tuple(box * factor), interpolation="nearest")
            draw_outline(axes, region, factor, 0.3)
            text, colour = (str(label), "black") if position in surveyed else (f"{label}*", ORANGE)
            axes.set_title(text, color=colour, fontsize=9 if self.across > 4 else 10.5, y=1, pad=3)
            axes.set(xticks=[], yticks=[], frame_on=False)
        bar = figure.colorbar(
            image, ax=every, location="bottom", label=look.label, extend=look.extend, shrink=0.6, aspect=35, pad=0.02
        )
        plain_ticks(bar.long_axis, look.scale)
        notes = [f"Each map is {number(float(f'{(box[1] - box[0]) * factor:.3g}'))} {unit} wide."]
        if len(self.positions) < self.asked:
            notes.append(f"{len(self.positions)} of {self.asked:,} {periods.noun}s are shown, evenly spaced.")
        if not set(self.positions) <= set(surveyed):
            notes.append("* No survey: filled in or forecast.")
        figure.suptitle("  ".join([title, *notes]).strip(), x=0.005, ha="left", fontsize=9.5)
        return every


@dataclass(frozen=True)
class Look:
    """One colour scale, and the words on its bar."""

    label: str
    palette: str
    scale: colors.Normalize
    extend: Extend = "neither"


def pictures_of(surface: Surface, per: str | None) -> tuple[Sheet, "xr.Dataset"]:
    """Return the layout of a surface's periods, and maps of those that there is room for."""
    surface.require_layers()
    sheet = Sheet.of(surface.region, surface.positions)
    return sheet, picture_of(replace(surface, chosen=sheet.positions), per, sheet.pixels)


def draw_periods(
    figure: Figure,
    fit: CheckedFit,
    surface: Surface,
    sheet: Sheet,
    dataset: "xr.Dataset",
    per: str | None,
    surveys: bool | None,
) -> None:
    """Draw the estimate in each period. By default the surveys are on top only if the panels are few."""
    figure.set_size_inches(max(sheet.across * sheet.panel_width, WIDTH / 2), sheet.height)
    figure.set_layout_engine("constrained", w_pad=0.02, h_pad=0.03, wspace=0, hspace=0)
    scale = colour_scale(dataset["mean"].to_numpy(), is_probability=bool(surface.link))
    every = sheet.draw(figure, fit, dataset, Look(quantity(surface, per), "viridis", *scale))
    if len(every) <= MOST_WITH_SURVEYS if surveys is None else surveys:
        factor, handles = placing(dataset, surface.region)[2], []
        for axes, position in zip(every, sheet.positions, strict=True):
            handles += draw_surveys(None, axes, fit, factor, position, shrink=min(1, 2 / sheet.across))
        survey_legend(figure, handles)


def picture_of_change(surface: Surface) -> "xr.Dataset":
    """Return the map of change of a surface in two periods, with no more cells than a figure can show."""
    return change_map(surface, resolution_for(surface, PIXELS), 0.95, None)


def draw_change(figure: Figure, fit: CheckedFit, dataset: "xr.Dataset") -> None:
    """Draw the ratio of the end to the start, beside where its 95% interval lies wholly on one side of 1."""
    pair, start, end = MapPair.of(figure, fit.model.region, dataset), dataset.attrs["start"], dataset.attrs["end"]
    ratio, lower, upper = (pair.values(name) for name in ("mean", "lower", "upper"))
    sizes = np.abs(np.log(ratio[np.isfinite(ratio) & (ratio > 0)]))
    most = float(np.exp(np.clip(np.quantile(sizes, 0.99) if len(sizes) else 0, np.log(1.25), np.log(1000))))
    image = pair.show(0, f"Change from {start} to {end}", ratio, "RdBu", colors.LogNorm(1 / most, most))
    what = "Occupancy" if fit.surface.link else "Density"
    bar = pair.colour_bar(image, f"{what} in {end} over that in {start}", "both")
    round_ratios = np.array([1.1, 1.2, 1.5, 2, 3, 5, 10, 20, 30, 50, 100, 300, 1000])
    within = round_ratios[round_ratios <= most * (1 + 1e-9)]
    ticks = np.unique([within[np.abs(np.log(within**2 / within[-1])).argmin()], within[-1]])
    labels = [*(f"÷{each:g}" for each in ticks[::-1]), "same", *(f"×{each:g}" for each in ticks)]
    bar.set_ticks([*1 / ticks[::-1], 1, *ticks], labels=labels)
    bar.long_axis.set_minor_locator(ticker.NullLocator())

    verdict = np.where(np.isnan(ratio), np.nan, 1.0 * (lower > 1) - (upper < 1))
    palette = colors.ListedColormap([_FELL, _UNCLEAR, _ROSE])
    image = pair.show(1, "Where the 95% interval excludes no change", verdict, palette, colors.Normalize(-1.5, 1.5))
    cells = max(1, np.isfinite(verdict).sum())
    names = {-1: "fell", 0: "not clear", 1: "rose"}
    bar = pair.colour_bar(image, "Share of the map", "neither")
    bar.set_ticks(list(names), labels=[f"{name}\n{np.sum(verdict == k) / cells:.0%}" for k, name in names.items()])
    bar.ax.tick_params(length=0)
