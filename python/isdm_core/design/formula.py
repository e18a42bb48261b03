"""Formulas whose transforms have been learnt, and the design columns that they give."""

import math
import re
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic import transforms
from numpy.typing import ArrayLike

from ..arrays import Array, Floats, Values, floats
from ..errors import InputError
from .levels import Level, in_one_spelling, levels_in, places_of, surveyed_codes, tidy
from .syntax import Syntax

INTERCEPT = "Intercept"

_MOST_ROWS = 200_000
_MOST_COLUMNS = 1000
_MOST_VALUES = 1_000_000_000
_OPTIONS = {"output": "numpy", "na_action": "ignore"}


def _basis_spline(
    x: ArrayLike, *args: object, extrapolation: str = "extend", _state: object = None, **kwargs: object
) -> formulaic.FactorValues:
    # Surveys and predictions may go beyond the range over which the knots were set.
    return transforms.basis_spline(x, *args, extrapolation=extrapolation, _state=_state, **kwargs)


def _cubic_spline(
    x: ArrayLike, *args: object, constraints: ArrayLike | None = "center", _state: object = None, **kwargs: object
) -> formulaic.FactorValues:
    # Uncentred, the basis would repeat the intercept.
    return transforms.natural_cubic_spline(x, *args, constraints=constraints, _state=_state, **kwargs)


_CONTEXT = {
    "sqrt": np.sqrt,
    "bs": transforms.stateful_transform(_basis_spline),
    "cr": transforms.stateful_transform(_cubic_spline),
}


@dataclass(frozen=True)
class Formula:
    """A formula whose levels, means and knots have been fixed from data."""

    syntax: Syntax
    terms: tuple[str, ...]
    """These name the columns of the design matrix, the intercept included."""
    levels: dict[str, list[Level]]
    """These are the known levels of each categorical variable."""
    factors: frozenset[str]
    """These variables are categorical even outside `C()`."""
    spec: formulaic.ModelSpec | None
    """This is formulaic's record of the transforms. It is `None` where the columns are the variables themselves."""
    examples: Values = field(default_factory=dict)
    """A saved copy is checked on these few rows of the data that the formula learnt from."""

    @property
    def learnt(self) -> dict[str, object]:
        """Give the formula as plain values, from which `restore` builds it again."""
        plain: dict[str, object] = {
            "text": self.syntax.text,
            "terms": self.terms,
            "levels": self.levels,
            "factors": self.factors,
        }
        if self.spec is None:
            return plain
        classes = {
            term: state["categories"] for term, (_, state) in self.spec.encoder_state.items() if "categories" in state
        }
        transforms = dict(sorted(self.spec.transform_state.items()))
        checked = {"examples": self.examples, "design": self.design(self.examples)}
        return plain | {"transforms": transforms, "classes": dict(sorted(classes.items()))} | checked

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(term for term in self.terms if term != INTERCEPT)

    def unseen(self, name: str, values: Array) -> list[Level]:
        """Return the levels of a categorical variable that are among `values`, but that no survey covers."""
        indices = places_of(pd.unique(values), self.levels[name])
        return sorted((level for level, index in indices.items() if index is None), key=str)

    def design(self, values: Values) -> list[Floats]:
        """Evaluate the formula at these covariates, and return one array for each of `columns`."""
        for name in self.syntax.variables:
            if name not in self.levels and values[name].dtype.kind not in "fiub":
                raise InputError(f"covariate '{name}' holds text here, but numbers elsewhere.")
        if (rows := max(map(len, values.values()), default=0)) * len(self.columns) > _MOST_VALUES:
            raise InputError(
                f"{len(self.columns):,} terms at {rows:,} places make {rows * len(self.columns):.1e} values, and the "
                f"limit is {_MOST_VALUES:.0e}. Use fewer terms, or coarser layers."
            )
        if self.spec is None:
            return [floats(values[name]) for name in self.columns]
        if not len(values[self.syntax.variables[0]]):
            return [np.empty(0) for _ in self.columns]
        with _evaluating(self.syntax):
            table = _table(values, self.syntax.variables, self.levels, self.factors)
            matrix = np.asarray(self.spec.get_model_matrix(table, context=_CONTEXT), dtype=float)
        return [floats(matrix[:, k]) for k, term in enumerate(self.terms) if term != INTERCEPT]


