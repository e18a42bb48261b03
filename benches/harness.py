"""What the benchmarks share: the simulated cases, their models, the peers, and a stopwatch."""

import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import isdm_core as isdm
from isdm_core.api.fit import unwrap_fit

PEERS = Path(__file__).parent / "peers"
ANSWERS = json.loads((PEERS / "answers.json").read_text())


def write_case(folder: Path, name: str, *options: Any) -> Path:
    subprocess.run([sys.executable, PEERS / "cases.py", name, folder, *map(str, options)], check=True)
    return folder


def transects_model(folder: Path) -> isdm.IntensityModel:
    lines = isdm.DistanceSampling(folder / "transects.gpkg", folder / "sightings.csv", on="transect", truncation=150)
    traps = isdm.Captures(folder / "traps.gpkg", count="caught", radius=25)
    region = isdm.Region(covariates={"elevation": folder / "elevation.tif"})
    return isdm.IntensityModel({"transects": lines, "traps": traps}, "~ elevation", region=region)


def atlas_model(folder: Path, census: bool = False, **options: Any) -> isdm.IntensityModel:
    atlas: Any = isdm.RepeatVisits(folder / "atlas.gpkg", detected="detected", visits="visits")
    if census:
        atlas = isdm.Counts(folder / "atlas.gpkg", count="birds", bias="~ 0")
    sources = {"atlas": atlas, "checklists": isdm.Counts(folder / "checklists.gpkg", count="count", effort="hours")}
    region = isdm.Region(covariates={"forest": folder / "forest.tif"}, units="km")
    return isdm.IntensityModel(sources, "~ forest", region=region, field=isdm.CAR(1), **options)


def fishery_model(folder: Path, **options: Any) -> isdm.IntensityModel:
    fleet = isdm.Declarations(
        folder / "declarations.csv", folder / "positions.csv", on="trip", catch="catch", **options
    )
    sources = {"survey": isdm.Biomass(folder / "survey.csv", catch="catch"), "fleet": fleet}
    region = isdm.Region(covariates={"sediment": folder / "sediment.tif"}, units="km")
    field = isdm.Matern(isdm.Mesh(folder / "mesh_vertices.csv", folder / "mesh_triangles.csv"))
    return isdm.IntensityModel(sources, "~ sediment", region=region, field=field)


def trawl_model(folder: Path) -> isdm.IntensityModel:
    hauls = isdm.Biomass(folder / "hauls.csv", catch="catch", family="tweedie", time="year", bias="~ 0 + (1 | vessel)")
    region = isdm.Region(covariates={"depth": folder / "depth.tif"}, units="km")
    mesh = isdm.Mesh(folder / "mesh_vertices.csv", folder / "mesh_triangles.csv")
    fields = {"field": isdm.Matern(mesh), "yearly": isdm.Matern(like="field", time="ar1")}
    formula = "~ 0 + C(period) + depth + I(depth ** 2)"
    return isdm.IntensityModel({"survey": hauls}, formula, region=region, field=fields)


def warbler_model(folder: Path, fusion: str, coarser: int = 1) -> isdm.IntensityModel:
    """With eBird summed over squares of `coarser` blocks a side."""
    cells = isdm.read(folder / "cells.gpkg")
    square = [cells[axis].rank(method="dense").sub(1) // coarser for axis in ("lon", "lat")]
    summed = cells[["ebird_count", "ebird_lists", "geometry"]].dissolve(square[0] * 1000 + square[1], "sum")
    sources = {
        "atlas": isdm.RepeatVisits(folder / "atlas_points.csv", [f"v{k}" for k in range(1, 6)], radius=0.15),
        "ebird": isdm.Counts(summed, "ebird_count", effort="ebird_lists", aggregate="mean"),
    }
    region = isdm.Region(cells, {"elevation": folder / "elevation.tif", "forest": cells}, units="km", missing="nearest")
    field = isdm.CAR(cells, neighbours="queen")
    return isdm.IntensityModel(
        sources, "~ scale(elevation) + forest", region=region, field=field, fusion={"ebird": fusion}
    )


def tmb(name: str, folder: Path, *options: str) -> dict[str, Any]:
    """TMB's fit. Its `seconds` leave out compiling the template and reading the files."""
    command = ["Rscript", PEERS / "tmb.R", name, folder, *options]
    done = subprocess.run(command, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"}, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"TMB did not run; docs/benchmarks.md lists what it needs.\n{done.stderr}")
    return json.loads(done.stdout)


def timed(work: Callable[[], Any]) -> tuple[float, Any]:
    started = time.perf_counter()
    result = work()
    return time.perf_counter() - started, result


def fresh(script: str, *arguments: Any, repeats: int = 5) -> dict[str, Any]:
    """The median, by time, of runs in new processes. The script's `child` mode prints with `measure`."""
    command = [sys.executable, script, "child", *map(str, arguments)]
    runs = [json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout) for _ in range(repeats)]
    return sorted(runs, key=lambda run: run["seconds"])[repeats // 2]


def measure(work: Callable[[], isdm.Fit], results: Callable[[isdm.Fit], dict[str, Any]] = lambda _: {}) -> None:
    """Print the times from the files to the estimates and to the summary, with imports done, and the peak memory.

    Any further `results` are timed with the estimates.
    """
    warnings.simplefilter("ignore", isdm.FitWarning)
    for name in isdm.__all__:
        getattr(isdm, name)
    started = time.process_time()
    seconds, (fit, params, further) = timed(lambda: (fit := work(), fit.params, results(fit)))
    cpu_seconds = time.process_time() - started
    summarised = seconds + timed(lambda: str(fit))[0]
    import resource  # Windows has none, and its tests import this module.

    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    result = further | {
        "seconds": seconds,
        "cpu_seconds": cpu_seconds,
        "summarised": summarised,
        "megabytes": megabytes,
        "converged": fit.converged,
        "loglik": fit.loglik,
    }
    print(
        json.dumps(result | {"evaluations": unwrap_fit(fit).optimum.evaluations} | params[["estimate", "se"]].to_dict())
    )
