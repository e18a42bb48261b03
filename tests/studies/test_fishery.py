"""Hauls and declarations, against SciPy's densities, simulated sums, TMB and real surveys."""

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
from harness import ANSWERS, fishery_model
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scenes import loglik
from scipy import stats
from test_peers import assert_matches

pytestmark = pytest.mark.filterwarnings("ignore:.* too few to identify")
POSITIONS = pd.DataFrame(
    {"trip": list("babcab"), "depth": [0.3, -1, 0.8, 0.1, 0.5, -0.4], "hours": [1, 2, 0.5, 3, 1, 2]}
)
TRIPS = pd.DataFrame({"trip": list("abc"), "catch": [4.0, 1.5, 0.0], "power": [0.5, -1, 0]})
BIOMASS = (POSITIONS["hours"] * np.exp(0.2 + 0.7 * POSITIONS["depth"])).to_numpy()
TRUTH = {"intensity__Intercept": 0.2, "intensity__depth": 0.7, "s__bias__Intercept": 0.4, "s__zero": -0.8}
SPREAD = {"lognormal": ({"s__sigma": 0.6}, np.expm1(0.36)), "gamma": ({"s__shape": 2.5}, 0.4)}


def density(catch, none, mean, squared_cv, family):
    """Of a catch whose positive part has this mean and squared CV."""
    if catch == 0:
        return np.log(none)
    if family == "gamma":
        return np.log1p(-none) + stats.gamma.logpdf(catch, 1 / squared_cv, scale=mean * squared_cv)
    return np.log1p(-none) + stats.lognorm.logpdf(
        catch, np.log1p(squared_cv) ** 0.5, scale=mean / (1 + squared_cv) ** 0.5
    )


def fleet(trips=TRIPS, positions=POSITIONS, **options):
    return isdm.IntensityModel(
        {"s": isdm.Declarations(trips, positions, on="trip", effort="hours", **options)}, "~ depth"
    )


@pytest.mark.parametrize("family", SPREAD)
def test_hauls_and_reallocated_catches_follow_equation_2(family):
    (spread, squared_cv), none = SPREAD[family], np.exp(-np.exp(-0.8) * BIOMASS)
    catch = POSITIONS["trip"].map(TRIPS.set_index("trip")["catch"]) * POSITIONS["hours"]
    catch /= POSITIONS.groupby("trip")["hours"].transform("sum")
    expected = sum(
        density(y, p, np.exp(0.4) * s / (1 - p), squared_cv, family)
        for y, p, s in zip(catch, none, BIOMASS, strict=True)
    )
    hauls = isdm.IntensityModel(
        {"s": isdm.Biomass(POSITIONS.assign(catch=catch), effort="hours", family=family)}, "~ depth"
    )
    assert loglik(hauls, **TRUTH, **spread) == approx(expected)
    assert loglik(fleet(family=family, reallocate=True), **TRUTH, **spread) == approx(expected)


@pytest.mark.parametrize("family", SPREAD)
def test_a_declaration_has_the_zero_probability_and_moments_of_the_sum(family):
    (spread, squared_cv), rng, expected, sampled = SPREAD[family], np.random.default_rng(0), 0, 0
    for trip, catch, power in TRIPS.to_numpy():
        biomass, k = BIOMASS[POSITIONS["trip"] == trip], np.exp(0.4 + 0.3 * power)
        some = -np.expm1(-np.exp(-0.8) * biomass)
        none, mean = np.prod(1 - some), k * biomass.sum()
        second = np.sum((k * biomass) ** 2 * ((1 + squared_cv) / some - 1)) + mean**2
        expected += density(catch, none, mean / (1 - none), second * (1 - none) / mean**2 - 1, family)
        size = (400_000, len(some))
        sums = np.sum(
            (rng.random(size) < some) * k * biomass / some * rng.gamma(1 / squared_cv, squared_cv, size), axis=1
        )
        sampled += density(
            catch, np.mean(sums == 0), sums[sums > 0].mean(), stats.variation(sums[sums > 0]) ** 2, family
        )
    ours = loglik(fleet(family=family, bias="~ power"), **TRUTH, **spread, s__bias__power=0.3)
    assert ours == approx(expected) and ours == approx(sampled, abs=0.02)


@given(st.floats(-300, 300), st.floats(-40, 40))
def test_the_likelihood_is_finite_where_a_zero_is_nearly_certain_or_impossible(zero, slope):
    values = TRUTH | SPREAD["lognormal"][0] | {"s__zero": zero, "intensity__depth": slope}
    assert np.isfinite(loglik(fleet(TRIPS.assign(catch=[4, 1.5, 2])), **values))


