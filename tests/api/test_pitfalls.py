"""Slips that could give a wrong answer with no message, wherever they arise. Other files hold the plainer cases."""

import datetime
import tracemalloc

import geopandas as gpd
import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
import shapely
from catalogue import study
from command import isdm as command
from isdm_core.prediction.surface import Surface
from pytest import approx
from scenes import ELEVATION, Raster, blocks, layer, placed, region, sites

SQUARE = layer([shapely.box(0, 0, 2000, 2000)])


def counted(table=None, formula="~ elevation", area=None, **options):
    table = sites(40, count=np.arange(40) % 5) if table is None else table
    return isdm.IntensityModel(
        {"s": isdm.Counts(table, area=100, bias="~ 0", **options)}, formula, region=area or region()
    )


def test_untagged_nodata_is_suspected_away_from_the_surveys_in_new_layers_and_in_tables():
    spoilt = Raster(ELEVATION.values, ELEVATION.size)
    spoilt.values[0] = -9999
    area = isdm.Region(SQUARE, {"elevation": spoilt.array()})
    fit = counted(area=area).fit()
    assert "looks like nodata" in fit.check()["problem"]["extrapolation"]
    for work in (
        fit.abundance,
        fit.map,
        lambda: counted(formula="~ scale(elevation)", area=area),
        lambda: counted(sites(9, count=1, wind=[-9999, *range(8)]), "~ wind"),
        lambda: counted().fit().with_covariates({"elevation": spoilt.array()}),
    ):
        with pytest.warns(UserWarning, match="holds -9999, which looks like nodata"):
            work()


def test_a_few_rows_in_the_wrong_unit_are_named_whatever_the_rule_for_gaps():
    table = sites(40, count=1)
    table.geometry = [
        shapely.transform(point, lambda xy: xy / 1000) if k < 2 else point for k, point in enumerate(table.geometry)
    ]
    with pytest.raises(isdm.InputError, match="rows 0 and 1 are up to 4,3.* m from the region.* seem to be in km"):
        counted(table, area=region(missing="nearest"))
    with pytest.warns(isdm.InputWarning, match="rows 0 and 1 are .* from the other rows"):
        isdm.IntensityModel({"s": isdm.Counts(table)})


def test_a_survey_elsewhere_may_lend_its_own_covariates():
    table = sites(20, count=np.arange(20) % 3, elevation=np.linspace(-1, 1, 20))
    table.geometry = table.translate(40_000)
    with pytest.warns(isdm.InputWarning, match="miss the region.*They are used"):
        assert counted(table, measured=["elevation"]).fit().converged
    with pytest.raises(isdm.InputError, match="miss the region.*widen the region"):
        counted(table, area=region(missing="nearest"))


def test_a_radius_or_a_measured_covariate_in_another_unit_is_doubted():
    with pytest.warns(isdm.InputWarning, match="radius 60 km is larger than the region"):
        isdm.IntensityModel({"s": isdm.Counts(sites(9, count=1), radius=60)}, region=region(units="km"))
    points = sites(30)
    points["Elevation"] = 3.28 * ELEVATION(shapely.get_coordinates(points.geometry))
    with pytest.warns(isdm.InputWarning, match="different units"):
        counted().fit().predict(points, measured=["elevation"])
    with pytest.warns(isdm.InputWarning, match="'elevaton', which the formula does not use. Did you mean 'elevation'"):
        counted().fit().predict(points, measured=["elevaton"])


def test_a_new_layer_that_misses_part_of_the_region_does_not_enlarge_it():
    wide = Raster(np.zeros((60, 60)), 100, corner=(100, -2000))
    with pytest.warns(isdm.InputWarning) as caught:
        total = counted().fit().with_covariates({"elevation": wide.array(None)}).abundance()
    assert total["area"].iloc[0] == approx(1900 * 2000)
    assert "has no CRS" in str(caught[0].message) and "only 3.8e+06 of the fit's 4e+06" in str(caught[1].message)


def test_a_kept_layer_that_covers_only_part_of_new_ground_follows_the_rule_for_gaps():
    def total(**options):
        layers = {"elevation": ELEVATION.array(), "z": Raster.noise((20, 40), 100).array()}
        area = isdm.Region(SQUARE, layers, **options)
        model = isdm.IntensityModel({"s": isdm.Counts(blocks(4, count=4), bias="~ 0")}, "~ elevation + z", region=area)
        with pytest.warns(isdm.InputWarning, match="lie elsewhere"):
            moved = model.fit().with_covariates({"elevation": Raster(ELEVATION.values, (40, 50), (3000, 0)).array()})
        return moved.abundance()["estimate"].item()

    assert (total(missing="nearest"), total(missing="empty")) == approx((64, 32), rel=1e-4)
    with pytest.raises(isdm.InputError, match="'z' has gaps more than two cells wide in the region"):
        total()


