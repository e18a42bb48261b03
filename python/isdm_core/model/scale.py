"""Whether the surveys tell how many animals there are, or only where there are more of them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Floats
from ..sources.base import Survey
from .parameters import Parameters
from .terms import Block, Effects, Scale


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
    setters: list[str]
    """The sources whose unit the main intensity is in."""


def settle(surveys: Mapping[str, Survey], main: Effects, parameters: Parameters, fixed: Collection[int]) -> Scaling:
    """Each surface of intensity is settled by the sources that see it. Only the main one's can be relative."""
    levels = {effects: effects.start for effects in parameters.groups}
    scalings = {}
    for intensity in dict.fromkeys(survey.context.intensity for survey in surveys.values() if survey.scale):
        own = {
            name: survey.scale
            for name, survey in surveys.items()
            if survey.scale and survey.context.intensity is intensity
        }
        scalings[intensity] = _settle(own, intensity, parameters, fixed, levels)
    start = np.zeros(len(parameters))
    for effects, group in parameters.groups.items():
        if group.constant is not None:
            start[group.places] = levels[effects] * group.constant
    held = {place: value for each in scalings.values() for place, value in each.held.items()}
    factors = {parameters.owners[place] for place in held}
    blocks = [block for survey in surveys.values() for block in survey.blocks_with(factors)]
    first = scalings.get(main, _Settled({}, None, [], []))
    return Scaling(blocks, start, held, first.relative, first.clashing, first.setters)


@dataclass(frozen=True)
class _Settled:
    held: dict[int, float]
    relative: str | None
    clashing: list[str]
    setters: list[str]


def _settle(
    scales: Mapping[str, Scale],
    intensity: Effects,
    parameters: Parameters,
    fixed: Collection[int],
    levels: dict[Effects, float],
) -> _Settled:
    """Also writes the level at which each predictor starts into `levels`."""

    def level(effects: Effects | None) -> list[int]:
        """The coefficients that together add a constant to the predictor."""
        if effects is None or (group := parameters.groups[effects]).constant is None:
            return []
        return [group.first + int(k) for k in np.flatnonzero(np.abs(group.constant * group.sizes) > 1e-6)]

    def is_free(effects: Effects | None) -> bool:
        return bool(level(effects)) and not any(place in fixed for place in level(effects))

    pinned = [name for name, scale in scales.items() if not is_free(scale.factor)]
    absolute = [name for name in pinned if scales[name].kind == "absolute"]
    anchor = next(iter(absolute + pinned + list(scales)))
    held, relative = {}, None
    if not absolute and not any(place in fixed for place in level(intensity)):
        relative = "No source tells how many animals there are"
        if pinned:
            relative += f", since '{anchor}' is not a count over a known area"
        elif level(intensity):
            held = {level(scales[anchor].factor)[0]: 0.0}
            relative += f", so the factor of '{anchor}' is held at 1"

    levels[intensity] = scales[anchor].log_rate + np.log(2) * (scales[anchor].probability and not held)
    taken = levels[intensity] if level(intensity) else 0
    for name, scale in scales.items():
        if scale.factor is not None and name != anchor:
            probability = np.exp(np.clip(scale.log_rate - taken, -20, np.log(0.8)))
            levels[scale.factor] = special.logit(probability) if scale.probability else scale.log_rate - taken
        levels |= {effects: rate - taken for effects, rate in scale.rates.items()}
    clashing = [name for name in pinned if absolute and name not in absolute]
    return _Settled(held, relative, clashing, absolute or [anchor])
