"""Fields that are independent, AR(1) or a random walk through time."""

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scenes import blocks, region, sites
from scipy import optimize, stats

pytestmark = pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")

YEARS = np.array([2001, 2002, 2005, 2006])
"""The last has no survey."""
PHI, SIGMA, RHO = 0.7, 0.6, 0.8
IN_TIME = {
    "iid": np.eye(4),
    "ar1": PHI ** np.abs(YEARS[:, None] - YEARS),
    "rw": 1.0 + np.minimum(YEARS[:, None], YEARS) - YEARS[0],
}


def yearly_blocks(side, years):
    return pd.concat([blocks(side, count=0, year=year) for year in years], ignore_index=True)


@pytest.mark.parametrize("time", IN_TIME)
def test_laplaces_likelihood_and_forecast_are_those_of_dense_algebra(time):
    count = np.random.default_rng(0).poisson(4, 27)
    source = isdm.Counts(yearly_blocks(3, YEARS[:3]).assign(count=count), bias="~ 0", aggregate="mean", time="year")
    model = isdm.IntensityModel({"a": source}, region=region(), field=isdm.CAR(blocks(3), time=time), periods=YEARS)
    fixed = {"intensity.Intercept": 1.2, "field.sigma": SIGMA, "field.rho": RHO} | (
        {"field.phi": PHI} if time == "ar1" else {}
    )
    fit = model.fit("laplace", fixed=fixed)

    row, column = np.divmod(np.arange(9), 3)
    adjacent = np.abs(row[:, None] - row) + np.abs(column[:, None] - column) == 1
    prior = SIGMA**2 * np.kron(IN_TIME[time], np.linalg.inv(np.diag(adjacent.sum(axis=1)) - RHO * adjacent))
    precision, is_seen, count = np.linalg.inv(prior), np.arange(36) < 27, np.pad(count, (0, 9))
    mode = optimize.root(lambda u: count - is_seen * np.exp(1.2 + u) - precision @ u, np.zeros(36), tol=1e-12).x
    hessian = precision + np.diag(is_seen * np.exp(1.2 + mode))
    joint = stats.poisson.logpmf(count, np.exp(1.2 + mode))[is_seen].sum() - mode @ precision @ mode / 2
    assert fit.loglik == approx(joint - np.linalg.slogdet(prior @ hessian)[1] / 2, abs=1e-6)
    sd = fit.field_map(resolution=2000 / 3)["sd"].to_numpy()[:, ::-1].ravel()
    assert sd == approx(np.sqrt(np.diag(np.linalg.inv(hessian))), rel=1e-4)


USUAL = {"Intercept": -7.0, "elevation": 0.4, "sigma": 0.6, "rho": 0.8, "range": 1200.0, "phi": 0.6}


def fused(field, fusion):
    sources = {
        "plots": isdm.Counts(sites(120, count=0, year=np.resize([1, 2, 4], 120)), bias="~ 0", area=3000, time="year"),
        "lists": isdm.Counts(yearly_blocks(5, [1, 2, 4]), time="year"),
    }
    options = {"region": region(), "field": field, "periods": range(1, 6)}
    model = isdm.IntensityModel(sources, "~ elevation", **options)
    params = {name: USUAL[name.split(".")[-1]] for name in model.parameters} | {"lists.bias.Intercept": -3.0}
    drawn = model.simulate(params, seed=3)
    return isdm.IntensityModel(drawn.sources, "~ elevation", fusion={"lists": fusion}, **options), drawn.truth.total


@pytest.mark.parametrize(
    ("field", "fusion", "method"),
    [
        (isdm.CAR(400, time="ar1"), "shared", "variational"),
        (isdm.CAR(400, time="rw"), "correlation", "laplace"),
        (isdm.CAR(400, time="ar1"), "covariate-count", "mcmc"),
        (isdm.Matern(spacing=600, time="iid"), "covariate-smooth", "laplace"),
        (isdm.Matern(spacing=600, time="ar1"), "correlation", "variational"),
    ],
)
def test_gaps_and_forecasts_are_less_certain_under_each_fusion_and_engine(field, fusion, method):
    model, truth = fused(field, fusion)
    # Three surveyed periods say too little about a range for a forecast to rest on its estimate.
    known = {name: USUAL[name[6:]] for name in ("field.range", "field.sigma") if "field.range" in model.parameters}
    totals = model.fit(method, fixed=known, seed=1, chains=2, draws=100, warmup=50).abundance(level=0.999)
    assert totals.index.tolist() == [1, 2, 3, 4, 5] and totals.index.name == "period"
    assert ((totals["lower"] < truth) & (truth < totals["upper"])).all()
    width = np.log(totals["upper"] / totals["lower"])
    assert width[[3, 5]].min() > width[[1, 2, 4]].max()


def test_a_correlated_source_has_a_part_in_the_field_that_changes():
    model, _ = fused({"field": isdm.CAR(500), "yearly": isdm.CAR(like="field", time="iid")}, "correlation")
    assert {"lists.field.sigma", "lists.yearly.sigma", "yearly.correlation[intensity,lists]"} <= set(model.parameters)


def test_a_local_trend_is_centred_and_recovered():
    source = isdm.Counts(yearly_blocks(5, range(2001, 2008)), bias="~ 0", time="year")
    fields = {"field": isdm.CAR(400), "trend": isdm.CAR(like="field", by="period")}
    model = isdm.IntensityModel({"a": source}, "~ I(period - 2004)", region=region(), field=fields)
    params = {"intensity.Intercept": -8.0, "intensity.I(period - 2004)": -0.05, "field.sigma": 0.5, "field.rho": 0.8}
    drawn = model.simulate(params | {"trend.sigma": 0.2}, seed=1)
    middles = blocks(5).assign(geometry=blocks(5).centroid)
    true = np.log(drawn.truth.predict(middles))
    slopes = drawn.fit().field_map("trend", 400)["mean"].to_numpy()[::-1].ravel()
    assert slopes == approx((true[2007] - true[2001]).to_numpy() / 6, abs=0.08)
    assert true[2004].std() < 1


def test_an_automatic_mesh_is_coarser_for_many_periods():
    def vertices(periods, time):
        source = isdm.Counts(sites(20, count=1), time=1)
        fields = {"field": isdm.Matern(), "yearly": isdm.Matern(like="field", time=time)}
        model = isdm.IntensityModel({"a": source}, region=region(), field=fields, periods=periods)
        return len(model._model.latent["field"].basis.areas)

    assert vertices(range(1, 31), "ar1") < vertices(range(1, 9), "ar1") < vertices(range(1, 9), None) / 2
