"""What the papers' simulation studies share: random surfaces, a resumable runner, and Monte Carlo errors."""

import argparse
import json
import os
import time
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import geopandas as gpd
import isdm_core as isdm
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from scipy import fft, linalg, spatial

Row = dict[str, Any]
Setting = tuple[Any, ...]


@dataclass(frozen=True)
class Study:
    """`replicate(rng, *setting)` draws one data set and gives a row for each model. `report` prints the rows."""

    name: str
    factors: Sequence[str]
    settings: Sequence[Setting]
    replicates: int
    replicate: Callable[..., Iterable[Row]]
    report: Callable[[pd.DataFrame], None]
    data_of: str | None = None
    """Another study, whose data sets this one fits again."""
    compared: Sequence[str] = ()
    """The columns to hold against that study's."""

    def by_mcmc(self, settings: Sequence[Setting], *compared: str) -> "Study":
        """Some settings' data sets again, by MCMC with two chains."""
        replicate = partial(self.replicate, method="mcmc", chains=2)
        changes = {"settings": settings, "replicate": replicate, "data_of": self.name, "compared": compared}
        return replace(self, name=f"{self.name}-mcmc", **changes)

    def rows(self, setting: Setting, number: int) -> list[Row]:
        rng = np.random.default_rng([zlib.crc32(f"{self.data_of or self.name} {setting}".encode()), number])
        labels = dict(zip(self.factors, setting, strict=True)) | {"replicate": number}
        return [labels | row for row in self.replicate(rng, *setting)]

    def path(self, store: Path, setting: Setting, number: int) -> Path:
        return store / self.name / f"{'_'.join(map(str, (*setting, number)))}.json"

    def keep(self, store: Path, setting: Setting, number: int) -> None:
        path = self.path(store, setting, number)
        path.parent.mkdir(parents=True, exist_ok=True)
        scratch = path.with_suffix(f".{os.getpid()}")
        scratch.write_text(json.dumps(self.rows(setting, number)))
        scratch.replace(path)

    def jobs(self, replicates: int | None) -> Iterator[tuple[Setting, int]]:
        """Replicate by replicate, so that a partial run is balanced."""
        return ((setting, number) for number in range(replicates or self.replicates) for setting in self.settings)

    def stored(self, store: Path, replicates: int | None = None) -> pd.DataFrame:
        paths = (self.path(store, *job) for job in self.jobs(replicates))
        return pd.DataFrame([row for path in paths if path.exists() for row in json.loads(path.read_text())])


def main(description: str | None, studies: Sequence[Study], arguments: Sequence[str] | None = None) -> None:
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, help="for each setting; by default the paper's number")
    parser.add_argument("--workers", type=int, default=os.cpu_count(), help="processes, of one thread each")
    parser.add_argument(
        "--store",
        type=Path,
        default=home / "isdm-core" / f"papers-{isdm.__version__}",
        help="where finished replicates are kept; empty it to start afresh (default: %(default)s)",
    )
    parser.add_argument("--only", nargs="+", choices=[study.name for study in studies], help="the studies to run")
    parser.add_argument("--stored", action="store_true", help="fit nothing, and tabulate what the store holds")
    options = parser.parse_args(arguments)
    if options.workers < 1 or (options.replicates is not None and options.replicates < 1):
        parser.error("--replicates and --workers must be 1 or more")
    os.environ.setdefault("RAYON_NUM_THREADS", "1")  # predictions take no `threads`
    for study in (study for study in studies if not options.only or study.name in options.only):
        missing = [job for job in study.jobs(options.replicates) if not study.path(options.store, *job).exists()]
        if missing and not options.stored:
            print(f"{study.name}: {len(missing):,} data sets to fit, into {options.store}", flush=True)
            _run(study, options.store, missing, options.workers)
        rows = study.stored(options.store, options.replicates)
        print(f"\n# {study.name}\n")
        if rows.empty:
            print("Nothing is stored yet.")
            continue
        _account(study, rows)
        study.report(rows)
        if study.data_of:
            _compare(study, rows, replace(study, name=study.data_of).stored(options.store, options.replicates))


def _run(study: Study, store: Path, jobs: Sequence[tuple[Setting, int]], workers: int) -> None:
    if workers == 1:
        for job in jobs:
            study.keep(store, *job)
        return
    with ProcessPoolExecutor(workers) as pool:
        list(pool.map(study.keep, [store] * len(jobs), *zip(*jobs, strict=True)))


