"""One layer from several steps in time on the same cells: their weighted mean, or their commonest class."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import shapely

from ..arrays import Bools, Floats
from ..io.open_files import keeping_open
from .divisions import Grid, WarpedGrid
from .layers import WINDOW, Layer, PolygonLayer, RasterLayer

_MOST_KEPT = 2 * WINDOW
"""The rasters of a layer's periods are kept once they are read only if they have at most so many cells in all."""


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
            # The commonest class needs all the steps at once, so it is found for a few rows at a time.
            height = max(1, WINDOW // (len(self.windows) * max(1, columns.stop - columns.start)))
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
    values = np.stack(list(steps))
    best, longest = np.full(values.shape[1:], np.nan), np.zeros(values.shape[1:])
    for code in np.unique(values[np.isfinite(values)]):
        time = np.tensordot(weights, values == code, 1)
        is_longer = time > longest * (1 + 1e-9)
        best[is_longer], longest[is_longer] = code, time[is_longer]
    return best


def footprints(layers: Sequence[Layer]) -> tuple[shapely.Geometry, shapely.Geometry]:
    """Return where any and where all of some layers with the same cells have values."""
    like = layers[0]
    with keeping_open():
        masks = (_has_values(layer) for layer in layers)
        in_any = next(masks)
        in_all = in_any.copy()
        for mask in masks:
            in_any |= mask
            in_all &= mask

    def outline(mask: Bools) -> shapely.Geometry:
        if not mask.any():
            return shapely.Polygon()
        if isinstance(like, RasterLayer):
            return like.outline_of(mask)
        assert isinstance(like, PolygonLayer)
        return replace(like, column=np.where(mask, 1.0, np.nan)).footprint()

    wider = outline(in_any)
    return wider, wider if np.array_equal(in_any, in_all) else outline(in_all)


def _has_values(layer: Layer) -> Bools:
    if isinstance(layer, RasterLayer):
        return layer.has_values()
    assert isinstance(layer, PolygonLayer)
    return np.isfinite(layer.column)
