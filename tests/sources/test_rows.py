"""No row is merged, dropped or doubled unannounced, and no column that would change the answer is passed over."""

import geopandas as gpd
import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
import shapely
from pytest import approx
from scenes import CRS, layer, region, sites

DISTANCES = np.tile([2.0, 9, 14, 22, 30, 41, 55, 80], 5)
FLAT = pd.DataFrame({"Sample.Label": np.arange(40) // 8, "Effort": 1000, "distance": DISTANCES, "object": range(40)})


def lines(table, *others, **options):
    options = {"on": "Sample.Label", "length": "Effort", "truncation": 100, "key": "uniform"} | options
    return isdm.IntensityModel({"s": isdm.DistanceSampling(table, *others, **options)})


def density(model):
    return model.fit().predict(per="km2")["mean"].item()


@pytest.mark.parametrize("options", [{"key": "half-normal"}, {"key": "half-normal", "breaks": [0, 20, 50, 100]}])
def test_sightings_with_no_distance_count_towards_density_and_not_towards_detection(options):
    more = FLAT[::4].assign(distance=np.nan, object=range(40, 50))
    empty = pd.DataFrame({"Sample.Label": [9], "Effort": 1000})
    with pytest.warns(isdm.InputWarning, match="no distance for 10 sightings"):
        model = lines(pd.concat([FLAT, more, empty]), **options)
    fit, measured = model.fit(), lines(pd.concat([FLAT, empty]), **options).fit()
    assert (fit.params - measured.params)["estimate"].tolist() == approx([np.log(50 / 40), 0], abs=1e-4)
    assert fit.residuals()["observed"].tolist() == [10] * 5 + [0] and fit.simulate(0).fit().converged
    assert np.isfinite(isdm.cross_validate(model, 2)["log_score"]).all()


def test_unmeasured_sightings_are_truncated_like_the_rest_and_unmarked_rows_are_counted_in_a_warning():
    table = pd.concat([FLAT, FLAT[:8].assign(distance=np.nan, object=range(40, 48))])
    with pytest.warns(isdm.InputWarning, match="75% within the truncation"):
        assert density(lines(table, truncation=50)) == approx(36 / 0.5)
    with pytest.warns(isdm.InputWarning, match="no distance in 8 rows"):
        assert density(lines(table.drop(columns="object"))) == approx(40)


@pytest.mark.parametrize("two_tables", [False, True])
def test_each_object_of_two_observers_counts_once(two_tables):
    second = FLAT.assign(observer=2, detected=np.arange(40) % 2, distance=DISTANCES + 1)
    table = pd.concat([FLAT.assign(observer=1, detected=np.arange(40) % 4 > 0), second], ignore_index=True)
    tables = (FLAT[["Sample.Label", "Effort"]][::8], table) if two_tables else (table,)
    with pytest.warns(isdm.InputWarning, match="'detected' is 0|each 'object' once"):
        assert density(lines(*tables)) == approx(30)


def test_objects_may_be_numbered_within_each_transect_but_a_copied_row_counts_once():
    assert density(lines(FLAT.assign(object=np.arange(40) % 8))) == approx(40)
    with pytest.warns(isdm.InputWarning, match="left out 3 repeated rows"):
        assert density(lines(pd.concat([FLAT, FLAT[:3]]))) == approx(40)


@pytest.mark.parametrize("named", ["distance", "distbegin", "distend"])
def test_bands_on_each_row_serve_as_distances(named):
    breaks = np.array([0, 20, 50, 100])
    band = np.searchsorted(breaks, DISTANCES)
    binned = FLAT.drop(columns="distance").assign(distbegin=breaks[band - 1] / 1000, distend=breaks[band] / 1000)
    options = {"distance": named, "key": "half-normal", "units": {"distbegin": "km", "distend": "km"}}
    model = lines(binned, breaks=breaks, **options)
    assert density(model) == approx(density(lines(FLAT, breaks=breaks, key="half-normal")))
    assert model.fit().simulate(0).fit().converged
    for wrong in (None, [0, 30, 100]):
        with pytest.raises(isdm.InputError, match=r"\[0, 20, 50, 100\]"):
            lines(binned, breaks=wrong, **options)


def test_a_flat_files_positions_of_sightings_are_not_those_of_its_transects():
    table = pd.concat(
        [FLAT.assign(x=6e5 + 40 * np.arange(40), y=4.301e6), pd.DataFrame({"Sample.Label": [9], "Effort": 5000})]
    )
    model = lines(table)
    assert density(model) == approx(20) and model.fit().simulate(0).fit().converged
    with pytest.raises(isdm.InputError, match="those of the sightings.*a table of their own"):
        isdm.IntensityModel(model.sources, "~ elevation", region=region())


@pytest.mark.parametrize("two_tables", [False, True])
def test_any_label_is_taken_within_its_stratum(two_tables):
    table = pd.concat([FLAT.assign(**{"Region.Label": name}) for name in "AB"]).rename(columns={"Sample.Label": "line"})
    tables = (
        (table.drop_duplicates(["Region.Label", "line"]).drop(columns=["distance", "object"]), table)
        if two_tables
        else (table,)
    )
    assert density(lines(*tables, on="line")) == approx(40)


def test_the_parts_of_a_key_do_not_run_together_and_may_be_dates_an_index_or_a_primary_key(tmp_path):
    keys = pd.DataFrame({"a": ["x / y", "x"], "b": ["z", "y / z"], "Effort": 1000, "distance": 5.0})
    assert density(lines(keys, on=["a", "b"])) == approx(5)
    days = pd.DataFrame({"Effort": 1000}, pd.date_range("2020-01-01", periods=2, name="day"))
    assert density(lines(days, pd.DataFrame({"day": ["2020-01-02"], "distance": 5}), on="day")) == approx(2.5)
    layer([shapely.LineString([(0, k), (1000, k)]) for k in (0, 500)]).to_file(tmp_path / "lines.gpkg")
    seen = pd.DataFrame({"fid": [2], "distance": 5})
    assert lines(tmp_path / "lines.gpkg", seen, on="fid", length=None).fit().residuals()["observed"].tolist() == [0, 1]


def test_known_columns_that_are_not_used_are_named():
    with pytest.warns(isdm.InputWarning, match="'Effort' is not used"):
        lines(FLAT.assign(Effort=2), shape="point", length=None)
    with pytest.warns(isdm.InputWarning, match="'size' is not used.*groups"):
        assert lines(FLAT.assign(size=3)).fit().abundance(shapely.box(0, 0, 9, 9)).attrs["counts"] == "groups"
    with pytest.warns(isdm.InputWarning, match="'Effort' is not used"):
        isdm.IntensityModel({"s": isdm.Counts(sites(4, count=1, Effort=[1, 2, 3, 4]))})
    with pytest.warns(isdm.InputWarning, match="2 species"):
        isdm.IntensityModel({"s": isdm.Counts(sites(4, count=1, species=list("abab")))})
    isdm.IntensityModel({"s": isdm.Counts(sites(4, count=1, species=list("abab")))}, "~ species")
    with pytest.warns(isdm.InputWarning, match="left out 5 rows in which 'present'"):
        fit = isdm.IntensityModel({"s": isdm.PresenceOnly(sites(10, present=[0, 1] * 5))}, region=region()).fit()
    assert fit.abundance()["estimate"].item() == approx(5)


def test_a_raw_download_given_as_a_table_is_recognised():
    table = sites(6, **{"SAMPLING EVENT IDENTIFIER": list("abcdef"), "SCIENTIFIC NAME": ["A a", "B b"] * 3})
    with pytest.warns(isdm.InputWarning, match="2 species.*read_ebird"):
        isdm.IntensityModel({"s": isdm.PresenceOnly(table)}, region=region())


def test_heaps_of_records_are_warned_of_unless_they_have_a_radius():
    table = pd.concat([sites(60), sites(1, seed=1).iloc[[0] * 9]])
    with pytest.warns(isdm.InputWarning, match="9 of the 69 records lie in heaps"):
        isdm.IntensityModel({"s": isdm.PresenceOnly(table)}, region=region())
    isdm.IntensityModel({"s": isdm.PresenceOnly(table, radius=100)}, region=region())


@pytest.mark.parametrize("as_read", [False, True])
def test_a_column_with_another_role_is_not_a_coordinate(as_read, tmp_path):
    table = pd.DataFrame(
        {"x": np.arange(60) % 3, "y": np.random.default_rng(0).binomial(3, 0.5, 60) * (np.arange(60) % 4 > 0)}
    )
    table.to_csv(tmp_path / "a.csv", index=False)

    def loglik(data, column):
        return isdm.OccupancyModel({"s": isdm.RepeatVisits(data, column, visits=3)}, "~ x").fit().loglik

    given = isdm.read(tmp_path / "a.csv") if as_read else tmp_path / "a.csv"
    assert loglik(given, "y") == approx(loglik(table.rename(columns={"y": "found"}), "found"))
    words = table.assign(y=np.where(table["y"] > 0, "yes", "no"))
    assert isdm.IntensityModel({"s": isdm.PresenceAbsence(words, "y")}).fit().converged


def seasons():
    rng, places = np.random.default_rng(0), sites(80, place=range(80))
    table = pd.concat([places.assign(year=year) for year in (2020, 2021)], ignore_index=True)
    occupied = rng.random((160, 1)) < 0.4
    table[["a", "b", "c", "d"]] = (occupied & (rng.random((160, 4)) < 0.5)).astype(int)
    return table


def test_a_declared_key_keeps_seasons_at_one_place_apart_and_joins_sources_by_season():
    table, key = seasons(), ["place", "year"]
    right = isdm.OccupancyModel({"s": isdm.RepeatVisits(table[list("abcd")], list("abcd"))}).fit()
    assert isdm.OccupancyModel({"s": isdm.RepeatVisits(table, list("abcd"), site=key)}).fit().loglik == approx(
        right.loglik
    )
    halves = {
        "s": isdm.RepeatVisits(table, ["a", "b"], site=key),
        "t": isdm.RepeatVisits(table[::-1], ["c", "d"], site=key),
    }
    fixed = dict.fromkeys(["s.detection.Intercept", "t.detection.Intercept"], right.params["estimate"].iloc[1])
    fit = isdm.OccupancyModel(halves).fit(fixed=fixed)
    assert fit.loglik == approx(right.loglik) and len(fit.occupancy()) == 160


def test_rows_that_come_to_share_a_state_or_cannot_are_announced():
    table = seasons()
    with pytest.warns(isdm.InputWarning, match="160 rows share the states of 80 sites"):
        isdm.OccupancyModel({"s": isdm.RepeatVisits(table, list("abcd"))})
    keyed = isdm.RepeatVisits(table, ["a", "b"], site=["place", "year"])
    with pytest.warns(isdm.InputWarning, match="160 sites share the states"):
        isdm.OccupancyModel({"s": keyed}, sites=300)
    with pytest.warns(isdm.InputWarning, match="share no state.*'year'"):
        isdm.OccupancyModel({"s": keyed, "t": isdm.Counts(table[:80].drop(columns="year"), "c")})


@pytest.mark.filterwarnings("ignore:s. left out")
@pytest.mark.parametrize("area", [None, region()], ids=["no region", "region"])
@pytest.mark.parametrize("kind", ["counts", "visits", "records"])
def test_rows_that_are_left_out_shape_neither_the_projection_nor_the_field(kind, area):
    kept = sites(30, count=np.arange(30) % 2, e=1)
    stray = pd.concat([kept, layer([shapely.Point(9000, 9000)], count=0, e=0)], ignore_index=True)
    make = {
        "counts": lambda table: isdm.Counts(table, effort="e"),
        "visits": lambda table: isdm.RepeatVisits(table, "count", visits="e"),
        "records": lambda table: isdm.PresenceOnly(
            table[["geometry"]], within=gpd.GeoSeries([region().boundary], crs=CRS), outside="drop"
        ),
    }[kind]
    models = [
        isdm.IntensityModel({"s": make(each.to_crs(4326))}, region=area, field=isdm.Matern(spacing=300))
        for each in (kept, stray)
    ]
    assert models[0].region.crs == models[1].region.crs
    np.testing.assert_array_equal(*(model._model.latent["field"].basis.vertices for model in models))
