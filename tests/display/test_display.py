"""Figures, the report and CSV files: what they show, and that users' text stays text."""

import csv
from html.parser import HTMLParser

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
from isdm_core.io.output import write_csv
from matplotlib import pyplot
from pytest import approx
from saved import FITS
from scenes import blocks

pytestmark = pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
TAGS = "html head meta title style body main h1 h2 p b i br div ul li small "
TAGS += "figure img figcaption table thead tbody tr th td"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        assert tag in TAGS.split() and all(value.startswith("data:") for key, value in attrs if key in ("src", "href"))
        assert not any(key.startswith("on") for key, _ in attrs)
        self.tags.append(tag)

    def handle_data(self, data):
        self.text += data


def test_figures_show_the_fit_with_its_units():
    fit = isdm.load(FITS / "1/mcmc.isdm")
    figure = fit.plot()
    assert figure.axes[0].images[0].get_array().data == approx(fit.map(per="ha")["mean"].to_numpy())
    assert "Density (per ha)" in [axes.get_xlabel() for axes in figure.axes]
    assert [text.get_text() for text in figure.legends[0].texts] == list(fit.model.sources)
    curve = fit.plot("effects", per="km2").axes[0]
    assert curve.lines[0].get_ydata().max() == approx(fit.response("height", "km2")["mean"].max())
    detection = fit.plot.detection().axes[0]
    distance, chance = detection.lines[0].get_data()
    assert detection.get_xlabel() == "Perpendicular distance (m)" and len(detection.patches) == len(
        fit.distances("lines")
    )
    scale = np.exp(fit.params["estimate"]["lines.detection.Intercept"])
    assert chance == approx(np.exp(-0.5 * (distance / scale) ** 2))
    assert fit.plot.residuals("nets").axes[1].collections[0].get_offsets().data == approx(
        fit.residuals("nets")[["expected", "residual"]].to_numpy()
    )
    assert len(fit.plot.traces().axes) == len(fit.params)
    with pytest.raises(isdm.InputError, match="no source with distances called 'nets'"):
        fit.plot.detection("nets")
    pyplot.close("all")


@pytest.mark.parametrize(("case", "figures"), [("variational", 4), ("occupancy-mcmc", 4)])
def test_the_report_holds_the_estimates_and_every_failed_check(case, figures, tmp_path):
    (fit := isdm.load(FITS / f"1/{case}.isdm")).report(tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text("utf-8"))
    assert page.tags.count("img") == figures and "cannot be shown" not in page.text
    assert all(text in page.text for text in [*fit.params.index, *fit.check()["problem"]])
    assert ("Do not rely" in page.text) != fit.converged


def test_users_text_stays_text(tmp_path):
    nasty = ['<script>alert("x")</script>', '"><img src=x onerror=y>', r"$\oops{$ & 鳥"]
    cells = blocks(3, cover=nasty * 3)
    source = isdm.Counts(cells.drop(columns="cover").assign(count=[3, 5, 9, 2, 6, 8, 4, 4, 7]), bias="~ 0")
    fit = isdm.IntensityModel(
        {nasty[1] + nasty[2]: source}, "~ cover", region=isdm.Region(covariates={"cover": cells})
    ).fit()
    fit.report(tmp_path / "report.html", title=nasty[0])
    assert all(text in Page((tmp_path / "report.html").read_text("utf-8")).text for text in nasty)
    assert nasty[0] in Page(fit._repr_html_()).text


def test_a_spreadsheet_would_run_no_cell(tmp_path):
    words = ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", " =1", "a\r=1", "-5", "plain"]
    write_csv(pd.DataFrame({"=head": words, "number": -1.5}, pd.Index(words, name="@name")), tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(newline="") as file:
        head, *rows = csv.reader(file)
    assert head == ["'@name", "'=head", "number"]
    assert rows == [[f"'{word}" if k < 6 else word] * 2 + ["-1.5"] for k, word in enumerate(words)]
