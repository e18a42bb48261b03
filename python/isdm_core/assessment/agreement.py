"""Whether the sources that share a surface agree on it, by a score test of each one on each coefficient."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from ..arrays import Floats
from ..errors import listing
from ..results.check import Check
from ..sources.base import Survey
from .plausible import few_draws
from .scores import own_likelihoods

if TYPE_CHECKING:
    from ..results.fit import Fit

_UNLIKELY = 0.005
"""For all the tests together. Each is conservative, since the source has already pulled the estimate its way."""
_MATERIAL = 0.1
"""The least difference that matters, in the predictor for one SD of a term. For the level it is twice this."""
_STEP = 1e-3


def agreement(fit: "Fit") -> Check:
    model = fit.model
    sharing = {name: survey for name, survey in model._surveys.items() if survey.context.intensity is model._main}
    pulls = [(name, *pull) for name, survey in sharing.items() if len(sharing) > 1 for pull in _pulls(fit, survey)]
    least = -special.ndtri(_UNLIKELY / 2 / max(1, len(pulls)))
    wishes = [
        f"'{name}' wants a {'higher' if z > 0 else 'lower'} {model.parameters[place]} (z = {z:.1f})"
        for name, place, z, shift in pulls
        if abs(z) > least and abs(shift) > _MATERIAL
    ]
    remedy = (
        "Check each source's units and support. Give the doubtful one that term in its own bias or detection "
        f'formula, or {"add a field and give it " * (model.field is None)}fusion="correlation".'
    )
    return Check.of("agreement", bool(wishes), f"The sources disagree: {listing(wishes)}.", remedy)


def _pulls(fit: "Fit", survey: Survey) -> Iterator[tuple[int, float, float]]:
    """For each coefficient: its place, the z of the source's score, and how far the source would move it."""
    estimates, group, draws = fit._optimum.estimates, fit._surface.coefficients, few_draws(fit)

    def rows(step: Floats) -> Floats:
        moved = (replace(draw, linear=draw.linear + _STEP * step) for draw in draws)
        return np.mean([own_likelihoods(survey, draw) for draw in moved], axis=0)

    def along(step: Floats) -> tuple[Floats, float, float]:
        """Each row's score, the information, and the rise in the total."""
        up, down = rows(step), rows(-step)
        return (up - down) / (2 * _STEP), float(np.sum(2 * here - up - down)) / _STEP**2, float(np.sum(up - here))

    def tested(score: Floats, information: float) -> tuple[float, float]:
        # The rows' own variance takes over where they are overdispersed.
        variance = max(information, len(score) * float(score.var()), 1e-3)
        return score.sum() / np.sqrt(variance), score.sum() / max(information, 1e-3)

    axes = fit._parameters.to_linear.T
    level, here = axes[group.intercepts].sum(axis=0), rows(0 * estimates.values)
    level_score, level_information, level_rise = along(level)
    for place in (place for place in group.intercepts if estimates.free[place]):
        z, shift = tested(level_score, level_information)
        yield place, z, shift / 2
    for place in (place for place in group.columns if estimates.free[place]):
        score, information, rise = along(axes[place])
        if level_information > 1e-3:  # a slope is judged about the source's own mean of the term
            crossed = (rise + level_rise - float(np.sum(rows(axes[place] + level) - here))) / _STEP**2
            score = score - crossed / level_information * level_score
            information -= crossed**2 / level_information
        yield place, *tested(score, information)
