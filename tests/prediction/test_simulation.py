"""Simulation shares no code with the likelihoods, so recovering the truth checks both."""

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
import shapely
from catalogue import SOURCES, study
from pytest import approx
from scenes import ELEVATION, blocks, region, sites


@pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
@pytest.mark.parametrize("kind", SOURCES)
def test_fits_recover_the_truth_with_honest_errors(kind):
    model, truth = study(kind)
    scores = []
    for seed in range(16):
        fit = model.simulate(truth, seed=seed).fit()
        assert fit.converged, str(fit)
        params, true = fit.params, pd.Series(truth)
        # Positive parameters are compared on the log scale, where their intervals are symmetric.
        lone = params.index.str.count(r"\.") == 1
        lone &= ~params.index.str.startswith("intensity") & ~params.index.str.endswith("zero")
        error = (params["estimate"] - true).where(~lone, np.log((params["estimate"] / true).abs()) * params["estimate"])
        scores.append(error / params["se"])
    scores = pd.DataFrame(scores)
    if kind == "declarations":  # a sum of catches is only roughly lognormal, which makes σ too large
        assert scores.pop("survey.sigma").mean() > 0
    assert scores.mean().abs().max() < 3.5 / np.sqrt(16), scores.mean()
    assert scores.std().between(0.45, 1.65).all(), scores.std()


def test_a_seed_fixes_the_data_and_the_design_is_kept():
    model, truth = study("wide visits")
    first, again, other = (model.simulate(truth, seed=seed) for seed in (1, 1, 2))
    pd.testing.assert_frame_equal(first.sources["survey"].table, again.sources["survey"].table)
    assert not first.sources["survey"].table.equals(other.sources["survey"].table)
    assert first.sources["survey"].table["c"].isna().equals(model.sources["survey"].table["c"].isna())
    assert model.truth is None and model.sources["survey"].table["a"].sum() == 0
    found = first.sources["survey"].table[["a", "b", "c"]].sum(axis=1) > 0
    assert first.truth.occupancy["survey"][found].all()
    assert first.truth["total"] == approx(np.exp(-8 + 0.6 * ELEVATION.values).sum() * 2000)


def test_a_relative_fit_simulates_from_its_own_table():
    model = isdm.IntensityModel({"s": isdm.Counts(blocks(10, count=5, hours=2), effort="hours")}, region=region())
    drawn = model.fit().simulate(seed=1).sources["s"].table
    assert drawn["count"].mean() == approx(5, abs=0.8)
    assert (drawn["hours"] == 2).all()


@pytest.mark.parametrize("records", [0, 1])
def test_drawn_records_are_blurred_by_their_radius_even_from_an_empty_table(records):
    source = isdm.PresenceOnly(sites(1)[:records], radius=300, bias="~ 0")
    model = isdm.IntensityModel({"s": source}, region=region()).simulate({"intensity.Intercept": -8}, seed=0)
    assert 200 < shapely.distance(model.sources["s"].table.geometry, region().boundary).max() <= 300


def test_missing_and_impossible_parameters_are_refused():
    model, truth = study("counts")
    with pytest.raises(isdm.InputError, match="no value for survey.bias.wind"):
        model.simulate({name: value for name, value in truth.items() if name != "survey.bias.wind"})
    with pytest.raises(isdm.InputError, match="too large"):
        model.simulate(truth | {"intensity.Intercept": 100})
