"""Reading the covariates that a user gives, and turning them into layers."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import shapely
from rasterio.transform import Affine

from ..arrays import Array, Floats
from ..errors import InputError, about, counted, rows_named, warn
from ..io import rasters
from ..io.cells import NO_NUMBER
from ..io.columns import column_in, numbers_in
from ..io.gridded import is_gridded, names_in, read_gridded
from ..io.layout import UNNAMED
from ..io.tables import TABLE_SUFFIXES, as_table, coordinate_columns, has_geometry, matching
from .cell_areas import CellArea
from .cell_tables import CellTable, cells_of_points, cells_of_polygons
from .divisions import Grid
from .frame import METRES, Frame
from .layers import Layer, RasterLayer, extent_of
from .planes import points_over

Window = Callable[[slice, slice], Floats]
Kriging = Callable[["ScatteredValues"], Window]
"""Kriging needs the engines, which lie above this package. So it is handed down, as a function of this type."""

SCATTERED_CLASSES = "the points are not a regular grid, and classes cannot be kriged. Give a raster or polygons."


@dataclass(frozen=True)
class Given:
    """A covariate as it was read, before there is a frame to put it in."""

    data: rasters.Raster | pd.DataFrame
    is_named: bool = True
    """If this is set, the covariate was asked for by name, and did not merely come with a table."""

    @property
    def crs(self) -> pyproj.CRS | None:
        return self.data.crs

    @property
    def is_bare_raster(self) -> bool:
        """Say whether it is a raster with no CRS, which can only be guessed to be in the region's."""
        return self.crs is None and isinstance(self.data, rasters.Raster)

    def taken_to_be_in(self, crs: pyproj.CRS | None, units: str) -> "Given":
        """Return the covariate with its axes in the unit of `crs`, if it is a raster that states a unit but no CRS."""
        if isinstance(self.data, rasters.Raster):
            return replace(self, data=self.data.taken_to_be_in(crs, METRES[units]))
        return self

    def outline(self, given: pyproj.CRS | None, of_values: bool = False) -> Floats:
        """Return points that span the covariate, in its own CRS, or in `given` if it has none.

        With `of_values` they span only the part of a raster that has values.
        """
        if isinstance(self.data, rasters.Raster):
            return extent_of(self.data, given, of_values)
        return points_over(self.data.geometry.to_numpy(), self.crs or given)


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


@dataclass
class Layers:
    """The layers that were built from a region's covariates."""

    layers: dict[str, Layer] = field(default_factory=dict)
    grids: list[CellTable] = field(default_factory=list)
    """These tables of points proved to be the centres of a grid's cells."""
    notes: list[str] = field(default_factory=list)


def read_covariates(covariates: object) -> dict[str, Given]:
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
    if is_gridded(covariates):
        with about("covariates"):
            covariates = dict.fromkeys(names_in(covariates), covariates) or None
    if not isinstance(covariates, Mapping):
        raise InputError("covariates must map each name to a raster or a table, as in {'elevation': 'dem.tif'}.")

    given: dict[str, Given] = {}
    tables: dict[str | int, pd.DataFrame] = {}
    for name, source in covariates.items():
        with about(f"covariate '{name}'"):
            if _is_table(source):
                if (key := _identity(source)) not in tables:
                    wanted = [each for each, other in covariates.items() if _identity(other) == key]
                    tables[key] = matching(_placed(as_table(source)), wanted)
                column_in(tables[key], name)
                given[name] = Given(tables[key])
            else:
                given[name] = Given(read_gridded(source, name))
    return given


def build_layers(
    given: Mapping[str, Given], frame: Frame, boundary: shapely.Geometry | None, cell_area: CellArea, kriging: Kriging
) -> Layers:
    built, tables = Layers(), dict[int, CellTable | None]()
    for name, covariate in given.items():
        with about(f"covariate '{name}'"):
            table = covariate.data
            if isinstance(table, rasters.Raster):
                built.layers[name] = RasterLayer(table, frame)
                continue
            if id(table) not in tables:
                tables[id(table)] = cells = _cells_of(table, frame, built.layers, cell_area)
                built.grids += [cells] if cells is not None and cells.is_grid else []
            if name == table.active_geometry_name:
                if (cells := tables[id(table)]) is None or not cells.is_grid:
                    raise InputError("the table has no columns of covariates, and is not a grid of points.")
            elif (cells := tables[id(table)]) is None:
                built.layers[name] = RasterLayer(_kriged(name, table, frame, boundary, kriging), frame)
            elif (layer := _layer_of(name, cells, covariate.is_named, built.notes)) is not None:
                built.layers[name] = layer
    return built


def _cells_of(table: pd.DataFrame, frame: Frame, known: Mapping[str, Layer], cell_area: CellArea) -> CellTable | None:
    geometry = table.geometry.to_numpy()
    if (shapely.get_dimensions(geometry) == 2).all():
        return cells_of_polygons(table, frame, known)
    if (shapely.get_type_id(geometry) == 0).all():
        return cells_of_points(table, frame, cell_area)
    raise InputError("the table must hold only polygons or only points.")


def _layer_of(name: str, cells: CellTable, is_named: bool, notes: list[str]) -> Layer | None:
    """Return a column as a layer, or `None` if it differs between a cell's rows and cannot be averaged."""
    values, labels = _coded(cells.table, name)
    means, differing = cells.means(values)
    if not differing:
        return cells.layer(means, labels)
    fault, remedy = f"differs between the rows of {counted(differing, 'cell')}", "Keep the rows of one year or period."
    is_key = cells.tells_repeats_apart(name, values)
    if not is_key and labels is None:
        warn(f"covariate '{name}' {fault}, and their mean is used. {remedy}")
        notes.append(f"covariate '{name}' is the mean of each cell's rows.")
        return cells.layer(means)
    if is_named:
        raise InputError(f"it {fault}, so it is not one layer. {remedy}")
    notes.append(f"column '{name}' {fault}, so it is not a layer. Each cell counts once.")
    return None


def _kriged(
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


def _coded(table: pd.DataFrame, name: str) -> tuple[Floats, Array | None]:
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
