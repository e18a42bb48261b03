"""The time axis of a gridded variable (CF conventions, 4.4 and 7.1), and the variable at each of its steps."""

import datetime
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..arrays import Array, Floats, floats
from ..errors import InputError, about
from .cf import decode, reading_from
from .coordinates import role_of
from .date_text import YEARS, months_of
from .dated_bands import steps_named
from .names import folded
from .packing import coordinates_in
from .rasters import Raster
from .steps import Stack, Steps
from .time_cells import SECONDS_IN_DAY, text_of
from .times import spans_in
from .variables import Group, Index, Variable

_NAMES = re.compile(r"(valid|ocean)?times?(counter)?|t|dates?|(year|period|quarter|month|week|day|season)s?|yr")
_SINCE = re.compile(r"\s*(\w+)\s+since\s+(.*)", re.I)
_MOST_POINTS = 20_000_000
"""A curvilinear grid is held as a table of points for each step, of which there may be so many in all."""


def time_axis_of(variable: Variable, group: Group) -> Variable | None:
    """Return the coordinate that dates one of a variable's dimensions, if it has one beside two others."""
    along = [
        each
        for each in dict.fromkeys(group.variables.values())
        if len(each.sizes) == 1 and each.sizes.items() <= variable.sizes.items() and _is_time(each)
    ]
    along.sort(key=_rank, reverse=True)
    return along[0] if along and len(variable.sizes) > 2 else None


def _rank(axis: Variable) -> tuple[int, bool, bool, bool]:
    """Put a longer axis first, then one that is no mere count, then the dimension's own, and then one of dates."""
    return max(axis.sizes.values()), not _is_count(axis), axis.name in axis.sizes, _holds_dates(axis)


def _is_count(axis: Variable) -> bool:
    """Say whether an axis only numbers its steps from 0, and so says nothing of when they were."""
    if folded(axis.name) not in ("time", "t") or axis.dtype.kind not in "iuf" or _holds_dates(axis):
        return False
    return np.array_equal(coordinates_in(axis), np.arange(max(axis.sizes.values())))


def _holds_dates(axis: Variable) -> bool:
    if axis.dtype == object and min(axis.sizes.values()):
        return hasattr(np.ravel(axis.read((slice(1),) * len(axis.sizes)))[0], "year")
    return axis.dtype.kind == "M" or bool(_SINCE.match(axis.text("units")))


def _is_time(axis: Variable) -> bool:
    is_marked = axis.text("axis").upper() == "T" or axis.text("standard_name") == "time"
    return role_of(axis) is None and (is_marked or bool(_NAMES.fullmatch(folded(axis.name))) or _holds_dates(axis))


def steps_of(axis: Variable, group: Group) -> Steps:
    """Return the time that each step of an axis stands for: that of its bounds, or else what its dates suggest."""
    with about(f"its axis '{axis.name}'"):
        if axis.reference("climatology") and max(axis.sizes.values()) > 1:
            raise InputError("it is a climatology, whose steps lie in no one year. Map each period to its step.")
        if (stamps := days_in(axis, axis)) is None:
            return _numbered(axis)
        bounds = group.find(axis.reference("bounds"))
        if bounds is None or sorted(bounds.sizes.values()) != sorted((len(stamps), 2)):
            return Steps.stamped(stamps)
        ends = days_in(bounds, axis if not _holds_dates(bounds) else bounds)
        if ends is None:
            return Steps.stamped(stamps)
        start, end = np.sort(ends.T if next(iter(bounds.sizes)) in axis.sizes else ends, axis=0)
        # Bounds that hold none of their dates are stale, as they are once xarray has averaged a Dataset through time.
        are_sound = (end > start).all() and ((stamps >= start) & (stamps <= end)).any()
        return Steps.bounded(start, end) if are_sound else Steps.stamped(stamps)


def _numbered(axis: Variable) -> Steps:
    """Return the steps of an axis of years, of other whole numbers, or of text."""
    values = np.asarray(axis.read((slice(None),)))
    if values.dtype.kind in "iuf":
        values = coordinates_in(axis)
        if axis.text("units").startswith("day as"):  # CDO writes a date and a fraction of its day as 20200531.5.
            days = spans_in(pd.Series(np.floor(values), name=axis.name), is_argument=True).first
            return Steps.stamped(days + values % 1)
        if (values % 1 > 0).any() and ((values >= YEARS.start) & (values < YEARS.stop)).all():
            return Steps.stamped(_after_months(12 * (values - 1970)))
        if _is_count(axis):
            raise InputError(
                f"the {len(values)} steps of '{axis.name}' are only counted from 0. Give them dates or years, or call "
                "the axis 'period' if these numbers are the model's periods."
            )
    cells = values.astype(str) if values.dtype.kind == "S" else values
    return Steps.of(spans_in(pd.Series(cells, name=axis.name), is_argument=True))


