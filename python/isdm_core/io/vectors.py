"""Tables with geometry: GeoPackage, shapefile, GeoJSON and Parquet."""

import zipfile
from functools import cache, partial
from pathlib import Path, PurePosixPath

import geopandas as gpd
import pandas as pd
import pyogrio

from ..errors import InputError, quoted, suggestion
from .cells import LONG_KEY
from .grid_mappings import defined
from .layout import UNNAMED
from .names import folded, match
from .text import as_utf8

VECTOR_SUFFIXES = frozenset({".gpkg", ".shp", ".geojson", ".json", ".fgb"})


def read_vector(path: Path, layer: str | None, encoding: str | None, member: str | None = None) -> pd.DataFrame:
    """Returns a layer of a vector file as a table. `member` is the file to read within a zip."""
    source: str | Path | bytes = path if member is None else f"/vsizip/{{{path.resolve()}}}/{member}"
    if member is None and path.suffix.lower() in (".geojson", ".json"):
        source, encoding = as_utf8(path.read_bytes(), path.name, encoding).lstrip(), None
    layers = dict(pyogrio.list_layers(source).tolist())
    if layer is not None:
        if (found := match(layer, layers, "layers")) is None:
            raise InputError(f"it has no layer {layer!r}. {suggestion(layer, layers)}")
        layer = found
    elif len(layers) > 1:
        # QGIS keeps its colours in a layer called layer_styles.
        layer, *others = [name for name in layers if name != "layer_styles"]
        if others:
            raise InputError(
                f"it has the layers {quoted([layer, *others])}. Choose one with isdm.read(path, layer=...)."
            )
    # Describing a layer parses a GeoJSON file again, so it is done only where it is needed.
    info = cache(partial(pyogrio.read_info, source, layer=layer, encoding=encoding))
    # Every GeoPackage has a primary key. Under the default name `fid` it only numbers the rows.
    key = info()["fid_column"] if (member or path.name).lower().endswith(".gpkg") else ""
    has_key = key.lower() not in ("", "fid") and key not in info()["fields"]
    table = pyogrio.read_dataframe(source, layer=layer, encoding=encoding, fid_as_index=has_key)
    if has_key:
        table = table.rename_axis(key).reset_index()
        table.attrs["primary_key"] = key
    large = _large_floats(table)
    whole = (
        {name for name, dtype in zip(info()["fields"], info()["dtypes"], strict=True) if dtype == "int64"}
        if large
        else ()
    )
    if rounded := [name for name in large if name in whole]:
        _, exact = pyogrio.read_arrow(source, layer=layer, encoding=encoding, columns=rounded, read_geometry=False)
        table = table.assign(**{name: pd.array(exact[name].to_pylist(), dtype="Int64") for name in rounded})
    # pyogrio converts a column of several offsets to UTC, which would move some dates by a day.
    if zoned := [name for name, column in table.items() if str(getattr(column.dtype, "tz", "")) == "UTC"]:
        meta, _, _, written = pyogrio.raw.read(
            source, layer=layer, encoding=encoding, columns=zoned, read_geometry=False, datetime_as_string=True
        )
        texts = {name: pd.Series(cells, table.index) for name, cells in zip(meta["fields"], written, strict=True)}
        table = table.assign(**{name: each for name, each in texts.items() if _has_offsets(each)})
    return without_undefined_crs(table)


def _has_offsets(moments: pd.Series) -> bool:
    return not moments.dropna().astype(str).str.endswith(("Z", "+00", "+00:00")).all()


def feature_ids(path: Path) -> list[int]:
    """Returns the primary key of each row of a GeoPackage's only layer."""
    layer = next(name for name, _ in pyogrio.list_layers(path) if name != "layer_styles")
    return pyogrio.read_dataframe(path, layer=layer, columns=[], read_geometry=False, fid_as_index=True).index.tolist()


def without_undefined_crs(table: pd.DataFrame) -> pd.DataFrame:
    """Returns the table with no CRS if its CRS is a placeholder, or a local system named None or Nonearth.

    A raster keeps a local system of those names, because its unit converts the raster's axes to the region's unit.
    """
    crs = table.crs if isinstance(table, gpd.GeoDataFrame) and table.active_geometry_name in table else None
    if crs is None:
        return table
    is_off_earth = crs.is_engineering and folded(crs.name) in ("none", "nonearth")
    return table.set_crs(None, allow_override=True) if is_off_earth or defined(crs) is None else table


def _large_floats(table: pd.DataFrame) -> list[str]:
    """Returns the float columns with values so large that they lost digits if the file holds them as integers."""
    return [name for name, column in table.items() if column.dtype.kind == "f" and (column.abs() >= LONG_KEY).any()]


def members_of(archive: zipfile.ZipFile) -> list[str]:
    """Returns the files in a zip, without the shadow copies that macOS adds."""
    paths = [PurePosixPath(each.filename) for each in archive.infolist() if not each.is_dir()]
    return [str(path) for path in paths if "__MACOSX" not in path.parts and not path.name.startswith(".")]


def member_named(members: list[str], layer: str | None) -> str:
    """Returns a zip's only member, or the one that `layer` names with or without its folder and extension."""
    if len(members) == 1:
        return members[0]
    spellings = {each: (each, PurePosixPath(each).name, PurePosixPath(each).stem) for each in members}
    chosen = [each for each, names in spellings.items() if layer in names]
    if len(chosen) != 1:
        raise InputError(f"it holds {quoted(chosen or members)}. Choose one with isdm.read(path, layer=...).")
    return chosen[0]


def read_parquet(path: Path) -> pd.DataFrame:
    from pyarrow import parquet, types

    schema = parquet.read_schema(path)
    table = _with_index_as_columns(
        gpd.read_parquet(path) if b"geo" in (schema.metadata or {}) else pd.read_parquet(path)
    )
    for name in {field.name for field in schema if types.is_integer(field.type)}.intersection(_large_floats(table)):
        dtype = "UInt64" if types.is_unsigned_integer(schema.field(name).type) else "Int64"
        table[name] = pd.array(parquet.read_table(path, columns=[name])[name].to_pylist(), dtype=dtype)
    return without_undefined_crs(table)


def _with_index_as_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Returns the table with its index as columns, since an index is most often the key.

    A level of unnamed row numbers, or a copy of a column, is left out.
    """
    index, table, place = table.index, table.reset_index(drop=True), 0
    for level, name in enumerate(index.names):
        values = pd.Series(index.get_level_values(level))
        if name is None and (pd.api.types.is_integer_dtype(values) or values.empty):
            continue
        if name is not None and name in table:
            if values.equals(table[name]):
                continue
            name = f"{name} (index)"
        table.insert(place, f"{UNNAMED}{level}" if name is None else name, values)
        place += 1
    return table
