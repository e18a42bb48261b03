"""The checks of a fit with a field."""

from collections.abc import Mapping

import numpy as np

from ..errors import listing
from ..inference.task import BROAD, Optimum
from ..model.parameters import Parameters
from ..model.scale import Scaling
from ..sources.base import Survey
from .check import Check

_ROUGH = 0.4
"""In simulations with this variance within blocks, σ is about a tenth too small."""
_LOOSE = 0.5
"""An SE on the log, logit or atanh scale. Above it, `benches/agreement.py` finds SEs down to half of MCMC's."""
_LOOSE_TOGETHER = 0.25
_VAGUE = 0.65
"""The SE of log σ where the data allow σ = 0 and only the prior holds it up is 0.7 to 1."""


def field_checks(
    optimum: Optimum, parameters: Parameters, surveys: Mapping[str, Survey], scaling: Scaling
) -> list[Check]:
    if optimum.field is None:
        return []
    return [
        _approximation(optimum, surveys, scaling),
        _hyperparameters(optimum, parameters),
        _collapse(optimum, parameters),
        _range(optimum, parameters),
    ]


def _approximation(optimum: Optimum, surveys: Mapping[str, Survey], scaling: Scaling) -> Check:
    broad = [block for block, share in zip(scaling.blocks, optimum.breadths, strict=True) if share > BROAD]
    names = [name for name, survey in surveys.items() if any(block in broad for block in survey.all_blocks)]
    caution = (
        "The field's posterior is far from normal, so a steadier and rougher variational fit was used. "
        "The field's SD and the widths of intervals may be too small."
    )
    if optimum.method == "variational" and names and optimum.roughness > _ROUGH:
        problem = (
            f"The field varies greatly within single rows of {listing(names)}. The variational fit then tends to "
            "make field.sigma too small, and its interval too narrow."
        )
        assert optimum.field is not None
        coarser = "larger cells" if optimum.field.latent.basis.corners == 1 else "a coarser mesh"
        is_poisson = any(getattr(surveys[name].context.source, "family", None) == "poisson" for name in names)
        finest = ', or family="negative-binomial" for the finest variation' * is_poisson
        remedy = f'Use method="mcmc", or {coarser}{finest}.'
        return Check("approximation", f"{problem} {caution}" if optimum.was_cautious else problem, remedy)
    if optimum.method == "variational" and optimum.was_cautious:
        return Check("approximation", caution, 'Confirm it with method="mcmc".')
    if optimum.method != "laplace" or not names:
        return Check("approximation")
    problem = (
        f"The rows of {listing(names)} each sum the field over several cells or triangles. Laplace's approximation "
        "is known to mislead there: it can make the field far too rough, or fail to converge."
    )
    return Check("approximation", problem, 'Use the default, method="variational".')


def _hyperparameters(optimum: Optimum, parameters: Parameters) -> Check:
    """Vague field parameters give the intercepts heavy tails, most of all with several components or binary states."""
    assert optimum.field is not None
    latent, errors = optimum.field.latent, optimum.estimates.se
    first, reach = len(parameters) - len(latent.parameters), latent.reach_place(len(parameters))
    is_hard = len(latent.components) > 1 or optimum.states is not None
    limits = dict.fromkeys(range(first, len(parameters)), _LOOSE * (1 if is_hard else 3))
    if optimum.marginals is not None:
        # Integrating out a vague ρ or range is enough, unless σ is loose as well and trades with it.
        limits |= {first: _LOOSE_TOGETHER} if errors[reach] > limits[reach] else {}
        del limits[reach]
    elif optimum.method == "variational":
        limits[reach] = _LOOSE
    names = [parameters.names[place] for place, most in limits.items() if most < errors[place] < np.inf]
    problem = (
        f"The data say little about {listing(names)}. This fit takes that as nearly known, so "
        "the intercepts' intervals may be too narrow."
    )
    return Check.of("certainty", bool(names) and optimum.sample is None, problem, 'For those, use method="mcmc".')


def _collapse(optimum: Optimum, parameters: Parameters) -> Check:
    errors = zip(parameters.names, optimum.estimates.se, strict=True)
    names = [name for name, se in errors if name.endswith("field.sigma") and _VAGUE < se < np.inf]
    if not names:
        return Check("field")
    problem = f"The data cannot tell {listing(names)} from 0, so they say little about that field."
    return Check("field", problem, "The other estimates allow for it. A model without it may do as well.")


def _range(optimum: Optimum, parameters: Parameters) -> Check:
    assert optimum.field is not None
    if "field.range" not in parameters.names:
        return Check("range")
    latent, found = optimum.field.latent, np.exp(optimum.estimates.values[parameters.names.index("field.range")])
    if found < 2 * latent.basis.spacing:
        problem = (
            f"The field's range ({found:.3g}) is under twice the mesh's spacing ({latent.basis.spacing:.3g}), "
            "so its range and SD are distorted."
        )
        return Check("range", problem, f"Use a finer mesh, such as Matern(spacing={latent.basis.spacing / 2:.2g}).")
    if found > 2 * latent.width:
        problem = (
            f"The field's range ({found:.3g}) is over twice the width of the study ({latent.width:.3g}), "
            "so the field is hard to tell from the intercept and a trend."
        )
        return Check("range", problem, "Add the coordinates as covariates, or give field.range a prior.")
    return Check("range")
