"""A model's periods, from its sources' times and its argument `periods`."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ..errors import InputError, about, listing, quoted
from ..io.times import Spans
from ..sources.base import Source
from ..sources.times import ends_of
from ..space.periods import TIME_REMEDY, Periods, PeriodsLike, unit_named, usual_unit
from ..space.region import StudyRegion
from ..space.timing import Timing


def checked_periods(given: object) -> str | list[str | int] | None:
    """Return the argument `periods` as a unit or as a list of labels, either of which can be saved."""
    if given is None or isinstance(given, str):
        return given if given is None else unit_named(given)
    if not isinstance(given, Iterable) or isinstance(given, Mapping):
        raise InputError(f'periods must be a unit such as "year", or a list such as range(2001, 2031), not {given!r}.')
    with about("periods"):
        return Periods.listed(given).labels


def require_time_in_all(sources: Mapping[str, Source], periods: PeriodsLike) -> None:
    timed = [name for name, source in sources.items() if source.time is not None]
    if periods is not None and not timed:
        raise InputError(f"periods is given, but no source has a time. {TIME_REMEDY}")
    for name in (name for name in sources if timed and name not in timed):
        with about(name):
            raise InputError(
                f"it has no time, but {quoted(timed)} {'has' if len(timed) == 1 else 'have'} one. Give it a column, or "
                "one value or span for all its rows, as in time=2020 or time=(2001, 2005)."
            )


def through_time(region: StudyRegion, sources: Mapping[str, Source], given: PeriodsLike) -> StudyRegion:
    """Return the region with the periods that were listed, or else with those that the sources hold."""
    times, is_listed = dict[str, Spans](), not isinstance(given, str | None)
    for name, source in sources.items():
        with about(name):
            if source.time is not None and len(spans := source.surveyed_times(region, is_listed)):
                times[name] = spans
    if not times:
        return region if region.periods is None else replace(region, periods=None)
    if given is None or isinstance(given, str):
        return replace(region, periods=_held(times, given))
    periods = Periods.listed(given)
    for name, spans in times.items():
        with about(name):
            if absent := periods.lacking(spans):
                raise InputError(
                    f"it has rows in {listing(absent)}, which periods does not list. Add that, or remove the rows."
                )
    return replace(region, periods=periods)


def with_aliases(region: StudyRegion, sources: Mapping[str, Source], covariates: Iterable[str]) -> StudyRegion:
    """Return the region in which those covariates of the surface are the period that the surveys show to be so.

    A map could not otherwise tell `year`, and would average `(1 | year)` out of every year's total.
    """
    if (periods := region.periods) is None or periods.unit not in (None, "year"):
        return region

    def is_period(name: str, source: Source) -> bool:
        if ends_of(source.time) == [name]:
            return source.surveyed_times(region).unit is None
        if name not in (table := source.surveyed_places(region)):
            return False
        column = pd.to_numeric(table[name], errors="coerce").to_numpy(float, na_value=np.nan)
        # Most covariates fail the first test, which spares reading the dates again.
        if not np.isin(column, periods.numbers).all() or len(spans := source.surveyed_times(region)) != len(table):
            return False
        timing = Timing.of(periods, spans)
        return not timing.spans_several.any() and bool((column == timing.mean_number).all())

    aliases = []
    for name in (name for name in dict.fromkeys(covariates) if name not in region.known_everywhere):
        holders = [each for each in sources.values() if name in each.table or name in each.places]
        if holders and all(is_period(name, each) for each in holders):
            aliases.append(name)
    return replace(region, periods=replace(periods, aliases=tuple(aliases)))


def _held(times: Mapping[str, Spans], name: str | None) -> Periods:
    unit = None if name is None else unit_named(name)
    if unit in (None, "year"):
        unit = usual_unit(times.values())
    for source, spans in times.items():
        with about(source):
            Periods.held_by(unit, [spans])
    return Periods.held_by(unit, times.values())
