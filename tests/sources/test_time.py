"""Sources through time, against the same likelihoods written with no time."""

import datetime
import pickle
from dataclasses import replace

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
import shapely
from catalogue import INTENSITY, study
from hypothesis import given
from hypothesis import strategies as st
from isdm_core.io.times import Spans
from isdm_core.space import quadrature
from isdm_core.space.periods import Periods
from isdm_core.space.timing import Timing
from scenes import ELEVATION, ORIGIN, blocks, lines, region, sites
from scipy import stats

pytestmark = pytest.mark.filterwarnings("ignore::isdm_core.FitWarning", "ignore::isdm_core.InputWarning")

FEW = ("lines", "exact points", "bands", "normal error", "captures", "counts", "wide visits", "long visits")
FEW += ("gamma hauls", "declarations", "presence-absence")
TREND = {"intensity.period": 0.3}


def loglik(model, params):
    return model.fit(fixed={name: params[name] for name in model.parameters}).loglik


def filled(kind):
    model, params = study(kind)
    return model.simulate(params, seed=1).sources["survey"], params


def dated(source, time):
    return replace(source, **source.tables, time=time)


@pytest.mark.parametrize("kind", FEW)
def test_a_source_that_spans_periods_sees_their_mean(kind):
    source, params = filled(kind)
    timed = isdm.IntensityModel({"survey": dated(source, (1, 3))}, "~ elevation + period", region=region())
    plain = isdm.IntensityModel({"survey": source}, "~ elevation", region=region())
    mean = {"intensity.Intercept": INTENSITY["intensity.Intercept"] + np.log(np.exp(0.3 * np.arange(1, 4)).mean())}
    assert loglik(timed, params | TREND) == pytest.approx(loglik(plain, params | mean), abs=1e-6)


@pytest.mark.parametrize("kind", FEW)
def test_a_row_with_one_period_sees_that_one_and_is_simulated_there(kind):
    source, params = filled(kind)
    name, table = next(iter(source.tables.items()))
    year = 1 + (table["site"] if "site" in table else np.arange(len(table))) % 3
    source = replace(source, **source.tables | {name: table.assign(year=year)})
    timed = isdm.IntensityModel({"survey": dated(source, "year")}, "~ elevation + period", region=region())
    plain = isdm.IntensityModel({"survey": source}, "~ elevation + year", region=region())
    assert loglik(timed, params | TREND) == pytest.approx(loglik(plain, params | {"intensity.year": 0.3}), abs=1e-6)

    known = {name: value for name, value in params.items() if name in timed.parameters}
    fit = timed.simulate(known | TREND, seed=2).fit(fixed=known)
    assert fit.params["estimate"]["intensity.period"] == pytest.approx(
        0.3, abs=4 * fit.params["se"]["intensity.period"]
    )
    assert sorted(fit.residuals()["period"].unique()) == [1, 2, 3]


def test_dates_weigh_the_periods_by_their_days():
    table = sites(3, count=[4, 0, 7], start=["2019-12-22", "2020-02-01", "2020-03-31"])
    table["end"] = ["2020-01-30", "2020-02-01", "2020-07-01"]
    source = isdm.Counts(table, time=("start", "end"), bias="~ 0", area=1)
    model = isdm.IntensityModel({"a": source}, "~ 0 + C(period)", periods="quarter")
    assert model.periods == ["2019Q4", "2020Q1", "2020Q2", "2020Q3"]
    rates = np.array([1.0, 2.0, 5.0, 11.0])
    means = np.array([[10, 30, 0, 0], [0, 1, 0, 0], [0, 1, 91, 1]]) @ rates / [40, 1, 93]
    params = {f"intensity.C(period)[{label}]": np.log(rate) for label, rate in zip(model.periods, rates, strict=True)}
    assert loglik(model, params) == pytest.approx(stats.poisson.logpmf([4, 0, 7], means).sum())


