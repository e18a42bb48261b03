"""A fit of a model with a field: its start, its last step, and what it reports."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from .. import _native
from ..arrays import Floats
from ..model.parameters import Subspace
from .estimates import FLAT, Estimates
from .marginals import marginals
from .maximum import diagnose, maximise
from .posterior import FieldPosterior
from .search import CLOSE, NOUNS, Search, UnsettledError
from .task import BROAD, Optimum, Task

_SHORT = 0.05
"""The last step is taken by extrapolation only if it is shorter than this."""
_SURE = 3.0
"""An occupancy intercept beyond this, on its link's scale, leaves next to no site in doubt."""
_HIGH = 1.2
"""Where another component could have taken the pattern, an intercept beyond this is enough for doubt."""


def _start(task: Task) -> Floats:
    """The coefficients of the model without its field, but for any that ran to a limit which a field may lift."""
    parameters, origin = task.parameters, task.subspace.origin
    plain = maximise(replace(task, subspace=replace(task.subspace, basis=task.coefficient_basis), max_iterations=30))
    start = parameters.internal(plain.estimates.values)
    lost = np.array([effects.lone for effects in parameters.owners]) & ~(plain.estimates.se < 2)
    return np.where(lost, origin, start)


def fit_field(task: Task, method: str) -> Optimum:
    optimum, engine = find_mode(task, method)
    # A cautious fit's values are not the bound's best, so they cannot weigh one ρ or range against another.
    if optimum.method != "variational" or optimum.failure or optimum.was_cautious:
        return optimum
    return replace(optimum, marginals=marginals(task, engine, optimum.estimates))


def find_mode(task: Task, method: str) -> tuple[Optimum, _native.Engine]:
    """With the engine, whose kept state is the fit.

    While the field's parameters are still far off, patchy detection can pass for "every site is occupied", and the
    search then stays there. Such a fit is tried again from where they settle with that intercept held.
    """
    parameters, start = task.parameters, _start(task)
    first, main = _settled(task, method, start), next(iter(parameters.groups.values()))
    found = parameters.internal(first[0].estimates.values)
    is_free = main.effects.bounded and main.intercepts and task.subspace.free[main.intercepts].all()
    most = _HIGH if task.field and len(task.field.components) > 1 else _SURE
    if not is_free or not np.abs(found[main.intercepts[0]]) > most:
        return first
    to_beat = first[0].loglik + task.log_prior(found) + 0.05
    try:
        search = _by_way_of_zero(task, main.intercepts[0], start, first[0])
    except UnsettledError:
        return first
    if not search.best.value + task.constant > to_beat:
        return first
    second = _settled(task, method, search.best.parameters)
    is_better = second[0].loglik + task.log_prior(parameters.internal(second[0].estimates.values)) > to_beat
    return second if is_better else first


def _by_way_of_zero(task: Task, intercept: int, start: Floats, like: Optimum) -> Search:
    """A rough fit with an intercept held at 0, and from there one with it free."""
    coefficients = task.coefficient_basis
    others = np.hstack([coefficients @ linalg.null_space(coefficients[[intercept]]), task.theta_basis])
    pull = coefficients @ coefficients[intercept]
    start = start - pull * start[intercept] / pull[intercept]
    for each in (replace(task, subspace=replace(task.subspace, basis=others)), task):
        search = Search(each, like.method, start, like.was_cautious)
        if not np.isfinite(search.best.value):
            break
        search.approach()
        start = search.best.parameters
    return search


def _settled(task: Task, method: str, start: Floats) -> tuple[Optimum, _native.Engine]:
    """Where the variational rounds do not settle, `"auto"` turns to Laplace's approximation if no block is broad."""
    try:
        return _fit(task, "laplace" if method == "laplace" else "variational", start, is_cautious=False)
    except UnsettledError as unsettled:
        if method == "auto" and unsettled.breadth <= BROAD:
            optimum, engine = _fit(task, "laplace", start, is_cautious=False)
            if optimum.failure is None:
                return optimum, engine
        optimum, engine = _fit(task, "variational", start, is_cautious=True)
        return replace(optimum, was_cautious=True), engine


def _fit(task: Task, method: str, start: Floats, is_cautious: bool) -> tuple[Optimum, _native.Engine]:
    assert task.field is not None
    search = Search(task, method, start, is_cautious)
    if not np.isfinite(search.best.value):
        return _unstarted(task, search), search.engine

    hessian, basis = search.approach(), np.hstack([task.coefficient_basis, task.theta_basis])
    for close in CLOSE * 0.03 ** np.arange(4):
        information, mean, variance, slopes = search.differences(search.climb(hessian, close))
        gradient = search.best.gradient @ basis
        curvature, directions = np.linalg.eigh(information)
        last = directions @ np.where(curvature > FLAT, gradient @ directions / np.maximum(curvature, FLAT), 0)
        failure = diagnose(-gradient, information, 5 * CLOSE, NOUNS[method])
        if (is_short := np.abs(last).max(initial=0) < _SHORT) and failure is None:
            break
        if search.steps >= task.max_iterations or search.best.remainder > 1e-4:
            break
        hessian = search.profiled(information)
    if search.best.remainder > 1e-4:
        failure = "the field itself did not settle, as can happen with a very rough field or huge counts over blocks"
    last = last * (is_short and failure is None)

    subspace = Subspace(search.best.parameters, basis, task.subspace.free)
    estimates = Estimates.at(last, information, subspace, task.parameters)
    shifts = slopes @ (basis.T @ task.parameters.internal(estimates.root))
    field = FieldPosterior(
        task.field,
        mean + slopes[0] @ last,
        np.abs(variance + slopes[1] @ last),
        shifts[0] + shifts[1] / 2,
        shifts[0],
        search.engine.posterior_covariance(),
    )
    value = search.best.value + gradient @ last / 2 - task.log_prior(subspace.at(last)) + task.constant
    return Optimum(
        method,
        value,
        estimates,
        failure,
        search.evaluations,
        field,
        search.engine.broad_sum_shares(),
        search.engine.within_sum_variance(),
        None if task.state_block is None else search.engine.first_input_gradients(task.state_block),
    ), search.engine


def _unstarted(task: Task, search: Search) -> Optimum:
    """What there is to report where no field can be found even at the start: the coefficients, with no errors."""
    assert task.field is not None
    basis = task.subspace.basis
    subspace, size = Subspace(search.best.parameters, basis, task.subspace.free), basis.shape[1]
    estimates = Estimates.at(np.zeros(size), np.zeros((size, size)), subspace, task.parameters)
    field = FieldPosterior.exactly(task.field, np.full(task.field.size, np.nan))
    failure = "no field fits the data at the starting values of the parameters, or at those in fixed"
    return Optimum(search.method, np.nan, estimates, failure, 1, field, search.engine.broad_sum_shares())
