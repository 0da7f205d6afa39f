"""What each patient's stage is worth, given what follows it (docs/methods.md, equation 9)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats
from bjq_py.checks.messages import counted, warn
from bjq_py.nuisance.arm_models import ArmFitter, ArmModels
from bjq_py.nuisance.completion import Bins, ConditionalMeans
from bjq_py.models.base import LEAST_EVENTS
from bjq_py.survival.censored import smallest_time
from bjq_py.survival.censoring import CensoringHazard, censoring_hazard
from bjq_py.trial.objectives import Objective
from bjq_py.trial.timeline import StageTimeline
from bjq_py.trial.trial import Trial

# Where fewer than one patient in this many is still followed, the models take over.
_LARGEST_WEIGHT = 10.0


class Rewards:
    """The rewards of patients who began stage k (from 0) before the horizon.

    ``accrued`` is the time that counts already at that start. A reward is ``known`` if the stage
    ``ended`` before the horizon, or the patient outlived that and so earned ``outliving``.
    """

    def __init__(
        self,
        objective: Objective,
        k: int,
        stage: StageTimeline,
        accrued: Floats,
        least_time: float = 0.0,
    ) -> None:
        self.objective, self.stage, self._k, self._accrued = objective, stage, k, accrued
        horizon, self._time_weight = objective.cutoff, objective.time_weights(k, stage.arms)[stage.arm]
        # It is empty for a patient whose time counts from a decision after the horizon.
        self._window = np.maximum(accrued + self._time_weight * (horizon - stage.start), 0.0)
        self._outlived = (stage.end > horizon) | ((stage.end == horizon) & ~stage.died)
        self.outliving = objective.bounds(self._window, accrued)[1]
        self.greatest = objective.bounds(
            np.maximum(accrued + horizon - stage.start, 0.0), accrued
        )[1]
        self.least_time = least_time or smallest_time(accrued + stage.duration)
        self.ended = stage.ended & ~self._outlived
        self.known = stage.ended | self._outlived
        self.followed_to = np.minimum(stage.end, horizon)

    @classmethod
    def total(cls, objective: Objective, trial: Trial, k: int, origin: int = 0) -> "Rewards":
        """Rewards from the decision ``origin`` on, for those who reached stage k (both from 0)."""
        discount, stage = np.zeros(len(trial)), trial.timelines[k]
        discount[trial.timelines[origin].rows] = trial.timelines[origin].start
        for j, earlier in list(enumerate(trial.timelines))[origin:k]:
            time_weights = objective.time_weights(j, earlier.arms)[earlier.arm]
            discount[earlier.rows] += (1 - time_weights) * earlier.duration
        return cls(
            objective, k, stage, stage.start - discount[stage.rows], smallest_time(trial.follow_up.end)
        )

    def take(self, which: Bools) -> "Rewards":
        """Select patients."""
        stage, accrued = self.stage.take(which), self._accrued[which]
        return Rewards(self.objective, self._k, stage, accrued, self.least_time)

    def on_arm(self, arm: int) -> "Rewards":
        """The same as if everyone got one arm."""
        stage = replace(self.stage, arm=np.full(len(self.known), arm))
        return Rewards(self.objective, self._k, stage, self._accrued, self.least_time)

    def of_event(self, duration: Floats) -> Floats:
        """The reward of an event after this much time in the stage."""
        reward = self.objective.reward_in(self._accrued + self._time_weight * duration, self._window)
        floor = self.objective.reward_in(np.full(len(reward), self.least_time), self._window)
        return np.where(reward == -np.inf, floor, reward)

    def seen(self, continuation: Floats | float) -> Floats:
        """The rewards where known. ``continuation`` is that of reaching the next decision."""
        stage = self.stage
        at_event = self.of_event(stage.duration) + self.objective.gain_of_cause(stage.cause)
        reward = np.where(stage.moved_on, continuation, at_event)
        return np.where(self._outlived, self.outliving, reward)

    def report_zeros(self, place: str) -> None:
        """Warn of events at time 0, if the objective takes logarithms."""
        reward = self.objective.reward_in(self._accrued + self.stage.duration, self._window)
        if zeros := int((self.stage.died & (reward == -np.inf)).sum()):
            warn(
                f"{place}: The time is 0 in {counted(zeros, 'row')}. In a geometric mean it "
                f"counts as {self.least_time:.4g}, half the least positive time."
            )

    def censoring(self) -> CensoringHazard:
        """Estimate censoring before the horizon, by time since the first decision."""
        return censoring_hazard(self.stage.start, self.followed_to, ~self.known)

    def weight(self, hazard: CensoringHazard, most: float) -> Callable[[float], Floats]:
        """The censoring weights that ``ConditionalMeans.complete`` takes."""
        start, at_end = self.stage.start, hazard.before(self.followed_to)
        at_start = hazard.before(start)

        def weight(time: float) -> Floats:
            spent = np.minimum(hazard.before(start + time), at_end) - at_start
            return np.minimum(np.exp(spent), most)

        return weight


def whole_follow_up(objective: Objective, trial: Trial) -> Rewards:
    """The whole follow-up as if it were one stage, for its censoring."""
    whole = replace(
        trial.timelines[0], end=trial.follow_up.end, duration=trial.follow_up.end, cause=trial.follow_up.cause,
        moved_on=np.zeros(len(trial), dtype=bool),
    )  # fmt: skip
    return Rewards(objective, 0, whole, whole.start)


def total_rewards(objective: Objective, trial: Trial) -> Floats:
    """Each patient's reward over all the stages, where it is known."""
    reward = np.full(len(trial), np.nan)
    for k, timeline in reversed(list(enumerate(trial.timelines))):
        reward[timeline.rows] = Rewards.total(objective, trial, k).seen(reward[timeline.rows])
    return reward


