"""Simulated cases against the same models in TMB and NumPyro."""

import isdm_core as isdm
import numpy as np
import pytest
from harness import ANSWERS, atlas_model, transects_model, trawl_model
from pytest import approx


def assert_matches(fit, answer, loglik):
    assert fit.converged
    assert set(fit.params.index) == set(answer["estimate"])
    assert fit.loglik == approx(answer["loglik"], abs=loglik)
    for name, row in fit.params.iterrows():
        assert row["estimate"] == approx(answer["estimate"][name], abs=0.03 * answer["se"][name]), name
        assert row["se"] == approx(answer["se"][name], rel=0.03), name


def test_transects_and_traps_match_tmb_on_any_number_of_threads(case):
    model = transects_model(case("transects"))
    fits = [model.fit(threads=threads) for threads in (1, 2, 5)]
    assert_matches(fits[0], ANSWERS["transects --seed 1"], loglik=0.1)
    for fit in fits[1:]:
        assert fit.loglik == fits[0].loglik
        np.testing.assert_array_equal(fit.params, fits[0].params)


@pytest.mark.parametrize(
    ("answer", "options"),
    [
        ("atlas --seed 1 --block 1", ()),
        ("atlas --seed 1 --block 1 (census)", ()),
        ("atlas --seed 1 --side 224 --block 1 (census)", ("--side", 224)),
    ],
)
def test_laplace_matches_tmb_on_aligned_cells(case, answer, options):
    model = atlas_model(case("atlas", "--block", 1, *options), census="census" in answer)
    assert_matches(model.fit("laplace"), ANSWERS[answer], loglik=0.01)


def test_the_default_fit_matches_nuts_on_blocks(case):
    fit, answer = atlas_model(case("atlas")).fit(), ANSWERS["atlas --seed 1"]
    assert fit.converged
    for name, row in [*fit.params.iterrows(), ("total", fit.abundance().iloc[0])]:
        is_field = name.startswith("field")
        assert row["estimate"] == approx(answer["mean"][name], abs=(1 if is_field else 0.35) * answer["sd"][name]), name
        assert is_field or row["se"] == approx(answer["sd"][name], rel=0.2), name


def test_a_field_through_time_matches_tmb_and_its_bias_corrected_totals(case):
    options = "--seed 1 --mesh 12 --years 8 --hauls 120"
    model, answer = trawl_model(case("trawl", *options.split())), ANSWERS[f"trawl {options}"]
    # The mesh is coarse to keep the test quick. benches/trawl.py makes the same comparison on a fine one.
    with pytest.warns(isdm.FitWarning, match="spacing"):
        laplace, default = model.fit("laplace"), model.fit()
    assert_matches(laplace, answer, loglik=0.01)
    assert default.method == "variational"
    assert default.abundance()["estimate"].to_numpy() == approx(answer["totals"], rel=0.04)
