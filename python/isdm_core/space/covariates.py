"""Reading the covariates that a user gives, and their columns as numbers, classes or kriged rasters."""

import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import shapely
from rasterio.transform import Affine

from ..arrays import Array, Floats
from ..errors import InputError, about, rows_named, warn
from ..io import rasters
from ..io.cells import NO_NUMBER
from ..io.columns import column_in, numbers_in
from ..io.gridded import is_gridded, read_gridded
from ..io.layout import UNNAMED
from ..io.stacks import dated_names_in, read_layer
from ..io.steps import Stack, Steps
from ..io.tables import TABLE_SUFFIXES, as_table, coordinate_columns, has_geometry, matching
from ..io.times import spans_in
from .divisions import Grid
from .frame import METRES, Frame
from .layers import extent_of
from .planes import points_over

Window = Callable[[slice, slice], Floats]
Kriging = Callable[["ScatteredValues"], Window]
"""Kriging needs the engines, which lie above this package. So it is handed down, as a function of this type."""

SCATTERED_CLASSES = "the points are not a regular grid, and classes cannot be kriged. Give a raster or polygons."


@dataclass(frozen=True)
class Given:
    """A covariate as it was read, before there is a frame to put it in."""

    data: rasters.Raster | pd.DataFrame | Stack
    is_named: bool = True
    """If this is set, the covariate was asked for by name, and did not merely come with a table."""

    @property
    def parts(self) -> Sequence[rasters.Raster | pd.DataFrame]:
        """List the raster or the table of each step in time, or the only one."""
        return self.data.parts if isinstance(self.data, Stack) else [self.data]

    @property
    def _leading(self) -> rasters.Raster | pd.DataFrame:
        """Give the part that says where the covariate lies: the first that has a CRS."""
        return next((part for part in self.parts if part.crs is not None), self.parts[0])

    @property
    def crs(self) -> pyproj.CRS | None:
        return self._leading.crs

    @property
    def is_bare_raster(self) -> bool:
        """Say whether it has a raster with no CRS, which can only be guessed to be in the region's."""
        return any(isinstance(part, rasters.Raster) and part.crs is None for part in self.parts)

    def taken_to_be_in(self, crs: pyproj.CRS | None, units: str) -> "Given":
        """Return the covariate with its axes in the unit of `crs`, if it is a raster that states a unit but no CRS."""
        parts = [
            each.taken_to_be_in(crs, METRES[units]) if isinstance(each, rasters.Raster) else each for each in self.parts
        ]
        return replace(self, data=replace(self.data, parts=parts) if isinstance(self.data, Stack) else parts[0])

    def outline(self, given: pyproj.CRS | None, of_values: bool = False) -> Floats:
        """Return points that span the covariate, in its own CRS, or in `given` if it has none.

        With `of_values` they span only the part of a raster that has values.
        """
        if isinstance(part := self._leading, rasters.Raster):
            return extent_of(part, given, of_values)
        return points_over(part.geometry.to_numpy(), self.crs or given)


@dataclass(frozen=True, eq=False)
class ScatteredValues:
    """A covariate at scattered points, and the raster over `area` that it is to be kriged onto."""

    name: str
    xy: Floats
    values: Floats
    area: shapely.Geometry
    grid: Grid
    shape: tuple[int, int]
    transform: Callable[[Floats], Floats] | None
    """If this is given, the values are only smoothed, and the raster holds this function of the result."""


