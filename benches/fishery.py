"""Survey hauls and summed declarations with a Matérn field: against TMB, over 100 seeds, and at scale."""

import argparse
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from harness import PEERS, fishery_model, fresh, measure, tmb, write_case

sys.path.append(str(PEERS))
from cases import fishery


def replicate(seed: int) -> dict[tuple[str, str], float]:
    warnings.simplefilter("ignore")
    found = {}
    with tempfile.TemporaryDirectory() as scratch:
        fishery(Path(scratch), np.random.default_rng(seed), argparse.Namespace(declarations=300, mesh=40))
        for name in ("variational", "laplace", "reallocated"):
            model = fishery_model(Path(scratch), reallocate=name == "reallocated")
            fit = model.fit("laplace" if name == "laplace" else "auto", threads=1)
            estimate, _, lower, upper = fit.params.loc["intensity.sediment"]
            own = {"converged": fit.converged, "sediment": estimate, "covers": lower < 1 < upper}
            own |= fit.params["estimate"][["field.sigma", "field.range", "fleet.sigma"]].to_dict()
            found |= {(key, name): float(value) for key, value in own.items()}
    return found


def replicates() -> None:
    with ProcessPoolExecutor() as pool:
        table = pd.DataFrame(pool.map(replicate, range(1, 101)), range(1, 101))
    table.columns = pd.MultiIndex.from_tuples(table.columns)
    print(table.mean().unstack().round(3))
    print("Not converged:", {name: list(table.index[column == 0]) for name, column in table["converged"].items()})


def speed() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        small = write_case(Path(scratch, "small"), "fishery")
        peer = tmb("fishery", small)
        for method in ("auto", "laplace"):
            ours = fresh(__file__, small, method)["seconds"]
            print(
                f"{method}: {ours:.2f} s, {peer['seconds'] / ours:.1f} times faster than TMB's {peer['seconds']:.1f} s",
                flush=True,
            )
        large = fresh(
            __file__, write_case(Path(scratch, "large"), "fishery", "--declarations", 100_000), "auto", repeats=1
        )
        print(
            f"100,000 declarations: {large['seconds']:.0f} s and {large['megabytes']:.0f} MB, converged: "
            f"{large['converged']}"
        )


if __name__ == "__main__":
    if sys.argv[1:2] == ["child"]:
        measure(lambda: fishery_model(Path(sys.argv[2])).fit(sys.argv[3]))
    else:
        for part in sys.argv[1:] or ["speed", "replicates"]:
            {"speed": speed, "replicates": replicates}[part]()
