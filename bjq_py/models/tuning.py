"""Choose step counts by cross-validation (docs/methods.md, "Step counts").

As the loop is, the search is compiled for a learner that kernels can run.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats, Ints
from bjq_py.boosting.base import weighted_mean
from bjq_py.checks.messages import counted
from bjq_py.checks.phrases import either
from bjq_py.checks.warning import warn
from bjq_py.exceptions import FewEventsWarning
from bjq_py.kernels import also_a_kernel, kernel
from bjq_py.models.loop import solve
from bjq_py.survival.censored import EXACT, SAME_TIME, Censored
from bjq_py.survival.imputation import Outcome, imputable
from bjq_py.survival.ranks import gehan_loss

# The best count grows slowly with the rows, and its search would dwarf the fit. So the search thins
# the rows to this many, unless that would leave fewer than so many events.
_MOST_ROWS = 20_000
_LEAST_EVENTS_KEPT = 2000
# A larger count must lower the loss by this share, or else the simpler fit wins.
_LEAST_GAIN = 1e-4
# A fold's loop only has to rank the counts, and goes on from the last count's, so it is cut short.
_FOLD_TOLERANCE = 0.01
_FOLD_PASSES = 8
# Copies of a row share a fold only if each fold then has this many events. It is a convention.
_DISTINCT_EVENTS_PER_FOLD = 4


class Folds(NamedTuple):
    """The rows on which counts are compared, and each one's fold."""

    X: Floats
    outcome: Outcome
    fold_of_row: Ints
    n_folds: int

    def without_copies(self) -> "Folds":
        """Merge a bootstrap's copies of a patient into one row, with their summed weight."""
        outcome = self.outcome
        # Copies are neighbours. Only rows that agree in the rest need their covariates compared.
        is_copy = np.zeros(len(self.X), dtype=bool)
        is_copy[1:] = (np.diff([outcome.value, outcome.status, self.fold_of_row]) == 0).all(axis=0)
        alike = np.flatnonzero(is_copy)
        is_copy[alike] = (self.X[alike] == self.X[alike - 1]).all(axis=1)
        if not is_copy.any():
            return self
        rows = np.flatnonzero(~is_copy)
        weight = np.add.reduceat(outcome.weight, rows)
        merged = imputable(Censored(outcome.value[rows], outcome.status[rows], weight))
        return Folds(self.X[rows], merged, fold_of_row=self.fold_of_row[rows], n_folds=self.n_folds)


