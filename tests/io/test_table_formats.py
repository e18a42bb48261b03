"""Workbooks, layers and Parquet give the table that text would, and names match however they were typed."""

import json
import re
import sqlite3
import struct
import zipfile
from contextlib import closing
from datetime import datetime, time, timedelta
from itertools import accumulate

import geopandas as gpd
import isdm_core as isdm
import openpyxl
import pandas as pd
import pyarrow
import pytest
import shapely
from isdm_core.io.tables import as_table, matching
from isdm_core.sources.rows import Rows
from pandas.testing import assert_frame_equal
from pyarrow import parquet
from test_readers import TABLE


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_is_read_from_its_one_sheet_with_data(tmp_path):
    rows = [["007", 1234.5, 3, "forêt "], [], ["7", "980,25", "NA", "None"], ["A2", 1502, 0, "marsh"]]
    rows = [[None, *row] for row in [["Survey of 2021"], [], list(TABLE), *rows]]
    assert_frame_equal(isdm.read(workbook(tmp_path / "a.xlsx", notes=[["Read me"]], sites=rows)), TABLE)
    path = workbook(tmp_path / "b.xlsx", visits=[["n"], [1]], sites=rows)
    with pytest.raises(isdm.InputError, match="'visits' and 'sites' all hold data.*sheet="):
        isdm.read(path)
    assert_frame_equal(isdm.read(path, sheet="Sites"), TABLE)


@pytest.mark.parametrize(("cell", "message"), [("#DIV/0!", "not a number.*#DIV/0!"), ("=1+1", "B3.*never been calc")])
def test_a_failed_formula_is_not_an_empty_cell(tmp_path, cell, message):
    path = workbook(tmp_path / "a.xlsx", sites=[["site", "n"], ["a", 1], ["b", cell]])
    with pytest.raises(isdm.InputError, match=message):
        Rows.all(isdm.read(path)).numbers("n", "Counts", empty=True)


def legacy_workbook(path, **sheets):
    """The least that makes an `.xls` file: BIFF8 records, as the one stream of a compound file.

    A cell is text, a number, a truth value, a date, a duration, a whole hour, `None`, or a byte with the code of an
    error. A sheet whose name starts with `_` is hidden.
    """

    def record(code, layout="", *values, text=b""):
        data = struct.pack(f"<{layout}", *values) + text
        return struct.pack("<HH", code, len(data)) + data

    def part(kind, records):
        return record(0x809, "HH12x", 0x600, kind) + b"".join(records) + record(0x0A)

    def cell(row, column, value):
        if isinstance(value, str):
            return record(0x204, "HHHHB", row, column, 0, len(value), 1, text=value.encode("utf-16-le"))
        if isinstance(value, bool | bytes):
            is_error = isinstance(value, bytes)
            return record(0x205, "HHHBB", row, column, 0, value[0] if is_error else value, is_error)
        if isinstance(value, datetime):
            return record(0x203, "HHHd", row, column, 1, (value - datetime(1899, 12, 30)).days)
        if isinstance(value, timedelta):
            return record(0x203, "HHHd", row, column, 2, value / timedelta(days=1))
        if isinstance(value, time):
            return record(0x203, "HHHd", row, column, 3, value.hour / 24)
        return b"" if value is None else record(0x203, "HHHd", row, column, 0, value)

    def directory(starts):
        styles = [
            record(0xE0, "HH16x", 0, number_format) for number_format in (0, 14, 46, 20)
        ]  # general, date, duration, time
        names = [
            record(0x85, "IBBBB", start, name[0] == "_", 0, len(name), 0, text=name.encode())
            for name, start in zip(sheets, starts, strict=False)
        ]
        return part(0x05, styles + names)

    def entry(name, kind, child, first, size):
        return struct.pack(
            "<64sHBxiii36xiQ", name.encode("utf-16-le"), 2 * len(name) + 2, kind, -1, -1, child, first, size
        )

    bodies = [
        part(0x10, [cell(i, j, value) for i, row in enumerate(rows) for j, value in enumerate(row)])
        for rows in sheets.values()
    ]
    starts = accumulate(map(len, bodies), initial=len(directory([0] * len(sheets))))
    stream = (directory(starts) + b"".join(bodies)).ljust(4096, b"\0")
    # Sectors have 512 bytes. The first holds the chains, the second the entries, and the next eight the stream.
    head = bytes.fromhex("d0cf11e0a1b11ae1") + struct.pack(
        "<16x5H6x10i", 0x3E, 3, 0xFFFE, 9, 6, 0, 1, 1, 0, 4096, -2, 0, -2, 0, 0
    )
    chains = struct.pack("<10i", -3, -2, *range(3, 10), -2)
    entries = entry("Root Entry", 5, 1, -2, 0) + entry("Workbook", 2, -1, 2, 4096)
    path.write_bytes(head.ljust(512, b"\xff") + chains.ljust(512, b"\xff") + entries.ljust(512, b"\0") + stream)
    return path


