"""Tables in text, with any separator.

Every file can be read cell by cell. A long one that proves regular goes to pandas' parser, with the same result.
"""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import pandas as pd

from ..errors import InputError
from .cells import LONG_KEY, Column, Spelling, Where, are_plain, is_number, tidied
from .layout import UNNAMED, Options, Row, header_in, names_in, role_of_first, table_of, totals_in, without_row_numbers
from .text import as_utf8

_SAMPLE_ROWS = 100
"""The separator, the header and the columns' types are told from this many rows."""
_MARKUP = re.compile(rb"(?:```[a-z]*|\x1a)\s*")
"""Matches a Markdown fence, or the end-of-file mark of DOS."""
_BLOCK_BYTES = 1 << 18
_NEWLINE, _QUOTE, _ZERO, _SPACE = b'\n"0 '


def read_delimited(data: bytes, name: str, options: Options) -> pd.DataFrame:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"SQLite format", b"PAR1")):
        raise InputError("it is not text. If it is a workbook or an archive, give it its own extension, such as .xlsx.")
    data = as_utf8(data, name, options.encoding, "name the right one with isdm.read(path, encoding=...)")
    declared = re.match(rb'"?sep=([ -~\t])"?[,;\t]*\n', data, re.I)
    text = _Text(data, options.separator or (declared[1].decode() if declared else ""), options, bool(declared))
    # The csv module keeps one limit for the whole process, and a cell with a polygon in it can exceed the default.
    limit = csv.field_size_limit(2**31 - 1)
    try:
        return _read(text if text.separator else _separated(text, name), lambda line: f"line {line} of '{name}'")
    finally:
        csv.field_size_limit(limit)


@dataclass(frozen=True)
class _Text:
    data: bytes
    separator: str
    options: Options
    declared: bool
    """Whether the first line is Excel's `sep=;`."""
    quoting: bool = True

    def lines(self) -> Iterator[str]:
        """Yields the lines. One that is to be skipped comes as an empty line, so that the others keep their numbers."""
        skipped = self.options.skipped
        for number, line in enumerate(io.BytesIO(self.data), 1):
            ignored = number in skipped or (number == 1 and self.declared) or _MARKUP.fullmatch(line)
            yield "\n" if ignored else line.decode()

    def rows(self) -> Iterator[Row]:
        quote = '"' if self.quoting else None
        reader, line = csv.reader(self.lines(), delimiter=self.separator, skipinitialspace=True, quotechar=quote), 1
        for cells in reader:
            if any(cells := list(map(tidied, cells))):
                yield line, cells
            line = reader.line_num + 1


def _separated(text: _Text, name: str) -> _Text:
    """Returns the text with the separator that gives most rows one width, under a header of that width."""

    def regularity(separator: str) -> float:
        """Returns the share of rows that have the usual width, or 0 if this cannot be the separator."""
        lines = csv.reader(islice(text.lines(), _SAMPLE_ROWS), delimiter=separator, skipinitialspace=True)
        rows = [cells for cells in lines if any(map(str.strip, cells))]
        if not (split := [cells for cells in rows if len(cells) > 1]):
            return 0
        # Decimal commas split the data, but not the header, into cells.
        if len(split) < len(rows) and all(is_number(cell.strip()) for cell in split[0]):
            return 0
        if len(split) < min(len(rows) / 2, 3) and split[0] is not rows[0]:
            return 0
        return max(Counter(map(len, split)).values()) / len(rows)

    regularities = {separator: regularity(separator) for separator in "\t;,|"}
    # Commas also stand in numbers and remarks, so a tab or a semicolon that does as well is the separator.
    best = max(regularities, key=lambda separator: regularities[separator])
    if regularities[best]:
        return replace(text, separator=best)
    spaced = not name.lower().endswith(".csv") and regularity(" ") == 1
    return replace(text, separator=" " if spaced else "\t")


def _read(text: _Text, where: Where) -> pd.DataFrame:
    options, sample = text.options, list(islice(text.rows(), _SAMPLE_ROWS + 1))
    top = header_in(sample, options)
    header = next(islice(io.BytesIO(text.data), sample[top][0] - 1, None))
    quotes_text = header.startswith(b'"') and b'"NA"' not in text.data
    spelling = options.spelling(None if text.separator == ";" else ".", quotes_text)
    if len(sample) > _SAMPLE_ROWS and (table := _quickly(text, sample[top:], spelling, where)) is not None:
        return table

    rows = list(text.rows())
    if (unclosed := _unclosed_quote_line(text, rows, len(sample[top][1]))) is not None:
        if text.separator != "\t":
            raise InputError(
                f"a quote in {where(unclosed)} is not closed, so the lines below run into that cell. "
                "Close it or remove it."
            )
        rows = list(replace(text, quoting=False).rows())  # eBird and GBIF write quotes as plain characters
    line, names = rows[top]
    if len(rows) > top + 1 and all(
        len(cells) == len(names) + 1 and cells[0] == str(number) and header.startswith(b'"')
        for number, (_, cells) in enumerate(rows[top + 1 :], 1)
    ):
        rows[top] = line, ["", *names]  # R's write.table has no cell above its row numbers
    return table_of(rows, options, spelling, where)


def _unclosed_quote_line(text: _Text, rows: Sequence[Row], width: int) -> int | None:
    """Returns the line of a quote that swallows whole rows, if any. A quoted remark of several lines is not one."""
    if b'"' not in text.data:
        return None
    lines = text.data.split(b"\n")
    for (line, cells), end in zip(rows, [*(line for line, _ in rows[1:]), len(lines) + 1], strict=True):
        if end - line > 1 and any("\n" in cell for cell in cells):
            spanned = [each for each in lines[line - 1 : end - 1] if each.strip()]
            if b"".join(spanned).count(b'"') % 2 or all(
                each.count(text.separator.encode()) >= max(width - 1, 1) for each in spanned
            ):
                return line
    return None


