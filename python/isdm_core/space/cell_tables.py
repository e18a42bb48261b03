"""A table whose rows are cells, given as polygons or by their centres, and the layers that its columns become."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyproj
import shapely
from rasterio.transform import Affine
from scipy import spatial

from ..arrays import Array, Floats, Ints, sum_by
from ..errors import warn
from ..io.names import folded
from ..io.rasters import from_values
from .cell_areas import AreaColumn, CellArea
from .divisions import Triangles
from .earth import wrapped
from .frame import Frame
from .grids import RasterCells, aligned_cells, lattice_cells, nearest_cells
from .layers import Layer, PolygonLayer, RasterLayer, division_of
from .planes import FARTHEST, limits_of
from .polygons import repaired
from .quadrature import cut
from .supports import Supports

_TIME_COLUMNS = {"year", "yr", "season", "period", "time", "date", "month", "quarter", "week", "day"}


def is_time_column(name: object) -> bool:
    return folded(name) in _TIME_COLUMNS


@dataclass(frozen=True)
class CellTable:
    table: pd.DataFrame
    cell: Ints
    """Each row's cell. A grid that is repeated for each year has several rows in a cell."""
    frame: Frame
    cells: RasterCells | tuple[Array, Triangles]
    crs: pyproj.CRS | None = None
    """The CRS of `cells`, if they are a raster's."""
    is_regular: bool = True
    """Whether the cells' shapes are known. They are not for irregular points that only have a column of areas."""

    @property
    def count(self) -> int:
        return int(self.cell.max()) + 1

    @property
    def is_grid(self) -> bool:
        return bool(shapely.get_dimensions(self.table.geometry.iloc[0]) == 0)

    def layer(self, values: Floats, labels: Array | None = None) -> Layer:
        """Returns the layer that has one of `values` in each cell."""
        if not isinstance(self.cells, RasterCells):
            return PolygonLayer(*self.cells, values, labels)
        grid = np.full(self.cells.shape, np.nan)
        grid[self.cells.row, self.cells.column] = values
        raster = replace(from_values(grid, self.cells.transform, self.crs), edges=self.cells.edges)
        return RasterLayer(raster, self.frame, labels)

    def means(self, values: Floats) -> tuple[Floats, int]:
        """Returns each cell's mean of its rows' values, and the number of cells in which they differ."""
        if self.count == len(self.cell):
            return values[np.argsort(self.cell)], 0
        groups = pd.Series(values).groupby(self.cell)
        low, high = groups.min().to_numpy(), groups.max().to_numpy()
        differs = ~np.isclose(low, high, rtol=1e-6, atol=0, equal_nan=True)
        return np.where(differs, groups.mean(), low), int(differs.sum())

    def tells_repeats_apart(self, name: str, values: Floats) -> bool:
        """Returns whether a column that differs within cells is a year or the like, and so describes no ground."""
        return is_time_column(name) or len(np.unique(values)) <= np.bincount(self.cell).max()

    def stated_areas(self, values: Floats, sizes: Floats) -> Floats:
        """Returns each cell's area from the `values` in its rows.

        The rows are summed as parts of a cell, as in two strata, if the sums fit the cells' `sizes`. Otherwise they are
        averaged as repeats.
        """
        times = [self.table[name].to_numpy() for name in self.table if is_time_column(name)]
        sums = pd.Series(values).groupby([self.cell, *times], dropna=False).sum().groupby(level=0).mean().to_numpy()
        means = self.means(values)[0]
        return sums if (sums <= 1.25 * np.maximum(sizes, means)).all() else means

    def areas_in_plane(self) -> Floats:
        numbered = self.layer(np.arange(self.count, dtype=float))
        nodes = cut(Supports.of(np.array([numbered.footprint()])), [numbered.division])
        cell = np.nan_to_num(numbered.values(nodes.cells[numbered.division]), nan=self.count).astype(np.int64)
        return sum_by(cell[nodes.patch], nodes.weight, self.count + 1)[:-1]


