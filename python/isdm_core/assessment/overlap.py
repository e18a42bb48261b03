"""How much of the surveyed ground is covered twice. The likelihood takes no animal to be in two rows."""

from collections.abc import Mapping

import numpy as np
import shapely

from ..arrays import Floats, Ints
from ..errors import listing
from ..sources.base import Survey
from ..space.supports import Supports
from .check import Check

_MAX_OVERLAP_SHARE = 0.2
"""With this share covered twice, complete counts have standard errors about a tenth too small."""
_SAMPLED_ROWS, _POINTS_PER_ROW = 200, 8


def overlap(surveys: Mapping[str, Survey]) -> Check:
    """Check for ground covered twice: within any source, and between those that see a large share of the animals."""
    areal = {
        name: supports
        for name, survey in surveys.items()
        if survey.scale and not (supports := survey.outcomes.supports).drawn and supports.is_areal.all()
    }
    trees = {name: shapely.STRtree(supports.geometry) for name, supports in areal.items()}
    thorough, problems = [name for name in areal if _is_thorough(surveys[name])], []
    for name, supports in areal.items():
        row, xy = _scattered(supports)
        twice = {
            other: np.unique(point[(found != row[point]) | (other != name)])
            for other in (thorough if name in thorough else [name])
            for point, found in [_covering(areal[other], trees[other], xy, supports[row])]
        }
        if (share := len(np.unique(np.concatenate(list(twice.values())))) / max(1, len(xy))) > _MAX_OVERLAP_SHARE:
            others = [
                "its own other rows" if other == name else f"'{other}'" for other, hits in twice.items() if len(hits)
            ]
            problems.append(f"About {share:.0%} of the ground of '{name}' is also covered by {listing(others)}.")
    remedy = "If they can count the same animals, intervals are too narrow: merge or thin those rows."
    return Check.of("overlap", bool(problems), " ".join(problems), remedy)


def _is_thorough(survey: Survey) -> bool:
    """Say whether a source sees a large share of the animals, which it does unless it has a log bias to fit."""
    assert survey.scale is not None
    factor = survey.scale.factor
    return factor is None or survey.scale.probability or not len(factor.syntax.parsed)


def _scattered(supports: Supports) -> tuple[Ints, Floats]:
    """Draw random points within a sample of the supports. Return each point's row, and its coordinates."""
    rng = np.random.default_rng(0)
    rows = rng.permutation(len(supports))[:_SAMPLED_ROWS]
    shapes = supports[rows].outlines()
    shape_index = np.resize(np.flatnonzero(~shapely.is_empty(shapes)), _SAMPLED_ROWS * _POINTS_PER_ROW)
    boxes = shapely.bounds(shapes)[shape_index]
    xy = boxes[:, :2] + (boxes[:, 2:] - boxes[:, :2]) * rng.random((len(shape_index), 2))
    inside = shapely.contains_xy(shapes[shape_index], *xy.T)
    return rows[shape_index[inside]], xy[inside]


def _covering(supports: Supports, tree: shapely.STRtree, xy: Floats, drawn_in: Supports) -> tuple[Ints, Ints]:
    """Return the indices of each pair of a point and a support that holds it, in some period of the point's own."""
    reach = supports.reaches().max()
    point, near = tree.query(shapely.box(*(xy - reach).T, *(xy + reach).T))
    if (ours := drawn_in.timing) is not None and (theirs := supports.timing) is not None:
        meet = (ours.first[point] <= theirs.last[near]) & (theirs.first[near] <= ours.last[point])
        point, near = point[meet], near[meet]
    distinct, distinct_index = np.unique(near, return_inverse=True)
    inside = shapely.contains_xy(supports[distinct].outlines()[distinct_index], *xy[point].T)
    return point[inside], near[inside]
