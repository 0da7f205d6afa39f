"""Files that R writes, read without R."""

import subprocess

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from bjq_py import read_table
from bjq_py.rbridge import read_r_file

from helpers.r_tables import EVERY_TYPE

MORE_TYPES = r"""
table$y <- survival::Surv(c(5, 6, 7), c(1, 0, 1))
table$big <- bit64::as.integer64(c("9007199254740993", NA, "63"))
table$clock <- hms::hms(c(3661, NA, 0))
table$local <- as.POSIXlt(c("2021-10-31 01:30", NA, "2021-01-01 00:00"), tz = "Europe/Paris")
table$wt <- haven::labelled_spss(c(70, 999, -2), c(Unknown = 999), 999, c(-9, -1), label = "Weight")
table$site <- haven::labelled(3:1, c(Lyon = 1, Leeds = 2, Linz = 3))
table$latin <- iconv(c("caf\u00e9", "a \"b\"?", "\\"), "UTF-8", "latin1")
table$sorted <- sort(c(3, 1, 2))
"""
CLUTTER = r"""
f <- compiler::cmpfun(function(x, ...) { for (i in x) if (i) g(i); function() x })
sourced <- eval(parse(text = "function(a) a + 1 # note", keep.source = TRUE))
e <- new.env(); e$self <- e; delayedAssign("later", stop(), assign.env = e)
fit <- survival::coxph(survival::Surv(time, status) ~ age, survival::lung)
lm <- stats::glm(am ~ wt, stats::binomial, datasets::mtcars)
deep <- stats::reformulate(paste0("x", 1:3000))
odds <- list(as.raw(1:3), 1i, sum, `if`, quote(a), expression(1), methods::getClass("numeric"),
    methods::new("externalptr"), .BaseNamespaceEnv, emptyenv(), alist(a = ),
    as.environment("package:stats"))
"""


def in_r(r, code):
    r(f"local(suppressWarnings({{{code}; 1}}), new.env(parent = globalenv()))")


@pytest.mark.parametrize(
    "how", ["", "compress = 'xz'", "compress = FALSE, version = 2", "ascii = TRUE"]
)
def test_a_workspace_gives_what_r_itself_reads(r, needs_r, tmp_path, how):
    needs_r("survival", "haven")
    path = tmp_path / "t.RData"
    names = "f, sourced, e, fit, lm, deep, odds, table"
    in_r(
        r,
        f"{EVERY_TYPE}{MORE_TYPES}{CLUTTER}save({names}, file = {str(path)!r}{how and ', '}{how})",
    )
    found = read_table(path)
    expected = read_r_file(path, "table")
    assert_frame_equal(found.set_axis(expected.index), expected)
    assert found.attrs == expected.attrs
    assert (list(found["y.time"]), found["big"][1]) == ([5, 6, 7], 2**53 + 1)
    assert (list(found["wt"].isna()), found.attrs["labels"]) == (
        [False, True, True],
        {"wt": "Weight"},
    )
    assert list(found["site"].cat.categories) == [1, 2, 3]


def test_lists_and_repeated_names_matter_only_if_asked_for(r, tmp_path):
    path = tmp_path / "t.rds"
    columns = "a = 1:2, x = I(list(1, 2:3)), s = as.character(c(1e5, 0.5)), d = 1, d = 2"
    table = f"data.frame({columns}, check.names = FALSE)"
    in_r(r, f"saveRDS({table}, {str(path)!r})")
    assert read_table(path, ["a", "s"], labels=["s"]).to_numpy().tolist() == [
        [1, "1e+05"],
        [2, "0.5"],
    ]
    for name, message in [("x", "'x' holds lists"), ("d", "More than one column is named 'd'")]:
        with pytest.raises(ValueError, match=message):
            read_table(path, [name])
    in_r(r, f"saveRDS(readRDS({str(path)!r})[1:2], {str(path)!r}, compress = FALSE)")
    assert list(read_table(path)["x"]) == [[1], [2, 3]]
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ValueError, match="not a whole .rds file"):
        read_table(path)


def maybe(values):
    return st.none() | values


