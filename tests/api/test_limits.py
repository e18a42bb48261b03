"""Work that is too large is refused before it starts, with its size."""

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from rasterio.transform import Affine
from scenes import CRS, blocks

STATE = shapely.box(0, 0, 450_000, 260_000)
PLACES = pd.DataFrame({"x": [1e4, 2e5, 3e5], "y": [1e4, 2e5, 9e4], "count": 1})


def statewide(field=None, source=None, layers=None, formula="~ 1", boundary=STATE):
    area = isdm.Region(boundary, layers, crs=CRS)
    return isdm.IntensityModel({"s": source or isdm.Counts(PLACES)}, formula, region=area, field=field)


@pytest.fixture
def metre(tmp_path):
    """A raster of 1 m cells over the state, which takes no room since it is sparse."""
    size = {"width": 450_000, "height": 260_000, "count": 1, "blockxsize": 4096, "blockysize": 4096}
    options = {"dtype": "uint8", "tiled": True, "sparse_ok": True, "bigtiff": "yes", "crs": CRS}
    with rasterio.open(tmp_path / "m.tif", "w", "GTiff", transform=Affine(1, 0, 0, 0, -1, 260_000), **size, **options):
        return {"a": tmp_path / "m.tif"}


MANY = pd.DataFrame({"a": np.arange(50_000) % 400, "b": np.arange(50_000) % 399, "c": np.arange(50_000), "count": 1})
LIMITS = {
    "a lattice": (lambda _: statewide(isdm.CAR(1)), "about 1.2e.11 values, and the limit is 5e.06. It is in m"),
    "a thin lattice": (
        lambda _: statewide(isdm.CAR(0.02), boundary=shapely.box(0, 0, 450_000, 1e-4)),
        "limit is 5e.06",
    ),
    "a mesh": (lambda _: statewide(isdm.Matern(spacing=1)), "limit is 5e.06"),
    "sites": (
        lambda _: isdm.OccupancyModel({"s": isdm.Counts(PLACES)}, region=isdm.Region(STATE), sites=1),
        "limit is 5e.06",
    ),
    "a map": (lambda _: statewide().fit().map(1), "1.2e.11 cells, and the limit is 2e.08"),
    "nodes": (
        lambda metre: statewide(None, isdm.Counts(PLACES, radius=9e3), metre, "~ a"),
        "cells, and the limit is 2e.08",
    ),
    "records": (
        lambda metre: statewide(None, isdm.PresenceOnly(PLACES), metre, "~ a"),
        "searched area covers about 1.2e.11",
    ),
    "a total": (
        lambda metre: statewide(layers=metre, formula="~ a").fit(fixed={"intensity.a": 0}).abundance(),
        "limit is 1e.10",
    ),
    "a footprint": (lambda metre: isdm.Region(covariates=metre).area, "give the Region a boundary"),
    "classes": (
        lambda _: isdm.IntensityModel({"s": isdm.Counts(MANY)}, "~ C(a):C(b)"),
        "159,601 columns, and the limit is 1,000",
    ),
    "made classes": (lambda _: isdm.IntensityModel({"s": isdm.Counts(MANY)}, "~ C(c * 2)"), "limit is 1,000"),
    "splines": (
        lambda _: isdm.IntensityModel({"s": isdm.Counts(MANY)}, "~ bs(a, df=150):bs(b, df=150)"),
        "limit is 1,000",
    ),
    "terms": (
        lambda _: isdm.IntensityModel({"s": isdm.Counts(blocks(2, count=1))}, "~ (a + b + c + d) ** 9"),
        "2,000 terms",
    ),
}


@pytest.mark.parametrize("limit", LIMITS)
def test_past_a_limit_the_refusal_gives_the_estimate(limit, metre):
    with pytest.raises(isdm.InputError, match=LIMITS[limit][1]):
        LIMITS[limit][0](metre)
