"""Point records summed into blocks."""

import geopandas as gpd
import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
import shapely
from isdm_core import sum_into_blocks
from pytest import approx

SQUARES = gpd.GeoDataFrame({"name": ["west", "east", "far"]}, geometry=shapely.box([0, 1, 5], 0, [1, 2, 6], 1))
POINTS = pd.DataFrame({"x": [0, 0.5, 1, 2], "y": [0, 0.5, 0.5, 1], "Count": [1, 2, 4, 8], "hours": [0.5, 1, 1, 2]})


def test_a_record_on_an_edge_counts_once_and_one_outside_is_reported():
    with pytest.warns(isdm.InputWarning, match=r"1 record outside every block \(row 9\)"):
        blocks = sum_into_blocks(pd.concat([POINTS, POINTS[:1].assign(x=3).set_axis([9])]), SQUARES, ["count", "hours"])
    assert blocks.drop(columns="geometry").to_dict("list") == {
        "name": ["west", "east", "far"],
        "records": [2, 2, 0],
        "count": [3, 12, 0],
        "hours": [1.5, 3, 0],
    }
    assert list(SQUARES) == ["name", "geometry"]
    with pytest.warns(isdm.InputWarning, match="overlap"):
        assert sum_into_blocks(POINTS, [shapely.box(0, 0, 2, 1)] * 2)["records"].sum() == 4
    with pytest.raises(isdm.InputError, match="none is in a block.*divide them by 1000"):
        sum_into_blocks(POINTS[1:].assign(x=POINTS["x"] * 1000, y=POINTS["y"] * 1000), SQUARES)


@pytest.mark.parametrize("uncounted", ["X", np.nan])
def test_an_uncounted_record_is_never_a_silent_zero(uncounted):
    points = POINTS.assign(Count=[1, uncounted, 4, 8])
    with pytest.raises(isdm.InputError, match="empty or X in row 1"):
        sum_into_blocks(points, SQUARES, "count")
    assert sum_into_blocks(points, SQUARES, "count", missing={"count": 1})["count"][0] == 2
    with pytest.warns(isdm.InputWarning, match="1 record with no value for 'count'"):
        blocks = sum_into_blocks(points, SQUARES, ["count", "hours"], missing="drop")
    assert blocks.loc[0, ["records", "count", "hours"]].tolist() == [1, 1, 0.5]


def test_cells_over_a_region_are_ready_for_counts():
    region = isdm.Region(shapely.box(5e5, 43e5, 503e3, 4302e3), crs=32614, units="km")
    points = gpd.GeoDataFrame(geometry=shapely.points([[5e5, 43e5], [501e3, 4301e3], [503e3, 4302e3]]), crs=32614)
    cells = sum_into_blocks(points.to_crs(4326), 2, region=region)
    assert cells["records"].tolist() == [2, 1] and cells.area.tolist() == [4e6, 2e6]
    fit = isdm.IntensityModel({"cells": isdm.Counts(cells, "records", bias="~ 0")}, region=region).fit()
    assert fit.abundance()["estimate"].item() == approx(3)
    with pytest.raises(isdm.InputError, match="need a region"):
        sum_into_blocks(points, 2)


def test_blocks_may_cross_the_antimeridian():
    blocks = gpd.GeoDataFrame(geometry=[shapely.Polygon([(179, 0), (-179, 0), (-179, 1), (179, 1)])], crs=4326)
    assert sum_into_blocks(pd.DataFrame({"lon": [179.5, -179.5], "lat": 0.5}), blocks)["records"][0] == 2