ROW = st.fixed_dictionaries(
    {
        "number": maybe(st.integers(-(10**9), 10**9).map(lambda n: n / 1024)),
        "word": maybe(st.sampled_from(["NA", "a b", "é", "NULL", "."])),
        "day": maybe(st.integers(-40_000, 40_000)),
        "moment": maybe(st.integers(-(10**9), 2 * 10**9)),
        "clock": maybe(st.integers(0, 86_399)),
        "grade": maybe(st.sampled_from(["low", "mid", "high"])),
        "site": maybe(st.sampled_from([2, 4, 8])),
        "weight": maybe(st.sampled_from([61.5, 80, 999, -1, -9])),
    }
)
SITES = {2: "Lyon", 4: "Leeds", 8: "Linz"}
WRITE = r"""
table <- utils::read.csv("{folder}/t.csv", na.strings = "", encoding = "UTF-8", colClasses = c(
    "double", "character", "double", "double", "double", "character", "double", "double"),
    blank.lines.skip = FALSE)
table <- transform(table, day = .Date(day), moment = .POSIXct(moment, "UTC"))
table$clock <- hms::hms(table$clock)
table$grade <- factor(table$grade, c("low", "mid", "high"))
table$site <- haven::labelled(table$site, c(Lyon = 2, Leeds = 4, Linz = 8))
table$weight <- haven::labelled_spss(table$weight, c(Unknown = 999), 999, c(-9, -1))
attr(table$number, "label") <- "A number"
saveRDS(table, "{folder}/t.rds"); haven::write_sav(table, "{folder}/t.sav")
table$weight <- haven::zap_labels(table$weight)
haven::write_xpt(transform(table, grade = as.character(grade)), "{folder}/t.xpt")
table$clock <- structure(1000 * as.double(table$clock), format.stata = "%tcHH:MM:SS")
haven::write_dta(table, "{folder}/t.dta")
"""


@settings(max_examples=12, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(ROW, min_size=3, max_size=8))
def test_the_same_data_give_the_same_frame(r, needs_r, tmp_path, rows):
    """Each format is given what it can hold: SPSS and Stata hold a factor as labelled codes."""
    needs_r("haven")
    first = {
        "number": 0.5,
        "word": "x",
        "day": 0,
        "moment": 0,
        "clock": 1,
        "grade": "low",
        "site": 2,
        "weight": 70,
    }
    (given_rows := pd.DataFrame([first, *rows, first])).to_csv(tmp_path / "t.csv", index=False)
    in_r(r, WRITE.format(folder=tmp_path))
    truth = given_rows.assign(
        day=pd.to_datetime(given_rows["day"], unit="D").dt.as_unit("us"),
        moment=pd.to_datetime(given_rows["moment"], unit="s", utc=True).dt.as_unit("us"),
        clock=pd.to_timedelta(given_rows["clock"], unit="s").dt.as_unit("us"),
        site=given_rows["site"].astype(float),
        weight=given_rows["weight"].astype(float).where(lambda w: w.between(0, 998)),
    )
    as_arrow = truth.assign(day=truth["day"].dt.date, grade=truth["grade"].astype("category"))
    as_arrow.assign(clock=(pd.Timestamp(0) + truth["clock"]).dt.time).to_parquet(
        tmp_path / "t.parquet"
    )
    found = {
        name: read_table(tmp_path / f"t.{name}") for name in ("rds", "sav", "dta", "xpt", "parquet")
    }
    found["R"] = read_r_file(tmp_path / "t.rds")
    for name, frame in found.items():
        labels = frame.attrs.get("value_labels", {})
        if name not in ("xpt", "parquet"):
            assert labels["site"] == SITES, name
            assert (frame["site"].dtype == "category") == (truth["site"].nunique() == 3), name
        assert name == "parquet" or frame.attrs["labels"] == {"number": "A number"}, name
        grade = frame["grade"].astype(object).map(labels.get("grade", lambda each: each))
        plain = frame.assign(site=frame["site"].astype(float), grade=grade).reset_index(drop=True)
        plain, expected = (
            each.assign(**{n: np.where(each[n].isna(), None, each[n]) for n in ("word", "grade")})
            for each in (plain, truth)
        )
        assert_frame_equal(plain, expected, obj=name)


@pytest.fixture
def saved_by_r(r, tmp_path):
    """A table of three rows whose column x is made by some R code, and perhaps edited as bytes."""

    def save(code, *replacements):
        path = tmp_path / "t.rds"
        table = f"table <- data.frame(id = c(4, 5, 6)); x <- {code}; table <- unclass(table)"
        in_r(
            r,
            f"{table}; table$x <- x; class(table) <- 'data.frame';"
            f"saveRDS(table, {str(path)!r}, compress = FALSE)",
        )
        for old, new in replacements:
            assert xdr(old) in path.read_bytes()
            path.write_bytes(path.read_bytes().replace(xdr(old), xdr(new)))
        return path

    return save


