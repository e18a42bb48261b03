"""Maps, totals and occupancy with a field, against importance sampling and dense algebra."""

import dense
import isdm_core as isdm
import numpy as np
import pytest
import shapely
from pytest import approx
from scenes import ORIGIN, blocks, layer, placed, region
from scipy import stats

pytestmark = pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
FIXED = {"intensity.Intercept": -np.log(500**2), "field.sigma": 0.7, "field.rho": 0.9}


def moments(values, weight):
    mean = weight @ values
    return mean, np.sqrt(weight @ (values - mean) ** 2)


def test_cells_blocks_and_unsurveyed_ground_match_the_exact_posterior():
    count, table = np.array([9, 1, 4]), blocks(2, count=[9, 1, 4, 0])
    weights = np.kron(np.kron(np.eye(2), np.ones(2)), np.kron(np.eye(2), np.ones(2)))
    model = isdm.IntensityModel({"s": isdm.Counts(table[:3], bias="~ 0")}, region=region(), field=isdm.CAR(500))
    fit, precision = model.fit(fixed=FIXED), dense.car(dense.rook(4, 4), 0.7, 0.9)
    _, m, s = dense.bound(count, weights[:3], precision)
    u, weight = dense.posterior_draws(
        lambda u: stats.poisson.logpmf(count, np.exp(u) @ weights[:3].T).sum(axis=1), m, s, precision
    )
    for areas, sums in ((None, np.ones((1, 16))), (table, weights), (blocks(4), np.eye(16))):
        (mean, sd), ours = moments(np.exp(u) @ sums.T, weight), fit.abundance(areas)
        assert ours["estimate"].to_numpy() == approx(mean, rel=0.015)
        assert ours["se"].to_numpy() == approx(sd, rel=0.07)
    cells = fit.map(500).sortby("y")
    assert cells["mean"].to_numpy().ravel() * 500**2 == approx(ours["estimate"].to_numpy())
    assert cells["upper"].to_numpy().ravel() * 500**2 == approx(ours["upper"].to_numpy())
    assert fit.predict(ORIGIN[None] + 100)["sd"].iloc[0] == approx(float(cells["sd"][0, 0]))
    assert fit.occupancy(blocks(4))["probability"].to_numpy() == approx(weight @ -np.expm1(-np.exp(u)), abs=0.005)


def test_a_total_far_from_any_survey_has_the_priors_variance_or_a_little_more():
    model = isdm.IntensityModel(
        {"s": isdm.Counts(layer([shapely.box(0, 0, 0.1, 0.1)], count=0), bias="~ 0")},
        region=region(),
        field=isdm.CAR(100),
    )
    total = (
        model.fit(fixed={"intensity.Intercept": -np.log(100**2), "field.sigma": 2.0, "field.rho": 0.5})
        .abundance()
        .iloc[0]
    )
    s = np.linalg.inv(dense.car(dense.rook(20, 20), 2.0, 0.5))
    mean = np.exp(s.diagonal() / 2)
    assert total["estimate"] == approx(mean.sum(), rel=1e-4)
    assert 1 <= total["se"] / np.sqrt(mean @ np.expm1(s) @ mean) < 1.1


@pytest.mark.parametrize("field", [isdm.CAR(40), isdm.Matern(spacing=120)], ids=["car", "matern"])
def test_many_areas_at_once_get_what_each_gets_alone(field):
    count = np.random.default_rng(0).poisson(np.linspace(5, 60, 16))
    fit = isdm.IntensityModel(
        {"s": isdm.Counts(blocks(4, count=count), bias="~ 0")}, "~ elevation", region=region(), field=field
    ).fit()
    for side in (9, 25):
        together = fit.abundance(blocks(side))
        assert fit.abundance(blocks(side)[::13]).to_numpy() == approx(together[::13].to_numpy(), rel=1e-6)
        assert together["estimate"].sum() == approx(fit.abundance()["estimate"].iloc[0], rel=1e-4)
        cells = fit.map(2000 / side).sortby("y")
        assert cells["sd"].to_numpy().ravel() * (2000 / side) ** 2 == approx(together["se"].to_numpy(), rel=1e-3)


def test_occupancy_given_a_sites_own_visits_matches_the_exact_posterior():
    found = np.array([0, 2, 0, 0, 1, 0, 3, 0, 0])
    table = blocks(3, found=found).set_index(np.arange(9) + 100)
    model = isdm.IntensityModel(
        {"s": isdm.RepeatVisits(table, "found", visits=3)}, region=region(), field=isdm.CAR(table)
    )
    fixed = FIXED | {"intensity.Intercept": -np.log((2000 / 3) ** 2), "s.detection.Intercept": -0.5}
    chance, precision = stats.binom.pmf(found, 3, stats.logistic.cdf(-0.5)), dense.car(dense.rook(3, 3), 0.7, 0.9)

    def likelihood(u):
        return -np.expm1(-np.exp(u)) * chance + (found == 0) * np.exp(-np.exp(u))

    u, weight = dense.posterior_draws(
        lambda u: np.log(likelihood(u)).sum(axis=1), np.zeros(9), np.linalg.inv(precision), precision
    )
    ours, occupied = model.fit(fixed=fixed).occupancy("s"), -np.expm1(-np.exp(u))
    assert ours.index.equals(table.index)
    assert ours["probability"].to_numpy() == approx(weight @ occupied, abs=0.003)
    assert ours["given_data"].to_numpy() == approx(weight @ (occupied * chance / likelihood(u)), abs=0.003)


def test_occupancy_without_a_field_and_its_refusals():
    source = isdm.PresenceAbsence(blocks(2, present=[1, 0, 0, 1]), bias="~ 1")
    fit = isdm.IntensityModel({"s": source}, region=region()).fit(
        fixed={"intensity.Intercept": -np.log(1e6), "s.bias.Intercept": np.log(0.25)}
    )
    assert fit.occupancy("s")["probability"].to_numpy() == approx(1 - np.exp(-1))
    assert fit.occupancy("s")["given_data"].to_numpy() == approx([1, 1 - np.exp(-0.75), 1 - np.exp(-0.75), 1])
    assert fit.occupancy(placed(shapely.box(0, 0, 2000, 1000)))["probability"].iloc[0] == approx(1 - np.exp(-2))
    with pytest.raises(isdm.InputError, match="there is no source 'z'"):
        fit.occupancy("z")
    with pytest.raises(isdm.InputError, match="relative"):
        isdm.IntensityModel({"s": source}, region=region()).fit().occupancy("s")