def test_an_xls_workbook_is_read_like_a_modern_one(tmp_path):
    sites = [["Survey of 2021"], list(TABLE), ["007", 1234.5, 3, "forêt "], ["7", 980.25, None, "None"]]
    path = legacy_workbook(tmp_path / "a.xls", _lists=[["n"], [1]], sites=[*sites, ["A2", 1502, 0, "marsh"]])
    assert_frame_equal(isdm.read(path), TABLE)
    assert isdm.read(path, sheet=0).to_dict("list") == {"n": [1]}


def test_dates_truths_and_errors_in_an_xls_workbook_are_not_taken_for_numbers(tmp_path):
    days = [datetime(2021, 5, 3), datetime(2021, 6, 1)]
    rows = [["day", "seen", "n"], [days[0], True, 4], [days[1], False, b"\x07"]]
    table = isdm.read(legacy_workbook(tmp_path / "a.xls", visits=rows))
    assert table.to_dict("list") == {"day": days, "seen": [True, False], "n": ["4", "#DIV/0!"]}
    assert table["seen"].dtype == bool


def test_durations_and_times_in_an_xls_workbook_are_not_taken_for_dates(tmp_path):
    rows = [["effort", "start"], [timedelta(minutes=90), time(6)], [timedelta(hours=26), time(7)]]
    table = isdm.read(legacy_workbook(tmp_path / "a.xls", visits=rows))
    assert table["effort"].dt.total_seconds().tolist() == [5400, 93600] and table["start"][0] == time(6)


POINTS = gpd.GeoDataFrame(TABLE, geometry=shapely.points([[5e5, 4.3e6], [5.1e5, 4.3e6], [5e5, 4.4e6]]), crs=32614)


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.geojson", "a.parquet", "a.zip", "data/a.zip"])
def test_a_layer_is_the_same_in_every_format(tmp_path, name):
    path = tmp_path / name.rpartition("/")[2]
    if name.endswith(".zip"):
        POINTS.to_file(tmp_path / "a.shp")
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr("__MACOSX/._a.shp", "shadow")
            archive.writestr("readme.txt", "notes")
            for suffix in ("shp", "shx", "dbf", "prj", "cpg"):
                archive.write(tmp_path / f"a.{suffix}", name.replace("zip", suffix))
    else:
        (POINTS.to_parquet if name.endswith("parquet") else POINTS.to_file)(path)
    table = isdm.read(path)
    assert_frame_equal(pd.DataFrame(table), pd.DataFrame(POINTS))
    assert table.crs == POINTS.crs


def test_several_layers_need_a_choice(tmp_path):
    POINTS.to_file(tmp_path / "a.gpkg", layer="all")
    POINTS[:1].to_file(tmp_path / "a.gpkg", layer="first")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("x/all.geojson", POINTS.to_json())
        archive.writestr("x/first.geojson", POINTS[:1].to_json())
    for name in ("a.gpkg", "a.zip"):
        with pytest.raises(isdm.InputError, match="all.*first.*layer="):
            isdm.read(tmp_path / name)
        assert len(isdm.read(tmp_path / name, layer="first")) == 1


def test_geojson_may_be_utf16_and_in_an_unstated_projection(tmp_path):
    layer = json.loads(POINTS.to_json())
    del layer["crs"]
    (tmp_path / "a.geojson").write_text(json.dumps(layer, ensure_ascii=False), "utf-16")
    table = isdm.read(tmp_path / "a.geojson", crs=32614)
    assert table["habitat"][0] == "forêt" and table.crs == POINTS.crs


def test_parquet_keeps_a_key_that_was_the_index(tmp_path):
    TABLE.set_index("site").to_parquet(tmp_path / "a.parquet")
    assert_frame_equal(isdm.read(tmp_path / "a.parquet"), TABLE)


def test_names_match_whatever_their_case_and_punctuation():
    table = POINTS.rename(columns={"site": "Sample.Label "})
    matched = matching(table, ["sample_label", "COUNT", "count", "Geometry", "absent", None, 25])
    assert list(matched) == ["sample_label", "east", "count", "habitat", "Geometry", "COUNT"]
    assert matched.geometry.x[0] == 5e5 and matched.crs == POINTS.crs and "Sample.Label " in table
    with pytest.raises(isdm.InputError, match="'Count' and 'COUNT'"):
        matching(pd.DataFrame(columns=["Count", "COUNT"]), ["count"])


def test_later_edits_do_not_reach_a_table_that_was_taken():
    mine = POINTS.copy()
    taken = as_table(mine)
    mine.loc[0, ["count", "geometry"]] = [99, shapely.Point(0, 0)]
    assert taken.equals(POINTS)


