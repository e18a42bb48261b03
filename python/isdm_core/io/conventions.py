"""Columns that known formats define, and that would change the answer if they were passed over."""

from collections.abc import Collection, Iterator

import pandas as pd

from ..errors import counted, quoted
from .names import folded
from .raw_downloads import raw_download_doubt

_SPECIES = ("species", "scientificname", "commonname", "speciescode", "speciesname", "taxon")
_RECORD_KEYS = ("gbifid", "occurrenceid", "checklist")
_MULTIPLIERS = ("cuerate", "multiplier", "samplefraction")


def column_called(table: pd.DataFrame, *names: str) -> str | None:
    """Returns the first column whose header, once passed through `folded`, is one of `names`."""
    return unused_column(table, (), *names)


def unused_column(table: pd.DataFrame, used: Collection[object], *names: str) -> str | None:
    """Returns the first column whose header, once passed through `folded`, is one of `names` and is not in `used`."""
    headers = {folded(header): header for header in reversed(table.columns)}
    return next((headers[name] for name in names if name in headers and headers[name] not in used), None)


def doubts_about(table: pd.DataFrame, used: Collection[object]) -> Iterator[str]:
    """Yields warnings of what a source's table may hold by mistake. `used` are the columns that the model names."""
    status = column_called(table, "occurrencestatus")
    # A model that uses the status column treats absences rightly, so they need no warning.
    if status is not None and status in used:
        table = table.drop(columns=status)
    if (doubt := raw_download_doubt(table)) is not None:
        yield doubt
        return
    species = column_called(table, *_SPECIES)
    kinds = () if species is None or pd.api.types.is_numeric_dtype(table[species]) else table[species].dropna().unique()
    if len(kinds) > 1 and species not in used:
        yield (
            f"the column '{species}' holds {len(kinds):,} species ({quoted(kinds, 3)}), which are taken as one. If "
            "that is not meant, keep the rows of one, or use isdm.fit_many."
        )
    key = unused_column(table, used, *_RECORD_KEYS)
    if key is not None and len(kinds) <= 1 and (repeats := int(table[key].dropna().duplicated().sum())):
        yield f"{counted(repeats, 'row')} repeat the '{key}' of an earlier one, and count again. Remove any copies."
    if (multiplier := unused_column(table, used, *_MULTIPLIERS)) is not None:
        yield f"the column '{multiplier}' is not used. If it scales the counts or the effort, work it into effort."
