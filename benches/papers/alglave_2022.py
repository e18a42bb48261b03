"""Alglave et al. (2022): catches declared as sums, in one statistical rectangle and in many. Tables 3 and 4."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import isdm_core as isdm
import numpy as np
import pandas as pd
from scipy import special
from studies import (
    Row,
    Study,
    covers,
    estimates,
    fitted,
    gaussian_surface,
    main,
    mean,
    median,
    raster,
    resampled,
    show,
    value_at,
)

# Table 2. Lengths are in km.
INTERCEPT, SLOPE, RANGE = 2.0, 2.0, 50.0
FLEET, SURVEY = {"zero": -1.0, "sigma": 1.0}, {"zero": 0.0, "sigma": 0.8}
POSITIONS = 10
ZONE = 30 / np.sqrt(2)
"""The side of a fishing zone whose diagonal is the paper's 30 km."""

# What the paper leaves open.
RECTANGLE, CELL = np.array([75.0, 55.0]), 2.5
ACROSS, UP, FISHED = 3, 6, 12
COVARIATE_SD, COVARIATE_RANGE = 0.5, 25.0
MESH_SPACING = RANGE / 5

TABLE_3 = {
    (10, "exact"): 99.668,
    (10, "reallocated"): 0.333,
    (10, "declared"): 0.0,
    (100, "exact"): 100.0,
    (100, "reallocated"): 100.0,
    (100, "declared"): 92.0,
    (1000, "exact"): 100.0,
    (1000, "reallocated"): 100.0,
    (1000, "declared"): 97.333,
}
TABLE_4 = {
    "survey": 100.0,
    "fleet reallocated": 100.0,
    "fleet declared": 75.377,
    "both reallocated": 100.0,
    "both declared": 76.382,
}


def matern_surface(rng: np.random.Generator, extent: np.ndarray, reach: float) -> np.ndarray:
    def correlation(distance: np.ndarray) -> np.ndarray:
        scaled = (np.sqrt(8) * distance / reach).clip(1e-9)
        return scaled * special.k1(scaled)

    columns, rows = np.rint(extent / CELL).astype(int)
    return gaussian_surface(rng, (rows, columns), CELL, correlation)


def hauls(rng: np.random.Generator, biomass: np.ndarray, xy: np.ndarray, zero: float, sigma: float) -> pd.DataFrame:
    """Eq. 1 and 2, with a catchability of 1."""
    local = value_at(biomass, CELL, xy)
    chance = -np.expm1(-np.exp(zero) * local)
    catch = (rng.random(len(xy)) < chance) * local / chance * rng.lognormal(-(sigma**2) / 2, sigma, len(xy))
    return pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "catch": catch})


def fishing(rng: np.random.Generator, biomass: np.ndarray, corners: np.ndarray, zones: int) -> pd.DataFrame:
    """A trip in the rectangle at each corner. Its positions go to its zones in turn, and stay in the rectangle."""
    centres = rng.uniform(0, RECTANGLE, (len(corners), zones, 2))[:, np.arange(POSITIONS) % zones]
    xy = corners[:, None] + rng.uniform((centres - ZONE / 2).clip(0), (centres + ZONE / 2).clip(max=RECTANGLE))
    return hauls(rng, biomass, xy.reshape(-1, 2), **FLEET).assign(trip=np.repeat(range(len(corners)), POSITIONS))


def fleet(catches: pd.DataFrame, level: str) -> isdm.Biomass | isdm.Declarations:
    if level == "exact":
        return isdm.Biomass(catches)
    declared = catches.groupby("trip", as_index=False)["catch"].sum()
    return isdm.Declarations(declared, catches.drop(columns="catch"), on="trip", reallocate=level == "reallocated")


def measure(biomass: np.ndarray, fit: isdm.Fit) -> Row:
    """Eq. 8 is taken over every other cell each way, a 5 km grid."""
    y, x = CELL * (np.indices(biomass.shape)[:, ::2, ::2].reshape(2, -1) + 0.5)
    truth, found = biomass[::2, ::2].ravel(), fit.predict(np.c_[x, y])["mean"].to_numpy()
    names = {"intercept": "intensity.Intercept", "slope": "intensity.habitat", "range": "field.range"}
    with np.errstate(over="ignore"):
        error = float(np.mean((truth - found) ** 2))
    return estimates(fit.params, **names, sd="field.sigma", zero="fleet.zero", sigma="fleet.sigma") | {"mspe": error}


