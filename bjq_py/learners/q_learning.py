"""Q-learning for censored survival times."""

from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from bjq_py._arrays import Bools, Floats, Ints
from bjq_py.checks.messages import located
from bjq_py.checks.settings import check_choice, check_flag, draw_seed
from bjq_py.learners.arm_models import ArmFitter
from bjq_py.learners.recursion import StageProblem, learn_backward
from bjq_py.learners.summary import RegimeSummary, summarise_stage
from bjq_py.models.names import outcome_model
from bjq_py.trial.history import learn_history
from bjq_py.trial.objectives import Objective
from bjq_py.trial.support import check_events, settle_objective
from bjq_py.trial.trial import Trial, check_trial, stage_position


class QLearner(BaseEstimator):
    """Learn who should get which arm at each decision, from the last stage backward.

    Once fitted, the learner is the regime (docs/methods.md, equations 8 to 10).

    Parameters
    ----------
    model : str or outcome model, default="componentwise"
        ``"linear"``, ``"componentwise"``, ``"twin"``, ``"tree"``, ``"spline"`` or ``"cox"``, or a
        ``BuckleyJames`` or ``Cox`` object with settings of your own.
    objective : RestrictedMean, SurvivalAt or GeometricMean, optional
        By default a restricted mean, up to the last time at which every first-stage arm still has
        a tenth of its patients in follow-up.
    pooled : bool, default=False
        Fit one model per stage, with treatment interactions, instead of one per arm.
    recursion : {"corrected", "paper"}, default="corrected"
        ``"paper"`` is equation 19 of Lee and Kim. It credits a patient censored during a stage with
        nothing from later stages, which biases Q-values downward.
    random_state : int or NumPy generator, optional
        Seeds the imputation of covariates, and a model that has no seed of its own.

    Attributes
    ----------
    objective_ : RestrictedMean, SurvivalAt or GeometricMean
        The objective used, with its horizon.
    models_ : dict
        ``models_[stage][arm]`` is a fitted outcome model. At the last stage it models the time from
        that decision to the event. Earlier it is a regression whose ``predict`` gives the Q-value
        (its logarithm, for a geometric mean). With ``pooled``, a stage's arms share one model.
    n_patients_ : dict
        The number of patients treated at each stage.
    n_imputed_ : dict
        ``n_imputed_[stage][column]`` is the number of training values imputed.

    Examples
    --------
    >>> from bjq_py import QLearner, RestrictedMean, datasets
    >>> trial = datasets.actg175_trial()
    >>> regime = QLearner("componentwise", objective=RestrictedMean(1000)).fit(trial)
    >>> regime.q_values(trial).shape
    (2139, 4)
    """

    def __init__(
        self,
        model: Any = "componentwise",
        *,
        objective: Objective | None = None,
        pooled: bool = False,
        recursion: str = "corrected",
        random_state: Any = None,
    ) -> None:
        self.model = model
        self.objective = objective
        self.pooled = pooled
        self.recursion = recursion
        self.random_state = random_state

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
        check_choice("recursion", self.recursion, ("corrected", "paper"))
        check_flag("pooled", self.pooled)
        seed = draw_seed(self.random_state)
        model = outcome_model(self.model, seed)
        check_events(trial)
        objective = settle_objective(self.objective, trial)

        histories, problems = [], []
        for k, timeline in enumerate(trial._timelines):
            with located(f"Stage {k + 1}"):
                history, patients = learn_history(trial, k, seed)
            fitter = ArmFitter(model, self.pooled, k, timeline.arms)
            histories.append(history)
            problems.append(
                StageProblem(objective, fitter, timeline, patients, self.recursion == "corrected")
            )
        self._functions = learn_backward(problems, len(trial))
        self._histories = histories

        self.objective_ = objective
        self.models_, self.n_patients_, self.n_imputed_, self._stage_summaries = {}, {}, {}, []
        for k, (timeline, function) in enumerate(
            zip(trial._timelines, self._functions, strict=True)
        ):
            self.models_[k + 1] = dict(zip(timeline.arms, function.models.models, strict=True))
            self.n_patients_[k + 1] = int((timeline.arm >= 0).sum())
            self.n_imputed_[k + 1] = histories[k].n_imputed
            patients = histories[k].read(trial._frame.iloc[timeline.rows], report=False)
            self._stage_summaries.append(
                summarise_stage(trial, k, patients.features, *function.decide(patients))
            )
        return self

    def q_values(self, patients: pd.DataFrame | Trial, stage: int = 1) -> pd.DataFrame:
        """Estimate each patient's outcome under each arm, if the recommended arms follow.

        Parameters
        ----------
        patients : DataFrame or Trial
            With the stage's history: the covariates so far, the earlier treatments and the start
            time. Other columns are ignored.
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

    def recommend(self, patients: pd.DataFrame | Trial, stage: int = 1) -> pd.Series:
        """Choose each patient's arm with the highest Q-value, among those open to them.

        Where the horizon makes arms equal, the one with the best unrestricted prediction wins.

        Parameters
        ----------
        patients : DataFrame or Trial
            As for ``q_values``.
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
        return RegimeSummary(self.objective_, self._stage_summaries, self.n_imputed_)

    def _decide(
        self, patients: pd.DataFrame | Trial, stage: int
    ) -> tuple[pd.Index, pd.Index, Bools, Floats, Ints]:
        check_is_fitted(self)
        k = stage_position(stage, len(self._functions))
        table = patients._frame if isinstance(patients, Trial) else patients
        with located(f"Stage {k + 1}"):
            read = self._histories[k].read(table)
        arms = pd.Index(list(self.models_[k + 1]), tupleize_cols=False)
        return table.index, arms, read.reached, *self._functions[k].decide(read)
