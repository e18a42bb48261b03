"""Covariates over supports, under the region's rule for gaps."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import shapely

from ..arrays import Array, Bools, Floats, Ints, Values, sum_by
from ..errors import InputError
from .divisions import Division, Grid
from .layers import Layer
from .quadrature import WHOLE, Cut, cut, cut_through_time
from .region import StudyRegion
from .supports import Supports
from .timing import Timing

GAP_REMEDY = (
    'Extend the layer, or give the Region missing="nearest" to use the nearest value at any distance, '
    'or missing="empty" if there is no habitat there.'
)

_SENTINELS = (-99999, -32768, -32767, -9999, -999, 32767, 65535)
_SMALL_SENTINELS = (-999.9, -99.99, -99.9, -99, -9, -1, 99, 99.9, 999, 999.9, 9999, 99999)
"""These codes for a missing value could also be measurements. ICES DATRAS writes -9."""
_SLIVER = 1e-4
"""A gap in less than this share of a support comes from reprojecting its outline, and is not reported."""
_MOST_LATTICES, _FEWEST_POINTS = 4, 200
"""A sample of many periods is thinned to so many times the size of one period's, but keeps so many points in each."""


@dataclass(frozen=True)
class Cover:
    """Nodes, and the covariates of their patches. Nodes in gaps that could not be filled are left out."""

    cut: Cut
    values: Values
    filled: dict[str, Ints]
    """This gives, for each covariate, the supports in which a gap was filled or taken as empty."""
    unfilled: dict[str, Ints]
    """This gives, for each covariate, the supports with a gap that is too wide to fill."""
    whole: Cut
    """These are all the nodes, including those that were left out."""

    @property
    def extent(self) -> Floats:
        """Give the weight of each patch, whether or not it was left out."""
        return sum_by(self.whole.patch, self.whole.weight, self.whole.patches[-1])


def describe_filling(region: StudyRegion, name: str, where: str) -> str:
    how = {
        None: "filled from cells at most two cells away",
        "nearest": "filled from the nearest cells",
        "empty": "taken to hold no habitat",
    }[region.missing]
    return f"covariate '{name}' has gaps under {where}; they were {how}."


def cover(
    region: StudyRegion,
    supports: Supports,
    names: Sequence[str],
    edges: Floats = WHOLE,
    divisions: Iterable[Division] = (),
    centroids: bool = False,
    of_region: bool = False,
) -> Cover:
    """Cut supports into quadrature nodes, look up the named covariates there, and apply the rule for gaps.

    With `of_region` the supports are parts of the region, in which a grid's cells count by their stated areas. Where
    any of the covariates changes through time, a support has nodes in each of its periods.
    """
    divisions = _divisions(region, names, divisions, of_region)
    if any(map(region.changes, names)):
        nodes, period = cut_through_time(supports, divisions, edges, centroids)
    else:
        nodes, period = cut(supports, divisions, edges, centroids), None
    return _looked_up(region, _counted(region, nodes, of_region), names, period)


def cover_by_period(
    region: StudyRegion,
    supports: Supports,
    names: Sequence[str],
    positions: Iterable[int],
    divisions: Iterable[Division] = (),
    centroids: bool = False,
    of_region: bool = False,
) -> Iterator[Cover]:
    """Yield `cover` in each of the periods at these positions, from one cut. With no time, any position serves."""
    nodes = _counted(
        region, cut(supports, _divisions(region, names, divisions, of_region), WHOLE, centroids), of_region
    )
    for position in positions:
        yield _looked_up(region, nodes, names, np.broadcast_to(position, nodes.patches[-1]))


def _divisions(
    region: StudyRegion, names: Sequence[str], others: Iterable[Division], of_region: bool
) -> list[Division]:
    return [*region.divisions_of(names), *others, *([region.shares.division] if of_region and region.shares else [])]


def _counted(region: StudyRegion, nodes: Cut, of_region: bool) -> Cut:
    if not of_region or region.shares is None:
        return nodes
    return replace(nodes, weight=nodes.weight * region.share_of(nodes.cells[region.shares.division])[nodes.patch])


