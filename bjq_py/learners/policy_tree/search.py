"""The tree whose leaves' best arms have the highest total score, by exact search.

Among the trees of a given depth, it maximises

    the sum over the leaves of the largest, over the arms a, of sum(score(a)) in that leaf

(Athey and Wager 2021; Zhou, Athey and Wager 2023). Each covariate is first cut into bins.
"""

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.checks.phrases import either
from bjq_py.checks.precision import SINGLE_BITS
from bjq_py.kernels import kernel, part_of_kernels
from bjq_py.learners.policy_tree.tree import Node

# About half a minute's work.
_MOST_STEPS = 3e10
# Totals that differ by less than this share of the scores' sizes differ by rounding alone.
_ROUNDING = 1e-10
# With this many significant digits, any double is written exactly.
_MOST_DIGITS = 17


def best_tree(X: Floats, scores: Floats, depth: int, min_leaf: int, max_bins: int) -> Node:
    """Search every tree of at most this depth. Of two that are as good, take the shallower.

    ``X`` is by patient and feature, and ``scores`` by patient and arm.
    """
    search = _Search(X, scores, min_leaf, max_bins)
    _refuse_if_too_slow(scores, search.n_bins, depth)
    return search.best(np.arange(len(X)), depth)


class _Search:
    """The patients' scores, and their features in bins between the candidate cuts."""

    def __init__(self, X: Floats, scores: Floats, min_leaf: int, max_bins: int) -> None:
        self._scores = scores
        self._min_leaf = min_leaf
        self._cuts = [candidate_cuts(column, max_bins) for column in X.T]
        self.n_bins = np.array([len(cuts) + 1 for cuts in self._cuts], dtype=np.int64)
        # By feature and patient. Bin b has the values above cut b - 1, up to cut b.
        self._bins = np.array(list(map(np.searchsorted, self._cuts, X.T)), dtype=np.int32)
        self._scores_and_count = np.column_stack([scores, np.ones(len(X))])
        self._tolerance = _ROUNDING * abs(scores).sum()

    def best(self, rows: Ints, depth: int) -> Node:
        """The best tree for these rows."""
        if depth == 0 or len(rows) < 2 * self._min_leaf or not self._cuts:
            return Node(size=len(rows), totals=self._scores[rows].sum(axis=0))

        # The kernel solves depths 1 and 2. For a deeper tree it only finds the splits allowed.
        values = np.full((len(self._cuts), self.n_bins.max()), -np.inf)
        bins = np.ascontiguousarray(self._bins[:, rows])
        scores_and_count = self._scores_and_count[rows]
        _root_values(bins, self.n_bins, scores_and_count, self._min_leaf, depth == 2, values)
        if depth > 2:
            for feature, cut in np.argwhere(np.isfinite(values)):
                values[feature, cut] = self._split_at(rows, depth, feature, cut).value

        shallower = self.best(rows, depth - 1)
        if values.max() <= shallower.value + self._tolerance:
            return shallower
        # The first of the best, so that rounding does not choose among them.
        feature, cut = np.argwhere(values >= values.max() - self._tolerance / 2)[0].tolist()
        return self._split_at(rows, depth, feature, cut)

    def _split_at(self, rows: Ints, depth: int, feature: int, cut: int) -> Node:
        """The best tree for these rows whose first question is about this feature and cut."""
        below = self._bins[feature, rows] <= cut
        return Node(
            size=len(rows),
            totals=self._scores[rows].sum(axis=0),
            feature=feature,
            cut=float(self._cuts[feature][cut]),
            children=(self.best(rows[below], depth - 1), self.best(rows[~below], depth - 1)),
        )


def candidate_cuts(column: Floats, max_bins: int) -> Floats:
    """Round numbers between neighbouring values: all of them, or those at quantiles."""
    values = np.unique(column)
    lows = values
    if len(values) > max_bins:
        shares = np.arange(1, max_bins) / max_bins
        lows = np.unique(np.quantile(column, shares, method="lower"))
    # The largest value has no neighbour above it. A slice also serves where there are no values.
    lows = lows[lows < values[-1:]]
    highs = values[np.searchsorted(values, lows) + 1]
    return np.array([roundest(low, high) for low, high in zip(lows, highs, strict=True)])


