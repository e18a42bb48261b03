"""A source's `time` argument: a column or a value, or a pair of those for a start and an end."""

import datetime
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from ..errors import InputError, about, is_number
from ..io.columns import column_in
from ..io.times import Spans, spans_in

Moment: TypeAlias = str | int | datetime.date | np.datetime64 | pd.Period
TimeLike: TypeAlias = Moment | Sequence[Moment] | None


def checked_time(argument: str, given: object) -> str | int | tuple[str | int, ...] | None:
    """Return a time, or a pair of them, with each date as text, which can be saved."""

    def plain(moment: object) -> str | int:
        if is_number(moment) and moment == int(moment):
            return int(moment)
        if isinstance(moment, pd.Period) and moment.freqstr.startswith("W"):
            return f"{moment.start_time.date()}/{moment.end_time.date()}"
        if isinstance(moment, str | datetime.date | np.datetime64 | pd.Period) and not pd.isna(moment):
            return str(moment)
        raise InputError(f"{argument} must be a column's name, a whole number or a date, not {moment!r:.60}.")

    if given is None:
        return None
    if not isinstance(given, list | tuple | range | np.ndarray | pd.Index | pd.Series):
        return plain(given)
    if len(given) != 2 or isinstance(given, range):
        raise InputError(
            f"{argument} must be one column or value, or a pair (start, end) such as (2001, 2005). To give each row "
            "its own, put them in the table and name the column."
        )
    return tuple(map(plain, given))


def ends_of(time: TimeLike) -> list[Moment]:
    """Return the one or two parts of a time, or none."""
    return [] if time is None else list(time) if isinstance(time, list | tuple) else [time]


def _is_value(moment: Moment) -> bool:
    """Say whether a part of a time can be read by itself. Text with no digit can only be the name of a column."""
    try:
        return any(map(str.isdigit, str(moment))) and len(spans_in(pd.Series([moment], dtype=object))) > 0
    except InputError:
        return not any(map(str.isalpha, str(moment)))


def columns_of(time: TimeLike, *tables: pd.DataFrame) -> list[str]:
    """Return the parts of a time that are the names of columns, whether or not the tables have them."""
    names = (each for each in ends_of(time) if isinstance(each, str))
    return [name for name in names if any(name in table for table in tables) or not _is_value(name)]


def spans_of(time: TimeLike, table: pd.DataFrame) -> Spans:
    """Read each row's time."""
    columns = columns_of(time, table)
    # A value is read once, so that a fault in it is not put down to every row.
    index = table.index if columns else pd.RangeIndex(1)
    with about("time"):
        parts = [
            column_in(table, str(each)) if each in columns else pd.Series(each, index, dtype=object, name="time")
            for each in ends_of(time)
        ]
        spans = spans_in(*parts)
    return (
        spans if columns else replace(spans, first=spans.first.repeat(len(table)), last=spans.last.repeat(len(table)))
    )
