"""The two engines for fields, against dense algebra, finite differences and simulated truth."""

import os
import signal
import threading
import time
from dataclasses import replace
from functools import cache

import dense
import isdm_core as isdm
import numpy as np
import pytest
import shapely
from catalogue import SOURCES, study
from harness import atlas_model
from isdm_core import _native
from pytest import approx
from scenes import ELEVATION, ORIGIN, Raster, blocks, layer, region, sites
from scipy import spatial, special, stats

pytestmark = pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
FIELDS = {
    "car": (lambda: isdm.CAR(250), {"field.sigma": 0.8, "field.rho": 0.9}),
    "matern": (lambda: isdm.Matern(spacing=250), {"field.sigma": 0.5, "field.range": 700}),
}
FIXED = {"intensity.Intercept": -11.0, "intensity.elevation": 0.5, "field.sigma": 0.9, "field.rho": 0.8}


def summed(side, seed=0):
    """Counts over blocks of a 10 by 10 lattice, and what each cell gives each block at `FIXED`."""
    count = np.random.default_rng(seed).poisson(90 / side**2 * np.linspace(0.8, 1.2, side**2))
    table, cells = blocks(side, count=count), Raster(np.zeros((10, 10)), 200).cells()
    weights = [
        [ELEVATION.integral(part, 0.5) if part.area else 0 for part in block.intersection(cells)]
        for block in table.geometry
    ]
    model = isdm.IntensityModel(
        {"s": isdm.Counts(table, bias="~ 0")},
        "~ elevation",
        region=region(),
        field=isdm.CAR(200),
        priors={"field.sigma": None},
    )
    return model, count, np.exp(-11) * np.array(weights)


# 10 is aligned, 5 and 4 fill dense blocks, and 2 gets borders.
@pytest.mark.parametrize("side", [10, 5, 4, 2])
def test_both_engines_match_dense_algebra_on_blocks_of_any_size(side):
    model, count, weights = summed(side)
    precision, factorials = dense.car(dense.rook(10, 10), 0.9, 0.8), special.gammaln(count + 1).sum()
    expected = dense.laplace(dense.summed_poisson(count, weights), precision)
    assert model.fit("laplace", fixed=FIXED).loglik == approx(expected - factorials, abs=1e-5)
    expected, m, s = dense.bound(count, weights, precision)
    fit = model.fit(fixed=FIXED)
    # The correction is exact for separate dense blocks, but for damping. Otherwise it is estimated.
    correction = dense.elbo_correction(count, weights, m, s)
    assert fit.method == "variational"
    assert fit.loglik == approx(
        expected - correction - factorials, abs=1e-5 + (0.02 if side == 5 else 0.3) * correction
    )
    assert fit.abundance()["estimate"].iloc[0] == approx(
        np.sum(weights @ np.exp(m + s.diagonal() / 2)), rel=1e-4 if side == 10 else 1e-3
    )


def test_correlated_matern_components_match_dense_algebra():
    rng = np.random.default_rng(1)
    vertices = ORIGIN + np.vstack([rng.uniform(0, 2000, (25, 2)), [[0, 0], [0, 2000], [2000, 0], [2000, 2000]]])
    mesh, count = spatial.Delaunay(vertices), rng.poisson(3, (2, 40))
    tables = [sites(40, seed=k, count=count[k]) for k in (0, 1)]
    xy = np.vstack([shapely.get_coordinates(table.geometry) for table in tables])
    triangle, rows = mesh.find_simplex(xy), np.zeros((80, len(vertices)))
    share = np.einsum("ijk,ik->ij", mesh.transform[triangle, :2], xy - mesh.transform[triangle, 2])
    np.put_along_axis(rows, mesh.simplices[triangle], np.column_stack([share, 1 - share.sum(axis=1)]), axis=1)
    rows = np.hstack([rows, rows * (np.arange(80) >= 40)[:, None]])

    def loglik(u):
        mean = np.exp(1 + rows @ u)
        return stats.poisson.logpmf(count.ravel(), mean).sum(), (count.ravel() - mean) @ rows, -rows.T * mean @ rows

    between = np.linalg.inv([[0.36, -0.3 * 0.6 * 0.4], [-0.3 * 0.6 * 0.4, 0.16]])
    expected = dense.laplace(loglik, np.kron(between, dense.matern(vertices, mesh.simplices, 1, 800)))
    sources = {"a": isdm.Counts(tables[0], bias="~ 0"), "b": isdm.Counts(tables[1], bias="~ 0", spatial="correlated")}
    model = isdm.IntensityModel(sources, region=region(), field=isdm.Matern(isdm.Mesh(vertices, mesh.simplices)))
    fixed = {"intensity.Intercept": 1, "field.sigma": 0.6, "field.range": 800, "b.field.sigma": 0.4}
    assert model.fit("laplace", fixed=fixed | {"field.correlation[intensity,b]": -0.3}).loglik == approx(
        expected, abs=1e-6
    )


