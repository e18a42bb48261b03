"""Models with several latent effects, against dense algebra and against each other's engines."""

import pickle
from dataclasses import dataclass, replace

import dense
import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
import shapely
from isdm_core.api.fit import unwrap_fit
from isdm_core.api.models import unwrap_model, wrap_model
from isdm_core.compiler.fitting import task_of
from isdm_core.compiler.model import build
from isdm_core.compiler.placing import study_of
from isdm_core.design.effects import GroupEffect
from isdm_core.design.fields import FieldComponent
from isdm_core.design.groups import Hyperparameter
from isdm_core.design.latent import LatentModel
from isdm_core.design.precisions import IID, Unstructured
from pytest import approx
from scenes import ELEVATION, ORIGIN, blocks, region, sites
from scipy import linalg, spatial, special

pytestmark = pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
OBSERVERS = list("abcdefghijkl")
TRUTH = {"intensity.Intercept": -6.5, "intensity.elevation": 0.4, "broad.sigma": 0.6, "broad.range": 1800.0}
TRUTH |= {"fine.sigma": 0.5, "fine.range": 600.0, "sd(observer)": 0.5}


def with_effects(model, fields=(), groups=()):
    """The model with these named fields in its intensity, and an iid effect for each (target, column, levels)."""
    specification = unwrap_model(model).specification
    effects = list(specification.latent.effects)
    for name, field in fields:
        study = study_of(specification.region, specification.sources, "a field")
        effects.append(field.effect(name, study, [FieldComponent("intensity", "intensity")]))
    for target, column, levels in groups:
        sd = Unstructured.scale(Hyperparameter.sd(f"sd({column})", -0.5, "the levels do not differ"))
        common = {"name": column, "labels": (column,), "targets": (target,), "covariance": sd}
        effects.append(
            GroupEffect(structure=IID(len(levels)), keys=(column,), levels=[(each,) for each in levels], **common)
        )
    return rebuilt(model, effects)


def rebuilt(model, effects):
    specification = replace(unwrap_model(model).specification, latent=LatentModel(tuple(effects)), formulas={})
    return wrap_model(build(specification, progress=False))


def mesh(side, turn):
    """A jittered square of vertices around the region, with its triangles."""
    steps = np.linspace(-300, 2300, side)
    vertices = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    vertices += np.random.default_rng(turn).uniform(-0.15, 0.15, vertices.shape) * (steps[1] - steps[0])
    return spatial.Delaunay(ORIGIN + vertices)


def interpolation(triangulation, xy):
    triangle = triangulation.find_simplex(xy)
    affine = triangulation.transform[triangle]
    shares = np.einsum("ijk,ik->ij", affine[:, :2], xy - affine[:, 2])
    matrix = np.zeros((len(xy), len(triangulation.points)))
    np.put_along_axis(matrix, triangulation.simplices[triangle], np.column_stack([shares, 1 - shares.sum(axis=1)]), 1)
    return matrix


MESHES = {"broad": mesh(5, 0), "fine": mesh(11, 1)}
FIELDS = [(name, isdm.Matern(isdm.Mesh(each.points, each.simplices))) for name, each in MESHES.items()]


@pytest.fixture(scope="module")
def model():
    source = isdm.Counts(sites(360, count=0, observer=np.resize(OBSERVERS, 360)), area=3000, bias="~ 0")
    plain = isdm.IntensityModel({"s": source}, "~ elevation", region=region())
    return with_effects(plain, FIELDS, [("s.bias", "observer", OBSERVERS)]).simulate(TRUTH, seed=1)


def designs(xy):
    return [interpolation(each, xy) for each in MESHES.values()]


def dense_model(model, values):
    """The log-likelihood as a function of all the latent variables, their prior precision, and the factorials."""
    table = model.sources["s"].table
    xy, count = shapely.get_coordinates(table.geometry), table["count"].to_numpy()
    design = np.hstack([*designs(xy), pd.get_dummies(table["observer"]).to_numpy(float)])
    offset = values["intensity.Intercept"] + values["intensity.elevation"] * ELEVATION(xy) + np.log(3000)

    def loglik(u):
        mean = np.exp(offset + design @ u)
        return count @ np.log(mean) - mean.sum(), (count - mean) @ design, -design.T * mean @ design

    fields = (
        dense.matern(each.points, each.simplices, values[f"{name}.sigma"], values[f"{name}.range"])
        for name, each in MESHES.items()
    )
    precision = linalg.block_diag(*fields, np.eye(len(OBSERVERS)) / values["sd(observer)"] ** 2)
    return loglik, precision, special.gammaln(count + 1).sum()


def dense_laplace(model, values):
    loglik, precision, factorials = dense_model(model, values)
    return dense.laplace(loglik, precision) - factorials


