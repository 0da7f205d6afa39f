"""Rules of any form, as each stage's choice of arm for every patient who reached it."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from itertools import islice, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bjq_py.arrays import Bools, Ints
from bjq_py.checks.columns import codes_of
from bjq_py.checks.messages import listing, rows
from bjq_py.checks.phrases import setting, show
from bjq_py.inference.regimes import Regime
from bjq_py.trial.arms.options import ArmOptions
from bjq_py.trial.trial import Trial

# The names of the two strategies that are not fixed.
REGIME = "regime"
OBSERVED = "observed"
# By stage, the position of an arm for each patient who reached the stage.
Policy = list[Ints]
# An arm's label, or a function from the frame to labels.
StageRule = Hashable | Callable[[pd.DataFrame], ArrayLike]
FixedRule = StageRule | Sequence[StageRule]
# Their number multiplies with each choice, and each is scored in every fold. The limit is a
# convention.
_MOST_STRATEGIES = 256


def read_policy(rule: Regime | FixedRule, trial: Trial, first: int = 0) -> Policy:
    """Apply a regime, or an arm or a function of the frame, or a list of one of those per stage.

    Before the stage ``first``, the arms are those that were given.
    """
    if not isinstance(rule, Regime):
        rule = _one_for_each_stage(rule, trial, first)
    policy: Policy = [timeline.arm for timeline in trial.timelines[:first]]
    for k in range(first, len(trial.stages)):
        timeline = trial.timelines[k]
        table = trial.patients_at(k)
        if isinstance(rule, list):
            stage_rule = rule[k - first]
            labels = stage_rule(table) if callable(stage_rule) else [stage_rule] * len(table)
        else:
            labels = rule.recommend(table, stage=k + 1)
        choice = recommended_codes(labels, table, arms=timeline.arms, k=k)
        available = timeline.open_arms()
        is_closed = ~available[np.arange(len(choice)), choice]
        is_wrong = is_closed & _on_course(trial, policy)
        if is_wrong.any():
            raise ValueError(
                f"The rule gives arm {show(timeline.arms[choice[is_wrong][0]])} at stage {k + 1} "
                f"in {rows(table.index, is_wrong)}, but no such patient got it in the trial."
            )
        # Patients off the rule's course count only in fitting the models, so any open arm will do.
        policy.append(np.where(is_closed, available.argmax(axis=1), choice))
    return policy


def _one_for_each_stage(rule: FixedRule, trial: Trial, first: int) -> list[StageRule]:
    """A fixed rule as a list, with an entry for each stage from ``first`` on."""
    if isinstance(rule, Mapping | set):
        raise ValueError("A fixed rule is an arm, a function of the frame, or a list of those.")
    by_stage: list[Any] = list(rule) if isinstance(rule, list | tuple) else [rule]
    n_stages = len(trial.stages) - first
    if len(by_stage) != n_stages:
        stages = "later stages" if first > 0 else "stages"
        raise ValueError(
            "A fixed rule needs an arm, or a function of the frame, for each of the "
            f"{n_stages} {stages}, but has {len(by_stage)}."
        )
    return by_stage


def recommended_codes(labels: Any, table: pd.DataFrame, arms: list[Any], k: int) -> Ints:
    """Check the labels that a rule gave for a table at stage k, and give the arms' positions."""
    if np.shape(labels) != (len(table),):
        raise ValueError(f"The rule for stage {k + 1} must give one arm for each row it is given.")
    if isinstance(labels, pd.Series) and not labels.index.equals(table.index):
        raise ValueError(f"The rule for stage {k + 1} must keep the index of the rows it is given.")
    labels = pd.Series(labels)
    choice = codes_of(labels, arms)
    is_unknown = choice < 0
    if is_unknown.any():
        raise ValueError(
            f"The rule gives {listing(labels[is_unknown].unique())} at stage {k + 1} in "
            f"{rows(table.index, is_unknown)}, but the arms are {listing(arms, most=20)}."
        )
    return choice


