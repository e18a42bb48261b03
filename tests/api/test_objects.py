"""Models and fits as Python objects: reused arguments, subclasses, attributes and copies."""

import copy
import dataclasses
import pickle

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
import shapely
from scenes import ELEVATION, Raster, blocks, layer, region, sites
from scipy import stats

pytestmark = pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
TRUTH = {"intensity.Intercept": -8, "intensity.elevation": 0.6, "b.bias.Intercept": 0}
SQUARE = layer([shapely.box(0, 0, 2000, 2000)])


@pytest.fixture(scope="module")
def sources():
    design = {"a": isdm.Counts(sites(60, count=0), radius=40, bias="~ 0"), "b": isdm.Counts(blocks(6, count=0))}
    return isdm.IntensityModel(design, "~ elevation", region=region()).simulate(TRUTH, seed=1).sources


def test_a_model_keeps_its_priors_and_fusion_when_the_callers_mappings_change(sources):
    priors, fusion = {"intensity.elevation": stats.norm(0, 5)}, {"b": "shared"}
    model = isdm.IntensityModel(sources, "~ elevation", region=region(), priors=priors, fusion=fusion)
    before = model.simulate(TRUTH, seed=1).fit().params
    for mapping in (priors, model.priors):
        mapping["intensity.elevation"] = stats.norm(0, 0.01)
    for mapping in (fusion, model.fusion):
        mapping["b"] = "covariate"
    pd.testing.assert_frame_equal(model.simulate(TRUTH, seed=1).fit().params, before)


class Flat(isdm.IntensityModel):
    """A user's model, whose fits hold the slope at an attribute's value."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self.slope = 0.0

    def fit(self, **options):
        return super().fit(**options | {"fixed": {"intensity.elevation": self.slope}})


def test_folds_and_simulations_keep_a_subclass_and_its_attributes(sources):
    model, plain = (kind(sources, "~ elevation", region=region()) for kind in (Flat, isdm.IntensityModel))
    for made in (model.simulate(TRUTH, seed=1), model.folds(2)["fold 1"]):
        assert made.region is model.region and made.fit().params["se"]["intensity.elevation"] == 0
    pd.testing.assert_frame_equal(
        isdm.cross_validate(model, 2, leave_out=True),
        isdm.cross_validate(plain, 2, leave_out=True, fixed={"intensity.elevation": 0.0}),
    )


def test_a_subclass_is_not_stored_as_its_base(sources, tmp_path):
    model = Flat(sources, "~ elevation", region=region())
    fit = model.fit()
    for store in (lambda: copy.deepcopy(model), lambda: pickle.dumps(fit), lambda: fit.save(tmp_path / "fit.isdm")):
        with pytest.raises(isdm.InputError, match="Flat is not one of isdm-core's own classes"):
            store()


def test_a_region_keeps_its_class_when_fusion_adds_a_layer(sources):
    class Reserve(isdm.Region):
        pass

    reserve = Reserve(SQUARE)
    model = isdm.IntensityModel(sources, region=reserve, fusion={"b": "covariate"})
    assert isinstance(model.region, Reserve) and model.region.covariates and not reserve.covariates


def test_a_rule_for_gaps_that_is_set_after_the_fit_serves_its_totals(sources):
    holed = Raster(ELEVATION.values.copy(), ELEVATION.size)
    holed.values[:4, :4] = np.nan
    table = sources["a"].table
    source = isdm.Counts(table[np.isfinite(holed(shapely.get_coordinates(table.geometry)))], area=5000, bias="~ 0")

    def fitted(**options):
        area = isdm.Region(SQUARE, {"elevation": holed.array()}, **options)
        return area, isdm.IntensityModel({"a": source}, "~ elevation", region=area).fit()

    area, fit = fitted()
    with pytest.raises(isdm.InputError, match="gaps more than two cells wide"):
        fit.abundance()
    area.missing = "nearest"
    expected = fitted(missing="nearest")[1].abundance()
    for each in (fit, fit.model.fit(), copy.deepcopy(fit)):
        pd.testing.assert_frame_equal(each.abundance(), expected)
    assert fit.simulate(1).truth.total > 0


@pytest.mark.parametrize("field", [None, isdm.CAR(500)])
def test_projections_plots_and_truths_survive_pickling(sources, field):
    fit = isdm.IntensityModel(sources, "~ elevation", region=region(), field=field).fit()
    warmer, truth = fit.with_covariates({"elevation": ELEVATION.array() + 0.1}), fit.simulate(1).truth
    same_warmer, same_plot, same_truth = pickle.loads(pickle.dumps((warmer, fit.plot, truth)))
    pd.testing.assert_frame_equal(same_warmer.abundance(), warmer.abundance())
    assert warmer.abundance()["estimate"].item() > 1.03 * fit.abundance()["estimate"].item()
    curves = [plot.effects().axes[0].lines[0].get_ydata() for plot in (same_plot, fit.plot)]
    np.testing.assert_array_equal(*curves)
    assert same_truth.total == truth.total == dataclasses.replace(truth).total
