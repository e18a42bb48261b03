"""A tree of plain values, arrays, geometry and tables, as a zip of one JSON file and NumPy's `.npy` files."""

import io
import json
import math
import re
import zipfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import pyproj
import shapely

from .._native import __version__
from ..arrays import Array, offsets
from ..errors import InputError
from .tables import pack_table, unpack_table

Tree = dict[str, Any]
"""A tree is a part of a saved fit, as nested mappings and lists of plain values."""

FORMAT, VERSION = "isdm-fit", 6
MOST_BYTES = 16 << 30
MOST_TEXT_BYTES = 1 << 30
_MANIFEST = "manifest.json"


def write_archive(tree: Mapping[str, object], file: Path | IO[bytes], is_kept: bool) -> None:
    """Write a tree. Unless it is to be kept, it is not compressed, and the same tree gives the same bytes."""
    arrays: list[Array] = []
    head = {"format": FORMAT, "version": VERSION, "written_by": f"isdm-core {__version__}" if is_kept else None}
    manifest = json.dumps(head | _encoded(tree, arrays), allow_nan=False).encode()
    _require_small(len(manifest), sum(array.nbytes for array in arrays), "Use coarser layers, or fewer columns.")
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED if is_kept else zipfile.ZIP_STORED, compresslevel=1) as zipped:
        with zipped.open(_MANIFEST, "w") as member:
            member.write(manifest)
        for number, array in enumerate(arrays):
            with zipped.open(f"arrays/{number}.npy", "w", force_zip64=array.nbytes > 1 << 30) as member:
                np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)


def version_of(path: Path) -> int | None:
    """Return the version of the format that a whole saved fit is in."""
    with zipfile.ZipFile(path) as zipped, zipped.open(_MANIFEST) as member:
        head = re.match(rb'{"format": "[^"]*", "version": (\d+)', member.read(100))
    return int(head[1]) if head else None


def model_part(saved: bytes) -> bytes:
    """Return a saved fit's model, byte for byte as the release that saved it would have packed the model alone."""
    with zipfile.ZipFile(io.BytesIO(saved)) as whole, zipfile.ZipFile(file := io.BytesIO(), "w") as zipped:
        tree = json.loads(whole.read(_MANIFEST))
        manifest = json.dumps(
            {"format": FORMAT, "version": tree["version"], "written_by": None, "model": tree["model"]}
        )
        with zipped.open(_MANIFEST, "w") as member:
            member.write(manifest.encode())
        # The model is written first, so its arrays have the lowest numbers.
        for name in (f"arrays/{number}.npy" for number in range(manifest.count('{"$array": '))):
            with zipped.open(name, "w", force_zip64=whole.getinfo(name).file_size > 1 << 30) as member:
                member.write(whole.read(name))
    return file.getvalue()


@contextmanager
def reading(file: Path | IO[bytes], name: str) -> Iterator[Tree]:
    """Yield the tree. Whatever goes wrong while it is read, or used within the block, is put down to the file."""
    is_zip = False
    try:
        with zipfile.ZipFile(file) as zipped:
            is_zip = True
            if _MANIFEST not in zipped.namelist():
                raise InputError("it is a zip file of something else.")
            total = sum(member.file_size for member in zipped.infolist())
            _require_small(zipped.getinfo(_MANIFEST).file_size, total, "No fit that was saved is so large.")
            manifest = json.loads(zipped.read(_MANIFEST))
            if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
                raise InputError("it is a zip file of something else.")
            if manifest["version"] not in range(1, VERSION + 1):
                raise InputError(
                    f"it is in version {manifest['version']} of the format, from {manifest.get('written_by')}, "
                    f"and this release reads up to {VERSION}. Upgrade isdm-core."
                )
            tree = _decoded(manifest, zipped, set())
        yield tree
    except InputError as error:
        raise InputError(f"{name} cannot be opened as a saved fit: {error}") from error
    except MemoryError:
        raise InputError(f"{name} cannot be opened: there is too little memory for it, or it is damaged.") from None
    except Exception as error:  # zipfile, json, NumPy and Shapely each raise their own kinds of error
        cause = f"damaged ({error!r:.200})"
        if isinstance(error, zipfile.BadZipFile) and not is_zip:
            cause = "cut short, or is another kind of file"
        raise InputError(f"{name} is not a whole saved fit: it is {cause}. Copy it again, or fit again.") from error


