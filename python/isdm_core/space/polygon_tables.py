"""Arguments that are polygons: a boundary, a field's cells, a searched area, or the areas of totals."""

import os
from collections.abc import Sequence
from typing import TypeVar

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from ..arrays import Array
from ..errors import InputError
from ..io.tables import TableLike, as_table, has_geometry
from .frame import Frame
from .planes import FARTHEST
from .polygons import repaired

_Given = TypeVar("_Given")


def loaded(argument: _Given) -> _Given | pd.DataFrame:
    """Returns an argument as a `DataFrame` if it is a path or a table, and otherwise unchanged."""
    return as_table(argument) if isinstance(argument, str | os.PathLike | pd.DataFrame | gpd.GeoSeries) else argument


def read_polygons(
    polygons: TableLike | shapely.Geometry | Sequence[shapely.Geometry] | Array,
) -> tuple[Array, pyproj.CRS | None, pd.Index | range]:
    """Returns the geometries, their CRS and their row labels, from a table argument or from shapely geometries."""
    if isinstance(polygons, shapely.Geometry):
        polygons = [polygons]
    if isinstance(polygons, list | tuple | np.ndarray):
        if not all(isinstance(polygon, shapely.Geometry) for polygon in polygons):
            raise InputError("expected polygons. For a rectangle, use shapely.box(west, south, east, north).")
        geometry, crs, labels = np.array(polygons, dtype=object), None, range(len(polygons))
    else:
        table = as_table(polygons)
        if not has_geometry(table):
            raise InputError("the table has no geometry. Give a polygon layer.")
        geometry, crs, labels = table.geometry.to_numpy(), table.crs, table.index
    if not len(geometry) or (shapely.get_dimensions(geometry) != 2).any() or shapely.is_empty(geometry).any():
        raise InputError("there must be at least one row, and every row must be a polygon.")
    return geometry, crs, labels


def project_polygons(polygons: Array, crs: pyproj.CRS | None, frame: Frame, near_study: bool = False) -> Array:
    projected = frame.project(polygons, crs, near_study=near_study)
    if not (np.abs(shapely.get_coordinates(projected)) < FARTHEST).all():
        raise InputError(
            "the polygons' coordinates are not valid in their CRS. Check the CRS and the order of the axes."
        )
    return repaired(projected)
