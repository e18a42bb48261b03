"""The one reader behind every table argument."""

import os
from pathlib import Path
from typing import Any, TypeAlias

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pyproj
import shapely

from ..errors import InputError, quoted, rows_named, suggestion

TableLike: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_TEXT = {".csv", ".tsv", ".tab", ".txt"}
_VECTOR = {".gpkg", ".shp", ".geojson", ".json", ".fgb", ".zip"}
TABLE_SUFFIXES = _TEXT | _VECTOR | {".xlsx", ".xls", ".parquet"}

LONGITUDES = ("longitude", "lon", "long", "lng", "decimallongitude")
LATITUDES = ("latitude", "lat", "decimallatitude")


def read(
    path: str | os.PathLike[str],
    *,
    x: str | None = None,
    y: str | None = None,
    crs: Any = None,
    layer: str | None = None,
    sheet: str | int | None = None,
) -> pd.DataFrame:
    """Read a table, as a `GeoDataFrame` if it has geometry or coordinates.

    Args:
        path: A text table, a GeoPackage, a shapefile, GeoJSON, an Excel workbook or Parquet.
        x, y: The coordinate columns. By default these are longitude and latitude under their usual
            names, which mean EPSG:4326, or else `x` and `y`, which mean the region's CRS.
        crs: The CRS of the coordinates, where the file gives none.
        layer, sheet: Which to read, where the file has several.
    """
    path = existing(path)
    try:
        table = _load(path, layer, sheet)
    except InputError:
        raise
    except Exception as error:  # each format's library has its own kinds
        raise InputError(f"cannot read '{path}': {error}") from error
    return with_geometry(table, x, y, crs)


def existing(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected a path or a table, not {type(path).__name__}.")
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"there is no file '{path}'. Check the path and the working directory.")
    return path


def as_table(table: TableLike) -> pd.DataFrame:
    """Any table argument. A file's rows are labelled from 1, so that messages count as people do."""
    if isinstance(table, gpd.GeoSeries):
        table = gpd.GeoDataFrame(geometry=table)
    if isinstance(table, pd.DataFrame):
        return with_geometry(table)
    loaded = read(table)
    return loaded.set_axis(pd.RangeIndex(1, len(loaded) + 1))


def has_geometry(table: pd.DataFrame) -> bool:
    return isinstance(table, gpd.GeoDataFrame) and table.active_geometry_name in table.columns


def parse_crs(crs: Any) -> pyproj.CRS | None:
    try:
        return None if crs is None else pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise InputError(f"crs={crs!r} is not a coordinate system. Give a code such as 'EPSG:32614'.") from error


def coordinate_columns(table: pd.DataFrame) -> list[tuple[str, str, str | None]]:
    """The pairs of columns that hold coordinates by their names, with the CRS that each implies."""
    names = {str(column).strip().casefold(): column for column in table.columns}
    pairs = []
    for across, up, crs in ((LONGITUDES, LATITUDES, "EPSG:4326"), (("x",), ("y",), None)):
        x, y = (next((names[name] for name in usual if name in names), None) for usual in (across, up))
        if x is not None and y is not None:
            pairs.append((x, y, crs))
    return pairs


def with_geometry(table: pd.DataFrame, x: str | None = None, y: str | None = None, crs: Any = None) -> pd.DataFrame:
    crs = parse_crs(crs)
    if table.columns.has_duplicates:
        raise InputError(f"more than one column is called {quoted(set(table.columns[table.columns.duplicated()]))}.")
    if (x is None) != (y is None):
        raise InputError("give both x and y, or neither.")
    if x is None and not has_geometry(table) and "geometry" in table and shapely.is_geometry(table["geometry"]).any():
        table = gpd.GeoDataFrame(table, geometry="geometry")
    if x is None and has_geometry(table):
        if crs is not None and table.crs is not None and table.crs != crs:
            raise InputError(
                f"the file is in {table.crs.name}, not {crs.name}. Leave crs out; it is reprojected anyway."
            )
        return table if crs is None else table.set_crs(crs)

    pairs = coordinate_columns(table)
    if x is None or y is None:
        if not pairs:
            return table
        x, y, implied = pairs[-1] if crs is not None and not crs.is_geographic else pairs[0]
    else:
        implied = "EPSG:4326" if x.casefold() in LONGITUDES and y.casefold() in LATITUDES else None
    xy = np.column_stack([numbers_in(table, x), numbers_in(table, y)])
    points = np.where(np.isfinite(xy).all(axis=1), shapely.points(xy), None)
    return gpd.GeoDataFrame(
        pd.DataFrame(table).drop(columns="geometry", errors="ignore"), geometry=points, crs=crs or implied
    )


def column_in(table: pd.DataFrame, name: str) -> pd.Series:
    if not isinstance(name, str | int) or name not in table.columns:
        raise InputError(f"there is no column '{name}'. {suggestion(name, table.columns)}")
    return table[name]


def numbers_in(table: pd.DataFrame, name: str) -> np.ndarray:
    """A column as floats, with NaN for empty cells. Text is an error."""
    column = column_in(table, name)
    if pd.api.types.is_datetime64_any_dtype(column):
        raise InputError(f"column '{name}' holds dates. Convert them to numbers, such as the day of the year.")
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan, copy=True)
    unread = column[np.isnan(values) & column.notna().to_numpy()]
    unread = unread[unread.astype(str).str.strip() != ""]
    if len(unread):
        raise InputError(
            f"column '{name}' is not a number in {rows_named(unread.index)} ({quoted(unread.unique(), 3)}). "
            "Write plain numbers, with a point for decimals."
        )
    return values


def _load(path: Path, layer: str | None, sheet: str | int | None) -> pd.DataFrame:
    suffix = path.suffix.lower()
    if suffix in _TEXT:
        with path.open(encoding="utf-8-sig") as file:
            separator = "\t" if "\t" in file.readline() else ","
        return pd.read_csv(path, sep=separator, encoding="utf-8-sig", index_col=False)
    if suffix in _VECTOR:
        if layer is None and len(layers := pyogrio.list_layers(path)) > 1:
            raise InputError(
                f"'{path}' has the layers {quoted(layers[:, 0])}. Choose one with isdm.read(path, layer=...)."
            )
        return pyogrio.read_dataframe(path, layer=layer)
    if suffix in (".xlsx", ".xls"):
        return pd.read_excel(path, sheet_name=0 if sheet is None else sheet)
    if suffix == ".parquet":
        try:
            return gpd.read_parquet(path)
        except ValueError:  # no geometry in it
            return pd.read_parquet(path)
    raise InputError(
        f"'{path}' is not a kind of table that can be read. Use one of {quoted(sorted(TABLE_SUFFIXES), 20)}."
    )
