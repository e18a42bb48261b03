"""Darwin Core Archives are read as their meta.xml describes them, and their terms as the standard defines them."""

import zipfile

import isdm_core as isdm
import pandas as pd
import pytest
from isdm_core.io.raw_downloads import raw_download_doubt
from pytest import approx

TABBED = r'fieldsTerminatedBy="\t" fieldsEnclosedBy="" ignoreHeaderLines="1"'
PLACE = "decimalLongitude decimalLatitude"


def described(tag, row_type, locations, terms, how=TABBED, **defaults):
    """A table of meta.xml, whose first column is the core's identifier."""
    space = "http://rs.tdwg.org/dwc/terms/"
    places = {term: f'index="{place}"' for place, term in enumerate(terms.split(), 1)}
    for term, value in defaults.items():
        places[term] = f'{places.get(term, "")} default="{value}"'
    return (
        f'<{tag} rowType="{space}{row_type}" {how}><files>'
        + "".join(f"<location>{location}</location>" for location in locations.split())
        + f'</files><{"id" if tag == "core" else "coreid"} index="0"/>'
        + "".join(f'<field {place} term="{space}{term}"/>' for term, place in places.items())
        + f"</{tag}>"
    )


@pytest.fixture(params=["zip", "folder in a zip", "folder", "file"])
def archive(request, tmp_path):
    def write(tables, files):
        files = {
            name: text.replace("|", "\t").encode() if isinstance(text, str) else text for name, text in files.items()
        }
        files["meta.xml"] = f'<archive xmlns="http://rs.tdwg.org/dwc/text/">{"".join(tables)}</archive>'.encode()
        if "zip" not in request.param:
            for name, data in files.items():
                (tmp_path / name).write_bytes(data)
            return tmp_path if request.param == "folder" else tmp_path / next(iter(files))
        with zipfile.ZipFile(tmp_path / "a.zip", "w") as packed:
            for name, data in files.items():
                packed.writestr(name if request.param == "zip" else f"survey/{name}", data)
        return tmp_path / "a.zip"

    return write


@pytest.fixture
def plain(tmp_path):
    def read(header, *lines, **options):
        (tmp_path / "a.txt").write_text("\n".join([header.replace(" ", "|"), *lines, ""]).replace("|", "\t"), "utf-8")
        return isdm.read_gbif(tmp_path / "a.txt", **options)

    return read


@pytest.mark.parametrize(
    ("how", "content"),
    [
        ("", '1,5,50,"Liège, Meuse",\n2,6,51,"two\nlines",absent\n'.encode()),
        (
            'fieldsTerminatedBy=";" fieldsEnclosedBy="\'" encoding="windows-1252"',
            "1;5;50;'Liège, Meuse';\r\n2;6;51;;absent".encode("cp1252"),
        ),
        (r'fieldsTerminatedBy="\t" fieldsEnclosedBy=""', '\ufeff1|5|50|Liège, Meuse|\n2|6|51|"open|absent\n'),
        (TABBED.replace('"1"', '"2"'), "Newts\nn|a|b|c|d\n1|5|50|Liège, Meuse|\n2|6|51||absent\n"),
        (
            TABBED + ' encoding="UTF-16"',
            "n\ta\tb\tc\td\n1\t5\t50\tLiège, Meuse\t\n2\t6\t51\t\tabsent\n".encode("utf-16"),
        ),
    ],
)
def test_meta_xml_gives_the_layout_the_columns_and_their_defaults(archive, how, content):
    defaults = {"scientificName": "Bufo bufo", "occurrenceStatus": "present"}
    core = described("core", "Occurrence", "data.txt", f"{PLACE} locality occurrenceStatus", how, **defaults)
    table = isdm.read_gbif(
        archive([core], {"data.txt": content}), species="Bufo bufo", absences=True, columns="locality"
    )
    assert table.geometry.x.tolist() == [5, 6] and table["present"].tolist() == [1, 0]
    assert table["locality"][0] == "Liège, Meuse"


