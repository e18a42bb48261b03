"""The ways in which one cell can name a day, a week, a month, a quarter or a number, or a range of them.

What only a whole column can settle, such as whether the day or the month comes first, is left open here.
"""

import calendar
import datetime
import re
import unicodedata
from typing import Literal, NamedTuple, TypeAlias

Unit = Literal["year", "quarter", "month", "week", "day"]

YEARS = range(1000, 3000)
"""Whole numbers in this range can be years, and every date lies within it."""
FIRST_SHORT_YEAR = 1950
"""A year of two digits lies in the hundred years from this one."""
_EPOCH = datetime.date(1970, 1, 1).toordinal()


class Days(NamedTuple):
    """The days since 1970 from `first` to `last`, which make up one `unit`."""

    first: int
    last: int
    unit: Unit
    has_short_year: bool = False


class Unordered(NamedTuple):
    """A date such as 03/04/2020, in which either number may be the day."""

    left: int
    right: int
    year: str

    def read(self, day_first: bool) -> "Days | Fault":
        month, day = (self.right, self.left) if day_first else (self.left, self.right)
        return day_of(self.year, month, day)


Fault = Literal["unknown", "impossible"]
Time: TypeAlias = Days | Unordered | float | Fault

_MONTH_NAMES = "january february march april may june july august september october november december"
_ROMAN_NUMERALS = "i ii iii iv v vi vii viii ix x xi xii"
_MONTHS = {
    **{name[:size]: k for k, name in enumerate(_MONTH_NAMES.split(), 1) for size in (3, 4, len(name))},
    **{numeral: k for k, numeral in enumerate(_ROMAN_NUMERALS.split(), 1)},
}
_GAP = r"[\s,./-]*"
_MARK = r"\s*[./-]\s*"
_YEAR, _ANY_YEAR, _MONTH, _NAME = r"(?P<y>\d{4})", r"'?(?P<y>\d{4}|\d\d)", r"(?P<m>\d\d?)", r"(?P<name>[a-z]+)"
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th)?"
_FORMS = [
    re.compile(form)
    for form in (
        rf"{_YEAR}(?:{_MARK}|_| ){_MONTH}(?:{_MARK}|_| ){_DAY}\.?(?: ?(?:z|utc|gmt|[+-]\d\d:\d\d))?",
        rf"(?P<left>\d\d?)(?:{_MARK}| )(?P<right>\d\d?)(?:{_MARK}| ){_ANY_YEAR}\.?",
        rf"{_DAY}(?: of)?{_GAP}{_NAME}{_GAP}{_ANY_YEAR}",
        rf"{_NAME}{_GAP}{_DAY}[\s,./-]+{_ANY_YEAR}",
        rf"{_YEAR}{_GAP}{_NAME}{_GAP}{_DAY}",
        rf"{_YEAR} ?[年년] ?{_MONTH} ?[月월](?: ?{_DAY} ?[日일])?",
        rf"{_YEAR}(?:[/_-]|-?m){_MONTH}",
        rf"{_MONTH}{_MARK}{_YEAR}",
        rf"{_NAME}{_GAP}{_YEAR}",
        rf"{_YEAR}{_GAP}{_NAME}",
        rf"{_YEAR}[\s./_-]*q(?P<quarter>\d)",
        rf"q(?P<quarter>\d)[\s./_-]*{_YEAR}",
        rf"{_YEAR}[\s-]?w(?P<week>\d\d?)",
        rf"{_YEAR}-?w(?P<week>\d\d)-?(?P<weekday>\d)",
    )
]
_NUMBER = re.compile(r"[+-]?\d+(?:\.\d*)?(?:e[+-]?\d+)?")
_WEEKDAY = re.compile(r"\b(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b[.,]*")
_DASHES = str.maketrans("‐‑‒–—−", "------")
_RANGE_MARK = re.compile(r" to |--|[/-]")
_SHORT_END = re.compile(r"(\d{4}-\d\d(?:-\d\d)?) ?/(\d\d(?:-\d\d)?)")
"""ISO 8601 lets the end of an interval leave out what it shares with the start, as in 2007-11-13/15."""


def ends_of(cell: str) -> tuple[Time, Time]:
    """Return the start and the end of a cell that has no time of day. They are the same unless it is a range."""
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).translate(_DASHES)
    text = " ".join(_WEEKDAY.sub(" ", text.lower()).split()).removeprefix("'")
    if short := _SHORT_END.fullmatch(text):
        return _time_in(short[1]), _time_in(short[1][: -len(short[2])] + short[2])
    if (whole := _time_in(text)) != "unknown":
        return whole, whole
    for mark in _RANGE_MARK.finditer(text):
        ends = _time_in(text[: mark.start()].strip()), _time_in(text[mark.end() :].strip())
        # Numbers other than years need the word, since 1-5 may be a day and a month.
        are_clear = mark[0] == " to " or all(end >= YEARS.start for end in ends if isinstance(end, float))
        if "unknown" not in ends and are_clear:
            return ends
    return whole, whole


def _time_in(text: str) -> Time:
    for form in _FORMS:
        if (found := form.fullmatch(text)) and (time := _time_of(found.groupdict())) != "unknown":
            return time
    return float(text) if _NUMBER.fullmatch(text) else "unknown"


def _time_of(parts: dict[str, str]) -> Time:
    year = parts["y"]
    if "left" in parts:
        return Unordered(int(parts["left"]), int(parts["right"]), year)
    if "quarter" in parts:
        return months_of(int(year), 3 * int(parts["quarter"]) - 2, "quarter")
    if "week" in parts:
        try:
            day = datetime.date.fromisocalendar(int(year), int(parts["week"]), int(parts.get("weekday", 1)))
        except ValueError:
            return "impossible"
        first = day.toordinal() - _EPOCH
        return Days(first, first, "day") if "weekday" in parts else Days(first, first + 6, "week")
    if (month := _MONTHS.get(parts["name"]) if "name" in parts else int(parts["m"])) is None:
        return "unknown"
    return day_of(year, month, int(parts["d"])) if parts.get("d") else months_of(int(year), month, "month")


def day_of(year: str, month: int, day: int) -> Days | Fault:
    """Return one day, whose year is written with two digits or with four."""
    is_short = len(year) == 2
    number = FIRST_SHORT_YEAR + (int(year) - FIRST_SHORT_YEAR) % 100 if is_short else int(year)
    try:
        first = datetime.date(number, month, day).toordinal() - _EPOCH
    except ValueError:
        return "impossible"
    return Days(first, first, "day", is_short) if number in YEARS else "impossible"


def months_of(year: int, month: int, unit: Unit) -> Days | Fault:
    """Return the month, the quarter or the year that starts with this month."""
    last = month + {"month": 0, "quarter": 2, "year": 11}[unit]
    if year not in YEARS or month < 1 or last > 12:
        return "impossible"
    ends = datetime.date(year, month, 1), datetime.date(year, last, calendar.monthrange(year, last)[1])
    return Days(ends[0].toordinal() - _EPOCH, ends[1].toordinal() - _EPOCH, unit)


def date_of(day: int) -> datetime.date:
    """Return the date of a day since 1970."""
    return datetime.date.fromordinal(day + _EPOCH)
