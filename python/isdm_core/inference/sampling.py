"""Markov chain Monte Carlo, started and preconditioned from an approximate fit."""

import time
from dataclasses import dataclass, replace

import numpy as np

from .. import _native
from ..arrays import Array, Floats
from ..errors import InputError, require_whole
from .chains import effective_size, r_hat
from .estimates import Estimates
from .latent import find_mode
from .maximum import maximise
from .task import Optimum, Sample, Task

_MOST_FIELDS = 2000
_MOST_VALUES = 100_000_000
"""Draws of the field are thinned to that many, and to this many numbers in all, which take 400 MB."""
_FEWEST = 8


@dataclass(frozen=True)
class Plan:
    chains: int
    draws: int
    warmup: int
    rng: np.random.Generator

    def __post_init__(self) -> None:
        for name, least in (("chains", 1), ("draws", _FEWEST), ("warmup", 0)):
            object.__setattr__(self, name, require_whole(name, getattr(self, name), least))
        if self.chains > 1000 or self.chains * self.draws > 10**7:
            raise InputError("there can be at most 1,000 chains, and 10 million draws in all.")


def sample(task: Task, plan: Plan) -> Optimum:
    start, sampler = _start(task, plan)
    size = task.field.size if task.field else 1
    most = max(plan.chains, min(_MOST_FIELDS, _MOST_VALUES // size))
    thin, parameters = -(-plan.draws // (most // plan.chains)), task.parameters
    internal, diverged, fields = _run(task, plan, sampler, thin)
    linear = internal.reshape(plan.chains, -1, len(parameters)) @ parameters.to_linear.T
    kept = linear[:, ::thin].reshape(-1, len(parameters))
    free, flat = task.subspace.free, linear.reshape(-1, len(parameters))
    measures = np.full((2, len(free)), np.nan)
    for place in np.flatnonzero(free):
        measures[:, place] = r_hat(linear[..., place]), effective_size(linear[..., place])
    fields = fields.reshape(len(kept), -1)
    drawn = Sample(linear, kept, fields, measures[0], measures[1], int(diverged.sum()), linear.shape[1] < plan.draws)

    root = np.transpose(np.linalg.qr((flat - flat.mean(axis=0)) * free / np.sqrt(len(flat) - 1))[1])
    estimates = Estimates(flat.mean(axis=0), root, np.empty((len(free), 0)), parameters.sizes, free)
    states = None
    if task.state_block is not None:
        states = np.zeros(len(start.states if start.states is not None else ()))
        for own, field in zip(kept, fields, strict=True):
            states += task.problem.first_input_gradients(
                task.state_block, parameters.internal(own), field.astype(float)
            )
        states /= len(kept)
    return replace(start, method="mcmc", estimates=estimates, failure=None, sample=drawn, states=states)


def _start(task: Task, plan: Plan) -> tuple[Optimum, _native.Sampler]:
    seeds = plan.rng.integers(2**63, size=plan.chains).tolist()
    start, engine = find_mode(task, "variational") if task.field else (maximise(task), None)
    if not np.isfinite(start.loglik):
        raise InputError(f"MCMC cannot start, since {start.failure}.")
    # What the approximate fit could not tell apart, only the priors do. The chains start with a guess at that.
    unsure = task.parameters.internal(start.estimates.flat)
    root = np.hstack([task.parameters.internal(start.estimates.root), 0.5 * unsure])
    task.report("Starting the chains")
    if task.field is None or engine is None:
        centre = task.parameters.internal(start.estimates.values).tolist()
        return start, _native.Sampler.plain((task.problem, task.priors), centre, root.T.tolist(), seeds, plan.warmup)
    own = task.theta_basis
    variances, directions = np.linalg.eigh(own.T @ root @ root.T @ own)
    axes = own @ directions * np.sqrt(variances.clip(1e-10, 4))
    return start, _native.Sampler.guided(engine, axes.T.tolist(), seeds, plan.warmup)


def _run(task: Task, plan: Plan, sampler: _native.Sampler, thin: int) -> tuple[Floats, Array, Array]:
    """The parameters, divergences and fields, each with a row for each chain. Ctrl-C ends it early."""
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
            size = max(1, int(size * min(4, 0.5 / (time.monotonic() - started + 1e-9))))
    except KeyboardInterrupt:
        if sum(len(batch[0][1]) for batch in batches) < _FEWEST:
            raise
    parameters, diverged, fields = (
        np.array([np.concatenate([batch[chain][k] for batch in batches]) for chain in range(plan.chains)])
        for k in range(3)
    )
    return parameters, diverged, fields
