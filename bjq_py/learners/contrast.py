"""Contrast learning on pseudo-values."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats
from bjq_py.checks.messages import located
from bjq_py.checks.settings import check_choice, check_positive
from bjq_py.nuisance.arm_models import ArmFitter
from bjq_py.learners.base import Rule
from bjq_py.learners.pairwise import LinearRuleLearner, PairwiseRule, Standardised
from bjq_py.nuisance.propensity import arm_chances
from bjq_py.nuisance.pseudo_values import pseudo_rewards
from bjq_py.learners.sparse_svm import fit_l2, fit_scad
from bjq_py.models.buckley_james import BuckleyJames
from bjq_py.trial.history import Patients
from bjq_py.trial.objectives import Objective
from bjq_py.trial.trial import Trial


class ContrastLearner(LinearRuleLearner):
    """Learn a short linear rule by weighted classification of treatment contrasts.

    This is the method of Choi, Lee and Choi (docs/methods.md, equations 12 to 14). It serves every
    objective with a horizon, ``Incidence`` included. Once fitted, it prints as its rule.

    Parameters
    ----------
    objective : objective with a horizon, optional
        By default a restricted mean.
    contrast : {"doubly-robust", "inverse-probability"}, default="doubly-robust"
    penalty : {"scad", "l2"}, default="scad"
        SCAD drops covariates. The defaults are the paper's PDWL. With "l2" it is DWL, with
        "inverse-probability" POWL, and with both OWL.
    strength : float, optional
        The penalty, for standardised covariates and weights with mean 1. By default it is chosen
        from the data.
    pseudo_values : {"kaplan-meier", "by-stage", "cox", "cox-normalised"}, optional
        The ``method`` of ``pseudo_values``, which is applied within each first-stage arm.
    outcome_model : scikit-learn regressor or the name of a learner, default="componentwise"
        Regresses the pseudo-values on the history, for each arm.
    propensity : optional
        As for ``evaluate``. By default, the sample proportions.
    bound : {"upper", "lower"}, default="upper"
        With three or more arms, a patient counts with their best arm's lead over the worst
        ("upper") or over the next best ("lower"), which favours arms that were seldom given.
    random_state : int or NumPy generator, optional
        Seeds the imputation of covariates, and a model that has no seed of its own.

    Attributes
    ----------
    coef_ : dict of DataFrame
        By stage, a row such as ``"B over A"`` for each pair of arms, in the covariates' own units.
        The first arm is preferred where the linear score is above 0.
    objective_, n_patients_, n_imputed_
        As for ``QLearner``.
    """

    def __init__(
        self,
        *,
        objective: Objective | None = None,
        contrast: str = "doubly-robust",
        penalty: str = "scad",
        strength: float | None = None,
        pseudo_values: str | None = None,
        outcome_model: Any = "componentwise",
        propensity: Any = None,
        bound: str = "upper",
        random_state: Any = None,
    ) -> None:
        self.objective = objective
        self.contrast = contrast
        self.penalty = penalty
        self.strength = strength
        self.pseudo_values = pseudo_values
        self.outcome_model = outcome_model
        self.propensity = propensity
        self.bound = bound
        self.random_state = random_state

    def _learn(self, trial: Trial, patients: list[Patients], seed: int) -> Sequence[Rule]:
        check_choice("contrast", self.contrast, ("doubly-robust", "inverse-probability"))
        check_choice("penalty", self.penalty, ("scad", "l2"))
        check_choice("bound", self.bound, ("lower", "upper"))
        if self.strength is not None:
            check_positive("strength", self.strength)
        model, rules = BuckleyJames(self.outcome_model, random_state=seed), []
        value = pseudo_rewards(
            trial, self.objective_, self.pseudo_values, patients[0].features, by_arm=True
        )
        for k, timeline in reversed(list(enumerate(trial.timelines))):
            reached, arms = patients[k], np.arange(len(timeline.arms))
            everyone = np.ones(len(timeline.rows), dtype=bool)
            chances = arm_chances(self.propensity, trial, k, reached, everyone, seed)
            # A decision after the horizon changes nothing, so it teaches nothing, unless all are.
            in_time = timeline.start < self.objective_.cutoff
            used = (timeline.arm >= 0) & (in_time if in_time.any() else True)
            arm, outcome, X = (
                timeline.arm[used],
                value[timeline.rows[used]],
                reached.features.to_numpy(),
            )
            fitted = ArmFitter(model, False, k, timeline.arms).fit_means(
                reached.features[used], arm, outcome
            )
            means = np.column_stack([fitted.means(X, a) for a in range(len(arms))])

            guess = means[used] * (self.contrast == "doubly-robust")
            residual = np.where(arm[:, None] == arms, (outcome[:, None] - guess) / chances[used], 0)
            scores = np.where(reached.available[used], guess + residual, np.nan)
            with located(f"Stage {k + 1}"):
                rules.append(self._classify(reached.features[used], scores))

            # Each patient is credited with what the rule's arm would have added to their own.
            rows = np.arange(len(X))
            usual = np.nanmean(np.where(reached.available, means, np.nan), axis=1)
            own = np.where(timeline.arm >= 0, means[rows, timeline.arm], usual)
            value[timeline.rows] += in_time * (means[rows, rules[-1].decide(reached)[1]] - own)
        return rules[::-1]

    def _classify(self, features: pd.DataFrame, scores: Floats) -> PairwiseRule:
        """One contest for each pair of arms, among the patients for whom one of the two is best."""
        ranked, is_open = -np.sort(-scores, axis=1), ~np.isnan(scores)
        rival = np.nanmin(scores, axis=1) if self.bound == "upper" else ranked[:, :2][:, -1]
        best, lead = np.nanargmax(scores, axis=1), np.nan_to_num(ranked[:, 0] - rival)
        pairs = [
            p for p in combinations(range(scores.shape[1]), 2) if is_open[:, p].all(axis=1).any()
        ]
        fit = partial(fit_scad if self.penalty == "scad" else fit_l2, strength=self.strength)
        lines = np.zeros((len(pairs), 1 + features.shape[1]))
        for line, pair in zip(lines, pairs, strict=True):
            rows = np.isin(best, pair) & is_open[:, pair].all(axis=1) & (lead > 0)
            signed = np.where(best == pair[1], lead, -lead)[rows]
            line[:] = Standardised.of(features.to_numpy()[rows], signed).line(
                fit, tuned=self.strength is None
            )
        return PairwiseRule.of(np.array(pairs, dtype=int).reshape(-1, 2), lines, features)
