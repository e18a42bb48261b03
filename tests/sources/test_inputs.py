"""Inputs as people have them: loosely typed headers, flat files, and rasters that change."""

import isdm_core as isdm
import pandas as pd
import pytest
import shapely
from catalogue import study
from pytest import approx
from scenes import ELEVATION, layer, region, sites


def shouted(table):
    return table.rename(columns=lambda name: name if name == "geometry" else f" {name.upper().replace('_', ' ')}")


@pytest.mark.parametrize("kind", ["lines", "bands", "wide visits", "long visits", "counts", "declarations"])
def test_headers_may_differ_in_case_and_spacing(kind):
    model, truth = study(kind)
    sources = (model := model.simulate(truth, 0)).sources
    survey = type(sources["survey"])(
        **{
            key: shouted(value) if isinstance(value, pd.DataFrame) else value
            for key, value in sources["survey"].arguments.items()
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
    with pytest.warns(isdm.InputWarning, match="'size'"):
        fit = isdm.IntensityModel({"lines": source}).fit()
    assert fit.predict()["mean"][0] == approx(5 / (4 * 1000 * 200)) and "are of groups" in str(fit)


def test_a_raster_that_changes_under_a_region_is_noticed(tmp_path):
    area = isdm.Region(layer([shapely.box(0, 0, 2000, 2000)]), {"a": ELEVATION.write(tmp_path / "a.tif")})
    ELEVATION.write(tmp_path / "a.tif", compress="deflate")
    with pytest.raises(isdm.InputError, match="has changed or gone"):
        isdm.IntensityModel({"s": isdm.Counts(sites(5, count=1))}, "~ a", region=area)
