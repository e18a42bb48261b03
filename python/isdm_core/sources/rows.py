"""Checked access to a source's table. Every failure names the column, the rows and the remedy."""

import datetime
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NoReturn

import numpy as np
import pandas as pd
import pyproj
import shapely

from ..arrays import Array, Bools, Floats, Ints
from ..errors import Cells, InputError, is_number, listing, quoted, rows_named
from ..io.cells import NO_WORDS, YES_WORDS, tidied
from ..io.columns import column_in, dates_in, holds_durations, numbers_in
from ..io.tables import has_geometry
from ..space.covariates import doubt_na, is_numeric
from ..space.timing import Timing

ROUNDING = 2e-7
"""Numbers that differ by less than this share are the same, since single precision cannot tell them apart."""
_NEARLY_ZERO = 1e-12
"""A value this close to 0 may be taken as 0, since a difference of equal floats can fall just beside it."""
_SEPARATOR = re.compile(r"(^| )/( |$)")
_YES = YES_WORDS | {"present", "presence", "detected", "ja", "oui", "si", "sí", "sim", "wahr", "vrai"}
_NO = NO_WORDS | {"absent", "absence", "not detected", "nein", "nee", "non", "não", "falsch", "faux"}
_WORDS = dict.fromkeys(_YES, 1) | dict.fromkeys(_NO, 0)
"""People type a column of detections themselves, so it may also use words for presence, or another language."""


def _words_as_flags(cells: pd.Series) -> pd.Series:
    """Returns the cells, with 1 for a word for yes and 0 for a word for no."""
    return cells.astype(object).map(lambda cell: _WORDS.get(str(cell).strip().casefold(), cell))


