"""The checks of whether a map goes beyond the surveys, and of whether the residuals show misfit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..arrays import Bools, Floats, Values
from ..design.smooths import AdditiveFormula
from ..errors import listing, quoted
from ..prediction.distributions import log_mean_over_smooths
from ..prediction.fitted import FittedModel
from ..prediction.response import habitat_design
from ..prediction.surface import Surface
from ..space.cover import likely_sentinel, sample
from .check import Check
from .residuals import BY_PERIOD, goodness_of_fit

_RANGE_MARGIN = 0.1
"""A value counts as beyond the surveys if it is outside their range by this share of that range."""
_MAX_EXTRAPOLATED_SHARE = 0.05
"""The check fails if more than this share of the region, or of its total, is beyond the surveys."""
_SAMPLED, _SAMPLED_PERIODS = 20_000, 50
"""The region is judged by about this many points, in at most this many periods."""
_MISFIT_LEVEL = 0.001
"""A test of goodness of fit shows misfit only if its p-value is below this."""
_MIN_PERIOD_SHIFT = 0.1
"""The periods differ too little to matter unless the root mean square of their mean residuals is above this."""
_MIN_EDF_STATISTIC = 0.05
_MIN_MISFIT_STATISTICS = {"residuals: dispersion": 1.25, "distances: chi-square": 0.0}
"""With enough rows any model fails a test, so its statistic must also exceed a least size.

