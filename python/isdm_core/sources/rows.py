"""Checked access to a source's table. Every failure names the column, the rows and the remedy."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd
import pyproj

from ..arrays import Array, Bools, Floats, Ints
from ..errors import Cells, InputError, is_number, listing, quoted, rows_named
from ..io.cells import tidied
from ..io.tables import column_in, has_geometry, numbers_in
from ..space.covariates import doubt_na, is_numeric
from .base import Column

_YES = ["yes", "y", "true", "t", "present", "presence", "detected", "ja", "oui", "si", "sí", "sim", "wahr", "vrai"]
_NO = ["no", "n", "false", "f", "absent", "absence", "not detected", "nein", "nee", "non", "não", "falsch", "faux"]
_WORDS = dict.fromkeys(_YES, 1) | dict.fromkeys(_NO, 0)


@dataclass(frozen=True)
class Rows:
    table: pd.DataFrame
    positions: Ints
    """Where each row stands in the table that was given."""
    of: str = ""
    """Which table this is, for a source with two: " of the sightings"."""

    @classmethod
    def all(cls, table: pd.DataFrame, of: str = "") -> "Rows":
        return cls(table, np.arange(len(table)), of)

    def __len__(self) -> int:
        return len(self.table)

    def __getitem__(self, which: Array) -> "Rows":
        if which.dtype == bool and which.all():
            return self
        return replace(self, table=self.table.iloc[which], positions=self.positions[which])

    @property
    def labels(self) -> Array:
        return self.table.index.to_numpy()

    @property
    def geometry(self) -> Array | None:
        return self.table.geometry.to_numpy() if has_geometry(self.table) else None

    @property
    def crs(self) -> pyproj.CRS | None:
        return self.table.crs if has_geometry(self.table) else None

    def named(self, which: Array) -> str:
        return rows_named(self.labels[which]) + self.of

    def cells(self, which: Array, *columns: Any) -> Cells:
        return Cells([column for column in columns if isinstance(column, str)], self.labels[which], self.of)

    def refuse(self, column: str, fault: str, which: Bools, remedy: str) -> NoReturn:
        found = self.table[column][which].dropna().unique()
        shown = listing((f"{value:g}" if is_number(value) else value for value in found), 4)
        raise InputError(
            f"column '{column}' {fault} in {self.named(which)}{f' ({shown})' if shown else ''}. {remedy}",
            self.cells(which, column),
        )

    def numbers(self, column: str, what: str, *, empty: bool = False, whole: bool = False, zero: bool = True) -> Floats:
        """A column of amounts, which cannot be negative. `what` names them in the plural, as in "Counts"."""
        values = numbers_in(self.table, column)
        if not empty and (bad := np.isnan(values)).any():
            self.refuse(column, "is empty", bad, "Fill it in, or remove a row that was not surveyed.")
        if (bad := values < 0).any():
            self.refuse(column, "is negative", bad, f"{what} must be {'0 or more' if zero else 'above 0'}.")
        if not zero and (bad := values == 0).any():
            self.refuse(column, "is 0", bad, f"{what} must be above 0.")
        if (bad := values > 1e18).any():
            self.refuse(column, "is infinite or too large", bad, "Correct it.")
        if whole and (bad := np.abs(values - np.rint(values)) > 1e-9).any():
            self.refuse(column, "is not a whole number", bad, f"{what} must be whole numbers.")
        return np.rint(values) if whole else values

    def amount(self, argument: str, given: Column, *, zero: bool = False, **checks: bool) -> Floats:
        """An argument that is a column's name or one number. `None` means 1."""
        if isinstance(given, str):
            return self.numbers(given, f"Values of {argument}", zero=zero, **checks)
        given = 1.0 if given is None else given
        if not is_number(given) or given < 0 or (given == 0 and not zero) or (checks.get("whole") and given % 1):
            kind = "whole number" if checks.get("whole") else "number"
            raise InputError(f"{argument} must be the name of a column or a {kind} above 0, not {given!r}.")
        return np.full(len(self), float(given))

    def flags(self, column: str, *, empty: bool = False) -> Floats:
        """A column of 0 and 1, or of yes and no."""
        cells = column_in(self.table, column)
        if not pd.api.types.is_numeric_dtype(cells):
            cells = cells.astype(object).map(lambda cell: _WORDS.get(str(cell).strip().casefold(), cell))
        values = Rows(cells.to_frame(column), self.positions, self.of).numbers(column, "Detections", empty=empty)
        if (bad := ~np.isin(values, (0, 1)) & ~np.isnan(values)).any():
            self.refuse(
                column, "is neither 0 nor 1", bad, "Write 1 where the species was found and 0 where it was not."
            )
        return values

    def covariate(self, column: str, categorical: bool = False) -> Array:
        cells = column_in(self.table, column)
        if (
            pd.api.types.is_numeric_dtype(cells)
            or pd.api.types.is_datetime64_any_dtype(cells)
            or (is_numeric(cells) and not categorical)
        ):
            values = numbers_in(self.table, column)
            bad = ~np.isfinite(values)
        else:
            doubt_na(cells)
            values = cells.to_numpy(dtype=object)
            bad = (cells.isna() | (cells.astype(str).str.strip() == "")).to_numpy()
        if bad.any():
            self.refuse(column, "is empty or infinite", bad, "Fill the covariate in, or remove those rows.")
        return values

    def keys(self, on: str | Sequence[str]) -> pd.Index:
        """What identifies each row, as text."""
        parts = []
        for column in [on] if isinstance(on, str) else on:
            cells = column_in(self.table, column)
            if (bad := (cells.isna() | cells.isin([""])).to_numpy()).any():
                self.refuse(column, "is empty", bad, "Every row needs a key.")
            codes, distinct = pd.factorize(cells)
            parts.append(np.array([_spelt(key) for key in distinct], dtype=object)[codes])
        return pd.Index(
            parts[0] if len(parts) == 1 else [" / ".join(key) for key in zip(*parts, strict=True)], dtype=object
        )

    def groups(self, on: str | Sequence[str], constant: Sequence[Any], noun: str) -> tuple["Rows", Ints]:
        """One row for each key, and each row's key. The geometry and the `constant` columns must not vary."""
        group, _ = pd.factorize(self.keys(on))
        first = np.unique(group, return_index=True)[1]
        for column in dict.fromkeys(name for name in constant if isinstance(name, str) and name in self.table):
            cells = self.table[column]
            numbers = pd.to_numeric(cells, errors="coerce")  # 0.5 and 0.50 may have been kept as text
            codes, _ = pd.factorize(numbers if numbers.count() == cells.count() else cells)
            if (bad := codes != codes[first][group]).any():
                self.refuse(column, f"changes within a {noun}", bad, f"It must be the same on every row of a {noun}.")
        if has_geometry(self.table):
            codes, _ = pd.factorize(self.table.geometry.to_wkb())
            if (bad := codes != codes[first][group]).any():
                raise InputError(
                    f"the coordinates change within a {noun} in {self.named(bad)}. Give each place its own key."
                )
        return self[first], group

    def join(self, parents: "Rows", on: str | Sequence[str], noun: str) -> Ints:
        """Each row's position among `parents`. `007`, `7` and `7.0` match where that is unambiguous."""
        own, theirs = self.keys(on), parents.keys(on)
        if (twice := theirs.duplicated(keep=False)).any():
            raise InputError(
                f"the {noun} {quoted(theirs[twice].unique())} appears more than once, in {parents.named(twice)}. "
                f"Give each {noun} one row and its own key."
            )
        found = theirs.get_indexer(own)
        if (left := found < 0).any():
            loose = theirs.map(_loosely)
            clear = ~loose.duplicated(keep=False)
            found[left] = np.append(np.flatnonzero(clear), -1)[loose[clear].get_indexer(own[left].map(_loosely))]
        if (left := found < 0).any():
            raise InputError(
                f"the {noun} {quoted(own[left].unique())} in {self.named(left)} matches no one {noun} by {on!r}. "
                f"Correct the key, or add the {noun}.",
                self.cells(left, *([on] if isinstance(on, str) else on)),
            )
        return found.astype(np.int64)

    def written(self, table: pd.DataFrame, columns: dict[str, Array]) -> pd.DataFrame:
        """A copy of the table that these rows came from, with new values in them."""
        table = table.copy()
        for name, values in columns.items():
            column = pd.to_numeric(table[name], errors="coerce").to_numpy(dtype=float, na_value=np.nan, copy=True)
            column[self.positions] = values
            whole = np.asarray(values).dtype.kind in "iub" and not np.isnan(column).any()
            table[name] = column.astype(np.int64) if whole else column
        return table


def _spelt(key: Any) -> str:
    return str(int(key)) if isinstance(key, float | np.floating) and float(key).is_integer() else tidied(str(key))


def _loosely(key: str) -> str:
    def plain(part: str) -> str:
        whole, _, fraction = part.strip().partition(".")
        if not whole.isdecimal() or not (fraction.isdecimal() or not fraction):
            return part.strip()
        return f"{int(whole)}.{fraction.rstrip('0')}"

    return " / ".join(plain(part) for part in key.split(" / "))
