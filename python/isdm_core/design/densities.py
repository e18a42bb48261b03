"""Prior densities. Users give SciPy's distributions, which are restated for the native code."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from scipy import stats

from ..arrays import Floats
from ..errors import InputError, is_number, quoted, require_positive, suggestion
from .links import Link, linked, natural_range

if TYPE_CHECKING:
    from scipy.stats._multivariate import invwishart_frozen
    from scipy.stats.distributions import rv_frozen

FrozenDistribution: TypeAlias = "rv_frozen | invwishart_frozen"
"""SciPy calls a distribution frozen once it has been given its arguments."""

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
"""Each of SciPy's names maps to the native density and its shapes, which are `None` if the user gives them."""


@dataclass(frozen=True)
class Prior:
    """A density of `rust/src/inference/prior.rs`, for (value − location) / scale."""

    density: str
    shapes: tuple[float, ...] = ()
    location: float = 0.0
    scale: float = 1.0
    support: tuple[float, float] = (-np.inf, np.inf)
    on_link: bool = False
    """If this is set, the density is of the parameter on its link's scale, rather than its natural one."""
    power: float = 1.0
    """The prior is on this power of a positive parameter."""
    internal: bool = False
    """If this is set, the density is of the parameter on the internal scale, where columns are standardised."""

    def ends_on(self, link: Link) -> Floats:
        """Return the least and greatest values that it allows a parameter with this link, on that link's scale."""
        with np.errstate(divide="ignore"):
            return np.sort(linked(np.clip(self.support, *natural_range(link)), link) / self.power)


def named_distribution(distribution: str, **arguments: object) -> FrozenDistribution:
    """Return the SciPy distribution of this name and these arguments."""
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


def described(given: FrozenDistribution) -> dict[str, Any]:
    """Return the arguments of `named_distribution` that give this distribution."""
    if type(given).__name__ == "invwishart_frozen":
        return {"distribution": "invwishart", "df": float(given.df), "scale": np.asarray(given.scale).tolist()}
    names = [*_shape_names(given), "loc", "scale"]
    arguments = {"loc": 0.0, "scale": 1.0} | dict(zip(names, given.args, strict=False)) | given.kwds
    return {"distribution": given.dist.name} | {key: float(np.reshape(value, ())) for key, value in arguments.items()}


def _shape_names(given: "rv_frozen") -> list[str]:
    return (given.dist.shapes or "").replace(",", " ").split()


def restated(given: "rv_frozen") -> Prior:
    """Check a SciPy distribution, and return it as the native code takes it."""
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


def pc_prior(*, above: float | None = None, below: float | None = None, probability: float = 0.05) -> "rv_frozen":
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
