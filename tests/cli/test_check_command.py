"""`isdm check` reports every fault at once."""

import pandas as pd
import pytest
from command import isdm as command
from isdm_core.cli.demo import MODEL, write_project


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
