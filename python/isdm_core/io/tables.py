"""The one reader behind every table argument."""

import gzip
import os
import zipfile
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import TypeAlias

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from ..errors import InputError, about, quoted
from .columns import numbers_in, with_plain_types
from .delimited import read_delimited
from .layout import Options
from .names import folded, match
from .raw_downloads import refuse_download_zip
from .vectors import (
    VECTOR_SUFFIXES,
    feature_ids,
    member_named,
    members_of,
    read_parquet,
    read_vector,
    without_undefined_crs,
)
from .workbooks import read_workbook

TableLike: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_TEXT = {".csv", ".tsv", ".tab", ".txt"}
_WORKBOOKS = {".xlsx", ".xlsm", ".xls"}
_PARQUET = {".parquet", ".geoparquet", ".pq"}
TABLE_SUFFIXES = _TEXT | VECTOR_SUFFIXES | _WORKBOOKS | _PARQUET | {".zip", ".gz"}

LONGITUDES = ("longitude", "lon", "long", "lng", "decimallongitude")
LATITUDES = ("latitude", "lat", "decimallatitude")
PLACE_REMEDY = (
    'Call its columns x and y, or lon and lat, or name them: isdm.read(path, x="Easting", y="Northing", crs=...), '
    'or in a model file { path = ..., x = "Easting", y = "Northing", crs = ... }.'
)


def read(
    path: str | os.PathLike[str],
    *,
    x: str | None = None,
    y: str | None = None,
    crs: pyproj.CRS | str | int | None = None,
    layer: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    skip: int | Sequence[int] | None = None,
    names: Sequence[str] | None = None,
    missing: Sequence[str | float] | None = None,
    totals: str | None = None,
    ragged: bool = False,
) -> pd.DataFrame:
    """Read a table, as a `GeoDataFrame` if it has geometry or coordinates.

    The layout of a text table or a sheet is worked out from the file. Where that is in doubt, the error names
    the argument that settles it.

    Args:
        path: A text table, a GeoPackage, a shapefile, GeoJSON, an Excel workbook or Parquet, or a zip that holds
            one of the first four.
        x, y: The coordinate columns. By default these are longitude and latitude under their usual
            names, which mean EPSG:4326, or else `x` and `y`, which mean the region's CRS.
        crs: The CRS of the coordinates, where the file gives none.
        layer, sheet: Which to read, where the file has several.
        encoding: The code page of text that is not Unicode, such as `"cp1250"`.
        separator: The character between cells.
        decimal: `"."` or `","`. The other may then stand between thousands.
        skip: How many lines stand above the table, or a list of the lines to leave out, counted from 1.
        names: A name for every column, in place of the header's. A file with no header keeps its first row.
        missing: What else means an empty cell, such as `["NA", -9999]`. No other word does in a column of text.
        totals: `"drop"` or `"keep"` a row that looks like the totals of the others.
        ragged: Whether a row that is shorter than the header ends in empty cells.
    """
    path, options = existing(path), Options(encoding, separator, decimal, skip, names, missing, totals, ragged)
    return with_geometry(_read(path, layer, sheet, options), x, y, crs).reset_index(drop=True)


def _read(path: Path, layer: str | None, sheet: str | int | None, options: Options) -> pd.DataFrame:
    with about(f"cannot read '{path}'"):
        try:
            return counted_from_one(_load(path, layer, sheet, options))
        except (InputError, Warning):
            raise
        except Exception as error:  # Each format's library raises its own types of error.
            raise InputError(str(error)) from error


def existing(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected a path or a table, not {type(path).__name__}.")
    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"there is no file '{path}'. Check the path and the working directory.")
    return path


def as_table(table: TableLike, reserved: Collection[object] = (), keys: Collection[object] = ()) -> pd.DataFrame:
    """Returns a table argument as a new `DataFrame`, so that later edits to the original do not reach it.

    The `reserved` columns have other roles, and are not coordinates. A GeoPackage's `fid` is read if it is in `keys`.
    """
    if isinstance(table, gpd.GeoSeries):
        table = gpd.GeoDataFrame(geometry=table)
    if isinstance(table, pd.DataFrame):
        return with_geometry(table.copy(), reserved=reserved)
    found = _read(path := existing(table), None, None, Options())
    if path.suffix.lower() == ".gpkg" and "fid" in map(folded, keys) and match("fid", found.columns) is None:
        found["fid"] = feature_ids(path)
    return with_geometry(found, reserved=reserved)


