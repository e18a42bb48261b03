"""Checks that eBird's records cover all the checklists, since each checklist beyond them becomes a false zero.

Neither file states its period or area. The evidence, from the strongest down, is eBird's own file names, the records of
other species, and a gap in the records that neither chance nor the season explains.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ..arrays import Bools
from ..errors import counted, quoted
from .download_columns import is_filled
from .downloads import Download
from .ebird_files import Request
from .ebird_terms import EDITED, EVENT, SCIENTIFIC, dates_among

_AREAS = {
    "country": ("COUNTRY CODE", "COUNTRY"),
    "state": ("STATE CODE", "SUBNATIONAL1_CODE", "STATE", "STATE_PROVINCE"),
    "county": ("COUNTY CODE", "SUBNATIONAL2_CODE", "COUNTY"),
}
"""The columns that name each level of area, in current and in old releases."""

_SIGNIFICANCE_LEVEL = 1e-3
"""A gap is not put down to chance if records placed at random would leave it less often than this."""
_MANY_SPECIES = 50
"""A file with this many species is taken to hold them all."""
_NEARLY_ALL = 0.95
"""A file of several species is taken to hold them all if this share of the checklists have a record, since few
checklists are empty."""
_LEAST_EMPTY, _LEAST_EXPECTED = 5, 40
"""A period or area with no record of any species is reported if it has `_LEAST_EMPTY` checklists. If the records are
only sampled, it needs enough checklists to expect `_LEAST_EXPECTED` of them in the sample."""
_LEAST_RECORDS = 10
"""A rate of reporting is not judged from fewer checklists with a record than this."""
_WIDESPREAD = 0.2
"""A species on a smaller share of an area's checklists may well be confined to that area."""
_LEAST_WEEKS = 4
"""Arrival and departure vary from year to year, so a gap of fewer weeks says nothing."""

_Gap = tuple[Bools, str]
"""A mask of the checklists that lie beyond the records, and a phrase that says where they lie."""


@dataclass
class Coverage:
    """The checklists on which the file of records has a line, gathered as the file is read."""

    species: set[str] = field(default_factory=set)
    events: list[pd.Series] = field(default_factory=list)
    events_of_others: list[pd.Series] = field(default_factory=list)
    """The checklists with a record of a species that was not asked for. In a large file they are a sample."""

    def add(self, chunk: pd.DataFrame, is_wanted: Bools) -> None:
        self.species.update(chunk[SCIENTIFIC].dropna().unique())
        self.events.append(chunk[EVENT].drop_duplicates())
        self.events_of_others.append(chunk.loc[~is_wanted, EVENT].drop_duplicates())


def evidence_columns(file: Download) -> list[str]:
    """Returns the columns of the checklist file that `evidence_in` needs."""
    areas = (next(filter(file.has, columns), None) for columns in _AREAS.values())
    return [EDITED, *filter(None, areas)]


def evidence_in(chunk: pd.DataFrame) -> dict[str, pd.Series]:
    """Returns the areas of checklists and the days on which they were last edited, under names that start with `_`."""
    found = {"_edited": dates_among(chunk[EDITED])} if EDITED in chunk else {}
    for level, columns in _AREAS.items():
        if column := next((name for name in columns if name in chunk), None):
            found[f"_{level}"] = chunk[column]
    return found


