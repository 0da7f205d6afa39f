"""Q-values that were learned from the whole history, averaged over what may not decide."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.averaging.fits import fit_arm_means, fit_contrasts
from bjq_py.averaging.function import ShapeSum
from bjq_py.learners.auto.score_regression import ScoreRegression, split_scores
from bjq_py.learners.q_learning.q_function import bounded_choice
from bjq_py.nuisance.weights.tailoring import tailoring_sample
from bjq_py.schema.kinds import TEXT, ListOf, Sized, numbers
from bjq_py.schema.records import Field, One, saved
from bjq_py.trial.covariates.history import StageFeatures
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.objectives.utilities import ceilings
from bjq_py.trial.training import Training


@saved(
    "projected_q",
    "rule",
    objective=One("objective"),
    level=Sized(One("surface"), lambda *_: {"responses": 1}),
    contrasts=One("score_regression"),
    ceilings=Field(numbers("arms"), optional=True),
    names=Field(ListOf(TEXT, "candidates"), optional=True),
    weights=Field(numbers("candidates"), optional=True),
)
@dataclass(frozen=True)
class ProjectedQ:
    """Regressions of the Q-values' ``level`` and ``contrasts`` on the tailoring variables.

    ``ceilings`` is as in ``QFunction``. If the Q-values were a blend, it had these ``weights``.
    """

    objective: Objective
    level: ShapeSum
    contrasts: ScoreRegression
    ceilings: Floats | None = None
    names: Sequence[str] | None = None
    weights: Floats | None = None

    @classmethod
    def of(cls, training: Training, k: int, values: Floats) -> "ProjectedQ":
        """From the mean rewards of those who reached stage k, NaN for closed arms."""
        patients, stage, objective = (
            training.deciding[k],
            training.trial.timelines[k],
            training.objective,
        )
        (contrasts, level), used = split_scores(values), stage.start < objective.cutoff
        X, weight = patients.features.to_numpy()[used], tailoring_sample(training, k).weight * used
        return cls(
            objective,
            fit_arm_means(X, level[used], np.zeros(len(X), dtype=int), weight[used], None),
            ScoreRegression.fit(fit_contrasts, patients, contrasts, weight),
            ceilings(objective, k, stage.arms),
        )

    def values(self, patients: StageFeatures) -> Floats:
        """Each open arm's mean reward, which may be out of bounds."""
        level = self.level.predict(patients.features.to_numpy())
        return patients.choose(level + self.contrasts.contrasts(patients))[0]

    def decide(self, patients: StageFeatures) -> tuple[Floats, Ints]:
        """The Q-values that users see, and each patient's best arm."""
        return bounded_choice(self.objective, patients, self.values(patients), self.ceilings)
