"""Q-values that were learned from the whole history, averaged over what may not decide.

With T for the tailoring variables among the history H, the rule chooses by

    Q(T, a) = E[Q(H, a) | T]

which is fitted by model averaging (docs/methods.md, "Tailoring variables and costs").
"""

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
    level=Field(Sized(One("surface"), lambda *_: {"responses": 1}), "main_effect"),
    contrasts=Field(One("score_regression"), "advantages"),
    ceilings=Field(numbers("arms"), optional=True),
    names=Field(ListOf(TEXT, "candidates"), optional=True),
    weights=Field(numbers("candidates"), optional=True),
)
@dataclass(frozen=True)
class ProjectedQ:
    """Regressions on the tailoring variables of Q's ``main_effect`` and the arms' ``advantages``.

    ``ceilings`` is as in ``QFunction``. If Q was a blend, its candidates had these ``names`` and
    ``weights``.
    """

    objective: Objective
    main_effect: ShapeSum
    advantages: ScoreRegression
    ceilings: Floats | None = None
    names: Sequence[str] | None = None
    weights: Floats | None = None

    @classmethod
    def of(cls, training: Training, k: int, values: Floats) -> "ProjectedQ":
        """Project the mean rewards of stage k, which are by patient and arm, and NaN if closed."""
        objective = training.objective
        patients = training.deciding[k]
        timeline = training.trial.timelines[k]
        advantages, main_effect = split_scores(values)
        used = timeline.start < objective.cutoff
        weight = tailoring_sample(training, k).weight * used

        X = patients.features.to_numpy()[used]
        one_arm = np.zeros(len(X), dtype=int)
        return cls(
            objective=objective,
            main_effect=fit_arm_means(
                X, main_effect[used], arm=one_arm, weight=weight[used], cluster=None
            ),
            advantages=ScoreRegression.fit(fit_contrasts, patients, advantages, weight=weight),
            ceilings=ceilings(objective, k, timeline.arms),
        )

    def values(self, patients: StageFeatures) -> Floats:
        """Mean rewards by patient and arm, which may be out of bounds. They are NaN if closed."""
        main_effect = self.main_effect.predict(patients.features.to_numpy())
        values, _ = patients.choose(main_effect + self.advantages.predict(patients))
        return values

    def decide(self, patients: StageFeatures) -> tuple[Floats, Ints]:
        """The Q-values that users see, by patient and arm, and each patient's best arm."""
        values = self.values(patients)
        return bounded_choice(self.objective, patients, values, ceilings=self.ceilings)
