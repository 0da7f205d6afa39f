"""A tree that is only as deep as the evidence bears (docs/methods.md, "Policy trees")."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from bjq_py.learners.policy_tree.problem import TreeProblem
from bjq_py.learners.policy_tree.search import Node
from bjq_py.nuisance.heterogeneity import (
    Modification,
    Multipliers,
    PairScores,
    adjusted_p_values,
    overall_p_value,
)
from bjq_py.nuisance.shapes import Shape, shapes_of

# The most often that a regime may split anywhere, if no effect varies.
LEVEL = 0.08
_SHARE_OF_PRODUCTS, _MOST_FOR_PRODUCTS = 0.1, 40
_MOST_DEPTH, _MOST_FEATURES, _N_DRAWS = 3, 6, 1999
# In standard errors: the gain that is asked of a first split, of a further one, and of a second
# cut of the same feature, by which a tree would zigzag along a steady trend.
_FIRST_GAIN, _FURTHER_GAIN, _GAIN_OF_SECOND_CUT = 1.0, 2.0, 2.75


def evident_tree(problem: TreeProblem, level: float, seed: int) -> Node:
    """Search among the features that tests find to modify the effect, and prune weak splits."""
    tree, features = problem.search(0, []), _modifiers(problem, level, seed)
    for depth in range(1, _MOST_DEPTH + 1):
        if not features:
            break
        deeper = pruned(problem, problem.search(depth, features[:_MOST_FEATURES]))
        if problem.evidence(deeper, tree) >= (_FIRST_GAIN if depth == 1 else _FURTHER_GAIN):
            tree = deeper
        elif depth > 1:
            break
        # A feature may matter only on one side of a split.
        for _, rows in tree.leaves(problem.X) if tree.children and depth < _MOST_DEPTH else ():
            features += _modifiers(problem.take(rows), level, seed)
        features = list(dict.fromkeys(features))
    return tree


def pruned(problem: TreeProblem, node: Node, parent: Node | None = None) -> Node:
    """Undo each split that gains too little, from the leaves up."""
    if not node.children:
        return node
    above = problem.X[:, node.feature] > node.cut
    sides = zip(node.children, (~above, above), strict=True)
    children = tuple(pruned(problem.take(rows), child, node) for child, rows in sides)
    split, leaf = replace(node, children=children), Node(node.size, node.totals)
    least = _FIRST_GAIN
    if parent is not None:
        least = _GAIN_OF_SECOND_CUT if parent.feature == node.feature else _FURTHER_GAIN
    return split if problem.evidence(split, leaf) >= least else leaf


def _modifiers(problem: TreeProblem, level: float, seed: int) -> list[int]:
    """The features with which the effects vary, the strongest first."""
    if len(problem.X) < 2 * problem.min_leaf:
        return []
    multipliers, everyone = (
        Multipliers(problem.sample, 0, _N_DRAWS, seed),
        np.ones(len(problem.X), bool),
    )
    pairs, alone, first_shapes = list(_pairs(problem)), dict[int, Modification](), {}
    for j, column in enumerate(problem.X.T):
        shapes = shapes_of(column, is_category=False)
        if found := multipliers.modification(shapes, everyone, pairs):
            alone[j], first_shapes[j] = found, shapes[0].values - shapes[0].values.mean()
    if not alone:
        return []
    features, own_level = [], level * (1 - _SHARE_OF_PRODUCTS)
    strongest = sorted(alone, key=lambda j: -alone[j].statistic)
    adjusted = adjusted_p_values([alone[j] for j in strongest])
    if overall_p_value(list(alone.values())) <= own_level:
        features = strongest[: max(int(np.sum(adjusted <= level)), 1)]
    # Two features can matter together, and neither alone.
    tried, products = strongest[:_MOST_FOR_PRODUCTS], list[Modification]()
    for i, j in enumerate(tried[:-1]):
        shapes = [
            Shape("product", (j, m), first_shapes[j] * first_shapes[m]) for m in tried[i + 1 :]
        ]
        products += filter(None, [multipliers.modification(shapes, everyone, pairs)])
    for found, p_value in zip(products, adjusted_p_values(products), strict=True):
        features += map(int, found.shape.at if p_value <= level - own_level else ())
    return list(dict.fromkeys(features))


def _pairs(problem: TreeProblem) -> Iterator[PairScores]:
    for other, arm in combinations(range(problem.scores.shape[1]), 2):
        gains, seen = (
            problem.scores[:, arm] - problem.scores[:, other],
            problem.received.T[[arm, other]],
        )
        yield PairScores((arm, other), gains, seen, np.empty((0, len(gains))))
