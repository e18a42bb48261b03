"""Writing results."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.transform import Affine


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A temporary path that becomes `path` only if the writing succeeds."""
    partial = path.with_name(f".{path.stem}.{os.getpid()}{path.suffix}")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def write_geotiff(dataset: Any, path: Path) -> None:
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
