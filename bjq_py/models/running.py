"""Run the loop and the search as compiled calls where the learner allows, or else interpreted."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from bjq_py.arrays import Floats, Ints
from bjq_py.boosting.base import LinearFunction
from bjq_py.boosting.componentwise import Componentwise
from bjq_py.models.loop import Pass, Solution, solve
from bjq_py.models.tuning import Folds, search
from bjq_py.survival.censored import Censored
from bjq_py.survival.imputation import RightCensored, imputable

# Beyond this, a fold's learner is prepared anew at each turn, so that only one is in memory.
_MOST_COVARIATES_KEPT = 10_000

# From the covariates and the weights to a learner.
Prepare = Callable[[Floats, Floats], Any]


def run_loop(
    learner: Any, steps: tuple[int, ...], outcome: Censored, tol: float, max_iter: int
) -> Solution:
    """Run the Buckley-James loop, starting from the observed values."""
    values = imputable(outcome)
    is_compiled = isinstance(learner, Componentwise) and isinstance(values, RightCensored)
    solver = solve.compiled if is_compiled else solve
    solution = solver(
        learner=learner.design if is_compiled else learner,
        steps=steps,
        outcome=values,
        start=values.value,
        tol=tol,
        max_iter=max_iter,
    )
    if not is_compiled:
        return solution
    response, line, fitted = solution.last
    return Solution(
        Pass(response, LinearFunction(*line), fitted), solution.ending, solution.changes
    )


def run_search(prepare: Prepare, like: Any, folds: Folds, counts: Ints, patience: int) -> Floats:
    """The held-out loss at each count tried. ``like`` is one of the learners of ``prepare``."""
    if folds.X.shape[1] > _MOST_COVARIATES_KEPT:
        return search(_OneAtATime(prepare), folds, counts=counts, patience=patience)
    if isinstance(like, Componentwise) and isinstance(folds.outcome, RightCensored):
        folds = folds.without_copies()
        return search.compiled(like.recipe, folds, counts=counts, patience=patience)
    return search(_Recipe(prepare), folds, counts=counts, patience=patience)


class _Recipe:
    """Prepares a learner on some rows, as ``search`` asks."""

    def __init__(self, prepare: Prepare) -> None:
        self._prepare = prepare

    def prepare(self, X: Floats, weight: Floats, rows: Ints) -> Any:
        return self._prepare(X[rows], weight)


class _OneAtATime(_Recipe):
    """Prepares a fold's learner only when it is to be fitted, and keeps only the latest."""

    _rows: Ints | None = None
    _learner: Any = None

    def prepare(self, X: Floats, weight: Floats, rows: Ints) -> Any:
        def fit(y: Floats, count: int) -> Any:
            if self._rows is not rows:
                # Free the last learner before the next takes its memory.
                self._learner = None
                self._learner = self._prepare(X[rows], weight)
                self._rows = rows
            return self._learner.fit(y, count)

        return SimpleNamespace(fit=fit)
