"""The times that the descriptions of a raster's bands name, such as `2020`, `X2020.05.31` or `sst_2020-05`."""

import re
from collections.abc import Sequence

import pandas as pd

from ..errors import InputError, about, quoted, suggestion
from .date_text import ends_of
from .names import folded
from .steps import Steps
from .times import spans_in

_AROUND_DATE = re.compile(
    r"(.*?)[\s_.=-]*(?<!\d)((?:1[7-9]|2[01])\d\d(?:\d{4}|\d\d|(?:[-_./]|-?[QW])\d+)*)(?!\d)[\s_.-]*(.*)"
)


def _parted(description: str) -> tuple[str, str] | None:
    """Return the variable that a description names, which may be none, and the text of its time."""
    if description and "unknown" not in ends_of(re.sub(r"[T ]\d\d?:\d\d.*", "", description)):
        return "", description
    if (found := _AROUND_DATE.fullmatch(description)) is None:
        return None
    # R puts an X before a name that starts with a digit.
    variable = "_".join(filter(None, ("" if found[1] == "X" else found[1], found[3])))
    return variable, re.sub(r"^(\d{4})\.(\d\d)$", r"\1-\2", found[2])


def variables_dated(descriptions: Sequence[str]) -> dict[str, dict[int, str]]:
    """Return, for each variable, its bands' times by their positions. It is empty unless all bands are dated."""
    variables: dict[str, dict[int, str]] = {}
    for position, description in enumerate(descriptions):
        if (parts := _parted(description.strip())) is None:
            return {}
        variables.setdefault(parts[0], {})[position] = parts[1]
    return variables if len(variables) < len(descriptions) else {}


def steps_named(descriptions: Sequence[str], name: str) -> tuple[list[int], Steps] | None:
    """Return the positions and the steps of the dated bands of the only variable, or of the one called `name`."""
    if not (variables := variables_dated(descriptions)):
        return None
    chosen = [times for variable, times in variables.items() if len(variables) == 1 or folded(variable) == folded(name)]
    if len(chosen) != 1:
        raise InputError(
            f"its dated bands are of {quoted(variables)}. Name the covariate as the one to use. "
            + suggestion(name, variables)
        )
    return list(chosen[0]), steps_written(list(chosen[0].values()))


def steps_written(times: Sequence[str]) -> Steps:
    with about("the dates of its bands"):
        return Steps.of(spans_in(pd.Series(times, dtype=object, name="band"), is_argument=True))
