"""Fields through time on the Pacific cod trawl survey, against sdmTMB."""

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
from pytest import approx

# sdmTMB's meshes are coarse beside the range, which checks point out.
pytestmark = pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")

INDEX = pd.DataFrame(
    [
        [936176, 653699, 1340716, 0.227],
        [1832130, 1359020, 2469943, 0.154],
        [1757227, 1224189, 2522360, 0.164],
        [452112, 328786, 621698, 0.182],
        [722982, 518713, 1007692, 0.208],
        [1357885, 1028851, 1792147, 0.164],
        [1422648, 1037721, 1950358, 0.199],
        [1487473, 1116301, 1982062, 0.171],
        [750051, 543622, 1034867, 0.190],
    ],
    [2003, 2004, 2005, 2007, 2009, 2011, 2013, 2015, 2017],
    ["estimate", "lower", "upper", "chains"],
)
"""These are sdmTMB's bias-corrected index and its limits, and the SD of the log total from 800 draws of our MCMC."""


@pytest.fixture(scope="module")
def cod(data):
    folder = data / "pacific_cod"
    tows = pd.read_csv(folder / "tows.csv").drop(columns=["lon", "lat"])
    region = isdm.Region(covariates=pd.read_csv(folder / "grid.csv"), crs=32609, units="km")

    def model(formula, time, mesh="", since=2011, lasting=False, column="year"):
        vertices, triangles = (pd.read_csv(folder / f"mesh{mesh}_{each}.csv") for each in ("vertices", "triangles"))
        mesh = isdm.Mesh(vertices[["X", "Y"]].to_numpy(), triangles[["v0", "v1", "v2"]].to_numpy())
        field = {"field": isdm.Matern(mesh), "yearly": isdm.Matern(like="field", time=time)}
        table = tows[tows["year"] >= since].assign(survey=lambda table: table["year"].rank(method="dense"))
        source = isdm.Biomass(table, "density", family="tweedie", bias="~ 0", time=column, measured=["depth"])
        field = field if lasting else isdm.Matern(mesh, time=time)
        return isdm.IntensityModel({"tows": source}, formula, region=region, field=field)

    return model


@pytest.fixture(scope="module")
def nine_years(cod):
    return cod("~ 0 + C(period)", "iid", mesh=10, since=2003, lasting=True)


def log_sd(table):
    return (np.log(table["upper"] / table["lower"]) / 3.92).to_numpy()


def test_independent_years_give_sdmtmbs_likelihood(cod):
    fit = cod("~ 0 + C(period)", "iid", lasting=True).fit("laplace")
    assert fit.loglik == approx(-3007.552, abs=0.002)
    assert fit.params["estimate"].tolist() == approx([2.76, 3.10, 3.21, 2.47, 14.83, 1.57, 3.16, 13.31, 1.79], abs=0.01)


def test_laplace_gives_sdmtmbs_index(nine_years):
    fit = nine_years.fit("laplace")
    totals = fit.abundance()
    assert fit.loglik == approx(-6418.476, abs=0.002)
    # We integrate over the cells, where sdmTMB takes their centres.
    assert totals["estimate"].to_dict() == approx(INDEX["estimate"].to_dict(), rel=0.015)
    # sdmTMB's limits come from the delta method at the mode, which leaves out the variance that is not linear.
    assert totals[["lower", "upper"]].to_numpy() == approx(INDEX[["lower", "upper"]].to_numpy(), rel=0.1)


def test_the_default_index_has_the_spread_of_the_posterior(nine_years):
    totals = nine_years.fit().abundance()
    assert totals["estimate"].to_dict() == approx(INDEX["estimate"].to_dict(), rel=0.05)
    assert log_sd(totals) == approx(INDEX["chains"].to_numpy(), rel=0.1)


def test_correlated_years_agree_as_closely_as_the_splines_do(cod):
    # sdmTMB's basis is a thin-plate spline, and it counts the two years between surveys as one step.
    fit = cod("~ s(depth)", "ar1").fit("laplace")
    found = fit.params["estimate"]
    assert fit.loglik == approx(-2914.393, abs=1.5) and found["field.phi"] ** 2 == approx(0.67, abs=0.01)
    names = ["intensity.Intercept", "tows.dispersion", "tows.power", "field.range", "field.sigma"]
    assert found[names].tolist() == approx([1.84, 12.84, 1.55, 12.22, 3.28], rel=0.07)

    fit = cod("~ s(depth)", "rw", column="survey").fit("laplace")
    assert fit.loglik == approx(-2919.181, abs=1.5)
    assert fit.params["estimate"][names].tolist() == approx([1.95, 12.84, 1.56, 14.66, 2.17], rel=0.07)
