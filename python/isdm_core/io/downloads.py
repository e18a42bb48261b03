"""Tab-separated downloads that may not fit in memory, read a block at a time."""

import csv
import gzip
import io
import zipfile
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Bools, Bounds, Floats
from ..errors import InputError, is_number, suggestion
from .delimited import read_delimited
from .layout import Options
from .names import folded
from .vectors import members_of

_BLOCK = 1 << 20
_BATCH = 30_000
"""Lines are parsed in batches of this many, since each table made has a cost of its own."""


@dataclass(frozen=True)
class Download:
    """A file with no quoting, perhaps gzipped or in a zip. Columns go by their folded names."""

    path: Path
    member: str | None
    header: tuple[str, ...]
    table: pd.DataFrame | None = None
    """The whole file, if a spreadsheet or R has saved it in another layout."""

    @classmethod
    def of(cls, path: Path, kind: str, needs: Collection[str], lacks: Collection[str] = ()) -> "Download":
        """The table at `path` that has the columns `needs` and none of `lacks`. `kind` says what that is."""
        members: Sequence[str | None] = [None]
        if zipfile.is_zipfile(path):
            with _faults(path), zipfile.ZipFile(path) as archive:
                # A Darwin Core Archive repeats its records, as they were published, in verbatim.txt.
                members = sorted(members_of(archive), key=lambda name: not str(name).endswith("occurrence.txt"))
        for member in members:
            with _opened(path, member) as file:
                first = file.readline(1 << 16)
                download = cls(path, member, tuple(first.decode("utf-8-sig", "replace").rstrip("\r\n").split("\t")))
                if member is None and (b"\t" not in first or b'"' in first or b"\0" in first):
                    table = read_delimited(first + file.read(), path.name, Options())
                    download = cls(path, None, tuple(table.columns), table)
            if all(map(download.has, needs)) and not any(map(download.has, lacks)):
                return download
        absent = [name for name in needs if not download.has(name)] if members == [None] else []
        why = f" It has no column '{absent[0]}'." if absent else ""
        raise InputError(f"'{path}' is not {kind}.{why}")

    def has(self, column: str) -> bool:
        return folded(column) in map(folded, self.header)

    def require(self, columns: Collection[str]) -> None:
        for name in columns:
            if not self.has(name):
                raise InputError(f"'{self.path}' has no column '{name}'. {suggestion(name, filter(None, self.header))}")

    def chunks(self, columns: Collection[str], words: Collection[str] = ()) -> Iterator[pd.DataFrame]:
        """Those of `columns` that it has. With `words`, lines that hold none of them may be passed over."""
        known = [folded(name) for name in self.header]
        places = {name: known.index(folded(name)) for name in columns if self.has(name)}
        if self.table is not None:
            yield self.table.iloc[:, list(places.values())].set_axis(list(places), axis=1)
            return
        # Case is folded on bytes, which is right for ASCII only.
        needles = [word.lower().encode() for word in words] if all(word.isascii() for word in words) else []
        batch: list[bytes] = []
        with _opened(self.path, self.member) as file:
            file.readline()
            while block := file.read(_BLOCK):
                block += file.readline()
                if not block.endswith(b"\n"):
                    self._check([block.rpartition(b"\n")[2]])
                lines = _lines_with(block, needles) if needles else block.split(b"\n")
                self._check(lines)
                batch += [line for line in lines if line and not line.isspace()]
                if len(batch) >= _BATCH:
                    yield _parsed(batch, places)
                    batch.clear()
        if batch:
            yield _parsed(batch, places)

    def no_record_of(self, species: str, columns: Collection[str]) -> InputError:
        """The file is read again, for the names in `columns` that may have been meant."""
        known = {name for chunk in self.chunks(columns) for column in chunk for name in chunk[column].dropna().unique()}
        hint = suggestion(species, sorted(map(str, known)))
        return InputError(f"there is no record of '{species}' in '{self.path}'. {hint}")

    def _check(self, lines: Sequence[bytes]) -> None:
        width = len(self.header)
        allowed = (width - 1, width) if self.header[-1] else (width - 2, width - 1)  # eBird may end lines in a tab
        for line in lines:
            if line.count(b"\t") not in allowed and line.strip():
                cells = line.decode(errors="replace").split("\t")
                raise InputError(
                    f"the line of '{self.path}' that starts '{cells[0][:60]}' has {len(cells)} cells, but the header "
                    f"has {width}. The file is cut short or was edited; download it again."
                )


def _lines_with(block: bytes, needles: Sequence[bytes]) -> list[bytes]:
    """Searching the bytes is many times faster than parsing lines that are then thrown away."""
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
        keep_default_na=False,  # NA is Namibia
        na_values=[""],
        encoding_errors="replace",
    )
    return pd.DataFrame({name: table[place] for name, place in places.items()})


@contextmanager
def _faults(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, EOFError, zlib.error, zipfile.BadZipFile, NotImplementedError, pd.errors.ParserError) as error:
        raise InputError(f"cannot read '{path}': {error}. If it is cut short, download it again.") from error


@contextmanager
def _opened(path: Path, member: str | None) -> Iterator[Any]:
    with _faults(path), ExitStack() as stack:
        file: Any = stack.enter_context(path.open("rb"))
        if member is not None:
            file = stack.enter_context(zipfile.ZipFile(file).open(member))
        yield stack.enter_context(gzip.open(file)) if file.peek(2).startswith(b"\x1f\x8b") else file


def names_listed(argument: str, given: Any) -> list[str]:
    """An argument that is one name, several or none."""
    names = [] if given is None else [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"{argument} must be a name or a list of names, not {given!r}.")
    return [" ".join(name.split()) for name in names]


def checked_bounds(bounds: Any) -> Bounds | None:
    if bounds is None:
        return None
    if hasattr(bounds, "__len__") and len(bounds) == 4 and all(map(is_number, bounds)):
        west, south, east, north = bounds
        if max(abs(west), abs(east)) <= 180 and -90 <= south < north <= 90:
            return west, south, east, north
    raise InputError(f"bounds must be west, south, east and north in degrees, not {bounds!r}.")


def within(bounds: Bounds | None, longitude: Floats, latitude: Floats) -> Bools:
    """Bounds whose west is beyond their east cross the antimeridian."""
    if bounds is None:
        return np.ones(len(longitude), dtype=bool)
    west, south, east, north = bounds
    across = (longitude >= west) & (longitude <= east) if west <= east else (longitude >= west) | (longitude <= east)
    return across & (latitude >= south) & (latitude <= north)


def numbers_of(cells: pd.Series, keys: pd.Series) -> Floats:
    """A column as floats. A fault is named by its record's key, as line numbers are of no use in such a file."""
    codes, distinct = pd.factorize(cells)
    values = pd.to_numeric(pd.Series(distinct), errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if (unread := np.isnan(values) & (distinct != "NA")).any():
        code = np.argmax(unread)
        raise InputError(
            f"{cells.name} is not a number in the record {keys.iloc[np.argmax(codes == code)]} ('{distinct[code]}'). "
            "Correct it, or download the file again."
        )
    return np.append(values, np.nan)[codes]


def with_numbers(table: pd.DataFrame, columns: Collection[str]) -> pd.DataFrame:
    """The table with each of `columns` as numbers, if that is all it holds."""
    for name in columns:
        if (values := pd.to_numeric(table[name], errors="coerce")).count() == table[name].count():
            table = table.assign(**{name: values})
    return table
