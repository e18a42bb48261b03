"""Pacifici, Reich, Miller and Pease (2019): covariates and counts on misaligned grids. Tables 1 and 2."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import geopandas as gpd
import isdm_core as isdm
import numpy as np
import pandas as pd
import shapely
from scipy import special, stats
from studies import Row, Study, car_surface, covers, estimates, fitted, main, mean, median, raster, show, squares

SIDE, VISITS, EFFORT, SLOPE = 20, 5, 10, 1.0
PRIORS = {
    "intensity.Intercept": stats.norm(0, np.sqrt(10)),
    "intensity.habitat": stats.norm(0, np.sqrt(10)),
    "atlas.detection.Intercept": stats.logistic(),
    "field.variance": stats.invgamma(0.1, scale=0.1),
    "field.rho": stats.beta(10, 1),
}
"""The paper's, for Table 1. It does not give those of Table 2."""
SAMPLED_PRIORS = {name: prior for name, prior in PRIORS.items() if name != "field.variance"}
"""Presences cannot rule out a huge variance, so under the paper's prior it has no posterior mean to converge to."""

TABLE_1 = {
    (2, 0.5): {"naive": (0.69, 1.57, 0.89), "COS": (0.14, 0.58, 0.88)},
    (2, 0.99): {"naive": (1.02, 1.80, 0.79), "COS": (0.25, 0.39, 0.86)},
    (3, 0.5): {"naive": (0.34, 1.77, 0.94), "COS": (0.09, 1.27, 0.92)},
    (3, 0.99): {"naive": (1.07, 2.11, 0.84), "COS": (0.41, 0.76, 0.85)},
}
"""Bias, mean squared error, and coverage of 90% intervals."""

FACTORS = ["k", "p", "rho"]
SETTINGS = list(product([2, 4], [0.2, 0.5], [0.5, 0.99]))
MODELS = ("single", "shared", "correlation", "covariate", "shared, no COS", "correlation, no COS")
SCORES = {"brier": "Table 2a: median Brier score", "accuracy": "Table 2b: median classification accuracy"}
TABLE_2 = np.array(
    [
        [[0.141, 0.126, 0.135, 0.132, 0.133, 0.137], [0.775, 0.802, 0.794, 0.789, 0.791, 0.786]],
        [[0.117, 0.101, 0.110, 0.102, 0.108, 0.117], [0.820, 0.852, 0.833, 0.848, 0.840, 0.823]],
        [[0.018, 0.018, 0.018, 0.018, 0.019, 0.018], [0.981, 0.981, 0.981, 0.981, 0.980, 0.981]],
        [[0.017, 0.016, 0.016, 0.016, 0.017, 0.017], [0.982, 0.982, 0.982, 0.981, 0.980, 0.981]],
        [[0.138, 0.135, 0.139, 0.138, 0.137, 0.143], [0.777, 0.784, 0.786, 0.780, 0.781, 0.780]],
        [[0.118, 0.110, 0.116, 0.112, 0.112, 0.119], [0.821, 0.836, 0.824, 0.831, 0.834, 0.820]],
        [[0.018, 0.018, 0.018, 0.018, 0.018, 0.018], [0.981, 0.981, 0.981, 0.981, 0.981, 0.981]],
        [[0.017, 0.016, 0.017, 0.016, 0.017, 0.017], [0.982, 0.982, 0.982, 0.981, 0.981, 0.981]],
    ]
)
"""By setting, score and model."""


def block_sums(values: np.ndarray, k: int) -> np.ndarray:
    """Over the whole k by k blocks, counted from the south-west."""
    across = len(values) // k
    return values[: across * k, : across * k].reshape(across, k, across, k).sum(axis=(1, 3))


def covariate_model(habitat: np.ndarray, detected: np.ndarray, k: int, priors: dict[str, Any]) -> isdm.IntensityModel:
    """Visits to blocks of k by k of the habitat's cells."""
    atlas = isdm.RepeatVisits(squares(len(detected), k).assign(detected=detected.ravel()), visits=VISITS)
    region = isdm.Region(covariates={"habitat": raster(habitat, 1)})
    return isdm.IntensityModel({"atlas": atlas}, "~ habitat", region=region, field=isdm.CAR(1), priors=priors)


def measure_slope(fit: isdm.Fit) -> Row:
    return estimates(fit.intervals(0.9), slope="intensity.habitat", sd="field.sigma")


def aggregated_covariate(
    rng: np.random.Generator, k: int, rho: float, averaged: bool = False, **options: Any
) -> Iterator[Row]:
    """As printed, a block sums its cells' intensities and is nearly always occupied. `averaged` takes their mean."""
    field, habitat = car_surface(rng, SIDE, 0.99), car_surface(rng, SIDE, rho)
    totals = block_sums(np.exp(SLOPE * habitat + field), k) / (k**2 if averaged else 1)
    detected = rng.binomial(VISITS, 0.5 * (rng.random(totals.shape) < -np.expm1(-totals)))
    priors = SAMPLED_PRIORS if options.get("method") == "mcmc" else PRIORS
    builds = {
        "naive": partial(covariate_model, block_sums(habitat, k) / k**2, detected, 1, priors),
        "COS": partial(covariate_model, habitat, detected, k, priors),
    }
    for name, build in builds.items():
        row = fitted(name, build, measure_slope, seed=int(rng.integers(2**31)), **options)
        yield row | {"empty": int(np.sum(detected == 0)), "blocks": detected.size}


