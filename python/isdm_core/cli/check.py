"""`isdm check`: every fault in a model's inputs that can be found without fitting it."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..api.models import IntensityModel, Model, OccupancyModel, unwrap_model
from ..api.region import Region
from ..compiler.periods import require_time_in_all, through_time
from ..design.syntax import parse
from ..display.inputs import coverage_rows, region_lines
from ..display.numbers import aligned
from ..display.time_wording import period_lines
from ..errors import Cells, Faults, InputError, counted, nearest
from ..io.toml import read_toml
from ..modelfiles.batch_section import BatchSection, lists_species
from ..modelfiles.reading import Draft
from ..modelfiles.trial import option_faults, try_map
from ..prediction.surface import Surface
from ..sources.base import Source
from ..sources.presence_only import PresenceOnly
from ..sources.times import columns_of
from ..space.periods import PERIOD, Periods
from .patching import patched

_MOST_FAULTS = 30
"""The search for faults in one source stops after this many."""


def check_file(path: Path) -> bool:
    document = read_toml(path)
    species_with: dict[str, list[str | None]] = {}
    try:
        batch = BatchSection.of(document)
    except InputError as error:
        if lists_species(document):  # the rest cannot be read without their names
            raise
        batch, species_with[str(error)] = BatchSection(), [None]
    readings = batch.readings
    for species in readings:
        for fault in dict.fromkeys(_faults(Draft(path, species), batch, is_shown=len(readings) == 1)):
            species_with.setdefault(fault, []).append(species)
    if species_with:
        lines = [
            f"- {fault}" if len(names) == len(readings) else f"- {', '.join(map(str, names))}: {fault}"
            for fault, names in species_with.items()
        ]
        raise InputError("\n".join([f"'{path}' has {counted(len(lines), 'fault')}.", *lines]))
    print(f"'{path}' is ready to fit.")
    return True


def _faults(draft: Draft, batch: BatchSection, is_shown: bool) -> list[str]:
    faults = Faults(draft.faults)
    if (model := _model(draft, faults)) is None:
        return faults
    faults += option_faults(model, draft.fit, draft.outputs)
    with faults.about("[batch]"):
        if batch.folds:
            model.folds(batch.folds, block=batch.block, seed=batch.seed, future=batch.future)
        if batch.params is not None:
            model.simulate(batch.params, batch.seed)
    compiled = unwrap_model(model)
    surface = Surface.blank(compiled)
    with faults.about("the map"):
        if surface.is_mappable:
            try_map(surface)
    if is_shown and not faults:
        print("\n".join(aligned([(name, survey.description) for name, survey in compiled.surveys.items()], left=2)))
        print(
            "\n".join(
                ["", *aligned(coverage_rows(compiled)), "", *region_lines(compiled.region), *period_lines(compiled)]
            )
        )
        if (why := surface.why_unmapped) is not None and compiled.region.has_extent:
            print(f"There will be no map or total, since {why}")
        print("".join(f"Note: {note.text}\n" for note in compiled.notes if not note.warns), end="")
    return faults


def _model(draft: Draft, faults: Faults) -> Model | None:
    """Check each part by itself, and then build the model if all of them are sound or could be mended."""
    region = _region(draft.region, faults) if draft.region else None
    is_region_lost = region is None and draft.region != {}
    formula = draft.options.get("formula", "~ 1")
    try:
        variables = parse(formula).variables
    except InputError as error:
        faults.append(f"[model]: {error}")
        formula, variables = "~ 1", ()
    unread: Collection[str] = ()
    if is_region_lost:
        layers = (draft.region or {}).get("covariates")
        unread = layers if isinstance(layers, dict) else variables
    time_faults = _time_faults(draft)
    faults += time_faults
    checker = _SourceChecker(draft, variables, region, unread, faults)
    mended = {name: checker.mended(name, source) for name, source in draft.sources.items()}
    sources = {name: source for name, source in mended.items() if source is not None}
    if is_region_lost or draft.is_partial or time_faults or not sources or len(sources) < len(mended):
        return None
    try:
        return draft.kind(sources, **draft.options | {"formula": formula, "region": region, "progress": False})
    except InputError as error:
        faults.append(str(error))
        return None


def _time_faults(draft: Draft) -> list[str]:
    """Name every source that lacks a time beside one that has it, and any periods that no source has a time for."""
    timed = {name: source for name, source in draft.sources.items() if source.time is not None}
    faults = list[str]()
    for name in (name for name in draft.sources if name not in timed and (timed or not draft.is_partial)):
        try:
            require_time_in_all(timed | {name: draft.sources[name]}, draft.options.get("periods"))
        except InputError as error:
            faults.append(str(error))
    return faults


def _region(arguments: dict[str, Any], faults: Faults) -> Region | None:
    """Build the region. If that fails, try its boundary and each layer alone, to find all their faults."""
    with faults.about("[region]"):
        return Region(**arguments)
    parts = [{"boundary": arguments.get("boundary")}]
    if isinstance(layers := arguments.get("covariates"), dict):
        parts += [{"covariates": {name: layer}} for name, layer in layers.items()]
    for part in parts:
        with faults.about("[region]"):
            Region(crs=arguments.get("crs"), **part)
    return None


@dataclass(frozen=True)
class _SourceChecker:
    draft: Draft
    variables: Collection[str]
    """These are the covariates of the main formula."""
    region: Region | None
    unread: Collection[str]
    """These may be layers of a region that could not be built, so a table is not at fault for lacking them."""
    faults: Faults

    def mended(self, name: str, source: Source) -> Source | None:
        """Record a source's faults, and return it with a stand-in for each bad value, so that none hides the next."""
        if self.unread and isinstance(source, PresenceOnly):
            return None
        for _ in range(_MOST_FAULTS):
            try:
                source = source.with_headers_matched(list(self.variables), self._layers)
                self._build_alone(name, source)
                return source
            except InputError as error:
                cells, fault = error.cells, str(error) if error.subjects[:1] == (name,) else f"{name}: {error}"
            if fault in self.faults:  # the patch did not help
                return None
            if cells is None or cells.missing_column not in self.unread:
                self.faults.append(fault)
            if cells is not None and _is_lost_time(source, cells):
                return None
            if cells is None or (better := patched(source, cells)) is None:
                return None
            source = better
        return None

    @property
    def _layers(self) -> Collection[str]:
        return self.region.covariates if self.region else ()

    def _build_alone(self, name: str, source: Source) -> None:
        """Build a model of this source only, without its ties to the field and to the others."""
        untied: Any = {"spatial": None} | ({"like": None} if hasattr(source, "like") else {})
        fusion = self.draft.options.get("fusion")
        strategy = fusion.get(name) if isinstance(fusion, dict) else None
        kind = self.draft.kind if strategy in (None, "shared") else IntensityModel
        # A covariate of sites, or one that fusion makes, may come from another source.
        may_lack = kind is OccupancyModel or "covariate" in str(fusion)
        terms = [f"`{each}`" for each in self.variables if not may_lack or each in (*source.table, *self._layers)]
        if any(each.time is not None for each in self.draft.sources.values()):
            # One source may hold too few periods for a term in `period`, which is checked with the whole model. One
            # that lacks its time cannot read a layer that changes.
            of_time = [f"`{each}`" for each in (PERIOD, *columns_of(source.time))]
            terms = [term for term in terms if source.time is not None and term not in of_time]
        is_whole = terms and len(terms) == len(self.variables)
        formula = self.draft.options["formula"] if is_whole else " + ".join(["~ 1", *terms])
        periods = None if source.time is None else self.draft.options.get("periods")
        unit = Periods.listed(periods).unit if isinstance(periods, list) else periods
        alone = {name: replace(source, **source.tables | untied)}
        model = unwrap_model(kind(alone, formula, region=self.region, periods=unit, progress=False))
        if isinstance(periods, list):
            through_time(model.region, model.sources, periods)  # This refuses rows in periods that are not listed.


def _is_lost_time(source: Source, cells: Cells) -> bool:
    """Say whether a column of times is missing with none like it. Made-up times would seem to be further faults."""
    name = cells.missing_column
    return name in columns_of(source.time) and nearest(name, [*source.table, *source.places]) is None
