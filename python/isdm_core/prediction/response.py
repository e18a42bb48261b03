"""The fitted surface along one covariate."""

import numpy as np
import pandas as pd

from ..design.links import INVERSE_LINKS
from ..errors import InputError, suggestion
from ..space.cover import sample
from .distributions import normal_quantile
from .surface import Surface

_POINTS = 101


def response(surface: Surface, name: str, per: str | None, level: float) -> pd.DataFrame:
    """Return the table of `Fit.response`."""
    surveyed, estimates = surface.model.problem.surveyed, surface.posterior.estimates
    if name not in surveyed:
        raise InputError(f"the formula does not use {name!r}. {suggestion(name, surveyed)}")
    coefficients, (area, units), z = surface.coefficients, surface.unit(per), normal_quantile(level)
    levels = coefficients.formula.levels
    if name in levels:
        along, seen = np.array(levels[name], dtype=surveyed[name].dtype), np.full(len(levels[name]), True)
    else:
        low, high = ends = np.array([surveyed[name].min(), surveyed[name].max()])
        if name in surface.region.covariates:
            ends = np.append(ends, np.quantile(sample(surface.region, [name], 20_000)[name], [0.001, 0.999]))
        along = np.union1d(np.linspace(ends.min(), ends.max(), _POINTS), [low, high])
        seen = (along >= low) & (along <= high)
    typical = {
        key: pd.Series(column).mode()[0] if key in levels else np.median(column) for key, column in surveyed.items()
    }
    values = {key: np.full(len(along), value, surveyed[key].dtype) for key, value in typical.items()} | {name: along}
    fixed = surface.predictor.fixed_columns(surface.model.parameters.formulas, values)[coefficients.group]
    columns = dict(zip(coefficients.formula.columns, fixed, strict=True))
    design = np.column_stack([columns.get(term, np.ones(len(along))) for term in coefficients.formula.terms])

    centre = design @ estimates.values[coefficients.indices]
    if (drawn := surface.posterior.sample) is None:
        with np.errstate(invalid="ignore"):
            limits = centre + np.outer([-z, z], np.sqrt(estimates.variance(design, coefficients.indices)))
    else:
        limits = np.quantile(drawn.kept[:, coefficients.indices] @ design.T, [0.5 - level / 2, 0.5 + level / 2], axis=0)
    with np.errstate(over="ignore"):
        rows = area * (INVERSE_LINKS[surface.link] if surface.link else np.exp)(np.vstack([centre, limits]))
    table = pd.DataFrame(rows.T, pd.Index(levels.get(name, along), name=name), ["mean", "lower", "upper"])
    table = surface.marked(table.assign(surveyed=seen))
    table.attrs["units"] = units
    return table
