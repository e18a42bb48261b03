"""eBird's columns, and which records count by its definitions."""

import re

import numpy as np
import pandas as pd

from ..arrays import Bools
from .download_columns import by_value, flags_among

EVENT, GROUP, COMPLETE = "SAMPLING EVENT IDENTIFIER", "GROUP IDENTIFIER", "ALL SPECIES REPORTED"
COMMON, SCIENTIFIC, COUNT = "COMMON NAME", "SCIENTIFIC NAME", "OBSERVATION COUNT"
CATEGORY, APPROVED, EXOTIC = "CATEGORY", "APPROVED", "EXOTIC CODE"
DATE, TIME, EDITED = "OBSERVATION DATE", "TIME OBSERVATIONS STARTED", "LAST EDITED DATE"
PROTOCOLS = ("PROTOCOL TYPE", "OBSERVATION TYPE", "PROTOCOL NAME", "PROTOCOL CODE")
"""These columns name a checklist's protocol. Releases differ in which of them they have."""

_NOT_SPECIES = ("spuh", "slash", "hybrid")
_NOT_ONE_NAME = re.compile(r" sp\.|/| x ")
_STATIONARY = re.compile(r"stationary|^P21$", re.I)
_FERAL_PIGEON = "columba livia"
"""The one domestic type that eBird counts as its species where no exotic code says that it is established."""


def is_unapproved(records: pd.DataFrame) -> Bools:
    return flags_among(records[APPROVED]) == 0 if APPROVED in records else np.zeros(len(records), dtype=bool)


def is_unidentified(records: pd.DataFrame) -> Bools:
    """Returns which records are of hybrids, or of birds not identified to one species.

    Subspecies, forms and intergrades bear their species' name, and so count as identified.
    """
    by_name = by_value(records[SCIENTIFIC], lambda name: bool(_NOT_ONE_NAME.search(name)), False)
    return by_name | _is_among(records, CATEGORY, _NOT_SPECIES)


def is_escapee(records: pd.DataFrame) -> Bools:
    """Returns which records are of escapees (exotic code X), or of domestic types not coded as established (N or P)."""
    is_established = _is_among(records, EXOTIC, ("n", "p")) | _is_among(records, SCIENTIFIC, (_FERAL_PIGEON,))
    return _is_among(records, EXOTIC, ("x",)) | (_is_among(records, CATEGORY, ("domestic",)) & ~is_established)


def is_stationary(checklists: pd.DataFrame) -> Bools:
    """Returns which checklists are stationary counts, by the protocol's code or by its name in any release."""
    found = np.zeros(len(checklists), dtype=bool)
    for name in checklists.columns.intersection(PROTOCOLS):
        found |= by_value(checklists[name], lambda protocol: bool(_STATIONARY.search(protocol)), False)
    return found


def dates_among(cells: pd.Series) -> pd.Series:
    """Returns the dates that are written year first, and NaT for any other. A time after the date is ignored."""
    codes, distinct = pd.factorize(cells)
    days = pd.Series([*(re.split("[ T]", str(cell))[0].replace("/", "-") for cell in distinct), ""], dtype=str)
    return pd.to_datetime(days, format="%Y-%m-%d", errors="coerce").take(codes).set_axis(cells.index)


def hour_of(time: str) -> float:
    """Returns the hours since midnight of a time such as `06:30:00` or `6:30 AM`, or NaN if it is not a time."""
    if not (clock := re.fullmatch(r"(\d\d?):(\d\d)(?::\d\d)?(?: ?([ap])m)?", time.lower())):
        return np.nan
    hour = int(clock[1]) % 12 + 12 * (clock[3] == "p") if clock[3] else int(clock[1])
    return hour + int(clock[2]) / 60


def _is_among(records: pd.DataFrame, column: str, values: tuple[str, ...]) -> Bools:
    if column not in records:
        return np.zeros(len(records), dtype=bool)
    return by_value(records[column], lambda cell: cell.lower() in values, False)
