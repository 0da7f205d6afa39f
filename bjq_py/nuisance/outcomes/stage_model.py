"""What a patient who is still in a stage can expect (docs/methods.md, equation 10).

A patient censored during a stage might have died in it or might have reached the next decision, so
their mean outcome is taken over both.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats
from bjq_py.models.base import LEAST_EVENTS
from bjq_py.nuisance.outcomes.arm_models import ArmFitter, ArmModels
from bjq_py.nuisance.outcomes.rewards import Rewards
from bjq_py.survival.censored import SAME_TIME
from bjq_py.survival.lifetimes import Lifetimes

_N_BINS = 20


@dataclass(frozen=True)
class Bins:
    """Spans of stage time from ``edges[b]`` up to ``edges[b + 1]``, and a typical end in each."""

    edges: Floats
    typical: Floats

    @classmethod
    def of(cls, ends: Floats) -> "Bins":
        """Bins with about equally many of the stages that were seen to end before the horizon."""
        shares = np.arange(1, _N_BINS) / _N_BINS
        cuts = np.unique(np.quantile(ends, shares, method="lower")) if len(ends) else ends
        edges = np.array([0.0, *cuts[cuts > 0] * (1 - SAME_TIME), np.inf])
        inside = np.searchsorted(edges, ends, side="right") - 1
        counts, sums = (np.bincount(inside, each, len(edges) - 1) for each in (None, ends))
        return cls(edges, sums / np.maximum(counts, 1))


@dataclass(frozen=True)
class ConditionalMeans:
    """Patients' mean outcomes ``at_start``, and if still in the stage halfway through each bin."""

    bins: Bins
    at_start: Floats
    by_bin: Floats

    @classmethod
    def of(
        cls,
        bins: Bins,
        duration: Lifetimes,
        window: Floats,
        outliving: Floats,
        outcome_at: Callable[[Floats], Floats],
    ) -> "ConditionalMeans":
        """Average ``outcome_at(d)``, the mean outcome if the stage ends after the time d.

        ``window`` is the time to the horizon, and ``outliving`` the outcome of lasting beyond it.
        """
        beyond: Floats = np.zeros(len(window))
        total = beyond
        if np.isfinite(window).all():
            beyond = duration.survival(window)
            total = beyond * outliving
        by_bin = np.empty((len(bins.typical), len(window)))
        for b in reversed(range(len(by_bin))):
            by_bin[b] = outcome = outcome_at(np.minimum(bins.typical[b], window))
            just_before = bins.edges[b] * (1 - 1e-9)
            mass = (duration.survival(np.minimum(just_before, window)) if b else 1) - beyond
            left = beyond + mass / 2
            np.divide(total + outcome * mass / 2, left, out=by_bin[b], where=left > 1e-12)
            beyond, total = beyond + mass, total + outcome * mass
        return cls(bins, total, by_bin)

    def take(self, which: Bools) -> "ConditionalMeans":
        """Select patients."""
        return ConditionalMeans(self.bins, self.at_start[which], self.by_bin[:, which])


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
        observed: Floats,
        features: pd.DataFrame,
        durations: ArmModels,
        fitter: ArmFitter,
    ) -> "StageModel":
        """Regress the gain on the history and the duration. Censoring does not distort it."""
        timeline, ended = rewards.timeline, rewards.ended
        gain, gains = (observed - rewards.of_event(timeline.duration))[ended], None
        if len(gain) >= LEAST_EVENTS and gain.any():
            with_duration = features.assign(**{"(stage duration)": timeline.duration})
            gains = fitter.fit_means(with_duration[ended], timeline.take(ended), gain)
        return cls(durations, gains, Bins.of(timeline.duration[ended]))

    @classmethod
    def of_last_stage(cls, rewards: Rewards, durations: ArmModels) -> "StageModel":
        """The model of a stage that can end only in the event."""
        return cls(durations, None, Bins.of(rewards.timeline.duration[rewards.ended]))

    def conditional_means(self, rewards: Rewards, X: Floats, arm: int) -> ConditionalMeans:
        """What these patients can expect on one arm."""
        rewards = rewards.on_arm(arm)

        def outcome_at(duration: Floats) -> Floats:
            reward = rewards.of_event(duration)
            if self.gains is None:
                return reward
            added = self.gains.means(np.column_stack([X, duration]), arm)
            return np.clip(reward + added, reward + rewards.objective.worst_gain, rewards.greatest)

        window = rewards.objective.cutoff - rewards.timeline.start
        lifetimes = self.durations.lifetimes(X, arm)
        return ConditionalMeans.of(self.bins, lifetimes, window, rewards.outliving, outcome_at)