@pytest.mark.parametrize("like", ["name", "object"])
def test_like_shares_the_observers_parameters_in_either_order(like):
    observers = isdm.Biomass(POSITIONS.assign(catch=[1, 0, 2, 3, 0, 1.5]), effort="hours", family="gamma")
    trips = isdm.Declarations(TRIPS, POSITIONS, on="trip", effort="hours", like="s" if like == "name" else observers)
    values = TRUTH | SPREAD["gamma"][0]
    apart = loglik(isdm.IntensityModel({"s": observers}, "~ depth"), **values) + loglik(fleet(family="gamma"), **values)
    for sources in ({"s": observers, "trips": trips}, {"trips": trips, "s": observers}):
        model = isdm.IntensityModel(sources, "~ depth")
        assert not any(name.startswith("trips") for name in model.parameters)
        assert loglik(model, **values) == approx(apart)
        drawn = model.simulate({name.replace("__", "."): value for name, value in values.items()}, 1)
        assert set(drawn.parameters) == set(model.parameters)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: fleet(TRIPS.assign(catch=[1, -2, 0])),
            "s: column 'catch' is negative in row 1 of the declarations \\(-2\\)",
        ),
        (lambda: fleet(positions=POSITIONS[POSITIONS["trip"] != "c"]), "declaration 'c' in row 2 .* has no positions"),
        (lambda: fleet(TRIPS[:2]), "declaration 'c' in row 3 of the positions matches no"),
        (lambda: fleet(pd.concat([TRIPS, TRIPS[:1]])), "'a' appears more than once"),
        (lambda: fleet(positions=POSITIONS.assign(hours=[1, 0, 1, 1, 0, 1])), "effort is 0 in row 0"),
        (
            lambda: fleet(positions=POSITIONS.assign(gear=list("xxxxyx")), bias="~ gear"),
            "'gear' changes within a declaration",
        ),
        (lambda: fleet(like="observers"), "like must be one of the model's Biomass sources"),
        (lambda: fleet(like=isdm.Biomass(TRIPS)), "like must be one of the model's Biomass sources"),
        (lambda: isdm.Declarations(TRIPS, POSITIONS), "give on"),
        (lambda: isdm.IntensityModel({"s": isdm.Biomass(TRIPS.assign(catch=[1, np.nan, 0]))}), "is empty in row 1"),
    ],
)
def test_bad_catches_and_keys_are_named(build, message):
    with pytest.raises(isdm.InputError, match=message):
        build()


@pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
@pytest.mark.parametrize("kept", ["a", "c", "abc"])
def test_too_few_declarations_warn(kept):
    model = fleet(TRIPS[TRIPS["trip"].isin(list(kept))], POSITIONS[POSITIONS["trip"].isin(list(kept))])
    with pytest.warns(isdm.FitWarning, match="s has only . declarations? with a catch, too few to identify"):
        assert "WARNING" in str(model.fit())


def test_laplace_matches_tmb_and_the_default_is_close_to_it(case):
    model, answer = fishery_model(case("fishery")), ANSWERS["fishery --seed 1"]
    assert_matches(model.fit("laplace"), answer, loglik=0.01)
    for name, row in model.fit().params.iterrows():
        assert row["estimate"] == approx(answer["estimate"][name], abs=0.7 * answer["se"][name]), name


def test_the_seed_that_tmb_fails_on_converges_and_reallocation_loses_the_effect(case):
    folder = case("fishery", "--seed", 3)
    fit, reallocated = fishery_model(folder).fit(), fishery_model(folder, reallocate=True).fit()
    effect = fit.params.loc["intensity.sediment"]
    assert fit.converged and abs(effect["estimate"] - 1) < 3 * effect["se"]
    assert reallocated.params["upper"]["intensity.sediment"] < 0.5


def test_pacific_cod_peaks_at_the_published_depth(data):
    folder = data / "pacific_cod"
    region = isdm.Region(covariates={"depth": folder / "depth.tif"}, units="km")
    tows = isdm.Biomass(folder / "tows.csv", "density", bias="~ 0", measured=["depth"], family="gamma")
    fit = isdm.IntensityModel(
        {"tows": tows}, "~ I(log(depth) - 5) + I((log(depth) - 5) ** 2)", region=region, field=isdm.Matern()
    ).fit()
    linear, square = fit.params["estimate"][1:3]
    # sdmTMB's model of presence with a field peaks at 128 m.
    assert fit.converged and np.exp(5 - linear / (2 * square)) == approx(128, rel=0.1)
    assert float(fit.map()["mean"].mean()) == approx(tows.table["density"].mean(), rel=0.3)


def sole_model(folder):
    records = pd.read_csv(folder / "commercial_2018_11.csv").dropna(subset="same_value_group")
    trips = records.groupby("same_value_group", as_index=False).agg(catch=("cpue", "sum"), fleet=("fleet", "first"))
    hauls = pd.read_csv(folder / "survey_hauls.csv").query("year == 2018")
    sources = {
        "survey": isdm.Biomass(hauls, effort="hours"),
        "fleet": isdm.Declarations(trips, records.drop(columns="fleet"), on="same_value_group", bias="~ C(fleet)"),
    }
    return isdm.IntensityModel(sources, region=isdm.Region(folder / "strata.gpkg", units="km"), field=isdm.Matern())


@pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
def test_biscay_sole_fits_and_maps_as_relative(data):
    fit = sole_model(data / "biscay_sole").fit()
    mean = fit.map()["mean"]
    assert fit.converged and fit.relative and 0 < mean.min() < mean.max() / 10
