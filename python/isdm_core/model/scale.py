"""Whether the surveys tell how many animals there are, or only where there are more of them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Floats
from ..sources.base import Survey
from .parameters import Parameters
from .terms import Block, Effects


@dataclass(frozen=True)
class Scaling:
    blocks: list[Block]
    start: Floats
    """Starting values on the linear scale."""
    held: dict[int, float]
    """The coefficient that is held so that one source's factor is 1, if any must be."""
    relative: str | None
    """Why intensity is only relative, if it is."""
    clashing: list[str]
    """Sources that set the scale in an arbitrary unit, although another source sets it too."""


def settle(
    surveys: Mapping[str, Survey], intensity: Effects, parameters: Parameters, fixed: Collection[int]
) -> Scaling:
    def level(effects: Effects | None) -> list[int]:
        """The coefficients that together add a constant to the predictor."""
        if effects is None or (group := parameters.groups[effects]).constant is None:
            return []
        return [group.first + int(k) for k in np.flatnonzero(np.abs(group.constant * group.sizes) > 1e-6)]

    def is_free(effects: Effects | None) -> bool:
        return bool(level(effects)) and not any(place in fixed for place in level(effects))

    pinned = [name for name, survey in surveys.items() if not is_free(survey.scale.factor)]
    absolute = [name for name in pinned if surveys[name].scale.kind == "absolute"]
    anchor = next(iter(absolute + pinned + list(surveys)))
    held, relative = {}, None
    if not absolute and not any(place in fixed for place in level(intensity)):
        relative = "No source tells how many animals there are"
        if pinned:
            relative += f", since '{anchor}' is not a count over a known area"
        elif level(intensity):
            held = {level(surveys[anchor].scale.factor)[0]: 0.0}
            relative += f", so the factor of '{anchor}' is held at 1"

    levels = {effects: effects.start for effects in parameters.groups}
    levels[intensity] = surveys[anchor].scale.log_rate
    if surveys[anchor].scale.probability and not held:
        levels[intensity] += np.log(2)
    for name, survey in surveys.items():
        if survey.scale.factor is not None and name != anchor:
            excess = survey.scale.log_rate - (levels[intensity] if level(intensity) else 0)
            probability = np.exp(np.clip(excess, -20, np.log(0.8)))
            levels[survey.scale.factor] = special.logit(probability) if survey.scale.probability else excess
    for survey in surveys.values():
        levels |= {
            effects: rate - (levels[intensity] if level(intensity) else 0)
            for effects, rate in survey.scale.rates.items()
        }
    start = np.zeros(len(parameters))
    for effects, group in parameters.groups.items():
        if group.constant is not None:
            start[group.places] = levels[effects] * group.constant

    blocks = [
        block
        for name, survey in surveys.items()
        for block in (survey.scale.when_held if held and name == anchor and survey.scale.when_held else survey.blocks)
    ]
    return Scaling(blocks, start, held, relative, [name for name in pinned if absolute and name not in absolute])
