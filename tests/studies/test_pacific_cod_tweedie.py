"""Tweedie models of the Pacific cod trawl survey, against sdmTMB and glmmTMB."""

import isdm_core as isdm
import pandas as pd
import pytest
from pytest import approx

# sdmTMB's mesh is coarse beside the range, which a check points out.
pytestmark = pytest.mark.filterwarnings("ignore:The field's range:isdm_core.FitWarning")


@pytest.fixture(scope="module")
def tows(data):
    table = pd.read_csv(data / "pacific_cod/tows.csv").query("year >= 2011")
    return table.drop(columns=["lon", "lat"])


def survey(table):
    return {"tows": isdm.Biomass(table, catch="density", family="tweedie", bias="~ 0")}


@pytest.fixture(scope="module")
def spatial(data, tows):
    vertices, triangles = (pd.read_csv(data / f"pacific_cod/mesh_{each}.csv") for each in ("vertices", "triangles"))
    mesh = isdm.Mesh(vertices[["X", "Y"]].to_numpy(), triangles[["v0", "v1", "v2"]].to_numpy())
    region = isdm.Region(crs=32609, units="km")
    return isdm.IntensityModel(survey(tows), "~ 1", region=region, field=isdm.Matern(mesh))


def test_depth_alone_gives_glmmtmbs_fit(tows):
    # These are from glmmTMB 1.1.5, with family = tweedie(), after three further Newton steps on its objective.
    fit = isdm.IntensityModel(survey(tows), "~ depth_scaled + depth_scaled2").fit()
    assert fit.converged and fit.loglik == approx(-2996.404481, abs=1e-5)
    assert fit.params["estimate"].tolist() == approx([3.984265, -1.057501, -0.849415, 15.88761, 1.604197], rel=1e-5)
    assert fit.params["se"].tolist()[:3] == approx([0.070832, 0.109470, 0.061077], rel=1e-4)


def test_one_field_has_sdmtmbs_range(spatial):
    fit = spatial.fit("laplace")
    assert fit.converged
    assert fit.params.loc["field.range", "estimate"] == approx(33.23, abs=0.01)


def test_the_variational_fit_agrees_with_laplace(spatial, tows):
    fit, laplace = spatial.fit(), spatial.fit("laplace").params
    assert fit.converged and fit.method == "variational"
    assert ((fit.params["estimate"] - laplace["estimate"]).abs() < 0.5 * laplace["se"]).all()
    rows = fit.residuals("tows", seed=1)
    assert rows["expected"].mean() == approx(tows["density"].mean(), rel=0.15)
    assert rows["quantile"].mean() == approx(0.5, abs=0.04)


def test_a_smooth_of_depth_with_a_field_is_near_sdmtmbs(spatial):
    fit = isdm.IntensityModel(spatial.sources, "~ s(depth)", region=spatial.region, field=spatial.field).fit("laplace")
    published = {"intensity.Intercept": 2.16, "tows.dispersion": 13.68, "tows.power": 1.58}
    published |= {"field.range": 16.84, "field.sigma": 2.20}
    assert fit.converged and fit.params["estimate"][list(published)].to_dict() == approx(published, rel=0.03)
    # sdmTMB's basis is a thin-plate spline.
    assert fit.loglik == approx(-2937.789, abs=1.5)


@pytest.mark.filterwarnings("ignore::isdm_core.InputWarning")
def test_water_where_a_smooth_is_unknown_does_not_swamp_the_total(data):
    tows = pd.read_csv(data / "pacific_cod/tows.csv").query("year >= 2011").drop(columns=["X", "Y"])
    source = isdm.Biomass(tows, "density", family="tweedie", bias="~ 0", measured=["depth"])
    region = isdm.Region(covariates={"depth": data / "pacific_cod/depth.tif"}, units="km")
    quadratic, smooth, of_log = (
        isdm.IntensityModel({"tows": source}, f"~ {term}", region=region, field=isdm.Matern(spacing=8)).fit()
        for term in ("poly(log(depth), 2)", "s(depth)", "s(log(depth))")
    )
    assert smooth.abundance().to_numpy() == approx(quadratic.abundance().to_numpy(), rel=0.15)
    # On the log scale, the shallowest cells lie far beyond the tows.
    assert of_log.abundance()["estimate"].item() == approx(quadratic.abundance()["estimate"].item(), rel=0.15)
    assert not of_log.check()["passed"]["extrapolation"]
