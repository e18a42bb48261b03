"""Intervals of a variational fit with ρ or the range integrated out, against MCMC and against each other."""

from dataclasses import replace

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
from pacifici import model_2019
from pytest import approx
from scenes import blocks, region, sites
from scipy import stats

pytestmark = pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")


def counted(field, shift=0.0, size=150, truth=(1.5, 0.8), seed=1, **options):
    table = sites(size, count=0, height=np.random.default_rng(0).standard_normal(size))
    model = isdm.IntensityModel({"s": isdm.Counts(table, area=1, bias="~ 0")}, "~ height", region=region(), field=field)
    reach = {"field.rho": 0.97} if isinstance(field, isdm.CAR) else {"field.range": 1200}
    params = {"intensity.Intercept": truth[0], "intensity.height": 0.4, "field.sigma": truth[1]}
    drawn = model.simulate(params | reach, seed=seed)
    table = drawn.sources["s"].table.assign(height=lambda table: table["height"] + shift)
    source = isdm.Counts(table, area=1, bias="~ 0")
    return isdm.IntensityModel({"s": source}, "~ height", region=region(), field=field, **options)


@pytest.mark.parametrize("build", [lambda: model_2019("shared"), lambda: counted(isdm.Matern(spacing=250))])
def test_intervals_are_those_of_mcmc_where_walds_are_too_narrow(build):
    fit, exact = build().fit(), build().fit("mcmc", chains=2, draws=1500, seed=1)
    width = exact.params["upper"] - exact.params["lower"]
    assert fit.converged and exact.converged
    errors = (fit.params - exact.params)[["lower", "upper"]].abs().div(width, axis=0)
    # σ is normal on the log scale given the range, which understates its long upper tail.
    assert (errors.drop("field.sigma") < 0.15).all(axis=None) and (errors.loc["field.sigma"] < [0.15, 0.3]).all()
    assert 3.92 * fit._fit.optimum.estimates.se[0] < 0.75 * width["intensity.Intercept"]


def test_errors_covariances_and_levels_agree_and_ignore_a_covariates_origin():
    fit, shifted = (counted(isdm.CAR(250), shift=shift).fit() for shift in (0, 5e6))
    assert np.sqrt(np.diag(fit.covariance)) == approx(fit.params["se"])
    wide, narrow = fit.intervals(0.99), fit.intervals(0.1)
    ends = [wide["lower"], fit.params["lower"], narrow["lower"], narrow["estimate"], narrow["upper"], wide["upper"]]
    assert (np.diff(ends, axis=0) >= 0).all()
    pd.testing.assert_frame_equal(shifted.params[1:], fit.params[1:], rtol=1e-3)
    assert shifted.params["se"].iloc[0] == approx(5e6 * fit.params["se"].iloc[1], rel=1e-3)


@pytest.mark.parametrize(
    "fixed",
    [
        {"field.sigma": 0.8},
        {"intensity.Intercept": 1.5},
        {"intensity.Intercept": 1.5, "intensity.height": 0.4},
        {"intensity.Intercept": 1.5, "intensity.height": 0.4, "field.sigma": 0.8},
    ],
)
def test_fixed_parameters_stay_fixed(fixed):
    fit = counted(isdm.CAR(250)).fit(fixed=fixed)
    assert fit._fit.optimum.marginals is not None
    for name, row in fit.params.iterrows():
        if name in fixed:
            assert row.tolist() == approx([fixed[name], 0, fixed[name], fixed[name]])
        else:
            assert row["lower"] < row["estimate"] < row["upper"] and row["se"] > 0


def test_with_only_rho_free_its_interval_is_that_of_a_grid():
    fixed, prior = {"intensity.Intercept": 1.5, "intensity.height": 0.4, "field.sigma": 0.8}, stats.beta(4, 1)
    model, logits = counted(isdm.CAR(250), priors={"field.rho": prior}), np.arange(-1, 9, 0.25)
    rhos = stats.logistic.cdf(logits)
    heights = np.array([model.fit(fixed=fixed | {"field.rho": rho}).loglik for rho in rhos])
    weights = np.exp(heights - heights.max()) * prior.pdf(rhos) * rhos * (1 - rhos)
    ends = np.interp([0.05, 0.95], np.cumsum(weights) / weights.sum(), logits + 0.125)
    ours = model.fit(fixed=fixed).intervals(0.9).loc["field.rho", ["lower", "upper"]]
    assert stats.logistic.ppf(ours.to_numpy(float)) == approx(ends, abs=0.1)


def test_a_fixed_rho_and_laplace_keep_walds_intervals():
    model = counted(isdm.CAR(blocks(8)))
    for fit in (model.fit(fixed={"field.rho": 0.9}), model.fit("laplace")):
        estimate, se, lower, upper = fit.params.loc["intensity.Intercept"]
        assert [lower, upper] == approx([estimate - 1.959964 * se, estimate + 1.959964 * se])


def test_with_no_prior_on_rho_the_intervals_are_walds_and_a_check_says_so():
    fit = counted(isdm.CAR(250), priors={"field.rho": None}).fit()
    assert fit.params["se"]["intensity.Intercept"] < 1 and "field.rho" in fit.check()["problem"]["certainty"]
    assert counted(isdm.CAR(250)).fit().check()["passed"]["certainty"]


def test_an_interval_stays_within_a_priors_limits():
    params = counted(isdm.Matern(spacing=250), priors={"field.range": stats.uniform(100, 1900)}).fit().params
    assert 100 < params["lower"]["field.range"] < 600 and 1500 < params["upper"]["field.range"] < 2020


@pytest.mark.parametrize("method", ["variational", "laplace"])
@pytest.mark.parametrize("prior", [{"field.rho": stats.uniform(0, 0.5)}, {"field.precision": stats.uniform(25, 10)}])
def test_a_fit_that_runs_into_the_end_of_a_prior_names_that_prior(prior, method):
    found = counted(isdm.CAR(250), priors=prior).fit(method).check().loc["convergence"]
    name = "field.rho" if "field.rho" in prior else "field.sigma"
    assert f"the end of the prior of {name}," in found["problem"] and "Widen that prior" in found["remedy"]


def test_the_report_says_which_parameter_was_integrated_out(tmp_path):
    fit = counted(isdm.CAR(250)).fit()
    fit.report(tmp_path / "report.html")
    assert "those of the parameters have field.rho integrated out" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.parametrize("seed", [2, 3])
def test_a_ridge_that_ends_in_a_cliff_is_not_weighted_towards_it(seed):
    priors = {"field.range": stats.halfnorm(scale=5000)}
    model = counted(isdm.Matern(spacing=250), size=30, truth=(0, 0.3), seed=seed, priors=priors)
    ours, exact = (fit.params.loc["field.range"] for fit in (model.fit(), model.fit("mcmc", seed=1)))
    assert ours["upper"] == approx(exact["upper"], rel=0.25) and ours["se"] == approx(exact["se"], rel=0.25)


def test_a_rate_that_runs_to_zero_leaves_the_other_intervals_as_they_were():
    plain = model_2019("shared", seed=2)
    sources = plain.sources | {"ebird": replace(plain.sources["ebird"], false_positive=True)}
    fit = isdm.IntensityModel(sources, region=plain.region, field=plain.field).fit()
    assert fit.converged and fit.params["se"]["ebird.false_positive"] == np.inf
    pd.testing.assert_frame_equal(fit.params.drop("ebird.false_positive"), plain.fit().params, rtol=0.03, atol=0.005)
    assert fit.covariance.isna().sum().tolist().count(1) == len(fit.params) - 1
