"""Lattices, meshes, priors and kriging, as a user states them."""

import dense
import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from isdm_core.space.lattice import touching
from isdm_core.space.mesh import mesh_around
from pytest import approx
from scenes import CRS, ORIGIN, Raster, blocks, layer, placed, region, sites
from scipy import optimize, special, stats

pytestmark = pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
COUNT = np.random.default_rng(0).poisson(np.linspace(1, 9, 25))
CAR = {"intensity.Intercept": -10.0, "field.sigma": 0.7, "field.rho": 0.9}


def census(table, field, **options):
    options.setdefault("region", region())
    return isdm.IntensityModel({"s": isdm.Counts(table, bias="~ 0")}, field=field, **options)


def expected(count, area, adjacency):
    loglik = dense.summed_poisson(count, np.eye(len(count)) * area * np.exp(-10))
    return dense.laplace(loglik, dense.car(adjacency, 0.7, 0.9)) - special.gammaln(count + 1).sum()


@pytest.mark.parametrize("neighbours", ["rook", "queen"])
def test_a_cell_size_polygons_and_pairs_give_the_same_lattice(neighbours):
    table, steps = blocks(5, count=COUNT), np.abs(np.subtract.outer(*[np.arange(5)] * 2)) <= 1
    adjacency = dense.rook(5, 5) if neighbours == "rook" else np.kron(steps, steps) - np.eye(25)
    fields = [isdm.CAR(cells, neighbours=neighbours) for cells in (400, table, table.to_crs(4326))]
    for field in [*fields, isdm.CAR(table, neighbours=np.argwhere(adjacency))]:
        assert census(table, field).fit("laplace", fixed=CAR).loglik == approx(
            expected(COUNT, 400**2, adjacency), abs=1e-4
        )


def test_islands_and_separate_parts_follow_the_stated_precision():
    kept = [0, 1, 5, 3, 4, 12, 24]
    table = blocks(5, count=COUNT).iloc[kept]
    value = expected(COUNT[kept], 400**2, dense.rook(5, 5)[np.ix_(kept, kept)])
    for cells in (400, table):
        fit = census(table, isdm.CAR(cells), region=isdm.Region(table)).fit("laplace", fixed=CAR)
        assert fit.loglik == approx(value, abs=1e-6)
        assert "2 of them with no neighbour" in str(fit)


def test_a_lattice_grows_to_hold_surveys_beyond_the_region():
    model = census(
        blocks(5, count=COUNT), isdm.CAR(400), region=isdm.Region(layer([shapely.box(400, 400, 1200, 1200)]))
    )
    assert model.fit("laplace", fixed=CAR).loglik == approx(expected(COUNT, 400**2, dense.rook(5, 5)), abs=1e-6)


def test_an_automatic_mesh_gives_the_matern_covariance():
    model = census(sites(3, count=1), isdm.Matern())
    compiled, rng = model._model, np.random.default_rng(0)
    latent, values = compiled.latent["field"], np.log([1, 0.8, 500])
    draws = np.array([compiled.latent.draw(compiled.parameters, values, rng) for _ in range(300)])
    inside = np.flatnonzero(shapely.intersects_xy(region().boundary, *latent.basis.vertices.T))
    edge = inside[shapely.distance(region().boundary.boundary, shapely.points(latent.basis.vertices[inside])) < 60]
    assert 3500 < len(inside) < 4500 < len(latent.basis.vertices) < 6000
    assert draws[:, inside].std() == approx(0.8, rel=0.03)
    assert draws[:, edge].std() == approx(0.8, rel=0.04)
    first, second = rng.choice(inside, (2, 40_000))
    distance = np.hypot(*(latent.basis.vertices[first] - latent.basis.vertices[second]).T)
    for reach in (150, 500):
        near, scaled = np.abs(distance - reach) < 15, np.sqrt(8) * reach / 500
        found = np.mean(draws[:, first[near]] * draws[:, second[near]]) / 0.64
        assert found == approx(scaled * special.k1(scaled), abs=0.04)


