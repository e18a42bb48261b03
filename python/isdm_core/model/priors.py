"""Priors on single parameters. Users give SciPy's distributions, which are restated for the native code."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _native
from ..arrays import Floats
from ..errors import InputError, about, quoted, suggestion
from .parameters import Parameters, linked, natural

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


def named_distribution(distribution: str, **arguments: Any) -> Any:
    """A SciPy distribution, from its name and arguments."""
    from scipy import stats

    if not isinstance(distribution, str) or distribution not in _DENSITIES:
        raise InputError(f"distribution={distribution!r} is not known. {suggestion(distribution, _DENSITIES)}")
    try:
        return getattr(stats, distribution)(**arguments)
    except TypeError:
        shapes = getattr(stats, distribution).shapes
        raise InputError(f"'{distribution}' takes {f'{shapes}, ' if shapes else ''}loc and scale.") from None


def _restated(given: Any) -> Prior:
    name = getattr(getattr(given, "dist", None), "name", None)
    if name not in _DENSITIES:
        raise InputError(
            f"expected a distribution with its arguments, such as scipy.stats.norm(0, 2), not {name or given!r}. "
            f"The choices are SciPy's {quoted(_DENSITIES, 20)}."
        )
    names = (given.dist.shapes or "").replace(",", " ").split()
    arguments = {"loc": 0.0, "scale": 1.0} | dict(zip([*names, "loc", "scale"], given.args, strict=False)) | given.kwds
    try:
        arguments = {key: float(np.reshape(value, ())) for key, value in arguments.items()}
        low, high = map(float, given.support())
    except (TypeError, ValueError):
        low = high = np.nan
    if not low < high or not np.isfinite([arguments["loc"], arguments["scale"]]).all():
        raise InputError(f"the arguments of '{name}' are not valid. Each must be one number, and a scale above 0.")
    density, shapes = _DENSITIES[name]
    shapes = tuple(arguments[key] for key in names) if shapes is None else shapes
    return Prior(density, shapes, arguments["loc"], arguments["scale"], (low, high))


def read_priors(given: Any, parameters: Parameters) -> dict[int, Prior | None]:
    """The user's priors by place. `None` stands for no prior, where there would be a default."""
    if not isinstance(given, Mapping | None):
        raise InputError("priors must map names of parameters to distributions, such as scipy.stats.norm(0, 2).")
    priors: dict[int, Prior | None] = {}
    for name, distribution in (given or {}).items():
        if name not in parameters.names:
            raise InputError(f"priors names '{name}', which is not a parameter. {suggestion(name, parameters.names)}")
        place = parameters.names.index(name)
        with about(f"the prior of '{name}'"):
            prior = priors[place] = None if distribution is None else _restated(distribution)
            low, high = natural(np.array([-np.inf, np.inf]), parameters.links[place])
            if prior and (prior.support[0] >= high or prior.support[1] <= low):
                raise InputError(f"it allows none of the parameter's values, which lie between {low:g} and {high:g}.")
    return priors


def supported(start: Floats, priors: Mapping[int, Prior], parameters: Parameters) -> Floats:
    """Starting values on the linear scale, moved well within the priors' supports."""
    start = start.copy()
    for place, prior in priors.items():
        link = parameters.links[place]
        with np.errstate(divide="ignore"):
            low, high = linked(np.clip(prior.support, *natural(np.array([-np.inf, np.inf]), link)), link)
        margin = min(0.5, (high - low) / 4)
        start[place] = np.clip(start[place], low + margin, high - margin)
    return start


def compile_priors(priors: Mapping[int, Prior], parameters: Parameters) -> _native.Priors:
    return _native.Priors(
        [
            (
                parameters.to_linear[place].tolist(),
                "identity" if prior.on_link else parameters.links[place],
                prior.density,
                prior.shapes,
                (prior.location, prior.scale, *prior.support),
            )
            for place, prior in priors.items()
        ]
    )
