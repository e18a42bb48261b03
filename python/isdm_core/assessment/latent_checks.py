"""The checks of a fit with latent effects."""

import numpy as np

from ..errors import listing
from ..inference.task import MAX_BROAD_SHARE
from ..prediction.fitted import FittedModel
from .check import Check
from .term_checks import may_be_zero, term_checks

_MAX_WITHIN_SUM_VARIANCE = 0.4
"""In simulations with this variance within blocks, σ is about a tenth too small."""
_MAX_HYPERPARAMETER_SE = 0.5
"""Where the SE of a hyperparameter on its link's scale exceeds this, `benches/agreement.py` finds SEs down to half of
MCMC's.
"""
_MAX_LOG_SD_SE_BESIDE_VAGUE_RANGE = 0.25
"""An SD is confounded with a vague ρ or range, so beside one the SE of log σ has this lower limit."""


def latent_checks(fit: FittedModel) -> list[Check]:
    if fit.optimum.latent is None:
        return []
    of_fields = [_collapse(fit), _range(fit)] if fit.model.latent.fields else []
    return [_approximation(fit), _hyperparameters(fit), *of_fields, *term_checks(fit)]


def _approximation(fit: FittedModel) -> Check:
    """Check whether the engine's approximation is known to mislead, as it can where rows sum over many cells."""
    optimum, surveys, fields = fit.optimum, fit.model.surveys, fit.model.latent.fields
    shares = zip(fit.scaling.blocks, optimum.broad_sum_shares, strict=True)
    broad = [block for block, share in shares if share > MAX_BROAD_SHARE]
    names = [name for name, survey in surveys.items() if any(block in broad for block in survey.all_blocks)]
    caution = (
        "The field's posterior is far from normal, so a steadier and rougher variational fit was used. "
        "The field's SD and the widths of intervals may be too small."
    )
    if optimum.method == "variational" and names and optimum.within_sum_variance > _MAX_WITHIN_SUM_VARIANCE:
        problem = (
            f"The field varies greatly within single rows of {listing(names)}. The variational fit then tends to "
            "make field.sigma too small, and its interval too narrow."
        )
        coarser = "larger cells" if all(field.elements_per_node == 1 for field in fields) else "a coarser mesh"
        is_poisson = any(getattr(surveys[name].context.source, "family", None) == "poisson" for name in names)
        finest = ', or family="negative-binomial" for the finest variation' * is_poisson
        remedy = f'Use method="mcmc", or {coarser}{finest}.'
        return Check("approximation", f"{problem} {caution}" if optimum.dropped_negative_curvature else problem, remedy)
    if optimum.method == "variational" and optimum.dropped_negative_curvature:
        return Check("approximation", caution, 'Confirm it with method="mcmc".')
    if optimum.method != "laplace" or not names:
        return Check("approximation")
    problem = (
        f"The rows of {listing(names)} each sum the field over several cells or triangles. Laplace's approximation "
        "is known to mislead there: it can make the field far too rough, or fail to converge."
    )
    return Check("approximation", problem, 'Use the default, method="variational".')


def _hyperparameters(fit: FittedModel) -> Check:
    """Find the hyperparameters that are so vague that the intercepts' intervals may be too narrow.

    The limit is stricter with several components or with binary states, where the intercepts' tails are heaviest.
    The covariances of random effects and smooths have checks of their own, and a field's shape moves no intercept.
    """
    optimum, parameters, latent = fit.optimum, fit.model.parameters, fit.model.latent
    judged = [each for effect in latent.effects for each in effect.structure.hyperparameters if each.sets_reach]
    judged += [each for field in latent.fields for each in field.covariance.hyperparameters]
    errors = {each: optimum.estimates.se[parameters.index(each)] for each in latent.hyperparameters if each in judged}
    is_hard = sum(len(field.targets) for field in latent.fields) > 1 or optimum.states is not None
    limits = dict.fromkeys(errors, _MAX_HYPERPARAMETER_SE * (1 if is_hard else 3))
    surface = [latent[component.effect] for component in fit.model.main.latent]
    for each in (each for each in errors if each.sets_reach):
        is_integrated = optimum.marginals is not None and optimum.marginals.integrated == parameters.index(each)
        # Totals and maps do not use the mixture. They need it less if the effect is in them, where its level offsets
        # the intercept. Integrating out a vague ρ or range is then enough, unless σ is vague too.
        if is_integrated and any(each in effect.hyperparameters for effect in surface):
            if errors[each] > limits.pop(each):
                sds = (effect.covariance.sds[0] for effect in latent.effects if each in effect.hyperparameters)
                limits |= dict.fromkeys(filter(errors.__contains__, sds), _MAX_LOG_SD_SE_BESIDE_VAGUE_RANGE)
        elif optimum.method == "variational":
            limits[each] = _MAX_HYPERPARAMETER_SE
    names = [each.name for each, most in limits.items() if most < errors[each] < np.inf]
    problem = (
        f"The data say little about {listing(names)}. This fit takes that as nearly known, so "
        "the intercepts' intervals may be too narrow."
    )
    return Check.of("certainty", bool(names) and optimum.sample is None, problem, 'For those, use method="mcmc".')


def _collapse(fit: FittedModel) -> Check:
    """Find the fields' SDs that the data cannot tell from 0."""
    names = [sd.name for field in fit.model.latent.fields for sd in field.covariance.sds if may_be_zero(fit, sd)]
    problem = f"The data cannot tell {listing(names)} from 0, so they say little about that field."
    return Check.of(
        "field", bool(names), problem, "The other estimates allow for it. A model without it may do as well."
    )


def _range(fit: FittedModel) -> Check:
    """Find the ranges that are too short for their meshes, or too long for the study."""
    problems, remedies = [], []
    # Fields that share a range share a mesh too.
    ranges = {
        each: field for field in fit.model.latent.fields for each in field.hyperparameters if each.role == "range"
    }
    for each, field in ranges.items():
        found, spacing = np.exp(fit.optimum.estimates.values[fit.model.parameters.index(each)]), field.basis.spacing
        subject = f"The field's range ({found:.3g})" if each.name == "field.range" else f"{each.name} ({found:.3g})"
        ratios = [fit.model.parameters.index(other) for other in field.hyperparameters if other.role == "anisotropy"]
        short = found / np.exp(np.abs(fit.optimum.estimates.values[ratios]).sum() / 2)
        if short < 2 * spacing:
            subject += f", which is {short:.3g} along its short axis," * bool(ratios)
            problems.append(
                f"{subject} is under twice the mesh's spacing ({spacing:.3g}), so its range and SD are distorted."
            )
            remedies.append(f"Use a finer mesh, such as Matern(spacing={spacing / 2:.2g}).")
        elif found > 2 * field.study_width:
            problems.append(
                f"{subject} is over twice the width of the study ({field.study_width:.3g}), so the field is hard to "
                "tell from the intercept and a trend."
            )
            remedies.append(f"Add the coordinates as covariates, or give {each.name} a prior.")
    return Check("range", " ".join(problems), " ".join(remedies))
