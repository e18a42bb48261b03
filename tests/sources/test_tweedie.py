"""Tweedie catches, against a Poisson sum of gamma weights that is worked out term by term."""

from dataclasses import replace

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
from isdm_core.modelfiles.reading import read_model_file
from isdm_core.sources.tweedie import PoissonGamma
from pytest import approx
from scenes import loglik, region, sites
from scipy import special, stats

pytestmark = pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
HAULS = pd.DataFrame(
    {"z": [-1.0, 0.3, 1.2, 0, 2], "w": [0.5, -1, 2, 0, 1], "catch": [0, 1e-4, 2.5, 0.9, 60], "hours": [1, 2, 0.5, 3, 9]}
)
TRUTH = {"intensity.Intercept": 1.0, "intensity.elevation": 0.5, "s.dispersion": 2.0, "s.power": 1.5}
FIELD = {"field.sigma": 1.5, "field.range": 900.0}


def parts(mean, dispersion, power):
    """The expected number of weights, the log probability of each number above 0, and the law of their sum."""
    count = mean ** (2 - power) / (dispersion * (2 - power))
    number, scale = np.arange(1, 3 * count + 3000), dispersion * (power - 1) * mean ** (power - 1)
    return count, stats.poisson.logpmf(number, count), stats.gamma(number * (2 - power) / (power - 1), scale=scale)


def log_density(catch, *parameters):
    count, log_chances, sums = parts(*parameters)
    return special.logsumexp(log_chances + sums.logpdf(catch)) if catch else -count


def tweedie(table, **options):
    return isdm.Biomass(table, family="tweedie", **{"bias": "~ 0"} | options)


@pytest.mark.parametrize("power", [1.01, 1.3, 1.6, 1.99])
@pytest.mark.parametrize("dispersion", [0.05, 1.0, 40.0])
def test_the_likelihood_is_the_whole_density(power, dispersion):
    model = isdm.IntensityModel({"s": tweedie(HAULS, effort="hours", bias="~ 0 + w")}, "~ z")
    assert model.parameters == ("intensity.Intercept", "intensity.z", "s.bias.w", "s.dispersion", "s.power")
    means = HAULS["hours"] * np.exp(-0.4 + 0.7 * HAULS["z"] + 0.2 * HAULS["w"])
    exact = sum(log_density(catch, mean, dispersion, power) for catch, mean in zip(HAULS["catch"], means, strict=True))
    own = {"s__bias__w": 0.2, "s__dispersion": dispersion, "s__power": power}
    assert loglik(model, intensity__Intercept=-0.4, intensity__z=0.7, **own) == approx(exact, rel=1e-10)


def distribution(mean, dispersion, power, rows):
    inputs = [0, np.log(dispersion), special.logit(power - 1), np.log(mean)]
    return PoissonGamma.of(np.outer(inputs, np.ones(rows)))


@pytest.mark.parametrize("power", [1.001, 1.3, 1.5, 1.8, 1.99])
@pytest.mark.parametrize("dispersion", [0.01, 0.1, 1.0, 40.0])
def test_the_distribution_function_is_that_of_the_sum(power, dispersion):
    catches, (count, log_chances, sums) = np.array([0, 1e-8, 1, 2.9, 3.2, 8, 200]), parts(3.0, dispersion, power)
    exact = np.exp(-count) + sums.cdf(catches[:, None]) @ np.exp(log_chances)
    assert distribution(3.0, dispersion, power, len(catches)).cdf(catches) == approx(exact, abs=1e-9)


@pytest.mark.parametrize(("dispersion", "power"), [(1e-10, 1.2), (1e-18, 1.7), (0.5, 2 - 1e-14), (0.1, 1.5)])
def test_draws_have_the_stated_moments_and_uniform_quantiles_however_many_weights_they_hold(dispersion, power):
    catches = distribution(3.0, dispersion, power, 1000)
    drawn = catches.draw(np.random.default_rng(0))
    standard = (drawn - 3) / np.sqrt(dispersion * 3**power)
    assert standard.mean() == approx(0, abs=0.12) and standard.std() == approx(1, abs=0.12)
    assert stats.kstest(catches.cdf(drawn), "uniform").pvalue > 0.001


@pytest.mark.parametrize(
    ("mean", "dispersion", "power"), [(1e-9, 1e-3, 1.6), (1e9, 1e7, 1.3), (5, 1e-7, 1.5), (5, 3, 1.05), (5, 3, 1.93)]
)
def test_the_search_finds_the_parameters_in_any_unit(mean, dispersion, power):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"z": rng.normal(size=400), "catch": 0.0})
    truth = {"intensity.Intercept": np.log(mean), "intensity.z": 0.7, "s.dispersion": dispersion, "s.power": power}
    model = isdm.IntensityModel({"s": tweedie(table)}, "~ z").simulate(truth, seed=1)
    fit = model.fit()
    assert fit.converged and 0 < fit.loglik - model.fit(fixed=truth).loglik < 9


