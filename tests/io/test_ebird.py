"""eBird's own definitions hold, whichever release a file is from and whatever has saved it since."""

import csv
import zipfile

import isdm_core as isdm
import numpy as np
import pandas as pd
import pytest
from isdm_core.io import downloads

EVENT, COUNT, DATE = "SAMPLING EVENT IDENTIFIER", "OBSERVATION COUNT", "OBSERVATION DATE"


def checklists(days, start="2019-01-01", states=("US-VT",)):
    """One complete checklist a day in each state, each at its own place."""
    dates = pd.date_range(start, periods=days).strftime("%Y-%m-%d")
    table = pd.DataFrame([(date, state) for date in dates for state in states], columns=[DATE, "STATE CODE"])
    rng, size = np.random.default_rng(3), len(table)
    more = {EVENT: [f"S{i + 1}" for i in range(size)], "GROUP IDENTIFIER": None, "ALL SPECIES REPORTED": 1}
    return table.assign(**more, LONGITUDE=rng.uniform(-73, -72, size), LATITUDE=rng.uniform(43, 44, size))


def records(lists, common="Veery", scientific="Catharus fuscescens", count=1, **more):
    named = {"COMMON NAME": common, "SCIENTIFIC NAME": scientific, COUNT: count, "CATEGORY": "species"}
    return lists.assign(**named | {name.replace("_", " "): value for name, value in more.items()})


@pytest.fixture
def read(tmp_path):
    def read(*tables, names=("records.txt", "lists.txt"), **options):
        for table, name in zip(tables, names, strict=False):
            table.to_csv(tmp_path / name, sep="\t", index=False)
        return isdm.read_ebird(*(tmp_path / name for name in names[: len(tables)]), **options)

    return read


@pytest.mark.parametrize("truth", [("TRUE", "FALSE"), ("True", "False"), ("T", "F"), (1.0, 0.0)])
@pytest.mark.parametrize(
    "layout",
    [
        {"sep": "\t", "index": False},
        {"sep": "\t", "index_label": False},
        {"sep": ",", "index": False},
        {"sep": ";", "decimal": ",", "quoting": csv.QUOTE_NONNUMERIC},
    ],
)
def test_files_that_r_or_a_spreadsheet_wrote_back_read_the_same(tmp_path, truth, layout):
    yes, no = truth
    lists = checklists(6).assign(**{"TIME OBSERVATIONS STARTED": ["6:30 PM", *[None] * 5]})
    lists["GROUP IDENTIFIER"], lists["ALL SPECIES REPORTED"] = ["G1", "G1", *[None] * 4], [*[yes] * 5, no]
    seen = records(lists[1:4], count=[2, "X", 5], APPROVED=[yes, yes, no])
    for table, name in ((seen, "a.txt"), (lists, "b.txt")):
        table.rename(columns=lambda c: c.lower().replace(" ", "_")).to_csv(tmp_path / name, na_rep="NA", **layout)
    with pytest.warns(isdm.InputWarning, match="1 (incomplete checklist|record that eBird's reviewers)") as caught:
        table = isdm.read_ebird(tmp_path / "a.txt", tmp_path / "b.txt")
    assert table.set_index("checklist")["count"].fillna(-1).to_dict() == {"G1": 2, "S3": -1, "S4": 0, "S5": 0}
    assert len(caught) == 2 and table["start_hour"][0] == 18.5


def test_a_flag_that_is_neither_true_nor_false_is_refused(read):
    with pytest.raises(isdm.InputError, match="APPROVED is 'maybe' in the record S1"):
        read(records(checklists(1), APPROVED="maybe"))


@pytest.mark.parametrize(
    "protocol",
    [
        {"PROTOCOL_TYPE": ["eBird - Stationary Count", "eBird - Traveling Count"]},
        {"OBSERVATION_TYPE": ["Stationary", "Traveling"], "PROTOCOL_NAME": "Atlas"},
        {"PROTOCOL_NAME": ["Stationary (2 band, 25m)", "Area"]},
        {"PROTOCOL_CODE": ["P21", "P22"]},
    ],
)
def test_a_stationary_count_has_no_distance_in_any_release(read, protocol):
    assert read(records(checklists(2), **protocol))["effort_distance_km"].fillna(-1).tolist() == [0, -1]


