import sys

import pandas as pd
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

from bjq_py import read_table
from bjq_py.exceptions import DataWarning
from bjq_py.io import unpacking
from bjq_py.io.formats import layout

CLEAN = "id,time,died,arm,bmi\n007,1.5,1,Café,21.25\n008,12,0,B,\n009,1234.5,1,B,-0.5\n"
EXPECTED = pd.DataFrame(
    {
        "id": ["007", "008", "009"],
        "time": [1.5, 12, 1234.5],
        "died": [1.0, 0, 1],
        "arm": ["Café", "B", "B"],
        "bmi": [21.25, None, -0.5],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
HEADER, *ROWS = CLEAN.splitlines()


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, *arguments, name="trial.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / name, *arguments, **options)

    return write_and_read


def check(found):
    assert_frame_equal(found.reset_index(drop=True).astype({"died": float}), EXPECTED)


SAVED = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-be"),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "semicolons and decimal commas": EUROPEAN,
    "points between thousands": EUROPEAN.replace("1234", "1.234"),
    "commas between thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "a declared delimiter": "sep=;\n" + EUROPEAN,
    "title rows": "Trial 12, final export\n2024\n\n" + CLEAN,
    "a title with commas": "Trial 12, data cut, May, final\n" + CLEAN,
    "Yes and No among digits": CLEAN.replace("1.5,1,", "1.5,Yes,"),
    "a padded title row": "Trial 12;;;;\n" + EUROPEAN,
    "blank rows": "\n" + CLEAN.replace("\n008", "\n,,,,\n\n008") + "\n  \n",
    "stray spaces": CLEAN.replace(",", " , ").replace("Café", "Café\u00a0"),
    "decomposed accents": CLEAN.replace("\u00e9", "e\u0301"),
    "header case": CLEAN.replace(HEADER, HEADER.upper()),
    "NA": CLEAN.replace("B,\n", "B,NA\n"),
    "a full stop": CLEAN.replace("B,\n", "B,.\n"),
    "Yes and No": CLEAN.replace(",1,", ",Yes,").replace(",0,", ",no,"),
    "TRUE and FALSE": CLEAN.replace(",1,", ",TRUE,").replace(",0,", ",FALSE,"),
    "write.csv": "\n".join([f'"",{HEADER}', *(f'"{i}",{row}' for i, row in enumerate(ROWS))]),
    "write.table": "\n".join([HEADER, *(f'"{i}",{row or "NA"}' for i, row in enumerate(ROWS))])
    .replace("B,\n", "B,NA\n")
    .replace(",", " "),
    "a delimiter after every row": "\n".join([HEADER, *(f"{row}," for row in ROWS)]),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_files_as_people_save_them(read, content):
    check(read(content, list(EXPECTED)))


def test_a_windows_code_page_is_read_with_a_warning_or_as_told(read):
    with pytest.warns(DataWarning, match="Line 2 is not UTF-8.* Windows-1252"):
        check(read(CLEAN.encode("cp1252")))
    polish = CLEAN.replace("Café", "Łódź").encode("cp1250")
    assert read(polish, encoding="cp1250")["arm"].iloc[0] == "Łódź"


def test_text_may_run_over_lines(read):
    assert list(read('a,b,c\n1,"seen,\nwell",2\n3,,4\n')["c"]) == [2, 4]


def test_a_lone_letter_is_yes_or_no_only_where_a_number_is_expected(read):
    assert read("a,b\nN,N\n", numbers=["a"]).to_numpy().tolist() == [[False, "N"]]


def test_labels_stay_as_typed(read):
    found = read(
        "a,b,c,d,sex\n1.0,1,Yes,007,F\n1.10,2,None,010,F\n", labels=["a", "b", "c"], numbers=["d"]
    )
    assert found.to_numpy().tolist() == [["1.0", 1, "Yes", 7, "F"], ["1.10", 2, "None", 10, "F"]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            CLEAN.replace(",12,", ",lost,"),
            r"'time' holds numbers, but has 'lost' in 1 row \(line 3\)",
        ),
        ("Title\n" + EUROPEAN.replace(";12;", ";<1;"), r"has '<1' in 1 row \(line 4\)"),
        ("a;b\n1;1.234\n2;5.678\n", "'b' has '1.234'.* Name the decimal mark"),
        (CLEAN + "Source: the registry\n", "Line 5 has 1 field, but the header has 5"),
        (CLEAN.replace("Café", "A,B"), "Line 2 has 6 fields"),
        (CLEAN.replace("Café", '"Café'), "Line 2 cannot be read.* quote left open"),
        ('a,b\n1,"x\n2,y\n3,z\n', "Line 2 cannot be read.* quote left open"),
        ('a,b,c\n1,"x,5\n2,"y,6\n3,z,7\n', "Line 2 cannot be read.* quote left open"),
        ("age,wbc\n50,8,1\n", "Line 2 has 3 fields"),
        ("age\twbc\tnote\n1\t50\t8.1\t\n", "If the first is R's row name"),
        ("dose;icd\n1,125;250.1\n2,250;401.9\n", "'dose' has '1,125'.* Name the decimal mark"),
        ('dose,sites\n1.125,"1,2"\n2.250,3\n', "'dose' has '1.125'.* Name the decimal mark"),
        (CLEAN.replace("bmi", "time"), "More than one column is named 'time'"),
        ('a,b\n1,"4,381"\n', "'b' has '4,381'.* Name the decimal mark"),
        (CLEAN.encode() + b"010,1,1,\xe9,1\n", "Line 5 is not UTF-8 text"),
        (HEADER, "a header row and at least one row"),
        (b"", "a header row and at least one row"),
        (bytes(range(256)) * 4, "Name the file's encoding"),
    ],
)
def test_what_is_unclear_is_named(read, content, message):
    with pytest.raises(ValueError, match=f"trial.csv: .*{message}"):
        read(content)


