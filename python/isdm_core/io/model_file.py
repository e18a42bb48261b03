"""Model files: TOML that mirrors the Python names, with paths relative to the file."""

import inspect
import re
import tomllib
import warnings
from collections.abc import Callable, Collection, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import isdm_core as isdm

from ..errors import Faults, InputError, InputWarning, about, nearest, require_choice, require_whole, suggestion
from ..kinds import FIELDS, MODELS, SOURCES, class_of
from ..model.base import Model
from ..model.priors import named_distribution
from ..model.simulation import generator
from ..progress import ProgressOption
from ..results.maps import grid_of
from ..results.places import read_areas
from ..results.simulated import SimulatedSurface
from ..results.surface import normal_quantile
from .tables import existing
from .text import decoded

_SECTIONS = ("model", "region", "sources", "field", "priors", "fit", "map", "abundance", "report", "batch")
_TABLES = ("data", "transects", "sightings", "declarations", "positions", "within", "boundary", "areas")
_BATCHES = {"species": (), "folds": ("block", "seed"), "simulations": ("params", "seed")}
_MOST_SIMULATIONS = 100_000
_SPECIES = "{species}"


@dataclass(frozen=True)
class ModelFile:
    model: Model
    fit: dict[str, Any]
    outputs: dict[str, dict[str, Any]]
    """The arguments of the fit's `map`, `abundance` and `report`."""


def read_model_file(path: Path, progress: ProgressOption = None, species: str | None = None) -> ModelFile:
    plan = Plan(path, species)
    if plan.faults:
        raise InputError("\n".join(plan.faults))
    asked = ModelFile(plan.model(progress), plan.fit, plan.outputs)
    if faults := option_faults(asked.model, plan.fit, plan.outputs):
        raise InputError("\n".join(faults))
    return asked


def option_faults(model: Model, fit: dict[str, Any], outputs: dict[str, dict[str, Any]]) -> list[str]:
    """Found before a long fit, and not after it."""
    faults, surface = Faults(), model._blank_surface
    with faults.about("[fit]"):
        model._settings(**{key: value for key, value in fit.items() if key != "progress"})
    for name, options in outputs.items():
        with faults.about(f"[{name}]"):
            surface.unit(options.get("per"))
            normal_quantile(options.get("level", 0.95))
            require_choice("method", options.get("method", "delta"), ("delta", "simulation"))
            SimulatedSurface.of(surface, options.get("draws", 20), generator(options.get("seed")))
            if options and name != "report":
                surface.require_layers()
            if "resolution" in options:
                grid_of(surface, options["resolution"])
            if "areas" in options:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", InputWarning)  # it is given when the totals are made
                    read_areas(surface, options["areas"])
    return faults


