"""Totals, maps, trends and centres through time, against closed forms and draws."""

import pickle

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
import shapely
from pytest import approx
from scenes import ELEVATION, ORIGIN, blocks, region, sites

YEARS, TOTALS = [2001, 2002, 2005], np.array([400, 300, 100])
Z = 1.959964


@pytest.fixture(scope="module")
def census():
    table = pd.concat([blocks(2, count=total / 4, year=year) for year, total in zip(YEARS, TOTALS, strict=True)])
    source = isdm.Counts(table.reset_index(drop=True), bias="~ 0", time="year")
    return isdm.IntensityModel({"a": source}, "~ C(period)", region=region()).fit()


def test_a_census_gives_each_years_count_and_its_poisson_error(census):
    totals = census.abundance()
    assert totals.index.tolist() == YEARS and totals["estimate"].to_numpy() == approx(TOTALS, rel=1e-5)
    assert totals["se"].to_numpy() == approx(np.sqrt(TOTALS), rel=1e-4)
    assert census.index().equals(totals) and census.abundance(period=2005).equals(totals[2:])
    parts = census.abundance(blocks(2, name=list("abcd")))
    assert parts.index.names[0] == "period" and parts.loc[2002, "estimate"].tolist() == approx([75] * 4)


def test_the_trend_of_a_census_is_that_of_two_poisson_counts(census):
    trend, sd = census.trend(), np.sqrt(1 / 400 + 1 / 100)
    ratio = 0.25 * np.exp([0, -Z * sd, Z * sd])
    assert trend.loc["ratio", ["estimate", "lower", "upper"]].tolist() == approx(ratio, rel=1e-4)
    assert trend.loc["change", ["estimate", "lower", "upper"]].tolist() == approx(ratio**0.25 - 1, rel=1e-4)
    assert census.trend("2001-06-30", 2002, blocks(2)).loc[(3, "ratio"), "estimate"] == approx(0.75)
    assert census.change(resolution=1000)["lower"].to_numpy() == approx(np.full((2, 2), ratio[1]), rel=1e-4)


def test_maps_and_points_have_each_period(census):
    density = TOTALS / 4
    grid = census.map(1000, "km2")
    assert grid["mean"].dims == ("period", "y", "x") and grid["mean"].mean(["x", "y"]).to_numpy() == approx(
        density, rel=1e-5
    )
    assert census.map(1000, "km2", period=2002).identical(grid.sel(period=2002))
    assert census.predict(per="km2")["mean"].to_dict() == approx(dict(zip(YEARS, density, strict=True)), rel=1e-5)
    assert census.predict(sites(2), "km2").loc[2005, "mean"].tolist() == approx([25, 25], rel=1e-5)
    dated = census.predict(sites(2, period=["2005-03-01", "2001-12-31"]), "km2")
    assert dated["mean"].to_dict() == approx({0: 25, 1: 100}, rel=1e-5)


def test_a_survey_with_no_region_gives_an_index_of_density():
    table = pd.DataFrame({"count": [40, 10], "month": ["2020-11", "2021-02"]})
    source = isdm.Counts(table, bias="~ 0", area=10_000, time="month")
    fit = isdm.IntensityModel({"a": source}, "~ C(period)", periods="month").fit()
    assert fit.index("ha")["estimate"].to_dict() == approx({"2020-11": 40, "2021-02": 10})
    assert fit.trend().loc["change", "estimate"] == approx(0.25 ** (1 / 3) - 1)
    assert fit.params.index[1] == "intensity.C(period)[T.2021-02]"
    assert fit.response("period").index.tolist() == ["2020-11", "2021-02"]


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.abundance(period=2003), "no period 2003. It has 3 years from 2001 to 2005"),
        (lambda fit: fit.predict(sites(1, period=2030)), "no period 2030"),
        (lambda fit: fit.trend(2005, 2001), "must be before"),
        (lambda fit: isdm.IntensityModel(fit.model.sources).fit().trend(), "nothing in this model can change"),
        (
            lambda fit: isdm.IntensityModel({"a": isdm.Counts(sites(3, count=1))}).fit().trend(),
            "needs a model with time",
        ),
        (lambda fit: fit.model.folds(1, future=True), "takes period as a class"),
    ],
)
def test_what_a_fit_cannot_tell_is_refused(census, ask, message):
    with pytest.raises(isdm.InputError, match=message):
        ask(census)


def yearly(formula, field, params, seed=1, **options):
    table = sites(240, count=0, year=np.resize([1, 2, 3, 4], 240))
    source = isdm.Counts(table, bias="~ 0", area=3000, time="year")
    model = isdm.IntensityModel({"a": source}, formula, region=region(), field=field, **options)
    return model.simulate({"intensity.Intercept": -7.0} | params, seed)


@pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
def test_a_field_that_lasts_cancels_from_the_trend():
    fit = yearly("~ period", isdm.CAR(400), {"intensity.period": -0.1, "field.sigma": 1, "field.rho": 0.8}).fit(
        fixed={"field.rho": 0.8}
    )
    slope = fit.params.loc["intensity.period", ["estimate", "lower", "upper"]].to_numpy(float)
    assert fit.trend().loc["change", ["estimate", "lower", "upper"]].tolist() == approx(np.expm1(slope), rel=1e-4)


@pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
def test_totals_trends_and_centres_of_a_changing_field_agree_with_mcmc():
    theta = {"field.sigma": 1.2, "field.rho": 0.8, "field.phi": 0.8}
    model = yearly("~ 1", isdm.CAR(400, time="ar1"), theta, periods=range(1, 6))
    fit, chains = model.fit(fixed=theta), model.fit("mcmc", fixed=theta, seed=1, chains=2, draws=600, warmup=100)
    for ask in (lambda each: each.abundance(), lambda each: each.trend(), lambda each: each.trend(2, 3)):
        ours, exact = ask(fit), ask(chains)
        assert ours["se"].to_numpy() == approx(exact["se"].to_numpy(), rel=0.2)
        for column in ("estimate", "lower", "upper"):
            assert (np.abs(ours[column] - exact[column]) < 0.5 * exact["se"]).all()
    ours, exact = fit.centre(), chains.centre()
    assert ours[["x_se", "y_se"]].to_numpy() == approx(exact[["x_se", "y_se"]].to_numpy(), rel=0.2)
    assert (np.abs(ours["x"] - exact["x"]) < 0.3 * exact["x_se"]).all()


def test_the_centre_of_gravity_is_that_of_the_cells():
    params = {"intensity.elevation": 0.2, "intensity.elevation:period": 0.3}
    fit = yearly("~ elevation + elevation:period", None, params).fit()
    found, cells, table = (
        fit.params["estimate"],
        shapely.get_coordinates(shapely.centroid(ELEVATION.cells())),
        fit.centre(),
    )
    for year in (1, 4):
        weight = np.exp(
            (found["intensity.elevation"] + year * found["intensity.elevation:period"]) * ELEVATION.values.ravel()
        )
        assert table.loc[year, ["x", "y"]].to_numpy(float) - ORIGIN == approx(weight @ cells / weight.sum() - ORIGIN)


def test_a_period_with_no_survey_takes_the_spread_between_periods():
    fixed = {"intensity.Intercept": -7.0, "intensity.sd(period)": 0.5}
    fit = yearly("~ (1 | period)", None, fixed, periods=range(1, 6)).fit(fixed=fixed)
    expected = 4e6 * np.exp(-7 + np.array([0.125, -0.5 * Z, 0.5 * Z]))
    assert fit.abundance().loc[5, ["estimate", "lower", "upper"]].tolist() == approx(expected, rel=1e-4)
    assert fit.check()["passed"]["unsurveyed periods"]
    line = isdm.IntensityModel(fit.model.sources, "~ period", region=region(), periods=range(1, 6)).fit().check()
    assert "No survey covers 5" in line["problem"]["unsurveyed periods"]
    assert "higher in some periods" in line["problem"]["residuals"]


def test_folds_of_the_future_see_only_the_past():
    model = yearly("~ period", None, {"intensity.period": -0.2})
    folds, table = model.folds(2, future=True), model.sources["a"].table
    assert list(folds) == ["forecast 3", "forecast 4"]
    past = isdm.Counts(table[table["year"] < 3], bias="~ 0", area=3000, time="year")
    alone = isdm.IntensityModel({"a": past}, "~ period").fit()
    assert folds["forecast 3"].fit().params.to_numpy() == approx(alone.params.to_numpy(), rel=1e-5)
    rows = isdm.cross_validate(model, 2, future=True, by_row=True).loc["a"]
    assert rows["fold"].to_dict() == {row: f"forecast {year}" for row, year in table["year"].items() if year > 2}


def test_ground_that_is_surveyed_again_in_another_period_is_no_overlap(census):
    assert census.check()["passed"]["overlap"]
    same = isdm.Counts(census.model.sources["a"].table, bias="~ 0", time=(2001, 2002))
    assert not isdm.IntensityModel({"a": same}, region=region()).fit().check()["passed"]["overlap"]


@pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
@pytest.mark.parametrize("term", ["(1 | period)", "C(period)"])
def test_a_column_that_is_the_period_serves_as_it(census, term):
    table = census.model.sources["a"].table.assign(date=lambda table: table["year"].astype(str) + "-06-01")
    sources = {"a": isdm.Counts(table, bias="~ 0", time="date")}
    ours, usual = (
        isdm.IntensityModel(sources, f"~ {each}", region=region()).fit()
        for each in (term.replace("period", "year"), term)
    )
    assert pickle.loads(pickle.dumps(ours)).abundance().to_numpy() == approx(usual.abundance().to_numpy())
    assert ours.predict(sites(1, year=2005))["mean"].item() == approx(usual.predict(period=2005)["mean"].item())


def test_an_effect_that_is_averaged_out_gives_no_trend(census):
    table = census.model.sources["a"].table.assign(side=list("abab") * 3)
    with pytest.warns(isdm.InputWarning, match="averaged out of totals and trends"):
        model = isdm.IntensityModel(
            {"a": isdm.Counts(table, bias="~ 0", time="year")}, "~ (1 | period:side)", region=region()
        )
    with pytest.raises(isdm.InputError, match="nothing in this model can change"):
        model.fit().trend()


def test_a_covariate_made_of_later_rows_cannot_be_in_a_forecast(census):
    sources = census.model.sources | {"b": isdm.Counts(blocks(2, count=[1, 2, 3, 4]), time=2005)}
    with pytest.raises(isdm.InputError, match="b: .*would show the folds their future"):
        isdm.IntensityModel(sources, "~ period", region=region(), fusion={"b": "covariate"}).folds(1, future=True)
