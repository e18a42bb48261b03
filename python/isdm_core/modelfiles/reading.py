"""Model files: TOML that mirrors the Python names, with paths relative to the file."""

import inspect
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ..api.fit import Fit
from ..api.models import MODELS, IntensityModel, Model, OccupancyModel
from ..api.region import Region
from ..compiler.periods import checked_periods
from ..design.densities import FrozenDistribution, named_distribution
from ..design.fields import Field, FieldsLike
from ..errors import Faults, InputError, about, nearest, suggestion
from ..io.tables import counted_from_one, read
from ..io.toml import dotted, read_toml, section
from ..progress import ProgressOption
from ..saving.kinds import FIELDS, SOURCES, class_of
from ..sources.base import Source
from ..space.mesh import Mesh
from .batch_section import for_species, lists_species
from .trial import option_faults

_SECTIONS = ("model", "region", "sources", "field", "priors", "fit", "map", "abundance", "trend", "report", "batch")
_TABLES = ("data", "transects", "sightings", "declarations", "positions", "within", "boundary", "areas", "barrier")
"""These arguments, of any section, are paths of tables."""


@dataclass(frozen=True)
class ModelFile:
    model: Model
    fit: dict[str, Any]
    outputs: dict[str, dict[str, Any]]
    """These are the arguments of the fit's `map`, `abundance` and `report`, and of `trend` if the file has that."""


def read_model_file(path: Path, progress: ProgressOption = None, species: str | None = None) -> ModelFile:
    draft = Draft(path, species)
    if draft.faults:
        raise InputError("\n".join(draft.faults))
    with about("[region]"):
        region = Region(**draft.region) if draft.region else None
    model = draft.kind(draft.sources, region=region, progress=progress, **draft.options)
    if faults := option_faults(model, draft.fit, draft.outputs):
        raise InputError("\n".join(faults))
    return ModelFile(model, draft.fit, draft.outputs)


