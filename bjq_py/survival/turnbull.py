"""The self-consistent distribution of doubly censored values (Turnbull 1974).

With weights w that add up to 1, and a[i, j] = 1 if observation i allows the value j, the masses are

    p[j] = sum over i of w[i] a[i, j] p[j] / (a[i] @ p)        (docs/methods.md, equation 3)
"""

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.kernels import kernel
from bjq_py.survival.censored import EXACT, LEFT_CENSORED, RIGHT_CENSORED, Censored

# The iteration converges slowly, so it goes on until no mass moves by this, within a budget.
_TOLERANCE = 1e-12
_MOST_ROUNDS = 20_000


def self_consistent(data: Censored) -> tuple[Floats, Floats]:
    """The values and the masses that solve Turnbull's equations."""
    status = data.status.copy()
    # As in Kaplan-Meier, a bound with nothing beyond it counts as exact.
    status[(data.value == data.value.max()) & (status == RIGHT_CENSORED)] = EXACT
    status[(data.value == data.value.min()) & (status == LEFT_CENSORED)] = EXACT
    values = _support(data.value, status)

    # Each observation allows a run of support points: first <= j < stop.
    at_or_above = np.searchsorted(values, data.value, side="left")
    above = np.searchsorted(values, data.value, side="right")
    is_left = status == LEFT_CENSORED
    is_right = status == RIGHT_CENSORED
    first = np.select([is_left, is_right], [0, above], at_or_above)
    stop = np.select([is_left, is_right], [at_or_above, len(values)], above)
    masses = _redistribute(first, stop, weight=data.weight / data.weight.sum(), size=len(values))
    return values, masses


def _support(value: Floats, status: Ints) -> Floats:
    """Exact values, and the middle of each gap from a lower bound to the next upper bound."""
    # Among ties, "below v" comes before "at v", which comes before "above v".
    order = np.lexsort((np.where(status == RIGHT_CENSORED, 2, status), value))
    value = value[order]
    status = status[order]
    gap = (status[:-1] == RIGHT_CENSORED) & (status[1:] == LEFT_CENSORED)
    return np.union1d(value[status == EXACT], (value[:-1][gap] + value[1:][gap]) / 2)


@kernel
def _redistribute(first: Ints, stop: Ints, weight: Floats, size: int) -> Floats:
    """Share each observation's weight over its run of points until the masses stop moving."""
    masses = np.full(size, 1.0 / size)
    cumulative = np.zeros(size + 1)
    # The factor that multiplies each mass is the running sum of these.
    change = np.zeros(size + 1)
    for _ in range(_MOST_ROUNDS):
        for j in range(size):
            cumulative[j + 1] = cumulative[j] + masses[j]
        change[:] = 0.0
        for i in range(len(weight)):
            # A run is empty only when two bounds are adjacent floating-point numbers.
            if stop[i] > first[i]:
                share = weight[i] / (cumulative[stop[i]] - cumulative[first[i]])
                change[first[i]] += share
                change[stop[i]] -= share
        factor = 0.0
        moved = 0.0
        for j in range(size):
            factor += change[j]
            moved = max(moved, abs(masses[j] * (factor - 1.0)))
            masses[j] *= factor
        if moved < _TOLERANCE:
            break
    return masses / masses.sum()
