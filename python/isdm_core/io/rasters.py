"""Rasters from files, arrays and tables of grid points, read a window at a time."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyproj
import rasterio
from rasterio.transform import Affine
from rasterio.windows import Window

from ..arrays import Floats
from ..errors import InputError, quoted
from .tables import LATITUDES, LONGITUDES, existing, parse_crs


@dataclass(frozen=True)
class Raster:
    """`transform` takes a column and a row to coordinates. `window(rows, columns)` has NaN for nodata."""

    shape: tuple[int, int]
    transform: Affine
    crs: pyproj.CRS | None
    window: Callable[[slice, slice], Floats]
    interpolated: bool = False


@dataclass(frozen=True)
class _File:
    path: Path

    def __call__(self, rows: slice, columns: slice) -> Floats:
        try:
            # Each block is read once, so GDAL's cache would only hold memory.
            with rasterio.Env(GDAL_CACHEMAX=16), rasterio.open(self.path) as file:
                window = Window.from_slices(rows, columns)
                values = file.read(1, window=window, out_dtype="float64")
                if file.mask_flag_enums[0] != [rasterio.enums.MaskFlags.all_valid]:
                    values[file.read_masks(1, window=window) == 0] = np.nan
                if (file.scales[0], file.offsets[0]) != (1, 0):
                    values = values * file.scales[0] + file.offsets[0]
                return values
        except rasterio.errors.RasterioError as error:
            raise InputError(f"cannot read '{self.path}': {error.__cause__ or error}") from error


@dataclass(frozen=True)
class _InMemory:
    values: Floats

    def __call__(self, rows: slice, columns: slice) -> Floats:
        return self.values[rows, columns]


def from_values(values: Floats, transform: Affine, crs: pyproj.CRS | None) -> Raster:
    return Raster((values.shape[0], values.shape[1]), transform, crs, _InMemory(values))


def from_file(path: Any) -> Raster:
    path = existing(path).resolve()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path) as file:
                if file.count != 1:
                    raise InputError(f"'{path}' has {file.count} bands. Give each covariate as a one-band raster.")
                return Raster(
                    file.shape, file.transform, parse_crs(file.crs.to_wkt() if file.crs else None), _File(path)
                )
    except rasterio.errors.NotGeoreferencedWarning:
        raise InputError(f"'{path}' does not say where its cells are. Export it as a GeoTIFF.") from None
    except rasterio.errors.RasterioError as error:
        raise InputError(f"cannot read '{path}' as a raster: {error}") from error


def from_data_array(array: Any, crs: Any = None) -> Raster:
    """An `xarray.DataArray` whose coordinates are the centres of its cells."""
    dimensions = {str(name).casefold(): name for name in array.dims}
    x, y = (
        next((dimensions[n] for n in usual if n in dimensions), None)
        for usual in (("x", *LONGITUDES), ("y", *LATITUDES))
    )
    if x not in array.coords or y not in array.coords or array.size != array.sizes[x] * array.sizes[y]:
        raise InputError(
            f"the array has the dimensions {quoted(array.dims)}. It needs x and y, or lon and lat, with coordinates."
        )
    mapping = array.coords.get(array.attrs.get("grid_mapping") or array.encoding.get("grid_mapping") or "spatial_ref")
    described = {} if mapping is None else mapping.attrs
    crs = described.get("crs_wkt") or described.get("spatial_ref") or array.attrs.get("crs") or crs
    crs = crs or ("EPSG:4326" if str(x).casefold() in LONGITUDES else None)

    try:
        values = np.array(array.transpose(..., y, x), dtype=float).reshape(array.sizes[y], array.sizes[x])
    except ValueError:
        raise InputError("the array is not numeric. Code its classes as numbers and list it in categorical.") from None
    for key in ("_FillValue", "nodata", "missing_value"):
        if array.attrs.get(key) is not None:
            values[values == float(array.attrs[key])] = np.nan
    centres = [np.asarray(array[name], dtype=float) for name in (x, y)]
    known = [(axis[-1] - axis[0]) / (len(axis) - 1) for axis in centres if len(axis) > 1]
    if not known or not all(known):
        raise InputError("the array needs at least two cells, to tell their size.")
    steps = [known[0], known[-1]]
    if any(not np.allclose(np.diff(axis), step, rtol=0.02, atol=0) for axis, step in zip(centres, steps, strict=True)):
        raise InputError("the array's coordinates are not evenly spaced. Give it as a table of points.")
    transform = Affine(steps[0], 0, centres[0][0] - steps[0] / 2, 0, steps[1], centres[1][0] - steps[1] / 2)
    return from_values(values, transform, parse_crs(crs))


def from_points(xy: Floats, values: Floats, crs: pyproj.CRS | None) -> Raster | None:
    """The raster whose cells the points are centres of, or `None` if they are scattered."""
    across, up = _ruler(xy[:, 0]), _ruler(-xy[:, 1])
    if across is None or up is None:
        return None
    (column, west, width), (row, north, height) = across, up
    shape = (int(row.max()) + 1, int(column.max()) + 1)
    # Rounded coordinates also lie on a grid, but they fill little of it.
    if len(xy) < 0.1 * shape[0] * shape[1] or len(np.unique(row * shape[1] + column)) < len(xy):
        return None
    grid = np.full(shape, np.nan)
    grid[row, column] = values
    return from_values(grid, Affine(width, 0, west - width / 2, 0, -height, -north + height / 2), crs)


def _ruler(values: Floats) -> tuple[np.ndarray, float, float] | None:
    """Each value's tick, the first tick and the step, if the values lie on evenly spaced ticks."""
    gaps = np.diff(np.unique(values))
    if not len(gaps):
        return None
    gaps = gaps[gaps > 1e-3 * gaps.max()]
    steps = np.rint(gaps / gaps.min()).sum()
    step = np.ptp(values) / steps
    ticks = (values - values.min()) / step
    if np.abs(ticks - np.rint(ticks)).max() > 0.02:
        return None
    return np.rint(ticks).astype(np.int64), float(values.min()), float(step)
