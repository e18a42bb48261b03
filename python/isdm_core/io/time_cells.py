"""A column of times, of any type, as its distinct dates in text and its times of day."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from ..arrays import Bools, Floats, Ints
from ..errors import Cells, InputError, quoted, rows_named

SECONDS_IN_DAY = 86_400

_CLOCK = (
    r"(?P<hour>[01]?\d|2[0-4]):(?P<minute>[0-5]\d)(?::(?P<second>[0-6]\d)(?:[.,]\d+)?)?"
    r"(?:[\s\x{a0}\x{202f}]?(?P<half>[AaPp])\.?[Mm]\.?)?"
    r" ?(?P<zone>Z|(?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?|UTC|[A-Z]{2,4}T)?(?:\[[\w/+-]+\])?"
)
_BEFORE_CLOCK = r"(?:T|,?[\s\x{a0}]+(?:at )?|[/:_])"
_COMPACT_CLOCKS = {r"(\dT\d\d)(\d\d)(\d\d)": r"\1:\2:\3", r"(\dT\d\d)(\d\d)": r"\1:\2", r"(\dT\d\d)(Z|$)": r"\1:00\2"}
"""These patterns put the colons into ISO 8601's compact times, such as T143000."""


def text_of(cell: object) -> str:
    """Return a cell as text that names the same time."""
    if isinstance(cell, str):
        return cell
    if cell is None or cell is pd.NaT or cell is pd.NA:
        return ""
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    if isinstance(cell, pd.Period):
        if cell.freqstr == "W-SUN":
            return "{}-W{:02}".format(*cell.start_time.isocalendar()[:2])
        # The text of a fiscal quarter or year does not say when it starts.
        is_plain = cell.freqstr in ("Y-DEC", "Q-DEC", "M", "D")
        return str(cell) if is_plain else f"{cell.asfreq('D', 'start')}/{cell.asfreq('D', 'end')}"
    return str(cell)


@dataclass(frozen=True, eq=False)
class TimeCells:
    cells: pd.Series
    is_argument: bool
    """An argument has no rows for a message to name."""

    @cached_property
    def dates(self) -> tuple[Ints, list[str]]:
        """Give each row's position among the distinct cells, and their text without any time of day."""
        if self._moments is not None:
            days = self._moments.dt.tz_localize(None).to_numpy().astype("M8[D]")
            codes, distinct = pd.factorize(days.view(np.int64))
            return codes, np.char.replace(distinct.view("M8[D]").astype(str), "NaT", "").tolist()
        if self._numbers is not None:
            # All fractions become one half, which keeps the day of an Excel serial and shows that it is not whole.
            whole = np.floor(self._numbers)
            codes, distinct = pd.factorize(whole + (self._numbers > whole) / 2, use_na_sentinel=False)
            return codes, list(map(str, distinct.tolist()))
        codes, texts = self._texts
        dates = compute.replace_substring_regex(texts, _BEFORE_CLOCK + _CLOCK, " ").dictionary_encode()
        return dates.indices.to_numpy().astype(np.int64)[codes], dates.dictionary.to_pylist()

    def clocks(self, rows: Ints, last: bool) -> tuple[Floats, Floats]:
        """Return the seconds since midnight in some rows, and their zones' seconds ahead of UTC, or NaN for none.

        A range has two times of day, of which `last` chooses one.
        """
        unknown = np.full(len(rows), np.nan)
        if self._moments is not None:
            moments = self._moments.iloc[rows]
            local = moments.dt.tz_localize(None)
            seconds = np.floor((local - local.dt.normalize()).dt.total_seconds().to_numpy())
            if moments.dt.tz is None:
                return seconds, unknown
            return seconds, (local - moments.dt.tz_convert(None)).dt.total_seconds().to_numpy()
        if self._numbers is not None:
            return np.rint(self._numbers[rows] % 1 * SECONDS_IN_DAY), unknown
        used, codes = np.unique(self._texts[0][rows], return_inverse=True)
        seconds, offsets = _clocks_in(self._texts[1].take(used), last)
        return seconds[codes], offsets[codes]

    @property
    def has_ranges_of_clocks(self) -> bool:
        if self._moments is not None or self._numbers is not None:
            return False
        return bool(compute.any(compute.match_substring_regex(self._texts[1], r":\d\d.*(/| to | - ).*\d:\d")).as_py())

    def shown(self, rows: Bools) -> str:
        """Return words such as `'date' holds '31/02/2020' in row 4`."""
        values = quoted(dict.fromkeys(map(text_of, self.cells[rows].iloc[:1000])), 3)
        return f"{self.name} holds {values}{self.place(rows)}"

    def place(self, rows: Bools) -> str:
        return "" if self.is_argument else f" in {rows_named(self.cells.index[rows])}"

    @property
    def name(self) -> str:
        return f"'{self.cells.name}'" if self.is_argument else f"column '{self.cells.name}'"

    def at(self, rows: Bools) -> Cells:
        return Cells([self.cells.name], self.cells.index[rows])

    @cached_property
    def _moments(self) -> pd.Series | None:
        if self.cells.dtype.kind != "M":
            return _plain_moments(self.cells)
        is_arrow = isinstance(self.cells.dtype, pd.ArrowDtype)
        return pa.array(self.cells).to_pandas(date_as_object=False) if is_arrow else self.cells

    @cached_property
    def _numbers(self) -> Floats | None:
        if self.cells.dtype.kind not in "iuf":
            return None
        values = self.cells.to_numpy(float, na_value=np.nan)
        if self.cells.dtype.kind == "f" and self.cells.dtype.itemsize < 8 and (rounded := values > 2**24).any():
            raise InputError(
                f"{self.shown(rounded)}, in single precision, which has too few digits for a date. Read it as text.",
                self.at(rounded),
            )
        # A serial that arithmetic left just short of midnight belongs to the next day.
        return np.where(np.abs(values - np.rint(values)) < 1e-6, np.rint(values), values)

    @cached_property
    def _texts(self) -> tuple[Ints, pa.Array]:
        """Give each row's position among some texts, and those texts."""
        cells = self.cells
        # Moments in different zones can be equal and yet have different dates, so they are never compared.
        if cells.dtype == object and not set(map(type, cells.to_numpy())) <= {str, int, float, datetime.date}:
            cells = pd.Series([text_of(cell) for cell in cells.to_numpy()], dtype=object)
        codes, distinct = pd.factorize(cells)
        if not isinstance(distinct.dtype, pd.StringDtype):
            distinct = [text_of(cell) for cell in distinct]
        found = pa.array(distinct, pa.large_string())
        texts = found.chunks if isinstance(found, pa.ChunkedArray) else [found]
        # An empty cell has the code -1, and so takes the last text.
        joined = pa.concat_arrays([*texts, pa.array([""], pa.large_string())])
        if compute.any(compute.match_substring_regex(joined, r"\dT\d\d([^:]|$)")).as_py():
            for pattern, replacement in _COMPACT_CLOCKS.items():
                joined = compute.replace_substring_regex(joined, pattern, replacement)
        return codes % len(joined), joined


