"""Priors on single parameters. Users give SciPy's distributions, which are restated for the native code."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from .. import _native
from ..arrays import Floats
from ..errors import InputError, about, is_number, quoted, require_positive, suggestion, warn
from .parameters import Parameters, linked, natural_range
from .terms import Effects, Link

if TYPE_CHECKING:
    from .latent import Latent

_COVARIANCE = "field.covariance"
_POWERS = {"variance": 2.0, "precision": -2.0}

_DENSITIES: dict[str, tuple[str, tuple[float, ...] | None]] = {
    "norm": ("normal", ()),
    "halfnorm": ("normal", ()),
    "truncnorm": ("normal", ()),
    "lognorm": ("log-normal", None),
    "uniform": ("flat", ()),
    "beta": ("beta", None),
    "expon": ("gamma", (1.0,)),
    "gamma": ("gamma", None),
    "invgamma": ("inverse-gamma", None),
    "t": ("student", None),
    "cauchy": ("student", (1.0,)),
    "halfcauchy": ("student", (1.0,)),
    "logistic": ("logistic", ()),
}
"""By SciPy's name: the native density, and its shapes unless they are the distribution's own."""


@dataclass(frozen=True)
class Prior:
    """A density of `rust/src/inference/prior.rs`, for (value − location) / scale."""

    density: str
    shapes: tuple[float, ...] = ()
    location: float = 0.0
    scale: float = 1.0
    support: tuple[float, float] = (-np.inf, np.inf)
    on_link: bool = False
    """Whether the value is the parameter on its link's scale, rather than its natural one."""
    power: float = 1.0
    """The prior is on this power of a positive parameter."""
    internal: bool = False
    """Whether it is on the parameter's place in the internal vector, where columns are standardised."""


def named_distribution(distribution: str, **arguments: Any) -> Any:
    """A SciPy distribution, from its name and arguments."""
    if distribution == "invwishart":
        try:
            return stats.invwishart(**arguments)
        except (TypeError, ValueError, np.linalg.LinAlgError):
            raise InputError("'invwishart' takes df and a positive definite scale.") from None
    if not isinstance(distribution, str) or distribution not in _DENSITIES:
        raise InputError(f"distribution={distribution!r} is not known. {suggestion(distribution, _DENSITIES)}")
    try:
        return getattr(stats, distribution)(**arguments)
    except TypeError:
        shapes = getattr(stats, distribution).shapes
        raise InputError(f"'{distribution}' takes {f'{shapes}, ' if shapes else ''}loc and scale.") from None


def described(given: Any) -> dict[str, Any]:
    """The arguments of `named_distribution` that give this one."""
    if type(given).__name__ == "invwishart_frozen":
        return {"distribution": "invwishart", "df": float(given.df), "scale": np.asarray(given.scale).tolist()}
    names = [*_shape_names(given), "loc", "scale"]
    arguments = {"loc": 0.0, "scale": 1.0} | dict(zip(names, given.args, strict=False)) | given.kwds
    return {"distribution": given.dist.name} | {key: float(np.reshape(value, ())) for key, value in arguments.items()}


def _shape_names(given: Any) -> list[str]:
    return (given.dist.shapes or "").replace(",", " ").split()


def _restated(given: Any) -> Prior:
    """A SciPy distribution as the native code takes it."""
    name = getattr(getattr(given, "dist", None), "name", None)
    if name not in _DENSITIES:
        raise InputError(
            f"expected a distribution with its arguments, such as scipy.stats.norm(0, 2), not {name or given!r}. "
            f"The choices are SciPy's {quoted(_DENSITIES, 20)}."
        )
    try:
        arguments, (low, high) = described(given), map(float, given.support())
        is_valid = low < high and np.isfinite([arguments["loc"], arguments["scale"]]).all()
    except (TypeError, ValueError):
        is_valid = False
    if not is_valid:
        raise InputError(f"the arguments of '{name}' are not valid. Each must be one number, and a scale above 0.")
    density, shapes = _DENSITIES[name]
    if shapes is None:
        shapes = tuple(arguments[key] for key in _shape_names(given))
    return Prior(density, shapes, arguments["loc"], arguments["scale"], (low, high))


def pc_prior(*, above: float | None = None, below: float | None = None, probability: float = 0.05) -> Any:
    """A penalised-complexity prior, as a SciPy distribution.

    Args:
        above: For an SD: the value that it exceeds with this `probability` (Simpson et al. 2017).
        below: For a range: the value that it falls short of with this `probability` (Fuglstad et al. 2019).
    """
    if (above is None) == (below is None):
        raise InputError("give above, for an SD, or below, for a range.")
    if not is_number(probability) or not 0 < probability < 1:
        raise InputError(f"probability must be between 0 and 1, not {probability!r}.")
    if below is None:
        return named_distribution("expon", scale=-require_positive("above", above) / np.log(probability))
    return named_distribution("invgamma", a=1, scale=-require_positive("below", below) * np.log(probability))


