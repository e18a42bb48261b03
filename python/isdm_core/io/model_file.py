"""Model files: TOML that mirrors the Python names, with paths relative to the file."""

import inspect
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import isdm_core as isdm

from ..errors import InputError, about, suggestion
from ..kinds import FIELDS, MODELS, SOURCES, class_of
from ..model.base import Model
from ..model.priors import named_distribution
from ..progress import ProgressOption
from .tables import existing

_SECTIONS = ("model", "region", "sources", "field", "priors", "fit", "map", "abundance", "report", "batch")
_TABLES = ("data", "transects", "sightings", "declarations", "positions", "within", "boundary", "areas")
_BATCHES = {"species": (), "folds": ("block", "seed"), "simulations": ("params", "seed")}
_SPECIES = "{species}"


@dataclass(frozen=True)
class ModelFile:
    model: Model
    fit: dict[str, Any]
    outputs: dict[str, dict[str, Any]]
    """The arguments of the fit's `map`, `abundance` and `report`."""


def read_model_file(path: Path, progress: ProgressOption = None, species: str | None = None) -> ModelFile:
    document, folder = _document(path), path.parent
    if species is None and "species" in _section(document, "batch", "[batch]"):
        raise InputError(f"'{path}' is for several species. Run it with: isdm batch")
    document = document if species is None else _filled(document, species)
    sections = {name: _section(document, name, f"[{name}]") for name in _SECTIONS}

    with about("[fit]"):
        fit = _arguments(isdm.IntensityModel.fit, sections["fit"], folder)
        if "fixed" in fit:
            fit["fixed"] = _dotted(_section(fit, "fixed", "fixed"))
    outputs = {}
    for name in ("map", "abundance", "report"):
        with about(f"[{name}]"):
            outputs[name] = _arguments(getattr(isdm.Fit, name), sections[name], folder, ("path", "progress"))
    with about("[model]"):
        model = class_of(sections["model"].pop("type", "intensity"), MODELS)
        options = _arguments(model, sections["model"], folder, ("sources", "region", "field", "priors", "progress"))
        if isinstance(options.get("sites"), str | dict):
            options["sites"] = _table(options["sites"], folder)
    with about("[field]"):
        options["field"] = _field(sections["field"], folder) if "field" in document else None
    with about("[priors]"):
        options["priors"] = _priors(sections["priors"])
    with about("[region]"):
        region = isdm.Region(**_region(sections["region"], folder)) if sections["region"] else None
    if not sections["sources"]:
        raise InputError(f"'{path}' has no survey. Add a section such as [sources.transects].")
    sources = {}
    for name in sections["sources"]:
        with about(f"[sources.{name}]"):
            entries = _section(sections["sources"], name, "it")
            source = class_of(entries.pop("type", None), SOURCES)
            sources[name] = source(**_arguments(source, entries, folder))
    return ModelFile(model(sources, region=region, progress=progress, **options), fit, outputs)


def read_batch(path: Path) -> dict[str, Any]:
    """The `[batch]` section, checked."""
    document = _document(path)
    plan = _section(document, "batch", "[batch]")
    with about("[batch]"):
        kinds = [kind for kind in _BATCHES if kind in plan]
        if len(kinds) > 1:
            raise InputError(f"give {kinds[0]} or {kinds[1]}, not both.")
        known = [*kinds, *_BATCHES[kinds[0]]] if kinds else list(_BATCHES)
        for name in (name for name in plan if name not in known):
            raise InputError(f"there is no key '{name}' here. {suggestion(name, known)}")
        if "params" in plan:
            plan["params"] = _dotted(_section(plan, "params", "params"))
        if (species := plan.get("species")) is not None:
            is_list = isinstance(species, list) and species and all(isinstance(name, str) for name in species)
            if not is_list or len(set(species)) < len(species):
                raise InputError('species must be a list of different names, such as ["OVEN", "BTBW"].')
            if _filled(document.get("sources"), "") == document.get("sources"):
                raise InputError(
                    f'no source mentions {_SPECIES}, so all would be the same. Write, say, count = "{_SPECIES}".'
                )
    return plan


