"""The picture of a policy tree."""

from collections.abc import Callable
from typing import Any

from bjq_py.checks.messages import counted
from bjq_py.learners.policy_tree.branches import Branch
from bjq_py.learners.policy_tree.learner import PolicyTree
from bjq_py.plot_style import GREY, axes, colour, plain
from bjq_py.trial.trial import stage_position

# The share of the width that is left for the leaves' boxes.
_BOXES = 0.3


def plot_tree(tree: PolicyTree, stage: int = 1, *, ax: Any = None) -> Any:
    """Draw a policy tree from left to right, with each leaf's arm, size and any effect.

    Parameters
    ----------
    tree : fitted PolicyTree
    stage : int, default=1
    ax : matplotlib Axes, optional

    Returns
    -------
    matplotlib Axes

    Examples
    --------
    >>> from bjq_py import PolicyTree, RestrictedMean, datasets, report
    >>> trial = datasets.simulate_tumor_trial(random_state=0).trial
    >>> tree = PolicyTree(1, objective=RestrictedMean(9), random_state=0).fit(trial)
    >>> ax = report.plot_tree(tree)
    """
    if not (isinstance(tree, PolicyTree) and tree.__sklearn_is_fitted__()):
        raise ValueError(f"plot_tree takes a fitted PolicyTree, not {tree!r}.")
    ax = axes(ax)
    k = stage_position(stage, len(tree.stages_))
    draw_tree(ax, tree.branches(k), tree.stages_[k].arms, _describe)
    return ax


def _describe(leaf: Branch) -> list[str]:
    gain = [f"gain {leaf.gain}"] if leaf.effect else []
    return [f"give {leaf.arm}", counted(leaf.size, "patient"), *gain]


def draw_tree(
    ax: Any, root: Branch, arms: list[Any], describe: Callable[[Branch], list[str]]
) -> None:
    """Each leaf has its arm's colour, and the lines that ``describe`` gives."""
    depth = max(_depth(root), 1)
    leaves: list[Branch] = []
    step = (1 - _BOXES) / depth
    width = 44 // depth

    def draw(branch: Branch, level: int) -> float:
        """Draw what follows a branch, and give the height at which it is joined."""
        if not branch.branches:
            leaves.append(branch)
            return len(leaves) - 1
        heights = [draw(each, level + 1) for each in branch.branches]
        ax.plot([level * step] * 2, [heights[0], heights[-1]], color=GREY)
        for each, height in zip(branch.branches, heights, strict=True):
            ax.plot(
                [level * step, (level + 1 if each.branches else depth) * step],
                [height] * 2,
                color=GREY,
            )
            words = plain(each.condition, width).replace("<=", "\u2264")
            ax.annotate(
                words, (level * step, height), (4, 3), textcoords="offset points", fontsize="small"
            )
        return (heights[0] + heights[-1]) / 2

    draw(root, 0)
    for height, leaf in enumerate(leaves):
        edge = colour(arms.index(leaf.arm))
        box = {"boxstyle": "round,pad=0.4", "facecolor": "white", "edgecolor": edge, "linewidth": 2}
        text = "\n".join(plain(line, 24) for line in describe(leaf))
        ax.text(
            1 - _BOXES if root.branches else 0.4,
            height,
            text,
            va="center",
            bbox=box,
            fontsize="small",
        )
    ax.set(xlim=(-0.01, 1), ylim=(len(leaves) - 0.5, -0.6))
    ax.set_axis_off()


def _depth(branch: Branch) -> int:
    return max((1 + _depth(each) for each in branch.branches), default=0)