@dataclass(frozen=True)
class Priors:
    """What the user gave, by place. `None` stands for no prior, where there would be a default."""

    given: dict[int, Prior | None]
    wishart: tuple[float, list[float]] | None
    parameters: Parameters
    field: "Latent | None"

    @classmethod
    def read(cls, given: Any, parameters: Parameters, field: "Latent | None") -> "Priors":
        if not isinstance(given, Mapping | None):
            raise InputError("priors must map names of parameters to distributions, such as scipy.stats.norm(0, 2).")
        priors: dict[int, Prior | None] = {}
        wishart = None
        for name, distribution in (given or {}).items():
            stem, _, last = str(name).rpartition(".")
            power = _POWERS.get(last, 1.0) if f"{stem}.sigma" in parameters.names else 1.0
            own = name if power == 1 else f"{stem}.sigma"
            if own not in parameters.names and not (field and name == _COVARIANCE):
                raise InputError(
                    f"priors names '{name}', which is not a parameter. {suggestion(name, parameters.names)}"
                )
            with about(f"the prior of '{name}'"):
                found: dict[int, Prior | None]
                if field and name == _COVARIANCE:
                    wishart = _wishart(distribution, field)
                    sigma, _reach, *others = field.parameters  # it covers all but rho or the range
                    found = {parameters.groups[effects].first: None for effects in (sigma, *others)}
                else:
                    place = parameters.names.index(own)
                    found = {place: _single(distribution, power, parameters.links[place])}
                for twice in found.keys() & priors.keys():
                    raise InputError(f"'{parameters.names[twice]}' has another prior already. Give only one.")
                priors |= found
        return cls(priors, wishart, parameters, field)

    def joint(self, method: str) -> "Latent | None":
        """The field, with the method's prior on its components' covariance."""
        is_left = any(link == "atanh" and place not in self.given for place, link in enumerate(self.parameters.links))
        return self.field and replace(self.field, wishart=self.wishart, determinant=is_left and method != "laplace")

    def in_use(self, method: str, start: Floats, fixed: Collection[int], held: Collection[int]) -> dict[int, Prior]:
        """With the method's defaults, for the parameters that are free. `start` is on the linear scale."""
        parameters, priors = self.parameters, dict[int, Prior | None]()
        if method == "mcmc":
            priors |= {
                place: _weak(effects, place, parameters, start) for place, effects in enumerate(parameters.owners)
            }
        if self.field and method in ("auto", "variational", "mcmc"):
            priors |= {parameters.groups[effects].first: prior for effects, prior in self.field.parameters.items()}
        for place in filter(self.given.get, held):
            warn(
                f"the prior of '{parameters.names[place]}' is not used, since the data do not tell that factor from "
                "the intercept, and it is held at 1. To give it a known value, use fixed."
            )
        priors |= self.given
        return {place: prior for place, prior in priors.items() if prior and place not in fixed and place not in held}


def applying(priors: Mapping[str, Any], names: Collection[str], before: Collection[str]) -> dict[str, Any]:
    """Those of a model with the parameters `before` that still have a meaning in one with `names`."""
    same_field = all(name in names for name in before if "field." in name)

    def applies(name: str) -> bool:
        stem, _, last = name.rpartition(".")
        return same_field if name == _COVARIANCE else name in names or (last in _POWERS and f"{stem}.sigma" in names)

    return {name: prior for name, prior in priors.items() if applies(name)}


def _single(given: Any, power: float, link: Link) -> Prior | None:
    if given is None:
        return None
    prior, (low, high) = replace(_restated(given), power=power), natural_range(link)
    if prior.support[0] >= high or prior.support[1] <= low:
        raise InputError(f"it allows none of the parameter's values, which lie between {low:g} and {high:g}.")
    return prior


def _weak(effects: Effects, place: int, parameters: Parameters, start: Floats) -> Prior:
    """A normal prior. The scale of intensity depends on the units, so an intercept's is centred on a rough fit."""
    if effects.bounded:
        return Prior("normal", scale=2.5, on_link=True, internal=True)
    is_slope = place in parameters.groups[effects].columns
    scale = 3.0 if effects.link == "log" else 5.0 if is_slope else 10.0
    return Prior("normal", location=float(parameters.internal(start)[place]), scale=scale, on_link=True, internal=True)


def _wishart(given: Any, field: "Latent") -> tuple[float, list[float]]:
    count = len(field.components)
    if type(given).__name__ != "invwishart_frozen" or given.dim != count:
        raise InputError(
            f"expected scipy.stats.invwishart(df, scale), with a {count} by {count} scale for "
            f"{quoted(field.components)}."
        )
    if 2 * len(field.pairs) != count * (count - 1):
        raise InputError('it is for components that are all correlated. Use spatial="correlated".')
    return float(given.df), np.ravel(given.scale).tolist()


def supported(start: Floats, priors: Mapping[int, Prior], parameters: Parameters) -> Floats:
    """Starting values on the linear scale, moved well within the priors' supports."""
    start = start.copy()
    for place, prior in priors.items():
        link = parameters.links[place]
        with np.errstate(divide="ignore"):
            ends = linked(np.clip(prior.support, *natural_range(link)), link)
        low, high = np.sort(ends / prior.power)
        margin = min(0.5, (high - low) / 4)
        start[place] = np.clip(start[place], low + margin, high - margin)
    return start


def compile_priors(priors: Mapping[int, Prior], parameters: Parameters) -> _native.Priors:
    entries = []
    for place, prior in priors.items():
        weights = np.eye(len(parameters))[place] if prior.internal else prior.power * parameters.to_linear[place]
        link = "identity" if prior.on_link else parameters.links[place]
        placing = (prior.location, prior.scale, *prior.support)
        entries.append((weights.tolist(), link, prior.density, prior.shapes, placing))
    return _native.Priors(entries)
