"""The savings that large fits make, against the same fits without them."""

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
from isdm_core import _native
from isdm_core.inference import search
from pytest import approx
from scenes import region, sites

pytestmark = pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")


@pytest.fixture(scope="module")
def model():
    table = sites(1200, count=0, year=np.resize(np.arange(2001, 2013), 1200))
    source = isdm.Counts(table, area=3000, time="year", bias="~ 0")
    field = isdm.CAR(400, time="ar1")
    blank = isdm.IntensityModel({"s": source}, "~ 0 + C(period) + elevation", region=region(), field=field)
    truth = dict.fromkeys(blank.parameters, -7.0) | {"intensity.elevation": 0.4}
    return blank.simulate(truth | {"field.sigma": 0.8, "field.rho": 0.8, "field.phi": 0.6}, seed=1)


def fit_and_inverses(model):
    before = _native.work_done()[1]
    return model.fit(fixed={"field.rho": 0.8}), _native.work_done()[1] - before


@pytest.mark.parametrize(
    ("saving", "without", "with_it", "spared"),
    [("_NEGLIGIBLE_COVARIANCE_GAIN", 0.0, search._NEGLIGIBLE_COVARIANCE_GAIN, 10), ("_COSTLY_WORK", np.inf, 0.0, 3)],
)
def test_a_saving_spares_selected_inverses_and_leaves_the_results(model, monkeypatch, saving, without, with_it, spared):
    monkeypatch.setattr(search, saving, without)
    full, in_full = fit_and_inverses(model)
    monkeypatch.setattr(search, saving, with_it)
    quick, in_quick = fit_and_inverses(model)
    assert quick.converged and in_quick <= in_full - spared
    assert quick.loglik == approx(full.loglik, abs=1e-3)
    for found, expected in ((quick.params, full.params), (quick.abundance(), full.abundance())):
        assert ((found["estimate"] - expected["estimate"]).abs() <= 0.01 * expected["se"]).all()
        pd.testing.assert_series_equal(found["se"], expected["se"], rtol=0.01)
