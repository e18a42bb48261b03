"""Saved fits, exported maps, and fits applied to other layers."""

import datetime
import io
import json
import pickle
import shutil
import zipfile

import earlier_rules
import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from isdm_core.cli.demo import write_project
from isdm_core.modelfiles.reading import read_model_file
from isdm_core.saving import archive
from isdm_core.space import layers
from pytest import approx
from saved import CASES, FITS, results
from scenes import CRS, ELEVATION, Raster, blocks, layer, region, sites

pytestmark = pytest.mark.filterwarnings("ignore::isdm_core.FitWarning", "ignore:2 areas crossed the region")
SAVED = FITS / "1" / "ml.isdm"


@pytest.mark.parametrize("case", CASES)
def test_a_loaded_fit_gives_exactly_what_the_original_did(case, tmp_path):
    fit = CASES[case]()
    fit.save(tmp_path / "fit.isdm")
    loaded = isdm.load(tmp_path / "fit.isdm")
    np.testing.assert_equal(results(loaded), results(fit))
    assert (str(loaded), loaded.converged, loaded.method) == (str(fit), fit.converged, fit.method)
    xr.testing.assert_identical(loaded.map(), fit.map())
    pd.testing.assert_frame_equal(loaded.goodness_of_fit(), fit.goodness_of_fit())
    for name, source in fit.model.sources.items():
        pd.testing.assert_frame_equal(loaded.model.sources[name].table, source.table)
    assert np.array_equal(loaded.simulate(1).truth.total, fit.simulate(1).truth.total)
    if case in ("ml", "variational"):
        pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(loaded.model)).fit().params, fit.model.fit().params)
        assert loaded.model.truth.total == fit.model.truth.total


@pytest.mark.parametrize("path", sorted(FITS.glob("*/*.isdm")), ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_fits_saved_by_every_release_open_and_predict_the_same(path):
    fit, expected = isdm.load(path), json.loads(path.with_suffix(".json").read_text())
    for name, values in results(fit).items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-6, atol=1e-12, err_msg=name)
    assert len(fit.residuals(next(iter(fit.model.sources)))) and "Parameter" in str(fit)


def test_an_earlier_fit_with_a_field_in_a_detection_function_asks_for_a_refit():
    fit = isdm.load(FITS / "2" / "approximate" / "latent-scale.isdm")
    found = fit.check().loc["release[survey]"]
    assert fit.converged and not found["passed"] and found["problem"].split(".")[0] in " ".join(str(fit).split())
    assert not any(name.startswith("release") for name in fit.model.fit().check().index)


def test_the_functions_that_earlier_pickles_name_still_give_fits_and_models():
    packed = (FITS / "2" / "variational.isdm").read_bytes()
    fit, model = (
        pickle.loads(f"cisdm_core.storage.{name}\nunpack_{name}\n.".encode())(packed) for name in ("fit", "model")
    )
    assert isinstance(fit, isdm.Fit) and isinstance(model, isdm.IntensityModel)
    assert model.fit().params.to_numpy() == approx(fit.params.to_numpy(), rel=1e-3)


@pytest.mark.parametrize("case", earlier_rules.CASES)
def test_a_fit_whose_input_is_now_read_otherwise_keeps_its_numbers_even_when_saved_again(case, tmp_path):
    fit = isdm.load(earlier_rules.FOLDER / f"{case}.isdm")
    fit.save(tmp_path / "again.isdm")
    expected = json.loads((earlier_rules.FOLDER / f"{case}.json").read_text())
    for opened in (fit, isdm.load(tmp_path / "again.isdm")):
        for name, values in earlier_rules.results(opened).items():
            np.testing.assert_allclose(values, expected[name], rtol=1e-6, atol=1e-9, err_msg=name)
    assert ("as true to scale" in " ".join(str(fit).split())) == (case == "sinusoidal")