@dataclass(frozen=True)
class Rows:
    """Some rows of a source's table, with methods that read and check its columns."""

    table: pd.DataFrame
    positions: Ints
    """Where each row stands in the table that was given."""
    of: str = ""
    """Words that name the table in messages, for a source with two, such as " of the sightings"."""
    factors: Mapping[str, float] = field(default_factory=dict)
    """The factor that converts each covariate that has a declared unit."""
    quantities: Collection[str] = ()
    """The covariates that must be numbers. Dates in them count the days since 1970."""
    groupings: Collection[str] = ()
    """The covariates whose values are the levels of random effects."""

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

    def cells(self, which: Array, *columns: object) -> Cells:
        return Cells([column for column in columns if isinstance(column, str)], self.labels[which], self.of)

    def refuse(self, column: str, fault: str, which: Bools, remedy: str) -> NoReturn:
        found = self.table[column][which].dropna().unique()
        shown = listing((f"{value:g}" if is_number(value) else value for value in found), 4)
        raise InputError(
            f"column '{column}' {fault} in {self.named(which)}{f' ({shown})' if shown else ''}. {remedy}",
            self.cells(which, column),
        )

    def numbers(self, column: str, what: str, *, empty: bool = False, whole: bool = False, zero: bool = True) -> Floats:
        """Returns a column of amounts, which cannot be negative. `what` names them in the plural, as in "Counts"."""
        values = numbers_in(self.table, column)
        values[(values < 0) & (values > -_NEARLY_ZERO)] = 0
        if not empty and (bad := np.isnan(values)).any():
            self.refuse(column, "is empty", bad, "Fill it in, or remove a row that was not surveyed.")
        if (bad := values < 0).any():
            self.refuse(column, "is negative", bad, f"{what} must be {'0 or more' if zero else 'above 0'}.")
        if not zero and (bad := values == 0).any():
            self.refuse(column, "is 0", bad, f"{what} must be above 0.")
        if (bad := values > 1e18).any():
            self.refuse(column, "is infinite or too large", bad, "Correct it.")
        if whole and (bad := np.abs(values - np.rint(values)) > np.minimum(0.01, 5 * ROUNDING * (1 + values))).any():
            self.refuse(column, "is not a whole number", bad, f"{what} must be whole numbers.")
        return np.rint(values) if whole else values

    def amount(self, argument: str, given: str | float | None, *, zero: bool = False, **checks: bool) -> Floats:
        """Returns each row's value of an argument that is a column's name or one number. `None` means 1."""
        if isinstance(given, str):
            return self.numbers(given, f"Values of {argument}", zero=zero, **checks)
        given = 1.0 if given is None else given
        if isinstance(given, datetime.timedelta | np.timedelta64) and argument == "effort":
            given = pd.Timedelta(given).total_seconds() / 3600
        if np.ndim(given):
            raise InputError(
                f"{argument} must be a column's name or one number. Put these values in the table, and name them."
            )
        if not is_number(given) or given < 0 or (given == 0 and not zero) or (checks.get("whole") and given % 1):
            kind = "whole number" if checks.get("whole") else "number"
            raise InputError(f"{argument} must be the name of a column or a {kind} above 0, not {given!r}.")
        return np.full(len(self), float(given))

    def flags(self, column: str, *, empty: bool = False) -> Floats:
        """Returns a column of 0 and 1, or of words for no and yes, as 0 and 1."""
        cells = column_in(self.table, column)
        if not pd.api.types.is_numeric_dtype(cells):
            cells = _words_as_flags(cells)
        values = Rows(cells.to_frame(column), self.positions, self.of).numbers(column, "Detections", empty=empty)
        values = np.where(np.abs(values - 1) < 5 * ROUNDING, 1, np.where(values < _NEARLY_ZERO, 0, values))
        if (bad := ~np.isin(values, (0, 1)) & ~np.isnan(values)).any():
            self.refuse(
                column, "is neither 0 nor 1", bad, "Write 1 where the species was found and 0 where it was not."
            )
        return values

    def says_no(self, column: str) -> Bools:
        """Returns which cells are 0, or a word for no."""
        cells = _words_as_flags(self.table[column])
        return pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan) == 0

    def covariate(self, column: str, categorical: bool = False) -> Array:
        cells = column_in(self.table, column)
        is_quantity, is_date = column in self.quantities, cells.dtype.kind == "M"
        if is_quantity and isinstance(cells.dtype, pd.CategoricalDtype):
            cells = cells.astype(object)
        holds_numbers = pd.api.types.is_numeric_dtype(cells) or holds_durations(cells)
        if is_quantity and not holds_numbers and (dates := dates_in(cells)) is not None:
            values = ((dates - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)).to_numpy(float, na_value=np.nan)
            bad = np.isnan(values)
        elif is_date and not categorical:
            raise InputError(
                f"column '{column}' holds dates. Write scale({column}) for a trend through them, or C({column}) for a "
                "class each, or convert them to numbers such as the day of the year."
            )
        elif is_date:
            values, bad = np.array(list(map(_as_text, cells)), dtype=object), cells.isna().to_numpy()
        elif categorical and column in self.groupings and cells.dtype.kind in "iu" and cells.abs().max() > 2**53:
            # Keys this long would run together as floats.
            values, bad = cells.to_numpy(dtype=object), cells.isna().to_numpy()
        elif holds_numbers or (is_numeric(cells) and not categorical):
            values = numbers_in(self.table, column) * (1 if categorical else self.factors.get(column, 1))
            bad = ~np.isfinite(values)
        else:
            doubt_na(cells)
            values = cells.to_numpy(dtype=object)
            bad = (cells.isna() | (cells.astype(str).str.strip() == "")).to_numpy()
        if bad.any():
            self.refuse(column, "is empty or infinite", bad, "Fill the covariate in, or remove those rows.")
        return values

    def keys(self, on: str | Sequence[str]) -> pd.Index:
        """Returns each row's key, made of the columns `on`, as text."""
        parts = []
        for column in [on] if isinstance(on, str) else on:
            cells = column_in(self.table, column)
            if (bad := (cells.isna() | cells.isin([""])).to_numpy()).any():
                self.refuse(column, "is empty", bad, "Every row needs a key.")
            codes, distinct = pd.factorize(cells)
            parts.append(np.array([_as_text(key) for key in distinct], dtype=object)[codes])
        if len(parts) == 1:
            return pd.Index(parts[0], dtype=object)
        # A part that holds the separator is quoted, so that no two keys run together into the same text.
        keys = (
            " / ".join(repr(part) if _SEPARATOR.search(part) else part for part in key)
            for key in zip(*parts, strict=True)
        )
        return pd.Index(list(keys), dtype=object)

    def loose_keys(self, on: Sequence[str]) -> pd.Index:
        """Returns the rows' keys in a spelling that is the same for `7` and `7.0`, unless that would merge some."""
        keys = self.keys(on)
        return loose if (loose := keys.map(_loose_key)).nunique() == keys.nunique() else keys

    def groups(self, on: str | Sequence[str], timing: Timing | None) -> Ints:
        """Returns a number for each row, which is the same for rows of one key in the same periods."""
        group = pd.factorize(self.keys(on))[0]
        return group if timing is None else pd.factorize(timing.codes * len(self) + group)[0]

    def first_of_each(self, group: Ints, constant: Sequence[object], noun: str) -> "Rows":
        """Returns the first row of each group, and refuses geometry or `constant` columns that vary within one."""
        first = np.unique(group, return_index=True)[1]
        for column in dict.fromkeys(name for name in constant if isinstance(name, str) and name in self.table):
            cells = self.table[column]
            numbers = pd.to_numeric(cells, errors="coerce")  # 0.5 and 0.50 may have been kept as text
            if numbers.count() == cells.count():
                values = numbers.to_numpy(dtype=float, na_value=np.nan)
                bad = ~np.isclose(values, values[first][group], rtol=ROUNDING, atol=0, equal_nan=True)
            else:
                bad = (codes := pd.factorize(cells)[0]) != codes[first][group]
            if bad.any():
                self.refuse(column, f"changes within a {noun}", bad, f"It must be the same on every row of a {noun}.")
        if (geometry := self.geometry) is not None:
            usual, rounding = geometry[first][group], 1e-9 * np.nan_to_num(np.abs(shapely.bounds(geometry))).max(axis=1)
            is_same = shapely.equals_exact(geometry, usual, rounding) | (
                shapely.is_missing(geometry) & shapely.is_missing(usual)
            )
            if (bad := ~is_same).any():
                raise InputError(
                    f"the coordinates change within a {noun} in {self.named(bad)}. Give each place its own key."
                )
        return self[first]

    def join(self, parents: "Rows", on: str | Sequence[str], noun: str) -> Ints:
        """Returns each row's position among `parents`. `007`, `7` and `7.0` match where that is unambiguous."""
        keys, parent_keys = self.keys(on), parents.keys(on)
        if (twice := parent_keys.duplicated(keep=False)).any():
            raise InputError(
                f"the {noun} {quoted(parent_keys[twice].unique())} appears more than once, in {parents.named(twice)}. "
                f"Give each {noun} one row and its own key."
            )
        found = parent_keys.get_indexer(keys)
        if (left := found < 0).any():
            loose = parent_keys.map(_loose_key)
            clear = ~loose.duplicated(keep=False)
            found[left] = np.append(np.flatnonzero(clear), -1)[loose[clear].get_indexer(keys[left].map(_loose_key))]
        if (left := found < 0).any():
            raise InputError(
                f"the {noun} {quoted(keys[left].unique())} in {self.named(left)} matches no one {noun} by {on!r}. "
                f"Correct the key, or add the {noun}.",
                self.cells(left, *([on] if isinstance(on, str) else on)),
            )
        return found.astype(np.int64)

    def written(self, table: pd.DataFrame, columns: dict[str, Array]) -> pd.DataFrame:
        """Returns a copy of the table that these rows came from, with new values in them."""
        table = table.copy()
        for name, values in columns.items():
            column = pd.to_numeric(table[name], errors="coerce").to_numpy(dtype=float, na_value=np.nan, copy=True)
            column[self.positions] = values
            whole = np.asarray(values).dtype.kind in "iub" and not np.isnan(column).any()
            table[name] = column.astype(np.int64) if whole else column
        return table


def _as_text(key: object) -> str:
    if isinstance(key, datetime.datetime):
        return str(key).removesuffix(" 00:00:00")
    return str(int(key)) if isinstance(key, float | np.floating) and float(key).is_integer() else tidied(str(key))


def _loose_key(key: str) -> str:
    def plain(part: str) -> str:
        whole, _, fraction = part.strip().partition(".")
        if not whole.isdecimal() or not (fraction.isdecimal() or not fraction):
            return part.strip()
        return f"{int(whole)}.{fraction.rstrip('0')}"

    return " / ".join(plain(part) for part in key.split(" / "))
