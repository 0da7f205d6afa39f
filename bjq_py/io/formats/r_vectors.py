"""What an R vector means, by its attributes. It serves our own reader and the real R alike."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.io.formats.source import Column, Unreadable, durations, instants, labelled
from bjq_py.io.formats.time_zones import zone_of_r

_DAY = 86400
# The seconds in each slot of lubridate's Period, as its period_to_seconds counts them.
_PERIOD_SLOTS = {
    "year": 365.25 * _DAY,
    "month": 365.25 / 12 * _DAY,
    "day": _DAY,
    "hour": 3600,
    "minute": 60,
}
# The attributes that matter. ``label_names`` stands for the names of ``labels``.
ATTRIBUTES = (
    *("class", "levels", "tzone", "units", "label", "labels", "na_values", "na_range"),
    *_PERIOD_SLOTS,
)
# A vector that names its own type among its classes says that it can be taken as such.
_TYPES = {"numeric", "double", "integer", "logical", "character"}
# These classes add labels, formats or methods, and leave the values to mean what they say.
_HARMLESS = {
    *("AsIs", "noquote", "matrix", "array", "table", "xtabs", "ts", "mts", "dist", "ratetable"),
    *("Surv", "Surv2", "Event", "Hist", "poly", "basis", "ns", "bs", "rms", "units", "cal.yr"),
    *("labelled", "labelled_spss", "haven_labelled", "haven_labelled_spss", "vctrs_vctr"),
    *("avector", "impute", "pseries", "glue", "formattable", "pillar_num", "pillar_vctr"),
}
# By R's name for a difftime's unit: ours, and its seconds.
_UNITS = {
    "secs": ("seconds", 1),
    "mins": ("minutes", 60),
    "hours": ("hours", 3600),
    "days": ("days", _DAY),
    "weeks": ("weeks", 7 * _DAY),
}


def read_vector(kind: str, values: np.ndarray, attributes: Mapping[str, Sequence[Any]]) -> Column:
    """Turn an R vector into a column, by its class.

    ``kind`` is R's typeof. The values are floats with NaN for NA, or else text and None.
    """
    attrs = {name: list(attributes.get(name, ())) for name in (*ATTRIBUTES, "label_names")}
    classes = set(attrs["class"])
    if "integer64" in classes:
        numbers = values.view(np.int64).copy()
        column = Column(pd.arrays.IntegerArray(numbers, numbers == np.iinfo(np.int64).min))
    elif "factor" in classes:
        column = Column(_factor(values, attrs["levels"], "ordered" in classes))
    elif "Date" in classes:
        column = instants(values * _DAY)
    elif "POSIXct" in classes:
        column = instants(values, zone=zone_of_r(next(iter(attrs["tzone"]), None)))
    elif "difftime" in classes:
        unit, seconds = _UNITS[attrs["units"][0]]
        column = durations(values * seconds)
        column.unit = unit
    elif classes & {"Period", "Duration", "Interval", "ITime"}:
        slots = (np.array(attrs[name] or 0) * seconds for name, seconds in _PERIOD_SLOTS.items())
        column = durations(values + sum(slots))
        column.unit = None if "ITime" in classes else "days"
    elif (unknown := classes - _HARMLESS) and not classes & _TYPES:
        raise unknown_kind(next(name for name in attrs["class"] if name in unknown))
    else:
        column = Column(_plain(kind, _without_missing_codes(values, attrs)))
        if len(attrs["labels"]) == len(attrs["label_names"]):
            codes = np.array(attrs["labels"]).tolist()
            column = labelled(column, dict(zip(codes, attrs["label_names"], strict=True)))
    column.label = next((text for text in attrs["label"] if isinstance(text, str)), None)
    return column


def unknown_kind(name: str) -> Unreadable:
    """The error for a column whose stored numbers may not be its values."""
    return Unreadable(
        f"It is of R's class {name!r}, whose values cannot be told from how they are stored. In R, "
        "convert it, as by as.numeric, as.character or as.Date. Or leave that column out."
    )


def _factor(codes: np.ndarray, levels: list[Any], ordered: bool) -> pd.Categorical:
    # R allows NA as a level, and pandas does not.
    code_of_level, distinct = pd.factorize(pd.Index(levels, dtype=object))
    positions = np.append(-1, code_of_level)[np.nan_to_num(codes).astype(int)]
    return pd.Categorical.from_codes(positions, pd.Index(list(distinct)), ordered)


def _without_missing_codes(values: np.ndarray, attrs: Mapping[str, list[Any]]) -> np.ndarray:
    """Blank the codes for missing that haven carries over from SPSS."""
    declared = pd.Series(values).isin(attrs["na_values"]).to_numpy()
    if attrs["na_range"] and values.dtype != object:
        declared = declared | ((values >= attrs["na_range"][0]) & (values <= attrs["na_range"][1]))
    kept = values.copy()
    kept[declared] = None if values.dtype == object else np.nan
    return kept


def _plain(kind: str, values: np.ndarray) -> Any:
    if kind not in ("integer", "logical"):
        return values
    plain, nullable = (np.int64, "Int64") if kind == "integer" else (bool, "boolean")
    return pd.array(values, dtype=nullable) if np.isnan(values).any() else values.astype(plain)
