"""The tree whose leaves' best arms have the highest total score, by exact search."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.phrases import either
from bjq_py.checks.precision import SINGLE_BITS
from bjq_py.kernels import kernel, part_of_kernels
from bjq_py.schema.kinds import INTEGER, NUMBER, ListOf, Sizes, numbers
from bjq_py.schema.records import Field, One, saved

# About half a minute's work.
_MOST_STEPS = 3e10


def _is_leaf_or_split(node: "Node", sizes: Sizes) -> str | None:
    splits = len(node.children) == 2 and node.feature in range(sizes["features"])
    return None if splits or not node.children else "is neither a leaf nor a split on a feature"


@saved("leaf_effect", gain=NUMBER, margin=NUMBER)
@dataclass(frozen=True)
class LeafEffect:
    """The mean gain of a leaf's arm over the next best, and half the width of its interval."""

    gain: float
    margin: float

    @property
    def figures(self) -> tuple[float, float, float]:
        """The gain, and the ends of its interval."""
        return self.gain, self.gain - self.margin, self.gain + self.margin


@saved(
    "node",
    check=_is_leaf_or_split,
    size=INTEGER,
    totals=numbers("open"),
    feature=INTEGER,
    cut=NUMBER,
    children=ListOf(One("node"), container=tuple),
    effect=Field(One("leaf_effect"), optional=True),
)
@dataclass(frozen=True)
class Node:
    """Patients with these total scores. Unless it is a leaf, those above the ``cut`` go second."""

    size: int
    totals: Floats
    feature: int = -1
    cut: float = 0.0
    children: tuple["Node", ...] = ()
    effect: LeafEffect | None = None

    @property
    def best_two(self) -> Ints:
        """The best arm, and the next."""
        return np.argsort(-self.totals, kind="stable")[:2]

    @property
    def depth(self) -> int:
        """The most questions that a patient is asked."""
        return max((1 + child.depth for child in self.children), default=0)

    @property
    def features(self) -> set[int]:
        """Those that are asked about."""
        return {j for child in self.children for j in (self.feature, *child.features)}

    def leaves(self, X: Floats) -> Iterator[tuple["Node", Bools]]:
        """Each leaf, and which rows it has."""
        if not self.children:
            yield self, np.ones(len(X), dtype=bool)
            return
        above = X[:, self.feature] > self.cut
        for child, side in zip(self.children, (~above, above), strict=True):
            yield from ((leaf, side & rows) for leaf, rows in child.leaves(X))

    @property
    def value(self) -> float:
        """The total score if each leaf gets its best arm."""
        return sum(child.value for child in self.children) if self.children else self.totals.max()

    def means(self, X: Floats) -> Floats:
        """Each arm's mean score in each row's leaf."""
        result = np.empty((len(X), len(self.totals)))
        for leaf, rows in self.leaves(X):
            result[rows] = leaf.totals / max(leaf.size, 1)
        return result


def best_tree(X: Floats, scores: Floats, depth: int, min_leaf: int, max_bins: int) -> Node:
    """Search every tree of at most this depth. Of two that are as good, take the shallower."""
    cuts = [candidate_cuts(column, max_bins) for column in X.T]
    n_bins = np.array([len(each) + 1 for each in cuts], dtype=np.int64)
    steps = len(cuts) ** 2 * len(X) + 4.0 * int(n_bins.sum()) ** 2 * scores.shape[1]
    if depth > 1 and np.log1p(steps) + (depth - 2) * np.log1p(n_bins.sum()) > np.log(_MOST_STEPS):
        raise ValueError(
            f"An exact search to depth {depth} over {len(cuts)} covariates would take too long. "
            + either("Lower max_depth or max_bins", "Lower --set max_depth or --set max_bins")
            + ", or use fewer covariates."
        )
    bins = np.array(
        [np.searchsorted(c, column) for c, column in zip(cuts, X.T, strict=True)], np.int32
    )
    counted = np.column_stack([scores, np.ones(len(X))])
    rounding = 1e-10 * abs(scores).sum()

    def search(rows: Ints, depth: int) -> Node:
        if depth == 0 or len(rows) < 2 * min_leaf or not cuts:
            return Node(len(rows), scores[rows].sum(axis=0))

        def divided(j: int, b: int) -> Node:
            below = bins[j, rows] <= b
            children = search(rows[below], depth - 1), search(rows[~below], depth - 1)
            return Node(len(rows), scores[rows].sum(axis=0), j, float(cuts[j][b]), children)

        values = np.full((len(cuts), n_bins.max()), -np.inf)
        own = np.ascontiguousarray(bins[:, rows])
        _root_values(own, n_bins, counted[rows], min_leaf, depth == 2, values)
        for j, b in np.argwhere(np.isfinite(values)) if depth > 2 else []:
            values[j, b] = divided(j, b).value
        shallower = search(rows, depth - 1)
        if values.max() <= shallower.value + rounding:
            return shallower
        return divided(*np.argwhere(values >= values.max() - rounding / 2)[0].tolist())

    return search(np.arange(len(X)), depth)