def _account(study: Study, rows: pd.DataFrame) -> None:
    sizes = rows.groupby(list(study.factors) or (lambda _: 0))["replicate"].nunique()
    fewest = sizes.min() if len(sizes) == len(study.settings) else 0
    done = str(fewest) if fewest == sizes.max() else f"{fewest} to {sizes.max()}"
    print(f"{done} replicates of each setting; the full study has {study.replicates}.")
    print("Monte Carlo errors are in parentheses, and the paper's figures in brackets.")
    print("Unconverged fits stay in every figure. A fit that raised an error has none.")
    table = {
        model: {
            "fits": len(own),
            "unconverged": int((~own["converged"] & own["error"].isna()).sum()),
            "raised": int(own["error"].notna().sum()),
            "CPU seconds each": f"{own['seconds'].mean():.2f}",
            "failed checks": ", ".join(f"{name} {n}" for name, n in own["failed"].explode().value_counts().items()),
        }
        for model, own in rows.groupby("model", sort=False)
    }
    show("Fits", table, ["model"])
    for error, count in rows["error"].value_counts().items():
        print(f"{count} raised {error}")


def _compare(study: Study, rows: pd.DataFrame, others: pd.DataFrame) -> None:
    if others.empty:
        return
    pairs, table = rows.merge(others, on=[*study.factors, "replicate", "model"], suffixes=("", "_there")), {}
    for model, own in pairs.groupby("model", sort=False):
        table[model] = {"pairs": len(own)}
        for name in study.compared:
            here, there = own[name], own[f"{name}_there"]
            table[model] |= {f"{name} here": mean(here, 4), f"{name} there": mean(there, 4)}
            table[model][f"{name} difference"] = mean(here - there, 4)
    show(f"Against '{study.data_of}' on the same data sets", table, ["model"])


def fitted(name: str, build: Callable[[], Any], measure: Callable[[isdm.Fit], Row], **options: Any) -> Row:
    """One model's row. Failures and failed checks are recorded in place of the warnings that announce them."""
    started, row = time.process_time(), {"model": name, "converged": False, "error": None, "failed": []}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", isdm.FitWarning)
        try:
            fit = build().fit(threads=1, progress=False, **options)
            checks = fit.check()
            row |= {"converged": fit.converged, "method": fit.method, "failed": list(checks.index[~checks["passed"]])}
            row |= {"problems": list(checks["problem"][~checks["passed"]])} | measure(fit)
        except Exception as error:  # one failure must not end a long run; it is counted and printed
            row |= {"converged": False, "error": f"{type(error).__name__}: {error}"}
    return row | {"seconds": time.process_time() - started}


def estimates(table: pd.DataFrame, **names: Any) -> Row:
    """The columns `<short>`, `<short>_lower` and `<short>_upper`, for those named rows that the table has."""
    ends = {"": "estimate", "_lower": "lower", "_upper": "upper"}
    present = {short: name for short, name in names.items() if name in table.index}
    return {
        short + end: float(table.at[name, column]) for short, name in present.items() for end, column in ends.items()
    }


def covers(rows: pd.DataFrame, name: str, truth: Any) -> pd.Series:
    """A missing or endless interval counts as a miss."""
    lower, upper = rows[f"{name}_lower"], rows[f"{name}_upper"]
    return (lower <= truth) & (truth <= upper) & np.isfinite(upper - lower)


def mean(values: Any, digits: int = 2, paper: float | None = None) -> str:
    values = pd.Series(values, dtype=float)
    return _figure(values.mean(), values.sem(), digits, paper)


def resampled(statistic: Callable[..., Any], *columns: Any, digits: int = 2, paper: float | None = None) -> str:
    """A statistic of paired columns, with its bootstrap error. It must take `axis=-1`."""
    values = np.array(columns, dtype=float)
    values = values[:, ~np.isnan(values).any(axis=0)]
    if (count := values.shape[1]) == 0:
        return _figure(np.nan, np.nan, digits, paper)
    picks = np.random.default_rng(0).integers(count, size=(1000, count))
    with np.errstate(all="ignore"):
        error = statistic(*values[:, picks], axis=-1).std() if count > 1 else np.nan
        return _figure(statistic(*values, axis=-1), error, digits, paper)


def median(values: Any, digits: int = 2, paper: float | None = None) -> str:
    return resampled(np.median, values, digits=digits, paper=paper)


