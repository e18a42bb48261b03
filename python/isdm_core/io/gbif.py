"""Occurrences from GBIF's downloads and other Darwin Core Archives."""

import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj

from ..arrays import Bounds
from ..errors import InputError, counted, quoted, warn
from .arguments import checked_bounds, names_listed
from .darwin_archive import PLACE, Archive, archive_at
from .darwin_events import LINK, Core, linked
from .darwin_terms import (
    NAMES,
    QUANTITIES,
    counted_presence,
    crs_of_datum,
    is_named,
    presence_of,
    search_words,
    stated_presence,
    taxa_of,
)
from .download_columns import numbers_of, with_numbers, within, without_na
from .downloads import no_record_of
from .tables import existing

_NUMBERS = (*PLACE, "coordinateUncertaintyInMeters", "individualCount", "year", "month", "day")
_WORDS = ("occurrenceStatus", "eventDate", "basisOfRecord", "countryCode", "issue", "datasetKey", "license")
_KEPT = ("gbifID", *NAMES, *_NUMBERS, *_WORDS)
_CONSULTED = ("occurrenceID", "organismQuantity", "geodeticDatum")
_CONTENT = (*NAMES, *PLACE, *QUANTITIES, "occurrenceStatus", "eventDate", "year", "month", "day", LINK)
"""Two records with one identifier are the same record if they also agree in these."""


def read_gbif(
    path: str | os.PathLike[str],
    *,
    species: str | Iterable[str] | None = None,
    bounds: Iterable[float] | None = None,
    absences: bool = False,
    columns: Iterable[str] = (),
) -> gpd.GeoDataFrame:
    """Read a GBIF download as points, under Darwin Core's column names. Warnings count what is left out.

    Args:
        path: A simple download or a Darwin Core Archive, as its zip. An unzipped archive is given as its folder or
            its `occurrence.txt`. Occurrences that extend a core of sampling events take their events' places.
        species: One or more scientific names, with or without authors. A species includes its subspecies.
        bounds: West, south, east and north, in degrees.
        absences: Whether to keep the records that say that the species was not found. `present` is 0 for them.
        columns: More of the download's columns to keep.
    """
    names, extra, box = names_listed("species", species), names_listed("columns", columns), checked_bounds(bounds)
    is_folder = isinstance(path, str | os.PathLike) and Path(path).expanduser().is_dir()
    archive = archive_at(existing(Path(path, "meta.xml") if is_folder else path))
    for name in (*PLACE, *extra):
        if not any(file.has(name) for file in archive.files):
            archive.files[0].require([name])
    kept = list(dict.fromkeys((*_KEPT, *(["eventID"] if archive.core else []), *extra)))
    needed = list(dict.fromkeys((*kept, *_CONSULTED)))
    core = Core(archive.core, needed) if archive.core else None

    parts, left_out, recorded = [], Counter[str](), set[int]()
    for chunk in _occurrences(archive, core, needed, names):
        if core is not None:
            recorded.update(rows := core.rows_of(chunk))
            is_orphan = (rows < 0) & chunk.reindex(columns=PLACE).isna().any(axis=1).to_numpy()
            left_out["whose event is not in the archive"] += int(is_orphan.sum())
            chunk = chunk[~is_orphan]
        parts.append(_placed(chunk, box, left_out))
    if not sum(map(len, parts)):
        reasons = "".join(f" It has {counted(number, 'record')} {why}." for why, number in (+left_out).items())
        raise InputError(f"no record in '{path}' has coordinates{' within the bounds' if box else ''}.{reasons}")
    for why, number in (+left_out).items():
        warn(f"left out {counted(number, 'record')} {why}.")
    if absences and core is not None and (silent := len(set(np.flatnonzero(core.is_sampled)) - recorded)):
        warn(
            f"left out {counted(silent, 'sampling event')} with no record of the species. Darwin Core does not say "
            "that it was looked for there, so they are not taken as absences."
        )

    table = _with_presence(_without_repeats(pd.concat(parts, ignore_index=True)), absences)
    _warn_of_unknown_datums(table)
    if not names and len(kinds := pd.Series(taxa_of(table)).dropna().unique()) > 1:
        warn(f"the records are of {len(kinds):,} species ({quoted(kinds, 3)}). To fit one, name it in species.")
    table = with_numbers(table[[name for name in (*kept, "present") if name in table]].reset_index(drop=True), extra)
    return gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(*(table[name] for name in PLACE)), crs=4326)


def _occurrences(
    archive: Archive, core: Core | None, columns: Sequence[str], names: Sequence[str]
) -> Iterator[pd.DataFrame]:
    """Yields the records of the species `names`, or all records, with what they inherit from the sampling events."""
    found = set()
    # A name that comes from the core or from a default value is not in the record's own line.
    is_elsewhere = any(part.file.has(name) for part in archive.core for name in NAMES) or any(
        name.lower() in file.defaults for file in archive.files for name in NAMES
    )
    for part in archive.occurrences:
        asked = (*columns, str(part.link)) if core is not None else columns
        for chunk in part.file.chunks(asked, () if is_elsewhere else search_words(names)):
            chunk = without_na(chunk) if core is None else core.joined(linked(chunk, part))
            if names:
                matches = {name: is_named(chunk, name) for name in names}
                found |= {name for name, rows in matches.items() if rows.any()}
                chunk = chunk[np.any(list(matches.values()), axis=0)]
            yield chunk
    if unknown := [name for name in names if name not in found]:
        raise no_record_of(unknown[0], archive.files, NAMES)


