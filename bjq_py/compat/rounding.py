"""Sums added up in R's order, so that trees break ties as R's do.

Two covariates often divide a subsample alike but the other rows differently. Their gains are then
equal on paper, and gbm takes whichever rounds higher. Following it needs every residual to the last
bit, and so every imputation and every leaf value.
"""

import numpy as np

from bjq_py._arrays import Bools, Floats, Ints, kernel
from bjq_py.boosting.tree import Trees, TreeSum
from bjq_py.boosting.tree_kernels import best_split, divide, fill, select, unpack
from bjq_py.survival.censored import Censored

_NEARLY = 1 - 1e-9


def impute_in_r_order(outcome: Censored, fitted: Floats) -> Floats:
    """Buckley-James imputation, rounded as R rounds it."""
    residual = outcome.value - fitted
    order = np.argsort(residual)
    ordered, ends = residual[order], outcome.exact[order] | (residual[order] == residual[order[-1]])
    is_first = np.diff(ordered, prepend=-np.inf) > 0
    first, group = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    at_risk = len(order) - first
    survival = np.cumprod((at_risk - np.bincount(group, ends)) / at_risk)
    masses = -np.diff(survival, prepend=1.0)
    # R's cumsum runs in extended precision.
    moment = np.cumsum(masses * ordered[first], dtype=np.longdouble).astype(float)
    imputed, rows, at = outcome.value.copy(), order[~ends], group[~ends]
    imputed[rows] = fitted[rows] + (moment[-1] - moment[at]) / survival[at]
    return imputed


class GbmTrees(Trees):
    """Trees that search for splits as ours do, and settle on one as gbm does."""

    _order: Ints | None = None

    def fit(self, y: Floats, n_steps: int) -> tuple[TreeSum, Floats]:
        """Fit one response."""
        if self._order is None:
            self._order = np.argsort(self._columns, kind="stable").astype(np.uint32)
        settings = self._settings
        self._draw_subsamples(n_steps)
        mean = float(np.cumsum(y)[-1] / len(y))
        fitted = np.full(len(y), mean)
        trees = _boost(
            self._columns, self._order, self._bins, self._first_bin, self._low,
            self._drawn[:n_steps], int(settings.n_splits), int(settings.min_leaf),
            float(settings.rate), y, fitted,
        )  # fmt: skip
        return TreeSum(mean, *trees), fitted


@kernel
def _boost(
    columns: Floats,
    order: Ints,
    bins: Ints,
    first_bin: Ints,
    values: Floats,
    drawn: Ints,
    n_splits: int,
    min_leaf: int,
    rate: float,
    y: Floats,
    fitted: Floats,
) -> tuple[Ints, Ints, Floats, Floats, Floats]:
    """As ``boost_trees``, with one bin per value. ``order[j]`` sorts column j, ties by row."""
    n, n_nodes = len(y), 2 * n_splits + 1
    parent = np.full((len(drawn), n_splits), -1)
    feature, threshold = np.zeros_like(parent), np.zeros(parent.shape)
    value, importances = np.zeros((len(drawn), n_nodes)), np.zeros(len(columns))
    histogram, no_weights = np.empty(len(values), dtype=np.complex128), np.empty(0)
    sample, rows = np.empty(n + 1, dtype=np.uint32), np.empty(n + 1, dtype=np.uint32)
    gains, inside = np.empty(len(columns)), np.empty(n, dtype=np.bool_)
    # By node: its sum and size, and its best split as ``_scan`` gives it, then the covariate.
    total, size, best = np.zeros(n_nodes), np.zeros(n_nodes), np.zeros((n_nodes, 6))

    for tree in range(len(drawn)):
        taken, residual = sample[: unpack(drawn[tree], n, sample)], y - fitted
        leaf = np.zeros(n, dtype=np.uint32)
        total[0], size[0], best[:] = residual[taken].cumsum()[-1], len(taken), 0.0
        for split in range(n_splits):
            left, right = 2 * split + 1, 2 * split + 2
            for node in range(max(left - 2, 0), left):
                members = rows[: select(taken, leaf, node, rows)]
                fill(histogram, no_weights, bins, members, residual, no_weights)
                for j in range(len(columns)):
                    own_bins = first_bin[j : j + 2]
                    gains[j] = best_split(
                        histogram, no_weights, own_bins, values, values, min_leaf
                    )[0]
                inside[:] = False
                inside[members] = True
                for rival in np.flatnonzero(gains > gains.max() * _NEARLY):
                    j = int(rival)
                    found = _scan(
                        columns[j], order[j], inside, residual, total[node], min_leaf, rows
                    )
                    if found[0] > best[node, 0]:
                        best[node] = (*found, float(j))
            chosen = int(np.argmax(best[:left, 0]))
            gain, cut, total[left], total[right], size[left], covariate = best[chosen]
            if gain <= 0:
                break
            size[right], best[chosen, 0], j = size[chosen] - size[left], 0.0, int(covariate)
            parent[tree, split], feature[tree, split], threshold[tree, split] = chosen, j, cut
            importances[j] += gain
            divide(leaf, chosen, split, columns[j], cut)
        for node in range(2 * np.count_nonzero(parent[tree] >= 0) + 1):
            value[tree, node] = rate * (total[node] / size[node])
        for i in range(n):
            fitted[i] += value[tree, leaf[i]]
    return parent, feature, threshold, value, importances


@kernel
def _scan(
    x: Floats, order: Ints, inside: Bools, residual: Floats, total: float, min_leaf: int, rows: Ints
) -> tuple[float, float, float, float, float]:
    """One covariate's best split: gain, threshold, both sides' sums, and the size of the left.

    ``rows`` is scratch space.
    """
    count = 0
    for row in order:
        rows[count] = row
        count += inside[row]
    best, left, right = (0.0, 0.0, 0.0, 0.0, 0.0), 0.0, total
    for n_left in range(1, count - min_leaf + 1):
        below, above = rows[n_left - 1], rows[n_left]
        left, right, n_right = left + residual[below], right - residual[below], count - n_left
        if n_left >= min_leaf and x[below] != x[above]:
            gap = left / n_left - right / n_right
            gain = n_left * n_right * gap * gap / count
            if gain > best[0]:
                best = (gain, 0.5 * (x[below] + x[above]), left, right, float(n_left))
    return best
