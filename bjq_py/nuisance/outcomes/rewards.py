"""What each patient's stage is worth, as far as it was seen."""

from dataclasses import replace

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.messages import counted
from bjq_py.checks.warning import warn
from bjq_py.survival.censored import smallest_time
from bjq_py.survival.lifetimes import Lifetimes
from bjq_py.trial.follow_up.timeline import StageTimeline
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.trial import Trial


class Rewards:
    """The rewards of patients who began stage k before the horizon.

    ``accrued`` is the time that counts already at that start. A reward is ``known`` if the stage
    ``ended`` before the horizon, or the patient outlived that and so earned ``outliving``.
    """

    def __init__(
        self,
        objective: Objective,
        k: int,
        timeline: StageTimeline,
        accrued: Floats,
        least_time: float = 0.0,
    ) -> None:
        self.objective, self.timeline, self.k, self._accrued = objective, timeline, k, accrued
        horizon, self._time_weight = (
            objective.cutoff,
            objective.time_weights(k, timeline.arms)[timeline.arm],
        )
        # It is empty for a patient whose time counts from a decision after the horizon.
        self._window = np.maximum(accrued + self._time_weight * (horizon - timeline.start), 0.0)
        self._outlived = (timeline.end > horizon) | ((timeline.end == horizon) & ~timeline.died)
        self.outliving = objective.bounds(self._window, accrued)[1]
        self.greatest = objective.bounds(
            np.maximum(accrued + horizon - timeline.start, 0.0), accrued
        )[1]
        self.least_time = least_time or smallest_time(accrued + timeline.duration)
        self.ended = timeline.ended & ~self._outlived
        self.known = timeline.ended | self._outlived
        self.followed_to = np.minimum(timeline.end, horizon)
        self.followed_for = np.minimum(timeline.duration, horizon - timeline.start)

    @classmethod
    def total(cls, objective: Objective, trial: Trial, k: int, origin: int = 0) -> "Rewards":
        """Rewards from the decision ``origin`` on, for those who reached stage k."""
        discount, timeline = np.zeros(len(trial)), trial.timelines[k]
        discount[trial.timelines[origin].rows] = trial.timelines[origin].start
        for j, earlier in list(enumerate(trial.timelines))[origin:k]:
            time_weights = objective.time_weights(j, earlier.arms)[earlier.arm]
            discount[earlier.rows] += (1 - time_weights) * earlier.duration
        return cls(
            objective,
            k,
            timeline,
            timeline.start - discount[timeline.rows],
            smallest_time(trial.follow_up.end),
        )

    @classmethod
    def whole(cls, objective: Objective, trial: Trial, by_first_arm: bool = False) -> "Rewards":
        """The whole follow-up as one stage, with everyone or each first arm as one sequence."""
        whole = trial.follow_up
        rewards = cls(objective, 0, whole, whole.start)
        rewards.timeline = replace(
            whole, arm=whole.arm * by_first_arm, sequence=whole.arm * by_first_arm
        )
        return rewards

    def take(self, which: Bools | Ints) -> "Rewards":
        """Select patients."""
        if which.dtype == bool and which.all():
            return self
        timeline, accrued = self.timeline.take(which), self._accrued[which]
        return Rewards(self.objective, self.k, timeline, accrued, self.least_time)

    def on_arm(self, arm: int) -> "Rewards":
        """The same as if everyone got one arm."""
        timeline = replace(self.timeline, arm=np.full(len(self.known), arm))
        return Rewards(self.objective, self.k, timeline, self._accrued, self.least_time)

    def of_event(self, duration: Floats) -> Floats:
        """The reward of an event after this much time in the stage."""
        reward = self.objective.reward_in(
            self._accrued + self._time_weight * duration, self._window
        )
        floor = self.objective.reward_in(np.full(len(reward), self.least_time), self._window)
        return np.where(reward == -np.inf, floor, reward)

    def observed(self, continuation: Floats | float) -> Floats:
        """The rewards where known. ``continuation`` is that of reaching the next decision."""
        timeline = self.timeline
        at_event = self.of_event(timeline.duration) + self.objective.gain_of_cause(timeline.cause)
        reward = np.where(timeline.moved_on, continuation, at_event)
        return np.where(self._outlived, self.outliving, reward)

    def report_zeros(self) -> None:
        """Warn of events at time 0, if the objective takes logarithms."""
        reward = self.objective.reward_in(self._accrued + self.timeline.duration, self._window)
        if zeros := int((self.timeline.died & (reward == -np.inf)).sum()):
            warn(
                f"The time is 0 in {counted(zeros, 'row')}. In a geometric mean it "
                f"counts as {self.least_time:.4g}, half the least positive time.",
                kind="zero time",
                size=zeros,
                k=self.k,
            )

    def expected(self, lifetimes: Lifetimes, given_survival: bool) -> Floats:
        """The mean reward if the stage ends in the event, from its start or from the censoring."""
        window = self._accrued + self.objective.cutoff - self.timeline.start
        if not given_survival:
            return self._time_weight * self.objective.expected(lifetimes, window, self._accrued)
        survived = np.maximum(self.timeline.duration, self.least_time * (self._accrued == 0))
        mean = self.objective.expected_beyond(lifetimes, window, self._accrued, survived)
        return self._time_weight * mean


def total_rewards(objective: Objective, trial: Trial, origin: int = 0) -> Floats:
    """Each patient's reward from the decision ``origin`` on, where it is known."""
    reward = np.full(len(trial), np.nan)
    for k, timeline in reversed(list(enumerate(trial.timelines))[origin:]):
        rewards = Rewards.total(objective, trial, k, origin)
        reward[timeline.rows] = rewards.observed(reward[timeline.rows])
    return reward
