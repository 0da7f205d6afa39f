"""Linear Q-learning by censoring-weighted estimating equations."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats, Ints
from bjq_py.boosting.base import combine
from bjq_py.boosting.least_squares import LeastSquares
from bjq_py.checks.messages import located, warn
from bjq_py.checks.settings import check_choice
from bjq_py.learners.base import QValueLearner
from bjq_py.nuisance.follow_up import CENSORING_MODELS, complete_case_weights, uneven_censoring
from bjq_py.trial.history import Patients
from bjq_py.trial.objectives import Objective, RestrictedMean
from bjq_py.trial.support import arm_place
from bjq_py.trial.trial import Trial
from bjq_py.trial.utilities import TotalOutcome


@dataclass(frozen=True)
class LinearQ:
    """Q = pace x ``own`` + ``later``. Each has a row per arm: an intercept, then the slopes."""

    own: Floats
    later: Floats
    time_weights: Floats
    horizon: float
    names: Sequence[str]

    @property
    def lines(self) -> Floats:
        """Each arm's Q-function."""
        return self.time_weights[:, None] * self.own + self.later

    def decide(self, patients: Patients) -> tuple[Floats, Ints]:
        """The Q-values, and each patient's best arm."""
        X = np.ascontiguousarray(patients.features)
        fitted = np.column_stack([combine(line[0], X, line[1:]) for line in self.lines])
        q_values = fitted * (patients.start < self.horizon)[:, None]
        best = np.where(patients.available, fitted, -np.inf).argmax(axis=1)
        return np.where(patients.available, q_values, np.nan), best


class WeightedQLearner(QValueLearner):
    """Linear Q-learning on the patients whose outcome is known, weighted for censoring.

    It assumes nothing about the distribution of the times, and its Q-values are linear in the
    history and in the utilities (docs/methods.md, equation 16). They are not held within the
    outcome's range.

    Parameters
    ----------
    objective : QualityAdjusted, RestrictedMean or TotalOutcome, optional
        By default a restricted mean, or the total outcome for ``Trial.from_outcomes``.
    censoring : {"kaplan-meier", "cox", "pooled"}, default="kaplan-meier"
        A curve of censoring for each arm of each stage, which also allows for patients who leave at
        a decision; or the same with Cox models on the history; or the paper's one curve for all.
    random_state : int or NumPy generator, optional
        Seeds the imputation of covariates.

    Attributes
    ----------
    coef_ : dict of DataFrame
        By stage, each arm's Q-function in the covariates' own units.
    objective_, n_patients_, n_imputed_
        As for ``QLearner``.
    """

    def __init__(
        self,
        *,
        objective: Objective | None = None,
        censoring: str = "kaplan-meier",
        random_state: Any = None,
    ) -> None:
        self.objective = objective
        self.censoring = censoring
        self.random_state = random_state

    @property
    def coef_(self) -> dict[int, pd.DataFrame]:
        """Each stage's Q-functions."""
        return {
            k + 1: pd.DataFrame(rule.lines, arms, ["(intercept)", *rule.names])
            for k, (arms, rule) in enumerate(zip(self._arms, self._rules, strict=True))
        }

    def _coefficients(self, k: int) -> dict[tuple[Any, str], float]:
        return self.coef_[k + 1].stack().to_dict()

    def _learn(self, trial: Trial, patients: list[Patients], seed: int) -> list[LinearQ]:
        check_choice("censoring", self.censoring, (*CENSORING_MODELS, "pooled"))
        objective = self.objective_
        if not isinstance(objective, RestrictedMean | TotalOutcome):
            raise ValueError(
                f"WeightedQLearner adds up the stages, so it cannot serve the {objective}. "
                f"{objective.served_by} can."
            )
        if self.censoring == "pooled" and (reason := uneven_censoring(objective, trial, 0)):
            warn(f"{reason}. One curve cannot allow for that, so use censoring='kaplan-meier'.")
        weight = complete_case_weights(self.censoring, objective, trial, patients)
        # What each patient got from the next decision on, plus what better arms would have added.
        onward, rules = np.zeros(len(trial)), []
        for k, stage in reversed(list(enumerate(trial.timelines))):
            X, rows, spent = (
                patients[k].features.to_numpy(),
                stage.rows,
                trial.earned(k, objective.cutoff),
            )
            in_time = stage.start < objective.cutoff
            lines = np.zeros((2, len(stage.arms), 1 + X.shape[1]))
            for arm, label in enumerate(stage.arms if in_time.any() else []):
                used = (stage.arm == arm) & in_time & (weight[rows] > 0)
                with located(arm_place(k, label)):
                    lines[:, arm] = _regress(
                        X[used], weight[rows][used], spent[used], onward[rows][used]
                    )
            time_weights = objective.time_weights(k, stage.arms)
            rules.append(
                LinearQ(lines[0], lines[1], time_weights, objective.cutoff, list(patients[k].features))
            )
            q_values, best = rules[-1].decide(patients[k])
            position = np.arange(len(rows))
            regret = np.nan_to_num(q_values[position, best] - q_values[position, stage.arm])
            onward[rows] += time_weights[stage.arm] * spent + regret
        return rules[::-1]


def _regress(X: Floats, weight: Floats, *responses: Floats) -> list[Floats]:
    if not len(X):
        raise ValueError("No patient is followed to the event or the horizon.")
    solver = LeastSquares(X, weight)
    return [np.r_[fit.intercept, fit.coef] for fit, _ in map(solver.fit, responses)]
