"""Hashes of data, and a cache that uses them to do each piece of geometry once for many models."""

import dataclasses
import hashlib
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd
import pyproj
import shapely
from rasterio.transform import Affine

_P = ParamSpec("_P")
_T = TypeVar("_T")

_MOST_BYTES = 1 << 30
_MOST_ENTRIES = 256
"""The cache drops its least recently used results once it exceeds either limit."""
_cache: OrderedDict[str, tuple[Any, int]] = OrderedDict()
_is_sharing = ContextVar("is_sharing", default=False)


def digest(*values: object) -> str:
    """Returns a SHA-256 hash of the values' contents, which is the same in any process."""
    hasher = hashlib.sha256()
    for part in _parts(values):
        hasher.update(len(part).to_bytes(8, "little"))
        hasher.update(part)
    return hasher.hexdigest()


def _parts(value: object) -> Iterator[bytes]:
    if isinstance(value, shapely.Geometry):
        yield value.wkb
    elif isinstance(value, np.ndarray) and value.dtype != object:
        yield from (f"{value.dtype.str}{value.shape}".encode(), value.tobytes())
    elif isinstance(value, np.ndarray) and shapely.is_geometry(value).all():
        yield b"".join(shapely.to_wkb(value))
    elif isinstance(value, np.ndarray | list | tuple | Affine):
        yield f"[{len(tuple(value))}".encode()
        yield from (part for each in value for part in _parts(each))
    elif isinstance(value, Mapping):
        yield from _parts(sorted(value.items(), key=lambda item: str(item[0])))
    elif isinstance(value, pd.Series | pd.DataFrame):
        yield from _parts((value.index.to_numpy(), value.to_numpy()))
    elif isinstance(value, Path):
        yield value.read_bytes()
    elif isinstance(value, np.random.Generator):
        yield from _parts(value.bit_generator.state)
    elif dataclasses.is_dataclass(value):
        yield type(value).__name__.encode()
        yield from _parts([getattr(value, each.name) for each in dataclasses.fields(value)])
    elif isinstance(value, pyproj.CRS):
        yield value.srs.encode()
    elif isinstance(value, bytes):
        yield value
    elif isinstance(value, np.generic | str | int | float | None):
        yield repr(value.item() if isinstance(value, np.generic) else value).encode()
    else:
        yield from _parts(tuple(value) if isinstance(value, Iterable) else repr(value))


@contextmanager
def sharing_geometry() -> Iterator[None]:
    """Makes `shared` functions cache their results within this context. `forget_geometry` empties the cache."""
    token = _is_sharing.set(True)
    try:
        yield
    finally:
        _is_sharing.reset(token)


def forget_geometry() -> None:
    _cache.clear()


def shared(function: Callable[_P, _T]) -> Callable[_P, _T]:
    """Decorates a function so that its results are cached within `sharing_geometry`.

    The result must depend only on the arguments' contents, and callers must not change it.
    """

    @wraps(function)
    def cached(*args: _P.args, **kwargs: _P.kwargs) -> _T:
        if not _is_sharing.get():
            return function(*args, **kwargs)
        key = digest(function.__qualname__, args, sorted(kwargs.items()))
        if key not in _cache:
            result = function(*args, **kwargs)
            _cache[key] = result, _size(result)
        _cache.move_to_end(key)
        result = _cache[key][0]
        while len(_cache) > _MOST_ENTRIES or sum(size for _, size in _cache.values()) > _MOST_BYTES:
            _cache.popitem(last=False)
        return result

    return cached


def _size(value: object) -> int:
    """Returns the bytes of the arrays within a result."""
    if dataclasses.is_dataclass(value):
        value = tuple(vars(value).values())
    if isinstance(value, tuple):
        return sum(map(_size, value))
    return value.nbytes if isinstance(value, np.ndarray) else 0
