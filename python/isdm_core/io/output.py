"""Writes results. A file appears whole or not at all."""

import os
import re
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
import pyproj
import rasterio
from rasterio.transform import Affine

from ..errors import InputError
from .grid_mappings import grid_mapping_of, metres_in_unit
from .times import spans_in

if TYPE_CHECKING:
    import xarray as xr

PathLike: TypeAlias = str | os.PathLike[str]

_PERIOD = "period"
_FORMULA_START = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"[+-]?\d+(\.\d*)?")


def writable(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file to write, not {type(path).__name__}.")
    path = Path(path).expanduser()
    if path.is_dir():
        raise InputError(f"'{path}' is a folder. Give the name of a file.")
    if not path.parent.is_dir():
        raise InputError(f"there is no folder '{path.parent}' to write '{path.name}' in. Make it first.")
    return path


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yields a temporary path that becomes `path` only if the writing succeeds."""
    path = writable(path)
    partial = path.with_name(f".{uuid.uuid4().hex[:12]}{path.suffix}")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_csv(table: pd.DataFrame, path: PathLike) -> None:
    """Writes a table as CSV, with an apostrophe before any text that a spreadsheet would run as a formula."""

    def escaped(cell: object) -> object:
        return (
            f"'{cell}" if isinstance(cell, str) and _FORMULA_START.match(cell) and not _NUMBER.fullmatch(cell) else cell
        )

    flat = pd.DataFrame(table).reset_index(allow_duplicates=True)
    columns = [
        column if pd.api.types.is_numeric_dtype(column) else column.astype(object).map(escaped)
        for _, column in flat.items()
    ]
    with replacing(path) as partial:
        pd.concat(columns, axis=1).rename(columns=escaped).to_csv(partial, index=False, lineterminator="\r\n")


def map_writer(path: PathLike) -> Callable[["xr.Dataset", PathLike], None]:
    writers = {".tif": write_geotiff, ".tiff": write_geotiff, ".nc": write_netcdf}
    if (suffix := writable(path).suffix.lower()) not in writers:
        raise InputError(f"'{path}' must end in .tif, for GeoTIFF, or .nc, for NetCDF.")
    return writers[suffix]


def write_netcdf(dataset: "xr.Dataset", path: PathLike) -> None:
    """Writes a map in the CF conventions, in the classic NetCDF format, which every reader opens."""
    dataset = dataset.drop_vars("spatial_ref", errors="ignore").copy().assign_attrs(Conventions="CF-1.8")
    crs = pyproj.CRS(dataset.attrs["crs"]) if "crs" in dataset.attrs else None
    for axis in ("x", "y"):
        dataset[axis].attrs = {"standard_name": f"projection_{axis}_coordinate"}
        if crs is not None:
            metres = metres_in_unit(crs)
            dataset[axis].attrs["units"] = {1.0: "m", 1000.0: "km"}.get(metres, f"{metres:.15g} m")
        # GDAL takes an X axis that is not in metres for a longitude, and moves it by 360 if it lies past 180.
        if dataset[axis].attrs.get("units") == "m":
            dataset[axis].attrs["axis"] = axis.upper()
    encoding: dict[str, dict[str, float | None]] = {"x": {"_FillValue": None}, "y": {"_FillValue": None}}
    for name, values in dataset.data_vars.items():
        values.attrs["grid_mapping"], encoding[str(name)] = "spatial_ref", {"_FillValue": np.nan}
    # One row or column has no step between its coordinates, so its size is in the GeoTransform. GDAL reads that only
    # beside a spatial_ref attribute, which may be empty.
    mapping = {"spatial_ref": ""} if crs is None else grid_mapping_of(crs) | {"spatial_ref": crs.to_wkt()}
    mapping["GeoTransform"] = " ".join(repr(float(entry)) for entry in Affine(*dataset.attrs["transform"]).to_gdal())
    dataset["spatial_ref"] = ((), 0, mapping)
    if _PERIOD in dataset.coords and dataset[_PERIOD].attrs.get("long_name", _PERIOD) != _PERIOD:
        dataset = _with_time(dataset)
        encoding |= {"time": {"_FillValue": None}, "time_bounds": {"_FillValue": None}}
    with _replacing_map(path) as partial:
        dataset.to_netcdf(partial, engine="scipy", encoding=encoding)


def _with_time(dataset: "xr.Dataset") -> "xr.Dataset":
    """Returns a map whose periods are of the calendar, with a CF coordinate of their middles and their bounds."""
    period = dataset[_PERIOD]
    if period.attrs["long_name"] == "year":
        days = (np.add.outer(np.ravel(period), [0, 1]) - 1970).astype("M8[Y]").astype("M8[D]").astype(float)
    else:
        spans = spans_in(pd.Series(np.ravel(period), dtype=object, name=_PERIOD))
        days = np.column_stack([spans.first, spans.last + 1]).astype(float)
    days = days.reshape(*period.shape, 2)
    attrs = {"standard_name": "time", "units": "days since 1970-01-01", "calendar": "proleptic_gregorian"}
    dataset = dataset.assign_coords(time=(period.dims, days.mean(axis=-1), attrs | {"bounds": "time_bounds"}))
    return dataset.assign(time_bounds=((*period.dims, "ends"), days))


def write_geotiff(dataset: "xr.Dataset", path: PathLike) -> None:
    """Writes a map as a GeoTIFF, with one named band for each variable.

    With several periods, each variable has a run of bands, which are named like `mean 2020`.
    """
    periods = np.ravel(dataset[_PERIOD]).tolist() if _PERIOD in dataset.coords else [None]
    profile = {"driver": "GTiff", "dtype": "float32", "nodata": np.nan, "compress": "deflate", "bigtiff": "if_safer"}
    size = {"height": dataset.sizes["y"], "width": dataset.sizes["x"], "count": len(dataset.data_vars) * len(periods)}
    profile |= {"interleave": "band"} if len(periods) > 1 else {}
    place = {"crs": dataset.attrs.get("crs"), "transform": Affine(*dataset.attrs["transform"])}
    with _replacing_map(path) as partial, rasterio.open(partial, "w", **profile, **size, **place) as file:
        for band, (name, (k, period)) in enumerate(product(dataset.data_vars, enumerate(periods)), 1):
            grids = dataset[name].to_numpy()
            with np.errstate(over="ignore"):
                file.write((grids[k] if grids.ndim == 3 else grids).astype("float32"), band)
            file.set_band_description(band, f"{name} {period}" if len(periods) > 1 else name)
            if period is not None:
                file.update_tags(band, statistic=name, period=period)
        file.update_tags(units=dataset.attrs["units"], relative=str(bool(dataset.attrs["relative"])).lower())


@contextmanager
def _replacing_map(path: PathLike) -> Iterator[Path]:
    """Yields a temporary path that replaces a map, and its `.aux.xml` file, if the writing succeeds.

    GDAL keeps in that file a CRS that GeoTIFF cannot hold. An earlier map's file must be removed, since GDAL would
    prefer its CRS and transform to those of the new map.
    """
    sidecar = Path(f"{writable(path)}.aux.xml")
    with ExitStack() as cleanup:
        with replacing(path) as partial:
            written = Path(f"{partial}.aux.xml")
            cleanup.callback(written.unlink, missing_ok=True)
            yield partial
        if written.exists():
            written.replace(sidecar)
        else:
            sidecar.unlink(missing_ok=True)
