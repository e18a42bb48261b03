"""Hefley, Boyle and Mohankumar (2020): distance sampling where the animals' locations are unknown. Table 1."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial

import isdm_core as isdm
import numpy as np
import pandas as pd
from scipy import optimize, special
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
    value_at,
)

INTERCEPT, SLOPE, SCALE, TRUNCATION, POINTS = 9.0, 1.0, 0.025, 0.06, 16
SIDE = 200
CELL = 1 / SIDE
MODELS = ("exact", "centre", "average", "distance")
TABLE_1 = {
    "convenience": {"seen": 94, "exact": 0.96, "centre": 0.0, "average": 0.26, "distance": 0.95, "efficiency": 1.50},
    "random": {"seen": 124, "exact": 0.93, "centre": 0.0, "average": 0.38, "distance": 0.98, "efficiency": 1.49},
}


@dataclass(frozen=True)
class Landscape:
    habitat: np.ndarray
    region: isdm.Region
    points: pd.DataFrame

    @classmethod
    def draw(cls, rng: np.random.Generator, design: str) -> "Landscape":
        habitat = habitat_surface(rng, SIDE)
        # The paper does not give its covariate. Its level follows from the sample size of the random design.
        searched = POINTS * np.pi * SCALE**2 * -np.expm1(-((TRUNCATION / SCALE) ** 2))
        habitat += np.log(TABLE_1["random"]["seen"] / (searched * np.exp(INTERCEPT + habitat).mean()))
        candidates = rng.random((5000, 2))
        if design == "convenience":
            candidates = candidates[value_at(habitat, CELL, candidates) < np.median(habitat)]
        xy = spaced(candidates, [TRUNCATION] * POINTS)
        y, x = CELL * (np.indices(habitat.shape) + 0.5)
        points = pd.DataFrame({"place": range(POINTS), "x": xy[:, 0], "y": xy[:, 1]})
        points["centre"] = value_at(habitat, CELL, xy)
        points["average"] = [habitat[np.hypot(x - east, y - north) < TRUNCATION].mean() for east, north in xy]
        return cls(habitat, isdm.Region(covariates={"habitat": raster(habitat, CELL)}), points)

    def model(self, name: str, seen: pd.DataFrame) -> isdm.IntensityModel:
        source = isdm.DistanceSampling(
            self.points,
            seen if name == "exact" else seen[["place", "distance"]],
            on="place",
            truncation=TRUNCATION,
            location="exact" if name == "exact" else "distance",
        )
        return isdm.IntensityModel({"points": source}, f"~ {covariate(name)}", region=self.region)

    def replicate(self, rng: np.random.Generator) -> Iterator[Row]:
        animals = poisson_points(rng, np.exp(INTERCEPT + SLOPE * self.habitat), CELL)
        near = nearest(animals, self.points[["x", "y"]].to_numpy(), TRUNCATION)
        seen = near[rng.random(len(near)) < np.exp(-((near["distance"] / SCALE) ** 2))]
        for name in MODELS:
            yield fitted(name, partial(self.model, name, seen), partial(measure, name)) | {"seen": len(seen)}

    def surrogate_limit(self, name: str) -> tuple[float, float]:
        """The β₁ that a surrogate model aims at, and its coverage, by Poisson regression of the expected counts."""
        y, x = CELL * (np.indices(self.habitat.shape) + 0.5)
        animals = CELL**2 * np.exp(INTERCEPT + SLOPE * self.habitat)
        distances = (np.hypot(x - east, y - north) for east, north in self.points[["x", "y"]].to_numpy())
        counts = np.array([np.sum(animals * np.exp(-((d / SCALE) ** 2)) * (d < TRUNCATION)) for d in distances])
        values = self.points[name].to_numpy()
        centred = values - np.average(values, weights=counts)
        slope = optimize.brentq(lambda slope: special.softmax(slope * centred) @ centred, -20, 20)
        z = (slope - SLOPE) * np.sqrt(counts.sum() * special.softmax(slope * centred) @ centred**2)
        return slope, special.ndtr(1.96 - z) - special.ndtr(-1.96 - z)


def covariate(model: str) -> str:
    """A surrogate is a column of the points, and the others use the region's layer."""
    return model if model in ("centre", "average") else "habitat"


def measure(model: str, fit: isdm.Fit) -> Row:
    return estimates(fit.params, slope=f"intensity.{covariate(model)}")


@cache
def the_landscape(design: str) -> Landscape:
    return Landscape.draw(np.random.default_rng(1), design)


def in_one_landscape(rng: np.random.Generator, design: str) -> Iterator[Row]:
    return the_landscape(design).replicate(rng)


def in_a_new_landscape(rng: np.random.Generator, design: str) -> Iterator[Row]:
    return Landscape.draw(rng, design).replicate(rng)


def report(rows: pd.DataFrame) -> None:
    table, slopes = {}, {}
    for design, group in rows.groupby("design"):
        paper, own = TABLE_1[design], dict(list(group.groupby("model")))
        widths = (own[name]["slope_upper"] - own[name]["slope_lower"] for name in ("distance", "exact"))
        table[design] = {
            "seen": mean(own["exact"]["seen"], 0, paper["seen"]),
            **{name: mean(covers(own[name], "slope", SLOPE), 3, paper[name]) for name in MODELS},
            "efficiency": resampled(lambda a, b, axis: a.mean(axis) / b.mean(axis), *widths, paper=paper["efficiency"]),
        }
        slopes[design, "mean"] = {name: mean(own[name]["slope"], 3) for name in MODELS}
        slopes[design, "SD"] = {name: resampled(np.std, own[name]["slope"], digits=3) for name in MODELS}
    show("Table 1: coverage of 95% intervals for β₁, and their width by distance over that by exact", table, ["design"])
    show("Figure 1: estimates of β₁, which is 1", slopes, ["design", ""])


def report_with_limits(rows: pd.DataFrame) -> None:
    report(rows)
    table = {}
    for design, count in rows.groupby("design")["replicate"].nunique().items():
        others = [Landscape.draw(np.random.default_rng([2, number]), design) for number in range(count)]
        for name in ("centre", "average"):
            slopes, coverages = np.transpose([landscape.surrogate_limit(name) for landscape in others])
            table[design, name] = {
                "β₁ and coverage in the one landscape": "{:.2f}, {:.2f}".format(
                    *the_landscape(design).surrogate_limit(name)
                ),
                "β₁ in 90% of others": "{:.2f} to {:.2f}".format(*np.quantile(slopes, [0.05, 0.95])),
                "coverage in 90% of others": "{:.2f} to {:.2f}".format(*np.quantile(coverages, [0.05, 0.95])),
            }
    show("What the surrogate models tend to, worked out with no fit", table, ["design", "model"])


DESIGNS = [(design,) for design in TABLE_1]
ONE = Study("hefley", ["design"], DESIGNS, 250, in_one_landscape, report)
MANY = Study("hefley-new-landscapes", ["design"], DESIGNS, 250, in_a_new_landscape, report_with_limits)

if __name__ == "__main__":
    main(__doc__, [ONE, MANY])
