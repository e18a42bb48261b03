"""Text tables as people save them give the clean file's table, or a message that says what to do."""

import gzip
import warnings

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from isdm_core.io import delimited
from isdm_core.io.text import decoded
from isdm_core.sources.rows import Rows
from pandas.testing import assert_frame_equal
from pytest import approx

HEADER = "site,east,count,habitat\n"
BODY = "007,1234.5,3,forêt\n7,980.25,,None\nA2,1502,0,marsh\n"
CLEAN = HEADER + BODY
TABLE = pd.DataFrame(
    {
        "site": ["007", "7", "A2"],
        "east": [1234.5, 980.25, 1502],
        "count": [3, np.nan, 0],
        "habitat": ["forêt", "None", "marsh"],
    }
)
CONTINENTAL = CLEAN.replace(",", ";").replace(".", ",")

SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "separate accents": CLEAN.replace("ê", "e\u0302"),
    "tabs": CLEAN.replace(",", "\t"),
    "decimal commas": CONTINENTAL,
    "decimal commas and tabs": CONTINENTAL.replace(";", "\t"),
    "thousands points": CONTINENTAL.replace("1234", "1.234").replace("1502", "1.502"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"').replace("1502", '"1,502"'),
    "thousands spaces": CONTINENTAL.replace("1234", "1\xa0234"),
    "sep line": "sep=;\n" + CONTINENTAL,
    "title": "Survey of 2021\n\n" + CLEAN,
    "title with separators": "Survey,,,\nExported:,2021-05-03,,\n,,,\n" + CLEAN,
    "title above semicolons": "Birds, bats and bees\n" + CONTINENTAL,
    "remarks": "# a, b, c, d, e\n" + CLEAN,
    "empty rows": HEADER + "\n  \n" + BODY + ",,,\n,,,\n",
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators below the header": HEADER + BODY.replace("\n", ",\n"),
    "padding": CLEAN.replace(",", " , "),
    "NA": CLEAN.replace(",,", ",NA,"),
    "n/a": CLEAN.replace(",,", ", n/a ,"),
    "write.csv": '"","site","east","count","habitat"\n"1","007",1234.5,3,"forêt"\n"2","7",980.25,NA,"None"\n'
    '"3","A2",1502,0,"marsh"\n',
    "write.table": '"site","east","count","habitat"\n"1","007",1234.5,3,"forêt"\n"2","7",980.25,NA,"None"\n'
    '"3","A2",1502,0,"marsh"\n',
}


@pytest.fixture
def saved(tmp_path):
    def save(content, name="table.csv"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return save


@pytest.mark.parametrize("how", SAVED)
def test_a_file_gives_the_same_table_however_it_was_saved(saved, how):
    assert_frame_equal(isdm.read(saved(SAVED[how])), TABLE)


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        ("forêt", "cp1252"),
        ("Широколиственный лес", "cp1251"),
        ("落葉広葉樹の森", "cp932"),
        ("落叶阔叶林", "gbk"),
        ("활엽수림", "cp949"),
    ],
)
def test_a_code_page_is_guessed_aloud_or_given(saved, word, encoding):
    path = saved(CLEAN.replace("forêt", word).encode(encoding))
    with pytest.warns(isdm.InputWarning, match=f"'{word}' in line 2.*encoding="):
        assert isdm.read(path)["habitat"][0] == word
    assert isdm.read(path, encoding=encoding)["habitat"][0] == word
    with pytest.raises(isdm.InputError, match="line 2 of 'table.csv' is not valid utf-8"):
        isdm.read(path, encoding="utf-8")


@pytest.mark.filterwarnings("ignore:.*is not UTF-8")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32", "cp1252"])
def test_text_is_decoded_with_plain_line_ends(saved, encoding):
    assert decoded(saved('a = "forêt"\r\nb = 1\r\n'.encode(encoding))) == 'a = "forêt"\nb = 1\n'


