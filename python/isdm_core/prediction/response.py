"""The fitted surface along one covariate."""

import numpy as np
import pandas as pd
from scipy import sparse

from ..arrays import Floats, Values
from ..design.links import INVERSE_LINKS
from ..errors import InputError, suggestion
from ..space.cover import sample
from ..space.periods import PERIOD
from .linear import latent_rows, linear_summary
from .surface import Surface

_POINTS = 101


def habitat_design(surface: Surface, values: Values) -> tuple[Floats, sparse.csr_array]:
    """Return X and Z of the formula's terms and smooths. Fields and random effects are left at 0."""
    formula, count = surface.coefficients.formula, len(next(iter(values.values())))
    columns = dict(zip(formula.columns, formula.design(values), strict=True))
    fixed = np.reshape([columns.get(term, np.ones(count)) for term in formula.terms], (len(formula.terms), count)).T
    smooths = [each for each in surface.submodel.latent if each.is_smooth]
    return fixed, latent_rows(surface.model, smooths, values)


def response(surface: Surface, name: str, per: str | None, level: float) -> pd.DataFrame:
    """Return the table of `Fit.response`."""
    surveyed = surface.model.problem.surveyed
    if name in surface.submodel.averaged:
        raise InputError(f"'{name}' is the grouping of a random effect. For its levels, use effects('{name}').")
    if name not in surveyed:
        raise InputError(f"the formula does not use {name!r}. {suggestion(name, surveyed)}")
    coefficients, (area, units) = surface.coefficients, surface.unit(per)
    levels = coefficients.formula.levels
    if name in levels:
        along, seen = np.array(levels[name], dtype=surveyed[name].dtype), np.full(len(levels[name]), True)
    else:
        low, high = ends = np.array([surveyed[name].min(), surveyed[name].max()])
        if surface.periods is not None and surface.region.is_period(name):
            ends = np.append(ends, surface.periods.numbers)
        elif name in surface.region.covariates:
            ends = np.append(ends, np.quantile(sample(surface.region, [name], 20_000)[name], [0.001, 0.999]))
        along = np.union1d(np.linspace(ends.min(), ends.max(), _POINTS), [low, high])
        seen = (along >= low) & (along <= high)
    typical = {
        key: pd.Series(column).mode()[0] if key in levels else np.median(column) for key, column in surveyed.items()
    }
    values = {key: np.full(len(along), value, surveyed[key].dtype) for key, value in typical.items()} | {name: along}
    fixed, smooths = habitat_design(surface, values)
    with np.errstate(invalid="ignore"):
        centre, _, *limits = linear_summary(surface.posterior, fixed, coefficients.indices, smooths, level)
    with np.errstate(over="ignore"):
        rows = area * (INVERSE_LINKS[surface.link] if surface.link else np.exp)(np.vstack([centre, *limits]))
    labels = levels.get(name, along)
    if surface.periods is not None and name == PERIOD and name in levels:
        labels = list(map(surface.periods.label_of, along))
    table = pd.DataFrame(rows.T, pd.Index(labels, name=name), ["mean", "lower", "upper"])
    table = surface.marked(table.assign(surveyed=seen))
    table.attrs["units"] = units
    return table
