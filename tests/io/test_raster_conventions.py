"""A file, a DataArray and a Dataset of the same data give the same layer, in each CF and GDAL convention."""

import pickle
import tempfile
from functools import cache
from pathlib import Path

import isdm_core as isdm
import netCDF4
import numpy as np
import pyproj
import pytest
import rasterio
import rasterio.shutil
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from isdm_core.io.gridded import names_in, read_gridded
from pytest import approx
from rasterio.transform import Affine

pytestmark = pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")

NAN = np.nan
UTM = pyproj.CRS(32614)
DEGREES = {"lat": ([51.5, 50.5], {}), "lon": ([0.5, 1.5], {})}
NORTH_UP = Affine(100, 0, 5e5, 0, -100, 4e6)
ROTATED = Affine(80, 60, 5e5, 60, -80, 4e6)


def cells(raster):
    return pickle.loads(pickle.dumps(raster)).window(*(slice(0, size) for size in raster.shape))


def write(path, stored, attrs=(), axes=DEGREES, others=()):
    """A file whose variable `z` holds exactly these numbers. `others` maps names to dimensions, values, attributes."""
    with netCDF4.Dataset(path, "w") as file:
        for name, size in zip(axes, stored.shape, strict=True):
            file.createDimension(name, size)
        file.createDimension("ends", 2)
        variables = {name: ((name,), *axis) for name, axis in axes.items() if axis}
        for name, (dimensions, values, own) in (variables | dict(others) | {"z": (tuple(axes), stored, attrs)}).items():
            values, own = np.asarray(values), dict(own)
            variable = file.createVariable(name, values.dtype, dimensions, fill_value=own.pop("_FillValue", None))
            variable.set_auto_maskandscale(False)
            variable.setncatts(own)
            variable[...] = values
    return path


def every_form(path):
    """What is read from the file, and from its Dataset and DataArray however xarray has decoded them."""
    sources = [path]
    for options in ({}, {"decode_cf": False}, {"mask_and_scale": False}, {"decode_coords": "all"}):
        dataset = xr.load_dataset(path, **options)
        sources += [dataset, dataset["z"]] if options != {"decode_cf": False} else [dataset]
    assert all(names_in(source) == ["z"] for source in sources)
    return [read_gridded(source, "z") for source in sources]


def square(dtype, *numbers):
    return np.array(numbers, dtype).reshape(2, 2)


@cache
def to_degrees(definition):
    return pyproj.Transformer.from_crs(definition, 4326, always_xy=True)


def centre(raster):
    middle = raster.transform @ (raster.shape[1] / 2, raster.shape[0] / 2)
    return to_degrees(raster.crs.srs).transform(*middle)


