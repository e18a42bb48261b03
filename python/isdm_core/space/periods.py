"""A model's periods. Intensity is constant within each, as it is within a cell of a layer."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self, TypeAlias, get_args

import numpy as np
import pandas as pd
from scipy import sparse

from ..arrays import Array, Bools, Floats, Ints, Values, offsets, runs
from ..errors import InputError, about, listing, require_choice
from ..io.times import YEARS, Spans, Unit, spans_in

PERIOD = "period"
"""In a model with time, every formula has this covariate."""
MOST_PERIODS = 10_000
TIME_REMEDY = 'Give each source its time, as in time="year".'

Label: TypeAlias = int | str
"""A period is called by its whole number or its year, or by text such as `2020Q1`, `2020-05` or `2020-W07`."""
PeriodsLike: TypeAlias = str | Iterable[object] | None
"""Periods are given as a unit, such as `"quarter"`, or as a list."""

_MONTHS = {"year": 12, "quarter": 3, "month": 1}
_EPOCH_MONTH = 1970 * 12
_DAYS_SINCE_MONDAY = 3
"""1 January 1970 was a Thursday."""


def _holding(unit: Unit, days: Ints) -> Ints:
    """Return the ordinal of the unit that holds each day since 1970. A year's ordinal is the year itself."""
    if unit in _MONTHS:
        return (days.astype("M8[D]").astype("M8[M]").astype(np.int64) + _EPOCH_MONTH) // _MONTHS[unit]
    return (days + _DAYS_SINCE_MONDAY) // 7 if unit == "week" else days


def _first_day(unit: Unit, ordinals: Ints) -> Ints:
    if unit in _MONTHS:
        return (ordinals * _MONTHS[unit] - _EPOCH_MONTH).astype("M8[M]").astype("M8[D]").astype(np.int64)
    return 7 * ordinals - _DAYS_SINCE_MONDAY if unit == "week" else ordinals


def _label(unit: Unit | None, ordinal: int) -> Label:
    if unit is None or unit == "year":
        return ordinal
    day = _first_day(unit, np.array([ordinal])).astype("M8[D]")[0].item()
    if unit == "week":
        return f"{day.isocalendar().year}-W{day.isocalendar().week:02}"
    return f"{day.year}Q{ordinal % 4 + 1}" if unit == "quarter" else day.isoformat()[: 7 if unit == "month" else 10]


def are_years(spans: Spans) -> bool:
    """Say whether spans are whole numbers that can be taken as years."""
    return spans.unit is None and bool(((spans.first >= YEARS.start) & (spans.last < YEARS.stop)).all())


def usual_unit(spans: Iterable[Spans]) -> Unit | None:
    """Return the default unit of periods: the year, unless all the times are whole numbers that are not years."""
    return "year" if any(each.unit is not None or are_years(each) for each in spans) else None


def meet(spans: Spans, other: Spans) -> Bools:
    """Say which spans have any time in common with another."""
    are_numbers = spans.unit is None and other.unit is None
    (first, last), (start, end) = (
        (each.first, each.last) if are_numbers else _in_days(each) for each in (spans, other)
    )
    return (first <= end) & (start <= last)


def clipped_to(spans: Spans, other: Spans) -> Spans:
    """Return the parts of spans that lie within another, which they all meet."""
    if spans.unit is None and other.unit is None:
        return Spans(np.maximum(spans.first, other.first), np.minimum(spans.last, other.last))
    (first, last), (start, end) = _in_days(spans), _in_days(other)
    return Spans(np.maximum(first, start), np.minimum(last, end), "day")


def _in_days(spans: Spans) -> tuple[Ints, Ints]:
    if spans.unit is not None:
        return spans.first, spans.last
    return _first_day("year", spans.first), _first_day("year", spans.last + 1) - 1


def _ends(unit: Unit | None, spans: Spans) -> tuple[Ints, Ints]:
    """Return the ordinals of the first and the last period that each span touches."""
    if unit is None:
        if spans.unit is not None:
            raise InputError("these are dates, but the periods are whole numbers that are not years. Use one kind.")
        return spans.first, spans.last
    if spans.unit is None and not are_years(spans):
        shown = listing(np.unique(spans.first), 3)
        raise InputError(f"the times ({shown}) are neither years nor dates, so they lie in no {unit}. Use one kind.")
    first, last = _in_days(spans)
    return _holding(unit, first), _holding(unit, last)