@given(
    st.lists(st.tuples(st.floats(0, 100), st.floats(0, 100), st.floats(1, 30)), min_size=1, max_size=5),
    st.floats(1.5, 30),
)
def test_a_mesh_covers_any_study_with_sound_triangles(discs, spacing):
    study = shapely.union_all([shapely.Point(x, y).buffer(radius) for x, y, radius in discs])
    mesh = mesh_around(study, spacing, 40)
    triangles = shapely.polygons(mesh.vertices[mesh.triangles])
    assert shapely.area(shapely.intersection(triangles, study.buffer(10))).sum() == approx(study.buffer(10).area)
    assert shapely.area(triangles[shapely.intersects(triangles, study)]) == approx(spacing**2 * np.sqrt(3) / 4)


SQUARE = isdm.Mesh(ORIGIN + np.array([[0, 0], [1900, 0], [1900, 1900], [0, 1900], [9, 9]]), [[0, 1, 2], [0, 3, 2]])


def test_polygons_past_the_mesh_work_and_points_past_it_are_missing():
    with pytest.warns(isdm.InputWarning, match="do not cover all of 9 rows"):
        model = census(blocks(5, count=COUNT), isdm.Matern(SQUARE))
    fit = model.fit()
    with pytest.warns(isdm.InputWarning, match="9.[78]% of 'region' lies beyond"):
        assert fit.abundance()["estimate"].iloc[0] == approx(COUNT.sum(), rel=5e-3)
    with pytest.warns(isdm.InputWarning, match="does not reach row 1"):
        assert fit.predict(ORIGIN + np.array([[50, 50], [1950, 50]]))["mean"].isna().tolist() == [False, True]
    with pytest.warns(isdm.InputWarning, match="do not reach 39 cells"):
        assert int(fit.map(100)["mean"].isnull().sum()) == 39
    with pytest.raises(isdm.InputError, match="does not reach '0'"):
        fit.abundance(placed(shapely.box(1950, 0, 2000, 500)))


def test_a_field_needs_no_region():
    for field in (isdm.CAR(200), isdm.Matern(spacing=200)):
        fit = census(blocks(5, count=COUNT), field, region=None).fit()
        assert fit.converged
        assert fit.abundance(placed(shapely.box(0, 0, 2000, 2000)))["estimate"].iloc[0] == approx(COUNT.sum(), rel=5e-3)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: isdm.CAR(-1), "cells must be a number above 0"),
        (lambda: isdm.CAR(5, neighbours="bishop"), "not known"),
        (lambda: isdm.CAR(5, neighbours=[[0, 1]]), "Pairs go with a polygon layer"),
        (lambda: isdm.Matern(100), "use spacing="),
        (lambda: isdm.Matern(SQUARE, spacing=1), "not both"),
        (lambda: isdm.Mesh([[0, 0], [1, 0], [0, 1]], [[1, 2, 3]]), "counted from 1"),
        (lambda: isdm.Mesh([[0, 0], [1, np.nan], [0, 1]], [[0, 1, 2]]), "a number in every row"),
        (
            lambda: census(blocks(2, count=1), isdm.Matern(isdm.Mesh([[0, 0], [1, 1], [2, 2]], [[0, 1, 2]]))),
            "has no area",
        ),
        (
            lambda: census(blocks(2, count=1), isdm.Matern(isdm.Mesh([[0, 0], [1, 0], [0, 1]], [[0, 1, 2]]))),
            "the mesh misses the study",
        ),
        (
            lambda: census(layer(shapely.points([[5, 5], [9000, 5]]), count=1), isdm.Matern(SQUARE)),
            "s: the field does not reach row 1",
        ),
        (lambda: census(blocks(2, count=1), isdm.CAR(0.01)), "4.0e\\+10 values.* It is in m"),
        (lambda: census(blocks(2, count=1), isdm.Matern(spacing=0.01)), "limit is"),
        (lambda: census(blocks(2, count=1), isdm.CAR(5000)), "covers the whole region"),
        (lambda: census(blocks(2, count=1), isdm.CAR(blocks(2), neighbours=[[1, 2], [3, 4]])), "counted from 1"),
        (lambda: census(blocks(2, count=1), isdm.CAR(blocks(2), neighbours=[[1, 1]])), "its own neighbour"),
        (lambda: census(blocks(2, count=1), isdm.Matern), "with its brackets"),
        (lambda: census(pd.DataFrame({"count": [1, 2]}), isdm.CAR(500)), "s: the table has no coordinates"),
        (lambda: census(blocks(2, count=1), isdm.CAR(500)).fit("ml"), "cannot integrate over a field"),
        (
            lambda: isdm.IntensityModel({"s": isdm.Counts(blocks(2, count=1), spatial="correlated")}),
            "needs the model to have a field",
        ),
        (lambda: isdm.Counts(blocks(2), spatial=True), "not known"),
        (lambda: census(blocks(2, count=1), isdm.CAR(500), priors={"field.sd": stats.expon()}), "Did you mean"),
        (lambda: census(blocks(2, count=1), isdm.CAR(500), priors={"field.rho": stats.uniform(2, 1)}), "allows none"),
        (lambda: census(blocks(2, count=1), isdm.CAR(500), priors={"field.rho": stats.poisson(2)}), "The choices are"),
        (lambda: census(blocks(2, count=1), isdm.CAR(500), priors={"field.rho": stats.norm(0, -1)}), "not valid"),
    ],
)
def test_bad_fields_and_priors_are_refused(build, message):
    with pytest.raises(isdm.InputError, match=message):
        build()