def test_escapees_and_domestic_types_count_only_if_asked(read):
    lists = checklists(5)
    kinds = {"CATEGORY": ["intergrade", "domestic", "domestic", "species"], "EXOTIC_CODE": [None, None, "N", "X"]}
    seen = records(lists[:4], "Mallard", "Anas platyrhynchos", **kinds)
    with pytest.warns(isdm.InputWarning, match="2 records of escaped or domestic birds.*escapees=True"):
        assert read(seen, lists)["present"].tolist() == [1, 0, 1, 0, 0]
    assert read(seen, lists, escapees=True)["present"].tolist() == [1, 1, 1, 1, 0]
    assert len(read(records(lists, "Rock Pigeon", "Columba livia", CATEGORY="domestic"))) == 5


@pytest.mark.parametrize("identity", [{}, {"GLOBAL_UNIQUE_IDENTIFIER": ["OBS1", "OBS2"]}])
def test_repeated_lines_count_once(read, identity):
    lists = checklists(3)
    seen = records(lists[:2], count=4, **identity)
    with pytest.warns(isdm.InputWarning, match="left out 1 repeated (record|checklist)") as caught:
        assert read(pd.concat([seen, seen[:1]]), pd.concat([lists, lists[2:]]))["count"].tolist() == [4, 4, 0]
    assert len(caught) == 2
    with pytest.raises(isdm.InputError, match="S1 is in the file twice, with different counts"):
        read(pd.concat([seen, seen[:1].assign(**{COUNT: 5})]))


def test_two_subspecies_with_one_count_are_not_a_repeat(read):
    seen = records(checklists(1).loc[[0, 0]], count=4, CATEGORY="issf", SUBSPECIES_SCIENTIFIC_NAME=["a", "b"])
    assert read(seen)["count"].tolist() == [8]


def test_a_species_on_any_copy_of_a_shared_checklist_was_seen(read):
    lists = checklists(3).assign(**{"GROUP IDENTIFIER": ["G1", "G1", None], "ALL SPECIES REPORTED": [1, 0, 1]})
    with pytest.warns(isdm.InputWarning, match="1 incomplete"):
        assert read(records(lists[1:2], count=3), lists)["count"].tolist() == [3, 0]
    merged = lists.drop(index=1).assign(**{EVENT: ["S1,S2", "S3"]})
    assert read(records(lists[:1], count=3), merged).set_index("checklist")["count"].to_dict() == {"G1": 3, "S3": 0}


def test_the_members_of_a_zip_are_chosen_by_what_they_are(tmp_path):
    lists, path = checklists(6), tmp_path / "ebd.zip"
    members = {"_unvetted": records(lists[5:]), "_sensitive": records(lists[2:3]), "_sampling": lists}
    with zipfile.ZipFile(path, "w") as archive:
        for end, table in (members | {"": records(lists[:2])}).items():
            archive.writestr(f"ebd_US-VT_relMay-2024{end}.txt", table.to_csv(sep="\t", index=False))
    with pytest.warns(isdm.InputWarning, match="1 record that eBird's reviewers have not approved"):
        assert isdm.read_ebird(path, path)["present"].tolist() == [1, 1, 1, 0, 0, 0]
    with pytest.raises(isdm.InputError, match="isdm.read_ebird"):
        isdm.read(path)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("ebd_US-NH_relMay-2024.txt", records(lists).to_csv(sep="\t", index=False))
    with pytest.raises(isdm.InputError, match="several files of eBird records.*US-VT.*US-NH"):
        isdm.read_ebird(path)