@pytest.mark.parametrize(
    "suffix", ["xlsx", "xls", "parquet", "gpkg", "shp", "geojson", "zip", "gz", "tif", "asc", "nc"]
)
def test_a_file_that_is_not_what_its_name_says_is_an_input_error(tmp_path, suffix):
    (path := tmp_path / f"a.{suffix}").write_bytes(b"PK\x03\x04 cut short")
    with pytest.raises(isdm.InputError, match="cannot read"):
        isdm.Region(covariates={"depth": path})


def test_parquet_keeps_every_level_of_its_index_but_row_numbers(tmp_path):
    TABLE.set_index("site", append=True).to_parquet(path := tmp_path / "a.parquet")
    assert_frame_equal(isdm.read(path), TABLE)
    TABLE.set_index("site", drop=False).set_index("east", append=True).to_parquet(path)
    assert_frame_equal(isdm.read(path), TABLE, check_like=True)
    TABLE.set_index("site").rename_axis(None).to_parquet(path)
    assert isdm.read(path)["Unnamed: 0"].tolist() == ["007", "7", "A2"]


def test_a_geopackages_named_primary_key_is_a_column(tmp_path):
    POINTS.assign(plot=[4, 20, 31]).to_file(tmp_path / "a.gpkg", FID="plot")
    table = isdm.read(tmp_path / "a.gpkg")
    assert table["plot"].tolist() == [4, 20, 31] and table.crs == POINTS.crs
    assert as_table(tmp_path / "a.gpkg").attrs["primary_key"] == "plot"


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "parquet", "csv"])
def test_long_keys_with_gaps_keep_their_digits(tmp_path, suffix):
    keys, path = [*range(1, 150), 2**53 + 1, None], tmp_path / f"a.{suffix}"
    table = pd.DataFrame({"n": 1, "key": pd.array(keys, dtype="Int64")})
    if suffix == "csv":
        table.to_csv(path, index=False)
    elif suffix == "parquet":
        parquet.write_table(pyarrow.table({"key": keys}), path)
    else:
        gpd.GeoDataFrame(table, geometry=[shapely.Point(3, 50)] * len(keys), crs=4326).to_file(path)
    found = isdm.read(path)["key"]
    assert int(found[149]) == 2**53 + 1 and found.isna().sum() == 1


def rewritten(path, *changes):
    """A copy of a workbook, with each pattern replaced in its XML."""
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(copy := path.with_name("copy.xlsx"), "w") as new:
        for name in old.namelist():
            text = old.read(name).decode()
            for pattern, replacement in changes:
                text = re.sub(pattern, replacement, text)
            new.writestr(name, text)
    return copy


def test_a_workbooks_long_keys_with_gaps_keep_their_digits(tmp_path):
    path = workbook(tmp_path / "a.xlsx", sites=[["key", "n"], [777, 1], [None, 2]])
    assert int(isdm.read(rewritten(path, ("<v>777<", f"<v>{2**53 + 1}<")))["key"][0]) == 2**53 + 1


def test_placeholder_results_are_refused_and_calculated_zeros_are_not(tmp_path):
    path = workbook(tmp_path / "a.xlsx", sites=[["site", "m", "n"], ["a", 0, "=B2*2"], ["b", 4, "=B3*2"]])
    zeros = ("</f><v ?(/>|></v>)", "</f><v>0</v>")
    with pytest.raises(isdm.InputError, match="C2.*never been calculated"):
        isdm.read(rewritten(path, zeros))
    assert isdm.read(rewritten(path, zeros, (r"3\*2</f><v>0", "3*2</f><v>8")))["n"].tolist() == [0, 8]
    assert isdm.read(rewritten(path, zeros, ('fullCalcOnLoad="1"', "")))["n"].tolist() == [0, 0]


def test_durations_times_and_dates_in_a_workbook_come_as_such(tmp_path):
    rows = [[timedelta(minutes=90), time(6, 30), datetime(2021, 5, 3)], [timedelta(hours=26), time(7), "NA"]]
    table = isdm.read(workbook(tmp_path / "a.xlsx", visits=[["effort", "start", "day"], *rows, ["NA", time(8), None]]))
    assert table["effort"].dt.total_seconds().tolist()[:2] == [5400, 93600]
    assert table["start"][0] == time(6, 30) and table["day"].dt.day[0] == 3


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("system", [-1, 0, 99999, 'LOCAL_CS["Unknown",UNIT["metre",1]]'])
def test_an_undefined_crs_is_no_crs(tmp_path, system):
    path = tmp_path / ("a.shp" if isinstance(system, str) else "a.gpkg")
    POINTS.set_crs(None, allow_override=True).to_file(path)
    if isinstance(system, str):
        path.with_suffix(".prj").write_text(system)
    else:
        with closing(sqlite3.connect(path)) as database, database:
            database.execute("update gpkg_geometry_columns set srs_id = ?", [system])
    assert isdm.read(path).crs is None and isdm.read(path, crs=32614).crs == POINTS.crs
