"""Small studies for tests, and brute-force integrals that share no code with the library."""

import geopandas as gpd
import isdm_core as isdm
import numpy as np
import pandas as pd
import rasterio
import shapely
import xarray as xr
from rasterio.transform import Affine
from scipy import ndimage

CRS = "EPSG:32614"
ORIGIN = np.array([600_000.0, 4_300_000.0])


class Raster:
    """Values with row 0 in the south, on cells of `size` from `ORIGIN + corner`."""

    def __init__(self, values, size, corner=(0, 0)):
        self.values, self.size, self.corner = np.array(values, float), np.broadcast_to(size, 2), ORIGIN + corner

    @classmethod
    def noise(cls, shape, size, seed=0, smooth=0.0, corner=(0, 0)):
        values = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(shape), smooth)
        return cls((values - values.mean()) / values.std(), size, corner)

    def __call__(self, xy):
        column, row = (np.floor((np.asarray(xy)[..., k] - self.corner[k]) / self.size[k]).astype(int) for k in (0, 1))
        return self.values[row, column]

    def array(self, crs=CRS):
        x, y = (self.corner[k] + self.size[k] * (np.arange(self.values.shape[1 - k]) + 0.5) for k in (0, 1))
        return xr.DataArray(self.values, {"y": y, "x": x}, attrs={"crs": crs} if crs else {})

    def write(self, path, crs=CRS, **options):
        north = self.corner[1] + self.size[1] * len(self.values)
        write_raster(
            path, self.values[::-1], Affine(self.size[0], 0, self.corner[0], 0, -self.size[1], north), crs, **options
        )
        return path

    def cells(self):
        row, column = np.indices(self.values.shape).reshape(2, -1)
        low = self.corner + self.size * np.column_stack([column, row])
        return shapely.box(*low.T, *(low + self.size).T)

    def integral(self, polygon, beta):
        """∫ exp(beta · value) over a polygon, by GEOS."""
        return shapely.area(shapely.intersection(self.cells(), polygon)) @ np.exp(beta * self.values.ravel())


def write_raster(path, values, transform, crs, **options):
    with rasterio.open(path, "w", "GTiff", *values.shape[::-1], 1, crs, transform, values.dtype, **options) as file:
        file.write(values, 1)
    return path


def placed(geometry):
    return shapely.transform(geometry, lambda xy: xy + ORIGIN)


def layer(geometry, **columns):
    """A table whose geometry is counted from `ORIGIN`."""
    return gpd.GeoDataFrame(
        pd.DataFrame(columns, index=range(len(geometry))), geometry=placed(np.array(geometry)), crs=CRS
    )


def middles(count):
    return (np.arange(count) + 0.5) / count


def along_parallels(path, distance, f, steps=4000):
    """∫ f along both lines at `distance` from each segment of a path."""
    total = 0.0
    for start, end in zip(path[:-1], path[1:], strict=True):  # noqa: RUF007
        step = end - start
        side = np.array([-step[1], step[0]]) / np.hypot(*step)
        # NumPy is several times faster with each coordinate contiguous, which the transpose makes it.
        points = (start[:, None] + step[:, None] * middles(steps)).T
        total += sum(f(points + sign * distance * side).mean() for sign in (1, -1)) * np.hypot(*step)
    return total


def around_circle(centre, radius, f, steps=4000, turn=0.0):
    angle = 2 * np.pi * (middles(steps) + turn / steps)
    return f(centre + radius * np.array([np.cos(angle), np.sin(angle)]).T).mean() * 2 * np.pi * radius


def loglik(model, **params):
    """The log-likelihood at these values, which are named with __ for a dot."""
    return model.fit(fixed={name.replace("__", "."): value for name, value in params.items()}).loglik


ELEVATION = Raster.noise((40, 50), (40, 50), seed=1, smooth=1.5)
ACCESS = Raster.noise((16, 16), 130, seed=2, smooth=1, corner=(-30, -40))


def region(**options):
    """A 2 km square."""
    return isdm.Region(
        layer([shapely.box(0, 0, 2000, 2000)]), {"elevation": ELEVATION.array(), "access": ACCESS.array()}, **options
    )


def sites(count, /, seed=0, **columns):
    return layer(shapely.points(np.random.default_rng(seed).uniform(200, 1800, (count, 2))), **columns)


def lines(count, seed=0, **columns):
    rng = np.random.default_rng(seed)
    paths = rng.uniform(450, 1550, (count, 1, 2)) + rng.uniform(-110, 110, (count, 3, 2)).cumsum(axis=1)
    return layer(shapely.linestrings(paths), transect=np.arange(count), **columns)


def blocks(side, **columns):
    return layer(
        shapely.transform(Raster(np.zeros((side, side)), 2000 / side).cells(), lambda xy: xy - ORIGIN), **columns
    )


NO_SIGHTINGS = pd.DataFrame({"transect": [], "distance": [], "x": [], "y": []})