PACKED = {"scale_factor": 0.01, "add_offset": 5.0}
VALUES = {
    "packed": (square("i2", 0, 100, -1, 7), PACKED | {"_FillValue": np.int16(-1)}, [5, 6, NAN, 5.07]),
    "several missing values": (square("i2", 1, -8, -9, 2), {"missing_value": np.int16([-8, -9])}, [1, NAN, NAN, 2]),
    "nodata when packed": (square("i2", 0, 100, -1, 7), PACKED | {"nodata": -1}, [5, 6, NAN, 5.07]),
    "missing value in double": (square("f4", 1, 2, 3, 1e20), {"missing_value": 1e20}, [1, 2, 3, NAN]),
    "unsigned missing value": (
        square("i1", 1, -56, -1, 0),
        {"_Unsigned": "true", "missing_value": np.int8(-1)},
        [1, 200, NAN, 0],
    ),
    "nodatavals": (square("i2", 1, 2, 3, -9), {"nodatavals": [-9.0]}, [1, 2, 3, NAN]),
    "nodata as text": (square("f4", 1, 2, 3, -99), {"nodata": "-99."}, [1, 2, 3, NAN]),
    "single precision": (
        square("f4", 1, 2, -9999.9, -3.4028235e38),
        {"nodata": [-9999.9, -3.40282e38]},
        [1, 2, NAN, NAN],
    ),
    "unsigned": (square("i1", 1, -56, -1, 0), {"_Unsigned": "true", "_FillValue": np.int8(-1)}, [1, 200, NAN, 0]),
    "unsigned and packed": (
        square("i2", 0, -25536, -2, 100),
        PACKED | {"_Unsigned": "true", "valid_range": np.int16([0, -6])},
        [5, 405, NAN, 6],
    ),
    "unsigned by its range": (square("i1", 1, -56, -1, 0), {"valid_range": np.int16([0, 250])}, [1, 200, NAN, 0]),
    "signed": (square("u1", 1, 255, 128, 0), {"_Unsigned": "false"}, [1, -1, -128, 0]),
    "every byte": (square("u1", 0, 1, 254, 255), {}, [0, 1, 254, 255]),
    "every signed byte": (square("i1", 0, 1, -127, -128), {}, [0, 1, -127, -128]),
    "default fill": (square("i2", 0, 100, -32767, 7), PACKED, [5, 6, NAN, 5.07]),
    "default fill replaced": (square("i2", 0, 1, -32767, 7), {"_FillValue": np.int16(7)}, [0, 1, -32767, NAN]),
    "default float fill": (square("f4", 0, 1, 9.96921e36, 7), {}, [0, 1, NAN, 7]),
    "range": (square("f4", 0.1, 0.7, 0.8, 0), {"valid_min": 0.1, "valid_max": 0.7}, [0.1, 0.7, NAN, NAN]),
    "stored range": (square("i2", 0, 100, 101, -1), PACKED | {"valid_range": np.int16([0, 100])}, [5, 6, NAN, NAN]),
    "unpacked range": (square("i2", 0, 100, 101, 7), PACKED | {"valid_range": np.float32([5, 6])}, [5, 6, NAN, 5.07]),
    "stored range as floats": (square("i2", 0, 100, 2000, -1), PACKED | {"valid_range": [0.0, 1e3]}, [5, 6, NAN, NAN]),
    "unpacked range as integers": (square("i2", 0, 100, 50, 900), PACKED | {"valid_range": [5, 6]}, [5, 6, 5.5, NAN]),
    "negative scale": (square("i2", 1, 2, 3, 4), {"scale_factor": -0.5, "valid_min": -1.5}, [-0.5, -1, -1.5, NAN]),
}


@pytest.mark.parametrize("case", VALUES)
def test_stored_numbers_become_the_same_values(tmp_path, case):
    stored, attrs, right = VALUES[case]
    by_hand = xr.DataArray(stored, {name: axis[0] for name, axis in DEGREES.items()}, attrs=attrs)
    for raster in [*every_form(write(tmp_path / "a.nc", stored, attrs)), read_gridded(by_hand, "z")]:
        assert cells(raster).ravel() == approx(right, nan_ok=True)


@given(st.data())
def test_any_mixture_of_conventions_gives_one_result(data):
    rng = np.random.default_rng(data.draw(st.integers(0, 1000)))
    stored, attrs = rng.integers(0, 100, (5, 6)).astype(data.draw(st.sampled_from(["u1", "i2", "i4", "f4"]))), {}
    right = stored.astype(float)
    for key in data.draw(st.sets(st.sampled_from(["_FillValue", "missing_value", "nodata", "valid_max"]))):
        attrs[key] = stored[0, len(attrs)]
        right[stored > attrs[key] if key == "valid_max" else stored == attrs[key]] = NAN
    if stored.dtype.kind != "f" and (real := data.draw(st.sampled_from([None, np.float32, np.float64]))):
        attrs |= {"scale_factor": real(0.02), "add_offset": real(273.15)}
        right = right * 0.02 + 273.15
    west, step = data.draw(st.sampled_from([-0.25, 10, 179.75])), 1 / 12
    lon, lat = west + step * (np.arange(6) + 0.5), 40 + step * (np.arange(5) + 0.5)
    held = np.float32 if data.draw(st.booleans()) else np.float64
    axes = {
        "j": (held(lat), {"standard_name": "latitude"}),
        "i": (held(lon % 360 if data.draw(st.booleans()) else (lon + 180) % 360 - 180), {"units": "degrees_east"}),
    }
    for position, name in enumerate(axes):
        if data.draw(st.booleans()):
            axes[name], stored = (axes[name][0][::-1], axes[name][1]), np.flip(stored, position)
    if data.draw(st.booleans()):
        axes, stored = dict(reversed(axes.items())), stored.T
    if data.draw(st.booleans()):
        axes, stored = {"depth": ([5.0], {})} | axes, stored[None]
    with tempfile.TemporaryDirectory() as folder:
        for raster in every_form(write(Path(folder, "a.nc"), stored, attrs, axes)):
            columns, rows = np.floor(~raster.transform @ np.meshgrid(lon, lat)).astype(int)
            assert raster.crs == "EPSG:4326" and raster.edges == (None, None)
            np.testing.assert_allclose(cells(raster)[rows, columns], right, rtol=1e-6)


