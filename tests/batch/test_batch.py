"""Many fits: failures, resuming, shared geometry, local workers and a real Dask cluster."""

import os
import shutil
import subprocess
import sys
import time
from functools import partial

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
from catalogue import study
from command import isdm as command
from isdm_core import _native
from isdm_core.modelfiles.reading import read_model_file
from saved import FITS
from scenes import blocks, region

pytestmark = pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")


def species(number):
    counts = isdm.Counts(blocks(5, count=(np.arange(25) % 4 + 1) * number), bias="~ 0")
    return isdm.IntensityModel({"s": counts}, "~ elevation", region=region())


def test_a_folder_that_an_earlier_release_filled_resumes_only_with_the_same_data_and_settings(tmp_path):
    """The release that wrote version 2 of the format made the folder with `fit_many(species, [1, 2, 3], seed=1)`."""
    shutil.copytree(FITS / "2" / "batch", out := tmp_path / "batch")
    batch = isdm.fit_many({1: species(1), 2: species(7)}, out=out, workers=1, seed=1)
    assert batch.summary["status"].tolist() == ["resumed", "failed"]
    assert batch[1].params.to_numpy() == pytest.approx(species(1).fit().params.to_numpy())
    assert "other data or settings" in isdm.fit_many({3: species(3)}, out=out, workers=1, seed=2).failures[3]


def test_one_failure_spares_the_rest_and_a_rerun_resumes(tmp_path):
    with pytest.warns(isdm.FitWarning, match="no fit of -1 .*is negative"):
        first = isdm.fit_many(species, [1, -1, 2, 3], out=tmp_path, workers=1)
    assert list(first) == [1, 2, 3] and list(first.failures) == [-1]
    pd.testing.assert_frame_equal(first[2].params, species(2).fit().params)
    (tmp_path / "3/fit.isdm").write_bytes(b"cut")
    models = {1: species(1), 2: species(7), 3: species(3), "../a/b": species(4)}
    second = isdm.fit_many(models, out=tmp_path, workers=1)
    assert second.summary["status"].tolist() == ["resumed", "failed", "fitted", "fitted"]
    assert "other data or settings" in second.failures[2] and isdm.load(tmp_path / "2/fit.isdm").aic == first[2].aic
    third = isdm.fit_many(models, out=tmp_path, workers=1, overwrite=True)
    assert third.summary["status"].tolist() == ["resumed", "fitted", "resumed", "resumed"]
    assert third.params.loc[2, "estimate"].tolist() == species(7).fit().params["estimate"].tolist()
    assert len(list(tmp_path.glob("*/fit.isdm"))) == 4


def test_geometry_is_cut_once_for_all_the_species(monkeypatch):
    calls, cut = [], _native.cut
    monkeypatch.setattr(_native, "cut", lambda *arguments: calls.append(1) or cut(*arguments))
    isdm.fit_many(species, [1], workers=1)
    alone = len(calls)
    isdm.fit_many(species, [1, 2, 3, 4], workers=1)
    assert len(calls) == 2 * alone > 0


def test_local_workers_give_the_same_fits_and_outlive_a_crash():
    model, truth = study("lines")
    folds = (model := model.simulate(truth, 0)).folds(2)
    batch = isdm.fit_many({"crash": partial(os._exit, 1), **folds, "raises": lambda: 1 / 0}, workers=2)
    assert "worker died" in batch.failures["crash"] and "ZeroDivisionError" in batch.failures["raises"]
    pd.testing.assert_frame_equal(isdm.cross_validate(dict(batch)), isdm.cross_validate(model, 2))


def test_a_fingerprint_is_the_same_in_every_process():
    code = "import saved, isdm_core.saving.model as m, hashlib; "
    code += "model = saved._surveys('~ C(height > 0) + cover + poly(height, 2)')._model; "
    code += "print(hashlib.md5(m.pack_model(model)).hexdigest())"
    runs = [
        subprocess.run(
            [sys.executable, "-c", code],
            env=os.environ | {"PYTHONHASHSEED": seed},
            cwd=os.path.dirname(os.path.dirname(__file__)),
            check=True,
            capture_output=True,
        )
        for seed in "12"
    ]
    assert runs[0].stdout == runs[1].stdout != b""


MODEL = '[model]\nformula = "~ a"\n[sources.s]\ntype = "counts"\ndata = "n.csv"\nbias = "~ 0"\narea = 1\n[batch]\n'


