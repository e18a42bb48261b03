"""Handing a compiled model to an engine."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

from ..design.priors import compile_priors, supported
from ..errors import InputError, require_choice, require_whole
from ..inference.maximum import maximise
from ..inference.mode import fit_latent
from ..inference.sampling import Plan, sample
from ..inference.task import Optimum, Task
from ..progress import ProgressOption, Report, reporting, using_threads
from ..sources.draw import Seed, generator
from .model import CompiledModel

_METHODS = ("auto", "ml", "laplace", "variational", "mcmc")


@dataclass(frozen=True)
class FitOptions:
    """The arguments of `fit`, checked against a model."""

    method: str
    fixed: dict[int, float]
    """The parameters at these indices are held at these values on the link scale."""
    threads: int | None
    max_iterations: int
    plan: Plan

    @classmethod
    def checked(
        cls,
        model: CompiledModel,
        method: str,
        *,
        fixed: Mapping[str, float] | None,
        seed: Seed,
        threads: int | None,
        max_iterations: int,
        chains: int,
        draws: int,
        warmup: int,
    ) -> Self:
        require_choice("method", method, _METHODS)
        require_whole("max_iterations", max_iterations, 1)
        require_whole("threads", 1 if threads is None else threads, 1)
        if method == "ml" and model.latent:
            what = "a field" if model.latent.fields else "random effects or smooths"
            raise InputError(f'method="ml" cannot integrate over {what}. Use "laplace", or the default, "variational".')
        if method != "mcmc" and not model.latent:  # With nothing to integrate over, the others are all the same.
            method = "ml"
        given = model.parameters.given({} if fixed is None else fixed, "fixed")
        return cls(method, given, threads, max_iterations, Plan(chains, draws, warmup, generator(seed)))


def optimum_of(model: CompiledModel, options: FitOptions, progress: ProgressOption) -> Optimum:
    """Run the engine that the options ask for."""
    with using_threads(options.threads), reporting(progress) as report:
        task = task_of(model, options.method, options.fixed, options.max_iterations, report)
        if options.method == "mcmc":
            return sample(task, options.plan)
        return fit_latent(task, options.method) if model.latent else maximise(task)


def task_of(model: CompiledModel, method: str, fixed: dict[int, float], max_iterations: int, report: Report) -> Task:
    """Return the model as an engine takes it, with the method's priors and without any rows that are held out."""
    parameters, scaling, kept = model.parameters, model.scaling(fixed), model.kept_terms()
    priors = model.priors.in_use(method, scaling.start, fixed, scaling.held)
    intercepts = parameters.groups[model.main].intercepts if model.states else []
    return Task(
        model.problem.likelihood(scaling.blocks, kept),
        float(sum(block.constants[kept.get(block, slice(None))].sum() for block in scaling.blocks)),
        parameters,
        parameters.subspace(supported(scaling.start, priors, parameters), fixed | scaling.held),
        max_iterations,
        report,
        compile_priors(priors, parameters),
        model.priors.latent_model(method),
        state_block=scaling.blocks.index(model.states.joint) if model.states and not kept else None,
        occupancy_intercept=intercepts[0] if intercepts else None,
    )
