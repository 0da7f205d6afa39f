"""The methods by which a fitted learner answers for one patient."""

from collections.abc import Sequence
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats, Ints
from bjq_py.checks.settings import check_confidence
from bjq_py.learners.fitted_stage import FittedStage, Rule
from bjq_py.learners.interception import answering_for
from bjq_py.learners.patient.answers import Answers
from bjq_py.trial.covariates.history import StageFeatures
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.trial import Trial

WHO_HAS_INTERVALS = (
    "AutoLearner and PolicyTree have them, and so has QLearner with the default recursion and the "
    "model 'adaptive', 'linear' or 'cox'."
)


class AnswersForPatients:
    """The part of a ``Learner`` that says how much, how sure and why."""

    objective_: Objective
    stages_: Sequence[FittedStage[Rule]]
    # Whether the intervals come from a posterior, and so at any level of confidence.
    has_any_level: ClassVar[bool] = True

    def contrast(
        self,
        patients: pd.DataFrame | Trial,
        arm: Any,
        reference: Any,
        stage: int = 1,
        *,
        confidence: float = 0.95,
    ) -> pd.DataFrame:
        """Estimate each patient's outcome on one arm less that on another, with an interval.

        This is the conditional average treatment effect: the mean among patients like this one,
        and not this person's own outcome. The intervals cover it on average over patients. They
        allow for shrinkage, the choice of model and clusters, and need no training data.

        It serves ``AutoLearner``, ``QLearner`` with the adaptive, linear and Cox models, and
        ``PolicyTree``, whose answer is for the patient's leaf.

        Parameters
        ----------
        patients : DataFrame or Trial
            As for ``recommend``.
        arm, reference : arm labels
        stage : int, default=1
        confidence : float, default=0.95
            A ``PolicyTree`` has only this level.

        Returns
        -------
        DataFrame
            The patients' index, and ``estimate``, ``low`` and ``high`` in the objective's units,
            before any ``min_gain``. They are NaN if either arm is closed, or the patient has not
            reached the stage. ``mark`` is empty, unless the patient is unlike those of the trial,
            or few like them got one of the arms.

        Examples
        --------
        >>> from bjq_py import QLearner, RestrictedMean, datasets
        >>> trial = datasets.simulate_tumor_trial(random_state=0).trial
        >>> regime = QLearner("adaptive", objective=RestrictedMean(9)).fit(trial)
        >>> list(regime.contrast(trial, 1, 0))
        ['estimate', 'low', 'high', 'mark']
        """
        check_confidence(confidence)
        regime = answering_for(self)
        answers = regime.answers(patients, stage)
        return regime.contrast_of(answers, answers.pair(arm, reference), confidence)

    def explain(
        self,
        patients: pd.DataFrame | Trial,
        arm: Any,
        reference: Any,
        stage: int = 1,
        *,
        background: pd.DataFrame | Trial | None = None,
    ) -> pd.DataFrame:
        """Split each patient's contrast into the mean contrast and a part for each covariate.

        The parts are Shapley values. They explain the model, and are no test of what modifies the
        effect. They are exact for a rule that reads up to five covariates, and otherwise come from
        some of the orders in which the covariates could be taken.

        It serves every learner with Q-values, and ``PolicyTree``.

        Parameters
        ----------
        patients, arm, reference, stage
            As for ``contrast``.
        background : DataFrame or Trial, optional
            The patients whose mean is the point of comparison. The time grows with their number.
            By default they are 32 made-up patients with the trial's quantiles and correlations.

        Returns
        -------
        DataFrame
            The patients' index, the ``mean``, and a column for each covariate of the stage's
            history. A row adds up to the estimate. Of more than 200 covariates, the weakest share
            the column ``(others)``.

        Examples
        --------
        >>> from bjq_py import QLearner, RestrictedMean, datasets
        >>> trial = datasets.simulate_tumor_trial(random_state=0).trial
        >>> regime = QLearner("adaptive", objective=RestrictedMean(9)).fit(trial)
        >>> regime.explain(trial, 1, 0).abs().mean().drop("mean").idxmax()
        'tumor_1'
        """
        if not self.estimates_outcomes:
            raise ValueError(
                f"{type(self).__name__} only ranks the arms, so it has no contrast to explain. "
                "AutoLearner, QLearner, WeightedQLearner and PolicyTree have."
            )
        regime = answering_for(self)
        answers = regime.answers(patients, stage)
        pair = answers.pair(arm, reference)
        values = None
        if background is not None:
            values = regime.answers(background, stage).values
            if not len(values):
                raise ValueError(f"No patient of the background reached stage {stage}.")
        result = answers.by_row(answers.explanation(pair, values))
        result.attrs["objective"] = str(self.objective_)
        return result

    # What follows is the library's own view of a regime.

    def read_patients(
        self, patients: pd.DataFrame | Trial, stage: int
    ) -> tuple[int, pd.DataFrame, StageFeatures]:
        """The stage's position, the table, and those of its patients who reached the stage."""
        raise NotImplementedError

    def answers(self, patients: pd.DataFrame | Trial, stage: int) -> Answers:
        """Read the patients for the answers of one stage."""
        k, table, at_stage = self.read_patients(patients, stage)
        return Answers(
            table=table,
            stage=self.stages_[k],
            patients=at_stage,
            horizon=self.objective_.cutoff,
            q_direction=self._q_direction,
            arm_values=partial(self.arm_values, k),
            used=self.variables_used(k),
        )

    def contrast_of(self, answers: Answers, pair: Ints, confidence: float) -> pd.DataFrame:
        """The table of ``contrast``, for a pair of arms that may differ between the patients."""
        if refusal := self.why_no_intervals(answers.stage):
            raise ValueError(refusal)
        estimate = answers.estimates(pair)
        low, high = self.contrast_limits(answers, pair, estimate, confidence)
        columns = {"estimate": estimate, "low": low, "high": high, "mark": answers.marks(pair)}
        result = answers.by_row(pd.DataFrame(columns))
        result["mark"] = result["mark"].astype(object).where(answers.patients.reached, "")
        result.attrs["objective"] = str(self.objective_)
        return result

    def choice_and_runner_up(self, answers: Answers) -> Ints:
        """Each patient's recommended arm and the next best, or the same twice if it is alone."""
        direction = self.objective_.direction
        _, best = answers.decided
        ratings = direction * answers.own_values
        if answers.stage.costs is not None:
            ratings = ratings - answers.stage.costs
        is_other = answers.is_open & (np.arange(ratings.shape[1]) != best[:, None])
        runner_up = np.where(is_other, ratings, -np.inf).argmax(axis=1)
        return np.array([best, np.where(is_other.any(axis=1), runner_up, best)])

    def survival_curves(self, k: int, patient: StageFeatures, times: Floats) -> Floats | None:
        """One patient's survival by arm and time, if the rule's models predict it."""
        curves = getattr(self.stages_[k].rule, "survival_curves", None)
        return curves(patient, times) if curves else None

    def has_intervals(self, k: int) -> bool:
        """Whether ``contrast`` serves this stage."""
        return self.gives_intervals and not self.why_no_intervals(self.stages_[k])

    @property
    def _q_direction(self) -> float | None:
        """The objective's direction if the rules' values are Q-values, and otherwise None."""
        return None

    @property
    def gives_intervals(self) -> bool:
        """Whether a fit with these settings has intervals for one patient."""
        return False

    def why_no_intervals(self, stage: FittedStage[Rule]) -> str:
        """The reason that a stage has no intervals, or else an empty text."""
        if not self.gives_intervals:
            return f"{self!r} has no intervals for one patient. {WHO_HAS_INTERVALS}"
        if stage.summary is None:
            return (
                "A regime that is fitted again for a fold or a resample has no intervals. Let the "
                "function go by recommend or q_values, or judge it on other patients."
            )
        if stage.support is None:
            return "This regime comes from an older file. Fit it again to get intervals."
        if stage.posterior is None and self.has_any_level:
            return (
                "This stage has no intervals, since its times are left-censored or nobody was "
                "treated before the horizon."
            )
        return ""

    def contrast_limits(
        self, answers: Answers, pair: Ints, estimate: Floats, confidence: float
    ) -> Floats:
        """The limits of each patient's interval, by side and patient."""
        posterior = answers.stage.posterior
        assert posterior is not None
        return posterior.limits(
            self.objective_, answers.patients, pair=pair, estimate=estimate, confidence=confidence
        )

    @property
    def estimates_outcomes(self) -> bool:
        """Whether the rules estimate the objective on each arm, and do not only rank the arms."""
        return False

    def arm_values(self, k: int, patients: StageFeatures) -> Floats:
        """The objective by patient and arm, before the stage's costs."""
        values, _ = self.stages_[k].rule.decide(patients)
        return values

    def variables_used(self, k: int) -> Ints | None:
        """The positions of the only variables that the rule reads, if it reads just a few."""
        return None
