import gzip

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from helpers import DATA, design
from pandas.testing import assert_frame_equal

import pybequt as bq

CLEAN = "id,week,protein,diet\n007,1,3.63,orge\n007,2,,orge\n7,1,3.25,blé\n7,2,1234.5,blé\n"
FRENCH = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = pd.DataFrame(
    {
        "id": ["007", "007", "7", "7"],
        "week": [1, 2, 1, 2],
        "protein": [3.63, np.nan, 3.25, 1234.5],
        "diet": ["orge", "orge", "blé", "blé"],
    }
)


def numbered(text, first):
    head, *lines = text.splitlines()
    return "\n".join([first + head, *(f'"{k}",{line}' for k, line in enumerate(lines, 1))])


FORMS = {
    "clean": CLEAN.encode(),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "french hospital": f"Suivi, été 2024;;;\n;;;\n{FRENCH};;;\n".replace("\n", "\r\n").encode(),
    "grouped thousands": FRENCH.replace("1234", "1\u202f234").encode(),
    "quoted decimal commas": EXPECTED.to_csv(index=False, decimal=",").encode(),
    "excel's sep line": f"sep=;\n{FRENCH}".encode(),
    "titles": f"Study 4\nExported on,2024-01-05,by,lab\n\n{CLEAN}".encode(),
    "empty rows and columns": CLEAN.replace("\n", ",,\n\n").encode(),
    "write.csv": numbered(CLEAN.replace(",,", ",NA,"), '"",').encode(),
    "write.table": numbered(CLEAN.replace(",,", ",NA,"), "").replace(",", " ").encode(),
    "dot for missing": CLEAN.replace(",,", ",.,").encode(),
    "spaces": CLEAN.replace(",", " ,\xa0 ").encode(),
    "old mac lines": CLEAN.replace("\n", "\r").encode(),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
}


def read(tmp_path, content, **options):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return bq.read_table(path, **options)


def assert_expected(table):
    assert_frame_equal(table.astype(EXPECTED.dtypes), EXPECTED)


@pytest.mark.parametrize("encoding", ["cp1252", "cp1250", "mac_roman", "utf-16", "utf-16-be"])
def test_another_encoding_is_never_guessed(tmp_path, encoding):
    with pytest.raises(bq.PyBeQutError, match="encoding=, such as"):
        read(tmp_path, CLEAN.encode(encoding))
    assert_frame_equal(read(tmp_path, CLEAN.encode(encoding), encoding=encoding), EXPECTED)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(tmp_path, form):
    assert_frame_equal(read(tmp_path, FORMS[form]), EXPECTED)


def test_a_row_of_units_is_no_measurement(tmp_path):
    with pytest.warns(bq.PyBeQutWarning, match="line 2.*weeks"):
        assert_frame_equal(read(tmp_path, CLEAN.replace("\n", "\n,weeks,g/l,\n", 1)), EXPECTED)


def test_a_total_below_the_table_is_no_subject(tmp_path):
    with pytest.warns(bq.PyBeQutWarning, match="line 6.*Total"):
        assert_frame_equal(
            read(tmp_path, CLEAN + "Total,6,1241.38,\n\nSource: the lab\n"), EXPECTED
        )


@pytest.mark.parametrize(
    ("content", "message", "option", "value"),
    [
        ("a;b\n1.234;1\n2.500;2\n", "'1.234' on line 2.*decimal=", {"decimal": ","}, 1234),
        ('a,b\n"1,234",1\n"2,500",2\n', "'1,234' on line 2.*decimal=", {"decimal": ","}, 1.234),
        ("a,b\nЯчмень,1\n".encode("cp1251"), "line 2.*encoding=", {"encoding": "cp1251"}, "Ячмень"),
        ("1,2,5\n3,4,6\n", "header=", {"header": 1}, 3),
    ],
)
def test_an_ambiguous_file_names_the_option_that_settles_it(
    tmp_path, content, message, option, value
):
    with pytest.raises(bq.PyBeQutError, match=message):
        read(tmp_path, content)
    assert read(tmp_path, content, **option).iloc[0, 0] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no table"),
        (CLEAN.replace("3.25", "3,25"), "line 4 has 5 fields"),
        (CLEAN.replace("3.63", '"3.63'), "line 2 has a quotation mark"),
        (b"\x89PNG\x00\x00\x01\x00\x02", "not a text table"),
        (b"PK\x03\x04 cut short", "not a readable workbook"),
    ],
)
def test_a_broken_file_is_refused(tmp_path, content, message):
    with pytest.raises(bq.PyBeQutError, match=message):
        read(tmp_path, content)


def test_an_unknown_marker_is_named_and_can_be_declared(tmp_path):
    content = CLEAN.replace(",,", ",n/a,")
    with pytest.raises(bq.PyBeQutError, match="'n/a'"):
        design("protein ~ week", read(tmp_path, content))
    assert_frame_equal(read(tmp_path, content, missing=["n/a"]), EXPECTED)


def test_ids_that_are_equal_as_numbers_stay_apart_in_a_fit(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text(CLEAN.replace("007", "1.1").replace("\n7", "\n1.10").replace(",,", ",2,"))
    with pytest.warns(bq.PyBeQutWarning, match="kept apart"):
        assert list(design("protein ~ (1 | id)", path).subjects) == ["1.1", "1.10"]
    assert bq.read_table(path, text=["id"])["id"].nunique() == 2


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    book.active.append(["Read me"])
    sheet = book.create_sheet("visits")
    for row in (["Milk"], [], list(EXPECTED), *EXPECTED.astype(object).fillna("NA").to_numpy()):
        sheet.append([None, *row])
    sheet.merge_cells("B4:B5")
    book.save(path)
    assert_frame_equal(bq.read_table(path), EXPECTED)
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(bq.PyBeQutError, match=r"'visits'.*sheet="):
        bq.read_table(path)
    assert_frame_equal(bq.read_table(path, sheet="visits"), EXPECTED)


def test_r_files_keep_the_order_of_levels():
    table = bq.read_table(DATA / "sample.rds")
    assert_expected(table)
    assert list(table["diet"].cat.categories) == ["orge", "blé"]
    with pytest.raises(bq.PyBeQutError, match="'sample', 'other'"):
        bq.read_table(DATA / "two_frames.rda")
    assert_expected(bq.read_table(DATA / "two_frames.rda", sheet="sample"))


@pytest.mark.parametrize(
    ("suffix", "write"),
    [
        ("parquet", pd.DataFrame.to_parquet),
        ("dta", pyreadstat.write_dta),
        ("sav", pyreadstat.write_sav),
        ("xpt", pyreadstat.write_xport),
    ],
)
def test_typed_formats(tmp_path, suffix, write):
    path = tmp_path / f"data.{suffix}"
    write(EXPECTED, str(path))
    assert_expected(bq.read_table(path))
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(bq.PyBeQutError, match="damaged"):
        bq.read_table(path)


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    (tmp_path / "visits.csv").write_text(CLEAN)
    with pytest.raises(bq.PyBeQutError, match=r"Did you mean 'visits\.csv'"):
        bq.read_table(tmp_path / "visit.csv")