def _plain_moments(cells: pd.Series) -> pd.Series | None:
    """Return text as moments if it is all ISO 8601 with a time of day and no zone, which Arrow reads fastest."""
    if pd.api.types.infer_dtype(cells) != "string" or cells.hasnans:
        return None
    try:
        texts = pa.array(cells, pa.large_string())
        if compute.all(compute.match_substring(texts, ":")).as_py():
            return texts.cast(pa.timestamp("us")).to_pandas()
    except pa.ArrowInvalid:
        pass
    return None


def _clocks_in(texts: pa.Array, last: bool) -> tuple[Floats, Floats]:
    # The second half of a range starts after a mark, which tells its time of day from a zone or from seconds.
    start = r"^(?:.*:\d\d.*?(?:/| to | - ))?.*?" if last else ""
    parts = compute.extract_regex(texts, start + r"(?:^|[^\d+-])" + _CLOCK)

    def part(name: str, read: Callable[[str], float]) -> Floats:
        words = compute.struct_field(parts, name).fill_null("").dictionary_encode()
        return np.array([read(word) for word in words.dictionary.to_pylist()], float)[words.indices.to_numpy()]

    hour, half = part("hour", lambda word: float(word or "nan")), part("half", _hours_in_half)
    minute, second = (part(name, lambda word: float(word or 0)) for name in ("minute", "second"))
    seconds = 3600 * np.where(np.isnan(half), hour, hour % 12 + half) + 60 * minute + second
    serials = compute.match_substring_regex(texts, r"^\d{5}\.\d+$").to_numpy(zero_copy_only=False)
    seconds[serials] = np.rint(texts.filter(serials).cast(pa.float64()).to_numpy() % 1 * SECONDS_IN_DAY)
    return seconds, part("zone", _offset_of)


def _hours_in_half(letter: str) -> float:
    return {"a": 0, "p": 12}.get(letter.lower(), np.nan)


def _offset_of(zone: str) -> float:
    """Return a zone's seconds ahead of UTC. An abbreviation such as CST stands for several zones, and gives NaN."""
    if zone in ("Z", "UTC", "GMT"):
        return 0
    offset = zone.removeprefix("UTC").removeprefix("GMT").replace(":", "")
    if not offset.startswith(("+", "-")):
        return np.nan
    hours, minutes = divmod(int(offset[1:]), 100) if len(offset) > 3 else (int(offset[1:]), 0)
    return (3600 * hours + 60 * minutes) * (-1 if offset[0] == "-" else 1)
