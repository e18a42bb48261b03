"""Regions: coordinate systems, units, kinds of layer, and gaps."""

import pickle

import geopandas as gpd
import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
import shapely
from isdm_core.space import layers
from pytest import approx
from scenes import CRS, ELEVATION, ORIGIN, Raster, blocks, layer, loglik, placed, region, sites

COUNTS = sites(40, count=np.arange(40) % 5)


def fitted(area, table=COUNTS, radius=60):
    return isdm.IntensityModel({"s": isdm.Counts(table, radius=radius, bias="~ 0")}, "~ elevation", region=area).fit()


def test_every_form_of_a_layer_gives_the_same_fit(tmp_path, monkeypatch):
    grid = ELEVATION.array().to_dataframe("elevation").reset_index()
    cells = gpd.GeoDataFrame({"elevation": ELEVATION.values.ravel()}, geometry=ELEVATION.cells(), crs=CRS)
    path = ELEVATION.write(tmp_path / "elevation.tif")
    forms = [
        {"elevation": path},
        path,
        grid,
        {"elevation": grid.sample(frac=1, random_state=0)},
        {"elevation": cells},
        cells.to_crs(4326),
    ]
    forms += [ELEVATION.array().T.to_dataset(name="elevation"), {"elevation": ELEVATION.array()[::-1]}]
    expected = fitted(region())
    monkeypatch.setattr(layers, "WINDOW", 64)  # so that rasters are read in many windows
    for form in forms:
        fit = fitted(isdm.Region(covariates=form, crs=CRS))
        assert fit.loglik == approx(expected.loglik, abs=1e-6)
        assert fit.abundance().to_numpy() == approx(expected.abundance().to_numpy(), rel=1e-5)


def test_kilometres_change_only_the_intercept():
    metres, kilometres = fitted(region()), fitted(region(units="km"), radius=0.06)
    assert kilometres.params["estimate"].to_numpy() == approx(
        metres.params["estimate"].to_numpy() + np.array([np.log(1e6), 0])
    )
    assert kilometres.map(per="ha")["mean"].to_numpy() == approx(metres.map(per="ha")["mean"].to_numpy())
    assert kilometres.map()["x"].to_numpy() == approx(metres.map()["x"].to_numpy())


def test_a_crs_in_feet_is_measured_in_metres():
    feet = "+proj=utm +zone=14 +datum=WGS84 +units=us-ft"
    assert fitted(region(crs=feet)).loglik == approx(fitted(region()).loglik, abs=1e-6)
    assert region(crs=feet).area == approx(4e6)


def test_degrees_and_web_mercator_are_replaced_by_an_equal_area_projection():
    fit = fitted(region(crs=4326))
    assert "equal-area" in str(fit)
    assert fit.abundance()["estimate"].item() == approx(fitted(region()).abundance()["estimate"].item(), rel=2e-3)
    with pytest.warns(isdm.InputWarning, match="multiplies areas"):
        assert region(crs=3857).area == approx(4e6, rel=2e-3)


def test_with_no_region_surveys_in_degrees_are_measured_in_metres():
    model = isdm.IntensityModel({"s": isdm.Counts(blocks(2, count=1).to_crs(4326), bias="~ 0")})
    assert model.fit().predict(per="km2")["mean"].item() == approx(1, rel=2e-3)


def test_with_no_crs_coordinates_are_taken_as_they_are():
    area = isdm.Region(covariates={"elevation": ELEVATION.array(crs=None)}, units="km")
    assert fitted(area, COUNTS.set_crs(None, allow_override=True)).loglik == approx(fitted(region()).loglik)


def test_a_raster_with_no_crs_must_fall_on_the_region():
    boundary = layer([shapely.box(0, 0, 2000, 2000)])
    with pytest.warns(isdm.InputWarning, match="'elevation' has no CRS"):
        isdm.Region(boundary, {"elevation": ELEVATION.array(crs=None)})
    with pytest.raises(isdm.InputError, match="'elevation' misses the boundary.*no CRS"):
        isdm.Region(boundary, {"elevation": Raster(np.eye(3), 1, -ORIGIN).array(crs=None)})


def lake(width, value=np.nan):
    """Ones, with a square gap in the middle."""
    values, low = np.ones((21, 21)), 10 - width // 2
    values[low : low + width, low : low + width] = value
    return Raster(values, 100)


def over_the_lake(raster, **options):
    source = isdm.Counts(
        layer([shapely.box(100, 100, 200, 200), shapely.box(500, 500, 1600, 1600)], count=0), bias="~ 0"
    )
    model = isdm.IntensityModel({"s": source}, "~ z", region=isdm.Region(covariates={"z": raster}, **options))
    return -loglik(model, intensity__Intercept=-1, intensity__z=1) / 1e4