YEARS = checklists(3 * 365, states=("US-VT", "US-NH"))
MONTH, IN_VERMONT = pd.to_datetime(YEARS[DATE]).dt.month, YEARS["STATE CODE"] == "US-VT"
SOME = np.random.default_rng(1).random(len(YEARS)) < 0.4
SUMMER = SOME & MONTH.between(5, 8)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (SOME & (YEARS[DATE] < "2021-07"), "later than the last record"),
        (SOME & (YEARS[DATE] > "2019-07"), "earlier than the first record"),
        (SUMMER & (YEARS[DATE] < "2021"), "later than the last record"),
        (SUMMER & ~YEARS[DATE].str.startswith("2020"), r"years with no record \('2020'\)"),
        (SOME & IN_VERMONT, "1,095 checklists are outside US-VT"),
    ],
)
def test_checklists_beyond_the_records_are_warned_of(read, rows, message):
    with pytest.warns(isdm.InputWarning, match=f"{message}.*false zeros"):
        read(records(YEARS[rows]), YEARS)


@pytest.mark.parametrize("years", [1, 3])
@pytest.mark.parametrize(
    "rows", [SOME, SUMMER, SOME & ~MONTH.between(4, 9), YEARS.index.isin([300, 302, 420]), YEARS.index % 110 == 50]
)
def test_a_rare_or_seasonal_species_raises_no_alarm(read, rows, years):
    lists = YEARS[: 730 * years]
    assert len(read(records(lists[np.asarray(rows)[: len(lists)]]), lists)) == len(lists)


@pytest.mark.parametrize("is_large", [False, True])
def test_other_species_show_how_far_the_records_reach(read, monkeypatch, is_large):
    if is_large:
        monkeypatch.setattr(downloads, "_SMALL", 2000)
        monkeypatch.setattr(downloads, "_STRIDE", 300)
    others = records(YEARS, "Other", [f"Avis species{i % 81}" for i in range(len(YEARS))])
    seen = pd.concat([others, records(YEARS[SOME & IN_VERMONT & (YEARS[DATE] < "2020")])])
    assert len(read(seen, YEARS, species="Veery")) == len(YEARS)
    for rows, message in ((seen[DATE] < "2021-08", "later than"), (seen["STATE CODE"] == "US-VT", "in 'US-NH'")):
        with pytest.warns(isdm.InputWarning, match=f"{message}.*no species at all"):
            read(seen[rows], YEARS, species="Veery")


def test_ebirds_file_names_show_how_far_the_records_reach(read):
    seen, lists = records(YEARS[SOME & IN_VERMONT & (YEARS[DATE] < "2020")]), "ebd_US_smp_relMay-2024_sampling.txt"
    read(seen, YEARS, names=("ebd_US_veery_smp_relMay-2024.txt", lists))
    for name, message in (
        ("ebd_US_veery_relMay-2023.txt", "release May-2023 and the checklists of May-2024"),
        ("ebd_US-VT_veery_relMay-2024.txt", "1,095 checklists are outside US-VT"),
        ("ebd_US_veery_201901_201912_relMay-2024.txt", "1,460 checklists are outside the months"),
    ):
        with pytest.warns(isdm.InputWarning, match=message):
            read(seen, YEARS, names=(name, lists))


def test_checklists_entered_after_an_older_release_are_warned_of(read):
    is_late = YEARS.index % 5 == 0
    lists = YEARS.assign(**{"LAST EDITED DATE": YEARS[DATE].mask(is_late, "2024-02-01") + " 20:15:00"})
    with pytest.warns(isdm.InputWarning, match="newer than any record"):
        read(records(lists[SOME & ~is_late]), lists)


def test_records_beyond_the_checklists_are_counted_even_if_they_do_not_say_they_are_complete(read):
    lists = checklists(4)
    with pytest.warns(isdm.InputWarning, match="2 records whose checklist, such as S3"):
        read(records(lists).drop(columns="ALL SPECIES REPORTED"), lists[:2])


@pytest.mark.parametrize("kind", [pd.Index, pd.Series, np.array])
def test_arguments_take_what_pandas_and_numpy_hand_over(read, kind):
    options = {"species": kind(["Veery"]), "columns": kind(["STATE CODE"]), "bounds": kind([-74, 42, -71, 45])}
    assert read(records(checklists(2)), **options)["STATE CODE"].tolist() == ["US-VT"] * 2
