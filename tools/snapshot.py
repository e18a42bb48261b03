"""Record the results of every source under every engine, and compare two such records.

    python tools/snapshot.py record before     # on the earlier code
    python tools/snapshot.py record after      # on the later code
    python tools/snapshot.py compare before after

It uses only the public interface, so it runs on any release. A change that should alter no result must leave
estimates, SEs, totals and maps within a hundredth of an SE, and those of MCMC within its Monte Carlo error.
"""

import argparse
import re
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import isdm_core as isdm
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from catalogue import SOURCES, study
from scenes import blocks, region, sites

Model = isdm.IntensityModel | isdm.OccupancyModel
TOLERANCE = 0.01
"""In standard errors."""
MONTE_CARLO_ERRORS = 4.0
CHAINS = {"chains": 2, "draws": 150, "warmup": 60, "seed": 1}
SHORT_CHAINS = CHAINS | {"draws": 25, "warmup": 15}
"""Distance errors make each pass about fifty times slower, so those sources get these."""
FIELDS = {"none": None, "car": isdm.CAR(400), "matern": isdm.Matern(spacing=300)}
FIELD_TRUTH = {"field.sigma": 0.6, "field.rho": 0.9, "field.range": 900.0}


def simulated(model: Model, truth: dict[str, float]) -> Model:
    """Parameters that `truth` lacks are those of the fields, or else get a moderate value."""
    values = {name: (truth | FIELD_TRUTH).get(name, 0.4) for name in model.parameters}
    return model.simulate(values, seed=1)


def from_catalogue(kind: str, field: str, spatial: str | None = None, fusion: str | None = None) -> Model:
    model, truth = study(kind, field=FIELDS[field])
    if spatial or fusion:
        sources = model.sources | {"survey": replace(model.sources["survey"], spatial=spatial)}
        fusions = {"survey": fusion or "shared"}
        model = isdm.IntensityModel(sources, model.formula, region=model.region, field=model.field, fusion=fusions)
    return simulated(model, truth | {"survey.intensity.Intercept": -8.0})


def occupancy(field: str, spatial: str | None = None, fusion: str = "shared") -> Model:
    sources = {
        "visits": isdm.RepeatVisits(sites(300, found=0), "found", visits=4, detection="~ access", spatial=spatial),
        "counts": isdm.Counts(blocks(10, count=0), false_positive=fusion == "shared", spatial=spatial),
    }
    cells = isdm.CAR(200) if field == "car" else FIELDS[field]
    model = isdm.OccupancyModel(
        sources, "~ elevation", region=region(), field=cells, sites=200, fusion={"counts": fusion}
    )
    return simulated(model, {"counts.intensity.Intercept": -9.0, "counts.bias.Intercept": 1.5})


def cases() -> Iterator[tuple[str, Callable[[], Model], tuple[str, ...]]]:
    engines = {"none": ("ml", "mcmc"), "car": ("variational", "laplace", "mcmc"), "matern": ("variational", "laplace")}
    for field, methods in engines.items():
        yield f"occupancy, {field}", partial(occupancy, field), methods
        for kind in SOURCES:
            yield f"{kind}, {field}", partial(from_catalogue, kind, field), methods
    yield "occupancy, own fields", partial(occupancy, "car", spatial="correlated"), engines["car"]
    yield "occupancy, correlation", partial(occupancy, "car", fusion="correlation"), engines["car"]
    yield "counts, correlation", partial(from_catalogue, "counts", "car", fusion="correlation"), engines["car"]
    for kind in ("lines", "binned", "captures", "counts", "wide visits", "hauls", "declarations", "presence-absence"):
        yield f"{kind}, own field", partial(from_catalogue, kind, "car", spatial="correlated"), engines["matern"]


def results(fit: isdm.Fit) -> dict[str, np.ndarray]:
    """Each entry has a row of estimates, then their SEs, then the ends of their intervals."""
    mapped, params = fit.map(200), fit.params
    found = {
        "params": params[["estimate", "se", "lower", "upper"]].to_numpy().T,
        "map": np.array([mapped[name].to_numpy().ravel() for name in ("mean", "sd", "lower", "upper")]),
    }
    if isinstance(fit.model, isdm.IntensityModel):
        found["total"] = fit.abundance()[["estimate", "se", "lower", "upper"]].to_numpy().T
    return found | {"ess": params["ess"].to_numpy() if "ess" in params else np.empty(0)}


def record(folder: Path, pattern: str) -> None:
    """Fit the cases that match the pattern, but for those that the folder holds already."""
    folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore")
    for name, build, methods in cases():
        wanted = [method for method in methods if re.search(pattern, f"{name}, {method}")]
        wanted = [method for method in wanted if not (folder / f"{name}, {method}.npz").exists()]
        chains = SHORT_CHAINS if "error" in name else CHAINS
        model = build() if wanted else None
        for method in wanted:
            started = time.monotonic()
            fit = model.fit(method, progress=False, **(chains if method == "mcmc" else {}))
            np.savez(folder / f"{name}, {method}.npz", **results(fit))
            print(f"{name}, {method}: {time.monotonic() - started:.1f} s", flush=True)


def largest_difference(before: dict[str, np.ndarray], after: dict[str, np.ndarray]) -> float:
    """In SEs, or after MCMC in Monte Carlo errors of the difference between the two means."""
    largest = 0.0
    for name in before.keys() - {"ess"}:
        old, new = before[name], after[name]
        if old.shape != new.shape or (np.isfinite(old[1]) != np.isfinite(new[1])).any():
            return np.inf
        known = np.isfinite(old[1]) & (old[1] > 0)
        if len(before["ess"]):
            sizes = [each["ess"] if name == "params" else np.nanmin(each["ess"]) for each in (before, after)]
            errors = np.sqrt(old[1] ** 2 / sizes[0] + new[1] ** 2 / sizes[1])
            difference = np.abs(new[0] - old[0])[known] / errors[known]
        else:
            difference = np.abs(new[:2, known] - old[:2, known]) / old[1, known]
        largest = max(largest, difference.max(initial=0))
    return largest


def compare(before: Path, after: Path) -> bool:
    worst: dict[bool, list[float]] = {False: [], True: []}
    for path in sorted(before.glob("*.npz")):
        is_sampled = path.stem.endswith("mcmc")
        if not (after / path.name).exists():
            print(f"{path.stem}: not recorded")
            continue
        difference = largest_difference(dict(np.load(path)), dict(np.load(after / path.name)))
        worst[is_sampled].append(difference)
        if difference > (MONTE_CARLO_ERRORS if is_sampled else TOLERANCE):
            print(f"{path.stem}: {difference:.3g} {'Monte Carlo errors' if is_sampled else 'SEs'}")
    print(f"{len(worst[False])} fits differ by at most {max(worst[False], default=0):.2g} SEs")
    print(f"{len(worst[True])} MCMC fits differ by at most {max(worst[True], default=0):.2g} Monte Carlo errors")
    return max(worst[False], default=0) <= TOLERANCE and max(worst[True], default=0) <= MONTE_CARLO_ERRORS


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["record", "compare"])
    parser.add_argument("folders", type=Path, nargs="+")
    parser.add_argument("--only", default="", help="record only the cases whose names match this pattern")
    arguments = parser.parse_args()
    if arguments.action == "record":
        record(arguments.folders[0], arguments.only)
    else:
        sys.exit(not compare(*arguments.folders))
