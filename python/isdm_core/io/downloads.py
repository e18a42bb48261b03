"""Downloads that may not fit in memory, read a block at a time."""

import codecs
import csv
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path, PurePosixPath
from typing import TypeAlias, cast

import pandas as pd

from ..errors import InputError, suggestion
from .delimited import read_delimited
from .layout import Options
from .names import folded
from .vectors import members_of

_Stream: TypeAlias = io.BufferedReader | zipfile.ZipExtFile | gzip.GzipFile

_BLOCK = 1 << 20
_BATCH = 30_000
"""Lines are parsed in batches of this many, since each table made has a cost of its own."""
_UNREADABLE = (
    OSError,
    EOFError,
    UnicodeError,
    NotImplementedError,
    zlib.error,
    zipfile.BadZipFile,
    csv.Error,
    pd.errors.ParserError,
)
_SMALL = 1 << 21
_STRIDE = 1 << 16
"""A sample has every line of a file of up to `_SMALL` bytes, and else one line in each `_STRIDE` bytes."""


@dataclass(frozen=True)
class Dialect:
    """How a file is laid out. The defaults are those of eBird's and GBIF's own downloads."""

    separator: str = "\t"
    quote: str = ""
    encoding: str = "utf-8"
    header_lines: int = 1
    line_end: str = "\n"

    @property
    def is_plain(self) -> bool:
        """Returns whether rows and cells can be found in the bytes, without decoding or parsing them."""
        is_utf8 = codecs.lookup(self.encoding).name == "utf-8"
        return is_utf8 and (self.separator, self.quote) == ("\t", "") and self.line_end.endswith("\n")


