"""Headers as people type them, `isdm check`, and the limits."""

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
import rasterio
import shapely
from catalogue import study
from isdm_core.cli.demo import MODEL, write_project
from pytest import approx
from rasterio.transform import Affine
from scenes import CRS, ELEVATION, blocks, layer, region, sites
from test_cli import isdm as command


def shouted(table):
    return table.rename(columns=lambda name: name if name == "geometry" else f" {name.upper().replace('_', ' ')}")


@pytest.mark.parametrize("kind", ["lines", "bands", "wide visits", "long visits", "counts", "declarations"])
def test_headers_may_differ_in_case_and_spacing(kind):
    model, truth = study(kind)
    sources = (model := model.simulate(truth, 0)).sources
    survey = type(sources["survey"])(
        **{
            key: shouted(value) if isinstance(value, pd.DataFrame) else value
            for key, value in sources["survey"]._arguments.items()
        }
    )
    typed = isdm.IntensityModel(sources | {"survey": survey}, "~ elevation", region=region())
    assert typed.fit(fixed=truth).loglik == model.fit(fixed=truth).loglik


def test_a_unit_follows_its_column_however_either_is_spelt():
    table = pd.DataFrame({"count": [3, 5], "Plot Area": [1, 3]})
    source = isdm.Counts(table, area="plot_area", units={"PLOT AREA": "ha"}, bias="~ 0")
    assert isdm.IntensityModel({"s": source}).fit().predict(per="ha")["mean"][0] == approx(2)


def test_a_flat_files_labels_count_within_their_strata_and_its_sizes_are_noted():
    flat = pd.DataFrame({"Region.Label": list("AAABBB"), "Sample.Label": [1, 1, 2, 1, 1, 2], "Effort": 1000, "size": 3})
    source = isdm.DistanceSampling(
        flat.assign(distance=[5, 9, None, 20, 1, 60]), on="Sample.Label", length="Effort", truncation=100, key="uniform"
    )
    fit = isdm.IntensityModel({"lines": source}).fit()
    assert fit.predict()["mean"][0] == approx(5 / (4 * 1000 * 200)) and "are of groups" in str(fit)


def test_a_raster_that_changes_under_a_region_is_noticed(tmp_path):
    area = isdm.Region(layer([shapely.box(0, 0, 2000, 2000)]), {"a": ELEVATION.write(tmp_path / "a.tif")})
    ELEVATION.write(tmp_path / "a.tif", compress="deflate")
    with pytest.raises(isdm.InputError, match="has changed or gone"):
        isdm.IntensityModel({"s": isdm.Counts(sites(5, count=1))}, "~ a", region=area)


@pytest.fixture
def project(tmp_path):
    write_project(tmp_path)
    return tmp_path


def spoil(path, **cells):
    table = pd.read_csv(path).astype(object)
    for column, changes in cells.items():
        for row, value in changes.items():
            table.loc[row - 1, column] = value
    table.to_csv(path, index=False)


def faults_of(project, text):
    (project / "model.toml").write_text(text)
    result = command("check", project / "model.toml")
    assert result.exit_code == 2 and not (project / "results").exists()
    return [line for line in result.output.splitlines() if line.startswith("- ")]


def test_check_reports_every_fault_once_and_no_others(project):
    assert "ready to fit" in command("check", project / "model.toml").output
    spoil(project / "nets.csv", caught={3: -1, 5: "few", 6: 1.5}, x={8: None, 9: 712_000})
    spoil(project / "sightings.csv", transect={2: "T99"}, distance={4: -3})
    text = MODEL.replace("radius = 60", "radious = 60").replace('"hours"', '"huors"').replace('"birds"', '"brids"')
    found = faults_of(project, text.replace('"ha"', '"hectare"') + '[fit]\nfixed = { "nets.capture.intercept" = 0 }')
    expected = [
        "no key 'radious'. Did you mean 'radius'",
        "'T99' in row 2",
        "'distance' is negative in row 4",
        "'caught' is not a number in row 5",
        "'caught' is negative in row 3",
        "'caught' is not a whole number in row 6",
        "no coordinates in row 8",
        "no value under row 9",
        "no column 'huors'. Did you mean 'hours'",
        "no column 'brids'. Did you mean 'birds'",
        "Did you mean 'nets.capture.Intercept'",
        "'hectare' is not a unit",
    ]
    assert len(found) == len(expected) and all(words in fault for words, fault in zip(expected, found, strict=True))


def test_check_goes_on_to_the_surveys_where_the_region_cannot_be_read(project):
    spoil(project / "points.csv", may={1: 2})
    found = faults_of(project, MODEL.replace('.tif"', '.tiff"').replace("nets.csv", "net.csv"))
    assert len(found) == 4
    assert all(
        words in fault
        for words, fault in zip(["elevation.tiff", "shrubs.tiff", "net.csv", "neither 0 nor 1"], found, strict=True)
    )


