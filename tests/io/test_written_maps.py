"""Exported maps open in GDAL, and as covariates, where they belong."""

from functools import cache

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
from isdm_core.io.gridded import read_gridded
from isdm_core.io.output import map_writer
from pytest import approx
from rasterio.transform import Affine

UTM_KM = "+proj=utm +zone=9 +datum=WGS84 +units=km"
EQUAL_EARTH = "+proj=eqearth +lon_0=20 +datum=WGS84"
SYSTEMS = {
    "metres": "EPSG:32609",
    "km": UTM_KM,
    "survey feet": "EPSG:2263",
    "feet": "EPSG:2222",
    "northing first": "EPSG:3035",
    "grads": "EPSG:27572",
    "azimuthal": "+proj=laea +lat_0=-41.5 +lon_0=173.2 +datum=WGS84",
    "azimuthal in km": "+proj=laea +lat_0=52 +lon_0=10 +x_0=4321000 +y_0=3210000 +datum=WGS84 +units=km",
    "cylindrical": "+proj=cea +lat_ts=30 +lon_0=150 +datum=WGS84",
    "Albers in km": "+proj=aea +lat_0=50 +lon_0=-154 +lat_1=55 +lat_2=65 +datum=NAD83 +units=km",
    "not in CF": EQUAL_EARTH,
    "none": None,
}
TRANSFORM = Affine(2, 0, 200, 0, -3, 5600)


def map_of(crs, rows=3, columns=4, transform=TRANSFORM):
    """A map in the form that `Fit.map` returns."""
    coords = {
        "y": transform.f + transform.e * (np.arange(rows) + 0.5),
        "x": transform.c + transform.a * (np.arange(columns) + 0.5),
    }
    attrs, each = {"units": "per ha", "relative": 0, "transform": transform[:6]}, {}
    if crs is not None:
        attrs["crs"], each["grid_mapping"] = pyproj.CRS(crs).to_wkt(), "spatial_ref"
        coords["spatial_ref"] = ((), 0, {"crs_wkt": attrs["crs"]})
    values = np.arange(1.0, rows * columns + 1).reshape(rows, columns)
    return xr.Dataset({"mean": (("y", "x"), values, each), "sd": (("y", "x"), values / 2, each)}, coords, attrs)


def written(dataset, path):
    map_writer(path)(dataset, path)
    return path


@cache
def to_degrees(definition):
    return pyproj.Transformer.from_crs(definition, "+proj=longlat +ellps=WGS84", always_xy=True)


def degrees(crs, x=201, y=5599):
    return to_degrees(pyproj.CRS(crs).srs).transform(x, y) if crs else None


@pytest.mark.parametrize("suffix", [".tif", ".nc"])
@pytest.mark.parametrize("system", SYSTEMS)
def test_a_map_of_any_shape_opens_where_it_belongs(tmp_path, system, suffix):
    place = approx(degrees(SYSTEMS[system]), abs=1e-8)
    for shape in [(3, 4), (1, 4), (3, 1), (1, 1)]:
        dataset = map_of(SYSTEMS[system], *shape)
        path = written(dataset, tmp_path / f"map{suffix}")
        with rasterio.open(path if suffix == ".tif" else f'NETCDF:"{path}":mean') as file:
            assert file.transform[:6] == approx(TRANSFORM[:6]) and degrees(file.crs and file.crs.to_wkt()) == place
            np.testing.assert_array_equal(file.read(1), dataset["mean"])
        for source in (path, dataset):
            raster = read_gridded(source, "mean")
            assert raster.transform[:6] == approx(TRANSFORM[:6]) and degrees(raster.crs) == place
            np.testing.assert_array_equal(raster.window(slice(0, shape[0]), slice(0, shape[1])), dataset["mean"])
        xr.testing.assert_identical(dataset, map_of(SYSTEMS[system], *shape))
    assert not list(tmp_path.glob(".*"))


@pytest.mark.parametrize(
    ("crs", "units", "easting"),
    [("EPSG:32609", "m", 5e5), (UTM_KM, "km", 500), ("EPSG:2263", "0.304800609601219 m", 984250)],
)
def test_the_cf_parameters_alone_place_a_map(tmp_path, crs, units, easting):
    dataset = xr.load_dataset(written(map_of(crs), tmp_path / "map.nc")).drop_encoding().drop_attrs(deep=False)
    mapping = dataset["spatial_ref"].attrs
    assert dataset["x"].units == units and mapping["false_easting"] == approx(easting)
    del mapping["crs_wkt"], mapping["spatial_ref"], mapping["GeoTransform"]
    raster = read_gridded(dataset, "mean")
    assert degrees(raster.crs, *raster.transform @ (0, 0)) == approx(degrees(crs, 200, 5600), abs=1e-8)


def test_a_new_map_does_not_inherit_the_crs_kept_beside_an_old_one(tmp_path):
    written(map_of(EQUAL_EARTH), tmp_path / "map.tif")
    with rasterio.open(written(map_of("EPSG:32609"), tmp_path / "map.tif")) as file:
        assert file.crs == "EPSG:32609"


@pytest.mark.parametrize(("crs", "units"), [(UTM_KM, "1000 m"), ("EPSG:2263", "0.304800609601219 m")])
def test_a_map_with_its_false_origin_in_metres_beside_its_wkt_stays_in_place(tmp_path, crs, units):
    dataset = map_of(crs).reset_coords("spatial_ref")
    dataset["spatial_ref"].attrs = pyproj.CRS(crs).to_cf()
    for axis in "xy":
        dataset[axis].attrs = {"axis": axis.upper(), "units": units}
    dataset.to_netcdf(tmp_path / "map.nc", engine="scipy")
    raster = read_gridded(tmp_path / "map.nc", "mean")
    assert raster.transform == TRANSFORM and raster.crs == pyproj.CRS(crs)
