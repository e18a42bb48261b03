"""`isdm check`: every fault in a model's inputs that can be found without fitting it."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import isdm_core as isdm

from ..errors import Cells, Faults, InputError, counted, nearest
from ..io.model_file import Plan, option_faults, read_batch
from ..io.tables import has_geometry
from ..model.syntax import parse
from ..results.summary import aligned
from ..sources.base import Source

_MOST_FAULTS = 30
"""Of one source."""


def check_file(path: Path) -> bool:
    faults: dict[str, list[str | None]] = {}
    batch: dict[str, Any] = {}
    try:
        batch = read_batch(path)
    except InputError as error:
        if "species" in str(error) or not str(error).startswith("[batch]"):
            raise
        faults[str(error)] = [None]
    every = batch.get("species", [None])
    for species in every:
        for fault in dict.fromkeys(_faults(Plan(path, species), batch, is_shown=len(every) == 1)):
            faults.setdefault(fault, []).append(species)
    if faults:
        lines = [
            f"- {'' if len(own) == len(every) else ', '.join(map(str, own)) + ': '}{fault}"
            for fault, own in faults.items()
        ]
        raise InputError("\n".join([f"'{path}' has {counted(len(faults), 'fault')}.", *lines]))
    print(f"'{path}' is ready to fit.")
    return True


def _faults(plan: Plan, batch: dict[str, Any], is_shown: bool) -> list[str]:
    """Each part is checked by itself, and then the model is built of those that are sound or could be mended."""
    faults = Faults(plan.faults)
    region = _region(plan, faults)
    layers, formula, variables = (plan.region or {}).get("covariates"), "~ 1", tuple[str, ...]()
    with faults.about("[model]"):
        variables, formula = parse(given := plan.options.get("formula", "~ 1")).variables, given
    sources = {}
    for name, source in plan.sources.items():
        # With no region, a covariate that its table lacks may be in one of the layers that could not be read.
        excused = () if region is not False else layers if isinstance(layers, dict) else variables
        if (mended := _mended(plan, name, source, variables, region or None, excused, faults)) is not None:
            sources[name] = mended
    if region is False or not sources or len(sources) < len(plan.sources) or plan.is_partial:
        return faults
    try:
        model = plan.kind(sources, **plan.options | {"formula": formula, "region": region, "progress": False})
    except InputError as error:
        return [*faults, str(error)]
    faults += option_faults(model, plan.fit, plan.outputs)
    surface = model._blank_surface
    with faults.about("[batch]"):
        if "folds" in batch:
            model.folds(batch["folds"], block=batch.get("block"))
        if "params" in batch:
            model.simulate(batch["params"], 0)
    with faults.about("the map"):
        if surface.is_mappable:
            surface.sums_over(None, None)
    if is_shown and not faults:
        print("\n".join(aligned([(name, survey.description) for name, survey in model._surveys.items()], left=2)))
        print("".join(f"Note: {note.text}\n" for note in model._notes if not note.warns), end="")
    return faults


def _region(plan: Plan, faults: Faults) -> Any:
    """The region, `None` if there is none, or `False` if it cannot be made."""
    if not plan.region:
        return False if plan.region is None else None
    first = len(faults)
    with faults.about("[region]"):
        return isdm.Region(**plan.region)
    common = {key: value for key, value in plan.region.items() if key == "crs"}
    layers = plan.region.get("covariates")
    parts = [{"covariates": {name: layer}} for name, layer in layers.items()] if isinstance(layers, dict) else []
    for part in [{"boundary": plan.region.get("boundary")}, *parts]:
        with faults.about("[region]"):
            isdm.Region(**common | part)
    faults[first:] = dict.fromkeys(faults[first:])
    return False


def _mended(
    plan: Plan,
    name: str,
    source: Source,
    variables: Collection[str],
    region: Any,
    excused: Collection[str],
    faults: Faults,
) -> Source | None:
    """The source with good values in place of each bad one, so that no fault hides the next. They go in `faults`."""
    if region is None and excused and isinstance(source, isdm.PresenceOnly):
        return None
    for _ in range(_MOST_FAULTS):
        try:
            source = source._matched(list(variables), region.covariates if region else ())
            _build_alone(plan, name, source, variables, region)
            return source
        except InputError as error:
            cells, text = error._cells, str(error)
        text = text if text.startswith(f"{name}: ") else f"{name}: {text}"
        if text in faults:
            return None
        is_excused = cells is not None and cells.rows is None and cells.columns[0] in excused
        faults += [] if is_excused else [text]
        if cells is None or (patched := _patched(source, cells)) is None:
            return None
        source = patched
    return None


def _build_alone(plan: Plan, name: str, source: Source, variables: Collection[str], region: Any) -> None:
    own: Any = {"spatial": None} | ({"like": None} if hasattr(source, "like") else {})
    strategy = fusion.get(name) if isinstance(fusion := plan.options.get("fusion"), dict) else None
    kind = plan.kind if strategy in (None, "shared") else isdm.IntensityModel
    # A covariate of sites, or one that fusion makes, may come from another source.
    may_lack = kind is isdm.OccupancyModel or "covariate" in str(fusion)
    known = [*source.table, *(region.covariates if region else ())]
    terms = [f"`{each}`" for each in variables if each in known or not may_lack]
    formula = plan.options["formula"] if terms and len(terms) == len(variables) else " + ".join(["~ 1", *terms])
    kind({name: replace(source, **source._tables | own)}, formula, region=region, progress=False)


def _patched(source: Source, cells: Cells) -> Source | None:
    try:
        tables = {key: table for key, table in source._tables.items() if isinstance(table, pd.DataFrame)}
    except InputError:
        return None
    changed = {}
    for key, table in tables.items():
        if cells.rows is None and cells.columns[0] not in table:
            meant = nearest(cells.columns[0], table.columns)
            if meant is None and cells.columns[0] in np.ravel([getattr(source, "on", None) or ()]):
                return None
            stand_in = np.linspace(1, 2, len(table)) if cells.of == "formula" else 1
            changed[key] = table.assign(**{str(cells.columns[0]): stand_in if meant is None else table[meant]})
        elif cells.rows is not None and (key in cells.of or not cells.of) and not changed:
            columns = list(cells.columns) or ([table.active_geometry_name] if has_geometry(table) else [])
            bad = table.index.isin(cells.rows)
            if columns and set(columns) <= set(table) and bad.any() and (cells.columns or not bad.all()):
                changed[key] = _filled(table, columns, bad)
    return replace(source, **tables | changed) if changed else None


def _filled(table: pd.DataFrame, columns: list[Any], bad: np.ndarray) -> pd.DataFrame:
    table = table.copy()
    for column in columns:
        good = table[column][~bad].dropna()
        if not len(good):
            table[column] = 1
        else:
            usual = good.index[0] if good.dtype == "geometry" else (good == good.mode().iloc[0]).idxmax()
            table.loc[bad, column] = table.loc[usual, column]
    return table
