"""Reads any gridded covariate: a file that GDAL reads, a NetCDF file, a `DataArray` or a `Dataset`."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

import geopandas as gpd

from .cf import choose, decode, layers_in
from .data_arrays import array_contents, dataset_contents
from .names import match
from .netcdf import NETCDF_SUFFIXES, netcdf_contents
from .rasters import Raster, described_bands, from_file
from .variables import Group, Variable

if TYPE_CHECKING:
    import xarray as xr

Gridded: TypeAlias = "str | os.PathLike[str] | xr.DataArray | xr.Dataset"


def is_gridded(source: object) -> TypeGuard[Gridded]:
    """Returns whether a covariate's source is a path or an xarray object."""
    return isinstance(source, str | os.PathLike) or _is_array(source) or _is_dataset(source)


def names_in(source: Gridded) -> list[str]:
    """Returns the covariates that a source stands for when it is given alone. An array with no name stands for none."""
    if _is_dataset(source):
        return layers_in(dataset_contents(source))
    if not isinstance(source, str | os.PathLike):
        return [str(source.name)] if source.name else []
    stem = Path(source).stem
    if _is_netcdf(source):
        names = layers_in(netcdf_contents(source))
        # GDAL calls a variable that has no name Band1.
        return [stem] if names == ["Band1"] else names
    bands = described_bands(source)
    return bands if len(bands) > 1 and match(stem, bands, "bands") is None else [stem]


def read_gridded(source: Gridded, name: str) -> Raster | gpd.GeoDataFrame:
    """Returns the layer called `name`, or the only one. A curvilinear grid comes as points, with the column `name`."""
    return from_file(source, name) if is_gdal_file(source) else decode(*variable_in(source, name), name)


def variable_in(source: Gridded, name: str) -> tuple[Variable, Group]:
    """Returns the variable called `name`, or the only one, of a NetCDF file or of an xarray object."""
    if isinstance(source, str | os.PathLike):
        return choose(netcdf_contents(source), name)
    if _is_array(source):
        return array_contents(source, name)
    assert _is_dataset(source)
    chosen = choose(dataset_contents(source), name)[0].name
    return array_contents(source[next(key for key in source.variables if str(key) == chosen)], name, source)


def is_gdal_file(source: Gridded) -> TypeGuard[str | os.PathLike[str]]:
    return isinstance(source, str | os.PathLike) and not _is_netcdf(source)


def _is_netcdf(path: str | os.PathLike[str]) -> bool:
    return Path(path).suffix.lower() in NETCDF_SUFFIXES


def _is_array(source: object) -> TypeGuard["xr.DataArray"]:
    """Returns whether the source is a `DataArray`, without importing xarray, which is slow to import."""
    return "xarray" in sys.modules and isinstance(source, sys.modules["xarray"].DataArray)


def _is_dataset(source: object) -> TypeGuard["xr.Dataset"]:
    return "xarray" in sys.modules and isinstance(source, sys.modules["xarray"].Dataset)
