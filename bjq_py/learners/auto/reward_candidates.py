"""The candidates of ``AutoLearner`` that model each arm's reward, by Q-learning."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.learners.auto.cause_specific import CauseSpecific
from bjq_py.learners.auto.stacking import RewardModel
from bjq_py.learners.q_learning.q_function import QFunction
from bjq_py.learners.q_learning.recursion import continuation_values
from bjq_py.learners.q_learning.stage_problem import QSettings, StageProblem
from bjq_py.learners.q_learning.visits import VisitRecursion
from bjq_py.models.averaged import AveragedHazards
from bjq_py.models.buckley_james import BuckleyJames
from bjq_py.nuisance.regret import Evidence
from bjq_py.nuisance.scores import FoldStage
from bjq_py.nuisance.visits.fold_visit import FoldVisit
from bjq_py.trial.design import Design
from bjq_py.trial.training import Training
from bjq_py.trial.visits.current import repeats_decision

HAZARDS = "averaged hazards"
# Long steps are as accurate here as short ones, and quicker.
_LEARNING_RATE = 0.5


def reward_candidates(
    training: Training, rows: Ints | None, fold_stages: Sequence[FoldStage] | None
) -> dict[str, "StagewiseHazards | PooledHazards"]:
    """By name, the candidates that suit the trial, on all the patients or on a fold's ``rows``."""
    if training.has_visits:
        return {HAZARDS: PooledHazards(training, rows, fold_stages)}
    candidates: dict[str, StagewiseHazards | PooledHazards] = {}
    candidates[HAZARDS] = StagewiseHazards(training, rows, fold_stages)
    if repeats_decision(training.trial) and training.objective.cutoff < np.inf:
        candidates["hazards shared by the stages"] = PooledHazards(training, rows, None)
    return candidates


def boosted_last_stage(training: Training) -> QFunction:
    """Adaptive Buckley-James boosting of the last stage's times, on all the patients."""
    k = len(training.patients) - 1
    settings = QSettings(model=BuckleyJames("adaptive", learning_rate=_LEARNING_RATE))
    return StageProblem(settings=settings, training=training, k=k, continuation={}).fit(origin=k)


class StagewiseHazards:
    """Q-learning with the averaged hazards, on all the patients or on a fold's ``rows``.

    A fold's stages already have the models of the time to each stage's end.
    """

    def __init__(
        self, training: Training, rows: Ints | None, fold_stages: Sequence[FoldStage] | None
    ) -> None:
        # Its own recursion is a candidate only, and the design's weights go into the scores.
        self._training = replace(training, design=Design())
        self._rows = rows
        self._fold_stages = fold_stages
        self._continuation: dict[int, Floats] = {}
        self._solved: tuple[StageProblem, QFunction] | None = None

    def solve(self, k: int) -> RewardModel | None:
        """Fit the Q-function of stage k, if there is one for this objective and stage."""
        training = self._training if self._rows is None else self._training.take(self._rows)
        if not training.objective.of_time_alone:
            is_last = k + 1 == len(training.patients)
            return CauseSpecific.fit(training) if is_last else None
        problem = StageProblem(
            settings=QSettings(model=AveragedHazards()),
            training=training,
            k=k,
            continuation=self._continuation,
            duration_models=self._fold_stages[k].durations if self._fold_stages else None,
        )
        q_function = problem.fit(origin=k)
        # The first stage hands nothing back, so its copy of the patients can go.
        self._solved = (problem, q_function) if k > 0 else None
        return q_function

    def set_continuation(self, evidence: Evidence) -> None:
        """Hand the value of the stage just solved to the stage before."""
        if self._solved:
            problem, q_function = self._solved
            self._continuation = continuation_values(problem, q_function, evidence)


class PooledHazards:
    """Q-learning with averaged hazards that the stages share, on all or on a fold's ``rows``.

    A fold's stages already have those hazards, if they are visits.
    """

    def __init__(
        self, training: Training, rows: Ints | None, fold_stages: Sequence[FoldStage] | None
    ) -> None:
        among = np.full(len(training.trial), rows is None)
        if rows is not None:
            among[rows] = True
        if fold_stages is None:
            self._recursion = VisitRecursion.of(training, AveragedHazards(), among)
        else:
            models = [stage.model for stage in fold_stages if isinstance(stage, FoldVisit)]
            self._recursion = VisitRecursion(training, models, among)

    def solve(self, k: int) -> RewardModel | None:
        """Fit the Q-function of stage k."""
        return self._recursion.solve(k)

    def check_fit(self) -> None:
        """Warn if the solved visits are at odds with the follow-up."""
        self._recursion.check_fit()

    def set_continuation(self, evidence: Evidence) -> None:
        """Do nothing. One stage holds too little evidence to judge a model of them all."""
