"""How often intervals cover yearly totals and the trend, where surveys do not line up in time.

The data are drawn with NumPy alone. Each set is fitted with the rows' true spans, and again with each row put in the
year in which it ended.

python benches/time_coverage.py [REPLICATES]
"""

import sys
import warnings

import geopandas as gpd
import isdm_core as isdm
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from numpy.typing import NDArray

Floats = NDArray[np.float64]

SIDE, BLOCK, YEARS = 12, 4, np.arange(2011, 2019)
LEVELS = np.array([3.0, 3.1, 2.7, 2.8, 2.3, 2.5, 2.1, 2.0])
FOREST, RHO, LASTING_SD, YEARLY_SD, PHI = 0.5, 0.9, 0.7, 0.5, 0.6
PLOTS, PLOT_AREA, ATLAS_YEARS, ATLAS_AREA, DETECTION, VISITS = 30, 0.15, 5, 0.06, 0.6, 3
COUNTS, LONGEST_DAYS, SHARE_COUNTED = 150, 300, 0.05
ROW, COLUMN = np.divmod(np.arange(SIDE**2), SIDE)


def _car(rng: np.random.Generator) -> Floats:
    adjacent = np.abs(ROW[:, None] - ROW) + np.abs(COLUMN[:, None] - COLUMN) == 1
    root = np.linalg.cholesky(np.diag(adjacent.sum(axis=1)) - RHO * adjacent)
    return np.linalg.solve(root.T, rng.standard_normal(SIDE**2))


def _dated_counts(intensity: Floats, rng: np.random.Generator) -> gpd.GeoDataFrame:
    """Counts over blocks, each through a stretch of days that may cross the new year."""
    days = pd.date_range(f"{YEARS[0]}-01-01", f"{YEARS[-1]}-12-31")
    length = rng.integers(30, LONGEST_DAYS, COUNTS)
    start, (row, column) = rng.integers(len(days) - length), rng.integers(SIDE // BLOCK, size=(2, COUNTS))
    daily = intensity.reshape(len(YEARS), -1, BLOCK, SIDE // BLOCK, BLOCK).sum(axis=(2, 4))[days.year - YEARS[0]]
    mean = np.array([daily[a : a + n, i, j].mean() for a, n, i, j in zip(start, length, row, column, strict=True)])
    columns = {"start": days[start], "end": days[start + length - 1], "effort": length / 100}
    columns["count"] = rng.poisson(SHARE_COUNTED * length / 100 * mean)
    return gpd.GeoDataFrame(columns, geometry=shapely.box(*BLOCK * np.array([column, row, column + 1, row + 1])))


def study(seed: int, ignores_mismatch: bool = False) -> tuple[isdm.IntensityModel, Floats]:
    """A yearly survey of plots, a five-year atlas and dated counts over blocks; and each year's true total."""
    rng = np.random.default_rng(seed)
    forest, yearly = rng.standard_normal(SIDE**2), [_car(rng)]
    for _ in YEARS[1:]:
        yearly.append(PHI * yearly[-1] + np.sqrt(1 - PHI**2) * _car(rng))
    intensity = np.exp(LEVELS[:, None] + FOREST * forest + LASTING_SD * _car(rng) + YEARLY_SD * np.array(yearly))

    year = np.repeat(np.arange(len(YEARS)), PLOTS)
    cell = np.concatenate([rng.permutation(SIDE**2)[:PLOTS] for _ in YEARS])
    plots = pd.DataFrame({"x": COLUMN[cell] + 0.5, "y": ROW[cell] + 0.5, "year": YEARS[year]})
    plots["count"] = rng.poisson(PLOT_AREA * intensity[year, cell])
    occupied = rng.poisson(ATLAS_AREA * intensity[:ATLAS_YEARS].mean(axis=0)) > 0
    atlas = pd.DataFrame({"x": COLUMN + 0.5, "y": ROW + 0.5, "detected": rng.binomial(VISITS, DETECTION * occupied)})

    span = int(YEARS[0]), int(YEARS[ATLAS_YEARS - 1])
    times = (span[1], "end") if ignores_mismatch else (span, ("start", "end"))
    sources = {
        "plots": isdm.Counts(plots, bias="~ 0", area=PLOT_AREA, time="year"),
        "atlas": isdm.RepeatVisits(atlas, visits=VISITS, area=ATLAS_AREA, time=times[0]),
        "counts": isdm.Counts(_dated_counts(intensity, rng), effort="effort", time=times[1]),
    }
    layer = xr.DataArray(forest.reshape(SIDE, SIDE), {"y": np.arange(SIDE) + 0.5, "x": np.arange(SIDE) + 0.5})
    fields = {"field": isdm.CAR(1), "yearly": isdm.CAR(like="field", time="ar1")}
    region = isdm.Region(covariates={"forest": layer}, units="km")
    return isdm.IntensityModel(sources, "~ 0 + C(period) + forest", region=region, field=fields), intensity.sum(axis=1)


def outcome(seed: int, ignores_mismatch: bool) -> dict[str, float]:
    """Whether each interval holds the truth, and the log of each estimate over it."""
    model, totals = study(seed, ignores_mismatch)
    fit, results = model.fit(), {}
    found = pd.concat([fit.abundance(), fit.trend().loc[["ratio"]]]).assign(truth=[*totals, totals[-1] / totals[0]])
    for name, row in found.iterrows():
        results[f"covered {name}"] = float(row["lower"] <= row["truth"] <= row["upper"])
        results[f"error {name}"] = float(np.log(row["estimate"] / row["truth"]))
    return results | {"converged": float(fit.converged)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", isdm.FitWarning)
    seeds = range(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
    for ignores_mismatch in (False, True):
        table = pd.DataFrame([outcome(seed, ignores_mismatch) for seed in seeds])
        covered, errors = (
            table.filter(like=kind).rename(columns=lambda name: name.split()[1]) for kind in ("covered", "error")
        )
        name = "Each row in its last year" if ignores_mismatch else "True spans"
        print(f"{name}: {table['converged'].mean():.1%} converged")
        print(
            f"totals covered {covered.drop(columns='ratio').mean(axis=None):.1%}, trend {covered['ratio'].mean():.1%}"
        )
        rows = {
            "covered": covered.mean(),
            "bias": np.expm1(errors.mean()),
            "RMSE of log": np.sqrt(errors.pow(2).mean()),
        }
        print(pd.DataFrame(rows).T.round(3).to_string(), flush=True)
