"""Smooths of real surveys beside mgcv's REML curves, which `peers/mgcv.R` wrote to `peers/mgcv.csv`.

python benches/smooths.py DATA
"""

import sys
import warnings
from pathlib import Path

import isdm_core as isdm
import numpy as np
import pandas as pd
from harness import PEERS

CASES = ("cod", "warbler", "jay", "woodpecker", "crossbill")
PRESENCES = {
    "cod": ("pacific_cod/tows.csv", "depth", "present"),
    "warbler": ("pa_warbler/atlas_points.csv", "elevation", "v1"),
    "crossbill": ("swiss_birds/crossbill.csv", "ele", "det011"),
}


def model_of(case, data):
    """The model, whose one covariate is called `v`."""
    if case in PRESENCES:
        file, covariate, response = PRESENCES[case]
        table = pd.read_csv(data / file)[[covariate, response]].dropna().set_axis(["v", "present"], axis=1)
        return isdm.OccupancyModel({"s": isdm.PresenceAbsence(table)}, "~ s(v)")
    if case == "jay":
        points = pd.read_csv(data / "island_scrub_jay/points.csv")
        table = pd.DataFrame({"v": points["chaparral"], "count": points.filter(regex="^n_").sum(axis=1)})
    else:
        counts, sites = (pd.read_csv(data / f"green_woodpecker/{name}.csv") for name in ("counts", "sites"))
        table = counts.query("year >= 2015").merge(sites)[["elevation", "count"]].set_axis(["v", "count"], axis=1)
    return isdm.IntensityModel({"s": isdm.Counts(table, bias="~ 0", area=1, family="negative-binomial")}, "~ s(v)")


def distances_from_mgcv(case, data, method):
    """For each of mgcv's bases, how many of its SEs our curve is from its own, at 50 quantiles of the data."""
    model, theirs = model_of(case, data), pd.read_csv(PEERS / "mgcv.csv").query("case == @case")
    curve, at = model.fit(method).smooth(), model.sources["s"].table["v"].quantile((np.arange(50) + 0.5) / 50)
    ours = np.interp(at, curve.index, curve["estimate"])
    return {basis: np.abs(ours - theirs[basis]) / theirs[f"{basis}_se"] for basis in ("ps", "tp")}


if __name__ == "__main__":
    warnings.simplefilter("ignore", isdm.FitWarning)
    print("The distance, in mgcv's SEs, within which our curve lies over nine tenths of the data")
    for case in CASES:
        for method in ("variational", "laplace"):
            found = distances_from_mgcv(case, Path(sys.argv[1]), method)
            print(f"{case}, {method}:", ", ".join(f"{basis} {each.quantile(0.9):.2f}" for basis, each in found.items()))
