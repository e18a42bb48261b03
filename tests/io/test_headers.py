"""No row of data is taken for a header or a title, and no header for data."""

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
from test_table_formats import workbook

HEADERLESS = {
    "numbers": [[4, 5, 6], [7, 8, 9]],
    "words and numbers": [["heath", 12, 0.5], ["bog", 3, 1.25], ["fen", 9, 2.5]],
    "one row": [["heath", 12, 0.5]],
    "years": [["heath", 2019, 2020], ["bog", 2018, 2021]],
    "small counts": [["p1", 1, 2], ["p2", 0, 4], ["p3", 2, 2]],
    "dates": [["heath", "2021-05-03", "wet"], ["bog", "2021-05-04", "dry"]],
    "words": [["p1", "heath", "wet"], ["p2", "bog", "dry"]],
    "a mark among numbers": [["p1", "X", 0.5], ["p2", 3, 1.5], ["p3", 4, 2.5]],
    "an empty first row": [["p1", "NA", "NA"], ["p2", 3, 1.5]],
    "a short row above words": [["p1", 3, ""], ["p2", "X", "flooded"], ["p3", 4, ""], ["p4", 1, ""]],
    "long": [[f"p{i}", i % 7, i / 4] for i in range(300)],
}


@pytest.fixture(params=["csv", "xlsx"])
def saved(request, tmp_path):
    def save(rows):
        if request.param == "xlsx":
            return workbook(tmp_path / "a.xlsx", sites=[[None if c == "" else c for c in row] for row in rows])
        (tmp_path / "a.csv").write_text("".join(",".join(map(str, row)) + "\n" for row in rows))
        return tmp_path / "a.csv"

    return save


@pytest.mark.parametrize("kind", HEADERLESS)
def test_a_file_with_no_header_keeps_its_first_row_or_is_refused(saved, kind):
    path = saved(rows := HEADERLESS[kind])
    assert isdm.read(path, names=["u", "v", "w"])["u"].tolist() == [row[0] for row in rows]
    with pytest.raises(isdm.InputError, match=r"names should be.*names=\[...\].*skip=0"):
        isdm.read(path)


def test_a_label_and_rising_numbers_are_a_header_with_a_warning_unless_names_are_given(saved):
    path = saved([["heath", 12, 40], ["bog", 3, 5], ["fen", 4, 4]])
    assert len(isdm.read(path, names=["u", "v", "w"])) == 3
    with pytest.warns(isdm.InputWarning, match="was taken for the header"):
        assert list(isdm.read(path)) == ["heath", "12", "40"]


@pytest.mark.parametrize("top", [["site", 2019, 2020], ["site", 1, 2], ["site", 50, 100], ["site", "n", 500]])
def test_numbers_may_name_columns(saved, top):
    assert list(isdm.read(saved([top, ["heath", 3, 0], ["bog", 1, 4]]))) == list(map(str, top))


def test_names_replace_a_header_whether_or_not_it_is_skipped(saved):
    path = saved([["site", "n", "area"], *HEADERLESS["words and numbers"]])
    for skip in (None, 0, 1, [1]):
        assert isdm.read(path, names=["u", "v", "w"], skip=skip)["v"].tolist() == [12, 3, 9]


def test_a_first_row_that_could_be_either_is_replaced_aloud(saved):
    path = saved([["heath", "wet"], ["bog", "dry"]])
    with pytest.warns(isdm.InputWarning, match="'heath' and 'wet'.*taken for a header"):
        isdm.read(path, names=["u", "v"])
    assert len(isdm.read(path, names=["u", "v"], skip=0)) == 1


def test_a_header_is_not_a_title_to_a_longer_row_of_words(saved):
    table = isdm.read(saved([["site", "n", ""], ["heath", "X", "flooded"], ["bog", 3, ""], ["fen", 4, ""]]))
    assert table["site"].tolist() == ["heath", "bog", "fen"]
    table = isdm.read(saved([["", "habitat", "n"], ["heath", "wet", "NA"], ["bog", "dry", 2]]))
    assert table["habitat"].tolist() == ["wet", "dry"]


@pytest.mark.parametrize("title", [["Survey", 2021, ""], ["bog", "", ""]])
def test_a_title_may_resemble_the_data(saved, title):
    table = isdm.read(saved([title, ["site", "count", "note"], ["heath", 1, ""], ["bog", 3, ""]]))
    assert table["count"].tolist() == [1, 3]


def test_a_title_may_stand_above_data_with_no_header(tmp_path):
    (path := tmp_path / "a.csv").write_text("Survey of 2021\nheath,12\nbog,3\nfen,9\n")
    assert isdm.read(path, names=["site", "n"])["n"].tolist() == [12, 3, 9]


@pytest.mark.parametrize("kind", [pd.Index, pd.Series, np.array])
def test_options_take_what_pandas_and_numpy_hand_over(saved, kind):
    path = saved([["site", "n"], ["heath", -99], ["bog", 3], ["fen", 4]])
    table = isdm.read(path, names=kind(["u", "v"]), missing=kind([-99.0]), skip=kind([3]))
    assert table.fillna(-1).to_dict("list") == {"u": ["heath", "fen"], "v": [-1, 4]}
    assert len(isdm.read(path, skip=np.int64(0))) == 3