@pytest.mark.parametrize(("plan", "table"), [("folds = 3", "scores.csv"), ("simulations = 3", "recovery.csv")])
def test_the_command_runs_folds_and_simulations(tmp_path, plan, table):
    pd.DataFrame({"a": np.arange(30) / 30, "count": np.arange(30) % 4 + 2}).to_csv(tmp_path / "n.csv", index=False)
    (tmp_path / "model.toml").write_text(MODEL + plan)
    for status in ("fitted", "resumed"):
        result = command("batch", tmp_path / "model.toml", "--workers", 1)
        assert result.exit_code == 0 and f"3 {status}" in result.output
    assert pd.read_csv(tmp_path / "batch" / table).notna().all(axis=None)

    tables = {path: path.read_text() for path in tmp_path.glob("batch/*.csv")}
    for changed in (MODEL.replace("area = 1", "area = 2") + plan, MODEL + plan.replace("3", "2"), MODEL):
        (tmp_path / "model.toml").write_text(changed)
        assert command("batch", tmp_path / "model.toml", "--workers", 1).exit_code == 2
        assert {path: path.read_text() for path in tmp_path.glob("batch/*.csv")} == tables


def test_the_command_names_each_fit_by_its_file_and_species(tmp_path):
    (tmp_path / "n.csv").write_text("a,count,wren,tit\n0,1,2,9\n1,4,3,5\n2,9,3,2\n")
    (plain := tmp_path / "all.toml").write_text(MODEL)
    text = MODEL.replace("area = 1", 'area = 1\ncount = "{species}"') + 'species = ["wren", "tit"]'
    (birds := tmp_path / "birds.toml").write_text(text)
    for files, names in (([birds], ["wren", "tit"]), ([plain, birds], ["all", "birds-wren", "birds-tit"])):
        assert command("batch", *files, "--workers", 1, "--overwrite").exit_code == 0
        slopes = pd.read_csv(tmp_path / "batch/params.csv", index_col=0).query("parameter == 'intensity.a'")["estimate"]
        assert list(slopes.index) == names and slopes.iloc[-2] > 0 > slopes.iloc[-1]


SPECIES = "BAWW BHVI BLBW BLPW BTBW BTNW CAWA MAWA NAWA OVEN REVI AMRE".split()  # noqa: SIM905
HUBBARD_BROOK = """
batch.species = SPECIES
model = { type = "occupancy", formula = "~ poly(elevation, 2)" }
region = { crs = 26919, missing = "nearest", covariates = { elevation = "DATA/elevation.tif" } }
map.resolution = 200
[sources.points]
type = "repeat-visits"
data = "DATA/hbef_detections.csv"
detected = "{species}"
site = "site"
detection = "~ scale(day) + scale(tod)"
measured = ["elevation"]
"""


@pytest.fixture
def cluster(tmp_path):
    """A scheduler and two workers, started as users start them, with nothing but loopback to listen on."""
    distributed, file = pytest.importorskip("distributed"), tmp_path / "scheduler.json"
    common = [
        "--host",
        "127.0.0.1",
        "--scheduler-file",
        str(file),
        "--no-dashboard",
        "--dashboard-address",
        "127.0.0.1:0",
    ]
    roles = [["scheduler", "--port", "0"], *[["worker", "--nthreads", "1", "--no-nanny"]] * 2]
    processes = [
        subprocess.Popen([sys.executable, "-m", "dask", *role, *common], stderr=subprocess.DEVNULL) for role in roles
    ]
    try:
        with distributed.Client(scheduler_file=str(file), timeout=60, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
            yield client, processes[1:]
    finally:
        for process in processes:
            process.kill()
            process.wait()


def test_twelve_species_on_a_cluster_match_local_fits_although_a_worker_is_killed(data, tmp_path, cluster):
    client, workers = cluster
    text = HUBBARD_BROOK.replace("DATA", (data / "hubbard_brook").as_posix()).replace("SPECIES", str(SPECIES))
    (path := tmp_path / "birds.toml").write_text(text)
    arguments = ["batch", path, "--out", out := tmp_path / "cluster", "--scheduler", client.scheduler.address]
    with subprocess.Popen([sys.executable, "-m", "isdm_core", *map(str, arguments), "--quiet"]) as run:
        try:
            for _ in range(2400):
                if len(list(out.glob("*/done.json"))) >= 3 or run.poll() is not None:
                    break
                time.sleep(0.05)
            assert run.poll() is None and all(client.processing().values())
            workers[0].kill()
            status = run.wait(300)
        finally:
            run.kill()
    summary = pd.read_csv(out / "summary.csv", index_col=0)
    assert (summary["status"] == "fitted").all() and list(summary.index) == SPECIES and len(client.nthreads()) == 1
    assert status == (0 if summary["converged"].all() else 3)

    local = isdm.fit_many(lambda name: read_model_file(path, species=name).model, SPECIES, workers=1)
    pd.testing.assert_frame_equal(
        pd.read_csv(out / "params.csv", index_col=[0, 1], float_precision="round_trip"), local.params, check_exact=True
    )
    assert isdm.load(out / "OVEN/fit.isdm").map(200).identical(local["OVEN"].map(200))
    assert {path.name for path in (out / "OVEN").iterdir()} >= {"map.tif", "report.html", "occupancy.csv"}
