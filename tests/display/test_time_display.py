"""Figures, words and map files of fits through time."""

import html
import re

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from isdm_core.display.style import BLUE, ORANGE
from isdm_core.display.time_wording import series_rows
from matplotlib import colors, dates, pyplot
from pytest import approx
from scenes import Raster, blocks, sites

pytestmark = pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")

SLOPE = Raster(np.tile(np.linspace(-1, 1, 6), (6, 1)), 2000 / 6)
PERIODS = [2001, 2002, 2003, 2006, 2007]


def counts(times):
    """Counts that fall in the west and rise in the east."""
    table = sites(240, when=np.resize(times, 240), step=np.resize(np.arange(len(times)), 240))
    east = SLOPE(table.get_coordinates().to_numpy())
    table["count"] = np.random.default_rng(0).poisson(np.exp(2 + table["step"] * (0.3 * east - 0.2)))
    return {"plots": isdm.Counts(table, area=100, bias="~ 0", time="when")}


def fitted(times, formula, **options):
    return isdm.IntensityModel(
        counts(times), formula, region=isdm.Region(None, {"east": SLOPE.array()}), **options
    ).fit()


@pytest.fixture(scope="module")
def fit():
    return fitted(PERIODS[:-1], "~ east * I(period - 2001)", periods=PERIODS)


@pytest.fixture(autouse=True)
def closing_figures():
    yield
    pyplot.close("all")


def text_of_report(fit, folder):
    fit.report(folder / "report.html")
    body = (folder / "report.html").read_text("utf-8").partition("</style>")[2]
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", body)).split())


def points_of(axes, colour):
    return next(line.get_xydata() for line in axes.lines if line.get_color() == colour)


def test_the_index_marks_forecasts_and_draws_no_line_across_a_gap(fit):
    axes, index = fit.plot.index().axes[0], fit.index()["estimate"].reset_index().to_numpy()
    assert points_of(axes, BLUE) == approx(index[:4]) and points_of(axes, ORANGE) == approx(index[4:])
    segments = [segment[:, 0].tolist() for lines in axes.collections for segment in lines.get_segments()]
    assert [ends for ends in segments if ends[0] != ends[1]] == [[2001, 2002], [2002, 2003], [2006, 2007]]
    areas = blocks(2, name=list("abcd"))
    panels = fit.plot.index(areas).axes
    assert [each.get_title("left") for each in panels] == list("abcd")
    assert points_of(panels[1], BLUE)[:, 1] == approx(fit.abundance(areas)["estimate"].xs(1, level=1).to_numpy()[:4])


def test_maps_of_periods_share_a_scale_and_one_period_has_its_own_surveys(fit):
    panels = [axes for axes in fit.plot.map().axes if axes.images]
    assert [axes.get_title("left") for axes in panels] == ["2001", "2002", "2003", "2006", "2007*"]
    assert len({id(axes.images[0].norm) for axes in panels}) == 1
    assert panels[3].images[0].get_array().data == approx(fit.map(per="ha", period=2006)["mean"].to_numpy())
    estimate = fit.plot.map(period=2002).axes[0]
    assert estimate.get_title("left") == "Estimate for 2002" and len(estimate.collections[-1].get_offsets()) == 60


def test_too_many_periods_are_thinned_and_the_figure_says_so(monkeypatch, fit):
    monkeypatch.setattr("isdm_core.display.period_maps.MOST_PERIODS", 3)
    figure = fit.plot.map()
    assert [axes.get_title("left") for axes in figure.axes if axes.images] == ["2001", "2003", "2007*"]
    assert "3 of 5 years are shown" in figure.get_suptitle()


def test_the_change_is_centred_on_none_and_shows_where_it_is_clear(fit):
    ratio, verdict = (axes.images[0] for axes in fit.plot.change(2001, 2006).axes[:2])
    change = fit.change(2001, 2006)
    assert isinstance(ratio.norm, colors.LogNorm) and ratio.norm(1.0) == approx(0.5)
    assert ratio.get_array().data == approx(change["mean"].to_numpy())
    assert ((verdict.get_array() == -1) == (change["upper"] < 1).to_numpy()).all()
    assert verdict.get_array()[0, 0] == -1 and verdict.get_array()[0, -1] >= 0


def test_the_centre_and_the_residuals_are_drawn_by_period(fit):
    assert points_of(fit.plot.centre().axes[1], BLUE)[:, 1] == approx(fit.centre()["x"].to_numpy()[:4])
    means = fit.residuals().groupby("period")["residual"].mean().reset_index().to_numpy()
    assert points_of(fit.plot.residuals().axes[-1], ORANGE).astype(float) == approx(means)


def test_the_summary_and_the_report_give_the_trend_between_surveyed_periods(fit, tmp_path):
    ratio = fit.trend(end=2006).loc["ratio"]
    fall = "fell by {:.0%} (95% interval {:.0%} to {:.0%})".format(*1 - ratio[["estimate", "upper", "lower"]])
    report = text_of_report(fit, tmp_path)
    for text in (" ".join(str(fit).split()), fit._repr_html_(), report):
        assert f"Between 2001 and 2006, total abundance {fall}" in text
        assert "No survey covers 2007" in text and "2001 to 2006 (4)" in text
        assert f"{fit.index()['estimate'][2007]:,.0f}" in text
    assert "Where it rose and fell from 2001 to 2006" in report and "mean position" in report
    assert "cannot be shown" not in report


def test_large_totals_are_given_in_millions(fit):
    table = pd.DataFrame({"estimate": 3.019e9, "se": 2.3e8, "lower": 2.59e9, "upper": 3.5e9}, [2001])
    heading, row = series_rows(fit._fit.timeline, table, "Total")
    assert heading[1] == "Total, in millions" and row == ("2001", "3,019", "230", "2,590", "3,500")


