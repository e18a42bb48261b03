"""The eBird Basic Dataset: records of species, and the checklists that give them their zeros."""

import os
from collections import Counter
from collections.abc import Sequence

import geopandas as gpd
import numpy as np
import pandas as pd

from ..arrays import Bounds
from ..errors import InputError, counted, warn
from .downloads import Download, checked_bounds, names_listed, numbers_of, with_numbers, within
from .tables import existing

_EVENT, _GROUP, _COMPLETE = "SAMPLING EVENT IDENTIFIER", "GROUP IDENTIFIER", "ALL SPECIES REPORTED"
_COMMON, _SCIENTIFIC, _COUNT = "COMMON NAME", "SCIENTIFIC NAME", "OBSERVATION COUNT"
_DATE, _TIME = "OBSERVATION DATE", "TIME OBSERVATIONS STARTED"
_PLACE = (_EVENT, "LONGITUDE", "LATITUDE")
_EFFORT = ("DURATION MINUTES", "EFFORT DISTANCE KM", "EFFORT AREA HA", "NUMBER OBSERVERS")
_PROTOCOL = ("PROTOCOL TYPE", "OBSERVATION TYPE", "PROTOCOL NAME")
"""Releases differ in which of these they have."""
_OF_CHECKLISTS = (*_PLACE, _GROUP, _COMPLETE, _DATE, _TIME, *_EFFORT, *_PROTOCOL, "LOCALITY ID", "OBSERVER ID")
_OF_RECORDS = (_COMMON, _SCIENTIFIC, _COUNT, "CATEGORY", "APPROVED")
_NOT_SPECIES = ("spuh", "slash", "hybrid")
_SPECIES = ["common_name", "scientific_name"]


