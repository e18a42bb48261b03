"""One number worked out from covariates: what a smooth is a function of, or what a slope multiplies."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ..arrays import Floats, Values
from .formula import Formula, learn, restore
from .syntax import Syntax, parse_expression


@dataclass(frozen=True)
class Expression:
    """An expression such as `depth` or `scale(depth)`. It can be evaluated once it has learnt from the surveys."""

    syntax: Syntax
    formula: Formula | None = None

    @classmethod
    def of(cls, text: str) -> Self:
        return cls(parse_expression(text))

    @classmethod
    def restored(cls, learnt: dict[str, Any]) -> Self:
        syntax = parse_expression(learnt["text"])
        return cls(syntax, restore(learnt, syntax))

    @property
    def learnt(self) -> dict[str, object]:
        """Give it as plain values, from which `restored` builds it again."""
        assert self.formula is not None
        return self.formula.learnt

    def learning(self, surveyed: Sequence[Values], references: Sequence[Values]) -> Self:
        """Return it with any means and scales fixed, as `learn` fixes a formula's."""
        return replace(self, formula=learn(self.syntax, surveyed, references, ()))

    def __call__(self, values: Values) -> Floats:
        assert self.formula is not None
        return self.formula.design(values)[0]

    def over(self, surveyed: Sequence[Values]) -> Floats:
        """Return its finite values in some tables. Others are refused later, where their rows can be named."""
        column = np.concatenate([self(values) for values in surveyed])
        return column[np.isfinite(column)]
