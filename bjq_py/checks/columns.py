"""Turn the user's columns into arrays, or say what is wrong with them."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.messages import did_you_mean, listing, rows
from bjq_py.checks.phrases import either, setting, show
from bjq_py.checks.precision import short_float_bits, typed_decimals
from bjq_py.checks.warning import warn

# R's NA among integers, as reticulate passes it on.
_R_INTEGER_NA = -(2**31)
# A column with more distinct numbers than this is more likely the time than the event.
_MOST_EVENT_CODES = 10
# Codes that usually mean censored. They shape only the remedy that an error suggests.
_CENSORED = re.compile(r"0\Z|alive|living|cens|no\b|none|event.free", re.IGNORECASE)
REMOVE_ROWS = either("remove those rows", "leave those rows out with --where")


def as_pandas(table: Any) -> Any:
    """Convert a polars or an Arrow table, and leave anything else as it is."""
    if not (hasattr(table, "to_pandas") and hasattr(table, "columns")):
        return table
    return table.to_pandas()


def without_r_na(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy of a table, in which R's integer NA is missing."""
    frame = frame.copy()
    numeric = np.flatnonzero([_may_hold_r_na(dtype) for dtype in frame.dtypes])
    for j in numeric[frame.iloc[:, numeric].eq(_R_INTEGER_NA).any().to_numpy(dtype=bool)]:
        column = frame.iloc[:, j]
        frame.isetitem(j, column.mask(is_missing(column)))
    return frame


def _may_hold_r_na(dtype: Any) -> bool:
    return dtype.kind in "if" and getattr(dtype, "itemsize", 8) >= 4


def require_columns(frame: pd.DataFrame, names: Iterable[Hashable]) -> None:
    """Require a DataFrame that has each of the names exactly once."""
    if not isinstance(frame, pd.DataFrame):
        raise ValueError(
            f"Expected a pandas DataFrame, not {type(frame).__name__}. "
            "For one patient, pass frame.loc[[label]] or pd.DataFrame([values])."
        )
    names = list(dict.fromkeys(names))
    present = set(frame.columns)
    absent = [name for name in names if name not in present]
    if absent:
        unused = frame.columns.difference(names, sort=False)
        raise ValueError(
            f"The data have no column {listing(absent)}.{did_you_mean(absent[0], unused)}"
        )
    if len(present) < frame.shape[1]:
        repeated = frame.columns[frame.columns.duplicated()].intersection(names)
        if len(repeated):
            raise ValueError(
                f"More than one column is named {listing(repeated)}. Rename or drop one."
            )


def is_missing(column: pd.Series) -> Bools:
    """Find missing values. Blank text and R's integer NA count as missing."""
    missing = column.isna().to_numpy(dtype=bool)
    if _may_hold_r_na(column.dtype):
        return missing | (column.to_numpy(dtype=float, na_value=np.nan) == _R_INTEGER_NA)
    if pd.api.types.is_numeric_dtype(column):
        return missing
    try:
        values = column.dropna().unique()
    except TypeError:
        raise ValueError(
            f"Column {show(column.name)} holds lists, and not one value for each patient."
        ) from None
    blanks = [value for value in values if isinstance(value, str) and not value.strip()]
    return missing | column.isin(blanks).to_numpy(dtype=bool)


def codes_of(column: pd.Series, levels: Sequence[Any]) -> Ints:
    """Each value's position among the levels, or -1. Equal values match: 1, 1.0 and True."""
    position = {level: code for code, level in enumerate(levels)}
    value_of_row, values = pd.factorize(column)
    codes = [position.get(value, -1) for value in values]
    # factorize gives a missing value the position -1, which picks the last entry.
    return np.array([*codes, -1])[value_of_row]


def is_number(value: Any) -> bool:
    """Tell numbers and booleans from everything else."""
    return isinstance(value, Real | Decimal | np.bool_)


def levels_of(column: pd.Series) -> list[Any]:
    """List the values present: in a categorical's own order, otherwise sorted."""
    present = column[~is_missing(column)]
    if isinstance(present.dtype, pd.CategoricalDtype):
        levels = present.cat.remove_unused_categories().cat.categories.tolist()
    else:
        levels = sorted(present.unique().tolist(), key=lambda v: (not is_number(v), v))
    # pandas makes floats of whole numbers as soon as one value is missing.
    if all(isinstance(level, float) and level.is_integer() for level in levels):
        return [int(level) for level in levels]
    return levels


def as_numbers(column: pd.Series, remedy: str = "Convert it to numbers.") -> Floats:
    """Read a column as finite floats, with NaN where it is missing."""
    if column.dtype.kind in "mMc":
        conversion = either(
            "Convert it to plain numbers, such as days since the first decision.",
            "For follow-up, give --start-date and --end-date. Any other column must be plain "
            "numbers.",
        )
        raise ValueError(f"Column {show(column.name)} has the type {column.dtype}. " + conversion)
    if not pd.api.types.is_numeric_dtype(column):
        column = column.astype(object).mask(is_missing(column))
        words = (column.notna() & ~column.map(is_number)).to_numpy(dtype=bool)
        if words.any():
            # Among numbers stored as text, the stray word is what the user has to find.
            strays = words & pd.to_numeric(column.astype(str), errors="coerce").isna().to_numpy()
            words = strays if strays.any() else words
            raise ValueError(
                f"Column {show(column.name)} must hold numbers, but has "
                f"{listing(column[words].unique())} in {rows(column.index, words)}. " + remedy
            )
    values = column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    refuse(column, np.isinf(values), "is infinite", "Correct those values.")
    values[values == _R_INTEGER_NA] = np.nan
    bits = short_float_bits(column.dtype)
    return typed_decimals(values, bits) if bits else values


