"""Residuals are uniform under the true model, and tests of distances agree with Distance."""

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
from catalogue import SOURCES, study
from hypothesis import given
from hypothesis import strategies as st
from isdm_core.sources.outcomes import Forecast
from pytest import approx
from scenes import blocks, region, sites
from scipy import stats

pytestmark = pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")


def assert_uniform(quantiles):
    quantiles = np.concatenate(quantiles)
    assert stats.kstest(quantiles, "uniform").pvalue > 0.001
    assert stats.norm.ppf(quantiles).var() == approx(1, abs=4 * np.sqrt(2 / len(quantiles)))


@pytest.mark.parametrize("kind", SOURCES)
def test_residuals_and_distances_are_uniform_at_the_true_values(kind):
    model, truth = study(kind)
    rows, distances = [], []
    for seed in range(4):
        fit = model.simulate(truth, seed).fit(fixed=truth)
        table = fit.residuals("survey", seed=seed + 100)
        rows.append(table["quantile"])
        if (spread := fit.model._model.surveys["survey"].distances) is not None:
            bands = fit.distances("survey")
            assert bands["expected"].sum() == approx(table["observed"].sum()) == bands["observed"].sum()
            distances.append(stats.chisquare(bands["observed"], bands["expected"]).pvalue)
            if spread.distances is not None:
                distances.append(fit.goodness_of_fit("survey").loc["survey", "p_value"].iloc[-1])
        assert table["observed"].sum() == approx(table["expected"].sum(), rel=0.4)
    assert_uniform(rows)
    assert min(distances, default=1) > 0.0005


@pytest.mark.parametrize(("side", "method"), [(20, "variational"), (20, "laplace"), (5, "variational"), (5, "mcmc")])
def test_residuals_are_uniform_with_a_field_even_for_large_counts_over_blocks(side, method):
    sources = {
        "counts": isdm.Counts(blocks(side, count=0), bias="~ 0"),
        "visits": isdm.RepeatVisits(sites(150, detected=0), visits=3, area=200),
    }
    model = isdm.IntensityModel(sources, region=region(), field=isdm.CAR(100))
    truth = {"intensity.Intercept": -5.5 if side == 5 else -7, "visits.detection.Intercept": 0}
    truth |= (field := {"field.sigma": 1.2, "field.rho": 0.9})
    options = {"fixed": field, "chains": 2, "draws": 50, "warmup": 30, "seed": 1}
    fits = [model.simulate(truth, seed).fit(method, **options) for seed in range(8 if side == 5 else 2)]
    for name in sources:
        assert_uniform([fit.residuals(name, seed=100 + k)["quantile"] for k, fit in enumerate(fits)])


def test_residuals_are_uniform_in_an_occupancy_model():
    sources = {
        "visits": isdm.RepeatVisits(sites(500, a=0, b=0, c=0), ["a", "b", "c"]),
        "counts": isdm.Counts(sites(500, count=0), false_positive=True, family="negative-binomial"),
        "seen": isdm.PresenceAbsence(sites(300, seed=4, present=0)),
    }
    truth = {"occupancy.Intercept": 0.3, "occupancy.elevation": 1, "visits.detection.Intercept": 0}
    truth |= {"counts.bias.Intercept": 1, "counts.false_positive": 0.3, "counts.dispersion": 3}
    fit = isdm.OccupancyModel(sources, "~ elevation", region=region()).simulate(truth, 1).fit()
    for name in sources:
        assert_uniform([fit.residuals(name)["quantile"]])


@given(st.lists(st.tuples(st.integers(1, 4), st.floats(0, 1), st.floats(0, 1)), min_size=2, max_size=5))
def test_the_detections_of_unlike_visits_are_a_convolution(groups):
    trials, share, chance = np.transpose(groups)
    found, mass = np.floor(share * trials), [1.0]
    for size, p in zip(trials, chance.round(6), strict=True):
        mass = np.convolve(mass, stats.binom.pmf(np.arange(size + 1), size, p))
    forecast = Forecast.of_detections(np.zeros(len(groups), int), found, trials, chance.round(6))
    total = int(found.sum())
    assert np.ravel([*forecast.limits(), forecast.absent]) == approx(
        [mass[:total].sum(), mass[: total + 1].sum(), mass[0]], abs=1e-9
    )


def test_the_tests_of_distances_are_those_of_the_half_normal_by_itself():
    distance = np.abs(np.random.default_rng(0).normal(0, 40, 300))
    distance = distance[distance < 100]
    lines = isdm.DistanceSampling(
        pd.DataFrame({"line": 1, "distance": distance}), on="line", truncation=100, length=5e3
    )
    fit = isdm.IntensityModel({"lines": lines}).fit()
    law = stats.truncnorm(0, 100 / (scale := np.exp(fit.params["estimate"].iloc[1])), scale=scale)
    tests, bands = fit.goodness_of_fit().loc["lines"], fit.distances(breaks=[0, 13, 50, 100])
    assert tests.loc["distances: Cramér-von Mises", "statistic"] == approx(
        stats.cramervonmises(distance, law.cdf).statistic, 1e-4
    )
    assert bands["expected"].to_numpy() == approx(len(distance) * np.diff(law.cdf([0, 13, 50, 100])), 1e-5)
    assert tests.loc["distances: chi-square", "df"] == 17 - 1 - 2, "the last of 17 bands expects under 2, and is merged"
    with pytest.raises(isdm.InputError, match="must rise from 0"):
        fit.distances(breaks=[0, 50])
    with pytest.raises(isdm.InputError, match="Did you mean 'lines'"):
        fit.residuals("line")