The Kolmogorov-Smirnov and Cramér-von Mises tests take `_MIN_EDF_STATISTIC`.
"""


def extrapolation(surface: Surface) -> Check:
    surveyed = surface.model.problem.surveyed
    if not surface.is_mappable or not surface.region.layers_among(surveyed):
        return Check("extrapolation")
    values, formula, problems = _sampled(surface, list(surveyed)), surface.coefficients.formula, []
    problems += [f"The {doubt}" for name in values if (doubt := likely_sentinel(name, values[name]))]
    for name in values:
        if name in formula.levels and (unseen := formula.unseen(name, values[name])):
            problems.append(f"No survey covers the level {listing(unseen)} of '{name}'.")
    weight = None if problems or surface.link else _intensity(surface, values)
    smooths = formula.smooths if isinstance(formula, AdditiveFormula) else ()
    for name in (name for name in surface.region.layers_among(values) if name not in formula.levels):
        low, high = surveyed[name].min(), surveyed[name].max()
        beyond = _is_beyond(values[name], low, high)
        # A smooth of log(depth) goes far beyond its knots over a few metres of shallow water.
        for smooth in (each for each in smooths if name in each.expression.syntax.variables):
            beyond |= _is_beyond(smooth.expression(values), *smooth.basis.ends)
        share = 0.0 if weight is None else weight @ beyond
        if max(beyond.mean(), share) > _MAX_EXTRAPOLATED_SHARE:
            holds = "" if weight is None else f", which holds {share:.0%} of the total"
            problems.append(
                f"The surveys cover '{name}' from {low:.4g} to {high:.4g}, but it runs from {values[name].min():.4g} "
                f"to {values[name].max():.4g}, and is well beyond them in {beyond.mean():.0%} of the region{holds}."
            )
    narrower = "Give a boundary that leaves them out" if surface.region.drawn is None else "Narrow the boundary"
    remedy = f"Results there rest on the formula alone. {narrower}, or survey those habitats."
    return Check.of("extrapolation", bool(problems), " ".join(problems), remedy)


def _sampled(surface: Surface, names: list[str]) -> Values:
    """Return covariates over the region, in one period after another if any of them changes."""
    region, layers = surface.region, surface.region.layers_among(names)
    if region.periods is None or not any(map(region.changes, names)):
        return sample(region, layers, _SAMPLED)
    positions = np.unique(np.quantile(surface.positions, np.linspace(0, 1, _SAMPLED_PERIODS), method="nearest"))
    most, parts = max(_SAMPLED // len(positions), _SAMPLED // 10), list[Values]()
    for position in positions:
        if not parts or any(map(region.changes, layers)):
            during = {name: region.layer_during(name, int(position)) for name in layers}
            values = sample(replace(region, layers=during, known_outline=region.outline), layers, most)
        parts.append(values | region.periods.values(np.full(len(values[layers[0]]), position)))
    return {name: np.concatenate([part[name] for part in parts]) for name in names}


def forecast(fit: FittedModel) -> list[Check]:
    """Check whether any periods have no survey, and yet nothing in the model widens their intervals."""
    surface, model = fit.surface, fit.model
    if (periods := surface.periods) is None:
        return []
    absent = [periods.labels[position] for position in sorted(set(surface.positions) - model.surveyed_periods)]
    # A smooth widens a forecast too, but carries its last bend on as if that were a trend.
    is_wider = any(name in periods.names for each in model.main.latent for name in each.grouping)
    problem = (
        f"No survey covers {listing(absent)}. Results there rest on the formula alone, and their intervals take no "
        f"{periods.noun} to differ from it."
    )
    remedy = 'Add (1 | period) to the formula, or a field such as Matern(time="ar1").'
    return [Check.of("unsurveyed periods", bool(absent) and not is_wider, problem, remedy)]


def _is_beyond(values: Floats, low: float, high: float) -> Bools:
    return np.abs(values - (low + high) / 2) > (0.5 + _RANGE_MARGIN) * (high - low) + 1e-6 * abs(high)


def _intensity(surface: Surface, values: Values) -> Floats:
    """Return each sampled point's share of the total, going by the formula's terms and smooths alone."""
    (fixed, smooths), posterior = habitat_design(surface, values), surface.posterior
    level = fixed @ posterior.estimates.values[surface.coefficients.indices]
    if posterior.latent is not None and posterior.latent.covariance is not None and smooths.nnz:
        # Beyond the surveys a smooth is vague, which raises the mean that a total takes.
        level += smooths @ posterior.latent.mean + log_mean_over_smooths(posterior.latent.variance_of(smooths))
    level = np.nan_to_num(level, nan=-1e300)
    weight = np.exp((level - level.max()).clip(-700))
    return weight / weight.sum()


def misfit(fit: FittedModel, residuals: dict[str, pd.DataFrame]) -> Check:
    tests = goodness_of_fit(fit, residuals)
    least = [
        len(residuals[name]) * _MIN_PERIOD_SHIFT**2
        if test == BY_PERIOD
        else _MIN_MISFIT_STATISTICS.get(test, _MIN_EDF_STATISTIC)
        for name, test in tests.index
    ]
    failed = tests.index[(tests["p_value"] < _MISFIT_LEVEL) & (tests["statistic"] > least)]
    rows, distances, periods = (
        list(dict.fromkeys(name for name, test in failed if test.startswith(kind)))
        for kind in ("residuals", "distances", "periods")
    )
    problems, remedies = [], []
    if rows:
        problems.append(f"The rows of {quoted(rows)} do not vary as the model says, so intervals may be too narrow.")
        remedies.append(f"Look at plot.residuals(). {_for_misfit(fit, rows)}")
    if periods:
        problems.append(
            f"The rows of {quoted(periods)} are higher in some periods than the model says, and lower in others."
        )
        is_free = any(map(fit.model.region.is_period, fit.surface.coefficients.formula.levels))
        remedies.append(
            f"Look at plot.residuals(). Add (1 | period) to {'its own formula' if is_free else 'the formula'}."
        )
    if distances:
        problems.append(f"The detection function does not fit the distances of {quoted(distances)}.")
        exact = any(getattr(fit.model.sources[name], "breaks", None) is None for name in distances)
        choices = ["another key", "a shorter truncation", "breaks for rounded distances" if exact else "wider bands"]
        remedies.append(f"Look at plot.detection(). Try {', '.join(choices[:-1])}, or {choices[-1]}.")
    return Check("residuals", " ".join(problems), " ".join(remedies))


def _for_misfit(fit: FittedModel, names: list[str]) -> str:
    """Return the remedies that the model does not have already, and that its sources can take."""
    model = fit.model
    remedy = "Add covariates."
    if fields := model.latent.fields:
        remedy = f"Add covariates, or use {'smaller cells' if fields[0].elements_per_node == 1 else 'a finer mesh'}."
    elif all(survey.outcomes.supports.place is not None for survey in model.surveys.values()):
        remedy = "Add covariates or a field."
    poisson = [name for name in names if getattr(model.sources[name], "family", None) == "poisson"]
    return remedy + f' Give {quoted(poisson)} family="negative-binomial".' * bool(poisson)
