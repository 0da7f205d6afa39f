"""What a regime or a fixed rule says of every patient: an arm, and how it rates each arm."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats
from bjq_py.inference.policies import FixedRule, Policy, read_policy
from bjq_py.inference.regimes import Regime, has_rules, own_objective
from bjq_py.learners.base import Learner, QValueLearner
from bjq_py.learners.fitted_stage import Decisions
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.trial import Trial


@dataclass(frozen=True)
class PolicyPredictions:
    """A rule's recommendations, and its ratings of the arms.

    Attributes
    ----------
    policy
        The recommended arms, by stage and patient.
    ratings
        By stage, patient and arm. Higher is better.
    predicts
        Whether the ratings are mean rewards under the objective, and not only a ranking.
    """

    policy: Policy
    ratings: list[Floats]
    predicts: bool

    @classmethod
    def of(
        cls, rule: Regime | FixedRule, trial: Trial, objective: Objective
    ) -> "PolicyPredictions":
        """Apply the rule to the trial's frame, so that it sees each patient as a new one."""
        stages = range(len(trial.stages))
        shares_objective = own_objective(rule) in (objective, None)
        if has_rules(rule):
            # One pass over the patients gives both the arms and their ratings.
            decisions = [rule.decisions(trial.patients_at(k), k + 1) for k in stages]
            policy = read_policy([partial(_recommendations, decisions[k]) for k in stages], trial)
            rewards = [_expected_rewards(rule, k, decisions[k]) for k in stages]
            ratings = []
            for k, timeline in enumerate(trial.timelines):
                values = decisions[k].values if rewards[k] is None else rewards[k]
                table = pd.DataFrame(values, columns=decisions[k].arms)
                ratings.append(_by_arm(table, timeline.arms))
            has_rewards = all(expected is not None for expected in rewards)
            return cls(policy, ratings, predicts=has_rewards and shares_objective)

        policy = read_policy(rule, trial)
        if hasattr(rule, "q_values"):
            rules_objective = own_objective(rule) or objective
            ratings = []
            for k, timeline in enumerate(trial.timelines):
                q_values = pd.DataFrame(rule.q_values(trial.patients_at(k), stage=k + 1))
                ratings.append(rules_objective.mean_reward(_by_arm(q_values, timeline.arms)))
            return cls(policy, ratings, predicts=shares_objective)

        # Any other rule rates its choice 1, and the other arms 0.
        ratings = [np.eye(len(trial.timelines[k].arms))[policy[k]] for k in stages]
        return cls(policy, ratings, predicts=False)


def _recommendations(decisions: Decisions, _: pd.DataFrame) -> pd.Series:
    return decisions.recommendations()


def _expected_rewards(regime: Learner, k: int, decisions: Decisions) -> Floats | None:
    """The mean rewards before costs, by patient and arm, or None if the regime predicts none."""
    expected = regime.expected_rewards(decisions.values)
    costs = regime.stages_[k].costs
    if expected is None or costs is None or isinstance(regime, QValueLearner):
        return expected
    # Its values are net of the stage's costs, and a predicted benefit is before them.
    return expected + costs


def _by_arm(table: pd.DataFrame, arms: list[Any]) -> Floats:
    """A table's columns in the order of the trial's arms, with NaN for an arm that it lacks."""
    return table.reindex(columns=arms).to_numpy(dtype=float)
