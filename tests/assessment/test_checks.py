"""Each check has a case where it fires, and one like it where it stays quiet."""

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
import shapely
from catalogue import study
from scenes import ELEVATION, blocks, layer, region, sites

pytestmark = pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
TRUTH = {"intensity.Intercept": -7.5, "intensity.elevation": 0.6}


def census(table=None, field=None, **truth):
    source = isdm.Counts(blocks(15, count=0) if table is None else table, bias="~ 0")
    model = isdm.IntensityModel({"census": source}, "~ elevation", region=region(), field=field)
    return model.simulate(TRUTH | {f"field.{name}": value for name, value in truth.items()}, 1)


def convergence(fires):
    return census().fit(max_iterations=1 if fires else 50)


def identifiability(fires):
    table = pd.DataFrame({"count": [1, 4, 9, 3, 2], "a": [0, 1, 2, 3, 4], "b": [0, 2, 4, 6, 8 if fires else 1]})
    return isdm.IntensityModel({"s": isdm.Counts(table)}, "~ a + b").fit()


def field(fires):
    return census(field=isdm.CAR(200), sigma=0.001 if fires else 1, rho=0.9).fit()


def short_range(fires):
    drawn = census(blocks(20, count=0), isdm.Matern(spacing=50), sigma=1, range=200 if fires else 800)
    return isdm.IntensityModel(drawn.sources, "~ elevation", region=region(), field=isdm.Matern(spacing=180)).fit()


def long_range(fires):
    model = census(field=isdm.Matern(spacing=200), sigma=1, range=1500)
    return model.fit(fixed={"field.range": 8000 if fires else 1500})


def overlap(fires):
    cells = blocks(10, count=0)
    return census(cells.set_geometry(cells.buffer(40 if fires else 0))[10:90].query("index % 10 % 9 > 0")).fit()


def overlap_between(fires):
    lines = layer(shapely.linestrings([[[100 + 200 * k, 500], [300 + 200 * k, 500]] for k in range(9)]), key=range(9))
    traps = layer(shapely.points([[200 + 200 * k, 500 if fires else 900] for k in range(9)]), count=3)
    seen = pd.DataFrame({"key": np.arange(27) % 9, "distance": np.linspace(0, 10, 27) ** 2})
    sources = {
        "lines": isdm.DistanceSampling(lines, seen, on="key", truncation=100),
        "traps": isdm.Captures(traps, radius=50),
    }
    return isdm.IntensityModel(sources).fit()


def extrapolation(fires):
    cells = layer(shapely.transform(ELEVATION.cells(), lambda xy: xy - ELEVATION.corner), count=0)
    return census(cells[ELEVATION.values.ravel() < (0 if fires else 2.5)]).fit()


def agreement(fires, model=isdm.IntensityModel, **options):
    first = isdm.RepeatVisits(sites(600, detected=0), visits=3, area=2000)
    second = isdm.RepeatVisits(sites(600, seed=1, detected=0), visits=3, area=2000)
    role, drawn = "intensity" if model is isdm.IntensityModel else "occupancy", {}
    for seed, (name, source) in enumerate({"a": first, "b": second}.items()):
        truth = {
            f"{role}.Intercept": -7.5 * (role == "intensity"),
            f"{role}.elevation": -0.4 if fires and seed else 0.8,
        }
        drawn |= (
            model({name: source}, "~ elevation", region=region())
            .simulate(truth | {f"{name}.detection.Intercept": 0.5}, seed)
            .sources
        )
    return model(drawn, "~ elevation", region=region(), **options).fit()


def level(fires):
    sources = {
        "a": isdm.Counts(sites(99, count=3), area=1e3, bias="~ 0"),
        "b": isdm.Counts(sites(99, count=3), area=3e3 if fires else 1e3, bias="~ 0"),
    }
    return isdm.IntensityModel(sources).fit()


def overdispersion(fires):
    count = np.random.default_rng(0).negative_binomial(1, 0.2, 300)
    return isdm.IntensityModel(
        {"s": isdm.Counts(pd.DataFrame({"count": count}), family="poisson" if fires else "negative-binomial")}
    ).fit()


def wrong_key(fires):
    distance = np.random.default_rng(0).exponential(15, 600).clip(max=100)
    table = pd.DataFrame({"line": np.random.default_rng(1).integers(30, size=600), "distance": distance})
    lines = isdm.DistanceSampling(
        table, on="line", truncation=100, length=500, key="half-normal" if fires else "exponential"
    )
    return isdm.IntensityModel({"lines": lines}).fit()


CASES = {
    "too few steps": ("convergence", convergence, "did not converge"),
    "collinear terms": ("identifiability", identifiability, "intensity.a and intensity.b"),
    "a collapsed field": ("field", field, "field.sigma from 0"),
    "a short range": ("range", short_range, "under twice the mesh's spacing"),
    "a long range": ("range", long_range, "over twice the width"),
    "blocks that overlap": ("overlap", overlap, "its own other rows"),
    "traps within strips": (
        "overlap",
        overlap_between,
        "100% of the ground of 'traps' is also covered by 'lines'",
    ),
    "only low ground surveyed": ("extrapolation", extrapolation, "The surveys cover 'elevation' from"),
    "opposite slopes": ("agreement", agreement, "'b' wants a lower intensity.elevation"),
    "opposite slopes and a field": (
        "agreement",
        lambda fires: agreement(fires, field=isdm.CAR(400)),
        "'b' wants a lower intensity.elevation",
    ),
    "opposite slopes in occupancy": (
        "agreement",
        lambda fires: agreement(fires, isdm.OccupancyModel),
        "'b' wants a lower occupancy.elevation",
    ),
    "an area in the wrong unit": ("agreement", level, "'a' wants a higher intensity.Intercept"),
    "overdispersed counts": ("residuals", overdispersion, "The rows of 's' do not vary"),
    "the wrong key": ("residuals", wrong_key, "does not fit the distances of 'lines'"),
}


@pytest.mark.parametrize("case", CASES)
def test_a_check_fires_on_its_fault_and_only_then(case):
    name, build, words = CASES[case]
    fit = build(True)
    fired, quiet = fit.check().loc[name], build(False).check().loc[name]
    assert not fired["passed"] and words in fired["problem"] and fired["remedy"]
    assert " ".join(fired["problem"].split()[:4]) in " ".join(str(fit).split("fitted by")[0].split())
    assert quiet.tolist() == [True, "", ""]


@pytest.mark.parametrize(
    "kind", ["lines", "captures", "false positives", "wide visits", "declarations", "presence-only"]
)
def test_sources_drawn_from_one_surface_agree_and_fit(kind):
    model, truth = study(kind)
    for seed in range(3):
        assert model.simulate(truth, seed).fit().check()["passed"][["agreement", "residuals"]].all()


def test_a_level_that_no_survey_covers_is_named():
    cover = blocks(2, cover=["wood", "wood", "marsh", "heath"])
    area = isdm.Region(covariates={"cover": cover})
    fit = isdm.IntensityModel(
        {"s": isdm.Counts(cover[:3].drop(columns="cover").assign(count=5))}, "~ cover", region=area
    ).fit()
    assert "the level heath of 'cover'" in fit.check()["problem"]["extrapolation"]
