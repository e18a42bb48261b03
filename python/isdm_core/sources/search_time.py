"""The time over which presence-only records were sought."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from ..arrays import Floats, Ints
from ..io.times import Spans
from ..space.periods import Periods
from ..space.timing import Timing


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
