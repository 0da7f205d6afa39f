"""Split a trial's patients into folds."""

from collections.abc import Iterable, Iterator, Sequence
from numbers import Integral
from typing import Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bjq_py.arrays import Ints
from bjq_py.checks.phrases import setting
from bjq_py.checks.settings import check_count
from bjq_py.trial.trial import Trial


class Splitter(Protocol):
    """A scikit-learn cross-validator."""

    def split(self, X: Any, y: Any) -> Iterable[tuple[Ints, Ints]]:
        """Give the training and the held-out rows of each fold."""


# A count, each patient's fold, pairs of training and held-out rows, or a scikit-learn splitter.
Folds = int | ArrayLike | Iterable[tuple[Ints, Ints]] | Splitter


def split(trial: Trial, folds: Folds, seed: int) -> list[tuple[Ints, Ints]]:
    """The training and the held-out rows of each fold, from any form of ``Folds``."""
    if isinstance(folds, Integral | float):
        fold_of_patient = _dealt(trial, folds, seed)
    else:
        fold_of_patient = _given(trial, folds)
    n_folds = fold_of_patient.max() + 1
    if n_folds < 2:
        raise ValueError("folds must make at least two folds.")
    folds_of_unit = pd.Series(fold_of_patient).groupby(trial.sample.fold_unit).nunique()
    if folds_of_unit.max() > 1:
        raise ValueError("folds must keep each cluster whole. Give their number instead.")
    folds_of_cluster = pd.Series(fold_of_patient).groupby(trial.sample.cluster).nunique()
    if trial.sample.within_clusters and folds_of_cluster.max() == 1:
        raise ValueError(
            "A covariate names the cluster, and no model can adjust for a cluster that it has "
            "not seen. So folds must split the clusters. Give their number instead."
        )
    return [
        (np.flatnonzero(fold_of_patient != fold), np.flatnonzero(fold_of_patient == fold))
        for fold in range(n_folds)
    ]


def _dealt(trial: Trial, n_folds: Any, seed: int) -> Ints:
    """Each patient's random fold. Every fold gets its share of each sequence of arms and events."""
    check_count("folds", n_folds, least=2)
    n_units = len(np.unique(trial.sample.fold_unit))
    if n_folds > n_units:
        units = "patients" if trial.sample.cluster_for_models is None else "clusters"
        raise ValueError(setting("folds", n_folds) + f" is more than the {n_units} {units}.")
    arm_by_stage = np.full((len(trial.stages), len(trial)), -1)
    for k, timeline in enumerate(trial.timelines):
        arm_by_stage[k, timeline.rows] = timeline.arm
    return trial.sample.deal(n_folds, seed, [trial.follow_up.died, *arm_by_stage[::-1]])


def _given(trial: Trial, folds: Any) -> Ints:
    """Each patient's fold, as the user chose it."""
    if hasattr(folds, "split") and not isinstance(folds, str):
        folds = _split_by(trial, folds)
    elif isinstance(folds, Iterator):
        folds = list(folds)
    if isinstance(folds, list | tuple) and folds and all(map(_is_pair, folds)):
        return _of_pairs(folds, len(trial))
    if np.shape(folds) != (len(trial),) or pd.isna(folds).any():
        raise ValueError(
            f"folds must be a number of folds, a fold for each of the {len(trial)} patients, "
            "a list of (training, held-out) row numbers, or a scikit-learn splitter."
        )
    if isinstance(folds, pd.Series) and not folds.index.equals(trial.index):
        raise ValueError("folds has another index than the trial's frame. Pass an array instead.")
    return pd.factorize(np.asarray(folds), sort=True)[0]


def _of_pairs(pairs: Sequence[tuple[Ints, Ints]], n_patients: int) -> Ints:
    """Each patient's fold, from each fold's training and held-out rows."""
    held_out = np.concatenate([rows for _, rows in pairs])
    holds_each_once = np.array_equal(np.sort(held_out), np.arange(n_patients))
    trains_on_the_rest = all(len(training) + len(rows) == n_patients for training, rows in pairs)
    if not (holds_each_once and trains_on_the_rest):
        raise ValueError("folds must hold out each patient once and train on the rest.")
    sizes = [len(rows) for _, rows in pairs]
    return np.repeat(np.arange(len(pairs)), sizes)[np.argsort(held_out)]


def _is_pair(fold: Any) -> bool:
    return isinstance(fold, list | tuple) and len(fold) == 2 and np.ndim(fold[0]) == 1


def _split_by(trial: Trial, splitter: Any) -> list[tuple[Ints, Ints]]:
    data = [trial.frame, trial.timelines[0].arm]
    if _needs_groups(splitter):
        if not trial.sample.clustered:
            raise ValueError(
                f"{type(splitter).__name__} needs groups. Name them with Trial(..., "
                + setting("cluster", ...)
                + "), or pass folds=list(splitter.split(frame, groups=...))."
            )
        data.append(trial.sample.cluster)
    return list(splitter.split(*data))


def _needs_groups(splitter: Any) -> bool:
    routing = getattr(splitter, "get_metadata_routing", None)
    return routing is not None and bool(routing().consumes("split", ["groups"]))