def _looked_up(region: StudyRegion, nodes: Cut, names: Sequence[str], period: Ints | None) -> Cover:
    """Look the covariates up at nodes, whose patches lie in the periods at these positions."""
    values, filled, unfilled = {}, {}, {}
    lost = np.zeros(nodes.patches[-1], dtype=bool)
    for name in region.layers_among(names):
        parts = _parts(region, name, period)
        values[name] = column = _joined(parts, nodes)
        if np.isfinite(column).all():
            continue
        gaps = ~np.isfinite(column)
        if len(affected := _supports_with(nodes, gaps)):
            filled[name] = affected
        if region.missing != "empty":
            for layer, patches in parts:
                if len(within := np.arange(len(gaps))[patches][gaps[patches]]):
                    column[within] = _nearest(layer, nodes, within, anywhere=region.missing == "nearest")
            gaps = ~np.isfinite(column)
            if len(affected := _supports_with(nodes, gaps)):
                unfilled[name] = affected
        lost |= gaps
    if region.periods is not None and period is not None:
        values |= {name: region.periods.numbers[period] for name in filter(region.is_period, names)}
    whole = nodes
    if lost.any():
        nodes = nodes.keeping(~lost[nodes.patch])
        # A lost patch has no nodes, but the formula still sees it: give it values that occur together.
        stand_in = np.argmin(lost)
        for name, column in values.items():
            column[lost] = column[stand_in] if not lost[stand_in] or region.is_period(name) else 0.0
    values |= {name: _labelled(region.layers[name], values[name]) for name in region.layers_among(names)}
    return Cover(nodes, values, filled, unfilled, whole)


def _parts(region: StudyRegion, name: str, period: Ints | None) -> list[tuple[Layer, Ints | slice]]:
    """Return a covariate's layer in each period, with the patches that lie in that period."""
    if period is None or not region.changes(name):
        return [(region.layers[name], slice(None))]
    groups = pd.Series(period).groupby(period).indices
    return [(region.layer_during(name, int(position)), patches) for position, patches in groups.items()]


def _joined(parts: Sequence[tuple[Layer, Ints | slice]], nodes: Cut) -> Floats:
    if len(parts) == 1:
        return parts[0][0].values(nodes.cells[parts[0][0].division])
    column = np.empty(nodes.patches[-1])
    for layer, patches in parts:
        column[patches] = layer.values(nodes.cells[layer.division][patches])
    return column


def _labelled(layer: Layer, values: Floats) -> Array:
    return values if layer.labels is None else layer.labels[values.astype(int)]


def likely_sentinel(name: str, values: Array) -> str | None:
    """Return a warning if the least or greatest value looks like an untagged code for nodata."""
    if values.dtype.kind != "f" or not len(values):
        return None
    for extreme in (values.min(), values.max()):
        if extreme in _SENTINELS or abs(extreme) > 1e30:
            others = values[values != extreme]
            is_doubted = not len(others) or np.abs(others - extreme).min() > 0.1 * abs(extreme)
        else:
            is_doubted = extreme in _SMALL_SENTINELS and _stands_apart(extreme, values[values != extreme])
        if is_doubted:
            return f"covariate '{name}' holds {extreme:g}, which looks like nodata. If it is, tag it so or empty it."
    return None


def _stands_apart(value: float, others: Array) -> bool:
    """Say whether a value is the only negative one of a varied covariate, or lies far beyond all the rest."""
    if len(others) < (5 if value < 0 else 20) or not (spread := np.ptp(others)) > 0:
        return False
    gap = np.abs(others - value).min()
    # A lone -1 is a real value of a score such as -1, 0, 1, 2.
    is_only_negative = value < 0 <= others.min() and (value < -1 or gap > 1 + spread / 10)
    return bool(is_only_negative or (value != -1 and gap > spread))


