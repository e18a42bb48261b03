"""MCMC against closed forms, its own prior predictive, and other samplers' posteriors."""

import warnings

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
from harness import ANSWERS, atlas_model
from isdm_core.inference.chains import effective_size, r_hat
from pytest import approx
from scenes import blocks, region
from scipy import signal, special, stats

QUICK = {"chains": 2, "draws": 500, "warmup": 150, "seed": 1}


def assert_posterior(fit, name, mean, sd, their_ess=np.inf):
    """Within four Monte Carlo errors of both samplers."""
    row = fit.params.loc[name]
    error = np.sqrt(1 / row["ess"] + 1 / their_ess)
    assert row["estimate"] == approx(mean, abs=4 * error * sd), name
    assert row["se"] == approx(sd, rel=0.03 + 4 * error), name


def test_diagnostics_know_an_autoregression_and_chains_that_disagree():
    chains = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).standard_normal((4, 20_000)))
    assert effective_size(chains) == approx(80_000 * 0.2 / 1.8, rel=0.1) and r_hat(chains) < 1.002
    assert r_hat(chains + np.array([[0], [0], [0], [2]])) > 1.1 and r_hat(chains * np.array([[1], [1], [1], [4]])) > 1.1


def test_a_skewed_posterior_matches_its_closed_form():
    source = isdm.Counts(blocks(2, count=[1, 0, 2, 0]), bias="~ 0")
    fit = isdm.IntensityModel({"s": source}, region=region(), priors={"intensity.Intercept": None}).fit(
        "mcmc", seed=1, draws=4000
    )
    assert fit.converged and fit.method == "mcmc" and "R-hat" in str(fit)
    assert_posterior(fit, "intensity.Intercept", special.digamma(3) - np.log(4e6), special.polygamma(1, 3) ** 0.5)
    assert fit.abundance().iloc[0, :4].tolist() == approx([3, 3**0.5, *stats.gamma(3).interval(0.95)], rel=0.1)
    assert fit.occupancy("s")["probability"].to_numpy() == approx(1 - 1.25**-3, abs=0.02)
    assert fit.map(1000)["mean"].to_numpy() == approx(fit.abundance()["estimate"].iloc[0] / 4e6)
    assert dict(fit.posterior.sizes) == {"chain": 4, "draw": 4000}


def test_with_no_information_the_draws_are_the_priors():
    table, scale = blocks(2, count=0, hours=1e-30), np.array([[2.0, 0.8], [0.8, 1.0]])
    sources = {
        "a": isdm.Counts(table, effort="hours", bias="~ 0"),
        "b": isdm.Counts(table, effort="hours", bias="~ 0", spatial="correlated"),
    }
    priors = {"field.covariance": stats.invwishart(8, scale), "field.rho": stats.beta(10, 1)}
    model = isdm.IntensityModel(sources, region=region(), field=isdm.CAR(500), priors=priors)
    fit, sigma = model.fit("mcmc", fixed={"intensity.Intercept": 0}, seed=1), stats.invwishart(8, scale).rvs(100_000, 0)
    correlation = sigma[:, 0, 1] / np.sqrt(sigma[:, 0, 0] * sigma[:, 1, 1])
    expected = {
        "field.sigma": sigma[:, 0, 0] ** 0.5,
        "b.field.sigma": sigma[:, 1, 1] ** 0.5,
        "field.correlation[intensity,b]": correlation,
    }
    for name, draws in (expected | {"field.rho": stats.beta(10, 1).rvs(100_000, 0)}).items():
        assert_posterior(fit, name, draws.mean(), draws.std())


def test_penalised_complexity_priors_have_their_stated_tails():
    assert isdm.pc_prior(above=2, probability=0.01).sf(2) == approx(0.01)
    assert isdm.pc_prior(below=50, probability=0.1).cdf(50) == approx(0.1)


@pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
@pytest.mark.long_chains
def test_simulation_based_calibration_with_a_field_and_blocks():
    priors = {
        "intensity.Intercept": stats.norm(-np.log(500**2), 0.5),
        "visits.detection.Intercept": stats.logistic(),
        "field.sigma": stats.gamma(6, scale=0.15),
        "field.rho": stats.beta(4, 2),
    }
    sources = {
        "visits": isdm.RepeatVisits(blocks(4, detected=0), visits=3),
        "counts": isdm.Counts(blocks(2, count=0), bias="~ 0"),
    }
    model, rng, ranks = (
        isdm.IntensityModel(sources, region=region(), field=isdm.CAR(500), priors=priors),
        np.random.default_rng(0),
        [],
    )
    for seed in range(200):
        truth = {name: prior.rvs(random_state=rng) for name, prior in priors.items()}
        simulated = model.simulate(truth, seed=rng)
        fit = simulated.fit("mcmc", chains=1, draws=400, warmup=100, seed=seed, threads=1)
        ranks.append([np.mean(fit.posterior[name].to_numpy() < value) for name, value in truth.items()])
        ranks[-1].append(np.mean(fit._fit.optimum.sample.latent[:, 5] < simulated.truth.field[5]))
    for column in np.transpose(ranks):
        assert stats.kstest(column, "uniform").pvalue > 0.005
        assert np.mean(np.abs(column - 0.5) < 0.45) == approx(0.9, abs=0.06)


@pytest.mark.long_chains
def test_the_atlas_matches_numpyro(case):
    priors = {
        name: stats.norm(0, 10) for name in ANSWERS["atlas --seed 1"]["mean"] if name.endswith(("Intercept", "forest"))
    }
    fit = atlas_model(case("atlas"), priors=priors | {"field.sigma": stats.lognorm(3)}).fit("mcmc", **QUICK)
    answer = ANSWERS["atlas --seed 1"]
    assert fit.converged
    for name in fit.params.index.drop("field.rho"):
        assert_posterior(fit, name, answer["mean"][name], answer["sd"][name], answer["ess"][name])
    # The default prior of ρ is close to NumPyro's.
    assert float(special.logit(fit.posterior["field.rho"]).mean()) == approx(answer["mean"]["logit_rho"], abs=0.45)
    assert fit.abundance().iloc[0, :2].tolist() == approx([answer["mean"]["total"], answer["sd"]["total"]], abs=35)


def test_lip_cancer_matches_stan(data):
    folder = data / "scotland_lip_cancer"
    table = isdm.read(folder / "districts.gpkg")
    table["outdoors"] = stats.zscore(table["outdoor_pct"], ddof=1)
    cases = isdm.Counts(table, "cases", effort="expected", aggregate="mean", bias="~ 0")
    field = isdm.CAR(table, neighbours=pd.read_csv(folder / "adjacency_carstan.csv") - 1)
    priors = {"intensity.Intercept": stats.norm(), "intensity.outdoors": stats.norm(), "field.rho": stats.uniform()}
    model = isdm.IntensityModel(
        {"cases": cases}, "~ outdoors", field=field, priors=priors | {"field.precision": stats.gamma(2, scale=0.5)}
    )
    fit = model.fit("mcmc", seed=1, draws=3000)
    for name, mean, sd in [
        ("intensity.Intercept", -0.0117, 0.263),
        ("intensity.outdoors", 0.272, 0.0944),
        ("field.rho", 0.933, 0.0625),
    ]:
        assert_posterior(fit, name, mean, sd, their_ess=500)
    quick = model.fit().params["estimate"]
    assert ((quick - fit.params["estimate"]).abs() < 0.4 * fit.params["se"]).all()
    precision = fit.posterior["field.sigma"] ** -2
    assert [float(precision.mean()), float(precision.std())] == approx([1.64, 0.498], abs=0.04)


def test_the_ovenbird_matches_spoccupancy(data):
    table = pd.read_csv(data / "hubbard_brook/hbef_detections.csv")
    visits = isdm.RepeatVisits(table, "OVEN", site="site", detection="~ scale(day) + scale(tod) + I(scale(day) ** 2)")
    formula = "~ scale(elevation) + I(scale(elevation) ** 2)"
    priors = dict.fromkeys(isdm.OccupancyModel({"v": visits}, formula).parameters, stats.norm(0, 2.72**0.5))
    fit = isdm.OccupancyModel({"v": visits}, formula, priors=priors).fit("mcmc", seed=1, draws=1000)
    published = [
        [2.1307, 1.6543, 2.6855], [-1.6494, -2.3495, -1.2511], [-0.4280, -0.7537, 0.0475], [0.7926, 0.5420, 1.0373],
        [-0.0925, -0.2416, 0.0605], [-0.0422, -0.2067, 0.1066], [0.0291, -0.1672, 0.2226],
    ]  # fmt: skip
    ours = fit.posterior.to_dataframe().quantile([0.5, 0.025, 0.975]).T.to_numpy()
    assert fit.converged and (np.abs(ours - published) < np.outer(fit.params["se"], [0.2, 0.45, 0.45])).all()
    assert fit.occupancy("v")["given_data"].between(0, 1).all()