@pytest.mark.parametrize(
    ("content", "message", "options", "values"),
    [
        ("a;n\nx;1.234\n", "'1.234' in column 'n', line 2.*decimal=','", {"decimal": ","}, [1234]),
        ("a;n\nx;1,234\n", "'1,234' in column 'n', line 2.*decimal=','", {"decimal": ","}, [1.234]),
        ('a,n\n0.5,2\n1.5,"1,234"\n', "'1,234' in column 'n', line 3", {"decimal": "."}, [2, 1234]),
        ("a;n\n0,5;1.234\n", "'1.234' in column 'n'", {"decimal": ","}, [1234]),
        ("n,a,b\n1,2,3\n4,5\n", "line 3 .* has 2 cells.*ragged=True", {"ragged": True}, [1, 4]),
        ("n,a\n1,2\n3,4,5\n", r"line 3 .* has 3 cells.*skip=\[3\]", {"skip": [3]}, [1]),
        ("a,n,note\nx,1,\ny,2,5,\n", "line 3 .* decimal comma", {"skip": [3]}, [1]),
        ("n,a,a\n1,2,3\n", "called 'a' in line 1.*names=", {"names": ["n", "a", "b"]}, [1]),
        ("a,n\nx,1\ny,2\nTotal,3\n", "line 4 .* totals", {"totals": "drop"}, [1, 2]),
        ("a,n\nx,1\ny,2\nTotal,3\n", "line 4 .* totals", {"totals": "keep"}, [1, 2, 3]),
        ("a,n\nx,1\nx Total,1\ny,2\ny Total,2\nGrand Total,3\n", "line 3 .* totals", {"totals": "drop"}, [1, 2]),
        ("a,n\nx,1\ny,2\nz,4\n,7\n", "line 5 .* totals", {"totals": "drop"}, [1, 2, 4]),
        ("a,n\n,(m)\nx,1\n", r"line 2 .* units.*skip=\[2\]", {"skip": [2]}, [1]),
        ('n,a\n1,"tall\n2,x\n3,wide"\n', "quote in line 2", {"skip": [2]}, [2, 3]),
    ],
)
def test_a_doubt_stops_the_reading_and_an_option_settles_it(saved, content, message, options, values):
    with pytest.raises(isdm.InputError, match=message):
        isdm.read(saved(content))
    assert isdm.read(saved(content), **options)["n"].tolist() == values


@pytest.mark.parametrize(
    ("content", "message"), [("", "is empty"), ("4,5,6\n7,8,9\n", "holds numbers"), (b"PK\x03\x04", "not text")]
)
def test_what_is_not_a_table_is_refused(saved, content, message):
    with pytest.raises(isdm.InputError, match=message):
        isdm.read(saved(content))


def test_a_fault_in_the_coordinates_counts_rows_from_one(saved):
    with pytest.raises(isdm.InputError, match=r"'x' is not a number in row 2 \('about 3'\)"):
        isdm.read(saved("x;y\n1,5;2\nabout 3;4\n"))


def test_coordinates_are_found_whatever_their_case_and_punctuation(saved):
    assert isdm.read(saved("Decimal Longitude,decimal_latitude\n-97,39\n")).crs == "EPSG:4326"
    assert isdm.read(saved("X,x,y\n1,5,6\n")).geometry.x[0] == 5
    assert isdm.read(saved("UTM East,UTM North\n5,6\n"), x="utm_east", y="utm_north").geometry.y[0] == 6


def test_what_only_looks_doubtful_is_read(saved):
    assert isdm.read(saved("a,n\nx,1.234\n"))["n"][0] == 1.234
    assert isdm.read(saved("a;n\n0,5;1,234\n"))["n"][0] == 1.234
    assert isdm.read(saved("n\n1,5\n2,25\n"))["n"].tolist() == [1.5, 2.25]
    assert len(isdm.read(saved("stratum,n\nTotal,1\nTotal,2\nTotal,3\n"))) == 3
    assert list(isdm.read(saved("Counts\nsite,2001,2002\na,1,2\n"))) == ["site", "2001", "2002"]
    assert isdm.read(saved('n,note\n1,"wet,\nwindy"\n2,\n'))["note"][0] == "wet,\nwindy"
    assert isdm.read(saved('n\tnote\n1\t"tall\n2\twide"\n'))["note"].tolist() == ['"tall', 'wide"']
    assert isdm.read(saved("a  n\nx  1\n", "spaced.txt"))["n"][0] == 1
    assert_frame_equal(isdm.read(saved(gzip.compress(CLEAN.encode()), "table.csv.gz")), TABLE)


@pytest.mark.parametrize("keys", [["007", "7"], ["1.1", "1.10"], ["24E6", "25E5"], ["12345678901234567", "1"]])
def test_keys_that_look_like_numbers_keep_their_spelling(saved, keys):
    assert isdm.read(saved("key,n\n" + "".join(f"{key},1\n" for key in keys)))["key"].tolist() == keys


def test_keys_join_whether_they_were_read_as_text_or_as_numbers(saved):
    sites = Rows.all(isdm.read(saved("key,n\n007,1\n2.50,2\nA2,3\n")))
    assert Rows.all(isdm.read(saved("key,n\n2.5,1\n7,2\n"))).join(sites, "key", "site").tolist() == [1, 0]
    lines = Rows.all(isdm.read(saved("key,effort\n1.1,0.5\n1.1,0.50\n1.10,0.5\n")))
    assert (group := lines.groups("key", None)).tolist() == [0, 0, 1]
    assert len(lines.first_of_each(group, ["effort"], "line")) == 2


