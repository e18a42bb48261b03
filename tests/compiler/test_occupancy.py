"""The occupancy model, against enumeration of its states and against unmarked."""

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
import shapely
from isdm_core import _native
from pytest import approx
from scenes import ELEVATION, ORIGIN, blocks, layer, region, sites
from scipy import special, stats

RNG = np.random.default_rng(0)
POINTS = sites(30, found=RNG.binomial(3, 0.3, 30) * (RNG.random(30) < 0.6), wind=RNG.standard_normal(30))
LISTS = sites(40, seed=1, count=RNG.poisson(0.7, 40), hours=RNG.uniform(1, 3, 40), day=RNG.standard_normal(40))


def cell_of(table):
    return (shapely.get_coordinates(table.geometry) - ORIGIN) // 400 @ [1, 5]


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize(
    ("false_positive", "family"), [(False, "poisson"), (True, "poisson"), (True, "negative-binomial")]
)
def test_shared_sources_sum_out_one_state_for_each_site(link, false_positive, family):
    sources = {
        "v": isdm.RepeatVisits(POINTS, "found", visits=3, detection="~ wind", link=link),
        "c": isdm.Counts(LISTS, effort="hours", bias="~ day", false_positive=false_positive, family=family),
    }
    fixed = {
        "occupancy.Intercept": 0.3,
        "occupancy.elevation": 0.8,
        "v.detection.Intercept": -0.4,
        "v.detection.wind": 0.5,
    }
    fixed |= {"c.bias.Intercept": -0.6, "c.bias.day": 0.2} | ({"c.false_positive": 0.1} if false_positive else {})
    fixed |= {"c.dispersion": 3.0} if family != "poisson" else {}
    fit = isdm.OccupancyModel(sources, "~ elevation", region=region(), sites=400, link=link).fit(fixed=fixed)

    inverse, states = special.expit if link == "logit" else special.ndtr, np.ones((2, 25))
    chance = inverse(0.3 + 0.8 * ELEVATION.values.reshape(5, 8, 5, 10).mean(axis=(1, 3)).ravel())
    for z in (0, 1):
        mean = LISTS["hours"] * (z * np.exp(-0.6 + 0.2 * LISTS["day"]) + 0.1 * false_positive)
        law = stats.poisson(mean) if family == "poisson" else stats.nbinom(3, 3 / (3 + mean))
        np.multiply.at(states[z], cell_of(LISTS).astype(int), law.pmf(LISTS["count"]))
        np.multiply.at(
            states[z],
            cell_of(POINTS).astype(int),
            stats.binom.pmf(POINTS["found"], 3, z * inverse(-0.4 + 0.5 * POINTS["wind"])),
        )
    likelihood = chance * states[1] + (1 - chance) * states[0]
    assert fit.loglik == approx(np.log(likelihood).sum())
    assert fit.occupancy().to_numpy() == approx(np.column_stack([chance, chance * states[1] / likelihood]))
    assert fit.occupancy("v").to_numpy() == approx(fit.occupancy().to_numpy()[cell_of(POINTS).astype(int)])
    assert fit.occupancy(blocks(5))["probability"].to_numpy() == approx(chance)
    assert fit.map(400).sortby("y")["mean"].to_numpy().ravel() == approx(chance)


@pytest.mark.parametrize("sigma", [0.5, 3.0])
def test_a_field_of_independent_sites_is_integrated_out_exactly(sigma):
    table = blocks(5, found=np.random.default_rng(1).binomial(2, 0.4, 25))
    field = isdm.CAR(table, neighbours=np.empty((0, 2), int))
    model = isdm.OccupancyModel({"v": isdm.RepeatVisits(table, "found", visits=2)}, field=field, link="probit")
    fit = model.fit(
        fixed={"occupancy.Intercept": 0.4, "v.detection.Intercept": 2, "field.sigma": sigma, "field.rho": 0.5}
    )
    chance = special.ndtr(0.4 / np.sqrt(1 + sigma**2))
    occupied = chance * stats.binom.pmf(table["found"], 2, special.expit(2))
    likelihood = occupied + (1 - chance) * (table["found"] == 0)
    assert fit.loglik == approx(np.log(likelihood).sum(), abs=0.05)
    assert fit.occupancy()["given_data"].to_numpy() == approx(occupied / likelihood, abs=0.002)


def paper_model(fusion="shared", side=20, **options):
    """The simulation of Pacifici et al. (2017), with a quarter of the first source left out."""
    cells = blocks(side, detected=0, count=0)
    sources = {
        "bbs": isdm.RepeatVisits(cells[cells.index % 4 > 0], visits=5, link="probit", spatial="correlated"),
        "ebird": isdm.Counts(cells, effort=10, spatial="correlated"),
    }
    model = isdm.OccupancyModel(
        sources, region=region(), field=isdm.CAR(2000 / side), link="probit", fusion={"ebird": fusion}, **options
    )
    truth = {
        "occupancy.Intercept": 0.0,
        "bbs.detection.Intercept": 0.0,
        "ebird.bias.Intercept": -1.0,
        "field.rho": 0.95,
    }
    truth |= {"field.sigma": 2.0, "bbs.field.sigma": 0.2, "ebird.field.sigma": 2.0}
    return model, truth | {name: 0.8 for name in model.parameters if "correlation" in name}


