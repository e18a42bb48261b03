"""The posterior mode of a model with latent effects, by the variational method or by Laplace's approximation."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from .. import _native
from ..arrays import Floats
from ..design.groups import ScalarParameter
from ..design.parameters import Subspace
from ..errors import FitWarning, warn
from .anisotropy import aim, ellipses_of, held_isotropic, mirrored, require_long_axes, with_angles_bounded
from .estimates import FLAT, Estimates
from .latent_posterior import LatentPosterior
from .marginals import marginals
from .maximum import diagnose, maximise
from .search import GAIN_TOLERANCE, OBJECTIVES, Search, UnsettledError
from .task import MAX_BROAD_SHARE, Engine, Optimum, Task

_MAX_EXTRAPOLATED_STEP = 0.05
"""The last Newton step is taken by linear extrapolation only if it is this short, so its error is of second order."""
_MAX_START_SE = 2.0
"""A scalar parameter whose SE without the latent effects exceeds this has run to a limit, and is a bad start."""
_SATURATED_INTERCEPT = 3.0
"""An occupancy intercept beyond this, on its link's scale with covariates centred, leaves few states in doubt."""
_SATURATED_INTERCEPT_WITH_RIVALS = 1.2
"""Where another component could have taken the spatial pattern, an intercept beyond this is already suspect."""
_MIN_RESTART_GAIN = 0.05
"""A restart must raise the log posterior by this much, which is well above the tolerance of either search."""
_TIGHTENING, _MAX_SEARCHES = 0.03, 4
"""Where the last step is too long, the search goes on with its tolerance times this factor, for this many in all."""
_MAX_REMAINING_GAIN = 1e-4
"""The latent effects have not settled if more work on them could add this much to the objective."""

Mode = tuple[Optimum, _native.Engine]
"""An optimum goes with the engine whose accepted state it is."""


def fit_latent(task: Task, method: str) -> Optimum:
    """Fit by `"laplace"`, `"variational"` or `"auto"`, and after a variational fit widen the intervals if need be."""
    optimum, engine = find_mode(task, method)
    if held := [
        each for each in ellipses_of(task) if task.subspace.free[each.ratio] > optimum.estimates.free[each.ratio]
    ]:
        task, names = held_isotropic(task, held), task.parameters.names
        for each in held:
            warn(
                f"{names[each.ratio]} is held at 1, since the field reaches no further along the axis that was given "
                f"for {names[each.angle]} than across it. Leave the angle free to find the long axis.",
                FitWarning,
            )
    # Without its negative curvature the ELBO is not at its best, so it cannot weigh one ρ or range against another.
    if optimum.method != "variational" or optimum.failure or optimum.dropped_negative_curvature:
        return optimum
    return replace(optimum, marginals=marginals(task, engine, optimum.estimates))


def find_mode(task: Task, method: str) -> Mode:
    """Find the mode among the fields whose anisotropy is at least 1.

    A search that ends below 1 has found the short axis, and is made again from the long one. If the angle's prior or
    fixed value rules that axis out, the mode lies at 1, and the anisotropy is held there.
    """
    require_long_axes(task)
    mode, ellipses = _highest_mode(task, method), [each for each in ellipses_of(task) if task.subspace.free[each.ratio]]
    found = task.parameters.internal(mode[0].estimates.values)
    if turning := [each for each in ellipses if found[each.ratio] < 0 and task.subspace.free[each.angle]]:
        start = mirrored(task, found, turning)
        if np.isfinite(task.log_prior(start)):
            mode = _fit_with_fallbacks(task, method, start)
            found = task.parameters.internal(mode[0].estimates.values)
            # With no prior against it, a ratio that is still below 1 is so only by the search's tolerance.
            if np.isclose(task.log_prior(mirrored(task, found, turning)), task.log_prior(found)):
                ellipses = [each for each in ellipses if each not in turning]
    if short := [each for each in ellipses if found[each.ratio] < 0]:
        found[[each.ratio for each in short]] = 0
        return _fit_with_fallbacks(held_isotropic(task, short), method, found)
    return mode


def _highest_mode(task: Task, method: str) -> Mode:
    """Find the mode, and look for a higher one if an occupancy model's intercept has saturated.

    While the hyperparameters are still far off, patchy detection can pass for "every site is occupied", and the
    search then stays there. Such a fit is tried again from where they settle with that intercept held at 0.
    """
    parameters, start, intercept = task.parameters, _starting_values(task), task.occupancy_intercept
    first = _fit_with_fallbacks(task, method, start)
    found = parameters.internal(first[0].estimates.values)
    most = _SATURATED_INTERCEPT_WITH_RIVALS if len(task.latent.components) > 1 else _SATURATED_INTERCEPT
    if intercept is None or not task.subspace.free[intercept] or not np.abs(found[intercept]) > most:
        return first
    to_beat = first[0].loglik + task.log_prior(found) + _MIN_RESTART_GAIN
    try:
        search = _search_from_zero_intercept(task, intercept, start, first[0])
    except UnsettledError:
        return first
    if not search.best.value + task.constant > to_beat:
        return first
    second = _fit_with_fallbacks(task, method, search.best.parameters)
    is_better = second[0].loglik + task.log_prior(parameters.internal(second[0].estimates.values)) > to_beat
    return second if is_better else first