def test_a_valid_range_that_outlived_its_units_does_not_silently_make_gaps():
    def layer(values, valid):
        return xr.DataArray(values, {"y": range(10), "x": range(10)}, name="z", attrs={"valid_range": valid})

    kelvin = np.linspace(280, 300, 100).reshape(10, 10)
    assert cells(read_gridded(layer(kelvin, np.uint16([7500, 65535])), "z")) == approx(kelvin)
    with pytest.warns(isdm.InputWarning, match="holds none of its values"):
        assert cells(read_gridded(layer(kelvin - 273, [150.0, 400.0]), "z")) == approx(kelvin - 273)
    with pytest.warns(isdm.InputWarning, match="makes gaps of 50 cells"):
        read_gridded(layer(kelvin, [0.0, 290.0]), "z")


def test_days_stay_days(tmp_path):
    path = write(tmp_path / "a.nc", square("f4", 100, 150, 200, 250), {"units": "days"})
    assert cells(read_gridded(xr.load_dataset(path, decode_timedelta=True), "z")).ravel() == approx(
        [100, 150, 200, 250]
    )


EARTH = {"semi_major_axis": 6378137.0, "inverse_flattening": 298.257223563}
LAEA = EARTH | {
    "grid_mapping_name": "lambert_azimuthal_equal_area",
    "longitude_of_projection_origin": np.float32(10),
    "latitude_of_projection_origin": np.float32(52),
}
CONE = EARTH | {"longitude_of_central_meridian": 10, "latitude_of_projection_origin": 52, "standard_parallel": 45}
EUROPE = pyproj.CRS(3035)
POLE = {"grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_latitude": 38}
MAPPINGS = {
    "no WKT": (LAEA, "m", (0, 0)),
    "false origin in km": (LAEA | {"false_easting": 4321, "false_northing": 3210}, "km", (4321, 3210)),
    "false origin left in m": (LAEA | {"false_easting": 4321e3, "false_northing": 3210e3}, "1000 m", (4321, 3210)),
    "false origin in feet": (LAEA | {"false_easting": 1e6}, "US_survey_foot", (1e6, 0)),
    "one standard parallel": (CONE | {"grid_mapping_name": "lambert_conformal_conic"}, "m", (0, 0)),
    "crs_wkt": (EUROPE.to_cf(), "kilometres", (4321, 3210)),
    "spatial_ref": ({"spatial_ref": EUROPE.to_wkt("WKT1_GDAL")}, "ft", (4321e3 / 0.3048, 3210e3 / 0.3048)),
    "esri_pe_string": ({"esri_pe_string": EUROPE.to_wkt("WKT1_ESRI")}, "Meter", (4321e3, 3210e3)),
    "a code": ({"epsg_code": np.int32(3035)}, "", (4321e3, 3210e3)),
    "PROJ in km": ({"proj4": "+proj=laea +lat_0=52 +lon_0=10 +x_0=5000 +datum=WGS84 +units=km"}, "m", (5000, 0)),
    "terra's metres": (
        {"proj4": "+proj=laea +lat_0=52 +lon_0=10 +x_0=5000 +datum=WGS84 +units=km", "geotransform": "4 1 0 1 0 -1"},
        "meter",
        (5, 0),
    ),
    "rotated pole": (POLE | {"grid_north_pole_longitude": -170}, "degrees", (0, 0)),
}