def _document(path: Path) -> dict[str, Any]:
    path = existing(path)
    try:
        document = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError, OSError) as error:
        hint = " Write paths with forward slashes." if "escape" in str(error).lower() or "hex" in str(error) else ""
        raise InputError(f"'{path}' is not valid TOML in UTF-8: {error}.{hint}") from error
    for name in (name for name in document if name not in _SECTIONS):
        raise InputError(f"'{path}' has an unknown section or key '{name}'. {suggestion(name, _SECTIONS)}")
    return document


def _filled(value: Any, species: str) -> Any:
    if isinstance(value, dict):
        return {key: _filled(each, species) for key, each in value.items()}
    if isinstance(value, list):
        return [_filled(each, species) for each in value]
    return value.replace(_SPECIES, species) if isinstance(value, str) else value


def _section(document: Mapping[str, Any], name: str, called: str) -> dict[str, Any]:
    if not isinstance(section := document.get(name, {}), dict):
        raise InputError(f"{called} must be a table of keys and values.")
    return dict(section)


def _arguments(
    function: Callable[..., Any], entries: Mapping[str, Any], folder: Path, supplied: tuple[str, ...] = ()
) -> dict[str, Any]:
    """The entries as keyword arguments, checked against the function's own signature."""
    known = {
        name: each for name, each in inspect.signature(function).parameters.items() if name not in ("self", *supplied)
    }
    for name in (name for name in entries if name not in known):
        raise InputError(f"there is no key '{name}'. {suggestion(name, known)}")
    for name in (name for name, each in known.items() if each.default is each.empty and name not in entries):
        raise InputError(f"the key '{name}' is needed.")
    return {name: _table(value, folder) if name in _TABLES else value for name, value in entries.items()}


def _table(value: Any, folder: Path) -> Any:
    """A path, or `{ path = "sites.csv", x = "east", ... }` with the arguments of `read`."""
    if isinstance(value, dict):
        arguments = _arguments(isdm.read, value, folder)
        table = isdm.read(**arguments | {"path": _table(arguments["path"], folder)})
        return table.set_axis(range(1, len(table) + 1))
    if not isinstance(value, str):
        raise InputError(f"expected a path in quotes, not {value!r}.")
    return folder / Path(value).expanduser()


def _region(entries: dict[str, Any], folder: Path) -> dict[str, Any]:
    arguments = _arguments(isdm.Region, entries, folder)
    if isinstance(covariates := arguments.get("covariates"), dict):
        arguments["covariates"] = {name: _table(value, folder) for name, value in covariates.items()}
    elif covariates is not None:
        arguments["covariates"] = _table(covariates, folder)
    return arguments


def _field(entries: dict[str, Any], folder: Path) -> Any:
    field = class_of(entries.pop("type", None), FIELDS)
    arguments = _arguments(field, entries, folder)
    for name, value in arguments.items():
        if name == "mesh":
            mesh = _arguments(isdm.Mesh, _section(arguments, name, "mesh"), folder)
            arguments[name] = isdm.Mesh(**{key: _table(table, folder) for key, table in mesh.items()})
        elif name != "spacing" and isinstance(value, str | dict) and (name == "cells" or "." in str(value)):
            arguments[name] = _table(value, folder)
    return field(**arguments)


def _priors(entries: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Each is a table of SciPy's name for a distribution and its arguments."""
    priors: dict[str, Any] = {}
    for name, value in entries.items():
        if not isinstance(value, dict):
            raise InputError(
                f"'{prefix}{name}' must be a table such as {{ distribution = \"norm\", loc = 0, scale = 2 }}."
            )
        if "distribution" in value:
            with about(prefix + name):
                priors[prefix + name] = named_distribution(**value)
        else:
            priors |= _priors(value, f"{prefix}{name}.")
    return priors


def _dotted(entries: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """TOML reads an unquoted `a.b = 1` as nested tables; this gives the parameter's name back."""
    flat: dict[str, Any] = {}
    for name, value in entries.items():
        flat |= _dotted(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: value}
    return flat