def test_check_goes_on_past_a_fault_in_the_batch_unless_it_hides_the_species(project):
    text = MODEL.replace("radius = 60", "radious = 60")
    in_batch, in_source = faults_of(project, text + "[batch]\nrepeats = 3")
    assert "no key 'repeats'" in in_batch and "no key 'radious'" in in_source
    (project / "model.toml").write_text(text + '[batch]\nspecies = "wren"')
    assert command("check", project / "model.toml").output.startswith("Error: [batch]: species must be a list")


def test_check_names_the_species_that_have_a_fault_unless_all_do(project):
    spoil(project / "points.csv", june={1: 2})
    text = MODEL.replace('["may", "june", "july"]', '["may", "{species}"]').replace('"ha"', '"hectare"')
    of_june, of_all = faults_of(project, text + '[batch]\nspecies = ["june", "july"]')
    assert of_june.startswith("- june: points: ") and of_all.startswith("- [map]: 'hectare'")


STATE = shapely.box(0, 0, 450_000, 260_000)
PLACES = pd.DataFrame({"x": [1e4, 2e5, 3e5], "y": [1e4, 2e5, 9e4], "count": 1})


def statewide(field=None, source=None, layers=None, formula="~ 1", boundary=STATE):
    area = isdm.Region(boundary, layers, crs=CRS)
    return isdm.IntensityModel({"s": source or isdm.Counts(PLACES)}, formula, region=area, field=field)


@pytest.fixture
def metre(tmp_path):
    """A raster of 1 m cells over the state, which takes no room since it is sparse."""
    size = {"width": 450_000, "height": 260_000, "count": 1, "blockxsize": 4096, "blockysize": 4096}
    options = {"dtype": "uint8", "tiled": True, "sparse_ok": True, "bigtiff": "yes", "crs": CRS}
    with rasterio.open(tmp_path / "m.tif", "w", "GTiff", transform=Affine(1, 0, 0, 0, -1, 260_000), **size, **options):
        return {"a": tmp_path / "m.tif"}


MANY = pd.DataFrame({"a": np.arange(50_000) % 400, "b": np.arange(50_000) % 399, "c": np.arange(50_000), "count": 1})
LIMITS = {
    "a lattice": (lambda _: statewide(isdm.CAR(1)), "about 1.2e.11 values, and the limit is 5e.06. It is in m"),
    "a thin lattice": (
        lambda _: statewide(isdm.CAR(0.02), boundary=shapely.box(0, 0, 450_000, 1e-4)),
        "limit is 5e.06",
    ),
    "a mesh": (lambda _: statewide(isdm.Matern(spacing=1)), "limit is 5e.06"),
    "sites": (
        lambda _: isdm.OccupancyModel({"s": isdm.Counts(PLACES)}, region=isdm.Region(STATE), sites=1),
        "limit is 5e.06",
    ),
    "a map": (lambda _: statewide().fit().map(1), "1.2e.11 cells, and the limit is 2e.08"),
    "nodes": (
        lambda metre: statewide(None, isdm.Counts(PLACES, radius=9e3), metre, "~ a"),
        "cells, and the limit is 2e.08",
    ),
    "records": (
        lambda metre: statewide(None, isdm.PresenceOnly(PLACES), metre, "~ a"),
        "searched area covers about 1.2e.11",
    ),
    "a total": (
        lambda metre: statewide(layers=metre, formula="~ a").fit(fixed={"intensity.a": 0}).abundance(),
        "limit is 1e.10",
    ),
    "a footprint": (lambda metre: isdm.Region(covariates=metre).area, "give the Region a boundary"),
    "classes": (
        lambda _: isdm.IntensityModel({"s": isdm.Counts(MANY)}, "~ C(a):C(b)"),
        "159,601 columns, and the limit is 1,000",
    ),
    "made classes": (lambda _: isdm.IntensityModel({"s": isdm.Counts(MANY)}, "~ C(c * 2)"), "limit is 1,000"),
    "splines": (
        lambda _: isdm.IntensityModel({"s": isdm.Counts(MANY)}, "~ bs(a, df=150):bs(b, df=150)"),
        "limit is 1,000",
    ),
    "terms": (
        lambda _: isdm.IntensityModel({"s": isdm.Counts(blocks(2, count=1))}, "~ (a + b + c + d) ** 9"),
        "2,000 terms",
    ),
}


@pytest.mark.parametrize("limit", LIMITS)
def test_past_a_limit_the_refusal_gives_the_estimate(limit, metre):
    with pytest.raises(isdm.InputError, match=LIMITS[limit][1]):
        LIMITS[limit][0](metre)
