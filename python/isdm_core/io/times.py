"""Reads columns of times as spans: of whole numbers, or of days."""

import datetime
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Ints
from ..errors import Cells, InputError
from .cells import NO_NUMBER
from .date_text import FIRST_SHORT_YEAR, YEARS, Days, Time, Unit, Unordered, date_of, day_of, ends_of, months_of
from .time_cells import SECONDS_IN_DAY, TimeCells

__all__ = ["YEARS", "Spans", "Unit", "spans_in"]

_USUAL_YEARS = range(1700, 2200)
"""A number in this range is far more likely to be a year than a count of periods."""
_SERIALS = range(10_000, 80_000)
"""Excel counts the days from May 1927 to January 2119 with these numbers."""
_SERIAL_OF_1970 = 25_569
_SHARE_OF_EARLY_DAYS = 12 / 30.4
"""This share of all dates has a day that could also be a month."""
_YEAR_FIRST = "Write the dates with the year first, as in 2020-05-31"


@dataclass(frozen=True)
class Spans:
    """Each row's time, from `first` to `last` with both included. A moment has the same value in both."""

    first: Ints
    last: Ints
    unit: Unit | None = None
    """With no unit the values are whole numbers. With one they are days since 1970, and the cells named such units."""
    note: str | None = None
    """These words say how the cells were understood, where a reader could doubt it."""

    def __len__(self) -> int:
        return len(self.first)


def spans_in(start: pd.Series, end: pd.Series | None = None, *, is_argument: bool = False) -> Spans:
    """Read a column of times, or a column of starts with one of ends. The columns' names and index go in messages.

    A single cell serves for every row of the other column. Messages name no rows for a single object, or for a list
    that `is_argument`.
    """
    given = [start] if end is None else [start, end]
    columns = [TimeCells(cells, is_argument or (len(cells) == 1 and cells.dtype == object)) for cells in given]
    reading = _Reading(columns)
    reading.settle()
    ends = [reading.ends_in(column) for column in range(len(columns))]
    for column, (first, last) in zip(columns, ends, strict=True):
        _require_order(column, column, first, last, reading.unit is not None and column.has_ranges_of_clocks)
    first, last = (np.array(each) for each in np.broadcast_arrays(ends[0][0], ends[-1][1]))
    if end is not None:
        _require_order(columns[0], columns[1], first, last, reading.unit is not None)
    # An end in a zone further west can follow its start and yet have an earlier date.
    return Spans(np.minimum(first, last), np.maximum(first, last), reading.unit, " ".join(reading.notes) or None)


def _require_order(start: TimeCells, end: TimeCells, first: Ints, last: Ints, by_clock: bool) -> None:
    is_reversed = last < first
    if by_clock and len(close := np.flatnonzero(np.abs(last - first) <= 1)):
        begin, begin_zone = start.clocks(close % len(start.cells), last=False)
        finish, finish_zone = end.clocks(close % len(end.cells), last=True)
        # Ends that are all at midnight are plain dates, which last all day.
        if (finish > 0).any():
            elapsed = (last - first)[close] * SECONDS_IN_DAY + finish - begin - np.nan_to_num(finish_zone - begin_zone)
            is_reversed[close] = np.where(np.isnan(elapsed), is_reversed[close], elapsed < 0)
    if not is_reversed.any():
        return
    if start is end:
        message = f"{start.shown(is_reversed)}, whose end is before its start. Put the start first."
        raise InputError(message, start.at(is_reversed))
    whole = [each for each in (start, end) if len(each.cells) == len(first)]
    row = int(is_reversed.argmax())
    shown = [f"{each.name} holds '{each.cells.iloc[row % len(each.cells)]}'" for each in (start, end)]
    raise InputError(
        f"the end is before the start{whole[0].place(is_reversed)}: {shown[0]}, and {shown[1]}. Correct one of them.",
        Cells([each.cells.name for each in whole], whole[0].cells.index[is_reversed]),
    )


