"""The eBird Basic Dataset: records of species, and the checklists that give them their zeros."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence

import geopandas as gpd
import numpy as np
import pandas as pd

from ..arrays import Bools, Bounds
from ..errors import InputError, counted, warn
from .arguments import checked_bounds, names_listed
from .download_columns import by_value, flags_of, is_filled, numbers_among, numbers_of, with_numbers, within, without_na
from .downloads import Download, no_record_of
from .ebird_coverage import Coverage, coverage_doubt, evidence_columns, evidence_in
from .ebird_files import PLACE, Request, checklist_file, record_files
from .ebird_terms import (
    APPROVED,
    CATEGORY,
    COMMON,
    COMPLETE,
    COUNT,
    DATE,
    EVENT,
    EXOTIC,
    GROUP,
    PROTOCOLS,
    SCIENTIFIC,
    TIME,
    dates_among,
    hour_of,
    is_escapee,
    is_stationary,
    is_unapproved,
    is_unidentified,
)
from .tables import existing

_EFFORT = ("DURATION MINUTES", "EFFORT DISTANCE KM", "EFFORT AREA HA", "NUMBER OBSERVERS")
_OF_CHECKLISTS = (*PLACE, GROUP, COMPLETE, DATE, TIME, *_EFFORT, *PROTOCOLS, "LOCALITY ID", "OBSERVER ID")
_OF_RECORDS = (COMMON, SCIENTIFIC, COUNT, CATEGORY, APPROVED, EXOTIC)
_IDENTITIES = ("GLOBAL UNIQUE IDENTIFIER", "SUBSPECIES SCIENTIFIC NAME", "SUBSPECIES COMMON NAME", "TAXONOMIC ORDER")
"""These columns tell apart the records of one species on one checklist. The most reliable comes first."""
_SPECIES = ["common_name", "scientific_name"]


def read_ebird(
    records: str | os.PathLike[str],
    checklists: str | os.PathLike[str] | None = None,
    *,
    species: str | Iterable[str] | None = None,
    bounds: Iterable[float] | None = None,
    columns: Iterable[str] = (),
    escapees: bool = False,
) -> gpd.GeoDataFrame:
    """Read an eBird download, with a row for each species on each checklist.

    Subspecies and forms are added into their species, and the copies of a shared checklist become one. `count`
    is empty where the observer wrote `X`, and `present` is 1 there. Only the rows that are kept are held in memory.

    Args:
        records: The file of observations, as text, gzipped, or in the download's zip.
        checklists: The sampling event file for the same area and dates, or the same zip. With it, the table has
            every complete checklist and no other, with a count of 0 where the species was not reported.
        species: One or more common or scientific names. By default all that are in the records.
        bounds: West, south, east and north, in degrees.
        columns: More of eBird's columns to keep, under the names given here. With `checklists`, that file's.
        escapees: Whether to count escaped birds and domestic types, which eBird leaves out of its own totals.
    """
    names, extra, box = names_listed("species", species), names_listed("columns", columns), checked_bounds(bounds)
    files = record_files(existing(records))
    if checklists is None:
        files[0].require(extra)
        table, _ = _records(files, names, box, extra, escapees, coverage=None)
    else:
        lists, coverage = checklist_file(existing(checklists)), Coverage()
        lists.require(extra)
        reported, taxa = _records(files, names, box, (), escapees, coverage)
        complete, incomplete = _checklists(lists, box, extra)
        table = _zero_filled(reported, taxa, complete, incomplete)
        if doubt := coverage_doubt(complete, coverage, Request.of(files[0]), Request.of(lists)):
            warn(doubt)
    if not len(table):
        raise InputError(f"there are no records{' within the bounds' if box else ''} in '{records}'.")
    table = with_numbers(table.assign(present=(table["count"] != 0).astype(np.int64)), extra)
    first = ["checklist", *_SPECIES, "count", "present"]
    table = table[first + [name for name in table if name not in (*first, "event", "_incomplete")]].reset_index(
        drop=True
    )
    return gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table["longitude"], table["latitude"]), crs=4326)


def _records(
    files: Sequence[Download],
    names: Sequence[str],
    bounds: Bounds | None,
    extra: Sequence[str],
    escapees: bool,
    coverage: Coverage | None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Returns a table with a row for each species on each checklist, and a table of the species' names.

    `coverage` is given for zero-filling, and is filled in. Each observer's copy of a checklist then keeps its rows.
    """
    wanted, parts, taxa, left_out = {name.casefold() for name in names}, [], [], Counter[str]()
    described = (*PLACE, GROUP, COMPLETE) if coverage else (*_OF_CHECKLISTS, *extra)
    identity = next(filter(files[0].has, _IDENTITIES), None)
    columns = (*described, *_OF_RECORDS, *filter(None, [identity]))
    for chunk in (chunk for file in files for chunk in file.chunks(columns, names, sample=coverage is not None)):
        is_wanted = _is_named(chunk, wanted)
        if coverage:
            inside = _is_inside(chunk, bounds)
            coverage.add(chunk[inside], is_wanted[inside])
        chunk = without_na(chunk[is_wanted])
        if wanted:
            taxa.append(chunk[[COMMON, SCIENTIFIC]].drop_duplicates())
        chunk = _inside(chunk, bounds)
        if APPROVED in chunk:
            flags_of(chunk[APPROVED], chunk[EVENT])  # This refuses a word that is neither true nor false.
        for applies, rule, why in (
            (True, is_unapproved, "that eBird's reviewers have not approved"),
            (not wanted, is_unidentified, "not identified to one species"),
            (not escapees, is_escapee, "of escaped or domestic birds. To count them, pass escapees=True"),
        ):
            if applies and (out := rule(chunk)).any():
                chunk, left_out[why] = chunk[~out], left_out[why] + out.sum()
        if not wanted:
            taxa.append(chunk[[COMMON, SCIENTIFIC]].drop_duplicates())
        part = _identified(chunk) if coverage else _described(chunk, extra)
        counts = numbers_of(chunk[COUNT].mask(chunk[COUNT].isin(["X", "x"])), chunk[EVENT])
        part = part.assign(common_name=chunk[COMMON], scientific_name=chunk[SCIENTIFIC], count=counts)
        parts.append(part.assign(_category=chunk.get(CATEGORY), _identity=chunk.get(identity)))
    found = pd.concat(taxa).drop_duplicates() if taxa else pd.DataFrame(columns=[COMMON, SCIENTIFIC])
    recorded = {str(name).casefold() for name in found.to_numpy().ravel()}
    if absent := [name for name in names if name.casefold() not in recorded]:
        raise no_record_of(absent[0], files, [COMMON, SCIENTIFIC])
    for why, number in left_out.items():
        warn(f"left out {counted(number, 'record')} {why}.")
    if not len(found):
        raise InputError(f"there are no records{' within the bounds' if bounds else ''} in '{files[0].path}'.")

    table = _in_submission_order(pd.concat(parts, ignore_index=True))
    parts.clear()
    key = table.groupby(["event", "scientific_name"], sort=False, dropna=False).ngroup().to_numpy()
    is_repeat = _repeats(table, np.bincount(key)[key] > 1, has_identity=identity is not None)
    # eBird files a subspecies under its species' name. One part that was not counted leaves the sum unknown.
    table["count"] = np.bincount(key, np.where(is_repeat, 0.0, table["count"].to_numpy()))[key]
    table = table.drop(columns=["_category", "_identity"])
    table = table.drop_duplicates(["event" if coverage else "checklist", "scientific_name"])
    return table, found.drop_duplicates(SCIENTIFIC).set_axis(_SPECIES, axis=1)


