"""The three ways of using a second source."""

import dense
import isdm_core as isdm
import numpy as np
import pytest
import shapely
from harness import warbler_model
from pytest import approx
from scenes import ORIGIN, blocks, region, sites
from scipy import special

pytestmark = pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
RNG = np.random.default_rng(0)
FINE, COARSE = blocks(4, count=RNG.poisson(3, 16)), blocks(2, count=[4, 20, 0, 9])


def pair(fusion, second=None, kind=isdm.IntensityModel, **options):
    sources = {"first": isdm.Counts(FINE, bias="~ 0"), "second": second or isdm.Counts(COARSE)}
    return kind(sources, region=region(), fusion={"second": fusion}, **options)


def test_correlation_has_its_own_coefficients_and_component_over_its_own_support():
    model, level = pair("correlation", field=isdm.CAR(500)), -np.log(500**2)
    fixed = {
        "intensity.Intercept": level + 1,
        "second.intensity.Intercept": level + 0.5,
        "field.rho": 0.8,
        "field.sigma": 0.7,
    }
    fit = model.fit(
        "laplace",
        fixed=fixed
        | {"second.bias.Intercept": 0, "second.field.sigma": 1.1, "field.correlation[intensity,second]": 0.6},
    )
    count, summing = np.r_[FINE["count"], COARSE["count"]], np.kron(*[np.kron(np.eye(2), np.ones(2))] * 2)
    weights = np.block([[np.e * np.eye(16), np.zeros((16, 16))], [np.zeros((4, 16)), np.exp(0.5) * summing]])
    between = np.linalg.inv([[0.49, 0.6 * 0.77], [0.6 * 0.77, 1.21]])
    expected = dense.laplace(
        dense.summed_poisson(count, weights), np.kron(between, dense.car(dense.rook(4, 4), 1, 0.8))
    )
    assert fit.loglik == approx(expected - special.gammaln(count + 1).sum(), abs=1e-6)
    assert "second.bias.Intercept" not in model.fit().params.index and not fit.relative


def test_the_count_covariate_is_the_log_of_the_covering_count_plus_one():
    fit = pair("covariate", isdm.Counts(COARSE[:3])).fit()
    by_hand = isdm.Region(covariates={"second": COARSE.assign(second=np.log1p([4, 20, 0, 0]))})
    same = isdm.IntensityModel({"first": isdm.Counts(FINE, bias="~ 0")}, "~ second", region=by_hand).fit()
    assert fit.params.to_numpy() == approx(same.params.to_numpy()) and list(fit.params.index) == list(same.params.index)
    assert fit.abundance().to_numpy() == approx(same.abundance().to_numpy())
    assert "or 0 where it has no row" in str(fit)
    assert fit.simulate(seed=1).sources["second"].table["count"].tolist() == [4, 20, 0]


def test_smoothed_covariates_follow_rate_occupancy_and_effort_on_the_papers_scales():
    table = sites(1500, seed=3)
    east, north = ((shapely.get_coordinates(table.geometry) - ORIGIN) / 1000).T
    table = table.assign(hours=5 * np.exp(north), count=RNG.poisson(5 * np.exp(north) * 4 * (east > 1)))
    model = pair("covariate-smooth", isdm.Counts(table, effort="hours"))
    expected = {
        "abundance": np.log([0.1, 4.1]),
        "occupancy": special.ndtri([0.01, 0.99]),
        "effort": np.log(5) + np.array([0.5, 1.5]),
    }
    for part, values in expected.items():
        fit = model.fit(fixed={name: float(name.endswith(part)) for name in model.parameters})
        assert np.log(fit.predict(ORIGIN + np.array([[500, 500], [1500, 1500]]))["mean"]).to_numpy() == approx(
            values, abs=0.25
        )


@pytest.mark.parametrize("fusion", ["covariate-count", "covariate-smooth", "correlation"])
@pytest.mark.parametrize("kind", [isdm.IntensityModel, isdm.OccupancyModel])
def test_records_alone_can_be_the_second_source_of_either_model(kind, fusion):
    visits = isdm.RepeatVisits(blocks(8, detected=RNG.binomial(4, 0.5, 64) * (RNG.random(64) < 0.6)), visits=4)
    fit = kind(
        {"first": visits, "second": isdm.PresenceOnly(sites(80))},
        region=region(),
        field=isdm.CAR(250),
        fusion={"second": fusion},
    ).fit()
    assert fit.converged and any("second" in name for name in fit.params.index)
    assert fit.occupancy("first")["probability"].between(0.05, 0.99).all()


@pytest.mark.parametrize(
    ("fusion", "message"),
    [
        ({"secnod": "shared"}, "Did you mean 'second'"),
        ({"second": "correlated"}, "Did you mean 'correlation'"),
        ({"first": "covariate", "second": "covariate"}, 'Make the most trusted one "shared"'),
        ({"second": "correlation"}, "second: .* needs the model to have a field"),
        ("correlation", "must map a source's name"),
    ],
)
def test_combinations_that_make_no_sense_are_refused(fusion, message):
    with pytest.raises(isdm.InputError, match=message):
        isdm.IntensityModel({"first": isdm.Counts(FINE), "second": isdm.Counts(COARSE)}, fusion=fusion)


@pytest.mark.filterwarnings("ignore::isdm_core.InputWarning")
@pytest.mark.parametrize("coarser", [1, 4])
@pytest.mark.parametrize("fusion", ["shared", "correlation", "covariate"])
def test_each_strategy_converges_on_the_warbler(data, fusion, coarser):
    fit = warbler_model(data / "pa_warbler", fusion, coarser).fit()
    assert fit.converged, str(fit)
    assert fit.params["lower"]["intensity.scale(elevation)"] > 1
