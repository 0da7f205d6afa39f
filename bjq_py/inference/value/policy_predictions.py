"""What a regime or a fixed rule says of every patient: an arm, and how it rates each arm."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats, Ints
from bjq_py.inference.policies import FixedRule, Policy, read_policy
from bjq_py.inference.regimes import Regime, has_rules, own_objective
from bjq_py.learners.base import Decisions, Learner, QValueLearner
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.trial import Trial


@dataclass(frozen=True)
class PolicyPredictions:
    """By stage, the ``policy`` and the ``ratings`` by patient and arm, where higher is better.

    If it ``predicts``, the ratings are mean rewards under the objective.
    """

    policy: Policy
    ratings: list[Floats]
    predicts: bool

    @classmethod
    def of(
        cls, rule: Regime | FixedRule, trial: Trial, objective: Objective
    ) -> "PolicyPredictions":
        """Apply the rule to the trial's frame, so that it sees each patient as a new one."""
        made: list[Decisions] = []
        if has_rules(rule) and type(rule).recommend is Learner.recommend:
            # One pass over the patients gives both the arms and their ratings.
            tables = enumerate(map(trial.patients_at, range(len(trial.stages))), start=1)
            made = [rule.decisions(table, stage) for stage, table in tables]
            policy = read_policy([partial(_labels, each) for each in made], trial)
        else:
            policy = read_policy(rule, trial)
        rated = [
            _ratings(rule, trial, k, choice, objective, made[k] if made else None)
            for k, choice in enumerate(policy)
        ]
        predicts = all(each for _, each in rated) and own_objective(rule) in (objective, None)
        return cls(policy, [ratings for ratings, _ in rated], predicts)


def _labels(made: Decisions, _: pd.DataFrame) -> pd.Series:
    return made.recommendations()


def _ratings(
    rule: Any, trial: Trial, k: int, choice: Ints, objective: Objective, made: Decisions | None
) -> tuple[Floats, bool]:
    arms, table = trial.timelines[k].arms, trial.patients_at(k)
    if has_rules(rule):
        made = made or rule.decisions(table, k + 1)
        expected = rule.expected_rewards(made.values)
        if expected is not None and not isinstance(rule, QValueLearner):
            # Its values are net of the stage's costs, and a predicted benefit is before them.
            costs = rule.stages_[k].costs
            expected = expected if costs is None else expected + costs
        rated = pd.DataFrame(made.values if expected is None else expected, columns=made.arms)
        return rated.reindex(columns=arms).to_numpy(), expected is not None
    if hasattr(rule, "q_values"):
        q_values = pd.DataFrame(rule.q_values(table, stage=k + 1)).reindex(columns=arms)
        return (own_objective(rule) or objective).mean_reward(q_values.to_numpy(dtype=float)), True
    return np.eye(len(arms))[choice], False
