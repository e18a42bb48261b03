"""The tiles over which `rust/src/quadrature/warp.rs` interpolates the columns and rows of a raster in another CRS."""

from collections.abc import Callable

import numpy as np
import shapely

from ..arrays import Bools, Floats, Ints
from .polygons import halved_boxes

_TARGET_ERROR = 1e-5
"""Tiles are halved until the error of interpolation, in cells, is below this."""
_ACCEPTED_ERROR = 1e-2
"""This error, in cells, is accepted once more than `_MOST_HALVED` tiles of one size would have to be halved."""
_MOST_HALVED, _MOST_DEPTH = 2048, 48
"""At most this many tiles are halved at one depth of the tree, and the tree is at most this deep."""
_NOWHERE = -1e8
"""A column and row that no raster has."""

_SAMPLE_POINTS = np.stack(np.meshgrid(*[np.linspace(0, 1, 7)] * 2), axis=-1)
"""A tile is sampled at these shares of its sides. Every other point is a knot, and the rest test the interpolation."""
_CUBIC = np.vander(np.linspace(0, 1, 7), 4) @ np.linalg.inv(np.vander(np.linspace(0, 1, 4), 4))


def tiles_over(
    boxes: Floats, cells_at: Callable[[Floats], Floats], period: int | None, margin: float
) -> tuple[Floats, Floats, Ints]:
    """Returns a k-d tree of tiles over some boxes, as the arguments of `Partition.warp`.

    Tiles are halved until a bicubic fits. Those at a pole, a seam or the edge of the CRS never do, and so end up tiny.
    `period` is the number of columns that go round the globe, where they do. The first tile is at least `margin` wide
    and high.
    """
    boxes = boxes if np.isfinite(boxes).any() else np.zeros((1, 4))
    low, high = np.nanmin(boxes[:, :2], axis=0), np.nanmax(boxes[:, 2:], axis=0)
    level = np.concatenate([low, np.maximum(high, low + margin)])[None]
    tiles, knots, halves, count, index = [], [], [], 0, None
    for depth in range(_MOST_DEPTH + 1):
        samples = _sampled(level, cells_at, period)
        errors = _errors(samples)
        worst = errors.max(axis=1)
        # A tile in which no sample converts is halved only down to depth 8, to look between the samples.
        is_lost = np.isnan(samples).all(axis=(1, 2, 3))
        halved = (worst > _TARGET_ERROR) & ~(is_lost & (depth >= 8)) & (depth < _MOST_DEPTH)
        if halved.sum() > _MOST_HALVED / 16:
            index = index or shapely.STRtree(shapely.box(*boxes.T))
            halved[halved] = _meeting(level[halved], index)
        for accepted in (_ACCEPTED_ERROR, np.inf):
            if halved.sum() > _MOST_HALVED:
                halved &= worst > accepted
        axis, count = _axes(level, errors, samples), count + len(level)
        tiles.append(level)
        knots.append(np.where((worst < 0.5)[:, None, None, None], samples[:, ::2, ::2], _central(samples)))
        halves.append(np.where(halved, 2 * (count + 2 * (np.cumsum(halved) - 1)) + axis, -1))
        if not halved.any():
            break
        level = np.stack(halved_boxes(level[halved], axis[halved]), axis=1).reshape(-1, 4)
    return np.concatenate(tiles), np.concatenate(knots), np.concatenate(halves).astype(np.int64)


def _sampled(tiles: Floats, cells_at: Callable[[Floats], Floats], period: int | None) -> Floats:
    """Returns the raster's column and row at each tile's sample points, with shape (tiles, y, x, 2), or NaN if none."""
    low, high = tiles[:, None, None, :2], tiles[:, None, None, 2:]
    samples = cells_at((low + _SAMPLE_POINTS * (high - low)).reshape(-1, 2)).reshape(-1, 7, 7, 2)
    samples[~np.isfinite(samples).all(axis=-1)] = np.nan
    if period:
        middle = _central(samples)[..., 0]
        samples[..., 0] -= period * np.rint((samples[..., 0] - middle) / period)
    return samples


def _errors(samples: Floats) -> Floats:
    """Returns each tile's error of interpolation along x, and along y."""
    knotted = (
        np.einsum("ia,njak->njik", _CUBIC, samples[:, :, ::2]),
        np.einsum("jb,nbik->njik", _CUBIC, samples[:, ::2]),
    )
    errors = np.column_stack([np.abs(fitted - samples).max(axis=(1, 2, 3)) for fitted in knotted])
    return np.where(np.isnan(errors), np.inf, errors)


def _axes(tiles: Floats, errors: Floats, samples: Floats) -> Ints:
    """Returns the axis on which to halve each tile: that along which it errs more, or its points fail to convert."""
    is_lost: Bools = np.isnan(samples[..., 0])
    changes = np.column_stack([np.diff(is_lost, axis=axis).any(axis=(1, 2)) for axis in (2, 1)])
    errors = np.where(is_lost.sum(axis=(1, 2))[:, None] > 0, changes, errors)
    is_clear = errors.max(axis=1) > 4 * errors.min(axis=1)
    return np.where(is_clear, errors.argmax(axis=1), (tiles[:, 2:] - tiles[:, :2]).argmax(axis=1))


def _central(samples: Floats) -> Floats:
    """Returns the column and row at each tile's valid sample nearest its middle, for tiles that no bicubic fits."""
    flat = samples.reshape(len(samples), -1, 2)
    distance = np.where(np.isnan(flat[..., 0]), np.inf, np.hypot(*(_SAMPLE_POINTS.reshape(-1, 2) - 0.5).T))
    return np.nan_to_num(flat[np.arange(len(flat)), distance.argmin(axis=1)], nan=_NOWHERE)[:, None, None]


def _meeting(tiles: Floats, index: shapely.STRtree) -> Bools:
    return np.bincount(index.query(shapely.box(*tiles.T))[0], minlength=len(tiles)) > 0
