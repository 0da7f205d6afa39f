"""Scores that compare the pairs of patients whose order is known despite censoring."""

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.kernels import kernel
from bjq_py.survival.censored import LEFT_CENSORED, RIGHT_CENSORED, Censored
from bjq_py.survival.sorting import sort_again


def concordance(times: Censored, predicted: Floats) -> float:
    """Harrell's C: the share of ordered pairs that are predicted in that order, ties as half."""
    # Among equal times, "before t" precedes "at t", which precedes "after t".
    side = np.where(times.status == RIGHT_CENSORED, 2, times.status)
    order = np.lexsort((side, times.value))
    rank = np.unique(predicted, return_inverse=True)[1]
    times = times.take(order)
    agreeing, pairs = _count_pairs(times.value, times.status, times.weight, rank=rank[order])
    if pairs == 0:
        raise ValueError(
            "Concordance needs two patients whose order is known, and there are none. In "
            "cross-validation, stratify on the event so that every fold has some: "
            "cv=list(StratifiedKFold().split(X, event))."
        )
    return agreeing / pairs


@kernel
def gehan_loss(residuals: Floats, status: Ints, weight: Floats) -> float:
    """Gehan's rank loss: the sum, over pairs, of how far one residual is known to exceed the other.

    It sums weight[i] * weight[j] * max(r[j] - r[i], 0) over the pairs in which i is not
    right-censored and j is not left-censored (docs/methods.md, "Step counts").
    """
    order = np.empty(len(residuals), dtype=np.int64)
    for place in range(len(order)):
        order[place] = place
    values = sort_again(residuals, order)
    total = 0.0
    # The weight of those known to lie no higher, and their summed distance from here.
    below = 0.0
    distance = 0.0
    for place, row in enumerate(order):
        distance += below * (values[place] - values[max(place - 1, 0)])
        total += distance * weight[row] * (status[row] != LEFT_CENSORED)
        below += weight[row] * (status[row] != RIGHT_CENSORED)
    return total


@kernel
def _count_pairs(time: Floats, status: Ints, weight: Floats, rank: Ints) -> tuple[float, float]:
    """Weights of the agreeing and of all ordered pairs. Rows come sorted by time, then side."""
    n = len(time)
    # A Fenwick tree over predicted ranks, of the patients known to have ended so far.
    tree = np.zeros(n + 1)
    at_rank = np.zeros(n)
    ended = 0.0
    agreeing = 0.0
    pairs = 0.0
    first = 0
    while first < n:
        stop = first
        while stop < n and time[stop] == time[first] and status[stop] == status[first]:
            stop += 1
        if status[first] != LEFT_CENSORED:
            for i in range(first, stop):
                below = 0.5 * at_rank[rank[i]]
                node = rank[i]
                while node > 0:
                    below += tree[node]
                    node -= node & -node
                agreeing += weight[i] * below
                pairs += weight[i] * ended
        if status[first] != RIGHT_CENSORED:
            for i in range(first, stop):
                ended += weight[i]
                at_rank[rank[i]] += weight[i]
                node = rank[i] + 1
                while node <= n:
                    tree[node] += weight[i]
                    node += node & -node
        first = stop
    return agreeing, pairs