def coverage_doubt(
    checklists: pd.DataFrame, coverage: Coverage, records: Request | None, listed: Request | None
) -> str | None:
    """Returns a warning if some complete checklists seem to lie beyond the records.

    `records` and `listed` are what the names of the file of records and of the file of checklists say.
    """
    remedy = "Download both files for one release, area and period, or leave those checklists out."
    if records and listed and records.release != listed.release:
        return (
            f"the records are of the release {records.release} and the checklists of {listed.release}, so a checklist "
            "that is only in the later one becomes a false zero or is lost. Download both files from one release."
        )
    seen = _are_among(checklists, coverage.events)
    for beyond, where in _beyond_request(checklists, records):
        if beyond.any() and not seen[beyond].any():
            return f"{_counted(checklists, beyond)} {where}, and became false zeros. {remedy}"
    if not seen.any():
        return None

    empty = list(_empty_strata(checklists, seen))
    covered = ~np.any([beyond for beyond, _ in empty], axis=0)
    is_full = len(coverage.species) > 1 and seen.sum() >= _LEAST_RECORDS and seen[covered].mean() >= _NEARLY_ALL
    if is_full or len(coverage.species) >= _MANY_SPECIES:
        # In a large file, only the sample of other species shows how many checklists it takes to expect a line.
        sampled = _are_among(checklists, coverage.events_of_others)[covered].mean() or seen[covered].mean()
        is_dense = sampled >= _NEARLY_ALL or len(coverage.species) < _MANY_SPECIES
        least = _LEAST_EMPTY if is_dense else _LEAST_EXPECTED / sampled
        for beyond, where in _empty_strata(checklists, seen, least):
            if beyond.any():
                return (
                    f"{_counted(checklists, beyond)} {where}, where the file of records has no species at all, and "
                    f"became false zeros. {remedy}"
                )
        return None
    if records and records == listed and not records.is_renamed:
        return None
    for beyond, where in (*_unexplained_periods(checklists, seen), *_unexplained_areas(checklists, seen)):
        return (
            f"{_counted(checklists, beyond)} {where}, and became zeros. Unless the species was truly absent, the "
            f"file of records does not reach that far and they are false zeros. {remedy}"
        )
    return None


def _are_among(checklists: pd.DataFrame, events: list[pd.Series]) -> Bools:
    """Returns whether each checklist, or another copy of it, is one of `events`."""
    is_listed = pd.Index(pd.concat(events).unique()).get_indexer(checklists["event"]) >= 0
    codes, _ = pd.factorize(checklists["checklist"], use_na_sentinel=False)
    return np.bincount(codes, is_listed)[codes] > 0


def _counted(checklists: pd.DataFrame, which: Bools) -> str:
    number = checklists.loc[which, "checklist"].nunique()
    return f"{counted(number, 'checklist')} {'is' if number == 1 else 'are'}"


def _beyond_request(checklists: pd.DataFrame, request: Request | None) -> Iterator[_Gap]:
    if request and request.months:
        first, last = request.months
        month = 100 * checklists["date"].dt.year + checklists["date"].dt.month
        outside = ((month < int(first)) | (month > int(last))).to_numpy()
        yield outside, f"outside the months {first} to {last} that the file of records is named for"
    if request and request.region:
        areas = checklists.get(f"_{list(_AREAS)[request.region.count('-')]}")
        if areas is not None and (inside := (areas == request.region).to_numpy()).any():
            yield ~inside & is_filled(areas), f"outside {request.region}, which the file of records is named for"


def _ends(checklists: pd.DataFrame, seen: Bools) -> list[_Gap]:
    """Returns the checklists before the first record, and those after the last."""
    dates = checklists["date"]
    if pd.isna(first := dates[seen].min()):
        return []
    last = dates[seen].max()
    return [
        ((dates < first).to_numpy(), f"earlier than the first record ({first:%Y-%m-%d})"),
        ((dates > last).to_numpy(), f"later than the last record ({last:%Y-%m-%d})"),
    ]


def _outside_extent(checklists: pd.DataFrame, seen: Bools, margin: float) -> _Gap:
    """Returns the checklists outside the box around the records, widened by `margin` times its size and about 5 km."""
    places = checklists[["longitude", "latitude"]]
    low, high = places[seen].min(), places[seen].max()
    border = margin * (high - low) + 0.05
    outside = ((places < low - border) | (places > high + border)).any(axis=1).to_numpy()
    return (
        outside,
        f"outside the records' extent ({low.iloc[0]:g}, {low.iloc[1]:g}, {high.iloc[0]:g}, {high.iloc[1]:g})",
    )


def _empty_strata(checklists: pd.DataFrame, seen: Bools, least: float = 0) -> Iterator[_Gap]:
    """Yields the periods and areas of at least `least` checklists that have no record."""
    for beyond, where in _ends(checklists, seen):
        yield beyond & (beyond.sum() >= least), where
    months = checklists["date"].dt.to_period("M")
    for strata in (*(checklists[f"_{level}"] for level in _AREAS if f"_{level}" in checklists), months):
        tally = pd.Series(seen).groupby(strata.array).agg(["size", "any"])
        empty = tally.index[~tally["any"] & (tally["size"] >= least)]
        yield strata.isin(empty).to_numpy(), f"in {quoted(empty, 4)}"
    beyond, where = _outside_extent(checklists, seen, 0.0)
    yield beyond & (beyond.sum() >= least), where