def cells_of_polygons(table: pd.DataFrame, frame: Frame, known: Mapping[str, Layer]) -> CellTable:
    geometry = table.geometry.to_numpy()
    cell = np.arange(len(table))
    if pd.DataFrame(shapely.bounds(geometry)).duplicated().any():
        cell = pd.factorize(shapely.to_wkb(geometry))[0]
    first = np.unique(cell, return_index=True)[1]
    polygons = repaired(frame.project(geometry[first], table.crs, near_study=True))
    return CellTable(
        table, cell, frame, (polygons, division_of(polygons, table.index.to_numpy()[first], known.values()))
    )


def cells_of_points(table: pd.DataFrame, frame: Frame, cell_area: CellArea) -> CellTable | None:
    """Returns the cells whose centres the points are, or `None` if they are scattered and have no column of areas."""
    xy, crs = shapely.get_coordinates(table.geometry.to_numpy()), table.crs or frame.given
    if not (np.abs(xy) < FARTHEST).all():
        return None
    if crs is not None and crs.is_geographic and np.ptp(xy[:, 0]) > 180:
        west = limits_of(xy)[0]
        xy[:, 0] = west + (wrapped(xy[:, 0]) - west + 1e-9) % 360 - 1e-9
    # Repeats of a point may differ in their last digits.
    cell = pd.factorize(np.rint((xy - xy[0]) / max(1e-8 * np.ptp(xy, axis=0).max(), 1e-300)) @ [1, 1j])[0]
    first = np.unique(cell, return_index=True)[1]
    if (aligned := aligned_cells(xy[first])) is not None:
        places, place = np.unique(aligned.row * aligned.shape[1] + aligned.column, return_inverse=True)
        row, column = np.divmod(places, aligned.shape[1])
        return CellTable(table, place[cell], frame, replace(aligned, row=row, column=column), table.crs)
    if not (np.abs(points := frame.points(xy[first], table.crs)) < FARTHEST).all():
        return None
    if isinstance(found := lattice_cells(points), RasterCells):
        transform = Affine(*(entry / frame.scale for entry in found.transform[:6]))
        return CellTable(table, cell, frame, replace(found, transform=transform), frame.crs)
    is_regular = found is not None
    if found is None and (column := AreaColumn.of(table, cell_area)) is not None and len(points) >= 3:
        spacing = spatial.KDTree(points).query(points, 2)[0][:, 1]
        if (unit := column.unit_for(column.values[first], spacing**2, frame, is_regular=False)) is not None:
            found = nearest_cells(points, column.values[first] * frame.factor(unit, 2))
            if cell_area is None:
                warn(
                    f"the points are not a regular grid, but have a column '{column.name}'. Each is taken for a cell "
                    f"of that many {unit}. If they are where the covariates were measured, pass cell_area=False."
                )
    if found is None:
        return None
    division = Triangles.of_polygons(found, table.index.to_numpy()[first])
    return CellTable(table, cell, frame, (found, division), is_regular=is_regular)


def shares_of(cells: CellTable, cell_area: CellArea) -> tuple[Layer, str] | None:
    """Returns a layer of each cell's stated area over its geometric area, and a phrase that names the column."""
    frame, column = cells.frame, AreaColumn.of(cells.table, cell_area)
    others = AreaColumn.others_in(cells.table) if column is None and cell_area is None else []
    if column is None and not others:
        return None
    sizes = cells.areas_in_plane()
    if column is None:
        for other in others:
            other.doubt_passing_over(cells.means(other.values)[0], sizes, frame)
        return None
    if (unit := column.checked_unit(cells.means(column.values)[0], sizes, frame, cells.is_regular)) is None:
        return None
    stated = cells.stated_areas(column.values * frame.factor(unit, 2), sizes)
    shares = np.divide(stated, sizes, out=np.ones(len(sizes)), where=sizes > 0)
    return cells.layer(shares), f"with the areas in its column '{column.name}' ({unit})"
