"""Every patient's doubly robust score for every arm, from models that never saw them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.messages import collecting, located, warn_once_each
from bjq_py.checks.settings import check_choice
from bjq_py.nuisance.scores import ArmScores, FoldStage, Nuisances, ContinuationValue
from bjq_py.exceptions import FewEventsWarning
from bjq_py.nuisance.arm_models import ArmFitter
from bjq_py.nuisance.follow_up import CENSORING_MODELS
from bjq_py.models.buckley_james import BuckleyJames
from bjq_py.trial.folds import split
from bjq_py.trial.history import Patients
from bjq_py.trial.support import check_events, require_times
from bjq_py.trial.trial import Trial

_FOLDS = 4
# A choice suffers more from noise than from a little bias, so the outcome model takes over early.
_LARGEST_WEIGHT = 4.0


class CrossFit:
    """Scores the stages from the last to the first, given what was decided at later ones.

    The learner gives the ``objective_``, the ``propensity`` and the ``censoring``.
    """

    def __init__(self, learner: Any, trial: Trial, patients: Sequence[Patients], seed: int) -> None:
        require_times(objective := learner.objective_)
        check_choice("censoring", learner.censoring, CENSORING_MODELS)
        model = BuckleyJames(random_state=seed)
        nuisances = Nuisances(
            objective, model, learner.propensity, learner.censoring, seed, _LARGEST_WEIGHT
        )
        self._trial, self._patients = trial, patients
        self._leads_add_up = getattr(objective, "carries_exactly", True)
        self.parts: list[Trial] = []
        self.folds: list[list[FoldStage]] = []
        self._decided: dict[int, tuple[list[Floats], bool]] = {}
        warned = []
        for training, _ in split(trial, _FOLDS, seed):
            self.parts.append(trial.take(training))
            with located("With a quarter of the patients held out"), collecting() as collected:
                check_events(self.parts[-1], quiet=True)
                self.folds.append(
                    [FoldStage(trial, k, training, nuisances) for k in range(len(patients))]
                )
            warned.append(collected)
        warn_once_each(warned, "inner fold")
        if objective.cutoff == np.inf:
            # Only for its warning, if the mean rests on the end of follow-up.
            fitter = ArmFitter(model, False, len(patients) - 1, trial.timelines[-1].arms)
            with located(ignore=(FewEventsWarning,)):
                fitter.fit_durations(patients[-1].features, trial.timelines[-1], unrestricted=True)

    def decide(self, k: int, values: list[Floats], are_leads: bool = False) -> None:
        """Give stage k (from 0) the arms with the highest of each fold's values.

        If those estimate the arms' leads, a patient who got another arm is credited with the
        difference. That is steadier than dropping them and weighting the rest.
        """
        self._decided[k] = values, are_leads and self._leads_add_up

    def scores(self, k: int) -> tuple[Floats, Bools]:
        """Scores from decision k (from 0) on, NaN for closed arms, and whose are to be used."""
        timeline, available = self._trial.timelines[k], self._patients[k].available
        scores = np.empty(available.shape)
        for fold, stages in enumerate(self.folds):
            onward = None
            for j in range(len(stages) - 1, k, -1):
                onward = self._follow(fold, j, stages[j].scores(onward, origin=k))
            held_out = stages[k].held_out
            scores[held_out] = stages[k].by_arm(stages[k].scores(onward, origin=k))[held_out]
        # A fold may lack the only patients who show an arm to be open.
        complete = (np.isnan(scores) != available).all(axis=1)
        return scores, complete & self.folds[0][k].in_time & (timeline.arm >= 0)

    def _follow(self, fold: int, k: int, scores: ArmScores) -> ContinuationValue:
        stage, timeline = self.folds[fold][k], self._trial.timelines[k]
        values, are_leads = self._decided[k][0][fold], self._decided[k][1]
        choice = best_open(values, stage.patients)
        onward = stage.follow(scores, choice)
        if not are_leads:
            return onward
        rows, score = np.arange(len(choice)), stage.follow(scores, None).score
        own = np.where(timeline.arm >= 0, values[rows, timeline.arm], 0.0)
        score[timeline.rows] += stage.in_time * (values[rows, choice] - own)
        return replace(onward, score=score)


def best_open(values: Floats, patients: Patients) -> Ints:
    """Each patient's open arm with the highest value."""
    return np.where(patients.available, values, -np.inf).argmax(axis=1)


def by_open_arms(available: Bools) -> Iterator[tuple[Bools, Bools]]:
    """Each set of open arms, and which patients have it."""
    unseen = np.ones(len(available), dtype=bool)
    found = []
    while unseen.any():
        is_open = available[unseen.argmax()]
        found.append((is_open, (available == is_open).all(axis=1)))
        unseen &= ~found[-1][1]
    return iter(sorted(found, key=lambda each: tuple(~each[0])))