def _repeats(records: pd.DataFrame, is_shared: Bools, has_identity: bool) -> Bools:
    """Returns which records repeat an earlier one. `is_shared` marks those whose species and checklist recur."""
    shared = records.loc[is_shared, ["event", "scientific_name", "_category", "_identity", "count"]]
    is_again, is_same = shared.drop(columns="count").duplicated(), shared.duplicated()
    if not has_identity:
        # Nothing tells two subspecies apart, but a checklist has the species itself only once.
        is_again &= shared["_category"].isin(["species"])
        is_same &= shared["_category"].isin(["species"]) | shared["_category"].isna()
    if len(clashes := shared[is_again & ~is_same]):
        raise InputError(
            f"the record of {clashes['scientific_name'].iloc[0]} on the checklist {clashes['event'].iloc[0]} is in the "
            "file twice, with different counts. If downloads were joined, use those of one release."
        )
    if is_same.any():
        warn(f"left out {counted(is_same.sum(), 'repeated record')}, as on {shared['event'][is_same].iloc[0]}.")
    found = np.zeros(len(records), dtype=bool)
    found[is_shared] = is_same
    return found


def _checklists(file: Download, bounds: Bounds | None, extra: Sequence[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Returns every observer's copy of the complete checklists, and the identifiers of the incomplete ones."""
    parts, others = [], []
    for chunk in file.chunks((*_OF_CHECKLISTS, *extra, *evidence_columns(file))):
        chunk = _inside(without_na(chunk), bounds)
        part = _described(chunk, extra).assign(**evidence_in(chunk))
        parts.append(part[part["complete"]])
        others.append(part.loc[~part["complete"], ["event", "checklist"]])
    if not sum(map(len, parts)):
        raise InputError(f"there is no complete checklist{' within the bounds' if bounds else ''} in '{file.path}'.")
    complete, incomplete = pd.concat(parts, ignore_index=True), pd.concat(others, ignore_index=True)
    if len(incomplete):
        warn(f"left out {counted(len(incomplete), 'incomplete checklist')}, on which a missing species is not a zero.")
    if (is_repeat := complete["event"].duplicated()).any():
        example = complete["event"][is_repeat].iloc[0]
        warn(f"left out {counted(is_repeat.sum(), 'repeated checklist')}, such as {example}. The first line is used.")
        complete = complete[~is_repeat]
    return _in_submission_order(complete), incomplete


def _zero_filled(
    records: pd.DataFrame, species: pd.DataFrame, checklists: pd.DataFrame, incomplete: pd.DataFrame
) -> pd.DataFrame:
    copies = pd.concat([checklists[["event", "checklist"]], incomplete]).drop_duplicates("event")
    # A record whose own copy of a shared checklist is not listed, as after the copies were merged, goes by its group.
    listed = records[["event"]].merge(copies, on="event", how="left")["checklist"].set_axis(records.index)
    is_listed = listed.notna()
    if not is_listed.all():
        is_listed |= pd.Index(copies["checklist"].unique()).get_indexer(records["checklist"]) >= 0
    if len(lost := records.loc[~is_listed & ~records["_incomplete"], "event"]):
        text = f"{counted(len(lost), 'record')} whose checklist, such as {lost.iloc[0]}, is not in the checklist file"
        remedy = "Both files must be of one release, area and period."
        if not is_listed.any():
            raise InputError(f"the files have nothing in common: there are {text}. {remedy}")
        warn(f"left out {text}. {remedy}")
    # A species that only one of the party reported was still seen on the shared checklist.
    counts = records[["scientific_name", "count"]].assign(checklist=listed.where(listed.notna(), records["checklist"]))
    counts = counts.drop_duplicates(["checklist", "scientific_name"])
    table = (
        checklists.loc[:, ~checklists.columns.str.startswith("_")]
        .drop_duplicates("checklist")
        .merge(species, how="cross")
    )
    table = table.merge(counts, on=["checklist", "scientific_name"], how="left", indicator=True)
    return table.assign(count=table["count"].where(table.pop("_merge") == "both", 0))


def _is_named(chunk: pd.DataFrame, wanted: set[str]) -> Bools:
    if not wanted:
        return np.ones(len(chunk), dtype=bool)
    common, scientific = (
        by_value(chunk[n], lambda name: name.casefold() in wanted, False) for n in (COMMON, SCIENTIFIC)
    )
    return common | scientific


def _is_inside(chunk: pd.DataFrame, bounds: Bounds | None) -> Bools:
    """Returns which lines lie within the bounds. An unreadable place counts as outside, and is not an error."""
    if bounds is None:
        return np.ones(len(chunk), dtype=bool)
    return within(bounds, numbers_among(chunk["LONGITUDE"]), numbers_among(chunk["LATITUDE"]))


def _inside(chunk: pd.DataFrame, bounds: Bounds | None) -> pd.DataFrame:
    if bounds is None:
        return chunk
    return chunk[within(bounds, *(numbers_of(chunk[name], chunk[EVENT]) for name in ("LONGITUDE", "LATITUDE")))]


def _in_submission_order(table: pd.DataFrame) -> pd.DataFrame:
    """Sorts rows by submission, so that the copy that stands for a shared checklist is the first one made."""
    serial = pd.to_numeric(table["event"].str[1:], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return table.take(np.argsort(serial, kind="stable"))


def _identified(chunk: pd.DataFrame) -> pd.DataFrame:
    """Returns each row's event and checklist, and whether that is complete or incomplete. It is neither if unstated."""
    event = chunk[EVENT]
    if event.hasnans:
        raise InputError(f"{EVENT} is empty in a line, so its checklist is not known. Use the file as downloaded.")
    event = event.astype(str)
    flags = flags_of(chunk[COMPLETE], event) if COMPLETE in chunk else np.nan
    checklist = event.where(~is_filled(chunk[GROUP]), chunk[GROUP].astype(str)) if GROUP in chunk else event
    return pd.DataFrame({"event": event, "complete": flags == 1, "checklist": checklist, "_incomplete": flags == 0})


def _described(chunk: pd.DataFrame, extra: Sequence[str]) -> pd.DataFrame:
    """Returns the place, date, effort and observer of each row's checklist, with the `extra` columns."""
    cells, table = chunk.reindex(columns=_OF_CHECKLISTS), _identified(chunk)
    for name in ("LONGITUDE", "LATITUDE", *_EFFORT):
        table[name.lower().replace(" ", "_")] = numbers_of(cells[name], cells[EVENT])
    table["protocol"] = cells[next((name for name in PROTOCOLS if name in chunk), PROTOCOLS[0])]
    # eBird leaves the distance of a stationary count empty, though it is known.
    table.loc[is_stationary(chunk) & table["effort_distance_km"].isna(), "effort_distance_km"] = 0.0

    table["date"] = date = dates_among(cells[DATE])
    table["year"], table["day_of_year"] = date.dt.year, date.dt.day_of_year
    table["start_hour"] = by_value(cells[TIME], hour_of, np.nan)
    for name, read, form in ((DATE, "date", "2012-02-10"), (TIME, "start_hour", "09:30:00")):
        if (unread := table[read].isna() & cells[name].notna()).any():
            key, value = cells.loc[unread, [EVENT, name]].iloc[0]
            raise InputError(
                f"{name} is '{value}' on the checklist {key}, not like {form}. Use the file as downloaded."
            )
    more = {name: chunk.get(name) for name in extra}
    return table.assign(locality_id=cells["LOCALITY ID"], observer_id=cells["OBSERVER ID"], **more)
