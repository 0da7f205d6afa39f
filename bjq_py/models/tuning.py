"""Choose step counts by cross-validation (docs/methods.md, "Step counts").

As the loop is, the search is compiled for a learner that kernels can run.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats, Ints
from bjq_py.boosting.base import weighted_mean
from bjq_py.checks.messages import counted
from bjq_py.checks.warning import warn
from bjq_py.exceptions import FewEventsWarning
from bjq_py.kernels import also_a_kernel, kernel
from bjq_py.models.loop import solve
from bjq_py.survival.censored import EXACT, Censored
from bjq_py.survival.imputation import Outcome, imputable
from bjq_py.survival.ranks import gehan_loss

_MOST_ROWS, _LEAST_EVENTS_KEPT = 20_000, 2000
_LEAST_GAIN = 1e-4
_FOLD_TOLERANCE = 0.01
_FOLD_PASSES = 8
_DISTINCT_EVENTS_PER_FOLD = 4
_ROUNDING = 1e-12


class Folds(NamedTuple):
    """The rows on which counts are compared, and each one's fold."""

    X: Floats
    outcome: Outcome
    fold_of_row: Ints
    n_folds: int

    def without_copies(self) -> "Folds":
        """With a bootstrap's copies of a patient as one row, for a learner that goes by weight."""
        outcome, is_copy = self.outcome, np.zeros(len(self.X), dtype=bool)
        is_copy[1:] = (np.diff([outcome.value, outcome.status, self.fold_of_row]) == 0).all(axis=0)
        alike = np.flatnonzero(is_copy)
        is_copy[alike] = (self.X[alike] == self.X[alike - 1]).all(axis=1)
        if not is_copy.any():
            return self
        rows = np.flatnonzero(~is_copy)
        weight = np.add.reduceat(outcome.weight, rows)
        merged = imputable(Censored(outcome.value[rows], outcome.status[rows], weight))
        return Folds(self.X[rows], merged, self.fold_of_row[rows], self.n_folds)


def deal_folds(X: Floats, outcome: Censored, n_folds: int) -> Folds:
    """Deal out rows that come sorted by status and time, in turn.

    Every fold so gets its share of events and of long and short times, with nothing left to chance.
    """
    # The best count grows slowly with the rows, and its search would dwarf the fit.
    stride = min(-(-len(X) // _MOST_ROWS), max(int(outcome.exact.sum()) // _LEAST_EVENTS_KEPT, 1))
    if stride > 1:
        X, outcome = X[::stride].copy(), outcome.take(np.arange(0, len(X), stride))
    n_events = int(outcome.exact.sum())
    if n_events < n_folds:
        warn(
            f"With {counted(n_events, 'event')}, some of the {n_folds} folds would have none, "
            f"so the step count was chosen on {n_events} folds. Consider setting n_steps.",
            FewEventsWarning,
        )
        n_folds = n_events
    return Folds(X, imputable(outcome), _deal(X, outcome, n_folds), int(n_folds))


@also_a_kernel
def search(recipe: Any, folds: Folds, counts: Ints, patience: int) -> Floats:
    """The held-out loss at rising counts, until so many in a row bring no gain.

    ``recipe.prepare(X, weight, rows)`` gives a learner on those rows, with ``fit(y, count)``.
    """
    X, outcome = folds.X, folds.outcome
    parts, starts = [], []
    for fold in range(folds.n_folds):
        rows, held_out = _split(folds.fold_of_row, fold)
        training = outcome.take(rows)
        parts.append((recipe.prepare(X, training.weight, rows), training, held_out))
        starts.append(training.value)
    losses, residuals = np.empty(len(counts)), np.empty(len(X))
    for tried in range(len(counts)):
        for fold in range(folds.n_folds):
            learner, training, held_out = parts[fold]
            last = solve(
                learner, (counts[tried],), training, starts[fold], _FOLD_TOLERANCE, _FOLD_PASSES
            ).last
            # Each fold's loop goes on from its imputations at the previous count.
            starts[fold] = training.impute(last.fitted)
            # Folds differ in level through their largest residual, which is not at issue here.
            level = weighted_mean(last.response, training.weight)
            predicted = last.function.predict(_rows_of(X, held_out))
            _put_residuals(residuals, outcome.value, held_out, predicted, level)
        losses[tried] = _loss(residuals, outcome.status, outcome.weight)
        if tried - best_place(losses[: tried + 1]) >= patience:
            return losses[: tried + 1]
    return losses


@kernel
def best_place(losses: Floats) -> int:
    """That of the first loss that is as good as the least."""
    least, place = np.inf, 0
    for loss in losses:
        least = min(least, loss)
    while place + 1 < len(losses) and losses[place] > least * (1 + _LEAST_GAIN):
        place += 1
    return place


def _deal(X: Floats, outcome: Censored, n_folds: int) -> Ints:
    """Each row's fold. Rows that would predict each other stay together, if enough are left."""
    # A bootstrap's copies of one patient are neighbours.
    step = abs(np.diff(outcome.value, prepend=np.inf))
    is_new = step > _ROUNDING * abs(outcome.value).max()
    tied = np.flatnonzero(~is_new)
    is_new[tied] = (X[tied] != X[tied - 1]).any(axis=1)
    if outcome.cluster is not None:
        # Those with events come first, so that every fold gets some.
        dealt = pd.factorize(outcome.cluster[::-1])[0][::-1] % n_folds
        if np.bincount(dealt[outcome.exact], minlength=n_folds).all():
            return dealt
    many = is_new[outcome.exact].sum() >= _DISTINCT_EVENTS_PER_FOLD * n_folds
    return (np.cumsum(is_new) - 1 if many else np.arange(len(X))) % n_folds


# Plain loops, since numba takes far longer to compile NumPy's indexing.


@kernel
def _split(fold_of_row: Ints, fold: int) -> tuple[Ints, Ints]:
    n, n_out = len(fold_of_row), 0
    rows, held_out = np.empty(n, dtype=np.int64), np.empty(n, dtype=np.int64)
    for row in range(n):
        rows[row - n_out] = held_out[n_out] = row
        n_out += fold_of_row[row] == fold
    return rows[: n - n_out], held_out[:n_out]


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
    mean, squares, mass, is_censored = weighted_mean(residuals, weight), 0.0, 0.0, False
    for i in range(len(residuals)):
        squares, mass = squares + weight[i] * (residuals[i] - mean) ** 2, mass + weight[i]
        is_censored |= status[i] != EXACT
    return gehan_loss(residuals, status, weight) / mass**2 if is_censored else squares / mass
