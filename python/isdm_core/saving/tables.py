"""Tables as plain columns, with their types, labels and geometry."""

from contextlib import suppress
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from ..io.tables import has_geometry
from ..io.time_cells import text_of


def pack_table(table: pd.DataFrame) -> dict[str, object]:
    labels = [table.index.get_level_values(level) for level in range(table.index.nlevels)]
    return {
        "columns": [_pack_column(column) for _, column in table.items()],
        "labels": [_pack_column(pd.Series(level)) for level in labels],
        "geometry": table.active_geometry_name if has_geometry(table) else None,
    }


def unpack_table(parts: dict[str, Any]) -> pd.DataFrame:
    levels = [_unpack_column(level) for level in parts["labels"]]
    table = pd.DataFrame(
        {column.name: column for column in map(_unpack_column, parts["columns"])}, range(len(levels[0]))
    )
    table.index = pd.Index(levels[0]) if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return table if parts["geometry"] is None else gpd.GeoDataFrame(table, geometry=parts["geometry"])


def _plain(cell: object) -> str | float | np.number | np.bool_ | None:
    if isinstance(cell, str | bool | int | float | np.number | np.bool_):
        return cell
    if isinstance(cell, pd.Period):
        return text_of(cell)
    return None if cell is None or cell is pd.NA or cell is pd.NaT else str(cell)


def _pack_column(column: pd.Series) -> dict[str, object]:
    packed: dict[str, object] = {"name": _plain(column.name), "type": str(column.dtype)}
    if packed["type"] == "geometry":
        return packed | {"values": np.asarray(column.array, dtype=object), "crs": column.array.crs}
    if packed["type"] == "category":
        classes = _pack_column(pd.Series(column.cat.categories))
        return packed | {"values": column.cat.codes.to_numpy(), "classes": classes, "ordered": column.cat.ordered}
    if isinstance(column.dtype, pd.PeriodDtype):
        return packed | {"values": [None if cell is pd.NaT else str(cell) for cell in column]}
    is_array = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufmM"
    return packed | {"values": column.to_numpy() if is_array else [_plain(cell) for cell in column.astype(object)]}


def _unpack_column(packed: dict[str, Any]) -> pd.Series:
    name, kind, values = packed["name"], packed["type"], packed["values"]
    if kind == "geometry":
        return gpd.GeoSeries(values, crs=packed["crs"], name=name)
    if kind == "category":
        return pd.Series(
            pd.Categorical.from_codes(values, _unpack_column(packed["classes"]), packed["ordered"]), name=name
        )
    if isinstance(values, np.ndarray):
        return pd.Series(values, name=name)
    column = pd.Series(values, dtype=object, name=name)
    # Another release of pandas may not know the type, or may fill gaps in it. The values then stay as they are.
    with suppress(TypeError, ValueError, ImportError, NotImplementedError):
        typed = column.astype(kind)
        column = typed if typed.isna().equals(column.isna()) else column
    return column
