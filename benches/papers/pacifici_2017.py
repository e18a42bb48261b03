"""Pacifici et al. (2017): four ways to fuse repeat visits with counts in an occupancy model. Tables 1, S1 and S2."""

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
from studies import Row, Study, car_surface, covers, estimates, fitted, main, mean, median, show, squares

SIDE, VISITS, EFFORT, RHO = 20, 5, 10, 0.95
SDS = np.array([2, 0.2, 2])
"""Of the fields in occupancy, detection and abundance."""
DETECTION, ABUNDANCE = {"low": -0.5, "high": 0.0}, -1.0
PRIORS = {
    "occupancy.Intercept": stats.norm(0, 100),
    "bbs.detection.Intercept": stats.norm(0, 100),
    "field.rho": stats.uniform(),
    "field.covariance": stats.invwishart(3.1, 0.1 * np.eye(2)),
}
"""The paper's, for the single model. The tables use the library's defaults."""

FACTORS = ["truth", "training", "detection", "phi"]
SETTINGS = list(product(["shared", "correlation"], [25, 50], DETECTION, [0.0, 0.8]))
MODELS = ("single", "covariate", "shared", "correlation")
SCORES = {"agreement": "Table 1", "sensitivity": "Table S1", "specificity": "Table S2"}
PAPER = np.array(
    [
        [[52.8, 63.9, 92.6, 89.2], [47.8, 72.2, 85.2, 79.8], [52.5, 54.2, 99.6, 96.9]],
        [[53.0, 66.3, 97.1, 93.2], [61.1, 72.1, 94.4, 87.9], [39.5, 59.0, 100.0, 97.5]],
        [[52.5, 64.6, 92.6, 90.0], [48.3, 64.4, 85.3, 81.4], [52.4, 63.7, 99.5, 98.2]],
        [[52.1, 66.9, 97.1, 94.4], [51.4, 66.2, 94.4, 88.7], [49.2, 66.5, 100.0, 99.8]],
        [[52.4, 64.8, 92.7, 90.2], [52.5, 66.4, 85.3, 80.9], [47.9, 61.5, 99.5, 99.7]],
        [[53.1, 66.4, 97.3, 93.8], [53.8, 68.7, 94.8, 87.7], [47.7, 62.9, 100.0, 99.9]],
        [[53.8, 64.8, 92.8, 91.2], [55.1, 65.2, 85.4, 82.7], [46.5, 62.7, 99.4, 99.4]],
        [[53.1, 66.8, 97.3, 94.2], [58.2, 66.9, 94.8, 88.3], [42.5, 65.3, 100.0, 99.9]],
        [[52.8, 52.7, 51.1, 52.4], [53.1, 61.5, 98.3, 74.2], [47.4, 40.3, 1.5, 27.6]],
        [[52.7, 58.5, 54.6, 67.9], [56.9, 69.1, 95.6, 73.2], [43.7, 45.2, 13.6, 62.2]],
        [[52.2, 52.0, 50.9, 53.7], [46.7, 50.1, 98.7, 62.9], [53.6, 51.3, 1.5, 40.7]],
        [[52.3, 58.7, 58.1, 70.4], [48.9, 59.0, 92.4, 68.2], [51.9, 56.4, 23.6, 70.8]],
        [[52.4, 53.6, 51.4, 54.5], [48.9, 59.0, 99.5, 77.1], [51.8, 44.2, 0.6, 27.6]],
        [[53.2, 59.7, 54.3, 69.5], [50.6, 65.0, 95.4, 69.9], [50.6, 51.9, 15.5, 69.1]],
        [[53.7, 53.7, 51.4, 58.6], [54.6, 52.1, 99.0, 65.7], [46.4, 50.7, 1.1, 46.1]],
        [[53.6, 59.7, 58.2, 70.2], [56.6, 61.6, 92.3, 68.0], [44.6, 55.1, 26.4, 71.5]],
    ]
)
"""By setting, score and model."""


def model(name: str, visited: gpd.GeoDataFrame, counted: gpd.GeoDataFrame, priors: Any) -> isdm.OccupancyModel:
    sources: dict[str, Any] = {"bbs": isdm.RepeatVisits(visited, visits=VISITS, link="probit", spatial="correlated")}
    if name != "single":
        own = {"spatial": "correlated", "false_positive": True} if name == "shared" else {}
        sources["ebird"] = isdm.Counts(counted, effort=EFFORT, **own)
    region, fusion = isdm.Region(shapely.box(0, 0, SIDE, SIDE)), None if name == "single" else {"ebird": name}
    return isdm.OccupancyModel(sources, region=region, field=isdm.CAR(1), link="probit", fusion=fusion, priors=priors)


