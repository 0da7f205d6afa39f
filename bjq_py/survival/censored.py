"""Censored values, as every estimator here takes them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints

# A value's status. An event indicator of 0 or 1 is a status too.
LEFT_CENSORED = -1
RIGHT_CENSORED = 0
EXACT = 1
# Times this close, relative to their size, differ by the rounding of a sum or a difference.
SAME_TIME = 1e-12
# Times in users' data this close are one time. It is the tolerance of R's survival package.
TIED = 1.5e-8
# A time this close to a horizon is on it. A file may keep times in single precision, as Stata does.
AT_HORIZON = 2.5e-7
# A floor that keeps 0 / 0 and log(0) out of a formula, and is too small to change any other value.
TINY = 1e-300
# Weights keep this many of their 53 bits, so that the rounding of their scale is lost.
_WEIGHT_BITS = 36


@dataclass(frozen=True)
class Censored:
    """Values on any scale, each exact or a strict bound on the true one, with positive weights.

    Rows of one ``cluster`` are not independent, so cross-validation keeps them together.
    """

    value: Floats
    status: Ints
    weight: Floats
    cluster: Ints | None = None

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
        cluster = None if self.cluster is None else self.cluster[rows]
        return Censored(self.value[rows], self.status[rows], self.weight[rows], cluster)

    def with_values(self, value: Floats) -> "Censored":
        """A copy with other values, and this censoring and these weights."""
        return replace(self, value=value)


def smallest_time(times: Floats) -> float:
    """What a time of 0 counts as where its logarithm is needed: half the least positive time."""
    positive = times[times > 0]
    return float(positive.min()) / 2 if len(positive) else 1.0


def merge_ties(times: Floats, typical: float | None = None) -> Floats:
    """Give times that differ only by rounding the least of their values. NaN stays.

    A small time may be a difference of large ones, so the tolerance is relative to the time or to
    a ``typical`` one, whichever is larger. That is the median unless it is given.
    """
    present = ~np.isnan(times)
    distinct, position = np.unique(times[present], return_inverse=True)
    typical = float(np.median(times[present])) if typical is None else typical
    is_new = np.diff(distinct, prepend=-np.inf) > TIED * np.maximum(distinct, typical)
    merged = times.copy()
    merged[present] = distinct[is_new][np.cumsum(is_new) - 1][position]
    return merged


def snap(times: Floats, horizon: float) -> Floats:
    """Put the times that differ from a horizon only by rounding on it."""
    if horizon == np.inf:
        return times
    return np.where(abs(times - horizon) <= AT_HORIZON * horizon, horizon, times)


def time_between(start: Floats, end: Floats) -> Floats:
    """Subtract, so that differences that are equal on paper stay equal in any unit of time."""
    return merge_ties(end - start, float(np.median(end))) if start.any() else end


def unit_mean(weight: Floats) -> Floats:
    """Scale weights so that the positive ones have mean 1, whatever their scale was."""
    if not weight.any():
        return weight
    # Rounded, since a fit can turn on the last bit.
    mantissa, exponent = np.frexp(weight / weight[weight > 0].mean())
    rounded = np.round(mantissa * 2**_WEIGHT_BITS) / 2**_WEIGHT_BITS
    return np.ldexp(rounded, exponent)
