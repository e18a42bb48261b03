"""Tweedie hauls over years, with a lasting field and an AR(1) one: against TMB, and on the Bering Sea's pollock."""

import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import isdm_core as isdm
import numpy as np
import pandas as pd
from harness import fresh, measure, tmb, trawl_model, write_case
from isdm_core.api.fit import unwrap_fit

POLLOCK = Path(os.environ.get("ISDM_DATA", Path(__file__).parents[2] / "shared" / "data")) / "bering_pollock"
POLLOCK_SPACING = 56.0
"""This spacing in km gives a mesh of just over 500 vertices."""


def pollock_model(spacing: float) -> isdm.IntensityModel:
    # The temperature comes from the maps, and not from the hauls' own column, which has gaps.
    table = pd.read_csv(POLLOCK / "hauls.csv", usecols=["year", "lon", "lat", "catch"])
    hauls = isdm.Biomass(table, catch="catch", effort=0.01, family="tweedie", time="year", bias="~ 0")
    region = isdm.Region(covariates={"temperature": POLLOCK / "bottom_temperature.nc"}, units="km", missing="nearest")
    fields = {"field": isdm.Matern(spacing=spacing), "yearly": isdm.Matern(like="field", time="ar1")}
    formula = "~ 0 + C(period) + temperature + I(temperature ** 2)"
    return isdm.IntensityModel({"survey": hauls}, formula, region=region, field=fields)


def totals(fit: isdm.Fit) -> dict[str, Any]:
    return {"totals": fit.abundance()["estimate"].tolist()}


def describe(run: dict[str, Any]) -> str:
    return f"{run['seconds']:.1f} s ({run['cpu_seconds']:.1f} s of CPU) and {run['megabytes']:.0f} MB"


def agreement(ours: dict[str, Any], peer: dict[str, Any]) -> str:
    estimate, se = (pd.Series(peer[column]) for column in ("estimate", "se"))
    return (
        f"log-likelihood within {abs(ours['loglik'] - peer['loglik']):.2g}, "
        f"estimates within {((pd.Series(ours['estimate']) - estimate) / se).abs().max():.2g} SE, "
        f"SEs within {(pd.Series(ours['se']) / se - 1).abs().max():.2%}, "
        f"totals within {np.abs(np.divide(ours['totals'], peer['totals']) - 1).max():.2%}"
    )


def speed() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = write_case(Path(scratch), "trawl", "--mesh", 25)
        peer = tmb("trawl", folder)
        seconds = peer["seconds"] + peer["totals_seconds"]
        print(f"TMB: {seconds:.0f} s ({peer['cpu_seconds']:.0f} s of CPU), with its totals", flush=True)
        for method, repeats in (("auto", 3), ("laplace", 1)):
            ours = fresh(__file__, "trawl", folder, method, repeats=repeats)
            print(
                f"{method}: {describe(ours)}, {seconds / ours['seconds']:.0f} times faster than TMB "
                f"({peer['cpu_seconds'] / ours['cpu_seconds']:.0f} in CPU time); {agreement(ours, peer)}",
                flush=True,
            )


def pollock() -> None:
    if not POLLOCK.is_dir():
        print(f"Pollock is skipped, since the survey is not in {POLLOCK}. Set ISDM_DATA to the real surveys' folder.")
        return
    run = fresh(__file__, "pollock", POLLOCK_SPACING, repeats=1)
    print(f"Pollock on {run['vertices']} vertices: {describe(run)}, converged: {run['converged']}")


def child(case: str, *arguments: str) -> None:
    if case == "trawl":
        measure(lambda: trawl_model(Path(arguments[0])).fit(arguments[1]), totals)
    else:
        measure(lambda: pollock_model(float(arguments[0])).fit(), lambda fit: totals(fit) | vertices(fit))


def vertices(fit: isdm.Fit) -> dict[str, Any]:
    return {"vertices": unwrap_fit(fit).model.latent["field"].structure.size}


if __name__ == "__main__":
    if sys.argv[1:2] == ["child"]:
        child(*sys.argv[2:])
    else:
        for part in sys.argv[1:] or ["speed", "pollock"]:
            {"speed": speed, "pollock": pollock}[part]()
