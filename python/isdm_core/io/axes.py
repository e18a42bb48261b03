"""Builds a raster's grid from the coordinates of its cells' centres.

An axis may be evenly spaced, evenly spaced but rounded, or truly uneven.
"""

from typing import NamedTuple

import numpy as np
from rasterio.transform import Affine

from ..arrays import Floats, Ints
from ..errors import InputError

_NEGLIGIBLE_DRIFT = 1e-3
"""A drift from even positions of this share of a cell is ignored. Gaussian latitudes drift ten times as far."""


class _Spacing(NamedTuple):
    """The outer edge of an axis's first cell, the mean step, and `Raster.edges` for the axis."""

    start: float
    step: float
    edges: Floats | None = None


def grid_of(
    x: Floats,
    y: Floats,
    x_bounds: Floats | None = None,
    y_bounds: Floats | None = None,
    *,
    degrees: bool = False,
) -> tuple[Affine, tuple[Floats | None, Floats | None]]:
    """Returns a raster's `transform` and `edges`, from the x of each column's centre and the y of each row's.

    Either axis may rise or fall. Bounds have shape (n, 2), and are used if they tile the axis. With `degrees`, x is
    taken modulo 360. An axis of one cell and no bounds takes the other's step.
    """
    across = _spacing(x, x_bounds, is_longitude=degrees)
    down = _spacing(y, y_bounds, is_latitude=degrees)
    if (known := across or down) is None:
        raise InputError("the array needs at least two cells, to tell their size.")
    across = across or _Spacing(float(x[0]) - known.step / 2, known.step)
    down = down or _Spacing(float(y[0]) - known.step / 2, known.step)
    return Affine(across.step, 0, across.start, 0, down.step, down.start), (across.edges, down.edges)


def arranged(centres: Floats, bounds: Floats | None, is_longitude: bool) -> tuple[Ints, Floats, Floats | None]:
    """Sorts an axis's cells, and returns each one's position in the array, its centre and its bounds.

    A cell that was cut out of an even axis comes back with the position -1, so that it is a gap and its neighbours do
    not spread over it. Columns that repeat others after a full turn of the globe are left out.
    """
    _require_finite(centres)
    index = np.arange(len(centres))
    if not _is_monotonic(_unwrapped(centres) if is_longitude else centres):
        index = np.argsort(centres, kind="stable")
    if is_longitude and len(index) > 2:
        index = _starting_after_widest_gap(centres, index)
    centres, bounds = centres[index], None if bounds is None else bounds[index]
    axis = _unwrapped(centres) if is_longitude else centres
    if _edges_from(bounds, centres, axis, is_longitude) is not None or (ticks := _positions_on_even_axis(axis)) is None:
        return index, centres, bounds
    every, position = np.arange(ticks[-1] + 1), np.full(ticks[-1] + 1, -1)
    position[ticks] = index
    return position, np.interp(every, ticks, axis), None


def _starting_after_widest_gap(longitudes: Floats, index: Ints) -> Ints:
    """Returns `index` rotated to start after the widest gap in longitude, and without repeated columns.

    A range across the seam, such as 358 to 1, has that gap in its middle once it is sorted.
    """
    axis = _unwrapped(longitudes[index])
    along, step = np.abs(axis - axis[0]), np.median(np.abs(np.diff(axis)))
    if not _is_monotonic(axis):
        axis = longitudes[index]
        along = np.abs(axis - axis[0])
    # Centres that are rounded until neighbours coincide may also coincide at the seam without being one column.
    if np.diff(along).all():
        index, along = index[along < 360 - step / 4], along[along < 360 - step / 4]
    gaps = np.diff(along, append=360)
    widest = int(np.argmax(gaps))
    return np.roll(index, -widest - 1) if gaps[widest] > 1.5 * np.delete(gaps, widest).max(initial=0) else index


