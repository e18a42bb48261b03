"""Tables of results, with what it takes to join their rows to the user's own: columns, labels and coordinates."""

import numpy as np
import pandas as pd
import shapely

from ..api.fit import Fit, unwrap_fit
from ..space.argument_types import AreasLike
from ..space.periods import PERIOD
from ..space.polygon_tables import loaded
from ..space.supports import Supports


def _is_by_period(results: pd.DataFrame) -> bool:
    return results.index.nlevels > 1 and results.index.names[0] == PERIOD


def _labelled(results: pd.DataFrame, name: str) -> pd.DataFrame:
    """Return the results with this name for the labels of their rows, which follow any period."""
    if not _is_by_period(results):
        return results.rename_axis(name)
    periods, labels = results.index.get_level_values(0), results.index.droplevel(0).to_flat_index()
    return results.set_axis(pd.MultiIndex.from_arrays([periods, labels], names=[PERIOD, name]))


def beside(given: pd.DataFrame, results: pd.DataFrame) -> pd.DataFrame:
    """Return the results, followed by the columns of the table that they are for, which recur in each period."""
    carried = pd.DataFrame(given).select_dtypes(exclude="geometry")
    results = _labelled(results.drop(columns="name", errors="ignore"), "row")
    taken = (*results, *results.index.names)
    carried = carried.rename(columns=lambda name: f"given_{name}" if name in taken else name)
    carried = carried.iloc[np.resize(np.arange(len(carried)), len(results))]
    return pd.concat([results, carried.set_axis(results.index)], axis=1)


def occupancy_table(fit: Fit, areas: AreasLike | None) -> pd.DataFrame:
    if areas is not None:
        return beside(areas := loaded(areas), fit.occupancy(areas))
    model, surface = unwrap_fit(fit).model, unwrap_fit(fit).surface
    assert model.states is not None
    layout, frame = model.states.layout, model.region.frame

    def placed(table: pd.DataFrame, supports: Supports) -> pd.DataFrame:
        if supports.place is not None:
            xy = frame.back(shapely.get_coordinates(supports.middles()), None)
            table[["x", "y"]] = np.resize(xy, (len(table), 2))  # The same places recur in each period.
        return _labelled(table, "site")

    if layout.polygons is not None and (surface.is_mappable or not len(layout.unsurveyed)):
        return placed(fit.occupancy(), Supports.of(layout.polygons))
    tables = {name: placed(fit.occupancy(name), model.surveys[name].outcomes.supports) for name in layout.of_rows}
    return pd.concat(tables, names=["source"]) if len(tables) > 1 else next(iter(tables.values()))


def residual_table(fit: Fit) -> pd.DataFrame:
    """Return every source's residuals in one table, for a model with time."""
    tables = {
        name: table.set_axis(pd.MultiIndex.from_arrays([table.index.to_flat_index(), table[PERIOD]]))
        for name, table in unwrap_fit(fit).usual_residuals.items()
    }
    return pd.concat(tables).drop(columns=PERIOD).rename_axis(["source", "row", PERIOD])
