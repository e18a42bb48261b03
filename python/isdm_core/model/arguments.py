"""A model's sources as they were given: checked, and with their tables' headers matched."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..errors import InputError, about
from ..sources.base import Source


def require_sources(sources: Any) -> None:
    if not isinstance(sources, Mapping) or not sources:
        raise InputError("sources must map at least one name to a survey, as in {'nets': isdm.Captures(...)}.")
    for name, source in sources.items():
        if not isinstance(name, str) or not name or name in ("intensity", "occupancy", "field"):
            raise InputError(f"a source cannot be called {name!r}, since its name starts its parameters' names.")
        if not isinstance(source, Source):
            raise InputError(f"{name}: expected a survey such as isdm.Counts(...), not {type(source).__name__}.")


def matched(sources: Mapping[str, Source], covariates: Sequence[str], layers: Collection[str]) -> dict[str, Source]:
    found, names = {}, {id(source): name for name, source in sources.items()}
    for name, source in sources.items():
        with about(name):
            own: Any = source._matched(covariates, layers)
        # A source that names another by the object would lose it if that one were replaced.
        like = names.get(id(getattr(own, "like", None)))
        found[name] = replace(own, **own._tables, like=like) if like else own
    return found
