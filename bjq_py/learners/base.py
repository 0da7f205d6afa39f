"""What every learner shares: reading the trial, and answering as a regime."""

import textwrap
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.messages import located
from bjq_py.checks.settings import draw_seed
from bjq_py.learners.summary import RegimeSummary, summarise_stage
from bjq_py.trial.history import Patients, learn_history
from bjq_py.trial.objectives import Objective, TimeObjective
from bjq_py.trial.support import check_events, settle_objective
from bjq_py.trial.trial import Trial, check_trial, stage_position


class Rule(Protocol):
    """One stage of a regime."""

    def decide(self, patients: Patients) -> tuple[Floats, Ints]:
        """A score for each patient and arm, NaN if the arm is closed, and each one's best arm."""


class Learner(BaseEstimator, ABC):
    """An estimator that is fitted on a Trial and then is a regime."""

    objective: Objective | None
    random_state: Any

    @abstractmethod
    def _learn(self, trial: Trial, patients: list[Patients], seed: int) -> Sequence[Rule]:
        """Learn each stage's rule for ``objective_``, from the patients who reached it."""

    def _time_objective(self) -> TimeObjective:
        if not isinstance(self.objective_, TimeObjective):
            raise ValueError(
                f"{type(self).__name__} models only the time, so it cannot serve the "
                f"{self.objective_}. {self.objective_.served_by} can."
            )
        return self.objective_

    def _coefficients(self, k: int) -> dict[tuple[Any, str], float]:
        """The linear coefficients of stage k (from 0), by what they belong to and their term."""
        return {}

    def _describe(self, k: int) -> str:
        """The rule of stage k (from 0) in words, if it has such a form."""
        return ""

    def _source(self, k: int) -> str:
        """What the rule of stage k (from 0) was made from, if the learner chose that."""
        return ""

    def fit(self, trial: Trial) -> Self:
        """Learn the regime.

        Parameters
        ----------
        trial : Trial

        Returns
        -------
        self
        """
        check_trial(trial, "fit")
        check_events(trial)
        # A fit that fails must not leave the rules of an earlier one under new attributes.
        self.__dict__.pop("_rules", None)
        seed, self.objective_ = (
            draw_seed(self.random_state),
            settle_objective(self.objective, trial),
        )
        self._arms = [timeline.arms for timeline in trial.timelines]
        self._histories, patients = [], []
        for k in range(len(trial.stages)):
            with located(f"Stage {k + 1}"):
                history, reached = learn_history(trial, k, seed)
            self._histories.append(history)
            patients.append(reached)
        self._rules: Sequence[Any] = self._learn(trial, patients, seed)

        treated = [int((timeline.arm >= 0).sum()) for timeline in trial.timelines]
        self.n_patients_ = dict(enumerate(treated, start=1))
        self.n_imputed_ = {k + 1: history.n_imputed for k, history in enumerate(self._histories)}
        self._fingerprint, self._summaries = trial.fingerprint(), []
        self._marks = np.sort(self._histories[0].marks(trial)) if not trial.is_part else None
        # Nobody reads the summary of a fold or a resample.
        for k, timeline in enumerate([] if trial.is_part else trial.timelines):
            read = self._histories[k].read(trial.patients_at(k), report=False)
            scores, best = self._rules[k].decide(read)
            q_values = scores if hasattr(self, "q_values") else None
            self._summaries.append(summarise_stage(trial, k, read.features, q_values, best))
        return self

    def recommend(self, patients: pd.DataFrame | Trial, stage: int = 1) -> pd.Series:
        """Choose each patient's arm, among those open to them.

        Parameters
        ----------
        patients : DataFrame or Trial
            With the stage's history: the covariates so far, the earlier treatments and the start
            time. Other columns are ignored.
        stage : int, default=1

        Returns
        -------
        Series
            Arm labels, missing for a patient with no start time at this stage.
        """
        index, arms, reached, _, best = self._decide(patients, stage)
        chosen = pd.Series(arms[best], index=np.flatnonzero(reached), name="recommended")
        result = chosen.reindex(range(len(index))).set_axis(index)
        result.attrs["objective"] = str(self.objective_)
        return result

    def summary(self) -> RegimeSummary:
        """Describe what the regime recommends for the patients it was learned from.

        Returns
        -------
        RegimeSummary
            It prints as text, and its ``table`` holds the figures by stage and arm.
        """
        check_is_fitted(self)
        stages = range(len(self._rules))
        rules, sources = list(map(self._describe, stages)), list(map(self._source, stages))
        return RegimeSummary(self.objective_, self._summaries, rules, sources, self.n_imputed_)

    def _decide(
        self, patients: pd.DataFrame | Trial, stage: int
    ) -> tuple[pd.Index, pd.Index, Bools, Floats, Ints]:
        check_is_fitted(self)
        k = stage_position(stage, len(self._rules))
        table = patients._frame if isinstance(patients, Trial) else patients
        with located(f"Stage {k + 1}"):
            read = self._histories[k].read(table)
        arms = pd.Index(self._arms[k], tupleize_cols=False)
        scores, best = self._rules[k].decide(read)
        return table.index, arms, read.reached, scores, best

    def __str__(self) -> str:
        rules = [
            self._describe(k) or self._source(k) for k in range(len(getattr(self, "_rules", ())))
        ]
        if not any(rules):
            return repr(self)
        stages = (
            rules
            if len(rules) == 1
            else [
                f"Stage {k + 1}:"
                + (f"\n{textwrap.indent(rule, '  ')}" if "\n" in rule else f" {rule}")
                for k, rule in enumerate(rules)
                if rule
            ]
        )
        return "\n".join([f"For the {self.objective_}:", *stages])

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_rules")


class QValueLearner(Learner):
    """A learner whose scores are estimates of the objective."""

    def q_values(self, patients: pd.DataFrame | Trial, stage: int = 1) -> pd.DataFrame:
        """Estimate each patient's outcome under each arm, if the recommended arms follow.

        Parameters
        ----------
        patients : DataFrame or Trial
            As for ``recommend``.
        stage : int, default=1

        Returns
        -------
        DataFrame
            The patients' index, and one column per arm. At a later stage, times are the time still
            to come. NaN marks an arm that the patient could not get, or a patient with no start
            time at this stage.
        """
        index, arms, reached, q_values, _ = self._decide(patients, stage)
        table = np.full((len(index), len(arms)), np.nan)
        table[reached] = q_values
        result = pd.DataFrame(table, index=index, columns=arms.rename(str(self.objective_)))
        result.attrs["objective"] = str(self.objective_)
        return result
