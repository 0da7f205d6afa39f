import numpy as np
import pandas as pd
import pytest

from bjq_py.io.conditions import parse_condition, parse_missing
from bjq_py.io.dates import time_between

TABLE = pd.DataFrame(
    {
        "PARAMCD": ["OS", "PFS", "OS", "OS"],
        "age": [17, 18, 70.5, np.nan],
        "rx": pd.Categorical(["0.2 mg estrogen", "placebo", "in, or out", "placebo"]),
        "ITTFL": [True, True, False, True],
        "start date": ["2020-01-05", "2021-03-01", None, "2019-12-31"],
        "sex": [1, 2, 2, 1],
    }
)
TABLE.attrs["value_labels"] = {"sex": {1: "male", 2: "female"}}


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("PARAMCD == OS", "TFTT"),
        ("PARAMCD='OS'", "TFTT"),
        ("age >= 18", "FTT?"),
        ("age != 18", "TFT?"),
        ("age == 18.0", "FTF?"),
        ("age > -1e1", "TTT?"),
        ("not age < 18", "FTT?"),
        ("age is missing or age > 60", "FFTT"),
        ("age is not missing", "TTTF"),
        ("PARAMCD == PFS and age > 0", "FTFF"),
        ("PARAMCD == PFS | age < 18 & ITTFL == N", "FTFF"),
        ("(PARAMCD == PFS OR age < 18) AND ITTFL == Y", "TTF?"),
        ("rx != 0.2 mg estrogen", "FTTT"),
        ('rx not in (placebo, "in, or out")', "TFFF"),
        ("`start date` >= 2020-01-05", "TT?F"),
        ("start date < 2020-01-05", "FF?T"),
        ("sex == female", "FTTF"),
        ("sex %in% (1, 3)", "TFFT"),
    ],
)
def test_conditions(text, expected):
    found = parse_condition(text).holds(TABLE)
    assert "".join("?" if each is pd.NA else "FT"[int(each)] for each in found) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("PARAMCD != os", "never 'os'. Did you mean 'OS'"),
        ("age != NA", "age is missing"),
        ("age == old", "never 'old'"),
        ("PARAMCD > OS", "Only numbers and dates"),
        ("PARAMCD", "needs a sign such as == at its end"),
        ("age > 1 > 0", "needs the end at '>'"),
        ("rx == 'placebo", "closing quote"),
        ("__import__('os').remove('x') == 0", "needs a sign"),
        ("(" * 500 + "age > 1" + ")" * 500, "fewer brackets"),
        ("", "needs a column"),
    ],
)
def test_slips_are_refused_and_nothing_is_run(text, message):
    with pytest.raises(ValueError, match=message):
        parse_condition(text).holds(TABLE)


def test_which_column_is_missing():
    assert parse_missing("age < 0")[0] == "age"
    assert parse_missing("age if sex == 1")[0] == "age"
    with pytest.raises(ValueError, match="Say which column"):
        parse_missing("age < 0 and sex == 1")


def between(start, end, unit="days", date_format=None):
    return list(
        time_between(pd.Series(start, name="a"), pd.Series(end, name="b"), unit, date_format)
    )


@pytest.mark.parametrize(
    ("start", "end"),
    [
        ("2020-02-01", "2020-03-13"),
        ("2020-02-01T08:00", "2020-03-13 08:00:00"),
        ("01FEB2020", "13MAR2020"),
        ("01/02/2020", "13/03/2020"),
        ("2/1/2020", "3/13/2020"),
        ("1.2.2020", "13.3.2020"),
        (pd.Timestamp("2020-02-01"), "2020-03-13"),
    ],
)
def test_dates_as_people_write_them(start, end):
    assert between([start], [end]) == [29 + 12]


def test_units_and_dates_that_are_not_certain():
    assert between(["2020-01-01"], ["2024-01-01"], "months") == [48]
    assert between(["01/02/20"], ["03/02/20"], date_format="%d/%m/%y") == [2]
    for start, end, message in [
        (["01/02/2020"], ["03/04/2020"], "in two ways"),
        (["2020-03"], ["2020-04-01"], "no whole date"),
        (["2020-03-02"], ["2020-03-01"], "'b' is before 'a'"),
        (["2020-03-02", None], ["2020-03-03"] * 2, "'a' is missing"),
        ([43831], [43900], "holds numbers, not dates"),
    ]:
        with pytest.raises(ValueError, match=message):
            between(start, end)


