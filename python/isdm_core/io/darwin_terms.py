"""What the values of Darwin Core's terms mean: scientific names, presence and absence, and geodetic datums."""

import re
import unicodedata
from collections.abc import Sequence
from functools import cache

import numpy as np
import pandas as pd
import pyproj

from ..arrays import Array, Bools, Floats
from .cells import NO_NUMBER, NO_WORDS, YES_WORDS
from .download_columns import by_value, numbers_among

NAMES = ("species", "scientificName")
QUANTITIES = ("individualCount", "organismQuantity")

_RANKS = frozenset({"subsp.", "ssp.", "subsp", "ssp", "var.", "var", "f.", "forma"})
_NOT_EPITHETS = frozenset(
    {"sp", "spp", "cf", "aff", "de", "del", "den", "der", "du", "da", "di", "la", "le", "van", "von", "et", "ex", "in"}
    | {"and", "sensu", "auct", "non"}
)
"""These words in lower case are not epithets: they mark doubt, or belong to the authors' names."""
_PRESENT = frozenset(
    {"present", "presence", "presente", "presencia", "detected", "observed", "found", "aanwezig", "anwesend"}
    | {"common", "rare", "irregular", "abundant", "1", "10", "p"}
    | YES_WORDS
)
_ABSENT = frozenset(
    {"absent", "absence", "absente", "ausente", "ausencia", "notdetected", "undetected", "nondetection", "notobserved"}
    | {"notfound", "notpresent", "afwezig", "abwesend", "excluded", "0", "00", "a"}
    | NO_WORDS
)
_NO_DATUM = frozenset({"", "na", "unknown", "notrecorded", "notspecified", "none", "null"})
_DATUM_CODES = {"worldgeodeticsystem1984": 4326, "wgs1984": 4326, "northamericandatum1927": 4267, "nad1927": 4267}
_DATUM_CODES |= {"northamericandatum1983": 4269, "nad1983": 4269, "europeandatum1950": 4230, "osgb1936": 4277}


def canonical(name: str) -> str:
    """Returns a scientific name without its authors, subgenus and rank marks, such as `Oryx gazella gazella`."""
    name = name.capitalize() if name.isupper() or name.islower() else name
    genus, *words = re.sub(r"^(\S+) \([A-Z][a-z]+\)(?= [a-z])", r"\1", " ".join(name.split())).split() or [""]
    if any(word == "x" or word.startswith("×") for word in words):
        return " ".join([genus, *words])  # A hybrid belongs to neither parent species.
    epithets: list[str] = []
    for place, word in enumerate(words):
        follows = place == len(epithets) or (bool(epithets) and words[place - 1] in _RANKS)
        if follows and re.fullmatch("[a-zë][a-zë-]+", word) and word not in _NOT_EPITHETS | _RANKS:
            epithets.append(word)
    return " ".join([genus, *epithets[:2]])


def binomial(name: str) -> str:
    """Returns the species that a scientific name belongs to. A hybrid or a higher taxon keeps its own name."""
    plain = canonical(name)
    return plain if " x " in plain or "×" in plain else " ".join(plain.split()[:2])


def taxa_of(records: pd.DataFrame) -> Array:
    """Returns each record's species, from GBIF's `species` or else `scientificName`, or `None` if it has neither."""
    names = records.reindex(columns=NAMES)
    species, named = by_value(names["species"], str, None), by_value(names["scientificName"], binomial, None)
    return np.where(pd.isna(species), named, species)


def is_named(records: pd.DataFrame, name: str) -> Bools:
    """Returns which records are of the taxon `name` or its subspecies, with or without authors on either side."""
    wanted = {name.casefold()} | ({plain.casefold()} if " " in (plain := canonical(name)) else set())

    def matches(cell: str) -> bool:
        return " ".join(cell.split()).casefold() in wanted or canonical(cell).casefold() in wanted

    species, scientific = (cells for _, cells in records.reindex(columns=NAMES).items())
    # Where GBIF has given the species, it overrules the first two words of a name that may be a synonym.
    is_within = (
        by_value(scientific, lambda cell: binomial(cell).casefold() in wanted, False) & species.isna().to_numpy()
    )
    return by_value(species, matches, False) | by_value(scientific, matches, False) | is_within


def search_words(names: Sequence[str]) -> list[str]:
    """Returns, for each scientific name, a word that every line with a record of it must hold."""
    return [(plain if " " in (plain := canonical(name)) else name).split()[:2][-1] for name in names]


def stated_presence(records: pd.DataFrame) -> Floats:
    """Returns `occurrenceStatus` as 1 for present, 0 for absent, NaN for empty, and -1 for any other word."""

    def meaning(status: str) -> float:
        if status in NO_NUMBER:
            return np.nan
        word = _alphanumeric(re.split("[/#]", status)[-1] if "://" in status else status)
        return 1.0 if word in _PRESENT else 0.0 if word in _ABSENT else -1.0

    return by_value(records.reindex(columns=["occurrenceStatus"]).iloc[:, 0], meaning, np.nan)


def counted_presence(records: pd.DataFrame) -> Floats:
    """Returns 1 where `individualCount` or `organismQuantity` is above 0, else 0 where either is 0, and else NaN."""
    amounts = np.array([numbers_among(cells) for _, cells in records.reindex(columns=QUANTITIES).items()])
    return np.where((amounts > 0).any(axis=0), 1.0, np.where((amounts == 0).any(axis=0), 0.0, np.nan))


def presence_of(records: pd.DataFrame) -> Floats:
    """Returns 1 for present, 0 for absent and -1 for doubtful, by the status or, if it is empty, by the quantity."""
    stated = stated_presence(records)
    return np.where(np.isnan(stated), counted_presence(records) != 0, stated)


@cache
def crs_of_datum(datum: str) -> pyproj.CRS | None:
    """Returns the geographic CRS that a `geodeticDatum` names, or `None` if it is not known. No datum means WGS 84."""
    name = _alphanumeric(datum)
    if coded := re.search(r"(?:^|epsg\D*(?:0/)?)(\d{4,5})\b", datum.lower()):
        code = int(coded[1])
    elif name in _NO_DATUM or "wgs84" in name:
        code = 4326
    else:
        code = _DATUM_CODES.get(name) or _geographic_codes().get(name, 0)
    try:
        return pyproj.CRS.from_epsg(code).geodetic_crs
    except pyproj.exceptions.CRSError:
        return None


@cache
def _geographic_codes() -> dict[str, int]:
    systems = pyproj.database.query_crs_info("EPSG", pyproj.enums.PJType.GEOGRAPHIC_2D_CRS)
    return {_alphanumeric(system.name): int(system.code) for system in systems}


def _alphanumeric(text: str) -> str:
    """Returns only the letters and digits of a text, in lower case and without accents."""
    return re.sub("[^a-z0-9]", "", unicodedata.normalize("NFKD", text).lower())
