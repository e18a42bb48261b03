"""A fit as text."""

import textwrap
from collections.abc import Sequence

import numpy as np

from ..assessment.checked import CheckedFit
from ..prediction.effect_tables import smooth_table
from ..prediction.parameter_tables import parameter_table
from ..prediction.points import predict
from .inputs import coverage_rows, region_lines

METHODS = {
    "ml": "maximum likelihood",
    "laplace": "Laplace's approximation",
    "variational": "the variational method",
    "mcmc": "MCMC",
}
_WIDTH = 100


def summarise(fit: CheckedFit) -> str:
    lines = [_wrapped(f"WARNING: {check.problem} {check.remedy}") for check in fit.quick_checks if not check.passed]
    lines += [""] * bool(lines)
    title, *facts = heading(fit)
    lines += [title, *map(_wrapped, facts), "", *aligned(source_rows(fit), left=3), ""]
    lines += [*aligned(coverage_rows(fit.model)), "", *aligned(parameter_rows(fit))]
    if fit.model.latent.smooths:
        lines += ["", *aligned(smooth_rows(fit))]
    if fit.model.notes:
        lines += ["", "Notes", *(_wrapped(f"- {note.text}") for note in fit.model.notes)]
    return "\n".join(lines)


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


def figures(se: float, *values: float) -> list[str]:
    """Return values rounded to the third figure of their standard error."""
    if not 1e-6 < se < 1e9:
        return [f"{value:.4g}" for value in values]
    decimals = max(0, 2 - int(np.floor(np.log10(se))))
    return [f"{value:,.{decimals}f}" if abs(value) < 1e12 else f"{value:.3g}" for value in values]


def aligned(rows: Sequence[Sequence[str]], left: int = 1) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if k < left else cell.rjust(width)
            for k, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


def _wrapped(text: str) -> str:
    return textwrap.fill(text, _WIDTH, subsequent_indent="  ", break_on_hyphens=False)