def test_a_fit_needs_no_other_file_and_keeps_only_the_needed_part_of_a_large_raster(tmp_path, monkeypatch):
    (project := tmp_path / "project").mkdir()
    write_project(project)
    fit = read_model_file(project / "model.toml").model.fit()
    total = fit.abundance()
    shutil.rmtree(project)
    fit.save(tmp_path / "demo.isdm")
    pd.testing.assert_frame_equal(isdm.load(tmp_path / "demo.isdm").abundance(), total)

    monkeypatch.setattr(layers, "WINDOW", 1000)
    wide = Raster.noise((300, 300), 100, corner=(-14_000, -14_000)).write(tmp_path / "wide.tif")
    area = isdm.Region(layer([shapely.box(0, 0, 1000, 1000)]), {"wide": wide, "unused": wide})
    fit = isdm.IntensityModel({"s": isdm.Counts(blocks(4, count=np.arange(16)))}, "~ wide", region=area).fit()
    fit.save(tmp_path / "wide.isdm")
    xr.testing.assert_identical(isdm.load(tmp_path / "wide.isdm").map(), fit.map())
    assert (tmp_path / "wide.isdm").stat().st_size < 300 * 300 * 8 / 20


def test_odd_columns_and_labels_survive_and_later_edits_do_not_reach_the_fit(tmp_path):
    table = pd.DataFrame({"count": [1, 4, 2], "$array": ["a", None, "é"], 7: [1.5, np.nan, np.inf]})
    table["when"], table["class"] = (
        pd.to_datetime(["2020-01-01", None, "2021-01-01"]),
        pd.Categorical(["y", "x", "y"], ["y", "x"]),
    )
    table["maybe"], table["mixed"] = pd.array([1, None, 3], "Int64"), np.array([1, "b", 2.5], object)
    table.index = pd.MultiIndex.from_arrays([["a", "a", "b"], [1, 2, 1]], names=["site", None])
    fit, before = isdm.IntensityModel({"s": isdm.Counts(table)}).fit(), table.copy()
    table["count"] = 0
    fit.save(tmp_path / "fit.isdm")
    pd.testing.assert_frame_equal(isdm.load(tmp_path / "fit.isdm").model.sources["s"].table, before)


def test_classes_that_are_intervals_are_saved_and_dates_are_refused_by_name(tmp_path):
    def fitted(classes):
        area = isdm.Region(covariates=blocks(2, depth=classes))
        return isdm.IntensityModel({"s": isdm.Counts(blocks(4, count=np.arange(16)))}, "~ depth", region=area).fit()

    fit = fitted(pd.cut([1, 2, 8, 12], [0, 5, 10, 15]))
    fit.save(tmp_path / "fit.isdm")
    pd.testing.assert_frame_equal(isdm.load(tmp_path / "fit.isdm").params, fit.params)
    xr.testing.assert_identical(isdm.load(tmp_path / "fit.isdm").map(500), fit.map(500))
    with pytest.raises(isdm.InputError, match=r"2020.*cannot be saved"):
        fitted([datetime.date(2020, 1, day) for day in (1, 1, 2, 2)]).save(tmp_path / "fit.isdm")


def rewritten(change):
    with zipfile.ZipFile(SAVED) as old, zipfile.ZipFile(file := io.BytesIO(), "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return file.getvalue()


def pickled():
    np.save(file := io.BytesIO(), np.array([{}], object))
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: b"", "cut short, or is another kind of file"),
        (lambda: SAVED.read_bytes()[:-500], "cut short"),
        (lambda: pickle.dumps({}), "another kind of file"),
        (lambda: rewritten(lambda name, data: b"{}" if name.endswith("json") else data), "zip file of something else"),
        (lambda: rewritten(lambda name, data: data.replace(b'"version": 1', b'"version": 9')), "version 9.*Upgrade"),
        (lambda: rewritten(lambda name, data: pickled() if name.endswith("/0.npy") else data), "damaged"),
        (lambda: rewritten(lambda name, data: data.replace(b"poly(height, 2)", b"open(height, 2)")), "not allowed"),
        (
            lambda: rewritten(lambda name, data: data.replace(b'"alpha"', b'"other"')),
            "does not give the columns|cannot be eval",
        ),
    ],
)
def test_a_cut_foreign_or_newer_file_is_refused_with_the_cause(content, message, tmp_path):
    (tmp_path / "fit.isdm").write_bytes(content())
    with pytest.raises(isdm.InputError, match=message):
        isdm.load(tmp_path / "fit.isdm")


