"""Recognises the centres of a grid's cells in a table of points, however the grid is turned, bent or trimmed."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import shapely
from rasterio.transform import Affine
from scipy import spatial

from ..arrays import Array, Floats, Ints
from ..io.axes import grid_of

_OFF_TICK = 0.02
"""A coordinate that was not rounded may lie this far, in cells, from a cell's centre."""
_OFF_LATTICE = 0.2
"""A point may lie this far, in cells, from a fitted lattice and still help to fit it."""
_LEAST_WITH_NEIGHBOUR = 0.6
"""At least this share of a grid's cells must have a neighbour. Scattered points with rounded coordinates also lie on a
grid, but few of them side by side."""
_MOST_CELLS = 16_000_000
"""A thin grid whose box has more cells than this is held as polygons."""
_HIGHEST_DEGREE, _MOST_FITTED = 6, 4000
"""The polynomial that describes a bent lattice has at most this degree, and is fitted to at most this many points."""

_ALL_STEPS = ((1, 0), (0, 1), (1, 1), (1, -1))
_SQUARE = np.array([[-3, -3], [3, -3], [3, 3], [-3, 3]])
_HEXAGON = np.array([[2, 2], [-2, 4], [-4, 2], [-2, -2], [2, -4], [4, -2]])
"""The corners of a square and of a hexagonal cell, in sixths of the lattice's two steps."""


@dataclass(frozen=True)
class RasterCells:
    """A grid, described as in `Raster`, with the row and the column of each point of a table."""

    shape: tuple[int, int]
    transform: Affine
    edges: tuple[Floats | None, Floats | None]
    row: Ints
    column: Ints


