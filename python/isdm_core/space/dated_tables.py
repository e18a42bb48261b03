"""Tables of cells whose rows belong to different times."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from ..arrays import Array, Floats, Ints
from ..errors import InputError
from ..io.conventions import column_called
from ..io.names import folded
from ..io.steps import Steps
from ..io.times import Spans, spans_in
from .cell_tables import CellTable
from .layers import Layer
from .periods import PERIOD

_COLUMNS = (PERIOD, "date", "time", "year", "yr", "quarter", "month", "week", "day", "season")
"""The first of these columns that differs between the rows and can be read dates them."""
_PARTS_OF_YEAR = {("month", "day"): "{}-{}-{}", ("month",): "{}-{}", ("quarter",): "{}Q{}", ("week",): "{}-W{}"}


@dataclass(frozen=True, eq=False)
class DatedRows:
    """The step in time of each row of a table."""

    column: str
    step: Ints
    steps: Steps
    fault: str | None = None
    """These words say why the column cannot be read as times. All rows then have one step, which means nothing."""

    @classmethod
    def of(cls, table: pd.DataFrame) -> Self | None:
        """Date the rows by `period` or by another obvious column, if the table has one that differs between rows."""
        unread = None
        for name in _COLUMNS:
            column, is_year = column_called(table, name), name in ("year", "yr")
            if column is None or (not is_year and table[column].nunique(dropna=False) < 2):
                continue
            try:
                spans = _with_parts_of_year(table, column) if is_year else spans_in(table[column])
            except InputError as error:
                if (is_year or name in (PERIOD, "date")) and unread is None:
                    unread = cls(column, np.zeros(len(table), np.int64), Steps.unknown(1), str(error))
                if is_year or name == PERIOD:
                    break
                continue
            step, ends = pd.factorize(spans.first + 1j * spans.last)
            if len(ends) > 1:
                distinct = replace(spans, first=ends.real.astype(np.int64), last=ends.imag.astype(np.int64))
                return cls(column, step.astype(np.int64), Steps.of(distinct))
        if unread is None and (column := column_called(table, PERIOD)) is not None:
            with suppress(InputError):
                return cls(column, np.zeros(len(table), np.int64), Steps.of(spans_in(table[column].iloc[:1])))
        return unread

    @property
    def is_declared(self) -> bool:
        """Say whether the column is `period`, which dates the rows even where no place is repeated."""
        return folded(self.column) == PERIOD and self.fault is None

    @cached_property
    def rows(self) -> list[Ints]:
        """List the positions of each step's rows."""
        return np.split(np.argsort(self.step, kind="stable"), np.cumsum(np.bincount(self.step))[:-1])

    def layers(self, cells: CellTable, values: Floats, labels: Array | None) -> tuple[list[Layer], int]:
        """Return a column's layer in each step, and the number of cells whose rows differ within a step."""
        count, layers, differing = cells.count, [], np.zeros(cells.count, bool)
        for rows in self.rows:
            cell, column = cells.cell[rows], np.full(count, np.nan)
            column[cell] = values[rows]
            if not np.allclose(column[cell], values[rows], rtol=1e-6, atol=0, equal_nan=True):
                groups = pd.Series(values[rows]).groupby(cell)
                low, high = groups.min(), groups.max()
                differs = ~np.isclose(low, high, rtol=1e-6, atol=0, equal_nan=True)
                column[low.index] = np.where(differs & (labels is None), groups.mean(), low)
                differing[low.index[differs]] = True
            layers.append(cells.layer(column, labels))
        return layers, int(differing.sum())


def _with_parts_of_year(table: pd.DataFrame, year: str) -> Spans:
    """Return the rows' years, narrowed by any columns that number the month, the quarter or the week."""
    for names, form in _PARTS_OF_YEAR.items():
        columns = [year, *filter(None, (column_called(table, name) for name in names))]
        if len(columns) > len(names) and any(table[column].nunique() > 1 for column in columns[1:]):
            codes, distinct = pd.MultiIndex.from_frame(table[columns]).factorize()
            words = ([str(part).removesuffix(".0").lstrip("QqWw") for part in parts] for parts in distinct)
            with suppress(InputError):
                return spans_in(pd.Series(np.array([form.format(*each) for each in words], object)[codes], name=year))
    return spans_in(table[year])
