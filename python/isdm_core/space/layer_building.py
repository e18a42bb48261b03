"""Turning the covariates that were read into layers in a region's frame."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
import shapely

from ..arrays import Array, Floats
from ..digests import digest
from ..errors import InputError, about, counted, warn
from ..io.conventions import column_called
from ..io.rasters import Raster
from ..io.steps import Stack, Steps
from .cell_areas import CellArea
from .cell_tables import CellTable, cells_of_points, cells_of_polygons, is_time_column
from .changing_layers import ChangingLayer, WithoutTime
from .covariates import Given, Kriging, coded, kriged_column
from .dated_tables import DatedRows
from .frame import Frame
from .layers import Layer, RasterLayer
from .periods import PERIOD

_ONE_PERIOD = "Keep the rows of one year or period."
_SAME_AREA = 0.2
"""Cells whose areas differ by more than this share belong to different grids."""


@dataclass
class Layers:
    """The layers that were built from a region's covariates."""

    layers: dict[str, Layer] = field(default_factory=dict)
    grids: list[CellTable] = field(default_factory=list)
    """These tables of points proved to be the centres of a grid's cells."""
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Table:
    """A table of covariates, with what was made of its places and its times."""

    table: pd.DataFrame
    cells: CellTable | None
    """There are none if the points are scattered, or if the polygons of different times overlap."""
    dated: DatedRows | None = None
    is_split: bool = False
    """If this is set, the rows of each step have cells of their own."""
    overlaps: bool = False


def build_layers(
    given: Mapping[str, Given], frame: Frame, boundary: shapely.Geometry | None, cell_area: CellArea, kriging: Kriging
) -> Layers:
    builder = _Builder(frame, boundary, cell_area, kriging)
    for name, covariate in given.items():
        with about(f"covariate '{name}'"):
            if isinstance(covariate.data, Raster):
                layer: Layer | None = RasterLayer(covariate.data, frame)
            elif isinstance(covariate.data, Stack):
                layer = builder.of_stack(name, covariate.data)
            else:
                layer = builder.of_table(name, covariate.data, covariate.is_named)
        if layer is not None:
            builder.built.layers[name] = layer
    return builder.built


