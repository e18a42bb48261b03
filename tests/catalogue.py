"""Every kind of source, with an empty design and true values to fill it from."""

import isdm_core as isdm
import numpy as np
import pandas as pd
import shapely
from scenes import NO_SIGHTINGS, blocks, lines, region, sites

INTENSITY = {"intensity.Intercept": -8.0, "intensity.elevation": 0.6}
WIND = np.random.default_rng(3).standard_normal(400)


def _distance(table=None, **options):
    table = lines(40, wind=WIND[:40]) if table is None else table
    return isdm.DistanceSampling(table, NO_SIGHTINGS, on="transect", truncation=100, **options)


def _points(**columns):
    return sites(90, transect=np.arange(90), **columns)


def _visits(**options):
    table = sites(400, a=0, b=0, c=0, wind_a=WIND, wind_b=WIND[::-1], wind_c=np.roll(WIND, 7), found=0, tries=4)
    table.loc[::9, ["c", "wind_c"]] = np.nan
    return isdm.RepeatVisits(table, radius=30, **options)


def _long_visits():
    table = sites(300, site=np.arange(300), found=0).iloc[np.tile(np.arange(300), 3)]
    table = table.assign(wind=np.resize(WIND, 900)).reset_index(drop=True)
    return isdm.RepeatVisits(table, "found", site="site", detection="~ wind", area=3000, link="probit")


def _counts(**options):
    return isdm.Counts(blocks(20, count=0, hours=np.exp(WIND / 2), wind=WIND[::-1]), effort="hours", **options)


def _declarations(**options):
    positions = sites(900, trip=np.arange(900) % 150, hours=np.resize(np.exp(WIND / 3), 900) * 2000)
    near = positions.geometry[:150].to_numpy()[positions["trip"]]
    positions.geometry = shapely.points(
        0.85 * shapely.get_coordinates(near) + 0.15 * shapely.get_coordinates(positions.geometry)
    )
    trips = pd.DataFrame({"trip": range(150), "catch": 0.0, "wind": WIND[:150]})
    return isdm.Declarations(trips, positions, on="trip", effort="hours", **options)


CATCH = {"bias.Intercept": 0.5, "zero": -0.7}
SCALE = {"detection.Intercept": 3.8}
SOURCES = {
    "lines": (lambda: _distance(detection="~ wind"), SCALE | {"detection.wind": 0.2}),
    "hazard": (lambda: _distance(key="hazard-rate", effort=2), SCALE | {"shape": 3.0}),
    "exponential points": (lambda: _distance(_points(), key="exponential", effort=2), SCALE),
    "uniform": (lambda: _distance(key="uniform"), {}),
    "exact": (lambda: _distance(location="exact"), SCALE),
    "exact points": (lambda: _distance(_points(), location="exact"), SCALE),
    "binned": (lambda: _distance(breaks=[0, 20, 50, 100]), SCALE),
    "left-truncated": (lambda: _distance(breaks=[10, 30, 50, 100]), SCALE),
    "bands": (
        lambda: isdm.DistanceSampling(_points(a=0, b=0, c=0), counts=["a", "b", "c"], breaks=[0, 30, 60, 100]),
        SCALE,
    ),
    "normal error": (lambda: _distance(lines(12), error="normal", key="uniform", effort=2), {"error": 8.0}),
    "laplace error": (lambda: _distance(_points()[:25], error="laplace", key="uniform", effort=2), {"error": 8.0}),
    "captures": (
        lambda: isdm.Captures(sites(200, count=0, wind=WIND[:200]), radius=40, capture="~ wind", effort=2),
        {"capture.Intercept": -0.5, "capture.wind": 0.5},
    ),
    "counts": (
        lambda: _counts(bias="~ wind + access"),
        {"bias.Intercept": -0.7, "bias.wind": 0.3, "bias.access": -0.3},
    ),
    "overdispersed": (lambda: _counts(family="negative-binomial"), {"bias.Intercept": 0.0, "dispersion": 2.0}),
    "false positives": (
        lambda: _counts(false_positive=True, family="negative-binomial"),
        {"bias.Intercept": 1.0, "false_positive": 8.0, "dispersion": 30.0},
    ),
    "mean counts": (lambda: _counts(aggregate="mean"), {"bias.Intercept": 9.0}),
    "binomial visits": (lambda: _visits(detected="found", visits="tries"), {"detection.Intercept": 0.2}),
    "wide visits": (
        lambda: _visits(
            detected=["a", "b", "c"],
            detection="~ wind + access",
            visit_covariates={"wind": ["wind_a", "wind_b", "wind_c"]},
        ),
        {"detection.Intercept": 0.2, "detection.wind": -0.5, "detection.access": 0.3},
    ),
    "long visits": (_long_visits, {"detection.Intercept": 0.2, "detection.wind": -0.5}),
    "hauls": (lambda: isdm.Biomass(sites(300, catch=0.0), effort=5000), CATCH | {"sigma": 0.7}),
    "gamma hauls": (lambda: isdm.Biomass(lines(200, catch=0.0), effort=5000, family="gamma"), CATCH | {"shape": 2.0}),
    "tweedie hauls": (
        lambda: isdm.Biomass(sites(300, catch=0.0), effort=5000, family="tweedie"),
        {"bias.Intercept": 0.5, "dispersion": 2.5, "power": 1.6},
    ),
    "hauls with a formula for zeros": (
        lambda: isdm.Biomass(sites(300, catch=0.0, wind=WIND[100:]), effort=5000, zero="~ wind"),
        {"bias.Intercept": 0.5, "zero.Intercept": -0.7, "zero.wind": 0.5, "sigma": 0.7},
    ),
    "declarations": (lambda: _declarations(bias="~ wind"), CATCH | {"bias.wind": 0.3, "sigma": 0.7}),
    "gamma declarations": (lambda: _declarations(family="gamma"), CATCH | {"shape": 2.0}),
    "presence-absence": (lambda: isdm.PresenceAbsence(sites(400, present=0), radius=30), {}),
    "presence-only": (
        lambda: isdm.PresenceOnly(sites(5), bias="~ access"),
        {"bias.Intercept": -1.0, "bias.access": 0.5},
    ),
    "blurred records": (lambda: isdm.PresenceOnly(sites(5), radius=20), {"bias.Intercept": -1.0}),
}


def study(kind, **options):
    """The source, beside a census that fixes the scale, and the true parameters."""
    source, own = SOURCES[kind]
    sources = {"survey": source(), "census": isdm.Counts(sites(60, seed=5, count=0), radius=40, bias="~ 0")}
    model = isdm.IntensityModel(sources, "~ elevation", region=region(), **options)
    return model, INTENSITY | {f"survey.{name}": value for name, value in own.items()}
