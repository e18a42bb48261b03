"""Each benchmark against its floor: its own factorisations and passes, at the speed of CHOLMOD and of memory.

A selected inverse counts as two factorisations. A pass reads each node's weight, covariates and loadings once, with
no arithmetic. CHOLMOD is called through R's Matrix package.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import isdm_core as isdm
import numpy as np
import pandas as pd
import statewide
from harness import PEERS, atlas_model, fishery_model, timed, transects_model, write_case
from isdm_core import _native
from isdm_core.api.fit import unwrap_fit


def bytes_a_second() -> float:
    values = np.ones(50_000_000)
    return values.nbytes / min(timed(values.sum)[0] for _ in range(5))


def cholmod(fit: isdm.Fit, scratch: str) -> dict[str, float]:
    if (latent := unwrap_fit(fit).optimum.latent) is None:
        return {"factorise": 0.0, "solve": 0.0}
    _, rows, starts = latent.covariance.precision()
    entries = pd.DataFrame({"row": rows, "column": np.repeat(np.arange(len(starts) - 1), np.diff(starts))})
    entries.to_csv(path := Path(scratch, "pattern.csv"), index=False)
    return json.loads(subprocess.run(["Rscript", PEERS / "cholmod.R", path], check=True, stdout=subprocess.PIPE).stdout)


def bytes_in_a_pass(fit: isdm.Fit) -> int:
    compiled = unwrap_fit(fit).model
    corners = sum(effect.elements_per_node for effect in compiled.latent.effects)
    each = 8 * len(unwrap_fit(fit).surface.coefficients.formula.terms) + corners * (4 if corners == 1 else 12)
    return each * sum(map(len, compiled.problem.nodes.values()))


def report(name: str, build: Any, scratch: str, speed: float) -> None:
    runs = []
    for _ in range(3):
        before, (reading, model) = np.array(_native.work_done()), timed(build)
        fitting, fit = timed(model.fit)
        runs.append((reading + fitting + (summary := timed(fit.__str__)[0]), reading, fitting, summary))
    factorisations, inverses, solves, passes = _native.work_done() - before
    peer, (total, reading, fitting, summary) = cholmod(fit, scratch), sorted(runs)[1]
    floor = (factorisations + 2 * inverses) * peer["factorise"] + solves * peer["solve"]
    floor += passes * bytes_in_a_pass(fit) / speed
    print(
        f"| {name} | {reading:.2f} | {fitting:.2f} | {summary:.2f} | {factorisations} | {passes} | {floor:.2g} "
        f"| {total / floor:.1f} |",
        flush=True,
    )


def main() -> None:
    print("| Case | Reading, s | Fit, s | Summary, s | Factorisations | Passes | Floor, s | Total over floor |")
    with tempfile.TemporaryDirectory() as scratch:
        names = ("transects", "atlas", "fishery")
        options = {"atlas": ("--side", 224, "--block", 1)}
        lines, atlas, fishery = (write_case(Path(scratch, name), name, *options.get(name, ())) for name in names)
        state, speed = statewide.write(Path(scratch)), bytes_a_second()
        cases = {
            "Transects and traps": lambda: transects_model(lines),
            "Census of 50,176 cells": lambda: atlas_model(atlas, census=True),
            "Fishery": lambda: fishery_model(fishery),
            "Statewide, shared": lambda: statewide.model(state, 3, "shared"),
            "Statewide, correlation": lambda: statewide.model(state, 3, "correlation"),
        }
        for name in sys.argv[1:] or cases:
            report(name, cases[name], scratch, speed)


if __name__ == "__main__":
    main()
