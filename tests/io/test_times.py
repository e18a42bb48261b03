"""Times, as people save them, give the same spans or a message."""

import datetime

import geopandas as gpd
import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from isdm_core.io.times import spans_in
from isdm_core.saving.tables import pack_table, unpack_table
from isdm_core.space.periods import Periods

DATES = ["2019-12-31", "2020-01-02", "2020-05-31"]


def column(cells, name="date", **options):
    return pd.Series(cells, name=name, **options).set_axis(range(1, len(cells) + 1))


def read(start, end=None):
    """Each row's span, in words."""
    spans = spans_in(column(start), None if end is None else column(end, "end"))
    first, last = (each if spans.unit is None else each.astype("M8[D]") for each in (spans.first, spans.last))
    return [str(a) if a == b else f"{a}/{b}" for a, b in zip(first, last, strict=True)], spans.unit


FORMATS = [
    *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d-%m-%y", "%m/%d/%y"),
    *("%d %B %Y", "%d-%b-%y", "%b %d, %Y", "%A, %B %d, %Y", "%d%b%Y", "%Y-%b-%d", "%Y年%m月%d日", "%G-W%V-%u"),
    *("%Y-%m-%dT%H:%M:%SZ", "%Y-%m-%d %H:%M:%S.%f-09:00", "%Y%m%dT%H%M%S", "%m/%d/%Y %I:%M %p", "%Y%m%d%H%M"),
    *("%a %b %d %H:%M:%S %Y", " %d/%m/%Y %H:%M ", "%Y-%m-%d %H:%M:%S UTC"),
]


@settings(max_examples=8)
@given(st.lists(st.datetimes(datetime.datetime(1950, 1, 1), datetime.datetime(2025, 12, 31)), max_size=6))
def test_every_format_gives_the_dates_as_written(moments):
    moments = [*moments, datetime.datetime(1999, 5, 31, 23, 30)]
    for form in FORMATS:
        assert read([each.strftime(form) for each in moments]) == ([str(each.date()) for each in moments], "day"), form


def test_every_type_of_column_gives_the_local_dates():
    late = pd.Series(pd.to_datetime(DATES) + pd.Timedelta("23h"))
    serials = [43830, 43832, 43982]
    for cells in (
        late,
        late.dt.tz_localize("America/Anchorage"),
        late.dt.tz_localize("America/Anchorage").convert_dtypes(dtype_backend="pyarrow"),
        late.dt.date,
        late.dt.date.astype("date32[pyarrow]"),
        late.dt.to_period("D"),
        late.astype("category"),
        pd.Categorical(DATES, [*DATES, "unused"]),
        pd.Series([np.datetime64(DATES[0]), late[1], "31 May 2020"], dtype=object),
        ["2019-12-31T23:00-09:00", "2020-01-02T00:30+13:00", "2020-05-31"],
        [20191231, 20200102, 20200531],
        serials,
        np.add(serials, 0.99),
        ["43830", "2/1/2020", "31/5/2020"],
    ):
        assert read(cells) == (DATES, "day")
    assert "Excel" in spans_in(column(serials)).note
    same_moment = [pd.Timestamp("2019-12-31T23:00-01:00"), pd.Timestamp("2020-01-01T00:00Z")]
    assert read(pd.Series(same_moment, dtype=object))[0] == ["2019-12-31", "2020-01-01"]


