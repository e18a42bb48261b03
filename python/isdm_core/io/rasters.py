"""Rasters from files, arrays and tables of grid points, read a window at a time."""

import re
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
from .names import folded, match
from .tables import LATITUDES, LONGITUDES, existing, parse_crs

_EXACT = {"AAIGRID_DATATYPE": "Float64"}
"""GDAL would round an ASCII grid to single precision."""


@dataclass(frozen=True)
class Raster:
    """`transform` takes a column and a row to coordinates. `window(rows, columns)` has NaN for nodata."""

    shape: tuple[int, int]
    transform: Affine
    crs: pyproj.CRS | None
    window: Callable[[slice, slice], Floats]
    interpolated: bool = False
    edges: tuple[Floats | None, Floats | None] = (None, None)
    """For an unevenly spaced axis (columns, then rows): where its n + 1 cell edges lie, rising from 0 to n, in the
    coordinates that `transform` takes. An even axis has its edges at the whole numbers, and `None` here."""


@dataclass(frozen=True)
class Stamp:
    """A file as it was when its grid was read. Its values are read later, and must belong to that grid."""

    path: Path
    size_and_time: tuple[int, int] | None

    @classmethod
    def of(cls, path: Path) -> "Stamp":
        return cls(path, (path.stat().st_size, path.stat().st_mtime_ns) if path.is_file() else None)

    def unchanged_path(self) -> Path:
        if Stamp.of(self.path) != self:
            raise InputError(f"'{self.path}' has changed or gone since the Region was made. Make the Region again.")
        return self.path


@dataclass(frozen=True)
class _Band:
    stamp: Stamp
    band: int

    def __call__(self, rows: slice, columns: slice) -> Floats:
        path = self.stamp.unchanged_path()
        try:
            # Each block is read once, so GDAL's cache would only hold memory.
            with rasterio.Env(GDAL_CACHEMAX=16, **_EXACT), rasterio.open(path) as file:
                window, i = Window.from_slices(rows, columns), self.band - 1
                values = file.read(self.band, window=window, out_dtype="float64")
                if file.mask_flag_enums[i] != [rasterio.enums.MaskFlags.all_valid]:
                    values[file.read_masks(self.band, window=window) == 0] = np.nan
                if (file.scales[i], file.offsets[i]) != (1, 0):
                    values = values * file.scales[i] + file.offsets[i]
                return values
        except rasterio.errors.RasterioError as error:
            raise InputError(f"cannot read '{path}': {error.__cause__ or error}") from error


@dataclass(frozen=True)
class _InMemory:
    values: Floats

    def __call__(self, rows: slice, columns: slice) -> Floats:
        return self.values[rows, columns]


def from_values(values: Floats, transform: Affine, crs: pyproj.CRS | None) -> Raster:
    return Raster((values.shape[0], values.shape[1]), transform, crs, _InMemory(values))


def is_ascii_grid(path: Any) -> bool:
    """ArcGIS writes them as `.txt` too."""
    with existing(path).open("rb") as file:
        return re.match(rb"\s*ncols\s+\d+\s+nrows\s", file.read(100), re.I) is not None


def from_file(path: Any, name: str = "") -> Raster:
    """The file's only band, or the one that is described as `name`."""
    path = existing(path).resolve()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.open(path) as file:
                if (band := 1 if file.count == 1 else _band_named(name, file.descriptions)) is None:
                    raise InputError(
                        f"'{path}' has {file.count} bands, and none is described as '{name}'. Give each covariate "
                        "as a one-band raster."
                    )
                crs = parse_crs(file.crs.to_wkt() if file.crs else None)
                return Raster(file.shape, file.transform, crs, _Band(Stamp.of(path), band))
    except rasterio.errors.NotGeoreferencedWarning:
        raise InputError(f"'{path}' does not say where its cells are. Export it as a GeoTIFF.") from None
    except rasterio.errors.RasterioError as error:
        raise InputError(f"cannot read '{path}' as a raster: {error}") from error


def _band_named(name: str, descriptions: tuple[str | None, ...]) -> int | None:
    found = match(name, filter(None, descriptions), "bands")
    return None if found is None else descriptions.index(found) + 1


def from_data_array(array: Any, crs: Any = None) -> Raster:
    """An `xarray.DataArray` whose coordinates are the centres of its cells."""
    dimensions = {folded(name): name for name in array.dims}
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
    crs = crs or ("EPSG:4326" if folded(x) in LONGITUDES else None)

    try:
        values = np.array(array.transpose(..., y, x), dtype=float).reshape(array.sizes[y], array.sizes[x])
    except ValueError:
        raise InputError("the array is not numeric. Code its classes as numbers and list it in categorical.") from None
    for key in ("_FillValue", "nodata", "missing_value"):
        if array.attrs.get(key) is not None:
            values[values == float(array.attrs[key])] = np.nan
    return from_values(values, transform_of(*(np.asarray(array[name], dtype=float) for name in (x, y))), parse_crs(crs))


def transform_of(*centres: Floats) -> Affine:
    """From the x of each column's centre and the y of each row's, which may rise or fall."""
    known = [(axis[-1] - axis[0]) / (len(axis) - 1) for axis in centres if len(axis) > 1]
    if not known or not all(known):
        raise InputError("the array needs at least two cells, to tell their size.")
    steps = [known[0], known[-1]]
    if any(not np.allclose(np.diff(axis), step, rtol=0.02, atol=0) for axis, step in zip(centres, steps, strict=True)):
        raise InputError("the array's coordinates are not evenly spaced. Give it as a table of points.")
    return Affine(steps[0], 0, centres[0][0] - steps[0] / 2, 0, steps[1], centres[1][0] - steps[1] / 2)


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