def days_in(variable: Variable, described: Variable) -> Floats | None:
    """Return a variable's dates as days since 1970, or `None` if it holds none. `described` has their units."""
    values = np.asarray(variable.read((slice(None),) * len(variable.sizes)))
    if values.dtype.kind == "M":
        days = (values.astype("M8[s]") - np.datetime64(0, "s")) / np.timedelta64(SECONDS_IN_DAY, "s")
    elif values.dtype == object and values.size and hasattr(values.flat[0], "timetuple"):
        days = _days_of(values)
    elif values.dtype.kind in "iuf" and _SINCE.match(described.text("units")):
        days = days_since(coordinates_in(variable), described.text("units"), described.text("calendar"))
    else:
        return None
    if not np.isfinite(days).all():
        raise InputError(f"'{variable.name}' has an empty date. Fill it in, or leave that step out.")
    return days


def days_since(numbers: Floats, units: str, calendar: str) -> Floats:
    """Return times in units such as `hours since 1900-01-01` as days since 1970. The origin's zone is ignored."""
    import netCDF4

    if not np.isfinite(numbers).all():
        return numbers
    unit, origin = _SINCE.findall(units)[0]
    origin = re.sub(r"(:\d\d(?:\.\d*)?)\s*[+-]\d\d?(?::?\d\d)?\s*$", r"\1", origin)
    months = {"month": 1, "year": 12, "common_year": 12}.get(unit.lower().removesuffix("s"))
    try:
        if months is None:
            return _days_of(np.asarray(netCDF4.num2date(numbers, f"{unit} since {origin}", calendar or "standard")))
        year, month = map(int, [*re.findall(r"\d+", origin), "1"][:2])
    except (ValueError, OverflowError, TypeError) as error:
        raise InputError(f"cannot read times in '{units}' ({error}). Correct its units or its calendar.") from error
    return _after_months(12 * (year - 1970) + month - 1 + months * numbers)


def _after_months(months: Floats) -> Floats:
    """Return the days since 1970 at some months since 1970, which may have been rounded and need not be whole."""
    months = np.where(np.abs(months - np.rint(months)) < 0.02, np.rint(months), months)
    whole = np.floor(months).astype(np.int64)
    first, following = ((whole + k).astype("M8[M]").astype("M8[D]").astype(np.int64) for k in (0, 1))
    return floats(first + (months - whole) * (following - first))


def _days_of(dates: Array) -> Floats:
    """Return dates of any calendar as days since 1970, each of which stays in its own year and month."""

    def days(date: datetime.datetime) -> float:
        year, month, day, hour, minute, second = date.timetuple()[:6]
        if isinstance(real := months_of(year, month, "month"), str):
            raise InputError(f"it holds {text_of(date)}, which is not a real date. Map each period to its step.")
        within, length = day - 1 + (3600 * hour + 60 * minute + second) / SECONDS_IN_DAY, real.last + 1 - real.first
        calendar = getattr(date, "calendar", "")
        is_stretched = calendar == "360_day" or (calendar == "all_leap" and month == 2)
        return real.first + (within * length / (30 if calendar == "360_day" else 29) if is_stretched else within)

    return np.array([days(date) for date in dates.flat]).reshape(dates.shape)


def band_steps_of(variable: Variable, group: Group, name: str) -> tuple[list[int], Steps] | None:
    """Return the positions and the steps of an array's dated bands, as rioxarray describes them, if it has any."""
    if variable.sizes.get("band", 1) == 1 or (axis := group.find("band")) is None:
        return None
    bands, described = np.asarray(axis.read((slice(None),))), variable.attrs.get("long_name")
    if isinstance(described, tuple | list) and bands.dtype.kind in "iu" and bands.max() <= len(described):
        return steps_named([str(described[band - 1]) for band in bands], name)
    return None if bands.dtype.kind in "iu" and bands.min() == 1 else steps_named(list(map(str, bands)), name)


@dataclass(frozen=True, eq=False)
class _AtStep:
    """Reads one step of a variable, as if that were all of the dimension at position `axis`."""

    read: Callable[[Index], Array]
    axis: int
    step: int

    def __call__(self, index: Index) -> Array:
        chosen = slice(self.step, self.step + 1) if isinstance(index[self.axis], slice) else self.step
        return self.read((*index[: self.axis], chosen, *index[self.axis + 1 :]))


def _at_step(variable: Variable, dimension: str, step: int) -> Variable:
    if dimension not in variable.sizes:
        return variable
    read = _AtStep(variable.read, list(variable.sizes).index(dimension), step)
    return replace(variable, sizes=variable.sizes | {dimension: 1}, read=read, is_read_later=True)


def stacked(variable: Variable, group: Group, name: str, dimension: str, positions: list[int], steps: Steps) -> Stack:
    """Return a variable's steps at these positions along a dimension, which are read as they are needed."""

    def decoded(step: int) -> Raster | pd.DataFrame:
        ours = _at_step(variable, dimension, step)
        beside = {
            key: ours if each is variable else _at_step(each, dimension, step) for key, each in group.variables.items()
        }
        return decode(ours, Group(beside, group.attrs), name)

    if isinstance(first := decoded(positions[0]), Raster):
        return Stack(steps, [reading_from(first, _at_step(variable, dimension, step).read) for step in positions])
    if len(first) * len(positions) > _MOST_POINTS:
        raise InputError(
            f"its grid is curvilinear, and so is held in memory, but its {len(positions):,} steps have over "
            f"{_MOST_POINTS:,} values. Crop it, or average it over the periods with xarray."
        )
    return Stack(steps, [first, *map(decoded, positions[1:])])
