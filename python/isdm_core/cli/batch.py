"""`isdm batch`."""

import json
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ..batch.job import Maker
from ..batch.many import Batch, fit_many
from ..batch.validation import cross_validate
from ..errors import InputError, counted, listing
from ..io.output import write_csv
from ..io.toml import read_toml
from ..modelfiles.batch_section import BatchSection
from ..modelfiles.folders import require_free, staging, time_outputs_in
from ..modelfiles.reading import read_model_file

_TABLES = ("summary.csv", "params.csv", "scores.csv", "recovery.csv")
_SERIES = ("index.csv", "trend.csv")
_RECORD = "batch.json"


def run_batch(paths: Sequence[Path], out: Path, **running: Any) -> Batch:
    """Fit the model files, and write the tables. `running` holds the arguments of `fit_many` for where and how."""
    sections, overwrite = [BatchSection.of(read_toml(path)) for path in paths], running["overwrite"]
    if not any(each.folds or each.simulations for each in sections):
        models, options, tabulate = _files(paths, sections), dict[str, Any](), None
    elif len(paths) == 1:
        models, options, tabulate = _resampled(paths[0], sections[0])
    else:
        raise InputError("folds and simulations take one model file at a time.")
    # An earlier batch's tables may be written again, so long as none of their rows is lost.
    earlier = _listed(out)
    may_replace = overwrite or (earlier is not None and earlier <= set(models))
    names = [*_TABLES, *time_outputs_in(out, tabulate is None and any(map(_has_time, paths)), _SERIES)]
    require_free(out, names, may_replace)
    batch = fit_many(models, out=out, **options | running)
    if not overwrite and (earlier or set()) & set(batch.failures):
        print(f"The tables in {out} are left as they were, since some of their fits were refused.")
        return batch
    tables = tabulate(batch) if tabulate else {}
    series = {} if tabulate else dict(zip(_SERIES, (batch.index, batch.trend), strict=True))
    series = {name: table for name, table in series.items() if len(table)}
    with staging(out, [*names, _RECORD]) as folder:
        for name, table in ({"summary.csv": batch.summary, "params.csv": batch.params} | series | tables).items():
            write_csv(table, folder / name)
        (folder / _RECORD).write_text(json.dumps({"fits": list(batch)}), "utf-8")
    for table in tables.values():
        print(table.to_string(float_format="{:.4g}".format))
    counts = batch.summary["status"].value_counts()
    print(f"{counted(counts.sum(), 'model')}: {listing(f'{count} {status}' for status, count in counts.items())}.")
    print(f"Wrote summary.csv, {listing(['params.csv', *series, *tables, 'a folder for each fit'])} to {out}")
    return batch


def _files(paths: Sequence[Path], sections: Sequence[BatchSection]) -> Mapping[str, Maker]:
    """Return a function that reads each model, under the shortest name that tells it from the others."""
    stems = [path.stem for path in paths]
    if len(set(stems)) < len(stems):
        stems = [f"{path.resolve().parent.name}-{path.stem}" for path in paths]
    if len(set(stems)) < len(stems):
        raise InputError("two of the model files have the same name, in folders of the same name. Rename one.")
    models = {}
    for path, stem, section in zip(paths, stems, sections, strict=True):
        prefix = f"{stem}-" if len(paths) > 1 else ""
        for species in section.readings:
            name = stem if species is None else prefix + species
            models[name] = partial(read_model_file, path.resolve(), progress=False, species=species)
    return models


def _has_time(path: Path) -> bool:
    sources = read_toml(path).get("sources")
    return isinstance(sources, dict) and any(isinstance(each, dict) and "time" in each for each in sources.values())


def _listed(out: Path) -> set[str] | None:
    """Return the names of the fits in the tables that an earlier batch wrote here, if one did."""
    try:
        return set(json.loads((out / _RECORD).read_text("utf-8"))["fits"])
    except (OSError, ValueError, KeyError, TypeError):
        return None


def _resampled(
    path: Path, section: BatchSection
) -> tuple[Mapping[str, Maker], dict[str, Any], Callable[[Batch], dict[str, pd.DataFrame]]]:
    """Return the folds or simulations, the arguments of their fits, and a function that tabulates those fits."""
    asked, seed = read_model_file(path), section.seed
    options = {"seed": 0} | asked.fit
    if section.folds:
        folds = asked.model.folds(section.folds, block=section.block, seed=seed, future=section.future)
        return folds, options, lambda batch: {} if batch.failures else {"scores.csv": cross_validate(batch, seed=seed)}
    truth = asked.model.fit(**options).params["estimate"] if section.params is None else pd.Series(section.params)
    asked.model.simulate(truth, seed)  # a fault in the values is one error, not one for each simulation
    numbers = range(section.simulations or 0)
    models = {f"simulation {k + 1}": partial(asked.model.simulate, truth, seed + k) for k in numbers}
    return models, options, lambda batch: {"recovery.csv": _recovery(batch, truth)} if len(batch) else {}


def _recovery(batch: Batch, truth: pd.Series) -> pd.DataFrame:
    """Compare the estimates and intervals with the true values, over the simulations whose fits converged."""
    params = batch.params[batch.params["converged"]]
    true = truth.reindex(params.index.get_level_values("parameter")).to_numpy()
    each = params.assign(covers=(params["lower"] <= true) & (true <= params["upper"])).groupby("parameter", sort=False)
    columns = {"mean": each["estimate"].mean(), "sd": each["estimate"].std(), "mean_se": each["se"].mean()}
    table = pd.DataFrame(columns | {"coverage": each["covers"].mean(), "converged": each.size()})
    table.insert(0, "truth", truth)
    return table
