"""Model files, `isdm predict` and batches, with time."""

import isdm_core
import numpy as np
import pandas as pd
import pytest
import rasterio
from command import isdm
from isdm_core.cli import demo_fisheries
from isdm_core.modelfiles.reading import read_model_file
from pytest import approx
from scenes import Raster, blocks, sites

pytestmark = pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")

REGION = '[region]\ncovariates = { east = "east.tif" }\n'
PLOTS = '[sources.plots]\ntype = "counts"\ndata = "plots.gpkg"\narea = 100\nbias = "~ 0"\n'
TREND = f'[model]\nformula = "~ east + I(period - 2001)"\n{REGION}{PLOTS}time = "date"\n'


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, rng, step = tmp_path_factory.mktemp("time"), np.random.default_rng(0), np.arange(120) % 3
    Raster(np.tile(np.linspace(-1, 1, 4), (4, 1)), 500).write(folder / "east.tif")
    columns = {"count": rng.poisson(8 * 0.7**step), "wren": rng.poisson(3, 120), "seen": rng.binomial(1, 0.4, 120)}
    sites(120, date=[f"{2001 + k}-05-17" for k in step], **columns).to_file(folder / "plots.gpkg")
    blocks(2, wood=list("abcd"), period="old").to_file(folder / "woods.gpkg")
    return folder


@pytest.fixture
def run(folder, monkeypatch):
    """Runs a command on a model file. The reports, which are slow, are left empty."""
    monkeypatch.setattr("isdm_core.display.report.write_report", lambda fit, path, *_: path.write_text(""))

    def running(command, text, *arguments):
        (folder / "model.toml").write_text(text)
        return isdm(command, folder / "model.toml", *arguments)

    return running


@pytest.fixture(scope="module")
def results(folder):
    (folder / "whole.toml").write_text(f'periods = ["2001/2004"]\nabundance.areas = "woods.gpkg"\n{TREND}')
    with pytest.MonkeyPatch.context() as patch:  # The figures are drawn, but rendering them is slow.
        patch.setattr("isdm_core.display.embedding.png", lambda figure: b"")
        done = isdm("fit", folder / "whole.toml")
    assert done.exit_code == 0 and "Between 2001 and 2003, total abundance fell" in done.stdout
    return folder / "results"


def test_a_fit_writes_its_results_by_period(results):
    fit = isdm_core.load(results / "fit.isdm")
    index, trend, centre, totals, residuals = (
        pd.read_csv(results / f"{name}.csv") for name in ("index", "trend", "centre", "abundance", "residuals")
    )
    assert index["estimate"].tolist() == approx(fit.index()["estimate"].tolist())
    assert index["surveyed"].tolist() == [True, True, True, False]
    assert trend["upper"].tolist() == approx(fit.trend(end=2003)["upper"].tolist())
    assert centre["period"].tolist() == [2001, 2002, 2003, 2004]
    assert totals["wood"].tolist() == list("abcd") * 4 and set(totals["given_period"]) == {"old"}
    assert totals.groupby("period")["estimate"].sum().tolist() == approx(index["estimate"].tolist())
    assert residuals["period"].tolist() == fit.residuals()["period"].tolist()
    report = (results / "report.html").read_text("utf-8")
    assert "Totals by area" in report and "the same factor everywhere" in report and "cannot be shown" not in report