def _positions_on_even_axis(axis: Floats) -> Ints | None:
    """Returns each centre's index on an even axis from which a few runs of cells were cut, or else `None`."""
    steps = np.abs(np.diff(axis))
    if len(steps) < 5 or not steps.all():
        return None
    is_long = steps > 1.5 * np.median(steps)
    if not 0 < is_long.mean() <= 0.25 or (is_long[1:] & is_long[:-1]).any():
        return None
    multiples = steps / steps[~is_long].mean()
    if np.abs(multiples - np.rint(multiples)).max() > 0.15 or multiples.sum() > 100 * len(axis):
        return None
    ticks = np.r_[0, np.cumsum(np.rint(multiples))].astype(np.int64)
    drift = np.abs(axis - axis[0]) / abs(axis[-1] - axis[0]) * ticks[-1] - ticks
    return ticks if np.ptp(drift) < 0.25 else None


def _spacing(
    centres: Floats, bounds: Floats | None, *, is_longitude: bool = False, is_latitude: bool = False
) -> _Spacing | None:
    centres = np.asarray(centres, dtype=float)
    _require_finite(centres)
    axis, count = _unwrapped(centres) if is_longitude else centres, len(centres)
    edges = _edges_from(bounds, centres, axis, is_longitude)
    if count == 1:
        return None if edges is None else _Spacing(float(edges[0]), float(edges[1] - edges[0]))

    rounding = _rounding_width(centres, axis)
    if (even := _even_spacing(axis, rounding, count)) is not None:
        spacing = _Spacing(even[0] - even[1] / 2, even[1])
        slack = 2 * rounding + _NEGLIGIBLE_DRIFT * abs(spacing.step)
        if edges is None or np.abs(edges - spacing.start - spacing.step * np.arange(count + 1)).max() <= slack:
            return spacing
    if edges is None:
        edges = _midpoints(axis, is_longitude)
    elif (even := _even_spacing(edges, _rounding_width(edges, edges), count)) is not None:
        return _Spacing(*even)
    if is_latitude and np.abs(axis).max() <= 90:
        edges = edges.clip(-90, 90)
    step = (edges[-1] - edges[0]) / count
    return _Spacing(float(edges[0]), float(step), np.r_[0, (edges[1:-1] - edges[0]) / step, count])


def _even_spacing(axis: Floats, rounding: float, cells: int) -> tuple[float, float] | None:
    """Returns the first position and the step, or `None` if the positions are uneven by more than `rounding`.

    Of the steps that fit, one that goes round the globe in `cells` is preferred, and then a simple fraction.
    """
    ticks = np.arange(len(axis))
    step = float(axis[-1] - axis[0]) / (len(axis) - 1)
    if step == 0:
        return None

    def drift(step: float) -> float:
        return float(np.ptp(axis - axis[0] - step * ticks))

    noise = 16 * float(np.spacing(np.abs(axis).max()))
    if drift(step) <= noise and (len(axis) > 3 or rounding > 0.01 * abs(step) or not _is_single_precision(axis)):
        is_global = 0 < abs(abs(step) * cells - 360) < _NEGLIGIBLE_DRIFT * abs(step)
        if not is_global:
            return float(axis[0]), step
    fitted, sign = float(np.polyfit(ticks, axis - axis[0], 1)[0]), float(np.sign(step))
    if drift(world := sign * 360 / cells) <= rounding + _NEGLIGIBLE_DRIFT * abs(step):
        step = world
    else:
        simple = [sign / parts for parts in (1, 2, 3, 4, 6, 8, 12, 16, 24, 30, 48, 60, 120, 240, 360, 1200, 3600)]
        simple += [float(f"{fitted:.{digits}g}") for digits in (1, 2, 3)]
        step = next((each for each in simple if each and drift(each) <= rounding + noise), fitted)
        # A least-squares line leaves a somewhat wider band than the true one.
        if drift(step) > 1.3 * rounding + _NEGLIGIBLE_DRIFT * abs(step):
            return None
    firsts = axis - step * ticks
    # Most grids have a centre or an edge at 0.
    aligned = round(2 * float(firsts.mean()) / step) * step / 2
    is_aligned = np.abs(firsts - aligned).max() <= rounding + noise
    return aligned if is_aligned else float(firsts.min() + firsts.max()) / 2, step


