"""The parameters' estimates, intervals, covariance and draws, on the natural scale."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..design.links import Link, natural, natural_derivative
from ..errors import InputError
from ..inference.anisotropy import ellipses_in
from ..inference.task import Sample
from .distributions import normal_quantile
from .fitted import FittedModel

if TYPE_CHECKING:
    import xarray as xr

_Row = tuple[float, float, float, float]
"""A row holds an estimate, its SE, and its lower and upper limits."""


def parameter_table(fit: FittedModel, level: float = 0.95) -> pd.DataFrame:
    """Return the table of `Fit.intervals`."""
    sample = fit.optimum.sample
    table = _from_estimates(fit, level) if sample is None else _from_draws(fit, sample, level)
    table.attrs["relative"] = fit.scaling.relative is not None
    return table.rename_axis("parameter")


def _reported(fit: FittedModel) -> list[tuple[int, str, Link]]:
    """List the index, name and link of each parameter but a factor that is held at 1."""
    each = enumerate(zip(fit.model.parameters.names, fit.model.parameters.links, strict=True))
    return [(index, name, link) for index, (name, link) in each if index not in fit.scaling.held]


def _from_estimates(fit: FittedModel, level: float) -> pd.DataFrame:
    estimates, marginals, z = fit.optimum.estimates, fit.optimum.marginals, normal_quantile(level)
    errors, rows = estimates.se, dict[str, _Row]()
    for index, name, link in _reported(fit):
        value, se = np.float64(fit.fixed.get(index, estimates.values[index])), errors[index]
        if marginals is not None and estimates.free[index] and np.isfinite(se):
            low, high = (marginals.quantile(index, 0.5 + side * level / 2) for side in (-1, 1))
            se = np.linalg.norm(marginals.root[index])
        else:
            low, high = value - z * se, value + z * se
            se = se * natural_derivative(value, link) if np.isfinite(se) else se
        estimate, lower, upper = natural(np.array([value, min(low, value), max(high, value)]), link)
        rows[name] = estimate, se, lower, upper
    for each in ellipses_in(fit.model.latent, fit.model.parameters):
        ratio, angle = (fit.model.parameters.names[index] for index in (each.ratio, each.angle))
        rows[ratio], rows[angle] = _polar_rows(rows[ratio], rows[angle], level)
    return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "se", "lower", "upper"], dtype=float)


def _polar_rows(ratio: _Row, angle: _Row, level: float) -> tuple[_Row, _Row]:
    """Restate the rows of an anisotropy and its angle, whose normal intervals do not hold near isotropy.

    What is nearly normal is the vector whose length is the log ratio, and whose direction is twice the angle. Where
    its confidence region holds 0, the intervals hold a ratio of 1 and every axis. Elsewhere the angle's is Fieller's,
    whose limits lie on either side of the estimate, and so may pass 0 or 180 degrees.
    """
    estimate, lower, upper = (max(ratio[k], 1.0) for k in (0, 2, 3))
    axis, doubled_se = round(angle[0], 12) % 180, np.radians(2 * angle[1])
    # The root is that of the chi-squared quantile with two degrees of freedom.
    if not doubled_se * np.sqrt(-2 * np.log1p(-level)) < 1:
        return (estimate, ratio[1], 1.0 if ratio[1] > 0 else lower, upper), (axis, angle[1], 0.0, 180.0)
    margin = np.degrees(np.arcsin(normal_quantile(level) * doubled_se)) / 2
    return (estimate, ratio[1], lower, upper), (axis, angle[1], axis - margin, axis + margin)


def _from_draws(fit: FittedModel, sample: Sample, level: float) -> pd.DataFrame:
    normal_quantile(level)
    rows = {}
    for index, name, link in _reported(fit):
        values = natural(sample.draws[..., index], link).ravel()
        sd = values.std(ddof=1) if np.isfinite(sample.ess[index]) else 0.0
        limits = np.quantile(values, [0.5 - level / 2, 0.5 + level / 2])
        rows[name] = values.mean(), sd, *limits, sample.r_hat[index], sample.ess[index]
    return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "se", "lower", "upper", "r_hat", "ess"])


def covariance_table(fit: FittedModel) -> pd.DataFrame:
    """Return the table of `Fit.covariance`."""
    names = pd.Index([name for _, name, _ in _reported(fit)], name="parameter")
    if fit.optimum.sample is not None:
        draws = {
            name: natural(fit.optimum.sample.draws[..., index], link).ravel() for index, name, link in _reported(fit)
        }
        return pd.DataFrame(draws)[names].cov().rename_axis("parameter")
    estimates, marginals, parameters = fit.optimum.estimates, fit.optimum.marginals, fit.model.parameters
    derivatives = np.array(list(map(natural_derivative, estimates.values, parameters.links)))
    root = estimates.root * derivatives[:, None] if marginals is None else marginals.root
    root = np.where(estimates.unidentified[:, None], np.nan, root)
    return pd.DataFrame(root @ root.T, parameters.names, parameters.names).loc[names, names]


def parameter_draws(fit: FittedModel) -> "xr.Dataset":
    """Return each parameter's draws by `chain` and `draw`."""
    import xarray as xr

    if (sample := fit.optimum.sample) is None:
        raise InputError('only a fit by method="mcmc" has draws.')
    draws = {}
    for index, name, link in _reported(fit):
        values, is_angle = natural(sample.draws[..., index], link), fit.model.parameters.owners[index].role == "angle"
        draws[name] = ("chain", "draw"), values % 180 if is_angle else values
    coords = {"chain": np.arange(sample.draws.shape[0]), "draw": np.arange(sample.draws.shape[1])}
    return xr.Dataset(draws, coords, {"divergences": sample.divergences})
