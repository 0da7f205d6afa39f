"""Exact jackknife pseudo-values, in O(n log n) (docs/methods.md, equation 12)."""

import numpy as np

from bjq_py.arrays import Bools, Floats


def jackknife(
    time: Floats, known: Bools, reward: Floats, leftover: float, weight: Floats
) -> Floats:
    """Pseudo-values of the mean reward under the Kaplan-Meier estimate of ``time``.

    A ``known`` patient earns their ``reward``, and the others are censored. Whoever outlives the
    horizon is known at time infinity. Mass that no one takes earns ``leftover``. With unequal
    weights, what is left out of each patient is the least weight.
    """
    weight, reward = weight / weight.min(), np.where(known, reward, 0.0)
    n, position = weight.sum(), np.unique(time, return_inverse=True)[1]
    at_risk = np.cumsum(np.bincount(position, weight)[::-1])[::-1]
    ending, earned = np.bincount(position, weight * known), np.bincount(position, weight * reward)

    # The mean reward of a patient who is at risk at each time, and then of one beyond the last.
    surviving = np.cumprod(np.r_[1.0, 1 - ending / at_risk])
    parts = np.r_[surviving[:-1] * earned / at_risk, surviving[-1] * leftover]
    onward = np.r_[np.cumsum(parts[::-1])[::-1][:-1] / surviving[:-1], leftover]

    # Leaving a patient out takes one from each risk set up to their time, and changes no later one.
    others = np.where(at_risk > 1, at_risk - 1, 1)
    reaching = np.cumprod(np.r_[1.0, 1 - ending / others])[:-1]
    before = np.cumsum(np.r_[0.0, reaching * earned / others])[:-1]
    going_on = 1 - (ending[position] - known) / others[position]
    from_own_time = (earned[position] - reward) / others[position] + going_on * onward[position + 1]
    return n * onward[0] - (n - 1) * (before[position] + reaching[position] * from_own_time)


def weighted_jackknife(ipcw: Floats, reward: Floats, weight: Floats) -> Floats:
    """Pseudo-values of a mean that is weighted for censoring, with those weights held fixed."""
    weight, reward = weight / weight.min(), np.where(ipcw > 0, reward, 0.0)
    n, total, mass = weight.sum(), (weight * ipcw) @ reward, weight @ ipcw
    return n * total / mass - (n - 1) * (total - ipcw * reward) / (mass - ipcw)
