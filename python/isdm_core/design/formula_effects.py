"""The latent effects that a formula asks for. They are named before any table is read, and made once all have been."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from ..arrays import Values
from ..errors import InputError, quoted
from .effects import Effect, GroupEffect, SmoothEffect
from .expressions import Expression
from .formula import Formula
from .groups import Component, Hyperparameter, ParameterGroup
from .latent import LatentModel
from .levels import Level, key_codes, keys_in
from .precisions import IID, Unstructured
from .smooths import AdditiveFormula
from .syntax import Syntax, parse_expression
from .term_syntax import GroupTerm

_START_LOG_SD = -0.7
"""An SD starts at a half, in the units of the linear predictor."""
_MOST_CORRELATED = 6


@dataclass(frozen=True)
class Evidence:
    """The covariates from which one submodel learns."""

    surveyed: Sequence[Values]
    references: Sequence[Values]
    """These two are as in `formula.learn`."""
    others: Sequence[Values] = ()
    """These are the covariates of nodes that lie within surveyed ones, such as those of sightings."""
    mapped: Values | None = None
    """These are the layers of its groupings, sampled over the region."""


def components_of(name: str, syntax: Syntax, latent: LatentModel) -> tuple[Component, ...]:
    """Return all that is added to the submodel of this name: its fields, random effects and smooths."""
    asked = [
        Component(f"{name}.{term.label}", position, (), term.grouping, _variables(slope))
        for term in syntax.groups
        for position, slope in enumerate(term.slopes)
    ]
    asked += [Component(f"{name}.{term.label}", 0, (), (), _variables(term.expression)) for term in syntax.smooths]
    return tuple(dict.fromkeys([*latent.added_to(name), *asked]))


def _variables(expression: str | None) -> tuple[str, ...]:
    return () if expression is None else parse_expression(expression).variables


def effects_of(group: ParameterGroup, formula: Formula, evidence: Evidence) -> list[Effect]:
    """Make the random effects and the smooths of a submodel whose formula has been learnt."""
    effects: list[Effect] = [_random_effect(group, term, evidence) for term in group.syntax.groups]
    for smooth in formula.smooths if isinstance(formula, AdditiveFormula) else ():
        limit = "the curve is flat" if smooth.basis.is_cyclic else "the curve is a straight line"
        sd = Hyperparameter.sd(f"{group.name}.sd({smooth.label})", _START_LOG_SD, limit)
        effects.append(
            SmoothEffect(
                name=f"{group.name}.{smooth.label}",
                structure=IID(smooth.curves * smooth.basis.size),
                covariance=Unstructured.scale(sd),
                labels=(smooth.label,),
                targets=(group.name,),
                smooth=smooth,
            )
        )
    return effects


def with_slope_learnt(field: Effect, evidence: Evidence) -> Effect:
    """Return a field that multiplies a covariate, with its SD put on the scale of that covariate."""
    (unlearnt,), (sd,) = field.slopes, field.covariance.sds
    slope, size = _learnt_slope(unlearnt, evidence)
    scaled = Hyperparameter.sd(sd.name, _START_LOG_SD, "the slope is the same everywhere", size)
    return replace(field, slopes=(slope,), covariance=Unstructured.scale(scaled))


def _learnt_slope(slope: Expression | None, evidence: Evidence) -> tuple[Expression | None, float]:
    """Return what a component multiplies, and the root mean square of that under the surveys."""
    if slope is None:
        return None, 1.0
    slope = slope.learning(evidence.surveyed, evidence.references)
    if len(x := slope.over(evidence.surveyed)) and not x.any():
        raise InputError(f"'{slope.syntax.text}' is 0 in every survey, so it can have no slope. Leave that term out.")
    return slope, float(np.sqrt(np.mean(x**2))) if len(x) else 1.0


def _random_effect(group: ParameterGroup, term: GroupTerm, evidence: Evidence) -> GroupEffect:
    if len(term.slopes) > _MOST_CORRELATED:
        raise InputError(f"{term.label} has over {_MOST_CORRELATED} correlated effects. Write || to part them.")
    levels, surveyed = _levels(term, group.syntax, evidence)
    if surveyed < 2:
        only = quoted(":".join(map(str, each)) for each in levels[:surveyed])
        raise InputError(
            f"the grouping '{term.label_of()}' has only one level ({only}), so {term.label} has no variation between "
            "levels to estimate. Leave that term out, or group by another column."
        )
    learnt = [_learnt_slope(None if each is None else Expression.of(each), evidence) for each in term.slopes]
    sds = tuple(
        Hyperparameter.sd(f"{group.name}.sd({term.label_of(slope)})", _START_LOG_SD, "the levels do not differ", size)
        for slope, (_, size) in zip(term.slopes, learnt, strict=True)
    )
    pairs = list(combinations(range(len(sds)), 2))
    correlations = tuple(
        Hyperparameter.correlation(f"{group.name}.correlation({term.label_of(term.slopes[a], term.slopes[b])})")
        for a, b in pairs
    )
    return GroupEffect(
        name=f"{group.name}.{term.label}",
        structure=IID(len(levels)),
        covariance=Unstructured(len(sds), sds, np.array(pairs, np.int64).reshape(-1, 2), correlations),
        labels=tuple(map(term.label_of, term.slopes)),
        targets=(group.name,) * len(sds),
        slopes=tuple(slope for slope, _ in learnt),
        keys=term.grouping,
        levels=levels,
        unsurveyed=len(levels) - surveyed,
    )


def _levels(term: GroupTerm, syntax: Syntax, evidence: Evidence) -> tuple[list[tuple[Level, ...]], int]:
    """Return a grouping's levels, and how many of them are surveyed.

    Those come first. A level that only a layer has follows, so that maps and totals carry its uncertainty.
    """
    tables = [*evidence.surveyed, *evidence.others]
    count = sum(len(values[term.grouping[0]]) for values in tables)
    if evidence.mapped is not None and set(term.grouping) <= set(evidence.mapped):
        tables.append(evidence.mapped)
    keys = {name: keys_in(name, [values[name] for values in tables], syntax) for name in term.grouping}
    codes = pd.DataFrame(
        {name: np.concatenate([key_codes(each[name], keys[name]) for each in tables]) for name in keys}
    )
    found = codes.drop_duplicates()
    parts = [part.sort_values(list(keys)) for part in (found[found.index < count], found[found.index >= count])]
    columns = ([keys[name][code] for code in column] for name, column in pd.concat(parts).items())
    return list(zip(*columns, strict=True)), len(parts[0])
