"""Protocol deviations: an arm that only a handful of a group got (docs/methods.md, "Open arms")."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bjq_py.arrays import Bools, Ints
from bjq_py.checks.messages import listing
from bjq_py.checks.phrases import show
from bjq_py.trial.stage import Stage


def is_handful(counts: Ints) -> Bools:
    """By group and arm, whether the arm's patients are too few to be part of the design."""
    most = counts.max(axis=1, keepdims=True, initial=0)
    return ((counts <= 5) & (10 * counts < most)) | ((counts < 20) & (30 * counts < most))


def count_arms(group: Ints, arm: Ints, n_arms: int) -> Ints:
    """The treated patients, by group and arm."""
    size, treated = (group.max(initial=0) + 1) * n_arms, arm >= 0
    return np.bincount((group * n_arms + arm)[treated], minlength=size).reshape(-1, n_arms)


def kept_open(stage: Stage, arms: Sequence[Any]) -> Bools:
    """By arm, whether the user has opened it."""
    written = list(map(str, arms))
    if unknown := [a for a in stage.keep_open if a not in arms and str(a) not in written]:
        raise ValueError(
            f"keep_open names {listing(unknown)}, but the arms of column {show(stage.treatment)} "
            f"are {listing(arms, most=20)}."
        )
    return np.array([a in stage.keep_open or str(a) in map(str, stage.keep_open) for a in arms])


def find_deviations(stage: Stage, arms: Sequence[Any], group: Ints, arm: Ints) -> Bools:
    """The patients whose arm only a handful of their group got."""
    closed = is_handful(count_arms(group, arm, len(arms))) & ~kept_open(stage, arms)
    # A small arm of the whole trial is no deviation. Its few events are reported instead.
    has_groups = stage.start is not None or bool(stage.arms_depend_on)
    return closed[group, arm] & (arm >= 0) & has_groups
