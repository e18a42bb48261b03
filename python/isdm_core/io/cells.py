"""Converts cells, as people write them, to columns of numbers, truth values or text."""

import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array, Ints
from ..errors import InputError

Where = Callable[[int], str]
"""A function that describes a row by its number in the file, as in "line 3 of 'a.csv'"."""

NO_TEXT = frozenset({"", "N/A", "n/a", "#N/A", "#NA", "<NA>", "NaN", "nan", "NULL", "null"})
"""These words mean an empty cell in any column."""
NO_NUMBER = NO_TEXT | {"NA", "na", "Na", "N/a", "NAN", "-nan", "-NaN", "None", "."}
"""These words mean an empty cell among numbers. Among words, `NA` may be Namibia and `None` a treatment."""

YES_WORDS, NO_WORDS = frozenset({"yes", "y", "true", "t"}), frozenset({"no", "n", "false", "f"})
"""The words, in lower case, that mean yes and no in any table. Each reader adds those that its own columns use."""

LONG_KEY = 10**15
"""The least whole number of 16 digits, which is more than a float is sure to hold."""

_TRUTHS = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}
_PLAIN_SIGNS = str.maketrans("０１２３４５６７８９．，－−", "0123456789.,--")
_SHAPE = _PLAIN_SIGNS | str.maketrans("０１２３４５６７８９123456789", "0" + "1" * 18)
_CODE = re.compile(r"0[0-9]+|[0-9]+E[0-9]+|-?[0-9]{16,}")
"""Matches keys that a number would not keep: `007`, the ICES rectangle `24E6`, and more digits than a float holds."""
_DOTTED = re.compile(r"[0-9]+\.[1-9][0-9]*")
_AMBIGUOUS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPING = {".": ", '’\u202f\u2009", ",": ". '’\u202f\u2009"}


def _pattern(mark: str, grouped: bool) -> re.Pattern[str]:
    groups = rf"|[1-9][0-9]{{0,2}}(?:[{_GROUPING[mark]}][0-9]{{3}})+" if grouped else ""
    digits = rf"(?:[0-9]+{groups})(?:[{mark}][0-9]*)?|[{mark}][0-9]+"
    return re.compile(rf"[+-]?(?:(?:{digits})(?:[eE][+-]?[0-9]{{1,3}})?|(?i:inf|infinity))", re.ASCII)


_PLAIN_NUMBER = {mark: _pattern(mark, grouped=False) for mark in ".,"}
_GROUPED_NUMBER = {mark: _pattern(mark, grouped=True) for mark in ".,"}


