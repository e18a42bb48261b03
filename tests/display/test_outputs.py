"""Results name their areas, say what they count, and show what was understood of the input."""

import html
import re

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
import shapely
from command import isdm as command
from scenes import blocks, layer, region, sites

NAMES = ["Ash", "Birch", "Cedar", "Dogwood"]
COUNTS = sites(30, count=np.arange(30) % 5, hours=2.5, year=[2003, 2005] * 15)


def fitted(formula="~ 1", **options):
    source = isdm.Counts(COUNTS, **{"radius": 20, "bias": "~ 0"} | options)
    return isdm.IntensityModel({"s": source}, formula, region=region()).fit()


def text_of(path):
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", path.read_text("utf-8").partition("</style>")[2])).split())


@pytest.mark.parametrize(
    "columns", [{"stratum": NAMES}, {"kind": list("aabb"), "wood": NAMES}, {"code": list("wxyz"), "Site name": NAMES}]
)
def test_areas_keep_their_names_and_their_index(columns):
    areas, fit = blocks(2, **columns), fitted()
    for table in (fit.abundance(areas), fit.occupancy(areas)):
        assert table["name"].tolist() == NAMES and table.index.equals(areas.index)
    assert fit.abundance(dict(zip(NAMES, areas.geometry, strict=True))).index.tolist() == NAMES
    with pytest.warns(isdm.InputWarning, match="nothing of the region in 'Birch' and 'Dogwood'"):
        fit.abundance(areas.set_geometry(areas.translate(1000)))
    model = isdm.OccupancyModel({"s": isdm.RepeatVisits(sites(8, detected=[0, 1] * 4), visits=2)}, sites=areas)
    assert model.fit(fixed=dict.fromkeys(model.parameters, 0)).occupancy()["name"].tolist() == NAMES


def test_the_summary_the_check_and_the_report_show_what_was_understood(tmp_path):
    blocks(2, stratum=NAMES).to_file(tmp_path / "woods.gpkg")
    pd.concat([COUNTS, COUNTS[:10]]).to_file(tmp_path / "counts.gpkg")
    layer([shapely.LineString([(0, k), (1500, k)]) for k in (500, 900)], line=[1, 2], walks=[1, 3]).to_file(
        tmp_path / "lines.gpkg"
    )
    pd.DataFrame({"line": [1, 2, 2, 2] * 5, "distance": np.linspace(1, 7, 20) ** 2}).to_csv(tmp_path / "seen.csv")
    (tmp_path / "model.toml").write_text(
        'region.boundary = "woods.gpkg"\nabundance = { areas = "woods.gpkg", level = 0.9 }\n'
        'sources.plots = { type = "counts", data = "counts.gpkg", area = 500, effort = "hours", units.hours = "h" }\n'
        '[sources.walks]\ntype = "distance-sampling"\ntransects = "lines.gpkg"\nsightings = "seen.csv"\n'
        'on = "line"\ntruncation = 50\neffort = "walks"\n'
    )
    shown = [" ".join(command(verb, tmp_path / "model.toml").output.split()) for verb in ("check", "fit")]
    report = text_of(tmp_path / "results" / "report.html")
    for text in (*shown, report):
        assert "Region: 4,000,000 m2 (400 ha), from the boundary in 'woods.gpkg'" in text
        assert "plots 40 30 100 h 15,000 m2 (1.5 ha)" in text
        assert "walks 22 2 6,000 m of line 300,000 m2 (30 ha)" in text
    assert all(name in report for name in NAMES) and "expected number of individuals" in report
    assert set(pd.read_csv(tmp_path / "results" / "abundance.csv")["counts"]) == {"individuals"}


def test_a_total_says_what_it_counts():
    assert "individuals" in str(fitted().abundance()) and "Totals are of individuals" in str(fitted())
    assert fitted(bias="~ 1").abundance().attrs["counts"] == "relative intensity"


@pytest.mark.parametrize(
    ("formula", "options", "reason"),
    [
        ("~ C(year)", {}, "no total or map, since the region has no layer of 'year'"),
        ("~ 1", {"bias": "~ 1"}, "no total, since a relative one"),
    ],
)
def test_the_report_says_why_it_has_no_total(formula, options, reason, tmp_path):
    fitted(formula, **options).report(tmp_path / "report.html")
    assert reason in text_of(tmp_path / "report.html")


@pytest.mark.filterwarnings("ignore::isdm_core.FitWarning")
def test_a_remedy_is_one_that_the_model_can_take_and_does_not_have():
    table = sites(200, count=np.random.default_rng(0).negative_binomial(0.3, 0.03, 200))

    def remedy(source, field=None):
        return isdm.IntensityModel({"s": source}, field=field).fit().check()["remedy"]["residuals"]

    assert "or a field" in remedy(isdm.Counts(table)) and "negative-binomial" in remedy(isdm.Counts(table))
    assert "field" not in remedy(isdm.Counts(table), isdm.CAR(800)) and "smaller cells" in remedy(
        isdm.Counts(table), isdm.CAR(800)
    )
    assert "field" not in remedy(isdm.Counts(table[["count"]]))
    assert "negative-binomial" not in remedy(isdm.Captures(table, radius=5))


def test_numbered_strata_keep_their_numbers_and_crossing_lines_are_distinct_sites():
    assert fitted().abundance(blocks(2, stratum=[31, 32, 33, 34], file=list("abcd")))["name"].tolist() == [
        31,
        32,
        33,
        34,
    ]
    cross = layer([shapely.LineString([(0, 0), (300, 400)]), shapely.LineString([(0, 400), (300, 0)])], count=1)
    assert re.search(r"s +2 +2 .* 1,000 m of line", str(isdm.IntensityModel({"s": isdm.Counts(cross)}).fit()))
