"""Converts the text columns of an eBird or GBIF download to numbers, truth values and places."""

from collections.abc import Callable, Collection

import numpy as np
import pandas as pd

from ..arrays import Array, Bools, Bounds, Floats
from ..errors import InputError
from .cells import NO_NUMBER, NO_WORDS, YES_WORDS, are_codes

_FLAGS = dict.fromkeys(YES_WORDS | {"1", "1.0"}, 1.0) | dict.fromkeys(NO_WORDS | {"0", "0.0"}, 0.0)
"""A download's cells are text, so digits are listed too. Its flags, such as "approved", take no words for presence."""


def by_value(cells: pd.Series, function: Callable[[str], object], empty: object) -> Array:
    """Returns `function` of each cell's text, and `empty` for an empty cell. Each distinct cell is evaluated once."""
    codes, distinct = pd.factorize(cells)
    results = [function(str(cell).strip()) for cell in distinct]
    return np.array([*results, empty], dtype=object if empty is None else type(empty))[codes]


def numbers_of(cells: pd.Series, keys: pd.Series) -> Floats:
    """Returns a column as floats. A fault is named by its record's entry in `keys`, not by its line."""
    codes, distinct = pd.factorize(cells)
    values = pd.to_numeric(pd.Series(distinct), errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    for code in np.flatnonzero(np.isnan(values)):
        if str(distinct[code]).strip() not in NO_NUMBER:
            raise InputError(
                f"{cells.name} is not a number in the record {keys.iloc[np.argmax(codes == code)]} "
                f"('{distinct[code]}'). Correct it, or download the file again."
            )
    return np.append(values, np.nan)[codes]


def numbers_among(cells: pd.Series) -> Floats:
    """Returns a column as floats, with NaN for each cell that is not a number."""
    codes, distinct = pd.factorize(cells)
    values = pd.to_numeric(pd.Series(distinct, dtype=object), errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return np.append(values, np.nan)[codes]


def flags_among(cells: pd.Series) -> Floats:
    """Returns a column of truth values as 1 and 0, however they are spelt, with NaN for each cell that is not one."""
    return by_value(cells, lambda cell: _FLAGS.get(cell.lower(), np.nan), np.nan)


def flags_of(cells: pd.Series, keys: pd.Series) -> Floats:
    """Returns a column of truth values as 1 and 0, with NaN for empty cells. Any other word is an error."""
    flags = flags_among(cells)
    if (unread := np.isnan(flags) & is_filled(cells)).any():
        row = int(np.argmax(unread))
        raise InputError(
            f"{cells.name} is '{cells.iloc[row]}' in the record {keys.iloc[row]}, not 1 or 0. "
            "Correct it, or download the file again."
        )
    return flags


def is_filled(cells: pd.Series) -> Bools:
    """Returns which cells are neither empty nor a mark for a missing value, such as R's `NA`."""
    return by_value(cells, lambda cell: cell not in NO_NUMBER, False)


def without_na(chunk: pd.DataFrame) -> pd.DataFrame:
    """Returns the chunk with R's `NA` as an empty cell, but for country codes, where it is Namibia."""
    marked = {name: chunk[name].isin(["NA"]) for name in chunk if "country" not in name.lower()}
    return chunk.assign(**{name: chunk[name].mask(marks) for name, marks in marked.items() if marks.any()})


def with_numbers(table: pd.DataFrame, columns: Collection[str]) -> pd.DataFrame:
    """Returns the table with each of `columns` as numbers, unless it holds text or codes such as `007`."""
    for name in columns:
        if (values := pd.to_numeric(table[name], errors="coerce")).count() == table[name].count():
            texts = [cell for cell in table[name].dropna().unique() if isinstance(cell, str)]
            if not are_codes(texts):
                table = table.assign(**{name: values})
    return table


def within(bounds: Bounds | None, longitude: Floats, latitude: Floats) -> Bools:
    """Returns which points lie within the bounds. Bounds whose west is beyond their east cross the antimeridian."""
    if bounds is None:
        return np.ones(len(longitude), dtype=bool)
    west, south, east, north = bounds
    across = (longitude >= west) & (longitude <= east) if west <= east else (longitude >= west) | (longitude <= east)
    return across & (latitude >= south) & (latitude <= north)
