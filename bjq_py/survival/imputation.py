"""Buckley-James imputation of one outcome from one fit after another.

A right-censored y becomes its conditional mean, over the residuals e:

    y* = f(x) + E(e | e > y - f(x))        (docs/methods.md, equation 2)
"""

from typing import NamedTuple, Protocol

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.kernels import kernel, kernel_class
from bjq_py.survival.censored import EXACT, TINY, Censored
from bjq_py.survival.residuals import residual_distribution
from bjq_py.survival.sorting import sort_again


class Imputer(Protocol):
    """Whatever completes a response from fitted values."""

    def impute(self, fitted: Floats) -> Floats:
        """Replace each censored value by its conditional mean."""


@kernel_class
class RightCensored(NamedTuple):
    """A right-censored outcome, as kernels can hold it.

    ``order`` sorted the last residuals, and so nearly sorts the next.
    """

    value: Floats
    status: Ints
    weight: Floats
    order: Ints

    def impute(self, fitted: Floats) -> Floats:
        """Replace each censored value by its conditional mean under Kaplan-Meier."""
        return _impute(self.value, self.status, self.weight, order=self.order, fitted=fitted)

    def take(self, rows: Ints) -> "RightCensored":
        """Select rows."""
        n = len(rows)
        value = np.empty(n)
        status = np.empty(n, dtype=np.int8)
        weight = np.empty(n)
        order = np.empty(n, dtype=np.int64)
        # A plain loop, since numba takes far longer to compile NumPy's indexing.
        for i in range(n):
            value[i] = self.value[rows[i]]
            status[i] = self.status[rows[i]]
            weight[i] = self.weight[rows[i]]
            order[i] = i
        return RightCensored(value, status, weight, order)


class DoublyCensored(NamedTuple):
    """An outcome with left censoring."""

    value: Floats
    status: Ints
    weight: Floats

    def impute(self, fitted: Floats) -> Floats:
        """Replace each censored value by its conditional mean under Turnbull's estimate."""
        residuals = Censored(self.value - fitted, self.status, self.weight)
        return self.value + residual_distribution(residuals).shift_to_mean(residuals)

    def take(self, rows: Ints) -> "RightCensored | DoublyCensored":
        """Select rows."""
        return imputable(Censored(self.value[rows], self.status[rows], self.weight[rows]))


Outcome = RightCensored | DoublyCensored


def imputable(outcome: Censored) -> Outcome:
    """Prepare an outcome for imputation."""
    if outcome.has_left_censoring:
        return DoublyCensored(outcome.value, outcome.status, outcome.weight)
    return RightCensored(
        value=outcome.value.astype(float),
        status=outcome.status.astype(np.int8),
        weight=outcome.weight.astype(float),
        order=np.arange(len(outcome.value)),
    )


@kernel
def _impute(value: Floats, status: Ints, weight: Floats, order: Ints, fitted: Floats) -> Floats:
    """Add to each right-censored value the Kaplan-Meier mean excess over its residual."""
    result = np.empty(len(value))
    for i in range(len(value)):
        result[i] = value[i] - fitted[i]
    residuals = sort_again(result, order)
    # The largest residual counts as an event, so that the distribution has total mass one.
    mean_above = residuals[-1]
    residual = mean_above
    at_risk = TINY
    # The weight of the events at this residual, which count once the walk down has left it.
    events = 0.0
    for place in range(len(order) - 1, -1, -1):
        row = np.uint64(order[np.uint64(place)])
        next_residual = residuals[np.uint64(place)]
        # Written without a branch, which the ties of a bootstrap would make hard to guess.
        ended = events * (next_residual != residual)
        mean_above += ended / at_risk * (residual - mean_above)
        events -= ended
        residual = next_residual
        at_risk += weight[row]
        is_exact = status[row] == EXACT
        events += weight[row] * is_exact
        result[row] = value[row] + max(mean_above - residual, 0.0) * (not is_exact)
    return result