def test_laplace_matches_dense_algebra_with_two_meshes_and_an_iid_effect(model):
    assert model.parameters == tuple(TRUTH)
    assert model.fit("laplace", fixed=TRUTH).loglik == approx(dense_laplace(model, TRUTH), abs=1e-5)
    fit = model.fit("laplace")
    assert fit.converged
    best = fit.params["estimate"].to_dict()
    assert fit.loglik == approx(dense_laplace(model, best), abs=1e-3)
    # A Newton step on the dense approximation would move the estimates by under 0.03 SE.
    gradient = []
    for name, se in fit.params["se"].items():
        above, below = (dense_laplace(model, best | {name: best[name] + step * se}) for step in (0.001, -0.001))
        gradient.append((above - below) / (0.002 * se))
    assert np.sqrt(gradient @ fit.covariance.to_numpy() @ gradient) < 0.03


def test_all_three_engines_agree_and_recover_the_truth(model):
    fits = [model.fit("laplace"), model.fit(), model.fit("mcmc", chains=2, draws=300, warmup=80, seed=1)]
    assert [fit.method for fit in fits] == ["laplace", "variational", "mcmc"]
    sampled, total = fits[-1].params, fits[-1].abundance().iloc[0]
    assert sampled["r_hat"].max() < 1.1
    for fit in fits:
        wide = fit.intervals(0.999)
        assert all(wide["lower"][name] < value < wide["upper"][name] for name, value in TRUTH.items()), str(fit)
    for fit in fits[:2]:
        assert fit.converged
        assert ((fit.params["estimate"] - sampled["estimate"]).abs() < sampled["se"]).all(), str(fit)
        assert fit.abundance().iloc[0]["estimate"] == approx(total["estimate"], abs=0.3 * total["se"])
        assert fit.abundance().iloc[0]["se"] == approx(total["se"], rel=0.25)


def test_predictions_allow_for_the_covariance_between_the_fields(model):
    fit, (loglik, precision, _) = model.fit(fixed=TRUTH), dense_model(model, TRUTH)
    # For Poisson terms the variational optimum has S⁻¹ = Q − Hessian, with each mean raised by half its variance.
    table = model.sources["s"].table
    xy, count = shapely.get_coordinates(table.geometry), table["count"].to_numpy()
    design = np.hstack([*designs(xy), pd.get_dummies(table["observer"]).to_numpy(float)])
    offset, m = -6.5 + 0.4 * ELEVATION(xy) + np.log(3000), np.zeros(len(precision))
    s = np.linalg.inv(precision - loglik(m)[2])
    for _ in range(100):
        mean = np.exp(offset + design @ m + np.sum(design @ s * design, axis=1) / 2)
        s = np.linalg.inv(precision + design.T * mean @ design)
        m += 0.5 * s @ ((count - mean) @ design - precision @ m)

    # More points than get a solve each, and a few.
    for points in (sites(200, seed=7), sites(5, seed=8)):
        xy = shapely.get_coordinates(points.geometry)
        rows = np.hstack([*designs(xy), np.zeros((len(xy), len(OBSERVERS)))])
        variance = np.sum(rows @ s * rows, axis=1)
        expected, found = np.exp(-6.5 + 0.4 * ELEVATION(xy) + rows @ m + variance / 2), fit.predict(points)
        assert found["mean"].to_numpy() == approx(expected, rel=1e-3)
        assert found["sd"].to_numpy() == approx(expected * np.sqrt(np.expm1(variance)), rel=1e-3)


def test_a_fit_with_several_effects_is_saved_whole_and_reported(model, tmp_path):
    fit = model.fit()
    fit.save(tmp_path / "fit.isdm")
    loaded = isdm.load(tmp_path / "fit.isdm")
    assert str(loaded) == str(fit) and "Random effect observer: 12 levels" in str(fit)
    pd.testing.assert_frame_equal(loaded.abundance(blocks(2)), fit.abundance(blocks(2)))
    pd.testing.assert_frame_equal(loaded.model.fit().params, fit.params)
    assert pickle.loads(pickle.dumps(model.truth)).total == model.truth.total
    assert fit.goodness_of_fit()["p_value"].min() > 0.01


def test_two_fields_that_hold_one_hyperparameter_share_it(model):
    broad, fine, observer = unwrap_model(model).latent.effects
    fine = replace(fine, structure=replace(fine.structure, range=broad.structure.range))
    tied = rebuilt(model, [broad, fine, observer])
    assert "fine.range" not in tied.parameters
    fit = tied.fit("laplace")
    best = fit.params["estimate"].to_dict()
    assert fit.converged
    assert fit.loglik == approx(dense_laplace(model, best | {"fine.range": best["broad.range"]}), abs=1e-3)


@pytest.mark.parametrize("kind", [isdm.IntensityModel, isdm.OccupancyModel])
def test_an_effect_needs_neither_a_field_nor_coordinates(kind):
    table = pd.DataFrame({"detected": 0, "observer": np.resize(OBSERVERS, 600)})
    plain = kind({"s": isdm.RepeatVisits(table, visits=4, area=1.0)})
    model = with_effects(plain, (), [("s.detection", "observer", OBSERVERS)])
    truth = dict(zip(model.parameters, [0.3, 0.0, 0.8], strict=True))
    model = model.simulate(truth, seed=1)
    for fit in (model.fit(), model.fit("laplace"), model.fit("mcmc", chains=2, draws=150, warmup=50, seed=1)):
        wide = fit.intervals(0.999)
        assert all(wide["lower"][name] < value < wide["upper"][name] for name, value in truth.items()), str(fit)
        assert fit.params["lower"]["sd(observer)"] > 0.2


