"""What each patient's stage is worth if the best arms follow (docs/methods.md, equation 9)."""

from functools import partial

import numpy as np
import pandas as pd

from bjq_py._arrays import Bools, Floats
from bjq_py.checks.messages import counted, warn
from bjq_py.learners.arm_models import ArmFitter, ArmModels
from bjq_py.learners.completion import Outlook, complete
from bjq_py.survival.censored import smallest_time
from bjq_py.trial.objectives import Objective
from bjq_py.trial.timeline import StageTimeline


class PseudoOutcomes:
    """Rewards from each patient's ``origin``, which are ``seen`` only where they are ``known``.

    ``continuation`` is the reward of those who reached the next decision.
    """

    def __init__(
        self, objective: Objective, stage: StageTimeline, origin: Floats, continuation: Floats
    ) -> None:
        self._objective, self._stage, horizon = objective, stage, objective._horizon
        self._elapsed, self._window = stage.start - origin, horizon - origin
        self._outlived = (stage.end > horizon) | ((stage.end == horizon) & ~stage.died)
        self._best = objective._bounds(self._window, self._elapsed)[1]
        self._least_time = smallest_time(self._elapsed + stage.duration)
        self.known = stage.ended | self._outlived
        self.seen = np.where(stage.moved_on, continuation, self._reward(stage.duration))
        self.seen[self._outlived] = self._best[self._outlived]

    def report_zeros(self, place: str) -> None:
        """Warn of events at time 0, if the objective takes logarithms."""
        reward = self._objective._reward(self._elapsed + self._stage.duration, self._window)
        if zeros := int((self._stage.died & (reward == -np.inf)).sum()):
            warn(
                f"{place}: The time is 0 in {counted(zeros, 'row')}. In a geometric mean it "
                f"counts as {self._least_time:.4g}, half the least positive time."
            )

    def ending_after(self, durations: Floats) -> Floats:
        """Give each censored patient the event at the end of an imputed stage."""
        return np.where(self.known, self.seen, self._reward(durations))

    def corrected(self, features: pd.DataFrame, durations: ArmModels, fitter: ArmFitter) -> Floats:
        """Credit censored patients with the later stages that they might have reached."""
        stage, horizon = self._stage, self._objective._horizon
        # What the later stages added, given when this one ended. Censoring does not distort it.
        ended = stage.ended & ~self._outlived
        with_duration = features.assign(**{"(stage duration)": stage.duration})
        gain = self.seen - self._reward(stage.duration)
        gains = fitter.fit_means(with_duration[ended], stage.arm[ended], gain[ended])

        completed = np.empty(len(self.seen))
        for arm in range(len(stage.arms)):
            rows = stage.arm == arm
            X, start = features.to_numpy()[rows], stage.start[rows]
            outcome_at = partial(self._outcome_at, gains, arm, X, rows)
            outlook = Outlook(
                durations.lifetimes(X, arm), horizon - start, self._best[rows], outcome_at
            )
            end = np.minimum(stage.end[rows], horizon)
            completed[rows] = complete(
                self.seen[rows], self.known[rows], start, end, outlook, stage.duration[ended]
            )
        return completed

    def _outcome_at(
        self, gains: ArmModels, arm: int, X: Floats, rows: Bools, duration: Floats
    ) -> Floats:
        added = np.maximum(gains.means(np.column_stack([X, duration]), arm), 0)
        return np.minimum(self._reward(duration, rows) + added, self._best[rows])

    def _reward(self, duration: Floats, rows: Bools | slice = slice(None)) -> Floats:
        """The reward of an event after this much time in the stage."""
        time, window = self._elapsed[rows] + duration, self._window[rows]
        reward = self._objective._reward(time, window)
        floor = self._objective._reward(np.full(len(time), self._least_time), window)
        return np.where(reward == -np.inf, floor, reward)
