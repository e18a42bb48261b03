"""Tables in Excel workbooks."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from functools import partial
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ..errors import InputError, quoted, suggestion
from .cells import tidied
from .layout import Options, Row, table_of
from .names import match


class _Sheet(NamedTuple):
    values: Callable[[], Iterable[Iterable[Any]]]
    is_visible: bool

    def rows(self) -> Iterator[Row]:
        """Those that are not empty, without the empty cells at their ends."""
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
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and validation, which hold no data
        sheets = _modern(data) if data.startswith(b"PK") else _legacy(data)
        name, skipped = _chosen(sheets, sheet), options.skipped
        rows = [row for row in sheets[name].rows() if row[0] not in skipped]
    width = max((len(cells) for _, cells in rows), default=0)
    rows = [(line, cells + [""] * (width - len(cells))) for line, cells in rows]
    # Text that Excel did not take for a number says nothing of the decimal mark by being there.
    return table_of(rows, options, options.spelling(usual=None), lambda row: f"row {row} of sheet '{name}'")


def _chosen(sheets: dict[str, _Sheet], sheet: str | int | None) -> str:
    if isinstance(sheet, int) and 0 <= sheet < len(sheets):
        return list(sheets)[sheet]
    if sheet is not None:
        if (name := match(sheet, sheets, "sheets")) is None:
            raise InputError(f"it has no sheet {sheet!r}. {suggestion(sheet, sheets)}")
        return name
    filled = [name for name, own in sheets.items() if own.is_visible and next(own.rows(), None)]
    if len(filled) > 1:
        filled = [name for name in filled if not _is_notes(sheets[name].rows())] or filled
    if len(filled) > 1:
        raise InputError(f"the sheets {quoted(filled)} all hold data. Choose one with isdm.read(path, sheet=...).")
    return filled[0] if filled else next(iter(sheets))


def _is_notes(rows: Iterable[Row]) -> bool:
    """Whether a sheet has only lines of text, and so no table."""
    return all(len(cells) - cells.count("") == 1 and isinstance(cells[-1], str) for _, cells in rows)


def _cell(value: Any) -> Any:
    if isinstance(value, str | bool):
        return tidied(str(value))
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return int(value)
    return "" if value is None else value


def _modern(data: bytes) -> dict[str, _Sheet]:
    import openpyxl
    from openpyxl.cell.read_only import EMPTY_CELL

    def values(sheet: Any) -> Iterator[list[Any]]:
        sheet.reset_dimensions()  # some programs record too small an extent
        blanks = set()
        for row in sheet.iter_rows():
            blanks |= {c.coordinate for c in row if c.value is None and c is not EMPTY_CELL and c.data_type == "n"}
            yield [cell.value for cell in row]
        if blanks:
            with closing(openpyxl.load_workbook(BytesIO(data), read_only=True)) as formulas:
                for cell in (cell for row in formulas[sheet.title].iter_rows() for cell in row):
                    if cell.data_type == "f" and cell.coordinate in blanks:
                        raise InputError(
                            f"the formula in cell {cell.coordinate} of sheet '{sheet.title}' has never been "
                            "calculated. Open the workbook in a spreadsheet program and save it."
                        )

    book = openpyxl.load_workbook(BytesIO(data), read_only=True, data_only=True)
    return {sheet.title: _Sheet(partial(values, sheet), sheet.sheet_state == "visible") for sheet in book.worksheets}


def _legacy(data: bytes) -> dict[str, _Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=data)
    readers = {
        xlrd.XL_CELL_DATE: lambda value: xlrd.xldate_as_datetime(value, book.datemode),
        xlrd.XL_CELL_BOOLEAN: bool,
        xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
    }

    def values(sheet: Any) -> Iterator[list[Any]]:
        for row in sheet.get_rows():
            yield [readers[cell.ctype](cell.value) if cell.ctype in readers else cell.value for cell in row]

    return {sheet.name: _Sheet(partial(values, sheet), not sheet.visibility) for sheet in book.sheets()}
