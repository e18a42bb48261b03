"""eBird and GBIF downloads."""

import gzip
import zipfile

import geopandas as gpd
import isdm_core as isdm
import pytest
import shapely
from isdm_core.io import downloads
from isdm_core.io.ebird import read_ebird
from isdm_core.io.gbif import read_gbif
from pytest import approx

LIST_HEADER = (
    "SAMPLING EVENT IDENTIFIER|GROUP IDENTIFIER|ALL SPECIES REPORTED|LONGITUDE|LATITUDE|OBSERVATION DATE|"
    "TIME OBSERVATIONS STARTED|PROTOCOL TYPE|DURATION MINUTES|EFFORT DISTANCE KM|TRIP COMMENTS|"
)
LISTS = {
    1: 'S1||1|-77|40|2012-02-01|06:30:00|Traveling|60|1.5|"a lone quote|',
    2: "S2||1|-77|41|2012-02-02||Stationary|10||no Blue Jay today|",
    9: "S9|G1|1|-78|40|2012-02-03|07:00:00|Traveling|20|1||",
    10: "S10|G1|1|-78|40|2012-02-03|07:00:00|Traveling|25|1||",
    11: "S11||0|-77|40|2012-02-04||Incidental||||",
    12: "S12||1|-70|40|2012-02-05|08:00:00|Traveling|5|0.2||",
}
JUNCO, JAY = "Dark-eyed Junco|Junco hyemalis", "Blue Jay|Cyanocitta cristata"
RECORDS = [
    (f"species|{JUNCO}|2", 1),
    (f"issf|{JUNCO}|3", 1),
    (f"form|{JUNCO}|X", 2),
    (f"species|{JUNCO}|1", 2),
    (f"species|{JUNCO}|7", 10),
    (f"species|{JUNCO}|4", 9),
    (f"species|{JAY}|6", 10),
    (f"species|{JAY}|1", 11),
    ("spuh|sparrow sp.|Passerellidae sp.|9", 12),
]


def tabbed(path, *lines):
    path.write_text("\n".join(lines).replace("|", "\t") + "\n", encoding="utf-8")
    return path


@pytest.fixture
def ebird(tmp_path):
    header = "CATEGORY|COMMON NAME|SCIENTIFIC NAME|OBSERVATION COUNT|" + LIST_HEADER
    records = tabbed(tmp_path / "ebd.txt", header, *(f"{record}|{LISTS[key]}" for record, key in RECORDS))
    return records, tabbed(tmp_path / "ebd_sampling.txt", LIST_HEADER, *LISTS.values())


def counts(table):
    return dict(zip(table["checklist"], table["count"].fillna(-1), strict=True))


def test_subspecies_are_added_up_and_shared_checklists_merged(ebird):
    table = read_ebird(ebird[0], species="junco  HYEMALIS")
    assert counts(table) == {"S1": 5, "S2": -1, "G1": 4} and table["present"].all() and table.crs == "EPSG:4326"
    assert table["duration_minutes"].tolist() == [60, 10, 20] and table["effort_distance_km"].tolist() == [1.5, 0, 1]
    assert table["start_hour"][0] == 6.5 and table["day_of_year"][0] == 32
    with pytest.warns(isdm.InputWarning, match="1 record not identified to one species"):
        assert len(read_ebird(ebird[0])) == 5


def test_only_complete_checklists_are_zero_filled(ebird):
    with pytest.warns(isdm.InputWarning, match="left out 1 incomplete checklist"):
        table = read_ebird(*ebird, species="Blue Jay", columns=["trip_comments"])
    assert counts(table) == {"S1": 0, "S2": 0, "G1": 6, "S12": 0} and table["present"].tolist() == [0, 0, 1, 0]
    assert table["trip_comments"][0] == '"a lone quote'
    both = read_ebird(*ebird, species=["Blue Jay", "Dark-eyed Junco"], bounds=(-80, 40.5, -75, 42))
    assert both.set_index("common_name")["present"].to_dict() == {"Blue Jay": 0, "Dark-eyed Junco": 1}


@pytest.mark.filterwarnings("ignore:.*incomplete checklist")
def test_packing_and_block_size_make_no_difference(ebird, tmp_path, monkeypatch):
    expected = read_ebird(*ebird, species="Dark-eyed Junco")
    packed = [path.with_suffix(".txt.gz") for path in ebird]
    with zipfile.ZipFile(tmp_path / "ebd.zip", "w") as archive:
        archive.writestr("terms_of_use.txt", "Terms")
        for path, copy in zip(ebird, packed, strict=True):
            archive.write(path, path.name)
            copy.write_bytes(gzip.compress(path.read_bytes().replace(b"\n", b"\r\n")))
    monkeypatch.setattr(downloads, "_BLOCK", 150)
    monkeypatch.setattr(downloads, "_BATCH", 2)
    for files in (packed, [tmp_path / "ebd.zip"] * 2):
        assert read_ebird(*files, species="Dark-eyed Junco").to_csv() == expected.to_csv()


