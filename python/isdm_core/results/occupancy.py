"""The probability that a site or an area is occupied."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..arrays import Floats
from ..assessment.plausible import best_guess, kept_draws
from ..errors import InputError, about, suggestion
from ..io.tables import TABLE_SUFFIXES
from ..model.simulation import Draw
from ..progress import ProgressOption, using_threads
from .places import names_of
from .surface import Sums

if TYPE_CHECKING:
    from .fit import Fit


def occupancy(fit: "Fit", given: Any, progress: ProgressOption) -> pd.DataFrame:
    surface, surveys = fit._surface, fit.model._surveys
    if surface.relative:
        raise InputError(f"occupancy needs the number of animals, and this fit's is relative. {surface.relative}.")
    is_source = isinstance(given, str) and (
        given in fit.model.sources or not given.lower().endswith(tuple(TABLE_SUFFIXES))
    )
    if not is_source and (given is not None or not surface.link):
        sums, areas = surface.sums_over(given, progress)
        return areas.with_names(pd.DataFrame({"probability": surface.probability(sums)}, areas.labels))
    if is_source and given not in fit.model.sources:
        raise InputError(f"there is no source '{given}'. {suggestion(given, surveys)}")
    if is_source and (given not in surveys or given in fit.model._fusion.correlated):
        raise InputError(f"'{given}' does not share the model's occupancy. Give its polygons instead.")
    with using_threads():
        if surface.link and fit.model._left_out:
            raise InputError("a fold's fit has not seen every site. Fit the whole model for the sites' occupancy.")
        if surface.link:
            return _of_states(fit, given)
        with about(given):
            sites = surveys[given].sites
            if sites is None:
                raise InputError("its rows are not sites. Give polygons instead.")
            nodes = surveys[given].context.integral(sites.rows, sites.supports, surveyed=False).nodes
            sums = surface.each(nodes.cut, nodes.parts[0][1])
            table = pd.DataFrame({"probability": surface.probability(sums)}, sites.labels)
            if sites.given_data is not None:
                table["given_data"] = _given_data(fit, sites.given_data, sums)
            return table


def _given_data(fit: "Fit", conditional: Callable[[Draw], Callable[[Floats], Floats]], sums: Sums) -> Floats:
    if fit.method != "mcmc":
        return fit._surface.mean_of(conditional(best_guess(fit)), sums)
    each = zip(kept_draws(fit), sums.total.T, strict=True)
    return sum((conditional(draw)(total) for draw, total in each), np.zeros(len(sums.total))) / sums.total.shape[1]


def _of_states(fit: "Fit", source: str | None) -> pd.DataFrame:
    """For an occupancy model: of a source's rows, or of all the sites."""
    model: Any = fit.model
    surface, layout = fit._surface, model._layout
    chance = surface.probability(surface.each(*layout.nodes()))
    table = pd.DataFrame({"probability": chance, "given_data": fit._optimum.states}).clip(0, 1)
    if source is not None:
        return table.iloc[layout.of_rows[source]].set_axis(model._surveys[source].outcomes.labels)
    table = table.set_axis(layout.surveyed)
    if len(others := layout.unsurveyed):
        surface.require_layers()
        chance = surface.probability(surface.each(*layout.nodes(others)))
        table = pd.concat([table, pd.DataFrame({"probability": chance, "given_data": chance}, others)]).sort_index()
    names = names_of(getattr(model.field, "_cells", None) if model.sites is None else model.sites)
    return table.set_axis(layout.labels) if names is None else table.set_axis(layout.labels).assign(name=names)
