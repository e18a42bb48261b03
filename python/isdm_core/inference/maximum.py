"""Maximum likelihood, by scipy's trust-region Newton method on the native value, gradient and Hessian."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from ..arrays import Floats
from ..errors import InputError
from .estimates import FLAT, Estimates
from .task import Optimum, Task

Evaluation = tuple[float, Floats, Floats]
"""An evaluation is the value of a loss, its gradient and its Hessian."""

_GAIN_TOLERANCE = 1e-9
"""The search ends when a Newton step would gain less than this: within 1e-4 SE of the optimum."""
_CONVERGED_GAIN = 1e-4
"""Where rounding stops the search sooner, a remaining gain below this, or 0.014 SE, still counts as converged."""
_SADDLE_CURVATURE = -0.01
"""An eigenvalue of the information below this is too negative to be the error of finite differences."""


def maximise(task: Task) -> Optimum:
    """Maximise the log-likelihood plus the log priors, with any latent effects at 0."""
    subspace, size, evaluations = task.subspace, len(task.parameters), 0

    def loss(z: Floats) -> Evaluation:
        nonlocal evaluations
        data, prior = task.problem.evaluate(subspace.at(z)), task.priors.evaluate(subspace.at(z))
        value, gradient, hessian = data[0] + prior[0], data[1] + prior[1], data[2] + prior[2]
        evaluations += 1
        task.report(f"Maximising the likelihood: pass {evaluations}, log-likelihood {data[0] + task.constant:,.3f}")
        with np.errstate(all="ignore"):
            return -value, -gradient @ subspace.basis, -subspace.basis.T @ hessian.reshape(size, size) @ subspace.basis

    z, (value, gradient, information) = minimise(loss, np.zeros(subspace.basis.shape[1]), task.max_iterations)
    estimates = Estimates.at(z, information, subspace, task.parameters)
    loglik = task.constant - value - task.priors.evaluate(subspace.at(z))[0]
    states = None
    if task.state_block is not None and not task.latent:
        states = task.problem.state_probabilities(task.state_block, subspace.at(z), np.empty(0))
    return Optimum("ml", loglik, estimates, diagnose(gradient, information), evaluations, states=states)


def newton_gain(gradient: Floats, information: Floats, least: float = 1e-12) -> float:
    """Return what a Newton step would add to the log-likelihood."""
    curvature, directions = np.linalg.eigh(information)
    floor = max(least, 1e-14 * curvature.max(initial=0))
    return float(0.5 * np.sum((gradient @ directions) ** 2 / np.maximum(np.abs(curvature), floor)))


def diagnose(
    gradient: Floats, information: Floats, tolerance: float = _CONVERGED_GAIN, noun: str = "log-likelihood"
) -> str | None:
    """Say why this point is not a maximum, if it is not."""
    if (left := newton_gain(gradient, information, FLAT)) > tolerance:
        return f"the optimiser stopped where the {noun} could still rise by about {left:.2g}"
    if np.linalg.eigvalsh(information).min(initial=0) < _SADDLE_CURVATURE:
        return "the optimiser stopped at a saddle point, not a maximum"
    return None


def minimise(
    loss: Callable[[Floats], Evaluation],
    start: Floats,
    max_iterations: int,
    gain_tolerance: float = _GAIN_TOLERANCE,
    max_step: float = 20.0,
) -> tuple[Floats, Evaluation]:
    """Minimise a loss by a trust region, until a Newton step would gain less than the tolerance."""
    seen: dict[bytes, Evaluation] = {}

    def at(z: Floats) -> Evaluation:
        if z.tobytes() not in seen:
            value, gradient, hessian = loss(z)
            usable = np.isfinite(value) and np.abs(np.append(gradient, hessian)).max(initial=0) < 1e100
            seen[z.tobytes()] = (value, gradient, hessian) if usable else (np.inf, np.zeros(len(z)), np.eye(len(z)))
        return seen[z.tobytes()]

    def stop_when_close(z: Floats) -> None:
        _, gradient, hessian = at(z)
        if newton_gain(gradient, hessian) < gain_tolerance and diagnose(gradient, hessian, np.inf) is None:
            raise StopIteration

    if not np.isfinite(at(start)[0]):
        raise InputError("the data are impossible at the starting values. Check any values in fixed, and their scale.")
    if not len(start):
        return start, at(start)
    result = optimize.minimize(
        lambda z: at(z)[:2],
        start,
        jac=True,
        # The ridge keeps the search from wandering along a direction that is exactly flat.
        hess=lambda z: at(z)[2] + (1e-10 + 1e-15 * np.abs(at(z)[2]).max()) * np.eye(len(z)),
        method="trust-exact",
        callback=stop_when_close,
        options={"gtol": 1e-12, "maxiter": max_iterations, "initial_trust_radius": 1.0, "max_trust_radius": max_step},
    )
    return result.x, at(result.x)
