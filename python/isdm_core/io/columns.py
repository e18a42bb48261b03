"""Reads one column of a table as numbers, durations or dates."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from ..errors import Cells, InputError, quoted, rows_named, suggestion
from .cells import NO_NUMBER, is_number


def with_plain_types(table: pd.DataFrame) -> pd.DataFrame:
    """Returns the table with durations in NumPy's type, and pandas' text and categories in place of Arrow's."""
    changed = {}
    for name, column in table.items():
        is_arrow = isinstance(column.dtype, pd.ArrowDtype)
        if (is_arrow or column.dtype == object) and holds_durations(column):
            changed[name] = pd.to_timedelta(column.astype(object).where(column.notna(), None))
        elif is_arrow and str(column.dtype).startswith(("string", "large_string", "dictionary")):
            changed[name] = column.astype(object).astype("category" if "dictionary" in str(column.dtype) else "string")
    table = table.copy() if changed else table
    for name, column in changed.items():
        table[name] = column
    return table


def column_in(table: pd.DataFrame, name: str) -> pd.Series:
    if not isinstance(name, Hashable):
        raise InputError(f"expected the name of a column, not a {type(name).__name__}. Put its values in the table.")
    if not isinstance(name, str | int) or name not in table.columns:
        raise InputError(f"there is no column '{name}'. {suggestion(name, table.columns)}", Cells([name]))
    return table[name]


def holds_durations(column: pd.Series) -> bool:
    return column.dtype.kind == "m" or (column.dtype == object and pd.api.types.infer_dtype(column) == "timedelta")


def dates_in(column: pd.Series) -> pd.Series | None:
    """Returns a column as dates, or `None` unless all its filled cells are dates or text such as 2020-05-31."""
    if column.dtype.kind == "M":
        return pd.to_datetime(column, utc=True)
    text = column.astype(object).map(str, na_action="ignore").astype("string").str.strip()
    if not text.count() or not text.dropna().str.match(r"\d{4}-\d\d-\d\d").all():
        return None
    dates = pd.to_datetime(text, format="ISO8601", errors="coerce", utc=True)
    return dates if dates.count() == text.count() else None


def numbers_in(table: pd.DataFrame, name: str) -> np.ndarray:
    """Returns a column as floats, with NaN for empty cells and with durations in hours. Text is an error."""
    column = column_in(table, name)
    if pd.api.types.is_datetime64_any_dtype(column):
        raise InputError(f"column '{name}' holds dates. Convert them to numbers, such as the day of the year.")
    if holds_durations(column):
        return (pd.to_timedelta(column).dt.total_seconds() / 3600).to_numpy(dtype=float, na_value=np.nan, copy=True)
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan, copy=True)
    if pd.api.types.is_numeric_dtype(column):
        return values
    unread = column[np.isnan(values) & column.notna().to_numpy()]
    unread = unread[~unread.astype(str).str.strip().isin(NO_NUMBER)]
    if len(unread):
        # One word keeps a whole column as text, and the decimal commas beside it are not at fault.
        if (words := ~unread.map(is_number).astype(bool)).any():
            unread = unread[words.to_numpy()]
        raise InputError(
            f"column '{name}' is not a number in {rows_named(unread.index)} ({quoted(unread.unique(), 3)}). "
            "Write plain numbers, with a point for decimals.",
            Cells([name], unread.index),
        )
    return values