@pytest.mark.parametrize(
    ("cells", "spans", "unit"),
    [
        ([2019.0, 2020.0], ["2019", "2020"], None),
        (["-1", " 07", "3.0"], ["-1", "7", "3"], None),
        ([1, 400, 1200, 1900], ["1", "400", "1200", "1900"], None),
        (["2001-2005", "2001–2005", "2001/2005", "2001 to 2005", "2007"], ["2001/2005"] * 4 + ["2007"], None),
        (["2020Q1", "2020-Q1", "Q1 2020", pd.Period("2020Q1")], ["2020-01-01/2020-03-31"] * 4, "quarter"),
        (["2020-02", "Feb 2020", "02/2020", "202002", pd.Period("2020-02")], ["2020-02-01/2020-02-29"] * 5, "month"),
        (["2020-W07", pd.Period("2020-02-12", "W")], ["2020-02-10/2020-02-16"] * 2, "week"),
        ([pd.Period("2020Q1", "Q-MAR")], ["2019-04-01/2019-06-30"], "day"),
        (["2019", "2019-05", "2019-05-31"], ["2019-01-01/2019-12-31", "2019-05-01/2019-05-31", "2019-05-31"], "day"),
        (["2019-05-01/2019-06-30", "2019-05-01/06-30"], ["2019-05-01/2019-06-30"] * 2, "day"),
        (["2019-05-01T13:00Z/2019-06-30T10:00Z"], ["2019-05-01/2019-06-30"], "day"),
        (["2019-05-01T09:00+02:00/2019-05-01T08:00Z", "2019-05-01T09:30/15:30"], ["2019-05-01"] * 2, "day"),
        (["01/01/2020", "02/02/2020"], ["2020-01-01", "2020-02-02"], "day"),
    ],
)  # fmt: skip
def test_numbers_periods_and_ranges(cells, spans, unit):
    assert read(cells) == (spans, unit)


@given(
    st.sampled_from(["year", "quarter", "month", "week", "day"]),
    st.dates(datetime.date(1800, 1, 1), datetime.date(2150, 1, 1)),
)
def test_every_label_of_a_period_reads_back(unit, date):
    periods = Periods.held_by(unit, [spans_in(column([date]), column([date + datetime.timedelta(40)]))])
    assert Periods.listed(periods.labels) == periods


HALF_CONVERTED = [f"2020-0{month}-05" for month in range(1, 7)] + [f"{day}/05/2020" for day in range(13, 19)]


@pytest.mark.parametrize(
    ("cells", "message", "rows"),
    [
        (["01/02/2020", "03/03/2020"], "day and month are ambiguous.*'01/02/2020' in row 1.*year first", [1]),
        (["31/05/2020", "30/05/2020", "05/31/2020"], "ambiguous.*row 3, with the month first", [3]),
        (HALF_CONVERTED, "ambiguous.*spreadsheet", [1, 2, 3, 4, 5, 6]),
        (["20-05-31", "20-06-01"], "first or last", [1, 2]),
        (["2020-05-31", None, " "], "'date' is empty in rows 2 and 3", [2, 3]),
        ([2020, np.nan], "empty in row 2", [2]),
        (pd.to_datetime(["2020-05-31", None]), "empty in row 2", [2]),
        (["2019-02-29", "2020-02-29"], "'2019-02-29' in row 1, which is not in the calendar", [1]),
        (["31/04/2020", "01/04/2020"], "not in the calendar", [1]),
        ([20200531, 20201331], "not in the calendar", [2]),
        (["2020-05-31 25:00", "spring", "May-20"], "cannot be read as a time", [1, 2, 3]),
        ([True, False], "cannot be read as a time", [1, 2]),
        ([2019, 2019.5], "decimal year", [2]),
        ([2001, 20001, 2002], "'20001' in row 2.*years", [2]),
        ([2001, 201, 2002], "'201' in row 2.*years", [2]),
        ([43830, 0, 43832], "'0' in row 2.*Excel", [2]),
        ([20191, 20192, 20201], "quarters", [1, 2, 3]),
        ([1590883200], "too large", [1]),
        (np.float32([20200531]), "single precision", [1]),
        (["2010-11", "2011-12"], "seasons", [1, 2]),
        (["2005-2001", "2001-2005"], "end is before its start", [1]),
        (["2019-05-01T12:00/2019-05-01T10:00"], "end is before its start", [1]),
    ],
)
def test_a_fault_names_its_cells(cells, message, rows):
    with pytest.raises(isdm.InputError, match=message) as caught:
        read(cells)
    assert (caught.value.cells.columns, list(caught.value.cells.rows)) == (["date"], rows)


