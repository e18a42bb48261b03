"""The parameters' estimates, intervals, covariance and draws, on the natural scale."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..design.links import Link, natural, natural_derivative
from ..errors import InputError
from ..inference.task import Sample
from .distributions import normal_quantile
from .fitted import FittedModel

if TYPE_CHECKING:
    import xarray as xr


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
    errors, rows = estimates.se, {}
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
    return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "se", "lower", "upper"], dtype=float)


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
        return parameter_draws(fit).to_dataframe()[names].cov().rename_axis("parameter")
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
    draws = {name: (("chain", "draw"), natural(sample.draws[..., index], link)) for index, name, link in _reported(fit)}
    coords = {"chain": np.arange(sample.draws.shape[0]), "draw": np.arange(sample.draws.shape[1])}
    return xr.Dataset(draws, coords, {"divergences": sample.divergences})
