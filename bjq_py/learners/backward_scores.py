"""Cross-fitted AIPW scores for a learner that solves the stages from the last to the first."""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial

import numpy as np

from bjq_py.arrays import Bools, Floats
from bjq_py.checks.warning import collecting, located, warn_once_each
from bjq_py.exceptions import FewEventsWarning
from bjq_py.models.names import outcome_model
from bjq_py.nuisance.choices import Nuisances
from bjq_py.nuisance.cross_fit import CrossFit, Fold
from bjq_py.nuisance.outcomes.arm_models import ArmFitter
from bjq_py.nuisance.regret import Evidence, best_arms, regret
from bjq_py.nuisance.scores import ContinuationValue, StageOutcomes
from bjq_py.parallel import shared
from bjq_py.trial.follow_up.support import require_times
from bjq_py.trial.training import Training


@dataclass(frozen=True)
class _Decision:
    """What a learner decided at one stage. The arrays are by fold, patient and arm."""

    ratings: Sequence[Floats]
    advantages: Sequence[Floats] | None
    evidence: Evidence


class BackwardScores:
    """Scores each stage, given what was decided at the later ones.

    ``folds`` has each fold's models by stage, and ``rows`` the patients that they learned from.
    """

    def __init__(self, training: Training, nuisances: Nuisances) -> None:
        require_times(training.objective)
        self._training = training
        self._decided: dict[int, _Decision] = {}
        self._solved: dict[tuple[int, int], StageOutcomes] = {}
        cross_fit = CrossFit.for_learning(training, nuisances)
        folds = shared(partial(_fitted_folds, cross_fit), partial(_inputs, cross_fit))
        self.rows = [fold.training_rows for fold in folds]
        self.folds = [fold.scorers[0].stages for fold in folds]
        if training.objective.cutoff == np.inf:
            _warn_if_tail_heavy(cross_fit)

    def scores(self, k: int) -> tuple[Floats, Bools]:
        """The scores from decision k on, by patient and arm, and whose scores are to be used."""
        scores = np.empty(self._training.patients[k].available.shape)
        for fold, stages in enumerate(self.folds):
            outcomes = self._outcomes(fold, k, origin=k)
            held_out = stages[k].held_out
            scores[held_out] = stages[k].scores(outcomes)[held_out]
        return scores, self._treated_before_horizon(k)

    def own_outcomes(self, k: int) -> Floats:
        """Each patient's own reward from decision k on, corrected for censoring, or else NaN."""
        completed = np.empty(len(self._training.patients[k].start))
        for fold, stages in enumerate(self.folds):
            held_out = stages[k].held_out
            completed[held_out] = self._outcomes(fold, k, origin=k).completed[held_out]
        return np.where(self._treated_before_horizon(k), completed, np.nan)

    def decide(
        self,
        k: int,
        ratings: Sequence[Floats],
        scores: Floats,
        advantages: Sequence[Floats] | None = None,
    ) -> Evidence:
        """Give each patient at stage k the arm that their fold's ``ratings`` put highest.

        Those arms replace the arms given only as far as the held-out ``scores`` show a gain. Given
        each fold's estimated ``advantages``, a patient who got another arm is credited with the
        regret. That is steadier than dropping them and weighting the rest. All three are net of
        the stage's costs.
        """
        patients = self._training.patients[k]
        gains = np.empty(len(scores))
        for stages, fold_ratings in zip(self.folds, ratings, strict=True):
            held_out = stages[k].held_out
            open_ratings, _ = patients.choose(fold_ratings)
            best = best_arms(open_ratings[held_out])
            on_best_arms = scores[held_out].mean(axis=1, where=best)
            gains[held_out] = on_best_arms - np.nanmean(scores[held_out], axis=1)

        used = self._treated_before_horizon(k)
        sample = self._training.trial.timelines[k].sample.take(used)
        evidence = Evidence.of(gains[used], patients.available[used], sample)
        # A regret from decision k on counts as it is from an earlier one only for some objectives.
        if not self._training.objective.carries_exactly:
            advantages = None
        self._decided[k] = _Decision(ratings, advantages, evidence)
        return evidence

    def overlap(self, k: int) -> Floats:
        """Each patient's overlap weight at stage k, from held-out propensity scores."""
        return np.sum([stages[k].overlap * stages[k].held_out for stages in self.folds], axis=0)

    def capped_at(self, cap: float) -> "BackwardScores":
        """A copy with the same models and decisions, and another cap on the censoring weights."""
        other = copy(self)
        other._solved = {}
        other.folds = [[stage.capped_at(cap) for stage in stages] for stages in self.folds]
        return other

    def _outcomes(self, fold: int, k: int, origin: int) -> StageOutcomes:
        """The parts of the scores of stage k, if what was decided at the later stages follows."""
        stage = self.folds[fold][k]
        if origin < k and self._training.objective.carries_exactly:
            # Each stage is solved once, so that the time grows only in proportion to their number.
            own = self._solved.get((fold, k)) or self._outcomes(fold, k, origin=k)
            return stage.carried(own, origin)
        later = None
        if k + 1 < len(self.folds[fold]):
            later = self._follow(fold, k + 1, self._outcomes(fold, k + 1, origin))
        outcomes = stage.outcomes(later, origin, for_all=k > 0)
        if origin == k:
            self._solved[fold, k] = outcomes
        return outcomes

    def _treated_before_horizon(self, k: int) -> Bools:
        is_treated = self._training.trial.timelines[k].arm >= 0
        return self.folds[0][k].before_horizon & is_treated

    def _follow(self, fold: int, k: int, outcomes: StageOutcomes) -> ContinuationValue:
        """The value of the arms given at stage k, plus the credited share of the rule's gain."""
        stage = self.folds[fold][k]
        timeline = self._training.trial.timelines[k]
        patients = self._training.patients[k]
        decision = self._decided[k]

        _, choice = patients.choose(decision.ratings[fold])
        given = stage.follow(outcomes, None)
        chosen = stage.follow(outcomes, choice)
        gain = chosen.score - given.score
        if decision.advantages is not None:
            advantages, _ = patients.choose(decision.advantages[fold])
            gain[timeline.rows] = stage.before_horizon * regret(advantages, choice, timeline.arm)

        credit = np.zeros(len(self._training.trial))
        credit[timeline.rows] = decision.evidence.credit_for(patients.available)
        return ContinuationValue(
            expected=given.expected + credit * (chosen.expected - given.expected),
            score=given.score + credit * gain,
            weight=given.weight,
        )


