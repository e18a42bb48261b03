"""The outer search for a model with a field, by scipy's trust region on a quasi-Newton Hessian.

The variational engine maximises over the coefficients itself, which leaves scipy the field's own
parameters. For Laplace, scipy has them all.
"""

from dataclasses import dataclass, replace

import numpy as np

from .. import _native
from ..arrays import Floats
from .maximum import Evaluation, gain, minimise
from .task import Task

CLOSE = 2e-3
"""The search ends where a step would gain less than this, or 0.06 SE. That last step is taken by extrapolation."""
_STEP = 4e-3
"""For differences of the gradient."""
_SLIGHT = 0.1
"""A smaller charge is taken as constant."""
_MOST_UNSETTLED = 8
"""The search is given up once the field has failed to settle this many times."""
NOUNS = {"variational": "bound", "laplace": "log-likelihood"}


class UnsettledError(Exception):
    """The variational rounds keep swinging, so the fit is to be made another way."""

    def __init__(self, breadth: float) -> None:
        self.breadth = breadth


@dataclass(frozen=True)
class _Point:
    value: float
    gradient: Floats
    parameters: Floats
    remainder: float
    """Roughly what more work on the field would add to the value."""


@dataclass(frozen=True)
class _Charge:
    """What the bound overstates (see `sums.rs`), taken as log-linear in the field's parameters about a point."""

    amount: float
    slopes: Floats
    around: Floats

    def on(self, point: _Point, sign: float = 1.0) -> _Point:
        charge = sign * self.amount * np.exp(min(30.0, float(self.slopes @ (point.parameters - self.around))))
        return replace(point, value=point.value - charge, gradient=point.gradient - charge * self.slopes)


