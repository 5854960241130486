"""Files that other software has been reported to misread. Most hold the same 48 visits."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from helpers import DATA, design
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import pybequt as bq
from pybequt.reading import as_table
from pybequt.support import limits

INPUTS = DATA / "inputs"
VISITS = pd.read_csv(INPUTS / "hash_ids.csv")
pytestmark = pytest.mark.filterwarnings("error::pybequt.PyBeQutWarning")


def read(name, **options):
    return bq.read_table(INPUTS / name, **options)


@pytest.fixture
def written(tmp_path):
    def read_text(text, **options):
        (tmp_path / "data.txt").write_text(text)
        return bq.read_table(tmp_path / "data.txt", **options)

    return read_text


def warns(message):
    return pytest.warns(bq.PyBeQutWarning, match=message)


@pytest.mark.parametrize("missing", [["-99"], [-99], "-99.00", {"y": [-99]}, {"y": -99}])
def test_markers_are_compared_as_numbers(missing):
    expected = pd.read_csv(INPUTS / "missing_minus99.csv", na_values=[-99])
    assert_frame_equal(read("missing_minus99.csv", missing=missing), expected)


def test_a_marker_that_matches_nothing_or_names_no_column_is_reported():
    with warns("No cell holds.*'-9'"):
        read("missing_minus99.csv", missing=["-99", "-9"])
    with pytest.raises(bq.PyBeQutError, match=r"'Y'\. Did you mean 'y'"):
        read("missing_minus99.csv", missing={"Y": [-99]})


def test_a_marker_among_the_subjects_is_refused_unless_it_names_its_columns():
    with pytest.raises(bq.PyBeQutError, match=r"99 stands in 'id'.*missing="):
        read("missing99_id.csv", missing=["99"])
    table = read("missing99_id.csv", missing={"y": [99]})
    assert ((table["id"] == 99).sum(), (table["y"] == 99).sum()) == (4, 0)
    assert read("missing99_id.csv", missing={"id": [99]})["id"].isna().sum() == 4


def test_a_marker_goes_by_the_column_s_values_and_not_by_its_place(tmp_path):
    children = pd.DataFrame({"t": [0, 1, 2] * 4, "child": np.repeat([97, 98, 99, 100], 3)})
    for table in (children, children.sort_values("t")):
        table.to_csv(tmp_path / "ids.csv", index=False)
        with pytest.raises(bq.PyBeQutError, match="'child'"):
            bq.read_table(tmp_path / "ids.csv", missing=[99])
    doses = pd.DataFrame({"dose": np.repeat([1, 2, -99, 4], 3), "id": np.repeat([1, 2, 3, 4], 3)})
    doses.to_csv(tmp_path / "doses.csv", index=False)
    assert bq.read_table(tmp_path / "doses.csv", missing=[-99])["dose"].isna().sum() == 3


def test_a_code_labelled_missing_is_refused_with_the_option_that_removes_it():
    with pytest.raises(bq.PyBeQutError, match=r"'y'.*missing=\['Missing'\]"):
        read("labelled99.sav")
    assert read("labelled99.sav", missing=["Missing"])["y"].max() < 99


@pytest.mark.parametrize("marker", ["9", "Unknown"])
def test_a_marked_code_never_becomes_a_level(marker):
    with warns("'arm' becomes a factor"):
        arm = read("missing_code_9.sav", missing=[marker])["arm"]
    codes = read("missing_code_9.sav", labels=False)["arm"]
    assert_array_equal(arm.isna(), codes == 9)
    assert set(arm.dropna()) == {"Placebo", "Drug"}


@pytest.mark.parametrize(
    ("name", "message", "column", "code"),
    [
        ("labelled_time.sav", "'week' becomes a factor.*labels=False", "week", 6),
        ("one_unlabelled_code.sav", r"'site' keeps its codes.*4.*factor\(site\)", "site", 4),
    ],
)
def test_labels_are_reported_and_the_codes_stay_reachable(name, message, column, code):
    with pytest.warns(bq.PyBeQutWarning) as caught:
        read(name)
    assert any(re.search(message, str(warning.message)) for warning in caught)
    assert read(name, labels=False)[column].max() == code


def test_ids_may_start_with_a_hash_and_comments_are_counted(written):
    assert_frame_equal(read("hash_ids.csv")[["id", "week", "y"]], VISITS[["id", "week", "y"]])
    with warns(r"Skipped 2 rows of comments or repeated names: line 3 \('# checked'\), 5"):
        assert len(written("id,t,y,note\n#1,0,2,\n# checked\n#1,1,,\nid,t,y,note\n#2,0,3,\n")) == 3


def test_a_blank_in_aligned_columns_is_placed_or_refused(written):
    assert_frame_equal(read("aligned_blank.dat"), pd.read_fwf(INPUTS / "aligned_blank.dat"))
    with pytest.raises(bq.PyBeQutError, match="line 3 has 2 of 3 cells"):
        written("id t y\n1 0 2.5\n100 3.5\n2 10 12.5\n")
    assert written("id t y\n1 0 2.5\n100  3.5\n")["y"].tolist() == [2.5, 3.5]


def test_short_rows_are_counted(written):
    with warns(r"1 of 2 rows have fewer fields.*line 3"):
        assert written("id,t,y\n1,0,2.5\n1,1\n")["y"].isna().tolist() == [False, True]


def test_a_point_that_may_mark_thousands_asks_for_the_decimal_mark(written):
    with pytest.raises(bq.PyBeQutError, match=r"'1.200' on line 2.*decimal="):
        read("thousand_tsv.tsv")
    assert read("thousand_tsv.tsv", decimal=",")["y"][:4].tolist() == [1200, 1116, 1128, 858]
    with pytest.raises(bq.PyBeQutError, match="decimal="):
        written("id;y\n1;1,200\n2;858\n")
    assert written("id,y\n1,1.234\n2,2\n3,3.125\n")["y"].tolist() == [1.234, 2, 3.125]


@pytest.mark.parametrize(
    ("name", "names"),
    [("nohead_text.dat", "id arm sex week y"), ("hedeker.dat", "id y one week arm")],
)
def test_a_file_without_a_header_needs_names(name, names):
    with pytest.raises(bq.PyBeQutError, match="names="):
        read(name)
    assert_allclose(read(name, names=names.split())["y"], VISITS["y"])
    for wrong in (names.split()[1:], [*names.split(), "more"]):
        with pytest.raises(bq.PyBeQutError, match="names"):
            read(name, names=wrong)


def test_names_do_not_turn_a_header_into_data():
    names = ["a", "b", "c", "d"]
    with pytest.raises(bq.PyBeQutError, match="header=1 too"):
        read("mixed_ws.dat", names=names)
    assert read("mixed_ws.dat", names=names, header=1).shape == (48, 4)


def test_spaces_and_tabs_may_mix():
    assert_allclose(read("mixed_ws.dat")[["week", "y"]], VISITS[["week", "y"]])


def test_a_note_may_span_lines_but_stray_quotes_may_not_swallow_rows(written):
    assert_frame_equal(read("redcap_note.csv"), pd.read_csv(INPUTS / "redcap_note.csv"))
    with pytest.raises(bq.PyBeQutError, match="line 3 has a quotation mark"):
        written('id,y,note\n1,2,ill\n1,3,"\n2,4,"\n2,5,well\n')


def test_r_s_classes():
    assert read("haven_user_na.rds")["y"].max() < 99
    assert read("haven_user_na.rds")["y"].isna().any()
    assert read("scaled.rds")["z"].std() == pytest.approx(1)
    ids = read("integer64.rds")["id"]
    assert (ids.dtype, ids.isna().any(), ids.min() > 100) == ("Int64", True, True)
    for column in ("date", "stamp"):
        with pytest.raises(bq.PyBeQutError, match="elapsed time"):
            design(f"y ~ {column}", INPUTS / "date.rds", "lqm")
    with (
        warns("'money' has the R class 'cents'"),
        warns("'nested' is left"),
        warns("'arm' becomes"),
    ):
        table = bq.read_table(DATA / "classes.rds")
    assert table.iloc[0].tolist() == [
        1, True, "a", "mild", pd.Timedelta(days=7), 1.5, 9007199254740993, "drug", 150, 1, 4,
    ]  # fmt: skip
    assert table.iloc[1, :-2].isna().all()
    assert table["stage"].cat.ordered


def test_one_impossible_date_does_not_condemn_the_file(tmp_path):
    table = pd.DataFrame({"y": [1.5, 2.5], "bad": [1.3e10, 9e13], "good": [86_400.0, 0]})
    formats = {"bad": "DATE11", "good": "DATE11"}
    pyreadstat.write_sav(table, str(tmp_path / "dates.sav"), variable_format=formats)
    with warns("'bad' has a date that no calendar holds"):
        found = bq.read_table(tmp_path / "dates.sav")
    assert (found["y"].tolist(), str(found["good"][0])[:10]) == ([1.5, 2.5], "1582-10-15")


def test_a_sas_format_without_its_labels_is_named(tmp_path):
    table, path = pd.DataFrame({"site": [1.0, 2], "y": [1.5, 2.5]}), str(tmp_path / "sites.xpt")
    pyreadstat.write_xport(table, path, variable_format={"site": "SITEF", "y": "BEST12"})
    with warns("columns 'site' have SAS formats"):
        bq.read_table(path)


def test_a_large_file_reads_back_exactly(tmp_path):
    rng, rows = np.random.default_rng(1), 150_000
    table = pd.DataFrame({"id": np.arange(rows) // 5, "y": rng.normal(size=rows)})
    table["note"] = rng.choice(["a, b", 'a "c"', "two\nlines", None], rows)
    table.to_csv(path := tmp_path / "large.csv", index=False)
    assert_frame_equal(bq.read_table(path), table, check_exact=True)


def test_a_file_too_large_for_memory_is_refused(monkeypatch, tmp_path):
    (tmp_path / "long.csv").write_text("x,y\n" + "1,2\n" * 250_000)
    monkeypatch.setattr(limits, "available_bytes", lambda: 10**6)
    with pytest.raises(bq.PyBeQutError, match=r"long\.csv: it needs about"):
        bq.read_table(tmp_path / "long.csv")


def test_r_s_compact_vectors_and_workspaces():
    assert bq.read_table(INPUTS / "text_with_na.rds")["id"].isna().tolist() == [0, 1, 0, 0]
    assert bq.read_table(INPUTS / "descending.rds")["rank"].tolist() == [4, 3, 2, 1]
    assert bq.read_table(INPUTS / "workspace.RData").shape == (4, 2)


def test_a_data_frame_inside_a_list_and_columns_of_one_name():
    file = INPUTS / "analysis.RData"
    assert list(bq.read_table(file)) == ["id", "y"]
    for sheet in ("study$visits", "visits"):
        with pytest.warns(bq.PyBeQutWarning, match="Several columns are named 'x'"):
            assert bq.read_table(file, sheet=sheet).to_numpy().tolist() == [[1, 3], [2, 4]]
    with pytest.raises(bq.PyBeQutError, match="saveRDS"):
        bq.read_table(INPUTS / "with_raw.RData")


def test_the_encoding_reaches_r_s_and_sas_s_files(tmp_path):
    sas = tmp_path / "units.xpt"
    pyreadstat.write_xport(pd.DataFrame({"unit": ["~mol/L"] * 2}), str(sas))
    sas.write_bytes(sas.read_bytes().replace(b"~mol/L", "µmol/L".encode("cp1252")))
    for file in (sas, INPUTS / "native_latin1.rds"):
        for encoding in ("cp1252", "latin1"):
            assert bq.read_table(file, encoding=encoding)["unit"][0] == "µmol/L"
        with pytest.raises(bq.PyBeQutError, match="encoding="):
            bq.read_table(file)


def test_long_ids_stay_apart_beside_a_null_and_across_partitions(tmp_path):
    ids = [10**17 + 1, 10**17 + 2, None, 10**17 + 3]
    table = pa.table({"id": ids, "year": [2020, 2020, 2021, 2021]})
    pq.write_to_dataset(table, tmp_path / "cohort", partition_cols=["year"])
    for read in (bq.read_table(tmp_path / "cohort"), as_table(table)):
        assert read["id"].dropna().tolist() == [k for k in ids if k]
        assert read["year"].sum() == 8082


def test_a_duration_may_pass_a_day(tmp_path):
    hours = pd.DataFrame({"since": [3600.0, 90_000, 180_000]})
    pyreadstat.write_sav(hours, str(tmp_path / "hours.sav"), variable_format={"since": "TIME8"})
    since = bq.read_table(tmp_path / "hours.sav")["since"]
    assert (since / pd.Timedelta(hours=1)).tolist() == [1, 25, 50]


@pytest.mark.parametrize("place", range(3))
def test_a_note_of_two_lines_may_stand_in_any_column(place, tmp_path):
    data = pd.DataFrame({"id": range(6), "y": 0.5})
    data.insert(place, "note", ["ok", "felt ill\nwent home", *["ok"] * 4])
    data.to_csv(tmp_path / "notes.csv", index=False)
    assert bq.read_table(tmp_path / "notes.csv")["note"].tolist() == data["note"].tolist()