def test_a_region_across_the_antimeridian_gives_the_same_fit_as_one_beside_it():
    totals = []
    for middle in (170, 180):
        west, east = middle - 0.2, (middle + 0.2 + 180) % 360 - 180
        outline = gpd.GeoDataFrame(
            geometry=[shapely.Polygon([(west, -17), (east, -17), (east, -16.7), (west, -16.7)])], crs=4326
        )
        table = pd.DataFrame({"lon": (middle + np.linspace(-0.15, 0.15, 12) + 180) % 360 - 180, "lat": -16.8})
        source = isdm.Counts(table.assign(count=np.arange(12) ** 2), area=1, bias="~ 0")
        model = isdm.IntensityModel({"s": source}, region=isdm.Region(outline, units="km"), field=isdm.CAR(8))
        fit = model.fit(fixed={"field.sigma": 1, "field.rho": 0.9})
        totals.append(fit.abundance().to_numpy())
        assert fit.residuals()["x"].to_numpy() == approx(table["lon"].to_numpy())
    assert totals[1] == approx(totals[0], rel=1e-4)


def test_a_hazard_rate_on_a_flat_ridge_names_its_parameters():
    table = pd.DataFrame({"line": 1, "distance": np.linspace(1, 100, 60) ** 0.9 * 100**0.1})
    lines = isdm.DistanceSampling(table, on="line", truncation=100, length=2000, key="hazard-rate")
    with pytest.warns(isdm.FitWarning, match="s.detection.Intercept and s.shape"):
        assert not isdm.IntensityModel({"s": lines}).fit().converged


def test_a_total_over_millions_of_cells_takes_bounded_memory(monkeypatch):
    monkeypatch.setattr(Surface, "nodes_at_once", 50_000)
    fine = Raster(np.resize([0.0, 1.0], (1500, 1500)), 2000 / 1500)
    fit = counted(area=isdm.Region(SQUARE, {"elevation": fine.array()})).fit()
    tracemalloc.start()
    total, peak = fit.abundance().iloc[0], tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert total["estimate"] == approx(fit.predict({"elevation": [0, 1]})["mean"].mean() * 2000**2)
    assert total["lower"] < total["estimate"] < total["upper"] and peak < 8 * 1500**2 / 2


@pytest.mark.parametrize(
    "classes", [pd.cut(np.arange(40), [-1, 5, 12, 40]), [datetime.date(2020, 1 + k % 3, 1) for k in range(40)]]
)
def test_intervals_and_dates_serve_as_classes_and_are_saved(classes, tmp_path):
    fit = counted(sites(40, count=np.arange(40) % 5, c=classes), "~ C(c)").fit()
    fit.save(tmp_path / "fit.isdm")
    assert isdm.load(tmp_path / "fit.isdm").model.fit().params.equals(fit.params)
    assert str(sorted(set(classes))[1]) in fit.params.index[1]


def test_a_total_is_of_what_the_source_that_sets_the_scale_records(tmp_path):
    model, truth = study("hauls")
    model.simulate(truth, 0).fit().report(tmp_path / "report.html")
    assert "Total abundance" in (tmp_path / "report.html").read_text("utf-8")


def test_written_tables_can_be_joined_to_the_users_own(tmp_path):
    cells = blocks(2, name=list("abcd"))
    cells.loc[3, "geometry"] = placed(shapely.box(3000, 0, 4000, 1000))
    cells.to_file(tmp_path / "cells.gpkg")
    counted().fit().save(tmp_path / "fit.isdm")
    predict = ["predict", tmp_path / "fit.isdm", "--areas", tmp_path / "cells.gpkg", "--out", tmp_path / "out"]
    assert command(*predict, "--per", "acres2").exit_code == 2 and command(*predict).exit_code == 0
    totals = pd.read_csv(tmp_path / "out/abundance.csv")
    assert totals["name"].tolist() == list("abcd") and (totals["estimate"] > 0).tolist() == [True, True, True, False]

    for name in "ab":
        pd.DataFrame({"site": np.arange(20) // 2 + 1, "detected": np.arange(20) % 7 < 3}).to_csv(
            tmp_path / f"{name}.csv"
        )
    sources = "".join(
        f'sources.{name} = {{ type = "repeat-visits", data = "{name}.csv", site = "site" }}\n' for name in "ab"
    )
    (tmp_path / "model.toml").write_text(f'model.type = "occupancy"\n{sources}')
    assert "Occupancy: 0." in command("fit", tmp_path / "model.toml").output
    written = pd.read_csv(tmp_path / "results/occupancy.csv")[["source", "site"]].to_numpy()
    assert written[[0, -1]].tolist() == [["a", 1], ["b", 10]]
