"""Random intercepts and slopes, against dense algebra and closed forms."""

import dense
import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
import shapely
from mixed import ZONE, zoned_region
from mixed_coverage import distance_survey, total_is_covered
from pytest import approx
from scenes import blocks, layer, sites
from scipy import integrate, linalg, special, stats

SQUARE = layer([shapely.box(0, 0, 2000, 2000)])
MCMC = {"method": "mcmc", "chains": 2, "draws": 600, "seed": 1}


def counts(size=600, levels=30, sd=0.7, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"g": np.arange(size) % levels, "h": rng.integers(6, size=size), "v": rng.normal(size=size)})
    intercept, slope = rng.normal(0, [[sd], [0.4]], (2, levels))[:, table["g"]]
    return table.assign(count=rng.poisson(np.exp(0.8 + intercept + slope * table["v"] + np.sin(table["h"]) / 2)))


def model_of(table, formula, **options):
    return isdm.IntensityModel({"s": isdm.Counts(table, bias="~ 0", area=1)}, formula, **options)


@pytest.fixture(scope="module")
def fit():
    return model_of(counts(), "~ v + (1 + v | g)", region=isdm.Region(shapely.box(0, 0, 10, 10))).fit()


def test_laplaces_approximation_with_crossed_effects_and_correlated_slopes_equals_dense_algebra():
    table = counts(120, 8)
    model = model_of(table, "~ (1 + v | g) + (1 | g:h)")
    values = {"Intercept": 0.6, "sd(g)": 0.7, "sd(v | g)": 0.3, "correlation(v | g)": -0.4, "sd(g:h)": 0.5}
    assert model.parameters == tuple(f"intensity.{name}" for name in values)
    fit = model.fit("laplace", fixed=dict(zip(model.parameters, values.values(), strict=True)))
    groups, cells = np.eye(8)[table["g"]], pd.get_dummies(table["g"] * 6 + table["h"]).to_numpy(float)
    design = np.hstack([groups, groups * table[["v"]].to_numpy(), cells])
    covariance = linalg.block_diag(np.kron([[0.49, -0.084], [-0.084, 0.09]], np.eye(8)), 0.25 * np.eye(cells.shape[1]))

    def loglik(u):
        mean = np.exp(0.6 + design @ u)
        value = stats.poisson.logpmf(table["count"], mean).sum()
        return value, (table["count"].to_numpy() - mean) @ design, -design.T * mean @ design

    assert fit.loglik == approx(dense.laplace(loglik, np.linalg.inv(covariance)), abs=1e-5)
    assert list(fit.effects().index.unique("effect")) == ["intensity.g", "intensity.v | g", "intensity.g:h"]
    assert fit.effects("g:h").index[0] == ("intensity.g:h", "0:0")


def test_levels_and_their_intervals_agree_with_mcmc(fit):
    ours, theirs = fit.effects(), fit.model.fit(**MCMC).effects()
    assert ours.shape == (60, 4) and (abs(ours["estimate"] - theirs["estimate"]) < 0.25 * theirs["se"]).all()
    assert ours["se"].to_numpy() == approx(theirs["se"].to_numpy(), rel=0.15)


def test_a_slope_does_not_depend_on_its_covariates_unit():
    first, second = (model_of(counts().eval(f"v = v * {unit}"), "~ v + (1 + v || g)").fit() for unit in (1, 5000))
    assert first.params["estimate"].to_numpy() == approx(second.params["estimate"] * [1, 5000, 1, 5000], rel=2e-3)


def test_a_prediction_averages_over_a_level_that_is_new_or_not_given(fit):
    a, b, first, second, correlation = fit.params["estimate"]
    variance = first**2 + 2 * 1.5 * correlation * first * second + (1.5 * second) ** 2
    mean, new = fit.predict({"v": [1.5]}).iloc[0], fit.predict({"v": [1.5, 1.5], "g": [99, 3]})
    assert mean["mean"] == approx(np.exp(a + 1.5 * b + variance / 2)) and new["mean"][0] == approx(mean["mean"])
    gradient = [
        1,
        1.5,
        first + 1.5 * correlation * second,
        1.5 * correlation * first + 2.25 * second,
        1.5 * first * second,
    ]
    se = np.sqrt(gradient @ fit.covariance.to_numpy() @ gradient)
    assert mean["sd"] == approx(mean["mean"] * se)
    assert np.log(new["upper"][0] / new["lower"][0]) == approx(2 * 1.95996 * np.sqrt(variance + se**2), rel=1e-4)
    own = fit.effects().xs(3, level="level")["estimate"] @ [1, 1.5]
    assert new["mean"][1] == approx(np.exp(a + 1.5 * b + own), rel=0.03)


