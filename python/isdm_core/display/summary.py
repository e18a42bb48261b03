"""A fit as text."""

import textwrap
import warnings

import numpy as np

from ..assessment.checked import CheckedFit
from ..errors import FitWarning, InputError, InputWarning
from ..prediction.effect_tables import smooth_table
from ..prediction.parameter_tables import parameter_table
from ..prediction.points import predict
from .inputs import coverage_rows, region_lines
from .numbers import aligned, figures
from .time_wording import Row, period_lines, series_rows, trend_with_caveat, why_no_trend
from .units import index_name, usual_unit

METHODS = {
    "ml": "maximum likelihood",
    "laplace": "Laplace's approximation",
    "variational": "the variational method",
    "mcmc": "MCMC",
}
_WIDTH = 100
_MOST_PERIODS = 40
"""A summary lists the index of at most this many periods, which are the first and the last."""


def summarise(fit: CheckedFit, with_index: bool = True) -> str:
    lines = [_wrapped(f"WARNING: {check.problem} {check.remedy}") for check in fit.quick_checks if not check.passed]
    lines += [""] * bool(lines)
    title, *facts = heading(fit)
    lines += [title, *map(_wrapped, facts), "", *aligned(source_rows(fit), left=3), ""]
    lines += [*aligned(coverage_rows(fit.model)), "", *aligned(parameter_rows(fit))]
    if fit.model.latent.smooths:
        lines += ["", *aligned(smooth_rows(fit))]
    if with_index and fit.surface.periods is not None:
        lines += ["", index_as_text(*index_summary(fit))]
    if fit.model.notes:
        lines += ["", "Notes", *(_wrapped(f"- {note.text}") for note in fit.model.notes)]
    return "\n".join(lines)


def index_summary(fit: CheckedFit) -> tuple[list[Row], str]:
    """Return the rows of the index and the trend in words, as far as they can be had without a wait."""
    timeline, rows = fit.timeline, list[Row]()
    if reason := why_no_trend(timeline):
        return rows, reason
    if not fit.converged or fit.model.left_out or not timeline.is_quick(2):
        return rows, "For the results through time, call index() and trend()."
    try:
        with warnings.catch_warnings():
            for category in (InputWarning, FitWarning):  # Any warning is given when the index is asked for.
                warnings.simplefilter("ignore", category)
            text = trend_with_caveat(timeline, timeline.trend(False))
            if not timeline.is_quick(len(fit.surface.positions)):
                return rows, f"{text} For each {timeline.periods.noun}, call index()."
            per = usual_unit(fit.surface, None)
            return series_rows(timeline, timeline.index(per, False), index_name(fit.surface, per)), text
    except InputError as error:
        return rows, f"There is no index or trend, since {error}"


def shortened(rows: list[Row]) -> list[Row]:
    """Return a table of periods, without its middle if it is long."""
    if len(rows) - 1 <= _MOST_PERIODS:
        return rows
    return [*rows[: 1 + _MOST_PERIODS // 4], ("...",) * len(rows[0]), *rows[-_MOST_PERIODS // 4 :]]


def index_as_text(rows: list[Row], words: str) -> str:
    return "\n".join([*aligned(shortened(rows)), *[""] * bool(rows and words), *[_wrapped(words)] * bool(words)])


def heading(fit: CheckedFit) -> list[str]:
    model, region = fit.model, fit.model.region
    status = "converged" if fit.converged else "NOT CONVERGED"
    kind, formula = model.arguments.kind.capitalize(), model.arguments.formula.strip()
    lines = [f"{kind} model {formula}, fitted by {METHODS[fit.optimum.method]}: {status}"]
    lines += [effect.describe(region.units) for effect in model.latent.effects]
    if (sample := fit.optimum.sample) is not None:
        lines.append(
            f"{sample.draws.shape[0]} chains of {sample.draws.shape[1]:,} draws, {sample.divergences} divergent"
        )
    else:
        kind = " (variational)" * (fit.optimum.method == "variational")
        lines.append(f"Log-likelihood{kind} {fit.optimum.loglik:,.2f}, AIC {fit.aic:,.2f}")
    scale = f"the link is {model.arguments.link}" if model.arguments.link else f"intensity is per {region.units}2"
    counts = "" if model.arguments.link or fit.surface.relative else f" Totals are of {fit.surface.counts}."
    lines += [f"Lengths are in {region.units}, and {scale}.{counts}", *region_lines(region)]
    lines += period_lines(model)
    if fit.surface.relative:
        lines.append(f"Intensity and totals are RELATIVE. {fit.surface.relative}.")
    if model.left_out:
        lines.append(
            f"This is a fold: {sum(rows.sum() for rows in model.left_out.values()):,} of the rows are held out."
        )
    return lines


def source_rows(fit: CheckedFit) -> list[tuple[str, ...]]:
    model, rows = fit.model, list[tuple[str, ...]]([("Source", "Type", "Data")])
    for name, source in model.sources.items():
        data = model.surveys[name].description if name in model.surveys else "used as a covariate"
        rows.append(
            (name, type(source).__name__, data + " (correlation)" * (name in model.specification.fusion.correlated))
        )
    return rows


def parameter_rows(fit: CheckedFit) -> list[tuple[str, ...]]:
    params, fixed = parameter_table(fit), {fit.model.parameters.names[index] for index in fit.fixed}
    rows: list[tuple[str, ...]] = [("Parameter", "Estimate", "SE", "95% lower", "95% upper")]
    for name, (estimate, se, lower, upper) in params.iloc[:, :4].iterrows():
        if name in fixed:
            rows.append((name, f"{estimate:.6g}", "fixed", "", ""))
        elif np.isfinite(se):
            rows.append((name, *figures(se, estimate, se, lower, upper)))
        elif fit.optimum.failure:
            rows.append((name, f"{estimate:.4g}", "unknown", "", ""))
        else:
            rows.append((name, "unknown", "", "", ""))
    if "ess" not in params:
        return rows
    measures = [
        (f"{r_hat:.2f}", f"{ess:,.0f}") if np.isfinite(ess) else ("", "") for r_hat, ess in params.to_numpy()[:, 4:]
    ]
    return [(*row, *more) for row, more in zip(rows, [("R-hat", "ESS"), *measures], strict=True)]


def smooth_rows(fit: CheckedFit) -> list[tuple[str, ...]]:
    rows = ((str(name), f"{edf:.2f}", f"{most:.0f}") for name, (edf, most, _) in smooth_table(fit).iterrows())
    return [("Smooth", "Effective degrees of freedom (edf)", "At most"), *rows]


def overall(fit: CheckedFit, per: str | None) -> str:
    """Return the one estimate of a surface that is the same everywhere."""
    mean, sd, lower, upper = predict(fit.surface, None, per, 0.95, ()).iloc[0, :4]
    what = "Occupancy" if fit.surface.link else f"{'Relative density' if fit.surface.relative else 'Density'} per {per}"
    return "{}: {} (95% interval {} to {})".format(what, *figures(sd, mean, lower, upper))


def _wrapped(text: str) -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