def counted_from_one(table: pd.DataFrame) -> pd.DataFrame:
    """Returns the table with its rows labelled from 1, so that messages name them as people count them."""
    return table.set_axis(pd.RangeIndex(1, len(table) + 1))


def matching(table: pd.DataFrame, names: Iterable[object]) -> pd.DataFrame:
    """Returns the table with headers renamed to those of `names` that differ only in case, spacing or `_.-`.

    A named level of the index serves as a column. Anything in `names` that is not text, such as `None`, is passed over.
    """
    asked = list(dict.fromkeys(name for name in names if isinstance(name, str)))
    found = {name: match(name, table.columns) for name in asked if name not in table.columns}
    for name, header in found.items():
        if header is None:
            if (level := match(name, filter(None, table.index.names), "levels of the index")) is not None:
                table = table.assign(**{name: table.index.get_level_values(level)})
            continue
        # A column that is wanted under two spellings is copied.
        if header in asked or header not in table.columns:
            table = table.copy()
            table[name] = table[header if header in asked else next(n for n in found if found[n] == header)]
        elif has_geometry(table) and header == table.active_geometry_name:
            table = table.rename_geometry(name)
        else:
            table = table.rename(columns={header: name})
    return table


def has_geometry(table: pd.DataFrame) -> bool:
    return isinstance(table, gpd.GeoDataFrame) and table.active_geometry_name in table.columns


def parse_crs(crs: object) -> pyproj.CRS | None:
    try:
        return None if crs is None else pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise InputError(f"crs={crs!r} is not a coordinate system. Give a code such as 'EPSG:32614'.") from error


def coordinate_columns(table: pd.DataFrame, reserved: Collection[object] = ()) -> list[tuple[str, str, str | None]]:
    """Returns the pairs of columns that hold coordinates by their names, with the CRS that each implies."""
    headers = {folded(column) for column in table.columns}
    pairs = []
    for across, up, crs in ((LONGITUDES, LATITUDES, "EPSG:4326"), (("x",), ("y",), None)):
        x, y = (next((name for name in usual if name in headers), None) for usual in (across, up))
        if x is not None and y is not None:
            taken = [match(name, table.columns) for name in reserved if folded(name) in (x, y)]
            free = [header for header in table.columns if header not in taken]
            spare = [[header for header in free if folded(header) == name] for name in (x, y)]
            if all(spare):
                pairs.append((match(x, spare[0]), match(y, spare[1]), crs))
    return pairs


def without_false_points(table: pd.DataFrame, reserved: Collection[object]) -> pd.DataFrame:
    """Returns the table without the points that `read` made from `x` and `y`, if either column is `reserved`."""
    if (
        not has_geometry(table)
        or table.crs is not None
        or (pairs := coordinate_columns(table)) == coordinate_columns(table, reserved)
    ):
        return table
    points, columns = table.geometry.to_numpy(), table[list(pairs[0][:2])].apply(pd.to_numeric, errors="coerce")
    placed = shapely.is_geometry(points)
    if not np.array_equal(shapely.get_coordinates(points), columns[placed].to_numpy(float)):
        return table
    return pd.DataFrame(table).drop(columns=table.active_geometry_name)


def _with_single_parts(table: gpd.GeoDataFrame) -> gpd.GeoDataFrame:
    """Returns the table with each multi-point or collection of one part replaced by that part.

    GIS programs often write a point in that form.
    """
    geometry = table.geometry.to_numpy()
    wrappers = (shapely.GeometryType.MULTIPOINT, shapely.GeometryType.GEOMETRYCOLLECTION)
    is_wrapped = np.isin(shapely.get_type_id(geometry), wrappers) & (shapely.get_num_geometries(geometry) == 1)
    if not is_wrapped.any():
        return table
    single = gpd.array.from_shapely(np.where(is_wrapped, shapely.get_geometry(geometry, 0), geometry), table.crs)
    return _with_single_parts(table.assign(**{table.active_geometry_name: single}))


