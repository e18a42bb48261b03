"""The sections of the report on a model that changes through time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..assessment.checked import CheckedFit
from ..prediction.series import between
from ..space.periods import PERIOD
from .embedding import embedded, scrolling
from .maps import draw_maps, picture_of
from .period_maps import Sheet, draw_change, draw_periods, picture_of_change, pictures_of
from .series import by_area, draw_centre, draw_index
from .tables import tag
from .time_wording import Row, ends_caveat, series_rows, trend_in_words, why_no_trend
from .units import index_name, total_name
from .wording import what_is_counted

if TYPE_CHECKING:
    import xarray as xr

Section = tuple[str, bool, Callable[[], Iterator[str]]]
"""A section has a heading, may not apply, and yields its parts."""

_MOST_ROWS = 120
_SAME_RATIO = 0.01
"""Ratios that are all within this share of each other would make a map of one colour."""
_SAME_PLACE = 1e-3
"""A centre that moves by less than this share of the region's width would make a figure of one point."""


@dataclass(frozen=True)
class TimeSections:
    fit: CheckedFit
    per: str | None
    dataset: "xr.Dataset | None"
    """This is a map of every period, if one is at hand."""
    totals: pd.DataFrame | None
    """These are the totals of the region or of some areas, if they are at hand."""

    @property
    def sections(self) -> list[Section]:
        surface, timeline = self.fit.surface, self.fit.timeline
        has_maps = surface.is_mappable and not surface.is_uniform
        return [
            ("Index and trend", True, self._index),
            ("Totals by area", self.totals is not None and self.totals.index.nlevels > 1, self._areas),
            ("Distribution", has_maps, self._distribution),
            ("Change", has_maps and timeline.why_unchanging is None, self._change),
            ("Centre of gravity", timeline.has_centre, self._centre),
        ]

    def _index(self) -> Iterator[str]:
        fit, surface, timeline = self.fit, self.fit.surface, self.fit.timeline
        noun, name = timeline.periods.noun, index_name(surface, self.per)
        if (reason := why_no_trend(timeline)) is not None:
            yield tag("p", reason, "aside")
        else:
            yield tag("p", trend_in_words(timeline, timeline.trend()), "total")
            yield tag("p", ends_caveat(timeline), "aside")
        if timeline.why_no_index is not None:
            return
        is_at_hand = self.totals is not None and self.totals.index.nlevels == 1 and surface.is_mappable
        table = self.totals if self.totals is not None and is_at_hand else timeline.index(self.per)
        caption, seen = f"{name} in each {noun}, with its 95% interval.", table["estimate"].dropna()
        if len(seen := seen[timeline.is_surveyed(seen.index)]) > 2:
            caption += f" Of those surveyed, {seen.idxmin()} was the lowest and {seen.idxmax()} the highest."
        yield embedded(fit, caption, draw_index, table, name)
        yield from _capped(series_rows(timeline, table, name), "index()")
        if surface.relative:
            yield tag("p", f"{surface.relative}. The index shows change, and not how many there are.", "aside")
        elif surface.link:
            yield tag("p", "This is the mean probability of occupancy over the sites.", "aside")
        else:
            yield tag("p", what_is_counted(surface, "" if surface.is_mappable else f" per {self.per}"), "aside")
        if not surface.is_mappable:
            yield tag("p", f"There is no map, since {surface.why_unmapped}", "aside")
        elif surface.is_uniform:
            yield tag("p", f"There is no map, since the model is the same everywhere within a {noun}.", "aside")

    def _areas(self) -> Iterator[str]:
        assert self.totals is not None
        name, timeline = total_name(self.fit.surface), self.fit.timeline
        caption = f"{name} in each area, with its 95% interval. Each panel has its own scale."
        yield embedded(self.fit, caption, draw_index, self.totals, name)
        rows: list[Row] = []
        for area, series in by_area(self.totals):
            heading, *body = series_rows(timeline, series, name)
            rows = rows or [("Area", *heading)]
            rows += [(area, *row) for row in body]
        yield from _capped(rows, "abundance(areas)")

    def _distribution(self) -> Iterator[str]:
        fit, surface, timeline = self.fit, self.fit.surface, self.fit.timeline
        noun, last = timeline.periods.noun, replace(surface, chosen=timeline.surveyed[-1:])
        label, region = timeline.ends[1], surface.region
        dataset = picture_of(last, self.per) if self.dataset is None else self.dataset.sel({PERIOD: [label]})
        spread = "standard error" if surface.link else "standard error as a share of the estimate"
        where = f" Coordinates: {region.frame.description}." if region.crs is not None else ""
        caption = f"The last surveyed {noun}: the estimate in each cell, and its {spread}, with its surveys on top."
        yield embedded(fit, caption + where, draw_maps, last, dataset, self.per, True)
        if self.dataset is None:
            sheet, dataset = pictures_of(surface, self.per)
        else:
            sheet, dataset = Sheet.of(region, surface.positions), self.dataset
        caption = f"The estimate, {noun} by {noun}, on one colour scale."
        yield embedded(fit, caption, draw_periods, surface, sheet, dataset, self.per, None)

    def _change(self) -> Iterator[str]:
        start, end = self.fit.timeline.ends
        dataset = picture_of_change(between(self.fit.surface, start, end, "a map of change"))
        if float(dataset["mean"].max()) < (1 + _SAME_RATIO) * float(dataset["mean"].min()):
            yield tag("p", f"From {start} to {end}, the model changes by the same factor everywhere.", "aside")
            return
        caption = (
            f"Where it rose and fell from {start} to {end}. Each cell's interval is its own, so about one cell in "
            "twenty would seem to change if none did."
        )
        yield embedded(self.fit, caption, draw_change, dataset)

    def _centre(self) -> Iterator[str]:
        table, region = self.fit.timeline.centre(), self.fit.model.region
        moved = np.ptp(table[["x", "y"]].to_numpy(), axis=0).max() * region.frame.scale
        if moved < _SAME_PLACE * np.sqrt(region.outline.area):
            yield tag("p", "It does not move, since the model changes by the same factor everywhere.", "aside")
            return
        caption = "The mean position of the population within the region, with 95% intervals."
        yield embedded(self.fit, caption, draw_centre, table)


def _capped(rows: list[Row], method: str) -> Iterator[str]:
    yield scrolling(rows[: _MOST_ROWS + 1])
    if len(rows) - 1 > _MOST_ROWS:
        yield tag("p", f"These are the first {_MOST_ROWS} of {len(rows) - 1:,} rows. {method} gives them all.", "aside")
