"""The Buckley-James loop, and the rule that ends it (docs/methods.md, "The loop").

    f[m + 1] = learner(y imputed from f[m])        (equation 4; Buckley and James 1979)

This code is compiled for a learner that kernels can run, and interpreted for any other.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.kernels import (
    also_a_kernel,
    also_in_kernels,
    kernel,
    kernel_class,
    kernel_with_free_sums,
)
from bjq_py.survival.censored import EXACT
from bjq_py.survival.imputation import Imputer, Outcome

ENDINGS = ("converged", "oscillated", "max_iter")
_CONVERGED = 0
_OSCILLATED = 1
_MAX_ITER = 2
# The passes over which oscillation is judged: a multiple of 2 and 3, the usual lengths of a cycle.
_WINDOW = 6
# A fit that still has somewhere to go ends up about as far away as it has travelled. One that gets
# less than this share of that way is oscillating.
_LEAST_HEADWAY = 0.25


class Pass(NamedTuple):
    """One fit to one completed response."""

    response: Floats
    function: Any
    fitted: Floats


class StoppingRule(Protocol):
    """A rule that is shown every pass, and ends the loop."""

    def has_ended(self, current: Pass) -> bool:
        """Whether this pass is the last."""


class Solution(NamedTuple):
    """The final fit, how the loop ended (an index into ``ENDINGS``), and each pass's change."""

    last: Pass
    ending: int
    changes: Floats


@also_in_kernels
def iterate(
    learner: Any, steps: tuple[Any, ...], outcome: Imputer, response: Floats, rule: StoppingRule
) -> Pass:
    """Run ``learner.fit(response, *steps)``, impute from the fit, and so on."""
    while True:
        function, fitted = learner.fit(response, *steps)
        current = Pass(response, function, fitted)
        if rule.has_ended(current):
            return current
        response = outcome.impute(fitted)


@also_a_kernel
def solve(
    learner: Any, steps: tuple[Any, ...], outcome: Outcome, start: Floats, tol: float, max_iter: int
) -> Solution:
    """Run the loop until it converges, stops making headway, or runs out of passes."""
    rule = _new_rule(outcome.value, outcome.status, outcome.weight, tol=tol, max_iter=max_iter)
    last = iterate(learner, steps, outcome, response=start, rule=rule)
    ending = rule.ending[0]
    if ending == _OSCILLATED:
        response = _mean_of_rows(rule.responses)
        function, fitted = learner.fit(response, *steps)
        last = Pass(response, function, fitted)
    return Solution(last, ending, rule.changes[1 : rule.n_passes[0]])


@kernel_class
class _ConvergenceRule(NamedTuple):
    """The stopping rule of ``solve``. It measures distances between fits by equation 5."""

    # Each row's share of the weight, over the variance of y.
    distance_weight: Floats
    tol: float
    # By pass, the distance from the fit before.
    changes: Floats
    # The last passes, by pass modulo _WINDOW and row.
    fits: Floats
    responses: Floats
    # A named tuple cannot change, so each of these is an array of one number.
    n_passes: Ints
    ending: Ints

    def has_ended(self, current: Pass) -> bool:
        return _has_ended(self, current.response, current.fitted)


@kernel
def _new_rule(
    value: Floats, status: Ints, weight: Floats, tol: float, max_iter: int
) -> _ConvergenceRule:
    n = len(value)
    total_weight = 0.0
    total = 0.0
    is_censored = False
    for i in range(n):
        total_weight += weight[i]
        total += weight[i] * value[i]
        is_censored |= status[i] != EXACT
    squares = 0.0
    for i in range(n):
        squares += weight[i] * (value[i] - total / total_weight) ** 2
    distance_weight = np.empty(n)
    for i in range(n):
        distance_weight[i] = weight[i] / (squares if squares > 0 else total_weight)

    n_passes = np.empty(1, dtype=np.int64)
    n_passes[0] = 0
    return _ConvergenceRule(
        distance_weight=distance_weight,
        # With nothing to impute, the first pass has converged.
        tol=tol if is_censored else np.inf,
        changes=np.empty(max_iter),
        fits=np.empty((_WINDOW, n)),
        responses=np.empty((_WINDOW, n)),
        n_passes=n_passes,
        ending=np.empty(1, dtype=np.int64),
    )


@kernel_with_free_sums
def _has_ended(rule: _ConvergenceRule, response: Floats, fitted: Floats) -> bool:
    """Record a pass, and say whether it is the last."""
    current = rule.n_passes[0]
    rule.n_passes[0] = current + 1
    # This pass takes the slot of the one that was a whole window ago.
    slot = current % _WINDOW
    previous = (current - 1) % _WINDOW
    squared_change = 0.0
    squared_headway = 0.0
    for i in range(len(fitted)):
        squared_change += rule.distance_weight[i] * (fitted[i] - rule.fits[previous, i]) ** 2
        squared_headway += rule.distance_weight[i] * (fitted[i] - rule.fits[slot, i]) ** 2
    for i in range(len(fitted)):
        rule.fits[slot, i] = fitted[i]
        rule.responses[slot, i] = response[i]
    rule.changes[current] = np.sqrt(squared_change) if current else np.inf

    travelled = 0.0
    if current >= _WINDOW:
        for back in range(_WINDOW):
            travelled += rule.changes[current - back]
    if rule.changes[current] <= rule.tol:
        rule.ending[0] = _CONVERGED
        return True
    if np.sqrt(squared_headway) < _LEAST_HEADWAY * travelled:
        rule.ending[0] = _OSCILLATED
        return True
    rule.ending[0] = _MAX_ITER
    return current + 1 == len(rule.changes)


@kernel
def _mean_of_rows(table: Floats) -> Floats:
    mean = np.empty(table.shape[1])
    for i in range(len(mean)):
        total = 0.0
        for row in range(len(table)):
            total += table[row, i]
        mean[i] = total / len(table)
    return mean