def test_predictions_are_for_the_periods_that_are_asked_for(results, tmp_path):
    def predict(*arguments):
        return isdm("predict", results / "fit.isdm", "--out", tmp_path / "out", "--overwrite", *arguments)

    fit = isdm_core.load(results / "fit.isdm")
    assert predict("--period", "2001,2004", "--period", "2002").exit_code == 0
    assert pd.read_csv(tmp_path / "out/abundance.csv")["period"].tolist() == [2001, 2004, 2002]
    assert predict("--period", "2004").exit_code == 0
    with rasterio.open(tmp_path / "out/map.tif") as file:
        assert file.count == 4 and file.read(1) == approx(fit.map(period=2004)["mean"].to_numpy(), rel=1e-6)
    assert "no period 1999" in predict("--period", "1999").stderr

    points = pd.DataFrame({"east": [0.0, 1.0], "period": [2003, 2001]})
    for table, periods in ((points, [2003, 2001]), (points[["east"]], np.repeat(fit.model.periods, 2).tolist())):
        table.to_csv(tmp_path / "points.csv", index=False)
        assert predict("--points", tmp_path / "points.csv").exit_code == 0
        written = pd.read_csv(tmp_path / "out/predictions.csv")
        assert written["period"].tolist() == periods and written["east"].tolist() == [0, 1] * (len(periods) // 2)
        assert written["mean"].tolist() == approx(fit.predict(table)["mean"].tolist())


@pytest.mark.parametrize(
    ("time", "top", "periods"),
    [
        ("2020", "", [2020]),
        ("2020-05-17", 'periods = "month"', ["2020-05"]),
        ("[2020-03-30, 2020-04-02T10:00:00]", 'model.periods = "quarter"', ["2020Q1", "2020Q2"]),
        ("[1, 2]", "periods = [1, 2, 4]", [1, 2, 4]),
    ],
)
def test_a_model_file_takes_times_as_toml_writes_them(folder, time, top, periods):
    (folder / "times.toml").write_text(f"{top}\n{PLOTS}time = {time}\n")
    assert read_model_file(folder / "times.toml").model.periods == periods


def test_an_occupancy_model_has_each_site_in_each_period(run, tmp_path):
    text = f'[model]\ntype = "occupancy"\nformula = "~ period"\nsites = 500\n{REGION}[map]\nperiod = 2002\n'
    text += '[trend]\nstart = 2002\n[sources.a]\ntype = "repeat-visits"\ndata = "plots.gpkg"\ndetected = "seen"\n'
    text += 'time = "date"\nvisits = 1\n[fit.fixed]\n"a.detection.Intercept" = 0.5\n'
    assert run("fit", text, "--out", tmp_path).exit_code == 0
    table = pd.read_csv(tmp_path / "occupancy.csv")
    assert len(table) == 48 and (table.groupby("site")[["x", "y"]].nunique() == 1).all(axis=None)
    shares = table.groupby("period")["probability"].mean().tolist()
    assert pd.read_csv(tmp_path / "index.csv")["estimate"].tolist() == approx(shares)
    assert set(pd.read_csv(tmp_path / "trend.csv")["start"]) == {2002}
    with rasterio.open(tmp_path / "map.tif") as file:
        assert file.count == 4


def test_a_fit_without_time_clears_earlier_series_and_spares_a_users_own(run, tmp_path):
    assert run("fit", TREND, "--out", tmp_path).exit_code == 0
    (tmp_path / "index.csv").write_text("mine")
    assert run("fit", PLOTS, "--out", tmp_path, "--overwrite").exit_code == 0
    assert {path.name for path in tmp_path.glob("*.csv")} == {"params.csv", "index.csv"}
    assert (tmp_path / "index.csv").read_text() == "mine"


def test_check_reports_the_faults_of_time_with_the_others(run):
    assert "2001 to 2003 (3)" in run("check", TREND).stdout
    sources = {"a": 'time = "dtae"', "b": "", "c": "time = [2005, 2001]", "d": 'time = 2001\ncount = "wern"'}
    text = "".join(PLOTS.replace("plots]", f"{name}]") + f"{keys}\n" for name, keys in sources.items())
    faults = run("check", f'periods = "yearly"\nmodel.formula = "~ C(period)"\n{text}').stderr
    assert "has 5 faults" in faults
    assert all(each in faults for each in ("mean 'year'", "mean 'date'", "b: it has no time", "before", "mean 'wren'"))
    faults = run(
        "check", f"{TREND}[map]\nperiod = 1999\n[trend]\nstart = 2003\n[batch]\nfolds = 3\nfuture = true"
    ).stderr
    assert all(each in faults for each in ("[map]: period", "[trend]: start (2003)", "too few to forecast 3"))


def test_a_batch_stacks_its_series_and_can_hold_out_the_future(run, folder, tmp_path):
    text = TREND + 'count = "{species}"\n[batch]\nspecies = ["count", "wren"]\n'
    for status in ("fitted", "resumed"):
        assert run("batch", text, "--out", tmp_path, "--workers", 1).exit_code == 0
        summary = pd.read_csv(tmp_path / "summary.csv")
        assert set(summary["status"]) == {status} and set(summary["periods"]) == {"2001 to 2003"}
        trend = pd.read_csv(tmp_path / "trend.csv", index_col=["name", "quantity"])["estimate"]
        assert trend["count", "change"] == approx(-0.3, abs=0.06) and trend["wren", "change"] == approx(0, abs=0.12)
        assert len(pd.read_csv(tmp_path / "index.csv")) == 6

    done = run("batch", TREND + "[batch]\nfolds = 1\nfuture = true\n", "--out", tmp_path / "future", "--workers", 1)
    assert done.exit_code == 0 and pd.read_csv(tmp_path / "future/scores.csv")["rows"].tolist() == [40]
    fits = isdm_core.fit_many({"one": read_model_file(folder / "model.toml").model}, workers=1)
    assert fits.trend["estimate"]["one", "change"] == approx(trend["count", "change"])


def test_the_fisheries_demo_recovers_its_truth(run, tmp_path):
    done = isdm("demo", tmp_path, "--study", "fisheries")
    assert (done.exit_code, done.stderr) == (0, "")
    params = pd.read_csv(tmp_path / "results/params.csv", index_col=0)
    assert ((params["estimate"] - pd.Series(demo_fisheries.TRUTH)[params.index]).abs() < 3 * params["se"]).all()
    rows = [line.replace(",", "").split() for line in done.stdout.partition("Total in")[2].splitlines()[1:]]
    year, truth, estimate, *_ = np.array(rows, float).T
    assert year.tolist() == list(range(2015, 2024)) and estimate == approx(truth, rel=0.3)
    assert "Did you mean 'fisheries'" in isdm("demo", tmp_path, "--study", "fisherys").stderr
