"""The fitted surface along one covariate."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..errors import InputError, suggestion
from ..model.terms import INVERSE_LINKS
from ..space.cover import sample
from .surface import normal_quantile

if TYPE_CHECKING:
    from .fit import Fit

_POINTS = 101


def response(fit: "Fit", name: str, per: str | None, level: float) -> pd.DataFrame:
    surface, surveyed = fit._surface, fit.model._compiled.surveyed
    if name not in surface.variables:
        raise InputError(f"the formula does not use {name!r}. {suggestion(name, surface.variables)}")
    group, (area, units), z = surface.coefficients, surface.unit(per), normal_quantile(level)
    levels = group.formula.levels
    if name in levels:
        along, seen = np.array(levels[name], dtype=surveyed[name].dtype), np.full(len(levels[name]), True)
    else:
        low, high = ends = np.array([surveyed[name].min(), surveyed[name].max()])
        if name in surface.region.covariates:
            ends = np.append(ends, np.quantile(sample(surface.region, [name], 20_000)[name], [0.001, 0.999]))
        along = np.union1d(np.linspace(ends.min(), ends.max(), _POINTS), [low, high])
        seen = (along >= low) & (along <= high)
    typical = {key: pd.Series(own).mode()[0] if key in levels else np.median(own) for key, own in surveyed.items()}
    values = {key: np.full(len(along), value, surveyed[key].dtype) for key, value in typical.items()} | {name: along}
    columns = dict(zip(group.formula.columns, group.formula.design(values), strict=True))
    design = np.column_stack([columns.get(term, np.ones(len(along))) for term in group.formula.terms])

    centre = design @ surface.estimates.values[group.places]
    if (drawn := fit._optimum.sample) is None:
        with np.errstate(invalid="ignore"):
            limits = centre + np.outer([-z, z], np.sqrt(surface.estimates.variance(design, group.places)))
    else:
        limits = np.quantile(drawn.kept[:, group.places] @ design.T, [0.5 - level / 2, 0.5 + level / 2], axis=0)
    with np.errstate(over="ignore"):
        rows = area * (INVERSE_LINKS[surface.link] if surface.link else np.exp)(np.vstack([centre, limits]))
    table = pd.DataFrame(rows.T, pd.Index(levels.get(name, along), name=name), ["mean", "lower", "upper"])
    table = surface._marked(table.assign(surveyed=seen))
    table.attrs["units"] = units
    return table
