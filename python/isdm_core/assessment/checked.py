"""A fit with its checks. Those that take further passes over the data wait until they are asked for."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from ..prediction.draws import is_quick
from ..prediction.fitted import FittedModel
from ..progress import using_threads
from ..sources.draw import Seed
from .agreement import agreement
from .check import Check
from .checks import run_checks
from .overlap import overlap
from .residuals import all_residuals
from .review import extrapolation, forecast, misfit


@dataclass(frozen=True, eq=False)
class CheckedFit(FittedModel):
    saved_checks: Sequence[Check] | None = None
    """A loaded fit keeps the verdicts that it was saved with."""

    @cached_property
    def checks(self) -> Sequence[Check]:
        """Give the checks that are made as soon as a model has been fitted."""
        return run_checks(self) if self.saved_checks is None else self.saved_checks

    @property
    def converged(self) -> bool:
        return not any(check.fatal for check in self.checks)

    @property
    def _is_testable(self) -> bool:
        """Say whether the fit is one whose residuals and scores can test the model."""
        return self.converged and not self.model.left_out

    @cached_property
    def quick_checks(self) -> list[Check]:
        """Give the checks for the summary, which must not wait for a Markov chain."""
        with using_threads():
            checks = [*self.checks, overlap(self.model.surveys), extrapolation(self.surface), *forecast(self)]
            checks += [agreement(self)] if self._is_testable else []
        return checks + (self._misfit() if is_quick(self) else [])

    @cached_property
    def all_checks(self) -> list[Check]:
        return self.quick_checks + ([] if is_quick(self) else self._misfit())

    def _misfit(self) -> list[Check]:
        return [misfit(self, self.usual_residuals)] if self._is_testable else []

    @cached_property
    def usual_residuals(self) -> dict[str, pd.DataFrame]:
        """Give each source's residuals with the seed 0, which the checks and the report share."""
        return all_residuals(self, 0)

    def residuals(self, seed: Seed) -> dict[str, pd.DataFrame]:
        return self.usual_residuals if isinstance(seed, int) and seed == 0 else all_residuals(self, seed)
