"""Leaves' effects, with intervals that allow for the search (docs/methods.md, "Policy trees")."""

from dataclasses import replace

import numpy as np

from bjq_py.arrays import Floats
from bjq_py.learners.policy_tree.evidence import pruned
from bjq_py.learners.policy_tree.problem import TreeProblem
from bjq_py.learners.policy_tree.search import LeafEffect, Node
from bjq_py.nuisance.few_events import ObservedRewards
from bjq_py.nuisance.heterogeneity import LEAST_ON_AN_ARM
from bjq_py.nuisance.means import Estimate, estimate_mean
from bjq_py.nuisance.shapes import shapes_of

CONFIDENCE = 0.95
_N_DRAWS = 199
# Fewer patients make the choice of leaves less certain, and so the intervals only wider.
_MOST_PATIENTS = 5000
_BINS_WHEN_DEEP = 8


def with_effects(tree: Node, problem: TreeProblem, seen: ObservedRewards, seed: int) -> Node:
    """Give each leaf its arm's gain over the next best, unless too few got either."""
    if len(tree.totals) < 2 or not len(problem.X):
        return tree
    critical = _critical_value(tree, problem, np.random.default_rng(seed))

    def described(node: Node, own: TreeProblem, seen: ObservedRewards) -> Node:
        if node.children:
            above = own.X[:, node.feature] > node.cut
            sides = zip(node.children, (~above, above), strict=True)
            children = (described(child, own.take(rows), seen.take(rows)) for child, rows in sides)
            return replace(node, children=tuple(children))
        if own.received[:, node.best_two].sum(axis=0).min() < LEAST_ON_AN_ARM:
            return node
        gain = _gain(node, own.scores, own)
        margin = max(critical, gain.critical((1 - CONFIDENCE) / 2)[0]) * gain.std_error[0]
        known = own.received[:, node.best_two] & ~np.isnan(seen.reward[:, None])
        unseen = seen.unseen_margins(known * own.sample.weight[:, None], (1 - CONFIDENCE) / 2)[0]
        margin = max(margin, *np.hypot(unseen[:, 0], unseen[::-1, 1]))
        return replace(node, effect=LeafEffect(float(gain.value[0]), float(margin)))

    return described(tree, problem, seen)


def _gain(leaf: Node, scores: Floats, problem: TreeProblem) -> Estimate:
    return estimate_mean(scores[:, leaf.best_two] @ np.array([1, -1]), problem.sample)


def _critical_value(tree: Node, problem: TreeProblem, rng: np.random.Generator) -> float:
    """How many standard errors hold every leaf's error, when such trees are grown again.

    Each draw has the tree's effects as its truth, with the residuals' signs drawn by cluster.
    """
    if not tree.children and len(tree.totals) == 2:
        return 0.0
    clusters = np.unique(problem.sample.cluster, return_inverse=True)[1]
    kept = rng.permutation(clusters.max() + 1)[clusters] * len(clusters) < _MOST_PATIENTS * (
        clusters.max() + 1
    )
    problem, clusters = problem.take(kept), clusters[kept]
    if tree.depth > 2:
        problem = replace(problem, max_bins=_BINS_WHEN_DEEP)
    contrasts = problem.scores - problem.scores.mean(axis=1, keepdims=True)
    fitted = np.empty(contrasts.shape)
    for _, rows in tree.leaves(problem.X):
        fitted[rows] = contrasts[rows].sum(axis=0) / max(rows.sum(), 1)
    strength, average = _Strengths(problem.X), contrasts.mean(axis=0)
    # Effects that barely stand out from chance are mostly chance.
    truth = average + strength.share_real(contrasts) * (fitted - average)
    errors = []
    for _ in range(_N_DRAWS):
        noise = rng.choice([-1, 1], clusters.max() + 1)[clusters, None] * (contrasts - fitted)
        drawn = replace(problem, scores=truth + noise)
        features = np.argsort(-strength.of(drawn.scores))[: len(tree.features)].tolist()
        again = pruned(drawn, drawn.search(tree.depth, features))
        if again.children or not tree.children:
            gains = [
                _gain(leaf, noise[rows], drawn.take(rows)) for leaf, rows in again.leaves(drawn.X)
            ]
            errors.append(max(abs(each.value[0]) / (each.std_error[0] or np.inf) for each in gains))
    return float(np.quantile(errors, CONFIDENCE, method="higher")) if errors else 0.0


class _Strengths:
    """A quick test of effect modifiers: each feature's largest penalised chi-square."""

    def __init__(self, X: Floats) -> None:
        owned = [(j, shape) for j, column in enumerate(X.T) for shape in shapes_of(column, False)]
        self._n_features, self._owner = X.shape[1], np.array([j for j, _ in owned], dtype=int)
        self._penalty = -2 * np.log([shape.prior for _, shape in owned])
        design = np.array([shape.values - shape.values.mean() for _, shape in owned])
        design = design.reshape(len(owned), len(X))
        self._design = design / np.linalg.norm(design, axis=1, keepdims=True)

    def of(self, contrasts: Floats) -> Floats:
        squares = ((self._design @ contrasts) ** 2 / np.maximum(contrasts.var(axis=0), 1e-300)).max(
            axis=1
        )
        largest = np.full(self._n_features, -np.inf)
        np.maximum.at(largest, self._owner, squares - self._penalty)
        return largest

    def share_real(self, contrasts: Floats) -> float:
        by_chance = 2 * np.log(self._n_features * contrasts.shape[1] + 1) + 1
        return float(1 - by_chance / self.of(contrasts).max(initial=by_chance))