@dataclass
class _Builder:
    frame: Frame
    boundary: shapely.Geometry | None
    cell_area: CellArea
    kriging: Kriging
    built: Layers = field(default_factory=Layers)
    _tables: dict[int, _Table] = field(default_factory=dict)
    _cells: dict[str, CellTable | None] = field(default_factory=dict)

    def of_table(self, name: str, table: pd.DataFrame, is_named: bool) -> Layer | None:
        """Return a column as a layer, or `None` if it describes no ground."""
        if id(table) not in self._tables:
            self._tables[id(table)] = found = self._examined(table)
            self.built.grids += [found.cells] if found.cells is not None and found.cells.is_grid else []
        found = self._tables[id(table)]
        if name == table.active_geometry_name:
            if found.cells is None or not found.cells.is_grid:
                raise InputError("the table has no columns of covariates, and is not a grid of points.")
            return None
        if found.dated is not None and not is_time_column(name):
            return self._dated(name, found, found.dated, is_named)
        if found.overlaps and not is_named:
            return None
        if (pooled := self._pooled(name, found, is_named)) is None:
            raise InputError(f"it differs between the rows of a cell, so it is not one layer. {_ONE_PERIOD}")
        if pooled.warning:
            warn(pooled.warning)
        self.built.notes += [pooled.note] if pooled.note else []
        return pooled.layers.get(name)

    def of_stack(self, name: str, stack: Stack) -> Layer:
        tables = [part for part in stack.parts if isinstance(part, pd.DataFrame)]
        if len(stack.alone) == len(tables) == 1:
            only = self.of_table(name, tables[0], is_named=True)
            assert only is not None
            return ChangingLayer(name, stack.steps, [only], WithoutTime({name: only}))
        values, labels = coded(pd.concat([each[[name]] for each in tables]), name) if tables else (np.empty(0), None)
        if labels is not None and len(tables) < len(stack.parts):
            raise InputError("it has rasters for some periods and text for others. Code its classes as numbers in all.")
        columns = np.split(values, np.cumsum([len(table) for table in tables])[:-1]) if tables else []
        of_tables, differing = self._of_parts(name, tables, columns, labels, self.cell_area)
        remaining = iter(of_tables)
        layers = [
            RasterLayer(part, self.frame) if isinstance(part, Raster) else next(remaining) for part in stack.parts
        ]
        if len(tables) == len(layers) and len(places := {_places_key(table) for table in tables}) == 1:
            cells = self._cells[places.pop()]
            self.built.grids += [cells] if cells is not None and cells.is_grid else []
        alone = WithoutTime(dict(zip(stack.alone, layers, strict=True))) if stack.alone else None
        return _with_repeats(ChangingLayer(name, stack.steps, layers, alone, stack.fault), differing)

    def _cells_of(self, table: pd.DataFrame, cell_area: CellArea) -> CellTable | None:
        geometry = table.geometry.to_numpy()
        if (shapely.get_dimensions(geometry) == 2).all():
            return cells_of_polygons(table, self.frame, self.built.layers)
        if (shapely.get_type_id(geometry) == 0).all():
            return cells_of_points(table, self.frame, cell_area)
        raise InputError("the table must hold only polygons or only points.")

    def _cells_of_part(self, table: pd.DataFrame, cell_area: CellArea = False) -> CellTable | None:
        """Return the cells of one step's rows, which are worked out once for all the steps that have the same."""
        if (key := _places_key(table)) not in self._cells:
            self._cells[key] = self._cells_of(table, cell_area)
        return self._cells[key]

    def _examined(self, table: pd.DataFrame) -> _Table:
        try:
            cells = self._cells_of(table, self.cell_area)
        except InputError:
            are_polygons = (shapely.get_dimensions(table.geometry.to_numpy()) == 2).all()
            if not are_polygons or (dated := DatedRows.of(table)) is None or dated.fault is not None:
                raise
            return _Table(table, None, dated, is_split=True, overlaps=True)
        if cells is None:
            repeats = 2 * len(np.unique(shapely.get_coordinates(table.geometry.to_numpy()), axis=0)) <= len(table)
        else:
            repeats = cells.count < len(table)
        dated = DatedRows.of(table) if repeats or column_called(table, PERIOD) else None
        if dated is None or not (repeats or dated.is_declared):
            return _Table(table, cells)
        return _Table(table, cells, dated, is_split=cells is None or self._has_several_grids(cells, dated))

    def _has_several_grids(self, cells: CellTable, dated: DatedRows) -> bool:
        """Say whether the points of some step are a grid of another size than that of all the points together."""
        if not cells.is_grid or not cells.is_regular:
            return False
        area = cells.layer(np.zeros(cells.count)).division.cell_area
        for rows in (rows for rows in dated.rows if 10 <= len(np.unique(cells.cell[rows])) < cells.count):
            own = self._cells_of_part(cells.table.iloc[rows])
            if own is not None and abs(own.layer(np.zeros(own.count)).division.cell_area / area - 1) > _SAME_AREA:
                return True
        return False

    def _pooled(self, name: str, found: _Table, is_named: bool) -> WithoutTime | None:
        """Return what a column is when all its rows are taken together, or `None` if that is an error."""
        if found.overlaps:
            return None
        if (cells := found.cells) is None:
            raster = kriged_column(name, found.table, self.frame, self.boundary, self.kriging)
            return WithoutTime({name: RasterLayer(raster, self.frame)})
        values, labels = coded(found.table, name)
        means, differing = cells.means(values)
        if not differing:
            return WithoutTime({name: cells.layer(means, labels)})
        fault = f"differs between the rows of {counted(differing, 'cell')}"
        if not cells.tells_repeats_apart(name, values) and labels is None:
            warning = f"covariate '{name}' {fault}, and their mean is used. {_ONE_PERIOD}"
            return WithoutTime(
                {name: cells.layer(means)}, warning, f"covariate '{name}' is the mean of each cell's rows."
            )
        if is_named:
            return None
        return WithoutTime({}, note=f"column '{name}' {fault}, so it is not a layer. Each cell counts once.")

    def _dated(self, name: str, found: _Table, dated: DatedRows, is_named: bool) -> Layer:
        pooled, (values, labels) = self._pooled(name, found, is_named), coded(found.table, name)
        if pooled is not None and name in pooled.layers and not _changes(found, values):
            return pooled.layers[name]
        if found.cells is not None and not found.is_split:
            layers, differing = dated.layers(found.cells, values, labels)
        else:
            parts, columns = [found.table.iloc[rows] for rows in dated.rows], [values[rows] for rows in dated.rows]
            try:
                layers, differing = self._of_parts(name, parts, columns, labels, False)
            except InputError as error:
                if pooled is None or name not in pooled.layers:
                    raise
                fault = f"in one of the periods of its column '{dated.column}', {error}"
                return ChangingLayer(name, Steps.unknown(1), [pooled.layers[name]], pooled, fault)
        layer = ChangingLayer(name, dated.steps, layers, pooled, dated.fault)
        return layer if dated.fault else _with_repeats(layer, differing)

    def _of_parts(
        self,
        name: str,
        tables: Sequence[pd.DataFrame],
        columns: Sequence[Floats],
        labels: Array | None,
        cell_area: CellArea,
    ) -> tuple[list[Layer], int]:
        """Return a layer for each table from its values, and the most cells in which the rows of one table differ."""
        layers, most = list[Layer](), 0
        for table, values in zip(tables, columns, strict=True):
            if (cells := self._cells_of_part(table, cell_area)) is None:
                layers.append(
                    RasterLayer(kriged_column(name, table, self.frame, self.boundary, self.kriging), self.frame)
                )
            else:
                means, differing = cells.means(values)
                layers.append(cells.layer(means, labels))
                most = max(most, differing)
        return layers, most


def _places_key(table: pd.DataFrame) -> str:
    return digest(table.crs, table.geometry.to_numpy())


def _changes(found: _Table, values: Floats) -> bool:
    """Say whether a column of a dated table must be taken step by step, and cannot be one layer for all time."""
    if found.cells is not None and found.is_split:
        return True
    if found.cells is not None:
        place = found.cells.cell
    else:
        place = np.unique(shapely.get_coordinates(found.table.geometry.to_numpy()), axis=0, return_inverse=True)[
            1
        ].ravel()
    one_of_place = np.empty(place.max() + 1)
    one_of_place[place] = values
    is_same = np.allclose(one_of_place[place], values, rtol=1e-6, atol=0, equal_nan=True)
    return not is_same or len(one_of_place) == len(values)


def _with_repeats(layer: ChangingLayer, differing: int) -> ChangingLayer:
    """Return a layer with a warning, or for classes a fault, if the rows of some cells differ within one step."""
    if not differing:
        return layer
    fault = f"differs between the rows of {counted(differing, 'cell')} within one period"
    remedy = "Keep one row for each cell and period."
    if layer.labels is not None:
        return replace(layer, fault=f"it {fault}, and classes have no mean. {remedy}")
    return replace(layer, doubt=f"covariate '{layer.name}' {fault}, and their mean is used. {remedy}")