@given(st.floats(0, 1, exclude_max=True), st.integers(1, 255))
def test_a_changed_byte_is_refused_or_changes_nothing(tmp_path, place, flip):
    data = bytearray(SAVED.read_bytes())
    data[int(place * len(data))] ^= flip
    (tmp_path / "fit.isdm").write_bytes(data)
    try:
        loaded = isdm.load(tmp_path / "fit.isdm")
    except isdm.InputError as error:
        assert "saved fit" in str(error)
    else:
        assert loaded.params.to_numpy() == approx(
            np.array(json.loads(SAVED.with_suffix(".json").read_text())["params"])
        )


def test_a_file_past_the_limit_is_neither_read_nor_written_and_a_failed_save_spares_the_old_one(tmp_path, monkeypatch):
    fit = isdm.load(SAVED)
    (tmp_path / "fit.isdm").write_text("earlier")
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(np.lib.format, "write_array", lambda *_, **__: 1 / 0)
        fit.save(tmp_path / "fit.isdm")
    monkeypatch.setattr(archive, "MOST_BYTES", 1000)
    for work in (lambda: isdm.load(SAVED), lambda: fit.save(tmp_path / "fit.isdm")):
        with pytest.raises(isdm.InputError, match="unpacked, it takes .* the limit is"):
            work()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.fixture(scope="module")
def fit():
    area = isdm.Region(layer([shapely.Point(1000, 1000).buffer(900)]), {"elevation": ELEVATION.array()})
    model = isdm.IntensityModel({"s": isdm.Counts(blocks(20, count=0), bias="~ 0")}, "~ scale(elevation)", region=area)
    return model.simulate({"intensity.Intercept": -8, "intensity.scale(elevation)": 0.5}, 0).fit()


@pytest.mark.parametrize("suffix", [".tif", ".nc"])
def test_gdal_reads_an_exported_map_with_its_crs_and_nodata(fit, tmp_path, suffix):
    fit.save_map(path := tmp_path / f"map{suffix}", per="ha")
    dataset = fit.map(per="ha")
    with rasterio.open(path if suffix == ".tif" else f'NETCDF:"{path}":mean') as file:
        assert file.crs == CRS and np.isnan(file.nodata) and file.transform[:6] == approx(dataset.attrs["transform"])
        np.testing.assert_allclose(file.read(1), dataset["mean"], rtol=1e-6)
    assert np.isnan(dataset["mean"][0, 0])


def test_new_layers_reuse_what_the_formula_learnt(fit):
    higher = Raster(ELEVATION.values + 0.2, ELEVATION.size)
    rise = fit.predict({"elevation": [0.2, 0]})["mean"]
    assert fit.with_covariates({"elevation": higher.array()}).abundance()["estimate"].iloc[0] == approx(
        fit.abundance()["estimate"].iloc[0] * rise[0] / rise[1]
    )
    with pytest.warns(isdm.InputWarning, match="lie elsewhere than the fit's region"):
        elsewhere = fit.with_covariates({"elevation": Raster(np.zeros((5, 5)), 100).array("EPSG:32755")})
    assert elsewhere.abundance().iloc[0][["estimate", "area"]].tolist() == approx([500**2 * rise[1], 500**2])
    with pytest.warns(isdm.FitWarning, match="Are the units"):
        fit.with_covariates({"elevation": Raster(ELEVATION.values * 3.28, ELEVATION.size).array()})
    with pytest.raises(isdm.InputError, match="Did you mean 'elevation'"):
        fit.with_covariates({"elevaton": higher.array()})


def test_new_layers_keep_the_field_and_the_other_layers():
    source = isdm.Counts(sites(80, count=np.arange(80) % 7), area=500, bias="~ 0")
    fit = isdm.IntensityModel({"s": source}, "~ elevation + access", region=region(), field=isdm.CAR(400)).fit()
    xr.testing.assert_allclose(fit.with_covariates({"elevation": ELEVATION.array()}).map(), fit.map())