def test_a_total_averages_over_a_grouping_with_no_layer_in_every_way():
    model = model_of(counts(), "~ (1 | g)", region=isdm.Region(shapely.box(0, 0, 10, 10)))
    fit, sampled = model.fit(), model.fit(**MCMC)
    total, (intercept, sd), draws = fit.abundance().iloc[0], fit.params["estimate"], sampled.posterior
    assert total["estimate"] == approx(100 * np.exp(intercept + sd**2 / 2)) == fit.map()["mean"].mean().item() * 100
    assert fit.abundance(method="simulation")["se"].item() == approx(total["se"], rel=0.05)
    drawn = 100 * np.exp(draws["intensity.Intercept"] + draws["intensity.sd(g)"] ** 2 / 2)
    assert sampled.abundance().iloc[0, :2].tolist() == approx([drawn.mean().item(), drawn.std(ddof=1).item()])
    assert sampled.predict({"g": [99]})["sd"].item() > 3 * sampled.predict()["sd"].item()
    assert fit.simulate(1).truth.total == approx(total["estimate"])


@pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
def test_a_grouping_with_a_layer_is_mapped_and_its_unsurveyed_levels_widen_the_total():
    zones = blocks(5, zone=[f"z{k}" for k in range(25)])
    points = sites(400, count=0)
    source = isdm.Counts(points[points.geometry.y < 4_301_200], bias="~ 0", area=5000)
    model = isdm.IntensityModel({"s": source}, "~ (1 | zone)", region=isdm.Region(SQUARE, {"zone": zones}))
    values = {"intensity.Intercept": -7.0, "intensity.sd(zone)": 0.8}
    fit = model.simulate(values, seed=1).fit(fixed=values)
    known, by_zone = fit.effects().droplevel("effect"), fit.abundance(zones)
    assert len(known) == 15 and by_zone["estimate"][15:].to_numpy() == approx(400**2 * np.exp(-7 + 0.32))
    assert by_zone["se"][15:].to_numpy() == approx(by_zone["estimate"][15:] * np.sqrt(np.expm1(0.64)))
    level = known.loc[zones["zone"][:15]].eval("estimate + se ** 2 / 2").to_numpy()
    assert by_zone["estimate"][:15].to_numpy() == approx(400**2 * np.exp(-7 + level))
    assert fit.abundance()["se"].item() == approx(np.linalg.norm(by_zone["se"]), rel=0.02)


@pytest.mark.filterwarnings("ignore:The fit did not converge. (the chains|there are)")
@pytest.mark.parametrize("link", ["logit", "probit"])
def test_occupancy_is_averaged_over_levels_on_the_scale_of_probability(link):
    rng, inverse = np.random.default_rng(0), special.expit if link == "logit" else special.ndtr
    table = pd.DataFrame({"route": np.arange(600) % 40, "observer": rng.integers(12, size=600)})
    occupied = rng.random(600) < inverse(0.8 + rng.normal(0, 1.2, 40)[table["route"]])
    table["detected"] = rng.binomial(4, occupied * special.expit(rng.normal(0, 0.8, 12)[table["observer"]]))
    source = isdm.RepeatVisits(table, visits=4, detection="~ (1 | observer)")
    model = isdm.OccupancyModel({"s": source}, "~ (1 | route)", link=link)
    fit, names = model.fit(), ["occupancy.Intercept", "occupancy.sd(route)"]

    def mean(intercept, sd):
        return integrate.quad(lambda z: inverse(intercept + sd * z) * stats.norm.pdf(z), -9, 9)[0]

    at, found = fit.params["estimate"][names].to_numpy(), fit.predict().iloc[0]
    gradient = np.array([(mean(*at + step) - mean(*at)) / 1e-5 for step in 1e-5 * np.eye(2)])
    assert found["mean"] == approx(mean(*at), abs=1e-6) == fit.predict({"route": [-1]})["mean"].item()
    assert found["sd"] == approx(np.sqrt(gradient @ fit.covariance.loc[names, names] @ gradient), rel=0.03)
    if link == "logit":
        sampled = model.fit(**MCMC | {"draws": 20, "warmup": 10})
        draws = zip(*(sampled.posterior[name].to_numpy().ravel() for name in names), strict=True)
        assert sampled.predict()["mean"].item() == approx(np.mean([mean(*each) for each in draws]), abs=1e-5)
    assert len(fit.effects("observer")) == 12 and len(fit.occupancy()) == 600


def test_keys_match_however_they_were_typed():
    table = counts()
    spelt = table.assign(g=[f"{level:03}" for level in table["g"]])
    sources = {"a": isdm.Counts(table[:300], bias="~ 0", area=1), "b": isdm.Counts(spelt[300:], bias="~ 0", area=1)}
    fit = isdm.IntensityModel(sources, "~ (1 | g)").fit()
    assert fit.loglik == approx(model_of(table, "~ (1 | g)").fit().loglik, abs=1e-3) and len(fit.effects()) == 30
    assert fit.predict({"g": [7.0]}).to_numpy() == approx(fit.predict({"g": ["007"]}).to_numpy())