def with_geometry(
    table: pd.DataFrame,
    x: str | None = None,
    y: str | None = None,
    crs: pyproj.CRS | str | int | None = None,
    reserved: Collection[object] = (),
) -> pd.DataFrame:
    """Returns the table as a `GeoDataFrame` if it has geometry or coordinate columns, and otherwise as it is."""
    crs = parse_crs(crs)
    if table.columns.has_duplicates:
        raise InputError(f"more than one column is called {quoted(set(table.columns[table.columns.duplicated()]))}.")
    table = with_plain_types(table)
    if (x is None) != (y is None):
        raise InputError("give both x and y, or neither.")
    if x is None and not has_geometry(table) and "geometry" in table and shapely.is_geometry(table["geometry"]).any():
        table = gpd.GeoDataFrame(table, geometry="geometry")
    if x is None and has_geometry(table):
        table = _with_single_parts(without_undefined_crs(table))
        if crs is not None and table.crs is not None and table.crs != crs:
            # GeoJSON is in degrees by definition, whatever numbers it holds.
            if table.crs.is_geographic and np.abs(table.total_bounds).max() > 360:
                return table.set_crs(crs, allow_override=True)
            raise InputError(
                f"the file is in {table.crs.name}, not {crs.name}. Leave crs out; it is reprojected anyway."
            )
        return table if crs is None else table.set_crs(crs)

    if x is None or y is None:
        if not (pairs := coordinate_columns(table, reserved)):
            return table
        x, y, implied = pairs[-1] if crs is not None and not crs.is_geographic else pairs[0]
    else:
        table = matching(table, [x, y])
        implied = "EPSG:4326" if folded(x) in LONGITUDES and folded(y) in LATITUDES else None
    xy = np.column_stack([numbers_in(table, x), numbers_in(table, y)])
    points = shapely.points(xy)
    points[~np.isfinite(xy).all(axis=1)] = None
    # As a GeometryArray, the points are not checked one by one.
    geometry = gpd.array.GeometryArray(points, crs=crs or implied)
    return gpd.GeoDataFrame(pd.DataFrame(table).drop(columns="geometry", errors="ignore"), geometry=geometry)


def _load(path: Path, layer: str | None, sheet: str | int | None, options: Options) -> pd.DataFrame:
    suffix = path.suffix.lower()
    if suffix in _TEXT:
        return read_delimited(path.read_bytes(), path.name, options)
    if suffix == ".gz":
        return read_delimited(gzip.decompress(path.read_bytes()), path.stem, options)
    if suffix in _WORKBOOKS:
        return read_workbook(path, sheet, options)
    if suffix == ".zip":
        with zipfile.ZipFile(path) as archive:
            if layer is None:
                refuse_download_zip(archive)
            member = _member(members_of(archive), layer)
            if Path(member).suffix.lower() in _TEXT:
                return read_delimited(archive.read(member), member, options)
        is_named = layer in (member, Path(member).name, Path(member).stem)
        table = read_vector(path, None if is_named else layer, options.encoding, member)
    elif suffix in VECTOR_SUFFIXES:
        table = read_vector(path, layer, options.encoding)
    elif suffix in _PARQUET:
        table = read_parquet(path)
    else:
        raise InputError(f"it is not a kind of table. Use one of {quoted(sorted(TABLE_SUFFIXES), 20)}.")
    for argument, value in vars(options).items():
        if value and argument != "encoding":
            raise InputError(f"{argument} is for text tables and workbooks. Leave it out.")
    return table


def _member(members: list[str], layer: str | None) -> str:
    """Returns the file to read in a zip. Text beside a vector layer is taken for its notes, unless `layer` names it."""
    vectors, texts = ([m for m in members if Path(m).suffix.lower() in kind] for kind in (VECTOR_SUFFIXES, _TEXT))
    if not vectors and not texts:
        raise InputError("it holds no shapefile, GeoPackage, GeoJSON or text table. Unzip it.")
    is_text = any(layer in (each, Path(each).name) for each in texts)
    return member_named(texts if is_text or not vectors else vectors, layer)
