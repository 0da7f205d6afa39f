"""Outcomes that are corrected for censoring with no model of the covariates.

A check must not lean on the models that it checks. Here m(t) of equation 10 is the best outcome,
less the mean shortfall from it among the patients who lasted to t. A covariate that predicts only
censoring then predicts nothing of these outcomes, as it would of the known ones alone.
"""

from dataclasses import replace

import numpy as np

from bjq_py.arrays import Floats
from bjq_py.nuisance.outcomes.corrections import augmented
from bjq_py.nuisance.outcomes.rewards import Rewards, total_rewards
from bjq_py.nuisance.outcomes.stage_model import Bins, ConditionalMeans
from bjq_py.nuisance.weights.caps import CAP_FOR_REGRESSIONS
from bjq_py.nuisance.weights.censoring import CensoringWeights, fit_censoring
from bjq_py.trial.follow_up.timeline import StageTimeline
from bjq_py.trial.training import Training


class PlainOutcomes:
    """The rewards from decision k on, of the patients in its ``timeline``.

    ``completed`` holds for all who are ``usable``.
    """

    def __init__(self, training: Training, k: int, timeline: StageTimeline) -> None:
        # The rest of follow-up, as if it were one stage.
        follow_up = training.trial.follow_up.take(timeline.rows)
        rest = replace(
            timeline,
            end=follow_up.end,
            duration=follow_up.end - timeline.start,
            cause=follow_up.cause,
            moved_on=follow_up.moved_on,
        )
        rewards = Rewards(training.objective, k, rest, accrued=np.zeros(len(rest.rows)))
        observed = _observed(training, k)[timeline.rows]
        self._known = rewards.known & (timeline.arm >= 0)
        self.completed = np.where(self._known, observed, 0.0)
        self.usable = self._known
        # The corrections assume right censoring.
        self._is_censored = (
            self._known.any() and not rewards.known.all() and not follow_up.left_censored.any()
        )
        if not self._is_censored:
            return

        weights = fit_censoring(rewards, CAP_FOR_REGRESSIONS)
        best = np.minimum(rewards.greatest, observed[self._known].max())
        self._shortfall = np.where(self._known, best - observed, 0.0)
        self._weight = self._known * weights.at() * timeline.sample.weight
        bins = Bins.of(rest.duration[rewards.ended])
        by_bin = np.zeros((len(bins.typical), len(best)))
        for arm in range(len(timeline.arms)):
            on_arm = timeline.arm == arm
            shortfall = self._mean_shortfall(np.where(on_arm, rest.duration, -np.inf), bins.typical)
            by_bin[:, on_arm] = best[on_arm] - shortfall[:, None]
        means = ConditionalMeans(bins, at_start=by_bin[0], by_bin=by_bin)
        self.completed = augmented(rewards, self.completed, means, weights)
        self.usable = timeline.arm >= 0

    def lost(self, rewards: Rewards, weights: CensoringWeights) -> Floats:
        """Each patient's integral of g W dM over the stage, which is above 0 if they were censored.

        g(t) is the mean shortfall of those who are still in the stage at t, over that of all.
        """
        zeros = np.zeros(len(self._known))
        if not self._is_censored:
            return zeros
        duration = rewards.timeline.duration
        bins = Bins.of(duration[rewards.ended])
        shortfall = self._mean_shortfall(duration, np.r_[0, bins.typical])
        g = np.clip(shortfall[1:] / max(shortfall[0], 1e-300), 0, 1)
        # That integral is the augmented IPCW outcome of a reward of 0, with g as its mean.
        by_bin = np.broadcast_to(g[:, None], (len(g), len(zeros)))
        return augmented(rewards, zeros, ConditionalMeans(bins, zeros, by_bin), weights)

    def _mean_shortfall(self, duration: Floats, times: Floats) -> Floats:
        """At each time, the IPCW mean among those whose duration reaches it, or 0 if none does."""
        means = np.zeros(len(times))
        for j, time in enumerate(times):
            weight = self._weight * (duration >= time)
            means[j] = weight @ self._shortfall / max(weight.sum(), 1e-300)
        return means


def _observed(training: Training, k: int) -> Floats:
    """The reward from decision k on, by row of the trial. It holds only where it is known."""
    trial = training.trial
    if not trial.outcomes:
        return total_rewards(training.objective, trial, origin=k)
    total = np.zeros(len(trial))
    for j in range(k, len(trial.stages)):
        total[trial.timelines[j].rows] += trial.earned(j, np.inf)
    return total
