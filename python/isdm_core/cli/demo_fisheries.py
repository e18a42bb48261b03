"""A simulated fishery: eight years of a trawl survey, beside the fleet's dated declarations."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from ..display.numbers import aligned, figures
from ..modelfiles.reading import read_model_file
from .demo_layers import hills, write_raster

CRS, WEST, SOUTH, SIDE = "EPSG:32630", 300_000, 5_000_000, 120_000
YEARS, UNSURVEYED = np.arange(2015, 2023), 2020
_CELLS, _HAULS, _TRIPS, _POSITIONS = 30, 60, 32, 4
"""The layers have this many cells along a side. Each year has this many hauls and trips, and a trip these positions."""

TRUTH = {
    "intensity.Intercept": 5.0,
    "intensity.I(period - 2015)": -0.1,
    "intensity.I(depth / 100)": -0.8,
    "intensity.I(temperature - 11)": -0.3,
    "survey.bias.sd(vessel)": 0.3,
    "survey.dispersion": 2.0,
    "survey.power": 1.5,
    "fleet.bias.Intercept": -1.0,
    "fleet.sigma": 0.7,
    "fleet.zero": -4.5,
    "field.sigma": 0.6,
    "field.range": 80.0,
    "yearly.sigma": 0.4,
    "yearly.phi": 0.6,
}

MODEL = """\
# A simulated flatfish, 2015 to 2022. Paths are relative to this file, and lengths are in kilometres.

[model]
formula = "~ I(period - 2015) + I(depth / 100) + I(temperature - 11)"
periods = [2015, 2016, 2017, 2018, 2019, 2020, 2021, 2022, 2023]   # 2023 is a forecast

[region]
covariates = { depth = "depth.tif", temperature = "temperature.nc" }   # temperature has a map for each year
units = "km"

[sources.survey]   # a yearly trawl survey, which missed 2020
type = "biomass"
data = "hauls.csv"
catch = "kg"
effort = "swept_km2"
family = "tweedie"
bias = "~ 0 + (1 | vessel)"
units = { kg = "kg" }
time = "year"

[sources.fleet]    # one weight for each trip, and the positions that it fished
type = "declarations"
declarations = "declarations.csv"
positions = "positions.csv"
on = "trip"
catch = "kg"
effort = "hours"
time = "landed"

[field.field]      # the pattern that lasts
type = "matern"
spacing = 20

[field.yearly]     # and each year's departure from it
type = "matern"
like = "field"
time = "ar1"

[report]
title = "A simulated flatfish"
"""

INPUTS = ("model.toml", "depth.tif", "temperature.nc", "hauls.csv", "declarations.csv", "positions.csv")


def write_project(folder: Path) -> pd.Series:
    """Write the model file and its data, and return the true total in each year."""
    rng = np.random.default_rng(2)
    _write_layers(folder, rng)
    years = np.repeat(YEARS[YEARS != UNSURVEYED], _HAULS)
    hauls = _places(rng.uniform(0.01, 0.99, (len(years), 2))).assign(
        year=years,
        vessel=rng.choice(["Aurora", "Boreas", "Calypso", "Dorado", "Eider", "Fulmar"], len(years)),
        swept_km2=rng.uniform(0.05, 0.09, len(years)).round(3),
        kg=1.0,
    )
    landed = pd.to_datetime(np.repeat(YEARS, _TRIPS).astype(str))
    landed += pd.to_timedelta(rng.integers(0, 365, len(landed)), "D")
    trips = pd.DataFrame({"trip": 1 + np.arange(len(landed)), "landed": landed.sort_values().date, "kg": 1.0})
    grounds = np.repeat(rng.uniform(0.07, 0.93, (len(trips), 2)), _POSITIONS, axis=0)
    positions = _places(grounds + rng.uniform(-0.06, 0.06, grounds.shape)).assign(
        trip=np.repeat(trips["trip"].to_numpy(), _POSITIONS), hours=rng.uniform(1, 4, len(grounds)).round(1)
    )
    for name, table in {"hauls": hauls, "declarations": trips, "positions": positions}.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    (folder / "model.toml").write_text(MODEL)

    drawn = read_model_file(folder / "model.toml", progress=False).model.simulate(TRUTH, rng)
    for name, table, source in (("hauls", hauls, "survey"), ("declarations", trips, "fleet")):
        catches = drawn.sources[source].table["kg"].to_numpy().round(2)
        table.assign(kg=catches).to_csv(folder / f"{name}.csv", index=False)
    assert drawn.truth is not None
    return drawn.truth.total


def _places(shares: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(np.array([WEST, SOUTH]) + (SIDE * shares).round(), columns=["x", "y"])


def _write_layers(folder: Path, rng: np.random.Generator) -> None:
    """Write a shelf that deepens to the west, and its bottom temperature, which is higher in the south."""
    middles = (np.arange(_CELLS) + 0.5) / _CELLS
    write_raster(folder / "depth.tif", 180 - 130 * middles + 15 * hills(rng, _CELLS, 2), CRS, WEST, SOUTH, SIDE)
    years = np.append(YEARS, YEARS[-1] + 1)
    maps = [10.3 + 1.4 * middles[:, None] + rng.normal(0, 0.4) + 0.5 * hills(rng, _CELLS, 3) for _ in years]
    coords = {
        "time": pd.to_datetime([f"{year}-07-01" for year in years]),
        "y": ("y", SOUTH + SIDE * middles[::-1], {"units": "m"}),
        "x": ("x", WEST + SIDE * middles, {"units": "m"}),
    }
    layer = xr.DataArray(np.array(maps, "float32"), coords, ("time", "y", "x"), "temperature", {"crs": CRS})
    layer.to_netcdf(folder / "temperature.nc", engine="scipy")


def beside_truth(results: Path, totals: pd.Series) -> Iterator[str]:
    """Yield lines that set what the data were drawn from beside the estimates."""
    yield "The data were drawn from these values:"
    for name, heading, truth in (("params", "Parameter", pd.Series(TRUTH)), ("index", "Total in", totals)):
        rows: list[tuple[str, ...]] = [(heading, "Truth", "Estimate", "95% lower", "95% upper")]
        for label, row in pd.read_csv(results / f"{name}.csv", index_col=0).iterrows():
            values = figures(10 * row["se"], truth[label], *row[["estimate", "lower", "upper"]])
            rows.append((str(label), *values))
        yield from ["", *aligned(rows)]
