"""The `[batch]` section of a model file, which makes many fits of it: one for each species, fold or simulation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..errors import InputError, about, require_whole, suggestion
from ..io.toml import dotted, section

_KINDS = {"species": (), "folds": ("block", "seed", "future"), "simulations": ("params", "seed")}
"""Each key that asks for a kind of batch maps to the other keys that may go with it."""
_MOST_SIMULATIONS = 100_000
_SPECIES = "{species}"


@dataclass(frozen=True)
class BatchSection:
    """The checked keys of `[batch]`. At most one of `species`, `folds` and `simulations` is given."""

    species: list[str] | None = None
    folds: int | None = None
    simulations: int | None = None
    block: float | None = None
    params: dict[str, float] | None = None
    seed: int = 0
    future: bool = False

    @classmethod
    def of(cls, document: Mapping[str, object]) -> "BatchSection":
        entries = section(document, "batch", "[batch]")
        with about("[batch]"):
            _require_one_kind(entries)
            if not isinstance(future := entries.get("future", False), bool):
                raise InputError(f"future must be true or false, not {future!r}.")
            for name, least in (("folds", 1 if future else 2), ("simulations", 1), ("seed", 0)):
                if name in entries:
                    entries[name] = require_whole(name, entries[name], least)
            if entries.get("simulations", 0) > _MOST_SIMULATIONS:
                raise InputError(f"simulations can be at most {_MOST_SIMULATIONS:,}.")
            if "params" in entries:
                entries["params"] = dotted(section(entries, "params"))
            if "species" in entries:
                _require_species(entries["species"], document.get("sources"))
        return cls(**entries)

    @property
    def readings(self) -> list[str | None]:
        """List the species to read the file for, or just `None` if it is read as it stands."""
        return [None] if self.species is None else [*self.species]


def lists_species(document: Mapping[str, object]) -> bool:
    return "species" in section(document, "batch", "[batch]")


def for_species(value: object, species: str) -> Any:
    """Return a TOML value with the species' name in place of `{species}`, in all the text within it."""
    if isinstance(value, dict):
        return {key: for_species(each, species) for key, each in value.items()}
    if isinstance(value, list):
        return [for_species(each, species) for each in value]
    return value.replace(_SPECIES, species) if isinstance(value, str) else value


def _require_one_kind(entries: Mapping[str, object]) -> None:
    kinds = [kind for kind in _KINDS if kind in entries]
    if len(kinds) > 1:
        raise InputError(f"give {kinds[0]} or {kinds[1]}, not both.")
    known = [*kinds, *_KINDS[kinds[0]]] if kinds else list(_KINDS)
    for name in entries:
        if name not in known:
            raise InputError(f"there is no key '{name}' here. {suggestion(name, known)}")


def _require_species(species: object, sources: object) -> None:
    names = species if isinstance(species, list) else []
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise InputError('species must be a list of different names, such as ["OVEN", "BTBW"].')
    if for_species(sources, "") == sources:
        raise InputError(f'no source mentions {_SPECIES}, so all would be the same. Write, say, count = "{_SPECIES}".')
