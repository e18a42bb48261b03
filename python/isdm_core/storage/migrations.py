"""Bringing what earlier releases saved up to the present version of the format."""

from collections.abc import Callable
from typing import Any

import pandas as pd

Tree = dict[str, Any]


def migrated(tree: Tree) -> Tree:
    for step in _STEPS[tree["version"] - 1 :]:
        step(tree)
    return tree


def durations_as_ticks(table: pd.DataFrame) -> pd.DataFrame:
    """With each duration as the count of its own ticks, such as nanoseconds, which is how formats 1 and 2 took it."""
    durations = [name for name, column in table.items() if column.dtype.kind == "m"]
    if durations:
        table = table.copy()
        table[durations] = table[durations].apply(pd.to_numeric)
    return table


def _from_version_1(tree: Tree) -> None:
    tree["fit"]["marginals"] = None


def _from_version_2(tree: Tree) -> None:
    """The fit keeps its numbers, so its plane stays flat and its tables are read by the rules of their day."""
    model, region = tree["model"], tree["model"]["region"]
    model |= {"is_legacy": True, "coverage": {}}
    origin = "the boundary that was given" if region["is_drawn"] else "where the covariates have values"
    region |= {"plane": None, "origin": origin, "notes": [], "shares": None}
    for layer in region["layers"].values():
        layer["edges"] = (None, None)
    for arguments in (source["arguments"] for source in model["sources"].values()):
        arguments |= {name: durations_as_ticks(own) for name, own in arguments.items() if isinstance(own, pd.DataFrame)}


_STEPS: list[Callable[[Tree], None]] = [_from_version_1, _from_version_2]