def likely_other_unit(
    region: StudyRegion, name: str, measured: Array, places: Array, timing: Timing | None = None
) -> str | None:
    """Return a warning if a table's values differ grossly from the layer's at the same places and times."""
    layer = region.layers[name]
    if measured.dtype == object or layer.labels is not None or name in region.categorical:
        return None
    mapped = region.values_at(name, shapely.point_on_surface(places), None if timing is None else timing.middle)
    ours, theirs = measured[np.isfinite(mapped)], mapped[np.isfinite(mapped)]
    if len(ours) < 3:
        return None
    sizes, spread = np.sqrt([np.mean(ours**2), np.mean(theirs**2)]), max(ours.std(), theirs.std())
    if sizes.max() <= 2 * sizes.min() and abs(ours.mean() - theirs.mean()) <= 2 * spread + 1e-6 * sizes.max():
        return None
    return (
        f"covariate '{name}' averages {ours.mean():.4g} in the table but {theirs.mean():.4g} in the layer at the same "
        "places. Are they in different units? Maps and totals use the layer."
    )


def sample(region: StudyRegion, names: Sequence[str], most: int = 250_000) -> Values:
    """Return covariates on a regular lattice over the region: the finest raster's cells, thinned if they are many.

    Where any of them changes, the lattice is repeated for each of the region's periods.
    """
    outline, divisions = region.outline, region.divisions_of(names)
    periods = len(region.periods) if region.periods and any(map(region.changes, names)) else 1
    most = min(most, max(_MOST_LATTICES * most // periods, _FEWEST_POINTS))
    west, south, east, north = outline.bounds
    boxed = max((east - west) * (north - south), max(east - west, north - south) ** 2 / 1e4)
    grid = min(divisions, key=lambda division: division.cell_area)
    if not isinstance(grid, Grid):
        grid = Grid.square(west, south, np.sqrt(min(grid.cell_area, outline.area / 4e4)))
    while True:
        stride = np.ceil(np.sqrt(max(outline.area / most, boxed / (16 * most)) / grid.cell_area))
        cells = grid.cells_at(shapely.get_coordinates(outline.envelope))
        low, high = np.floor(cells.min(axis=0)), np.ceil(cells.max(axis=0))
        axes = [np.arange(low[k] + (stride - 1) // 2, high[k], stride) + 0.5 for k in (0, 1)]
        xy = grid.place(np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2))
        xy = xy[shapely.contains_xy(outline, *xy.T)]
        if len(xy) >= 4 or stride > 1:
            break
        grid = Grid.square(west, south, np.sqrt(grid.cell_area) / 8)
    if not len(xy):  # a sliver slips between the points
        xy = shapely.get_coordinates(shapely.point_on_surface(shapely.get_parts(outline)))
    nodes = cut(Supports.of(shapely.points(xy)), divisions)
    values = {}
    for name in names:
        layers = [region.layer_during(name, position) for position in range(periods)]
        found = {layer: layer.values(nodes.cells[layer.division]) for layer in dict.fromkeys(layers)}
        values[name] = np.concatenate([found[layer] for layer in layers])
    known = np.all([np.isfinite(column) for column in values.values()], axis=0)
    if not known.any():
        raise InputError("the covariates have no values within the region's boundary.")
    return {name: _labelled(region.layers[name], column[known]) for name, column in values.items()}


def _supports_with(nodes: Cut, patches: Bools) -> Ints:
    weight = sum_by(nodes.patch, nodes.weight, len(patches))
    support = nodes.supports_of(np.arange(len(patches)))
    within, total = sum_by(support, weight * patches, nodes.supports), sum_by(support, weight, nodes.supports)
    return np.flatnonzero(within > _SLIVER * total)


def _nearest(layer: Layer, nodes: Cut, gaps: Ints, anywhere: bool) -> Floats:
    xy = None
    if len(nodes.centroid):
        xy = np.zeros((nodes.patches[-1], 2))
        xy[nodes.patch] = nodes.centroid
        xy = xy[gaps]
    return layer.nearest(nodes.cells[layer.division][gaps], xy, anywhere)
