"""Contrast learning on pseudo-values."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations
from typing import Literal

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from typing_extensions import override

from bjq_py.arrays import Bools, Floats
from bjq_py.checks.phrases import either
from bjq_py.checks.settings import RandomState, check_choice, check_positive
from bjq_py.checks.warning import located, warn
from bjq_py.learners.base import SAVED_FIELDS
from bjq_py.learners.classification.pairwise import LinearRuleLearner, PairwiseRule, Standardised
from bjq_py.learners.classification.sparse_svm import fit_l2, fit_scad
from bjq_py.learners.fitted_stage import Rule
from bjq_py.learners.projected_q import ProjectedQ
from bjq_py.models.buckley_james import BuckleyJames, LearnerName
from bjq_py.nuisance.diagnostics.assumptions import check_censoring, check_propensity
from bjq_py.nuisance.outcomes.arm_models import ArmFitter
from bjq_py.nuisance.outcomes.corrections import ipcw_to_decision
from bjq_py.nuisance.outcomes.pseudo_values import (
    BY_HISTORY,
    PseudoValueMethod,
    method_for,
    pseudo_rewards,
)
from bjq_py.nuisance.regret import Evidence, best_arms, held_out_gains, regret
from bjq_py.nuisance.scores import aipw
from bjq_py.nuisance.weights.caps import CAP_FOR_ESTIMATES, check_caps
from bjq_py.nuisance.weights.propensity import fit_propensity, treatment_weight
from bjq_py.nuisance.weights.tailoring import tailoring_sample
from bjq_py.schema.records import saved
from bjq_py.trial.covariates.history import StageFeatures
from bjq_py.trial.design import MIN_PROPENSITY, Design, Propensity
from bjq_py.trial.follow_up.timeline import StageTimeline
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.objectives.costs import MinGain
from bjq_py.trial.sampling.sampling_design import SamplingDesign
from bjq_py.trial.training import Training

_FOLDS = 5


@saved("contrast_learner", "learner", **SAVED_FIELDS)
class ContrastLearner(LinearRuleLearner):
    """Learn a short linear rule by weighted classification of treatment contrasts.

    This is the method of Choi, Lee and Choi (2023): a support vector machine on doubly robust
    contrasts of pseudo-values. It serves every objective with a horizon, ``Incidence`` included.
    Once fitted, it prints as its rule.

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
    pseudo_values : {"kaplan-meier", "by-stage", "cox", "cox-normalised", "auto"}, optional
        The ``method`` of ``pseudo_values``, which is applied within each first-stage arm.
    outcome_model : scikit-learn regressor or the name of a learner, default="componentwise"
        Regresses the pseudo-values on the history, for each arm.
    propensity : optional
        As for ``evaluate``. By default, the sample proportions.
    contests : {"pairwise", "paper"}, default="pairwise"
        With three or more arms, each pair holds a contest. By default it is decided by all the
        patients who had both open, as with two arms. The paper's has only those whose scores favour
        one of the two over all the others, which is not doubly robust and finds rules in noise.
    bound : {"upper", "lower"}, default="upper"
        In the paper's contests, a patient counts with their best arm's contrast with the worst
        ("upper") or over the next best ("lower"), which favours arms that were seldom given.
        "lower" implies those contests.
    min_propensity : float, default=0.01
        A fitted propensity score below this is raised to it.
    max_censoring_weight : float, default=100
        The cap on each stage's censoring weights.
    min_gain : dict from arm to number, or list of one per stage, optional
        As for ``AutoLearner``.
    random_state : int or NumPy generator, optional
        Seeds the imputation of covariates, and a model that has no seed of its own.

    Attributes
    ----------
    coef_ : dict of DataFrame
        By stage, a row such as ``"B over A"`` for each pair of arms, in the covariates' own units.
        The first arm is preferred where the linear score is above 0.
    objective_, n_patients_, n_imputed_
        As for ``QLearner``.

    References
    ----------
    Choi T, Lee H, Choi S (2023). Accountable survival contrast-learning for optimal dynamic
    treatment regimes. *Sci Rep* 13:2250.

    Examples
    --------
    >>> from bjq_py import ContrastLearner, SurvivalAt, datasets
    >>> trial = datasets.simulate_tumor_trial(random_state=0).trial
    >>> print(ContrastLearner(objective=SurvivalAt(9)).fit(trial))
    For the survival at 9:
    Give 1 if tumor_1 > 0.2834, and otherwise 0.
    """

    tailors = True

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
        contests: Literal["pairwise", "paper"] = "pairwise",
        bound: Literal["upper", "lower"] = "upper",
        min_propensity: float = MIN_PROPENSITY,
        max_censoring_weight: float = CAP_FOR_ESTIMATES,
        min_gain: MinGain = None,
        random_state: RandomState = None,
    ) -> None:
        self.objective = objective
        self.contrast = contrast
        self.penalty = penalty
        self.strength = strength
        self.pseudo_values = pseudo_values
        self.outcome_model = outcome_model
        self.propensity = propensity
        self.contests = contests
        self.bound = bound
        self.min_propensity = min_propensity
        self.max_censoring_weight = max_censoring_weight
        self.min_gain = min_gain
        self.random_state = random_state

    @override
    def learn(self, training: Training) -> Sequence[Rule]:
        check_choice("contrast", self.contrast, ("doubly-robust", "inverse-probability"))
        check_choice("penalty", self.penalty, ("scad", "l2"))
        check_choice("contests", self.contests, ("pairwise", "paper"))
        check_choice("bound", self.bound, ("lower", "upper"))
        if self.strength is not None:
            check_positive("strength", self.strength)
        check_caps(self.max_censoring_weight)
        trial, patients, seed = training.trial, training.patients, training.seed
        model, rules = BuckleyJames(self.outcome_model, random_state=seed), []
        value = pseudo_rewards(
            trial,
            training.objective,
            self._method(training),
            patients,
            True,
            self.max_censoring_weight,
        )
        for k, timeline in reversed(list(enumerate(trial.timelines))):
            reached, everyone = patients[k], np.ones(len(timeline.rows), dtype=bool)
            chances = fit_propensity(training, k, reached, everyone)
            # A decision after the horizon changes nothing, so it teaches nothing, unless all are.
            before_horizon = timeline.start < self.objective_.cutoff
            used = (timeline.arm >= 0) & (before_horizon if before_horizon.any() else True)
            value[timeline.rows] -= (used & before_horizon) * self._costs_paid(training, k)
            stage, outcome = timeline.take(used), value[timeline.rows][used]
            treated, weight = reached.take(used), treatment_weight(chances[used], stage.arm)
            fit_means = partial(
                _means, ArmFitter(model, False, k, stage.arms), stage, treated, outcome
            )
            means = fit_means(reached, used[used])
            guess = means[used] * (self.contrast == "doubly-robust")
            scores = aipw(guess, stage.arm, outcome, weight)
            deciding, sample = training.tailored(k, reached), tailoring_sample(training, k)
            with located(k=k):
                rules.append(self._classify(deciding.features[used], scores, sample.take(used)))
            regrets = before_horizon * regret(means, rules[-1].decide(deciding)[1], timeline.arm)
            if k > 0 and regrets.any():
                learn = partial(_rated, partial(fit_means, reached), training, k, used)
                gains = held_out_gains(learn, stage.sample, stage.arm, outcome, weight)
                if gains is not None:
                    evidence = Evidence.of(gains, treated.available, stage.sample)
                    regrets *= evidence.credit_for(reached.available)
            value[timeline.rows] += regrets
        return rules[::-1]

    @property
    @override
    def stated_design(self) -> Design:
        return Design(propensity=self.propensity, min_propensity=self.min_propensity)

    @override
    def check_assumptions(self, training: Training) -> None:
        check_propensity(training)
        if self._method(training) not in BY_HISTORY:
            check_censoring(training, either("pseudo_values='auto'", "--set pseudo_values=auto"))

    def _method(self, training: Training) -> PseudoValueMethod | None:
        return method_for(self.pseudo_values, training.design)

    def _costs_paid(self, training: Training, k: int) -> Floats:
        """A pseudo-value also stands for those who were censored earlier, so its cost must."""
        stage, model = (
            training.trial.timelines[k],
            BY_HISTORY.get(self._method(training), "kaplan-meier"),
        )
        if not (costs := training.costs[k][stage.arm]).any():
            return costs
        data = training.objective, training.trial, self.max_censoring_weight
        return costs * ipcw_to_decision(*data, model, training.patients, k)[stage.rows]

    def _classify(
        self, features: pd.DataFrame, scores: Floats, sample: SamplingDesign
    ) -> PairwiseRule:
        """One contest for each pair of arms that some patients had open."""
        is_open = ~np.isnan(scores)
        pairs = [
            p for p in combinations(range(scores.shape[1]), 2) if is_open[:, p].all(axis=1).any()
        ]
        if self.contests == "paper" or self.bound == "lower":
            if is_open.sum(axis=1).max() > 2:
                warn(
                    "With three or more arms, the paper's contests are not doubly robust, and "
                    "they find rules in noise.",
                    kind="biased contests",
                    remedy="The defaults of contests and bound are sound.",
                    size=is_open.sum(axis=1).max(),
                )
            scores, n_contests = _winner_takes_all(scores, self.bound), 1
        else:
            n_contests = sum(range(is_open.sum(axis=1).max()))
        lines = np.zeros((len(pairs), 1 + features.shape[1]))
        for line, (first, second) in zip(lines, pairs, strict=True):
            signed = np.nan_to_num(scores[:, second] - scores[:, first]) * sample.weight
            rows = signed != 0
            data = Standardised.of(features.to_numpy()[rows], signed[rows], sample.take(rows))
            fit = partial(fit_scad, strength=self.strength, n_contests=n_contests)
            if self.penalty == "l2":
                fit = partial(fit_l2, strength=self.strength, folds=data.folds(_FOLDS))
            line[:] = data.line(fit, self.strength is None, n_contests)
        return PairwiseRule.of(np.array(pairs, dtype=int).reshape(-1, 2), lines, features)


def _means(
    fitter: ArmFitter,
    stage: StageTimeline,
    treated: StageFeatures,
    outcome: Floats,
    patients: StageFeatures,
    among: Bools,
) -> Floats:
    """The patients' mean on each open arm, learned from some of the ``treated``."""
    fitted = fitter.fit_means(treated.features[among], stage.take(among), outcome[among])
    X = patients.features.to_numpy()
    return patients.choose(np.column_stack([fitted.means(X, a) for a in range(len(stage.arms))]))[0]


def _rated(
    fit_means: Callable[[Bools], Floats], training: Training, k: int, used: Bools, among: Bools
) -> tuple[Floats, Floats]:
    """The means of those who are used, and those means given only what may decide."""
    ratings = means = fit_means(among)
    if training.is_tailored(k):
        ratings = ProjectedQ.of(training, k, means).values(training.deciding[k])
    return means[used], ratings[used]


def _winner_takes_all(scores: Floats, bound: str) -> Floats:
    """Each patient's contrast on their best arm, and 0 on the others. Arms that tie share it."""
    ranked, best = -np.sort(-scores, axis=1), best_arms(scores)
    rival = np.nanmin(scores, axis=1) if bound == "upper" else ranked[:, :2][:, -1]
    contrast = np.nan_to_num(ranked[:, 0] - rival) / best.sum(axis=1)
    return np.where(np.isnan(scores), np.nan, best * contrast[:, None])
