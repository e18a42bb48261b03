"""Smelt larvae among islands, against INLA's stationary and barrier fits (Bakka et al. 2019)."""

import geopandas as gpd
import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
from pytest import approx

pytestmark = pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
COVARIATES = "dptLUKE + dptavg15km + dist30m + joetdsumsq + lined15km + swmlog10 + temjul15"
PRIORS = {
    "field.range": isdm.pc_prior(below=6, probability=0.5),
    "field.sigma": isdm.pc_prior(above=3, probability=0.01),
    "intensity.sd(sample)": isdm.pc_prior(above=3, probability=0.01),
}
PUBLISHED = {
    ("stationary", "1"): (2.505, 1.198, -0.573),
    ("stationary", COVARIATES): (1.143, 0.307, -0.618),
    ("barrier", "1"): (2.34, 0.787, -0.469),
    ("barrier", COVARIATES): (1.323, -0.009, -0.577),
}
"""These are the log range, the log SD, and the log precision of the samples' effect."""
POWERS = np.array([1, 1, -2])


def smelt(data, kind, terms, spacing=0.35):
    table = pd.read_csv(data / "archipelago_larvae/samples.csv").rename(columns={"locx": "x", "locy": "y"})
    water = gpd.read_file(data / "archipelago_larvae/water.gpkg").geometry.item()
    land = water.envelope.buffer(20).difference(water)
    return isdm.IntensityModel(
        {"smelt": isdm.Counts(table.assign(sample=table.index), "y.smelt", effort="exposure", bias="~ 0")},
        f"~ {terms} + (1 | sample)",
        region=isdm.Region(water),
        field=isdm.Matern(spacing=spacing, barrier=land if kind == "barrier" else None),
        priors=PRIORS,
    )


def logs_with_errors(fit):
    estimate, se = fit.params.loc[list(PRIORS), ["estimate", "se"]].to_numpy().T
    return POWERS * np.log(estimate), np.abs(POWERS) * se / estimate


@pytest.mark.parametrize("terms", ["1", COVARIATES], ids=["intercept", "covariates"])
def test_both_fields_are_near_the_published_fits(data, terms):
    """INLA integrates the coefficients out, and gives each hyperparameter's marginal mode. A joint mode lies lower."""
    found = {}
    for kind in ("stationary", "barrier"):
        fit = smelt(data, kind, terms).fit("laplace")
        found[kind], errors = logs_with_errors(fit)
        assert fit.converged and (np.abs(found[kind] - PUBLISHED[kind, terms]) < 1.25 * errors).all()
    if terms == "1":
        # How far the SD falls is what tells the share of the range on land. A share of 0.1 would make it 0.52.
        assert found["stationary"][1] - found["barrier"][1] == approx(1.198 - 0.787, abs=0.07)
