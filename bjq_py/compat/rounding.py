"""Sums added up in R's order, so that trees break ties as R's do.

Two covariates often divide a subsample alike but the other rows differently. Their gains are then
equal on paper, and gbm takes whichever rounds higher. Following it needs every residual to the last
bit, and so every imputation and every leaf value.
"""

from functools import cached_property

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.boosting.tree import Trees, TreeSum
from bjq_py.boosting.tree_kernels import divide, select, unpack
from bjq_py.compat.screening import (
    NO_SPLIT,
    TIED,
    UNITS,
    count_below,
    lay_out,
    rank_subsamples,
    screen,
    screen_by_rank,
    slack,
)
from bjq_py.kernels import kernel, part_of_kernels
from bjq_py.survival.censored import Censored
from bjq_py.survival.sorting import sort_again

# The leaf of a row outside the subsample. No tree has a node with this number.
_NOT_DRAWN = 1 << 31
# The ranks of trees x rows x covariates up to this take 40 MB, in each fold.
_MOST_CELLS_RANKED = 40_000_000


class InROrder:
    """Buckley-James imputation, rounded as R rounds it."""

    def __init__(self, outcome: Censored) -> None:
        self._value = outcome.value
        self._exact = outcome.exact
        self._order = np.arange(len(outcome.value))

    def impute(self, fitted: Floats) -> Floats:
        """Replace each censored value by its conditional mean."""
        group, survival, terms = _product_limit(self._value, fitted, self._exact, self._order)
        # R's cumsum runs in extended precision.
        moment = terms.cumsum(dtype=np.longdouble).astype(float)
        return _completed(self._value, fitted, self._exact, group, survival, moment)


@kernel
def _product_limit(
    value: Floats, fitted: Floats, exact: Bools, order: Ints
) -> tuple[Ints, Floats, Floats]:
    """Each row's group of ties, and by group the survival after it and its mass x its value."""
    n = len(order)
    count = 0
    first = 0
    events = 0
    before = 1.0
    group = np.empty(n, dtype=np.int64)
    survival = np.empty(n)
    terms = np.empty(n)
    residuals = sort_again(value - fitted, order)
    for position, row in enumerate(order):
        group[row] = count
        # The largest residual counts as an event.
        events += exact[row] | (residuals[position] == residuals[-1])
        if position + 1 == n or residuals[position + 1] > residuals[position]:
            after = before * ((n - first - events) / (n - first))
            survival[count] = after
            terms[count] = (before - after) * residuals[position]
            count += 1
            first = position + 1
            events = 0
            before = after
    return group, survival[:count], terms[:count]


@kernel
def _completed(
    value: Floats, fitted: Floats, exact: Bools, group: Ints, survival: Floats, moment: Floats
) -> Floats:
    """Impute each censored value as its fitted value + E[residual | residual > its own]."""
    imputed = np.empty(len(value))
    for row, at in enumerate(group):
        mean = fitted[row] + (moment[-1] - moment[at]) / survival[at]
        imputed[row] = value[row] if exact[row] or at + 1 == len(moment) else mean
    return imputed


class GbmTrees(Trees):
    """Trees that search for splits as ours do, and settle on one as gbm does."""

    # The subsamples that have been ranked, and their rows by rank.
    _ranks: tuple[Ints, Ints] | None = None

    @cached_property
    def _layout(self) -> tuple[Ints, Ints, Ints]:
        order = np.argsort(np.ascontiguousarray(self.bins.T), kind="stable").astype(np.uint32)
        return order, *lay_out(self.bins, self.first_bin)

    def _ranked_subsamples(self) -> Ints:
        """For stumps on values that seldom tie, going by rank is faster than counting into bins.

        Every pass has the same subsamples, so they are ranked once. Otherwise this is empty.
        """
        n_rows = len(self.bins)
        goes_by_rank = (
            self.settings.n_splits == 1
            and 2 * self.first_bin[-1] >= self.bins.size
            and n_rows <= TIED
            and len(self.drawn) * self.bins.size <= _MOST_CELLS_RANKED
        )
        if not goes_by_rank:
            return np.empty((0, 0, 0), dtype=np.uint16)
        if self._ranks is None or self._ranks[0] is not self.drawn:
            order = self._layout[0]
            has_ties = np.diff(self.first_bin) < n_rows
            size = int(n_rows * self.settings.subsample)
            ranked = rank_subsamples(self.columns, order, has_ties, self.drawn, size)
            self._ranks = (self.drawn, ranked)
        return self._ranks[1]

    def fit(self, y: Floats, n_steps: int) -> tuple[TreeSum, Floats]:
        """Fit one response."""
        settings = self.settings
        self.draw_subsamples(n_steps)
        mean = float(y.cumsum()[-1] / len(y))
        fitted = np.full(len(y), mean)
        order, bins, masks = self._layout
        ranked = self._ranked_subsamples()
        trees = _boost(
            columns=self.columns,
            order=order,
            ranked=ranked,
            bins=bins,
            masks=masks,
            first_bin=self.first_bin,
            drawn=self.drawn[:n_steps],
            n_splits=int(settings.n_splits),
            min_leaf=int(settings.min_leaf),
            rate=float(settings.rate),
            y=y,
            fitted=fitted,
        )
        return TreeSum(mean, *trees), fitted


