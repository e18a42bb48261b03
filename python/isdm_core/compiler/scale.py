"""Whether the surveys tell how many animals there are, or only where there are more of them."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..arrays import Floats
from ..design.groups import ParameterGroup, Submodel
from ..design.parameters import Parameters
from ..sources.base import Survey
from ..sources.terms import Block, Scale


@dataclass(frozen=True)
class Scaling:
    """The likelihood's blocks and the starting values, once it is settled what sets the scale of intensity."""

    blocks: list[Block]
    start: Floats
    """These are the starting values, on the link scale."""
    held: dict[int, float]
    """This coefficient is held so that one source's factor is 1, if any must be."""
    relative: str | None
    """These words say why intensity is only relative, if it is."""
    clashing: list[str]
    """These sources set the scale in an arbitrary unit, although another source sets it too."""
    setters: list[str]
    """The main intensity is in the unit of these sources."""
    relative_by_submodel: dict[Submodel, str | None]
    """This gives `relative` for every surface of intensity, including those of correlated sources."""


def settle(surveys: Mapping[str, Survey], main: Submodel, parameters: Parameters, fixed: Collection[int]) -> Scaling:
    """Decide which sources set the scale of each surface of intensity, and find starting values to match."""
    levels = {group: group.start for group in parameters.groups}
    scalings = {}
    for intensity in dict.fromkeys(survey.context.intensity for survey in surveys.values() if survey.scale):
        scales = {
            name: survey.scale
            for name, survey in surveys.items()
            if survey.scale and survey.context.intensity is intensity
        }
        scalings[intensity] = _settle(scales, intensity, parameters, fixed, levels)
    start = np.zeros(len(parameters))
    for group, coefficients in parameters.groups.items():
        if coefficients.constant is not None:
            start[coefficients.indices] = levels[group] * coefficients.constant
    held = {index: value for each in scalings.values() for index, value in each.held.items()}
    factors = {parameters.owners[index] for index in held}
    blocks = [block for survey in surveys.values() for block in survey.blocks_with(factors)]
    first = scalings.get(main, _Settled({}, None, [], []))
    relative = {intensity: each.relative for intensity, each in scalings.items()}
    return Scaling(blocks, start, held, first.relative, first.clashing, first.setters, relative)


@dataclass(frozen=True)
class _Settled:
    held: dict[int, float]
    relative: str | None
    clashing: list[str]
    setters: list[str]


def _settle(
    scales: Mapping[str, Scale],
    intensity: Submodel,
    parameters: Parameters,
    fixed: Collection[int],
    levels: dict[ParameterGroup, float],
) -> _Settled:
    """Settle the scale of one surface, and write the level at which each predictor starts into `levels`."""

    def level(group: ParameterGroup | None) -> list[int]:
        """Return the coefficients that together add a constant to the predictor."""
        if group is None or (each := parameters.groups[group]).constant is None:
            return []
        return [each.first + int(k) for k in np.flatnonzero(np.abs(each.constant * each.sizes) > 1e-6)]

    def is_free(group: ParameterGroup | None) -> bool:
        return bool(level(group)) and not any(index in fixed for index in level(group))

    known = [name for name, scale in scales.items() if not is_free(scale.factor)]
    absolute = [name for name in known if scales[name].kind == "absolute"]
    # A rate whose formula has no constant also sets the intercept, in a unit that means nothing.
    pinned = [name for name, scale in scales.items() if name in known or not all(map(level, scale.rates))]
    anchor = next(iter(absolute + pinned + list(scales)))
    held, relative = {}, None
    if not absolute and not any(index in fixed for index in level(intensity)):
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
        levels |= {group: rate - taken for group, rate in scale.rates.items()}
    clashing = [name for name in known if absolute and name not in absolute]
    return _Settled(held, relative, clashing, absolute or [anchor])
