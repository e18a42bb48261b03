"""Smooths: a formula's `s(x)` as a straight line among its coefficients, and a wiggly part among the latent effects."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Self

import numpy as np

from ..arrays import Floats, Ints, Values
from ..errors import InputError, counted, warn
from ..space.periods import PERIOD, Periods
from .expressions import Expression
from .formula import Formula, learn, restore
from .levels import Level, in_one_spelling, levels_in, surveyed_codes
from .splines import SplineBasis
from .syntax import Syntax, parse
from .term_syntax import LEAST_BASIS_SIZE, MOST_BASIS_SIZE, USUAL_BASIS_SIZE, SmoothTerm

_MOST_CURVES = 100
_USUAL_CYCLES = (7, 12, 24, 52, 53, 360, 365, 366)
"""Weekdays, months, hours, weeks, degrees and days of the year are counted in cycles of these lengths."""


@dataclass(frozen=True, eq=False)
class Smooth:
    """One curve, or one for each class of the covariate `by`, on a basis that has been fixed from data."""

    label: str
    expression: Expression
    basis: SplineBasis
    k: int
    largest_k: int
    """The surveyed values would allow no larger k than this."""
    by: str | None
    classes: list[Level]
    lines: list[int]
    """The curves at these positions have a straight line of their own, with no penalty."""

    @classmethod
    def restored(cls, learnt: dict[str, Any]) -> Self:
        parts = {"expression": Expression.restored(learnt["expression"]), "basis": SplineBasis(**learnt["basis"])}
        return cls(**learnt | parts)

    @property
    def learnt(self) -> dict[str, object]:
        """Give it as plain values, from which `restored` builds it again."""
        return vars(self) | {"expression": self.expression.learnt, "basis": asdict(self.basis)}

    @property
    def curves(self) -> int:
        return max(1, len(self.classes))

    @property
    def terms(self) -> dict[int, str]:
        """Give the name of each straight line's slope, by the position of its curve."""
        return {curve: self.label_of(curve) for curve in self.lines}

    def label_of(self, curve: int) -> str:
        """Return the name of one curve, such as `s(depth)` or `s(depth):season[spring]`."""
        stem = self.label.removesuffix(f":{self.by}")
        return stem if self.by is None else f"{stem}:{self.by}[{self.classes[curve]}]"

    def curve_of(self, values: Values, count: int) -> Ints:
        """Return the position of the curve that holds at each of `count` places."""
        return np.zeros(count, np.int64) if self.by is None else surveyed_codes(self.by, values[self.by], self.classes)

    def line_columns(self, values: Values) -> list[Floats]:
        x = self.expression(values) - self.basis.centre
        curve = self.curve_of(values, len(x))
        return [np.where(curve == each, x, 0.0) for each in self.lines]


@dataclass(frozen=True, kw_only=True)
class AdditiveFormula(Formula):
    """A formula with random effects or smooths. Its columns are those of its fixed part, then the smooths' lines."""

    fixed: Formula
    smooths: tuple[Smooth, ...]

    @classmethod
    def of(cls, syntax: Syntax, fixed: Formula, smooths: Sequence[Smooth]) -> Self:
        terms = (*fixed.terms, *(term for each in smooths for term in each.terms.values()))
        levels = {each.by: each.classes for each in smooths if each.by is not None} | fixed.levels
        return cls(syntax, terms, levels, fixed.factors, None, fixed=fixed, smooths=tuple(smooths))

    @property
    def learnt(self) -> dict[str, object]:
        return self.fixed.learnt | {"smooths": [each.learnt for each in self.smooths]}

    def design(self, values: Values) -> list[Floats]:
        return self.fixed.design(values) + [column for each in self.smooths for column in each.line_columns(values)]


def learn_formula(
    syntax: Syntax, surveyed: Sequence[Values], references: Sequence[Values], categorical: Collection[str]
) -> Formula:
    """Fix any formula's levels, means and knots. The arguments are those of `learn`."""
    fixed = learn(syntax.fixed or syntax, surveyed, references, categorical)
    if syntax.fixed is None:
        return fixed
    smooths = [_learn_smooth(term, syntax, fixed.levels, surveyed, references) for term in syntax.smooths]
    return AdditiveFormula.of(syntax, fixed, smooths)


