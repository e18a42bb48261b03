"""The checks of random effects and smooths."""

import numpy as np

from ..design.effects import SmoothEffect
from ..design.groups import Hyperparameter
from ..errors import listing
from ..prediction.effect_tables import smooth_curve, wiggly_degrees_of_freedom
from ..prediction.fitted import FittedModel
from .check import Check

_SE_OF_ABSENT_EFFECT = 0.65
"""Above this SE of log σ, an effect may be absent. That SE is 0.7 to 1 where only the prior keeps σ from 0."""
_LEAST_LEVELS = 5
"""An SD from fewer levels than this is known to no better than a factor of 2, and tends to be too small."""
_MOST_SHARE_OF_BASIS = 0.85
"""A curve that uses more than this share of its wiggly part's degrees of freedom is held back by its basis."""


def term_checks(fit: FittedModel) -> list[Check]:
    latent = fit.model.latent
    checks = [_absent(fit)] if latent.random_effects or latent.smooths else []
    return checks + ([_levels(fit)] if latent.random_effects else []) + ([_basis(fit)] if latent.smooths else [])


def may_be_zero(fit: FittedModel, sd: Hyperparameter) -> bool:
    """Say whether the data cannot tell an SD from 0. One that has run all the way there has the check `limits`."""
    return bool(_SE_OF_ABSENT_EFFECT < fit.optimum.estimates.se[fit.model.parameters.index(sd)] < np.inf)


def _absent(fit: FittedModel) -> Check:
    latent = fit.model.latent
    sds = [sd for effect in latent.random_effects if effect.surveyed >= _LEAST_LEVELS for sd in effect.covariance.sds]
    sds += [effect.covariance.sds[0] for effect in latent.smooths if not _bends(fit, effect)]
    doubts = [f"{sd.name} from 0, at which {sd.limit}" for sd in sds if may_be_zero(fit, sd)]
    remedy = "A model without it may do as well. The intervals of its own levels or curve may be too narrow."
    return Check.of("effects", bool(doubts), f"The data cannot tell {', nor '.join(doubts)}.", remedy)


def _bends(fit: FittedModel, effect: SmoothEffect) -> bool:
    """Say whether the 95% band of a smooth's wiggly part leaves out 0 anywhere."""
    band = smooth_curve(fit, effect, 0.95, with_line=False)
    return bool(((band["lower"] > 0) | (band["upper"] < 0)).any())


def _levels(fit: FittedModel) -> Check:
    parameters, free = fit.model.parameters, fit.optimum.estimates.free
    few = [
        f"{effect.name} has only {effect.surveyed} levels"
        for effect in fit.model.latent.random_effects
        if effect.surveyed < _LEAST_LEVELS and any(free[parameters.index(sd)] for sd in effect.covariance.sds)
    ]
    problem = f"{listing(few)}, too few to estimate an SD well, so intervals that depend on it may be too narrow."
    return Check.of("levels", bool(few), problem, "Use fixed classes instead, as in C(g), or give the SD a prior.")


def _basis(fit: FittedModel) -> Check:
    problems, remedies = [], []
    for effect in fit.model.latent.smooths:
        smooth, edf = effect.smooth, max(wiggly_degrees_of_freedom(fit, effect))
        if edf > _MOST_SHARE_OF_BASIS * smooth.basis.size and smooth.k < smooth.largest_k:
            problems.append(
                f"{effect.name} uses {edf / smooth.basis.size:.0%} of the freedom to bend that k={smooth.k} gives it, "
                "so the true curve may bend more."
            )
            remedies.append(f"Fit {smooth.label} again with k={min(2 * smooth.k, smooth.largest_k)}, and compare.")
    return Check("smooths", " ".join(problems), " ".join(remedies))