def measure(occupied: np.ndarray, held_out: np.ndarray, fit: isdm.Fit) -> Row:
    truth, chance = occupied[held_out], fit.occupancy()["given_data"].to_numpy()[held_out]
    right = 100 * ((chance > 0.5) == truth)
    scores = {"agreement": right.mean(), "sensitivity": right[truth].mean(), "specificity": right[~truth].mean()}
    names = {"level": "occupancy.Intercept", "seen": "bbs.detection.Intercept", "sd": "field.sigma", "rho": "field.rho"}
    return scores | estimates(fit.params, **names, link="field.correlation[occupancy,ebird]")


def replicate(
    rng: np.random.Generator,
    truth: str,
    training: int,
    detection: str,
    phi: float,
    models: tuple[str, ...] = MODELS,
    priors: dict[str, Any] | None = None,
    **options: Any,
) -> Iterator[Row]:
    root = SDS[:, None] * np.linalg.cholesky(phi + (1 - phi) * np.eye(3))
    fields = root @ [car_surface(rng, SIDE, RHO).ravel() for _ in SDS]
    occupied = rng.random(SIDE**2) < special.ndtr(fields[0])
    detected = rng.binomial(VISITS, occupied * special.ndtr(DETECTION[detection] + fields[1]))
    count = rng.poisson(EFFORT * np.exp(ABUNDANCE + fields[2]) * (occupied if truth == "shared" else 1))
    held_out = rng.permutation(SIDE**2) >= SIDE**2 * training // 100
    visited, counted = squares(SIDE, 1).assign(detected=detected)[~held_out], squares(SIDE, 1).assign(count=count)
    for name in models:
        build, seed = partial(model, name, visited, counted, priors), int(rng.integers(2**31))
        yield fitted(name, build, partial(measure, occupied, held_out), seed=seed, **options)


def report(rows: pd.DataFrame) -> None:
    groups = dict(list(rows.groupby([*FACTORS, "model"])))
    fitted_settings = {key[:-1] for key in groups}
    done = [(setting, paper) for setting, paper in zip(SETTINGS, PAPER, strict=True) if setting in fitted_settings]
    for place, (score, title) in enumerate(SCORES.items()):
        table = {
            setting: {
                name: mean(groups[*setting, name][score], 1, figure)
                for name, figure in zip(MODELS, paper[place], strict=True)
                if (*setting, name) in groups
            }
            for setting, paper in done
        }
        show(f"{title}: {score} on the cells without visits, %", table, FACTORS)
        table = {}
        for (truth, phi, name), own in rows.groupby(["truth", "phi", "model"], sort=False):
            figures = [paper[place, MODELS.index(name)] for each, paper in done if each[::3] == (truth, phi)]
            table.setdefault((truth, phi), {})[name] = mean(own[score], 1, np.mean(figures))
        show(f"{title}, averaged over training and detection", table, ["truth", "phi"])
    table = {
        truth: {
            "fits": len(own),
            "occupancy intercept": mean(covers(own, "level", 0)),
            "detection intercept": mean(covers(own, "seen", own["detection"].map(DETECTION))),
            "occupancy field's SD": mean(covers(own, "sd", SDS[0])),
            "ρ": mean(covers(own, "rho", RHO)),
            "φ of occupancy and abundance": mean(covers(own, "link", own["phi"])),
        }
        for truth, own in rows[rows["model"] == rows["truth"]].groupby("truth")
    }
    if table:
        show("Coverage of 95% intervals by the generating model, over all its settings", table, ["model"])
    table = {name: {"median": median(own["sd"])} for name, own in rows.groupby("model", sort=False)}
    show("The SD of the occupancy field, which is 2", table, ["model"])


DEFAULT = Study("fusion", FACTORS, SETTINGS, 100, replicate, report)
SAMPLED = DEFAULT.by_mcmc([("shared", 50, "high", 0.8), ("correlation", 50, "high", 0.8)], "agreement")
OWN_PRIORS = replace(
    SAMPLED, name="single-paper-priors", replicate=partial(replicate, models=("single",), priors=PRIORS)
)

if __name__ == "__main__":
    main(__doc__, [DEFAULT, OWN_PRIORS, SAMPLED])