def test_a_pair_is_read_together():
    assert read(["01/02/2020"], ["13/02/2020"])[0] == ["2020-02-01/2020-02-13"]
    assert read([2019], ["2020-02"])[0] == ["2019-01-01/2020-02-29"]
    assert read([2001, 2003], [2005])[0] == ["2001/2005", "2003/2005"]
    assert read(["2020-05-31 14:00"], pd.to_datetime(["2020-05-31"]))[0] == ["2020-05-31"]
    assert read(["2020-11-01T01:50-04:00"], ["2020-11-01T01:10-05:00"])[0] == ["2020-11-01"]
    assert read(["5/31/2020 11:00 AM"], ["5/31/2020 1:00 PM"])[0] == ["2020-05-31"]
    for start, end in (
        (2005, 2001),
        ("2020-05-31 14:00:00", "2020-05-31 09:59:00"),
        (pd.Timestamp("2020-05-31 14:00"), "31/05/2020 9:00"),
        (43830.6, 43830.5),
    ):
        with pytest.raises(isdm.InputError, match=r"end is before the start in row 1: column 'date'.*column 'end'"):
            read([start], [end])
    with pytest.raises(isdm.InputError, match=r"'end' holds '3' in row 1.*compared with dates.*column 'date'"):
        read(["2020-05-31"], [3])


def test_a_message_about_an_argument_names_no_row():
    with pytest.raises(isdm.InputError, match=r"^'time' holds 'spring', which"):
        spans_in(pd.Series(["spring"], dtype=object, name="time"))
    with pytest.raises(isdm.InputError, match=r"^'periods' holds '201', which"):
        Periods.listed([2019, 2020, 201])


@pytest.mark.filterwarnings(
    "ignore:.*(created as|DateTime).*field:RuntimeWarning", "ignore:(Field .* create|Non-conformant):RuntimeWarning"
)
@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "gpkg", "shp", "geojson"])
def test_dates_survive_the_readers(suffix, tmp_path):
    late = pd.Series(pd.to_datetime(DATES) + pd.Timedelta("23h"))
    table = pd.DataFrame({"moment": late, "day": late.dt.date, "packed": late.dt.strftime("%Y%m%d").astype(int)})
    table["dotted"], table["serial"] = late.dt.strftime("%d.%m.%Y"), [43830.5, 43832.25, 43982]
    table["offsets"] = ["2019-12-31T23:00:00-09:00", "2020-01-02T00:30:00+13:00", "2020-05-31T23:00:00-08:00"]
    path = tmp_path / f"dates.{suffix}"
    if suffix == "xlsx":
        table["mixed"] = pd.Series([late[0], "2 Jan 2020", 43982], dtype=object)
        table["numbers"] = pd.Series([late[0], late[1], 43982], dtype=object)
        table.to_excel(path, index=False)
    else:
        table["zoned"] = late.dt.tz_localize("America/Anchorage")
        if suffix in ("csv", "parquet"):
            getattr(table, f"to_{suffix}")(path, index=False)
        else:
            gpd.GeoDataFrame(table, geometry=gpd.points_from_xy([0, 1, 2], [0, 1, 2]), crs=4326).to_file(path)
    found = isdm.read(path)
    for name in table:
        assert read(found[name]) == read(unpack_table(pack_table(found))[name]) == (DATES, "day"), name


def test_dates_survive_saving():
    late = pd.Series(pd.to_datetime(DATES) + pd.Timedelta("23h"))
    columns = [late.dt.tz_localize(zone) for zone in ("America/Anchorage", "-09:00", "dateutil/Asia/Tokyo")]
    columns += [late.dt.to_period(unit) for unit in ("Y", "Y-JUN", "Q", "Q-MAR", "M", "W", "W-TUE", "D", "h")]
    columns += [each.astype(kind) for each in columns for kind in (object, "category")]
    columns.append(late.dt.date.astype("date32[pyarrow]"))
    for cells in columns:
        assert read(unpack_table(pack_table(cells.to_frame("date")))["date"]) == read(cells), cells.dtype


def test_gbifs_dates_of_any_precision_survive_its_reader(tmp_path):
    dates = ["2019", "2019-05", "2019-05-31T23:30-08:00", "2019-05-01/2019-06-30"]
    table = pd.DataFrame({"gbifID": range(1, 5), "species": "Catharus fuscescens", "eventDate": dates})
    table = table.assign(decimalLongitude=[1.1, 2.2, 3.3, 4.4], decimalLatitude=50.5, occurrenceStatus="PRESENT")
    table.to_csv(tmp_path / "gbif.csv", sep="\t", index=False)
    assert read(isdm.read_gbif(tmp_path / "gbif.csv")["eventDate"]) == read(dates)
