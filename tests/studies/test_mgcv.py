"""Smooths of real surveys against mgcv's P-splines, fitted by REML."""

import pytest
from smooths import distances_from_mgcv


@pytest.mark.parametrize("method", ["variational", "laplace"])
@pytest.mark.parametrize("case", ["cod", "warbler", "jay", "woodpecker"])
def test_a_smooth_is_within_half_an_se_of_mgcvs_over_nine_tenths_of_the_data(data, case, method):
    assert (distances_from_mgcv(case, data, method)["ps"] < 0.5).mean() >= 0.9
