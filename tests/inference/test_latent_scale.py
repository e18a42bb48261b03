"""Distance sampling in which a field moves the key's scale from transect to transect."""

import isdm_core as isdm
import numpy as np
import pytest
from pytest import approx
from scenes import NO_SIGHTINGS, lines, region

pytestmark = pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
FIELDS = {"field.sigma": 0.6, "field.rho": 0.8, "survey.field.sigma": 0.4}
TRUTH = FIELDS | {"intensity.Intercept": -8.0, "intensity.elevation": 0.6, "survey.detection.Intercept": 3.8}


def survey(transects, truth=TRUTH, **options):
    source = isdm.DistanceSampling(
        lines(transects), NO_SIGHTINGS, on="transect", truncation=100, spatial="independent", **options
    )
    model = isdm.IntensityModel({"survey": source}, "~ elevation", region=region(), field=isdm.CAR(400))
    return model.simulate(truth, seed=1)


def test_the_variational_fit_and_laplaces_lie_near_mcmc():
    model = survey(25, breaks=[0, 25, 50, 100])
    sampled = model.fit("mcmc", fixed=FIELDS, chains=2, draws=300, warmup=60, seed=1)
    expected, total = sampled.params.drop(list(FIELDS)), sampled.abundance().iloc[0]
    for method in ("variational", "laplace"):
        fit = model.fit(method, fixed=FIELDS)
        found = fit.params.drop(list(FIELDS))
        assert fit.converged, str(fit)
        assert (np.abs(found["estimate"] - expected["estimate"]) < 0.25 * expected["se"]).all()
        assert found["se"].to_numpy() == approx(expected["se"], rel=0.15)
        assert fit.abundance()["estimate"].iloc[0] == approx(total["estimate"], abs=0.25 * total["se"])


def test_a_latent_scale_goes_with_errors_in_the_distances():
    truth = TRUTH | {"survey.error": 4.0, "intensity.Intercept": -9.0}
    model = survey(8, truth, error="normal")
    fixed = FIELDS | {"survey.error": 4.0}
    variational, laplace = (model.fit(method, fixed=fixed) for method in ("variational", "laplace"))
    assert variational.converged and laplace.converged
    assert variational.loglik == approx(laplace.loglik, abs=0.2)
    wide = variational.intervals(0.999)
    assert all(wide["lower"][name] - 1e-9 < value < wide["upper"][name] + 1e-9 for name, value in truth.items())
