"""Fields with a barrier: what they block, the meshes that follow a coast, and the input that they refuse."""

import pickle

import geopandas as gpd
import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
import shapely
from isdm_core.api.models import unwrap_model
from isdm_core.space import barrier_mesh
from isdm_core.space.mesh import Elements, quality
from pytest import approx
from scipy import spatial

BOX = shapely.box(0, 0, 100, 100)
SPIT = shapely.box(49.99, -500, 50.01, 85)
ISLAND = shapely.box(30, 30, 70, 70)


def samples(land, count=200, extra=()):
    xy = np.random.default_rng(0).uniform(0, 100, (count, 2))
    xy = np.vstack([xy[~shapely.intersects_xy(land, *xy.T)], np.reshape(extra, (-1, 2))])
    return pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "count": 1})


def model_of(barrier, table=None, boundary=None, spacing=8, **options):
    table = samples(barrier) if table is None else table
    field = isdm.Matern(spacing=spacing, barrier=barrier, **options)
    region = isdm.Region(BOX.difference(barrier) if boundary is None else boundary)
    return isdm.IntensityModel({"nets": isdm.Counts(table, bias="~ 0", area=1e-4)}, region=region, field=field)


def mesh_of(model):
    return unwrap_model(model).latent.fields[0].basis


def prior_root(model, reach=30.0):
    """The matrix R, with a row for each vertex, for which RR' is the prior covariance of a field with σ = 1."""
    compiled = unwrap_model(model)
    values = np.array([np.log(reach) * (name == "field.range") for name in compiled.parameters.names])
    prior = compiled.latent.native(compiled.parameters)
    return np.column_stack([prior.draw(values, white) for white in np.eye(compiled.latent.size)])


def correlation(root, mesh, first, second):
    a, b = root[spatial.KDTree(mesh.vertices).query([first, second])[1]]
    return a @ b / np.sqrt((a @ a) * (b @ b))


def is_on_water_triangles(mesh, table):
    water = shapely.STRtree(shapely.polygons(mesh.vertices[mesh.triangles[mesh.fractions == 1]]))
    return len(np.unique(water.query(shapely.points(table[["x", "y"]]), predicate="intersects")[0])) == len(table)


@pytest.mark.parametrize("width", [1e-3, 0.5, 6])
def test_a_spit_of_any_width_blocks_the_prior_correlation(width):
    model = model_of(shapely.box(50 - width / 2, -500, 50 + width / 2, 85), spacing=6)
    root, mesh = prior_root(model), mesh_of(model)
    assert correlation(root, mesh, (44, 30), (56, 30)) < 0.1
    assert correlation(root, mesh, (20, 24), (20, 36)) > 0.45
    variance = np.square(root).sum(axis=1)
    assert variance[spatial.KDTree(mesh.vertices).query((12, 50))[1]] == approx(1, abs=0.15)
    assert variance[shapely.contains_xy(BOX, *mesh.vertices.T)].max() < 2.5


def test_the_variance_stays_bounded_on_land_in_inlets_and_in_ponds():
    inlets = [shapely.box(x, 0, x + width, 90) for x, width in ((20, 0.01), (40, 0.6), (60, 2))]
    land = shapely.box(-500, 50, 500, 500).difference(shapely.union_all([*inlets, shapely.Point(85, 80).buffer(3)]))
    model = model_of(land, samples(land, extra=[(20.005, 70)]), spacing=6)
    mesh, variance = mesh_of(model), np.square(prior_root(model)).sum(axis=1)
    inland = np.setdiff1d(np.arange(len(variance)), mesh.triangles[mesh.fractions == 1])
    assert variance[inland].max() < 1.5 and variance.max() < 7


@pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
def test_a_fit_does_not_reach_across_a_spit():
    table = samples(SPIT).query("x < 49 or x > 80")
    table["count"] = np.random.default_rng(1).poisson(np.where((table["x"] > 30) & (table["x"] < 50), 60, 3))
    fixed, points = {"field.range": 40, "field.sigma": 1}, pd.DataFrame({"x": [49.9, 50.1], "y": 30})
    barred, plain = (model_of(each, table, BOX).fit(fixed=fixed).predict(points)["mean"] for each in (SPIT, None))
    assert barred[0] == approx(60e4, rel=0.3) and barred[1] < barred[0] / 3
    assert plain[1] == approx(plain[0], rel=0.1)


@pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
def test_every_engine_fits_a_barrier_with_anisotropy_and_the_fit_is_saved(tmp_path):
    truth = {"intensity.Intercept": 11, "field.sigma": 0.7, "field.range": 60, "field.anisotropy": 2, "field.angle": 60}
    model = model_of(SPIT, samples(SPIT, 100), spacing=25, anisotropic=True).simulate(truth, seed=1)
    fits = [
        model.fit("laplace", fixed={"field.range": 60, "field.anisotropy": 2}),
        model.fit("mcmc", chains=1, draws=60, warmup=30, seed=1),
        model.fit(),
    ]
    totals = [fit.abundance()["estimate"].item() for fit in fits]
    assert fits[0].converged and fits[2].converged and totals == approx([totals[2]] * 3, rel=0.05)
    fits[2].save(tmp_path / "fit.isdm")
    loaded = isdm.load(tmp_path / "fit.isdm")
    assert str(loaded) == str(fits[2]) and "typically 25 m apart, with a barrier on" in str(loaded)
    pd.testing.assert_frame_equal(loaded.abundance(), fits[2].abundance())
    assert loaded.model.fit().loglik == approx(fits[2].loglik)


def test_a_coast_of_many_vertices_gives_a_small_sound_mesh_with_every_survey_in_water():
    turns = np.linspace(0, 2 * np.pi, 30_000, endpoint=False)
    radius = 25 + sum(4 * np.sin(k * turns + k) / np.sqrt(k) for k in (3, 7, 19, 61, 211, 1009))
    coast, outward = (
        50 + (radius + gap)[:, None] * np.column_stack([np.cos(turns), np.sin(turns)]) for gap in (0, 0.02)
    )
    table = samples(land := shapely.Polygon(coast), extra=outward[::600])
    mesh = mesh_of(model_of(land, table, spacing=4))
    assert len(mesh.vertices) < 4000 and mesh.spacing == approx(4)
    assert is_on_water_triangles(mesh, table)
    assert quality(mesh.vertices[mesh.triangles[mesh.fractions == 1]]).min() > 0.01


def test_a_curved_spit_keeps_its_surveys_on_their_own_sides():
    wall = shapely.Point(50, 50).buffer(30.01, 256).difference(shapely.Point(50, 50).buffer(30, 256))
    beside = [shapely.get_coordinates(shapely.Point(50, 50).buffer(radius, 5)) for radius in (29.95, 30.06)]
    mesh = mesh_of(model_of(wall, samples(wall, extra=np.vstack(beside))))
    parts = shapely.get_parts(shapely.union_all(shapely.polygons(mesh.vertices[mesh.triangles[mesh.fractions == 1]])))
    lagoon, sea = sorted(parts, key=shapely.area)
    assert shapely.contains_xy(lagoon, *beside[0].T).all() and shapely.contains_xy(sea, *beside[1].T).all()


def test_cracks_between_polygons_are_closed():
    sheets = [shapely.box(30, 30, 50 - 1e-7, 70), shapely.box(50, 30, 70, 70)]
    mesh = mesh_of(model_of(sheets, samples(ISLAND), BOX.difference(ISLAND)))
    assert quality(mesh.vertices[mesh.triangles]).min() > 0.1


def test_a_coast_that_needs_too_many_vertices_is_coarsened_with_a_warning(monkeypatch):
    monkeypatch.setattr(barrier_mesh, "_ALWAYS_ALLOWED", 0)
    monkeypatch.setattr(barrier_mesh, "_MOST_GROWTH", 2)
    skerries = shapely.buffer(shapely.points(np.random.default_rng(1).uniform(0, 100, (150, 2))), 2, quad_segs=2)
    with pytest.warns(isdm.InputWarning, match="too intricate"):
        assert len(mesh_of(model_of(shapely.union_all([*skerries, ISLAND]))).vertices) < 1000


def test_a_barrier_may_be_an_invalid_polygon_in_a_file_in_another_crs(tmp_path):
    def placed(geometry):
        return shapely.transform(geometry, lambda xy: 100 * xy + [500_000, 6_000_000])

    bow = shapely.Polygon([(30, -900), (70, 60), (30, 60), (70, -900)])
    land = shapely.make_valid(bow)
    gpd.GeoDataFrame({"name": ["cape"]}, geometry=[placed(bow).segmentize(200)], crs=32633).to_crs(4326).to_file(
        path := tmp_path / "land.gpkg"
    )
    points = placed(shapely.points(samples(land.buffer(1))[["x", "y"]]))
    source = isdm.Counts(gpd.GeoDataFrame({"count": 1}, range(len(points)), geometry=points, crs=32633), area=1e-4)
    region = isdm.Region(placed(BOX.difference(land)), crs=32633, units="km")
    field = isdm.Matern(spacing=1, barrier=path)
    model = isdm.IntensityModel({"nets": source}, region=region, field=field)
    mesh = mesh_of(model)
    is_land = shapely.contains_xy(placed(land), *(1000 * mesh.centroids.T))
    assert np.array_equal(mesh.fractions < 1, is_land) and repr(field) == "Matern(spacing=1, barrier=<polygons>)"
    path.unlink()
    assert np.array_equal(mesh_of(pickle.loads(pickle.dumps(model))).fractions, mesh.fractions)