class Search:
    def __init__(self, task: Task, method: str, start: Floats, is_cautious: bool = False) -> None:
        assert task.field is not None
        coefficients, own = task.coefficient_basis, task.theta_basis
        self.task, self.method, self.profile, self.evaluations, self.steps = task, method, method != "laplace", 0, 0
        self.coefficients, self.own = coefficients, own
        self.outer = own if self.profile else np.hstack([coefficients, own])
        model = (task.problem, task.field.native(len(start)), task.priors)
        self.engine = _native.Engine(model, self.profile, start.tolist(), coefficients.T.tolist())
        self.is_cautious = is_cautious
        if is_cautious:
            self.engine.drop_negative_curvature()
        self.charge, self.unsettled = _Charge(0.0, 0 * start, start), 0
        self.best = self.evaluate(start, 1e-3, self.profile)
        self.engine.accept()

    def evaluate(self, parameters: Floats, tolerance: float, profile: bool) -> _Point:
        point = self.charge.on(_Point(*self.engine.evaluate(parameters, profile, tolerance)))
        self.evaluations += 1
        self.unsettled += 1e3 * tolerance < point.remainder < np.inf
        if (self.unsettled > 1 or 0.5 < point.remainder < np.inf) and self.profile and not self.is_cautious:
            raise UnsettledError(max(self.engine.broad_sum_shares()))
        if self.unsettled > _MOST_UNSETTLED:
            self.steps = self.task.max_iterations
        shown = f"{NOUNS[self.method]} {point.value + self.task.constant:,.2f}"
        self.task.report(f"Fitting the field: step {self.evaluations}, {shown}")
        return point

    def look_around(self) -> Floats:
        """Near `best`, to renew the charge and for a rough Hessian of the loss along `outer`."""
        count, hessian = self.own.shape[1], np.eye(self.outer.shape[1])
        if not self.profile:
            rest = self.coefficients.shape[1]
            hessian[:rest, :rest] = self.engine.information().reshape(rest, rest)
        amount = self.engine.elbo_correction(accepted=True) if self.profile else 0.0
        points, slopes = {}, np.zeros(len(self.best.parameters))
        for k in range(len(hessian) - count, len(hessian)):
            point = self.evaluate(self.best.parameters + 0.1 * self.outer[:, k], 1e-3, self.profile)
            if np.isfinite(point.value):
                points[k] = self.charge.on(point, -1)
                if amount > _SLIGHT:
                    ratio = np.clip(self.engine.elbo_correction(accepted=False) / amount, 0.5, 2)
                    slopes += self.outer[:, k] * np.log(ratio) / 0.1
        bare, self.charge = self.charge.on(self.best, -1), _Charge(amount, slopes, self.best.parameters)
        self.best = self.charge.on(bare)
        for k, point in points.items():
            hessian[k] = hessian[:, k] = (self.best.gradient - self.charge.on(point).gradient) @ self.outer / 0.1
        return _positive(hessian)

    def approach(self) -> Floats:
        """Climb and renew the charge by turns, until the maximum stays put. Returns a rough Hessian."""
        hessian = self.climb(self.look_around(), CLOSE)
        for _ in range(6):
            moved = self.outer.T @ (self.best.parameters - self.charge.around)
            if (
                not self.profile
                or self.engine.elbo_correction(accepted=True) < _SLIGHT
                or np.abs(moved).max(initial=0) < 0.15
            ):
                break
            hessian = self.climb(self.look_around(), CLOSE)
        return hessian

    def climb(self, hessian: Floats, close: float) -> Floats:
        """Move `best` to the maximum, and return the Hessian as the steps have mended it."""
        here, level = np.zeros(len(hessian)), 0.0

        def loss(z: Floats) -> Evaluation:
            nonlocal here, level, hessian
            step, slope = z - here, -self.best.gradient @ self.outer
            if not step.any():
                return level, slope, hessian
            # A step this short means that the trust region has shrunk against a wall.
            if np.abs(step).max() < 1e-7 or self.unsettled > _MOST_UNSETTLED:
                self.steps = self.task.max_iterations
                return level - 1, 0 * slope, hessian
            self.steps += 1
            tolerance = float(np.clip(1e-4 * gain(slope, hessian), 1e-4 * close, 1e-2))
            point = self.evaluate(self.best.parameters + self.outer @ step, tolerance, self.profile)
            if not np.isfinite(point.value) or point.remainder > 1:
                return np.inf, slope, hessian
            new_slope, rise = -point.gradient @ self.outer, self.best.value - point.value
            # Over a short step, gradients tell the change better than values that each carry an error.
            trapezoid = float(step @ (slope + new_slope)) / 2
            # A cautious fit's S is not the bound's best, so only its gradient is to be followed.
            if self.is_cautious or (
                abs(trapezoid) < 1
                and abs(rise - trapezoid) < 0.02 + 0.5 * np.sqrt(np.abs(step @ hessian @ step)).clip(max=1)
            ):
                rise = trapezoid
            value = level + rise
            if rise < 0 or rise < abs(step @ slope):
                hessian = bfgs_update(hessian, step, new_slope - slope)
            if rise < 0:
                self.best, here, level = point, z.copy(), value
                self.engine.accept()
            return value, new_slope, hessian

        if gain(self.best.gradient @ self.outer, hessian) > close and self.steps < self.task.max_iterations:
            minimise(loss, here, self.task.max_iterations - self.steps, close, longest=1.01)
        return hessian

    def differences(self, hessian: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """At `best`: the information in all free parameters, and the field's mean, its variance and their slopes.

        Steps are along the axes of a rough Hessian, so that a stiff direction does not swamp a weak one.
        """
        basis, rest = np.hstack([self.coefficients, self.own]), self.coefficients.shape[1]
        if self.profile:
            rough = np.zeros((basis.shape[1],) * 2)
            rough[:rest, :rest], rough[rest:, rest:] = self.engine.information().reshape(rest, rest), hessian
            hessian = rough
        stiffness, axes = np.linalg.eigh(hessian)
        tolerances = 5e-5 * _STEP**2 * np.maximum(np.abs(stiffness), 0.01)
        self.best = replace(self.best, remainder=np.inf)
        exact = self.evaluate(self.best.parameters, float(tolerances.min(initial=1e-8)), self.profile)
        if np.isfinite(exact.value):
            self.best = exact
            self.engine.accept()
        mean, variance = self.engine.mean_and_variance()
        turns, slopes = np.zeros_like(axes), np.zeros((2, len(mean), len(axes)))
        for k, axis in enumerate(axes.T):
            for step in (_STEP, -_STEP):
                point = self.evaluate(self.best.parameters + step * basis @ axis, tolerances[k], False)
                if np.isfinite(point.value):
                    moved, widened = self.engine.mean_and_variance()
                    turns[:, k] = (self.best.gradient - point.gradient) @ basis @ axes / step
                    slopes[..., k] = (moved - mean) / step, (widened - variance) / step
                    break
        # Of the two estimates of an entry, that from the stiffer step has the smaller error.
        weights = np.tile(np.square(np.diag(turns)) + 1e-300, (len(axes), 1))
        turns = (turns * weights + (turns * weights).T) / (weights + weights.T)
        return axes @ turns @ axes.T, mean, variance, slopes @ axes.T

    def profiled(self, information: Floats) -> Floats:
        """The Hessian along `outer`, from that in all free parameters."""
        count = self.outer.shape[1]
        return np.linalg.inv(
            np.linalg.inv(_positive(information, 1e-5))[len(information) - count :, len(information) - count :]
        )


def _positive(hessian: Floats, least: float = 0.1) -> Floats:
    curvature, directions = np.linalg.eigh(hessian)
    return directions * np.maximum(np.abs(curvature), max(least, 1e-12 * curvature.max(initial=0))) @ directions.T


def bfgs_update(hessian: Floats, step: Floats, turn: Floats) -> Floats:
    """BFGS, with Powell's damping."""
    expected = hessian @ step
    if step @ turn < 0.2 * step @ expected:
        share = 0.8 * (step @ expected) / (step @ (expected - turn))
        turn = share * turn + (1 - share) * expected
    return hessian + np.outer(turn, turn) / (step @ turn) - np.outer(expected, expected) / (step @ expected)
