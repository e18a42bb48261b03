"""Tables in Excel workbooks."""

import datetime
import numbers
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from ..errors import InputError, quoted, suggestion
from .cells import tidied
from .layout import Options, Row, is_total, table_of
from .names import match

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_AWAITS_CALCULATION = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)|calcOnSave=["'](?:0|false)""")
"""Matches the mark that a program leaves on a workbook whose formulas it could not calculate. A spreadsheet program
removes the mark when it saves."""
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_ZERO_TIMES = (datetime.time(), datetime.timedelta())
_ELAPSED = re.compile(r"\[(?:h+|m+|s+)\]", re.I)
"""Matches a number format such as `[h]:mm`, which shows a duration."""


class _Sheet(NamedTuple):
    values: Callable[[], Iterable[Iterable[object]]]
    is_visible: bool

    def rows(self) -> Iterator[Row]:
        """Yields the rows that are not empty, without the empty cells at their ends."""
        for line, row in enumerate(self.values(), 1):
            cells = [_cell(value) for value in row]
            while cells and cells[-1] == "":
                cells.pop()
            if cells:
                yield line, cells


def read_workbook(path: Path, sheet: str | int | None, options: Options) -> pd.DataFrame:
    if not (data := path.read_bytes()).startswith((b"PK", b"\xd0\xcf")):
        raise InputError("it is not a workbook. If it is text, name it .csv; if it is empty, save it again.")
    with warnings.catch_warnings():
        # openpyxl warns about styles and validation, which hold no data.
        warnings.filterwarnings("ignore", module="openpyxl")
        sheets = _xlsx_sheets(data, options) if data.startswith(b"PK") else _xls_sheets(data)
        name, skipped = _chosen(sheets, sheet), options.skipped
        rows = [row for row in sheets[name].rows() if row[0] not in skipped]
    width = max((len(cells) for _, cells in rows), default=0)
    rows = [(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    # Text that Excel did not take for a number says nothing of the decimal mark by being there.
    return table_of(rows, options, options.spelling(usual=None), lambda row: f"row {row} of sheet '{name}'")


def _chosen(sheets: dict[str, _Sheet], sheet: str | int | None) -> str:
    if isinstance(sheet, numbers.Integral) and 0 <= int(sheet) < len(sheets):
        return list(sheets)[int(sheet)]
    if sheet is not None:
        if (name := match(sheet, sheets, "sheets")) is None:
            raise InputError(f"it has no sheet {sheet!r}. {suggestion(sheet, sheets)}")
        return name
    filled = [name for name, candidate in sheets.items() if candidate.is_visible and next(candidate.rows(), None)]
    if len(filled) > 1:
        filled = [name for name in filled if not _is_notes(sheets[name].rows())] or filled
    if len(filled) > 1:
        raise InputError(f"the sheets {quoted(filled)} all hold data. Choose one with isdm.read(path, sheet=...).")
    return filled[0] if filled else next(iter(sheets))


def _is_notes(rows: Iterable[Row]) -> bool:
    """Returns whether a sheet has only lines of text, and so no table."""
    return all(len(cells) - cells.count("") == 1 and isinstance(cells[-1], str) for _, cells in rows)


def _cell(value: object) -> object:
    if isinstance(value, str | bool):
        return tidied(str(value))
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    return "" if value is None else value


def _xlsx_sheets(data: bytes, options: Options) -> dict[str, _Sheet]:
    import openpyxl
    from openpyxl.cell.read_only import EMPTY_CELL

    with zipfile.ZipFile(BytesIO(data)) as archive:
        parts = [name for name in archive.namelist() if name.endswith(".xml")]
        has_formulas = any(_FORMULA.search(archive.read(name)) for name in parts if "sheet" in name.lower())
        is_marked = any(_AWAITS_CALCULATION.search(archive.read(name)) for name in parts if "workbook" in name.lower())

    def values(sheet: "ReadOnlyWorksheet") -> Iterator[list[object]]:
        sheet.reset_dimensions()  # Some programs record too small an extent.
        blanks, zeros, unused, skipped = set(), set(), set(), options.skipped
        for line, row in enumerate(sheet.iter_rows(), 1):
            cells = [cell.value for cell in row]
            if line in skipped or (options.totals == "drop" and any(map(is_total, cells))):
                unused.add(line)
            elif has_formulas:
                blanks |= {
                    (line, c.column) for c in row if c.value is None and c is not EMPTY_CELL and c.data_type == "n"
                }
                zeros |= {(line, c.column) for c in row if is_marked and c.value in (0, "0", *_ZERO_TIMES)}
            yield cells
        if blanks or zeros:
            _require_calculated(data, sheet.title, blanks, zeros, unused)

    book = openpyxl.load_workbook(BytesIO(data), read_only=True, data_only=True)
    return {sheet.title: _Sheet(partial(values, sheet), sheet.sheet_state == "visible") for sheet in book.worksheets}


def _require_calculated(
    data: bytes, title: str, blanks: set[tuple[int, int]], zeros: set[tuple[int, int]], unused: set[int]
) -> None:
    """Refuses a formula with no result, and a column whose formulas all have the placeholder result of 0.

    `blanks` and `zeros` hold the row and column of each cell that is empty or 0, and `unused` the rows left out.
    """
    import openpyxl

    with closing(openpyxl.load_workbook(BytesIO(data), read_only=True)) as book:
        book[title].reset_dimensions()
        cells = (cell for row in book[title].iter_rows() for cell in row)
        formulas = {(c.row, c.column): c.coordinate for c in cells if c.data_type == "f" and c.row not in unused}
    calculated = {column for _, column in formulas.keys() - zeros}
    for (row, column), coordinate in formulas.items():
        if (row, column) in blanks or column not in calculated:
            raise InputError(
                f"the formula in cell {coordinate} of sheet '{title}' has never been calculated. Open the workbook "
                "in a spreadsheet program, recalculate it and save it."
            )


def _xls_sheets(data: bytes) -> dict[str, _Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, formatting_info=True)

    def moment(cell: xlrd.sheet.Cell) -> datetime.datetime | datetime.time | datetime.timedelta:
        """Returns a cell as a duration, a time of day or a date. All are stored as days, so its format decides."""
        key = book.xf_list[cell.xf_index].format_key
        if _ELAPSED.search(book.format_map[key].format_str or ""):
            return datetime.timedelta(milliseconds=round(cell.value * 86_400_000))
        when = xlrd.xldate_as_datetime(cell.value, book.datemode)
        return when.time() if 0 <= cell.value < 1 else when

    readers: dict[int, Callable[[xlrd.sheet.Cell], object]] = {
        xlrd.XL_CELL_DATE: moment,
        xlrd.XL_CELL_BOOLEAN: lambda cell: bool(cell.value),
        xlrd.XL_CELL_ERROR: lambda cell: xlrd.error_text_from_code.get(cell.value),
    }

    def values(sheet: xlrd.sheet.Sheet) -> Iterator[list[object]]:
        for row in sheet.get_rows():
            yield [readers[cell.ctype](cell) if cell.ctype in readers else cell.value for cell in row]

    return {sheet.name: _Sheet(partial(values, sheet), not sheet.visibility) for sheet in book.sheets()}
