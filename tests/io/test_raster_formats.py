"""Covariates from ASCII grids, the bands of a GeoTIFF, NetCDF and tables of points."""

import pickle

import isdm_core as isdm
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
from pytest import approx

CELLS = np.arange(12.0).reshape(3, 4) / 10 + 100


def values_at(covariates, x, y, name="depth"):
    """What a region holds at points in its own CRS."""
    raster = pickle.loads(pickle.dumps(isdm.Region(covariates=covariates)._region.layers[name].raster))
    places = [map(int, ~raster.transform @ point) for point in zip(x, y, strict=True)]
    return raster.crs, [raster.window(slice(row, row + 1), slice(col, col + 1)).item() for col, row in places]


@pytest.mark.parametrize("name", ["depth.asc", "depth.txt"])
def test_an_ascii_grid_takes_its_crs_from_the_prj(tmp_path, name):
    (tmp_path / "depth.prj").write_text(pyproj.CRS(32614).to_wkt("WKT1_ESRI"))
    head = "ncols 2\nnrows 2\nxllcorner 500000\nyllcorner 4300000\ncellsize 10\nNODATA_value -9999\n"
    (tmp_path / name).write_text(head + "0.1 -9999\n3 4\n")
    crs, values = values_at(tmp_path / name, [500005, 500015], [4300015] * 2)
    assert crs.to_epsg() == 32614 and values[0] == 0.1 and np.isnan(values[1])


def test_a_band_is_picked_by_its_description(tmp_path):
    grid = {"width": 4, "height": 3, "transform": rasterio.Affine(1, 0, 10, 0, -1, 3), "dtype": "float64"}
    with rasterio.open(tmp_path / "a.tif", "w", count=2, **grid) as file:
        file.write(np.stack([CELLS * 0, CELLS]))
        file.descriptions = "slope", "Depth"
    assert values_at({"depth": tmp_path / "a.tif"}, [11.5], [2.5])[1] == [CELLS[0, 1]]
    with pytest.raises(isdm.InputError, match="2 bands"):
        isdm.Region(covariates={"height": tmp_path / "a.tif"})


def netcdf(path, axes, order, form="NETCDF4", crs=None):
    """Two variables, of which `Depth` is `CELLS` packed into integers, with a gap in its first cell."""
    import netCDF4

    with netCDF4.Dataset(path, "w", format=form) as file:
        for name, values in axes.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f4", [name])[:] = values
        file.createVariable("slope", "f4", order)[:] = 0
        depth = file.createVariable("Depth", "i2", order, fill_value=-1)
        depth.scale_factor, depth.add_offset = 0.1, 100.0
        cells = np.ma.masked_equal(CELLS, 100)
        depth[:] = np.ma.resize(cells if depth.shape[-1] == 4 else cells.T, depth.shape)
        if crs:
            file.createVariable("projection", "i4").setncatts(pyproj.CRS(crs).to_cf())
            depth.grid_mapping, file["x"].units, file["y"].units = "projection", "km", "km"
    return path


@pytest.mark.parametrize(
    ("form", "order"), [("NETCDF3_CLASSIC", ["time", "lat", "lon"]), ("NETCDF4", ["lon", "lat"])], ids=str
)
@pytest.mark.parametrize("latitudes", [[50, 51, 52], [52, 51, 50]], ids=str)
def test_netcdf_is_unpacked_in_place_whichever_way_it_runs(tmp_path, form, order, latitudes):
    path = netcdf(tmp_path / "a.nc", {"time": [0], "lat": latitudes, "lon": [1, 2, 3, 4]}, order, form)
    crs, values = values_at({"depth": path}, [1, 2, 4], [latitudes[0], latitudes[0], latitudes[2]])
    assert crs == "EPSG:4326" and values == approx([np.nan, CELLS[0, 1], CELLS[2, 3]], nan_ok=True)
    assert isdm.Region(covariates=path).covariates == ("slope", "Depth")


def test_netcdf_in_a_projection_or_with_choices_left(tmp_path):
    axes = {"time": [0, 1], "y": [4300, 4301, 4302], "x": [500, 501, 502, 503]}
    path = netcdf(tmp_path / "a.nc", axes, ["y", "x"], crs=32614)
    assert values_at({"depth": path}, [501e3], [4302e3]) == ("EPSG:32614", approx([CELLS[2, 1]]))
    with pytest.raises(isdm.InputError, match="Did you mean 'Depth'"):
        isdm.Region(covariates={"dept": path})
    with pytest.raises(isdm.InputError, match="2 steps of 'time'"):
        isdm.Region(covariates={"depth": netcdf(tmp_path / "b.nc", axes, list(axes))})


def test_a_netcdf_file_that_changes_under_a_region_is_noticed(tmp_path):
    axes = {"lat": [50, 51, 52], "lon": [1, 2, 3, 4]}
    region = isdm.Region(covariates={"depth": netcdf(tmp_path / "a.nc", axes, list(axes))})
    netcdf(tmp_path / "a.nc", axes | {"lat": [52, 51, 50]}, list(axes), "NETCDF3_CLASSIC")
    counts = isdm.Counts(pd.DataFrame({"lon": [2, 3], "lat": [51, 52], "count": 1}))
    with pytest.raises(isdm.InputError, match="has changed or gone"):
        isdm.IntensityModel({"s": counts}, "~ depth", region=region)


def test_a_covariate_finds_its_column_under_another_spelling(tmp_path):
    (path := tmp_path / "a.csv").write_text("X;Y;Water Depth\n0;0;1,5\n1;0;2\n0;1;3\n1;1;4\n")
    assert values_at({"water_depth": path}, [0], [0], "water_depth")[1] == [1.5]
