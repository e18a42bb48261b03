"""What a fit reports, and what it refuses to claim."""

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
import shapely
from catalogue import study
from pytest import approx
from scenes import ELEVATION, NO_SIGHTINGS, ORIGIN, blocks, layer, lines, placed, region, sites


@pytest.fixture(scope="module")
def fit():
    model, truth = study("overdispersed")
    return model.simulate(truth, seed=0).fit()


def test_totals_match_the_delta_method_by_hand(fit):
    (intercept, slope), z = fit.params["estimate"][:2], ELEVATION.values.ravel()
    mass = 2000 * np.exp(intercept + slope * z)
    gradient = np.array([mass.sum(), mass @ z])
    se = np.sqrt(gradient @ fit.covariance.to_numpy()[:2, :2] @ gradient)
    spread = np.exp(1.644854 * se / mass.sum())
    assert fit.abundance(level=0.9).iloc[0].tolist() == approx(
        [mass.sum(), se, mass.sum() / spread, mass.sum() * spread, 4e6]
    )


def test_areas_and_maps_add_up_to_the_total(fit, monkeypatch):
    total = fit.abundance()["estimate"].item()
    monkeypatch.setattr("isdm_core.prediction.surface.Surface.nodes_at_once", 300)
    assert fit.abundance(blocks(3).to_crs(4326))["estimate"].sum() == approx(total)
    assert fit.map()["mean"].sum() * 2000 == approx(total)
    assert fit.map(250, per="ha")["mean"].sum() * 6.25 == approx(total)


def test_the_map_is_north_up_on_the_rasters_cells_and_agrees_with_predictions(fit):
    drawn = fit.map(per="km2")
    assert drawn.sizes == {"y": 40, "x": 50} and drawn["y"][0] > drawn["y"][1]
    cells = drawn.to_dataframe().reset_index().sample(20, random_state=0)
    columns = ["mean", "sd", "lower", "upper"]
    assert fit.predict(cells[["x", "y"]], per="km2").to_numpy() == approx(cells[columns].to_numpy())


def test_predictions_are_reprojected_and_missing_off_the_layers(fit):
    points = layer(shapely.points([(310, 420), (5000, 420)]))
    with pytest.warns(isdm.InputWarning, match="no value at row 1"):
        predicted = fit.predict(points.to_crs(4326))
    expected = fit.predict({"elevation": [ELEVATION(ORIGIN + np.array([310, 420]))]})
    assert predicted.iloc[0].tolist() == approx(expected.iloc[0].tolist())
    assert predicted.iloc[1].isna().all()


def test_areas_are_clipped_to_the_region(fit):
    with pytest.warns(isdm.InputWarning, match="1 area crossed"):
        assert fit.abundance(placed(shapely.box(-500, 0, 100, 100)))["area"].item() == approx(1e4)
    with pytest.raises(isdm.InputError, match="nothing of the region"):
        fit.abundance(shapely.box(0, 0, 1, 1))


def test_fixing_a_parameter_at_its_estimate_changes_only_the_aic(fit):
    fixed = fit.params["estimate"][["intensity.Intercept", "survey.dispersion"]].to_dict()
    again = fit.model.fit(fixed=fixed)
    assert again.params["estimate"].to_numpy() == approx(fit.params["estimate"].to_numpy(), abs=1e-4)
    assert again.aic == approx(fit.aic - 4)
    assert again.params.loc["survey.dispersion", "se"] == 0 and "fixed" in str(again)
    with pytest.raises(isdm.InputError, match="Did you mean 'survey.dispersion'"):
        fit.model.fit(fixed={"survey.dispersal": 1})
    with pytest.raises(isdm.InputError, match="between 0 and inf"):
        fit.model.fit(fixed={"survey.dispersion": -1})


def test_progress_reports_each_pass(fit):
    steps = []
    fit.model.fit(progress=steps.append)
    assert len(steps) > 2 and "log-likelihood" in steps[-1]


def test_stopping_early_is_not_convergence(fit):
    with pytest.warns(isdm.FitWarning, match="did not converge"):
        early = fit.model.fit(max_iterations=1)
    assert early.converged is False and str(early).startswith("WARNING") and not early.check()["passed"].all()
    assert fit.converged is True and fit.check()["passed"].all()


TRAPS = sites(50, count=np.arange(50) % 4, observer=["a", "b"] * 25)


