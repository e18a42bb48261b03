"""Checks of the readers' arguments that list several things, such as species or bounds."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ..arrays import Bounds
from ..errors import InputError, is_number


def as_list(given: object) -> list[Any] | None:
    """Returns the items of a list, array, Series or the like as Python values, or `None` for anything else."""
    if isinstance(given, str | bytes | Mapping) or not isinstance(given, Iterable) or getattr(given, "ndim", 1) != 1:
        return None
    return [item.item() if isinstance(item, np.generic) else item for item in given]


def names_listed(argument: str, given: object) -> list[str]:
    """Returns the distinct names in an argument that is one name, several or `None`."""
    names = [] if given is None else [given] if isinstance(given, str) else as_list(given)
    if names is None or (faults := [name for name in names if not (isinstance(name, str) and name.strip())]):
        found = f"not {given!r}" if names is None else f"but it holds {faults[0]!r}"
        raise InputError(f"{argument} must be a name or a list of names, {found}.")
    return list(dict.fromkeys(" ".join(name.split()) for name in names))


def checked_bounds(bounds: object) -> Bounds | None:
    if bounds is None:
        return None
    # The `bounds` of a GeoDataFrame with one polygon are a table of one row.
    is_one_row = getattr(bounds, "shape", None) == (1, 4)
    sides = as_list(np.asarray(bounds)[0] if is_one_row else bounds)
    if sides is not None and len(sides) == 4 and all(map(is_number, sides)):
        west, south, east, north = sides
        if max(abs(west), abs(east)) <= 180 and -90 <= south < north <= 90:
            return west, south, east, north
    raise InputError(f"bounds must be west, south, east and north in degrees, not {bounds!r}.")
