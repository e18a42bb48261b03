"""Finds the table among the rows of a text file or a sheet: its header, its width and its end."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Bools
from ..errors import InputError, counted, quoted, require_choice, require_whole, warn
from .arguments import as_list
from .cells import NO_NUMBER, Column, Spelling, Where, is_number
from .headers import Role, is_like, is_surely_header, is_year, may_be_limits, role_of
from .names import folded

Row = tuple[int, list[Any]]
"""A row's number in the file, from 1, and its tidied cells. An empty cell is `""`."""

UNNAMED = "Unnamed: "
_MOST_TITLES = 50
_COMPARED_ROWS = 50
"""A possible header is compared with this many rows below it."""
_TOTAL = re.compile(
    r"(?:.+ )?(?:sub-?)?totals?:?|totals?[ :].*|(?:sum|summe|gesamt|totaal|totale|somme|suma|mean|average):?", re.I
)
_UNIT = re.compile(r"[(\[].*[)\]]|[-–%°]|°[CF]|[kcm]?[mg][2²]?|ha|t|s|h|hours?|min(?:utes)?|deg(?:rees)?\w*|met[er]+s")


@dataclass(frozen=True)
class Options:
    """The arguments of `read` that settle what a file leaves open."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    skip: int | Sequence[int] | None = None
    names: Sequence[str] | None = None
    missing: Sequence[str | float] | None = None
    totals: str | None = None
    ragged: bool = False

    def __post_init__(self) -> None:
        require_choice("decimal", self.decimal, (None, ".", ","))
        require_choice("totals", self.totals, (None, "drop", "keep"))
        if self.separator is not None and not (isinstance(self.separator, str) and len(self.separator.encode()) == 1):
            raise InputError(f"separator must be one character, such as ';' or '\\t', not {self.separator!r}.")
        for argument in ("names", "missing"):
            if (given := getattr(self, argument)) is not None:
                if (items := as_list(given)) is None or (argument == "names" and isinstance(given, set | frozenset)):
                    raise InputError(f"{argument} must be a list, not {given!r}.")
                object.__setattr__(self, argument, items)
        if (lines := as_list(self.skip)) is not None:
            object.__setattr__(self, "skip", [require_whole("each line in skip", line, 1) for line in lines])
        elif self.skip is not None:
            object.__setattr__(self, "skip", require_whole("skip", self.skip, 0))

    @property
    def skipped(self) -> range | frozenset[int]:
        return range(1, self.skip + 1) if isinstance(self.skip, int) else frozenset(self.skip or ())

    def spelling(self, usual: str | None = ".", quotes_text: bool = False) -> Spelling:
        """Returns how the file writes its values. `usual` is the decimal mark to assume.

        With `quotes_text`, every word is in quotes, as R writes them, so a bare `NA` is an empty cell.
        """
        spelling = Spelling(self.decimal, usual)
        if self.missing is None:
            return replace(spelling, no_text=spelling.no_text | {"NA"}) if quotes_text else spelling
        # A workbook holds -9999 as a number, and a text file may write it with a point.
        given = {"", *map(str, self.missing)}
        numbers = {float(each) for each in given if re.fullmatch(r"-?[0-9]+(\.[0-9]*)?", each)}
        whole = {str(int(each)) for each in numbers if each.is_integer()}
        spelt: frozenset[str | float] = frozenset(given | numbers | whole | set(map(str, numbers)))
        return replace(spelling, no_number=NO_NUMBER | spelt, no_text=spelt)


def table_of(rows: Sequence[Row], options: Options, spelling: Spelling, where: Where) -> pd.DataFrame:
    """Returns the table that a file's non-empty rows hold, without its titles and row numbers."""
    header, body = _header_and_body(rows[header_in(rows, options) :], options, where)
    cells = _rectangle(header, body, options, where)
    names = names_in(header, cells.shape[1], options, where)
    kept = [i for i, name in enumerate(names) if not name.startswith(UNNAMED) or (cells[:, i] != "").any()]
    lines = np.array([line for line, _ in body], dtype=np.int64)
    if len(body) > 1 and _are_units(body[0][1], cells[1:_COMPARED_ROWS]):
        raise InputError(
            f"{where(body[0][0])} holds units ({quoted(filter(None, body[0][1]), 3)}), not data. Delete it, or "
            f"read the file with isdm.read(path, skip={sorted({*options.skipped, body[0][0]})})."
        )

    def typed(which: slice | Bools) -> pd.DataFrame:
        columns = [Column(names[i], cells[which, i], spelling) for i in kept]
        return pd.DataFrame({column.name: column.values(columns, lines[which], where) for column in columns})

    table = typed(slice(None))
    if options.totals != "keep" and (totals := totals_in(table)).any():
        if options.totals is None:
            row = body[int(np.argmax(totals))]
            raise InputError(
                f"{where(row[0])} looks like a row of totals ({quoted((c for c in row[1] if c != ''), 3)}). "
                "Delete it, or read the file with isdm.read(path, totals='drop'), or totals='keep' if it is data."
            )
        table = typed(~totals)
    return without_row_numbers(table)