def lattice_mesh():
    vertices = np.stack(np.meshgrid(*[np.arange(-20.0, 130, 10)] * 2), axis=-1).reshape(-1, 2)
    return isdm.Mesh(vertices, spatial.Delaunay(vertices).simplices)


def test_a_given_mesh_has_its_triangles_classed_by_their_centroids():
    mesh = mesh_of(model_of(ISLAND, spacing=None, mesh=lattice_mesh()))
    assert len(mesh.vertices) == 225 and np.sum(mesh.fractions < 1) == 32 and mesh.fractions.min() == 0.2


def test_a_given_mesh_that_jumps_over_the_barrier_is_reported():
    wall = shapely.box(10.5, -500, 11, 500)
    with pytest.raises(isdm.InputError, match="no triangle of the mesh has its centre on the barrier"):
        model_of(wall, spacing=None, mesh=lattice_mesh())
    with pytest.warns(isdm.InputWarning, match="edges of the mesh jump over the barrier"):
        model_of(wall.union(ISLAND), spacing=None, mesh=lattice_mesh())


def test_surveys_on_the_barrier_are_refused_by_source_and_row():
    table = samples(ISLAND, 20, extra=[(50, 50), (32, 50)])
    rows = table.index[-2:].tolist()
    with pytest.raises(isdm.InputError, match=f"nets: the barrier covers rows {rows[0]} and {rows[1]}.*cut") as caught:
        model_of(ISLAND, table)
    assert list(caught.value.cells.rows) == rows
    with pytest.raises(isdm.InputError, match="nets: the barrier covers row"):
        model_of(SPIT, samples(SPIT, extra=[(50, 50)]))


def test_the_water_given_as_the_barrier_is_recognised():
    with pytest.raises(isdm.InputError, match="If these polygons are the water"):
        model_of(BOX.difference(ISLAND), samples(ISLAND), BOX)


def test_a_sample_just_inside_the_coast_moves_the_coast():
    table = samples(ISLAND, extra=[(30.05, 50), (70, 41)])
    with pytest.warns(isdm.InputWarning, match=f"nets: the barrier covers row {len(table) - 2} by up to 0.05 m"):
        assert is_on_water_triangles(mesh_of(model_of(ISLAND, table)), table)


def test_a_polygon_may_touch_land_but_not_lie_on_it():
    def with_plot(plot):
        table = gpd.GeoDataFrame({"count": [1, 2]}, geometry=[shapely.box(5, 5, 15, 15), plot])
        field = isdm.Matern(spacing=15, barrier=ISLAND)
        return isdm.IntensityModel({"plots": isdm.Counts(table, bias="~ 0")}, field=field)

    with_plot(shapely.box(20, 40, 31, 50))
    with pytest.warns(isdm.InputWarning, match="plots: over 25% of row 1 lies on the barrier"):
        with_plot(shapely.box(25, 40, 40, 50))
    with pytest.raises(isdm.InputError, match="plots: the barrier covers row 1"):
        with_plot(shapely.box(40, 40, 50, 50))


@pytest.mark.parametrize(
    ("barrier", "words"),
    [(shapely.box(900, 0, 950, 50), "misses the study"), (shapely.box(50, 50, 50.1, 50.1), "too small")],
)
def test_a_barrier_with_no_effect_warns_and_leaves_the_plain_mesh(barrier, words):
    with pytest.warns(isdm.InputWarning, match=words):
        mesh = mesh_of(model_of(barrier, boundary=BOX))
    assert type(mesh) is Elements and mesh.spacing == approx(8)


@pytest.mark.parametrize("barrier", [True, shapely.LineString([(0, 0), (9, 9)]), "nowhere.gpkg", [1, 2, 3, 4]])
def test_a_barrier_must_be_polygons(barrier):
    with pytest.raises(isdm.InputError, match="barrier"):
        model_of(barrier, samples(ISLAND), BOX)


@pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
def test_land_is_left_out_of_maps_totals_and_predictions():
    fixed = {"field.range": 40, "field.sigma": 0.01}
    fit = model_of(ISLAND, boundary=BOX, spacing=15).fit(fixed=fixed)
    assert fit.abundance()[["estimate", "area"]].iloc[0].tolist() == approx([8400e4, 8400], rel=1e-3)
    assert np.isnan(fit.map(10)["mean"].sel(x=45, y=45)) and "16.0% of the region lies on the barrier" in str(fit)
    assert fit.with_covariates({}, BOX).abundance()["area"].item() == approx(8400)
    with pytest.warns(isdm.InputWarning, match="the barrier covers row 1"):
        assert fit.predict([[5, 5], [45, 45]])["mean"].isna().tolist() == [False, True]
    unbounded = isdm.IntensityModel(fit.model.sources, field=fit.model.field).fit(fixed=fixed)
    with pytest.warns(isdm.InputWarning, match="lies on the barrier, and is not counted"):
        assert unbounded.abundance(BOX)["area"].item() == approx(8400)
