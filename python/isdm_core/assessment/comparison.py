"""Ranking fits of the same records: by AIC, or after MCMC by leave-one-out scores (Vehtari et al. 2017)."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import special

from ..arrays import Floats
from ..digests import digest
from ..errors import FitWarning, InputError, counted, listing, quoted, require_choice, warn
from ..prediction.draws import kept_draws
from ..progress import using_threads
from .checked import CheckedFit
from .scores import row_likelihoods

_MOST_VALUES = 40_000_000
"""Draws are thinned, though to no fewer than 200, so that rows times draws is at most this, which is 320 MB."""
_MAX_PARETO_K = 0.7
"""Above this Pareto shape k of the weights' tail, importance sampling cannot be trusted."""


def ranking(given: Mapping[str, CheckedFit], criterion: str | None) -> pd.DataFrame:
    """Return the table of `isdm.compare`."""
    sampled = [name for name, fit in given.items() if fit.optimum.method == "mcmc"]
    if 0 < len(sampled) < len(given):
        raise InputError(f"only {quoted(sampled)} used MCMC, so they share no criterion. Fit them all the same way.")
    choices = ("loo", "waic") if sampled else ("aic",)
    require_choice("criterion", criterion := criterion or choices[0], choices)
    orders = _require_same_records(given)
    if sampled:
        with using_threads():
            pointwise = {name: _pointwise(fit, orders[name]) for name, fit in given.items()}
        if len({len(criteria) for criteria in pointwise.values()}) > 1:
            raise InputError("the fits group their rows into different sites. Use cross_validate.")
        table = pd.DataFrame({name: criteria.sum() for name, criteria in pointwise.items()}).T
        best = pointwise[table[criterion].idxmin()][criterion]
        table["delta_se"] = [np.std(criteria[criterion] - best) * np.sqrt(len(best)) for criteria in pointwise.values()]
        table["parameters"], table["unreliable"] = table[f"p_{criterion}"], table["unreliable"].astype(int)
        table = table[["loo", "waic", "delta_se", "parameters", "unreliable"]]
        if rows := table["unreliable"].max():
            warn(f"LOO and WAIC are unreliable for up to {counted(rows, 'row')}. cross_validate is safer.", FitWarning)
    else:
        columns = [
            (fit.aic, fit.optimum.loglik, int(fit.optimum.estimates.free.sum()), fit.optimum.method)
            for fit in given.values()
        ]
        table = pd.DataFrame(columns, list(given), ["aic", "loglik", "parameters", "method"])
    delta = table[criterion] - table[criterion].min()
    table = table.assign(delta=delta, weight=np.exp(-delta / 2) / np.exp(-delta / 2).sum())
    table["converged"] = [fit.converged for fit in given.values()]
    if len(failed := table.index[~table["converged"]]):
        warn(f"{quoted(failed)} did not converge, so the ranking is in doubt.", FitWarning)
    first = [criterion, "delta", "weight"]
    return table[first + [name for name in table if name not in first]].sort_values(criterion).rename_axis("model")


def _require_same_records(fits: Mapping[str, CheckedFit]) -> dict[str, list[str]]:
    """Return each fit's sources, in an order that pairs them whatever they are called."""
    records = {
        name: {
            source: digest(survey.outcomes.observed, survey.outcomes.recorded, fit.model.left_out.get(source))
            for source, survey in fit.model.surveys.items()
        }
        for name, fit in fits.items()
    }
    first, theirs = next(iter(records.items()))
    for name, ours in records.items():
        if sorted(ours.values()) != sorted(theirs.values()):
            odd = [
                key for one, other in ((ours, theirs), (theirs, ours)) for key in one if one[key] not in other.values()
            ]
            raise InputError(
                f"'{first}' and '{name}' are not fits of the same records: they differ in "
                f"{listing(dict.fromkeys(odd or ours))}. Likelihoods can be compared only for the same sources and "
                "rows, in the same order, with the same truncation, breaks, location and units. To see whether a "
                "source helps, use cross_validate(model, leave_out=True)."
            )
    return {name: sorted(digests, key=digests.__getitem__) for name, digests in records.items()}


def _pointwise(fit: CheckedFit, order: Sequence[str]) -> pd.DataFrame:
    """Return each row's share of the criteria. In an occupancy model a row is a site, with all its records."""
    surveys = [fit.model.surveys[name] for name in order]
    if fit.model.left_out:
        raise InputError("the fits of folds are compared by cross_validate.")
    surveys = sorted((each for each in surveys if each.blocks), key=lambda each: not each.blocks[0].has_state)
    rows = sum(len(survey.outcomes.observed) for survey in surveys)
    draws = kept_draws(fit, max(200, _MOST_VALUES // rows))
    values = np.array(
        [
            np.concatenate([row_likelihoods(each, each.blocks_with(draw.held), draw) for each in surveys])
            for draw in draws
        ]
    )
    lppd, p_waic = special.logsumexp(values, axis=0) - np.log(len(values)), values.var(axis=0, ddof=1)
    elpd_loo, shape = np.transpose([leave_one_out(column) for column in values.T])
    columns = {"loo": -2 * elpd_loo, "waic": -2 * (lppd - p_waic), "p_loo": lppd - elpd_loo, "p_waic": p_waic}
    return pd.DataFrame(columns | {"unreliable": shape > _MAX_PARETO_K})


def leave_one_out(loglik: Floats) -> tuple[float, float]:
    """Return a row's log score had it been left out, by Pareto-smoothed importance sampling, and the tail's shape."""
    loglik = np.sort(loglik)[::-1]
    weights, size = np.exp(loglik[-1] - loglik), int(np.ceil(min(len(loglik) / 5, 3 * np.sqrt(len(loglik)))))
    cutoff, shape = weights[-size - 1], 0.0
    excess = weights[-size:] - cutoff
    if size < 5 or excess[size // 4] <= 0:
        shape = 0.0 if np.ptp(loglik) < 1 else np.inf
    else:
        shape, scale = _pareto(excess)
        quantiles = scale * special.boxcox(1 / (1 - (np.arange(size) + 0.5) / size), shape)
        weights[-size:] = np.minimum(cutoff + quantiles, 1)
    return float(special.logsumexp(loglik, b=weights / weights.sum())), shape


def _pareto(excess: Floats) -> tuple[float, float]:
    """Return the shape and scale of a generalised Pareto sample in rising order, by Zhang and Stephens (2009)."""
    size, points = len(excess), 30 + int(np.sqrt(len(excess)))
    quartile = excess[int(size / 4 + 0.5) - 1]
    grid = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile + 1e-300)
    shapes = np.log1p(-grid[:, None] * excess).mean(axis=1)
    rate = special.softmax(size * (np.log(-grid / shapes) - shapes - 1)) @ grid
    shape = float(np.log1p(-rate * excess).mean())
    # A weak prior draws the shape towards 0.5.
    return (size * shape + 5) / (size + 10), -shape / rate
