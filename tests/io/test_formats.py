"""Typed formats keep their types, and no column blocks a file that nobody asked it of."""

import bz2
import datetime
import gzip
import lzma
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest
from pandas.testing import assert_frame_equal

from bjq_py import read_table
from bjq_py.exceptions import DataWarning
from bjq_py.io import unpacking
from bjq_py.io.formats import delimited

CSV = b"days,died,arm\n1.5,1,A\n2,0,B\n"


def cells(column):
    return [None if pd.isna(value) else value for value in column]


@pytest.fixture
def text(tmp_path):
    def read(content, *arguments, **options):
        (tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "t.csv", *arguments, **options)

    return read


@pytest.fixture
def workbook(tmp_path):
    def write(rows, change=lambda book: None):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        change(book)
        book.save(tmp_path / "t.xlsx")
        return tmp_path / "t.xlsx"

    return write


def test_the_decimal_mark_is_for_a_workbooks_text_alone(workbook):
    path = workbook([["bmi", "mixed"], [29.291, 29.291], [1.5, "1.234,5"], [2, "NA"]])
    found = read_table(path, decimal=",")
    assert (cells(found["bmi"]), cells(found["mixed"])) == (
        [29.291, 1.5, 2],
        [29.291, 1234.5, None],
    )


def test_a_workbooks_types(workbook):
    day = datetime.datetime(2020, 2, 29)
    noon = datetime.time(12)
    found = read_table(
        workbook([list("abcd"), [day, noon, True, "#DIV/0!"], [None, noon, False, 1.5]])
    )
    assert cells(found["a"]) == [day, None]
    assert cells(found["b"]) == [pd.Timedelta(hours=12)] * 2
    assert (cells(found["c"]), cells(found["d"])) == ([True, False], [None, 1.5])
    with pytest.raises(ValueError, match=r"holds numbers, but has '2020-02-29.* \(row 7\)"):
        read_table(workbook([["a"], *[[1.5]] * 5, [day]]))


def test_an_id_keeps_the_zeros_that_it_is_shown_with(workbook):
    def pad(book):
        for row in book.active:
            for cell in row:
                cell.number_format = "000"

    path = workbook([["id", "age"], [1, 60], [2, 60], [130, 7]], pad)
    assert read_table(path).to_numpy().tolist() == [["001", 60], ["002", 60], ["130", 7]]
    assert cells(read_table(path, labels=["age"], numbers=["id"]).iloc[0]) == [1, "060"]


@pytest.mark.parametrize("is_on_the_table", [False, True])
def test_a_far_cell_costs_nothing(workbook, is_on_the_table):
    def stray(book):
        (book.active if is_on_the_table else book.create_sheet("notes"))["XFD1048576"] = "x"

    path = workbook([["days", "died"], [1, 0], [2, 1]], stray)
    tracemalloc.start()
    assert read_table(path, ["days", "died"]).to_numpy().tolist() == [[1, 0], [2, 1]]
    assert tracemalloc.get_traced_memory()[1] < 2e7
    tracemalloc.stop()


@pytest.mark.parametrize("write", ["xport", "sav", "dta", "parquet"])
def test_na_is_a_label_where_the_format_has_a_missing_value(tmp_path, write):
    frame = pd.DataFrame({"region": ["NA", "EU", None], "x": 1.0})
    path = tmp_path / f"t.{write.replace('xport', 'xpt')}"
    (pd.DataFrame.to_parquet if write == "parquet" else getattr(pyreadstat, f"write_{write}"))(
        frame, path
    )
    assert cells(read_table(path)["region"]) == ["NA", "EU", None]


def test_an_impossible_date_matters_only_where_it_is_asked_for(tmp_path):
    frame = pd.DataFrame({"days": [1.0, 2], "visit": [22000, 1.9e9]})
    path = tmp_path / "t.xpt"
    pyreadstat.write_xport(frame, path, variable_format={"visit": "DATE9."})
    assert cells(read_table(path, ["days"])["days"]) == [1, 2]
    with pytest.raises(
        ValueError, match=r"'visit' has an impossible date or time in 1 row \(row 2"
    ):
        read_table(path, ["visit"])
    with pytest.warns(DataWarning, match="read as missing"):
        assert cells(read_table(path)["visit"]) == [
            pd.Timestamp("1960") + pd.Timedelta(22000, "D"),
            None,
        ]


