"""Matches names that differ only in how they were typed."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from ..errors import InputError, quoted


def folded(name: object) -> str:
    """Returns a name without its case, spaces, underscores, dots and hyphens."""
    return re.sub(r"[\s_.\-]", "", unicodedata.normalize("NFKC", str(name)).casefold())


def match(name: object, known: Iterable[object], noun: str = "columns") -> Any:
    """Returns `name` if it is known, or else the one known name that `folded` makes the same, or else `None`."""
    known = list(known)
    if name in known:
        return name
    key = folded(name)
    alike = [each for each in known if key and folded(each) == key]
    if len(alike) > 1:
        raise InputError(f"'{name}' could be any of the {noun} {quoted(alike)}. Spell it exactly, or rename them.")
    return alike[0] if alike else None