def candidate_cuts(column: Floats, max_bins: int) -> Floats:
    """Round numbers between neighbouring values: all of them, or those at quantiles."""
    values = np.unique(column)
    lows = values
    if len(values) > max_bins:
        lows = np.unique(np.quantile(column, np.arange(1, max_bins) / max_bins, method="lower"))
    lows = lows[lows < values[-1:]]
    return np.array(list(map(roundest, lows, values[np.searchsorted(values, lows) + 1])))


def roundest(low: float, high: float) -> float:
    """The number with the fewest digits that is at least ``low`` and clearly below ``high``.

    A ``high`` of 1.2000000477 is 1.2 in single precision, and must not lie above a cut at 1.2.
    """
    limit = high - min(abs(high) * 2.0**-SINGLE_BITS, (high - low) / 4)
    written = (
        float(f"{each:.{digits}g}") for digits in range(1, 18) for each in (low / 2 + high / 2, low)
    )
    return next(cut for cut in written if low <= cut < limit or cut == low)


@kernel
def _root_values(
    bins: Ints, n_bins: Ints, scores: Floats, min_leaf: int, deep: bool, values: Floats
) -> None:
    """Put in ``values`` each first split's best total, by feature and bin, or -inf if not allowed.

    ``bins`` has a row per feature, and the last column of ``scores`` is 1. If ``deep``, each side
    may split again.
    """
    width, sides = scores.shape[1], np.empty((2, values.shape[1]))
    for j in range(len(bins)):
        for b in range(n_bins[j]):
            sides[0, b] = sides[1, b] = -np.inf
        for m in range(len(bins)) if deep else range(j, j + 1):
            # below[b + 1, c + 1] sums the patients up to bin b of j and up to bin c of m.
            end_j, end_m = n_bins[j], n_bins[m]
            below = np.zeros((end_j + 1, end_m + 1, width))
            for i in range(len(scores)):
                for a in range(width):
                    below[bins[j, i] + 1, bins[m, i] + 1, a] += scores[i, a]
            for b in range(end_j):
                for c in range(end_m):
                    for a in range(width):
                        below[b + 1, c + 1, a] += (
                            below[b, c + 1, a] + below[b + 1, c, a] - below[b, c, a]
                        )
            for b in range(1, end_j):
                for side in range(2):
                    first, last = (0, b) if side == 0 else (b, end_j)
                    best = _leaf(below, first, last, 0, end_m, min_leaf)
                    for c in range(1, end_m if deep else 0):
                        lower = _leaf(below, first, last, 0, c, min_leaf)
                        best = max(best, lower + _leaf(below, first, last, c, end_m, min_leaf))
                    sides[side, b] = max(sides[side, b], best)
        for b in range(1, n_bins[j]):
            values[j, b - 1] = sides[0, b] + sides[1, b]


@part_of_kernels
def _leaf(below: Floats, b0: int, b1: int, c0: int, c1: int, min_leaf: int) -> float:
    """The best arm's total in a box of bins, or -inf if it has too few patients."""
    best = total = -np.inf
    for a in range(below.shape[2]):
        best = max(best, total)
        total = below[b1, c1, a] - below[b0, c1, a] - below[b1, c0, a] + below[b0, c0, a]
    return best if total >= min_leaf else -np.inf
