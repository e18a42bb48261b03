"""Anisotropic fields: the search in polar coordinates, and what is reported of it."""

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
import shapely
from isdm_core.inference.anisotropy import unwrapped
from pytest import approx
from scipy import stats

RATIO, ANGLE = "field.anisotropy", "field.angle"
REGION = isdm.Region(shapely.box(0, 0, 100, 100))


def model_of(table, spacing=6, **options):
    field = isdm.Matern(spacing=spacing, anisotropic=True)
    return isdm.IntensityModel({"s": isdm.Counts(table, bias="~ 0", area=1)}, region=REGION, field=field, **options)


def simulated(ratio, angle, seed=1, spacing=6, rows=400):
    table = pd.DataFrame(np.random.default_rng(0).uniform(0, 100, (rows, 2)), columns=["x", "y"]).assign(count=0)
    truth = {"intensity.Intercept": 2, "field.sigma": 0.8, "field.range": 45, RATIO: ratio, ANGLE: angle}
    return model_of(table, spacing).simulate(truth, seed=seed)


def apart(first, second):
    return abs((first - second + 90) % 180 - 90)


@pytest.fixture(scope="module")
def diagonal():
    return simulated(3, 135)


@pytest.mark.parametrize(
    ("angle", "method"), [*((each, "laplace") for each in (0, 45, 90, 135, 179)), (179, "variational")]
)
def test_the_search_finds_any_axis(angle, method):
    fit = simulated(3, angle).fit(method)
    ratio, found = fit.params.loc[RATIO], fit.params.loc[ANGLE]
    assert fit.converged and 1 < ratio["lower"] < 3 < ratio["upper"]
    assert 0 <= found["estimate"] < 180 and apart(found["estimate"], angle) < 3 * found["se"] < 30
    assert found["lower"] < found["estimate"] < found["upper"]


@pytest.mark.parametrize(("seed", "method"), [(0, "laplace"), (2, "laplace"), (3, "variational")])
def test_an_isotropic_truth_converges_and_leaves_the_angle_open(seed, method):
    fit = simulated(1, 0, seed).fit(method)
    assert fit.converged and fit.params.loc[RATIO, "lower"] == 1 <= fit.params.loc[RATIO, "estimate"]
    assert fit.params.loc[ANGLE, ["lower", "upper"]].tolist() == [0, 180] and fit.params.loc[ANGLE, "se"] < 60


def test_a_ratio_of_one_gives_the_isotropic_fit(diagonal):
    plain = isdm.IntensityModel(diagonal.sources, region=REGION, field=isdm.Matern(spacing=6)).fit("laplace")
    assert diagonal.fit("laplace", fixed={RATIO: 1}).loglik == approx(plain.loglik, abs=1e-3)


def test_either_parameter_can_be_fixed(diagonal):
    assert apart(diagonal.fit("laplace", fixed={RATIO: 3}).params.loc[ANGLE, "estimate"], 135) < 15
    params = diagonal.fit("laplace", fixed={ANGLE: -45}).params
    assert params.loc[ANGLE].tolist() == approx([135, 0, 135, 135]) and params.loc[RATIO, "lower"] > 1
    with pytest.raises(isdm.InputError, match="give 2, and turn the angle by 90"):
        diagonal.fit(fixed={RATIO: 0.5})


def test_an_angle_fixed_across_the_long_axis_holds_the_ratio_at_one(diagonal):
    with pytest.warns(isdm.FitWarning, match=r"field\.anisotropy is held at 1"):
        fit = diagonal.fit("laplace", fixed={ANGLE: 45})
    assert fit.converged and fit.params.loc[[RATIO, ANGLE], "estimate"].tolist() == approx([1, 45])


@pytest.mark.parametrize(
    "priors", [{ANGLE: stats.norm(-45, 3)}, {ANGLE: stats.uniform(100, 70), RATIO: stats.expon(1, 2)}]
)
def test_a_prior_may_name_the_axis_by_any_of_its_angles(diagonal, priors):
    fit = model_of(diagonal.sources["s"].table, priors=priors).fit("laplace")
    assert fit.converged and fit.params.loc[ANGLE, "estimate"] == approx(135, abs=10)


def test_draws_of_an_axis_are_joined_across_east():
    angles = np.degrees(unwrapped(np.radians([[178, 2, 176], [-3, 361, 174]])))
    assert angles == approx(np.array([[178, 182, 176], [177, 181, 174]]))


@pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
def test_mcmc_summarises_an_axis_near_east_and_can_be_saved(tmp_path):
    fit = simulated(4, 179, spacing=16, rows=200).fit("mcmc", chains=2, draws=150, warmup=60, seed=1)
    angle, draws = fit.params.loc[ANGLE], fit.posterior
    assert 0 <= angle["estimate"] < 180 and apart(angle["estimate"], 179) < 2 * angle["se"] < 60
    assert angle["r_hat"] < 1.1 and fit.covariance.loc[ANGLE, ANGLE] == approx(angle["se"] ** 2)
    assert 0 <= draws[ANGLE].min() < 10 and 170 < draws[ANGLE].max() <= 180 and draws[RATIO].min() >= 1
    fit.save(tmp_path / "fit.isdm")
    pd.testing.assert_frame_equal(isdm.load(tmp_path / "fit.isdm").params, fit.params)


def test_a_field_like_an_anisotropic_one_shares_its_axis(diagonal):
    table = diagonal.sources["s"].table.assign(z=np.resize([-1.0, 1.0], 400))
    fields = {"field": isdm.Matern(spacing=12, anisotropic=True), "slope": isdm.Matern(like="field", by="z")}
    model = isdm.IntensityModel({"s": isdm.Counts(table, bias="~ 0", area=1)}, region=REGION, field=fields)
    assert model.parameters[1:] == ("field.sigma", "field.range", RATIO, ANGLE, "slope.sigma")


def test_anisotropic_must_be_true_or_false():
    with pytest.raises(isdm.InputError, match="True or False"):
        isdm.Matern(anisotropic=2.0)
