"""Faults in a source name the source, the rows and the remedy."""

import geopandas as gpd
import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
import shapely
from pytest import approx
from scenes import CRS, layer, lines, placed, region, sites


def model(source, formula="~ elevation", **options):
    return isdm.IntensityModel({"nets": source}, formula, region=region(**options))


def spoilt(column, value, table=None):
    table = sites(20, n=2, e=1.5, wind=0.3, tries=3) if table is None else table
    table[column] = table[column].astype(
        object if isinstance(value, str) else table[column].dtype if column == "geometry" else float
    )
    table.loc[[4, 12], column] = value
    return table


def distances(transects=None, truncation=100, **columns):
    sightings = pd.DataFrame({"transect": [0, 1, 1], "distance": [5.0, 20, 60]} | columns)
    return isdm.DistanceSampling(
        lines(3) if transects is None else transects, sightings, on="transect", truncation=truncation
    )


FAULTS = {
    "no column 'cought'. Did you mean 'caught'": lambda: isdm.Captures(sites(3, caught=1), "cought", radius=5),
    r"'n' is negative in rows 4 and 12 \(-1\). Counts must be 0 or more": lambda: isdm.Counts(spoilt("n", -1), "n"),
    "'n' is not a whole number in rows 4 and 12": lambda: isdm.Counts(spoilt("n", 1.5), "n"),
    "'n' is empty in rows 4 and 12": lambda: isdm.Counts(spoilt("n", np.nan), "n"),
    r"'n' is not a number in rows 4 and 12 \('X'\)": lambda: isdm.Counts(spoilt("n", "X"), "n"),
    "'e' is infinite": lambda: isdm.Counts(spoilt("e", np.inf), "n", effort="e"),
    "effort is 0 in rows 4 and 12, yet": lambda: isdm.Counts(spoilt("e", 0), "n", effort="e"),
    "'wind' is empty or infinite in rows 4 and 12": lambda: isdm.Counts(spoilt("wind", np.nan), "n", bias="~ wind"),
    "'wind' is not a number in rows 4 and 12": lambda: isdm.Counts(spoilt("wind", "0,3"), "n", bias="~ wind"),
    r"'log\(wind\)' is not a finite number in rows 4 and 12": lambda: isdm.Counts(
        spoilt("wind", 0), "n", bias="~ log(wind)"
    ),
    "uses 'wnd'.* Did you mean 'wind'": lambda: isdm.Counts(spoilt("n", 1), "n", bias="~ wnd"),
    "no coordinates in rows 4 and 12": lambda: isdm.Counts(spoilt("geometry", None), "n"),
    "no value under rows 4 and 12.*nearest.*empty": lambda: isdm.Counts(
        spoilt("geometry", placed(shapely.Point(2500, 9))), "n"
    ),
    "no area around rows": lambda: isdm.Captures(sites(3, count=1)),
    "radius must be .* above 0, not -2": lambda: isdm.Counts(sites(3, count=1), radius=-2),
    "radius or area, not both": lambda: isdm.Counts(sites(3, count=1), radius=2, area=3),
    "mixes polygons with points": lambda: isdm.Counts(layer([shapely.box(1, 1, 9, 9), shapely.Point(5, 5)], count=1)),
    "is a layer, but the table has no coordinates": lambda: isdm.Counts(pd.DataFrame({"count": [1]})),
    "no rows": lambda: isdm.Counts(sites(0, count=1)),
    "no file 'absent.csv'": lambda: isdm.Counts("absent.csv"),
    "'acres' is not a unit of area": lambda: isdm.Counts(sites(3, count=1, a=1), area="a", units={"a": "acres"}),
    "'n' is neither 0 nor 1": lambda: isdm.PresenceAbsence(spoilt("n", 1), "n"),
    "'n' is more than the visits in rows 4 and 12": lambda: isdm.RepeatVisits(spoilt("n", 4), "n", visits="tries"),
    "coordinates change within a site": lambda: isdm.RepeatVisits(sites(4, detected=1, s=[1, 1, 2, 2]), site="s"),
    "rows 4 and 12 are outside the searched area": lambda: isdm.PresenceOnly(
        spoilt("geometry", placed(shapely.Point(-9, 9)))
    ),
    "'wind' is not a covariate of the region": lambda: isdm.PresenceOnly(spoilt("n", 1), bias="~ wind"),
    "transect '9' in row 2 of the sightings": lambda: distances(transect=[0, 1, 9]),
    "transect '1' appears more than once, in rows 1 and 2": lambda: distances(lines(3).assign(transect=[0, 1, 1])),
    "transect '7' in row 0": lambda: distances(lines(3).assign(transect=["07", "007", "1"]), transect=[7, 1, 1]),
    "'distance' is negative in row 1 of the sightings": lambda: distances(distance=[1, -2, 3]),
    "'distance' is empty in row 1": lambda: distances(distance=[1, np.nan, 3]),
    "no length or area": lambda: distances(layer([shapely.LineString([(500, 500)] * 2)] * 2, transect=[0, 1])),
    "limit is 2e.08": lambda: distances(truncation=1e9),
}


