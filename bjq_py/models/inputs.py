"""Read the X, y and weights that an outcome model is given."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bjq_py.arrays import Bools, Floats
from bjq_py.checks.censoring_flags import check_event_name, is_adam_flag
from bjq_py.checks.columns import (
    as_events,
    as_follow_up,
    as_numbers,
    has_r_na,
    refuse,
    require_columns,
)
from bjq_py.checks.messages import counted
from bjq_py.survival.censored import LEFT_CENSORED, Censored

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
    return (
        X if isinstance(X, pd.DataFrame) else pd.DataFrame(X, columns=getattr(X, "columns", None))
    )


def read_covariates(frame: pd.DataFrame) -> Floats:
    """Read covariates, which must be numbers with none missing."""
    if all(dtype.kind in "biuf" for dtype in set(frame.dtypes)):
        values = frame.to_numpy(dtype=float, na_value=np.nan)
        if is_clean(values, n_axes=2):
            return np.ascontiguousarray(values)
    helper = "or use a Trial and a QLearner, which do so for you."
    values = np.empty(frame.shape)
    for j, (_, column) in enumerate(frame.items()):
        values[:, j] = as_numbers(column, f"Encode it in a Pipeline, {helper}")
        refuse(column, np.isnan(values[:, j]), "is missing", f"Impute it in a Pipeline, {helper}")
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
    values, events = _column(y, "y"), _column(cens, "cens")
    for column in (values, events):
        _check_alignment(X, column)
    numbers = as_numbers(values)
    refuse(values, np.isnan(numbers), "is missing", "Remove those rows.")
    return Censored.from_events(numbers, _read_events(events))


def read_outcome(X: Any, y: Any, sample_weight: Any) -> Censored:
    """Read the times, events and weights of the rows of X. Weights may still be 0."""
    time, event, *rest = columns = _outcome_columns(y)
    weight = _column(np.ones(len(X)) if sample_weight is None else sample_weight, "sample_weight")
    for column in [*columns, weight]:
        _check_alignment(X, column)

    times = as_follow_up(time)
    status = _read_events(event).astype(np.int8)
    if rest:
        left = as_events(rest[0], offer_value=False)
        refuse(rest[0], left & (status == 1), "marks an event", "Set the event to 0 in those rows.")
        refuse(time, left & (times == 0), "is left-censored at 0", "No event precedes time 0.")
        status[left] = LEFT_CENSORED
    weights = as_numbers(weight)
    refuse(weight, ~(weights >= 0), "is negative or missing", "Weights must be 0 or more.")
    return Censored(times, status, weights)


def is_clean(values: Any, n_axes: int = 1) -> bool:
    """Whether this is a plain array of finite numbers, which needs no slower check."""
    plain = type(values) is np.ndarray and values.ndim == n_axes and values.dtype.kind in "biuf"
    return plain and bool(np.isfinite(values).all()) and not has_r_na(values)


def time_column(y: Any) -> pd.Series:
    """The times of an outcome, as the user named and indexed them."""
    return _outcome_columns(y)[0]


def _read_events(column: pd.Series) -> Bools:
    # ADaM's flag is a number, so booleans of that name come from a comparison such as CNSR == 0.
    if not (pd.api.types.is_bool_dtype(column) and is_adam_flag(column.name)):
        remedy = "If 0 is the event here, pass (column == 0).rename('event'). If 1 is, rename it."
        check_event_name(column.name, remedy)
    return as_events(column, offer_value=False)


def _outcome_columns(y: Any) -> list[pd.Series]:
    """Time, event and, if given, the mark of left censoring."""
    if isinstance(y, np.ndarray) and y.dtype.names:
        y = pd.DataFrame(y)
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
    column = column.rename(default_name) if column.name is None else column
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