plain_study = cache(study)
# Each sighting with an error is an integral over its whole transect, and a few transects give a hundred or more.
FEWER_TRANSECTS = {"normal error": 3, "laplace error": 6}


def with_field(kind, field, spatial=None):
    plain, truth = plain_study(kind)
    survey = replace(plain.sources["survey"], spatial=spatial)
    if kind in FEWER_TRANSECTS:
        survey = replace(survey, transects=survey.transects[: FEWER_TRANSECTS[kind]])
    sources = plain.sources | {"survey": survey}
    model = isdm.IntensityModel(sources, plain.formula, region=plain.region, field=FIELDS[field][0]())
    own = {"survey.field.sigma": 0.3} if spatial else {}
    own |= {"field.correlation[intensity,survey]": 0.4} if spatial == "correlated" else {}
    return model, truth | FIELDS[field][1] | own


OWN = [
    "lines",
    "hazard",
    "bands",
    "captures",
    "overdispersed",
    "wide visits",
    "presence-absence",
    "blurred records",
    "hauls",
    "declarations",
]
CASES = [(kind, field, None) for kind in SOURCES for field in FIELDS]
CASES += [(kind, list(FIELDS)[k % 2], ["correlated", "independent"][k % 3 == 2]) for k, kind in enumerate(OWN)]


@pytest.mark.parametrize(("kind", "field", "spatial"), CASES)
def test_gradients_are_the_slopes_of_the_values(kind, field, spatial):
    model, truth = with_field(kind, field, spatial)
    model = model.simulate(truth, seed=1)
    compiled = model._model
    parameters, rng = compiled.parameters, np.random.default_rng(0)
    given = parameters.given(truth, "truth")
    point = parameters.internal(np.array([given[place] for place in range(len(parameters))]))
    problem = compiled.problem.problem(compiled.scaling(()).blocks)
    direction = rng.standard_normal(len(point))
    # The bound's slopes are averages of the exact ones, so they differ from the value's by the cubature's error.
    for is_variational, tolerance in ((False, 1e-5), (True, 0.02 if spatial and kind == "declarations" else 2e-3)):
        engine = _native.Engine(
            (problem, compiled.latent.native(parameters), _native.Priors([])), is_variational, point, []
        )
        _, gradient, _, remainder = engine.evaluate(point, False, 1e-12)
        engine.accept()
        above, below = (engine.evaluate(point + step * direction, False, 1e-12)[0] for step in (1e-4, -1e-4))
        assert remainder < 1e-11
        assert gradient @ direction == approx((above - below) / 2e-4, abs=tolerance * np.linalg.norm(gradient))


@pytest.mark.parametrize(
    ("kind", "spatial"),
    [(kind, None) for kind in SOURCES if kind != "laplace error"]
    + [(kind, "independent") for kind in OWN if kind != "hazard"],
)
def test_every_source_fits_with_a_field_and_recovers_the_truth(kind, spatial):
    model, truth = with_field(kind, list(FIELDS)[len(kind) % 2], spatial)
    simulated = model.simulate(truth, seed=2)
    # With two fields on so few cells, the data barely tell which is which.
    fit = simulated.fit(fixed={"field.sigma": truth["field.sigma"]} if spatial else None)
    assert fit.converged, str(fit)
    wide = fit.intervals(0.9995)
    for name, value in truth.items():
        assert wide["lower"][name] - 1e-9 < value < wide["upper"][name] + 1e-9, str(fit)
    total = fit.abundance(level=0.9995).iloc[0]
    assert total["lower"] < simulated.truth.total < total["upper"]


def test_results_do_not_depend_on_the_threads(case):
    model = atlas_model(case("atlas"))
    first, *others = (model.fit(threads=threads) for threads in (1, 2, 5))
    for fit in others:
        assert fit.loglik == first.loglik
        np.testing.assert_array_equal(fit.params, first.params)