@given(st.integers(-4000, 25_000), st.integers(0, 900), st.sampled_from(["year", "quarter", "month", "week", "day"]))
def test_a_span_is_shared_among_periods_as_its_days_are(first, length, unit):
    spans = Spans(np.array([first]), np.array([first + length]), "day")
    timing = Timing.of(periods := Periods.held_by(unit, [spans]), spans)
    days = pd.to_datetime(np.arange(first, first + length + 1), unit="D").to_period(unit[0].upper())
    assert timing.shares.toarray()[0] == pytest.approx(days.value_counts(normalize=True).sort_index().to_numpy())
    assert Periods.listed(periods.labels) == periods


def test_a_year_beside_shorter_periods_spans_them():
    sources = {
        "atlas": isdm.Counts(sites(4, count=1), time=2021),
        "lists": isdm.Counts(sites(4, count=1), time=datetime.date(2022, 2, 3)),
    }
    model = isdm.IntensityModel(sources, periods="quarter")
    assert model.periods == ["2021Q1", "2021Q2", "2021Q3", "2021Q4", "2022Q1"]
    assert isdm.IntensityModel(sources).periods == [2021, 2022]
    assert pickle.loads(pickle.dumps(model)).periods == model.periods


def test_a_shape_is_cut_once_however_many_periods_revisit_it(monkeypatch):
    cut, counts = quadrature._nodes, []
    monkeypatch.setattr(
        quadrature, "_nodes", lambda supports, *rest: counts.append(len(supports)) or cut(supports, *rest)
    )
    table = pd.concat([blocks(4, count=1, start=year, end=year + 2) for year in range(2001, 2011)], ignore_index=True)
    isdm.IntensityModel({"a": isdm.Counts(table, time=("start", "end"))}, "~ elevation + period", region=region())
    assert counts == [16]


