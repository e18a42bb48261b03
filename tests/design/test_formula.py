"""Formulas: what they may hold, and what they learn."""

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scenes import ELEVATION, Raster, blocks, region

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "a": RNG.uniform(1, 5, 200),
        "b c": RNG.normal(size=200),
        "k": RNG.integers(1, 4, 200),
        "soil": RNG.choice(["clay", "sand"], 200),
    }
)
TABLE["count"] = RNG.poisson(np.exp(0.4 * TABLE["a"]))


def fitted(formula, table=TABLE):
    return isdm.IntensityModel({"s": isdm.Counts(table, area=1, bias="~ 0")}, formula).fit()


@pytest.mark.parametrize(
    "formula",
    [
        "~ __import__('os').system('true')",
        "~ I(a.__class__)",
        "~ {open('x', 'w')}",
        "~ np.log(a)",
        "~ I([x for x in a])",
        "~ I((lambda: a)())",
        "~ I(a[0])",
        "~ I((b := a))",
        "~ I(f'{a}')",
        "~ I(__builtins__)",
        "~ scale(a, _state=a)",
        "~ poly(a, len(a))",
        "~ I(a + 9 ** 9 ** 9)",
        "~ I(a * 'x')",
        "~ I((a == '`') + eval('1') + (a == '`'))",
        "~ poly(a, 100000)",
        "~ (a + k + soil) ** 99999",
        "count ~ a",
        "~ a | k",
        "~ a +",
        "~ I(" + "(" * 3000 + "a" + ")" * 3001,
        None,
    ],
    ids=lambda formula: str(formula)[:30],
)
def test_only_a_formula_is_accepted(formula):
    with pytest.raises(isdm.InputError, match="formula"):
        fitted(formula)


@pytest.mark.parametrize(
    "formula",
    [
        "~ scale(a) * center(`b c`)",
        "~ poly(a, 2) + soil",
        "~ bs(a, df=4)",
        "~ cr(a, df=3)",
        "~ C(k) + I(a ** 2) + log(a):soil",
        "~ sqrt(a) + exp(-a) + I(a > 3)",
        "~ 0 + soil",
    ],
)
def test_predictions_at_a_few_points_reuse_what_was_learnt(formula):
    fit = fitted(formula)
    everywhere = fit.predict(TABLE)
    assert everywhere["mean"].sum() == approx(TABLE["count"].sum(), rel=1e-5)
    pd.testing.assert_frame_equal(fit.predict(TABLE[:1]), everywhere[:1])
    assert np.isfinite(fit.predict(TABLE[:3].assign(a=6.0))).all(axis=None)


def test_equivalent_formulas_agree_even_on_raw_coordinates():
    table = TABLE.assign(north=4_300_000 + 200 * TABLE["a"])
    fits = [fitted(formula, table) for formula in ("~ poly(a, 2)", "~ a + I(a ** 2)", "~ north + I(north ** 2)")]
    for fit in fits[1:]:
        assert fit.converged and fit.loglik == approx(fits[0].loglik, abs=1e-5)
        assert fit.predict(table).to_numpy() == approx(fits[0].predict(table).to_numpy(), rel=1e-4)


@pytest.mark.parametrize(("formula", "column", "level"), [("~ soil", "soil", "peat"), ("~ C(k)", "k", 7)])
def test_an_unseen_level_is_named(formula, column, level):
    with pytest.raises(isdm.InputError, match=f"'{column}' has the level '{level}'"):
        fitted(formula).predict(pd.DataFrame({column: [level]}))


def test_a_layer_is_scaled_over_the_region_whatever_the_surveys_cover():
    counts = isdm.Counts(blocks(8, count=np.arange(64) % 7)[:20], bias="~ 0")
    raw, scaled = (
        isdm.IntensityModel({"s": counts}, formula, region=region()).fit()
        for formula in ("~ elevation", "~ scale(elevation)")
    )
    assert scaled.params["estimate"].iloc[1] == approx(
        raw.params["estimate"].iloc[1] * ELEVATION.values.std(ddof=1), rel=1e-5
    )


def test_a_class_that_no_survey_covers_cannot_be_mapped():
    cover = Raster([[1, 2], [3, 3]], 1000)
    area = isdm.Region(covariates={"cover": cover.array()}, categorical=["cover"])
    fit = isdm.IntensityModel(
        {"s": isdm.Counts(blocks(2, count=[4, 9, 0, 0])[:2], bias="~ 0")}, "~ cover", region=area
    ).fit()
    assert fit.params.loc["intensity.cover[T.2]", "estimate"] == approx(np.log(9 / 4), abs=1e-4)
    assert "No survey covers the level 3 of 'cover'" in fit.check()["problem"]["extrapolation"]
    with pytest.raises(isdm.InputError, match="level '3'"):
        fit.abundance()


def test_a_layer_of_intervals_that_the_surveys_cover_is_no_extrapolation():
    area = isdm.Region(covariates=blocks(2, depth=pd.cut([1, 2, 8, 9], [0, 5, 10])))
    source = isdm.Counts(blocks(2, count=[3, 4, 8, 9]), bias="~ 0")
    assert isdm.IntensityModel({"s": source}, "~ depth", region=area).fit().check()["passed"]["extrapolation"]
