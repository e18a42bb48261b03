"""The time over which the records were sought."""

from contextlib import nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd

from ...arrays import Floats, Ints
from ...errors import InputError, about
from ...io.times import Spans
from ...space.periods import Periods, clipped_to, meet
from ...space.timing import Timing
from ..context import Context
from ..rows import Rows
from ..times import columns_of, spans_of

if TYPE_CHECKING:
    from .source import PresenceOnly


def overall(spans: Spans) -> Spans:
    """Return the one span that runs from the earliest of some to the latest."""
    return Spans(spans.first.min(keepdims=True), spans.last.max(keepdims=True), spans.unit)


@dataclass(frozen=True)
class SearchTime:
    """The periods that were searched, and how the records are counted in them. With no time there is one stretch."""

    timing: Timing | None
    """It has a row for each stretch of time in which records are counted: a period, or the whole search."""
    exposure: Floats
    """Each stretch is this many periods long."""
    of_records: Ints
    """Each record lies in this stretch."""

    @classmethod
    def timeless(cls, records: int) -> Self:
        return cls(None, np.ones(1), np.zeros(records, np.int64))

    @classmethod
    def of(cls, search: Spans, periods: Periods, records: Timing, is_dated: bool) -> Self:
        """Part a search into its periods, unless some record could be of any of several."""
        whole = Timing.of(periods, search)
        exposure = whole.shares.data / whole.shares.data.max()
        if records.spans_several.any() or not is_dated:
            return cls(whole, exposure.sum(keepdims=True), np.zeros(len(records), np.int64))
        return cls(Timing.at(periods, whole.held), exposure, np.searchsorted(whole.held, records.first))

    def __len__(self) -> int:
        return len(self.exposure)

    def repeated(self, count: int) -> Timing | None:
        """Return the timing of this many places, in one stretch after another."""
        return None if self.timing is None else self.timing[np.repeat(np.arange(len(self)), count)]


def given_search(source: "PresenceOnly") -> Spans:
    """Return the span of the search, where the arguments give it and the records do not."""
    if source.span is None and columns_of(source.time, source.table):
        raise InputError("there is no record to tell when the search was. Give span=(start, end).")
    with about("span") if source.span is not None else nullcontext():
        return spans_of(source.time if source.span is None else source.span, pd.DataFrame(index=[0]))


def search_time(source: "PresenceOnly", context: Context, rows: Rows) -> tuple[SearchTime, Timing | None]:
    """Return the time that was searched, and the records' own."""
    if (periods := context.region.periods) is None:
        return SearchTime.timeless(len(rows)), None
    if not len(rows):
        records = Timing.at(periods, [])
        return SearchTime.of(
            given_search(source), periods, records, bool(columns_of(source.time, source.table))
        ), records
    spans, is_dated = spans_of(source.time, rows.table), bool(columns_of(source.time, source.table))
    context.note(spans.note, warns=False)
    if source.span is None and is_dated:
        search = periods.whole(overall(spans))
        context.note(
            f"the search is taken to be even through all of {Timing.of(periods, search).labels[0]}. If it began or "
            f"ended within a {periods.noun}, give span.",
            warns=False,
        )
    elif (bad := ~meet(spans, search := given_search(source))).any():
        raise InputError(
            f"the records in {rows.named(bad)} are from outside span. Widen it, or remove them.", rows.cells(bad)
        )
    records = Timing.of(periods, clipped_to(spans, search))
    return SearchTime.of(search, periods, records, is_dated), records
