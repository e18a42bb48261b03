"""Each source's log-likelihood against SciPy's distributions, and its derivatives against differences."""

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
import shapely
from catalogue import SOURCES, study
from pytest import approx
from scenes import ACCESS, ELEVATION, ORIGIN, layer, loglik, placed, region, sites
from scipy import special, stats

TABLE = pd.DataFrame(
    {"z": [-1.0, 0.3, 1.2, 0.0], "w": [0.5, -1, 2, 0], "n": [0, 3, 40, 1], "e": [1, 2, 0.5, 3], "a": [2.0, 1, 9, 4]}
)
TOTAL = TABLE["a"] * np.exp(-0.4 + 0.7 * TABLE["z"])


def at_truth(source, **own):
    model = isdm.IntensityModel({"s": source}, "~ z")
    return loglik(
        model, intensity__Intercept=-0.4, intensity__z=0.7, **{f"s__{name}": value for name, value in own.items()}
    )


@pytest.mark.parametrize("false_positive", [0, 0.6])
@pytest.mark.parametrize("dispersion", [None, 0.3, 25.0])
def test_counts(false_positive, dispersion):
    family = "negative-binomial" if dispersion else "poisson"
    source = isdm.Counts(
        TABLE, "n", effort="e", area="a", bias="~ w", family=family, false_positive=bool(false_positive)
    )
    mean = TABLE["e"] * (false_positive + np.exp(0.2 - 0.3 * TABLE["w"]) * TOTAL)
    law = stats.nbinom(dispersion, dispersion / (dispersion + mean)) if dispersion else stats.poisson(mean)
    own = {name: value for name, value in {"false_positive": false_positive, "dispersion": dispersion}.items() if value}
    assert at_truth(source, bias__Intercept=0.2, bias__w=-0.3, **own) == approx(law.logpmf(TABLE["n"]).sum(), abs=1e-10)


def test_captures():
    source = isdm.Captures(TABLE.assign(r=np.sqrt(TABLE["a"] / np.pi)), "n", radius="r", effort="e", capture="~ w")
    expected = stats.poisson.logpmf(TABLE["n"], TABLE["e"] * special.expit(0.2 + TABLE["w"]) * TOTAL).sum()
    assert at_truth(source, capture__Intercept=0.2, capture__w=1) == approx(expected, abs=1e-10)


def test_presence_absence():
    source = isdm.PresenceAbsence(TABLE.assign(present=["no", "yes", "Yes", "no"]), area="a", bias="~ 0 + w")
    expected = stats.bernoulli.logpmf([0, 1, 1, 0], -np.expm1(-np.exp(-0.5 * TABLE["w"]) * TOTAL)).sum()
    assert at_truth(source, bias__w=-0.5) == approx(expected, abs=1e-10)


@pytest.mark.parametrize(("link", "inverse"), [("logit", special.expit), ("probit", special.ndtr)])
def test_visits_in_every_layout(link, inverse):
    found = np.array([[0, 0, 0], [1, 0, 1], [0, np.nan, 0], [np.nan, 1, 0]])
    day = np.where(np.isnan(found), np.nan, np.arange(12.0).reshape(4, 3) / 5)
    occupied, never = -np.expm1(-TOTAL), np.nansum(found, axis=1) == 0

    chance = inverse(0.3 - 0.6 * day + 0.2 * TABLE["w"].to_numpy()[:, None])
    expected = np.log(
        occupied * np.nanprod(np.where(found == 1, chance, 1 - chance), axis=1) + (1 - occupied) * never
    ).sum()
    wide = pd.concat([TABLE, pd.DataFrame(found, columns=list("ABC")), pd.DataFrame(day, columns=list("DEF"))], axis=1)
    long = (
        TABLE.loc[np.repeat(range(4), 3)]
        .reset_index()
        .assign(found=found.ravel(), day=day.ravel())
        .sample(frac=1, random_state=1)
    )
    shared = {"area": "a", "link": link, "detection": "~ day + w"}
    for source in (
        isdm.RepeatVisits(wide, list("ABC"), visit_covariates={"day": list("DEF")}, **shared),
        isdm.RepeatVisits(long, "found", site="index", **shared),
    ):
        assert at_truth(source, detection__Intercept=0.3, detection__day=-0.6, detection__w=0.2) == approx(
            expected, abs=1e-10
        )

    summed = TABLE.assign(found=np.nansum(found, axis=1), tries=[3, 3, 2, 2])
    expected = np.log(
        occupied * stats.binom.pmf(summed["found"], summed["tries"], inverse(0.3)) + (1 - occupied) * never
    ).sum()
    source = isdm.RepeatVisits(summed, "found", visits="tries", area="a", link=link)
    assert at_truth(source, detection__Intercept=0.3) == approx(expected, abs=1e-10)