def xdr(text):
    return len(text).to_bytes(4) + text.encode()


READERS = [read_table, read_r_file]


@pytest.mark.parametrize("read", READERS)
@pytest.mark.parametrize(
    ("code", "days"),
    [
        ("lubridate::days(c(10, 20, NA))", [10, 20, np.nan]),
        ("lubridate::dweeks(1:3)", [7, 14, 21]),
        ("lubridate::years(1:3) + months(6) + lubridate::hours(3)", [548, 913.25, 1278.5]),
        ("lubridate::interval(.Date(0), .Date(1:3))", [1, 2, 3]),
    ],
)
def test_lubridates_lengths_of_time_are_durations(saved_by_r, needs_r, read, code, days):
    needs_r("lubridate")
    path = saved_by_r(f"{{loadNamespace('lubridate'); {code}}}", ("lubridate", "not.there"))
    np.testing.assert_array_equal(read(path)["x"] / pd.Timedelta(days=1), days)


def test_a_vector_that_arrow_made_has_its_values_and_an_unknown_one_is_named(saved_by_r):
    """A compact sequence has the same layout, and its state is its length, start and step."""
    sequence = "as.double(seq_len(3))"
    as_arrows = [("compact_realseq", "arrow::array_dbl_vector"), ("base", "arrow")]
    assert list(read_table(saved_by_r(sequence, *as_arrows))["x"]) == [3, 1, 1]
    path = saved_by_r(sequence, ("compact_realseq", "lazy_vector"), ("base", "lazy"))
    for read in READERS:
        with pytest.raises(ValueError, match="class 'lazy_vector'"):
            read(path)
    assert list(read_table(path, ["id"])["id"]) == [4, 5, 6]


@pytest.mark.parametrize("read", READERS)
@pytest.mark.parametrize(
    ("code", "name"),
    [
        ("structure(c(2020, 2020.5, 2021), class = 'yearmon')", "yearmon"),
        ("structure(list(day = 1:3), class = c('clock_day', 'vctrs_rcrd'))", "clock_day"),
        ("1:3 * 1i", "complex"),
        ("as.raw(1:3)", "raw"),
        ("list(sum, sum, sum)", "list"),
    ],
)
def test_an_unknown_kind_is_refused_by_name(saved_by_r, read, code, name):
    with pytest.raises(ValueError, match=f"olumn 'x'.*{name}"):
        read(saved_by_r(code))


@pytest.mark.parametrize("classes", ["'AsIs'", "'labelled'", "c('score', 'numeric')"])
def test_a_class_that_only_adds_a_label_is_passed_over(saved_by_r, classes):
    path = saved_by_r(f"structure(c(1.5, 2, 3), class = {classes})")
    assert list(read_table(path)["x"]) == [1.5, 2, 3]


@pytest.mark.parametrize("zone", ["GMT+1", "UTC-5:30", "EST5EDT", "Asia/Tokyo", ""])
def test_the_clock_shows_what_r_shows(saved_by_r, monkeypatch, zone):
    moments = f".POSIXct(c(0, 1.5e9, 1.6e9), {zone!r})"
    path = saved_by_r(f"data.frame(at = {moments})")
    monkeypatch.setenv("TZ", "America/New_York")
    code = f"cat(format(readRDS({str(path)!r})$x$at, '%F %T'), sep = '\\n')"
    shown = subprocess.check_output(["Rscript", "-e", code], text=True).splitlines()
    assert list(read_table(path)["x.at"].dt.strftime("%Y-%m-%d %H:%M:%S")) == shown


def test_zstd_as_r_4_5_writes_it(saved_by_r):
    path = saved_by_r("c(1.5, 2, 3)")
    path.write_bytes(pa.compress(path.read_bytes(), "zstd", asbytes=True))
    assert list(read_table(path)["x"]) == [1.5, 2, 3]
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(ValueError, match="not a whole"):
        read_table(path)


def test_text_that_is_mostly_digits_stays_text(saved_by_r):
    path = saved_by_r("c('11', '12', '11A')")
    assert list(read_table(path)["x"]) == ["11", "12", "11A"]
    with pytest.raises(ValueError, match="list the column in labels="):
        read_table(path, ["x"])
    assert list(read_table(path, ["x"], labels=["x"])["x"]) == ["11", "12", "11A"]
