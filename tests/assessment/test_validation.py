"""Comparison, cross-validation and simulated intervals, against closed forms and refits."""

from dataclasses import replace

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
from catalogue import SOURCES, study
from pytest import approx
from scenes import blocks, region, sites
from scipy import stats

quiet = pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")


def counts(count, formula="~ 1", **columns):
    return isdm.IntensityModel(
        {"s": isdm.Counts(pd.DataFrame({"count": count, **columns}), area=1, bias="~ 0")}, formula
    )


def test_fits_are_ranked_by_aic_whatever_their_sources_are_called():
    model, truth = study("lines")
    sources = model.simulate(truth, 0).sources
    renamed = {"other": replace(sources["survey"], key="exponential"), "census": sources["census"]}
    fits = {
        "flat": isdm.IntensityModel(sources, region=region()).fit(),
        "true": isdm.IntensityModel(sources, "~ elevation", region=region()).fit(),
        "key": isdm.IntensityModel(renamed, "~ elevation", region=region()).fit(),
    }
    table = isdm.compare(fits)
    assert table.index[0] == "true" and table["weight"].sum() == approx(1)
    assert table["delta"]["flat"] == approx(fits["flat"].aic - fits["true"].aic)
    for unnamed in (isdm.compare(*fits.values()), isdm.compare(list(fits.values()))):
        assert unnamed["aic"].tolist() == table["aic"].tolist()


@quiet
@pytest.mark.parametrize("change", ["truncation", "breaks", "location", "rows", "values", "source"])
def test_fits_of_different_records_are_refused(change):
    model, truth = study("lines")
    model = model.simulate(truth, 0)
    survey, census = model.sources.values()
    other = {
        "truncation": {"survey": replace(survey, truncation=99.999)},
        "breaks": {"survey": replace(survey, breaks=[0, 30, 60, 100])},
        "location": {"survey": replace(survey, location="transect")},
        "rows": {"census": replace(census, data=census.table[1:])},
        "values": {"census": replace(census, data=census.table.assign(count=census.table["count"][::-1].to_numpy()))},
        "source": {"more": replace(census, data=census.table[:9])},
    }[change]
    with pytest.raises(isdm.InputError, match=f"not fits of the same records: they differ in {next(iter(other))}"):
        isdm.compare(model.fit(), isdm.IntensityModel(model.sources | other, "~ elevation", region=region()).fit())


def test_loo_and_waic_are_those_of_the_conjugate_poisson():
    count = np.random.default_rng(0).poisson(4, 25)
    fit = counts(count).fit("mcmc", seed=1)
    table, total = isdm.compare(fit).iloc[0], count.sum()
    assert table["loo"] == approx(-2 * stats.nbinom.logpmf(count, total - count, 24 / 25).sum(), abs=0.25)
    each = stats.poisson.logpmf(count, stats.gamma(total, scale=1 / 25).ppf((np.arange(9999) + 0.5) / 9999)[:, None])
    assert table["waic"] == approx(-2 * np.sum(np.log(np.exp(each).mean(axis=0)) - each.var(axis=0)), abs=0.25)
    with pytest.raises(isdm.InputError, match="share no criterion"):
        isdm.compare(fit, counts(count).fit())


def test_loo_says_when_one_row_holds_a_parameter():
    fit = counts([3, 5, 4, 6, 2, 40], "~ odd", odd=[0, 0, 0, 0, 0, 1]).fit("mcmc", seed=1)
    with pytest.warns(isdm.FitWarning, match="unreliable for up to 1 row"):
        isdm.compare(fit)


@quiet
@pytest.mark.parametrize("kind", SOURCES)
def test_a_folds_terms_and_the_rest_make_up_the_whole_likelihood(kind):
    model, truth = study(kind)
    model = model.simulate(truth, 0)
    rows = isdm.cross_validate(model, 2, by_row=True, fixed=truth)
    whole = model.fit(fixed=truth).loglik
    assert rows["log_score"].sum() == approx(whole, abs=1e-6)
    for name, fold in model.folds(2).items():
        assert fold.fit(fixed=truth).loglik == approx(whole - rows["log_score"][rows["fold"] == name].sum(), abs=1e-6)


def test_scores_are_those_of_a_refit_averaged_over_its_uncertainty():
    table = sites(60, count=np.random.default_rng(0).poisson(2, 60))

    def model(rows):
        return isdm.IntensityModel({"s": isdm.Counts(rows, area=1, bias="~ 0")})

    rows = isdm.cross_validate(model(table), 3, block=500, by_row=True).loc["s"]
    square = (table.get_coordinates() - table.get_coordinates().min()) // 500
    assert (rows["fold"].groupby([square["x"], square["y"]]).nunique() == 1).all()
    for _, held in rows.groupby("fold"):
        estimate, se = model(table.drop(held.index)).fit().params.iloc[0, :2]
        means = np.exp(stats.norm(estimate, se).ppf((np.arange(9999) + 0.5) / 9999))[:, None]
        assert held["log_score"].to_numpy() == approx(
            np.log(stats.poisson.pmf(held["observed"], means).mean(axis=0)), abs=1e-3
        )
        assert held["brier"].to_numpy() == approx((np.exp(-means).mean() - (held["observed"] == 0)) ** 2, abs=1e-3)
    summed = isdm.cross_validate(model(table).fit(), 3, block=500).loc["s"]
    assert summed[["rows", "deviance", "brier"]].tolist() == approx(
        [60, -2 * rows["log_score"].sum(), rows["brier"].mean()]
    )


