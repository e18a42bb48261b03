"""The levels of a categorical covariate, however they were typed."""

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd

from ..arrays import Array, Ints
from ..errors import InputError, listing, quoted, warn
from .syntax import Syntax

Level = int | float | str
"""Class 3 of a raster and class 3.0 of a table are one level, the integer 3."""


def tidy(level: object) -> Level:
    """Return a class as a plain Python number or text, with a whole float as an integer."""
    level = level.item() if isinstance(level, np.generic) else level
    if not isinstance(level, int | float | str):  # dates and intervals go by their text, which can be saved
        return str(level)
    return int(level) if isinstance(level, float) and level.is_integer() else level


def levels_in(columns: Sequence[Array], most: float = 500) -> list[Level]:
    """Return the distinct levels in some columns, in sorted order."""
    found = {tidy(level): level for column in columns for level in pd.unique(column)}
    if len(found) > most:
        raise InputError(
            f"a categorical covariate has {len(found):,} levels, and the limit is {most}. Is it really a class?"
        )
    if len({type(level) for level in found.values()}) == 1:
        with suppress(TypeError):
            return sorted(found, key=found.__getitem__)
    return sorted(found, key=lambda level: (isinstance(level, str), level))


def _spelling(level: object) -> str:
    return " ".join(str(level).split()).casefold()


def in_one_spelling(name: str, levels: list[Level], columns: Sequence[Array], syntax: Syntax) -> list[Level]:
    """Return the levels, keeping only the commonest of any spellings that differ just in capitals or spaces."""
    alike: dict[str, list[Level]] = {}
    for level in levels:
        alike.setdefault(_spelling(level), []).append(level)
    for key, spellings in alike.items():
        if len(spellings) == 1:
            continue
        # Capitals can tell short codes apart, such as the soil horizons Ab and AB.
        words = {" ".join(str(each).split()) for each in spellings}
        is_word = len(key) > 2 and words <= {key, key.upper(), key.title(), key.capitalize()}
        is_named = any(f"{mark}{each}{mark}" in syntax.text for each in spellings for mark in "'\"")
        fault = f"covariate '{name}' has the classes {listing(map(repr, spellings))}, which differ only in typing."
        if is_named or not (is_word or len(words) == 1):
            warn(f"{fault} They are kept apart. If they are one class, spell it one way.")
            continue
        usual = max(spellings, key=lambda each: sum(np.count_nonzero(column == each) for column in columns))
        levels = [level for level in levels if level == usual or level not in spellings]
        warn(f"{fault} They are taken as one, {usual!r}. If they differ, rename them.")
    return levels


def places_of(found: Iterable[object], levels: Sequence[Hashable]) -> dict[Level, int | None]:
    """Return the index in `levels` of each class that was found, or `None` if it is not among them.

    A class with no exact match takes the one level that differs from it only in capitals or spaces.
    """
    exact, classes = {level: index for index, level in enumerate(levels)}, list(map(tidy, found))
    if all(level in exact for level in classes):
        return {level: exact[level] for level in classes}
    spellings = Counter(map(_spelling, levels))
    alike = {key: index for index, key in enumerate(map(_spelling, levels)) if spellings[key] == 1}
    return {level: exact.get(level, alike.get(_spelling(level)) if _may_vary(level) else None) for level in classes}


def surveyed_codes(name: str, column: Array, levels: Sequence[Level]) -> Ints:
    """Return the index in `levels` of each class in a covariate's column. It is an error if one is not among them."""
    codes, distinct = pd.factorize(column)
    indices = places_of(distinct, levels)
    if unseen := [level for level, index in indices.items() if index is None]:
        raise InputError(
            f"covariate '{name}' has the level {quoted(unseen)}, which no survey covers, so its effect is unknown. "
            f"The surveyed levels are {quoted(levels, 20)}. Merge it with one of them, or leave those places out."
        )
    return np.array([indices[tidy(level)] for level in distinct], dtype=np.int64)[codes]


def keys_in(name: str, columns: Sequence[Array], syntax: Syntax) -> list[Level]:
    """Return the levels of a grouping. A number is the same level as the one text, such as 007, that spells it."""
    levels = levels_in(columns, np.inf)
    spelt = _by_number([level for level in levels if isinstance(level, str)])
    return in_one_spelling(name, [level for level in levels if level not in spelt], columns, syntax)


def key_codes(column: Array, levels: Sequence[Level]) -> Ints:
    """Return the index among a grouping's levels of each key in a column, or −1 where it is none of them."""
    codes, distinct = pd.factorize(column)
    indices = places_of(distinct, levels)
    numbers = _by_number(levels) if None in indices.values() else {}

    def index_of(level: Level) -> int:
        if (index := indices[level]) is None:
            index = numbers.get(_number(level), -1)
            # Two texts, such as 07 and 007, are different keys.
            return -1 if index >= 0 and isinstance(level, str) and isinstance(levels[index], str) else index
        return index

    return np.array([*(index_of(tidy(level)) for level in distinct), -1], dtype=np.int64)[codes]


def _number(level: Level) -> float:
    try:
        return float(level)
    except ValueError:
        return float("nan")


def _by_number(levels: Sequence[Level]) -> dict[float, int]:
    """Return the index of each level by the number that it spells, unless another spells that number too."""
    numbers = list(map(_number, levels))
    counts = Counter(numbers)
    return {number: index for index, number in enumerate(numbers) if counts[number] == 1 and np.isfinite(number)}


def _may_vary(level: Level) -> bool:
    """Say whether another spelling of a level is the same class. A short code in other capitals is not."""
    text = str(level)
    return len(text.strip()) > 2 or text != text.strip() or text.upper() == text.lower()