def projected(path, mapping, units, middle, reference="projection"):
    axes = {
        name: (at + np.array([-0.5, 0.5]), {"axis": axis, "units": units})
        for name, axis, at in zip(["across", "up"], "XY", middle, strict=True)
    }
    others = {"projection": ((), 0, mapping), "wgs84": ((), 0, {"grid_mapping_name": "latitude_longitude"})}
    return write(path, square("f4", 1, 2, 3, 4), {"grid_mapping": reference}, axes, others)


@pytest.mark.parametrize("case", MAPPINGS)
def test_a_grid_mapping_puts_the_grid_in_its_place(tmp_path, case):
    for raster in every_form(projected(tmp_path / "a.nc", *MAPPINGS[case])):
        assert centre(raster) == approx((10, 52), abs=1e-7) and cells(raster).tolist() == [[1, 3], [2, 4]]


def test_the_extended_form_gives_the_mapping_of_the_axes(tmp_path):
    path = projected(tmp_path / "a.nc", LAEA, "m", (0, 0), "wgs84: lat lon projection: across up")
    assert centre(read_gridded(path, "z")) == approx((10, 52))


def test_a_lost_or_unreadable_grid_mapping_is_never_silent(tmp_path):
    array = xr.load_dataset(path := projected(tmp_path / "a.nc", LAEA, "km", (0, 0)))["z"]
    with pytest.warns(isdm.InputWarning, match="names the grid mapping 'projection'"):
        read_gridded(array.assign_coords(up=array["up"].copy(data=[7.0, 8.0])), "z")
    path.unlink()
    with pytest.warns(isdm.InputWarning, match="decode_coords='all'"):
        assert read_gridded(array, "z").crs is None
    with pytest.raises(isdm.InputError, match="rotated pole"):
        read_gridded(xr.DataArray(np.ones((2, 2)), {"rlat": [0, 1], "rlon": [0, 1]}), "z")
    with pytest.raises(isdm.InputError, match="lacks 'grid_north_pole_longitude'"):
        read_gridded(projected(path, POLE, "degrees", (0, 0)), "z")


def test_axes_with_a_unit_and_no_crs_are_converted_to_the_regions():
    axes = {"y": ("y", [4000.5, 4001.5], {"units": "km"}), "x": ("x", [500.5, 501.5], {"units": "km"})}
    raster = read_gridded(xr.DataArray(np.ones((2, 2)), axes), "z")
    assert raster.taken_to_be_in(UTM, 1000).transform == Affine(1000, 0, 5e5, 0, 1000, 4e6)
    assert raster.taken_to_be_in(None, 1000).transform == Affine(1, 0, 500, 0, 1, 4000)


def test_cell_bounds_give_the_edges(tmp_path):
    axes = DEGREES | {"lat": ([51.5, 50.5], {"bounds": "lat_bnds"})}
    others = {"lat_bnds": (("lat", "ends"), [[54.0, 51], [51, 50]], {})}
    for raster in every_form(write(tmp_path / "a.nc", square("f4", 1, 2, 3, 4), {}, axes, others)):
        assert raster.transform == Affine(1, 0, 0, 0, -2, 54) and raster.edges[1] == approx([0, 1.5, 2])


def test_columns_are_put_in_order_in_any_window(tmp_path):
    axes = DEGREES | {"lon": ([0.5, 1.5, 3.5, 356.5, 357.5, 358.5, 359.5], {})}
    for raster in every_form(write(tmp_path / "a.nc", np.arange(14.0).reshape(2, 7), {}, axes)):
        assert raster.transform == Affine(1, 0, -4, 0, -1, 52)
        assert raster.window(slice(1, 2), slice(2, 8)).ravel() == approx([12, 13, 7, 8, NAN, 9], nan_ok=True)


def test_a_curvilinear_grid_is_points_unless_it_only_repeats_two_axes(tmp_path):
    def ocean(lon):
        others = {"lon_rho": (("eta", "xi"), lon, {}), "lat_rho": (("eta", "xi"), [[50.0, 50], [51, 51]], {})}
        attrs = {"coordinates": "lon_rho lat_rho", "_FillValue": np.float32(4)}
        return every_form(write(tmp_path / "a.nc", square("f4", 1, 2, 3, 4), attrs, {"eta": None, "xi": None}, others))

    for points in ocean([[350.0, 351], [350.5, 351.5]]):
        assert points.crs == "EPSG:4326" and points.geometry.x.tolist() == [-10, -9, -9.5, -8.5]
        assert points["z"].tolist() == approx([1, 2, 3, NAN], nan_ok=True)
    for raster in ocean([[3.0, 4], [3, 4]]):
        assert raster.transform == Affine(1, 0, 2.5, 0, 1, 49.5)


