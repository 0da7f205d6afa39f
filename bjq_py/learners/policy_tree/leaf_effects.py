"""Leaves' effects, with intervals that allow for the search (docs/methods.md, "Policy trees").

A leaf's effect is the mean contrast of its best arm with the next best. Its interval is

    effect +- critical value * standard error

where the critical value comes from a wild bootstrap that grows the tree again. It is the quantile
of the largest standardised error among a tree's leaves, so it holds for all of them at once.
"""

from dataclasses import replace

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.learners.policy_tree.evidence import pruned
from bjq_py.learners.policy_tree.problem import TreeProblem
from bjq_py.learners.policy_tree.tree import LeafEffect, Node
from bjq_py.nuisance.few_events import ObservedRewards
from bjq_py.nuisance.heterogeneity import LEAST_ON_AN_ARM
from bjq_py.nuisance.means import Estimate, estimate_mean
from bjq_py.nuisance.shapes import shapes_of

# The conventional level. The intervals are made in the fit, where no other can be asked for.
CONFIDENCE = 0.95
# Each draw grows a tree, so they are few. One more than this, times that level, is a whole number.
_N_DRAWS = 199
# Fewer patients make the choice of leaves less certain, and so the intervals only wider.
_MOST_PATIENTS = 5000
# A search to depth 3 costs the cube of the bins, so the draws of such a tree get few.
_BINS_WHEN_DEEP = 8
# Keeps a chi-square finite where the scores are constant.
_LEAST_VARIANCE = 1e-300


def with_effects(tree: Node, problem: TreeProblem, rewards: ObservedRewards, seed: int) -> Node:
    """Give each leaf its arm's gain over the next best, unless too few got either."""
    if len(tree.totals) < 2 or not len(problem.X):
        return tree
    critical = _critical_value(tree, problem, np.random.default_rng(seed))

    def described(node: Node, problem: TreeProblem, rewards: ObservedRewards) -> Node:
        if not node.children:
            return replace(node, effect=_effect(node, problem, rewards, critical=critical))
        children = [
            described(child, problem.take(rows), rewards.take(rows))
            for child, rows in node.sides(problem.X)
        ]
        return replace(node, children=tuple(children))

    return described(tree, problem, rewards)


def _effect(
    leaf: Node, problem: TreeProblem, rewards: ObservedRewards, *, critical: float
) -> LeafEffect | None:
    """A leaf's effect, from the ``problem`` and the ``rewards`` of its own patients."""
    received = problem.received[:, leaf.best_two]
    if received.sum(axis=0).min() < LEAST_ON_AN_ARM:
        return None
    tail = (1 - CONFIDENCE) / 2
    gain = _mean_contrast(leaf, problem)
    margin = max(critical, gain.critical(tail)[0]) * gain.std_error[0]

    # Where events are few, one arm's lower margin combines with the other's upper margin.
    is_known = received & ~np.isnan(rewards.reward[:, None])
    few_events, _ = rewards.unseen_margins(is_known * problem.sample.weight[:, None], tail)
    lower, upper = few_events
    margin = max(margin, np.hypot(lower[0], upper[1]), np.hypot(upper[0], lower[1]))
    return LeafEffect(gain=float(gain.value[0]), margin=float(margin))


def _mean_contrast(leaf: Node, problem: TreeProblem) -> Estimate:
    """The mean of the problem's scores on the leaf's best arm, less those on the next best."""
    contrasts = problem.scores[:, leaf.best_two] @ np.array([1, -1])
    return estimate_mean(contrasts, problem.sample)