def select_columns(frame: pd.DataFrame, names: Sequence[Hashable]) -> pd.DataFrame:
    """Select columns that ``require_columns`` found, in a third of the time of ``frame[names]``."""
    place = {name: j for j, name in enumerate(frame.columns.tolist())}
    places = [place[name] for name in names]
    return frame if places == list(range(frame.shape[1])) else frame.take(places, axis=1)


def plain_numbers(frame: pd.DataFrame, names: Sequence[Hashable]) -> Floats | None:
    """Read many columns at once, if none needs the checks of ``as_numbers``."""
    part = select_columns(frame, names)
    if not all(isinstance(each, np.dtype) and each.kind in "biuf" for each in set(part.dtypes)):
        return None
    values = np.array(part, dtype=float, order="C")
    if np.isinf(values).any():
        return None
    values[values == _R_INTEGER_NA] = np.nan
    for dtype in set(part.dtypes):
        if bits := short_float_bits(dtype):
            short = (part.dtypes == dtype).to_numpy()
            values[:, short] = typed_decimals(values[:, short], bits)
    return values


def has_r_na(values: Floats) -> bool:
    """Whether any of the numbers is R's integer NA."""
    return _may_hold_r_na(values.dtype) and bool((values == _R_INTEGER_NA).any())


def refuse(column: pd.Series, where: Bools, problem: str, remedy: str) -> None:
    """Raise an error that names the column and the rows, if any row has the problem."""
    if where.any():
        subject = f"Column {show(column.name)} "
        raise ValueError(subject + problem + f" in {rows(column.index, where)}. " + remedy)


def as_times(column: pd.Series, allow_missing: bool = False) -> Floats:
    """Read times, which are finite and not negative."""
    if pd.api.types.is_bool_dtype(column):
        raise ValueError(
            f"Column {show(column.name)} holds True and False, not times. "
            "Are the time and the event swapped?"
        )
    times = as_numbers(column)
    if not allow_missing:
        refuse(column, np.isnan(times), "is missing", "Give each a time, or " + REMOVE_ROWS + ".")
    refuse(column, times < 0, "is negative", "Times count from the first decision.")
    return times


def as_follow_up(column: pd.Series) -> Floats:
    """Read the times at which follow-up ends."""
    times = as_times(column, allow_missing=True)
    last_contact = "A censored patient must stay, with the time of their last contact."
    remedy = "Give each a time, or " + REMOVE_ROWS + ". " + last_contact
    refuse(column, np.isnan(times), "is missing", remedy)
    if not times.any():
        raise ValueError(f"Column {show(column.name)} is 0 in every row, so there is no follow-up.")
    return times


def as_events(column: pd.Series, event_value: Any = None, offer_value: bool = True) -> Bools:
    """Read an event indicator: 0 and 1, or two codes of which ``event_value`` is the event."""
    remedy = "Mark each as an event or as censored." if offer_value else "Give each a 0 or a 1."
    refuse(column, is_missing(column), "is missing", remedy)
    found = levels_of(column)
    holds = f"Column {show(column.name)} holds {listing(found, _MOST_EVENT_CODES)}"
    if event_value is None:
        if not all(is_number(value) and value in (0, 1) for value in found):
            if len(found) > _MOST_EVENT_CODES and all(map(is_number, found)):
                raise ValueError(f"{holds}, not events. Are the time and the event swapped?")
            remedy = _how_to_code(found, offer_value)
            raise ValueError(f"{holds}, but events must be 0 (censored) or 1. " + remedy)
        event_value = 1
    elif event_value not in found:
        raise ValueError(f"{holds}, but never " + setting("event_value", event_value) + ".")
    elif len(found) > 2:
        others = [code for code in found if code != event_value]
        raise ValueError(
            f"{holds}, so it is not clear which codes mean censored. If all the others do, also "
            "pass " + setting("censored_value", others) + "."
        )
    return (column.astype(object) == event_value).to_numpy(dtype=bool)


def _how_to_code(codes: list[Any], offer_value: bool) -> str:
    """The remedy for an event column whose codes are not 0 and 1."""
    censored = next((code for code in codes if _CENSORED.match(str(code))), codes[0])
    failures = [code for code in codes if code != censored] or codes
    event = show(failures[-1])
    if not offer_value:
        return f"If {event} marks the event, pass column == {event}."
    if len(codes) <= 2:
        return f"If {event} marks the event, pass " + setting("event_value", failures[-1]) + "."
    as_censored = setting("censored_value", censored)
    remedy = f"If just {show(censored)} means censored, pass " + as_censored + "."
    if censored == 0 and all(is_number(code) and code > 0 and code % 1 == 0 for code in failures):
        as_causes = setting("causes", failures)
        remedy += " If the others are competing causes of failure, pass " + as_causes + "."
    return remedy


def warn_if_alike(name: Hashable, levels: Sequence[Any]) -> None:
    """Warn of labels that differ only as a slip of typing would make them."""
    spellings: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str):
            folded = unicodedata.normalize("NFKC", level).casefold()
            key = "".join(folded.split()).rstrip(".")
            spellings.setdefault(key, []).append(level)
    for alike in spellings.values():
        if len(alike) > 1:
            warn(
                f"Column {show(name)} has {listing(alike)}, which count as different. Is one a "
                "slip?",
                kind="similar labels",
                columns=[name],
                size=len(alike),
            )
