import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from bjq_py.exceptions import RError
from bjq_py.rbridge import load_r_data, read_r_file

from helpers.r_tables import EVERY_TYPE


@pytest.mark.parametrize(
    ("suffix", "save"), [("rds", "saveRDS(table, {!r})"), ("rda", "save(table, file = {!r})")]
)
def test_every_type_arrives_intact(r, tmp_path, suffix, save):
    path = tmp_path / f"it's a table.{suffix}"
    r(f"local({{{EVERY_TYPE}; {save.format(str(path))}}})")
    moments = np.array(["2021-07-01T12:00:00.5", "NaT", "1969-01-01"], dtype="datetime64[us]")
    expected = {
        "double": [1.5, np.nan, np.inf],
        "integer": pd.array([1, None, 3], dtype="Int64"),
        "whole": [1, 2, 3],
        "logical": pd.array([True, None, False], dtype="boolean"),
        "text": ["NA", None, "\u00e9\u4e2d"],
        "grade": pd.Categorical(["low", None, "high"], ["low", "mid", "high"], ordered=True),
        "na_level": pd.Categorical(["b", None, "a"]),
        "date": np.array(["2020-02-29", "NaT", "1500-01-01"], dtype="datetime64[us]"),
        "moment": pd.DatetimeIndex(moments).tz_localize("Europe/Paris"),
        "wait": np.array([36, "NaT", 48], dtype="timedelta64[h]").astype("timedelta64[us]"),
        "a b; stop()": 0.0,
        "one": [7, 8, np.nan],
        "two.left": [1, 2, 3],
        "two.right": [4, 5, 6],
        "nested.f": pd.Categorical(["u", "v", "u"]),
    }
    assert_frame_equal(read_r_file(path), pd.DataFrame(expected, index=["x", "y", "z"]))


def test_a_file_with_several_objects_needs_a_name(r, tmp_path):
    path = tmp_path / "two.RData"
    r(f"local({{a <- iris[0, ]; f <- function() 1; save(a, f, file = {str(path)!r})}})")
    with pytest.raises(RError, match="holds 'a', 'f'. Choose one with name="):
        read_r_file(path)
    assert read_r_file(path, "a").shape == (0, 5)
    with pytest.raises(RError, match="'f' is of class function, which is not a table"):
        read_r_file(path, "f")


def test_data_of_survival(needs_r, r):
    needs_r("survival")
    lung = load_r_data("lung", "survival")
    veteran = load_r_data("veteran", "survival")
    assert list(lung.isna().sum()) == list(r("colSums(is.na(survival::lung))"))
    assert list(lung.sum()) == list(r("colSums(survival::lung, na.rm = TRUE)"))
    assert list(veteran["celltype"].cat.categories) == ["squamous", "smallcell", "adeno", "large"]
    assert load_r_data("jasa", "survival")["birth.dt"].iloc[0] == pd.Timestamp("1937-01-10")


def test_data_of_mets(needs_r, r):
    needs_r("mets")
    sums = r("local({utils::data(bmt, package = 'mets', envir = environment()); colSums(bmt)})")
    assert list(load_r_data("bmt", "mets").sum()) == pytest.approx(list(sums))


def test_matrices_and_vectors_become_frames(r):
    assert load_r_data("state.x77", "datasets").loc["Alaska", "Area"] == 566432
    assert load_r_data("precip", "datasets").loc["Mobile", "precip"] == 67


def test_what_is_absent_is_named(r, tmp_path):
    with pytest.raises(ImportError, match=r"no package 'absent'. In R, run install.packages"):
        load_r_data("x", "absent")
    with pytest.raises(RError, match=r"has no data set 'x\); stop\(1'"):
        load_r_data("x); stop(1", "datasets")
    with pytest.raises(FileNotFoundError):
        read_r_file(tmp_path / "absent.rds")


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.RWarning")
@pytest.mark.parametrize(
    ("suffix", "save"), [("rds", "saveRDS(iris, {!r})"), ("rda", "save(iris, file = {!r})")]
)
def test_a_file_that_is_cut_short_is_named(r, tmp_path, suffix, save):
    path = tmp_path / f"half.{suffix}"
    r(save.format(str(path)))
    path.write_bytes(path.read_bytes()[:400])
    with pytest.raises(RError, match=f"cannot read .*half.{suffix}, which may be damaged"):
        read_r_file(path)
