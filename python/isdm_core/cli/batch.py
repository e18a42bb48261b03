"""`isdm batch`."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from ..assessment.validation import cross_validate
from ..batch.many import Batch, fit_many
from ..errors import InputError, about, counted, listing, require_whole
from ..io.model_file import read_batch, read_model_file
from ..io.output import write_csv
from ..io.results import require_free

_TABLES = ("summary.csv", "params.csv", "scores.csv", "recovery.csv")
_MOST_SIMULATIONS = 100_000


def run_batch(paths: Sequence[Path], out: Path, **running: Any) -> Batch:
    plans = [read_batch(path) for path in paths]
    if not (out / "summary.csv").exists():
        require_free(out, _TABLES, running["overwrite"])
    if len(paths) > 1 and any(plan.keys() - {"species"} for plan in plans):
        raise InputError("folds and simulations take one model file at a time.")
    if plans[0].keys() - {"species"}:
        batch, tables = _resampled(paths[0], plans[0], out, running)
    else:
        batch, tables = fit_many(_files(paths, plans), out=out, **running), {}
    for name, table in ({"summary.csv": batch.summary, "params.csv": batch.params} | tables).items():
        write_csv(table, out / name)
    for name in set(_TABLES[2:]) - set(tables):
        (out / name).unlink(missing_ok=True)
    for table in tables.values():
        print(table.to_string(float_format="{:.4g}".format))
    counts = batch.summary["status"].value_counts()
    print(f"{counted(counts.sum(), 'model')}: {listing(f'{count} {status}' for status, count in counts.items())}.")
    print(f"Wrote summary.csv, {listing(['params.csv', *tables, 'a folder for each fit'])} to {out}")
    return batch


def _files(paths: Sequence[Path], plans: Sequence[dict[str, Any]]) -> dict[str, Any]:
    stems = [path.stem for path in paths]
    stems = stems if len(set(stems)) == len(stems) else [f"{path.resolve().parent.name}-{path.stem}" for path in paths]
    if len(set(stems)) < len(stems):
        raise InputError("two of the model files have the same name, in folders of the same name. Rename one.")
    return {
        stem if species is None else species if len(paths) == 1 else f"{stem}-{species}": partial(
            read_model_file, path.resolve(), False, species
        )
        for path, stem, plan in zip(paths, stems, plans, strict=True)
        for species in plan.get("species", [None])
    }


def _resampled(
    path: Path, plan: dict[str, Any], out: Path, running: dict[str, Any]
) -> tuple[Batch, dict[str, pd.DataFrame]]:
    asked = read_model_file(path)
    options = {"seed": 0} | asked.fit | running
    with about("[batch]"):
        seed = require_whole("seed", plan.get("seed", 0), 0)
    if "folds" in plan:
        batch = fit_many(asked.model.folds(plan["folds"], block=plan.get("block"), seed=seed), out=out, **options)
        return batch, {} if batch.failures else {"scores.csv": cross_validate(batch, seed=seed)}

    if (count := require_whole("simulations", plan["simulations"], 1)) > _MOST_SIMULATIONS:
        raise InputError(f"simulations can be at most {_MOST_SIMULATIONS:,}.")
    truth = (
        pd.Series(plan["params"]) if "params" in plan else asked.model.fit(**{"seed": 0} | asked.fit).params["estimate"]
    )
    asked.model.simulate(truth, seed)  # a fault in the values is one error, not one for each simulation
    models = {f"simulation {k + 1}": partial(asked.model.simulate, truth, seed + k) for k in range(count)}
    batch = fit_many(models, out=out, **options)
    return batch, {"recovery.csv": _recovery(batch, truth)} if len(batch) else {}


def _recovery(batch: Batch, truth: pd.Series) -> pd.DataFrame:
    """Over the fits that converged."""
    params = batch.params[batch.params["converged"]]
    true = truth.reindex(params.index.get_level_values("parameter")).to_numpy()
    each = params.assign(covers=(params["lower"] <= true) & (true <= params["upper"])).groupby("parameter", sort=False)
    columns = {"mean": each["estimate"].mean(), "sd": each["estimate"].std(), "mean_se": each["se"].mean()}
    table = pd.DataFrame(columns | {"coverage": each["covers"].mean(), "converged": each.size()})
    table.insert(0, "truth", truth)
    return table
