"""Every patient's doubly robust score for every arm, from models that never saw them."""

from collections.abc import Sequence
from copy import copy

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.warning import collecting, located, warn_once_each
from bjq_py.exceptions import FewEventsWarning
from bjq_py.nuisance.arm_models import ArmFitter
from bjq_py.nuisance.incomplete import needs_outcomes_to_impute
from bjq_py.nuisance.regret import Evidence, best_arms, regret
from bjq_py.nuisance.scores import (
    ContinuationValue,
    FoldStage,
    Nuisances,
    StageOutcomes,
    fit_stages,
)
from bjq_py.trial.follow_up.support import check_events, require_times
from bjq_py.trial.sampling.folds import split
from bjq_py.trial.training import Training
from bjq_py.trial.trial import Trial

_FOLDS = 4
_ENOUGH_PATIENTS, _LEAST_ENDS_KEPT = 50_000, 2000


class CrossFit:
    """Scores the stages from the last to the first, given what was decided at later ones.

    ``folds`` has each fold's stages, and ``rows`` the patients that each fold learns from.
    """

    def __init__(self, training: Training, nuisances: Nuisances) -> None:
        require_times(objective := training.objective)
        trial, self._training = training.trial, training
        confounded = needs_outcomes_to_impute(training, nuisances)
        patients = training.patients if confounded else training.outcome_blind
        self.rows: list[Ints] = [rows for rows, _ in split(trial, _FOLDS, training.seed)]
        self.folds: list[list[FoldStage]] = []
        self._decided: dict[int, tuple[Sequence[Floats], Evidence, Sequence[Floats] | None]] = {}
        warned, enough = [], enough_patients(trial, training.seed)
        for rows in self.rows:
            with located("With a quarter of the patients held out"), collecting() as collected:
                check_events(trial.take(rows), quiet=True)
                self.folds.append(fit_stages(training, patients, rows, nuisances, enough))
            warned.append(collected)
        warn_once_each(warned, "inner fold")
        if objective.cutoff == np.inf:
            # Only for its warning, if the mean rests on the end of follow-up.
            fitter = ArmFitter(nuisances.model, False, len(patients) - 1, trial.timelines[-1].arms)
            with located(ignore=(FewEventsWarning,)):
                fitter.fit_durations(patients[-1].features, trial.timelines[-1], unrestricted=True)

    def decide(
        self,
        k: int,
        values: Sequence[Floats],
        scores: Floats,
        contrasts: Sequence[Floats] | None = None,
    ) -> Evidence:
        """Give stage k the arms with the highest of each fold's values.

        They replace the arms given only as far as the held-out ``scores`` show a gain. Given
        each fold's estimated ``contrasts``, a patient who got another arm is credited with the
        regret. That is steadier than dropping them and weighting the rest. All three are net of
        the stage's costs.
        """
        patients, gains = self._training.patients[k], np.empty(len(scores))
        for stages, own in zip(self.folds, values, strict=True):
            out = stages[k].held_out
            best = best_arms(patients.choose(own)[0][out])
            gains[out] = scores[out].mean(axis=1, where=best) - np.nanmean(scores[out], axis=1)
        used, sample = self._used(k), self._training.trial.timelines[k].sample
        evidence = Evidence.of(gains[used], patients.available[used], sample.take(used))
        carried = contrasts if self._training.objective.carries_exactly else None
        self._decided[k] = values, evidence, carried
        return evidence

    def scores(self, k: int) -> tuple[Floats, Bools]:
        """Scores from decision k on, NaN for closed arms, and whose are to be used."""
        scores = np.empty(self._training.patients[k].available.shape)
        for fold, stages in enumerate(self.folds):
            later = None
            for j in range(len(stages) - 1, k, -1):
                later = self._follow(fold, j, stages[j].outcomes(later, origin=k))
            held_out, outcomes = stages[k].held_out, stages[k].outcomes(later, k, for_all=False)
            scores[held_out] = stages[k].scores(outcomes)[held_out]
        return scores, self._used(k)

    def overlap(self, k: int) -> Floats:
        """Each patient's overlap weight at stage k, from held-out chances."""
        return np.sum([stages[k].overlap * stages[k].held_out for stages in self.folds], axis=0)

    def capped_at(self, cap: float) -> "CrossFit":
        """The same models and decisions, with another cap on the censoring weights."""
        other = copy(self)
        other.folds = [[stage.capped_at(cap) for stage in stages] for stages in self.folds]
        return other

    def _used(self, k: int) -> Bools:
        return self.folds[0][k].before_horizon & (self._training.trial.timelines[k].arm >= 0)

    def _follow(self, fold: int, k: int, outcomes: StageOutcomes) -> ContinuationValue:
        stage, timeline = self.folds[fold][k], self._training.trial.timelines[k]
        by_fold, evidence, contrasts = self._decided[k]
        patients, credit = self._training.patients[k], np.zeros(len(self._training.trial))
        choice = patients.choose(by_fold[fold])[1]
        credit[timeline.rows] = evidence.credit_for(patients.available)
        given, chosen = stage.follow(outcomes, None), stage.follow(outcomes, choice)
        gain = chosen.score - given.score
        if contrasts is not None:
            values = patients.choose(contrasts[fold])[0]
            gain[timeline.rows] = stage.before_horizon * regret(values, choice, timeline.arm)
        expected = given.expected + credit * (chosen.expected - given.expected)
        return ContinuationValue(expected, given.score + credit * gain, given.weight)


def enough_patients(trial: Trial, seed: int) -> Bools:
    """Everyone, or of a very large trial a random share that leaves every arm many events.

    More would hardly steady the scores, and the weights alone keep those unbiased.
    """
    ends = [
        np.bincount(each.arm[each.durations().exact & (each.arm >= 0)], minlength=len(each.arms))
        for each in trial.timelines
    ]
    share = max(_ENOUGH_PATIENTS / len(trial), _LEAST_ENDS_KEPT / max(min(map(min, ends)), 1))
    patient = trial.sample.patient
    if share >= 1:
        return np.ones(len(patient), dtype=bool)
    return np.random.default_rng([seed, 1]).random(patient.max() + 1)[patient] < share