def _critical_value(tree: Node, problem: TreeProblem, rng: np.random.Generator) -> float:
    """How many standard errors hold every leaf's error, when such trees are grown again.

    Each draw has the tree's effects as its truth, with the residuals' signs drawn by cluster.
    """
    # With one leaf and two arms, no search needs to be allowed for.
    if not tree.children and len(tree.totals) == 2:
        return 0.0
    _, cluster = np.unique(problem.sample.cluster, return_inverse=True)
    kept = _subsample(cluster, rng)
    problem = problem.take(kept)
    cluster = cluster[kept]
    if tree.depth > 2:
        problem = replace(problem, max_bins=_BINS_WHEN_DEEP)

    advantages = problem.scores - problem.scores.mean(axis=1, keepdims=True)
    leaf_means = np.empty(advantages.shape)
    for _, rows in tree.leaves(problem.X):
        leaf_means[rows] = advantages[rows].sum(axis=0) / max(rows.sum(), 1)
    residuals = advantages - leaf_means
    # Effects that barely stand out from chance are mostly chance.
    screen = _ModifierScreen(problem.X)
    overall = advantages.mean(axis=0)
    truth = overall + screen.share_real(advantages) * (leaf_means - overall)

    largest_errors = []
    for _ in range(_N_DRAWS):
        signs = rng.choice([-1, 1], cluster.max() + 1)
        noise = signs[cluster, None] * residuals
        drawn = replace(problem, scores=truth + noise)
        strongest = np.argsort(-screen.statistics(drawn.scores))[: len(tree.features)]
        regrown = pruned(drawn, drawn.search(tree.depth, strongest.tolist()))
        # A tree that split is compared only with others that did.
        if regrown.children or not tree.children:
            largest_errors.append(_largest_error(regrown, replace(problem, scores=noise)))
    if not largest_errors:
        return 0.0
    return float(np.quantile(largest_errors, CONFIDENCE, method="higher"))


def _subsample(cluster: Ints, rng: np.random.Generator) -> Bools:
    """Mark the patients of random clusters that hold about ``_MOST_PATIENTS``, or all if fewer."""
    n_clusters = cluster.max() + 1
    rank = rng.permutation(n_clusters)[cluster]
    return rank * len(cluster) < _MOST_PATIENTS * n_clusters


def _largest_error(tree: Node, noise: TreeProblem) -> float:
    """The largest of the leaves' errors in standard errors, where the scores are pure noise."""
    errors = []
    for leaf, rows in tree.leaves(noise.X):
        error = _mean_contrast(leaf, noise.take(rows))
        errors.append(abs(error.value[0]) / (error.std_error[0] or np.inf))
    return max(errors)


class _ModifierScreen:
    """A quick stand-in for the tests of effect modifiers, which would be too slow in every draw."""

    def __init__(self, X: Floats) -> None:
        self._n_features = X.shape[1]
        shapes = []
        features = []
        for j, column in enumerate(X.T):
            for shape in shapes_of(column, is_category=False):
                shapes.append(shape)
                features.append(j)
        self._feature_of_shape = np.array(features, dtype=int)
        self._penalty = -2 * np.log([shape.prior for shape in shapes])
        # By shape and patient, each row centred and of length 1.
        design = np.array([shape.values - shape.values.mean() for shape in shapes])
        design = design.reshape(len(shapes), len(X))
        self._design = design / np.linalg.norm(design, axis=1, keepdims=True)

    def statistics(self, advantages: Floats) -> Floats:
        """Each feature's largest penalised chi-square, over its shapes and the arms."""
        variance = np.maximum(advantages.var(axis=0), _LEAST_VARIANCE)
        chi_square = ((self._design @ advantages) ** 2 / variance).max(axis=1)
        largest = np.full(self._n_features, -np.inf)
        np.maximum.at(largest, self._feature_of_shape, chi_square - self._penalty)
        return largest

    def share_real(self, advantages: Floats) -> float:
        """The share of the largest statistic that is beyond what chance would give."""
        # The largest of n chi-squares is about 2 log(n).
        n_tests = self._n_features * advantages.shape[1]
        by_chance = 2 * np.log(n_tests + 1) + 1
        return float(1 - by_chance / self.statistics(advantages).max(initial=by_chance))
