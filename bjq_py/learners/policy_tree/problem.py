"""The patients from whom one tree is grown, and what a tree gains for them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.learners.policy_tree.search import Node, best_tree
from bjq_py.nuisance.means import estimate_mean
from bjq_py.trial.sampling.sampling_design import SamplingDesign


@dataclass(frozen=True)
class TreeProblem:
    """Patients with the same open arms: features, and by arm their scores and what they got."""

    X: Floats
    scores: Floats
    received: Bools
    sample: SamplingDesign
    min_leaf: int
    max_bins: int

    def take(self, which: Bools | Ints) -> "TreeProblem":
        """Select patients."""
        X, scores, received = self.X[which], self.scores[which], self.received[which]
        return replace(self, X=X, scores=scores, received=received, sample=self.sample.take(which))

    def search(self, depth: int, features: Sequence[int] | None = None) -> Node:
        """The best tree of at most this depth, on some features or on all."""
        X = self.X if features is None else self.X[:, list(features)]
        weighted = self.scores * self.sample.weight[:, None]
        tree = best_tree(X, weighted, depth, self.min_leaf, self.max_bins)
        tree = tree if features is None else _renumbered(tree, features)
        return self._per_patient(tree) if np.ptp(self.sample.weight if tree.size else 0) else tree

    def _per_patient(self, node: Node) -> Node:
        """Scale each node's weighted totals, so that over its size they give the means."""
        node = replace(node, totals=node.totals / self.sample.weight.mean())
        if not node.children:
            return node
        above = self.X[:, node.feature] > node.cut
        sides = zip(node.children, (~above, above), strict=True)
        return replace(node, children=tuple(self.take(r)._per_patient(c) for c, r in sides))

    def evidence(self, tree: Node, other: Node) -> float:
        """The gain of one tree over another, in standard errors, where their arms differ."""
        ours, theirs = (each.means(self.X).argmax(axis=1) for each in (tree, other))
        if len(rows := np.flatnonzero(ours != theirs)) < 2:
            return 0.0
        gains = self.scores[rows, ours[rows]] - self.scores[rows, theirs[rows]]
        found = estimate_mean(gains, self.sample.take(rows))
        return float(found.value[0] / found.std_error[0]) if found.std_error[0] else 0.0


def _renumbered(node: Node, features: Sequence[int]) -> Node:
    if not node.children:
        return node
    children = tuple(_renumbered(child, features) for child in node.children)
    return replace(node, feature=int(features[node.feature]), children=children)