def _fitted_folds(cross_fit: CrossFit) -> list[Fold]:
    """Fit every fold's nuisance models."""
    folds = [Fold(cross_fit, repeat=0, number=number) for number in range(cross_fit.n_folds)]
    findings_by_fold = []
    for fold in folds:
        with located("With a quarter of the patients held out"), collecting() as findings:
            fold.check_events()
            # The first use fits the models.
            _ = fold.scorers
        findings_by_fold.append(findings)
    warn_once_each(findings_by_fold, "inner fold")
    return folds


def _inputs(cross_fit: CrossFit) -> tuple[object, ...]:
    """All that the nuisance models depend on: the patients and the settings."""
    training = cross_fit.training
    nuisances = cross_fit.nuisances
    model = outcome_model(nuisances.outcome_model_for(training), training.seed)
    features = [patients.features.to_numpy() for patients in cross_fit.imputations[0]]
    data = (training.trial.timelines, features, training.costs, cross_fit.fold_of)
    settings = (training.objective, training.design, model, nuisances.max_censoring_weight)
    return data, repr(settings), training.seed


def _warn_if_tail_heavy(cross_fit: CrossFit) -> None:
    """Fit the last stage once more, only to warn if its mean rests on the end of follow-up."""
    training = cross_fit.training
    k = len(training.patients) - 1
    timeline = training.trial.timelines[k]
    model = outcome_model(cross_fit.nuisances.outcome_model_for(training), training.seed)
    fitter = ArmFitter(model, pooled=False, k=k, arms=timeline.arms)
    with located(ignore=(FewEventsWarning,)):
        fitter.fit_durations(cross_fit.imputations[0][k].features, timeline, unrestricted=True)