def with_periods_named(formula: Formula, periods: Periods) -> Formula:
    """Return a formula whose terms call a period by its label, as in `C(period)[2020Q1]`, and not by its number."""
    if isinstance(formula, AdditiveFormula):
        return AdditiveFormula.of(formula.syntax, with_periods_named(formula.fixed, periods), formula.smooths)
    level = re.compile(rf"(C\({PERIOD}\b[^:]*?\)\[(?:T\.)?)(-?\d+)(?=\])")
    terms = (level.sub(lambda found: f"{found[1]}{periods.label_of(int(found[2]))}", term) for term in formula.terms)
    return replace(formula, terms=tuple(terms))


def restore_formula(learnt: dict[str, Any]) -> Formula:
    """Rebuild any formula from `Formula.learnt`."""
    syntax = parse(learnt["text"])
    fixed = restore(learnt, syntax.fixed or syntax)
    if syntax.fixed is None:
        return fixed
    return AdditiveFormula.of(syntax, fixed, list(map(Smooth.restored, learnt["smooths"])))


def _learn_smooth(
    term: SmoothTerm,
    syntax: Syntax,
    levels: Mapping[str, list[Level]],
    surveyed: Sequence[Values],
    references: Sequence[Values],
) -> Smooth:
    expression = Expression.of(term.expression).learning(surveyed, references)
    x, classes = expression.over(surveyed), list[Level]()
    distinct = np.unique(x)
    if len(distinct) < LEAST_BASIS_SIZE:
        raise InputError(
            f"the surveys have only {counted(len(distinct), 'distinct value')} of '{term.expression}', too few for the "
            f"smooth {term.label}. Use it as a plain term, or as classes with C({term.expression})."
        )
    if term.k is not None and term.k > len(distinct):
        raise InputError(
            f"{term.label} has k={term.k}, but the surveys have only {len(distinct)} distinct values of "
            f"'{term.expression}'. Lower k to {len(distinct)} or less."
        )
    if term.by is not None:
        classes = _classes(term, syntax, levels, [values[term.by] for values in surveyed])
    k = term.k or min(USUAL_BASIS_SIZE, len(distinct))
    basis = SplineBasis.over(x, k, term.is_cyclic, _period(term, distinct) if term.is_cyclic else None)
    # Beside a common curve of the same covariate, the first class's line would repeat the common one.
    has_common = term.by is not None and any(
        each.expression == term.expression and each.by is None and not each.is_cyclic for each in syntax.smooths
    )
    lines = [] if term.is_cyclic else list(range(1 if has_common else 0, max(1, len(classes))))
    return Smooth(term.label, expression, basis, k, min(len(distinct), MOST_BASIS_SIZE), term.by, classes, lines)


def _classes(
    term: SmoothTerm, syntax: Syntax, levels: Mapping[str, list[Level]], columns: Sequence[Any]
) -> list[Level]:
    """Return the classes that have a curve each. `levels` are those that the formula's fixed part has found."""
    assert term.by is not None and syntax.fixed is not None
    classes = levels.get(term.by) or in_one_spelling(term.by, levels_in(columns, np.inf), columns, syntax)
    is_measurement = term.by not in levels and any(isinstance(each, float) for each in classes)
    if len(classes) > _MOST_CURVES or is_measurement:
        raise InputError(
            f"by={term.by} would give {term.label} a curve for each of {len(classes):,} values. It must be a class, "
            f"not a measurement: text or whole numbers, with at most {_MOST_CURVES} levels."
        )
    if term.by not in syntax.fixed.variables and not any(term.by in each.grouping for each in syntax.groups):
        warn(
            f"the curves of {term.label} are centred, so the classes of '{term.by}' share one mean. To give each its "
            f"own, add C({term.by}) to the formula."
        )
    return classes


def _period(term: SmoothTerm, distinct: Floats) -> float:
    """Return the length of a cycle. By default the least and the greatest value are the same place on it, as in mgcv.

    Whole numbers that count the places from 0 or 1, as months do, are the exception: the first comes one step
    after the last.
    """
    span = float(np.ptp(distinct))
    if term.period is not None:
        if span > term.period * (1 + 1e-9):
            raise InputError(
                f"'{term.expression}' runs from {distinct[0]:g} to {distinct[-1]:g}, which is more than the period of "
                f"{term.label}, {term.period:g}. Correct the period, or smooth I({term.expression} % {term.period:g})."
            )
        return term.period
    if (distinct != np.rint(distinct)).any():
        return span
    if usual := [cycle for cycle in (span + 1, span) if cycle in _USUAL_CYCLES and distinct[0] in (0, 1)]:
        return usual[0]
    warn(
        f"{term.label} joins {distinct[0]:g} and {distinct[-1]:g}, the ends of the surveyed values, as one place on "
        "its cycle. If the cycle is longer, give its length, as in period=12."
    )
    return span
