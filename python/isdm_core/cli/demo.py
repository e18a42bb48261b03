"""A small simulated project: a grassland bird, surveyed four ways."""

from collections.abc import Iterator
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ..api.models import IntensityModel
from ..api.region import Region
from ..sources.captures import Captures
from ..sources.counts import Counts
from ..sources.distance import DistanceSampling
from ..sources.visits import RepeatVisits
from .demo_layers import hills, write_raster

CRS, WEST, SOUTH, SIDE = "EPSG:32614", 705_000, 4_325_000, 6000

TRUTH = {
    "intensity.Intercept": -9.6,
    "intensity.scale(elevation)": 0.6,
    "intensity.scale(shrubs)": -0.5,
    "transects.detection.Intercept": 4.0,
    "nets.capture.Intercept": -0.4,
    "points.detection.Intercept": -0.3,
    "checklists.bias.Intercept": -4.0,
}

MODEL = """\
# A simulated grassland bird. Paths are relative to this file, and lengths are in metres.

[model]
type = "intensity"
formula = "~ scale(elevation) + scale(shrubs)"

[region]
boundary = "boundary.gpkg"
covariates = { elevation = "elevation.tif", shrubs = "shrubs.tif" }

[sources.transects]    # distances from the line, but no positions
type = "distance-sampling"
transects = "transects.gpkg"
sightings = "sightings.csv"
on = "transect"
truncation = 150

[sources.nets]         # birds drawn to mist nets
type = "captures"
data = "nets.csv"
count = "caught"
radius = 50

[sources.points]       # heard or not on each of three visits
type = "repeat-visits"
data = "points.csv"
detected = ["may", "june", "july"]
radius = 60

[sources.checklists]   # volunteers' counts, known only by block
type = "counts"
data = "blocks.gpkg"
count = "birds"
effort = "hours"

[map]
per = "ha"

[report]
title = "A simulated grassland bird"
"""

INPUTS = (
    "model.toml",
    "boundary.gpkg",
    "elevation.tif",
    "shrubs.tif",
    "transects.gpkg",
    "sightings.csv",
    "nets.csv",
    "points.csv",
    "blocks.gpkg",
)


def write_project(folder: Path) -> float:
    """Write the model file and its data, and return the true total."""
    rng, corner = np.random.default_rng(7), np.array([WEST, SOUTH])
    write_raster(folder / "elevation.tif", 400 + 25 * hills(rng, 300, 14), CRS, WEST, SOUTH, SIDE)
    write_raster(folder / "shrubs.tif", 1 / (1 + np.exp(1.2 - hills(rng, 120, 3))), CRS, WEST, SOUTH, SIDE)
    angle = np.linspace(0, 2 * np.pi, 72, endpoint=False)
    reach = SIDE * (0.45 + 0.025 * np.sin(3 * angle) + 0.02 * np.cos(5 * angle))
    boundary = shapely.Polygon(corner + SIDE / 2 + reach[:, None] * np.column_stack([np.cos(angle), np.sin(angle)]))

    # Each plot of 600 m has a bent transect in its south, and two nets and a listening point in its north.
    plots = corner + 600 * np.stack(np.meshgrid(np.arange(10), np.arange(10)), axis=-1).reshape(-1, 2)
    plots = plots[shapely.contains_xy(boundary, *(plots + 300).T)]
    bends = np.array([[80, 190], [300, 190], [520, 190]]) + rng.uniform(-30, 30, (len(plots), 3, 2))
    lines = shapely.linestrings(plots[:, None] + bends)[::2]
    nets, points = np.vstack([plots + np.array([100, 480]), plots + np.array([500, 480])]), plots + np.array([300, 480])
    origins = corner + 1000 * np.stack(np.meshgrid(np.arange(6), np.arange(6)), axis=-1).reshape(-1, 2)
    blocks = shapely.box(*origins.T, *(origins + 1000).T)
    tables = {
        "transects": gpd.GeoDataFrame(
            {"transect": [f"T{k + 1:02}" for k in range(len(lines))]}, geometry=lines, crs=CRS
        ),
        "nets": pd.DataFrame(nets, columns=["x", "y"]).assign(caught=0),
        "points": pd.DataFrame(points, columns=["x", "y"]).assign(may=0, june=0, july=0),
        "blocks": gpd.GeoDataFrame(
            {"birds": 0, "hours": rng.gamma(2, 3, len(blocks)).round(1) + 0.5}, geometry=blocks, crs=CRS
        ),
    }
    sources = {
        "transects": DistanceSampling(
            tables["transects"], pd.DataFrame({"transect": [], "distance": []}), on="transect", truncation=150
        ),
        "nets": Captures(tables["nets"], "caught", radius=50),
        "points": RepeatVisits(tables["points"], ["may", "june", "july"], radius=60),
        "checklists": Counts(tables["blocks"], "birds", effort="hours"),
    }
    region = Region(boundary, {name: folder / f"{name}.tif" for name in ("elevation", "shrubs")})
    drawn = IntensityModel(sources, "~ scale(elevation) + scale(shrubs)", region=region).simulate(TRUTH, rng)

    layers = {
        "boundary": gpd.GeoDataFrame(geometry=[boundary], crs=CRS),
        "transects": tables["transects"],
        "blocks": drawn.sources["checklists"].table,
    }
    for name, layer in layers.items():
        (folder / f"{name}.gpkg").unlink(missing_ok=True)
        layer.to_file(folder / f"{name}.gpkg")
    for name in ("nets", "points"):
        drawn.sources[name].table.drop(columns="geometry").to_csv(folder / f"{name}.csv", index=False)
    vars(drawn.sources["transects"])["sightings"].round(1).to_csv(folder / "sightings.csv", index=False)
    (folder / "model.toml").write_text(MODEL)
    assert drawn.truth is not None and drawn.truth.total is not None
    return drawn.truth.total


def beside_truth(results: Path, total: float) -> Iterator[str]:
    """Yield a line that says what the data were drawn from."""
    effects = ", ".join(f"{name.removeprefix('intensity.')} {value:g}" for name, value in list(TRUTH.items())[1:3])
    yield f"The data were drawn with {effects}, and a total of {total:,.0f}."