@dataclass(frozen=True)
class Download:
    """A text table, perhaps gzipped or in a zip. Its columns are found by their names as `folded` gives them."""

    path: Path
    member: str | None
    header: tuple[str, ...]
    table: pd.DataFrame | None = None
    """The whole file, if a spreadsheet or R has saved it in another layout."""
    dialect: Dialect = Dialect()
    defaults: Mapping[str, str] = field(default_factory=dict)
    """Maps a column's folded name to the value for its empty cells, or for every row if the file lacks it."""

    @classmethod
    def all_of(cls, path: Path, kind: str, needs: Collection[str], lacks: Collection[str] = ()) -> list["Download"]:
        """Returns the tables at `path` with the columns `needs` and none of `lacks`. `kind` names them in errors."""
        members = members_at(path)
        if members is None:
            files = [cls.headed(path, None)]
        else:
            files = [cls.headed(path, each) for each in members if _mentions(path, each, needs)]
        if found := [file for file in files if all(map(file.has, needs)) and not any(map(file.has, lacks))]:
            return found
        absent = [name for name in needs if not files[0].has(name)] if members is None else []
        why = f" It has no column '{absent[0]}'." if absent else ""
        raise InputError(f"'{path}' is not {kind}.{why}")

    @classmethod
    def headed(cls, path: Path, member: str | None) -> "Download":
        """Opens a table that names its columns in its first line."""
        with opened(path, member) as file:
            first = file.readline(1 << 16)
            if b"\t" not in first or b'"' in first or b"\0" in first or b"\r" in first.rstrip():
                table = read_delimited(first + file.read(), member or path.name, Options())
                return cls(path, member, tuple(table.columns), table)
            second = file.readline(1 << 20).rstrip(b"\r\n").split(b"\t")
        header = tuple(first.decode("utf-8-sig", "replace").rstrip("\r\n").split("\t"))
        # R's write.table has no cell above its row numbers.
        is_numbered = len(second) == len(header) + 1 and second[0].isdigit() and second[-1] != b""
        return cls(path, member, ("", *header) if is_numbered else header)

    @property
    def name(self) -> str:
        """Returns the file's name, without its folder or its folder within the zip."""
        return PurePosixPath(self.member).name if self.member else self.path.name

    def has(self, column: str) -> bool:
        return folded(column) in {*map(folded, self.header), *self.defaults}

    def require(self, columns: Collection[str]) -> None:
        for name in columns:
            if not self.has(name):
                raise InputError(f"'{self.path}' has no column '{name}'. {suggestion(name, filter(None, self.header))}")

    def chunks(
        self, columns: Collection[str], words: Collection[str] = (), sample: bool = False
    ) -> Iterator[pd.DataFrame]:
        """Yields the table in batches of rows, with those of `columns` that it has.

        With `words`, lines that hold none of them may be passed over. With `sample`, some of those still come, evenly
        spread through the file.
        """
        known = [folded(name) for name in self.header]
        places = {name: known.index(folded(name)) for name in columns if folded(name) in known}
        defaults = {name: self.defaults[folded(name)] for name in columns if folded(name) in self.defaults}
        if self.table is not None:
            chunks = iter([self.table.iloc[:, list(places.values())].set_axis(list(places), axis=1)])
        else:
            chunks = self._split(places, words, sample) if self.dialect.is_plain else self._decoded(places)
        for chunk in chunks:
            filled = {name: chunk[name].fillna(value) if name in chunk else value for name, value in defaults.items()}
            yield chunk.assign(**filled) if filled else chunk

    def rows(self) -> Iterator[list[str]]:
        """Yields the cells of each line, header lines included, under any dialect."""
        dialect = self.dialect
        encoding = "utf-8-sig" if codecs.lookup(dialect.encoding).name == "utf-8" else dialect.encoding
        with opened(self.path, self.member) as file:
            lines = io.TextIOWrapper(file, encoding, "replace", newline="\n" if dialect.is_plain else "")
            if not dialect.quote:
                yield from (line.rstrip("\r\n").split(dialect.separator) for line in lines)
                return
            # The csv module keeps one limit for the whole process, and a cell with a polygon can exceed the default.
            limit = csv.field_size_limit(2**31 - 1)
            try:
                yield from csv.reader(lines, delimiter=dialect.separator, quotechar=dialect.quote)
            finally:
                csv.field_size_limit(limit)

    def _split(self, places: dict[str, int], words: Collection[str], sample: bool) -> Iterator[pd.DataFrame]:
        # Case is folded on bytes, which is right for ASCII only.
        needles = [word.lower().encode() for word in words] if all(word.isascii() for word in words) else []
        batch: list[bytes] = []
        with opened(self.path, self.member) as file:
            if file.peek(3).startswith(codecs.BOM_UTF8):
                file.read(3)
            for _ in range(self.dialect.header_lines):
                file.readline()
            block = file.read(_SMALL if sample else _BLOCK)
            is_small = not file.peek(1)
            while block:
                block += file.readline()
                if not block.endswith(b"\n"):
                    self._check([block.rpartition(b"\n")[2]])
                lines = _lines_with(block, needles) if needles else block.split(b"\n")
                self._check(lines)
                if sample and needles:
                    others = block.split(b"\n") if is_small else _spaced_lines(block)
                    lines += [line for line in others if self._fits(line) and not any(map(line.lower().count, needles))]
                batch += [line for line in lines if line and not line.isspace()]
                if len(batch) >= _BATCH:
                    yield _parsed(batch, places)
                    batch.clear()
                block = file.read(_BLOCK)
        if batch:
            yield _parsed(batch, places)

    def _decoded(self, places: dict[str, int]) -> Iterator[pd.DataFrame]:
        width, separator = len(self.header), self.dialect.separator
        rows = (cells for cells in islice(self.rows(), self.dialect.header_lines, None) if any(cells))

        def picked(cells: list[str]) -> list[str | None]:
            if len(cells) < width or any(cells[width:]):
                raise self._ragged(cells)
            if "\n" in "".join(cells) and any("\n" in cell and cell.count(separator) >= width - 1 for cell in cells):
                raise InputError(
                    f"a quote in the line of '{self.name}' that starts '{cells[0][:60]}' is not closed, so the lines "
                    'below run into that cell. If the file has no quoting, set fieldsEnclosedBy="" in meta.xml.'
                )
            return [cells[place] or None for place in places.values()]

        while batch := [picked(cells) for cells in islice(rows, _BATCH)]:
            table = pd.DataFrame(batch, columns=list(places), dtype=object)
            yield table.astype(str).where(table.notna())

    def _fits(self, line: bytes) -> bool:
        """Returns whether a line has as many cells as the header. eBird may end either of them in a tab."""
        extra = line.count(b"\t") + 1 - len(self.header)
        return extra == 0 or (extra == 1 and line.endswith((b"\t", b"\t\r"))) or (extra == -1 and not self.header[-1])

    def _check(self, lines: Sequence[bytes]) -> None:
        tabs = len(self.header) - 1
        for line in lines:
            if line.count(b"\t") != tabs and not self._fits(line) and line.strip():
                raise self._ragged(line.decode(errors="replace").split("\t"))

    def _ragged(self, cells: Sequence[str]) -> InputError:
        return InputError(
            f"the line of '{self.path}' that starts '{cells[0][:60]}' has {len(cells)} cells, but the header "
            f"has {len(self.header)}. The file is cut short or was edited; download it again."
        )