def test_longitudes_and_latitudes_place_a_grid_only_if_its_axes_cannot():
    planes = {"lon": (("y", "x"), [[3.0, 4], [3.5, 4.5]]), "lat": (("y", "x"), [[50.0, 50], [51, 51]])}
    numbered = xr.Dataset(planes | {"z": (("y", "x"), np.ones((2, 2)))}, {"y": [0, 1], "x": [0, 1]})
    assert names_in(numbered) == ["z"] and read_gridded(numbered, "z").geometry.x.tolist() == [3, 4, 3.5, 4.5]
    in_metres = numbered.assign_coords(y=[50, 150], x=[50, 150])
    assert read_gridded(in_metres, "z").transform == Affine.scale(100)
    assert names_in(in_metres.assign_attrs(crs="EPSG:32631")) == ["lon", "lat", "z"]


def test_variables_in_groups_find_their_axes_and_mapping_towards_the_root(tmp_path):
    root = xr.Dataset({"utm": ((), 0, UTM.to_cf())}, {"y": [50.0, 150], "x": [50.0, 150]})
    root.to_netcdf(path := tmp_path / "a.nc")
    with netCDF4.Dataset(path, "a") as file:
        for number, place in enumerate(["/may/rain", "/june/rain", "/june/soil/clay"]):
            variable = file.createVariable(place, "f4", ("y", "x"))
            variable[:], variable.grid_mapping = number, "/utm" if number else "utm"
    assert names_in(path) == ["may_rain", "june_rain", "clay"]
    for number, name in enumerate(names_in(path)):
        assert read_gridded(path, name).crs == UTM and (cells(read_gridded(path, name)) == number).all()


def test_a_stack_as_rioxarray_gives_it():
    mapping = ((), 0, {"crs_wkt": UTM.to_wkt(), "GeoTransform": "0 1 0 0 0 -1"})
    coords = {"band": [1, 2], "y": [3999950.0, 3999850], "x": [500050.0, 500150], "spatial_ref": mapping}
    attrs = {"long_name": ("slope", "z"), "scales": (1.0, 0.5), "add_offset": 1.0, "_FillValue": 7}
    stack = xr.DataArray(np.arange(8, dtype="u2").reshape(2, 2, 2), coords, ("band", "y", "x"), attrs=attrs)
    for array in (stack, stack.sel(band=[2]), stack.sel(band=2)):
        raster = read_gridded(array, "z")
        assert raster.transform == NORTH_UP and cells(raster).ravel() == approx([3, 3.5, 4, NAN], nan_ok=True)
    with pytest.raises(isdm.InputError, match="2 steps of 'band'"):
        read_gridded(stack, "height")


def geotiff(path, bands, crs=UTM, transform=NORTH_UP, **options):
    with rasterio.open(path, "w", "GTiff", 2, 2, len(bands), crs, transform, bands[0].dtype, **options) as file:
        file.write(np.stack(bands))
    return path


def test_a_rotated_grid_keeps_its_rotation(tmp_path):
    values = square("f4", 1, 2, 3, 4)
    mapping = ((), 0, {"crs_wkt": UTM.to_wkt(), "GeoTransform": " ".join(map(str, ROTATED.to_gdal()))})
    bare = xr.DataArray(values, {"spatial_ref": mapping}, ("y", "x"))
    xc, yc = ROTATED @ np.meshgrid([0.5, 1.5], [0.5, 1.5])
    placed = bare.assign_coords(xc=(("y", "x"), xc), yc=(("y", "x"), yc))
    rasterio.shutil.copy(geotiff(tmp_path / "a.tif", [values], transform=ROTATED), tmp_path / "a.nc", driver="netCDF")
    for source in (tmp_path / "a.tif", tmp_path / "a.nc", bare, placed):
        raster = read_gridded(source, "z")
        assert raster.transform[:6] == approx(ROTATED[:6]) and (cells(raster) == values).all()
    assert read_gridded(placed.isel(x=[1]), "z").transform[:6] == approx((80, 60, 500080, 60, -80, 4000060))


