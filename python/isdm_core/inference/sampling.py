"""Markov chain Monte Carlo, started and preconditioned from an approximate fit."""

import time
from dataclasses import dataclass, replace

import numpy as np

from .. import _native
from ..arrays import Array, Floats
from ..errors import InputError, require_whole
from .anisotropy import confined, ellipses_of, unwrapped
from .chains import effective_size, r_hat
from .estimates import Estimates
from .maximum import maximise
from .mode import find_mode
from .search import Search, UnsettledError
from .task import Optimum, Sample, Task

_MAX_LATENT_DRAWS = 2000
_MAX_LATENT_VALUES = 100_000_000
"""Draws of the latent vector are thinned to at most that many, and to this many numbers in all, which take 400 MB."""
_MIN_DRAWS = 8
"""Split chains need this many draws for their variances and first autocorrelations."""
_SECONDS_PER_BATCH = 0.5
"""The chains return this often, to show progress and to answer Ctrl-C."""
_MAX_THETA_VARIANCE = 4.0
"""The first proposals of θ have at most this variance on its link scale, however flat the approximate fit was."""
_LEAST_LOG_RATIO = 0.1
"""Chains start around a log anisotropy of at least this, since they cannot go below 0."""


@dataclass(frozen=True)
class Plan:
    """How many chains to run, and for how long."""

    chains: int
    draws: int
    warmup: int
    rng: np.random.Generator

    def __post_init__(self) -> None:
        for name, least in (("chains", 1), ("draws", _MIN_DRAWS), ("warmup", 0)):
            object.__setattr__(self, name, require_whole(name, getattr(self, name), least))
        if self.chains > 1000 or self.chains * self.draws > 10**7:
            raise InputError("there can be at most 1,000 chains, and 10 million draws in all.")


def sample(task: Task, plan: Plan) -> Optimum:
    """Draw from the posterior. The estimates are the means of the draws."""
    start, sampler = _start(task, plan)
    size = max(1, task.latent.size)
    most = max(plan.chains, min(_MAX_LATENT_DRAWS, _MAX_LATENT_VALUES // size))
    thin, parameters = -(-plan.draws // (most // plan.chains)), task.parameters
    internal, diverged, latent = _run(task, plan, sampler, thin)
    values = internal.reshape(plan.chains, -1, len(parameters)) @ parameters.to_link_scale.T
    for each in ellipses_of(task):
        values[..., each.angle] = unwrapped(values[..., each.angle])
    kept = values[:, ::thin].reshape(-1, len(parameters))
    free, flat = task.subspace.free, values.reshape(-1, len(parameters))
    measures = np.full((2, len(free)), np.nan)
    for index in np.flatnonzero(free):
        measures[:, index] = r_hat(values[..., index]), effective_size(values[..., index])
    latent = latent.reshape(len(kept), -1)
    drawn = Sample(values, kept, latent, measures[0], measures[1], int(diverged.sum()), values.shape[1] < plan.draws)

    root = np.transpose(np.linalg.qr((flat - flat.mean(axis=0)) * free / np.sqrt(len(flat) - 1))[1])
    estimates = Estimates(flat.mean(axis=0), root, np.empty((len(free), 0)), parameters.sizes, free)
    states = None
    if task.state_block is not None:
        states = np.zeros(len(start.states if start.states is not None else ()))
        for draw, effects in zip(kept, latent, strict=True):
            states += task.problem.state_probabilities(
                task.state_block, parameters.internal(draw), effects.astype(float)
            )
        states /= len(kept)
    return replace(start, method="mcmc", estimates=estimates, failure=None, sample=drawn, states=states)


def _start(task: Task, plan: Plan) -> tuple[Optimum, _native.Sampler]:
    """Make the approximate fit, and return it with the sampler that it preconditions."""
    seeds = plan.rng.integers(2**63, size=plan.chains).tolist()
    start, engine = find_mode(task, "variational") if task.latent else (maximise(task), None)
    if not np.isfinite(start.loglik):
        raise InputError(f"MCMC cannot start, since {start.failure}.")
    # What the approximate fit could not tell apart, only the priors do. The chains start with a guess at that.
    unsure = task.parameters.internal(start.estimates.flat)
    root = np.hstack([task.parameters.internal(start.estimates.root), 0.5 * unsure])
    task.report("Starting the chains")
    if engine is None:
        centre = task.parameters.internal(start.estimates.values).tolist()
        return start, _native.Sampler.plain((task.problem, task.priors), centre, root.T.tolist(), seeds, plan.warmup)
    if ellipses_of(task):
        engine, root = _confined_start(task, start, root)
    theta = task.theta_basis
    variances, directions = np.linalg.eigh(theta.T @ root @ root.T @ theta)
    axes = theta @ directions * np.sqrt(variances.clip(1e-10, _MAX_THETA_VARIANCE))
    return start, _native.Sampler.guided(engine, axes.T.tolist(), seeds, plan.warmup)


def _confined_start(task: Task, start: Optimum, root: Floats) -> tuple[_native.Engine, Floats]:
    """Return an engine at the fit whose priors allow each anisotropic field once, and a root of the covariance.

    Without those limits the posterior would repeat endlessly in the angle.
    """
    centre, identity = task.parameters.internal(start.estimates.values), np.eye(len(root))
    for each in (each for each in ellipses_of(task) if task.subspace.free[each.ratio]):
        centre[each.ratio] = max(centre[each.ratio], _LEAST_LOG_RATIO)
        if not start.estimates.free[each.ratio]:
            root = np.column_stack([root, _LEAST_LOG_RATIO * identity[each.ratio]])
    within = confined(task, centre)
    try:
        return Search(within, "variational", centre, start.dropped_negative_curvature).engine, root
    except UnsettledError:
        return Search(within, "variational", centre, drops_negative_curvature=True).engine, root


def _run(task: Task, plan: Plan, sampler: _native.Sampler, thin: int) -> tuple[Floats, Array, Array]:
    """Return the parameters, divergences and latent vectors, each with a row for each chain. Ctrl-C ends it early."""
    batches, done, size, total = [], 0, 1, plan.warmup + plan.draws
    try:
        while done < total:
            stage = (
                f"Warming up: {done} of {plan.warmup}"
                if done < plan.warmup
                else f"Sampling: {done - plan.warmup} of {plan.draws}"
            )
            task.report(f"{stage} in each of {plan.chains} chains")
            started, size = time.monotonic(), min(size, total - done)
            batches.append(sampler.advance(size, thin))
            done += size
            size = max(1, int(size * min(4, _SECONDS_PER_BATCH / (time.monotonic() - started + 1e-9))))
    except KeyboardInterrupt:
        if sum(len(batch[0][1]) for batch in batches) < _MIN_DRAWS:
            raise
    parameters, diverged, latent = (
        np.array([np.concatenate([batch[chain][k] for batch in batches]) for chain in range(plan.chains)])
        for k in range(3)
    )
    return parameters, diverged, latent
