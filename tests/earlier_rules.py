"""Fits whose input earlier releases read otherwise than this one does. They must open with the numbers that they had.

Run with the release that wrote version 2 of the format, this writes them to `tests/fits/2/earlier-rules/`. They must
never be written again.
"""

import json
import warnings
from pathlib import Path

import geopandas as gpd
import isdm_core as isdm
import numpy as np
import pandas as pd
import shapely

FOLDER = Path(__file__).parent / "fits" / "2" / "earlier-rules"


def _sinusoidal():
    lines = [shapely.LineString([(lon, 44.97), (lon, 45.03)]) for lon in np.linspace(-100.04, -99.96, 6)]
    transects = gpd.GeoDataFrame({"id": range(6)}, geometry=lines, crs=4326)
    seen = pd.DataFrame({"id": np.arange(40) % 6, "distance": np.linspace(1, 9, 40) ** 2})
    boundary = gpd.GeoSeries([shapely.box(-100.1, 44.9, -99.9, 45.1)], crs=4326)
    source = isdm.DistanceSampling(transects, seen, on="id", truncation=100)
    return isdm.IntensityModel({"s": source}, region=isdm.Region(boundary, crs="+proj=sinu +R=6371007.181"))


def _stacked():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"place": np.arange(80) % 40, "year": np.arange(80) // 40, "y": np.arange(80) % 40 * 9.0})
    table = table.assign(x=5.0, found=rng.binomial(4, 0.5, 80) * (rng.random(80) < 0.4))
    return isdm.OccupancyModel({"s": isdm.RepeatVisits(table, "found", visits=4, site=["place", "year"])})


def _flat_file():
    table = pd.DataFrame({"Region.Label": list("AB") * 20, "line": np.arange(40) // 8, "object": np.arange(40) // 2})
    table = table.assign(distbegin=[0, 0, 25, 25, 50, 0, 25, np.nan] * 5, detected=[1, 0] * 20, size=2)
    table["distend"] = table["distbegin"] + 25
    source = isdm.DistanceSampling(table, on="line", distance="distbegin", length=500, breaks=[0, 25, 50, 75])
    return isdm.IntensityModel({"s": source})


def _values():
    table = pd.DataFrame({"count": np.arange(30) % 5 + 1, "span": pd.to_timedelta(np.arange(30) + 9, "min")})
    table = table.assign(z=np.arange(30.0), cover=["wood", "Wood", "heath"] * 10, km=np.arange(30) % 4 + 1)
    sources = {
        "s": isdm.Counts(table, effort="span", units={"z": "ft"}),
        "t": isdm.Counts(table, effort="km", units={"km": "km"}),
    }
    return isdm.IntensityModel(sources, "~ z + cover")


def _records():
    xy = np.random.default_rng(0).uniform(0, 100, (30, 2))
    table = pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "present": np.arange(30) % 2})
    return isdm.IntensityModel({"s": isdm.PresenceOnly(table)}, region=isdm.Region(shapely.box(0, 0, 100, 100)))


CASES = {
    "sinusoidal": _sinusoidal,
    "stacked": _stacked,
    "flat-file": _flat_file,
    "values": _values,
    "records": _records,
}


def results(fit):
    tables = {"params": fit.params, "refitted": fit.model.fit().params}
    tables |= {name: fit.residuals(name)[["observed", "expected"]] for name in fit.model.sources}
    if isinstance(fit.model, isdm.OccupancyModel):
        tables["sites"] = fit.occupancy()
    elif "Region: none" not in str(fit):
        tables["total"] = fit.abundance()
    return {name: table.to_numpy(float).tolist() for name, table in tables.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    FOLDER.mkdir()
    for name, case in CASES.items():
        (fit := case().fit()).save(FOLDER / f"{name}.isdm")
        (FOLDER / f"{name}.json").write_text(json.dumps(results(fit)))