def _require_small(text: int, total: int, remedy: str) -> None:
    for size, most, what in ((total, MOST_BYTES, "it"), (text, MOST_TEXT_BYTES, "its text")):
        if size > most:
            raise InputError(
                f"unpacked, {what} takes {size / 2**30:,.1f} GB, and the limit is {most >> 30} GB. {remedy}"
            )


def _encoded(value: object, arrays: list[Array]) -> Any:
    """Return a value in a form that JSON can hold, and append its numeric arrays to `arrays`.

    What JSON has no type for becomes an object with one key, which starts with `$`.
    """

    def inner(part: object) -> object:
        return _encoded(part, arrays)

    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufmM":
        arrays.append(value)
        return {"$array": len(arrays) - 1}
    if isinstance(value, np.ndarray) and shapely.is_geometry(value).any() and shapely.is_valid_input(value).all():
        parts = [part or b"" for part in shapely.to_wkb(value, byte_order=1)]
        return {"$geometries": inner([offsets(list(map(len, parts))), np.frombuffer(b"".join(parts), np.uint8)])}
    if isinstance(value, np.ndarray):
        return {"$objects": inner(value.tolist())}
    if isinstance(value, shapely.Geometry):
        return {"$geometry": inner(np.frombuffer(shapely.to_wkb(value, byte_order=1), np.uint8))}
    if isinstance(value, pyproj.CRS):
        return {"$crs": value.to_wkt()}
    if isinstance(value, pd.Interval):
        return {"$interval": inner([value.left, value.right, value.closed])}
    if isinstance(value, pd.DataFrame):
        return {"$table": inner(pack_table(value))}
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: inner(part) for key, part in value.items()}
        return {"$pairs": inner(list(value.items()))}
    if not isinstance(value, Iterable):
        raise InputError(f"{value!r} cannot be saved. Give the classes of a covariate as text or numbers.")
    return [inner(part) for part in (sorted(value) if isinstance(value, set | frozenset) else value)]


def _decoded(value: object, zipped: zipfile.ZipFile, used: set[int]) -> Any:
    if isinstance(value, list):
        return [_decoded(part, zipped, used) for part in value]
    if not isinstance(value, dict):
        return value
    tree = {key: _decoded(part, zipped, used) for key, part in value.items()}
    match list(tree.items()):
        case [("$float", text)]:
            return float(text)
        case [("$interval", parts)]:
            return pd.Interval(*parts)
        case [("$array", number)]:
            if number in used:
                raise ValueError("an array is named twice")
            used.add(number)
            return _read_array(zipped, f"arrays/{number:d}.npy")
        case [("$geometries", [ends, data])]:
            parts = (data[start:end].tobytes() or None for start, end in pairwise(ends))
            return shapely.from_wkb(np.array(list(parts), dtype=object))
        case [("$objects", items)]:
            return np.array(items, dtype=object)
        case [("$geometry", data)]:
            return shapely.from_wkb(data.tobytes())
        case [("$crs", text)]:
            return pyproj.CRS.from_wkt(text)
        case [("$table", parts)]:
            return unpack_table(parts)
        case [("$pairs", pairs)]:
            return dict(pairs)
    return tree


def _read_array(zipped: zipfile.ZipFile, name: str) -> Array:
    with zipped.open(name) as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        if (
            dtype.kind not in "biufmM"
            or member.tell() + math.prod(shape) * dtype.itemsize != zipped.getinfo(name).file_size
        ):
            raise ValueError(f"{name} is not what its header says")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)