def test_a_model_in_which_nothing_changes_says_that_it_has_no_trend(tmp_path, monkeypatch):
    monkeypatch.setattr("isdm_core.display.embedding.png", lambda figure: b"")
    still = isdm.IntensityModel(counts([2001, 2002])).fit()
    assert "There is no trend" in str(still) and "There is no trend" in text_of_report(still, tmp_path)
    with pytest.raises(isdm.InputError, match="nothing in this model can change"):
        still.plot.change()


def test_short_periods_with_no_region_give_density_on_an_axis_of_dates():
    fit = isdm.IntensityModel(counts(["2021-02-03", "2021-04-05"]), "~ C(period)", periods="month").fit()
    for axes in (fit.plot().axes[0], fit.plot.effects().axes[0]):
        x, y = points_of(axes, BLUE).T
        assert [str(dates.num2date(each).date()) for each in x] == ["2021-02-15", "2021-04-16"]
        assert y == approx(fit.index("ha")["estimate"].to_numpy()) and axes.get_ylabel() == "Density (per ha)"


def test_a_field_through_time_has_a_panel_for_each_period():
    fields = {"field": isdm.CAR(700), "yearly": isdm.CAR(like="field", time="iid")}
    region = isdm.Region(blocks(1))
    model = isdm.IntensityModel(counts([1, 2]), "~ (1 | period)", region=region, field=fields)
    fit = model.fit("laplace", fixed=dict.fromkeys(model.parameters, 0.5))
    panels = [axes for axes in fit.plot.fields().axes if axes.images]
    assert [axes.get_title("left") for axes in panels] == ["field", "", "1", "2"]
    assert panels[3].images[0].get_array().data == approx(fit.field_map("yearly", period=2)["mean"].to_numpy())
    assert fit.plot.fields("yearly", period=2).axes[0].get_title("left") == "yearly in 2"
    assert points_of(fit.plot.levels().axes[0], BLUE)[:, 1] == approx(fit.effects()["estimate"].to_numpy())
    with pytest.raises(isdm.InputError, match="Leave period out"):
        fit.plot.fields("field", period=1)


@pytest.mark.parametrize("kind", ["index", "change", "centre"])
def test_figures_of_time_need_a_model_with_time(kind):
    with pytest.raises(isdm.InputError, match="needs a model with time"):
        isdm.IntensityModel({"a": isdm.Counts(sites(5, count=1))}).fit().plot(kind)


def test_a_geotiff_has_a_band_for_each_statistic_and_period(fit, tmp_path):
    fit.save_map(tmp_path / "map.tif")
    with rasterio.open(tmp_path / "map.tif") as file:
        assert file.count == 20 and file.descriptions[4:7] == ("mean 2007", "sd 2001", "sd 2002")
        assert file.read(7) == approx(fit.map(period=2002)["sd"].to_numpy(), rel=1e-6)
    fit.save_map(tmp_path / "map.tif", period=2002)
    with rasterio.open(tmp_path / "map.tif") as file:
        assert file.descriptions == ("mean", "sd", "lower", "upper") and file.tags(1)["period"] == "2002"


@pytest.mark.parametrize(
    ("times", "unit", "bounds"),
    [
        ([2001, 2003], None, ["2003-01-01", "2004-01-01"]),
        (["2020-02-03", "2020-11-05"], "quarter", ["2020-10-01", "2021-01-01"]),
        (["2020-02-03", "2021-01-01"], "week", ["2020-12-28", "2021-01-04"]),
        ([1, 4], None, None),
    ],
)
def test_netcdf_keeps_the_periods_and_can_be_read_as_a_layer(times, unit, bounds, tmp_path):
    fit, path = fitted(times, "~ east + C(period)", periods=unit), tmp_path / "map.nc"
    fit.save_map(path)
    written, expected = xr.load_dataset(path), fit.map()["mean"]
    assert written["period"].to_numpy().tolist() == fit.model.periods
    assert written["mean"].to_numpy() == approx(expected.to_numpy())
    if bounds is None:
        assert "time" not in written
    else:
        assert pd.to_datetime(written["time_bounds"][1]).equals(pd.to_datetime(bounds))
    with rasterio.open(f"netcdf:{path}:mean") as file:
        assert file.read() == approx(expected.to_numpy()) and file.crs.to_epsg() == 32614
    region = isdm.Region(None, {"mean": path})
    again = isdm.IntensityModel(fit.model.sources, "~ log(mean)", region=region, periods=unit).fit()
    assert again.params["estimate"].tolist() == approx([0, 1], abs=1e-4)


def test_a_column_that_is_the_period_is_drawn_as_time_too():
    fit = isdm.IntensityModel(counts([2001, 2002, 2005]), "~ 0 + C(when)").fit()
    assert points_of(fit.plot.effects().axes[0], BLUE)[:, 0].tolist() == [2001, 2002, 2005]


@pytest.mark.filterwarnings("error:each period's share")
def test_the_summary_says_when_an_occupancy_trend_is_of_different_sites():
    table = sites(90, year=[2001, 2002] * 45, wet=np.linspace(0, 1, 90), detected=[0, 1, 2] * 30).drop(
        columns="geometry"
    )
    fit = isdm.OccupancyModel({"a": isdm.RepeatVisits(table, visits=3, time="year")}, "~ wet + period").fit()
    text = " ".join(str(fit).split())
    assert "Between 2001 and 2002, the share of sites occupied showed no clear change" in text
    assert "not known to be the same sites" in text
