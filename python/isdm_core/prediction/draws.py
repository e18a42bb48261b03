"""Draws of the parameters and the latent effects from a fit's posterior.

One draw of the latent effects from their posterior is as good as the truth for checking a model, where their mean is
not: the mean is too smooth, and leans towards the data (Thygesen et al. 2017).
"""

from collections.abc import Iterator

import numpy as np

from .. import _native
from ..arrays import Floats
from ..compiler.fitting import task_of
from ..errors import InputError
from ..inference.task import MAX_BROAD_SHARE
from ..sources.draw import Draw
from .fitted import FittedModel
from .posterior import antithetic_normals

_WARMUP = 25
"""The chain starts from the variational fit and moves only the latent effects, so it needs few iterations to settle."""


def is_quick(fit: FittedModel) -> bool:
    """Say whether a draw needs no Markov chain. A normal draw does not keep a sum over many cells near its count."""
    optimum = fit.optimum
    if optimum.latent is None or optimum.sample is not None:
        return True
    return max(optimum.broad_sum_shares) <= MAX_BROAD_SHARE and optimum.latent.can_draw


def best_guess(fit: FittedModel) -> Draw:
    """Return the estimates, with the mean of the latent effects."""
    latent, sample = fit.optimum.latent, fit.optimum.sample
    mean = np.empty(0) if latent is None else latent.mean if sample is None else sample.latent.mean(axis=0, dtype=float)
    return fit.draw_at(fit.optimum.estimates.values, mean)


def kept_draws(fit: FittedModel, most: int | None = None) -> Iterator[Draw]:
    """Yield the draws of MCMC that were kept with their latent effects, evenly thinned to no more than `most`."""
    sample = fit.optimum.sample
    assert sample is not None
    step = 1 if most is None else -(-len(sample.kept) // most)
    return map(fit.draw_at, sample.kept[::step], sample.latent[::step])


def few_draws(fit: FittedModel) -> list[Draw]:
    """Return enough draws to average over the latent effects: an antithetic pair at the estimates, or MCMC's."""
    values, latent = fit.optimum.estimates.values, fit.optimum.latent
    if latent is None:
        return [best_guess(fit)]
    if fit.optimum.sample is not None:
        return list(kept_draws(fit, 8))
    deviation = latent.deviation(np.random.default_rng(0))
    return [fit.draw_at(values, latent.mean + deviation), fit.draw_at(values, latent.mean - deviation)]


def one_draw(fit: FittedModel, rng: np.random.Generator) -> Draw:
    """Return the estimates with a draw of the latent effects, or after MCMC a draw of both."""
    return next(_draws(fit, np.zeros((1, fit.optimum.estimates.root.shape[1])), rng))


def many_draws(fit: FittedModel, count: int, rng: np.random.Generator) -> Iterator[Draw]:
    """Yield about `count` draws of everything, or fewer where that gives the parameters' covariance exactly."""
    optimum = fit.optimum
    size = optimum.estimates.root.shape[1]
    pairs = max(size, 16 if optimum.latent is None and optimum.sample is None else count // 2)
    return _draws(fit, antithetic_normals(pairs, size, rng), rng)


def _draws(fit: FittedModel, steps: Floats, rng: np.random.Generator) -> Iterator[Draw]:
    """Yield a draw for each row of `steps`, which moves the parameters along the columns of `Estimates.root`."""
    estimates, latent, sample = fit.optimum.estimates, fit.optimum.latent, fit.optimum.sample
    if sample is not None:
        chosen = rng.permutation(len(sample.kept))[: len(steps)]
        yield from (fit.draw_at(sample.kept[k], sample.latent[k], rng) for k in chosen)
    elif latent is None:
        yield from (fit.draw_at(estimates.values + estimates.root @ step, np.empty(0), rng) for step in steps)
    elif is_quick(fit):
        for step in steps:
            values = latent.mean + latent.mean_shifts @ step + latent.deviation(rng)
            yield fit.draw_at(estimates.values + estimates.root @ step, values, rng)
    else:
        yield from _chain(fit, len(steps), rng)


def _chain(fit: FittedModel, count: int, rng: np.random.Generator) -> Iterator[Draw]:
    """Yield draws of a short Markov chain. θ stays at its estimate, and for one draw so do the coefficients."""
    task, estimates = task_of(fit.model, fit.optimum.method, fit.fixed, 1, lambda step: None), fit.optimum.estimates
    moving = task.coefficient_basis if count > 1 and not estimates.unidentified.any() else task.coefficient_basis[:, :0]
    start = task.parameters.internal(estimates.values)
    engine = task.engine(True, start, moving)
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
            yield fit.draw_at(task.parameters.to_link_scale @ internal, values, rng)
