"""Maps of one field by itself, or of a slope that varies in space, on the scale of the linear predictor."""

import re
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import shapely

from ..arrays import Values
from ..compiler.model import CompiledModel
from ..design.effects import SpatialField
from ..errors import InputError
from ..progress import using_threads
from ..sources.context import own_field_of
from ..space.divisions import Grid
from ..space.periods import PERIOD
from ..space.quadrature import cut
from ..space.supports import Supports
from .fitted import FittedModel
from .linear import linear_summary
from .maps import as_dataset, grid_of

if TYPE_CHECKING:
    import xarray as xr

_CELLS_AT_ONCE = 250_000
_PROBE = np.array([1.0, 2.0, 4.0])


def _mean_slope(model: CompiledModel, field: SpatialField) -> dict[int, float] | None:
    """Return the formula's own slope in what a field multiplies, as weights of its coefficients by index.

    There is none if the formula's effect of that covariate is curved, or depends on another.
    """
    if (slope := field.slope(0)) is None:
        return {}
    weights, names = dict[int, float](), slope.syntax.variables
    for group, coefficients in model.parameters.groups.items():
        holds_field = field.targets[0] == group.name or (
            field.targets[0] == own_field_of(str(group.source)) and group.role in ("bias", "detection", "capture")
        )
        if not holds_field or not set(names) & set(group.syntax.variables):
            continue
        formula = coefficients.formula
        if set(names) & set(formula.levels):
            return None
        # The columns are evaluated along the covariate, with any others held at a level or at 1.
        values: Values = {name: np.full(len(_PROBE), formula.levels.get(name, [1.0])[0]) for name in group.variables}
        x = slope(values := values | dict.fromkeys(names, _PROBE))
        for index, term, column in zip(coefficients.columns, formula.columns, formula.design(values), strict=True):
            if not any(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", term) for name in names):
                continue
            rises = np.diff(column) / np.diff(x)
            if ":" in term or term.startswith("s(") or not np.allclose(rises, rises[0], rtol=1e-6, atol=0):
                return None
            weights[index] = float(rises[0])
    return weights


def field_map(
    fit: FittedModel, field: SpatialField, resolution: float | None, level: float, period: object = None
) -> "xr.Dataset":
    """Return the dataset of `Fit.field_map`, with a `period` dimension if the field changes.

    Each cell takes the value at its centre.
    """
    region, latent, mean_slope = fit.model.region, fit.model.latent, _mean_slope(fit.model, field)
    indices, weights = np.array(list(mean_slope or {}), np.int64), list((mean_slope or {}).values())
    if not region.has_extent:
        raise InputError("there is no region. Give one, with a boundary or covariates.")
    if field.times is None and period is not None:
        raise InputError(f"the field '{field.name}' is the same in every period. Leave period out.")
    positions = None if field.times is None or region.periods is None else region.periods.chosen(period)
    surface = replace(fit.surface, chosen=positions or [0])
    transform, rows, columns = grid_of(surface, resolution, [field.basis.division])
    results = np.full((4, len(surface.positions), rows * columns), np.nan)
    # The field is wanted by itself, and not times its covariate.
    alone = replace(latent, effects=tuple(replace(each, slopes=()) for each in latent.effects))
    with using_threads():
        for first in range(0, rows * columns, _CELLS_AT_ONCE):
            cells = np.arange(first, min(first + _CELLS_AT_ONCE, rows * columns))
            xy = Grid(transform).place(np.column_stack(np.divmod(cells, columns)[::-1]) + 0.5)
            if not (inside := shapely.contains_xy(region.outline, *xy.T)).any():
                continue
            nodes = cut(Supports.of(shapely.points(xy[inside])), field.divisions, centroids=True)
            for k, position in enumerate(surface.positions):
                values = {} if field.times is None else {PERIOD: np.full(nodes.patches[-1], field.times[position])}
                design = alone.design([alone[field.name].component(0)], nodes, values)
                fixed = np.tile(weights, (len(design.index), 1))
                summary = linear_summary(surface.posterior, fixed, indices, design.matrix(latent.size), level)
                results[:, k, cells[inside]] = np.where(design.beyond, np.nan, summary)
    units = "linear predictor" + "".join(f" per unit of {slope.syntax.text}" for slope in field.slopes if slope)
    units += ", beyond the formula's own effect" if mean_slope is None else ""
    attrs: dict[str, object] = {"level": level, "is_departure": int(mean_slope is None)}
    return as_dataset(results.reshape(4, -1, rows, columns), transform, region, units, attrs, positions)