def test_gamma_catches_take_the_power_to_its_limit():
    catch = np.random.default_rng(2).gamma(0.7, 3, 300)
    fit = isdm.IntensityModel({"s": tweedie(pd.DataFrame({"catch": catch}))}).fit()
    assert fit.loglik > stats.gamma.logpdf(catch, *stats.gamma.fit(catch, floc=0)).sum() - 1e-3
    assert fit.params.loc["s.power", "estimate"] > 1.95


@pytest.fixture(scope="module")
def spatial():
    options = {"region": region(), "field": isdm.Matern(spacing=500)}
    model = isdm.IntensityModel({"s": tweedie(sites(120, catch=0.0))}, "~ elevation", **options)
    return model.simulate(TRUTH | FIELD, seed=1)


def test_the_engines_agree(spatial):
    held = {"fixed": {"field.range": 900.0}}
    sampled = spatial.fit("mcmc", chains=2, draws=100, warmup=60, seed=1, **held).params.drop("field.range")
    for method in ("variational", "laplace"):
        fit = spatial.fit(method, **held)
        assert fit.converged
        assert ((fit.params["estimate"].drop("field.range") - sampled["estimate"]).abs() < 0.6 * sampled["se"]).all()


def test_a_saved_fit_gives_the_same_residuals_and_report(spatial, tmp_path):
    (fit := spatial.fit()).save(tmp_path / "fit.isdm")
    loaded = isdm.load(tmp_path / "fit.isdm")
    pd.testing.assert_frame_equal(loaded.params, fit.params)
    pd.testing.assert_frame_equal(loaded.residuals("s", seed=1), fit.residuals("s", seed=1))
    assert str(loaded) == str(fit)


@pytest.mark.parametrize("kind", ["spatial", "correlation", "covariate"])
def test_a_second_survey_may_have_its_own_field_or_become_a_covariate(spatial, kind):
    other = replace(spatial.simulate(TRUTH | FIELD, seed=2).sources["s"], bias="~ 1")
    sources = spatial.sources | {"other": replace(other, spatial="independent") if kind == "spatial" else other}
    options = {"region": region(), "field": isdm.CAR(400), "fusion": {"other": "shared" if kind == "spatial" else kind}}
    fit = isdm.IntensityModel(sources, "~ elevation", **options).fit()
    assert fit.converged and fit.params.loc["s.power", "estimate"] == approx(1.5, abs=0.12)


def test_a_model_file_names_the_family(tmp_path):
    HAULS.to_csv(tmp_path / "hauls.csv", index=False)
    (tmp_path / "model.toml").write_text('[sources.s]\ntype = "biomass"\ndata = "hauls.csv"\nfamily = "tweedie"\n')
    assert read_model_file(tmp_path / "model.toml").model.parameters[-2:] == ("s.dispersion", "s.power")


POSITIONS = sites(6, trip=list("aabbbc"), hours=[1.0, 3, 1, 1, 2, 5])
TRIPS = pd.DataFrame({"trip": list("abc"), "catch": [4.0, 2.0, 0.0]})


def trips(**options):
    return isdm.Declarations(TRIPS, POSITIONS, on="trip", effort="hours", **options)


def test_reallocated_declarations_are_hauls():
    hauls = tweedie(POSITIONS.assign(catch=[1, 3, 0.5, 0.5, 1, 0]), effort="hours")
    values = {"intensity__Intercept": -0.3, "s__dispersion": 1.7, "s__power": 1.4}
    expected = loglik(isdm.IntensityModel({"s": hauls}), **values)
    alone = isdm.IntensityModel({"s": trips(family="tweedie", bias="~ 0", reallocate=True)})
    both = isdm.IntensityModel({"trips": trips(like="s", reallocate=True), "s": hauls})
    assert loglik(alone, **values) == approx(expected) and loglik(both, **values) == approx(2 * expected)
    assert both.fit().residuals("trips", seed=1)["quantile"].between(0, 1).all()


def test_a_sum_of_tweedie_catches_is_refused():
    with pytest.raises(isdm.InputError, match='not Tweedie. Use family="gamma"'):
        trips(family="tweedie")
    with pytest.raises(isdm.InputError, match="not Tweedie. Give 's' family="):
        isdm.IntensityModel({"s": tweedie(POSITIONS.assign(catch=1.0)), "trips": trips(like="s")})


def test_a_formula_for_zeros_is_refused():
    with pytest.raises(isdm.InputError, match="Leave zero out"):
        tweedie(HAULS, zero="~ w")
    with pytest.raises(isdm.InputError, match="Leave zero out"):
        trips(family="tweedie", reallocate=True, zero="~ 1")
