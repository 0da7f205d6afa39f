"""Columns of dates, and the time between two of them."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools
from bjq_py.checks.columns import REMOVE_ROWS, is_missing, refuse
from bjq_py.checks.phrases import show
from bjq_py.checks.settings import check_choice
from bjq_py.io.written_dates import format_of, has_zone, read_dates

DAYS_IN = {
    "seconds": 1 / 86400,
    "minutes": 1 / 1440,
    "hours": 1 / 24,
    "days": 1,
    "weeks": 7,
    "months": 365.25 / 12,
    "years": 365.25,
}
# What databases, Excel, Stata, SAS and Unix give for day 0, and what clerks type for "not yet".
_PLACEHOLDERS = np.array(
    [
        *("1899-12-30", "1899-12-31", "1900-01-01", "1901-01-01", "1904-01-01", "1911-11-11"),
        *("1960-01-01", "1969-12-31", "1970-01-01", "2049-12-31", "2050-01-01", "2079-06-06"),
        *("2099-01-01", "2099-09-09", "2099-12-31", "2100-01-01", "2100-12-31"),
    ],
    dtype="datetime64[D]",
)
# No trial has dates outside these years, so such a date is a placeholder too.
_FIRST_YEAR = 1850
_LAST_YEAR = 2150
# Such a date may be real if the study's other dates come this near to it.
_NEAR = np.timedelta64(5 * 365, "D")


def as_dates(column: pd.Series, date_format: str | None = None, in_utc: bool = False) -> pd.Series:
    """The dates and times as the column shows them, or else ``in_utc``, with no zone attached.

    Text is read in the one format that fits all of it.
    """
    if column.dtype.kind != "M":
        return read_dates(column, date_format or format_of([column]), in_utc)
    if column.dt.tz:
        column = column.dt.tz_convert(None) if in_utc else column.dt.tz_localize(None)
    return column.dt.as_unit("us")


def time_between(start: pd.Series, end: pd.Series, unit: str, date_format: str | None) -> pd.Series:
    """The end less the start, so that an event on the first day is at time 0."""
    refuse(start, is_missing(start), "is missing", "Give each a date, or " + REMOVE_ROWS + ".")
    last_contact = "A patient with no event needs the date of their last contact."
    refuse(end, is_missing(end), "is missing", f"Give each a date. {last_contact}")
    if texts := [column for column in (start, end) if column.dtype.kind != "M"]:
        date_format = date_format or format_of(texts)
    # A date with no zone is a day of the calendar where the other one was recorded.
    in_utc = has_zone(start) and has_zone(end)
    first, last = (as_dates(column, date_format, in_utc) for column in (start, end))
    _refuse_placeholders(first, last, "Give each its real date, or " + REMOVE_ROWS + ".")
    _refuse_placeholders(last, first, f"Give each its real date. {last_contact}")
    days = (last - first) / np.timedelta64(1, "D")
    # An end with no time of day may be at any hour, so on the first day it is not before the start.
    days = days.mask(last == first.dt.normalize(), 0.0)
    refuse(end, (days < 0).to_numpy(), f"is before {show(start.name)}", "Correct those dates.")
    return days / DAYS_IN[unit]


def durations_as_numbers(table: pd.DataFrame, units: Mapping[Hashable, str | None]) -> pd.DataFrame:
    """Durations in these units, or else in those that their file wrote them in, if it says."""
    table = table.copy(deep=False)
    for name in table.select_dtypes("timedelta"):
        if unit := units.get(name) or table.attrs.get("units", {}).get(name):
            check_choice(f"For the durations of column {show(name)}, the unit", unit, DAYS_IN)
            table[name] = table[name].dt.total_seconds() / round(86400 * DAYS_IN[unit])
    return table


def _refuse_placeholders(dates: pd.Series, others: pd.Series, remedy: str) -> None:
    days = dates.to_numpy().astype("datetime64[D]")
    both = np.concatenate([days, others.to_numpy().astype("datetime64[D]")])
    ordinary = both[~_may_be_placeholder(both)]
    if not len(ordinary):
        return
    is_far = (days < ordinary.min() - _NEAR) | (days > ordinary.max() + _NEAR)
    is_placeholder = _may_be_placeholder(days) & is_far
    # Simulated and anonymised trials may start everyone on such a day.
    if is_placeholder.any() and not is_placeholder.all():
        shown = days[is_placeholder][0]
        refuse(dates, is_placeholder, f"has the placeholder date {shown}", remedy)


def _may_be_placeholder(days: np.ndarray) -> Bools:
    years = days.astype("datetime64[Y]").astype(int) + 1970
    return np.isin(days, _PLACEHOLDERS) | (years < _FIRST_YEAR) | (years > _LAST_YEAR)
