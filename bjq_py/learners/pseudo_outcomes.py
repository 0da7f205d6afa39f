"""What each patient's stage is worth, given what follows it (docs/methods.md, equation 9)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bjq_py._arrays import Bools, Floats
from bjq_py.checks.messages import counted, warn
from bjq_py.learners.arm_models import ArmFitter, ArmModels
from bjq_py.learners.completion import Bins, Outlook
from bjq_py.models.base import LEAST_EVENTS
from bjq_py.survival.censored import smallest_time
from bjq_py.survival.censoring import CensoringHazard, censoring_hazard
from bjq_py.trial.objectives import Objective
from bjq_py.trial.timeline import StageTimeline
from bjq_py.trial.trial import Trial

# Where fewer than one patient in this many is still followed, the models take over.
_LARGEST_WEIGHT = 10.0


class Rewards:
    """The rewards of patients who began a stage before the horizon, each from their ``origin``.

    A reward is ``known`` if the stage ``ended`` before the horizon or the patient outlived it.
    """

    def __init__(
        self, objective: Objective, stage: StageTimeline, origin: Floats, least_time: float = 0.0
    ) -> None:
        self.objective, self.stage, self._origin = objective, stage, origin
        horizon = objective._horizon
        self._elapsed, self._window = stage.start - origin, horizon - origin
        self._outlived = (stage.end > horizon) | ((stage.end == horizon) & ~stage.died)
        self.best = objective._bounds(self._window, self._elapsed)[1]
        self.least_time = least_time or smallest_time(self._elapsed + stage.duration)
        self.ended = stage.ended & ~self._outlived
        self.known = stage.ended | self._outlived
        self.followed_to = np.minimum(stage.end, horizon)

    @classmethod
    def total(cls, objective: Objective, trial: Trial, k: int) -> "Rewards":
        """Rewards from the first decision, for those who reached stage k (from 0)."""
        stage = trial._timelines[k]
        return cls(objective, stage, np.zeros(len(stage.rows)), smallest_time(trial._time))

    def take(self, which: Bools) -> "Rewards":
        """Select patients."""
        return Rewards(self.objective, self.stage.take(which), self._origin[which], self.least_time)

    def of_event(self, duration: Floats) -> Floats:
        """The reward of an event after this much time in the stage."""
        reward = self.objective._reward(self._elapsed + duration, self._window)
        floor = self.objective._reward(np.full(len(reward), self.least_time), self._window)
        return np.where(reward == -np.inf, floor, reward)

    def seen(self, continuation: Floats | float) -> Floats:
        """The rewards where known. ``continuation`` is that of reaching the next decision."""
        stage = self.stage
        at_event = self.of_event(stage.duration) + self.objective._gain_of_cause(stage.cause)
        reward = np.where(stage.moved_on, continuation, at_event)
        return np.where(self._outlived, self.best, reward)

    def report_zeros(self, place: str) -> None:
        """Warn of events at time 0, if the objective takes logarithms."""
        reward = self.objective._reward(self._elapsed + self.stage.duration, self._window)
        if zeros := int((self.stage.died & (reward == -np.inf)).sum()):
            warn(
                f"{place}: The time is 0 in {counted(zeros, 'row')}. In a geometric mean it "
                f"counts as {self.least_time:.4g}, half the least positive time."
            )

    def censoring(self) -> CensoringHazard:
        """Estimate censoring before the horizon, by time since the first decision."""
        return censoring_hazard(self.stage.start, self.followed_to, ~self.known)

    def weight(self, hazard: CensoringHazard, most: float) -> Callable[[float], Floats]:
        """The censoring weights that ``Outlook.complete`` takes."""
        start, at_end = self.stage.start, hazard.before(self.followed_to)
        at_start = hazard.before(start)

        def weight(time: float) -> Floats:
            spent = np.minimum(hazard.before(start + time), at_end) - at_start
            return np.minimum(np.exp(spent), most)

        return weight


def whole_rewards(objective: Objective, trial: Trial) -> tuple[Rewards, Floats]:
    """The whole follow-up as if it were one stage, and each patient's reward where it is known."""
    reward = np.full(len(trial), np.nan)
    for k, timeline in reversed(list(enumerate(trial._timelines))):
        reward[timeline.rows] = Rewards.total(objective, trial, k).seen(reward[timeline.rows])
    whole = replace(
        trial._timelines[0], end=trial._time, duration=trial._time, cause=trial._cause,
        moved_on=np.zeros(len(trial), dtype=bool),
    )  # fmt: skip
    return Rewards(objective, whole, whole.start), reward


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

    def outlook(self, rewards: Rewards, X: Floats, arm: int) -> Outlook:
        """What these patients can expect on one arm."""

        def outcome_at(duration: Floats) -> Floats:
            reward = rewards.of_event(duration)
            if self.gains is None:
                return reward
            added = self.gains.means(np.column_stack([X, duration]), arm)
            return np.clip(reward + added, reward + rewards.objective._worst_gain, rewards.best)

        window = rewards.objective._horizon - rewards.stage.start
        lifetimes = self.durations.lifetimes(X, arm)
        return Outlook.of(self.bins, lifetimes, window, rewards.best, outcome_at)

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