def test_a_narrow_gap_is_filled_and_counted(tmp_path):
    with pytest.warns(isdm.InputWarning, match="'z' has gaps under 1 row; they were filled"):
        assert over_the_lake(lake(4, -1).write(tmp_path / "z.tif", nodata=-1)) == approx(122)


def test_a_wide_gap_needs_a_rule():
    with pytest.raises(isdm.InputError, match='row 1.*missing="nearest".*missing="empty"'):
        over_the_lake(lake(5).array())
    assert over_the_lake(lake(7).array(), missing="nearest") == approx(122)
    assert over_the_lake(lake(7).array(), missing="empty") == approx(122 - 49)


def test_a_record_where_there_is_no_habitat_is_an_error():
    area = isdm.Region(covariates={"z": lake(7).array()}, missing="empty")
    with pytest.raises(isdm.InputError, match="recorded in row 0.*no habitat"):
        isdm.IntensityModel({"s": isdm.Counts(layer([shapely.Point(1050, 1050)], count=2))}, "~ z", region=area)


def test_untagged_nodata_is_suspected():
    with pytest.warns(isdm.InputWarning, match="-9999, which looks like nodata"):
        over_the_lake(lake(3, -9999).array())


def test_the_default_boundary_is_where_all_covariates_have_values():
    assert isdm.Region(covariates={"a": lake(5).array(), "b": ELEVATION.array()}).area == approx(4e6 - 25e4)


def test_totals_follow_the_rule_for_gaps():
    def total(**options):
        area = isdm.Region(placed(shapely.box(0, 0, 2100, 2100)), {"z": lake(7).array()}, **options)
        model = isdm.IntensityModel(
            {"s": isdm.Counts(layer([shapely.box(0, 0, 100, 100)], count=1), bias="~ 0")}, "~ z", region=area
        )
        return model.fit(fixed={"intensity.z": 0}).abundance()["estimate"].item()

    assert (total(missing="nearest"), total(missing="empty")) == approx((441, 392), rel=1e-4)
    with pytest.raises(isdm.InputError, match="gaps more than two cells wide in the region"):
        total()


def test_polygons_of_text_are_classes_and_must_not_overlap():
    soil = blocks(2, soil=["clay", "sand", "sand", "clay"])
    model = isdm.IntensityModel(
        {"s": isdm.Counts(blocks(2, count=[1, 6, 6, 3]), bias="~ 0")}, "~ soil", region=isdm.Region(covariates=soil)
    )
    assert model.fit().params.loc["intensity.soil[T.sand]", "estimate"] == approx(np.log(3), abs=1e-4)
    with pytest.raises(isdm.InputError, match="polygons overlap .row 0 with 1"):
        isdm.Region(covariates=soil.assign(geometry=soil.buffer(100)))


def test_a_survey_far_off_a_polygon_layer_is_an_error():
    area = isdm.Region(covariates=blocks(2, elevation=[1, 2, 3, 4])[:3])
    with pytest.raises(isdm.InputError, match="no value under"):
        fitted(area)


def test_reading_finds_coordinates_by_their_names(tmp_path):
    pd.DataFrame({"Longitude": [-97.0], "Latitude": [39.0], "e": [5.0], "n": [6.0]}).to_csv(tmp_path / "a.csv")
    assert isdm.read(tmp_path / "a.csv").crs == "EPSG:4326"
    named = isdm.read(tmp_path / "a.csv", x="e", y="n", crs=CRS)
    assert named.crs == CRS and named.geometry[0] == shapely.Point(5, 6)


def test_a_region_can_be_sent_to_another_process():
    area = isdm.Region(covariates={"elevation": ELEVATION.array(), "soil": blocks(2, soil=[1, 2, 3, 4])})
    assert fitted(area).loglik == fitted(pickle.loads(pickle.dumps(area))).loglik


@pytest.mark.parametrize("extra", [None, (100, 100, 900, 700), (10, 10, 20, 20), (0, 0, 125, 125), (2e3, 6, 3e3, 9)])
def test_a_boundary_of_many_blocks_is_their_union_whether_or_not_they_overlap(extra):
    cells = [shapely.box(125 * x, 125 * y, 125 * (x + 1), 125 * (y + 1)) for x in range(16) for y in range(16)]
    cells = cells[:40] + cells[41:] + ([shapely.box(*extra)] if extra else [])
    outline = isdm.Region(gpd.GeoSeries(cells))._region.outline
    assert outline.is_valid and outline.symmetric_difference(shapely.union_all(cells)).area == 0
