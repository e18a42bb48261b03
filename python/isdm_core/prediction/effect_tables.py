"""The estimates of random effects and smooths, on the scale of their linear predictors."""

from collections.abc import Sequence
from typing import TypeVar

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from ..design.effects import Effect, GroupEffect, SmoothEffect
from ..design.groups import Component
from ..errors import InputError, suggestion
from ..space.periods import PERIOD
from .fitted import FittedModel
from .linear import COLUMNS, linear_summary
from .surface import Surface

_POINTS = 101
_Effect = TypeVar("_Effect", bound=Effect)


def chosen(effects: Sequence[_Effect], name: str | None, noun: str) -> list[_Effect]:
    """Return all the effects, or those that a user means by a whole name, by a term or by a covariate."""
    if not effects:
        raise InputError(f"the model has no {noun}.")

    def names(effect: Effect) -> list[str]:
        term = effect.name.removeprefix(f"{effect.targets[0]}.")
        covariates = ":".join(effect.grouping or effect.covariates(0))
        return [each.replace(" ", "") for each in (effect.name, term, covariates, *names_of_components(effect))]

    found = [effect for effect in effects if effect.name == name]
    found = found or [effect for effect in effects if name is None or str(name).replace(" ", "") in names(effect)]
    if not found:
        raise InputError(f"there is no {noun} called {name!r}. {suggestion(name, [each.name for each in effects])}")
    return found


def only(effects: Sequence[_Effect], name: str | None, noun: str) -> _Effect:
    """Return the one effect that a user means. Where there is only one, no name is needed."""
    first, *others = found = chosen(effects, name, noun)
    if others:
        raise InputError(f"say which {noun} is meant. {suggestion('', [each.name for each in found])}")
    return first


def names_of_components(effect: Effect) -> list[str]:
    """Return what tables call each component of a random effect, such as `survey.bias.vessel`."""
    return [f"{target}.{label}" for target, label in zip(effect.targets, effect.labels, strict=True)]


def level_table(surface: Surface, name: str | None, level: float) -> pd.DataFrame:
    """Return the table of `Fit.effects`."""
    effects = surface.model.latent.random_effects
    tables = {
        label: _levels_of(surface, effect, effect.component(position), level)
        for effect in (chosen(effects, name, "random effect") if effects or name is not None else ())
        for position, label in enumerate(names_of_components(effect))
    }
    if not tables:
        return pd.DataFrame(index=pd.MultiIndex.from_arrays([[], []], names=["effect", "level"]), columns=COLUMNS)
    return pd.concat(tables, names=["effect"])


def _levels_of(surface: Surface, effect: GroupEffect, component: Component, level: float) -> pd.DataFrame:
    rows = _selecting(surface, component)[: effect.surveyed]
    summary = linear_summary(surface.posterior, np.empty((effect.surveyed, 0)), slice(0), rows, level)
    levels = effect.levels[: effect.surveyed]
    if (periods := surface.periods) is not None and PERIOD in effect.keys:
        at = effect.keys.index(PERIOD)
        levels = [(*each[:at], periods.label_of(float(each[at])), *each[at + 1 :]) for each in levels]
    labels = [each[0] if len(each) == 1 else ":".join(map(str, each)) for each in levels]
    return pd.DataFrame(summary.T, pd.Index(labels, name="level"), COLUMNS)


def _selecting(surface: Surface, component: Component) -> sparse.csr_array:
    """Return the matrix that picks a component's values out of u."""
    return sparse.eye_array(surface.model.latent.size, format="csr")[surface.model.latent.indices(component)]


def smooth_curve(fit: FittedModel, effect: SmoothEffect, level: float, with_line: bool = True) -> pd.DataFrame:
    """Return the table of `Fit.smooth`: the wiggly part, with any straight line, over the surveyed range."""
    smooth, names = effect.smooth, fit.model.parameters.names
    x, rows, tables = np.linspace(*smooth.basis.ends, _POINTS), _selecting(fit.surface, effect.component(0)), {}
    for curve, label in enumerate(smooth.classes or [""]):
        line = (
            [names.index(f"{effect.targets[0]}.{smooth.terms[curve]}")] if with_line and curve in smooth.lines else []
        )
        fixed = np.outer(x - smooth.basis.centre, np.ones(len(line)))
        wiggly = sparse.csr_array(smooth.basis(x)) @ rows[curve * smooth.basis.size : (curve + 1) * smooth.basis.size]
        summary = linear_summary(fit.surface.posterior, fixed, np.array(line, np.int64), wiggly, level)
        tables[label] = pd.DataFrame(summary.T, pd.Index(x, name=smooth.expression.syntax.text.strip("`")), COLUMNS)
    return pd.concat(tables, names=[smooth.by]) if smooth.by else tables[""]


def smooth_table(fit: FittedModel) -> pd.DataFrame:
    """Return the table of `Fit.smooths`."""
    rows = {}
    for effect in fit.model.latent.smooths:
        smooth = effect.smooth
        for curve, edf in enumerate(wiggly_degrees_of_freedom(fit, effect)):
            name, has_line = f"{effect.targets[0]}.{smooth.label_of(curve)}", curve in smooth.lines
            rows[name] = (
                edf + has_line,
                smooth.basis.size + has_line,
                smooth.k,
            )
    return pd.DataFrame.from_dict(rows, orient="index", columns=["edf", "most", "k"]).rename_axis("smooth")


def wiggly_degrees_of_freedom(fit: FittedModel, effect: SmoothEffect) -> list[float]:
    """Return the effective degrees of freedom of each curve's wiggly part.

    A coefficient counts for the share of its prior variance that the data remove, with θ given and the other
    coefficients unknown. The sum is the trace of the influence matrix.
    """
    optimum, parameters, indices = fit.optimum, fit.model.parameters, fit.model.latent.indices(effect.component(0))
    sd = parameters.index(effect.covariance.sds[0])
    assert optimum.latent is not None
    if (sample := optimum.sample) is not None:
        left = sample.latent[:, indices].var(axis=0, dtype=float) / np.exp(2 * sample.kept[:, sd]).mean()
    else:
        theta = optimum.estimates.root[[parameters.index(each) for each in fit.model.latent.hyperparameters]]
        shifts = optimum.latent.mean_shifts[indices] @ linalg.null_space(theta)
        left = (optimum.latent.variance[indices] + np.square(shifts).sum(axis=1)) / np.exp(
            2 * optimum.estimates.values[sd]
        )
    return (1 - left).reshape(effect.smooth.curves, -1).sum(axis=1).clip(0).tolist()