def single_square(rng: np.random.Generator, positions: int, zones: int) -> Iterator[Row]:
    habitat = COVARIATE_SD * matern_surface(rng, RECTANGLE, COVARIATE_RANGE)
    biomass = np.exp(INTERCEPT + SLOPE * habitat)
    catches = fishing(rng, biomass, np.zeros((positions // POSITIONS, 2)), zones)
    region = isdm.Region(covariates={"habitat": raster(habitat, CELL)}, units="km")
    for level in ("exact", "reallocated", "declared"):
        build = partial(isdm.IntensityModel, {"fleet": fleet(catches, level)}, "~ habitat", region=region)
        yield fitted(level, build, partial(measure, biomass))


def multiple_squares(rng: np.random.Generator, models: tuple[str, ...] = tuple(TABLE_4)) -> Iterator[Row]:
    extent = RECTANGLE * [ACROSS, UP]
    habitat = COVARIATE_SD * matern_surface(rng, extent, COVARIATE_RANGE)
    biomass = np.exp(INTERCEPT + SLOPE * habitat + matern_surface(rng, extent, RANGE))
    corners = RECTANGLE * [(column, row) for row, column in product(range(UP), range(ACROSS))]
    catches = fishing(rng, biomass, corners[rng.integers(FISHED, size=300)], zones=1)
    strata = np.resize(rng.permutation(len(corners)), 100)
    survey = isdm.Biomass(hauls(rng, biomass, corners[strata] + rng.uniform(0, RECTANGLE, (100, 2)), **SURVEY))
    region = isdm.Region(covariates={"habitat": raster(habitat, CELL)}, units="km")
    for name in models:
        data, _, level = name.partition(" ")
        sources = {} if data == "fleet" else {"survey": survey}
        sources |= {"fleet": fleet(catches, level)} if level else {}
        field = isdm.Matern(spacing=MESH_SPACING)
        build = partial(isdm.IntensityModel, sources, "~ habitat", region=region, field=field)
        yield fitted(name, build, partial(measure, biomass))


def error_ratio(rows: pd.DataFrame, own: pd.DataFrame, reference: str) -> str:
    """The median, over data sets, of a model's MSPE over the reference model's."""
    return median(own["mspe"].to_numpy() / rows.loc[rows["model"] == reference, "mspe"].to_numpy())


def report_single(rows: pd.DataFrame) -> None:
    table = {
        key: {
            "converged, %": mean(100 * own["converged"], 1, TABLE_3[key]),
            "with a parameter at its limit": sum("limits" in failed for failed in own["failed"]),
        }
        for key, own in rows.groupby(["positions", "model"], sort=False)
    }
    show("Table 3", table, ["positions", "model"])
    table = {
        (*setting, model): {
            "median β (2)": median(own["slope"]),
            "its 95% coverage": mean(covers(own, "slope", SLOPE)),
            "MSPE over exact": error_ratio(group, own, "exact"),
            "median μ (2)": median(own["intercept"]),
            "median ξ (−1)": median(own["zero"]),
            "median σ (1)": median(own["sigma"]),
        }
        for setting, group in rows[rows["positions"] > 10].groupby(["positions", "zones"])
        for model, own in group.groupby("model", sort=False)
    }
    show("Figures 3 and 4, with true values in the headings", table, ["positions", "zones", "model"])


def report_multiple(rows: pd.DataFrame) -> None:
    table = {
        model: {
            "converged, %": mean(100 * own["converged"], 1, TABLE_4[model]),
            "mean β (2)": mean(own["slope"]),
            "its SD": resampled(np.std, own["slope"]),
            "its 95% coverage": mean(covers(own, "slope", SLOPE)),
            "median range (50)": median(own["range"], 1),
            "range's coverage": mean(covers(own, "range", RANGE)),
            "median field SD (1)": median(own["sd"]),
            "MSPE over survey": error_ratio(rows, own, "survey"),
        }
        for model, own in rows.groupby("model", sort=False)
    }
    show("Table 4 and Figure 5, with true values in the headings", table, ["model"])


SINGLE = Study(
    "single-square",
    ["positions", "zones"],
    list(product([10, 100, 1000], [1, 3, 5])),
    100,
    single_square,
    report_single,
)
MULTIPLE = Study("multiple-square", [], [()], 100, multiple_squares, report_multiple)

if __name__ == "__main__":
    main(__doc__, [SINGLE, MULTIPLE])
