"""Read the X, y, weights and times that an outcome model is given."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from bjq_py.arrays import Bools, Floats
from bjq_py.checks.censoring_flags import check_event_name, is_adam_flag
from bjq_py.checks.codes import warn_of_codes, warn_of_odd_follow_up
from bjq_py.checks.columns import (
    as_events,
    as_follow_up,
    as_numbers,
    has_r_na,
    refuse,
    require_columns,
)
from bjq_py.checks.messages import counted
from bjq_py.survival.censored import EXACT, LEFT_CENSORED, RIGHT_CENSORED, Censored

_Y_FORMS = (
    "y must give a time and an event for each row: a DataFrame with those two columns, a "
    "(time, event) pair, or scikit-survival's structured array."
)


def as_frame(X: Any) -> pd.DataFrame:
    """View any table of covariates as a DataFrame."""
    if sparse.issparse(X):
        raise ValueError("X is sparse, which is not supported. Pass X.toarray().")
    if np.ndim(X) != 2:
        raise ValueError(
            "X must have one row per patient and one column per covariate, "
            f"but its shape is {np.shape(X)}."
        )
    if isinstance(X, pd.DataFrame):
        return X
    return pd.DataFrame(X, columns=getattr(X, "columns", None))


def read_covariates(frame: pd.DataFrame) -> Floats:
    """Read covariates, which must be numbers with none missing."""
    if all(dtype.kind in "biuf" for dtype in set(frame.dtypes)):
        values = frame.to_numpy(dtype=float, na_value=np.nan)
        if is_clean(values, n_axes=2):
            return np.ascontiguousarray(values)
    # Column by column is slower, and can say what is wrong.
    or_trial = "or use a Trial and a QLearner, which do so for you."
    values = np.empty(frame.shape)
    for j, (_, column) in enumerate(frame.items()):
        values[:, j] = as_numbers(column, f"Encode it in a Pipeline, {or_trial}")
        refuse(column, np.isnan(values[:, j]), "is missing", f"Impute it in a Pipeline, {or_trial}")
    return values


def read_like(X: Any, columns: list[Hashable] | None, n_columns: int) -> Floats:
    """Read new covariates: by name if both they and the training data have names."""
    frame = as_frame(X)
    if columns is not None and hasattr(X, "columns"):
        require_columns(frame, columns)
        frame = frame[columns]
    elif frame.shape[1] != n_columns:
        raise ValueError(
            f"X has {counted(frame.shape[1], 'column')}, but the model was fitted on {n_columns}."
        )
    return read_covariates(frame)


def read_values(X: Any, y: Any, cens: Any) -> Censored:
    """Read right-censored values on any scale for the rows of X."""
    plain = is_clean(y) and is_clean(cens) and len(X) == len(y) == len(cens)
    if plain and ((cens == 0) | (cens == 1)).all():
        return Censored.from_events(y.astype(float), cens == 1)
    values = _column(y, "y")
    events = _column(cens, "cens")
    _check_alignment(X, values)
    _check_alignment(X, events)
    numbers = as_numbers(values)
    refuse(values, np.isnan(numbers), "is missing", "Remove those rows.")
    return Censored.from_events(numbers, _read_events(events))


def read_outcome(X: Any, y: Any, sample_weight: Any) -> Censored:
    """Read the times, events and weights of the rows of X. Weights may still be 0."""
    columns = _outcome_columns(y)
    time, event = columns[:2]
    weight = _column(np.ones(len(X)) if sample_weight is None else sample_weight, "sample_weight")
    for column in [*columns, weight]:
        _check_alignment(X, column)

    times = as_follow_up(time)
    status = _read_events(event).astype(np.int8)
    if len(columns) == 3:
        mark = columns[2]
        is_left = as_events(mark, offer_value=False)
        is_both = is_left & (status == EXACT)
        refuse(mark, is_both, "marks an event", "Set the event to 0 in those rows.")
        refuse(time, is_left & (times == 0), "is left-censored at 0", "No event precedes time 0.")
        status[is_left] = LEFT_CENSORED
    weights = as_numbers(weight)
    refuse(weight, ~(weights >= 0), "is negative or missing", "Weights must be 0 or more.")
    return Censored(times, status, weights)


def is_clean(values: Any, n_axes: int = 1) -> bool:
    """Whether this is a plain array of finite numbers, which needs no slower check."""
    plain = type(values) is np.ndarray and values.ndim == n_axes and values.dtype.kind in "biuf"
    return plain and bool(np.isfinite(values).all()) and not has_r_na(values)


def warn_of_odd_values(names: pd.Index, covariates: Floats, y: Any, times: Censored) -> None:
    """Warn of numbers that look like codes, and of odd follow-up. ``times`` was read from y."""
    time_column = _outcome_columns(y)[0]
    warn_of_codes(names, covariates)
    warn_of_codes([time_column.name], times.value[:, None])
    follow_up = np.where(times.status == LEFT_CENSORED, np.nan, times.value)
    warn_of_odd_follow_up(time_column, follow_up, censored=times.status == RIGHT_CENSORED)


def read_times(name: str, value: ArrayLike) -> Floats:
    """Read one or more times at which to predict."""
    given = np.atleast_1d(np.asarray(value))
    # Durations, dates and objects get the checks of a column, and its messages.
    if given.ndim == 1 and given.dtype.kind in "mMO":
        given = as_numbers(pd.Series(given, name=name).infer_objects())
    times = given.astype(float)
    if times.ndim != 1 or not len(times) or not (np.isfinite(times) & (times >= 0)).all():
        raise ValueError(f"{name} must be one or more finite numbers, none of them negative.")
    return times


def one_time_per_row(name: str, value: ArrayLike, X: Any) -> Floats:
    """Read one time for all the rows of X, or one for each."""
    times = read_times(name, value)
    if len(times) not in (1, len(X)):
        raise ValueError(f"{name} must be one number or one per row, not {len(times)}.")
    return times


def _read_events(column: pd.Series) -> Bools:
    # ADaM's flag is a number, so booleans of that name come from a comparison such as CNSR == 0.
    if not (pd.api.types.is_bool_dtype(column) and is_adam_flag(column.name)):
        remedy = "If 0 is the event here, pass (column == 0).rename('event'). If 1 is, rename it."
        check_event_name(column.name, remedy)
    return as_events(column, offer_value=False)


def _outcome_columns(y: Any) -> list[pd.Series]:
    """The columns of y: the time, the event and, if given, the mark of left censoring."""
    if isinstance(y, np.ndarray) and y.dtype.names:
        y = pd.DataFrame(y)
        # scikit-survival puts the event first.
        if y.shape[1] == 2 and pd.api.types.is_bool_dtype(y.iloc[:, 0]):
            y = y.iloc[:, ::-1]
    if isinstance(y, pd.DataFrame) and y.shape[1] in (2, 3):
        return [column for _, column in y.items()]
    if not isinstance(y, tuple | list):
        y = list(np.asarray(y).T) if np.ndim(y) == 2 else []
    if len(y) not in (2, 3) or any(np.ndim(part) != 1 for part in y):
        raise ValueError(_Y_FORMS)
    names = ["time", "event", "left_censored"]
    return [_column(part, name) for part, name in zip(y, names, strict=False)]


def _column(values: Any, default_name: str) -> pd.Series:
    if np.ndim(values) != 1:
        raise ValueError(f"{default_name} must hold one value per row.")
    column = pd.Series(values)
    if column.name is None:
        column = column.rename(default_name)
    # An array has no index of its own to compare with that of X.
    column.attrs = {"positional": not isinstance(values, pd.Series)}
    return column


def _check_alignment(X: Any, column: pd.Series) -> None:
    if len(column) != len(X):
        raise ValueError(f"X has {len(X)} rows, but {column.name!r} has {len(column)}.")
    if not isinstance(X, pd.DataFrame) or column.attrs.get("positional"):
        return
    if not X.index.equals(column.index) and set(X.index) == set(column.index):
        raise ValueError(
            f"X and {column.name!r} have the same index labels in a different order, and rows are "
            "matched by position. Put them in the same order, for instance with .loc[X.index]."
        )
