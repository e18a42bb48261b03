"""Dealing rows to the folds of a cross-validation, by squares of ground or by time."""

from collections.abc import Mapping

import numpy as np
import shapely

from ..arrays import Ints
from ..errors import InputError, counted, require_positive, require_whole
from ..sources.draw import Seed, generator
from ..space.periods import TIME_REMEDY, Periods
from ..space.supports import Supports
from .model import CompiledModel

_BLOCKS_IN_A_FOLD = 8
"""By default each fold gets about this many squares, so that no fold is one corner of the study."""


def folds_of(model: CompiledModel, count: int, block: float | None, seed: Seed) -> dict[str, CompiledModel]:
    """Return models by name that each hold one fold of the rows out."""
    fold = deal({name: model.places(name) for name in model.surveys}, count, block, generator(seed))
    return {
        f"fold {k + 1}": model.holding_out({name: dealt == k for name, dealt in fold.items()})
        for k in range(int(count))
    }


def future_folds(model: CompiledModel, count: int, block: float | None) -> dict[str, CompiledModel]:
    """Return models by name that each forecast one of the last surveyed periods, from the rows that ended before it."""
    count, periods = require_whole("folds", count, 1), model.region.periods
    if periods is None:
        raise InputError(f"future=True needs a model with time. {TIME_REMEDY}")
    if block is not None:
        raise InputError("block deals squares of ground, and future=True whole periods. Leave one out.")
    for group, each in model.parameters.groups.items():
        if any(name in each.formula.levels for name in periods.names):
            raise InputError(
                f"{group.name} takes period as a class, so it has no coefficient for a period that it has not seen. "
                "To forecast, write (1 | period), with any trend, in place of C(period)."
            )
    ends = {name: timing.last for name in model.surveys if (timing := model.places(name).timing) is not None}
    if count >= len(surveyed := np.unique(np.concatenate(list(ends.values())))):
        raise InputError(
            f"the rows end in {counted(len(surveyed), 'period')}, too few to forecast {count}. Use fewer folds."
        )
    for name in model.specification.fusion.smoothed:
        own = Periods.held_by(periods.unit, [model.sources[name].surveyed_times(model.region)])
        if own.ordinals[-1] >= periods.ordinals[surveyed[-count]]:
            raise InputError(
                f"{name}: it is a covariate, made of all its rows, so it would show the folds their future. Give it "
                f"another fusion, or only its rows from before {periods.labels[surveyed[-count]]}."
            )
    return {
        f"forecast {periods.labels[k]}": model.holding_out({name: last >= k for name, last in ends.items()}, int(k))
        for k in surveyed[-count:]
    }


def deal(places: Mapping[str, Supports], folds: int, block: float | None, rng: np.random.Generator) -> dict[str, Ints]:
    """Return each row's fold, by source."""
    folds = require_whole("folds", folds, 2)
    xy = {name: shapely.get_coordinates(each.middles()) for name, each in places.items() if each.place is not None}
    if not xy and block is not None:
        raise InputError("block needs surveys with coordinates. Leave it out to deal the rows one by one.")
    if (most := max(map(len, places.values()))) < folds:
        raise InputError(f"{counted(most, 'row')} cannot fill {folds} folds. Use fewer.")
    dealt = {name: rng.permutation(len(each)) % folds for name, each in places.items() if name not in xy}
    if not xy:
        return dealt

    points = np.vstack(list(xy.values()))
    sides = np.ptp(points, axis=0)
    if block is None:
        blocks = _BLOCKS_IN_A_FOLD * folds
        size = max(np.sqrt(sides.prod() / blocks), sides.max() / blocks, 1e-9)
    else:
        size = require_positive("block", block)
    _, square = np.unique(np.floor((points - points.min(axis=0)) / size), axis=0, return_inverse=True)
    # Each source weighs the same, so that a small one is spread over the folds too.
    weight = np.bincount(square, np.concatenate([np.full(len(each), 1 / len(each)) for each in xy.values()]))
    if len(weight) < folds:
        raise InputError(
            f"the rows lie in only {counted(len(weight), 'block')} of side {size:g}, too few for {folds} folds. "
            "Use a smaller block, or fewer folds."
        )
    fold, totals = np.empty(len(weight), dtype=np.int64), np.zeros(folds)
    for k in np.argsort(-weight * rng.uniform(0.5, 1.5, len(weight))):
        fold[k] = totals.argmin()
        totals[fold[k]] += weight[k]
    ends = np.cumsum([len(each) for each in xy.values()])[:-1]
    return dealt | dict(zip(xy, np.split(fold[square], ends), strict=True))