class _Reading:
    """The distinct cells of one or two columns, whose meaning is settled together."""

    def __init__(self, columns: Sequence[TimeCells]) -> None:
        self._columns = columns
        self._texts = [text.strip() for column in columns for text in column.dates[1]]
        starts = np.cumsum([0, *(len(column.dates[1]) for column in columns)])
        self._codes = [column.dates[0] + start for column, start in zip(columns, starts, strict=False)]
        self._rows = np.bincount(np.concatenate(self._codes), minlength=len(self._texts))
        self._times: list[Time] = [time for text in self._texts for time in ends_of(text)]
        """Each distinct cell has two entries, for its start and its end."""
        self._is_used = np.repeat(self._rows > 0, 2)
        self.unit: Unit | None = None
        self.notes: list[str] = []

    def settle(self) -> None:
        """Turn every time into days, or every one into a whole number."""
        self._refuse_empty()
        self._refuse(
            self._where(lambda time: time == "unknown"),
            "which cannot be read as a time. Write a whole number, a date such as 2020-05-31, or a period such as "
            "2020-05, 2020Q2 or 2001-2005.",
        )
        self._refuse_seasons()
        self._settle_numbers()
        self._settle_order()
        self._refuse(self._where(lambda time: time == "impossible"), "which is not in the calendar. Correct it.")
        units = {time.unit for time in self._times if isinstance(time, Days)}
        self.unit = None if not units else units.pop() if len(units) == 1 else "day"
        if self._where(lambda time: isinstance(time, Days) and time.has_short_year).any():
            self.notes.append(
                f"Years of two digits are taken to lie from {FIRST_SHORT_YEAR} to {FIRST_SHORT_YEAR + 99}."
            )

    def ends_in(self, column: int) -> tuple[Ints, Ints]:
        """Return the first and the last day or number of each row of a column, once the times are settled."""
        ends = [
            time[k % 2] if isinstance(time, Days) else time if isinstance(time, float) else 0
            for k, time in enumerate(self._times)
        ]
        first, last = np.array(ends, np.int64).reshape(-1, 2).T
        return first[self._codes[column]], last[self._codes[column]]

    def _where(self, test: Callable[[Time], bool]) -> Bools:
        return np.array([test(time) for time in self._times], bool) & self._is_used

    def _count(self, times: Bools) -> int:
        return int(np.repeat(self._rows, 2)[times].sum())

    def _first_with(self, times: Bools) -> tuple[TimeCells, Bools]:
        """Return the first column that holds any of these times, and the rows in which it does."""
        cells = times[::2] | times[1::2]
        return next(
            (each, cells[codes]) for each, codes in zip(self._columns, self._codes, strict=True) if cells[codes].any()
        )

    def _shown(self, times: Bools) -> str:
        column, rows = self._first_with(times)
        return column.shown(rows)

    def _refuse(self, times: Bools, why: str, lead: str = "") -> None:
        if times.any():
            column, rows = self._first_with(times)
            raise InputError(f"{lead}{column.shown(rows)}, {why}", column.at(rows))

    def _refuse_empty(self) -> None:
        is_empty = np.repeat(np.array([text in NO_NUMBER or text == "NaT" for text in self._texts], bool), 2)
        if (is_empty := is_empty & self._is_used).any():
            column, rows = self._first_with(is_empty)
            remedy = "Give a time." if column.is_argument else "Fill in the times, or remove the rows."
            raise InputError(f"{column.name} is empty{column.place(rows)}. {remedy}", column.at(rows))

    def _refuse_seasons(self) -> None:
        """Refuse cells such as 2010-11 and 2011-12, which name winters and would be read as months."""
        texts = {text for text, rows in zip(self._texts, self._rows, strict=True) if rows}

        def is_season(text: str) -> bool:
            is_shaped = len(text) == 7 and text[4] in "-/" and (text[:4] + text[5:]).isdecimal()
            return is_shaped and (int(text[:4]) + 1) % 100 == int(text[5:])

        if all(map(is_season, texts)) and (len(texts) > 1 or "impossible" in self._times):
            self._refuse(
                self._is_used,
                "which look like seasons that run into a second year. Give the year in which each starts, or both "
                "years in full, as in 2010-2011. Write a month as Nov 2010.",
            )

    def _settle_numbers(self) -> None:
        """Tell whole numbers and years from Excel's serials and from dates such as 20200531."""
        numbers = np.array([time if isinstance(time, float) else np.nan for time in self._times])
        is_number, is_date = ~np.isnan(numbers), self._where(lambda time: not isinstance(time, float))
        is_year, is_usual, is_serial = (
            (numbers >= each.start) & (numbers < each.stop) for each in (YEARS, _USUAL_YEARS, _SERIALS)
        )
        is_small, has_fraction = np.abs(numbers) < _SERIALS.start, numbers > np.floor(numbers)
        self._refuse(has_fraction & is_year, "but a decimal year does not name one day. Give whole years or dates.")
        self._refuse(has_fraction & ~is_serial, "which is neither a whole number nor a date. Give one of those.")
        is_packed = is_number & ~is_small & ~is_serial
        if is_usual.any() and not is_date.any():
            is_count = is_year & ~is_usual
            if not is_count.any() or 2 * self._count(is_usual) >= self._count(is_number):
                self._refuse_mix(is_year, is_number & ~is_year & ~(is_packed & (numbers >= 1e7)), "years")
        self._refuse_mix(is_small, is_serial, "smaller numbers", "Excel's serial numbers of dates")
        for k in np.flatnonzero(is_packed):
            self._times[k] = _unpacked(numbers[k])
        self._refuse(
            self._where(lambda time: time == "unknown"),
            f"which is too large for a year or a period, and is not a date such as 20200531. {_YEAR_FIRST}.",
        )
        if (is_month := is_packed & (numbers < 1e6)).any():
            self.notes.append(f"{self._example(is_month)} is taken as a year and a month.")
        if is_serial.any():
            self._read_serials(numbers, is_serial)
        if (is_dated := is_date | is_packed | is_serial).any():
            self._refuse_mix(is_dated, is_small & ~is_year, "dates", "whole numbers")
            for k in np.flatnonzero(is_year):
                self._times[k] = months_of(int(numbers[k]), 1, "year")

    def _example(self, times: Bools) -> str:
        column, rows = self._first_with(times)
        return f"In {column.name}, a number such as {column.cells[rows].iloc[0]}"

    def _read_serials(self, numbers: Floats, is_serial: Bools) -> None:
        years, quarters = np.divmod(np.unique(numbers[is_serial]), 10)
        if len(years) > 1 and (np.isin(years, _USUAL_YEARS) & np.isin(quarters, (1, 2, 3, 4))).all():
            why = f"which could be years with their quarters, or Excel's serial numbers. {_YEAR_FIRST}, or as 2020Q2."
            self._refuse(is_serial, why)
        days = np.floor(numbers[is_serial]).astype(int) - _SERIAL_OF_1970
        for k, day in zip(np.flatnonzero(is_serial), days.tolist(), strict=True):
            self._times[k] = Days(day, day, "day")
        self.notes.append(
            f"{self._example(is_serial)} is taken as Excel's serial number of a date, so these run from "
            f"{date_of(int(days.min()))} to {date_of(int(days.max()))}."
        )

    def _refuse_mix(
        self, ours: Bools, theirs: Bools, our_kind: str, their_kind: str = "numbers that are not years"
    ) -> None:
        """Refuse two kinds of time that cannot be compared, and name the rows of the rarer kind."""
        if ours.any() and theirs.any():
            if self._count(ours) < self._count(theirs):
                ours, theirs, our_kind = theirs, ours, their_kind
            column, rows = self._first_with(ours)
            example = f"'{column.cells[rows].iloc[0]}'"
            example += "" if column is self._first_with(theirs)[0] else f" in {column.name}"
            why = f"which cannot be compared with {our_kind}, such as {example}. Correct it, or use one kind of time."
            self._refuse(theirs, why)

    def _settle_order(self) -> None:
        """Settle whether the day or the month comes first, by the cells that can be read in only one way."""
        if not (unordered := {k: time for k, time in enumerate(self._times) if isinstance(time, Unordered)}):
            return
        readings = [{k: time.read(day_first) for k, time in unordered.items()} for day_first in (True, False)]
        by_day, by_month, differs = (np.zeros(len(self._times), bool) for _ in range(3))
        for k in unordered:
            by_day[k], by_month[k] = (reading[k] != "impossible" for reading in readings)
            differs[k] = readings[0][k] != readings[1][k]
        self._refuse(
            self._where(lambda time: isinstance(time, Unordered)) & ~by_day & ~by_month,
            "which is not in the calendar. Correct it.",
        )
        needs_day, needs_month, lead = by_day & ~by_month, by_month & ~by_day, "day and month are ambiguous: "
        if needs_day.any() and needs_month.any():
            rare, common = sorted(((needs_day, "day"), (needs_month, "month")), key=lambda pair: self._count(pair[0]))
            why = f"with the {rare[1]} first, but {self._shown(common[0])}, with the {common[1]} first. {_YEAR_FIRST}."
            self._refuse(rare[0], why, lead)
        if not needs_day.any() and not needs_month.any():
            self._refuse(
                differs,
                f"and no date shows which comes first. {_YEAR_FIRST}, or convert them with pandas.to_datetime(dates, "
                "dayfirst=True) or dayfirst=False.",
                lead,
            )
        elif not (by_day & by_month).any():
            self._refuse_half_converted(len(set(unordered.values())), lead)
        reading = readings[int(needs_month.any())]
        self._refuse_year_first(unordered, reading)
        for k, time in reading.items():
            self._times[k] = time

    def _refuse_half_converted(self, texts: int, lead: str) -> None:
        """Refuse what a spreadsheet leaves when it expects the other order of day and month.

        It turns the dates that it can read into wrong ones, and keeps as text just those whose day is over 12.
        """
        is_day = self._where(lambda time: isinstance(time, Days) and time.unit == "day")
        dates = {date_of(time.first) for time in self._times if isinstance(time, Days) and time.unit == "day"}
        chance = _SHARE_OF_EARLY_DAYS ** len(dates) * (1 - _SHARE_OF_EARLY_DAYS) ** texts
        if len(dates) > 2 and all(date.day <= 12 for date in dates) and chance < 1e-3:
            self._refuse(
                is_day,
                "and all such dates have a day of 12 or less, while all those of another form have a later day. A "
                "spreadsheet has probably swapped their days and months. Import the original again, as text.",
                lead,
            )

    def _refuse_year_first(self, unordered: Mapping[int, Unordered], reading: Mapping[int, Time]) -> None:
        """Refuse dates such as 20-05-31 if they run into the future, and lie closer together with the year first."""
        if any(len(time.year) > 2 for time in unordered.values()):
            return
        others = [day_of(f"{time.left:02}", time.right, int(time.year)) for time in unordered.values()]
        ours, theirs = ([time.first for time in each if isinstance(time, Days)] for each in (reading.values(), others))
        is_future = date_of(max(ours)).year > datetime.date.today().year
        if is_future and len(theirs) == len(ours) and np.ptp(theirs) < np.ptp(ours):
            why = f"whose year could come first or last. {_YEAR_FIRST}, with all four digits."
            self._refuse(self._where(lambda time: isinstance(time, Unordered)), why)


def _unpacked(number: float) -> Time:
    """Read a number as yyyymm, as yyyymmdd, or as that with a time of day after it."""
    digits = f"{number:.0f}"
    if not digits.isdecimal() or int(digits[:4]) not in (_USUAL_YEARS if len(digits) != 8 else YEARS):
        return "unknown"
    if len(digits) == 6:
        return months_of(int(digits[:4]), int(digits[4:]), "month")
    return day_of(digits[:4], int(digits[4:6]), int(digits[6:8])) if len(digits) in (8, 12, 14) else "unknown"
