"""The probability that a site or an area is occupied."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..arrays import Floats, Values, owners
from ..errors import InputError, about, suggestion
from ..io.tables import TABLE_SUFFIXES
from ..progress import ProgressOption, using_threads
from ..sources.base import Sites
from ..space.quadrature import Cut
from .surface import Sums, Surface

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
        sums, labels, _ = surface.sums_over(given, progress)
        return pd.DataFrame({"probability": surface.probability(sums)}, labels)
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
            sums = _each(surface, nodes.cut, nodes.parts[0][1])
            table = pd.DataFrame({"probability": surface.probability(sums)}, sites.labels)
            return table if sites.given_data is None else table.assign(given_data=_given_data(fit, sites, sums))


def _each(surface: Surface, nodes: Cut, values: Values) -> Sums:
    return surface.sums(nodes, values, owners(nodes.node_offsets), nodes.supports)


def _given_data(fit: "Fit", sites: Sites, sums: Sums) -> Floats:
    surface, sample, conditional = fit._surface, fit._optimum.sample, sites.given_data
    assert conditional is not None

    if sample is None:
        field = np.empty(0) if surface.field is None else surface.field.mean
        return surface.mean_of(conditional(fit._at(surface.estimates.values, field)), sums)
    each = zip(sample.kept, sample.fields, sums.total.T, strict=True)
    return sum((conditional(fit._at(linear, field))(total) for linear, field, total in each), 0 * sums.coherent) / len(
        sample.kept
    )


def _of_states(fit: "Fit", source: str | None) -> pd.DataFrame:
    """For an occupancy model: of a source's rows, or of all the sites."""
    model: Any = fit.model
    surface, layout = fit._surface, model._layout
    table = pd.DataFrame(
        {"probability": surface.probability(_each(surface, *layout.nodes())), "given_data": fit._optimum.states}
    )
    table = table.clip(0, 1)
    if source is not None:
        return table.iloc[layout.of_rows[source]].set_axis(model._surveys[source].outcomes.labels)
    table = table.set_axis(layout.surveyed)
    if len(others := layout.unsurveyed):
        surface.require_layers()
        chance = surface.probability(_each(surface, *layout.nodes(others)))
        table = pd.concat([table, pd.DataFrame({"probability": chance, "given_data": chance}, others)]).sort_index()
    return table.set_axis(layout.labels)