def agreement(trial: Trial, policy: Policy, other: Policy) -> Bools:
    """Which patients would get the same arms from two policies, as long as they followed them."""
    agreed = np.ones(len(trial), dtype=bool)
    for k, timeline in enumerate(trial.timelines):
        agreed[timeline.rows] &= (policy[k] == other[k]) | ~_on_course(trial, policy[:k])
    return agreed


def _on_course(trial: Trial, policy: Policy) -> Bools:
    """Which patients at an unfinished policy's next stage got the arms that it chose so far."""
    followed = np.ones(len(trial), dtype=bool)
    for timeline, choice in zip(trial.timelines, policy, strict=False):
        followed[timeline.rows] &= timeline.arm == choice
    return followed[trial.timelines[len(policy)].rows]


class Choice(NamedTuple):
    """An arm, for the patients with these values of the columns that decide what is open."""

    arm: Any
    condition: dict[Hashable, Any]


def fixed_strategies(trial: Trial) -> dict[str, Policy]:
    """By name, every strategy that the trial embeds: one arm wherever it had a choice."""
    strategies = list(islice(_completions(trial, [], []), _MOST_STRATEGIES + 1))
    if len(strategies) > _MOST_STRATEGIES:
        raise ValueError(
            f"The trial embeds more than {_MOST_STRATEGIES} fixed strategies, which is too many to "
            "compare. Merge arms, or list fewer columns in " + setting("arms_depend_on") + "."
        )
    by_name = {}
    for choices, policy in strategies:
        name = _in_words(choices, arm=lambda _, label: str(label), level="{}={}".format)
        by_name[f"always {name}"] = policy
    return by_name


def describe_strategies(
    trial: Trial, arm: Callable[[int, Any], str], level: Callable[[Hashable, Any], str]
) -> list[str]:
    """Each fixed strategy in words, given those for a stage's arm and for a column's level."""
    return [_in_words(choices, arm, level) for choices, _ in _completions(trial, [], [])]


def _in_words(
    by_stage: list[list[Choice]],
    arm: Callable[[int, Any], str],
    level: Callable[[Hashable, Any], str],
) -> str:
    """A strategy's choices, such as "A, then C if response=1 or D if response=0"."""
    stages = []
    for k, choices in enumerate(by_stage):
        alternatives = []
        for choice in choices:
            words = arm(k, choice.arm)
            conditions = [level(column, value) for column, value in choice.condition.items()]
            if conditions:
                words += " if " + " and ".join(conditions)
            alternatives.append(words)
        if alternatives:
            stages.append(" or ".join(dict.fromkeys(alternatives)))
    return ", then ".join(stages)


def _completions(
    trial: Trial, choices: list[list[Choice]], policy: Policy
) -> Iterator[tuple[list[list[Choice]], Policy]]:
    """Every way to finish a strategy whose first stages have these choices and this policy.

    A stage takes one open arm for each group that the patients on this course fall into.
    """
    k = len(policy)
    if k == len(trial.stages):
        yield choices, policy
        return
    labels = trial.timelines[k].arms
    options = ArmOptions.observe(trial, k)
    table = trial.patients_at(k)
    available = options.available(table)
    groups, group_of_row = options.groups(table)
    reached = np.unique(group_of_row[_on_course(trial, policy)])
    open_by_group = [np.flatnonzero(options.open_arms[groups[group]]) for group in reached]
    # A condition names only the columns that tell these groups apart.
    deciding = [
        (j, key.name, key.levels)
        for j, key in enumerate(options.keys)
        if key.levels and len({groups[group][j] for group in reached}) > 1
    ]

    for arms in product(*open_by_group):
        # Patients off this course count only in fitting the models, where any open arm will do.
        arm_of_row = available.argmax(axis=1)
        if arms:
            arm_of_row[available[:, arms[0]]] = arms[0]
        stage_choices = []
        for group, arm in zip(reached, arms, strict=True):
            arm_of_row[group_of_row == group] = arm
            condition = {}
            if len(set(arms)) > 1:
                condition = {name: levels[groups[group][j]] for j, name, levels in deciding}
            stage_choices.append(Choice(labels[arm], condition))
        yield from _completions(trial, [*choices, stage_choices], [*policy, arm_of_row])
