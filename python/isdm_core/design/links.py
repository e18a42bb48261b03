"""Link functions, which take a parameter's range or a probability to the whole real line."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy import special

from ..arrays import Array, Floats

Link = Literal["identity", "log", "logit", "atanh", "logit-1-2", "radians"]
"""`"logit-1-2"` is for a value between 1 and 2, and `"radians"` for an angle that users see in degrees."""
INVERSE_LINKS: dict[str, Callable[[Floats | float], Floats]] = {"logit": special.expit, "probit": special.ndtr}
"""These are the choices of `link` for a predictor that gives a probability."""


class _Functions(NamedTuple):
    link: Callable[..., Array]
    inverse: Callable[..., Array]
    inverse_derivative: Callable[..., Array]


def _logistic_density(x: Array) -> Array:
    return special.expit(x) * special.expit(-x)


_LINKS: dict[Link, _Functions] = {
    "identity": _Functions(lambda x: x, lambda x: x, np.ones_like),
    "log": _Functions(np.log, np.exp, np.exp),
    "logit": _Functions(special.logit, special.expit, _logistic_density),
    "atanh": _Functions(np.arctanh, np.tanh, lambda x: 1 - np.tanh(x) ** 2),
    "logit-1-2": _Functions(lambda x: special.logit(x - 1), lambda x: 1 + special.expit(x), _logistic_density),
    "radians": _Functions(np.radians, np.degrees, lambda x: np.degrees(np.ones_like(x))),
}


def linked(value: Array | float, link: Link) -> Array:
    """Take a value from the natural scale to the link scale."""
    return _LINKS[link].link(value)


def natural(value: Array | float, link: Link) -> Array:
    """Take a value from the link scale to the natural scale."""
    with np.errstate(over="ignore"):
        return _LINKS[link].inverse(value)


def natural_range(link: Link) -> Array:
    """Return the least and the greatest value on the natural scale."""
    return natural(np.array([-np.inf, np.inf]), link)


def natural_derivative(value: Array | float, link: Link) -> Array:
    """Return the derivative of `natural`, for the delta method."""
    with np.errstate(over="ignore"):
        return _LINKS[link].inverse_derivative(value)