def learn(
    syntax: Syntax, surveyed: Sequence[Values], references: Sequence[Values], categorical: Collection[str]
) -> Formula:
    """Fix a formula's levels, means and knots.

    Levels are those in `surveyed`. A transform learns from the first of `references` that has all its
    variables, or failing that from `surveyed`.
    """
    texts = {name for values in surveyed for name in syntax.variables if values[name].dtype.kind not in "fiub"}
    for name in sorted(texts & syntax.quantities):
        example = next(cell for values in surveyed for cell in values[name])
        raise InputError(
            f"covariate '{name}' holds text or classes, such as '{example}', but the formula {syntax.text!r} takes it "
            "as a number. Write numbers, or dates like 2020-05-31, or use it by itself as a class."
        )
    factors = frozenset(name for name in syntax.variables if name in texts or name in categorical)
    if not syntax.variables or (syntax.plain and not factors):
        terms = [INTERCEPT if str(term) == "1" else term.factors[0].expr for term in syntax.parsed]
        _require_few_columns(syntax, len(terms))
        return Formula(syntax, tuple(terms), {}, factors, None)

    columns = {name: [values[name] for values in surveyed] for name in sorted(factors | syntax.classes)}
    levels = {name: in_one_spelling(name, levels_in(parts), parts, syntax) for name, parts in columns.items()}
    state: dict[str, object] = {}
    with _evaluating(syntax):
        few = thinned(surveyed, syntax.variables, levels, 2 * _MOST_COLUMNS)
        _require_few_columns(syntax, _columns_of(syntax, _table(few, syntax.variables, levels, factors), levels))
        for expression, variables in syntax.stateful.items():
            reference = next((values for values in references if variables <= set(values)), None)
            if reference is not None and not variables & set(levels):
                table = pd.DataFrame({name: reference[name] for name in variables})
                state |= _matrix_of(syntax, expression, table).model_spec.transform_state
        values = thinned(surveyed, syntax.variables, levels, _MOST_ROWS)
        table = _table(values, syntax.variables, levels, factors)
        spec = formulaic.ModelSpec(syntax.parsed, transform_state=state, **_OPTIONS)
        spec = spec.get_model_matrix(table, context=_CONTEXT).model_spec
    examples = {name: column[:: 1 + len(column) // 8].copy() for name, column in values.items()}
    examples |= {
        name: np.array(list(map(tidy, cells)), object) for name, cells in examples.items() if cells.dtype == object
    }
    return Formula(syntax, tuple(spec.column_names), levels, factors, spec, examples)


def restore(learnt: dict[str, Any], syntax: Syntax) -> Formula:
    """Rebuild a formula from `Formula.learnt`, and check that it still gives the same columns."""
    levels, factors = learnt["levels"], frozenset(learnt["factors"])
    if "transforms" not in learnt:
        return Formula(syntax, tuple(learnt["terms"]), levels, factors, None)
    kind, transforms = formulaic.parser.types.Factor.Kind.CATEGORICAL, learnt["transforms"]
    classes = {term: (kind, {"categories": categories}) for term, categories in learnt["classes"].items()}
    with _evaluating(syntax):
        table = _table(learnt["examples"], syntax.variables, levels, factors)
        spec = formulaic.ModelSpec(syntax.parsed, transform_state=transforms, encoder_state=classes, **_OPTIONS)
        spec = spec.get_model_matrix(table, context=_CONTEXT).model_spec
    formula = Formula(syntax, tuple(learnt["terms"]), levels, factors, spec, learnt["examples"])
    is_alike = len(spec.column_names) == len(formula.terms)
    if not is_alike or not np.allclose(formula.design(formula.examples), learnt["design"], 1e-9, 1e-12, equal_nan=True):
        raise InputError(f"formulaic {formulaic.__version__} does not give the columns that {syntax.text!r} had.")
    return formula


def _columns_of(syntax: Syntax, table: pd.DataFrame, levels: Mapping[str, list[Level]]) -> float:
    """Estimate the number of columns in the design matrix, from the width of each factor alone."""

    @cache
    def width(expression: str) -> int:
        if expression in table or not re.search(r"\b(C|poly|bs|cr)\(", expression):
            return len(levels.get(expression, [0]))
        try:
            return _matrix_of(syntax, expression, table).shape[1]
        except Exception:  # a spline may fail on these few rows, and a real fault shows when all the rows are used
            return 1

    return sum(math.prod(float(width(factor.expr)) for factor in term.factors) for term in syntax.parsed)


def _require_few_columns(syntax: Syntax, count: float) -> None:
    if count > _MOST_COLUMNS:
        raise InputError(
            f"the formula {syntax.text[:200]!r} gives about {count:,.0f} columns, and the limit is {_MOST_COLUMNS:,}. "
            "Merge classes, or drop interactions."
        )


def _matrix_of(syntax: Syntax, expression: str, table: pd.DataFrame) -> formulaic.ModelMatrix:
    """Return the model matrix of one factor by itself."""
    factor = next(factor for term in syntax.parsed for factor in term.factors if factor.expr == expression)
    alone = formulaic.SimpleFormula([formulaic.parser.types.Term([factor])])
    return formulaic.ModelSpec(alone, **_OPTIONS).get_model_matrix(table, context=_CONTEXT)


def thinned(surveyed: Sequence[Values], names: Sequence[str], levels: Collection[str], most: int) -> Values:
    """Return the surveyed values in one table: evenly thinned if they are many, but with every level and extreme."""
    step = 1 + sum(len(values[names[0]]) for values in surveyed) // most
    parts = []
    for values in (values for values in surveyed if len(values[names[0]])):
        rows: list[ArrayLike] = [np.arange(0, len(values[names[0]]), step)]
        for name in names if step > 1 else ():
            column = values[name]
            rows.append(
                pd.Series(column).drop_duplicates().index if name in levels else [column.argmin(), column.argmax()]
            )
        kept = np.unique(np.concatenate(rows))
        parts.append({name: values[name][kept] for name in names})
    return {name: np.concatenate([part[name] for part in parts]) for name in names}


def _table(
    values: Values, names: Sequence[str], levels: dict[str, list[Level]], factors: Collection[str]
) -> pd.DataFrame:
    columns: dict[str, Array | pd.Categorical] = {}
    for name in names:
        columns[name] = values[name]
        if name not in levels:
            continue
        codes = surveyed_codes(name, values[name], levels[name])
        columns[name] = (
            pd.Categorical.from_codes(codes, levels[name]) if name in factors else np.array(levels[name])[codes]
        )
    return pd.DataFrame(columns, copy=False)


@contextmanager
def _evaluating(syntax: Syntax) -> Iterator[None]:
    """Turn formulaic's failures, and its warning about an unknown level, into `InputError`."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            warnings.simplefilter("ignore", RuntimeWarning)
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"the formula {syntax.text!r} cannot be evaluated: {error}") from error