def roundest(low: float, high: float) -> float:
    """The number with the fewest digits that is at least ``low`` and clearly below ``high``.

    A ``high`` of 1.2000000477 is 1.2 in single precision, and must not lie above a cut at 1.2.
    """
    limit = high - min(abs(high) * 2.0**-SINGLE_BITS, (high - low) / 4)
    middle = low / 2 + high / 2
    for digits in range(1, _MOST_DIGITS + 1):
        for target in (middle, low):
            cut = float(f"{target:.{digits}g}")
            if low <= cut < limit or cut == low:
                return cut
    return float(low)


def _refuse_if_too_slow(scores: Floats, n_bins: Ints, depth: int) -> None:
    n_patients, n_arms = scores.shape
    n_features = len(n_bins)
    total_bins = int(n_bins.sum())
    # Depth 2 tabulates the patients for each pair of features, and then tries each pair of cuts.
    steps_at_depth_2 = n_features**2 * n_patients + 4.0 * total_bins**2 * n_arms
    # Each further level repeats that for every cut.
    log_steps = np.log1p(steps_at_depth_2) + (depth - 2) * np.log1p(total_bins)
    if depth > 1 and log_steps > np.log(_MOST_STEPS):
        raise ValueError(
            f"An exact search to depth {depth} over {n_features} covariates would take too long. "
            + either("Lower max_depth or max_bins", "Lower --set max_depth or --set max_bins")
            + ", or use fewer covariates."
        )


@kernel
def _root_values(
    bins: Ints, n_bins: Ints, scores: Floats, min_leaf: int, deep: bool, values: Floats
) -> None:
    """Put in ``values`` each first split's best total, by feature and cut, or -inf if not allowed.

    ``bins`` is by feature and patient. ``scores`` is by patient and arm, with a last column of 1
    that counts the patients. If ``deep``, each side may split again.

    The first split is on feature j before its bin b, and the second on feature m before its bin c.
    """
    n_features = len(bins)
    best_by_side = np.empty((2, values.shape[1]))
    for j in range(n_features):
        end_j = n_bins[j]
        for b in range(end_j):
            best_by_side[0, b] = -np.inf
            best_by_side[1, b] = -np.inf

        second_features = range(n_features) if deep else range(j, j + 1)
        for m in second_features:
            end_m = n_bins[m]
            sums = _cumulative_sums(bins[j], bins[m], end_j, end_m, scores)
            for b in range(1, end_j):
                for side in range(2):
                    start = 0 if side == 0 else b
                    stop = b if side == 0 else end_j
                    best = _leaf_value(sums, start, stop, 0, end_m, min_leaf)
                    if deep:
                        for c in range(1, end_m):
                            lower = _leaf_value(sums, start, stop, 0, c, min_leaf)
                            upper = _leaf_value(sums, start, stop, c, end_m, min_leaf)
                            best = max(best, lower + upper)
                    best_by_side[side, b] = max(best_by_side[side, b], best)

        for b in range(1, end_j):
            values[j, b - 1] = best_by_side[0, b] + best_by_side[1, b]


@part_of_kernels
def _cumulative_sums(bins_j: Ints, bins_m: Ints, end_j: int, end_m: int, scores: Floats) -> Floats:
    """At [b, c], the scores summed over the patients before bin b of j and before bin c of m."""
    width = scores.shape[1]
    sums = np.zeros((end_j + 1, end_m + 1, width))
    for i in range(len(scores)):
        for a in range(width):
            sums[bins_j[i] + 1, bins_m[i] + 1, a] += scores[i, a]
    for b in range(end_j):
        for c in range(end_m):
            for a in range(width):
                sums[b + 1, c + 1, a] += sums[b, c + 1, a] + sums[b + 1, c, a] - sums[b, c, a]
    return sums


@part_of_kernels
def _leaf_value(sums: Floats, b0: int, b1: int, c0: int, c1: int, min_leaf: int) -> float:
    """The best arm's total in the bins [b0, b1) x [c0, c1), or -inf if it has too few rows."""
    best = -np.inf
    total = -np.inf
    # The maximum lags by one column, so it leaves out the last, and ``total`` ends as the count.
    for a in range(sums.shape[2]):
        best = max(best, total)
        total = sums[b1, c1, a] - sums[b0, c1, a] - sums[b1, c0, a] + sums[b0, c0, a]
    return best if total >= min_leaf else -np.inf
