"""Stochastic gradient boosting of regression trees (Friedman 2002; docs/methods.md, "Learners")."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.boosting.tree_kernels import add_trees, boost_trees, draw_rows, errors_by_tree
from bjq_py.schema.kinds import NUMBER, integers, numbers
from bjq_py.schema.records import saved

# This bounds the memory of drawing the subsamples.
_UNIFORMS_AT_ONCE = 100_000


def _fault(trees: "TreeSum", sizes: dict[str, int]) -> str | None:
    """What is wrong with saved trees, if anything. The kernels check no index."""
    feature = trees.feature[trees.parent >= 0]
    features_exist = ((feature >= 0) & (feature < sizes["features"])).all()
    parents_exist = (trees.parent <= 2 * np.arange(sizes["splits"])).all()
    children_exist = sizes["nodes"] > 2 * sizes["splits"]
    if features_exist and parents_exist and children_exist:
        return None
    return "has a split that points outside"


@saved(
    "boosted_trees",
    "function",
    check=_fault,
    intercept=NUMBER,
    parent=integers("trees", "splits"),
    feature=integers("trees", "splits"),
    threshold=numbers("trees", "splits"),
    value=numbers("trees", "nodes"),
    importances=numbers("features"),
)
@dataclass(frozen=True)
class TreeSum:
    """A constant plus trees, one per row of each array, laid out as ``tree_kernels`` describes."""

    intercept: float
    parent: Ints
    feature: Ints
    threshold: Floats
    value: Floats
    importances: Floats

    def predict(self, X: Floats) -> Floats:
        """Evaluate the function."""
        total = np.full(len(X), self.intercept)
        add_trees(
            columns=np.ascontiguousarray(X.T),
            parent=self.parent,
            feature=self.feature,
            threshold=self.threshold,
            value=self.value,
            total=total,
        )
        return total

    def squared_errors(self, X: Floats, y: Floats) -> Floats:
        """The mean squared residual of other rows after each tree."""
        return errors_by_tree(
            columns=np.ascontiguousarray(X.T),
            parent=self.parent,
            feature=self.feature,
            threshold=self.threshold,
            value=self.value,
            total=np.full(len(X), self.intercept),
            y=y,
        )


@dataclass(frozen=True)
class TreeSettings:
    """How trees grow. With ``max_bins`` None, every distinct value is its own bin."""

    rate: float
    n_splits: int
    min_leaf: int
    subsample: float
    max_bins: int | None


class Trees:
    """Bins the covariates and draws the subsamples once, and boosts any response from its mean.

    ``uniforms(n)`` gives the next n uniform numbers. Tree m sees the same rows in every fit.
    """

    def __init__(
        self, X: Floats, weight: Floats, settings: TreeSettings, uniforms: Callable[[int], Floats]
    ) -> None:
        self.columns = np.ascontiguousarray(X.T)
        self._weight = weight
        self.settings = settings
        self._uniforms = uniforms
        # By tree, one bit for each row: whether it is in the subsample.
        self.drawn = np.empty((0, (len(X) + 7) // 8), dtype=np.uint8)

        edges = [_bin_edges(column, settings.max_bins) for column in self.columns]
        self.first_bin = np.cumsum([0] + [len(low) for low, _ in edges])
        self._low = np.concatenate([np.empty(0)] + [low for low, _ in edges])
        self._high = np.concatenate([np.empty(0)] + [high for _, high in edges])
        self.bins = np.empty(X.shape, dtype=np.uint16 if len(self._low) < 2**16 else np.uint32)
        for j, (_, high) in enumerate(edges):
            self.bins[:, j] = self.first_bin[j] + np.searchsorted(high, self.columns[j])

    def fit(self, y: Floats, n_steps: int) -> tuple[TreeSum, Floats]:
        """Fit one response."""
        settings = self.settings
        self.draw_subsamples(n_steps)
        mean = float(self._weight @ y / self._weight.sum())
        fitted = np.full(len(y), mean)
        parent, feature, threshold, value, importances = boost_trees(
            columns=self.columns,
            bins=self.bins,
            first_bin=self.first_bin,
            low=self._low,
            high=self._high,
            weight=self._weight,
            drawn=self.drawn[:n_steps],
            n_splits=int(settings.n_splits),
            min_leaf=int(settings.min_leaf),
            rate=float(settings.rate),
            y=y,
            fitted=fitted,
        )
        trees = TreeSum(
            intercept=mean,
            parent=parent,
            feature=feature,
            threshold=threshold,
            value=value,
            importances=importances,
        )
        return trees, fitted

    def redrawn(self, uniforms: Callable[[int], Floats]) -> "Trees":
        """A copy that shares these bins, and draws other subsamples."""
        other = copy(self)
        other._uniforms = uniforms
        other.drawn = self.drawn[:0]
        return other

    def draw_subsamples(self, n_steps: int) -> None:
        """Extend ``drawn`` to this many trees."""
        n_rows = len(self._weight)
        size = max(int(n_rows * self.settings.subsample), 1)
        at_once = _UNIFORMS_AT_ONCE // n_rows + 1
        more = []
        for first in range(len(self.drawn), n_steps, at_once):
            uniforms = self._uniforms(min(at_once, n_steps - first) * n_rows).reshape(-1, n_rows)
            more.append(np.packbits(draw_rows(uniforms, size), axis=1, bitorder="little"))
        if more:
            self.drawn = np.vstack([self.drawn, *more])


def _bin_edges(column: Floats, max_bins: int | None) -> tuple[Floats, Floats]:
    """The least and the greatest value in each bin. Bins hold about equally many rows."""
    values, counts = np.unique(column, return_counts=True)
    if max_bins is None or len(values) <= max_bins:
        return values, values
    middle_rank = np.cumsum(counts) - counts / 2
    first = np.unique((middle_rank * max_bins / len(column)).astype(int), return_index=True)[1]
    return values[first], values[np.append(first[1:], len(values)) - 1]
