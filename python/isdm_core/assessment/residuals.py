"""Randomised quantile residuals (Dunn and Smyth 1996), and tests of them and of the distances."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike
from scipy import special, stats

from ..arrays import Floats
from ..errors import InputError
from ..prediction.draws import best_guess, one_draw
from ..prediction.fitted import FittedModel
from ..progress import using_threads
from ..sources.base import Survey
from ..sources.distance.distribution import DistanceDistribution
from ..sources.draw import Draw, Seed, generator
from ..space.periods import PERIOD

_MIN_TAIL_PROBABILITY = 1e-15
"""Quantiles are kept this far from 0 and 1, so no residual is beyond about ±8."""
BY_PERIOD = "periods: chi-square"
_MIN_EXPECTED_IN_BAND = 2.0
"""For the chi-square test of distances, bands are merged until each expects this many sightings."""


def all_residuals(fit: FittedModel, seed: Seed) -> dict[str, pd.DataFrame]:
    """Return each source's residuals, using streams spawned from the seed, whose own may have simulated the data."""
    first, *others = generator(seed).spawn(1 + len(fit.model.surveys))
    with using_threads():
        draw, surveys = one_draw(fit, first), zip(fit.model.surveys.items(), others, strict=True)
        return {name: _residuals(survey, replace(draw, rng=rng)) for (name, survey), rng in surveys}


def _residuals(survey: Survey, draw: Draw) -> pd.DataFrame:
    outcomes = survey.outcomes
    forecast = outcomes.forecast(draw)
    below, up_to = forecast.limits()
    quantile = below + draw.rng.random(len(below)) * (up_to - below)
    quantile = quantile.clip(_MIN_TAIL_PROBABILITY, 1 - _MIN_TAIL_PROBABILITY)
    columns = {"observed": outcomes.observed, "expected": forecast.expected, "quantile": quantile}
    table = pd.DataFrame(columns | {"residual": special.ndtri(quantile)}, outcomes.labels)
    if outcomes.supports.place is not None:
        xy = shapely.get_coordinates(outcomes.supports.middles())
        table[["x", "y"]] = survey.context.region.frame.back(xy, None)
    if outcomes.supports.timing is not None:
        table[PERIOD] = outcomes.supports.timing.labels
    return table


def distances_of(survey: Survey) -> DistanceDistribution:
    if survey.distances is None or not survey.observed:
        raise InputError(f"'{survey.context.name}' has no distances.")
    return survey.distances


def distance_bands(fit: FittedModel, survey: Survey, breaks: ArrayLike | None = None) -> pd.DataFrame:
    distribution, draw = distances_of(survey), best_guess(fit)
    edges, distances = distribution.design.source.band_edges, distribution.distances
    if distances is None:
        if breaks is not None:
            raise InputError("these distances are in bands already. Leave breaks out.")
        observed = distribution.design.records.bands.sum(axis=0)
    else:
        count = int(np.clip(round(np.sqrt(len(distances))), 4, 20))
        edges = np.linspace(0, edges[-1], count + 1) if breaks is None else _checked(breaks, edges[-1])
        observed = np.bincount(np.searchsorted(edges[1:-1] * (1 + 1e-12), distances), minlength=len(edges) - 1)
    columns = {
        "near": edges[:-1],
        "far": edges[1:],
        "observed": observed,
        "expected": distribution.expected(draw, edges),
    }
    return pd.DataFrame(columns).rename_axis("band")


def _checked(breaks: ArrayLike, truncation: float) -> Floats:
    try:
        edges = np.array(breaks, dtype=float).ravel()
    except (TypeError, ValueError):
        edges = np.empty(0)
    if len(edges) < 2 or edges[0] != 0 or edges[-1] != truncation or not (np.diff(edges) > 0).all():
        raise InputError(f"breaks must rise from 0 to the truncation, {truncation:g}.")
    return edges


def goodness_of_fit(fit: FittedModel, tables: dict[str, pd.DataFrame]) -> pd.DataFrame:
    """Return the table of `Fit.goodness_of_fit`, for the sources whose residuals are in `tables`."""
    rows = [(name, *test) for name, table in tables.items() for test in _tests(fit, name, table)]
    return pd.DataFrame(rows, columns=["source", "test", "statistic", "df", "p_value"]).set_index(["source", "test"])


def _tests(fit: FittedModel, name: str, table: pd.DataFrame) -> Iterator[tuple[str, float, float, float]]:
    uniform, squares = stats.kstest(table["quantile"], "uniform"), float(np.square(table["residual"]).sum())
    yield "residuals: Kolmogorov-Smirnov", uniform.statistic, np.nan, uniform.pvalue
    yield "residuals: dispersion", squares / len(table), len(table), stats.chi2.sf(squares, len(table))
    if PERIOD in table and (by_period := table.groupby(PERIOD, sort=False)["residual"]).ngroups > 1:
        # The mean residual of each period is normal about the mean of all, with a variance of 1 over its rows.
        squares = float(by_period.size() @ np.square(by_period.mean() - table["residual"].mean()))
        df = by_period.ngroups - 1
        yield BY_PERIOD, squares, df, stats.chi2.sf(squares, df)
    survey = fit.model.surveys[name]
    if survey.distances is None or survey.observed < 2:
        return
    observed, expected = _pooled(distance_bands(fit, survey))
    free = np.array(fit.model.parameters.names)[fit.optimum.estimates.free]
    estimated = sum(each in (f"{name}.shape", f"{name}.detection.Intercept") for each in free)
    df, statistic = len(observed) - 1 - estimated, float(np.sum((observed - expected) ** 2 / expected))
    if df > 0:
        yield "distances: chi-square", statistic, df, stats.chi2.sf(statistic, df)
    if survey.distances.distances is not None:
        quantiles = survey.distances.quantiles(best_guess(fit))
        for label, test in (("Kolmogorov-Smirnov", stats.kstest), ("Cramér-von Mises", stats.cramervonmises)):
            result = test(quantiles, "uniform")
            yield f"distances: {label}", result.statistic, np.nan, result.pvalue


def _pooled(bands: pd.DataFrame) -> Floats:
    """Return observed and expected counts, with neighbouring bands merged until each expects enough for the test."""
    merged = [np.zeros(2)]
    for pair in bands[["observed", "expected"]].to_numpy():
        if merged[-1][1] >= _MIN_EXPECTED_IN_BAND:
            merged.append(np.zeros(2))
        merged[-1] += pair
    if len(merged) > 1 and merged[-1][1] < _MIN_EXPECTED_IN_BAND:
        merged[-2:] = [merged[-2] + merged[-1]]
    return np.transpose(merged)