def read_covariates(covariates: object, wanted: Collection[object] = ()) -> dict[str, Given]:
    """Read the argument `covariates`. A file's dated bands are separate layers if any is among the `wanted` names."""
    if covariates is None:
        return {}
    if _is_table(covariates):
        with about("covariates"):
            table = _placed(as_table(covariates))
        reserved = {table.active_geometry_name, *(name for pair in coordinate_columns(table) for name in pair[:2])}
        reserved.add(table.attrs.get("primary_key"))
        columns = [name for name in table.columns if name not in reserved and not str(name).startswith(UNNAMED)]
        # A table with nothing but its places still says where the region is.
        return {name: Given(table, is_named=False) for name in columns or [table.active_geometry_name]}
    bands: dict[str, list[str]] = {}
    if is_gridded(covariates):
        with about("covariates"):
            bands = dated_names_in(covariates)
            if any(band in wanted for each in bands.values() for band in each):
                bands = {band: [] for each in bands.values() for band in each}
            covariates = dict.fromkeys(bands, covariates) or None
    if not isinstance(covariates, Mapping):
        raise InputError("covariates must map each name to a raster or a table, as in {'elevation': 'dem.tif'}.")
    if covariates and not any(isinstance(name, str) for name in covariates):
        raise InputError("covariates must have names. Give layers by period under one, as in {'sst': {2020: 'a.tif'}}.")

    given: dict[str, Given] = {}
    tables: dict[str | int, pd.DataFrame] = {}
    for name, source in covariates.items():
        with about(f"covariate '{name}'"):
            if isinstance(source, Mapping) and not is_gridded(source):
                given[name] = Given(_by_period(name, source))
            elif _is_table(source):
                if (key := _identity(source)) not in tables:
                    asked = [each for each, other in covariates.items() if _identity(other) == key]
                    tables[key] = matching(_placed(as_table(source)), asked)
                column_in(tables[key], name)
                given[name] = Given(tables[key])
            else:
                given[name] = Given(_gridded(source, name, bands.get(name, ())))
    return given


def _gridded(source: object, name: str, bands: Sequence[str] = ()) -> rasters.Raster | pd.DataFrame | Stack:
    if not is_gridded(source):
        raise InputError(f"expected a path or a table, not {type(source).__name__}.")
    try:
        if isinstance(found := read_layer(source, name), Stack):
            found.steps.require_distinct()
    except InputError as error:
        if not bands:
            raise
        # The bands still serve one by one, in a model with no time.
        return Stack(Steps.unknown(len(bands)), [read_gridded(source, band) for band in bands], bands, str(error))
    return replace(found, alone=bands) if isinstance(found, Stack) and bands else found


def _by_period(name: str, sources: Mapping[object, object]) -> Stack:
    """Read a mapping from periods to layers. A layer with steps of its own gives those that lie in its period."""
    if not sources:
        raise InputError("the mapping is empty. Give a layer for each period, as in {2020: 'sst_2020.tif'}.")
    named = Steps.of(spans_in(pd.Series(list(sources), dtype=object, name="period"), is_argument=True))
    steps, parts = [], list[rasters.Raster | pd.DataFrame]()
    for position, (key, source) in enumerate(sources.items()):
        with about(str(key)):
            ours = named[position : position + 1]
            if _is_table(source):
                found = matching(_placed(as_table(source)), [name])
                column_in(found, name)
            else:
                found = _gridded(source, name)
            if isinstance(found, Stack) and len(found.steps) > 1:
                is_within = (found.steps.middle >= ours.start) & (found.steps.middle < ours.end)
                if found.steps.is_dated != ours.is_dated or not is_within.any():
                    raise InputError(f"it has {found.steps.describe()}, and none in this period. Choose one of them.")
                steps.append(found.steps[is_within])
                parts += [found.parts[k] for k in np.flatnonzero(is_within).tolist()]
            else:
                steps.append(ours)
                parts.append(found.parts[0] if isinstance(found, Stack) else found)
    (joined := Steps.joined(steps)).require_distinct()
    return Stack(joined, parts)


def kriged_column(
    name: str, table: pd.DataFrame, frame: Frame, boundary: shapely.Geometry | None, kriging: Kriging
) -> rasters.Raster:
    if not is_numeric(table[name]):
        raise InputError(SCATTERED_CLASSES)
    values, xy = numbers_in(table, name), frame.points(shapely.get_coordinates(table.geometry.to_numpy()), table.crs)
    if (bad := np.isinf(values) | ~np.isfinite(xy).all(axis=1)).any():
        raise InputError(f"the value or the coordinates in {rows_named(table.index[bad])} are not valid. Correct them.")
    return kriged_raster(name, xy[~np.isnan(values)], values[~np.isnan(values)], frame, boundary, kriging)