def _quickly(text: _Text, sample: Sequence[Row], spelling: Spelling, where: Where) -> pd.DataFrame | None:
    """Returns the table as read by pandas' parser, or `None` if the file needs to be read cell by cell."""
    options, (header, *body), width = text.options, sample, len(sample[0][1])
    if text.separator not in ",\t" or options.decimal == "," or options.missing is not None:
        return None
    if max(options.skipped, default=0) > header[0] or not any(map(is_number, body[0][1])) or b"\0" in text.data:
        return None
    start = sum(map(len, islice(io.BytesIO(text.data), header[0])))
    if any(map(is_number, header[1])) or any(len(cells) != width for _, cells in body):
        return None
    if (role := role_of_first(sample, options)) == "data" or (role == "unclear" and options.names is not None):
        return None
    if (scan := _scanned(text, start, width)) is None:
        return None
    names, (has_leading_zero, is_padded) = names_in(header, width, options, where), scan
    samples = [set(column) - spelling.no_number for column in zip(*(cells for _, cells in body), strict=True)]
    numbers = {i for i in range(width) if i not in has_leading_zero and are_plain(samples[i])}
    words = {i for i in range(width) if i not in numbers and any(map(_is_word, samples[i]))}

    try:
        table = _parsed(text, start, width, numbers, words, spelling)
        mistyped = {i for i in numbers if table[i].dtype.kind not in "if" or table[i].abs().max() >= LONG_KEY}
        mistyped |= {i for i in words if pd.api.types.infer_dtype(table[i]) != "string"}
        if mistyped:
            table = _parsed(text, start, width, numbers := numbers - mistyped, words - mistyped, spelling)
    except (pd.errors.ParserError, OverflowError):
        return None
    is_ascii = text.data.isascii()
    for i in (i for i in range(width) if i not in numbers):
        if i in words and not is_padded and (is_ascii or _is_tidy(table[i])):
            continue
        column = Column(names[i], cells := table[i].to_numpy(dtype=object, na_value=""), spelling)
        if column.is_numeric and "," in "".join(cells):
            return None
        table[i] = column.values([column], np.arange(len(table)) + header[0] + 1, where)
    table.columns = names
    table = table.drop(columns=[name for name in names if name.startswith(UNNAMED) and table[name].isna().all()])
    has_empty_rows = all(table[name].hasnans for name in table) and table.isna().all(axis=1).any()
    return None if has_empty_rows or totals_in(table).any() else without_row_numbers(table)


def _parsed(
    text: _Text, start: int, width: int, numbers: set[int], words: set[int], spelling: Spelling
) -> pd.DataFrame:
    """Parses the text from the byte `start` with pandas.

    The columns in `numbers` and `words` are left to its type inference, which is faster than declaring them. The rest
    are read as text.
    """
    file = io.BytesIO(text.data)
    file.seek(start)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        return pd.read_csv(
            file,
            sep=text.separator,
            names=range(width),
            dtype=dict.fromkeys(set(range(width)) - numbers - words, str),
            keep_default_na=False,
            na_values={i: spelling.no_number if i in numbers else spelling.no_text for i in range(width)},
            skipinitialspace=True,
        )


def _scanned(text: _Text, start: int, width: int) -> tuple[list[int], bool] | None:
    """Returns the columns with a leading zero, as in `007`, and whether any cell is padded.

    Returns `None` if the lines differ in their number of cells.
    """
    data, has_leading_zero, is_padded, end = text.data, np.zeros(width, dtype=bool), False, len(text.data)
    while end > start and data[end - 1] == _NEWLINE:
        end -= 1
    while start < end:
        stop = found if (found := data.find(b"\n", start + _BLOCK_BYTES, end)) >= 0 else end
        # The block starts at the line end before it, so that every cell follows a break.
        block = np.frombuffer(data[start - 1 : stop] + b"\n\n", np.uint8)
        is_newline, is_quote = block[:-2] == _NEWLINE, block[:-2] == _QUOTE
        is_break = block[:-2] == ord(text.separator)
        if is_quote.any():
            within = np.logical_xor.accumulate(is_quote)
            if within[-1] or (within & is_newline).any():
                return None
            is_break &= ~within
        is_break |= is_newline
        breaks = np.flatnonzero(is_break)
        if len(breaks) != width * np.count_nonzero(is_newline) or not is_newline[breaks[::width]].all():
            return None
        is_edge, is_blank = is_break | is_quote, (block[:-2] <= _SPACE) & ~is_break
        zeros = np.flatnonzero(is_edge & (block[1:-1] == _ZERO) & (block[2:] - np.uint8(_ZERO) < 10))
        has_leading_zero[(np.searchsorted(breaks, zeros, side="right") - 1) % width] = True
        if not is_padded and is_blank.any():
            is_padded = bool(is_blank[-1] or (is_blank[1:] & is_edge[:-1] | is_blank[:-1] & is_edge[1:]).any())
        start = stop + 1
    return np.flatnonzero(has_leading_zero).tolist(), is_padded


def _is_word(cell: str) -> bool:
    return cell.lower() not in ("true", "false") and not is_number(cell)


def _is_tidy(column: pd.Series) -> bool:
    return all(cell == tidied(cell) for cell in column.dropna().unique().tolist())