def test_declarations_take_a_time_for_each_position():
    source, params = filled("declarations")
    positions = source.places.assign(year=1 + np.arange(len(source.places)) // 150 % 3)
    source = replace(source, declarations=source.table, positions=positions)
    timed = isdm.IntensityModel({"survey": dated(source, "year")}, "~ elevation + period", region=region())
    plain = isdm.IntensityModel({"survey": source}, "~ elevation + year", region=region())
    assert loglik(timed, params | TREND) == pytest.approx(loglik(plain, params | {"intensity.year": 0.3}), abs=1e-6)
    assert set(timed.fit().residuals()["period"]) == {"1 to 3"}


def test_a_transect_and_a_site_count_anew_in_each_period():
    flat = pd.DataFrame({"line": ["a", "a", "a", "b"], "year": [2001, 2001, 2002, 2001], "distance": [5, 20, 9, None]})
    options = {"on": "line", "truncation": 50, "length": 1000, "time": "year"}
    walks = flat.drop(columns="distance").drop_duplicates()
    for source in (isdm.DistanceSampling(flat, **options), isdm.DistanceSampling(walks, flat.dropna(), **options)):
        table = isdm.IntensityModel({"a": source}, "~ C(period)").fit().residuals()
        assert list(zip(table.index, table["period"], table["observed"], strict=True)) == [
            ("a", 2001, 2),
            ("a", 2002, 1),
            ("b", 2001, 0),
        ]
    visits = pd.DataFrame({"plot": "p", "date": ["2001-05-01", "2001-06-01", "2002-05-01"], "detected": [1, 1, 0]})
    fit = isdm.IntensityModel({"a": isdm.RepeatVisits(visits, site="plot", time="date", area=1)}).fit()
    assert fit.residuals()["observed"].tolist() == [2, 0]
    assert fit.occupancy("a").index.tolist() == [(2001, "p"), (2002, "p")]


def test_records_are_integrated_over_periods_that_have_none():
    records = sites(30, year=np.repeat([2001, 2004], [20, 10]))
    model = isdm.IntensityModel(
        {"a": isdm.PresenceOnly(records, time="year", bias="~ 0")}, "~ elevation + I(period - 2001)", region=region()
    )
    assert model.periods == [2001, 2002, 2003, 2004]
    params = {"intensity.Intercept": -12.0, "intensity.elevation": 0.5, "intensity.I(period - 2001)": -0.2}
    at_records = -12 + 0.5 * ELEVATION(shapely.get_coordinates(records.geometry)) - 0.2 * (records["year"] - 2001)
    whole = (
        np.exp(-12) * ELEVATION.integral(shapely.box(*ORIGIN, *ORIGIN + 2000), 0.5) * np.exp(-0.2 * np.arange(4)).sum()
    )
    assert loglik(model, params) == pytest.approx(at_records.sum() - whole)

    simulated = model.simulate(params | {"intensity.Intercept": -8.0}, seed=0)
    drawn, expected = simulated.sources["a"].table["year"].value_counts().sort_index(), simulated.truth.total
    assert (np.abs(drawn - expected) < 4 * np.sqrt(expected)).all()
    assert simulated.fit().abundance()["estimate"].sum() == pytest.approx(drawn.sum(), rel=1e-5)


def test_a_search_that_ends_within_a_period_counts_that_part():
    records = sites(30, date=np.repeat(["2001-03-01", "2002-02-01"], [20, 10]))
    source = isdm.PresenceOnly(records, time="date", bias="~ 0", span=("2001-01-01", "2002-03-14"))
    totals = isdm.IntensityModel({"a": source}, "~ C(period)", region=region()).fit().abundance()
    assert totals["estimate"].tolist() == pytest.approx([20, 10 * 365 / 73], rel=1e-5)
    with pytest.raises(isdm.InputError, match="outside span"):
        isdm.IntensityModel({"a": replace(source, span=(2002, 2003))}, region=region())


def test_rows_that_were_not_surveyed_need_no_time_and_add_no_period():
    table = sites(4, count=[1, 2, 0, 0], hours=[1, 1, 0, 0], year=[2001, 2002, 2003, None])
    assert isdm.IntensityModel({"a": isdm.Counts(table, effort="hours", time="year")}).periods == [2001, 2002]
    walks = lines(4, times=[1, 1, 0, 0], year=[2001, 2002, 2003, None], near=[1, 1, 0, 0])
    source = isdm.DistanceSampling(walks, counts=["near"], breaks=[0, 50], key="uniform", effort="times", time="year")
    assert isdm.IntensityModel({"a": source}).periods == [2001, 2002]


COUNTS = sites(4, count=1, year=[2001, 2002, 2002, 2004], end=[2001, 2001, 2003, 2004], visit=[1, 2, 3, 4])


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        ([("year", "end")], {}, "a: time: .*before.* row 1"),
        ([(2005, 2001)], {}, "before"),
        (["year", None], {}, "b: it has no time, but 'a' has one"),
        (["yaer"], {}, "no column 'yaer'. Did you mean 'year'"),
        (["visit", "2020-05-31"], {}, "a: .*neither years nor dates"),
        (["visit"], {"periods": "month"}, "neither years nor dates"),
        ([None], {"periods": "year"}, "no source has a time"),
        (["year"], {"periods": "yearly"}, "Did you mean 'year'"),
        (["year"], {"periods": [2001, 2002]}, "rows in 2004, which periods does not list"),
        (["year"], {"periods": 5}, "periods must be"),
        ([(1900, 2020)], {"periods": "day"}, "limit of 10,000 periods"),
        (["year"], {"periods": range(2001, 2005), "formula": "~ C(period)"}, "no survey covers the period 2003"),
        ([None], {"formula": "~ C(period)"}, "Give each source its time"),
        ([None], {"field": isdm.Matern(time="iid")}, "needs a model with periods"),
        (["year"], {"periods": "day", "field": isdm.CAR(10, time="ar1")}, "too large for its periods"),
    ],
)
def test_faults_of_time_are_named(times, options, message):
    sources = {name: isdm.Counts(COUNTS, time=time) for name, time in zip("ab", times, strict=False)}
    with pytest.raises(isdm.InputError, match=message):
        isdm.IntensityModel(sources, region=region(), **options)


