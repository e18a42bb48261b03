"""Stand-ins for a source's bad cells, so that `isdm check` can go on to its next fault. They are never fitted."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from ..arrays import Bools
from ..errors import Cells, InputError, nearest
from ..io.tables import has_geometry
from ..sources.base import Source


def patched(source: Source, cells: Cells) -> Source | None:
    """Return the source with something acceptable in `cells`, if that can be done."""
    try:
        tables = {key: table for key, table in source.tables.items() if isinstance(table, pd.DataFrame)}
    except InputError:
        return None
    changed = _with_column(source, tables, cells) if cells.rows is None else _with_rows(tables, cells)
    return replace(source, **tables | changed) if changed else None


def _with_column(source: Source, tables: dict[str, pd.DataFrame], cells: Cells) -> dict[str, pd.DataFrame]:
    """Add the missing column to each table that lacks it: a copy of the one likely meant, or else plain numbers."""
    name, changed = cells.missing_column, {}
    for key, table in tables.items():
        if name in table:
            continue
        if (meant := nearest(name, table.columns)) is not None:
            stand_in = table[meant]
        elif name in np.ravel(getattr(source, "on", None) or ()):  # made-up keys would not join
            return {}
        else:  # a covariate must vary
            stand_in = np.linspace(1, 2, len(table)) if cells.of == "formula" else 1
        changed[key] = table.assign(**{str(name): stand_in})
    return changed


def _with_rows(tables: dict[str, pd.DataFrame], cells: Cells) -> dict[str, pd.DataFrame]:
    """Return the first table that has the bad cells, with those filled from its other rows."""
    for key, table in tables.items():
        if cells.of and key not in cells.of:
            continue
        columns = list(cells.columns) or ([table.active_geometry_name] if has_geometry(table) else [])
        bad = table.index.isin(cells.rows)
        if columns and set(columns) <= set(table) and bad.any() and (cells.columns or not bad.all()):
            return {key: _filled(table, columns, bad)}
    return {}


def _filled(table: pd.DataFrame, columns: list[Hashable], bad: Bools) -> pd.DataFrame:
    """Return the table with each column's commonest good value in the bad rows."""
    table = table.copy()
    for column in columns:
        good = table[column][~bad].dropna()
        if not len(good):
            table[column] = 1
        else:
            usual = good.index[0] if good.dtype == "geometry" else (good == good.mode().iloc[0]).idxmax()
            table.loc[bad, column] = table.loc[usual, column]
    return table
