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

REGIME, OBSERVED = "regime", "observed"
Policy = list[Ints]
# An arm's label, or a function from the frame to labels.
StageRule = Hashable | Callable[[pd.DataFrame], ArrayLike]
FixedRule = StageRule | Sequence[StageRule]
_MOST_STRATEGIES = 256


def read_policy(rule: Regime | FixedRule, trial: Trial, first: int = 0) -> Policy:
    """Apply a regime, or an arm or a function of the frame, or a list of one of those per stage.

    Before the stage ``first``, the arms are those that were given.
    """
    n_stages = len(trial.stages) - first
    if isinstance(rule, Mapping | set):
        raise ValueError("A fixed rule is an arm, a function of the frame, or a list of those.")
    if not isinstance(rule, Regime):
        rule = list(rule) if isinstance(rule, list | tuple) else [rule]
        if len(rule) != n_stages:
            raise ValueError(
                "A fixed rule needs an arm, or a function of the frame, for each of the "
                f"{n_stages} {'later ' * (first > 0)}stages, but has {len(rule)}."
            )
    policy: Policy = [timeline.arm for timeline in trial.timelines[:first]]
    for k, timeline in list(enumerate(trial.timelines))[first:]:
        table = trial.patients_at(k)
        if isinstance(rule, list):
            own = rule[k - first]
            labels = own(table) if callable(own) else [own] * len(table)
        else:
            labels = rule.recommend(table, stage=k + 1)
        choice = recommended_codes(labels, table, timeline.arms, k)
        available = timeline.open_arms()
        closed = ~available[np.arange(len(choice)), choice]
        if (wrong := closed & _on_course(trial, policy)).any():
            raise ValueError(
                f"The rule gives arm {show(timeline.arms[choice[wrong][0]])} at stage {k + 1} in "
                f"{rows(table.index, wrong)}, but no such patient got it in the trial."
            )
        policy.append(np.where(closed, available.argmax(axis=1), choice))
    return policy


def recommended_codes(labels: Any, table: pd.DataFrame, arms: list[Any], k: int) -> Ints:
    """Check the labels that a rule gave for a table at stage k, and number them."""
    if np.shape(labels) != (len(table),):
        raise ValueError(f"The rule for stage {k + 1} must give one arm for each row it is given.")
    if isinstance(labels, pd.Series) and not labels.index.equals(table.index):
        raise ValueError(f"The rule for stage {k + 1} must keep the index of the rows it is given.")
    choice = codes_of(pd.Series(labels), arms)
    if (unknown := choice < 0).any():
        raise ValueError(
            f"The rule gives {listing(pd.Series(labels)[unknown].unique())} at stage {k + 1} "
            f"in {rows(table.index, unknown)}, but the arms are "
            f"{listing(arms, most=20)}."
        )
    return choice


class Choice(NamedTuple):
    """An arm, for the patients with these values of the columns that decide what is open."""

    arm: Any
    condition: dict[Hashable, Any]


def fixed_strategies(trial: Trial) -> dict[str, Policy]:
    """Every strategy that the trial embeds: one arm at each point where it made a choice."""
    strategies = list(islice(_continuations(trial, [], []), _MOST_STRATEGIES + 1))
    if len(strategies) > _MOST_STRATEGIES:
        raise ValueError(
            f"The trial embeds more than {_MOST_STRATEGIES} fixed strategies, which is too many to "
            "compare. Merge arms, or list fewer columns in " + setting("arms_depend_on") + "."
        )
    spelling = (lambda _, arm: str(arm)), "{}={}".format
    return {f"always {_in_words(choices, *spelling)}": policy for choices, policy in strategies}


def describe_strategies(
    trial: Trial, arm: Callable[[int, Any], str], level: Callable[[Hashable, Any], str]
) -> list[str]:
    """The same strategies, with these words for a stage's arm and for a column's level."""
    return [_in_words(choices, arm, level) for choices, _ in _continuations(trial, [], [])]


def _in_words(
    by_stage: list[list[Choice]],
    arm: Callable[[int, Any], str],
    level: Callable[[Hashable, Any], str],
) -> str:
    def said(k: int, choice: Choice) -> str:
        condition = " and ".join(level(*each) for each in choice.condition.items())
        return f"{arm(k, choice.arm)}{condition and f' if {condition}'}"

    stages = (dict.fromkeys(said(k, each) for each in own) for k, own in enumerate(by_stage))
    return ", then ".join(" or ".join(each) for each in stages if each)


def _continuations(
    trial: Trial, choices: list[list[Choice]], policy: Policy
) -> Iterator[tuple[list[list[Choice]], Policy]]:
    k = len(policy)
    if k == len(trial.stages):
        yield choices, policy
        return
    timeline, options = trial.timelines[k], ArmOptions.observe(trial, k)
    table = trial.patients_at(k)
    (groups, group_of_row), available = options.groups(table), options.available(table)
    met = np.unique(group_of_row[_on_course(trial, policy)])
    for arms in product(*(np.flatnonzero(options.open_arms[groups[g]]) for g in met)):
        # Patients off this course count only in fitting the models, where any open arm will do.
        choice = available.argmax(axis=1)
        for arm in arms[:1]:
            choice[available[:, arm]] = arm
        made = []
        for group, arm in zip(met, arms, strict=True):
            choice[group_of_row == group] = arm
            condition = {
                key.name: key.levels[groups[group][j]]
                for j, key in enumerate(options.keys)
                if key.levels and len({groups[other][j] for other in met}) > 1
            }
            made.append(Choice(timeline.arms[arm], condition if len(set(arms)) > 1 else {}))
        yield from _continuations(trial, [*choices, made], [*policy, choice])


def agreement(trial: Trial, policy: Policy, other: Policy) -> Bools:
    """Which patients would get the same arms from both, for as long as they followed them."""
    agreed = np.ones(len(trial), dtype=bool)
    for k, timeline in enumerate(trial.timelines):
        agreed[timeline.rows] &= (policy[k] == other[k]) | ~_on_course(trial, policy[:k])
    return agreed


def _on_course(trial: Trial, policy: Policy) -> Bools:
    """Which patients at the policy's next stage got the arms that it chose so far."""
    agreed = np.ones(len(trial), dtype=bool)
    for timeline, choice in zip(trial.timelines, policy, strict=False):
        agreed[timeline.rows] &= timeline.arm == choice
    return agreed[trial.timelines[len(policy)].rows]