def no_record_of(species: str, files: Sequence[Download], columns: Collection[str]) -> InputError:
    """Returns the error for an unknown species. It reads `columns` again to suggest a name that may have been meant."""
    chunks = (chunk for file in files for chunk in file.chunks(columns))
    known = {name for chunk in chunks for column in chunk for name in chunk[column].dropna().unique()}
    hint = suggestion(species, sorted(map(str, known)))
    return InputError(f"there is no record of '{species}' in '{files[0].path}'. {hint}")


def members_at(path: Path) -> list[str] | None:
    """Returns the files in the zip at `path`, or `None` if it is not a zip."""
    if not zipfile.is_zipfile(path):
        return None
    with _reporting_unreadable(path), zipfile.ZipFile(path) as archive:
        return members_of(archive)


def names_in_line(line: bytes) -> set[str]:
    """Returns the folded cells of a header, whatever its separator and quotes."""
    return set(map(folded, re.split(r"[\t,;|\r]", re.sub('["\0\ufeff\ufffd]', "", line.decode(errors="replace")))))


def _mentions(path: Path, member: str, columns: Collection[str]) -> bool:
    with opened(path, member) as file:
        return names_in_line(file.readline(1 << 16)).issuperset(map(folded, columns))


def _spaced_lines(block: bytes) -> list[bytes]:
    starts = dict.fromkeys(block.rfind(b"\n", 0, place) + 1 for place in range(0, len(block), _STRIDE))
    return [block[start : max(block.find(b"\n", start), start)] for start in starts]


def _lines_with(block: bytes, needles: Sequence[bytes]) -> list[bytes]:
    """Returns the lines that hold any of `needles`, in any case. This is many times faster than parsing them all."""
    lowered, lines = block.lower(), {}
    for needle in needles:
        end = 0
        while (found := lowered.find(needle, end)) >= 0:
            start, end = block.rfind(b"\n", 0, found) + 1, block.find(b"\n", found)
            end = len(block) if end < 0 else end
            lines[start] = block[start:end]
    return [lines[start] for start in sorted(lines)]


def _parsed(lines: Sequence[bytes], places: dict[str, int]) -> pd.DataFrame:
    table = pd.read_csv(
        io.BytesIO(b"\n".join(lines).replace(b"\r", b"")),
        sep="\t",
        header=None,
        usecols=sorted(set(places.values())),
        dtype=str,
        quoting=csv.QUOTE_NONE,
        keep_default_na=False,  # NA is the country code of Namibia.
        na_values=[""],
        encoding_errors="replace",
    )
    return pd.DataFrame({name: table[place] for name, place in places.items()})


@contextmanager
def _reporting_unreadable(path: Path) -> Iterator[None]:
    try:
        yield
    except _UNREADABLE as error:
        raise InputError(f"cannot read '{path}': {error}. If it is cut short, download it again.") from error


@contextmanager
def opened(path: Path, member: str | None) -> Iterator[_Stream]:
    with _reporting_unreadable(path), ExitStack() as stack:
        file: _Stream = stack.enter_context(path.open("rb"))
        if member is not None:
            file = cast(zipfile.ZipExtFile, stack.enter_context(zipfile.ZipFile(file).open(member)))
        yield stack.enter_context(gzip.open(file)) if file.peek(2).startswith(b"\x1f\x8b") else file