def test_checks_tell_of_few_levels_and_of_an_sd_at_0():
    with pytest.warns(isdm.FitWarning, match=r"intensity.\(1 \| g\) has only 3 levels"):
        model_of(counts(levels=3, seed=1), "~ (1 | g)").fit()
    alike = pd.DataFrame({"g": np.arange(200) % 20, "count": np.arange(200) // 20})
    for method in ("laplace", "variational"):
        with pytest.warns(isdm.FitWarning, match=r"sd\(g\).*the levels do not differ"):
            fit = model_of(alike, "~ (1 | g)").fit(method)
        assert fit.converged and fit.predict()["mean"].item() == approx(4.5, rel=0.01)


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        ({"g": "only"}, "~ (1 | g)", r"only one level \('only'\).*Leave that term out"),
        ({"g": [1, None] * 300}, "~ (1 | g)", "'g' is empty"),
        ({}, "~ (1 | gg)", "neither a covariate of the region nor a column"),
        ({"v": 0}, "~ (0 + v | g)", "0 in every survey"),
        ({"v": "a"}, "~ (0 + v | g)", "holds text"),
        ({}, "~ (0 + log(v) | g)", "not a finite number in rows"),
    ],
)
def test_a_grouping_that_the_data_cannot_bear_is_refused(change, formula, message):
    with pytest.raises(isdm.InputError, match=message):
        model_of(counts().assign(**change), formula)


def test_maximum_likelihood_is_refused(fit):
    with pytest.raises(isdm.InputError, match="cannot integrate over random effects"):
        fit.model.fit("ml")


def test_cross_validation_prefers_the_effects_that_are_there(fit):
    scores = [isdm.cross_validate(model, folds=3) for model in (fit.model, model_of(counts(), "~ v"))]
    assert scores[0]["log_score"].iloc[0] > scores[1]["log_score"].iloc[0] + 0.5


@pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
def test_distance_surveys_with_observers_and_transects_cover_their_total():
    converged, covered, ratio = np.mean([total_is_covered(seed) for seed in range(8)], axis=0)
    assert converged == 1 and covered > 0.8 and ratio == approx(1, abs=0.08)
    assert distance_survey(0).parameters[-2:] == ("intensity.sd(transect)", "lines.detection.sd(observer)")


@pytest.mark.parametrize("options", [{}, MCMC | {"draws": 300}], ids=["variational", "mcmc"])
def test_an_areas_chance_of_an_animal_is_averaged_over_levels(options):
    source = isdm.Counts(sites(400, count=0, route=np.arange(400) % 40), bias="~ 0", area=1000)
    model = isdm.IntensityModel({"s": source}, "~ (1 | route)", region=isdm.Region(SQUARE))
    fit = model.simulate({"intensity.Intercept": -7.0, "intensity.sd(route)": 1.3}, seed=1).fit(**options)
    intercept, sd = fit.params["estimate"]
    expected = stats.norm(intercept, sd).expect(lambda level: -np.expm1(-900 * np.exp(min(level, 9))))
    assert fit.occupancy(layer([shapely.box(0, 0, 30, 30)]))["probability"].item() == approx(expected, abs=0.015)


@pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
@pytest.mark.parametrize("options", [{}, MCMC | {"draws": 1000}], ids=["variational", "mcmc"])
def test_new_levels_of_a_layer_are_independent_of_each_other(options):
    source = isdm.Counts(sites(100, count=2), bias="~ 0", area=1000)
    model = isdm.IntensityModel({"s": source}, "~ (1 | zone)", region=zoned_region())
    fit = model.fit(fixed={"intensity.Intercept": -7.0, "intensity.sd(zone)": 0.5}, **options)
    with pytest.warns(isdm.InputWarning, match="none of the levels"):
        total = fit.with_covariates({"zone": ZONE.array().copy(data=ZONE.values + 100)}).abundance().iloc[0]
    assert (
        total["estimate"] == approx(2000**2 * np.exp(-7 + 0.125), rel=0.005) == 2000**2 * fit.predict()["mean"].item()
    )
    assert total["se"] == approx(total["estimate"] * np.sqrt(np.expm1(0.25) / 16), rel=0.06)


def test_a_grouping_leaves_its_covariate_a_number_and_keeps_long_keys_apart():
    table = counts().eval("copy = g").assign(long=lambda table: 20200501123000000 + table["g"])
    fits = [
        isdm.IntensityModel(
            {"s": isdm.Counts(table, bias="~ 0", area=1, units={"g": "ft"})}, f"~ g + (1 | {name})"
        ).fit()
        for name in ("g", "copy", "long")
    ]
    for fit in fits[1:]:
        assert fit.params.to_numpy() == approx(fits[0].params.to_numpy(), rel=1e-4)


def test_a_layer_must_suit_its_use():
    source, points = isdm.Counts(sites(40, count=1), area=1000), sites(50, seed=3, zone=np.arange(50) % 4)
    with pytest.raises(isdm.InputError, match="the region calls it categorical"):
        isdm.IntensityModel(
            {"s": source}, "~ s(zone)", region=isdm.Region(SQUARE, {"zone": ZONE.array()}, categorical=["zone"])
        )
    with pytest.warns(isdm.InputWarning, match=r"use s\(elevation\) instead"):
        isdm.IntensityModel({"s": source}, "~ (1 | elevation)", region=zoned_region())
    with pytest.warns(isdm.InputWarning), pytest.raises(isdm.InputError, match="kriged from points"):
        isdm.IntensityModel({"s": source}, "~ (1 | zone)", region=isdm.Region(SQUARE, {"zone": points}))