def tidied(cell: str) -> str:
    """Returns the cell without padding, and with one Unicode spelling for each accent and for a space."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).replace("\xa0", " ").strip("\ufeff\u200b")
    return cell.replace("\0", "").strip()


def is_number(cell: object) -> bool:
    """Returns whether a cell is a number under either decimal mark."""
    if not isinstance(cell, str):
        return isinstance(cell, int | float) and not isinstance(cell, bool)
    cell = cell if cell.isascii() else cell.translate(_PLAIN_SIGNS)
    return bool(_GROUPED_NUMBER["."].fullmatch(cell) or _GROUPED_NUMBER[","].fullmatch(cell))


def shapes_of(cells: Collection[str]) -> set[str]:
    """Returns the distinct shapes of the cells. A cell's shape is its text with 1 for every digit but 0.

    The patterns for numbers match a shape just as they match its cell, and a long column has few shapes.
    """
    return set("\0".join(cells).translate(_SHAPE).split("\0")) if cells else set()


def are_plain(cells: Collection[str]) -> bool:
    """Returns whether cells are all numbers that any parser reads rightly."""
    return all(map(_PLAIN_NUMBER["."].fullmatch, shapes_of(cells))) and not are_codes(cells)


def are_codes(cells: Collection[str]) -> bool:
    """Returns whether numerals would lose something as numbers, as `007` does, or `1.10` beside `1.1`."""
    shapes = shapes_of(cells)
    if any(map(_CODE.fullmatch, shapes)):
        return True
    if not all(map(_DOTTED.fullmatch, shapes)):
        return False
    return len({cell.rstrip("0") for cell in cells}) < len(set(cells))


def _are_long_keys(cells: Sequence[Any]) -> bool:
    """Returns whether a workbook's numbers are all whole, and some would lose digits as floats.

    A column with empty cells would otherwise become floats.
    """
    filled = [cell for cell in cells if not pd.isna(cell)]
    return all(isinstance(cell, int) for cell in filled) and LONG_KEY <= max(map(abs, filled), default=0) < 2**63


@dataclass(frozen=True)
class Spelling:
    """How a file writes its values."""

    decimal: str | None = None
    """The decimal mark, if the user gave it."""
    usual: str | None = "."
    """The decimal mark to assume where no number in the file shows it."""
    no_number: frozenset[str | float] = NO_NUMBER
    no_text: frozenset[str | float] = NO_TEXT


class Column:
    """A column of a text file or a sheet, held as its distinct cells so that each is parsed once."""

    def __init__(self, name: str, cells: Sequence[object] | Array, spelling: Spelling) -> None:
        self.name, self._spelling = name, spelling
        self._codes, distinct = pd.factorize(np.array(cells, dtype=object))
        self._cells: list[Any] = [tidied(cell) if isinstance(cell, str) else cell for cell in distinct]
        filled = [cell for cell in self._cells if cell not in spelling.no_number]
        self._texts = [cell for cell in filled if isinstance(cell, str)]
        self._is_truth = bool(filled) and all(cell in _TRUTHS for cell in filled)
        self._shapes = shapes_of(self._texts)
        self._is_numerals = all(map(is_number, self._shapes))
        others = (cell for cell in filled if not isinstance(cell, str))
        self.is_numeric = self._is_numerals and all(map(is_number, others)) and not are_codes(self._texts)
        self.marks: set[str] = set()
        """The decimal marks shown by the cells that can be read in only one way."""
        self.groups = False
        """Whether a cell that shows its decimal mark also has the other mark between thousands."""
        self._ambiguous: list[str] = []
        if self.is_numeric:
            self._find_marks()

    def _find_marks(self) -> None:
        for shape in (shape for shape in self._shapes if "." in shape or "," in shape):
            if _AMBIGUOUS.fullmatch(shape):
                self._ambiguous.append(shape)
            else:
                mark = "." if _GROUPED_NUMBER["."].fullmatch(shape) else ","
                self.marks.add(mark)
                self.groups |= _GROUPING[mark][0] in shape

    def values(self, beside: Sequence["Column"], lines: Ints, where: Where) -> pd.Series:
        """Returns the column as numbers, truth values or text.

        The columns `beside` it help to settle the decimal mark. `lines` are the rows' numbers in the file.
        """
        spelling, cells = self._spelling, self._cells
        if self.is_numeric:
            mark = spelling.decimal or self._decimal_mark(beside, lines, where)
            cells = [np.nan if cell in spelling.no_number else cell for cell in cells]
            if all(map(_PLAIN_NUMBER[mark].fullmatch, self._shapes)) and all(map(str.isascii, self._texts)):
                plain = [cell.replace(",", ".") if isinstance(cell, str) else cell for cell in cells]
            else:
                plain = [self._plain(cell, mark, lines, where) if isinstance(cell, str) else cell for cell in cells]
            numbers = pd.to_numeric(np.array(plain, dtype=object))
            if numbers.dtype.kind == "f" and not self._texts and _are_long_keys(plain):
                return pd.Series(pd.array(plain, dtype="Int64")[self._codes])
            return pd.Series(numbers[self._codes])
        if self._is_truth:
            cells = [_TRUTHS.get(cell, np.nan) for cell in cells]
        elif self._texts:
            empty = spelling.no_number if self._is_numerals else spelling.no_text
            cells = [np.nan if cell in empty else str(cell) for cell in cells]
        else:
            cells = [np.nan if isinstance(cell, str) else cell for cell in cells]
        return pd.Series(cells).take(self._codes).reset_index(drop=True)

    def _decimal_mark(self, beside: Sequence["Column"], lines: Ints, where: Where) -> str:
        """Returns the decimal mark under which to read cells such as `1,234`."""
        if not self._ambiguous:
            return max(self.marks, default=".")
        marks = self.marks or {mark for column in beside for mark in column.marks} or {self._spelling.usual or ""}
        if len(marks) == 1 and (mark := min(marks)):
            # Thousands are believed only where some number is plainly written with them.
            if any(column.groups and column.marks == marks for column in beside):
                return mark
            ambiguous = [cell for cell in self._ambiguous if mark not in cell]
        else:
            ambiguous = self._ambiguous
        if not ambiguous:
            return mark
        cell = next(cell for cell in self._texts if cell.translate(_SHAPE) in ambiguous).translate(_PLAIN_SIGNS)
        written, alternative = (".", ",") if "." in cell else (",", ".")
        raise InputError(
            f"'{cell}' in column '{self.name}', {self._place(cell, lines, where)}, could mean "
            f"{cell.replace(',', '.')} or {cell.replace(written, '')}. Read the file with isdm.read(path, "
            f"decimal='{written}') for the first, or decimal='{alternative}' for the second."
        )

    def _plain(self, cell: str, mark: str, lines: Ints, where: Where) -> str:
        cell = cell if cell.isascii() else cell.translate(_PLAIN_SIGNS)
        if not _GROUPED_NUMBER[mark].fullmatch(cell):
            if self._spelling.decimal:
                raise InputError(
                    f"'{cell}' in column '{self.name}', {self._place(cell, lines, where)}, is not a number with "
                    f"decimal='{mark}'. Correct the cell, or the option."
                )
            mark = _GROUPING[mark][0]
        for sign in _GROUPING[mark]:
            cell = cell.replace(sign, "")
        return cell.replace(",", ".")

    def _place(self, cell: str, lines: Ints, where: Where) -> str:
        code = next(code for code, each in enumerate(self._cells) if str(each).translate(_PLAIN_SIGNS) == cell)
        return where(lines[np.argmax(self._codes == code)])