def test_a_condition_reads_dates_in_the_format_given():
    table = pd.DataFrame({"start": ["01/02/15", "01/07/15"]})
    assert list(parse_condition("start >= 2015-06-01").holds(table, "%d/%m/%y")) == [False, True]


def kept(column, text):
    return list(parse_condition(text).holds(pd.DataFrame({"x": column})))


@pytest.mark.parametrize(
    "column",
    [
        np.float32([0.7, 1.2, 99.9]),
        np.float32([0.7, 1.2, 99.9]).astype(float),
        [0.699999988079071, 1.20000004768372, 99.9000015258789],
        [0.1 * 7, 0.4 * 3, 33.3 * 3],
    ],
    ids=["single", "widened", "exported", "computed"],
)
def test_a_number_means_what_was_typed(column):
    assert kept(column, "x <= 1.2") == kept(column, "x != 99.9") == [True, True, False]
    assert kept(column, "x > 0.7") == kept(column, "x in (1.2, 99.9)") == [False, True, True]
    assert kept(column, "x >= 0.7") == [True] * 3


@pytest.mark.parametrize("bound", ["1.2000000476837158", "1.20000004768372"])
def test_so_does_one_that_was_copied_with_all_its_digits(bound):
    column = np.float32([0.7, 1.2, 99.9]).astype(float)
    assert kept(column, f"x == {bound}") == [False, True, False]
    assert kept(column, f"x >= {bound}") == [False, True, True]


def test_numbers_that_really_differ_stay_apart():
    assert kept([1.2, 1.20000000001], "x == 1.2") == [True, False]
    assert kept([2**53, 2**53 + 1], f"x > {2**53}") == [False, True]


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/New_York"])
def test_a_date_is_in_the_columns_own_zone(zone):
    days = pd.Series(pd.date_range("2020-12-31", periods=3, tz=zone))
    for column in (days, days.astype(str)):
        assert kept(column, "x >= 2021-01-01") == [False, True, True]
        assert kept(column, "x <= 2021-01-01") == [True, True, False]
        assert kept(column, "x != 2021-01-01") == [True, False, True]
        assert kept(column, "x > 2021-01-01T00:00Z") == [False, zone != "Europe/Berlin", True]
    assert between(days, ["2021-01-02"] * 3) == [2, 1, 0]


@pytest.mark.parametrize(
    ("start", "end"),
    [
        ("21MAY2020:00:00:00", "22MAY2020:12:00:00"),
        ("05/21/2020 12:00:00 AM", "05/22/2020 12:00:00 PM"),
        ("5/21/2020, 1:00:00\u202fAM", "5/22/2020, 1:00:00\u202fPM"),
        ("21.05.2020 6:00", "22.05.2020 18:00"),
        ("May 21, 2020 1:30 am", "May 22, 2020 1:30 pm"),
        ("2020-05-21T00:00:00+02:00", "2020-05-22T10:00:00.000Z"),
    ],
)
def test_dates_with_a_time_of_day(start, end):
    assert between([start], [end]) == [1.5]


def test_an_end_with_no_time_of_day_may_be_on_the_first_day():
    assert between(["2020-03-02 18:00"] * 2, ["2020-03-02", "2020-03-04"]) == [0, 1.25]
    for end in ("2020-03-01", "2020-03-02 17:00"):
        with pytest.raises(ValueError, match="'b' is before 'a'"):
            between(["2020-03-02 18:00"], [end])


@pytest.mark.parametrize("day", ["1900-01-01", "1899-12-30", "1970-01-01", "0001-01-01"])
def test_a_placeholder_is_named(day):
    starts = ["2019-01-01", "2019-06-01"]
    ends = ["2020-01-01", "2020-06-01"]
    with pytest.raises(ValueError, match=f"'a' has the placeholder date {day} in 1 row"):
        between([*starts, day], [*ends, "2020-01-01"])
    for last in ("9999-12-31", "2099-12-31"):
        with pytest.raises(ValueError, match=f"'b' has the placeholder date {last}.*last contact"):
            between(starts, [ends[0], last])
        assert kept([day, last], "x < 2099-12-31") == [True, False]


def test_such_a_date_among_its_neighbours_is_real():
    assert between(["1970-01-01", "1971-01-01"], ["1970-01-31", "1971-01-11"]) == [30, 10]