def _is_unlikely(independent: float, found: float, expected: float) -> bool:
    """Tests whether chance could have left a gap in the records, and returns true if it hardly could.

    Under chance, each of the `independent` records falls outside the gap with probability found / (found + expected),
    where `found` records lie outside it and `expected` were expected within it.
    """
    return bool(found and independent * np.log1p(expected / found) > -np.log(_SIGNIFICANCE_LEVEL))


def _is_local(checklists: pd.DataFrame, seen: Bools) -> bool:
    """Returns whether the records are from a few of many places, as those of one stray bird or one colony are."""
    places = checklists[["longitude", "latitude"]]
    return (found := len(places[seen].drop_duplicates())) < 5 and 2 * found < len(places.drop_duplicates())


def _unexplained_periods(checklists: pd.DataFrame, seen: Bools) -> Iterator[_Gap]:
    """Yields gaps in the records of one or a few species, in weeks of the year when they are otherwise reported."""
    if not (ends := _ends(checklists, seen)) or _is_local(checklists, seen):
        return
    dates = checklists["date"]
    week = (dates.dt.day_of_year.fillna(0).to_numpy(dtype=int) - 1) // 7 % 52
    # The first and the last record only set the span, and records of one day are not independent.
    independent = dates[seen].nunique() - 2
    span = dates.notna().to_numpy() & ~ends[0][0] & ~ends[1][0]
    years = checklists["year"].to_numpy(dtype=float)
    skipped = span & ~np.isin(years, years[seen])
    span &= ~skipped
    effort, found = (np.bincount(week[rows], minlength=52) for rows in (span, span & seen))
    gaps = [*ends, (skipped, f"in years with no record ({quoted(np.unique(years[skipped]).astype(int), 4)})")]
    is_long = [len(np.unique(week[beyond])) >= _LEAST_WEEKS for beyond, _ in ends]
    # Weeks that the span never includes are out of season if it has a gap at both ends, and otherwise unknown.
    unknown = 0.0 if all(is_long) else seen[span].mean()
    rate = np.where(effort > 0, found / np.maximum(effort, 1), unknown)
    for beyond, where in gaps:
        weeks_in_season = np.count_nonzero(rate[np.unique(week[beyond])] > seen[span].mean() / 2)
        if weeks_in_season >= _LEAST_WEEKS and _is_unlikely(independent, seen.sum(), rate[week[beyond]].sum()):
            yield beyond, where
    if "_edited" in checklists and pd.notna(edited := checklists["_edited"][seen].max()):
        # An older release also lacks the checklists that were entered late, whatever their season.
        later = (checklists["_edited"] > edited).to_numpy()
        expected = rate[week[later & span]].sum()
        if _is_unlikely(checklists["_edited"][seen].nunique() - 1, seen.sum(), expected):
            yield later, f"newer than any record (last edited {edited:%Y-%m-%d}), as those of a later release would be"


def _unexplained_areas(checklists: pd.DataFrame, seen: Bools) -> Iterator[_Gap]:
    """Yields the checklists outside the one area that holds every record, if the species is widespread within it.

    eBird serves one area at a time, so the records may have been downloaded for that area alone.
    """
    levels = [checklists[f"_{level}"] for level in _AREAS if f"_{level}" in checklists]
    gaps = [] if levels else [_outside_extent(checklists, seen, 0.25)]
    for areas in levels:
        if len(recorded_in := areas[seen].dropna().unique()) == 1:
            gaps.append(
                (
                    (areas.notna() & (areas != recorded_in[0])).to_numpy(),
                    f"outside {recorded_in[0]}, which has every record",
                )
            )
    for beyond, where in gaps:
        rate = seen[~beyond].mean()
        is_widespread = rate >= _WIDESPREAD and not _is_local(checklists[~beyond], seen[~beyond])
        if is_widespread and seen.sum() >= _LEAST_RECORDS and _is_unlikely(seen.sum(), seen.sum(), rate * beyond.sum()):
            yield beyond, where