@pytest.mark.parametrize("method", ["variational", "laplace"])
def test_standard_errors_are_the_curvature_of_the_profile(method):
    model, truth = with_field("presence-absence", "car")
    model = model.simulate(truth, seed=3)
    model = isdm.IntensityModel(
        model.sources,
        model.formula,
        region=model.region,
        field=model.field,
        priors={"field.sigma": None, "field.rho": None},
    )
    fit = model.fit(method, fixed={"field.rho": 0.9})
    estimate, se = fit.params.loc["intensity.elevation", ["estimate", "se"]]
    sides = [
        model.fit(method, fixed={"field.rho": 0.9, "intensity.elevation": estimate + k * se}).loglik for k in (-1, 1)
    ]
    assert 2 * fit.loglik - sum(sides) == approx(1, abs=0.02)


def test_counts_of_ten_thousand_and_nearly_empty_data_both_converge():
    for intercept in (-2.0, -13.0):
        model = isdm.IntensityModel(
            {"s": isdm.Counts(blocks(8, count=0), bias="~ 0")}, "~ elevation", region=region(), field=isdm.CAR(50)
        )
        truth = {"intensity.Intercept": intercept, "intensity.elevation": 0.3, "field.sigma": 1.0, "field.rho": 0.95}
        model = model.simulate(truth, seed=1)
        fit, counted = model.fit(), model.sources["s"].table["count"].sum()
        assert fit.converged, str(fit)
        # A complete census knows the total to within its own Poisson error.
        total = fit.abundance().iloc[0]
        assert total["estimate"] == approx(counted, abs=0.3 * counted**0.5)
        assert total["se"] == approx(counted**0.5, rel=0.25)


def test_counts_over_blocks_alone_do_not_make_the_field_rough():
    model = isdm.IntensityModel(
        {"s": isdm.Counts(blocks(10, count=0), bias="~ 0")}, region=region(), field=isdm.CAR(40)
    )
    truth = {"intensity.Intercept": -7.0, "field.sigma": 1.0, "field.rho": 0.95}
    fits = [model.simulate(truth, seed=seed).fit() for seed in range(12)]
    assert all(fit.converged for fit in fits)
    assert np.median([fit.params["estimate"]["field.sigma"] for fit in fits]) == approx(1, abs=0.15)
    with pytest.warns(isdm.FitWarning, match="varies greatly within single rows of s"):
        model.simulate(truth | {"field.sigma": 2.0}, seed=0).fit()


def test_a_fit_that_stops_short_says_so_and_returns_what_it_has(case):
    model = atlas_model(case("atlas"), priors={"field.sigma": stats.uniform(2, 1)})
    with pytest.warns(
        isdm.FitWarning, match="did not converge: the optimiser stopped where the bound could still rise"
    ):
        fit = model.fit(max_iterations=1)
    assert fit.converged is False and "NOT CONVERGED" in str(fit)
    assert np.isfinite(fit.params["estimate"]).all() and np.isfinite(fit.map()["mean"]).all()


def test_laplace_warns_on_blocks(case):
    with pytest.warns(isdm.FitWarning, match="checklists each sum the field .* known to mislead"):
        atlas_model(case("atlas")).fit("laplace", max_iterations=3)


@pytest.mark.parametrize(
    ("method", "message"), [("laplace", "field.sigma"), ("variational", "cannot tell field.sigma from 0")]
)
def test_a_field_that_is_not_there_is_named(method, message):
    model = isdm.IntensityModel(
        {"s": isdm.Counts(blocks(10, count=4), bias="~ 0")}, region=region(), field=isdm.CAR(200)
    )
    with pytest.warns(isdm.FitWarning, match=message):
        fit = model.fit(method)
    assert fit.params["estimate"]["field.sigma"] < 0.15


@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_ctrl_c_stops_a_fit_inside_the_native_code():
    table = layer(shapely.box(*np.array([[0, 0, 1000, 2000], [1000, 0, 2000, 2000]]).T), count=[300, 900])
    model = isdm.IntensityModel({"s": isdm.Counts(table, bias="~ 0")}, region=region(), field=isdm.CAR(8))
    steps = []
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job starts with it ignored

    def interrupt_soon(step):
        steps.append(step)
        if "field: step 1," in step:
            threading.Timer(0.02, os.kill, (os.getpid(), signal.SIGINT)).start()

    with pytest.raises(KeyboardInterrupt):
        model.fit(progress=interrupt_soon)
        time.sleep(1)
    assert "field: step 1," in steps[-1]
