"""Dates that are written as text, with or without a time of day."""

import contextlib
import datetime
import re

import numpy as np
import pandas as pd

from bjq_py.checks.columns import is_missing, is_number, refuse
from bjq_py.checks.messages import listing
from bjq_py.checks.phrases import show

ISO = "ISO8601"
# With a year of two digits, the century would be a guess.
_FORMATS = (
    *(ISO, "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y"),
    *("%d%b%Y", "%d-%b-%Y", "%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y"),
)
# What follows the date in 2020-05-21T08:00+02:00, 21MAY2020:08:00:00 or 05/21/2020 8:00 AM.
_CLOCK = re.compile(
    r"(?:,? +|[T:])(?P<hour>[01]?\d|2[0-3])(?::(?P<minute>[0-5]\d)|(?<=T\d\d))"
    r"(?::(?P<second>[0-5]\d(?:\.\d+)?))?\s?(?P<half>[AP]M)? ?"
    r"(?P<zone>Z|UTC|(?P<sign>[-+])(?P<zone_hours>\d\d):?(?P<zone_minutes>\d\d)?)?\Z",
    re.IGNORECASE,
)


def read_dates(column: pd.Series, date_format: str, in_utc: bool = False) -> pd.Series:
    """The dates and times as they are written, or else ``in_utc`` where the text gives a zone."""
    codes, texts = pd.factorize(_texts(column))
    dates = np.append(_parsed(texts, date_format, in_utc), np.datetime64("NaT"))[codes]
    wrong = np.isnat(dates) & (codes >= 0)
    refuse(
        column,
        wrong,
        f"has {listing(texts[pd.unique(codes[wrong])], most=1)}, which is no whole date,",
        f"It was read as {date_format}. Correct it, or give --date-format, such as %d/%m/%y.",
    )
    return pd.Series(dates, column.index, name=column.name)


def format_of(columns: list[pd.Series]) -> str:
    """The format that reads most of the dates. It is an error if another reads them otherwise."""
    for column in columns:
        if all(map(is_number, column.dropna().unique()[:100])):
            raise ValueError(
                f"Column {show(column.name)} holds numbers, not dates. If they are written like "
                "20201231, give --date-format %Y%m%d."
            )
    texts = pd.concat(map(_texts, columns)).dropna().unique()
    days = pd.Index(dict.fromkeys(_CLOCK.sub("", text) for text in texts))
    readings = {each: _parsed(days, each) for each in _FORMATS}
    n_read = {each: np.sum(~np.isnat(dates)) for each, dates in readings.items()}
    most_read = max(n_read.values())
    first, *others = (each for each in _FORMATS if n_read[each] == most_read)
    for other in others:
        differ = ~np.isnat(readings[first]) & (readings[first] != readings[other])
        if differ.any():
            raise ValueError(
                f"The date {show(days[differ][0])} can be read in two ways, and no other "
                f"date shows which. Give --date-format {first} or --date-format {other}."
            )
    return first


def has_zone(column: pd.Series) -> bool:
    """Whether a column of dates, typed or written, says which time zone they are in."""
    if column.dtype.kind == "M":
        return column.dt.tz is not None
    clocks = map(_CLOCK.search, _texts(column).dropna().unique())
    return any(clock and clock["zone"] for clock in clocks)


def _texts(column: pd.Series) -> pd.Series:
    # One missing value makes floats of dates such as 20201231.
    texts = column.astype(object).astype(str)
    if column.dtype.kind == "f":
        texts = texts.str.removesuffix(".0")
    return texts.mask(is_missing(column))


def _parsed(texts: pd.Index, date_format: str, in_utc: bool = False) -> np.ndarray:
    """Each text's moment, or NaT. Unlike pandas's parser, this reaches the year 9999."""
    pattern = "%Y-%m-%d" if date_format == ISO else date_format
    by_text: dict[str, datetime.datetime | None] = {}

    def by_pattern(text: str) -> datetime.datetime | None:
        if text not in by_text:
            by_text[text] = None
            with contextlib.suppress(ValueError, re.error):
                by_text[text] = datetime.datetime.strptime(text, pattern)
        return by_text[text]

    moments = np.full(len(texts), np.datetime64("NaT"), dtype="datetime64[us]")
    for i, text in enumerate(texts):
        clock = _CLOCK.search(text)
        if clock and (day := by_pattern(text[: clock.start()])):
            moments[i] = np.datetime64(day) + _time_of_day(clock, in_utc)
        elif moment := by_pattern(text):
            offset = moment.utcoffset() if in_utc else None
            moments[i] = np.datetime64(moment.replace(tzinfo=None)) - np.timedelta64(offset or 0)
    return moments


def _time_of_day(clock: re.Match[str], in_utc: bool) -> np.timedelta64:
    hour = int(clock["hour"])
    if clock["half"]:
        hour %= 12
        if clock["half"].upper() == "PM":
            hour += 12
    minutes = 60 * hour + int(clock["minute"] or 0)
    if in_utc and clock["sign"]:
        offset = 60 * int(clock["zone_hours"]) + int(clock["zone_minutes"] or 0)
        minutes += -offset if clock["sign"] == "+" else offset
    return np.timedelta64(round(1e6 * (60 * minutes + float(clock["second"] or 0))), "us")
