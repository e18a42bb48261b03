"""Array types, and helpers for runs of consecutive entries."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Array = NDArray[Any]
Values = dict[str, Array]
"""Covariates by name, all of one length."""
Bounds = tuple[float, float, float, float]
"""A box, as its west, south, east and north."""


def floats(values: ArrayLike) -> Floats:
    """Returns the values as a flat, contiguous array of floats, as the Rust module takes them."""
    return np.ascontiguousarray(values, dtype=np.float64).ravel()


def offsets(sizes: ArrayLike) -> Ints:
    """Returns where consecutive runs of these sizes start, and where the last ends."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def owners(run_offsets: Ints) -> Ints:
    """Returns the run that each entry belongs to."""
    return np.repeat(np.arange(len(run_offsets) - 1), np.diff(run_offsets))


def runs(starts: Array, sizes: Array) -> Ints:
    """Returns runs of consecutive numbers with these starts and sizes, one after another."""
    return np.repeat(starts - offsets(sizes)[:-1], sizes) + np.arange(np.sum(sizes), dtype=np.int64)


def sum_by(group: Array, values: ArrayLike, groups: int) -> Floats:
    return np.bincount(group, floats(values), groups).astype(np.float64, copy=False)