def header_in(rows: Sequence[Row], options: Options) -> int:
    """Returns the index of the header: the last row that could name the columns and has only titles above it."""
    if not rows:
        raise InputError("it is empty. Save or download it again.")
    if isinstance(options.skip, int):
        return 0
    filled = [[cell for cell in cells if cell != ""] for _, cells in rows[:_MOST_TITLES]]
    top = first = 0 if options.names is None else _titles_above_data(rows, options)
    for i, cells in enumerate((filled[:-1] or filled)[first:], first):
        words = [cell for cell in cells if isinstance(cell, str) and not is_number(cell)]
        if words and all(cell in words or is_year(cell) for cell in cells):
            has_numbers = any(is_number(cell) for below in filled[i + 1 :] for cell in below)
            are_titles = all(_is_title(above, len(cells), has_numbers) for above in filled[:i])
            if are_titles and not _is_remark(cells[0]) and not _is_among_data(rows, i):
                top = i
    return top


def role_of_first(rows: Sequence[Row], options: Options) -> Role:
    """Returns "names" if the first of `rows` is a header, "data" if it is not, or "unclear"."""
    first, *below = (cells for _, cells in rows[: _COMPARED_ROWS + 1])
    repeated = sum(folded(cell) == folded(name) != "" for cell, name in zip(first, options.names or (), strict=False))
    role = role_of(first, below)
    return "names" if 2 * repeated > len(first) or (repeated and role == "unclear") else role


def is_total(cell: object) -> bool:
    """Returns whether a cell is a label such as `Total` or `Sum`."""
    return isinstance(cell, str) and bool(_TOTAL.fullmatch(cell))


def names_in(header: Row, width: int, options: Options, where: Where) -> list[str]:
    names = [" ".join(str(cell).split()) for cell in (header[1] if options.names is None else options.names)]
    needed = _named_width(header)
    if not needed <= len(names) <= max(width, len(header[1])):
        raise InputError(f"names lists {len(names)} columns, but {where(header[0])} has {needed}. Name them all.")
    names = [name or f"{UNNAMED}{i}" for i, name in enumerate((names + [""] * width)[:width])]
    if len(set(names)) < len(names):
        raise InputError(
            f"more than one column is called {quoted(dict.fromkeys(n for n in names if names.count(n) > 1))} in "
            f"{where(header[0])}. Rename one, or name every column with isdm.read(path, names=[...])."
        )
    return names


def totals_in(table: pd.DataFrame) -> np.ndarray:
    """Returns which rows are totals of the others. Subtotals are looked for only above a grand total."""
    found = np.zeros(len(table), dtype=bool)
    for back, row in enumerate(table.tail(3).to_numpy(dtype=object)[::-1], 1):
        place = next((i for i, cell in enumerate(row) if not pd.isna(cell)), 0)
        if is_total(label := row[place]):
            labels = table.iloc[:, place]
            if len(table) > 1 and ((labels == label).sum() == 1 or _adds_up(table, len(table) - back, np.any)):
                return labels.isin([each for each in labels.dropna().unique() if _TOTAL.fullmatch(str(each))]).values
        elif back == 1 and (gaps := pd.isna(row)).any() and (table.loc[:, gaps].isna().sum() == 1).any():
            found[-1] = not any(isinstance(cell, str) for cell in row) and _adds_up(table, len(table) - 1, np.all)
    return found


def without_row_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """Returns the table without the unnamed first column in which R and pandas number the rows."""
    first = table.get(f"{UNNAMED}0")
    if first is not None and any(np.array_equal(first, np.arange(len(table)) + start) for start in (0, 1)):
        return table.drop(columns=first.name)
    return table


def _header_and_body(rows: Sequence[Row], options: Options, where: Where) -> tuple[Row, Sequence[Row]]:
    """Splits the rows into the header and the data. If the first row is data, `options.names` is the header."""
    (line, first), role = rows[0], role_of_first(rows, options)
    shown = quoted((cell for cell in first if cell != ""), 3)
    if role == "data" and options.names is not None:
        if not _named_width(rows[0]) <= len(options.names) <= max(len(cells) for _, cells in rows):
            raise InputError(
                f"names lists {len(options.names)} columns, but {where(line)} has {len(first)}. Name them all."
            )
        return (line, [name or f"{UNNAMED}{i}" for i, name in enumerate(map(str, options.names))]), rows
    if role == "data" and not isinstance(options.skip, int):
        if may_be_limits(first, [cells for _, cells in rows[1 : _COMPARED_ROWS + 1]]):
            warn(
                f"{where(line)} ({shown}) was taken for the header. If it is data, name the columns with "
                f"isdm.read(path, names=[...]). If it is the header, say so with skip={line - 1}."
            )
            return rows[0], rows[1:]
        raise InputError(
            f"{where(line)} holds {'numbers' if all(map(is_number, first)) else 'data'} ({shown}) where the columns' "
            "names should be. Name the columns with isdm.read(path, names=[...]), or if these are the names, read it "
            f"with isdm.read(path, skip={line - 1})."
        )
    if role == "unclear" and options.names is not None and options.skip != 0:
        warn(
            f"{where(line)} ({shown}) was taken for a header, which names replaces. If it is data, add a line of "
            "names above it. If it is the header, say so with skip=0, or by giving one of its names unchanged."
        )
    return rows[0], rows[1:]


