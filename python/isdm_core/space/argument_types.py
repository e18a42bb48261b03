"""The types of the arguments in which users give polygons, points and covariates."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import geopandas as gpd
import shapely
from numpy.typing import ArrayLike

from ..arrays import Array
from ..io.gridded import Gridded
from ..io.tables import TableLike

PolygonsLike: TypeAlias = TableLike | gpd.GeoSeries | shapely.Geometry | Sequence[shapely.Geometry] | Array
"""Polygons are given as a table, the path of one, or Shapely geometries."""
CellsLike: TypeAlias = float | PolygonsLike
"""Cells are given as the side of a square, or as polygons."""
AreasLike: TypeAlias = PolygonsLike | Mapping[str, shapely.Geometry] | Mapping[int, shapely.Geometry]
"""The areas of totals may also be given as polygons by name or number."""
PointsLike: TypeAlias = TableLike | gpd.GeoSeries | shapely.Geometry | Mapping[str, object] | ArrayLike
"""Points are given as a table, the path of one, a `dict` of columns, Shapely points, or an array of x and y."""
LayerLike: TypeAlias = "TableLike | Gridded"
CovariatesLike: TypeAlias = "Mapping[str, LayerLike | Mapping[Any, LayerLike]] | LayerLike | None"
"""Covariates are given by name and perhaps by period, or as one table or dataset that stands for all its columns."""