def test_a_level_that_an_effect_lacks_is_refused_by_name():
    source = isdm.Counts(sites(24, count=1, observer=np.resize(OBSERVERS, 24)), area=3000)
    with pytest.raises(isdm.InputError, match=r"s: sd\(observer\) is of levels other than that of rows 11 and 23"):
        with_effects(isdm.IntensityModel({"s": source}, region=region()), (), [("s.bias", "observer", OBSERVERS[:-1])])


def test_a_precision_takes_any_integer_and_must_fit_the_levels(model):
    *fields, observer = unwrap_model(model).latent.effects
    same = rebuilt(model, [*fields, replace(observer, structure=IID(np.int64(12)))])
    assert same.fit("laplace", fixed=TRUTH).loglik == model.fit("laplace", fixed=TRUTH).loglik
    with pytest.raises(isdm.InputError, match="'observer' has 12 levels, but its precision is for 13"):
        replace(observer, structure=IID(13))


def test_a_vague_range_in_a_bias_fails_the_certainty_check_though_it_is_integrated_out():
    source = isdm.Counts(sites(40, count=0), area=3000, bias="~ 0")
    plain = with_effects(isdm.IntensityModel({"s": source}, region=region()), FIELDS[1:])
    in_surface = plain.simulate({"intensity.Intercept": -6.0, "fine.sigma": 0.6, "fine.range": 900.0}, seed=1)
    (field,) = unwrap_model(in_surface).latent.effects
    in_bias = rebuilt(in_surface, [replace(field, targets=("s.bias",))])
    fits = [each.fit(fixed={"fine.sigma": 0.2}) for each in (in_surface, in_bias)]
    assert all(unwrap_fit(fit).optimum.marginals is not None for fit in fits)
    assert [fit.check()["passed"]["certainty"] for fit in fits] == [True, False]


@dataclass(frozen=True, eq=False, repr=False)
class BiasFirst(isdm.Counts):
    """The same Poisson counts, with the bias as the first input of each term and the sum over the block second."""

    def survey(self, context):
        survey = super().survey(context)
        (block,) = survey.blocks
        return replace(survey, blocks=[replace(block, inputs=block.inputs[::-1])], probes=[block])


def test_the_corrections_for_a_sum_still_act_behind_a_latent_bias():
    def census(kind, table, groups=(("s.bias", "observer", OBSERVERS),)):
        plain = isdm.IntensityModel({"s": kind(table, bias="~ 0")}, region=region(), field=isdm.CAR(100))
        return with_effects(plain, (), groups)

    def elbo_and_correction(fit):
        """The ELBO at the estimates without the priors, and then what the engine takes off it."""
        inner = unwrap_fit(fit)
        task = task_of(inner.model, "variational", {}, 1, print)
        point = task.parameters.internal(inner.optimum.estimates.values)
        engine = task.engine(True, point, np.empty((len(point), 0)))
        return engine.evaluate(point, False, 1e-9)[0] - task.log_prior(point), engine.elbo_correction(accepted=False)

    truth = {"intensity.Intercept": -6.5, "field.sigma": 1.0, "field.rho": 0.9, "sd(observer)": 0.3}
    table = blocks(10, count=0, observer=np.resize(OBSERVERS, 100))
    table = census(isdm.Counts, table).simulate(truth, seed=1).sources["s"].table
    held = {"field.rho": 0.9}
    usual, behind = (census(kind, table).fit(fixed=held) for kind in (isdm.Counts, BiasFirst))
    assert behind.converged and behind.method == "variational"
    assert elbo_and_correction(behind)[1] > 1
    assert elbo_and_correction(behind) == approx(elbo_and_correction(usual), rel=1e-3)
    assert behind.loglik == approx(usual.loglik, abs=1e-3)
    assert behind.params.to_numpy() == approx(usual.params.to_numpy(), rel=2e-3)
    assert unwrap_fit(behind).optimum.broad_sum_shares == approx([1.0])
    assert unwrap_fit(behind).optimum.within_sum_variance == approx(
        unwrap_fit(usual).optimum.within_sum_variance, rel=1e-3
    )
    assert not census(BiasFirst, table).fit("laplace", fixed=truth).check()["passed"]["approximation"]

    # As the observers' SD goes to 0, the correction becomes that of the model without them, which dense algebra checks.
    without = {name: value for name, value in truth.items() if name != "sd(observer)"}
    faint, absent = (
        census(BiasFirst, table).fit(fixed=truth | {"sd(observer)": 1e-4}),
        census(isdm.Counts, table, ()).fit(fixed=without),
    )
    assert elbo_and_correction(faint) == approx(elbo_and_correction(absent), abs=1e-3)
