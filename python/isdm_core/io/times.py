"""Reads columns of times as spans: of whole numbers, or of days."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from ..arrays import Ints
from ..errors import Cells, InputError, quoted, rows_named
from .columns import dates_in

Unit = Literal["year", "quarter", "month", "week", "day"]

_FREQUENCIES: dict[str, Unit] = {r"\d{4}Q[1-4]": "quarter", r"\d{4}-\d\d": "month"}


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


def spans_in(start: pd.Series, end: pd.Series | None = None) -> Spans:
    """Read a column of times, or a column of starts with one of ends. The columns' names and index go in messages."""
    starts = _spans_in(start)
    if end is None:
        return starts
    ends = _spans_in(end)
    if (bad := ends.last < starts.first).any():
        raise InputError(
            f"the end is before the start in {rows_named(start.index[bad])}. Correct one of them.",
            Cells([start.name, end.name], start.index[bad]),
        )
    return Spans(starts.first, ends.last, starts.unit)


def _spans_in(cells: pd.Series) -> Spans:
    numbers = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
    if cells.dtype.kind != "M" and (numbers % 1 == 0).all():
        return Spans(numbers.astype(np.int64), numbers.astype(np.int64))
    for pattern, unit in _FREQUENCIES.items():
        if all(re.fullmatch(pattern, str(cell)) for cell in cells.unique()):
            named = pd.PeriodIndex(cells.astype(str), freq=unit[0].upper())
            return Spans(named.asfreq("D", "start").asi8, named.asfreq("D", "end").asi8, unit)
    if (dates := dates_in(cells)) is None or dates.isna().any():
        raise InputError(f"column '{cells.name}' holds {quoted(cells.unique(), 3)}, which are not all times.")
    days = dates.dt.tz_localize(None).to_numpy("datetime64[D]").astype(np.int64)
    return Spans(days, days, "day")