def test_an_unclear_decimal_mark_can_be_named_or_shown_by_another_column(read):
    assert list(read("a;b\n1;1.234\n", decimal=",")["b"]) == [1234]
    assert list(read("a;b\n0.5;1.234\n", ["b"])["b"]) == [1.234]


@pytest.mark.parametrize(
    "suffix", [".xlsx", ".parquet", ".xpt", ".sas7bdat", ".dta", ".sav", ".rds", ".rda"]
)
def test_a_file_of_another_format_is_refused(read, suffix):
    with pytest.raises(ValueError, match=f"not a whole {suffix} file"):
        read(CLEAN, name=f"trial{suffix}")


def test_workbooks(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "trial.xlsx") as book:
        EXPECTED.to_excel(book, sheet_name="data", index=False, startrow=2, startcol=1)
        book.sheets["data"]["A1"] = "Trial 12"
        pd.DataFrame({"note": ["none"]}).to_excel(book, sheet_name="notes")
    with pytest.raises(ValueError, match="holds the tables 'data' and 'notes'. Name one"):
        read_table(path)
    check(read_table(path, list(EXPECTED)))
    found = read_table(path, sheet="data")
    check(found)
    assert list(found.index) == [4, 5, 6]


def test_labelled_codes_are_categories(tmp_path):
    frame = pd.DataFrame({"race": [1, 2, 3], "dose": [1, 2, 3]})
    labels = {1: "a", 2: "b", 3: "c"}
    pyreadstat.write_sav(frame, tmp_path / "t.sav", variable_value_labels={"race": labels})
    assert list(read_table(tmp_path / "t.sav").dtypes) == ["category", float]


def test_rs_types_arrive_without_r(r, tmp_path):
    path = tmp_path / "t.rds"
    r(f"""saveRDS(data.frame(i = c(1L, NA), f = factor(c(NA, "b")), l = c(NA, TRUE),
        s = c("007", NA), row.names = c("x", "y")), {str(path)!r})""")
    found = read_table(path).astype(object)
    assert found.where(found.notna(), None).to_numpy().tolist() == [
        [1, None, None, "007"],
        [None, "b", True, None],
    ]


def test_limits_and_absent_libraries(read, monkeypatch):
    with pytest.raises(ValueError, match="'.docx' is not one of"):
        read(CLEAN, name="trial.docx")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ImportError, match="pip install pyreadstat"):
        read(CLEAN, name="trial.sav")
    monkeypatch.setattr(layout, "MOST_COLUMNS", 4)
    with pytest.raises(ValueError, match="5 columns, and the limit is 4"):
        read(CLEAN)
    monkeypatch.setattr(unpacking, "MOST_BYTES", 10)
    with pytest.raises(ValueError, match="more than the limit of 1 GB"):
        read(CLEAN)
