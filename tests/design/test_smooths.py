"""Penalised smooths, against P-splines that are fitted by dense algebra."""

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from isdm_core.design.splines import SplineBasis
from mixed_coverage import share_of_curve_covered
from pytest import approx
from scenes import ELEVATION, region, sites
from scipy import interpolate, optimize


def counts(curve, size=400, seed=0, **columns):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"v": rng.uniform(0, 24, size), **columns})
    return table.assign(count=rng.poisson(np.exp(curve(table))))


def model_of(table, formula):
    return isdm.IntensityModel({"s": isdm.Counts(table, bias="~ 0", area=1)}, formula)


WAVE = counts(lambda table: 1 + np.sin(table["v"] / 4))


@given(st.integers(4, 30), st.booleans(), st.floats(-1e6, 1e6), st.floats(1e-3, 1e4), st.integers(0, 99))
def test_the_wiggly_part_is_centred_and_has_unit_variance(k, is_cyclic, origin, unit, seed):
    x = origin + unit * np.random.default_rng(seed).gamma(2, size=200)
    rows = SplineBasis.over(x, k, is_cyclic, None)(x)
    assert rows.shape == (200, k - 2 + is_cyclic)
    assert np.square(rows).sum(axis=1).mean() == approx(1, rel=1e-4) and rows.mean(axis=0) == approx(0, abs=1e-4)
    assert is_cyclic or (x - x.mean()) / x.std() @ rows / 200 == approx(0, abs=1e-4)


def test_a_curve_goes_on_straight_beyond_its_ends_or_repeats():
    x = np.linspace(2, 7, 50)
    plain, cyclic = SplineBasis.over(x, 8, False, None), SplineBasis.over(x, 8, True, 6.0)
    at_end, step = plain(np.array([7.0])), (plain(np.array([7.0])) - plain(np.array([7 - 1e-6]))) / 1e-6
    assert plain(np.array([9.0])) == approx(at_end + 2 * step, abs=1e-4)
    assert cyclic(x) == approx(cyclic(x + 12)) and cyclic(np.array([8 - 1e-9])) == approx(cyclic(x[:1]), abs=1e-7)


def test_a_smooth_is_the_p_spline_of_eilers_and_marx_with_its_edf_and_band():
    fit = model_of(WAVE, "~ s(v)").fit("laplace", fixed={"intensity.sd(s(v))": 0.4})
    x, y, curve = WAVE["v"].to_numpy(), WAVE["count"].to_numpy(), fit.smooth()
    spline = interpolate.BSpline(x.min() + np.ptp(x) * np.arange(-3, 11) / 7, np.eye(10), 3)
    basis, differences, line = spline(x), np.diff(np.eye(10), 2, axis=0), np.vander(x, 2)
    wiggly = basis @ np.linalg.pinv(differences)
    size = np.square(wiggly - line @ np.linalg.lstsq(line, wiggly)[0]).sum(axis=1).mean()
    penalty = differences.T @ differences * size / 0.4**2
    found = optimize.root(lambda a: basis.T @ (y - np.exp(basis @ a)) - penalty @ a, np.ones(10)).x
    information = basis.T * np.exp(basis @ found) @ basis
    covariance, centred = np.linalg.inv(information + penalty), spline(curve.index) - basis.mean(axis=0)
    # The fit gives the posterior mean, which is a little off the mode.
    assert curve["estimate"].to_numpy() == approx(centred @ found, abs=0.01)
    assert curve["se"].to_numpy() == approx(np.sqrt(np.diag(centred @ covariance @ centred.T)), rel=0.02)
    assert fit.smooths()["edf"].item() == approx(np.trace(covariance @ information) - 1, abs=0.02)
    assert f"intensity.s(v)  {fit.smooths()['edf'].item():34.2f}" in str(fit)


def test_response_prediction_and_smooth_are_one_curve_under_every_engine():
    model = model_of(WAVE, "~ s(v)")
    fit, sampled = model.fit(), model.fit("mcmc", chains=2, draws=500, seed=1)
    for each in (fit, sampled):
        curve, response = each.smooth("v"), each.response("v")
        level = np.exp(curve["estimate"] + each.params["estimate"]["intensity.Intercept"]).to_numpy()
        assert response["mean"].to_numpy() == approx(level, rel=0.01)
        assert each.predict({"v": curve.index})["mean"].to_numpy() == approx(level, rel=0.03)
    assert (abs(fit.smooth()["estimate"] - sampled.smooth()["estimate"]) < 0.25 * sampled.smooth()["se"]).all()
    assert fit.smooth()["se"].to_numpy() == approx(sampled.smooth()["se"].to_numpy(), rel=0.15)
    assert fit.smooths()["edf"].item() == approx(sampled.smooths()["edf"].item(), abs=0.4)


def test_a_smooth_does_not_depend_on_its_covariates_unit():
    moved = WAVE.assign(v=4e6 + 1000 * WAVE["v"])
    first, second = (model_of(table, "~ s(v)").fit() for table in (WAVE, moved))
    assert first.loglik == approx(second.loglik, abs=1e-3)
    assert first.smooth().to_numpy() == approx(second.smooth().to_numpy(), abs=1e-3)


