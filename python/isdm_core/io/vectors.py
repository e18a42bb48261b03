"""Tables with geometry: GeoPackage, shapefile, GeoJSON and Parquet."""

import zipfile
from pathlib import Path, PurePosixPath

import geopandas as gpd
import pandas as pd
import pyogrio

from ..errors import InputError, quoted, suggestion
from .names import match
from .text import as_utf8

VECTOR_SUFFIXES = frozenset({".gpkg", ".shp", ".geojson", ".json", ".fgb"})


def read_vector(path: Path, layer: str | None, encoding: str | None, member: str | None = None) -> pd.DataFrame:
    """`member` is the file to read within a zip."""
    source: str | Path | bytes = path if member is None else f"/vsizip/{{{path.resolve()}}}/{member}"
    if member is None and path.suffix.lower() in (".geojson", ".json"):
        source, encoding = as_utf8(path.read_bytes(), path.name, encoding).lstrip(), None
    layers = dict(pyogrio.list_layers(source).tolist())
    if layer is not None:
        if (found := match(layer, layers, "layers")) is None:
            raise InputError(f"it has no layer {layer!r}. {suggestion(layer, layers)}")
        layer = found
    elif len(layers) > 1:
        layer, *others = [name for name in layers if name != "layer_styles"]  # where QGIS keeps its colours
        if others:
            raise InputError(
                f"it has the layers {quoted([layer, *others])}. Choose one with isdm.read(path, layer=...)."
            )
    return pyogrio.read_dataframe(source, layer=layer, encoding=encoding)


def members_of(archive: zipfile.ZipFile) -> list[str]:
    """The files in a zip, without the shadow copies that macOS adds."""
    paths = [PurePosixPath(each.filename) for each in archive.infolist() if not each.is_dir()]
    return [str(path) for path in paths if "__MACOSX" not in path.parts and not path.name.startswith(".")]


def member_named(members: list[str], layer: str | None) -> str:
    """The one member, or the one that `layer` names with or without its folder and extension."""
    if len(members) == 1:
        return members[0]
    spellings = {each: (each, PurePosixPath(each).name, PurePosixPath(each).stem) for each in members}
    chosen = [each for each, names in spellings.items() if layer in names]
    if len(chosen) != 1:
        raise InputError(f"it holds {quoted(chosen or members)}. Choose one with isdm.read(path, layer=...).")
    return chosen[0]


def read_parquet(path: Path) -> pd.DataFrame:
    from pyarrow import parquet

    has_geometry = b"geo" in (parquet.read_schema(path).metadata or {})
    table = gpd.read_parquet(path) if has_geometry else pd.read_parquet(path)
    # A named index is a column, most often the key.
    return table.reset_index(drop=not all(name is not None and name not in table for name in table.index.names))