@dataclass(frozen=True)
class Periods:
    """Some whole numbers, years, quarters, months, weeks or days, in order. There may be gaps between them."""

    unit: Unit | None
    """There is no unit where the periods are whole numbers other than years."""
    ordinals: tuple[int, ...]
    """Successive periods have successive ordinals, so the difference of two is the gap between them."""
    aliases: tuple[str, ...] = field(default=(), compare=False)
    """These columns of the surveys, such as `year`, are the period itself. Formulas may call it by their names."""

    @classmethod
    def held_by(cls, unit: Unit | None, spans: Iterable[Spans]) -> Self:
        """Make the periods that any of the spans touches."""
        ends = np.unique(np.hstack([np.empty((2, 0), np.int64), *(_ends(unit, each) for each in spans)]), axis=1)
        sizes = ends[1] - ends[0] + 1
        if sizes.max(initial=0) > MOST_PERIODS or len(ordinals := np.unique(runs(ends[0], sizes))) > MOST_PERIODS:
            raise InputError(
                f"the times run from {_label(unit, int(ends.min()))} to {_label(unit, int(ends.max()))}, over more "
                f"than the limit of {MOST_PERIODS:,} periods. Correct any slip in them, or use longer periods."
            )
        return cls(unit, tuple(ordinals.tolist()))

    @classmethod
    def listed(cls, given: Iterable[object]) -> Self:
        """Make the periods of a list, whose entries also say what their unit is."""
        entries = pd.Series(list(given), dtype=object, name="periods")
        if not len(entries):
            raise InputError("the list is empty. Leave it out, to take the periods from the surveys.")
        spans = spans_in(entries, is_argument=True)
        return cls.held_by("year" if are_years(spans) else spans.unit, [spans])

    def __len__(self) -> int:
        return len(self.ordinals)

    @property
    def noun(self) -> str:
        return self.unit or PERIOD

    @cached_property
    def labels(self) -> list[Label]:
        return [_label(self.unit, ordinal) for ordinal in self.ordinals]

    @property
    def index(self) -> pd.Index:
        return pd.Index(self.labels, name=PERIOD)

    @cached_property
    def numbers(self) -> Floats:
        """Give the covariate `period`: the whole number or the year itself, or else a count from 1 at the first."""
        ordinals = np.array(self.ordinals, float)
        return ordinals if self.unit in (None, "year") else ordinals - ordinals[0] + 1

    @property
    def names(self) -> tuple[str, ...]:
        return PERIOD, *self.aliases

    def values(self, positions: Array) -> Values:
        """Return the covariate `period` at some positions, under each of its names."""
        return {name: self.numbers[positions] for name in self.names}

    def label_of(self, number: float) -> Label:
        """Return the label of the period at which the covariate `period` has this value."""
        return _label(self.unit, round(number - self.numbers[0]) + self.ordinals[0])

    @property
    def days(self) -> tuple[Array, Array] | None:
        """Give each period's first day and the day after its last, unless the periods are not of the calendar."""
        if self.unit is None:
            return None
        first, after = (_first_day(self.unit, np.array(self.ordinals) + k).astype("M8[D]") for k in (0, 1))
        return first, after

    def describe(self) -> str:
        """Return words such as `9 years from 2003 to 2017`."""
        if len(self) == 1:
            return f"the one {self.noun} {self.labels[0]}"
        return f"{len(self):,} {self.noun}s from {self.labels[0]} to {self.labels[-1]}"

    def overlaps(self, spans: Spans) -> sparse.csr_array:
        """Return how long each span spends in each period: in days, or in periods if those are its whole numbers."""
        first, last = _ends(self.unit, spans)
        ordinals = np.array(self.ordinals)
        start = np.searchsorted(ordinals, first)
        sizes = np.searchsorted(ordinals, last, side="right") - start
        position, lengths = runs(start, sizes), np.ones(sizes.sum())
        if self.unit is not None and (spans.unit is not None or self.unit != "year"):
            (begin, end), within = (np.repeat(each, sizes) for each in _in_days(spans)), ordinals[position]
            after = np.minimum(end + 1, _first_day(self.unit, within + 1))
            lengths = (after - np.maximum(begin, _first_day(self.unit, within))).astype(float)
        return sparse.csr_array((lengths, position, offsets(sizes)), shape=(len(spans), len(self)))

    def whole(self, spans: Spans) -> Spans:
        """Return the spans widened to the ends of their first and last periods."""
        first, last = _ends(self.unit, spans)
        if self.unit is None or self.unit == "year":
            return Spans(first, last)
        return Spans(_first_day(self.unit, first), _first_day(self.unit, last + 1) - 1, self.unit)

    def lacking(self, spans: Spans) -> list[Label]:
        """Return the labels of the periods that the spans touch, but that are not among these."""
        touched = Periods.held_by(self.unit, [spans]).ordinals
        return [_label(self.unit, ordinal) for ordinal in sorted(set(touched) - set(self.ordinals))]

    def positions(self, given: pd.Series) -> Ints:
        """Return the position of the period that each cell names, by its label or by a date within it."""
        spans = spans_in(given)
        first, last = _ends(self.unit, spans)
        if (is_long := first != last).any():
            raise InputError(
                f"{given.iloc[is_long.argmax()]} is longer than one {self.noun}. Name one, such as {self.labels[0]}."
            )
        if absent := self.lacking(spans):
            raise InputError(
                f"the model has no period {listing(absent)}. It has {self.describe()}. To fill a gap or to forecast, "
                "list it in the model's periods."
            )
        return np.searchsorted(self.ordinals, first)

    def position(self, given: object, argument: str = PERIOD) -> int:
        """Return the position of the one period that an argument names."""
        with about(argument):
            return int(self.positions(pd.Series([given], dtype=object, name=argument))[0])

    def chosen(self, given: object) -> Sequence[int]:
        """Return the positions of one period, of a list of them, or by default of all."""
        if given is None:
            return range(len(self))
        entries = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        if not entries:
            raise InputError("period is an empty list. Leave it out for all the periods.")
        return list(dict.fromkeys(self.position(each) for each in entries))


def unit_named(name: str) -> Unit:
    """Check the name of a unit, which may be in the plural."""
    singular = name.strip().casefold().removesuffix("s")
    require_choice("periods", singular if singular in get_args(Unit) else name, get_args(Unit))
    return next(unit for unit in get_args(Unit) if unit == singular)