def _starting_values(task: Task) -> Floats:
    """Return starting values, on the internal scale, from a fit of the coefficients with all latent effects at 0.

    The hyperparameters keep their default start. So does a scalar parameter that this fit leaves with a large SE, such
    as a dispersion that ran to its limit for want of a field.
    """
    parameters = task.parameters
    plain = maximise(replace(task.within(task.coefficient_basis), max_iterations=30))
    is_scalar = np.array([isinstance(group, ScalarParameter) for group in parameters.owners])
    ran_away = is_scalar & ~(plain.estimates.se < _MAX_START_SE)
    return np.where(ran_away, task.subspace.origin, parameters.internal(plain.estimates.values))


def _search_from_zero_intercept(task: Task, intercept: int, start: Floats, like: Optimum) -> Search:
    """Make a rough fit with an intercept held at 0, and from there one with it free, by the method of `like`."""
    coefficients = task.coefficient_basis
    others = np.hstack([coefficients @ linalg.null_space(coefficients[[intercept]]), task.theta_basis])
    direction = coefficients @ coefficients[intercept]
    start = start - direction * start[intercept] / direction[intercept]
    for each in (task.within(others), task):
        search = Search(each, like.method, start, like.dropped_negative_curvature)
        if not np.isfinite(search.best.value):
            break
        search.converge_with_correction()
        start = search.best.parameters
    return search


def _fit_with_fallbacks(task: Task, method: str, start: Floats) -> Mode:
    """Fit by the method that was asked for, and by a steadier one if the variational iteration does not settle.

    `"auto"` then tries Laplace's approximation, if no block has many broad sums. The last resort is the variational
    method with all negative curvature left out.
    """
    try:
        return _fit(task, "laplace" if method == "laplace" else "variational", start)
    except UnsettledError as unsettled:
        if method == "auto" and unsettled.broad_sum_share <= MAX_BROAD_SHARE:
            optimum, engine = _fit(task, "laplace", start)
            if optimum.failure is None:
                return optimum, engine
        optimum, engine = _fit(task, "variational", start, drops_negative_curvature=True)
        return replace(optimum, dropped_negative_curvature=True), engine


def _fit(task: Task, method: Engine, start: Floats, drops_negative_curvature: bool = False) -> Mode:
    """Search for the mode, take the observed information there, and extrapolate one last Newton step."""
    search = Search(task, method, start, drops_negative_curvature)
    if not np.isfinite(search.best.value):
        return _failure_to_start(task, search), search.engine

    aim(search)
    hessian, basis = search.converge_with_correction(), np.hstack([task.coefficient_basis, task.theta_basis])
    for tolerance in GAIN_TOLERANCE * _TIGHTENING ** np.arange(_MAX_SEARCHES):
        local = search.finite_differences(search.quasi_newton(hessian, tolerance))
        local = replace(local, information=with_angles_bounded(task, local.information, basis))
        gradient = search.best.gradient @ basis
        curvature, directions = np.linalg.eigh(local.information)
        step = directions @ np.where(curvature > FLAT, gradient @ directions / np.maximum(curvature, FLAT), 0)
        failure = diagnose(-gradient, local.information, 5 * GAIN_TOLERANCE, OBJECTIVES[method])
        if (is_short := np.abs(step).max(initial=0) < _MAX_EXTRAPOLATED_STEP) and failure is None:
            break
        if search.steps >= task.max_iterations or search.best.remaining_gain > _MAX_REMAINING_GAIN:
            break
        hessian = search.profile_hessian(local.information)
    if search.best.remaining_gain > _MAX_REMAINING_GAIN:
        failure = "the field itself did not settle, as can happen with a very rough field or huge counts over blocks"
    step = step * (is_short and failure is None)

    subspace = Subspace(search.best.parameters, basis, task.subspace.free)
    estimates = Estimates.at(step, local.information, subspace, task.parameters)
    root, engine = basis.T @ task.parameters.internal(estimates.root), search.engine
    mean_shifts = local.mean_jacobian @ root
    latent = LatentPosterior(
        task.latent,
        local.mean + local.mean_jacobian @ step,
        np.abs(local.variance + local.variance_jacobian @ step),
        mean_shifts + local.variance_jacobian @ root / 2,
        mean_shifts,
        engine.posterior_covariance(),
        engine.mode_to_mean() if method == "laplace" and any(each.temporal for each in task.latent.fields) else None,
    )
    value = search.best.value + gradient @ step / 2 - task.log_prior(subspace.at(step)) + task.constant
    states = None if task.state_block is None else engine.state_probabilities(task.state_block)
    shares, variance = engine.broad_sum_shares(), engine.within_sum_variance()
    return Optimum(method, value, estimates, failure, search.evaluations, latent, shares, variance, states), engine


def _failure_to_start(task: Task, search: Search) -> Optimum:
    """Report the starting values, with no standard errors, where the objective is not finite even there."""
    basis = task.subspace.basis
    subspace, size = Subspace(search.best.parameters, basis, task.subspace.free), basis.shape[1]
    estimates = Estimates.at(np.zeros(size), np.zeros((size, size)), subspace, task.parameters)
    latent = LatentPosterior.exactly(task.latent, np.full(task.latent.size, np.nan))
    failure = "no field fits the data at the starting values of the parameters, or at those in fixed"
    return Optimum(search.method, np.nan, estimates, failure, 1, latent, search.engine.broad_sum_shares())