def fusion_model(name: str, detected: np.ndarray, count: np.ndarray, k: int) -> isdm.IntensityModel:
    strategy, _, ignores_support = name.partition(",")
    cells = squares(SIDE, 1)
    sources: dict[str, Any] = {"atlas": isdm.RepeatVisits(cells.assign(detected=detected.ravel()), visits=VISITS)}
    if strategy != "single":
        central = np.arange(SIDE**2).reshape(SIDE, SIDE)[k // 2 :: k, k // 2 :: k].ravel()
        blocks: gpd.GeoDataFrame = cells.iloc[central] if ignores_support else squares(SIDE // k, k)
        counts = blocks.assign(count=count.ravel())
        sources["ebird"] = isdm.Counts(counts, effort=EFFORT, false_positive=strategy == "shared")
    region, fusion = isdm.Region(shapely.box(0, 0, SIDE, SIDE)), None if strategy == "single" else {"ebird": strategy}
    return isdm.IntensityModel(sources, region=region, field=isdm.CAR(1), fusion=fusion)


def measure_map(occupied: np.ndarray, fit: isdm.Fit) -> Row:
    """Eq. 10."""
    truth, chance = occupied.ravel(), fit.occupancy("atlas")["given_data"].to_numpy()
    scores = {"brier": np.mean((truth - chance) ** 2), "accuracy": np.mean((chance >= 0.5) == truth)}
    return scores | estimates(
        fit.params, level="intensity.Intercept", seen="atlas.detection.Intercept", sd="field.sigma"
    )


def misaligned_counts(
    rng: np.random.Generator, k: int, p: float, rho: float, models: tuple[str, ...] = MODELS, **options: Any
) -> Iterator[Row]:
    intensity = np.exp(car_surface(rng, SIDE, rho))
    occupied = rng.random(intensity.shape) < -np.expm1(-intensity)
    detected, count = rng.binomial(VISITS, p * occupied), block_sums(rng.poisson(EFFORT * intensity), k)
    for name in models:
        build, seed = partial(fusion_model, name, detected, count, k), int(rng.integers(2**31))
        yield fitted(name, build, partial(measure_map, occupied), seed=seed, **options)


def best_brier(p: float, rho: float) -> list[float]:
    """The least Brier scores to be expected: those of one who knows p and every cell's intensity."""
    rng, missed = np.random.default_rng(0), (1 - p) ** VISITS
    empty = np.exp(-np.exp([car_surface(rng, SIDE, rho) for _ in range(1000)]))
    hidden = (1 - empty) * missed
    return list(np.mean(empty * hidden / (empty + hidden), axis=(1, 2)))


def report_covariate(rows: pd.DataFrame) -> None:
    table = {}
    for (k, rho, name), own in rows.groupby(["k", "rho", "model"], sort=False):
        (bias, squared, coverage), error = TABLE_1[k, rho][name], own["slope"] - SLOPE
        table[k, rho, name] = {
            "bias": mean(error, 2, bias),
            "MSE": mean(error**2, 2, squared),
            "90% coverage": mean(covers(own, "slope", SLOPE), 3, coverage),
            "median field SD (1)": median(own["sd"]),
            "blocks with no record": f"{own['empty'].mean():.1f} of {own['blocks'].iloc[0]}",
            "unconverged": int((~own["converged"]).sum()),
        }
    show("Table 1: the covariate's effect", table, ["k", "rho", "model"])


def report_counts(rows: pd.DataFrame) -> None:
    groups = dict(list(rows.groupby([*FACTORS, "model"])))
    done = [(each, paper) for each, paper in zip(SETTINGS, TABLE_2, strict=True) if (*each, "single") in groups]
    for place, (score, title) in enumerate(SCORES.items()):
        table = {
            setting: {
                name: median(groups[*setting, name][score], 3, figure)
                for name, figure in zip(MODELS, paper[place], strict=True)
                if (*setting, name) in groups
            }
            for setting, paper in done
        }
        if score == "brier":
            table = {each: row | {"true λ known": median(best_brier(*each[1:]), 3)} for each, row in table.items()}
        show(title, table, FACTORS)
    table = {
        setting: {
            name: mean(1000 * (groups[*setting, name]["brier"].array - groups[*setting, "shared"]["brier"].array), 1)
            for name in MODELS
            if name != "shared" and (*setting, name) in groups
        }
        for setting, _ in done
    }
    show("Mean Brier score above the shared model's on the same data, in thousandths", table, FACTORS)
    table = {
        key: {
            "fits": len(own),
            "intensity intercept": mean(covers(own, "level", 0)),
            "detection intercept": mean(covers(own, "seen", special.logit(own["p"]))),
            "field's SD": mean(covers(own, "sd", 1)),
        }
        for key, own in rows[rows["model"].str.startswith("shared")].groupby(["model", "rho"])
    }
    show("Coverage of 95% intervals, over all k and p", table, ["model", "rho"])


COVARIATE = Study("covariate", ["k", "rho"], list(TABLE_1), 500, aggregated_covariate, report_covariate)
AVERAGED = replace(COVARIATE, name="covariate-averaged", replicate=partial(aggregated_covariate, averaged=True))
COUNTS = Study("counts", FACTORS, SETTINGS, 100, misaligned_counts, report_counts)
SAMPLED = [AVERAGED.by_mcmc([(2, 0.5), (2, 0.99)], "slope"), COUNTS.by_mcmc([(2, 0.2, 0.5), (2, 0.2, 0.99)], "brier")]

if __name__ == "__main__":
    main(__doc__, [COVARIATE, AVERAGED, COUNTS, *SAMPLED])
