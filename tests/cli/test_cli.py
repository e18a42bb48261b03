"""The command line, from files to files."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import rasterio
from command import isdm
from isdm_core.cli.demo import TRUTH
from isdm_core.cli.run import fit_file
from pytest import approx
from real_models import write_model
from scenes import blocks, write_raster


def total_of_map(path, unit):
    with rasterio.open(path) as file:
        assert file.descriptions == ("mean", "sd", "lower", "upper") and file.crs is not None
        return np.nansum(file.read(1)) * file.res[0] * file.res[1] / unit


def test_the_demo_recovers_its_truth_and_spares_changed_files(tmp_path):
    done = subprocess.run([sys.executable, "-m", "isdm_core", "demo"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    folder = tmp_path / "isdm-demo"
    params = pd.read_csv(folder / "results/params.csv", index_col=0)
    assert ((params["estimate"] - pd.Series(TRUTH)).abs() < 3 * params["se"]).all()
    assert total_of_map(folder / "results/map.tif", 1e4) == approx(
        pd.read_csv(folder / "results/abundance.csv")["estimate"][0], rel=0.02
    )
    assert {path.name for path in (folder / "results").iterdir()} == {
        "params.csv",
        "abundance.csv",
        "map.tif",
        "report.html",
        "fit.isdm",
    }

    with rasterio.open(folder / "elevation.tif") as file:
        higher = write_raster(tmp_path / "higher.tif", file.read(1) + 5, file.transform, file.crs)
    predict = ["predict", folder / "results/fit.isdm", f"elevation={higher}", "--out", tmp_path / "new", "--per", "ha"]
    assert (isdm(*predict).exit_code, isdm(*predict).exit_code) == (0, 2)
    rise = total_of_map(tmp_path / "new/map.tif", 1e4) / total_of_map(folder / "results/map.tif", 1e4)
    assert np.log(rise) == approx(params["estimate"]["intensity.scale(elevation)"] * 5 / 25, rel=0.05)

    assert isdm("demo", folder).exit_code == 0
    (folder / "model.toml").write_text("# mine")
    assert isdm("demo", folder).exit_code == 2 and (folder / "model.toml").read_text() == "# mine"


@pytest.mark.parametrize(
    ("name", "effect", "sign"),
    [
        ("gulf_dolphins", "poly(depth, 2)[2]", -1),
        ("gamba_grass", "scale(access)", -1),
        ("pa_warbler", "scale(elevation)", 1),
    ],
)
def test_real_surveys_are_fitted_and_mapped(data, tmp_path, name, effect, sign):
    result = isdm("fit", write_model(name, data, tmp_path), "--out", tmp_path / "out")
    assert result.exit_code == 0, result.output
    row = pd.read_csv(tmp_path / "out/params.csv", index_col=0).loc[f"intensity.{effect}"]
    assert sign * row["estimate"] > 2 * row["se"]
    assert total_of_map(tmp_path / "out/map.tif", 1e6) == approx(
        pd.read_csv(tmp_path / "out/abundance.csv")["estimate"][0], rel=0.05
    )


MODEL = '[model]\nformula = "~ a"\n[sources.s]\ntype = "counts"\ndata = "n.csv"\n'


@pytest.fixture
def run(tmp_path):
    (tmp_path / "n.csv").write_text("count,a,b\n1,0,0\n4,1,2\n9,2,4\n")

    def fitted(text, *options):
        (tmp_path / "model.toml").write_text(text)
        return isdm("fit", tmp_path / "model.toml", *options)

    return fitted


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MODEL + 'efort = "a"', "[sources.s]: there is no key 'efort'. Did you mean 'effort'?"),
        (MODEL.replace("counts", "count"), "Did you mean 'counts'?"),
        (MODEL.replace("n.csv", "m.csv"), "s: there is no file"),
        (MODEL.replace('data = "n.csv"', ""), "the key 'data' is needed"),
        (MODEL + "[regoin]", "Did you mean 'region'?"),
        (MODEL + "[", "not valid TOML"),
        (MODEL + "[fit]\nfixed = 3", "must be a table"),
        ("", "has no survey"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(run, tmp_path, text, message):
    result = run(text)
    assert result.exit_code == 2 and message in result.output
    assert not (tmp_path / "results").exists()


def test_a_model_file_may_come_from_windows_or_a_web_page(run, tmp_path):
    assert run(MODEL).exit_code == 0
    typed = MODEL.replace(" = ", "\xa0=\xa0").replace("counts", "Counts").replace("\n", "\r\n")
    (tmp_path / "typed.toml").write_bytes(typed.encode("utf-16"))
    assert isdm("fit", tmp_path / "typed.toml", "--out", tmp_path / "typed").exit_code == 0
    assert (tmp_path / "typed/params.csv").read_text() == (tmp_path / "results/params.csv").read_text()


def test_with_no_region_the_options_of_maps_and_totals_do_not_end_the_run(run, tmp_path):
    result = run(MODEL.replace("~ a", "~ 1") + '[map]\nper = "km2"\n[abundance]\nlevel = 0.9')
    assert result.exit_code == 0 and "no total or map" in result.output and "density per km2" in result.output
    assert {path.name for path in (tmp_path / "results").iterdir()} == {"params.csv", "report.html", "fit.isdm"}


def test_a_fit_that_fails_exits_with_3_and_still_writes(run, tmp_path):
    result = run(MODEL.replace("~ a", "~ a + b"))
    assert result.exit_code == 3 and "do not identify" in result.output
    assert (tmp_path / "results/params.csv").exists()


def test_a_saved_fit_predicts_at_points_beside_their_own_columns(run, tmp_path):
    assert run(MODEL).exit_code == 0
    saved, out = tmp_path / "results/fit.isdm", tmp_path / "new"
    assert isdm("predict", saved, "--points", tmp_path / "n.csv", "--out", out).exit_code == 0
    table = pd.read_csv(out / "predictions.csv")
    assert table["row"].tolist() == [1, 2, 3] and table["mean"].sum() == approx(table["count"].sum(), rel=1e-4)
    assert [path.name for path in out.iterdir()] == ["predictions.csv"]
    twice = isdm("predict", saved, "old/a.tif", "a=new.tif", "--out", tmp_path / "twice")
    assert twice.exit_code == 2 and "two layers are given for 'a'" in twice.output


def test_results_are_replaced_only_when_asked(run, tmp_path):
    assert run(MODEL).exit_code == 0
    assert run(MODEL).exit_code == 2
    assert run(MODEL + "[fit.fixed]\nintensity.a = 0.5", "--overwrite").exit_code == 0
    params = pd.read_csv(tmp_path / "results/params.csv", index_col=0)
    assert params.loc["intensity.a", "estimate"] == 0.5 and params["relative"].all()


@pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
def test_a_model_file_can_hold_a_field_priors_fusion_and_an_occupancy_model(tmp_path):
    cells = blocks(6, detected=np.arange(36) % 4 * (np.arange(36) % 3 > 0), count=np.arange(36) // 5)
    cells.to_file(tmp_path / "cells.gpkg")
    (tmp_path / "model.toml").write_text("""
        model = { type = "occupancy", link = "probit", fusion = { lists = "correlation" } }
        region = { boundary = "cells.gpkg" }
        field = { type = "car", cells = "cells.gpkg", neighbours = "queen" }
        priors.field.rho = { distribution = "beta", a = 900, b = 100 }
        priors."field.covariance" = { distribution = "invwishart", df = 10, scale = [[5, 0], [0, 5]] }
        sources.atlas = { type = "repeat-visits", data = "cells.gpkg", visits = 4 }
        sources.lists = { type = "counts", data = "cells.gpkg" }
    """)
    assert fit_file(tmp_path / "model.toml", tmp_path / "out", quiet=True)
    params = pd.read_csv(tmp_path / "out/params.csv", index_col=0)
    assert abs(params["estimate"]["field.rho"] - 0.9) < 0.01 and "field.correlation[occupancy,lists]" in params.index
    assert (pd.read_csv(tmp_path / "out/occupancy.csv")["given_data"] > 0.999).sum() == (cells["detected"] > 0).sum()
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [
        "fit.isdm",
        "map.tif",
        "occupancy.csv",
        "params.csv",
        "report.html",
    ]
