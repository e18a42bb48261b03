"""Reads TOML as people type it, and the tables within it."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ..errors import InputError
from .tables import existing
from .text import decoded


def read_toml(path: Path) -> dict[str, Any]:
    path = existing(path)
    text = decoded(path)
    try:
        # Text that is pasted from a web page has no-break spaces around its keys.
        return tomllib.loads(re.sub(r"(?m)^[^=\n\"']*=[ \xa0]*", lambda start: start[0].replace("\xa0", " "), text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = ""
        if re.search(r"=\s*[\[{]?\s*[“”‘’„]", text):
            hint = ' Use plain quotes, ", in place of curly ones.'
        # tomllib has one type of error and no field for its cause, so only its text shows a stray backslash.
        elif re.search("escape|hex", str(error), re.I):
            hint = " Write paths with forward slashes."
        raise InputError(f"'{path}' is not valid TOML: {error}.{hint}") from error


def section(entries: Mapping[str, object], name: str, called: str | None = None) -> dict[str, Any]:
    """Returns a copy of the table `name`, which is empty if there is none.

    `called` stands for its name in a message.
    """
    if not isinstance(table := entries.get(name, {}), dict):
        raise InputError(f"{called or name} must be a table of keys and values.")
    return dict(table)


def dotted(entries: Mapping[str, object], prefix: str = "") -> dict[str, object]:
    """Flattens nested tables into dotted names, since TOML reads an unquoted parameter name `a.b = 1` as nested."""
    flat: dict[str, object] = {}
    for name, value in entries.items():
        flat |= dotted(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: value}
    return flat