@pytest.mark.parametrize(
    "prior",
    [
        stats.norm(2, 0.5),
        stats.halfnorm(scale=0.5),
        stats.truncnorm(-2, 9, loc=1, scale=0.4),
        stats.lognorm(0.4, scale=3),
        stats.uniform(0, 30),
        stats.beta(2, 5, scale=4),
        stats.expon(scale=0.3),
        stats.gamma(a=6, scale=0.5),
        stats.invgamma(3, scale=8),
        stats.t(3, 1, 0.3),
        stats.cauchy(1, 0.3),
        stats.halfcauchy(scale=0.2),
        stats.logistic(1, 0.2),
    ],
    ids=lambda prior: prior.dist.name,
)
def test_a_prior_gives_the_mode_and_curvature_on_the_links_scale(prior):
    count = np.array([0, 1, 9, 3, 0, 14, 2, 5])
    source = isdm.Counts(pd.DataFrame({"count": count}), bias="~ 0", family="negative-binomial")
    fit = isdm.IntensityModel({"s": source}, priors={"s.dispersion": prior}).fit(fixed={"intensity.Intercept": 1.5})

    def loglik(size):
        return stats.nbinom.logpmf(count, size, size / (size + np.exp(1.5))).sum()

    def loss(x):
        return -loglik(np.exp(x)) - prior.logpdf(np.exp(x)) - x

    mode = optimize.minimize_scalar(loss, bounds=(-1.2, 1.3), options={"xatol": 1e-9}).x
    curvature = (loss(mode + 1e-3) - 2 * loss(mode) + loss(mode - 1e-3)) / 1e-6
    assert fit.params.loc["s.dispersion"].iloc[:2].tolist() == approx(
        np.exp(mode) * np.array([1, curvature**-0.5]), rel=1e-3
    )
    assert fit.loglik == approx(loglik(np.exp(mode)), abs=1e-3)


def test_priors_on_coefficients_act_on_the_users_scale_under_every_engine():
    raw = isdm.Region(covariates={"height": Raster(900 + 200 * Raster.noise((5, 5), 400).values, 400).array()})
    priors = {"intensity.height": stats.norm(0.002, 1e-6), "field.rho": stats.beta(900, 100)}
    model = isdm.IntensityModel(
        {"s": isdm.Counts(blocks(5, count=COUNT), bias="~ 0")},
        "~ height",
        region=raw,
        field=isdm.CAR(400),
        priors=priors,
    )
    for method in ("laplace", "variational"):
        params = model.fit(method).params
        assert params.loc["intensity.height"].iloc[:2].tolist() == approx([0.002, 1e-6], rel=0.01)
        assert params.loc["field.rho"].iloc[:2].tolist() == approx([0.9, 0.0095], rel=0.03)


