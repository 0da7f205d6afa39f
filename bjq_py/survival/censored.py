"""Censored values, as every estimator here takes them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bjq_py._arrays import Bools, Floats, Ints

LEFT_CENSORED, RIGHT_CENSORED, EXACT = -1, 0, 1
# Times this close, relative to their size, differ by the rounding of a sum or a difference.
SAME_TIME = 1e-12


@dataclass(frozen=True)
class Censored:
    """Values on any scale, each exact or a strict bound on the true one, with positive weights."""

    value: Floats
    status: Ints
    weight: Floats

    @classmethod
    def from_events(cls, value: Floats, event: Bools) -> "Censored":
        """Right-censored values of equal weight."""
        return cls(value, event.astype(np.int8), np.ones(len(value)))

    @property
    def exact(self) -> Bools:
        """Which values are not censored."""
        return self.status == EXACT

    @cached_property
    def has_left_censoring(self) -> bool:
        """Whether any value is an upper bound."""
        return bool((self.status == LEFT_CENSORED).any())

    def take(self, rows: Ints | Bools) -> "Censored":
        """Select rows."""
        return Censored(self.value[rows], self.status[rows], self.weight[rows])

    def with_values(self, value: Floats) -> "Censored":
        """The same censoring and weights, on other values."""
        return replace(self, value=value)


def smallest_time(times: Floats) -> float:
    """What a time of 0 counts as where its logarithm is needed: half the least positive time."""
    positive = times[times > 0]
    return float(positive.min()) / 2 if len(positive) else 1.0


def time_between(start: Floats, end: Floats) -> Floats:
    """Subtract, so that differences that are equal on paper stay equal in any unit of time."""
    if not start.any():
        return end
    distinct, position = np.unique(end - start, return_inverse=True)
    is_new = np.diff(distinct, prepend=-np.inf) > SAME_TIME * end.max()
    return distinct[is_new][np.cumsum(is_new) - 1][position]