def test_presences_that_leave_the_field_vague_neither_diverge_nor_stick():
    atlas = isdm.RepeatVisits(blocks(14, detected=0), visits=5)
    model = isdm.IntensityModel({"atlas": atlas}, region=region(), field=isdm.CAR(blocks(14)))
    truth = {"intensity.Intercept": -2 * np.log(2000 / 14), "atlas.detection.Intercept": -1.4}
    with warnings.catch_warnings(action="ignore", category=isdm.FitWarning):
        fit = model.simulate(truth | {"field.sigma": 1, "field.rho": 0.99}, seed=1).fit("mcmc", seed=1)
    assert fit.converged and fit.posterior.attrs["divergences"] == 0 and fit.params["ess"].min() > 300


def test_a_wall_that_the_approximate_fit_does_not_see_is_sampled_exactly():
    """With no records and a wide normal prior, the intercept's density falls as exp(−exp(x)) on one side only."""
    source, prior = isdm.Counts(blocks(1, count=0), bias="~ 0"), stats.norm(-20, 12)
    model = isdm.IntensityModel({"s": source}, region=region(), priors={"intensity.Intercept": prior})
    with warnings.catch_warnings(action="ignore", category=isdm.FitWarning):
        fit = model.fit("mcmc", draws=20_000, seed=1)
    grid = np.linspace(-90, -5, 20_000)
    below = np.cumsum(prior.pdf(grid) * np.exp(-4e6 * np.exp(grid)))
    draws = fit.posterior["intensity.Intercept"].to_numpy()
    assert fit.posterior.attrs["divergences"] == 0
    for chance in (0.02, 0.2, 0.5, 0.8, 0.98):
        error = np.sqrt(chance * (1 - chance) / fit.params["ess"].item())
        assert np.mean(draws < np.interp(chance, below / below[-1], grid)) == approx(chance, abs=4 * error)


@pytest.mark.long_chains
def test_an_sd_that_nothing_holds_down_is_not_converged():
    visits = isdm.RepeatVisits(blocks(4, detected=np.arange(16) // 9 * 3), visits=4)
    priors = {"field.variance": stats.invgamma(0.1, scale=0.1)}
    model = isdm.OccupancyModel({"v": visits}, region=region(), field=isdm.CAR(500), priors=priors)
    with warnings.catch_warnings(action="ignore", category=isdm.FitWarning):
        fit = model.fit("mcmc", seed=1, draws=3000)
    assert not fit.converged and "field.sigma from running" in fit.check()["problem"]["convergence"]


def small():
    return isdm.IntensityModel(
        {"s": isdm.Counts(blocks(5, count=np.arange(25) // 3), bias="~ 0")},
        region=region(),
        field=isdm.Matern(spacing=400),
    )


@pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
def test_a_seed_fixes_the_draws_on_any_number_of_threads():
    first, again, other = (
        small().fit("mcmc", draws=30, warmup=20, seed=seed, threads=threads).posterior
        for seed, threads in [(1, 1), (1, 3), (2, 1)]
    )
    assert first.equals(again) and not first.equals(other)


def test_too_few_draws_do_not_count_as_converged():
    with pytest.warns(isdm.FitWarning, match="effective draws"):
        assert small().fit("mcmc", chains=2, draws=10, warmup=20, seed=1).converged is False
    with pytest.raises(isdm.InputError, match="only a fit by"):
        _ = isdm.IntensityModel({"s": isdm.Counts(blocks(2, count=3))}).fit().posterior


@pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
def test_ctrl_c_keeps_the_draws_so_far():
    def interrupt(step):
        if step.startswith("Sampling") and int(step.split()[1]) > 20:
            raise KeyboardInterrupt

    with pytest.warns(isdm.FitWarning, match="interrupted after"):
        fit = small().fit("mcmc", draws=10**6, warmup=20, seed=1, progress=interrupt)
    assert 20 < fit.posterior.sizes["draw"] < 10**5 and np.isfinite(fit.abundance().to_numpy()).all()