def _titles_above_data(rows: Sequence[Row], options: Options) -> int:
    """Counts the leading rows that are titles even with no header below: remarks, and text with no separator."""
    for place, (_, cells) in enumerate(rows[: min(len(rows) - 1, _MOST_TITLES)]):
        below = [others for _, others in rows[place + 1 : place + _COMPARED_ROWS]]
        is_text = len(cells) == 1 < len(options.names or ()) and not options.ragged and not is_like(cells, below)
        if not (is_text or _is_remark(cells[0])):
            return place
    return min(len(rows) - 1, _MOST_TITLES)


def _is_among_data(rows: Sequence[Row], place: int) -> bool:
    """Returns whether the row of words at `place`, or a row above it, is data and so not a header or a title."""
    row, *below = (cells for _, cells in rows[place : place + _COMPARED_ROWS + 1])
    role = role_of(row, below)
    if role == "data" or (role == "unclear" and any(cell in NO_NUMBER - {""} for cell in row)):
        return True
    above = [cells for _, cells in rows[:place] if not (_is_remark(cells[0]) or str(cells[0]).endswith(":"))]
    is_like_data = any(is_like(cells, below) for cells in above if len(cells) >= len(row))
    return is_like_data and not is_surely_header(row, below)


def _adds_up(table: pd.DataFrame, row: int, of_columns: Callable[[Bools], np.bool_]) -> bool:
    """Returns whether a row is the sum of those above. `of_columns` is `np.any` or `np.all`, over numeric columns."""
    numbers = table.select_dtypes("number").to_numpy(dtype=float)
    numbers = np.where(np.abs(numbers) < 1e100, numbers, np.nan)
    above, candidate = np.nan_to_num(numbers[:row, ~np.isnan(numbers[row])]), numbers[row][~np.isnan(numbers[row])]
    equal, has_enough_terms = np.isclose(above.sum(axis=0), candidate, rtol=1e-6), np.count_nonzero(above, axis=0) > 2
    return bool((equal & has_enough_terms).any() and of_columns(equal))


def _rectangle(header: Row, body: Sequence[Row], options: Options, where: Where) -> np.ndarray:
    """Returns the body's cells as a matrix, and raises if a row's length suggests that its cells are shifted."""
    width, named = len(header[1]), _named_width(header)
    lengths = {len(cells) for _, cells in body}
    if lengths - {width}:
        # A stray separator moves cells to the right, which a last column with gaps in it would hide.
        could_hide_shift = len(lengths) > 1 and any(len(cells) == width and cells[named - 1] == "" for _, cells in body)
        for row in body:
            size = len(cells := row[1])
            spills = any(cell != "" for cell in cells[width:])
            may_be_shifted = size > width and could_hide_shift and cells[named - 1] != ""
            if spills or (not options.ragged and (size < named or may_be_shifted)):
                remedy = (
                    "Put quotes around a value that holds the separator, such as a number with a decimal comma"
                    if size > width
                    else "Complete it"
                )
                fill = "" if spills else ", or with ragged=True if rows differ only in empty cells at their ends"
                raise InputError(
                    f"{where(row[0])} has {counted(size, 'cell')} ({quoted(cells, 12)}), but the header has "
                    f"{width}. {remedy}, or read the file with isdm.read(path, "
                    f"skip={sorted({*options.skipped, row[0]})}) to leave the line out{fill}."
                )
        body = [(line, (cells + [""] * width)[:width]) for line, cells in body]
    return np.array([cells for _, cells in body], dtype=object).reshape(len(body), width)


def _named_width(header: Row) -> int:
    """Returns the number of the header's cells up to its last name, ignoring trailing separators."""
    return max(i + 1 for i, cell in enumerate(header[1]) if cell != "")


def _is_remark(cell: object) -> bool:
    return str(cell).startswith(("# ", "##", "//"))


def _is_title(cells: Sequence[object], names: int, has_numbers: bool) -> bool:
    if _is_remark(cells[0]) or (len(cells) <= 2 and str(cells[0]).endswith(":")):
        return True
    if not has_numbers:
        return 2 * len(cells) <= names
    return len(cells) < names and (len(cells) <= 2 or not any(map(is_number, cells)))


def _are_units(cells: Sequence[object], below: np.ndarray) -> bool:
    if any(map(is_number, cells)):
        return False
    numeric = [
        cell
        for cell, column in zip(cells, below.T, strict=False)
        if cell != "" and any(map(is_number, column)) and all(is_number(each) or each in NO_NUMBER for each in column)
    ]
    return bool(numeric) and all(_UNIT.fullmatch(str(cell)) for cell in numeric)
