"""What every reader gives."""

import contextlib
import datetime
import importlib
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats
from bjq_py.checks.phrases import message_of
from bjq_py.io.cells import Texts

# The documented limit (docs/command-line.md).
MOST_COLUMNS = 100_000
# Just below the largest int64. Microseconds reach the years that nanoseconds do not.
MOST_MICROSECONDS = 9e18
_EXTRAS = {"openpyxl": "excel", "xlrd": "excel", "pyreadstat": "stats"}


class Unreadable(ValueError):
    """A file is whole, but holds something that has no sure value."""


@dataclass
class Column:
    """A column as a reader gives it.

    ``values`` are text that is still to be understood, or else an array that has its type. A
    workbook's column may have both ``numbers`` and text. ``padded`` has its numbers as they are
    shown, if that is with leading zeros. ``unit`` is the one that a duration was written in. The
    cells that are ``lost`` are dates that no calendar holds.
    """

    values: Any
    label: str | None = None
    value_labels: Mapping[Any, str] = field(default_factory=dict)
    unit: str | None = None
    numbers: Floats | None = None
    padded: Texts | None = None
    lost: Bools | None = None


class Source:
    """An open table. Its ``index`` may be known only once a column has been read."""

    names: list[str]
    index: pd.Index
    # Only a text file has one, and only there do the other columns show the decimal mark.
    delimiter: str | None = None
    # Whether the format itself tells text from numbers.
    has_types = True
    # What is wrong, for each row below the header that holds more headings and no patient.
    further_headings: Mapping[int, str] = {}

    def read(self, positions: Sequence[int]) -> Iterator[Column]:
        """Read the columns at these positions, one at a time."""
        raise NotImplementedError

    def decimal_marks(self) -> set[str]:
        """The decimal marks that some cell of any column needs in order to be a number."""
        return set()


def numbered_rows(n_rows: int) -> pd.Index:
    """The index of a table that is not text."""
    return pd.RangeIndex(1, n_rows + 1, name="row")


def durations(seconds: Floats) -> Column:
    """A column of lengths of time, or of times of day."""
    microseconds = np.round(seconds * 1e6)
    lost = abs(microseconds) > MOST_MICROSECONDS
    counts = np.where(lost | np.isnan(seconds), np.iinfo(np.int64).min, microseconds)
    return Column(counts.astype(np.int64).view("timedelta64[us]"), lost=lost)


def instants(
    seconds: Floats, epoch: str = "1970-01-01", zone: str | datetime.tzinfo | None = None
) -> Column:
    """Dates, or with a time ``zone`` moments, from the seconds since an epoch."""
    column = durations(seconds)
    moments = pd.DatetimeIndex(np.datetime64(epoch, "us") + column.values)
    column.values = moments.tz_localize("UTC").tz_convert(zone) if zone else moments
    return column


def labelled(column: Column, value_labels: Mapping[Any, str]) -> Column:
    """Attach value labels to a column.

    Three or more codes that all have labels become categories, whose spacing means nothing.
    """
    is_text = isinstance(column.values, Texts) or column.values.dtype == object
    column.value_labels = {
        int(code) if isinstance(code, float) and code.is_integer() else code: text
        for code, text in value_labels.items()
        # Labels of missing values have no value to belong to.
        if isinstance(code, str) == is_text and not pd.isna(code)
    }
    if not is_text and column.value_labels:
        codes = pd.Series(column.values).dropna().unique().tolist()
        if len(codes) > 2 and set(codes) <= set(column.value_labels):
            levels = sorted(code for code in column.value_labels if code in codes)
            column.values = pd.Categorical(pd.Series(column.values, dtype=float), levels)
    return column


def library(name: str, suffix: str) -> ModuleType:
    """Import an optional reader."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(
            f"Reading {suffix} files needs {name}, from the extra {_EXTRAS[name]!r}. "
            f"Install it with: pip install {name}"
        ) from error


@contextlib.contextmanager
def parsing(suffix: str) -> Iterator[None]:
    """Turn whatever a parser raises inside into a ValueError that calls the file damaged."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl|pyreadstat")
            yield
    except (PermissionError, MemoryError, Unreadable):
        raise
    except Exception as error:  # Each parser has its own errors, and some have no common base.
        if any(words in str(error).lower() for words in ("allocate memory", "out of memory")):
            raise MemoryError(str(error)) from error
        problem = f"This is not a whole {suffix} file (" + message_of(error) + ")."
        raise ValueError(problem) from error