def deal_folds(X: Floats, outcome: Censored, n_folds: int) -> Folds:
    """Deal out rows that come sorted by status and time, in turn.

    Every fold so gets its share of events and of long and short times, with nothing left to chance.
    """
    stride = min(math.ceil(len(X) / _MOST_ROWS), int(outcome.exact.sum()) // _LEAST_EVENTS_KEPT)
    if stride > 1:
        outcome = outcome.take(np.arange(0, len(X), stride))
        X = X[::stride].copy()
    n_events = int(outcome.exact.sum())
    if n_events < n_folds:
        warn(
            f"With {counted(n_events, 'event')}, some of the {n_folds} folds would have none, "
            f"so the step count was chosen on {n_events} folds.",
            FewEventsWarning,
            kind="fewer tuning folds",
            remedy=either("Consider setting n_steps.", ""),
            size=n_events,
        )
        n_folds = n_events
    fold_of_row = _deal(X, outcome, n_folds)
    return Folds(X, imputable(outcome), fold_of_row=fold_of_row, n_folds=int(n_folds))


@also_a_kernel
def search(recipe: Any, folds: Folds, counts: Ints, patience: int) -> Floats:
    """The held-out loss at rising counts, until so many in a row bring no gain.

    ``recipe.prepare(X, weight, rows)`` gives a learner on those rows, with ``fit(y, count)``.
    """
    X = folds.X
    outcome = folds.outcome
    parts = []
    starts = []
    for fold in range(folds.n_folds):
        rows, held_out = _split(folds.fold_of_row, fold)
        training = outcome.take(rows)
        learner = recipe.prepare(X, training.weight, rows)
        parts.append((learner, training, held_out))
        starts.append(training.value)

    losses = np.empty(len(counts))
    residuals = np.empty(len(X))
    for tried in range(len(counts)):
        for fold in range(folds.n_folds):
            learner, training, held_out = parts[fold]
            solution = solve(
                learner,
                steps=(counts[tried],),
                outcome=training,
                start=starts[fold],
                tol=_FOLD_TOLERANCE,
                max_iter=_FOLD_PASSES,
            )
            last = solution.last
            # Each fold's loop goes on from its imputations at the previous count.
            starts[fold] = training.impute(last.fitted)
            # Folds differ in level through their largest residual, which is not at issue here.
            level = weighted_mean(last.response, training.weight)
            predicted = last.function.predict(_rows_of(X, held_out))
            _put_residuals(residuals, outcome.value, held_out, predicted=predicted, level=level)
        losses[tried] = _loss(residuals, outcome.status, outcome.weight)
        if tried - best_place(losses[: tried + 1]) >= patience:
            return losses[: tried + 1]
    return losses


@kernel
def best_place(losses: Floats) -> int:
    """The index of the first loss that is as good as the least."""
    least = np.inf
    for loss in losses:
        least = min(least, loss)
    place = 0
    while place + 1 < len(losses) and losses[place] > least * (1 + _LEAST_GAIN):
        place += 1
    return place


def _deal(X: Floats, outcome: Censored, n_folds: int) -> Ints:
    """Each row's fold. Rows that would predict each other stay together, if enough are left."""
    if outcome.cluster is not None:
        # Clusters are numbered from the last row, where the events are, so every fold gets some.
        cluster_number = pd.factorize(outcome.cluster[::-1])[0][::-1]
        by_cluster = cluster_number % n_folds
        if np.bincount(by_cluster[outcome.exact], minlength=n_folds).all():
            return by_cluster

    # A bootstrap's copies of one patient are neighbours.
    gap = abs(np.diff(outcome.value, prepend=np.inf))
    is_new = gap > SAME_TIME * abs(outcome.value).max()
    tied = np.flatnonzero(~is_new)
    is_new[tied] = (X[tied] != X[tied - 1]).any(axis=1)
    if is_new[outcome.exact].sum() >= _DISTINCT_EVENTS_PER_FOLD * n_folds:
        return (np.cumsum(is_new) - 1) % n_folds
    return np.arange(len(X)) % n_folds


# Plain loops, since numba takes far longer to compile NumPy's indexing.


@kernel
def _split(fold_of_row: Ints, fold: int) -> tuple[Ints, Ints]:
    """A fold's training rows, and its held-out rows."""
    n = len(fold_of_row)
    training = np.empty(n, dtype=np.int64)
    held_out = np.empty(n, dtype=np.int64)
    n_held_out = 0
    for row in range(n):
        # The row is written to both, and is overwritten in the one where it does not belong.
        training[row - n_held_out] = row
        held_out[n_held_out] = row
        n_held_out += fold_of_row[row] == fold
    return training[: n - n_held_out], held_out[:n_held_out]


@kernel
def _rows_of(X: Floats, rows: Ints) -> Floats:
    part = np.empty((len(rows), X.shape[1]))
    for i in range(len(rows)):
        for j in range(X.shape[1]):
            part[i, j] = X[rows[i], j]
    return part


@kernel
def _put_residuals(
    residuals: Floats, value: Floats, rows: Ints, predicted: Floats, level: float
) -> None:
    for i in range(len(rows)):
        residuals[rows[i]] = value[rows[i]] - (predicted[i] - level)


@kernel
def _loss(residuals: Floats, status: Ints, weight: Floats) -> float:
    """Gehan's rank loss per pair, or with no censoring the variance of the residuals."""
    mean = weighted_mean(residuals, weight)
    squares = 0.0
    total_weight = 0.0
    is_censored = False
    for i in range(len(residuals)):
        squares += weight[i] * (residuals[i] - mean) ** 2
        total_weight += weight[i]
        is_censored |= status[i] != EXACT
    if is_censored:
        return gehan_loss(residuals, status, weight) / total_weight**2
    return squares / total_weight
