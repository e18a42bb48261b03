"""Mohankumar, Hefley, Silber and Boyle (2023): distance sampling fused with captures. Table 1.

The paper's φ = 0.025 is read both ways: in exp(−d²/φ) as printed, and in exp(−(d/φ)²) as in Hefley et al. (2020).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial

import geopandas as gpd
import isdm_core as isdm
import numpy as np
import pandas as pd
import shapely
from scipy import fft, stats
from studies import (
    Row,
    Study,
    covers,
    estimates,
    fitted,
    habitat_surface,
    main,
    mean,
    nearest,
    poisson_points,
    raster,
    resampled,
    show,
    spaced,
    squares,
)

INTERCEPT, SLOPE, CAPTURE = 9.0, 1.0, 0.2
PHI = {"printed": 0.025, "squared": 0.025**2}
POINTS, TRUNCATION, TRAPS, RADIUS, PARTITIONS = 15, 0.04, 65, 0.02, 10
SIDE = 200
CELL = 1 / SIDE
TABLE_1 = {
    "1 exact": {"intercept": (0.942, None), "slope": (0.948, None), "total": (0.944, None)},
    "2 partition mean": {"intercept": (0.190, 23.204), "slope": (0.749, 1.891), "total": (0.343, 265.921)},
    "3 partition integral": {"intercept": (0.180, 15.949), "slope": (0.838, 1.394), "total": (0.430, 285.819)},
    "4 no distances": {"intercept": (0.761, 13.907), "slope": (0.942, 1.089), "total": (0.783, 141.896)},
    "5 distances": {"intercept": (0.925, 1.007), "slope": (0.942, 1.041), "total": (0.944, 1.038)},
}
"""Coverage, and the SD of the estimates over that of scenario 1."""


@dataclass(frozen=True)
class Landscape:
    habitat: np.ndarray
    points: np.ndarray
    traps: np.ndarray
    region: isdm.Region
    coarse: isdm.Region
    """With the covariate's mean over each partition."""

    @property
    def truth(self) -> dict[str, float]:
        return {"intercept": INTERCEPT, "slope": SLOPE, "total": np.exp(INTERCEPT + SLOPE * self.habitat).mean()}