def test_gdal_translates_a_geotiff_to_the_same_layer(tmp_path):
    with rasterio.open(geotiff(tmp_path / "a.tif", [square("u1", 1, 200, 255, 9)], nodata=9), "r+") as file:
        file.scales, file.offsets = [0.5], [10]
        file.update_tags(AREA_OR_POINT="Point")
    rasterio.shutil.copy(tmp_path / "a.tif", tmp_path / "a.nc", driver="netCDF")
    for source in (tmp_path / "a.tif", tmp_path / "a.nc", xr.load_dataset(tmp_path / "a.nc")["Band1"]):
        raster = read_gridded(source, "z")
        columns, rows = np.floor(~raster.transform @ (NORTH_UP @ np.meshgrid([0.1, 1.9], [0.1, 1.9]))).astype(int)
        assert raster.crs == UTM and cells(raster)[rows, columns].ravel() == approx(
            [10.5, 110, 137.5, NAN], nan_ok=True
        )


@pytest.mark.parametrize("dtype", ["u1", "f4"])
def test_an_alpha_band_and_nodata_both_make_gaps(tmp_path, dtype):
    path = geotiff(
        tmp_path / "z.tif", [square(dtype, 1, 2, 3, 4), square(dtype, 255, 0, 9, 255)], nodata=4, alpha="YES"
    )
    assert names_in(path) == ["z"] and cells(read_gridded(path, "z")).ravel() == approx([1, NAN, 3, NAN], nan_ok=True)


def test_a_stored_mask_and_nodata_both_make_gaps(tmp_path):
    with rasterio.open(path := geotiff(tmp_path / "a.tif", [square("i2", 1, 2, 3, 4)], nodata=4), "r+") as file:
        file.write_mask(square("u1", 255, 0, 255, 255))
    assert cells(read_gridded(path, "z")).ravel() == approx([1, NAN, 3, NAN], nan_ok=True)


def test_four_described_bands_of_bytes_are_four_covariates(tmp_path):
    with rasterio.open(path := geotiff(tmp_path / "a.tif", [square("u1", 0, 1, 2, 3)] * 4), "r+") as file:
        file.descriptions = "forest", "crops", "water", "towns"
    region = isdm.Region(covariates=path)
    assert region.covariates == ("forest", "crops", "water", "towns") and region.area == approx(4e4)


def test_a_placeholder_is_no_crs_and_a_local_one_yields_to_the_regions(tmp_path):
    def read(name):
        crs = f'LOCAL_CS["{name}",UNIT["metre",1]]'
        return read_gridded(geotiff(tmp_path / "a.tif", [square("u1", 1, 2, 3, 4)], crs), "z")

    assert read("Undefined Cartesian SRS").crs is None
    assert read("Plot grid").taken_to_be_in(None, 1).crs.name == "Plot grid"
    assert read("Plot grid").taken_to_be_in(UTM, 1).crs is None
    assert read("Nonearth").taken_to_be_in(pyproj.CRS(2263), 1).transform.a == approx(
        read("Nonearth").transform.a * 3937 / 1200
    )


@pytest.mark.parametrize("name", ["Undefined geographic SRS", "GCS_Undefined_geographic_SRS"])
def test_a_geographic_placeholder_is_no_crs_in_either_spelling(name):
    crs = f'GEOGCS["{name}",DATUM["unknown",SPHEROID["unknown",6378137,298.257223563]],UNIT["degree",0.01745329252]]'
    array = xr.DataArray(np.ones((2, 2)), {"y": [1.5, 0.5], "x": [0.5, 1.5]}, attrs={"crs_wkt": crs})
    assert read_gridded(array, "z").crs is None


def test_control_points_alone_do_not_place_a_raster(tmp_path):
    points = [rasterio.control.GroundControlPoint(row, col, 5e5 + col, 4e6 - row) for row, col in np.ndindex(2, 2)]
    with pytest.raises(isdm.InputError, match="control points"):
        read_gridded(geotiff(tmp_path / "a.tif", [square("u1", 1, 2, 3, 4)], transform=None, gcps=points), "z")
