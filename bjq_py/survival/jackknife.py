"""Exact jackknife pseudo-values, in O(n log n).

    pseudo-value of patient i = n * estimate - (n - 1) * estimate without i

See docs/methods.md, equation 12, and Andersen, Klein and Rosthøj (2003).
"""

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
    weight = weight / weight.min()
    reward = np.where(known, reward, 0.0)
    n = weight.sum()
    _, position = np.unique(time, return_inverse=True)
    at_risk = np.cumsum(np.bincount(position, weight)[::-1])[::-1]
    ending = np.bincount(position, weight * known)
    earned = np.bincount(position, weight * reward)

    # The mean reward of a patient who is at risk at each time, and then of one beyond the last.
    survival = np.cumprod(np.r_[1.0, 1 - ending / at_risk])
    parts = np.r_[survival[:-1] * earned / at_risk, survival[-1] * leftover]
    mean_from = np.r_[np.cumsum(parts[::-1])[::-1][:-1] / survival[:-1], leftover]
    estimate = mean_from[0]

    # Leaving a patient out takes one from each risk set up to their time, and changes no later one.
    others = np.where(at_risk > 1, at_risk - 1, 1)
    reaching = np.cumprod(np.r_[1.0, 1 - ending / others])[:-1]
    earned_before = np.cumsum(np.r_[0.0, reaching * earned / others])[:-1]
    going_on = 1 - (ending[position] - known) / others[position]
    at_own_time = (earned[position] - reward) / others[position]
    from_own_time = at_own_time + going_on * mean_from[position + 1]
    left_out = earned_before[position] + reaching[position] * from_own_time
    return n * estimate - (n - 1) * left_out


def weighted_jackknife(ipcw: Floats, reward: Floats, weight: Floats) -> Floats:
    """Pseudo-values of a mean that is weighted for censoring, with those weights held fixed."""
    weight = weight / weight.min()
    reward = np.where(ipcw > 0, reward, 0.0)
    n = weight.sum()
    total = (weight * ipcw) @ reward
    mass = weight @ ipcw
    return n * total / mass - (n - 1) * (total - ipcw * reward) / (mass - ipcw)
