"""The probability that a site or an area is occupied."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..compiler.sites import SiteLayout
from ..errors import InputError, about, suggestion
from ..io.tables import TABLE_SUFFIXES
from ..progress import ProgressOption, using_threads
from ..sources.draw import Draw
from .areas import names_of
from .draws import best_guess, kept_draws
from .fitted import FittedModel
from .posterior import Sums
from .totals import sums_over


def occupancy(fit: FittedModel, given: Any, progress: ProgressOption) -> pd.DataFrame:
    """Return the table of `Fit.occupancy`."""
    surface, surveys = fit.surface, fit.model.surveys
    if surface.relative:
        raise InputError(f"occupancy needs the number of animals, and this fit's is relative. {surface.relative}.")
    is_source = isinstance(given, str) and (
        given in fit.model.sources or not given.lower().endswith(tuple(TABLE_SUFFIXES))
    )
    if not is_source and (given is not None or not surface.link):
        # The chance of an animal is not linear in Λ, so the mean over levels must come after it.
        by_period, areas = sums_over(replace(surface, has_one_level=not surface.link), given, progress)
        tables = (pd.DataFrame({"probability": surface.occupancy(each)}, areas.labels) for each in by_period)
        table = surface.stacked(list(map(areas.with_names, tables)))
        return table.droplevel(-1) if surface.periods and given is None else table
    if is_source and given not in fit.model.sources:
        raise InputError(f"there is no source '{given}'. {suggestion(given, surveys)}")
    if is_source and (given not in surveys or given in fit.model.specification.fusion.correlated):
        raise InputError(f"'{given}' does not share the model's occupancy. Give its polygons instead.")
    with using_threads():
        if surface.link and fit.model.left_out:
            raise InputError("a fold's fit has not seen every site. Fit the whole model for the sites' occupancy.")
        if fit.model.states is not None:
            return _of_states(fit, fit.model.states.layout, given)
        with about(given):
            sites = surveys[given].sites
            if sites is None or not sites.has_abundance:
                raise InputError("its rows are not sites. Give polygons instead.")
            nodes = surveys[given].context.integral(sites.rows, sites.supports, surveyed=False).nodes
            sums = surface.each(nodes.cut, nodes.values)
            table = pd.DataFrame({"probability": surface.occupancy(sums)}, sites.supports.labelled(sites.labels))
            if sites.given_data is not None:
                table["given_data"] = _given_data(fit, sites.given_data, sums)
            return table


def _given_data(fit: FittedModel, conditional: Callable[[Draw], Callable[[Floats], Floats]], sums: Sums) -> Floats:
    """Return the posterior mean of each site's probability of being occupied, given its Λ and its own records."""
    if fit.optimum.sample is None:
        return fit.surface.posterior.totals(sums).expected_probability(conditional(best_guess(fit)))
    each = zip(kept_draws(fit), sums.draws.T, strict=True)
    return sum((conditional(draw)(total) for draw, total in each), np.zeros(len(sums.draws))) / sums.draws.shape[1]


def _of_states(fit: FittedModel, layout: SiteLayout, source: str | None) -> pd.DataFrame:
    """Return an occupancy model's probabilities for a source's rows, or for all the sites."""
    surface, arguments = fit.surface, fit.model.arguments
    chance = surface.occupancy(surface.each(*layout.nodes(layout.surveyed)))
    table = pd.DataFrame({"probability": chance, "given_data": fit.optimum.states}).clip(0, 1)
    if source is not None:
        outcomes = fit.model.surveys[source].outcomes
        return table.iloc[layout.of_rows[source]].set_axis(outcomes.supports.labelled(outcomes.labels))
    table = table.set_axis(layout.surveyed)
    if len(others := layout.unsurveyed_in(surface.positions)):
        if layout.polygons is not None:
            surface.require_layers()
        chance = surface.occupancy(surface.each(*layout.nodes(others)))
        table = pd.concat([table, pd.DataFrame({"probability": chance, "given_data": chance}, others)]).sort_index()
    if (names := names_of(arguments.site_cells)) is not None:
        table = table.assign(name=names[table.index % len(names)])
    return table.set_axis(layout.labels[table.index])