def test_a_core_may_span_files_and_its_verbatim_copy_is_not_added(archive):
    tables = [
        described("core", "Occurrence", "a.txt b.txt", PLACE),
        described("extension", "Occurrence", "c.txt", PLACE),
    ]
    files = {"a.txt": "id|x|y\n1|5|50\n", "b.txt": "id|x|y\n2|6|51\n", "c.txt": "id|x|y\n1|7|52\n"}
    assert isdm.read_gbif(archive(tables, files)).geometry.x.tolist() == [5, 6]
    with pytest.raises(isdm.InputError, match="'d.txt', which is not in the archive"):
        isdm.read_gbif(archive([described("core", "Occurrence", "a.txt d.txt", PLACE)], files))


EVENTS = described("core", "Event", "event.txt", f"eventID parentEventID eventDate {PLACE}")
FOUND = described("extension", "Occurrence", "occurrence.txt", f"scientificName individualCount {PLACE}")
SURVEY = {
    "event.txt": "id|eventID|parentEventID|eventDate|decimalLongitude|decimalLatitude\n1|pond|||5|50\n"
    "2|spring|pond|2021-04-01||\n3|trap|spring|||\n4|ditch||2021-05-01|6|51\n5|well||2021-06-01|7|52\n",
    "occurrence.txt": "id|scientificName|individualCount|decimalLongitude|decimalLatitude\n3|Bufo bufo (L.)|2||\n"
    "4|Bufo bufo|0||\n4|Bufo bufo|1|6.1|51.1\n5|Rana arvalis|1||\n",
}


def test_occurrences_take_their_places_and_dates_from_events_and_their_parents(archive):
    path = archive([EVENTS, FOUND], SURVEY)
    with pytest.warns(isdm.InputWarning, match="1 sampling event with no record of the species"):
        table = isdm.read_gbif(path, species="Bufo bufo", absences=True)
    assert table.geometry.x.tolist() == [5, 6, 6.1] and table["present"].tolist() == [1, 0, 1]
    assert table["eventID"].tolist() == ["trap", "ditch", "ditch"] and table["eventDate"][0] == "2021-04-01"


def test_faults_in_an_event_core_are_named(archive):
    def read(name, line):
        return isdm.read_gbif(archive([EVENTS, FOUND], SURVEY | {name: SURVEY[name] + line}), species="Rana arvalis")

    with pytest.warns(isdm.InputWarning, match="1 record whose event is not in the archive"):
        assert len(read("occurrence.txt", "9|Rana arvalis|1||\n")) == 1
    with pytest.raises(isdm.InputError, match="different rows with the identifier '5'"):
        read("event.txt", "5|well|||8|53\n")
    with pytest.raises(isdm.InputError, match="its own ancestor"):
        read("event.txt", "6|a|b|||\n7|b|a|||\n")
    with pytest.raises(isdm.InputError, match="no table of occurrences"):
        isdm.read_gbif(archive([EVENTS], SURVEY))


def test_events_are_never_presences_without_meta_xml_either(tmp_path):
    (tmp_path / "event.txt").write_text(SURVEY["event.txt"].replace("|", "\t"))
    with pytest.raises(isdm.InputError, match="lists sampling events"):
        isdm.read_gbif(tmp_path / "event.txt")
    (tmp_path / "occurrence.txt").write_text(SURVEY["occurrence.txt"].replace("|", "\t"))
    assert isdm.read_gbif(tmp_path / "event.txt", species="Rana arvalis").geometry.x.tolist() == [7]