def test_na_among_words_is_a_class_unless_the_file_or_the_user_says_otherwise(saved):
    def classes(content, **options):
        return Rows.all(isdm.read(saved(content), **options)).covariate("a").tolist()

    assert classes("a,n\nNA,1\nEU,2\n") == ["NA", "EU"]
    assert classes("a,n\nNone,1\nburnt,2\n") == ["None", "burnt"]
    with pytest.warns(isdm.InputWarning, match="class of its own"):
        assert classes("a,n\nNA,1\nburnt,2\n") == ["NA", "burnt"]
    for content, options in (('"a","n"\nNA,1\n"burnt",2\n', {}), ("a,n\nNA,1\nburnt,2\n", {"missing": ["NA"]})):
        with pytest.raises(isdm.InputError, match="is empty"):
            classes(content, **options)
    assert isdm.read(saved("a,n\nx,-9999.0\ny,2\n"), missing=[-9999])["n"].isna().tolist() == [True, False]


def test_presence_may_be_written_in_words(saved):
    rows = Rows.all(isdm.read(saved("a,b,n\nYes,TRUE,1\n no ,FALSE,2\nNA,,3\n")))
    for column in "ab":
        assert rows.flags(column, empty=True) == approx([1, 0, np.nan], nan_ok=True)


LONG = "key,n,size,seen,class,note\n" + "".join(f"{i},{i % 7},{i / 8},TRUE,c{i % 3},\n" for i in range(1, 150))


@pytest.mark.parametrize(
    ("ending", "is_quick"),
    [
        ("", True),
        ("007,NA,1e3,FALSE,NA,late\n\n", True),
        ('"007",X,2,,"a, b",3\n', True),
        ("200,1,2,TRUE,c1 ,fore\u0302t\n", True),
        ('200,1,"2,5",TRUE,c1,\n', False),
        ('200,1,2,TRUE,c1,"two\nlines"\n', False),
        (",,,,,\n", False),
        ("Total,443,,,,\n", False),
        ("200,1\n", False),
        ("200,1,2,TRUE,c1\n201,1,2,5,TRUE,c1,\n", False),
    ],
)
def test_a_long_file_is_read_quickly_only_where_the_result_is_the_same(saved, monkeypatch, ending, is_quick):
    def outcome():
        try:
            table = isdm.read(saved(LONG + ending))
        except isdm.InputError as error:
            return str(error)
        return table.to_csv(), table.dtypes.tolist()

    with monkeypatch.context() as patch:
        if is_quick:
            patch.delattr(delimited, "table_of")
        first = outcome()
    monkeypatch.setattr(delimited, "_quickly", lambda *_: None)
    assert first == outcome()


@pytest.mark.parametrize("as_r_saves_it", [False, True])
def test_the_distance_packages_flat_file_keeps_empty_transects_and_repeated_labels(saved, as_r_saves_it):
    lines = [("North", 1, 2.0, 5), ("North", 1, 2.0, 40), ("North", 2, 1.5, None), ("South", 1, 2.0, 12)]
    text = "Region.Label,Area,Sample.Label,Effort,distance\n"
    text += "".join(f"{region},30,{label},{km},{distance or ''}\n" for region, label, km, distance in lines)
    if as_r_saves_it:
        text = '"","Region.Label","Area","Sample.Label","Effort","distance"\n' + "".join(
            f'"{i}","{region}",30,"{label}",{km},{distance or "NA"}\n'
            for i, (region, label, km, distance) in enumerate(lines, 1)
        )
    source = isdm.DistanceSampling(
        saved(text),
        on=["Region.Label", "Sample.Label"],
        length="Effort",
        units={"Effort": "km"},
        truncation=50,
        key="uniform",
    )
    fit = isdm.IntensityModel({"lines": source}).fit()
    assert np.exp(fit.params["estimate"].item()) == approx(3 / (5500 * 100))


PIECES = [
    b"",
    b'"',
    b",",
    b";",
    b"\t",
    b"\n",
    b"\r",
    b"\0",
    b"\xff",
    b"\xff\xfe",
    b" ",
    b".",
    b"1e999",
    b"Total",
    b"NA",
]


@settings(max_examples=250)
@given(
    st.sampled_from([*SAVED.values(), LONG]),
    st.lists(
        st.tuples(st.floats(0, 1), st.integers(0, 9), st.sampled_from(PIECES) | st.binary(max_size=4)), max_size=4
    ),
)
def test_a_damaged_file_gives_a_table_or_an_input_error(tmp_path_factory, content, damage):
    content = content if isinstance(content, bytes) else content.encode()
    for share, lost, piece in damage:
        place = int(share * len(content))
        content = content[:place] + piece + content[place + lost :]
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes(content)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", isdm.InputWarning)
        try:
            assert isinstance(isdm.read(path), pd.DataFrame)
        except isdm.InputError as error:
            assert error.__cause__ is None, "the message is a library's, not one that was written for the fault"
