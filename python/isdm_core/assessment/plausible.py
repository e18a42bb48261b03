"""Parameters and fields that a fit finds plausible.

One draw of the field from its posterior is as good as the true field for checking a model, where its mean is not:
the mean is too smooth, and leans towards the data (Thygesen et al. 2017).
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from .. import _native
from ..arrays import Floats
from ..errors import InputError
from ..inference.task import BROAD
from ..model.simulation import Draw

if TYPE_CHECKING:
    from ..results.fit import Fit

_WARMUP = 25


def is_quick(fit: "Fit") -> bool:
    """Whether a draw needs no Markov chain. A normal draw does not keep a sum over many cells near its count."""
    optimum = fit._optimum
    if optimum.field is None or optimum.sample is not None:
        return True
    return max(optimum.breadths) <= BROAD and optimum.field.can_draw


def best_guess(fit: "Fit") -> Draw:
    """The estimates, with the mean of the field."""
    field, sample = fit._optimum.field, fit._optimum.sample
    mean = np.empty(0) if field is None else field.mean if sample is None else sample.fields.mean(axis=0, dtype=float)
    return fit._at(fit._optimum.estimates.values, mean)


def kept_draws(fit: "Fit", most: int | None = None) -> Iterator[Draw]:
    """After MCMC, the draws that were kept with their fields, evenly thinned to no more than `most`."""
    sample = fit._optimum.sample
    assert sample is not None
    step = 1 if most is None else -(-len(sample.kept) // most)
    return (fit._at(linear, field) for linear, field in zip(sample.kept[::step], sample.fields[::step], strict=True))


def few_draws(fit: "Fit") -> list[Draw]:
    """Enough to average over the field: an opposite pair of fields at the estimates, or some of the chains' draws."""
    values, field = fit._optimum.estimates.values, fit._optimum.field
    if field is None:
        return [best_guess(fit)]
    if fit._optimum.sample is not None:
        return list(kept_draws(fit, 8))
    deviation = field.deviation(np.random.default_rng(0))
    return [fit._at(values, field.mean + deviation), fit._at(values, field.mean - deviation)]


def one_draw(fit: "Fit", rng: np.random.Generator) -> Draw:
    """The estimates with a draw of the field, or after MCMC a draw of both."""
    return next(_draws(fit, np.zeros((1, fit._optimum.estimates.root.shape[1])), rng))


def many_draws(fit: "Fit", count: int, rng: np.random.Generator) -> Iterator[Draw]:
    """About `count` draws of the parameters and the field, or fewer where that gives their covariance exactly."""
    optimum = fit._optimum
    size = optimum.estimates.root.shape[1]
    pairs = max(size, 16 if optimum.field is None and optimum.sample is None else count // 2)
    return _draws(fit, balanced(pairs, size, rng), rng)


def balanced(pairs: int, size: int, rng: np.random.Generator) -> Floats:
    """Standard normal rows in opposite pairs. Their covariance is exactly the identity, if there are enough."""
    white = rng.standard_normal((pairs, size))
    if pairs >= size > 0:
        white = np.linalg.qr(white)[0] * np.sqrt(pairs) * rng.choice([-1, 1], size)
    return np.vstack([white, -white])


def _draws(fit: "Fit", steps: Floats, rng: np.random.Generator) -> Iterator[Draw]:
    estimates, field, sample = fit._optimum.estimates, fit._optimum.field, fit._optimum.sample
    if sample is not None:
        chosen = rng.permutation(len(sample.kept))[: len(steps)]
        yield from (fit._at(sample.kept[k], sample.fields[k], rng) for k in chosen)
    elif field is None:
        yield from (fit._at(estimates.values + estimates.root @ step, np.empty(0), rng) for step in steps)
    elif is_quick(fit):
        for step in steps:
            values = field.mean + field.mean_shifts @ step + field.deviation(rng)
            yield fit._at(estimates.values + estimates.root @ step, values, rng)
    else:
        yield from _chain(fit, len(steps), rng)


def _chain(fit: "Fit", count: int, rng: np.random.Generator) -> Iterator[Draw]:
    """The field's own parameters stay at their estimates, and for one draw so do the coefficients."""
    task, estimates = fit.model._task(fit.method, fit._fixed, 1, lambda step: None), fit._optimum.estimates
    assert task.field is not None
    moving = task.coefficient_basis.T.tolist() if count > 1 and not estimates.unidentified.any() else []
    start = task.parameters.internal(estimates.values)
    model = (task.problem, task.field.native(len(start)), task.priors)
    engine = _native.Engine(model, True, start.tolist(), moving)
    engine.drop_negative_curvature()
    try:
        engine.evaluate(start, False, 0.1)
        engine.accept()
        sampler = _native.Sampler.guided(engine, [], rng.integers(2**63, size=min(2, count)).tolist(), _WARMUP)
    except ValueError as error:
        raise InputError(f"the field cannot be drawn, since the fit failed ({error}). See check().") from None
    sampler.advance(_WARMUP, 1)
    for _ in range(-(-count // 2)):
        for internal, _, values in sampler.advance(1, 1):
            yield fit._at(task.parameters.to_linear @ internal, values, rng)
