"""The fits that are saved in tests, and everything that a fit can give.

`python tests/saved.py` writes them to `tests/fits/<version of the format>/`, with their results. Files that a
release has written there must never be written again: they show that later releases still open them.
"""

import json
import warnings
from pathlib import Path

import isdm_core as isdm
import numpy as np
import pandas as pd
import shapely
from isdm_core.saving.archive import VERSION
from scenes import NO_SIGHTINGS, Raster, blocks, layer, lines, sites
from scipy import stats

FITS = Path(__file__).parent / "fits"
MCMC = {"method": "mcmc", "chains": 2, "draws": 20, "warmup": 20, "seed": 1}


def _region(**layers):
    height = Raster.noise((10, 10), 200, seed=1, smooth=1)
    cover = blocks(3, cover=["wood", "marsh", "heath"] * 3)
    return isdm.Region(layer([shapely.box(0, 0, 2000, 2000)]), {"height": height.array(), "cover": cover} | layers)


def _drawn(model, **truth):
    usual = {"Intercept": 0.0, "sigma": 0.7, "rho": 0.8, "range": 900.0}
    values = {name: usual.get(name.rpartition(".")[2], 0.2) for name in model.parameters}
    return model.simulate(values | {name.replace("__", "."): value for name, value in truth.items()}, 1)


def _surveys(formula, **options):
    sources = {
        "lines": isdm.DistanceSampling(lines(12), NO_SIGHTINGS, on="transect", truncation=100),
        "nets": isdm.Captures(sites(30, count=0), radius=40),
        "blocks": isdm.Counts(blocks(5, count=0, hours=np.arange(25) + 1.0), effort="hours"),
        "records": isdm.PresenceOnly(sites(5), within=blocks(2)[:3], outside="drop"),
    }
    model = isdm.IntensityModel(sources, formula, region=_region(), **options)
    levels = {"lines__detection__Intercept": 3.8, "blocks__bias__Intercept": -4, "records__bias__Intercept": -3}
    return _drawn(model, intensity__Intercept=-8, **levels)


def _fishery():
    hauls = isdm.Biomass(sites(60, catch=0.0))
    trips, positions = pd.DataFrame({"trip": range(20), "catch": 0.0}), sites(80, seed=2, trip=np.arange(80) % 20)
    sources = {"hauls": hauls, "fleet": isdm.Declarations(trips, positions, on="trip", like=hauls)}
    priors = {"field.variance": stats.invgamma(3, scale=1)}
    return _drawn(
        isdm.IntensityModel(sources, "~ height", region=_region(), field=isdm.Matern(spacing=400), priors=priors)
    )


def _occupancy(fusion):
    sources = {
        "visits": isdm.RepeatVisits(sites(60, a=0, b=0, c=0), ["a", "b", "c"]),
        "seen": isdm.Counts(blocks(6, count=0)),
    }
    options = {"region": _region(), "field": isdm.CAR(blocks(6), neighbours="queen"), "link": "probit"}
    drawn = _drawn(isdm.OccupancyModel(sources, "~ height", **options), seen__bias__Intercept=1.5)
    return isdm.OccupancyModel(drawn.sources, "~ height", fusion={"seen": fusion}, **options)


def _mixed():
    """Every kind of latent effect, with Tweedie catches and a formula for zeros."""
    land = layer([shapely.box(980, -3000, 1020, 190)])
    vessel, hour = list("abcdef") * 15, np.arange(90) * 7 % 24
    sources = {
        "hauls": isdm.Biomass(
            sites(90, catch=0.0, vessel=vessel), family="tweedie", bias="~ 0 + (1 + height | vessel)"
        ),
        "pots": isdm.Biomass(
            sites(90, seed=2, catch=0.0, hour=hour), zero="~ s(hour, bs='cc', k=5)", spatial=isdm.CAR(1000)
        ),
    }
    fields = {
        "field": isdm.Matern(spacing=500, anisotropic=True, barrier=land),
        "slope": isdm.Matern(like="field", by="scale(height)"),
    }
    model = isdm.IntensityModel(sources, "~ s(height, k=5) + (1 | cover)", region=_region(), field=fields)
    return _drawn(model, hauls__power=1.5, hauls__dispersion=1, field__anisotropy=2, field__angle=30)


def _years(model):
    """Quarters with a gap and a forecast, a layer that changes, and a field through time."""
    quarters = ["2020Q4", "2021Q1", "2021Q2", "2021Q3", "2021Q4"]
    warmth = {name: Raster.noise((5, 5), 400, seed=k).array() for k, name in enumerate(quarters)}
    dates = np.resize(["2020-11-05", "2021-02-01", "2021-08-30"], 90)
    sources = {
        "visits": isdm.RepeatVisits(sites(90, a=0, b=0, date=dates), ["a", "b"], area=100, time="date"),
        "seen": isdm.Counts(
            blocks(4, count=0), time=("2020-12-01", "2021-02-15") if model is isdm.IntensityModel else "2021Q1"
        ),
    }
    fields = {"field": isdm.CAR(500), "change": isdm.CAR(like="field", time="ar1")}
    if model is isdm.IntensityModel:
        fields = {"field": isdm.Matern(spacing=600), "change": isdm.Matern(like="field", time="rw")}
    built = model(sources, "~ height + warmth", region=_region(warmth=warmth), field=fields, periods=quarters)
    return _drawn(
        built, **{"intensity__Intercept": -5, "seen__bias__Intercept": -5} if model is isdm.IntensityModel else {}
    )


CASES = {
    "ml": lambda: _surveys("~ poly(height, 2) + cover + C(height > 0)").fit(fixed={"nets.capture.Intercept": 0}),
    "splines": lambda: _surveys("~ bs(height, df=4) + cr(I(height ** 2), df=3):cover").fit(),
    "variational": lambda: _surveys("~ scale(height)", field=isdm.CAR(250)).fit(),
    "laplace": lambda: _fishery().fit("laplace"),
    "mcmc": lambda: _surveys("~ center(height)").fit(**MCMC),
    "mixed": lambda: _mixed().fit(),
    "occupancy": lambda: _occupancy("covariate-count").fit(),
    "occupancy-mcmc": lambda: _occupancy("correlation").fit(**MCMC),
    "time": lambda: _years(isdm.IntensityModel).fit("laplace"),
    "occupancy-time": lambda: _years(isdm.OccupancyModel).fit(),
}


def results(fit):
    """What needs no random numbers, by name."""
    tables = {"params": fit.params, "covariance": fit.covariance, "points": fit.predict(sites(4))}
    tables["map"] = fit.map(500).to_dataframe()[["mean", "sd", "lower", "upper"]]
    tables["areas"] = fit.occupancy() if isinstance(fit.model, isdm.OccupancyModel) else fit.abundance(blocks(2))
    tables["response"] = fit.response("height")[::25]
    if fit.model.periods:
        tables |= {"index": fit.index(), "trend": fit.trend().drop(columns=["start", "end"])}
    return {name: table.to_numpy(float).tolist() for name, table in tables.items()} | {"aic": fit.aic}


if __name__ == "__main__":
    warnings.simplefilter("ignore", isdm.FitWarning)
    (folder := FITS / str(VERSION)).mkdir(parents=True)
    for name, case in CASES.items():
        (fit := case()).save(folder / f"{name}.isdm")
        (folder / f"{name}.json").write_text(json.dumps(results(fit)))
