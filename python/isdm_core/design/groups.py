"""The named groups that make up the parameter vector: submodels, scalar parameters and hyperparameters."""

from dataclasses import KW_ONLY, dataclass
from typing import Literal, Self

import numpy as np

from ..space.divisions import Division
from .densities import Prior
from .links import Link
from .syntax import Syntax, parse

_INTERCEPT_ONLY = parse("~ 1")

HyperparameterRole = Literal["sd", "range", "dependence", "correlation", "anisotropy", "angle"]
"""A `"range"` is a distance, a `"dependence"` is a CAR's ρ or the like, and a `"correlation"` ties two components."""


@dataclass(frozen=True)
class Component:
    """One component of a latent effect, as a summand of linear predictors."""

    effect: str
    position: int
    """This is its position among the effect's components."""
    divisions: tuple[Division, ...] = ()
    """Supports must be cut at these cells or triangles before the effect can be evaluated on them."""
    grouping: tuple[str, ...] = ()
    """The effect has a value for each level of these covariates."""
    covariates: tuple[str, ...] = ()
    """It multiplies these covariates, or is a smooth function of them."""

    @property
    def is_smooth(self) -> bool:
        return bool(self.covariates) and not self.divisions and not self.grouping


@dataclass(frozen=True, eq=False)
class ParameterGroup:
    """Consecutive parameters that are the coefficients of one formula. A scalar's formula is `~ 1`."""

    name: str
    syntax: Syntax = _INTERCEPT_ONLY
    _: KW_ONLY
    role: str
    """The role says what the group describes, such as `"intensity"`, `"detection"` or `"dispersion"`."""
    source: str | None = None
    """The group belongs to this source, unless it belongs to the whole model."""
    start: float = 0.0
    """The search starts with the group's predictor at this value."""
    link: Link = "identity"
    """The parameters are estimated on this link's scale, and reported on the natural one."""
    max_se: float = np.inf
    """An estimate whose standard error on the internal scale exceeds this is not to be relied on."""
    is_probability: bool = False
    """A predictor that gives a probability needs a narrower default prior."""
    latent: tuple[Component, ...] = ()
    """These components of latent effects are added to the formula's terms."""
    also_reads: tuple[str, ...] = ()
    """These covariates are read along with its own, for a source's field that multiplies them."""

    @property
    def grouping(self) -> tuple[str, ...]:
        """List the covariates by whose levels its latent effects vary."""
        return tuple(name for component in self.latent for name in component.grouping)

    @property
    def variables(self) -> tuple[str, ...]:
        """List all the covariates that are needed to evaluate it."""
        multiplied = (name for component in self.latent for name in component.covariates)
        return tuple(dict.fromkeys((*self.syntax.variables, *multiplied, *self.grouping, *self.also_reads)))

    @property
    def averaged(self) -> tuple[str, ...]:
        """List the covariates that serve only as groupings, so that a prediction can average over them."""
        needed = {name for component in self.latent for name in component.covariates}
        needed |= {*(self.syntax.fixed or self.syntax).variables, *self.syntax.classes, *self.also_reads}
        return tuple(name for name in dict.fromkeys(self.grouping) if name not in needed)

    def parameter_name(self, term: str) -> str:
        return f"{self.name}.{term}"


@dataclass(frozen=True, eq=False)
class Submodel(ParameterGroup):
    """A formula with its latent effects, such as that of intensity or of one source's detection."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ScalarParameter(ParameterGroup):
    """A single parameter with no covariates, such as a dispersion."""

    limit: str | None = None
    """These words say what it means if the estimate runs to the end of its range, where that leaves a sound model."""
    limit_is_upper: bool = False

    def parameter_name(self, term: str) -> str:
        return self.name

    def is_at_limit(self, estimate: float) -> bool:
        """Say whether an estimate that ran away, on the link scale, went towards `limit`."""
        return self.limit is not None and (estimate > self.start) == self.limit_is_upper


@dataclass(frozen=True, eq=False, kw_only=True)
class Hyperparameter(ScalarParameter):
    """A parameter of the precision of latent effects. Effects that hold the same object share the parameter."""

    role: HyperparameterRole
    prior: Prior
    """The variational engine and MCMC use this prior, unless the user gives another."""

    @property
    def sets_reach(self) -> bool:
        """Say whether it sets how far an effect is correlated, so that the effect's level trades with an intercept."""
        return self.role in ("range", "dependence")

    @classmethod
    def sd(cls, name: str, start: float, limit: str, size: float = 1.0) -> Self:
        """Make a standard deviation with the penalised-complexity prior P(σ > 3) = 0.05 (Simpson et al. 2017).

        For a slope, the prior and the start are those of σ times the `size` of the covariate that it multiplies.
        """
        exponential = Prior("gamma", (1.0,), scale=1 / size, support=(0.0, np.inf))
        return cls(name, role="sd", start=start - float(np.log(size)), link="log", limit=limit, prior=exponential)

    @classmethod
    def correlation(cls, name: str) -> Self:
        """Make a correlation. Its own prior is flat, since the default is a joint one on the correlation matrix."""
        return cls(name, role="correlation", link="atanh", prior=Prior("flat"))
