"""The rule of Q-learning: each arm's mean reward, from outcome models."""

from dataclasses import dataclass

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.nuisance.outcomes.arm_models import ArmModels
from bjq_py.nuisance.regret import best_arms
from bjq_py.schema.kinds import OrNone, numbers
from bjq_py.schema.records import Field, One, saved
from bjq_py.trial.covariates.history import StageFeatures
from bjq_py.trial.objectives.base import Objective


@saved(
    "q_function",
    "rule",
    objective=One("objective"),
    models=One("arm_models"),
    time_weights=OrNone(numbers("arms")),
    ceilings=Field(numbers("arms"), optional=True),
)
@dataclass(frozen=True)
class QFunction:
    """The mean reward of each arm at one stage, if the best arms follow.

    At the last stage the models are of the time to the event. Before it they are regressions of
    the pseudo-outcome, and there are no ``time_weights``. Utilities may then set ``ceilings``, the
    share of the greatest reward that each arm can reach.
    """

    objective: Objective
    models: ArmModels
    time_weights: Floats | None = None
    ceilings: Floats | None = None

    def values(self, patients: StageFeatures, elapsed: Floats | None = None) -> Floats:
        """Mean rewards from ``elapsed`` before the decision. NaN if closed or past the horizon."""
        elapsed = np.zeros(len(patients.start)) if elapsed is None else elapsed
        left = self.objective.cutoff - patients.start
        X, values = patients.features.to_numpy(), np.full(patients.available.shape, np.nan)
        for arm, available in enumerate(patients.available.T):
            rows = available & (left > 0)
            if not rows.any():
                continue
            span = (left + elapsed)[rows], elapsed[rows]
            if self.time_weights is not None:
                lifetimes = self.models.lifetimes(X[rows], arm)
                value = self.time_weights[arm] * self.objective.expected(lifetimes, *span)
            else:
                value = self.models.means(X[rows], arm)
            # A regression knows no bounds, but a reward has them.
            least, greatest = self.objective.bounds(*span)
            ceiling = 1 if self.ceilings is None else self.ceilings[arm]
            values[rows, arm] = np.clip(value, least, ceiling * greatest)
        return values

    def decide(self, patients: StageFeatures) -> tuple[Floats, Ints]:
        """The Q-values that users see, and each patient's best arm."""
        q_values = self.objective.q_value(self.values(patients))
        late = patients.start >= self.objective.cutoff
        q_values[late[:, None] & patients.available] = self.objective.after_horizon
        contenders = best_arms(q_values)
        # Arms that the horizon makes equal are told apart by the models' unbounded predictions.
        scores, tied = np.where(contenders, 0.0, -np.inf), contenders.sum(axis=1) > 1
        for arm, rows in enumerate((contenders & tied[:, None]).T):
            if rows.any():
                scores[rows, arm] = self.models.means(patients.features.to_numpy()[rows], arm)
        return q_values, np.argmax(scores, axis=1)


def bounded_choice(
    objective: Objective, patients: StageFeatures, values: Floats, ceilings: Floats | None
) -> tuple[Floats, Ints]:
    """From a regression's mean rewards: Q-values within their bounds, and the best arms."""
    left = objective.cutoff - patients.start
    least, greatest = objective.bounds(np.where(left > 0, left, 1), np.zeros(len(left)))
    bounded = np.clip(values, least[:, None] + objective.worst_gain, greatest[:, None])
    if ceilings is not None:
        bounded = np.minimum(bounded, greatest[:, None] * ceilings)
        values = np.where(best_arms(patients.choose(bounded)[0]), values, -np.inf)
    q_values = objective.q_value(bounded)
    q_values[left <= 0] = objective.after_horizon
    return patients.choose(q_values)[0], patients.choose(values)[1]
