"""100,000 counts with crossed random effects of 5,000 and 200 levels, against glmmTMB. `quick` fits only Poisson."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import isdm_core as isdm
import numpy as np
import pandas as pd
from harness import PEERS, fresh, measure

COUNTS, SITES, OBSERVERS = 100_000, 5_000, 200
PEER_FAMILIES = {"poisson": "poisson", "negative-binomial": "nbinom2"}


def simulate(family: str) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    site, observer = rng.integers(SITES, size=COUNTS), rng.integers(OBSERVERS, size=COUNTS)
    forest = rng.standard_normal(COUNTS)
    mean = np.exp(0.5 + 0.3 * forest + rng.normal(0, 0.7, SITES)[site] + rng.normal(0, 0.4, OBSERVERS)[observer])
    if family == "negative-binomial":
        mean *= rng.gamma(2, 1 / 2, COUNTS)
    return pd.DataFrame({"count": rng.poisson(mean), "forest": forest, "site": site, "observer": observer})


def glmmtmb(path: Path, family: str) -> dict[str, Any]:
    """glmmTMB's fit. Its `seconds` leave out reading the file."""
    command = ["Rscript", PEERS / "crossed.R", path, PEER_FAMILIES[family]]
    done = subprocess.run(command, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"glmmTMB did not run; on Debian it is in r-cran-glmmtmb.\n{done.stderr}")
    return json.loads(done.stdout)


def agreement(ours: dict[str, Any], peer: dict[str, Any]) -> str:
    estimate, se = pd.Series(peer["estimate"]), pd.Series(peer["se"])
    distance = ((pd.Series(ours["estimate"]) - estimate) / se).abs().max(skipna=False)
    ratio = (pd.Series(ours["se"]) / se - 1).abs().max(skipna=False)
    return (
        f"estimates within {distance:.4f} SE, SEs within {ratio:.1%}, log-likelihood "
        f"{ours['loglik'] - peer['loglik']:+.4f}, both converged: {ours['converged'] and peer['converged']}"
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        for family in ["poisson"] if "quick" in sys.argv else PEER_FAMILIES:
            simulate(family).to_csv(path := Path(scratch) / "counts.csv", index=False)
            peer = glmmtmb(path, family)
            for method in ("auto", "laplace"):
                ours = fresh(__file__, path, family, method, repeats=3)
                print(
                    f"{family}, {method}: {ours['seconds']:.2f} s and {ours['megabytes']:.0f} MB, "
                    f"{peer['seconds'] / ours['seconds']:.1f} times faster than glmmTMB's {peer['seconds']:.1f} s\n"
                    f"  {agreement(ours, peer)}",
                    flush=True,
                )


def child(path: str, family: str, method: str) -> None:
    table = pd.read_csv(path)

    def fit() -> isdm.Fit:
        counts = isdm.Counts(table, family=family, bias="~ 0", area=1)
        return isdm.IntensityModel({"counts": counts}, "~ forest + (1 | site) + (1 | observer)").fit(method)

    measure(fit)


if __name__ == "__main__":
    child(*sys.argv[2:]) if sys.argv[1:2] == ["child"] else main()
