"""Model files: TOML that mirrors the Python names, with paths relative to the file."""

import inspect
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import isdm_core as isdm

from ..errors import InputError, about, require_choice, suggestion
from ..model.base import Model
from ..model.priors import named_distribution
from ..progress import ProgressOption
from .tables import existing

_SOURCES = {
    "distance-sampling": "DistanceSampling",
    "captures": "Captures",
    "counts": "Counts",
    "repeat-visits": "RepeatVisits",
    "presence-absence": "PresenceAbsence",
    "presence-only": "PresenceOnly",
    "biomass": "Biomass",
    "declarations": "Declarations",
}
_MODELS = {"intensity": "IntensityModel", "occupancy": "OccupancyModel"}
_FIELDS = {"car": "CAR", "matern": "Matern"}
_SECTIONS = ("model", "region", "sources", "field", "priors", "fit", "map", "abundance")
_TABLES = ("data", "transects", "sightings", "declarations", "positions", "within", "boundary", "areas")


@dataclass(frozen=True)
class ModelFile:
    """A model, and the arguments of its `fit`, `map` and `abundance`."""

    model: Model
    fit: dict[str, Any]
    map: dict[str, Any]
    abundance: dict[str, Any]


def read_model_file(path: Path, progress: ProgressOption = None) -> ModelFile:
    path = existing(path)
    try:
        document = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError, OSError) as error:
        hint = " Write paths with forward slashes." if "escape" in str(error).lower() or "hex" in str(error) else ""
        raise InputError(f"'{path}' is not valid TOML in UTF-8: {error}.{hint}") from error
    for name in (name for name in document if name not in _SECTIONS):
        raise InputError(f"'{path}' has an unknown section or key '{name}'. {suggestion(name, _SECTIONS)}")
    folder = path.parent
    sections = {name: _section(document, name, f"[{name}]") for name in _SECTIONS}

    with about("[fit]"):
        fit = _arguments(isdm.IntensityModel.fit, sections["fit"], folder)
        if "fixed" in fit:
            fit["fixed"] = _dotted(_section(fit, "fixed", "fixed"))
    with about("[map]"):
        mapping = _arguments(isdm.Fit.map, sections["map"], folder)
    with about("[abundance]"):
        abundance = _arguments(isdm.Fit.abundance, sections["abundance"], folder)
    with about("[model]"):
        require_choice("type", kind := sections["model"].pop("type", "intensity"), _MODELS)
        model = getattr(isdm, _MODELS[kind])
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
            kind = entries.pop("type", None)
            if kind is None:
                raise InputError(f"it needs a type. {suggestion('', _SOURCES)}")
            require_choice("type", kind, _SOURCES)
            source = getattr(isdm, _SOURCES[kind])
            sources[name] = source(**_arguments(source, entries, folder))
    return ModelFile(model(sources, region=region, progress=progress, **options), fit, mapping, abundance)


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
    if (kind := entries.pop("type", None)) is None:
        raise InputError(f"it needs a type. {suggestion('', _FIELDS)}")
    require_choice("type", kind, _FIELDS)
    field = getattr(isdm, _FIELDS[kind])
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
