"""How often intervals cover the truth, in models with random effects or smooths. The data are drawn with NumPy alone.

python benches/mixed_coverage.py [REPLICATES]
"""

import sys
import warnings

import isdm_core as isdm
import numpy as np
import pandas as pd
import shapely
from scipy import special

SIDE, LENGTH, TRUNCATION = 10_000, 1000, 100
LOG_DENSITY, TRANSECT_SD, LOG_SCALE, OBSERVER_SD = -9.0, 0.5, np.log(45), 0.25
CURVES = {
    "hump": ("s(v)", lambda v: 1.5 * np.exp(-(((v - 0.4) / 0.2) ** 2))),
    "wave": ("s(v)", lambda v: 0.7 * np.sin(3 * np.pi * v)),
    "threshold": ("s(v)", lambda v: 1.5 * special.expit(12 * (v - 0.5))),
    "cycle": ('s(v, bs="cc", period=1)', lambda v: 0.6 * np.sin(2 * np.pi * v) + 0.3 * np.cos(4 * np.pi * v)),
}


def distance_survey(seed, transects=60, observers=10):
    """Lines with an observer's effect on the key's scale, and each line's own on density."""
    rng = np.random.default_rng(seed)
    lines = pd.DataFrame({"transect": range(transects), "observer": np.arange(transects) % observers})
    animals = rng.poisson(2 * TRUNCATION * LENGTH * np.exp(rng.normal(LOG_DENSITY, TRANSECT_SD, transects)))
    near = lines.loc[lines.index.repeat(animals)].assign(distance=rng.uniform(0, TRUNCATION, animals.sum()))
    scale = np.exp(rng.normal(LOG_SCALE, OBSERVER_SD, observers))[near["observer"]]
    seen = near[rng.random(len(near)) < np.exp(-((near["distance"] / scale) ** 2) / 2)][["transect", "distance"]]
    source = isdm.DistanceSampling(
        lines, seen, on="transect", length=LENGTH, truncation=TRUNCATION, detection="~ (1 | observer)"
    )
    region = isdm.Region(shapely.box(0, 0, SIDE, SIDE))
    return isdm.IntensityModel({"lines": source}, "~ (1 | transect)", region=region)


def total_is_covered(seed, method="auto"):
    """Whether the fit converged, whether its interval holds the true total, and its estimate over that total."""
    fit, truth = distance_survey(seed).fit(method), SIDE**2 * np.exp(LOG_DENSITY + TRANSECT_SD**2 / 2)
    total = fit.abundance().iloc[0]
    return fit.converged, total["lower"] <= truth <= total["upper"], total["estimate"] / truth


def share_of_curve_covered(name, seed, is_binary=False):
    """The share of a curve that lies within the band of the centred smooth, and within that of the response."""
    (term, curve), rng = CURVES[name], np.random.default_rng(seed)
    v = rng.random(800 if is_binary else 300)
    if is_binary:
        table, inverse = pd.DataFrame({"v": v, "present": rng.random(len(v)) < special.expit(curve(v))}), special.expit
        fit = isdm.OccupancyModel({"s": isdm.PresenceAbsence(table)}, f"~ {term}").fit()
    else:
        table, inverse = pd.DataFrame({"v": v, "count": rng.poisson(np.exp(curve(v)))}), np.exp
        fit = isdm.IntensityModel({"s": isdm.Counts(table, bias="~ 0", area=1)}, f"~ {term}").fit()
    smooth, response = fit.smooth(), fit.response("v")
    truths = curve(smooth.index.to_numpy()) - curve(v).mean(), inverse(curve(response.index.to_numpy()))
    bands = zip((smooth, response), truths, strict=True)
    return [np.mean((band["lower"] <= truth) & (truth <= band["upper"])) for band, truth in bands]


if __name__ == "__main__":
    warnings.simplefilter("ignore", isdm.FitWarning)
    seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
    for method in ("auto", "laplace"):
        converged, covered, ratio = np.mean([total_is_covered(seed, method) for seed in seeds], axis=0)
        print(f"distances, {method}: {converged:.1%} converged, total covered {covered:.1%}, over truth {ratio:.3f}")
    for is_binary in (False, True):
        for name in CURVES:
            smooth, response = np.mean([share_of_curve_covered(name, seed, is_binary) for seed in seeds], axis=0)
            data = "presences" if is_binary else "counts"
            print(f"{name}, {data}: the smooth's band covers {smooth:.1%}, and the response's {response:.1%}")