def test_parquets_types(tmp_path):
    table = {
        "died": pa.array(["Yes", "No", None]).dictionary_encode(),
        "big": [2**62 + 1, None, 1],
        "notes": [[1], [], [2, 3]],
    }
    pyarrow.parquet.write_table(pa.table(table), path := tmp_path / "t.parquet")
    found = read_table(path)
    assert (cells(found["died"]), cells(found["big"])) == ([1, 0, None], table["big"])
    assert cells(read_table(path, labels=["died"])["died"]) == ["Yes", "No", None]
    with pytest.raises(ValueError, match="'notes' holds lists"):
        read_table(path, ["notes"])
    pd.DataFrame({"x": [5, 6]}, pd.RangeIndex(3, 5, name="id")).to_parquet(path)
    assert read_table(path).to_dict("list") == {"id": [3, 4], "x": [5, 6]}


def test_excels_errors_and_percentages_in_text(text):
    found = text(
        "grp,bmi,lvef,id\n#VALUE!,#DIV/0!,55%,9007199254740993\nlo,21.5,7.5 %,1\nhi,#REF!,,2\n"
    )
    assert cells(found["grp"]) == [None, "lo", "hi"]
    assert (cells(found["bmi"]), cells(found["lvef"])) == ([None, 21.5, None], [55, 7.5, None])
    assert found["id"].iloc[0] == 2**53 + 1
    with pytest.raises(ValueError, match="holds numbers, but has '55%'"):
        text("lvef\n0.5\n0.6\n55%\n")


def test_a_row_of_totals_is_named(text, workbook):
    rows = [["id", "arm", "died"], [1, "A", 1], [2, "B", 0], ["Total", None, 1]]
    with pytest.raises(ValueError, match="Row 4 begins with 'Total', so it is a summary"):
        read_table(workbook(rows), ["died"])
    for last in ("Total,,1", "Mean:,0.5"):
        with pytest.raises(ValueError, match="Line 4 begins with '(Total|Mean:)'"):
            text(f"id,arm,died\n1,A,1\n2,B,0\n{last}\n\n", ["died"])
    assert len(text("surgery,age\nPartial,60\nTotal,\n")) == 2


def test_text_that_nobody_asked_for_blocks_nothing(text):
    notes = [b"\xe9\x81", "é".encode(), b"x" * 200_000]
    content = b"days,notes,notes\n" + b"".join(b"1,%s,\n" % each for each in notes)
    assert cells(text(content, ["days"])["days"]) == [1, 1, 1]


@pytest.mark.parametrize(
    "odd", ["", "\n", ",,\n", '7, "a,b",x\n', '7,"a\nb",x\n', "7,5'11\",x\n", "7,a,x,\n"]
)
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_blocks_and_passes_change_nothing(text, monkeypatch, odd, ending):
    plain = "".join(f'{i},"t {i % 3}",{i / 2}\n' for i in range(40))
    content = f"id,text,other\n{plain}{odd}{plain}".replace("\n", ending)
    monkeypatch.setattr(delimited, "_BLOCK", 100)
    monkeypatch.setattr(delimited, "_BYTES_PER_PASS", 1)
    found = text(content, ["text", "id"])
    assert cells(found["id"]) == [*range(40), *[7] * ("7" in odd), *range(40)]
    assert list(found.index[-40:]) == [42 + odd.count("\n") + i for i in range(40)]
    monkeypatch.setattr(delimited, "split_plain", lambda *_: None)
    assert_frame_equal(text(content, ["text", "id"]), found)
    with pytest.raises(ValueError, match=f"Line {found.index[-1] + 1} has 2 fields"):
        text(f"{content}1,2{ending}", ["id"])


