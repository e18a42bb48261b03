"""The case study of Pacifici et al. (2019), simulated at its real size, with checklists at its four grid sizes."""

import sys
import tempfile
from pathlib import Path

import geopandas as gpd
import isdm_core as isdm
import numpy as np
import pandas as pd
import shapely
from harness import fresh, measure
from scipy import ndimage, special

ROWS, COLUMNS, POINTS, CHECKLISTS = 55, 89, 33_846, 4937
CORNER, BLOCK = np.array([-80.5, 39.75]), np.array([1 / 16, 1 / 24])
GRIDS = {1: 1, 2: 2, 3: 8, 4: 16}
"""The blocks along a side of each grid's cells, from the paper's Table 3."""
INTERVALS = [f"interval{k}" for k in range(1, 6)]


def write(folder: Path, seed: int = 1) -> Path:
    """A forest bird that a tenth of the points find, and checklists that crowd into a few blocks."""
    rng = np.random.default_rng(seed)

    def smooth(width: float) -> np.ndarray:
        values = ndimage.gaussian_filter(rng.standard_normal((ROWS, COLUMNS)), width).ravel()
        return (values - values.mean()) / values.std()

    row, column = np.indices((ROWS, COLUMNS)).reshape(2, -1)
    low, forest = CORNER + BLOCK * np.column_stack([column, row]), special.expit(0.5 + smooth(3) + 0.5 * smooth(0.5))
    density = np.exp(-1.5 + 2 * forest + smooth(4) + 0.4 * smooth(0.5))
    boxes = shapely.box(*low.T, *(CORNER + BLOCK * np.column_stack([column + 1, row + 1])).T)
    gpd.GeoDataFrame({"forest": forest}, geometry=boxes, crs=4326).to_file(folder / "blocks.gpkg")

    block = rng.permutation(np.repeat(np.arange(len(low)), 8))[:POINTS]
    occupied = rng.random(POINTS) < -np.expm1(-density[block] * np.pi * 0.15**2)
    points = pd.DataFrame(low[block] + BLOCK * rng.uniform(0.04, 0.96, (POINTS, 2)), columns=["lon", "lat"])
    points[INTERVALS] = (occupied[:, None] & (rng.random((POINTS, 5)) < 0.6)).astype(int)
    points.to_csv(folder / "points.csv", index=False)

    lists = rng.multinomial(CHECKLISTS, special.softmax(1.5 * smooth(1)))
    count = rng.poisson(0.15 * lists * density)
    for grid, side in GRIDS.items():
        cells = pd.DataFrame({"count": count, "lists": lists, "row": row // side, "column": column // side})
        cells = cells.groupby(["row", "column"], as_index=False).sum().query("lists > 0")
        first = side * cells[["column", "row"]].to_numpy()
        ends = [CORNER + BLOCK * np.minimum(corner, [COLUMNS, ROWS]) for corner in (first, first + side)]
        gpd.GeoDataFrame(cells, geometry=shapely.box(*np.hstack(ends).T), crs=4326).to_file(folder / f"grid{grid}.gpkg")
    return folder


def model(folder: Path, grid: int, fusion: str) -> isdm.IntensityModel:
    blocks = isdm.read(folder / "blocks.gpkg")
    sources = {
        "atlas": isdm.RepeatVisits(folder / "points.csv", INTERVALS, radius=0.15),
        "ebird": isdm.Counts(folder / f"grid{grid}.gpkg", effort="lists", aggregate="mean"),
    }
    region = isdm.Region(blocks, {"forest": blocks}, units="km")
    return isdm.IntensityModel(sources, "~ forest", region=region, field=isdm.CAR(blocks), fusion={"ebird": fusion})


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = write(Path(scratch))
        for fusion in ("shared", "correlation"):
            for grid in GRIDS:
                run = fresh(__file__, folder, grid, fusion, repeats=3)
                effect = f"{run['estimate']['intensity.forest']:.2f} (SE {run['se']['intensity.forest']:.2f})"
                print(
                    f"{fusion}, grid {grid}: {run['seconds']:.2f} s, {run['summarised']:.2f} s with the summary, "
                    f"{run['megabytes']:.0f} MB; forest {effect} for a true 2; converged: {run['converged']}",
                    flush=True,
                )


if __name__ == "__main__":
    if sys.argv[1:2] == ["child"]:
        measure(lambda: model(Path(sys.argv[2]), int(sys.argv[3]), sys.argv[4]).fit())
    else:
        main()
