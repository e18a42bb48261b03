"""Rasters in NetCDF files, classic or NetCDF-4, by the CF conventions."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyproj

from ..arrays import Floats
from ..errors import InputError, quoted, suggestion
from .names import folded, match
from .rasters import Raster, Stamp, transform_of
from .tables import LATITUDES, LONGITUDES, existing, parse_crs

NETCDF_SUFFIXES = frozenset({".nc", ".nc4", ".cdf", ".netcdf"})
_AXES = {
    "x": ("x", "easting", "projectionxcoordinate", "gridlongitude", "degreeseast", *LONGITUDES),
    "y": ("y", "northing", "projectionycoordinate", "gridlatitude", "degreesnorth", *LATITUDES),
}
_LIBRARY = threading.Lock()
"""The NetCDF library is not safe to call from two threads."""


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    import netCDF4

    try:
        with _LIBRARY, netCDF4.Dataset(path) as file:
            yield file
    except (OSError, RuntimeError) as error:
        raise InputError(f"cannot read '{path}' as NetCDF: {error}") from error


@dataclass(frozen=True)
class _Variable:
    stamp: Stamp
    name: str
    x: str
    y: str

    def __call__(self, rows: slice, columns: slice) -> Floats:
        with _opened(self.stamp.unchanged_path()) as file:
            order = (variable := file[self.name]).dimensions
            # The library masks fill values and those outside the valid range, and applies the scale and offset.
            values = variable[tuple({self.y: rows, self.x: columns}.get(dimension, 0) for dimension in order)]
        values = np.ma.filled(values.astype(float), np.nan)
        return values if order.index(self.y) < order.index(self.x) else values.T


def variables_in(path: Any) -> list[str]:
    with _opened(existing(path)) as file:
        return list(_gridded(file))


def from_netcdf(path: Any, name: str) -> Raster:
    """The variable called `name`, or the file's only one."""
    path = existing(path).resolve()
    with _opened(path) as file:
        gridded = _gridded(file)
        chosen = next(iter(gridded)) if len(gridded) == 1 else match(name, gridded, "variables")
        if chosen is None:
            raise InputError(
                f"'{path}' has several variables, and none is called '{name}'. Name the covariate as the one to use. "
                + suggestion(name, gridded)
            )
        variable, (x, y) = file[chosen], gridded[chosen]
        for dimension, size in zip(variable.dimensions, variable.shape, strict=True):
            if size != 1 and dimension not in (x, y):
                raise InputError(
                    f"'{chosen}' in '{path}' has {size} steps of '{dimension}'. Choose or average them with xarray, "
                    "and give the DataArray."
                )
        crs = _crs(file, variable, file[x])
        centres = [np.ma.filled(file[axis][:].astype(float), np.nan) * _unit(file[axis], crs) for axis in (x, y)]
    window = _Variable(Stamp.of(path), chosen, x, y)
    return Raster((len(centres[1]), len(centres[0])), transform_of(*centres), crs, window)


def _gridded(file: Any) -> dict[str, tuple[str, str]]:
    """The variables that lie on a grid, with the dimensions that are their x and y."""
    axes = {}
    for name in file.dimensions.keys() & file.variables.keys():
        for axis, usual in _AXES.items():
            if _descriptions(file[name]).intersection(usual):
                axes[name] = axis
    gridded = {}
    for name, variable in file.variables.items():
        own = {axes.get(dimension): dimension for dimension in variable.dimensions}
        if "x" in own and "y" in own and folded(name) not in LONGITUDES + LATITUDES:
            gridded[name] = own["x"], own["y"]
    if not gridded:
        raise InputError(
            f"no variable of the file ({quoted(file.variables)}) is on a grid of x and y, or lon and lat, with "
            "coordinates. Export it as a GeoTIFF."
        )
    return gridded


def _descriptions(axis: Any) -> set[str]:
    return {
        folded(each) for each in (axis.name, *(getattr(axis, key, "") for key in ("axis", "standard_name", "units")))
    }


def _crs(file: Any, variable: Any, x: Any) -> pyproj.CRS | None:
    named = [str(getattr(variable, "grid_mapping", "")).partition(":")[0], "spatial_ref", "crs"]
    for mapping in (file[name] for name in named if name in file.variables):
        described = {key: mapping.getncattr(key) for key in mapping.ncattrs()}
        try:
            return pyproj.CRS.from_cf(described)
        except (pyproj.exceptions.CRSError, KeyError):
            if fallback := described.get("epsg_code") or described.get("proj4"):
                return parse_crs(fallback)
    declared = getattr(variable, "crs", None) or getattr(file, "crs", None)
    return parse_crs(declared or ("EPSG:4326" if _descriptions(x) & {"degreeseast", *LONGITUDES} else None))


def _unit(axis: Any, crs: pyproj.CRS | None) -> float:
    """Climate grids often give in km the coordinates of a projection that is in metres."""
    in_km = str(getattr(axis, "units", "")).startswith(("km", "kilomet"))
    return 1000 / crs.axis_info[0].unit_conversion_factor if in_km and crs is not None and crs.is_projected else 1.0
