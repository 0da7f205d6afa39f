"""bujar's measure of how much pairs of covariates interact in a sum of trees."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats
from bjq_py.boosting.tree import TreeSum

# As in R: the grid's points on each covariate, and the share of the pairs that rank_list holds.
_GRID = 20
_SHARE_RANKED = 0.1
# A variance this small, relative to the mean square, is rounding error and no interaction.
_ROUNDING = 1e-24


class Interactions(NamedTuple):
    """The strongest pairs, and every pair's percentage of the total above the diagonal."""

    rank_list: pd.DataFrame
    interactions: pd.DataFrame


def measure_interactions(trees: TreeSum, X: Floats, names: Sequence[Hashable]) -> Interactions:
    """Measure each pair's interaction: the variance that an additive fit leaves on their grid."""
    trees_of_pair: dict[tuple[int, int], list[int]] = {}
    for tree, (parent, feature) in enumerate(zip(trees.parent, trees.feature, strict=True)):
        for pair in combinations(np.unique(feature[parent >= 0]).tolist(), 2):
            trees_of_pair.setdefault(pair, []).append(tree)

    sizes = np.zeros((len(names), len(names)))
    means = X.mean(axis=0)
    for (i, j), with_pair in trees_of_pair.items():
        # The other trees are additive in this pair.
        fields = ("parent", "feature", "threshold", "value")
        part = replace(trees, **{name: getattr(trees, name)[with_pair] for name in fields})
        grid = np.tile(means, (_GRID, _GRID, 1))
        grid[..., i] = np.linspace(X[:, i].min(), X[:, i].max(), _GRID)[:, None]
        grid[..., j] = np.linspace(X[:, j].min(), X[:, j].max(), _GRID)
        surface = part.predict(grid.reshape(_GRID**2, -1)).reshape(_GRID, _GRID)
        left_over = surface - surface.mean(axis=0)
        size = np.mean((left_over - left_over.mean(axis=1, keepdims=True)) ** 2)
        sizes[i, j] = size if size > _ROUNDING * np.mean(surface**2) else 0.0

    pairs = sorted(zip(*sizes.nonzero(), strict=True), key=lambda pair: -sizes[pair])
    ranked = pairs[: max(2, round(_SHARE_RANKED * len(names) ** 2 / 2))]
    rank_list = pd.DataFrame(
        [(names[j], names[i], sizes[i, j]) for i, j in ranked],
        columns=["var1_names", "var2_names", "int_size"],
    )
    shares = np.round(100 * sizes / (sizes.sum() or 1), 2)
    return Interactions(rank_list, pd.DataFrame(shares, list(names), list(names)))
