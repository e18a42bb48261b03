"""Each benchmark's time, as a ratio to that of an earlier release in the same run.

Usage: python benches/against_release.py CLONE [PATTERN]

CLONE is a checkout of the release with its core built, as `make build` leaves it. The two take turns, each in a new
process, and the least time of each counts, since other work on the machine can only add to it. The times are from the
files to the summary, and then of the total and the map.
"""

import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import statewide
from harness import write_case

CHILD = """
import json, sys, warnings
from pathlib import Path
import isdm_core as isdm, pacifici, statewide, xarray
from harness import atlas_model, fishery_model, timed, transects_model
warnings.simplefilter("ignore")
[getattr(isdm, name) for name in isdm.__all__]
xarray.Dataset(coords=dict(x=[0.0]))  # The first one imports Dask, which is no part of either time.
folder = Path(sys.argv[1])
fitting, (fit, _) = timed(lambda: (fit := {work}, str(fit)))
mapping = timed(lambda: (fit.abundance() if isinstance(fit.model, isdm.IntensityModel) else None, fit.map()))[0]
print(json.dumps([fitting, mapping]))
"""
ATLAS = "atlas_model(folder, census=True).fit()"
CASES: dict[str, tuple[tuple[object, ...], str, int]] = {
    "transects": (("transects",), "transects_model(folder).fit()", 5),
    "ten times the transects": (("transects", "--transects", 530), "transects_model(folder).fit()", 3),
    "census of 19,600 cells": (("atlas", "--side", 140, "--block", 1), ATLAS, 3),
    "census of 50,176 cells": (("atlas", "--side", 224, "--block", 1), ATLAS, 3),
    "census with large blocks": (("atlas", "--side", 224, "--block", 56), ATLAS, 2),
    "fishery, default": (("fishery",), "fishery_model(folder).fit()", 3),
    "fishery, Laplace": (("fishery",), "fishery_model(folder).fit('laplace')", 3),
    "state, shared": (("state",), "statewide.model(folder, 3, 'shared').fit()", 3),
    "state, correlation": (("state",), "statewide.model(folder, 3, 'correlation').fit()", 3),
    "MCMC, 20 by 20": ((), "pacifici.model_2019('shared', own_priors=True).fit('mcmc', chains=2, seed=1)", 2),
    "MCMC, atlas": (("atlas",), "atlas_model(folder).fit('mcmc', chains=2, draws=100, warmup=50, seed=1)", 2),
    "large: a million cells, centred": (("atlas", "--side", 1000, "--block", 1, "--west", 0), ATLAS, 1),
    "large: a million cells, reprojected": (("atlas", "--side", 1000, "--block", 1), ATLAS, 1),
    "large: 100,000 declarations": (("fishery", "--declarations", 100_000), "fishery_model(folder).fit()", 1),
}
"""Each case has the arguments that write its files, the fit that is timed, and how often it is run."""


def seconds(root: Path, work: str, folder: Path) -> list[float]:
    paths = os.pathsep.join(str(root / name) for name in ("python", "benches"))
    # With -P the working directory cannot hide the modules of `root`.
    command = [sys.executable, "-P", "-c", CHILD.format(work=work), folder]
    return json.loads(
        subprocess.run(command, env=os.environ | {"PYTHONPATH": paths}, check=True, stdout=subprocess.PIPE).stdout
    )


def main(clone: str, pattern: str = "") -> None:
    roots = Path(clone).resolve(), Path(__file__).resolve().parents[1]
    for name, (files, work, repeats) in CASES.items():
        if not re.search(pattern, name):
            continue
        with tempfile.TemporaryDirectory() as scratch:
            if files == ("state",):
                statewide.write(Path(scratch))
            elif files:
                write_case(Path(scratch), *files)
            runs = [[seconds(root, work, Path(scratch)) for root in roots] for _ in range(repeats)]
        theirs, ours = ([min(run[side][part] for run in runs) for part in (0, 1)] for side in (0, 1))
        print(
            f"{name}: fit {ours[0]:.2f} s, {ours[0] / theirs[0]:.2f} times the release's; "
            f"total and map {ours[1]:.2f} s, {ours[1] / theirs[1]:.2f} times",
            flush=True,
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
