"""Number a trial's patients, and read their clusters and weights."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats, Ints
from bjq_py.checks.columns import as_numbers, is_missing, refuse, require_columns
from bjq_py.survival.censored import unit_mean
from bjq_py.trial.encoding import Variable
from bjq_py.trial.sample import Sample, number_rows
from bjq_py.trial.timeline import StageTimeline


def read_sample(
    frame: pd.DataFrame,
    timelines: Sequence[StageTimeline],
    covariates: Sequence[Sequence[Variable]],
    outcomes: Sequence[np.ndarray],
    id: Hashable | None = None,
    cluster: Hashable | None = None,
    weight: Hashable | None = None,
) -> Sample:
    """Number the patients by their ``outcomes``, then by each stage's covariates and arms."""
    named = [name for name in (id, cluster, weight) if name is not None]
    require_columns(frame, named)
    for name in named:
        refuse(frame[name], is_missing(frame[name]), "is missing", "Every patient needs one.")
    if id is not None:
        repeated = frame[id].duplicated(keep=False).to_numpy()
        refuse(frame[id], repeated, "repeats", "A trial has one row per patient.")
    weights = None if weight is None else _weights(frame[weight])
    clusters = None if cluster is None else pd.factorize(frame[cluster])[0]

    def spread(timeline: StageTimeline, values: np.ndarray) -> Callable[[Ints], np.ndarray]:
        column = np.full(len(frame), np.nan)
        column[timeline.rows] = values
        return column.__getitem__

    def keys() -> Iterator[Callable[[Ints], np.ndarray]]:
        yield from (column.__getitem__ for column in outcomes)
        for timeline, variables in zip(timelines, covariates, strict=True):
            yield spread(timeline, timeline.start)
            for variable in variables:
                yield spread(timeline, variable.read(frame[variable.name].iloc[timeline.rows]))
        yield from (spread(timeline, timeline.arm) for timeline in timelines)
        if weights is not None:
            yield weights.__getitem__
        # Such twins differ at most in columns that only a rule or a propensity may use.
        for column in [*(frame[name] for name in (cluster, id) if name is not None), frame]:
            yield partial(_hashes, column)

    return Sample.of(number_rows(len(frame), keys()), clusters, weights)


def _weights(column: pd.Series) -> Floats:
    weights = as_numbers(column)
    refuse(column, weights <= 0, "is not above 0", "Remove the patients who are not to count.")
    return unit_mean(weights)


def _hashes(data: pd.DataFrame | pd.Series, rows: Ints) -> np.ndarray:
    try:
        return pd.util.hash_pandas_object(data.iloc[rows], index=False).to_numpy()
    except TypeError:  # A cell that has no hash, such as a list.
        return _hashes(data.iloc[rows].astype(str), np.arange(len(rows)))
