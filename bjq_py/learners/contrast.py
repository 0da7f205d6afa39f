"""Contrast learning on pseudo-values."""

from collections.abc import Sequence
from functools import partial
from itertools import combinations
from typing import Literal

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from typing_extensions import override

from bjq_py.arrays import Floats
from bjq_py.checks.messages import located
from bjq_py.checks.settings import RandomState, check_choice, check_positive
from bjq_py.learners.base import SAVED_FIELDS, Rule
from bjq_py.learners.pairwise import LinearRuleLearner, PairwiseRule, Standardised
from bjq_py.learners.sparse_svm import fit_l2, fit_scad
from bjq_py.models.buckley_james import BuckleyJames, LearnerName
from bjq_py.nuisance.arm_models import ArmFitter
from bjq_py.nuisance.caps import (
    CAP_FOR_ESTIMATES,
    MIN_PROPENSITY,
    check_caps,
)
from bjq_py.nuisance.propensity import Propensity, arm_chances, treatment_weight
from bjq_py.nuisance.pseudo_values import PseudoValueMethod, pseudo_rewards
from bjq_py.nuisance.regret import regret
from bjq_py.nuisance.scores import aipw
from bjq_py.schema.records import saved
from bjq_py.trial.objectives import Objective
from bjq_py.trial.sample import Sample
from bjq_py.trial.training import Training

_FOLDS = 5


@saved("contrast_learner", "learner", **SAVED_FIELDS)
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
        With three or more arms, a patient counts with their best arm's contrast with the worst
        ("upper") or over the next best ("lower"), which favours arms that were seldom given.
    min_propensity : float, default=0.01
        A fitted propensity score below this is raised to it.
    max_censoring_weight : float, default=100
        The cap on each stage's censoring weights.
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
        contrast: Literal["doubly-robust", "inverse-probability"] = "doubly-robust",
        penalty: Literal["scad", "l2"] = "scad",
        strength: float | None = None,
        pseudo_values: PseudoValueMethod | None = None,
        outcome_model: LearnerName | BaseEstimator = "componentwise",
        propensity: Propensity = None,
        bound: Literal["upper", "lower"] = "upper",
        min_propensity: float = MIN_PROPENSITY,
        max_censoring_weight: float = CAP_FOR_ESTIMATES,
        random_state: RandomState = None,
    ) -> None:
        self.objective = objective
        self.contrast = contrast
        self.penalty = penalty
        self.strength = strength
        self.pseudo_values = pseudo_values
        self.outcome_model = outcome_model
        self.propensity = propensity
        self.bound = bound
        self.min_propensity = min_propensity
        self.max_censoring_weight = max_censoring_weight
        self.random_state = random_state

    @override
    def learn(self, training: Training) -> Sequence[Rule]:
        check_choice("contrast", self.contrast, ("doubly-robust", "inverse-probability"))
        check_choice("penalty", self.penalty, ("scad", "l2"))
        check_choice("bound", self.bound, ("lower", "upper"))
        if self.strength is not None:
            check_positive("strength", self.strength)
        check_caps(self.max_censoring_weight, self.min_propensity)
        trial, patients, seed = training.trial, training.patients, training.seed
        model, rules = BuckleyJames(self.outcome_model, random_state=seed), []
        value = pseudo_rewards(
            trial, training.objective, self.pseudo_values, patients, True, self.max_censoring_weight
        )
        for k, timeline in reversed(list(enumerate(trial.timelines))):
            reached, everyone = patients[k], np.ones(len(timeline.rows), dtype=bool)
            chances = arm_chances(
                self.propensity, trial, k, reached, everyone, seed, self.min_propensity
            )
            # A decision after the horizon changes nothing, so it teaches nothing, unless all are.
            in_time = timeline.start < self.objective_.cutoff
            used = (timeline.arm >= 0) & (in_time if in_time.any() else True)
            stage, features = timeline.take(used), reached.features[used]
            outcome, X = value[stage.rows], reached.features.to_numpy()
            fitted = ArmFitter(model, False, k, stage.arms).fit_means(features, stage, outcome)
            means = np.column_stack([fitted.means(X, arm) for arm in range(len(stage.arms))])
            means = np.where(reached.available, means, np.nan)

            guess = means[used] * (self.contrast == "doubly-robust")
            scores = aipw(guess, stage.arm, outcome, treatment_weight(chances[used], stage.arm))
            with located(f"Stage {k + 1}"):
                rules.append(self._classify(features, scores, stage.sample))
            choice = rules[-1].decide(reached)[1]
            value[timeline.rows] += in_time * regret(means, choice, timeline.arm)
        return rules[::-1]

    def _classify(self, features: pd.DataFrame, scores: Floats, sample: Sample) -> PairwiseRule:
        """One contest for each pair of arms, among the patients for whom one of the two is best."""
        ranked, is_open = -np.sort(-scores, axis=1), ~np.isnan(scores)
        rival = np.nanmin(scores, axis=1) if self.bound == "upper" else ranked[:, :2][:, -1]
        best = np.nanargmax(scores, axis=1)
        contrast = np.nan_to_num(ranked[:, 0] - rival) * sample.weight
        pairs = [
            p for p in combinations(range(scores.shape[1]), 2) if is_open[:, p].all(axis=1).any()
        ]
        lines = np.zeros((len(pairs), 1 + features.shape[1]))
        for line, pair in zip(lines, pairs, strict=True):
            rows = np.isin(best, pair) & is_open[:, pair].all(axis=1) & (contrast > 0)
            signed = np.where(best == pair[1], contrast, -contrast)[rows]
            data = Standardised.of(features.to_numpy()[rows], signed, sample.take(rows))
            fit = partial(fit_scad, strength=self.strength)
            if self.penalty == "l2":
                fit = partial(fit_l2, strength=self.strength, folds=data.folds(_FOLDS))
            line[:] = data.line(fit, tuned=self.strength is None)
        return PairwiseRule.of(np.array(pairs, dtype=int).reshape(-1, 2), lines, features)