@pytest.mark.filterwarnings("ignore:.*incomplete checklist")
def test_faults_in_an_ebird_download_are_named(ebird):
    records, checklists = ebird
    with pytest.raises(isdm.InputError, match="Did you mean 'Dark-eyed Junco'"):
        read_ebird(records, species="Dark eyed Junko")
    with pytest.raises(isdm.InputError, match="not a file of eBird records.*'COMMON NAME'"):
        read_ebird(checklists, records)
    with pytest.raises(isdm.InputError, match="bounds must be"):
        read_ebird(records, bounds=(5e5, 4e6, 6e5, 5e6))
    tabbed(checklists, LIST_HEADER, LISTS[1], LISTS[9], LISTS[10])
    with pytest.warns(isdm.InputWarning, match="1 record whose checklist, such as S2, is not in"):
        read_ebird(records, checklists, species="Dark-eyed Junco")
    records.write_bytes(records.read_bytes()[:-30])
    with pytest.raises(isdm.InputError, match="cut short"):
        read_ebird(records, species="Blue Jay")


def test_the_ebird_samples_give_their_published_rows(data):
    folder = data / "ebird_sample"
    assert len(read_ebird(folder / "ebd-sample.txt")) == 398
    table = read_ebird(
        folder / "zerofill-ex_ebd.txt", folder / "zerofill-ex_sampling.txt", species="Collared Kingfisher"
    )
    assert len(table.query("6 <= start_hour < 10")) == 131 and len(table.query("6 <= start_hour <= 10")) == 142


OCCURRENCES = [
    "gbifID|species|scientificName|countryCode|occurrenceStatus|decimalLatitude|decimalLongitude|locality",
    '1|Oryx gazella|Oryx gazella (Linnaeus, 1758)|NA|PRESENT|-22|17|"Etosha',
    "2|Oryx gazella|Oryx gazella gazella|NA|ABSENT|-23|17|",
    "3|Oryx gazella|Oryx gazella (Linnaeus, 1758)|NA|PRESENT|||",
    '4|Oryx beisa|Oryx beisa (Rüppell, 1835)|KE|PRESENT|1|37|north"',
]


@pytest.mark.parametrize("packing", ["simple", "simple zip", "archive", "spreadsheet"])
def test_gbif_absences_and_records_with_no_place_are_counted(tmp_path, packing):
    path = tabbed(tmp_path / "0001.csv", *OCCURRENCES)
    if packing == "spreadsheet":
        isdm.read(path).drop(columns="geometry").to_csv(path, sep=";", index=False, encoding="utf-16")
    elif packing != "simple":
        with zipfile.ZipFile(tmp_path / "0001.zip", "w") as archive:
            if packing == "archive":
                archive.writestr("verbatim.txt", OCCURRENCES[0].replace("|", "\t"))
            archive.write(path, "occurrence.txt" if packing == "archive" else path.name)
        path = tmp_path / "0001.zip"
    with pytest.warns(isdm.InputWarning) as caught:
        table = read_gbif(path)
    assert table["countryCode"].tolist() == ["NA", "KE"] and table.geometry.x.tolist() == [17, 37]
    for warning, words in zip(caught, ["1 record with no coord", "1 record of absence", "of 2 species"], strict=True):
        assert words in str(warning.message)
    with pytest.warns(isdm.InputWarning, match="no coordinates"):
        assert read_gbif(path, species="oryx gazella", absences=True)["present"].tolist() == [1, 0]
    with pytest.raises(isdm.InputError, match="Did you mean 'Oryx beisa'"):
        read_gbif(path, species="Oryx besia")


def test_the_gbif_sample_feeds_presence_only_in_a_region_in_km(data):
    table, radius = read_gbif(data / "gbif_sample/occurrence.txt"), "coordinateUncertaintyInMeters"
    assert len(table) == 462 and table[radius].count() == 222
    region = isdm.Region(gpd.GeoSeries([shapely.box(16, -36, 33, -22)], crs=4326), units="km")
    source = isdm.PresenceOnly(table, bias="~ 0", radius=radius, units={radius: "m"}, outside="drop")
    with pytest.warns(isdm.InputWarning, match="no radius|lie in heaps"):
        fit = isdm.IntensityModel({"gbif": source}, region=region).fit()
    assert fit.abundance()["estimate"].item() == approx(451)