@cache
def the_landscape(waves: int | None = None) -> Landscape:
    """The paper does not give its covariate's reduced rank. `waves` keeps so many cosines each way, and not all."""
    rng = np.random.default_rng(1)
    habitat = habitat_surface(rng, SIDE)
    if waves:
        habitat = stats.zscore(fft.idctn(fft.dctn(habitat)[:waves, :waves], s=habitat.shape), axis=None)
    places = spaced(rng.random((5000, 2)), [TRUNCATION] * POINTS + [RADIUS] * TRAPS)
    means = habitat.reshape(PARTITIONS, -1, PARTITIONS, SIDE // PARTITIONS).mean(axis=(1, 3))
    regions = (isdm.Region(covariates={"habitat": raster(values, 1 / len(values))}) for values in (habitat, means))
    return Landscape(habitat, places[:POINTS], places[POINTS:], *regions)


def counted(places: np.ndarray, records: pd.DataFrame) -> pd.DataFrame:
    count = np.bincount(records["place"], minlength=len(places))
    return pd.DataFrame({"place": range(len(places)), "x": places[:, 0], "y": places[:, 1], "count": count})


def partitioned(places: pd.DataFrame, area: float) -> gpd.GeoDataFrame:
    """The partitions that hold a place, with their counts and the share of each that was searched."""
    partition = (places["y"] * PARTITIONS).astype(int) * PARTITIONS + (places["x"] * PARTITIONS).astype(int)
    sums = places.assign(share=area * PARTITIONS**2).groupby(partition)[["count", "share"]].sum()
    return squares(PARTITIONS, 1 / PARTITIONS).join(sums, how="inner")


def model(land: Landscape, scenario: int, seen: pd.DataFrame, caught: pd.DataFrame, phi: float) -> isdm.IntensityModel:
    points, traps = counted(land.points, seen), counted(land.traps, caught)
    sampling = partial(isdm.DistanceSampling, points, on="place", truncation=TRUNCATION)
    if scenario == 1:
        discs = gpd.GeoDataFrame(geometry=shapely.buffer(shapely.points(land.traps), RADIUS * 1.0001, quad_segs=64))
        sources = sampling(seen, location="exact"), isdm.PresenceOnly(caught[["x", "y"]], within=discs)
    elif scenario in (2, 3):
        # Counts alone cannot tell detection from abundance, so these two are given the true detection function.
        effective = np.pi * phi * -np.expm1(-(TRUNCATION**2) / phi)
        sources = (
            isdm.Counts(partitioned(points, effective), effort="share", bias="~ 0"),
            isdm.Counts(partitioned(traps, np.pi * RADIUS**2), effort="share"),
        )
    else:
        lines = (
            sampling(seen[["place"]], location="transect") if scenario == 4 else sampling(seen[["place", "distance"]])
        )
        sources = lines, isdm.Captures(traps, radius=RADIUS)
    region = land.coarse if scenario == 2 else land.region
    return isdm.IntensityModel(dict(zip(("points", "traps"), sources, strict=True)), "~ habitat", region=region)


def measure(fit: isdm.Fit) -> Row:
    total = fit.abundance()
    names = {"intercept": "intensity.Intercept", "slope": "intensity.habitat", "scale": "points.detection.Intercept"}
    return estimates(fit.params, **names) | estimates(total, total=total.index[0])


def replicate(rng: np.random.Generator, reading: str, waves: int | None = None) -> Iterator[Row]:
    land, phi = the_landscape(waves), PHI[reading]
    animals = poisson_points(rng, np.exp(INTERCEPT + SLOPE * land.habitat), CELL)
    seen, caught = nearest(animals, land.points, TRUNCATION), nearest(animals, land.traps, RADIUS)
    seen = seen[rng.random(len(seen)) < np.exp(-(seen["distance"] ** 2) / phi)]
    caught = caught[rng.random(len(caught)) < CAPTURE]
    for scenario, name in enumerate(TABLE_1, 1):
        yield fitted(name, partial(model, land, scenario, seen, caught, phi), measure)


def report(rows: pd.DataFrame, waves: int | None = None) -> None:
    truth = the_landscape(waves).truth
    for reading, group in rows.groupby("reading"):
        own, table, means = dict(list(group.groupby("model"))), {}, {}
        for name, paper in TABLE_1.items():
            table[name] = {"unconverged": int((~own[name]["converged"]).sum())}
            for part, (coverage, spread) in paper.items():
                table[name][f"{part} CP"] = mean(covers(own[name], part, truth[part]), 3, coverage)
                pair = own[name][part], own["1 exact"][part]
                ratio = resampled(lambda a, b, axis: a.std(axis) / b.std(axis), *pair, paper=spread)
                table[name][f"{part} RE"] = ratio if spread else ""
            means[name] = {f"{part} ({value:.0f})": mean(own[name][part], 3) for part, value in truth.items()}
            settled = own[name][own[name]["converged"]]
            means[name] |= {f"{part} CP if converged": mean(covers(settled, part, truth[part]), 3) for part in truth}
        show(f"Table 1 with φ {reading}: coverage (CP), and SD over scenario 1's (RE)", table, ["scenario"])
        show(f"Figure 3 with φ {reading}: mean estimates, with true values in the headings", means, ["scenario"])


STUDY = Study("mohankumar", ["reading"], [(reading,) for reading in PHI], 1000, replicate, report)
REDUCED = [
    Study(name, ["reading"], [("squared",)], 1000, partial(replicate, waves=waves), partial(report, waves=waves))
    for name, waves in (("mohankumar-smooth", 20), ("mohankumar-smoother", 10))
]

if __name__ == "__main__":
    main(__doc__, [STUDY, *REDUCED])