def test_each_class_has_its_own_curve():
    sign = {"wet": 1, "dry": -1}
    table = counts(lambda t: 1 + t["season"].map(sign) * np.sin(t["v"] / 4), 1000, season=["wet", "dry"] * 500)
    for formula in ("~ season + s(v, by=season)", "~ season + s(v, k=4) + s(v, by=season)"):
        fit = model_of(table, formula).fit(fixed={"intensity.sd(s(v))": 0.3} if "k=4" in formula else None)
        found = fit.predict(table)
        truth = np.exp(1 + table["season"].map(sign) * np.sin(table["v"] / 4))
        assert (abs(found["mean"] - truth) < 3.5 * found["sd"]).all()
    assert list(fit.smooths().index) == [f"intensity.s(v){end}" for end in ("", ":season[dry]", ":season[wet]")]
    with pytest.raises(isdm.InputError, match="has the level 'icy', which no survey covers"):
        fit.predict({"v": [1], "season": ["icy"]})
    with pytest.warns(isdm.InputWarning, match="share one mean"):
        model_of(table, "~ s(v, by=season)")


@pytest.mark.parametrize(
    ("values", "setting", "period"),
    [
        (np.arange(1, 13), "", 12),
        (np.arange(25), "", 24),
        (np.linspace(0, 6.5), "", 6.5),
        ([2, 5, 9, 13], ", period=24", 24),
    ],
)
@pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
def test_a_cyclic_curve_repeats_after_its_period(values, setting, period):
    table = counts(lambda t: 1 + np.cos(t["hour"] * 2 * np.pi / period), hour=np.resize(values, 400))
    fit = model_of(table, f"~ s(hour, bs='cc'{setting})").fit()
    means = fit.predict({"hour": [2, 2 + period, 2 + period / 2]})["mean"]
    assert means[0] == approx(means[1]) != means[2] and f"cyclic with period {period:g}" in str(fit)


def test_a_total_over_a_smooth_layer_is_the_sum_of_its_map_and_near_the_truth():
    model = isdm.IntensityModel(
        {"s": isdm.Counts(sites(300, count=0), bias="~ 0", area=3000)}, "~ s(elevation)", region=region()
    )
    drawn = model.simulate(dict(zip(model.parameters, [-6.5, 0.3, 0.4], strict=True)), seed=2)
    truth = drawn.truth.predict({"elevation": ELEVATION.values.ravel()}).sum() * 40 * 50
    fit = drawn.fit()
    total, sampled = fit.abundance().iloc[0], drawn.fit("mcmc", chains=2, seed=1).abundance().iloc[0]
    assert drawn.truth.total == approx(truth) and total["lower"] < truth < total["upper"]
    assert total["estimate"] == approx(fit.map()["mean"].sum().item() * 40 * 50)
    assert total["estimate"] == approx(sampled["estimate"], rel=0.005) and total["se"] == approx(sampled["se"], rel=0.1)


def test_checks_tell_of_a_basis_that_is_too_small_and_of_a_curve_that_is_straight():
    wiggly = counts(lambda table: 2 + np.sin(table["v"] / 2))
    with pytest.warns(isdm.FitWarning, match=r"Fit s\(v\) again with k=12"):
        model_of(wiggly, "~ s(v, k=6)").fit()
    assert model_of(wiggly, "~ s(v, k=20)").fit().check()["passed"].all()
    for method in ("laplace", "variational"):
        with pytest.warns(isdm.FitWarning, match="the curve is a straight line"):
            fit = model_of(counts(lambda table: table["v"] / 20, seed=1), "~ s(v)").fit(method)
        assert fit.converged and fit.smooths()["edf"].item() < 2.5


@pytest.mark.parametrize(
    ("values", "formula", "message"),
    [
        ([1, 2, 3], "~ s(w)", r"only 3 distinct values of 'w'.*C\(w\)"),
        ([1, 2, 3, 4, 5], "~ s(w, k=8)", "Lower k to 5"),
        (list("abcde"), "~ s(w)", "holds text"),
        (range(9), "~ s(log(w))", r"not a finite number in rows 0, 9"),
        (range(9), "~ s(log(w), bs='cc')", r"not a finite number in rows 0, 9"),
        (range(30), "~ s(w, bs='cc', period=24)", "more than the period"),
        (range(400), "~ s(v, by=w)", "must be a class, not a measurement"),
    ],
)
def test_a_smooth_that_the_data_cannot_bear_is_refused(values, formula, message):
    with pytest.raises(isdm.InputError, match=message):
        model_of(WAVE.assign(w=np.resize(values, 400)), formula)


@pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
def test_bands_cover_the_curve():
    shares = np.mean([share_of_curve_covered("wave", seed) for seed in range(40)], axis=0)
    assert shares == approx(0.95, abs=0.03)


def test_months_that_do_not_fill_the_year_are_not_joined_silently():
    with pytest.warns(isdm.InputWarning, match="joins 4 and 10"):
        model_of(WAVE.assign(month=np.resize(range(4, 11), 400)), "~ s(month, bs='cc')")
