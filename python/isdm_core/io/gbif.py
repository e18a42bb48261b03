"""GBIF occurrence downloads, simple or as a Darwin Core Archive."""

import os
from collections.abc import Sequence

import geopandas as gpd
import numpy as np
import pandas as pd

from ..errors import InputError, counted, quoted, warn
from .downloads import Download, checked_bounds, names_listed, numbers_of, with_numbers, within
from .tables import existing

_PLACE = ("decimalLongitude", "decimalLatitude")
_NAMES = ("species", "scientificName")
_NUMBERS = (*_PLACE, "coordinateUncertaintyInMeters", "individualCount", "year", "month", "day")
_WORDS = ("occurrenceStatus", "eventDate", "basisOfRecord", "countryCode", "issue", "datasetKey", "license")


def read_gbif(
    path: str | os.PathLike[str],
    *,
    species: str | Sequence[str] | None = None,
    bounds: Sequence[float] | None = None,
    absences: bool = False,
    columns: Sequence[str] = (),
) -> gpd.GeoDataFrame:
    """Read a GBIF download as points, under Darwin Core's column names. Warnings count what is left out.

    Args:
        path: A simple download, the `occurrence.txt` of a Darwin Core Archive, or the zip of either.
        species: One or more scientific names. A species includes its subspecies.
        bounds: West, south, east and north, in degrees.
        absences: Whether to keep the records that say that the species was not found. `present` is 0 for them.
        columns: More of the download's columns to keep.
    """
    names, extra, box = names_listed("species", species), names_listed("columns", columns), checked_bounds(bounds)
    file = Download.of(existing(path), "a GBIF download of occurrences", _PLACE)
    file.require(extra)
    wanted, found, parts, unplaced = {name.casefold() for name in names}, set(), [], 0
    for chunk in file.chunks(("gbifID", *_NAMES, *_NUMBERS, *_WORDS, *extra), names):
        if wanted:
            spelt = chunk.reindex(columns=_NAMES).astype(object).fillna("").map(str.casefold)
            found |= wanted.intersection(spelt.to_numpy().ravel())
            chunk = chunk[spelt.isin(wanted).any(axis=1)]
        keys = chunk.get("gbifID", chunk.iloc[:, 0])
        chunk = chunk.assign(**{name: numbers_of(chunk[name], keys) for name in _NUMBERS if name in chunk})
        longitude, latitude = (chunk[name].to_numpy() for name in _PLACE)
        placed = ~np.isnan(longitude) & ~np.isnan(latitude)
        unplaced += int((~placed).sum())
        parts.append(chunk[placed & within(box, longitude, latitude)])
    if unknown := [name for name in names if name.casefold() not in found]:
        raise file.no_record_of(unknown[0], _NAMES)
    if not sum(map(len, parts)):
        raise InputError(f"no record in '{path}' has coordinates{' within the bounds' if box else ''}.")
    if unplaced:
        warn(f"left out {counted(unplaced, 'record')} with no coordinates.")

    table = with_numbers(pd.concat(parts, ignore_index=True), extra)
    own = table.reindex(columns=["occurrenceStatus", "individualCount", "species"])
    absent = own["occurrenceStatus"].astype(str).str.casefold().isin(["absent"])
    absent |= own["occurrenceStatus"].isna() & (own["individualCount"] == 0)
    table["present"] = (~absent).astype(np.int64)
    if absent.any() and not absences:
        warn(f"left out {counted(absent.sum(), 'record')} of absence. To keep them, pass absences=True.")
        table = table[~absent].reset_index(drop=True)
    if not names and len(kinds := own["species"].dropna().unique()) > 1:
        warn(f"the records are of {len(kinds):,} species ({quoted(kinds, 3)}). To fit one, name it in species.")
    return gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(*(table[name] for name in _PLACE)), crs=4326)