@pytest.mark.parametrize("message", FAULTS)
def test_a_fault_is_named(message):
    with pytest.raises(isdm.InputError, match=f"^nets: .*{message}"):
        model(FAULTS[message]())


def coordinates(slip):
    table, degrees = sites(9, count=1), sites(9).to_crs(4326).geometry
    columns = {
        "km": {"x": table.geometry.x / 1000, "y": table.geometry.y / 1000},
        "swapped": {"lon": degrees.y, "lat": degrees.x},
        "degrees": {"x": degrees.x, "y": degrees.y},
        "sign": {"lon": -degrees.x, "lat": degrees.y},
        "region's CRS": {"lon": table.geometry.x, "lat": table.geometry.y},
    }
    return pd.DataFrame(columns[slip]).assign(count=1)


@pytest.mark.parametrize("slip", ["km", "swapped", "degrees", "sign", "region's CRS"])
@pytest.mark.parametrize("missing", [None, "nearest"])
def test_the_likely_slip_in_coordinates_is_named(slip, missing):
    with pytest.raises(isdm.InputError, match=f"^nets: .*{slip}"):
        model(isdm.Counts(coordinates(slip)), missing=missing)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": "halfnormal"}, "Did you mean 'half-normal'"),
        ({"truncation": None}, "give truncation"),
        ({"breaks": [0, 60, 50]}, "rising"),
        ({"breaks": [0, 50, 150]}, "one of the breaks"),
        ({"breaks": [0, 50, 100], "error": "normal"}, "no breaks"),
        ({"key": "uniform", "detection": "~ wind"}, "no scale"),
        ({"on": None}, "give on"),
    ],
)
def test_arguments_that_clash(options, message):
    with pytest.raises(isdm.InputError, match=message):
        isdm.DistanceSampling("a.gpkg", "b.csv", **{"on": "transect", "truncation": 100} | options)


def test_a_files_rows_are_counted_from_one(tmp_path):
    (tmp_path / "n.csv").write_text("count\n1\n-3\n")
    with pytest.raises(isdm.InputError, match="negative in row 2"):
        isdm.IntensityModel({"s": isdm.Counts(tmp_path / "n.csv")})


def held(model):
    return model.fit(
        fixed={"intensity.Intercept": -9, "intensity.elevation": 0.5, "nets.detection.Intercept": 4}
    ).loglik


def test_keys_match_however_they_were_typed():
    typed = distances(lines(3).assign(transect=["000", "001", "002"]), transect=[0.0, 1.0, 1.0])
    assert held(model(typed)) == held(model(distances()))


def test_awkward_lines_give_the_same_answer():
    paths = shapely.get_coordinates(lines(3).geometry).reshape(3, 3, 2)
    awkward = [
        shapely.LineString(np.repeat(paths[0], 2, axis=0)),
        shapely.MultiLineString([paths[1, :2], paths[1, 1:]]),
        shapely.force_3d(shapely.LineString(paths[2]), 7),
    ]
    table = gpd.GeoDataFrame({"transect": range(3)}, geometry=awkward, crs=CRS).to_crs(4326)
    assert held(model(distances(table))) == approx(held(model(distances())), abs=1e-6)


def test_truncated_sightings_are_counted_and_their_transects_kept():
    far = model(distances(transect=[0, 1, 1, 2], distance=[5, 20, 60, 101]))
    assert held(far) == held(model(distances()))
    assert "left out 1 sighting beyond the truncation of 100 m" in str(far.fit())


def test_rows_with_no_effort_are_dropped_and_counted():
    table = spoilt("e", 0, spoilt("n", 0))
    with pytest.warns(isdm.InputWarning, match="nets: left out 2 rows with effort 0"):
        fit = model(isdm.Counts(table, "n", effort="e")).fit()
    assert fit.loglik == approx(model(isdm.Counts(table.drop([4, 12]), "n", effort="e")).fit().loglik)


def test_lengths_in_an_undeclared_unit_are_doubted():
    table = pd.DataFrame({"line": [1, 1, 2], "distance": [10, 40, np.nan], "length": [0.4, 0.4, 0.6]})
    with pytest.warns(isdm.InputWarning, match="implausible beside a truncation"):
        isdm.IntensityModel({"s": isdm.DistanceSampling(table, on="line", length="length", truncation=100)})


def test_a_covariate_of_sightings_alone_is_refused():
    source = isdm.DistanceSampling(
        lines(3),
        pd.DataFrame({"transect": [0], "distance": 1, "size": 3}),
        on="transect",
        truncation=9,
        detection="~ size",
    )
    with pytest.raises(isdm.InputError, match="'size' is a column of the sightings only"):
        model(source)


def test_a_users_table_is_left_as_it_was():
    table = pd.DataFrame(shapely.get_coordinates(sites(9).geometry), columns=["x", "y"]).assign(count=range(9))
    before = table.copy()
    model(isdm.Counts(table, radius=20)).fit().simulate(1)
    pd.testing.assert_frame_equal(table, before)
