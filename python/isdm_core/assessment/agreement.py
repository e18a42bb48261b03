"""Whether the sources that share a surface agree on it, by a score test of each one on each coefficient."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import special

from ..arrays import Floats
from ..errors import listing
from ..prediction.draws import few_draws
from ..prediction.fitted import FittedModel
from ..sources.base import Survey
from ..sources.draw import Draw
from .check import Check
from .scores import own_likelihoods

_FAMILYWISE_LEVEL = 0.005
"""This is the significance level of all the tests together, by Bonferroni's correction.

Each test is conservative, since the source has already pulled the estimate its way.
"""
_MIN_PREDICTOR_SHIFT = 0.1
"""A difference matters if it moves the predictor by this much for one SD of a term, or the level by twice this."""
_DIFFERENCE_STEP = 1e-3
"""Scores and information are found by finite differences with this step, on the internal scale."""


def agreement(fit: FittedModel) -> Check:
    model = fit.model
    sharing = {name: survey for name, survey in model.surveys.items() if survey.context.intensity is model.main}
    draws = few_draws(fit) if len(sharing) > 1 else []
    tests = [(name, *test) for name, survey in sharing.items() if draws for test in _score_tests(fit, survey, draws)]
    critical_z = -special.ndtri(_FAMILYWISE_LEVEL / 2 / max(1, len(tests)))
    disagreements = [
        f"'{name}' wants a {'higher' if z > 0 else 'lower'} {model.parameters.names[index]} (z = {z:.1f})"
        for name, index, z, shift in tests
        if abs(z) > critical_z and abs(shift) > _MIN_PREDICTOR_SHIFT
    ]
    remedy = (
        "Check each source's units and support. Give the doubtful one that term in its own bias or detection "
        f'formula, or {"add a field and give it " * (not model.latent.fields)}fusion="correlation".'
    )
    return Check.of("agreement", bool(disagreements), f"The sources disagree: {listing(disagreements)}.", remedy)


def _score_tests(fit: FittedModel, survey: Survey, draws: Sequence[Draw]) -> Iterator[tuple[int, float, float]]:
    """Yield, for each coefficient, its index, the z of the source's score, and how far the source would move it."""
    estimates, group = fit.optimum.estimates, fit.surface.coefficients

    def rows(step: Floats) -> Floats:
        """Return the log-likelihood of each of the source's rows, with the parameters moved along `step`."""
        moved = (replace(draw, parameters=draw.parameters + _DIFFERENCE_STEP * step) for draw in draws)
        return np.mean([own_likelihoods(survey, draw) for draw in moved], axis=0)

    def along(step: Floats) -> tuple[Floats, float, float]:
        """Return each row's score along `step`, the observed information, and the rise in the log-likelihood."""
        up, down = rows(step), rows(-step)
        return (
            (up - down) / (2 * _DIFFERENCE_STEP),
            float(np.sum(2 * at_estimates - up - down)) / _DIFFERENCE_STEP**2,
            float(np.sum(up - at_estimates)),
        )

    def tested(score: Floats, information: float) -> tuple[float, float]:
        # The empirical variance of the rows' scores replaces the information where they are overdispersed.
        variance = max(information, len(score) * float(score.var()), 1e-3)
        return score.sum() / np.sqrt(variance), score.sum() / max(information, 1e-3)

    axes = fit.model.parameters.to_link_scale.T
    level, at_estimates = axes[group.intercepts].sum(axis=0), rows(0 * estimates.values)
    level_score, level_information, level_rise = along(level)
    for index in (index for index in group.intercepts if estimates.free[index]):
        z, shift = tested(level_score, level_information)
        yield index, z, shift / 2
    for index in (index for index in group.columns if estimates.free[index]):
        score, information, rise = along(axes[index])
        if level_information > 1e-3:  # a slope is judged about the source's own mean of the term
            joint_rise = float(np.sum(rows(axes[index] + level) - at_estimates))
            crossed = (rise + level_rise - joint_rise) / _DIFFERENCE_STEP**2
            score = score - crossed / level_information * level_score
            information -= crossed**2 / level_information
        yield index, *tested(score, information)
