"""The steps in time of a layer that changes, and the time that a step stands for when it has only a date."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from ..arrays import Array, Floats, floats
from ..errors import InputError, counted
from .rasters import Raster
from .times import YEARS, Spans

_LEAST_DAYS_APART = {"year": 250, "month": 25}
"""Dates that lie in different years or months, and at least so far apart, are yearly or monthly."""
_LONGEST_STEP = 1.5
"""A date that is followed by more than so many times the usual spacing is followed by a gap."""


@dataclass(frozen=True, eq=False)
class Steps:
    """Intervals of time, each from its `start` until just before its `end`."""

    start: Floats
    end: Floats
    is_dated: bool = True
    """If this is set the values are days since 1970. Otherwise the whole number n lasts from n until n + 1."""
    rule: str | None = None
    """These words say what time a step was taken to stand for, where it stated only a date."""

    @classmethod
    def of(cls, spans: Spans) -> Self:
        """Make the steps that spans name. Spans that are all single days are stamps, and so may stand for longer."""
        if spans.unit == "day" and len(spans) and (spans.first == spans.last).all():
            return cls.stamped(spans.first.astype(float))
        if spans.unit is None and ((spans.first >= YEARS.start) & (spans.last < YEARS.stop)).all():
            return cls(_first_days(12 * (spans.first - 1970)), _first_days(12 * (spans.last - 1969)))
        return cls(spans.first.astype(float), floats(spans.last + 1), spans.unit is not None)

    @classmethod
    def bounded(cls, start: Floats, end: Floats) -> Self:
        """Make steps from their bounds. An end just short of the next start, such as 31 December, is inclusive."""
        shortfalls = np.sort(start)[1:] - np.sort(end)[:-1]
        least = shortfalls.min(initial=np.inf)
        return cls(start, end + least if 0 < least <= 1 and (end - start).min() > 2 * least else end)

    @classmethod
    def stamped(cls, stamps: Floats) -> Self:
        """Make steps from their dates alone, in days since 1970. How far apart they lie shows how long each lasts."""
        distinct, days = np.unique(stamps), np.floor(stamps)
        gaps, months = np.diff(distinct), days.astype("M8[D]").astype("M8[M]").astype(np.int64)
        least, usual = gaps.min(initial=np.inf), np.median(gaps) if len(gaps) else 1.0

        def are_apart(units: Array) -> bool:
            return len(np.unique(units)) == len(distinct)

        if len(gaps) and least >= _LEAST_DAYS_APART["year"] and are_apart(months // 12):
            return cls._of_months(months // 12 * 12, 12, "the year of its date")
        if len(gaps) and least >= _LEAST_DAYS_APART["month"] and are_apart(months):
            if np.ptp(months % 3) or np.diff(np.unique(months)).min() != 3:
                return cls._of_months(months, 1, "the month of its date")
            # Meteorological seasons are dated 1 December, 1 March, 1 June and 1 September.
            if months[0] % 3 == 2 and (days == _first_days(months)).all():
                return cls._of_months(months, 3, "the three months from its date")
            return cls._of_months(months // 3 * 3, 3, "the quarter of its date")
        if least == 7 and not (gaps % 7).any():
            monday = days - (days + 3) % 7  # 1 January 1970 was a Thursday.
            return cls(monday, monday + 7, rule="the week of its date, from Monday")
        if usual < 1.1 and are_apart(days):
            return cls(days, days + 1, rule="the day of its date")
        lengths = np.append(np.where(gaps > _LONGEST_STEP * usual, usual, gaps), usual)[
            np.searchsorted(distinct, stamps)
        ]
        # A step of about a day or more starts at midnight, whatever the time of its stamp.
        start: Floats = days if least >= 2 else stamps - distinct[0] % 1 * (least > 0.9)
        return cls(
            start, start + lengths, rule="the time from its date until the next, or the usual spacing before a gap"
        )

    @classmethod
    def _of_months(cls, first: Array, count: int, rule: str) -> Self:
        return cls(_first_days(first), _first_days(first + count), rule=rule)

    @classmethod
    def unknown(cls, count: int) -> Self:
        """Make steps that only hold the place of times that could not be read."""
        return cls(floats(np.arange(count)), floats(np.arange(count) + 1), is_dated=False)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        start, end = (np.concatenate([getattr(part, name) for part in parts]) for name in ("start", "end"))
        return cls(start, end, parts[0].is_dated, next((part.rule for part in parts if part.rule), None))

    def __len__(self) -> int:
        return len(self.start)

    def __getitem__(self, chosen: Array | slice) -> Self:
        return replace(self, start=self.start[chosen], end=self.end[chosen])

    @property
    def middle(self) -> Floats:
        return (self.start + self.end) / 2

    def describe(self) -> str:
        """Return words such as `33 steps from 1982-01-01 to 2014-12-31`."""
        first, last = self._shown(self.start.min()), self._shown(np.ceil(self.end.max()) - 1)
        return f"{counted(len(self), 'step')} from {first} to {last}"

    def require_distinct(self) -> None:
        if (is_repeat := pd.DataFrame({"start": self.start, "end": self.end}).duplicated().to_numpy()).any():
            raise InputError(
                f"it has more than one step for {self._shown(self.start[is_repeat][0])}. Keep one of them."
            )

    def _shown(self, time: float) -> str:
        return str(np.datetime64(int(np.floor(time)), "D") if self.is_dated else int(time))


def _first_days(months: Array) -> Floats:
    """Return the first day of each month, where both are counted from the start of 1970."""
    return months.astype("M8[M]").astype("M8[D]").astype(np.int64).astype(float)


@dataclass(frozen=True, eq=False)
class Stack:
    """A raster, or a table of cells, for each of some steps in time."""

    steps: Steps
    parts: Sequence[Raster | pd.DataFrame]
    alone: Sequence[str] = ()
    """If these are given, each part is a covariate of that name in a model with no time."""
    fault: str | None = None
    """These words say why the steps' times could not be read, which matters only to a model with time."""
