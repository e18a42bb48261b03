"""Recognises an eBird or GBIF download that is given as a plain table, and not through its own reader."""

import zipfile
from collections.abc import Sequence
from pathlib import PurePosixPath

import pandas as pd

from ..errors import InputError, counted, listing, quoted
from .darwin_archive import PLACE
from .darwin_terms import NAMES, QUANTITIES, presence_of, taxa_of
from .download_columns import flags_among, is_filled, numbers_among
from .downloads import names_in_line
from .ebird_terms import (
    APPROVED,
    CATEGORY,
    COMMON,
    COMPLETE,
    COUNT,
    EVENT,
    EXOTIC,
    GROUP,
    SCIENTIFIC,
    is_escapee,
    is_unapproved,
)
from .names import folded
from .vectors import VECTOR_SUFFIXES, members_of

_OF_EBIRD = (EVENT, GROUP, COMPLETE, COMMON, SCIENTIFIC, COUNT, CATEGORY, APPROVED, EXOTIC)
_IDENTIFIERS = ("gbifID", "occurrenceID")
_OF_DARWIN_CORE = (*PLACE, *NAMES, *QUANTITIES, *_IDENTIFIERS, "occurrenceStatus")


def raw_download_doubt(table: pd.DataFrame) -> str | None:
    """Returns a warning of what would go wrong if a raw eBird or Darwin Core table were fitted as it is.

    Returns `None` for any other table, for the results of `read_ebird` and `read_gbif`, and for a download in which
    nothing is amiss, such as one that was already reduced to the presences of one species.
    """
    if "present" in table.columns and ("checklist" in table.columns or set(PLACE) <= set(table.columns)):
        return None
    ebird, darwin = _columns_called(_OF_EBIRD, table), _columns_called(_OF_DARWIN_CORE, table)
    if EVENT in ebird and len(ebird.columns) > 1:
        kind, reader, faults = "eBird", "read_ebird(records, checklists, species=...)", _ebird_faults(ebird)
    elif set(PLACE) <= set(darwin) or "gbifID" in darwin or {"occurrenceID", "scientificName"} <= set(darwin):
        kind, reader, faults = "GBIF or Darwin Core", "read_gbif(path, species=...)", _darwin_core_faults(darwin)
    elif (COUNT in ebird or len(_columns_called(["Submission ID"], table).columns)) and (
        pooled := _pooled_birds(ebird)
    ):
        return (
            f"the table looks like an extract of eBird's records: {pooled[0]}. Keep the rows of one species, or read "
            "the eBird Basic Dataset with isdm.read_ebird(records, checklists, species=...)."
        )
    else:
        return None
    if not faults:
        return None
    return f"the table looks like a raw {kind} download: {listing(faults)}. Read it with isdm.{reader}."


def refuse_download_zip(archive: zipfile.ZipFile) -> None:
    """Raises if a zip is an eBird or Darwin Core download of several files, which cannot be read as one table."""
    members = [PurePosixPath(member) for member in members_of(archive)]
    if len(members) < 2 or any(member.suffix.lower() in VECTOR_SUFFIXES for member in members):
        return
    texts = [member for member in members if member.suffix.lower() in (".txt", ".csv", ".tsv")]
    names = set()
    for member in texts if len(texts) > 1 else ():
        with archive.open(str(member)) as file:
            names |= names_in_line(file.readline(1 << 16))
    if folded(EVENT) in names or any(member.match("ebd_*rel*.txt.gz") for member in members):
        raise InputError("it is an eBird download. Read it with isdm.read_ebird(path, path, species=...).")
    if any(member.name.lower() == "meta.xml" for member in members) or names & set(map(folded, _IDENTIFIERS)):
        raise InputError(
            "it is a Darwin Core Archive. Read it with isdm.read_gbif(path, species=...), or one of its files as it "
            "stands with isdm.read(path, layer=...)."
        )


def _columns_called(names: Sequence[str], table: pd.DataFrame) -> pd.DataFrame:
    """Returns those of the columns `names` that the table has in any spelling, under these names."""
    places = {folded(column): place for place, column in enumerate(table.columns)}
    found = {name: places[folded(name)] for name in names if folded(name) in places}
    return pd.DataFrame({name: table.iloc[:, place].array for name, place in found.items()})


def _pooled(taxa: pd.Series) -> list[str]:
    kinds = taxa.dropna().unique()
    return [f"its {len(kinds):,} species ({quoted(kinds, 3)}) would be pooled"] if len(kinds) > 1 else []


def _pooled_birds(table: pd.DataFrame) -> list[str]:
    return next((_pooled(table[name]) for name in (SCIENTIFIC, COMMON) if name in table), [])


def _numbered(numbers: dict[tuple[str, str], int]) -> list[str]:
    return [f"{counted(number, noun)} {outcome}" for (noun, outcome), number in numbers.items() if number]


def _ebird_faults(table: pd.DataFrame) -> list[str]:
    taxon = [name for name in (SCIENTIFIC, COMMON) if name in table][:1]
    faults = _pooled_birds(table)
    copies, numbers = table.drop_duplicates([EVENT, *taxon]), {}
    if GROUP in table:
        shared = copies[is_filled(copies[GROUP])]
        doubled = shared.loc[shared.duplicated([GROUP, *taxon]), GROUP].nunique()
        numbers["shared checklist", "would count once for each observer"] = doubled
    numbers["row", "for a subspecies or a repeated line would count as a separate checklist"] = len(table) - len(copies)
    numbers["unapproved record", "would be used"] = int(is_unapproved(table).sum())
    numbers["record", "of escaped or domestic birds would be used"] = int(is_escapee(table).sum())
    has_no_zeros = COUNT in table and not (numbers_among(table[COUNT]) == 0).any()
    if COMPLETE in table and not has_no_zeros:
        numbers["incomplete checklist", "would be used"] = table.loc[flags_among(table[COMPLETE]) == 0, EVENT].nunique()
    return faults + _numbered(numbers) + ["checklists without the species would give no zeros"] * has_no_zeros


def _darwin_core_faults(table: pd.DataFrame) -> list[str]:
    numbers = {
        ("record", "of absence would count as present in presence-only data"): int((presence_of(table) == 0).sum())
    }
    if key := next((name for name in _IDENTIFIERS if name in table), None):
        numbers["repeated record", "would count twice"] = int((table.duplicated() & is_filled(table[key])).sum())
    if set(PLACE) <= set(table):
        is_zero = (numbers_among(table[PLACE[0]]) == 0) & (numbers_among(table[PLACE[1]]) == 0)
        numbers["record", "with no known position would lie at 0, 0"] = int(is_zero.sum())
    return _pooled(pd.Series(taxa_of(table))) + _numbered(numbers)
