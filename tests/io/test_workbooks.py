"""Sheets as people lay them out, and as programs leave them."""

import datetime
import zipfile

import openpyxl
import pytest

from bjq_py import read_table
from bjq_py.exceptions import DataWarning


@pytest.fixture
def workbook(tmp_path):
    def write(rows, merged=(), replace=(b"", b""), formats=None):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for cells in merged:
            book.active.merge_cells(cells)
        for cell, shown in (formats or {}).items():
            book.active[cell].number_format = shown
        book.save(tmp_path / "first.xlsx")
        with (
            zipfile.ZipFile(tmp_path / "first.xlsx") as first,
            zipfile.ZipFile(tmp_path / "t.xlsx", "w") as edited,
        ):
            for name in first.namelist():
                edited.writestr(name, first.read(name).replace(b" />", b"/>").replace(*replace))
        return tmp_path / "t.xlsx"

    return write


def test_a_merged_block_gives_each_patient_its_value(workbook):
    rows = [["Trial 12"], ["site", "age", "wbc"], ["North", 60, 5], [None, 61, 6], [None, 62, 7]]
    rows += [[], ["South", 9], [None, 64, 8]]
    found = read_table(workbook(rows, ["A1:C1", "A3:A6", "A7:A999", "B7:C7"]))
    assert found.to_dict("list") == {
        "site": ["North"] * 3 + ["South"] * 2,
        "age": [60, 61, 62, 9, 64],
        "wbc": [5, 6, 7, 9, 8],
    }


@pytest.mark.parametrize(
    ("upper", "lower", "merged"),
    [
        (["id", "Labs", None, None], [None, "hb", "wbc", "days"], ["A1:A2", "B1:D1"]),
        (["id", "Labs", None, None], [None, "hb", "wbc", "days"], []),
        (["id", "Labs", None, "days"], [None, "hb", "wbc"], ["A1:A2", "B1:C1", "D1:D2"]),
    ],
)
def test_a_header_of_two_rows(workbook, upper, lower, merged):
    path = workbook([upper, lower, [1, 12.5, 5, 100], [2, 13.5, 6, 200]], merged)
    expected = {"id": [1, 2], "hb": [12.5, 13.5], "wbc": [5, 6], "days": [100, 200]}
    assert read_table(path).to_dict("list") == expected
    assert read_table(path, list(expected)).to_dict("list") == expected


def test_a_header_with_blank_cells_is_no_title(workbook, tmp_path):
    rows = [["time", None, "status", None], [1, "a", 0, "x"], [2, "b", 1, "y"], [3, "c", 1, "z"]]
    (tmp_path / "t.csv").write_text("time,,status,\n1,a,0,x\n2,b,1,y\n3,c,1,z\n")
    for path in (workbook(rows), tmp_path / "t.csv"):
        found = read_table(path)
        assert list(found) == ["time", "column 2", "status", "column 4"]
        assert list(found["time"]) == [1, 2, 3]
    by_year = read_table(workbook([["Trial 12"], ["id", 2019, 2020], ["a", 1, 2], ["b", 3, 4]]))
    assert list(by_year) == ["id", "2019", "2020"]


FORMULAS = [["age", "dose"], [60, "=A2*2"], [61, "=A3*2"], [62, 5]]


@pytest.mark.parametrize("stored", [b"<v/>", b"", b"<v>0</v>"])
def test_a_formula_that_was_never_calculated_is_named(workbook, stored):
    path = workbook(FORMULAS, replace=(b"</f><v/>", b"</f>" + stored))
    with pytest.raises(ValueError, match=r"'dose' has formulas .* 2 rows \(row 2 and 3\)"):
        read_table(path)
    assert list(read_table(path, ["age"])["age"]) == [60, 61, 62]


def test_a_formula_that_was_gives_its_value(workbook):
    path = workbook(FORMULAS, replace=(b"</f><v/>", b"</f><v>7</v>"))
    assert list(read_table(path)["dose"]) == [7, 7, 5]
    blank = workbook(FORMULAS[:2] + FORMULAS[3:], replace=(b'"B2"><f>', b'"B2" t="str"><f>'))
    assert list(read_table(blank)["dose"].isna()) == [True, False]


def test_a_date_beyond_the_calendar_is_not_missing_in_silence(workbook):
    day = datetime.datetime(2020, 1, 1)
    path = workbook([["id", "seen"], [1, day], [2, 20200101]], formats={"B3": "yyyy-mm-dd"})
    with pytest.raises(ValueError, match=r"'seen' has an impossible date .*\(row 3\)"):
        read_table(path, ["seen"])
    with pytest.warns(DataWarning, match="read as missing"):
        assert read_table(path)["seen"].iloc[0] == day


def test_no_cell_is_made_for_the_gaps_of_a_row(workbook, monkeypatch):
    """openpyxl's iter_rows would make 16,384 for each of these rows."""
    path = workbook([["days"], [1], [2]], formats={f"XFD{row}": "0.0" for row in range(1, 50)})
    monkeypatch.setattr("openpyxl.worksheet._read_only.ReadOnlyWorksheet.iter_rows", None)
    assert list(read_table(path)["days"]) == [1, 2]