@kernel
def _boost(
    columns: Floats,
    order: Ints,
    ranked: Ints,
    bins: Ints,
    masks: Ints,
    first_bin: Ints,
    drawn: Ints,
    n_splits: int,
    min_leaf: int,
    rate: float,
    y: Floats,
    fitted: Floats,
) -> tuple[Ints, Ints, Floats, Floats, Floats]:
    """Boost trees with one bin per value, and settle each split in gbm's arithmetic.

    The results are those of ``boost_trees``. ``order[j]`` sorts column j, ties by row.
    ``ranked`` is from ``rank_subsamples``, or else empty.
    """
    n = len(y)
    n_nodes = 2 * n_splits + 1
    parent = np.full((len(drawn), n_splits), -1)
    feature = np.zeros_like(parent)
    threshold = np.zeros(parent.shape)
    value = np.zeros((len(drawn), n_nodes))
    importances = np.zeros(len(columns))
    sample = np.empty(n + 1, dtype=np.uint32)
    rows = np.empty(n + 1, dtype=np.uint32)
    leaf = np.empty(n, dtype=np.uint32)
    residual = np.empty(n)
    entry = np.empty(n, dtype=np.int64)
    scratch = np.empty(first_bin[-1], dtype=np.float32)
    spare = np.empty(n, dtype=np.int64)
    # By node: its sum and size, the same up to each bin, and each covariate's merit.
    total = np.zeros(n_nodes)
    size = np.zeros(n_nodes)
    below = np.empty((n_nodes, len(scratch)), dtype=np.int64)
    merits = np.empty((n_nodes, len(columns)))

    for tree in range(len(drawn)):
        taken = sample[: unpack(drawn[tree], n, sample)]
        for i in range(n):
            leaf[i] = _NOT_DRAWN
            residual[i] = y[i] - fitted[i]
            entry[i] = 0
        signed = 0.0
        # It starts above 0, so that the unit can be divided by even if every residual is 0.
        absolute = 1e-280
        for row in taken:
            leaf[row] = 0
            signed += residual[row]
            absolute += abs(residual[row])
        total[0] = signed
        size[0] = len(taken)
        unit = absolute / UNITS
        for row in taken:
            entry[row] = (np.int64(residual[row] * (1 / unit)) << 32) + 1
        if len(ranked):
            screen_by_rank(ranked[tree], entry, taken, min_leaf, merits[0])
        else:
            count_below(bins, masks, first_bin, taken, entry, spare, below[0])
            screen(below[0], first_bin, min_leaf, scratch, merits[0])
        for split in range(n_splits):
            left = 2 * split + 1
            right = 2 * split + 2
            best = (0.0, 0.0, 0.0, 0.0, 0.0)
            chosen = 0
            j = 0
            enough = 0.0
            for node in range(left):
                for rival in range(len(columns)):
                    enough = max(enough, merits[node, rival] - slack(len(taken)))
            # A little below the best gain that the screen vouches for.
            least = 0.9 * (enough * unit) ** 2
            for node in range(left):
                for rival in range(len(columns)):
                    if merits[node, rival] >= enough:
                        in_node = rows[: select(order[rival], leaf, node, rows)]
                        candidate = _scan(
                            columns[rival], in_node, residual, total[node], min_leaf, least
                        )
                        if candidate[0] > best[0]:
                            best = candidate
                            chosen = node
                            j = rival
            gain, cut, total[left], total[right], size[left] = best
            if gain <= 0:
                break
            size[right] = size[chosen] - size[left]
            merits[chosen] = NO_SPLIT
            parent[tree, split] = chosen
            feature[tree, split] = j
            threshold[tree, split] = cut
            importances[j] += gain
            for node in (left, right):
                value[tree, node] = rate * (total[node] / size[node])
            if split + 1 < n_splits:
                divide(leaf, chosen, split, columns[j], cut)
                # Only the smaller child is counted. The larger is what remains of the parent.
                small, large = (left, right) if size[left] < size[right] else (right, left)
                in_node = rows[: select(taken, leaf, small, rows)]
                count_below(bins, masks, first_bin, in_node, entry, spare, below[small])
                for b in range(len(scratch)):
                    below[large, b] = below[chosen, b] - below[small, b]
                for node in (left, right):
                    screen(below[node], first_bin, min_leaf, scratch, merits[node])
        for i in range(n):
            leaf[i] = 0
        for split in range(n_splits):
            if parent[tree, split] >= 0:
                column = columns[feature[tree, split]]
                divide(leaf, parent[tree, split], split, column, threshold[tree, split])
        value[tree, 0] = rate * (total[0] / size[0])
        for i in range(n):
            fitted[i] += value[tree, leaf[i]]
    return parent, feature, threshold, value, importances


@part_of_kernels
def _scan(
    x: Floats, rows: Ints, residual: Floats, total: float, min_leaf: int, least: float
) -> tuple[float, float, float, float, float]:
    """The best split of rows in order of x: gain, threshold, both sums, and the left's size.

    Splits that gain less than ``least`` are passed over, which saves their divisions.
    """
    best = (0.0, 0.0, 0.0, 0.0, 0.0)
    left = 0.0
    right = total
    n_left = 0.0
    count = float(len(rows))
    one = np.uint64(1)
    for i in range(np.uint64(max(len(rows) - min_leaf, 0))):
        below = rows[i]
        above = rows[i + one]
        n_left += 1
        n_right = count - n_left
        left += residual[below]
        right -= residual[below]
        if (left * n_right - right * n_left) ** 2 < least * count * n_left * n_right:
            continue
        gap = left / n_left - right / n_right
        gain = n_left * n_right * gap * gap / count
        if gain * (n_left >= min_leaf) * (x[below] != x[above]) > best[0]:
            best = (gain, 0.5 * (x[below] + x[above]), left, right, n_left)
    return best
