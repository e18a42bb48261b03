"""New data from a model, and the record of what they were drawn from."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Bools
from ..compiler.model import CompiledModel, build
from ..compiler.occupancy import SiteStates
from ..compiler.specification import TrueValues
from ..errors import InputError, about
from ..sources.draw import Draw, Seed, generator
from .surface import Surface


def simulated(model: CompiledModel, params: Any, seed: Seed) -> CompiledModel:
    """Return the model with the same design and newly drawn latent effects and data."""
    parameters = model.parameters
    params = params["estimate"] if "estimate" in getattr(params, "columns", ()) else params
    given = parameters.given(params, "params")
    held = {index: value for index, value in model.scaling(()).held.items() if index not in given}
    if absent := [name for index, name in enumerate(parameters.names) if index not in given | held]:
        raise InputError(f"params has no value for {', '.join(absent)}. Give one for each of model.parameters.")
    values, rng = np.array([(given | held)[index] for index in range(len(parameters))]), generator(seed)
    latent = model.latent.draw(parameters, values, rng)
    draw = Draw(model.problem, values, latent, rng, frozenset(parameters.owners[index] for index in held))

    sources, occupancy, occupied = dict(model.sources), {}, {}
    if (states := model.states) is not None:
        occupancy["occupancy"], surveyed = _drawn_states(states, draw, Surface.exactly(model, values, latent))
        occupied = {name: surveyed[site] for name, site in states.layout.of_rows.items()}
    for name, survey in model.surveys.items():
        seen = replace(draw)
        if name in occupied:
            seen.occupied = occupied[name].astype(float)
            seen.drawn_states = pd.Series(
                occupied[name], survey.outcomes.supports.labelled(survey.outcomes.labels), name="occupied"
            )
        with about(name):
            sources[name] = survey.simulate(seen)
        if seen.drawn_states is not None:
            occupancy[name] = seen.drawn_states
    truth = TrueValues({name: float(value) for name, value in params.items()}, values, latent, occupancy)
    return build(replace(model.specification, sources=sources, truth=truth), progress=False)


def _drawn_states(states: SiteStates, draw: Draw, surface: Surface) -> tuple[pd.Series, Bools]:
    """Draw the state of every site whose covariates are known. Return those, and the surveyed sites' alone."""
    layout, chance = states.layout, np.full(len(states.layout.labels), np.nan)
    chance[layout.surveyed] = states.chance(draw)
    if (surface.is_mappable or layout.polygons is None) and len(others := layout.unsurveyed_in(surface.positions)):
        chance[others] = surface.occupancy(surface.each(*layout.nodes(others)))
    occupied = pd.Series(draw.rng.random(len(chance)) < chance, layout.labels, name="occupied")
    return occupied[np.isfinite(chance)], occupied.to_numpy()[layout.surveyed]
