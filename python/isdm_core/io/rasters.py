"""Rasters from files that GDAL reads, from arrays and from tables of grid points, read a window at a time."""

import os
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyproj
import rasterio
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.transform import Affine
from rasterio.windows import Window

from ..arrays import Array, Floats, Ints
from ..errors import InputError, suggestion
from .grid_mappings import conversion, defined, metres_in_unit
from .names import match
from .open_files import opened
from .packing import Packing
from .tables import existing

_DOUBLE_PRECISION = {"AAIGRID_DATATYPE": "Float64"}
"""Without this setting, GDAL would round an ASCII grid to single precision."""


@dataclass(frozen=True)
class Raster:
    """A grid of values that is read a window at a time.

    `transform` takes a column and a row to coordinates. `window(rows, columns)` returns values, with NaN for nodata.
    """

    shape: tuple[int, int]
    transform: Affine
    crs: pyproj.CRS | None
    window: Callable[[slice, slice], Floats]
    interpolated: bool = False
    edges: tuple[Floats | None, Floats | None] = (None, None)
    """The n + 1 cell edges of each unevenly spaced axis (columns, then rows), rising from 0 to n in the coordinates
    that `transform` takes. An even axis has its edges at the whole numbers, and `None` here."""
    unit: float | None = None
    """The metres in one unit of `transform`, for a raster with no CRS whose axes state their unit."""

    def take(self, rows: slice, columns: slice, cells: Ints) -> Floats:
        """Returns the values of some cells of a window, which are numbered along its rows."""
        if isinstance(self.window, _Band):
            return self.window(rows, columns, cells)
        return np.ascontiguousarray(self.window(rows, columns)).take(cells)

    def taken_to_be_in(self, crs: pyproj.CRS | None, metres: float) -> "Raster":
        """Returns the raster as placed in a region with this CRS, or with none and a unit of so many `metres`.

        A raster with no CRS has its axes converted to the region's unit. So has one with a local CRS, which is not tied
        to the Earth, if the region's CRS is a projection.
        """
        is_local = self.crs is not None and self.crs.is_engineering and crs is not None and crs.is_projected
        unit = metres_in_unit(self.crs) if self.crs is not None and is_local else self.unit
        if unit is None or (crs is not None and crs.is_geographic):
            return self
        factor = conversion(unit, metres if crs is None else metres_in_unit(crs))
        return replace(self, transform=Affine(*(factor * entry for entry in self.transform[:6])), crs=None, unit=None)


@dataclass(frozen=True)
class Stamp:
    """A file's size and time when its grid was read. Values are read later, and only if these are unchanged."""

    path: Path
    size_and_time: tuple[int, int] | None

    @classmethod
    def of(cls, path: Path) -> "Stamp":
        return cls(path, (path.stat().st_size, path.stat().st_mtime_ns) if path.is_file() else None)

    def unchanged_path(self) -> Path:
        if Stamp.of(self.path) != self:
            raise InputError(f"'{self.path}' has changed or gone since the Region was made. Make the Region again.")
        return self.path


def _plainly_opened(path: Path) -> AbstractContextManager[rasterio.DatasetReader]:
    """Opens a file without the GDAL environment of its own that entering it would start, so that it can stay open."""
    return closing(rasterio.open(path))


@dataclass(frozen=True)
class _Band:
    stamp: Stamp
    band: int
    packing: Packing
    has_mask: bool
    alpha: int | None

    def __call__(self, rows: slice, columns: slice, cells: Ints | None = None) -> Floats:
        """Returns a window's values, or only those of some `cells` in it, which spares unpacking the others."""
        path = self.stamp.unchanged_path()

        def wanted(numbers: Array) -> Array:
            return numbers if cells is None else numbers.take(cells)

        try:
            # Each block is read once, so GDAL's cache would only hold memory.
            with rasterio.Env(GDAL_CACHEMAX=16, **_DOUBLE_PRECISION), opened(path, _plainly_opened) as file:
                window = Window.from_slices(rows, columns)
                values = self.packing(wanted(file.read(self.band, window=window)), may_overwrite=True)
                # GDAL's own mask follows only one of a stored mask, nodata and an alpha band, but a file may have all.
                if self.has_mask:
                    values[wanted(file.read_masks(self.band, window=window)) == 0] = np.nan
                if self.alpha is not None:
                    values[wanted(file.read(self.alpha, window=window)) == 0] = np.nan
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