def _figure(value: float, error: float, digits: int, paper: float | None) -> str:
    style = f".{digits}f" if abs(value) < 1e5 else ".1e"
    ours = "none" if np.isnan(value) else f"{value:{style}}" + ("" if np.isnan(error) else f" ({error:{style}})")
    return ours if paper is None else f"{ours} [{paper:.{digits}f}]"


def show(title: str, table: Mapping[Any, Row], labels: Sequence[str]) -> None:
    """Print rows, keyed by their labels, as a Markdown table."""
    columns = list(dict.fromkeys(name for row in table.values() for name in row))
    lines = [[*labels, *columns]]
    for key, row in table.items():
        lines.append([*map(str, key if isinstance(key, tuple) else [key]), *(str(row.get(c, "")) for c in columns)])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for line in lines:
        print("| " + " | ".join(map(str.ljust, line, widths)) + " |")


def gaussian_surface(
    rng: np.random.Generator, shape: tuple[int, int], cell: float, correlation: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """A stationary field of variance 1 at the cells' centres, by circulant embedding. Row 0 is in the south."""
    y, x = (cell * np.minimum(np.arange(3 * side), 3 * side - np.arange(3 * side)) for side in shape)
    spectrum = fft.fft2(correlation(np.hypot(y[:, None], x))).real.clip(0)
    return fft.ifft2(np.sqrt(spectrum) * fft.fft2(rng.standard_normal(spectrum.shape))).real[: shape[0], : shape[1]]


def habitat_surface(rng: np.random.Generator, side: int) -> np.ndarray:
    """On the unit square, standardised, with the correlation exp(−d/0.05) of Mohankumar et al. (2023)."""
    values = gaussian_surface(rng, (side, side), 1 / side, lambda distance: np.exp(-distance / 0.05))
    return (values - values.mean()) / values.std()


def raster(values: np.ndarray, cell: float) -> xr.DataArray:
    y, x = (cell * (np.arange(side) + 0.5) for side in values.shape)
    return xr.DataArray(values, {"y": y, "x": x}, ("y", "x"))


def value_at(values: np.ndarray, cell: float, xy: np.ndarray) -> np.ndarray:
    return values[(xy[:, 1] / cell).astype(int), (xy[:, 0] / cell).astype(int)]


def poisson_points(rng: np.random.Generator, intensity: np.ndarray, cell: float) -> np.ndarray:
    cells = np.repeat(np.arange(intensity.size), rng.poisson(intensity * cell**2).ravel())
    row, column = np.divmod(cells, intensity.shape[1])
    return cell * (np.c_[column, row] + rng.random((len(cells), 2)))


def nearest(animals: np.ndarray, places: np.ndarray, radius: float) -> pd.DataFrame:
    """The animals within `radius` of a place: their `x` and `y`, that `place`, and the `distance` to it."""
    distance, place = spatial.KDTree(places).query(animals, distance_upper_bound=radius)
    table = pd.DataFrame({"x": animals[:, 0], "y": animals[:, 1], "place": place, "distance": distance})
    return table[distance < radius]


def spaced(candidates: np.ndarray, radii: Sequence[float]) -> np.ndarray:
    """For each radius in turn, the first candidate whose disc is within the unit square and clear of the others."""
    chosen = []
    clearance = np.minimum(candidates, 1 - candidates).min(axis=1)
    for radius in radii:
        chosen.append(candidates[np.flatnonzero(clearance >= radius)[0]])
        clearance = np.minimum(clearance, np.hypot(*(candidates - chosen[-1]).T) - radius)
    return np.array(chosen)


def squares(side: int, size: float) -> gpd.GeoDataFrame:
    """`side` by `side` squares, row by row from the south-west."""
    y, x = np.indices((side, side)).reshape(2, -1)
    return gpd.GeoDataFrame(geometry=shapely.box(size * x, size * y, size * (x + 1), size * (y + 1)))


def car_surface(rng: np.random.Generator, side: int, rho: float) -> np.ndarray:
    """A draw of precision M − ρA on a square lattice with rook neighbours."""
    return (_car_root(side, rho) @ rng.standard_normal(side**2)).reshape(side, side)


@cache
def _car_root(side: int, rho: float) -> np.ndarray:
    line = np.eye(side, k=1) + np.eye(side, k=-1)
    adjacency = np.kron(line, np.eye(side)) + np.kron(np.eye(side), line)
    return linalg.inv(linalg.cholesky(np.diag(adjacency.sum(axis=1)) - rho * adjacency))