def read_ebird(
    records: str | os.PathLike[str],
    checklists: str | os.PathLike[str] | None = None,
    *,
    species: str | Sequence[str] | None = None,
    bounds: Sequence[float] | None = None,
    columns: Sequence[str] = (),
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
    """
    names, extra, box = names_listed("species", species), names_listed("columns", columns), checked_bounds(bounds)
    seen = Download.of(existing(records), "a file of eBird records", (*_PLACE, _COMMON, _SCIENTIFIC, _COUNT))
    if checklists is None:
        seen.require(extra)
        table, _ = _records(seen, names, box, extra, zero_filling=False)
    else:
        lists = Download.of(existing(checklists), "a file of eBird checklists", (*_PLACE, _COMPLETE), [_COUNT])
        lists.require(extra)
        table = _zero_filled(*_records(seen, names, box, (), zero_filling=True), _checklists(lists, box, extra))
    if not len(table):
        raise InputError(f"there are no records{' within the bounds' if box else ''} in '{records}'.")
    table = with_numbers(table.assign(present=(table["count"] != 0).astype(np.int64)), extra)
    first = ["checklist", *_SPECIES, "count", "present"]
    table = table[first + [name for name in table if name not in (*first, "event")]].reset_index(drop=True)
    return gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table["longitude"], table["latitude"]), crs=4326)


def _records(
    file: Download, names: Sequence[str], bounds: Bounds | None, extra: Sequence[str], zero_filling: bool
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each species on each observer's own copy of a checklist, and the species."""
    wanted, parts, taxa, left = [name.casefold() for name in names], [], [], Counter[str]()
    described = (*_PLACE, _COMPLETE) if zero_filling else (*_OF_CHECKLISTS, *extra)
    for chunk in file.chunks((*described, *_OF_RECORDS), names):
        if wanted:
            chunk = chunk[chunk[_COMMON].str.casefold().isin(wanted) | chunk[_SCIENTIFIC].str.casefold().isin(wanted)]
            taxa.append(chunk[[_COMMON, _SCIENTIFIC]].drop_duplicates())
        chunk = _inside(chunk, bounds)
        for column, values, why in (
            ("APPROVED", ("0", 0), "that eBird's reviewers have not approved"),
            ("CATEGORY", () if wanted else _NOT_SPECIES, "not identified to one species"),
        ):
            if column in chunk and (out := chunk[column].isin(values)).any():
                chunk, left[why] = chunk[~out], left[why] + out.sum()
        if not wanted:
            taxa.append(chunk[[_COMMON, _SCIENTIFIC]].drop_duplicates())
        part = _identified(chunk) if zero_filling else _described(chunk, extra)
        part[_SPECIES] = chunk[[_COMMON, _SCIENTIFIC]].to_numpy()
        part["count"] = numbers_of(chunk[_COUNT].mask(chunk[_COUNT].isin(["X", "x"])), chunk[_EVENT])
        parts.append(part)
    found = pd.concat(taxa).drop_duplicates(_SCIENTIFIC) if taxa else pd.DataFrame(columns=_SPECIES)
    recorded = {str(name).casefold() for name in found.to_numpy().ravel()}
    if absent := [name for name in names if name.casefold() not in recorded]:
        raise file.no_record_of(absent[0], [_COMMON, _SCIENTIFIC])
    if not len(found):
        raise InputError(f"there are no records{' within the bounds' if bounds else ''} in '{file.path}'.")
    for why, number in left.items():
        warn(f"left out {counted(number, 'record')} {why}.")

    table = _by_age(pd.concat(parts, ignore_index=True))
    parts.clear()
    # eBird files a subspecies under its species' name. One part that was not counted leaves the sum unknown.
    key = table.groupby(["event", "scientific_name"], sort=False, dropna=False).ngroup().to_numpy()
    table["count"] = np.bincount(key, table["count"].to_numpy())[key]
    table = table.drop_duplicates(["event" if zero_filling else "checklist", "scientific_name"])
    return table, found.set_axis(_SPECIES, axis=1)


def _checklists(file: Download, bounds: Bounds | None, extra: Sequence[str]) -> pd.DataFrame:
    """Every observer's copy of the complete checklists."""
    parts, incomplete = [], 0
    for chunk in file.chunks((*_OF_CHECKLISTS, *extra)):
        part = _described(_inside(chunk, bounds), extra)
        parts.append(part[part["complete"]])
        incomplete += len(part) - len(parts[-1])
    if not sum(map(len, parts)):
        raise InputError(f"there is no complete checklist{' within the bounds' if bounds else ''} in '{file.path}'.")
    if incomplete:
        warn(f"left out {counted(incomplete, 'incomplete checklist')}, on which a missing species is not a zero.")
    return _by_age(pd.concat(parts, ignore_index=True))


def _zero_filled(records: pd.DataFrame, species: pd.DataFrame, checklists: pd.DataFrame) -> pd.DataFrame:
    joined = records[["event", "scientific_name", "count"]].merge(checklists[["event", "checklist"]], on="event")
    if len(lost := records.loc[records["complete"] & ~records["event"].isin(joined["event"]), "event"]):
        text = f"{counted(len(lost), 'record')} whose checklist, such as {lost.iloc[0]}, is not in the checklist file"
        remedy = "Both files must be of one release, area and period."
        if not len(joined):
            raise InputError(f"the files have nothing in common: there are {text}. {remedy}")
        warn(f"left out {text}. {remedy}")
    # A species that only one of the party reported was still seen on the shared checklist.
    counts = joined.drop(columns="event").drop_duplicates(["checklist", "scientific_name"])
    table = checklists.drop_duplicates("checklist").merge(species, how="cross")
    table = table.merge(counts, on=["checklist", "scientific_name"], how="left", indicator=True)
    return table.assign(count=table["count"].where(table.pop("_merge") == "both", 0))


def _inside(chunk: pd.DataFrame, bounds: Bounds | None) -> pd.DataFrame:
    if bounds is None:
        return chunk
    return chunk[within(bounds, *(numbers_of(chunk[name], chunk[_EVENT]) for name in ("LONGITUDE", "LATITUDE")))]


def _by_age(table: pd.DataFrame) -> pd.DataFrame:
    """In the order of submission, so that the copy that stands for a shared checklist is the first one made."""
    serial = pd.to_numeric(table["event"].str[1:], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return table.take(np.argsort(serial, kind="stable"))


def _identified(chunk: pd.DataFrame) -> pd.DataFrame:
    complete = chunk[_COMPLETE].isin(["1", "TRUE", True]) if _COMPLETE in chunk else False
    return pd.DataFrame({"event": chunk[_EVENT], "complete": complete})


def _described(chunk: pd.DataFrame, extra: Sequence[str]) -> pd.DataFrame:
    """What a row says of its checklist."""
    own = chunk.reindex(columns=_OF_CHECKLISTS)
    table = _identified(chunk).assign(checklist=own[_EVENT].where(own[_GROUP].isna(), own[_GROUP]))
    for name in ("LONGITUDE", "LATITUDE", *_EFFORT):
        table[name.lower().replace(" ", "_")] = numbers_of(own[name], own[_EVENT])
    table["protocol"] = own[next((name for name in _PROTOCOL if name in chunk), _PROTOCOL[0])]
    # eBird leaves the distance of a stationary count empty, though it is known.
    table.loc[table["protocol"].isin(["Stationary"]) & table["effort_distance_km"].isna(), "effort_distance_km"] = 0.0

    table["date"] = date = pd.to_datetime(own[_DATE], format="%Y-%m-%d", errors="coerce")
    codes, times = pd.factorize(own[_TIME])
    clock = pd.Series(times, dtype=object).astype(str).str.extract(r"^(\d\d?):(\d\d)(?::\d\d)?$").astype(float)
    table["year"], table["day_of_year"] = date.dt.year, date.dt.day_of_year
    table["start_hour"] = np.append(clock[0] + clock[1] / 60, np.nan)[codes]
    for name, read, form in ((_DATE, "date", "2012-02-10"), (_TIME, "start_hour", "09:30:00")):
        if (unread := table[read].isna() & own[name].notna()).any():
            key, value = own.loc[unread, [_EVENT, name]].iloc[0]
            raise InputError(
                f"{name} is '{value}' on the checklist {key}, not like {form}. Use the file as downloaded."
            )
    return table.assign(locality_id=own["LOCALITY ID"], observer_id=own["OBSERVER ID"], **{n: chunk[n] for n in extra})