class Plan:
    """As much of a model file as can be made out, and the `faults` that stood in the way of the rest."""

    def __init__(self, path: Path, species: str | None = None) -> None:
        self.faults, self._folder = Faults(), path.parent
        document = self._known(_document(path), _SECTIONS, f"'{path}' has an unknown section or key")
        if species is None and "species" in _section(document, "batch", "[batch]"):
            raise InputError(f"'{path}' is for several species. Run it with: isdm batch")
        document = document if species is None else _filled(document, species)
        self.kind: Any = isdm.IntensityModel
        self.fit: dict[str, Any] = {}
        self.options: dict[str, Any] = {}
        self.outputs: dict[str, dict[str, Any]] = {}
        self.region: dict[str, Any] | None = None
        self.sources: dict[str, Any] = {}
        for name in _SECTIONS:
            with self.faults.about(f"[{name}]") if name != "sources" else nullcontext():
                self._read(name, _section(document, name, "it" if name != "sources" else "[sources]"), name in document)
        self.is_partial = len(self.sources) < len(document.get("sources", ())) or ("field" in document) > (
            "field" in self.options
        )
        """Whether a source or the field is missing, for a fault."""
        if not document.get("sources"):
            self.faults.append(f"'{path}' has no survey. Add a section such as [sources.transects].")

    def model(self, progress: ProgressOption) -> Model:
        with about("[region]"):
            region = isdm.Region(**self.region) if self.region else None
        return self.kind(self.sources, region=region, progress=progress, **self.options)

    def _read(self, name: str, entries: dict[str, Any], is_given: bool) -> None:
        match name:
            case "model":
                self.kind = class_of(entries.pop("type", "intensity"), MODELS)
                self.options |= self._arguments(
                    self.kind, entries, ("sources", "region", "field", "priors", "progress")
                )
                if isinstance(self.options.get("sites"), str | dict):
                    self.options["sites"] = self._table(self.options["sites"])
            case "region":
                region = self._arguments(isdm.Region, entries)
                if isinstance(covariates := region.get("covariates"), dict):
                    region["covariates"] = {key: self._table(value) for key, value in covariates.items()}
                elif covariates is not None:
                    region["covariates"] = self._table(covariates)
                self.region = region
            case "sources":
                for key in entries:
                    with self.faults.about(f"[sources.{key}]"):
                        own = _section(entries, key, "it")
                        source = class_of(own.pop("type", None), SOURCES)
                        self.sources[key] = source(**self._arguments(source, own))
            case "field" if is_given:
                self.options["field"] = self._field(entries)
            case "priors":
                self.options["priors"] = _priors(entries)
            case "fit":
                self.fit = self._arguments(Model.fit, entries)
                if "fixed" in self.fit:
                    self.fit["fixed"] = _dotted(_section(self.fit, "fixed", "fixed"))
            case "map" | "abundance" | "report":
                self.outputs[name] = self._arguments(getattr(isdm.Fit, name), entries, ("path", "progress"))

    def _known(self, entries: Mapping[str, Any], known: Collection[str], complaint: str) -> dict[str, Any]:
        """A misspelt key is a fault, but is taken for the right one, so that it hides no others."""
        kept = {name: value for name, value in entries.items() if name in known}
        for name in (name for name in entries if name not in known):
            self.faults.append(f"{complaint} '{name}'. {suggestion(name, known)}")
            if (meant := nearest(name, known)) is not None:
                kept.setdefault(meant, entries[name])
        return kept

    def _arguments(
        self, function: Callable[..., Any], entries: Mapping[str, Any], supplied: tuple[str, ...] = ()
    ) -> dict[str, Any]:
        """The entries as keyword arguments, checked against the function's own signature."""
        signature = inspect.signature(function).parameters
        known = {name: each for name, each in signature.items() if name not in ("self", *supplied)}
        entries = self._known(entries, known, "there is no key")
        for name in (name for name, each in known.items() if each.default is each.empty and name not in entries):
            raise InputError(f"the key '{name}' is needed.")
        return {name: self._table(value) if name in _TABLES else value for name, value in entries.items()}

    def _table(self, value: Any) -> Any:
        """A path, or `{ path = "sites.csv", x = "east", ... }` with the arguments of `read`."""
        if isinstance(value, dict):
            arguments = self._arguments(isdm.read, value)
            table = isdm.read(**arguments | {"path": self._table(arguments["path"])})
            return table.set_axis(range(1, len(table) + 1))
        if not isinstance(value, str):
            raise InputError(f"expected a path in quotes, not {value!r}.")
        if re.search(r"[\x00-\x1f]", value):
            raise InputError(f"the path {value!r} has a backslash that TOML reads as an escape. Use forward slashes.")
        return self._folder / Path(value.replace("\\", "/")).expanduser()

    def _field(self, entries: dict[str, Any]) -> Any:
        field = class_of(entries.pop("type", None), FIELDS)
        arguments = self._arguments(field, entries)
        for name, value in arguments.items():
            if name == "mesh":
                mesh = self._arguments(isdm.Mesh, _section(arguments, name, "mesh"))
                arguments[name] = isdm.Mesh(**{key: self._table(table) for key, table in mesh.items()})
            elif name != "spacing" and isinstance(value, str | dict) and (name == "cells" or "." in str(value)):
                arguments[name] = self._table(value)
        return field(**arguments)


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
        for name, least in (("folds", 2), ("simulations", 1), ("seed", 0)):
            plan |= {name: require_whole(name, plan[name], least)} if name in plan else {}
        if plan.get("simulations", 0) > _MOST_SIMULATIONS:
            raise InputError(f"simulations can be at most {_MOST_SIMULATIONS:,}.")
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
    text = decoded(path := existing(path))
    try:
        # Text that is pasted from a web page has no-break spaces around its keys.
        return tomllib.loads(re.sub(r"(?m)^[^=\n\"']*=[ \xa0]*", lambda start: start[0].replace("\xa0", " "), text))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        hint = " Write paths with forward slashes." if re.search("escape|hex", str(error), re.I) else ""
        hint = ' Use plain quotes, ", in place of curly ones.' if re.search(r"=\s*[\[{]?\s*[“”‘’„]", text) else hint
        raise InputError(f"'{path}' is not valid TOML: {error}.{hint}") from error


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