def is_ascii_grid(path: str | os.PathLike[str]) -> bool:
    """Returns whether a file starts like an Esri ASCII grid. The extension cannot tell, as ArcGIS also uses `.txt`."""
    with existing(path).open("rb") as file:
        return re.match(rb"\s*ncols\s+\d+\s+nrows\s", file.read(100), re.I) is not None


def from_file(path: str | os.PathLike[str], name: str = "") -> Raster:
    """Returns the raster of a file's only band of values, or of the band that is described as `name`."""
    path = existing(path).resolve()
    with _opened(path) as file:
        bands = _bands(file)[0]
        described = {text: band for band, text in reversed(bands.items()) if text}
        band = next(iter(bands)) if len(bands) == 1 else described.get(match(name, described, "bands"))
        if band is None:
            choices = f" {suggestion(name, reversed(described))}" if described else ""
            raise InputError(
                f"'{path}' has {len(bands)} bands, and none is described as '{name}'. Give each covariate as a "
                f"one-band raster, or if the bands are times, describe each by its year or its date.{choices}"
            )
        if len(bands) > 1 and list(bands.values()).count(bands[band]) > 1:
            raise InputError(f"several bands of '{path}' are described as '{name}'. Give one as a one-band raster.")
    return from_bands(path, [band])[0]


def from_bands(path: str | os.PathLike[str], bands: Sequence[int]) -> list[Raster]:
    """Returns the rasters of some of a file's bands, which are numbered from 1."""
    path, rasters = existing(path).resolve(), []
    with _opened(path) as file:
        alpha, stamp = _bands(file)[1], Stamp.of(path)
        crs = defined(pyproj.CRS(file.crs.to_wkt())) if file.crs else None
        of_bands = list(zip(file.dtypes, file.nodatavals, file.mask_flag_enums, file.scales, file.offsets, strict=True))
        for band in bands:
            dtype, nodata, flags, scale, offset = of_bands[band - 1]
            if dtype.startswith("complex"):
                raise InputError(f"'{path}' holds complex numbers. Give their modulus or another real quantity.")
            packing = Packing(scale, offset, () if nodata is None or np.isnan(nodata) else (nodata,))
            has_mask = MaskFlags.all_valid not in flags and MaskFlags.alpha not in flags
            rasters.append(Raster(file.shape, file.transform, crs, _Band(stamp, band, packing, has_mask, alpha)))
    return rasters


class BandLabels(NamedTuple):
    descriptions: dict[int, str]
    """This gives the description of each band of values, by its number."""
    tags: list[dict[str, str]]
    of_file: dict[str, str]
    """These tags belong to the whole file."""


def band_labels(path: str | os.PathLike[str]) -> BandLabels:
    with _opened(existing(path).resolve()) as file:
        descriptions = _bands(file)[0]
        return BandLabels(descriptions, [file.tags(band) for band in descriptions], file.tags())


def described_bands(path: str | os.PathLike[str]) -> list[str]:
    """Returns the descriptions of a file's bands of values, or an empty list unless each has a distinct one."""
    with _opened(existing(path).resolve()) as file:
        descriptions = list(_bands(file)[0].values())
    return descriptions if all(descriptions) and len(set(descriptions)) == len(descriptions) else []


@contextmanager
def _opened(path: Path) -> Iterator[rasterio.DatasetReader]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", rasterio.errors.NotGeoreferencedWarning)
            with rasterio.Env(**_DOUBLE_PRECISION), rasterio.open(path) as file:
                if file.transform.is_identity and (file.gcps[0] or file.rpcs):
                    raise InputError(f"'{path}' is placed only by control points. Warp it to a grid, as gdalwarp does.")
                yield file
    except rasterio.errors.NotGeoreferencedWarning:
        raise InputError(f"'{path}' does not say where its cells are. Export it as a GeoTIFF.") from None
    except rasterio.errors.RasterioError as error:
        raise InputError(f"cannot read '{path}' as a raster: {error}") from error


def _bands(file: rasterio.DatasetReader) -> tuple[dict[int, str], int | None]:
    """Returns the description of each band of values by its number, and the number of the alpha band if there is one.

    GDAL marks the last of any four bands of bytes as alpha, so one that is described as something else holds values.
    """
    bands = {band: text or "" for band, text in enumerate(file.descriptions, 1)}
    for band, colour in enumerate(file.colorinterp, 1):
        if band > 1 and colour == ColorInterp.alpha and re.search("^$|alpha|mask|transp", bands[band], re.I):
            del bands[band]
            return bands, band
    return bands, None
