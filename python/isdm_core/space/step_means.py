"""One layer from several steps in time on the same cells: their weighted mean, or their commonest class."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
import shapely

from ..arrays import Bools, Floats
from ..io.open_files import keeping_open
from .divisions import Grid, WarpedGrid
from .layers import WINDOW, Layer, PolygonLayer, RasterLayer
from .polygons import common_part

_MOST_KEPT = 2 * WINDOW
"""The rasters of a layer's periods are kept once they are read only if they have at most so many cells in all."""
_MOST_TALLIED = 1 << 18
"""Classes are tallied in so many cells at a time, since each takes memory for every class that it has."""


def cells_key(layer: Layer) -> Hashable:
    """Return a value that is equal for layers with the same cells."""
    if not isinstance(layer, RasterLayer):
        return id(layer.division)
    raster = layer.raster
    edges = tuple(None if each is None else each.tobytes() for each in raster.edges)
    return raster.shape, raster.transform[:6], raster.crs and raster.crs.srs, edges


@dataclass(frozen=True, eq=False)
class _PeriodRaster(RasterLayer):
    """One of `among` rasters, on the cells of `like`."""

    like: RasterLayer | None = field(default=None, repr=False)
    among: int = 1

    @cached_property
    def division(self) -> Grid | WarpedGrid:
        assert self.like is not None
        return self.like.division

    @property
    def _is_small(self) -> bool:
        return super()._is_small and self.among * self.raster.shape[0] * self.raster.shape[1] <= _MOST_KEPT


def combined(layers: Sequence[Layer], weights: Floats, is_class: bool, like: Layer, among: int) -> Layer:
    """Return the layer of one period out of `among`, from its steps, which all have the cells of `like`."""
    if isinstance(like, RasterLayer):
        rasters = [layer.raster for layer in layers if isinstance(layer, RasterLayer)]
        window = _Combined([raster.window for raster in rasters], weights, is_class)
        raster = rasters[0] if len(rasters) == 1 else replace(rasters[0], window=window)
        return _PeriodRaster(raster, like.frame, like.labels, like, among)
    assert isinstance(like, PolygonLayer)
    columns = [layer.column for layer in layers if isinstance(layer, PolygonLayer)]
    return (
        layers[0] if len(layers) == 1 else replace(like, column=(_commonest if is_class else _mean)(columns, weights))
    )


@dataclass(frozen=True, eq=False)
class _Combined:
    windows: Sequence[Callable[[slice, slice], Floats]]
    weights: Floats
    is_class: bool

    def __call__(self, rows: slice, columns: slice) -> Floats:
        with keeping_open():
            if not self.is_class:
                return _mean((window(rows, columns) for window in self.windows), self.weights)
            height = max(1, _MOST_TALLIED // max(1, columns.stop - columns.start))
            tops = range(rows.start, max(rows.stop, rows.start + 1), height)
            bands = (slice(top, min(rows.stop, top + height)) for top in tops)
            return np.concatenate(
                [_commonest((window(band, columns) for window in self.windows), self.weights) for band in bands]
            )


def _mean(steps: Iterable[Floats], weights: Floats) -> Floats:
    """Return each cell's weighted mean over the steps in which it has a value. Only one step is held at a time."""
    mean, total = np.empty(0), np.empty(0)
    for k, (values, weight) in enumerate(zip(steps, weights, strict=True)):
        if k == 0:
            mean, total = np.zeros(values.shape), np.zeros(values.shape)
        is_known = np.isfinite(values)
        total += weight * is_known
        # Updating the mean, and not a sum, leaves a value that never changes exactly as it is.
        share = np.divide(weight, total, out=np.zeros(values.shape), where=is_known)
        mean += share * np.where(is_known, values - mean, 0)
    return np.where(total > 0, mean, np.nan)


def _commonest(steps: Iterable[Floats], weights: Floats) -> Floats:
    """Return the class that each cell has for longest. A tie goes to the lowest."""
    # Entry k holds the k-th distinct class that each cell has had, and the time for which it has had it.
    tallies: list[tuple[Floats, Floats]] = []
    for values, weight in zip(steps, weights, strict=True):
        is_left = np.isfinite(values)
        for classes, times in tallies:
            is_here = is_left & ((classes == values) | (times == 0))
            np.copyto(classes, values, where=is_here)
            times += weight * is_here
            is_left &= ~is_here
        if is_left.any() or not tallies:
            tallies.append((np.where(is_left, values, np.nan), weight * is_left))
    classes, times = (np.stack(each) for each in zip(*tallies, strict=True))
    return np.fmin.reduce(np.where(times >= times.max(axis=0) * (1 - 1e-9), classes, np.nan))


class Footprints(NamedTuple):
    in_any: shapely.Geometry
    in_all: shapely.Geometry
    empty: list[Layer]
    """These layers have no values at all, and are left out of `in_all`."""


def footprints(layers: Sequence[Layer]) -> Footprints:
    """Return where any, and where all, of some layers have values."""
    groups: dict[Hashable, list[Layer]] = {}
    for layer in layers:
        groups.setdefault(cells_key(layer), []).append(layer)
    found = [_footprints_on_one_grid(group) for group in groups.values()]
    filled = [each for each in found if not each.in_any.is_empty] or found
    return Footprints(
        reduce(shapely.union, (each.in_any for each in filled)),
        reduce(common_part, (each.in_all for each in filled)),
        [layer for each in found for layer in each.empty],
    )


def _footprints_on_one_grid(layers: Sequence[Layer]) -> Footprints:
    like, empty = layers[0], []
    in_any, in_all = np.zeros(1, bool), np.ones(1, bool)
    with keeping_open():
        for layer in layers:
            if (mask := _has_values(layer)).any():
                in_any, in_all = in_any | mask, in_all & mask
            else:
                empty.append(layer)

    def outline(mask: Bools) -> shapely.Geometry:
        if not mask.any():
            return shapely.Polygon()
        if isinstance(like, RasterLayer):
            return like.outline_of(mask)
        assert isinstance(like, PolygonLayer)
        return replace(like, column=np.where(mask, 1.0, np.nan)).footprint()

    wider = outline(in_any)
    return Footprints(wider, outline(in_all) if (in_any & ~in_all).any() else wider, empty)


def _has_values(layer: Layer) -> Bools:
    if isinstance(layer, RasterLayer):
        return layer.has_values()
    assert isinstance(layer, PolygonLayer)
    return np.isfinite(layer.column)
