"""Named fields, a source's own field, slopes that vary in space, and a correlated source's surface."""

import pickle

import dense
import isdm_core as isdm
import numpy as np
import pytest
import shapely
from pytest import approx
from scenes import ELEVATION, ORIGIN, blocks, region, sites
from scipy import linalg, stats

pytestmark = pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")


def counts(size=500, **options):
    return isdm.Counts(sites(size, count=0), **{"bias": "~ 0", "area": 5000} | options)


def drawn(model, seed=1, **values):
    usual = {"Intercept": 0.0, "sigma": 0.6, "rho": 0.9, "range": 900.0}
    values = {"intensity.Intercept": -6.5} | {name.replace("__", "."): value for name, value in values.items()}
    return model.simulate(
        {name: values.get(name, usual.get(name.split(".")[-1], 0.4)) for name in model.parameters}, seed
    )


def test_a_slope_that_shares_a_fields_cells_equals_dense_algebra():
    fields = {"slope": isdm.CAR(like="field", by="elevation"), "field": isdm.CAR(500)}
    model = drawn(isdm.IntensityModel({"s": counts(150)}, "~ elevation", region=region(), field=fields))
    assert model.parameters[2:] == ("field.sigma", "field.rho", "slope.sigma")
    table = model.sources["s"].table
    xy, count = shapely.get_coordinates(table.geometry), table["count"].to_numpy()
    cells = np.eye(16)[((xy - ORIGIN) // 500).astype(int) @ [1, 4]]
    design, precision = np.hstack([cells, cells * ELEVATION(xy)[:, None]]), dense.car(dense.rook(4, 4), 0.6, 0.9)

    def loglik(u):
        mean = 5000 * np.exp(-6.5 + 0.4 * ELEVATION(xy) + design @ u)
        return stats.poisson.logpmf(count, mean).sum(), (count - mean) @ design, -design.T * mean @ design

    expected = dense.laplace(loglik, linalg.block_diag(precision, precision))
    assert model.fit("laplace", fixed=model.truth.params).loglik == approx(expected, abs=1e-5)


@pytest.fixture(scope="module")
def sloped():
    fields = {"field": isdm.Matern(spacing=250), "slope": isdm.Matern(like="field", by="scale(elevation)")}
    model = isdm.IntensityModel({"s": counts()}, "~ scale(elevation)", region=region(), field=fields)
    return drawn(model, slope__sigma=0.4).fit()


@pytest.mark.filterwarnings("ignore:covariate .elevation. averages")
def test_a_varying_slope_is_recovered_and_mapped(sloped):
    slope = sloped.field_map("slope", 100)
    x, y = (each.ravel() for each in np.meshgrid(slope["x"], slope["y"]))
    at = [
        sloped.model.truth.predict({"x": x, "y": y, "elevation": np.full(len(x), value)}, measured="elevation")
        for value in (0, 1)
    ]
    truth = np.log(at[1] / at[0]).to_numpy().reshape(slope["mean"].shape)
    assert sloped.converged and np.corrcoef(truth.ravel(), slope["mean"].to_numpy().ravel())[0, 1] > 0.8
    assert ((slope["lower"] < truth) & (truth < slope["upper"])).mean() > 0.88
    assert "times scale(elevation)" in str(sloped)
    with pytest.raises(isdm.InputError, match="say which field"):
        sloped.field_map()


def test_a_total_with_a_varying_slope_agrees_with_mcmc(sloped):
    fixed = sloped.params["estimate"][2:].to_dict()
    ours = sloped.model.fit(fixed=fixed).abundance().iloc[0]
    theirs = sloped.model.fit("mcmc", fixed=fixed, chains=2, draws=600, seed=1).abundance().iloc[0]
    assert ours["estimate"] == approx(theirs["estimate"], rel=0.01) and 0.9 < ours["se"] / theirs["se"] < 1.3


def test_thinning_draws_all_the_records_where_a_slope_multiplies_a_negative_covariate():
    deep = isdm.Region(blocks(1), {"deep": blocks(1, deep=[-3.0])})
    field = isdm.Matern(spacing=900, by="deep")
    model = isdm.IntensityModel({"s": isdm.PresenceOnly(sites(5), bias="~ 0")}, region=deep, field=field)
    simulated = drawn(model, intensity__Intercept=-6.0, field__sigma=0.25)
    assert len(simulated.sources["s"].table) == approx(simulated.truth.total, rel=0.04)


def test_a_source_can_have_a_field_with_its_own_range_and_no_other_needs_coordinates():
    plain = isdm.Counts(sites(50, count=0).drop(columns="geometry"), bias="~ 0", area=5000)
    sources = {"census": plain, "lists": counts(bias="~ 1", spatial=isdm.Matern(spacing=200))}
    model = drawn(isdm.IntensityModel(sources, region=region()), lists__field__range=700)
    fit = model.fit()
    assert model.parameters[2:] == ("lists.field.sigma", "lists.field.range") and fit.converged
    assert (abs(fit.params["estimate"] - list(model.truth.params.values())) < 3 * fit.params["se"]).all()
    assert np.ptp(fit.map()["mean"].to_numpy()) == approx(0, abs=1e-12) and fit.field_map()["mean"].std() > 0.3
    assert str(pickle.loads(pickle.dumps(fit))) == str(fit)


def test_an_own_field_like_the_models_is_an_independent_component():
    def model_with(spatial):
        sources = {"a": counts(100), "b": counts(120, bias="~ 1", spatial=spatial)}
        return isdm.IntensityModel(sources, region=region(), field=isdm.CAR(400))

    first = drawn(model_with("independent"))
    tables = {name: source.table for name, source in first.sources.items()}
    sources = {"a": first.sources["a"], "b": isdm.Counts(tables["b"], area=5000, spatial=isdm.CAR(like="field"))}
    second = isdm.IntensityModel(sources, region=region(), field=isdm.CAR(400))
    assert second.parameters == first.parameters and second.fit().loglik == approx(first.fit().loglik, abs=1e-3)


@pytest.mark.parametrize("make", [counts, lambda **options: isdm.Captures(sites(300, count=0), radius=40, **options)])
def test_an_own_field_can_multiply_a_covariate(make):
    sources = {"census": counts(100), "s": make(spatial=isdm.CAR(500, by="scale(access)"))}
    fit = drawn(isdm.IntensityModel(sources, region=region()), s__field__sigma=1.0).fit()
    mean, sd = (fit.field_map()[name].to_numpy()[::-1].ravel() for name in ("mean", "sd"))
    assert fit.converged and (abs(mean - fit.model.truth.field) < 3 * sd).all() and np.median(sd) < 0.45


def test_a_correlated_sources_own_surface_is_mapped():
    sources = {"census": counts(200), "lists": isdm.Counts(blocks(8, count=0))}
    model = isdm.IntensityModel(sources, region=region(), field=isdm.CAR(250), fusion={"lists": "correlation"})
    fit = drawn(model, lists__intensity__Intercept=-5.0).fit()
    own, count = fit.map(250, source="lists"), fit.model.sources["lists"].table["count"].to_numpy()
    assert own["mean"].to_numpy()[::-1].ravel() * 250**2 == approx(count, rel=0.1)
    assert own.attrs["relative"] and not fit.map(250, source="census").attrs["relative"]
    assert fit.predict([ORIGIN + 100], source="lists")["mean"].item() == approx(own["mean"][-1, 0].item())
    assert fit.plot.map(source="lists").axes


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        (lambda: isdm.Matern(like="other"), "names no field of the model. Leave it out"),
        (lambda: {"field": isdm.CAR(500), "b": isdm.CAR(like="feild")}, "b: like='feild' names no field.*'field'"),
        (lambda: {"a": isdm.CAR(like="b"), "b": isdm.CAR(like="a")}, "leads back"),
        (lambda: {"a": isdm.CAR(500), "b": isdm.Matern(like="a")}, r"Write CAR\(like='a'\)"),
        (lambda: isdm.Matern(like="a", spacing=10), "spacing must be left out"),
        (lambda: isdm.CAR(500, by="heigth"), "a field multiplies 'heigth'"),
        (lambda: isdm.CAR(500, by=3), "by must be the name of a covariate"),
        (lambda: isdm.CAR(), "cells must be"),
        (lambda: {"s": isdm.CAR(500)}, "both called 's'"),
        (lambda: {"a": "matern"}, "field must be"),
    ],
)
def test_faulty_fields_are_refused_with_their_remedy(fields, message):
    with pytest.raises(isdm.InputError, match=message):
        isdm.IntensityModel({"s": counts(20)}, region=region(), field=fields())


@pytest.mark.parametrize(
    ("formula", "by", "is_own", "slope"),
    [
        ("elevation", "scale(elevation)", False, 0.4),
        ("I(2 * elevation) + access", "elevation", False, 0.8),
        ("elevation", "elevation", True, 0.4),
        ("access", "elevation", False, 0),
        ("s(elevation)", "elevation", False, None),
        ("elevation * access", "elevation", False, None),
    ],
)
def test_a_slopes_map_includes_the_formulas_slope_or_says_that_it_does_not(formula, by, is_own, slope):
    field = isdm.CAR(1000, by=by)
    source = counts(60, bias=f"~ 0 + {formula}", spatial=field) if is_own else counts(60)
    model = isdm.IntensityModel(
        {"s": source}, "~ 1" if is_own else f"~ {formula}", region=region(), field=None if is_own else field
    )
    fixed = {name: 1e-4 if name.endswith("sigma") else 0.4 for name in model.parameters[1:]}
    found = drawn(model).fit("laplace", fixed=fixed).field_map()
    assert found["mean"].to_numpy() == approx(slope or 0, abs=1e-3)
    assert ("beyond the formula" in found.attrs["units"]) == (slope is None)
