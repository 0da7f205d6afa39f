"""The patients from whom one tree is grown, and what a tree gains for them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.learners.policy_tree.search import best_tree
from bjq_py.learners.policy_tree.tree import Node
from bjq_py.nuisance.means import estimate_mean
from bjq_py.trial.sampling.sampling_design import SamplingDesign


@dataclass(frozen=True)
class TreeProblem:
    """Patients with the same open arms, and the limits on their tree.

    ``X`` is by patient and feature. ``scores`` and ``received`` are by patient and open arm.
    ``unusual`` marks those whose outcome is not the commonest.
    """

    X: Floats
    scores: Floats
    received: Bools
    unusual: Bools
    sample: SamplingDesign
    min_leaf: int
    max_bins: int

    def take(self, which: Bools | Ints) -> "TreeProblem":
        """Select patients."""
        return replace(
            self,
            X=self.X[which],
            scores=self.scores[which],
            received=self.received[which],
            unusual=self.unusual[which],
            sample=self.sample.take(which),
        )

    def search(self, depth: int, features: Sequence[int] | None = None) -> Node:
        """The best tree of at most this depth, on some features or on all."""
        weight = self.sample.weight
        tree = best_tree(
            X=self.X if features is None else self.X[:, list(features)],
            scores=self.scores * weight[:, None],
            depth=depth,
            min_leaf=self.min_leaf,
            max_bins=self.max_bins,
        )
        if features is not None:
            tree = _renumbered(tree, features)
        weights_differ = tree.size > 0 and np.ptp(weight) > 0
        return self._per_patient(tree) if weights_differ else tree

    def evidence(self, tree: Node, other: Node) -> float:
        """The gain of one tree over another, in standard errors, where their arms differ."""
        arm = tree.means(self.X).argmax(axis=1)
        other_arm = other.means(self.X).argmax(axis=1)
        rows = np.flatnonzero(arm != other_arm)
        if len(rows) < 2:
            return 0.0
        contrasts = self.scores[rows, arm[rows]] - self.scores[rows, other_arm[rows]]
        gain = estimate_mean(contrasts, self.sample.take(rows))
        return float(gain.value[0] / gain.std_error[0]) if gain.std_error[0] else 0.0

    def _per_patient(self, node: Node) -> Node:
        """Scale each node's weighted totals, so that over its size they give the means."""
        node = replace(node, totals=node.totals / self.sample.weight.mean())
        if not node.children:
            return node
        children = [self.take(rows)._per_patient(child) for child, rows in node.sides(self.X)]
        return replace(node, children=tuple(children))


def _renumbered(node: Node, features: Sequence[int]) -> Node:
    """A tree that was grown on some features, with their positions among all of them."""
    if not node.children:
        return node
    children = tuple(_renumbered(child, features) for child in node.children)
    return replace(node, feature=int(features[node.feature]), children=children)
