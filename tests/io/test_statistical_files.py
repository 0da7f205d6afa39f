"""The files of SAS, Stata and SPSS: several data sets, missing ends, encodings and short floats."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

from bjq_py import read_table
from bjq_py.exceptions import DataWarning

TIMES = pd.DataFrame({"days": np.arange(1.0, 24), "died": 1.0, "site": "Lyon"})
LABS = pd.DataFrame({"hb": np.arange(7.0)})


def transport(path, table, name="T", version=5, **options):
    pyreadstat.write_xport(table, path, table_name=name, file_format_version=version, **options)
    return path.read_bytes()


@pytest.mark.parametrize("version", [5, 8])
def test_each_data_set_of_a_transport_file_is_its_own(tmp_path, version):
    path = tmp_path / "t.xpt"
    first, second = (transport(path, *each, version) for each in [(TIMES, "TTE"), (LABS, "LAB")])
    path.write_bytes(first + second[240:])
    with pytest.raises(ValueError, match="holds the tables 'TTE' and 'LAB'. Name one"):
        read_table(path)
    assert read_table(path, sheet="TTE").to_dict("list") == TIMES.to_dict("list")
    assert read_table(path, ["hb"]).to_dict("list") == LABS.to_dict("list")


@pytest.mark.parametrize(
    ("suffix", "write"),
    [
        ("xpt", lambda table, path: transport(path, table, version=5)),
        ("xpt", lambda table, path: transport(path, table, version=8)),
        ("dta", pyreadstat.write_dta),
        ("sav", pyreadstat.write_sav),
        ("sav", lambda table, path: pyreadstat.write_sav(table, path, row_compress=True)),
    ],
)
def test_a_file_that_is_cut_short_never_gives_fewer_rows(tmp_path, suffix, write):
    # With rows of 21 bytes, no cut falls on the end of both a row and a record of 80.
    table = TIMES.assign(site="Leeds")
    path = tmp_path / f"t.{suffix}"
    write(table, path)
    whole = path.read_bytes()
    for length in range(len(whole) - 8, len(whole) - 480, -8):
        path.write_bytes(whole[:length])
        try:
            found = read_table(path)
        except ValueError:
            continue
        assert found.to_dict("list") == table.to_dict("list"), length


@pytest.mark.parametrize("suffix", ["xpt", "sav"])
def test_text_in_another_encoding_is_read_as_in_a_csv(tmp_path, suffix):
    path = tmp_path / f"t.{suffix}"
    table = pd.DataFrame({"days": [1.0, 2], "creat": 70.0, "site": ["Lyon", "Orl#ans"]})
    write = pyreadstat.write_xport if suffix == "xpt" else pyreadstat.write_sav
    write(table, path, column_labels={"creat": "~mol/L"})
    path.write_bytes(path.read_bytes().replace(b"l#a", b"l\xe9a").replace(b"~mol", b"\xb5mol"))
    assert list(read_table(path, ["days"])["days"]) == [1, 2]
    with pytest.warns(DataWarning, match="Row 2 of column 'site' is not UTF-8.*Windows-1252"):
        guessed = read_table(path)
    for found in (guessed, *(read_table(path, encoding=e) for e in ("latin-1", "L1", "cp1252"))):
        assert (found["site"][2], found.attrs["labels"]) == ("Orléans", {"creat": "µmol/L"})
    assert read_table(path, encoding="cp1251")["site"][2] == "Orl\u0439ans"
    with pytest.raises(ValueError, match="Row 2 of column 'site' is not utf-8 text"):
        read_table(path, encoding="utf-8")
    with pytest.raises(ValueError, match="There is no encoding 'latin-99'"):
        read_table(path, encoding="latin-99")


TYPED = [0.7, 1.1, 1.2, 99.9, 1234.56, -0.003, 16_000_001]


def test_single_precision_gives_the_decimals_that_were_typed(tmp_path):
    table = pd.DataFrame({"creat": np.float32(TYPED)})
    table.to_stata(tmp_path / "t.dta", write_index=False)
    table.to_parquet(tmp_path / "t.parquet")
    for name in ("t.dta", "t.parquet"):
        assert list(read_table(tmp_path / name)["creat"]) == TYPED


def test_so_does_a_sas_number_of_five_bytes(tmp_path):
    whole = transport(path := tmp_path / "t.xpt", pd.DataFrame({"creat": TYPED}))
    header = whole[:-80]
    rows = whole[-80:]
    short = b"".join(rows[8 * i : 8 * i + 5] for i in range(len(TYPED)))
    path.write_bytes(header.replace(b"\0\x08\0\x01creat", b"\0\x05\0\x01creat") + short.ljust(80))
    assert list(read_table(path)["creat"]) == TYPED
