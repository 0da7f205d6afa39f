"""Choose step counts by cross-validation (docs/methods.md, "Step counts")."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.messages import counted, warn
from bjq_py.exceptions import FewEventsWarning
from bjq_py.models.loop import solve
from bjq_py.survival.censored import Censored
from bjq_py.survival.ranks import gehan_loss
from bjq_py.survival.residuals import impute

_PATIENCE = 2
_MOST_ROWS, _LEAST_EVENTS_KEPT = 20_000, 2000
# Beyond this, a fold's learner is prepared anew each time, so that only one is in memory.
_MOST_COVARIATES_KEPT = 10_000
_LEAST_GAIN = 1e-4
_FOLD_TOLERANCE = 0.01
_FOLD_PASSES = 8
_DISTINCT_EVENTS_PER_FOLD = 4
_ROUNDING = 1e-12


@dataclass
class _Fold:
    learner: Callable[[], Any]
    training: Censored
    held_out: np.ndarray


class CrossValidation:
    """Prepares a learner on each fold's training rows once, for any number of searches.

    The rows come sorted by status and time and are dealt out in turn, so every fold gets its share
    of events and of long and short times, and nothing is left to chance.
    """

    def __init__(
        self, prepare: Callable[[Floats, Floats], Any], X: Floats, outcome: Censored, n_folds: int
    ) -> None:
        # The best count grows slowly with the rows, and its search would dwarf the fit.
        stride = min(
            -(-len(X) // _MOST_ROWS), max(int(outcome.exact.sum()) // _LEAST_EVENTS_KEPT, 1)
        )
        X, outcome = X[::stride], outcome.take(np.arange(0, len(X), stride))
        self._X, self._outcome = X, outcome
        n_events = int(outcome.exact.sum())
        if n_events < n_folds:
            warn(
                f"With {counted(n_events, 'event')}, some of the {n_folds} folds would have none, "
                f"so the step count was chosen on {n_events} folds. Consider setting n_steps.",
                FewEventsWarning,
            )
            n_folds = n_events
        fold_of_row = _deal(X, outcome, n_folds)

        def prepare_on(rows: Bools) -> Any:
            return prepare(X[rows], outcome.weight[rows])

        self._folds = []
        for fold in range(n_folds):
            rows = fold_of_row != fold
            learner = partial(prepare_on, rows)
            kept = cache(learner) if X.shape[1] <= _MOST_COVARIATES_KEPT else learner
            self._folds.append(_Fold(kept, outcome.take(rows), np.flatnonzero(~rows)))

    def search(
        self, fit: Callable[[Any, int, Floats], Any], candidates: Sequence[int]
    ) -> dict[int, float]:
        """Held-out loss of ``fit(learner, count, response)`` for rising counts, until it turns."""
        losses: dict[int, float] = {}
        # Each fold's loop goes on from its imputations at the previous count.
        starts = [fold.training.value for fold in self._folds]
        for count in candidates:
            predicted = np.empty(len(self._X))
            for k, fold in enumerate(self._folds):
                fitter = partial(fit, fold.learner(), count)
                last = solve(fitter, fold.training, _FOLD_TOLERANCE, _FOLD_PASSES, starts[k]).last
                del fitter
                starts[k] = impute(fold.training, last.fitted)
                # Folds differ in level through their largest residual, which is not at issue here.
                level = fold.training.weight @ last.response / fold.training.weight.sum()
                predicted[fold.held_out] = last.function.predict(self._X[fold.held_out]) - level
            losses[count] = self._loss(predicted)
            if len(losses) - list(losses).index(best_count(losses)) > _PATIENCE:
                break
        return losses

    def _loss(self, predicted: Floats) -> float:
        residuals = self._outcome.with_values(self._outcome.value - predicted)
        if not residuals.exact.all():
            return gehan_loss(residuals) / residuals.weight.sum() ** 2
        return float(np.cov(residuals.value, aweights=residuals.weight, ddof=0))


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


def best_count(losses: dict[int, float]) -> int:
    """The smallest count whose loss is as good as the least."""
    good_enough = min(losses.values()) * (1 + _LEAST_GAIN)
    return next(count for count, loss in losses.items() if loss <= good_enough)