def zipped(path, files):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("suffix", [".gz", ".bz2", ".xz", ".zip"])
@pytest.mark.parametrize("inner", ["t.csv", "t.sav"])
def test_compressed_files(tmp_path, monkeypatch, suffix, inner):
    (tmp_path / "t.csv").write_bytes(CSV + CSV[14:] * 500)
    pyreadstat.write_sav(pd.read_csv(tmp_path / "t.csv"), tmp_path / "t.sav")
    content = (tmp_path / inner).read_bytes()
    path = tmp_path / f"{inner}{suffix}"
    if suffix == ".zip":
        zipped(path, {f"export/{inner}": content, f"__MACOSX/._{inner}": "x"})
    else:
        path.write_bytes({".gz": gzip, ".bz2": bz2, ".xz": lzma}[suffix].compress(content))
    assert_frame_equal(read_table(path), read_table(tmp_path / inner))
    monkeypatch.setattr(unpacking, "MOST_BYTES", len(content) - 1)
    with pytest.raises(ValueError, match="unpacks to more than the limit"):
        read_table(path)
    monkeypatch.undo()
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(ValueError, match=f"not a whole {suffix} file"):
        read_table(path)


def test_a_zip_of_several_files_is_refused(tmp_path):
    with pytest.raises(ValueError, match="must hold one file, and this holds 'a.csv' and 'b.csv'"):
        read_table(zipped(tmp_path / "t.zip", {"a.csv": CSV, "b.csv": CSV}))


def test_running_out_of_memory_is_no_damaged_file(tmp_path, monkeypatch):
    def run_out(*_, **__):
        return np.empty(2**60, dtype=np.uint8)

    monkeypatch.setattr(pyreadstat, "read_sav", run_out)
    (tmp_path / "t.sav").touch()
    with pytest.raises(MemoryError):
        read_table(tmp_path / "t.sav")


def test_sparks_timestamps_reach_the_year_9999(tmp_path):
    days = [datetime.datetime(2024, 1, 1), datetime.datetime(9999, 12, 31), None]
    table = pa.table({"end": pa.array(days, pa.timestamp("us"))})
    path = tmp_path / "t.parquet"
    pyarrow.parquet.write_table(
        table, path, use_deprecated_int96_timestamps=True, store_schema=False
    )
    assert cells(read_table(path)["end"]) == days


def test_parquets_footer_may_count_no_rows(tmp_path):
    pyarrow.parquet.write_table(pa.table({"id": range(6)}), path := tmp_path / "t.parquet")
    # In the footer, the file's count of 6 rows comes just before the list of row groups.
    assert path.read_bytes().count(b"\x16\x0c\x19\x1c") == 1
    path.write_bytes(path.read_bytes().replace(b"\x16\x0c\x19\x1c", b"\x16\x00\x19\x1c"))
    assert cells(read_table(path)["id"]) == [0, 1, 2, 3, 4, 5]


def test_parquets_rarer_types(tmp_path):
    table = {"site": [b"Lyon", None], "end": pa.array([0, 2**62], pa.timestamp("ms"))}
    pyarrow.parquet.write_table(pa.table(table), path := tmp_path / "t.parquet")
    assert cells(read_table(path, ["site"])["site"]) == ["Lyon", None]
    with pytest.raises(ValueError, match="'end' has an impossible date"):
        read_table(path, ["end"])
    pd.DataFrame({"month": pd.period_range("2020-01", periods=2, freq="M")}).to_parquet(path)
    with pytest.raises(ValueError, match="'month'.* pandas.period"):
        read_table(path)


def test_further_rows_of_headings_are_named(text, workbook):
    header = "id,age,start,arm\n"
    patients = "".join(f"P{i},6{i},2020-01-01,A\n" for i in range(5))
    labels = "Record,Age (years),Start date,Arm\n"
    codes = "q1,q2,q3,q4\n"
    with pytest.raises(ValueError, match="Line 2 holds further headings, such as 'Age"):
        text(header + labels + patients, ["arm"])
    with pytest.raises(ValueError, match="Lines 2 and 3 hold further headings"):
        text(header + labels + codes + patients)
    with pytest.raises(ValueError, match="Row 2 holds further headings"):
        read_table(workbook([["age", "hb"], ["years", "g/dL"], [60, 12], [61, 13]]))
    assert len(text(f"{header}P9,unknown,unknown,B\n{patients}", ["arm"])) == 6