def test_scattered_points_are_kriged_as_well_as_by_the_dense_formula():
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 2000, (500, 2))
    scaled = np.sqrt(8) / 700 * np.hypot(*(xy[:, None] - xy).T) + 1e-9
    covariance = scaled * special.k1(scaled)
    truth = np.linalg.cholesky(covariance + 1e-9 * np.eye(500)) @ rng.standard_normal(500)
    measured = truth[:300] + 0.2 * rng.standard_normal(300)
    best = covariance[300:, :300] @ np.linalg.solve(covariance[:300, :300] + 0.04 * np.eye(300), measured)
    points = layer(shapely.points(xy[:300]), depth=500 + 80 * measured)
    kriged = isdm.Region(layer([shapely.box(0, 0, 2000, 2000)]), {"depth": points.to_crs(4326)}, units="km")
    model = isdm.IntensityModel({"s": isdm.Counts(blocks(5, count=COUNT), bias="~ 0")}, "~ depth", region=kriged)
    fit = model.fit(fixed={"intensity.Intercept": -500 / 80, "intensity.depth": 1 / 80})
    ours = np.log(fit.predict(layer(shapely.points(xy[300:])))["mean"])
    assert np.std(ours - best) < 0.08 and np.std(ours - truth[300:]) < 1.05 * np.std(best - truth[300:])
    assert "kriged" in str(fit) and kriged.crs == CRS


def test_classes_and_too_few_points_are_not_kriged():
    with pytest.raises(isdm.InputError, match="'soil': .*classes cannot be kriged"):
        isdm.Region(covariates={"soil": sites(30, soil=["clay", "sand"] * 15)})
    with pytest.raises(isdm.InputError, match="classes cannot be kriged"):
        isdm.Region(covariates={"soil": sites(30, soil=[1, 2] * 15)}, categorical=["soil"])
    with pytest.raises(isdm.InputError, match="at least 10"):
        isdm.Region(covariates={"depth": sites(5, depth=range(5))})


@given(st.integers(0, 1000), st.booleans())
def test_neighbours_found_from_matching_sides_are_those_that_overlays_find(seed, corners):
    rng, square = np.random.default_rng(seed), shapely.box(0, 0, 1, 1)
    cells = shapely.intersection(
        shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(rng.random((60, 2))))), square
    )
    # Some get vertices that their neighbours lack, and some leave a hole.
    cells = np.where(rng.random(60) < 0.1, shapely.segmentize(cells, 0.05), cells)[rng.random(60) < 0.95]
    wide, found = shapely.buffer(cells, 1e-9), {frozenset(pair) for pair in touching(cells, corners).tolist()}
    for a, b in np.transpose(np.triu_indices(len(cells), 1)):
        if (length := shapely.intersection(wide[a], cells[b].boundary).length) > 2e-3:
            assert {a, b} in found
        elif length == 0 and cells[a].distance(cells[b]) > 1e-4:
            assert {a, b} not in found
    shrunk = shapely.transform(cells, lambda xy: shapely.get_coordinates(cells[0].centroid) + xy / 500)
    with pytest.raises(isdm.InputError, match="polygons overlap"):
        isdm.Region(covariates={"a": layer([*cells, *shrunk], a=1.0)})


@pytest.mark.parametrize("method", ["variational", "laplace"])
def test_merging_like_sites_changes_no_result(method, monkeypatch):
    source = isdm.RepeatVisits(sites(400, detected=0, wind=np.arange(400) % 2), visits=3, radius=25, detection="~ wind")
    truth = CAR | {"intensity.Intercept": -8, "s.detection.Intercept": 0, "s.detection.wind": 0.5}
    model = isdm.IntensityModel({"s": source}, region=region(), field=isdm.CAR(250)).simulate(truth, 0)
    merged = model.fit(method, fixed={"field.rho": 0.9})
    monkeypatch.setattr(type(model._model.problem), "_kinds", lambda *_: None)
    apart = model.fit(method, fixed={"field.rho": 0.9})
    assert merged.params.to_numpy() == approx(apart.params.to_numpy(), rel=1e-4)
    assert merged.loglik == approx(apart.loglik)
    assert merged._fit.optimum.broad_sum_shares == approx(apart._fit.optimum.broad_sum_shares)