def test_gradients_with_three_components_are_the_slopes_of_the_values():
    model, truth = paper_model(side=6)
    model = model.simulate(truth | {"field.sigma": 0.8, "ebird.field.sigma": 0.8}, seed=1)
    compiled = model._model
    scaling = compiled.scaling(())
    point, direction = scaling.start + 0.1, np.random.default_rng(0).standard_normal(len(scaling.start))
    for is_variational, tolerance in ((False, 1e-5), (True, 0.02)):
        engine = _native.Engine(
            (compiled.problem.problem(scaling.blocks), compiled.latent.native(compiled.parameters), _native.Priors([])),
            is_variational,
            point,
            [],
        )
        gradient = engine.evaluate(point, False, 1e-12)[1]
        above, below = (engine.evaluate(point + step * direction, False, 1e-12)[0] for step in (1e-4, -1e-4))
        assert gradient @ direction == approx((above - below) / 2e-4, abs=tolerance * np.linalg.norm(gradient))


@pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
def test_the_papers_shared_model_finds_the_occupied_cells():
    model, truth = paper_model(side=12)
    model = model.simulate(truth, seed=1)
    fit, occupied = model.fit(), model.truth.occupancy["occupancy"]
    assert fit.converged and len(occupied) == 144 and model.truth.total is None
    assert np.mean((fit.occupancy()["given_data"] > 0.5) == occupied) > 0.9


def test_simulated_sites_recover_the_truth():
    table = pd.DataFrame({"a": 0, "b": 0, "c": 0, "x1": np.linspace(-2, 2, 3000)})
    model = isdm.OccupancyModel(
        {"v": isdm.RepeatVisits(table, ["a", "b", "c"]), "w": isdm.PresenceAbsence(table, "a")}, "~ x1"
    )
    truth = pd.Series({"occupancy.Intercept": -0.5, "occupancy.x1": 1.2, "v.detection.Intercept": 0.3})
    params = model.simulate(truth, seed=1).fit().params
    assert ((params["estimate"] - truth).abs() < 3 * params["se"]).all() and params["se"].max() < 0.06


def test_the_crossbill_gives_unmarkeds_estimates(data):
    table = pd.read_csv(data / "swiss_birds/crossbill.csv")
    table[["ele", "forest"]] = stats.zscore(table[["ele", "forest"]], ddof=1)
    dates = {"date": ["date991", "date992", "date993"]}
    visits = isdm.RepeatVisits(table, ["det991", "det992", "det993"], detection="~ date", visit_covariates=dates)
    with pytest.warns(isdm.InputWarning, match="left out 22 sites"):
        fit = isdm.OccupancyModel({"survey": visits}, "~ ele + I(ele ** 2) + forest").fit()
    assert fit.aic == approx(455.3892, abs=1e-3)
    assert fit.params["estimate"].tolist() == approx([0.4638, 1.2276, -1.3327, 0.6545, -2.2356, 0.0254], abs=0.004)
    assert fit.params["se"].tolist() == approx([0.541, 0.319, 0.417, 0.274, 0.52283, 0.00752], rel=0.01)
    assert len(fit.occupancy("survey")) == 245
    assert fit.predict({"ele": [0], "forest": [0]})["mean"].iloc[0] == approx(special.expit(0.4638), abs=1e-3)


def visits():
    return isdm.RepeatVisits(POINTS, "found", visits=3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: isdm.OccupancyModel({"v": visits()}, link="cloglog"), "not known"),
        (lambda: isdm.OccupancyModel({"v": visits()}, "~ wnid"), "Did you mean 'wind'"),
        (lambda: isdm.OccupancyModel({"v": visits(), "p": isdm.PresenceOnly(POINTS)}), "p: PresenceOnly cannot share"),
        (
            lambda: isdm.OccupancyModel({"c": isdm.Counts(blocks(2, count=1))}, region=region(), sites=400),
            "covers several sites",
        ),
        (
            lambda: isdm.OccupancyModel({"v": visits()}, sites=layer([shapely.box(0, 0, 500, 500)])),
            "v: there is no site at rows",
        ),
        (
            lambda: isdm.OccupancyModel({"v": visits(), "p": isdm.PresenceAbsence(POINTS.assign(present=0))}),
            "where another source found it",
        ),
        (
            lambda: isdm.OccupancyModel({"v": visits(), "c": isdm.Counts(LISTS)}, "~ wind"),
            "c: the site of rows .* has no value of 'wind'",
        ),
        (lambda: isdm.OccupancyModel({"v": visits()}, region=region()).fit().abundance(), "does not count animals"),
        (lambda: isdm.OccupancyModel({"v": visits()}, region=region()).fit().map(per="ha"), "not per any area"),
    ],
)
def test_what_makes_no_sense_is_refused(build, message):
    with pytest.raises(isdm.InputError, match=message):
        build()
