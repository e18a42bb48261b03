"""Random effects and smooths in every kind of formula, under every engine, and all that follows from a fit."""

import isdm_core as isdm
import pytest
from isdm_core.cli.run import fit_file
from mixed import ZONE, mixed_study
from pytest import approx
from scenes import ELEVATION, sites

pytestmark = pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
KINDS = ["lines", "captures", "counts", "wide visits", "hauls", "declarations", "presence-absence", "presence-only"]


def drawn(kind):
    model, truth = mixed_study(kind)
    return model.simulate(truth, seed=1)


@pytest.mark.parametrize("kind", KINDS)
def test_every_source_recovers_its_parameters_levels_and_total(kind):
    model = drawn(kind)
    fit, truth = model.fit("laplace" if kind in ("lines", "declarations") else "variational"), model.truth
    params, levels, total = fit.params, fit.effects(), fit.abundance(level=0.995).iloc[0]
    assert fit.converged and any(name.startswith("survey.") and ".sd(" in name for name in params.index)
    errors = (params["estimate"] - list(truth.params.values())) / params["se"]
    assert errors[[".sd(" not in name for name in params.index]].abs().max() < 3
    assert truth.effects.between(levels["lower"], levels["upper"]).mean() > 0.7
    assert total["lower"] < truth.total < total["upper"]
    assert fit.residuals("survey")["residual"].std() == approx(1, abs=0.3)


def test_the_engines_agree():
    model = drawn("counts")
    sampled = model.fit("mcmc", chains=2, draws=400, seed=1).abundance().iloc[0]
    for method in ("variational", "laplace"):
        total = model.fit(method).abundance().iloc[0]
        assert total["estimate"] == approx(sampled["estimate"], rel=0.015) and total["se"] == approx(
            sampled["se"], rel=0.15
        )


MODEL_FILE = """
[model]
formula = "~ s(elevation, k=5) + (1 | zone)"
[region.covariates]
elevation = "elevation.tif"
zone = "zone.tif"
[field.field]
type = "car"
cells = 500
[field.slope]
type = "car"
like = "field"
by = "elevation"
[sources.a]
type = "counts"
data = "counts.gpkg"
area = 5000
bias = "~ 0 + (1 | crew)"
[sources.b]
type = "counts"
data = "counts.gpkg"
spatial = { type = "matern", spacing = 600 }
[priors]
"a.bias.sd(crew)" = { distribution = "expon", scale = 0.5 }
[fit]
fixed = { "field.rho" = 0.9, "b.field.range" = 1500 }
"""


def test_a_model_file_gives_a_saved_fit_and_a_report_with_every_figure(tmp_path):
    ELEVATION.write(tmp_path / "elevation.tif")
    ZONE.write(tmp_path / "zone.tif")
    sites(120, count=[0, 3, 1, 8, 2, 5] * 20, crew=list("uvwxyz") * 20).to_file(tmp_path / "counts.gpkg")
    (tmp_path / "model.toml").write_text(MODEL_FILE)
    assert fit_file(tmp_path / "model.toml", tmp_path / "out")
    fit, report = isdm.load(tmp_path / "out/fit.isdm"), (tmp_path / "out/report.html").read_text("utf-8")
    assert fit.model.field["slope"].like == "field" and fit.model.sources["b"].spatial.spacing == 600
    assert all(f"<h2>{title}</h2>" in report for title in ("Smooths", "Random effects", "Slopes that vary in space"))
    assert "cannot be shown" not in report and "SD of the slope from place to place" in report
    assert (tmp_path / "out/effects.csv").read_text("utf-8-sig").count("\n") == 1 + 16 + 6
    titles = [axes.get_title("left") for kind in ("smooths", "levels", "fields") for axes in fit.plot(kind).axes]
    assert {"intensity.s(elevation)", "intensity.zone", "a.bias.crew", "slope", "b.field"} <= set(titles)