def _rounding_width(written: Floats, axis: Floats) -> float:
    """Returns the width of the band within which rounding to decimals or single precision may have moved positions."""
    step, largest = float(np.ptp(axis)) / (len(axis) - 1), float(np.abs(written).max())
    single = float(np.spacing(np.float32(min(largest, 1e38)))) if _is_single_precision(written) else 0.0
    # Sums in single precision err by a few units in the last place.
    rounding = min(4 * single, step / 2)
    for unit in 10.0 ** -np.arange(9):
        if np.abs(written - np.rint(written / unit) * unit).max() <= single / 2 + 8 * np.spacing(largest):
            # A unit near the step could also hide a missing cell, so it takes a long axis to show that it is rounding.
            is_shown = len(axis) >= 12 and unit < 1 and (step > 1.15 * unit or 0.7 * unit < step < 0.9 * unit)
            return max(rounding, unit + single) if unit <= step / 4 or is_shown else rounding
    return rounding


def _edges_from(bounds: Floats | None, centres: Floats, axis: Floats, is_longitude: bool) -> Floats | None:
    """Returns the n + 1 cell edges, or `None` if the bounds miss their centres or do not meet, as after thinning."""
    if bounds is None or not np.isfinite(bounds).all():
        return None
    around = bounds - centres[:, None]
    if is_longitude:
        around -= 360 * np.rint(around / 360)
    low, high = axis + around.min(axis=1), axis + around.max(axis=1)
    slack = 0.05 * (high - low)
    first, last = (high, low) if axis[-1] < axis[0] else (low, high)
    holds = (high > low).all() and ((low - slack <= axis) & (axis <= high + slack)).all()
    return np.r_[first, last[-1]] if holds and (np.abs(first[1:] - last[:-1]) <= slack[1:]).all() else None


def _midpoints(axis: Floats, is_longitude: bool) -> Floats:
    steps = np.diff(axis)
    if not (steps.all() and _is_monotonic(axis)):
        where = axis[np.argmax(steps * np.sign(axis[-1] - axis[0]) <= 0)]
        raise InputError(
            f"the coordinates repeat or turn back at {where:g}. Give each row and each column a coordinate of its own."
        )
    edges = np.r_[axis[0] - steps[0] / 2, axis[:-1] + steps / 2, axis[-1] + steps[-1] / 2]
    excess = abs(edges[-1] - edges[0]) - 360
    if is_longitude and excess > -np.abs(steps[[0, -1]]).mean() / 2:
        edges[[0, -1]] += np.sign(steps[0]) * excess / 2 * np.array([1, -1])
    return edges


def _unwrapped(longitudes: Floats) -> Floats:
    """Returns the longitudes without jumps of 360. If they had any, the least then lies between -180 and 180."""
    turns = np.r_[0, np.cumsum(np.rint(np.diff(longitudes) / 360))]
    if not turns.any():
        return longitudes
    axis = longitudes - 360 * turns
    return axis - 360 * np.floor((axis.min() + 180) / 360)


def _is_monotonic(axis: Floats) -> bool:
    steps = np.diff(axis)
    return bool((steps >= 0).all() or (steps <= 0).all())


def _is_single_precision(values: Floats) -> bool:
    with np.errstate(over="ignore"):
        return bool((values.astype(np.float32) == values).all())


def _require_finite(centres: Floats) -> None:
    if not len(centres):
        raise InputError("the array has no cells. If it was cut with a slice, give the ends in the axis's own order.")
    if not np.isfinite(centres).all():
        raise InputError("some of the array's rows or columns have no coordinate. Fill them in or remove them.")