def aligned_cells(xy: Floats) -> RasterCells | None:
    """Returns the cells of distinct points in rows and columns along the axes, evenly spaced or not, or `None`."""
    if len(xy) < 2:
        return None
    nearest = np.median(spatial.KDTree(xy, balanced_tree=False).query(xy[:: 1 + len(xy) // 500], 2)[0][:, 1])
    (x, column), (y, row) = (_distinct(values, _OFF_TICK * nearest) for values in (xy[:, 0], -xy[:, 1]))
    across, down = _even_axis(x), _even_axis(y)
    if len(x) == 1 or len(y) == 1:  # A single row or column is taken to have square cells.
        if len(xy) < 3 or (known := across or down) is None:
            return None
        across, down = (
            axis or (np.zeros(1, np.int64), centres[0], known[2]) for axis, centres in ((across, x), (down, y))
        )
    if across is not None and down is not None:
        (columns, west, width), (rows, north, height) = across, down
        shape, places = (int(rows[-1]) + 1, int(columns[-1]) + 1), np.column_stack([columns[column], rows[row]])
        if shape[0] * shape[1] <= max(_MOST_CELLS, 10 * len(xy)) and _is_grid(places, width, height):
            transform = Affine(width, 0, west - width / 2, 0, -height, -north + height / 2)
            return RasterCells(shape, transform, (None, None), places[:, 1], places[:, 0])
    is_full = min(len(x), len(y)) >= 3 and len(xy) >= len(x) * len(y) / 2
    is_full = is_full and all(_share_with_neighbour(np.c_[column, row], (step,)) >= 0.95 for step in _ALL_STEPS[:2])
    if is_full and _is_gradual(x) and _is_gradual(y):
        return RasterCells((len(y), len(x)), *grid_of(x, -y), row, column)
    return None


def _distinct(values: Floats, noise: float) -> tuple[Floats, Ints]:
    """Returns the values that differ by more than `noise`, rising, and which of them each value is."""
    distinct, position = np.unique(values, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > noise
    if (distinct - distinct[is_new][np.cumsum(is_new) - 1]).max() > 2 * noise:  # They creep, as a turned grid's do.
        return distinct, position
    return distinct[is_new], (np.cumsum(is_new) - 1)[position]


def _even_axis(values: Floats) -> tuple[Ints, float, float] | None:
    """Fits an even axis to rising values, allowing for rounding.

    Returns each value's index on the axis, the first position and the step, or `None` if no even axis fits.
    """
    if len(values) < 2:
        return None
    gaps = np.diff(values)
    last_digit = next((10.0**-k for k in range(7) if np.allclose(values, values.round(k), rtol=1e-7, atol=1e-9)), 0.0)
    for guess in (gaps[gaps < 1.6 * np.quantile(gaps, 0.5, method="lower")].mean(), gaps.min()):
        ticks = np.append(0, np.cumsum(np.rint(gaps / guess).clip(1, 1e9))).astype(np.int64)
        step, first = np.ptp(values) / ticks[-1], values[0]
        if np.abs(values - first - step * ticks).max() > 1e-6 * step:
            step, first = np.polyfit(ticks, values - values[0], 1) + np.array([0, values[0]])
        rounding = 0.6 * last_digit * (last_digit < (0.7 if last_digit < 1 else 0.5) * step and len(values) > 4)
        if np.abs(values - first - step * ticks).max() <= max(_OFF_TICK * step, rounding):
            return ticks, float(first), float(step)
    return None


def _is_gradual(values: Floats) -> bool:
    """Returns whether neighbouring steps differ by less than a factor of 3. A wider step is a gap, not a wide cell."""
    return bool((np.abs(np.diff(np.log(np.diff(values)))) < np.log(3)).all())


def _share_with_neighbour(places: Ints, steps: tuple[tuple[int, int], ...] = ((1, 0), (0, 1))) -> float:
    """Returns the share of cells, given by column and row, that have another at one of these steps or its reverse."""
    keys = np.unique(places @ [1, 1 << 32])
    moves = [sign * (across + (down << 32)) for across, down in steps for sign in (-1, 1)]
    asked = keys[:: 1 + len(keys) // 5000, None] + moves
    return float((keys[np.searchsorted(keys, asked).clip(max=len(keys) - 1)] == asked).any(axis=1).mean())


def _has_two_sizes(places: Ints) -> bool:
    """Returns whether the points with no neighbour form a coarser grid, as large cells beside a finer grid do."""
    if _share_with_neighbour(places, _ALL_STEPS) > 0.99:
        return False
    nearest = spatial.KDTree(places, balanced_tree=False).query(places, 2, p=np.inf)[0][:, 1]
    apart = nearest > 1
    return (
        apart.sum() >= 4
        and _share_with_neighbour(places[apart], ((step := int(np.median(nearest[apart])), 0), (0, step))) > 0.8
    )


def _is_grid(places: Ints, width: float, height: float) -> bool:
    if _has_two_sizes(places):
        return False
    if (joined := _share_with_neighbour(places)) >= _LEAST_WITH_NEIGHBOUR:
        # A slanting row with rounded coordinates looks like very flat cells, none of which lies above another.
        stacked = _share_with_neighbour(places, ((0, 1) if height < width else (1, 0),))
        return stacked > 0.05 or max(width, height) < 2 * min(width, height)
    # A band of single cells runs corner to corner. Hexagons and a grid turned by 45° do so too, but they never lie
    # side by side, and their steps along the axes are not one round number.
    is_round = np.isclose(width, height) and np.isclose(width, float(f"{width:.2g}"))
    diagonals = sorted(_share_with_neighbour(places, (step,)) for step in ((1, 1), (1, -1)))
    is_band = _share_with_neighbour(places, _ALL_STEPS) >= 0.9
    return bool(is_band and (joined > 0.05 or (is_round and diagonals[0] < 0.5)))


def lattice_cells(xy: Floats) -> RasterCells | Array | None:
    """Returns the cells of distinct points on a lattice, which may be turned, hexagonal or gently bent, or `None`.

    A grid that was made in one projection is bent in another. Starting where the points are dense, each is given its
    column and row by a polynomial that was fitted to those nearer the start.
    """
    if len(xy) < 6:
        return None
    tree, thinning = spatial.KDTree(xy, balanced_tree=False), 1 + len(xy) // 2000
    # A neighbourhood of lower-quartile size is a regular one, even if the cells shrink somewhere or points are astray.
    radius = tree.query(xy[::thinning], min(7, len(xy)))[0][:, -1]
    start = xy[thinning * np.argsort(radius, kind="stable")[len(radius) // 4]]
    order = np.argsort(np.hypot(*(xy - start).T), kind="stable")
    steps = _steps_from(xy[order[1:40]] - start)
    guessed = np.linalg.solve(steps.T, (xy[order] - start).T).T
    places, count = np.zeros((len(xy), 2)), min(9, len(xy))
    predicted = guessed[:count]
    while True:
        places[:count] = np.rint(predicted)
        fits = np.abs(predicted - places[:count]).max(axis=1) < _OFF_LATTICE
        # Cells that a coast has trimmed have their centroids off the lattice, so some points may miss it.
        if fits.mean() < (0.7 if len(xy) >= 30 else 1):
            return None
        used = np.flatnonzero(fits)[:: 1 + count // _MOST_FITTED]
        if count == len(xy):
            break
        known, count = count, min(len(xy), int(1.4 * count) + 1)
        ahead = guessed[known : count : 1 + count // _MOST_FITTED]
        # The degree is judged on the points that come next, since a high one may go wild across a gap.
        corrections = _polynomials(guessed[used], places[used] - guessed[used])
        misses = [np.quantile(np.abs((ahead + each(ahead) + 0.5) % 1 - 0.5).max(axis=1), 0.75) for each in corrections]
        predicted = guessed[:count] + corrections[_simplest(misses)](guessed[:count])

    indices = np.empty((len(xy), 2), np.int64)
    indices[order] = places
    if (
        len(np.unique(indices @ [1, 1 << 32])) < len(xy)
        or _share_with_neighbour(indices) < _LEAST_WITH_NEIGHBOUR
        or _has_two_sizes(indices)
    ):
        return None
    if is_one_row := not places[:, 1].any():  # Its cells are taken to be square, and it must be straight.
        along = np.polyfit(places[:, 0], xy[order] - start, 1)[0]
        steps = np.array([along, [-along[1], along[0]]])
        guessed = np.linalg.solve(steps.T, (xy[order] - start).T).T
    corrections = _polynomials(places[used], offsets := guessed[used] - places[used])[: 1 if is_one_row else None]
    errors = [np.sqrt(np.mean(np.square(offsets - each(places[used])))) for each in corrections]
    correction, degree = corrections[best := _simplest(errors)], best + 1
    if errors[best] > _OFF_LATTICE / 3 or np.abs(guessed - places - correction(places)).max() > 0.75:
        return None

    def placed(cells: Floats) -> Floats:
        return start + (cells + correction(cells)) @ steps

    is_hexagonal = steps[0] @ steps[1] > 0.25 * np.prod(np.hypot(*steps.T))
    low, size = indices.min(axis=0), np.ptp(indices, axis=0) + 1
    if degree == 1 and not is_hexagonal and size.prod() <= max(_MOST_CELLS, 10 * len(xy)):
        origin, *ends = placed(low - 0.5 + np.array([[0, 0], [1, 0], [0, 1]]))
        transform = Affine(*np.column_stack([*(np.array(ends) - origin), origin]).ravel())
        return RasterCells((int(size[1]), int(size[0])), transform, (None, None), *(indices - low).T[::-1])
    # Each corner is placed once, so that neighbours share it exactly.
    sixths = 6 * indices[:, None] + (_HEXAGON if is_hexagonal else _SQUARE)
    corners, corner = np.unique((sixths @ [1, 1j]).ravel(), return_inverse=True)
    return shapely.polygons(placed(np.column_stack([corners.real, corners.imag]) / 6)[corner].reshape(sixths.shape))


def _steps_from(neighbours: Floats) -> Floats:
    """Returns a lattice's two steps, as rows, from the offsets of one point's neighbours in order of distance."""
    first = neighbours[0]
    square = np.array([-first[1], first[0]])
    is_aside = np.abs(neighbours @ square) > 0.5 * np.hypot(*first) * np.hypot(*neighbours.T)
    second = neighbours[is_aside][0] if is_aside.any() else square
    return np.array([first, second if second @ first >= 0 else -second])


def _polynomials(inputs: Floats, outputs: Floats) -> list[Callable[[Floats], Floats]]:
    """Fits least-squares polynomials in two inputs, from degree 1 up to the highest with four points to each term."""
    centre, spread = inputs.mean(axis=0), np.ptp(inputs, axis=0).max() / 2

    def design(points: Floats, degree: int) -> Floats:
        x, y = (np.vander(each, degree + 1, increasing=True) for each in ((points - centre) / spread).T)
        return np.column_stack([x[:, i] * y[:, j] for i in range(degree + 1) for j in range(degree + 1 - i)])

    def fitted(degree: int) -> Callable[[Floats], Floats]:
        # The cut-off leaves out what the points do not show, as across a single row of cells.
        coefficients = np.linalg.lstsq(design(inputs, degree), outputs, rcond=1e-4)[0]
        return lambda points: design(points, degree) @ coefficients

    return [fitted(k) for k in range(1, _HIGHEST_DEGREE + 1) if k == 1 or 2 * (k + 1) * (k + 2) <= len(inputs)]


def _simplest(errors: list[float]) -> int:
    """Returns the index of the first fit, and so the lowest degree, whose error is not far above the least."""
    return int(np.argmax(np.array(errors) <= 2 * min(errors) + 2e-3))


def nearest_cells(xy: Floats, areas: Floats) -> Array:
    """Returns each point's Voronoi cell, cut to a disc whose radius follows from the cell's stated area."""
    # A disc of this radius holds a square or a hexagon of that area.
    discs = shapely.buffer(shapely.points(xy), 0.75 * np.sqrt(np.maximum(areas, np.median(areas))), quad_segs=4)
    box = shapely.box(*shapely.total_bounds(discs))
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(xy), extend_to=box, ordered=True))
    return shapely.intersection(cells, discs)