def test_an_archives_zip_is_not_a_plain_table(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as packed:
        for name, text in (SURVEY | {"meta.xml": ""}).items():
            packed.writestr(name, text)
    with pytest.raises(isdm.InputError, match="isdm.read_gbif"):
        isdm.read(tmp_path / "a.zip")
    assert len(isdm.read(tmp_path / "a.zip", layer="event.txt")) == 5


def test_absence_may_be_a_word_or_a_quantity_of_zero(plain):
    header = f"{PLACE} occurrenceStatus individualCount organismQuantity"
    cells = ["Absent ||", "not detected||", "http://example.org/status/absent||", "NA|0|", "||0.0", "||many", "|0|3"]
    assert plain(header, *(f"5|50|{c}" for c in cells), absences=True)["present"].tolist() == [0, 0, 0, 0, 0, 1, 1]
    with pytest.warns(isdm.InputWarning, match="1 record whose occurrenceStatus .'doubtful'"):
        assert len(plain(header, "5|50|doubtful||", "5|50|PRESENT||")) == 1
    with pytest.warns(isdm.InputWarning, match="contradicts the quantity in 1 record"):
        plain(header, "5|50|present|0|")


def test_positions_are_brought_to_wgs84(plain):
    table = plain(f"{PLACE} geodeticDatum", *(f"5|50|{d}" for d in ("WGS 84", "unknown", "", "ED50", "EPSG:4230")))
    assert table.geometry.x.tolist() == approx([5, 5, 5, 4.9987, 4.9987], abs=1e-4)
    with pytest.warns(isdm.InputWarning, match="not a known datum in 1 record .'my GPS'"):
        plain(f"{PLACE} geodeticDatum", "5|50|my GPS")
    with pytest.warns(isdm.InputWarning, match="1 record (at 0, 0|whose coordinates are not degrees)"):
        assert plain(PLACE, "0|0", "0|50", "155000|463000").geometry.y.tolist() == [50]


def test_names_match_with_or_without_authors(plain):
    names = [
        "Quercus robur L.",
        "Quercus robur subsp. brutia (Ten.) O.Schwarz",
        "Quercus robur × petraea",
        "Quercus L.",
    ]
    lines = [f"{name}|{i}|50" for i, name in enumerate([*names, "Aedes (Stegomyia) albopictus (Skuse, 1894)"])]
    for name, rows in (
        ("quercus robur", [0, 1]),
        (names[0], [0, 1]),
        ("Quercus robur brutia", [1]),
        ("Aedes albopictus", [4]),
    ):
        assert plain(f"scientificName {PLACE}", *lines, species=pd.Index([name])).geometry.x.tolist() == rows
    assert len(plain(f"scientificName {PLACE}", *lines[:2])) == 2
    with pytest.warns(isdm.InputWarning, match="of 4 species"):
        plain(f"scientificName {PLACE}", *lines)


def test_a_repeated_record_counts_once_and_a_reused_identifier_is_kept(plain):
    with pytest.warns(isdm.InputWarning, match="left out 1 repeated record, such as the occurrenceID 'a'"):
        assert len(plain(f"occurrenceID {PLACE}", "a|5|50", "a|5|50", "b|5|50", "|5|50", "|5|50")) == 4
    with pytest.warns(isdm.InputWarning, match="kept 1 record with the occurrenceID of a different record"):
        assert len(plain(f"occurrenceID {PLACE}", "a|5|50", "a|6|50")) == 2
    assert len(plain(f"occurrenceID datasetKey {PLACE}", "1|a|5|50", "1|b|6|50")) == 2


def test_a_raw_darwin_core_table_is_recognised(plain, tmp_path):
    with pytest.warns(isdm.InputWarning):
        table = plain(
            f"scientificName occurrenceStatus {PLACE}", "Bufo bufo||5|50", "Rana arvalis|absent|5|50", absences=True
        )
    raw = isdm.read(tmp_path / "a.txt")
    assert all(words in raw_download_doubt(raw) for words in ("2 species", "1 record of absence", "isdm.read_gbif"))
    assert raw_download_doubt(table) is None and raw_download_doubt(raw[:1]) is None
    assert raw_download_doubt(pd.DataFrame({"species": ["a", "b"], "x": 1, 0: 2})) is None


def test_an_extract_of_ebirds_records_is_recognised():
    table = pd.DataFrame({"Submission ID": "S1", "Common Name": ["Wood Duck", "Wood Thrush"], "Count": 1})
    assert "2 species" in raw_download_doubt(table) and raw_download_doubt(table[:1]) is None


def test_a_raw_ebird_table_is_recognised(data):
    records, checklists = (data / f"ebird_sample/zerofill-ex_{name}.txt" for name in ("ebd", "sampling"))
    doubt = raw_download_doubt(isdm.read(records))
    assert all(words in doubt for words in ("3 species", "shared checklists", "no zeros", "isdm.read_ebird"))
    assert "shared checklists" in raw_download_doubt(isdm.read(checklists))
    assert raw_download_doubt(isdm.read_ebird(records, checklists, columns="SAMPLING EVENT IDENTIFIER")) is None
