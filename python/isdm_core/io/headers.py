"""Tells a row of column names from a row of data, by how it compares with the rows below it."""

import datetime
import re
from collections.abc import Sequence
from itertools import pairwise, zip_longest
from typing import Literal

from .cells import NO_NUMBER, is_number
from .names import folded

Cells = Sequence[object]
Role = Literal["names", "data", "unclear"]
_Kind = Literal["empty", "number", "time", "truth", "word"]

_TIME = re.compile(r"(?:\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d\d?:\d\d)(?:[ T:.][\d:.+Z-]*)?")
_LABEL = re.compile(
    "(?:site|plot|point|station|transect|route|line|trap|camera|cell|unit|sample|survey|visit|location|region|stratum"
    "|habitat|species|taxon|observer|year|date)?(?:id|name|code|label)?"
)
"""Matches the usual names of a column of labels. They reveal a header whose other names are numbers."""
_NOT_A_NUMBER_MARK = re.compile(r"[X?+*–-]+|[<>~≥≤].*|\d.*|n\.?d\.?|none|missing|unknown|not .*|no data", re.I)
"""Matches what people write in a column of numbers when they have no number to give."""


def role_of(row: Cells, below: Sequence[Cells]) -> Role:
    """Returns "names" if `row` names the columns of the rows `below`, "data" if it is one of them, or "unclear"."""
    columns = _columns(row, below)
    # Only a column of numbers, times or truth values shows whether its top cell belongs to it.
    typed = [(cell, kinds) for cell, column in columns if len(kinds := set(map(_kind, column))) == 1]
    typed = [(cell, kinds) for cell, kinds in typed if kinds != {"word"}]
    unlike = sum(_kind(cell) not in kinds for cell, kinds in typed)
    alike = len(typed) - unlike
    words = [(cell, column) for cell, column in columns if _kind(cell) == "word"]
    numbers = [(cell, column) for cell, column in columns if _kind(cell) == "number"]
    is_serial = any(_is_serial(cell, column) for cell, column in words)
    recurring = sum(cell in column for cell, column in words)
    is_labelled = not recurring and any(_LABEL.fullmatch(folded(cell) or "?") for cell, _ in words)

    if unlike:
        # One odd cell, such as an X among counts, does not make names of a row that is otherwise data.
        has_fraction = any(not re.fullmatch("[0-9]+", str(cell)) for cell, _ in numbers)
        is_data = alike > unlike and (recurring or has_fraction) and not (is_labelled or _are_steps(numbers))
        return "data" if is_data or (is_serial and alike >= unlike) else "names"
    if is_serial or 2 * recurring > len(columns):
        return "data"
    if numbers and all(is_year(cell) and not (column and all(map(is_year, column))) for cell, column in numbers):
        return "names"
    if is_labelled and numbers:
        return "names"
    if [str(cell) for cell in row] == [str(i) for i in range(len(row))]:
        return "unclear"  # pandas numbers the columns that have no names
    if _are_steps(numbers) and not recurring and len(numbers) < len(row):
        return "unclear"
    return "data" if alike or (numbers and (not below or len(numbers) == len(row))) else "unclear"


def may_be_limits(row: Cells, below: Sequence[Cells]) -> bool:
    """Returns whether a row that reads as data could be a header of one label and the rising limits of bands."""
    columns = _columns(row, below)
    numbers = [str(cell) for cell, _ in columns if _kind(cell) == "number"]
    if {_kind(cell) for cell, _ in columns} != {"word", "number"} or not below or _has_their_label(columns):
        return False
    are_whole = all(number.isdecimal() and not is_year(number) for number in numbers)
    return are_whole and len(numbers) > 1 and all(int(a) < int(b) for a, b in pairwise(numbers))


def is_like(row: Cells, below: Sequence[Cells]) -> bool:
    """Returns whether a short row belongs to the table below it, by its label or by the columns that it fills."""
    columns = _columns(row, below)
    filled = [_kind(cell) != "empty" for cell in row]
    fills_the_same = 2 * sum([_kind(cell) != "empty" for cell in cells] == filled for cells in below) > len(below)
    return _has_their_label(columns) or (len(columns) > 1 and fills_the_same)


def is_surely_header(row: Cells, below: Sequence[Cells]) -> bool:
    """Returns whether a row has a name above a column of numbers, and not only a mark such as `X` or `<5`."""
    columns = _columns(row, below)
    tops = [str(cell) for cell, column in columns if column and all(map(is_number, column))]
    if any(_is_serial(cell, column) for cell, column in columns if _kind(cell) == "word"):
        return False
    return (
        any(not _NOT_A_NUMBER_MARK.fullmatch(top) for top in tops)
        if tops
        else not any(cell in column for cell, column in columns)
    )


def is_year(cell: object) -> bool:
    return bool(re.fullmatch("(19|20)[0-9][0-9]", str(cell)))


def _columns(row: Cells, below: Sequence[Cells]) -> list[tuple[object, list[object]]]:
    """Returns each filled cell of `row` with the filled cells under it, ignoring any repeat of the header."""
    others = [cells for cells in below if list(cells) != list(row) or any(map(is_number, row))]
    return [
        (cell, [each for each in column if _kind(each) != "empty"])
        for cell, *column in zip_longest(row, *others, fillvalue="")
        if _kind(cell) != "empty"
    ]


def _has_their_label(columns: Sequence[tuple[object, Cells]]) -> bool:
    return any(cell in column or _is_serial(cell, column) for cell, column in columns if _kind(cell) == "word")


def _kind(cell: object) -> _Kind:
    if cell in NO_NUMBER:
        return "empty"
    if is_number(cell):
        return "number"
    if isinstance(cell, datetime.date | datetime.time | datetime.timedelta) or _TIME.fullmatch(str(cell)):
        return "time"
    return "truth" if str(cell).lower() in ("true", "false") else "word"


def _is_serial(cell: object, column: Cells) -> bool:
    """Returns whether a label differs from most of those below it only in its digits, as `plot1` does from `plot2`."""
    stem = re.sub("[0-9]+", "#", str(cell))
    return stem != cell and 2 * sum(re.sub("[0-9]+", "#", str(each)) == stem for each in column) > len(column)


def _are_steps(numbers: Sequence[tuple[object, Cells]]) -> bool:
    """Returns whether three or more numbers could be headers for visits, depths or distances.

    They must rise, either in even steps or with the second already above every number in the rows below.
    """
    values = [_value(cell) for cell, _ in numbers]
    steps = [later - earlier for earlier, later in pairwise(values)]
    if len(steps) < 2 or not all(step > 0 for step in steps):
        return False
    largest = max((_value(each) for _, column in numbers for each in column if is_number(each)), default=0.0)
    return len(set(steps)) == 1 or values[1] > largest


def _value(cell: object) -> float:
    try:
        return float(str(cell).replace(",", "."))
    except ValueError:
        return float("nan")
