"""The basis of a penalised cubic spline, in mixed-model form.

A curve is a sum of B-splines whose coefficients' second differences are penalised (Eilers and Marx 1996). That penalty
leaves a straight line free. The rest, the *wiggly part*, is written as basis functions whose coefficients are
independent and have one SD, so that the SD is estimated as that of a random effect is.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import interpolate

from ..arrays import Floats

_DEGREE = 3
_MOST_POINTS = 20_000
"""The basis is centred and scaled on at most about this many quantiles of the surveyed values."""


@dataclass(frozen=True, eq=False)
class SplineBasis:
    """The wiggly part of a spline. Beyond its ends it goes on in a straight line, or if it is cyclic repeats."""

    knots: Floats
    coefficients: Floats
    """Column j holds the coefficients of the B-splines that make basis function j."""
    is_cyclic: bool
    centre: float
    """This is the mean of the surveyed values, at which the straight line is 0."""

    @classmethod
    def over(cls, x: Floats, k: int, is_cyclic: bool, period: float | None) -> Self:
        """Make a basis of k B-splines on equally spaced knots, over the surveyed values x.

        Over those values the wiggly part has mean 0, and unless it is cyclic no linear trend. With coefficients of SD
        1 its mean square is 1, so that the SD is in the units of the linear predictor.
        """
        if len(x) > _MOST_POINTS:
            x = np.sort(x)[np.linspace(0, len(x) - 1, _MOST_POINTS).round().astype(int)]
        intervals = k if is_cyclic else k - _DEGREE
        knots = x.min() + (period or np.ptp(x)) * np.arange(-_DEGREE, intervals + _DEGREE + 1) / intervals
        # On a circle the last B-splines are the first ones again.
        splines = np.eye(k)[np.arange(intervals + _DEGREE) % k]
        differences = np.diff(splines[: k + 2], 2, axis=0)
        penalties, directions = np.linalg.eigh(differences.T @ differences)
        free = 1 if is_cyclic else 2
        coefficients = splines @ (directions[:, free:] / np.sqrt(penalties[free:]))
        # A cubic B-spline's coefficients of 1 and of x are 1 and its middle knot.
        unpenalised = np.vander(knots[2:-2] - x.mean(), free, increasing=True)
        wiggly, line = (cls(knots, each, is_cyclic, 0.0)(x) for each in (coefficients, unpenalised))
        fitted = np.linalg.lstsq(line, wiggly, rcond=None)[0]
        size = np.sqrt(np.square(wiggly - line @ fitted).sum(axis=1).mean())
        return cls(knots, (coefficients - unpenalised @ fitted) / size, is_cyclic, float(x.mean()))

    @property
    def size(self) -> int:
        return self.coefficients.shape[1]

    @property
    def ends(self) -> tuple[float, float]:
        return float(self.knots[_DEGREE]), float(self.knots[-_DEGREE - 1])

    def __call__(self, x: Floats) -> Floats:
        """Return a row of the basis functions for each value. That of a value which is not finite is NaN."""
        spline, (low, high) = interpolate.BSpline(self.knots, self.coefficients, _DEGREE), self.ends
        x = np.where(np.isfinite(x), x, np.nan)
        within = low + (x - low) % (high - low) if self.is_cyclic else x.clip(low, high)
        rows = spline(within)
        if not self.is_cyclic and (beyond := x != within).any():
            rows[beyond] += (x - within)[beyond, None] * spline(within[beyond], 1)
        return rows