@pytest.mark.parametrize("time", [2020.5, True, [2001, 2002, 2003], range(2001, 2003), {"start": 1}])
def test_a_time_that_is_neither_a_column_nor_a_moment_is_refused_at_once(time):
    with pytest.raises(isdm.InputError, match="time must be"):
        isdm.Counts(COUNTS, time=time)


def test_a_flat_file_counts_each_dated_walk():
    flat = pd.DataFrame({"line": "a", "date": ["2001-05-01", "2002-05-01", "2002-06-01", "2002-07-01"], "distance": 9})
    source = isdm.DistanceSampling(flat, on="line", truncation=50, length=1000, key="uniform", time="date")
    with pytest.warns(isdm.InputWarning, match="separate surveys of its whole length, 4 in all"):
        model = isdm.IntensityModel({"a": source}, "~ C(period)")
    assert model.fit().index("km2")["estimate"].tolist() == pytest.approx([10, 10], rel=1e-4)


def test_a_sighting_from_another_year_than_its_transect_is_doubted():
    walks, seen = lines(2, year=2001), pd.DataFrame({"transect": [0, 1], "year": [2001, 2002], "distance": 5})
    with pytest.warns(isdm.InputWarning, match="row 1 of the sightings is in another period"):
        isdm.IntensityModel({"a": isdm.DistanceSampling(walks, seen, on="transect", truncation=50, time="year")})


def test_the_search_is_that_of_the_records_that_are_kept():
    records = sites(6, year=[1950, 1990, 2001, 2002, 2003, 2003], present=[0, 1, 1, 1, 1, 1])
    records.loc[1, "geometry"] = shapely.Point(*ORIGIN - 50)
    with pytest.warns(isdm.InputWarning, match="how much people recorded"):
        model = isdm.IntensityModel(
            {"a": isdm.PresenceOnly(records, time="year", outside="drop")}, "~ period", region=region()
        )
    assert model.periods == [2001, 2002, 2003]


def test_a_seasonal_search_is_of_the_listed_periods():
    records = sites(30, date=np.repeat(["2001-05-01", "2002-05-20"], [20, 10]))
    source = isdm.PresenceOnly(records, time="date", bias="~ 0")
    model = isdm.IntensityModel({"a": source}, region=region(), periods=["2001Q2", "2002Q2"])
    assert model.fit().abundance()["estimate"].tolist() == pytest.approx([15, 15], rel=1e-5)
    with pytest.raises(isdm.InputError, match="outside span"):
        isdm.IntensityModel({"a": replace(source, span=("2001-10-01", "2002-12-31"))}, region=region())


def test_a_period_far_from_the_rest_is_doubted():
    with pytest.warns(isdm.InputWarning, match="jump from 2013 to 2105"):
        isdm.IntensityModel({"a": isdm.Counts(sites(4, count=1, year=[2011, 2012, 2013, 2105]), time="year")})


def test_dated_records_are_summed_by_block_and_period():
    records = sites(
        40, count=np.arange(40), date=np.resize(["2020-02-01", "2020-03-31", "2021-01-01", "2020-12-31"], 40)
    )
    summed = isdm.sum_into_blocks(records, blocks(2), "count", time="date", periods="quarter")
    assert summed.groupby("period")["count"].sum().to_dict() == {"2020Q1": 370, "2020Q4": 210, "2021Q1": 200}
    whole = isdm.sum_into_blocks(records, blocks(2), "count")["count"]
    assert summed["count"].to_numpy().reshape(3, 4).sum(axis=0).tolist() == whole.tolist()