@quiet
def test_a_huge_count_is_scored_over_the_whole_spread_of_the_field():
    cells = blocks(8, count=0).assign(geometry=lambda table: table.buffer(-1))
    islands = isdm.CAR(cells, neighbours=np.empty((0, 2)))
    truth = {"intensity.Intercept": np.log(3000 / 248**2), "field.sigma": 1, "field.rho": 0.5}
    model = isdm.IntensityModel({"s": isdm.Counts(cells, bias="~ 0")}, field=islands).simulate(truth, 0)
    rows = isdm.cross_validate(model, 2, by_row=True, fixed=truth)
    exact = stats.lognorm(1, scale=3000).logpdf(rows["observed"])
    assert np.abs(rows["log_score"] - exact).mean() < 0.06


@quiet
@pytest.mark.parametrize("kind", [isdm.IntensityModel, isdm.OccupancyModel])
def test_a_large_source_helps_a_small_one_and_a_misleading_one_harms_it(kind):
    role, drawn = "intensity" if kind is isdm.IntensityModel else "occupancy", {}
    for seed, (name, size, slope) in enumerate([("small", 400, 1.2), ("large", 900, 1.2), ("wrong", 900, -1.2)]):
        source = isdm.RepeatVisits(sites(size, seed=seed, detected=0), visits=3, area=1)
        truth = {f"{role}.Intercept": 0, f"{role}.elevation": slope, f"{name}.detection.Intercept": 0.5}
        drawn |= kind({name: source}, "~ elevation", region=region()).simulate(truth, seed).sources
    priors = {"wrong.detection.Intercept": stats.norm(0, 2)}
    table = isdm.cross_validate(kind(drawn, "~ elevation", region=region(), priors=priors), 3, leave_out=True)
    small = table.loc["small"]
    assert small["gain[large]"] > 2 * small["gain_se[large]"] and small["gain[wrong]"] < -2 * small["gain_se[wrong]"]
    assert np.isnan(small["gain[small]"]) and table["rows"].tolist() == [400, 900, 900]


@quiet
def test_a_field_predicts_patchy_blocks_better_than_none():
    sources = {"s": isdm.Counts(blocks(6, count=0), bias="~ 0")}
    truth = {"intensity.Intercept": -8, "field.sigma": 1, "field.rho": 0.995}
    model = isdm.IntensityModel(sources, region=region(), field=isdm.CAR(70)).simulate(truth, 0)
    plain = isdm.cross_validate(isdm.IntensityModel(model.sources), 2)
    assert isdm.cross_validate(model, 2)["log_score"]["s"] > plain["log_score"]["s"] + 0.3


def test_simulated_intervals_follow_the_curve_that_the_delta_method_misses():
    cover = blocks(2, kind=["a", "b", "b", "b"])
    source = isdm.Counts(cover[:2].drop(columns="kind").assign(count=[40, 2]), bias="~ 0")
    fit = isdm.IntensityModel({"s": source}, "~ kind", region=isdm.Region(covariates={"kind": cover})).fit()
    z = np.random.default_rng(0).standard_normal((2, 10**6))
    exact = np.quantile(40 * np.exp(z[0] / 40**0.5) + 6 * np.exp(z[1] / 2**0.5), [0.025, 0.975])
    delta, drawn = fit.abundance().iloc[0], fit.abundance(method="simulation", draws=20_000).iloc[0]
    assert drawn[["lower", "upper"]].tolist() == approx(exact, rel=0.015) and drawn["estimate"] == delta["estimate"]
    assert delta["upper"] < 0.96 * exact[1]


@quiet
def test_simulated_and_delta_intervals_agree_for_a_field_with_ample_data():
    model, truth = study("counts", field=isdm.CAR(200))
    fit = model.simulate(truth | {"field.sigma": 0.8, "field.rho": 0.9}, 0).fit()
    assert fit.abundance(blocks(2), method="simulation").to_numpy() == approx(
        fit.abundance(blocks(2)).to_numpy(), rel=0.06
    )


def test_a_response_curve_is_the_prediction_along_its_covariate():
    model, truth = study("counts")
    fit = model.simulate(truth, 0).fit()
    curve = fit.response("elevation", per="ha")
    predicted = fit.predict(curve.index.to_frame(), per="ha")
    assert curve[["mean", "lower", "upper"]].to_numpy() == approx(predicted[["mean", "lower", "upper"]].to_numpy())