@dataclass(frozen=True)
class StageModel:
    """When a stage ends, and how much more than an event at that moment its end is worth."""

    durations: ArmModels
    gains: ArmModels | None
    bins: Bins

    @classmethod
    def fit(
        cls,
        rewards: Rewards,
        seen: Floats,
        features: pd.DataFrame,
        durations: ArmModels,
        fitter: ArmFitter,
    ) -> "StageModel":
        """Regress the gain on the history and the duration. Censoring does not distort it."""
        stage, ended = rewards.stage, rewards.ended
        gain, gains = (seen - rewards.of_event(stage.duration))[ended], None
        if len(gain) >= LEAST_EVENTS and gain.any():
            with_duration = features.assign(**{"(stage duration)": stage.duration})
            gains = fitter.fit_means(with_duration[ended], stage.arm[ended], gain)
        return cls(durations, gains, Bins.of(stage.duration[ended]))

    def outlook(self, rewards: Rewards, X: Floats, arm: int) -> ConditionalMeans:
        """What these patients can expect on one arm."""
        rewards = rewards.on_arm(arm)

        def outcome_at(duration: Floats) -> Floats:
            reward = rewards.of_event(duration)
            if self.gains is None:
                return reward
            added = self.gains.means(np.column_stack([X, duration]), arm)
            return np.clip(reward + added, reward + rewards.objective.worst_gain, rewards.greatest)

        window = rewards.objective.cutoff - rewards.stage.start
        lifetimes = self.durations.lifetimes(X, arm)
        return ConditionalMeans.of(self.bins, lifetimes, window, rewards.outliving, outcome_at)

    def complete(self, rewards: Rewards, seen: Floats, X: Floats) -> Floats:
        """Doubly robust outcomes, with each arm's own Kaplan-Meier weights."""
        completed = seen.copy()
        for arm in np.unique(rewards.stage.arm[~rewards.known]).tolist():
            rows = rewards.stage.arm == arm
            own = rewards.take(rows)
            weight = own.weight(own.censoring(), _LARGEST_WEIGHT)
            outlook = self.outlook(own, X[rows], arm)
            completed[rows] = outlook.complete(seen[rows], own.known, own.stage.duration, weight)
        return completed
