"""The steps of a baseline hazard, in the product form of Kalbfleisch and Prentice."""

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.survival.censored import TINY

# Newton's method ends when no step changes by this share. The limit on passes is a safeguard.
_TOLERANCE = 1e-10
_MOST_PASSES = 30
# This keeps exp from overflowing.
_MOST_HAZARD = 200
# Where no one stays the step would be infinite, so this share of those who leave is taken to stay.
_LEAST_STAYING = 1e-12
# Below this share, survival is as good as 0 whatever the step, which is then not refined.
_LEAST_STAYING_TO_REFINE = 1e-9


def hazard_steps(position: Ints, weight: Floats, risk: Floats, staying: Floats) -> Floats:
    """The step h of the baseline hazard at each time.

    It solves

        sum over those who leave then of weight * risk / (exp(h * risk) - 1) = staying

    ``position`` (of the time), ``weight`` and ``risk`` are by patient who leaves. ``staying`` is by
    time: the sum of weight * risk over those who do not leave then.
    """
    n_times = len(staying)
    leaving_weight = np.bincount(position, weight, n_times)
    leaving = np.bincount(position, weight * risk, n_times)
    # This is exact where those who leave together have one risk.
    odds = leaving / np.maximum(staying, _LEAST_STAYING * leaving)
    steps = np.log1p(odds) * leaving_weight / leaving

    is_tied = np.bincount(position, minlength=n_times) > 1
    is_tied &= staying > _LEAST_STAYING_TO_REFINE * leaving
    if not is_tied.any():
        return steps
    # From here on: the patients who leave at a tied time, and which of those times is theirs.
    rows = is_tied[position]
    tie = np.cumsum(is_tied)[position[rows]] - 1
    weight = weight[rows]
    risk = risk[rows]
    for _ in range(_MOST_PASSES):
        # Newton's method, with h and both sides of the equation on the log scale.
        hazard = np.clip(steps[is_tied][tie] * risk, TINY, _MOST_HAZARD)
        terms = weight * risk / np.expm1(hazard)
        total = np.bincount(tie, terms)
        minus_derivative = np.bincount(tie, terms * hazard / -np.expm1(-hazard))
        change = np.clip(np.log(total / staying[is_tied]) * total / minus_derivative, -1, 1)
        if abs(change).max() < _TOLERANCE:
            break
        steps[is_tied] *= np.exp(change)
    return steps
