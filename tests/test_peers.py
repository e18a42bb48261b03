"""Simulated cases against the same models in TMB."""

import numpy as np
from harness import ANSWERS, transects_model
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