def _placed(chunk: pd.DataFrame, bounds: Bounds | None, left_out: Counter[str]) -> pd.DataFrame:
    """Returns the records that lie within `bounds`, in WGS 84. It adds those with no usable position to `left_out`."""
    keys = next((chunk[name] for name in ("gbifID", "occurrenceID") if name in chunk), chunk.iloc[:, 0])
    chunk = chunk.assign(**{name: numbers_of(chunk[name], keys) for name in _NUMBERS if name in chunk})
    longitude, latitude = chunk.reindex(columns=PLACE).to_numpy(dtype=float, copy=True).T
    is_empty = np.isnan(longitude) | np.isnan(latitude)
    is_impossible = ~is_empty & ((np.abs(longitude) > 360) | (np.abs(latitude) > 90))
    is_zero = (longitude == 0) & (latitude == 0)
    is_placed = ~(is_empty | is_impossible | is_zero)
    left_out["with no coordinates"] += int(is_empty.sum())
    left_out["whose coordinates are not degrees of longitude and latitude"] += int(is_impossible.sum())
    left_out["at 0, 0, which stands for an unknown position"] += int(
        (is_zero & within(bounds, longitude, latitude)).sum()
    )
    for datum in chunk["geodeticDatum"].dropna().unique() if "geodeticDatum" in chunk else ():
        if (crs := crs_of_datum(str(datum).strip())) is not None and crs.to_epsg() != 4326:
            rows = is_placed & (chunk["geodeticDatum"] == datum).to_numpy()
            to_wgs84 = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
            longitude[rows], latitude[rows] = to_wgs84.transform(longitude[rows].tolist(), latitude[rows].tolist())
            chunk["geodeticDatum"] = chunk["geodeticDatum"].astype(object).mask(rows, "EPSG:4326")
    chunk = chunk.assign(decimalLongitude=longitude, decimalLatitude=latitude)
    return chunk[is_placed & within(bounds, longitude, latitude)]


def _warn_of_unknown_datums(table: pd.DataFrame) -> None:
    datums = table["geodeticDatum"].dropna() if "geodeticDatum" in table else pd.Series()
    if unknown := [datum for datum in datums.unique() if crs_of_datum(str(datum).strip()) is None]:
        warn(
            f"geodeticDatum is not a known datum in {counted(datums.isin(unknown).sum(), 'record')} "
            f"({quoted(unknown, 3)}). They are taken as WGS 84, which may misplace them by some hundred metres. "
            "Write the datum as an EPSG code."
        )


def _without_repeats(table: pd.DataFrame) -> pd.DataFrame:
    """Returns the table without the records that repeat both the identifier and the content of an earlier one.

    Records that share only an identifier are kept, since publishers do not always make theirs unique.
    """
    for key in table.columns.intersection(["gbifID", "occurrenceID"]):
        shared = table[table[key].notna() & table[key].duplicated(keep=False)]
        is_repeat = shared.duplicated([key, *shared.columns.intersection(_CONTENT)])
        if is_repeat.any():
            example = shared.loc[is_repeat, key].iloc[0]
            warn(f"left out {counted(is_repeat.sum(), 'repeated record')}, such as the {key} '{example}'.")
            table, shared = table.drop(index=shared.index[is_repeat]), shared[~is_repeat]
        if len(clashes := shared.loc[shared.duplicated([key, *shared.columns.intersection(["datasetKey"])]), key]):
            warn(
                f"kept {counted(len(clashes), 'record')} with the {key} of a different record, such as "
                f"'{clashes.iloc[0]}'. If they are versions of one record, delete all but one."
            )
    return table


def _with_presence(table: pd.DataFrame, absences: bool) -> pd.DataFrame:
    presence = presence_of(table)
    if (is_doubtful := presence < 0).any():
        words = quoted(table.loc[is_doubtful, "occurrenceStatus"].unique(), 3)
        if is_doubtful.all():
            raise InputError(f"occurrenceStatus is {words}, which says neither present nor absent. Write one of those.")
        warn(
            f"left out {counted(is_doubtful.sum(), 'record')} whose occurrenceStatus ({words}) says neither present "
            "nor absent. To keep them, write one of those."
        )
    if conflicts := int((~is_doubtful & (stated_presence(table) == 1 - counted_presence(table))).sum()):
        warn(
            f"occurrenceStatus contradicts the quantity in {counted(conflicts, 'record')} (present with 0, or absent "
            "with more). The status is followed. Correct whichever is wrong."
        )
    if (presence == 0).any() and not absences:
        warn(f"left out {counted((presence == 0).sum(), 'record')} of absence. To keep them, pass absences=True.")
    return table.assign(present=presence.astype(np.int64))[presence >= (0 if absences else 1)]
