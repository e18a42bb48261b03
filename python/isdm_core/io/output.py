"""Writing results. A file appears whole or not at all."""

import os
import re
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyproj
import rasterio
from rasterio.transform import Affine

from ..errors import InputError

PathLike: TypeAlias = str | os.PathLike[str]

_RUNS = re.compile(r"\s*[=+\-@]|[\t\r]")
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
    """A temporary path that becomes `path` only if the writing succeeds."""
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
    """With an apostrophe before any text that a spreadsheet would run as a formula."""

    def inert(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and _RUNS.match(cell) and not _NUMBER.fullmatch(cell) else cell

    flat = pd.DataFrame(table).reset_index(allow_duplicates=True)
    columns = [
        column if pd.api.types.is_numeric_dtype(column) else column.astype(object).map(inert)
        for _, column in flat.items()
    ]
    with replacing(path) as partial:
        pd.concat(columns, axis=1).rename(columns=inert).to_csv(partial, index=False, lineterminator="\r\n")


def map_writer(path: PathLike) -> Callable[[Any, PathLike], None]:
    writers = {".tif": write_geotiff, ".tiff": write_geotiff, ".nc": write_netcdf}
    if (suffix := writable(path).suffix.lower()) not in writers:
        raise InputError(f"'{path}' must end in .tif, for GeoTIFF, or .nc, for NetCDF.")
    return writers[suffix]


def write_netcdf(dataset: Any, path: PathLike) -> None:
    """In the CF conventions. The format is the classic one, which every reader opens."""
    dataset = dataset.copy().assign_attrs(Conventions="CF-1.8")
    crs = pyproj.CRS(dataset.attrs["crs"]) if "crs" in dataset.attrs else None
    for axis in ("x", "y"):
        dataset[axis].attrs = {"axis": axis.upper(), "standard_name": f"projection_{axis}_coordinate"}
        if crs is not None and crs.axis_info:
            metres = crs.axis_info[0].unit_conversion_factor
            dataset[axis].attrs["units"] = "m" if metres == 1 else f"{metres:.15g} m"
    if crs is not None:
        dataset = dataset.reset_coords("spatial_ref")
        dataset["spatial_ref"].attrs = crs.to_cf()
    encoding = {name: {"_FillValue": np.nan} for name, values in dataset.data_vars.items() if values.ndim}
    with replacing(path) as partial:
        dataset.to_netcdf(partial, engine="scipy", encoding=encoding | {axis: {"_FillValue": None} for axis in "xy"})


def write_geotiff(dataset: Any, path: PathLike) -> None:
    """Write a map, with one named band for each variable."""
    profile = {"driver": "GTiff", "dtype": "float32", "nodata": np.nan, "compress": "deflate", "bigtiff": "if_safer"}
    size = {"height": dataset.sizes["y"], "width": dataset.sizes["x"], "count": len(dataset.data_vars)}
    place = {"crs": dataset.attrs.get("crs"), "transform": Affine(*dataset.attrs["transform"])}
    with replacing(path) as partial, rasterio.open(partial, "w", **profile, **size, **place) as file:
        for band, (name, values) in enumerate(dataset.data_vars.items(), 1):
            with np.errstate(over="ignore"):
                file.write(values.to_numpy().astype("float32"), band)
            file.set_band_description(band, name)
        file.update_tags(units=dataset.attrs["units"], relative=str(bool(dataset.attrs["relative"])).lower())
