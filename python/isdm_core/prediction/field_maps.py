"""Maps of one field by itself, or of a slope that varies in space, on the scale of the linear predictor."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import shapely

from ..design.effects import SpatialField
from ..errors import InputError
from ..progress import using_threads
from ..space.divisions import Grid
from ..space.quadrature import cut
from ..space.supports import Supports
from .fitted import FittedModel
from .linear import linear_summary
from .maps import as_dataset, grid_of

if TYPE_CHECKING:
    import xarray as xr

_CELLS_AT_ONCE = 250_000


def mean_slope_of(fit: FittedModel, field: SpatialField) -> list[int]:
    """Return the index of the coefficient about which a field's slope varies, if the formula has that term."""
    if (slope := field.slope(0)) is None or slope.formula is None:
        return []
    name, names = f"{field.targets[0]}.{slope.formula.terms[0]}", fit.model.parameters.names
    return [names.index(name)] if name in names else []


def field_map(fit: FittedModel, field: SpatialField, resolution: float | None, level: float) -> "xr.Dataset":
    """Return the dataset of `Fit.field_map`. Each cell takes the value at its centre."""
    region, latent, indices = fit.model.region, fit.model.latent, np.array(mean_slope_of(fit, field), np.int64)
    if not region.has_extent:
        raise InputError("there is no region. Give one, with a boundary or covariates.")
    transform, rows, columns = grid_of(fit.surface, resolution, [field.basis.division])
    results = np.full((4, rows * columns), np.nan)
    # The field is wanted by itself, and not times its covariate.
    alone = replace(latent, effects=tuple(replace(each, slopes=()) for each in latent.effects))
    with using_threads():
        for first in range(0, rows * columns, _CELLS_AT_ONCE):
            cells = np.arange(first, min(first + _CELLS_AT_ONCE, rows * columns))
            xy = Grid(transform).place(np.column_stack(np.divmod(cells, columns)[::-1]) + 0.5)
            if not (inside := shapely.contains_xy(region.outline, *xy.T)).any():
                continue
            nodes = cut(Supports.of(shapely.points(xy[inside])), field.divisions, centroids=True)
            design = alone.design([alone[field.name].component(0)], nodes, {})
            fixed = np.ones((len(design.index), len(indices)))
            summary = linear_summary(fit.surface.posterior, fixed, indices, design.matrix(latent.size), level)
            results[:, cells[inside]] = np.where(design.beyond, np.nan, summary)
    units = "linear predictor" + "".join(f" per unit of {slope.syntax.text}" for slope in field.slopes if slope)
    return as_dataset(results.reshape(4, rows, columns), transform, region, units, {"level": level})