def test_presence_only_with_exact_blurred_and_clipped_records():
    searched, points, radii = (
        shapely.box(100, 100, 900, 700),
        shapely.points([(300, 420), (610, 333), (90, 400)]),
        [0, 70, 50],
    )
    source = isdm.PresenceOnly(layer(points, r=radii), radius="r", within=placed(searched))
    model = isdm.IntensityModel({"s": source}, "~ elevation", region=region())
    discs = placed(shapely.intersection(shapely.buffer(points[1:], radii[1:], quad_segs=500), searched))
    means = [np.exp(0.7 * ELEVATION(ORIGIN + np.array([300, 420])))] + [
        ELEVATION.integral(disc, 0.7) / disc.area for disc in discs
    ]
    expected = np.sum(np.log(means) - 11) - np.exp(-11) * ELEVATION.integral(placed(searched), 0.7)
    assert loglik(model, intensity__Intercept=-10, intensity__elevation=0.7, s__bias__Intercept=-1) == approx(
        expected, abs=1e-4
    )


def test_exact_locations_use_the_intensity_at_the_point():
    transect, seen = (
        layer([shapely.LineString([(300, 500), (900, 500)])], k=[1]),
        layer(shapely.points([(410, 530), (777, 441)]), k=[1, 1]),
    )
    values = {"intensity__Intercept": -9, "intensity__elevation": 0.7, "s__detection__Intercept": np.log(40)}

    def with_sightings(sightings):
        source = isdm.DistanceSampling(transect, sightings, on="k", truncation=100, location="exact", effort=3)
        return loglik(isdm.IntensityModel({"s": source}, "~ elevation", region=region()), **values)

    terms = (
        np.log(3) - 9 + 0.7 * ELEVATION(shapely.get_coordinates(seen.geometry)) - 0.5 * (np.array([30, 59]) / 40) ** 2
    )
    assert with_sightings(seen) - with_sightings(seen[:0]) == approx(terms.sum(), abs=1e-9)


def test_a_layer_in_a_bias_formula_is_averaged_over_the_support():
    square = shapely.box(200, 300, 650, 520)
    model = isdm.IntensityModel({"s": isdm.Counts(layer([square], count=[0]), bias="~ 0 + access")}, region=region())
    mean = shapely.area(shapely.intersection(ACCESS.cells(), placed(square))) @ ACCESS.values.ravel() / square.area
    assert loglik(model, intensity__Intercept=0, s__bias__access=1) == approx(-square.area * np.exp(mean))


def test_measured_covariates_replace_the_layer():
    table = sites(3, count=[1, 0, 4], elevation=[0.1, -0.2, 0.4])
    source = isdm.Counts(table, radius=30, bias="~ 0", measured=["elevation"])
    expected = stats.poisson.logpmf(table["count"], np.pi * 900 * np.exp(-8 + table["elevation"])).sum()
    model = isdm.IntensityModel({"s": source}, "~ elevation", region=region())
    assert loglik(model, intensity__Intercept=-8, intensity__elevation=1) == approx(expected)


@pytest.mark.parametrize("kind", SOURCES)
def test_gradient_and_hessian_match_finite_differences(kind):
    model, truth = study(kind)
    model = model.simulate(truth, seed=1)
    parameters = model._model.parameters
    problem = model._model.problem.problem(
        [block for survey in model._model.surveys.values() for block in survey.blocks]
    )
    linear = np.array([value for _, value in sorted(parameters.given(truth, "truth").items())])
    point = parameters.internal(linear) + 0.1 * np.sin(np.arange(len(linear)) + 1)
    _, gradient, hessian = problem.evaluate(point)
    for k, step in enumerate(1e-5 * np.eye(len(point))):
        above, below = problem.evaluate(point + step), problem.evaluate(point - step)
        assert (above[0] - below[0]) / 2e-5 == approx(gradient[k], rel=1e-5, abs=1e-4)
        assert (above[1] - below[1]) / 2e-5 == approx(hessian.reshape(len(point), -1)[k], rel=1e-5, abs=1e-4)
