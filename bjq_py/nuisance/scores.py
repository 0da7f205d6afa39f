"""Doubly robust scores of held-out patients (docs/methods.md, equation 11)."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.messages import located
from bjq_py.exceptions import DataWarning
from bjq_py.nuisance.arm_models import ArmFitter
from bjq_py.nuisance.follow_up import censoring_weight
from bjq_py.nuisance.propensity import LEAST_CHANCE, arm_chances, treated_chance
from bjq_py.nuisance.pseudo_outcomes import Rewards, StageModel
from bjq_py.models.base import OutcomeModel
from bjq_py.trial.history import Patients, learn_history
from bjq_py.trial.objectives import Objective
from bjq_py.trial.support import arm_place
from bjq_py.trial.trial import Trial


@dataclass(frozen=True)
class Nuisances:
    """How the models behind the scores are to be fitted."""

    objective: Objective
    model: OutcomeModel
    propensity: Any
    censoring: str
    seed: int
    largest_weight: float = 1 / LEAST_CHANCE


@dataclass(frozen=True)
class ContinuationValue:
    """What each patient of the trial is worth from some decision on, under some policy.

    ``expected`` is the models' guess. ``score`` corrects it by what was seen, and ``weight`` is
    how much the patient's own outcome counts in that. Those two hold for held-out patients.
    """

    expected: Floats
    score: Floats
    weight: Floats


@dataclass(frozen=True)
class ArmScores:
    """The same for each arm, for those who reached a stage.

    ``residual`` is how far the outcome was above the guess for the arm received.
    """

    expected: Floats
    residual: Floats
    weight: Floats


class FoldStage:
    """One stage's models, fitted on training patients and applied to all who reached it."""

    def __init__(self, trial: Trial, k: int, training: Ints, nuisances: Nuisances) -> None:
        self._timeline, self._n = trial.timelines[k], len(trial)
        timeline, part = self._timeline, trial.take(training)
        self.held_out: Bools = ~np.isin(timeline.rows, training)
        # The learner, or the caller, reports what is amiss with the covariates.
        with located(f"Stage {k + 1}", ignore=(DataWarning,)):
            history, learned_from = learn_history(part, k, nuisances.seed)
            read = history.read(trial.patients_at(k), report=False)
        features = read.features.copy()
        features.iloc[~self.held_out] = learned_from.features.to_numpy()
        self.patients: Patients = replace(read, features=features)
        self.chances = arm_chances(
            nuisances.propensity, trial, k, self.patients, ~self.held_out, nuisances.seed
        )

        self._fitter = ArmFitter(nuisances.model, False, k, timeline.arms)
        with located(ignore=(Warning,)):
            self._durations = self._fitter.fit_durations(learned_from.features, part.timelines[k])[
                0
            ]
        # After the horizon, neither the arm nor the follow-up matters.
        self.in_time = timeline.start < nuisances.objective.cutoff
        self._treated_chance = treated_chance(trial, k, ~self.held_out & self.in_time)
        self._rewards_from = partial(Rewards.total, nuisances.objective, trial, k)
        rewards = self._rewards_from(0).take(self.in_time)
        self._features, self._tested = features[self.in_time], self.held_out[self.in_time]
        self._weights, self._follow_up_weight = [], np.ones(len(timeline.rows))
        for arm, label in enumerate(timeline.arms):
            own = rewards.stage.arm == arm
            with located(arm_place(k, label)):
                weight = censoring_weight(
                    nuisances.censoring, rewards, self._features,
                    own & ~self._tested, own & self._tested, most=nuisances.largest_weight,
                )  # fmt: skip
            self._weights.append(weight)
            self._follow_up_weight[np.flatnonzero(self.in_time)[own & self._tested]] = weight(
                np.inf
            )

    def scores(self, later: ContinuationValue | None, origin: int = 0) -> ArmScores:
        """Score every arm from the decision ``origin`` (from 0) on, given what follows."""
        rewards = self._rewards_from(origin).take(self.in_time)
        stage, X = rewards.stage, self._features.to_numpy()
        none = np.full(self._n, np.nan)
        later = later or ContinuationValue(none, none, none)
        fit_on = ~self._tested & (stage.arm >= 0)
        guess, seen = (rewards.seen(each[stage.rows]) for each in (later.expected, later.score))
        with located(ignore=(Warning,)):
            model = StageModel.fit(
                rewards.take(fit_on), guess[fit_on], self._features[fit_on], self._durations,
                self._fitter,
            )  # fmt: skip

        result = ArmScores(np.zeros(self.chances.shape), *np.zeros((2, len(self.in_time))))
        position = np.flatnonzero(self.in_time)
        for arm, weight in enumerate(self._weights):
            outlook = model.outlook(rewards, X, arm)
            own = self._tested & (stage.arm == arm)
            completed = outlook.take(own).complete(
                seen[own], rewards.known[own], stage.duration[own], weight
            )
            result.expected[position, arm] = outlook.at_start
            result.residual[position[own]] = completed - outlook.at_start[own]
        onward = np.where(stage.moved_on & rewards.ended, later.weight[stage.rows], rewards.known)
        result.weight[position] = self._follow_up_weight[position] * onward
        return result

    def smallest_chances(self) -> tuple[float, float]:
        """Over held-out patients: that of an open arm, and that of being followed to the end."""
        rows, followed = self.held_out & self.in_time, self._treated_chance / self._follow_up_weight
        return float(np.nanmin(self.chances[rows], initial=1.0)), followed[rows].min(initial=1.0)

    def by_arm(self, scores: ArmScores) -> Floats:
        """Each held-out patient's score for each arm, or NaN for a closed arm."""
        received = self._timeline.arm[:, None] == np.arange(self.chances.shape[1])
        corrected = scores.expected + received * (self._inverse_chance * scores.residual)[:, None]
        return np.where(self.patients.available, corrected, np.nan)

    def follow(self, scores: ArmScores, choice: Ints | None) -> ContinuationValue:
        """Take the chosen arms, or with None those that the patients received."""
        arm, rows = self._timeline.arm, np.arange(len(self.in_time))
        if choice is None:
            usual = np.nan_to_num(self.chances) + 1e-12 * self.patients.available
            expected = (usual * scores.expected).sum(axis=1) / usual.sum(axis=1)
            residual = scores.residual + scores.expected[rows, arm] - expected
            share = (arm >= 0) / self._treated_chance
        else:
            expected, residual = scores.expected[rows, choice], scores.residual
            share = (arm == choice) * self._inverse_chance
        onward = np.full((3, self._n), np.nan)
        onward[:, self._timeline.rows] = (
            expected,
            expected + share * residual,
            share * scores.weight,
        )
        return ContinuationValue(*onward)

    @property
    def _inverse_chance(self) -> Floats:
        arm = self._timeline.arm
        chance = self.chances[np.arange(len(arm)), arm] * self._treated_chance
        # An arm that no such training patient got is closed, so no policy asks for it.
        return np.where((arm >= 0) & (chance > 0), 1 / chance, 0.0)
