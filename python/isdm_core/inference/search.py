"""The outer optimisation of a model with latent effects, by SciPy's trust region on a quasi-Newton Hessian.

The objective is the ELBO less its correction, or Laplace's approximation, plus the log priors. The variational engine
maximises over the coefficients itself, which leaves SciPy the hyperparameters θ. For Laplace, SciPy has them all.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from ..arrays import Floats
from .maximum import Evaluation, minimise, newton_gain
from .task import Engine, Task

GAIN_TOLERANCE = 2e-3
"""The search ends where a step would gain less than this, which is a step of 0.06 SE. That one is extrapolated."""
OBJECTIVES = {"variational": "bound", "laplace": "log-likelihood"}
"""Messages call each method's objective by these words."""

_ROUGH_TOLERANCE = 1e-3
"""Far from the optimum, the engine need find the objective only to within this."""
_ROUGH_STEP = 0.1
"""Rough differences take this step in θ, so that they measure far more than the error of `_ROUGH_TOLERANCE`."""
_DIFFERENCE_STEP = 4e-3
"""The information comes from one-sided differences of the gradient over this step, whose error is of its order."""
_DIFFERENCE_TOLERANCE = 5e-5
"""For those differences the objective is found to within this share of its own change over the step."""
_NEGLIGIBLE_COVARIANCE_GAIN = 0.02
"""S is held along an axis of the coefficients if that adds under this share to the information, or 1% to an SE."""
_MANY_COEFFICIENTS = 10
"""With fewer, and a cheap factor, differencing them all adds little to the search, so S is never held."""
_STEP_TOLERANCE_SHARE, _MAX_STEP_TOLERANCE = 1e-4, 1e-2
"""After a step the objective is found to within this share of the expected gain, and at worst to within this much."""
_COSTLY_WORK, _COSTLY_SLACK = 5e8, 200.0
"""Where a factorisation takes this many operations, the variational search's tolerances are this many times wider.

Most steps then need one factorisation and not two. The gradient's error is still under a seventh of its size, which is
less than the error of the Hessian. The last evaluations, which give the results, are as exact as in any other fit.
"""
_NEGLIGIBLE_CORRECTION = 0.1
"""An ELBO correction below this is taken as constant in θ. A small one barely moves the optimum."""
_MAX_LINEARISED_MOVE = 0.15
"""The correction is linearised again once a hyperparameter has moved this far, on its link's scale."""
_MAX_RENEWALS = 6
"""This bounds the work where the correction and the maximum keep moving each other."""
_UNSETTLED_RATIO = 1e3
"""An evaluation has not settled if its remaining gain is over this many times its tolerance."""
_UNSETTLED_GAIN = 0.5
"""A variational search falls back at its second unsettled evaluation, or at the first that leaves this much gain."""
_MAX_UNSETTLED = 8
"""A search that has nothing to fall back on ends once it has more than this many unsettled evaluations."""
_MIN_STEP = 1e-7
"""A step this short means that the trust region has shrunk against impossible values."""
_TRUST_RADIUS = 1.01
"""No step changes a hyperparameter by much more than 1 on its link's scale, so the engine's warm start stays good."""


class UnsettledError(Exception):
    """The variational fixed-point iteration keeps oscillating, so the fit is to be made another way."""

    def __init__(self, broad_sum_share: float) -> None:
        """Keep the greatest share of broad sums in any block, which tells whether Laplace's method could serve."""
        self.broad_sum_share = broad_sum_share


@dataclass(frozen=True)
class _Point:
    """The objective and its gradient at some parameters."""

    value: float
    gradient: Floats
    parameters: Floats
    remaining_gain: float
    """More work on the latent effects would add roughly this much to the value."""


@dataclass(frozen=True)
class _LinearisedCorrection:
    """The ELBO correction, taken as log-linear in θ about a point, since the engine gives no gradient of it."""

    amount: float
    log_gradient: Floats
    around: Floats

    def subtracted_from(self, point: _Point, sign: float = 1.0) -> _Point:
        """Return the point with the correction taken off its value and gradient, or with a `sign` of −1 put back."""
        amount = sign * self.amount * np.exp(min(30.0, float(self.log_gradient @ (point.parameters - self.around))))
        return replace(point, value=point.value - amount, gradient=point.gradient - amount * self.log_gradient)