class Draft:
    """As much of a model file as can be made out, and the `faults` that stood in the way of the rest.

    Attributes:
        kind, sources, options: The model's class, its sources, and its other arguments but for the region.
        region: The arguments of `Region`, or `None` if a fault hid them.
        fit, outputs: As in `ModelFile`.
        is_partial: Whether a fault hid a source, the field or the periods.
    """

    def __init__(self, path: Path, species: str | None = None) -> None:
        self.faults, self._folder = Faults(), path.parent
        document = self._known(read_toml(path), (*_SECTIONS, "periods"), f"'{path}' has an unknown section or key")
        if species is not None:
            document = for_species(document, species)
        elif lists_species(document):
            raise InputError(f"'{path}' is for several species. Run it with: isdm batch")
        sources = section(document, "sources", "[sources]")
        self.kind: type[IntensityModel | OccupancyModel] = IntensityModel
        self.sources: dict[str, Source] = {}
        self.options: dict[str, Any] = {}
        self.region: dict[str, Any] | None = None
        self.fit: dict[str, Any] = {}
        self.outputs: dict[str, dict[str, Any]] = {}
        for name in _SECTIONS:
            if name == "sources":
                self._read_sources(sources)
            elif name not in ("field", "trend") or name in document:
                with self.faults.about(f"[{name}]"):
                    self._read(name, section(document, name, "it"))
        self.is_partial = len(self.sources) < len(sources) or ("field" in document and "field" not in self.options)
        self._read_periods(document)
        if not sources:
            self.faults.append(f"'{path}' has no survey. Add a section such as [sources.transects].")

    def _read_periods(self, document: Mapping[str, object]) -> None:
        """Check `periods`, which may stand in `[model]` or at the top of the file."""
        if "periods" in document and "periods" in self.options:
            self.faults.append("periods is given both at the top of the file and in [model]. Leave one out.")
        try:
            self.options["periods"] = checked_periods(self.options.pop("periods", document.get("periods")))
        except InputError as error:
            self.faults.append(str(error))
            self.is_partial = True

    def _read_sources(self, sources: Mapping[str, object]) -> None:
        for name in sources:
            with self.faults.about(f"[sources.{name}]"):
                entries = section(sources, name, "it")
                kind = class_of(entries.pop("type", None), SOURCES)
                arguments = self._arguments(kind, entries)
                if isinstance(arguments.get("spatial"), dict):
                    arguments["spatial"] = self._field(section(arguments, "spatial"))
                self.sources[name] = kind(**arguments)

    def _read(self, name: str, entries: dict[str, object]) -> None:
        match name:
            case "model":
                self.kind = class_of(entries.pop("type", "intensity"), MODELS)
                self.options |= self._arguments(self.kind, entries, (*_SECTIONS, "progress"))
                if isinstance(self.options.get("sites"), str | dict):
                    self.options["sites"] = self._table(self.options["sites"])
            case "region":
                region = self._arguments(Region, entries)
                if isinstance(covariates := region.get("covariates"), dict):
                    region["covariates"] = {key: self._layer(value) for key, value in covariates.items()}
                elif covariates is not None:
                    region["covariates"] = self._table(covariates)
                self.region = region
            case "field":
                self.options["field"] = self._fields(entries)
            case "priors":
                self.options["priors"] = _priors(entries)
            case "fit":
                self.fit = self._arguments(Model.fit, entries)
                if "fixed" in self.fit:
                    self.fit["fixed"] = dotted(section(self.fit, "fixed"))
            case "map" | "abundance" | "trend" | "report":
                self.outputs[name] = self._arguments(getattr(Fit, name), entries, ("path", "progress", "source"))

    def _known(self, entries: Mapping[str, object], known: Collection[str], complaint: str) -> dict[str, Any]:
        """Return the entries with known keys, and record the others as faults.

        A misspelt key is taken for the one that was likely meant, so that it hides no other faults.
        """
        kept = {name: value for name, value in entries.items() if name in known}
        for name in (name for name in entries if name not in known):
            self.faults.append(f"{complaint} '{name}'. {suggestion(name, known)}")
            if (meant := nearest(name, known)) is not None:
                kept.setdefault(meant, entries[name])
        return kept

    def _arguments(
        self, function: Callable[..., object], entries: Mapping[str, object], supplied: tuple[str, ...] = ()
    ) -> dict[str, Any]:
        """Return the entries as checked keyword arguments of a function. Those in `supplied` come from elsewhere."""
        signature = inspect.signature(function).parameters
        known = {name: each for name, each in signature.items() if name not in ("self", *supplied)}
        entries = self._known(entries, known, "there is no key")
        for name, each in known.items():
            if each.default is each.empty and name not in entries:
                raise InputError(f"the key '{name}' is needed.")
        return {name: self._table(value) if name in _TABLES else value for name, value in entries.items()}

    def _table(self, value: object) -> Path | pd.DataFrame:
        """Resolve a path, or read a table given as `{ path = "sites.csv", x = "east", ... }` with `read`."""
        if isinstance(value, dict):
            arguments = self._arguments(read, value)
            return counted_from_one(read(**arguments | {"path": self._table(arguments["path"])}))
        if not isinstance(value, str):
            raise InputError(f"expected a path in quotes, not {value!r}.")
        if re.search(r"[\x00-\x1f]", value):
            raise InputError(f"the path {value!r} has a backslash that TOML reads as an escape. Use forward slashes.")
        return self._folder / Path(value.replace("\\", "/")).expanduser()

    def _layer(self, value: object) -> Path | pd.DataFrame | dict[str, Path | pd.DataFrame]:
        """Resolve a covariate, which may be a table from periods to paths, as in `{ 2020 = "sst_2020.tif" }`."""
        if isinstance(value, dict) and "path" not in value and any(re.search(r"\d", key) for key in value):
            return {period: self._table(layer) for period, layer in value.items()}
        return self._table(value)

    def _fields(self, entries: dict[str, object]) -> FieldsLike:
        """Read one field, or several from sections such as `[field.yearly]`, each of which has a type."""
        if not any(isinstance(each, dict) and "type" in each for each in entries.values()):
            return self._field(entries)
        fields = {}
        for name in entries:
            if not isinstance(entries[name], dict):
                raise InputError(f"beside named fields, '{name}' must go in a section of its own, like [field.field].")
            with about(name):
                fields[name] = self._field(section(entries, name))
        return fields

    def _field(self, entries: dict[str, object]) -> Field:
        field = class_of(entries.pop("type", None), FIELDS)
        arguments = self._arguments(field, entries)
        for name, value in arguments.items():
            if name == "mesh":
                mesh = self._arguments(Mesh, section(arguments, name))
                arguments[name] = Mesh(**{key: self._table(table) for key, table in mesh.items()})
            elif isinstance(value, str | dict) and (name == "cells" or (name == "neighbours" and "." in str(value))):
                arguments[name] = self._table(value)  # a path has a dot, which "rook" and "queen" do not
        return field(**arguments)


def _priors(entries: Mapping[str, object], prefix: str = "") -> dict[str, FrozenDistribution]:
    """Return the priors by parameter. Each is given as a table of SciPy's name for it and its arguments."""
    priors: dict[str, FrozenDistribution] = {}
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
