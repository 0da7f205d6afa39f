"""Split a trial's patients into folds."""

from collections.abc import Iterable, Iterator
from numbers import Integral
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bjq_py.arrays import Ints
from bjq_py.checks.settings import check_count
from bjq_py.trial.trial import Trial


class Splitter(Protocol):
    """A scikit-learn cross-validator."""

    def split(self, X: Any, y: Any) -> Iterable[tuple[Ints, Ints]]:
        """Give the training and the held-out rows of each fold."""


# A count, each patient's fold, pairs of training and held-out rows, or a scikit-learn splitter.
Folds = int | ArrayLike | Iterable[tuple[Ints, Ints]] | Splitter


def split(trial: Trial, folds: Folds, seed: int) -> list[tuple[Ints, Ints]]:
    """Training and held-out rows, from any form of ``Folds``."""
    fold_of_patient = (
        _dealt(trial, folds, seed) if isinstance(folds, Integral) else _given(trial, folds)
    )
    if fold_of_patient.max() < 1:
        raise ValueError("folds must make at least two folds.")
    if pd.Series(fold_of_patient).groupby(trial.sample.cluster).nunique().max() > 1:
        raise ValueError("folds must keep each cluster whole. Give their number instead.")
    return [
        (np.flatnonzero(fold_of_patient != fold), np.flatnonzero(fold_of_patient == fold))
        for fold in range(fold_of_patient.max() + 1)
    ]


def _dealt(trial: Trial, n_folds: Any, seed: int) -> Ints:
    """Random folds that each get their share of every sequence of arms, and of its events."""
    check_count("folds", n_folds, least=2)
    if n_folds > (most := len(np.unique(trial.sample.cluster))):
        units = "clusters" if trial.sample.clustered else "patients"
        raise ValueError(f"folds={n_folds} is more than the {most} {units}.")
    strata = np.full((len(trial.stages), len(trial)), -1)
    for row, timeline in zip(strata, trial.timelines, strict=True):
        row[timeline.rows] = timeline.arm
    return trial.sample.deal(n_folds, seed, [trial.follow_up.died, *strata[::-1]])


def _given(trial: Trial, folds: Any) -> Ints:
    if hasattr(folds, "split") and not isinstance(folds, str):
        folds = _split_by(trial, folds)
    elif isinstance(folds, Iterator):
        folds = list(folds)
    if isinstance(folds, list | tuple) and folds and all(map(_is_pair, folds)):
        pairs = [tuple(pair) for pair in folds]
        held_out = np.concatenate([rows for _, rows in pairs])
        whole = all(len(training) + len(rows) == len(trial) for training, rows in pairs)
        if not whole or not np.array_equal(np.sort(held_out), np.arange(len(trial))):
            raise ValueError("folds must hold out each patient once and train on the rest.")
        sizes = [len(rows) for _, rows in pairs]
        return np.repeat(np.arange(len(pairs)), sizes)[np.argsort(held_out)]
    if np.shape(folds) != (len(trial),) or pd.isna(folds).any():
        raise ValueError(
            f"folds must be a number of folds, a fold for each of the {len(trial)} patients, "
            "a list of (training, held-out) row numbers, or a scikit-learn splitter."
        )
    if isinstance(folds, pd.Series) and not folds.index.equals(trial.index):
        raise ValueError("folds has another index than the trial's frame. Pass an array instead.")
    return pd.factorize(np.asarray(folds), sort=True)[0]


def _is_pair(fold: Any) -> bool:
    return isinstance(fold, list | tuple) and len(fold) == 2 and np.ndim(fold[0]) == 1


def _split_by(trial: Trial, splitter: Any) -> list[tuple[Ints, Ints]]:
    data = [trial.frame, trial.timelines[0].arm]
    if _needs_groups(splitter):
        if not trial.sample.clustered:
            raise ValueError(
                f"{type(splitter).__name__} needs groups. Name them with Trial(..., cluster=), or "
                "pass folds=list(splitter.split(frame, groups=...))."
            )
        data.append(trial.sample.cluster)
    return list(splitter.split(*data))


def _needs_groups(splitter: Any) -> bool:
    routing = getattr(splitter, "get_metadata_routing", None)
    return routing is not None and bool(routing().consumes("split", ["groups"]))