@dataclass(frozen=True)
class LocalExpansion:
    """What finite differences find at the optimum. Derivatives are along the free coefficients and then along θ."""

    information: Floats
    mean: Floats
    variance: Floats
    """These are the posterior mean and variance of each latent variable."""
    mean_jacobian: Floats
    variance_jacobian: Floats


class Search:
    """The state of one search. `best` is the highest point so far, and the engine's accepted state is at it.

    SciPy searches along the columns of `outer`. It minimises the loss, which is minus the objective, and every
    Hessian here is that of the loss.
    """

    def __init__(self, task: Task, method: Engine, start: Floats, drops_negative_curvature: bool = False) -> None:
        """Make the native engine, and evaluate the objective roughly at `start`, which gives the first `best`."""
        self.task, self.method, self.is_variational = task, method, method != "laplace"
        self.evaluations = self.steps = self.unsettled = 0
        self.coefficients, self.theta = task.coefficient_basis, task.theta_basis
        self.outer = self.theta if self.is_variational else np.hstack([self.coefficients, self.theta])
        self.engine = task.engine(self.is_variational, start, self.coefficients)
        self.drops_negative_curvature = drops_negative_curvature
        if drops_negative_curvature:
            self.engine.drop_negative_curvature()
        self.correction = _LinearisedCorrection(0.0, 0 * start, start)
        self.is_costly = self.is_variational and self.engine.factorisation_work() > _COSTLY_WORK
        # Broad sums slow the fixed-point iteration, so that it leaves more than it reports, and they get no slack.
        self.slack = _COSTLY_SLACK if self.is_costly and not any(self.engine.broad_sum_shares()) else 1.0
        self.best = self.evaluate(start, self.slack * _ROUGH_TOLERANCE, self.is_variational)
        self.engine.accept()

    def evaluate(self, parameters: Floats, tolerance: float, profile: bool) -> _Point:
        """Return the objective to within about `tolerance`. With `profile` it is maximised over the coefficients.

        This also reports progress, and counts the evaluations that did not settle. Those raise `UnsettledError` if a
        steadier method remains, and otherwise end the search once there are too many.
        """
        point = self.correction.subtracted_from(_Point(*self.engine.evaluate(parameters, profile, tolerance)))
        self.evaluations += 1
        self.unsettled += _UNSETTLED_RATIO * tolerance < point.remaining_gain < np.inf
        has_fallback = self.is_variational and not self.drops_negative_curvature
        if has_fallback and (self.unsettled > 1 or _UNSETTLED_GAIN < point.remaining_gain < np.inf):
            raise UnsettledError(max(self.engine.broad_sum_shares()))
        if self.unsettled > _MAX_UNSETTLED:
            self.steps = self.task.max_iterations
        shown = f"{OBJECTIVES[self.method]} {point.value + self.task.constant:,.2f}"
        self.task.report(f"Fitting the field: step {self.evaluations}, {shown}")
        return point

    def renew_correction(self) -> Floats:
        """Linearise the ELBO correction about `best` again, and return a rough Hessian along `outer`.

        Both come from one forward difference along each free hyperparameter. For Laplace's approximation, which has
        no correction, only the Hessian is found.
        """
        count, hessian = self.theta.shape[1], np.eye(self.outer.shape[1])
        if not self.is_variational:
            rest = self.coefficients.shape[1]
            hessian[:rest, :rest] = self.engine.information().reshape(rest, rest)
        amount = self.engine.elbo_correction(accepted=True) if self.is_variational else 0.0
        uncorrected, log_gradient = {}, np.zeros(len(self.best.parameters))
        for k in range(len(hessian) - count, len(hessian)):
            moved = self.best.parameters + _ROUGH_STEP * self.outer[:, k]
            point = self.evaluate(moved, self.slack * _ROUGH_TOLERANCE, self.is_variational)
            if np.isfinite(point.value):
                uncorrected[k] = self.correction.subtracted_from(point, -1)
                if amount > _NEGLIGIBLE_CORRECTION:
                    ratio = np.clip(self.engine.elbo_correction(accepted=False) / amount, 0.5, 2)
                    log_gradient += self.outer[:, k] * np.log(ratio) / _ROUGH_STEP
        best = self.correction.subtracted_from(self.best, -1)
        self.correction = _LinearisedCorrection(amount, log_gradient, best.parameters)
        self.best = self.correction.subtracted_from(best)
        for k, point in uncorrected.items():
            change = self.best.gradient - self.correction.subtracted_from(point).gradient
            hessian[k] = hessian[:, k] = change @ self.outer / _ROUGH_STEP
        return _positive_definite(hessian)

    def converge_with_correction(self) -> Floats:
        """Maximise, and linearise the ELBO correction again, by turns. Return a rough Hessian.

        This ends when θ has barely moved, when the correction is negligible, or after `_MAX_RENEWALS`. Laplace's
        approximation has no correction, and is maximised once.
        """
        hessian = self.quasi_newton(self.renew_correction(), GAIN_TOLERANCE)
        for _ in range(_MAX_RENEWALS):
            moved = np.abs(self.outer.T @ (self.best.parameters - self.correction.around)).max(initial=0)
            if not self.is_variational or self.engine.elbo_correction(accepted=True) < _NEGLIGIBLE_CORRECTION:
                break
            if moved < _MAX_LINEARISED_MOVE:
                break
            hessian = self.quasi_newton(self.renew_correction(), GAIN_TOLERANCE)
        return hessian

    def quasi_newton(self, hessian: Floats, gain_tolerance: float) -> Floats:
        """Move `best` until a Newton step would gain less than the tolerance. Return the Hessian as BFGS left it."""
        here, loss_here = np.zeros(len(hessian)), 0.0

        def loss(z: Floats) -> Evaluation:
            """Give SciPy the loss, its gradient and the Hessian at `z`, and move `best` there if it is better.

            `z` is the displacement along `outer` from where this search began, at which the loss counts as 0.
            """
            nonlocal here, loss_here, hessian
            step, gradient = z - here, -self.best.gradient @ self.outer
            if not step.any():
                return loss_here, gradient, hessian
            if np.abs(step).max() < _MIN_STEP or self.unsettled > _MAX_UNSETTLED:
                # A lower value with no gradient is what makes SciPy stop.
                self.steps = self.task.max_iterations
                return loss_here - 1, 0 * gradient, hessian
            self.steps += 1
            # The objective need only be known to a small share of what the step is expected to gain.
            expected = max(newton_gain(gradient, hessian), gain_tolerance)
            tolerance = min(self.slack * _STEP_TOLERANCE_SHARE * expected, np.sqrt(self.slack) * _MAX_STEP_TOLERANCE)
            point = self.evaluate(self.best.parameters + self.outer @ step, tolerance, self.is_variational)
            if not np.isfinite(point.value) or point.remaining_gain > 1:
                return np.inf, gradient, hessian
            new_gradient = -point.gradient @ self.outer
            rise = self._rise_in_loss(point, step, (gradient + new_gradient) / 2, hessian)
            value = loss_here + rise
            if rise < 0 or rise < abs(step @ gradient):
                hessian = bfgs_update(hessian, step, new_gradient - gradient)
            if rise < 0:
                self.best, here, loss_here = point, z.copy(), value
                self.engine.accept()
            return value, new_gradient, hessian

        is_far = newton_gain(self.best.gradient @ self.outer, hessian) > gain_tolerance
        if is_far and self.steps < self.task.max_iterations:
            minimise(loss, here, self.task.max_iterations - self.steps, gain_tolerance, _TRUST_RADIUS)
        return hessian

    def _rise_in_loss(self, point: _Point, step: Floats, mean_gradient: Floats, hessian: Floats) -> float:
        """Return the change in the loss from `best` to `point`, by the trapezoid rule on gradients if that is sound.

        Over a short step, gradients tell the change better than two values that each carry an error. They are used
        where the values agree with them to within about half the step's length in SEs. With negative curvature
        dropped, S is not the ELBO's best, so only the gradients are to be followed.
        """
        by_values, by_gradients = self.best.value - point.value, float(step @ mean_gradient)
        slack = 0.02 + 0.5 * np.sqrt(np.abs(step @ hessian @ step)).clip(max=1)
        agree = abs(by_gradients) < 1 and abs(by_values - by_gradients) < slack
        return by_gradients if self.drops_negative_curvature or agree else by_values

    def finite_differences(self, hessian: Floats) -> LocalExpansion:
        """Difference the gradient and the latent moments about `best`, in all the free parameters.

        Steps are along the axes of the rough Hessian, so that a stiff direction does not swamp a weak one. A step to
        an impossible point is taken backwards instead. First, `best` is replaced by its value at a tight tolerance, or
        gets an infinite `remaining_gain` if that fails.

        A difference costs a factorisation or more. Along those axes of the coefficients that barely move S, the
        information is instead the Schur complement of u with S held, which costs none.
        """
        basis, rest = np.hstack([self.coefficients, self.theta]), self.coefficients.shape[1]
        if self.is_variational:
            hessian = linalg.block_diag(self.engine.information().reshape(rest, rest), hessian)
        stiffness, axes = np.linalg.eigh(hessian)
        tolerances = _DIFFERENCE_TOLERANCE * _DIFFERENCE_STEP**2 * np.maximum(np.abs(stiffness), 0.01)
        self.best = replace(self.best, remaining_gain=np.inf)
        exact = self.evaluate(self.best.parameters, float(tolerances.min(initial=1e-8)), self.is_variational)
        if np.isfinite(exact.value):
            self.best = exact
            self.engine.accept()
        mean, variance = self.engine.mean_and_variance()
        information, jacobians = np.zeros_like(axes), np.zeros((2, len(mean), len(axes)))
        is_held = np.zeros(len(axes), bool)
        for k in np.flatnonzero(~axes[rest:].any(axis=0)):
            if (new_mean := self._mean_with_covariance_held(basis @ axes[:, k], stiffness[k])) is not None:
                is_held[k], jacobians[0, :, k] = True, (new_mean - mean) / _DIFFERENCE_STEP
        if is_held.any():
            held = axes[:rest, is_held]
            information[np.ix_(is_held, is_held)] = held.T @ self.engine.information().reshape(rest, rest) @ held
        for k in np.flatnonzero(~is_held):
            axis = axes[:, k]
            for step in (_DIFFERENCE_STEP, -_DIFFERENCE_STEP):
                point = self.evaluate(self.best.parameters + step * basis @ axis, tolerances[k], False)
                if np.isfinite(point.value):
                    new_mean, new_variance = self.engine.mean_and_variance()
                    information[:, k] = (self.best.gradient - point.gradient) @ basis @ axes / step
                    jacobians[..., k] = (new_mean - mean) / step, (new_variance - variance) / step
                    break
        information[np.ix_(~is_held, is_held)] = information[np.ix_(is_held, ~is_held)].T
        # Of the two estimates of an entry, that from the stiffer step has the smaller error.
        weights = np.tile(np.square(np.diag(information)) + 1e-300, (len(axes), 1))
        information = (information * weights + (information * weights).T) / (weights + weights.T)
        return LocalExpansion(axes @ information @ axes.T, mean, variance, *(jacobians @ axes.T))

    def _mean_with_covariance_held(self, direction: Floats, stiffness: float) -> Floats | None:
        """Return the mean of u after a step along some coefficients, or `None` if S may not be held over that step.

        The ELBO is at its maximum in m and S, so holding them overstates its curvature by the share of its fall that
        more work on them would undo. The engine reports that gain without doing the work.
        """
        is_at_maximum = self.is_variational and not self.drops_negative_curvature and self.best.remaining_gain < np.inf
        if not is_at_maximum or not (self.is_costly or self.coefficients.shape[1] >= _MANY_COEFFICIENTS):
            return None
        remaining_gain = self.engine.evaluate(self.best.parameters + _DIFFERENCE_STEP * direction, False, np.inf)[3]
        is_negligible = remaining_gain < _NEGLIGIBLE_COVARIANCE_GAIN * stiffness * _DIFFERENCE_STEP**2 / 2
        return self.engine.mean_and_variance()[0] if is_negligible else None

    def profile_hessian(self, information: Floats) -> Floats:
        """Return the Hessian along `outer` with the other parameters profiled out, from that in all of them."""
        first = len(information) - self.outer.shape[1]
        return np.linalg.inv(np.linalg.inv(_positive_definite(information, 1e-5))[first:, first:])


def _positive_definite(hessian: Floats, least: float = 0.1) -> Floats:
    """Return the matrix with each eigenvalue replaced by its size, or by `least` if that is more."""
    curvature, directions = np.linalg.eigh(hessian)
    return directions * np.maximum(np.abs(curvature), max(least, 1e-12 * curvature.max(initial=0))) @ directions.T


def bfgs_update(hessian: Floats, step: Floats, gradient_change: Floats) -> Floats:
    """Return the BFGS update of a Hessian. Powell's damping, with his constant 0.2, keeps it positive definite."""
    expected, change = hessian @ step, gradient_change
    if step @ change < 0.2 * step @ expected:
        share = 0.8 * (step @ expected) / (step @ (expected - change))
        change = share * change + (1 - share) * expected
    return hessian + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / (step @ expected)