@pytest.mark.parametrize(
    ("first", "held"),
    [
        (isdm.Counts(TRAPS, radius=30), "a.bias.Intercept"),
        (isdm.Counts(TRAPS, radius=30, bias="~ 0 + observer"), "a.bias.observer[a]"),
        (isdm.Captures(TRAPS, radius=30), "a.capture.Intercept"),
    ],
)
def test_with_nothing_to_fix_the_scale_the_first_factor_is_held_and_every_output_says_so(first, held):
    model = isdm.IntensityModel({"a": first, "b": isdm.PresenceOnly(sites(30))}, region=region())
    fit = model.fit()
    assert fit.converged and fit.relative and set(model.parameters) - set(fit.params.index) == {held}
    seen = TRAPS["count"][:: 2 if "observer" in held else 1].mean()
    assert fit.predict()["mean"].item() == approx(seen / (np.pi * 900), rel=1e-4)
    assert "RELATIVE" in str(fit) and fit.abundance()["relative"].all() and fit.predict()["relative"].all()
    assert fit.map().attrs["relative"] and "relative" in fit.map()["mean"].attrs["units"]
    assert not model.fit(fixed={held: -1}).relative


def test_sites_with_no_area_cannot_fix_the_scale():
    table = sites(40, present=np.arange(40) % 2)
    assert isdm.IntensityModel({"s": isdm.PresenceAbsence(table)}).fit().relative
    assert not isdm.IntensityModel({"s": isdm.PresenceAbsence(table, area=100)}).fit().relative
    with pytest.warns(isdm.FitWarning, match="rows of bare have no area"):
        isdm.IntensityModel({"bare": isdm.PresenceAbsence(table), "s": isdm.PresenceAbsence(table, area=9)}).fit()


FLAT = pd.DataFrame({"count": [3, 5, 0, 0, 9, 1], "a": [1, 2, 3, 4, 5, 6.5], "one": 1.0, "k": list("xxyyzz")})
FLAT["b"] = 2 * FLAT["a"] + 1


@pytest.mark.parametrize(
    ("table", "formula", "bias", "lost"),
    [
        (FLAT, "~ a + b", "~ 0", ["intensity.Intercept", "intensity.a", "intensity.b"]),
        (FLAT, "~ a + one", "~ 0", ["intensity.Intercept", "intensity.one"]),
        (FLAT, "~ k", "~ 0", ["intensity.k[T.y]"]),
        (FLAT, "~ a", "~ 0 + a", ["intensity.a", "s.bias.a"]),
        (FLAT.assign(count=0), "~ 1", "~ 0", ["intensity.Intercept"]),
    ],
)
def test_what_the_data_cannot_tell_is_named_and_never_converged(table, formula, bias, lost):
    with pytest.warns(isdm.FitWarning, match="do not identify") as caught:
        fit = isdm.IntensityModel({"s": isdm.Counts(table, area=1, bias=bias)}, formula).fit()
    assert not fit.converged and all(name in str(caught[0].message) for name in lost)
    assert fit.params.index[np.isinf(fit.params["se"])].tolist() == lost


def test_a_prediction_that_rests_on_an_unidentified_effect_has_no_limits():
    with pytest.warns(isdm.FitWarning):
        fit = isdm.IntensityModel({"s": isdm.Counts(FLAT, area=1, bias="~ 0")}, "~ k").fit()
    assert fit.predict({"k": ["x", "y"]})["sd"].tolist() == approx([np.sqrt(2), np.inf], rel=1e-4)


def test_a_nuisance_parameter_at_its_limit_leaves_a_sound_fit():
    source = isdm.Counts(pd.DataFrame({"count": [4, 5, 5, 6]}), area=1, bias="~ 0", family="negative-binomial")
    with pytest.warns(isdm.FitWarning, match="s.dispersion is at the end of its range"):
        fit = isdm.IntensityModel({"s": source}).fit()
    assert fit.converged and fit.params.iloc[0, :2].tolist() == approx([np.log(5), 20**-0.5], rel=1e-4)


@pytest.mark.parametrize("seed", range(3))
def test_without_distances_the_scale_is_doubted(seed):
    source = isdm.DistanceSampling(lines(20), NO_SIGHTINGS, on="transect", truncation=100, location="transect")
    model = isdm.IntensityModel({"s": source}, "~ elevation", region=region())
    truth = {"intensity.Intercept": -8, "intensity.elevation": 0.6, "s.detection.Intercept": 3.8}
    with pytest.warns(isdm.FitWarning, match="s.detection.Intercept"):
        model.simulate(truth, seed).fit()
