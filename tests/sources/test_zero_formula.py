"""A formula for ξ, the log rate at which biomass makes a catch positive."""

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scenes import loglik, sites
from scipy import stats

pytestmark = pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
POSITIONS = sites(6, trip=list("aabbbc"), hours=[1.0, 3, 1, 1, 2, 5], swell=[0.0, 1, -1, 2, 2, 0.5])
TRIPS = pd.DataFrame({"trip": list("abc"), "catch": [4.0, 2.0, 0.0], "mesh": [0.5, -1, 2]})
HAULS = POSITIONS.assign(catch=[1, 0, 2, 3, 0, 1.5], mesh=[0.5, 0.5, -1, -1, -1, 2])
COMMON = {"intensity__Intercept": 0.2, "s__sigma": 0.6}
VALUES = COMMON | {"s__zero__Intercept": -0.8, "s__zero__mesh": 0.4}


def hauls(table=HAULS, **options):
    return isdm.Biomass(table, effort="hours", bias="~ 0", **options)


def trips(table=TRIPS, positions=POSITIONS, **options):
    return isdm.Declarations(table, positions, on="trip", effort="hours", **options)


def alone(source):
    return isdm.IntensityModel({"s": source})


def test_each_haul_has_its_own_chance_of_a_zero():
    biomass = HAULS["hours"] * np.exp(0.2)
    none = np.exp(-np.exp(-0.8 + 0.4 * HAULS["mesh"]) * biomass)
    positive = stats.lognorm.pdf(HAULS["catch"], 0.6, scale=biomass / (1 - none) * np.exp(-0.18))
    model = alone(hauls(zero="~ mesh"))
    assert model.parameters == ("intensity.Intercept", "s.zero.Intercept", "s.zero.mesh", "s.sigma")
    assert loglik(model, **VALUES) == approx(np.log(np.where(HAULS["catch"] > 0, (1 - none) * positive, none)).sum())


def test_an_intercept_alone_is_the_scalar():
    scalar, formula = alone(hauls()).fit(), alone(hauls(zero="~ 1")).fit()
    assert list(scalar.params.index) == ["intensity.Intercept", "s.zero", "s.sigma"]
    assert formula.params.to_numpy() == approx(scalar.params.to_numpy())


@pytest.mark.parametrize("reallocate", [False, True])
def test_a_declaration_takes_its_own_covariates_and_the_mean_of_its_positions(reallocate):
    options, expected = {"bias": "~ 0", "reallocate": reallocate}, 0.0
    for (_, trip), (_, positions) in zip(TRIPS.groupby("trip"), POSITIONS.groupby("trip"), strict=True):
        zero = -0.8 + 0.4 * trip["mesh"].item() - 0.3 * positions["swell"].mean()
        expected += loglik(alone(trips(trip, positions, **options)), **COMMON, s__zero=zero)
    assert loglik(alone(trips(zero="~ mesh + swell", **options)), **VALUES, s__zero__swell=-0.3) == approx(expected)


def test_like_shares_the_formula_in_either_order():
    observers, fleet = hauls(zero="~ mesh"), trips(like="s")
    apart = loglik(alone(observers), **VALUES) + loglik(alone(trips(bias="~ 0", zero="~ mesh")), **VALUES)
    for sources in ({"s": observers, "fleet": fleet}, {"fleet": fleet, "s": observers}):
        assert loglik(isdm.IntensityModel(sources), **VALUES) == approx(apart)


def test_mistakes_say_what_to_change():
    with pytest.raises(isdm.InputError, match="with like, zero is that of 's'"):
        isdm.IntensityModel({"s": hauls(), "fleet": trips(like="s", zero="~ mesh")})
    with pytest.raises(isdm.InputError, match="'net' changes within a declaration .* but zero has one value"):
        alone(trips(positions=POSITIONS.assign(net=list("xyxxxy")), zero="~ net"))
    with pytest.raises(isdm.InputError, match="uses 'mseh'"):
        alone(hauls(zero="~ mseh"))
    with pytest.raises(isdm.InputError, match="zero"):
        alone(hauls(zero=0.5))


def test_a_saved_fit_keeps_the_formula(tmp_path):
    (fit := isdm.IntensityModel({"s": hauls(zero="~ scale(mesh)"), "fleet": trips(like="s")}).fit()).save(
        tmp_path / "f"
    )
    pd.testing.assert_frame_equal(isdm.load(tmp_path / "f").residuals("fleet", seed=1), fit.residuals("fleet", seed=1))


@pytest.mark.parametrize("kind", ["hauls", "declarations"])
def test_it_may_hold_a_latent_effect(kind):
    vessels = list("abcdefghijkl")
    table = pd.DataFrame({"trip": range(180), "catch": 0.0, "hours": 1.0, "vessel": np.resize(vessels, 180)})
    positions = sites(540, trip=np.arange(540) % 180, hours=0.4)
    zero = "~ (1 | vessel)"
    source = hauls(table, zero=zero) if kind == "hauls" else trips(table, positions, bias="~ 0", zero=zero)
    truth = {"intensity.Intercept": 0.2, "s.zero.Intercept": -0.3, "s.sigma": 0.5, "s.zero.sd(vessel)": 0.7}
    model = alone(source).simulate(truth, seed=1)
    laplace, variational = model.fit("laplace"), model.fit()
    assert laplace.converged and variational.converged
    assert laplace.params.loc["s.zero.sd(vessel)", "estimate"] == approx(0.7, abs=0.35)
    assert ((variational.params["estimate"] - laplace.params["estimate"]).abs() < 0.6 * laplace.params["se"]).all()


def test_a_zero_formula_with_no_constant_leaves_catchability_free():
    free = alone(isdm.Biomass(HAULS, effort="hours", zero="~ 0")).fit()
    assert free.relative and free.loglik == approx(alone(hauls()).fit().loglik, abs=1e-6)
