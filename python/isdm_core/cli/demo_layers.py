"""Made-up rasters for the demo's studies."""

from pathlib import Path

import numpy as np
import rasterio
from rasterio.transform import Affine
from scipy import ndimage

from ..arrays import Floats


def hills(rng: np.random.Generator, cells: int, width: float) -> Floats:
    """Return a square of smooth noise, with mean 0 and SD 1."""
    smooth = ndimage.gaussian_filter(rng.standard_normal((cells, cells)), width, mode="wrap")
    return (smooth - smooth.mean()) / smooth.std()


def write_raster(path: Path, values: Floats, crs: str, west: float, south: float, side: float) -> None:
    cells = len(values)
    transform = Affine(side / cells, 0, west, 0, -side / cells, south + side)
    with rasterio.open(path, "w", "GTiff", cells, cells, 1, crs, transform, "float32") as file:
        file.write(values.astype("float32"), 1)