def kriged_raster(
    name: str,
    xy: Floats,
    values: Floats,
    frame: Frame,
    boundary: shapely.Geometry | None,
    kriging: Kriging,
    finish: Callable[[Floats], Floats] | None = None,
) -> rasters.Raster:
    """Return a raster over the points' hull and the boundary. `finish` is the `transform` of `ScatteredValues`."""
    hull = shapely.multipoints(xy).convex_hull
    if len(xy) < 10 or not hull.area > 1e-6 * hull.length**2:
        raise InputError("points that are not a regular grid are kriged, which needs at least 10, not all in a line.")
    area = hull.buffer(np.sqrt(hull.area / len(xy)) / 2)
    area = shapely.union(area, boundary).convex_hull if boundary is not None and boundary.intersects(hull) else area
    west, south, east, north = area.bounds
    size = np.sqrt(area.area / (8000 if finish else np.clip(8 * len(xy), 16_000, 250_000)))
    grid, shape = Grid.square(west, south, size), (int((north - south) / size) + 1, int((east - west) / size) + 1)
    transform = Affine(*(entry / frame.scale for entry in grid.transform[:6]))
    return rasters.Raster(
        shape,
        transform,
        frame.crs,
        kriging(ScatteredValues(name, xy, values, area, grid, shape, finish)),
        interpolated=finish is None,
    )


def coded(table: pd.DataFrame, name: str) -> tuple[Floats, Array | None]:
    """Return a column as numbers, and for a column of text the labels that those numbers stand for."""
    if is_numeric(table[name]):
        return numbers_in(table, name), None
    doubt_na(table[name])
    codes, labels = pd.factorize(table[name], sort=True)
    return np.where(codes < 0, np.nan, codes), np.asarray(labels, dtype=object)


def is_numeric(column: pd.Series) -> bool:
    """Say whether a column is meant as numbers. Mostly numbers are enough, so that a typo is not a new level."""
    if isinstance(column.dtype, pd.CategoricalDtype) or pd.api.types.is_datetime64_any_dtype(column):
        return False
    if pd.api.types.is_numeric_dtype(column):
        return True
    filled = column[column.notna() & ~column.isin(NO_NUMBER)]
    return pd.to_numeric(filled, errors="coerce").notna().mean() > 0.5


def doubt_na(column: pd.Series) -> None:
    """Warn of `NA` among classes, unless they are declared as categories or are codes like it, such as `EU`."""
    if isinstance(column.dtype, pd.CategoricalDtype) or not (found := column.isin(["NA"])).any():
        return
    if not all(len(level) == 2 and level.isupper() for level in map(str, column.dropna().unique())):
        warn(
            f"column '{column.name}' is 'NA' in {rows_named(column.index[found])}, which is taken as a class of its "
            "own. If it means that the class is unknown, read the file with isdm.read(path, missing=['NA'])."
        )


def _placed(table: pd.DataFrame) -> pd.DataFrame:
    if not has_geometry(table) or not len(table):
        raise InputError("the table needs rows with geometry, or with the columns x and y, or lon and lat.")
    if (lost := table.geometry.isna().to_numpy() | table.geometry.is_empty.to_numpy()).any():
        raise InputError(
            f"there are no coordinates in {rows_named(table.index[lost])}. Fill them in or remove the rows."
        )
    return table


def _suffix(source: object) -> str:
    return Path(source).suffix.lower() if isinstance(source, str | os.PathLike) else ""


def _identity(source: object) -> str | int:
    return os.fspath(source) if isinstance(source, str | os.PathLike) else id(source)


def _is_table(source: object) -> bool:
    if isinstance(source, str | os.PathLike) and _suffix(source) == ".txt" and Path(source).expanduser().is_file():
        return not rasters.is_ascii_grid(source)
    return isinstance(source, pd.DataFrame) or _suffix(source) in TABLE_SUFFIXES
