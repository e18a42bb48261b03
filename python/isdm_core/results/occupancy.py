"""The probability that an area holds at least one animal."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..arrays import Floats, owners
from ..errors import InputError, about, suggestion
from ..io.tables import TABLE_SUFFIXES
from ..model.simulation import Draw
from ..progress import ProgressOption, using_threads
from .surface import Sums, Surface

if TYPE_CHECKING:
    from .fit import Fit


def occupancy(fit: "Fit", given: Any, progress: ProgressOption) -> pd.DataFrame:
    surface, surveys = fit._surface, fit.model._surveys
    if surface.relative:
        raise InputError(f"occupancy needs the number of animals, and this fit's is relative. {surface.relative}.")
    if not isinstance(given, str) or (given not in surveys and given.lower().endswith(tuple(TABLE_SUFFIXES))):
        sums, labels, _ = surface.sums_over(given, progress)
        return pd.DataFrame({"probability": _mean(surface, sums)(_any)}, labels)
    if given not in surveys:
        raise InputError(f"there is no source '{given}'. {suggestion(given, surveys)}")

    with about(given), using_threads():
        sites = surveys[given].sites
        if sites is None:
            raise InputError("its rows are not sites. Give polygons instead.")
        nodes = surveys[given].context.integral(sites.rows, sites.supports, surveyed=False).nodes
        mean = _mean(
            surface, surface.sums(nodes.cut, nodes.parts[0][1], owners(nodes.cut.node_offsets), len(sites.rows))
        )
        table = pd.DataFrame({"probability": mean(_any)}, sites.labels)
        if sites.given_data is not None:
            field = np.empty(0) if surface.field is None else surface.field.mean
            at = Draw(fit.model._compiled, surface.estimates.values, np.random.default_rng(0), frozenset(), field)
            table["given_data"] = mean(sites.given_data(at))
    return table


def _any(total: Floats) -> Floats:
    return -np.expm1(-total)


def _mean(surface: Surface, sums: Sums) -> Callable[[Callable[[Floats], Floats]], Floats]:
    """What averages a function of each total over that total's lognormal uncertainty."""
    in_field, in_parameters = surface.log_variances(sums)
    sd, steps = np.sqrt(in_field + in_parameters), np.linspace(-6, 6, 61)
    median, sd = sums.total * np.exp(-in_field / 2), np.where(np.isfinite(sd), sd, np.nan)
    weights = np.exp(-(steps**2) / 2) / np.exp(-(steps**2) / 2).sum()
    return lambda f: sum(
        (weight * f(median * np.exp((step * sd).clip(max=300))) for step, weight in zip(steps, weights, strict=True)),
        np.zeros(len(sd)),
    ).clip(0, 1)
