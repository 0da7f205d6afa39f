"""The four corrections for censoring (docs/methods.md, "Corrections for censoring").

Each gives every patient something to use in place of a reward that may not have been seen.
"""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from bjq_py.arrays import Floats
from bjq_py.nuisance.outcomes.arm_models import ArmModels
from bjq_py.nuisance.outcomes.rewards import Rewards, total_rewards
from bjq_py.nuisance.outcomes.stage_model import ConditionalMeans, StageModel
from bjq_py.nuisance.weights.censoring import (
    CensoringWeights,
    decision_ipcw,
    fit_censoring,
    warn_if_cut_short,
    warn_if_rarely_followed,
)
from bjq_py.survival.jackknife import jackknife, weighted_jackknife
from bjq_py.trial.covariates.history import StageFeatures
from bjq_py.trial.design import CensoringName
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.trial import Trial


def imputed(
    rewards: Rewards, durations: ArmModels, X: Floats, keep_observed: bool = True
) -> Floats:
    """Imputation at the last stage: the model's mean reward, given survival to the censoring.

    Without ``keep_observed``, everyone gets the model's mean, whatever happened to them.
    """
    completed, unknown = rewards.observed(np.nan), ~(rewards.known & keep_observed)
    for arm in np.unique(rewards.timeline.arm[unknown]).tolist():
        rows = unknown & (rewards.timeline.arm == arm)
        completed[rows] = rewards.take(rows).expected(
            durations.lifetimes(X[rows], arm), keep_observed
        )
    return completed


def ipcw(
    objective: Objective,
    trial: Trial,
    cap: float,
    model: CensoringName,
    histories: Sequence[StageFeatures],
) -> Floats:
    """IPCW: one over the chance of being followed to the event or the horizon, or else 0.

    The chance is a product over the stages. Kaplan-Meier needs no ``histories``.
    """
    weight = Rewards.whole(objective, trial).known.astype(float)
    for rewards, decision_weight, followed in _stage_weights(
        objective, trial, cap, model, histories
    ):
        warn_if_cut_short(rewards, followed)
        weight[rewards.timeline.rows] *= followed * decision_weight
    warn_if_rarely_followed(weight, model)
    return weight


def ipcw_to_decision(
    objective: Objective, trial: Trial, cap: float, model: CensoringName,
    histories: Sequence[StageFeatures], k: int,
) -> Floats:  # fmt: skip
    """One over the chance of being followed until treated at stage k."""
    weight, stages = np.ones(len(trial)), _stage_weights(objective, trial, cap, model, histories)
    for rewards, decision_weight, followed in islice(stages, k + 1):
        weight[rewards.timeline.rows] *= decision_weight * (followed if rewards.k < k else 1)
    return weight


def _stage_weights(
    objective: Objective, trial: Trial, cap: float, model: CensoringName,
    histories: Sequence[StageFeatures],
) -> Iterator[tuple[Rewards, Floats, Floats]]:  # fmt: skip
    """For those who began each stage in time, the IPCW of its decision and of the stage itself."""
    for k, timeline in enumerate(trial.timelines):
        before_horizon = timeline.start < objective.cutoff
        rewards = Rewards.total(objective, trial, k).take(before_horizon)
        features = histories[k].features[before_horizon] if histories else None
        followed = fit_censoring(rewards, cap, model, features).at()
        yield rewards, decision_ipcw(timeline, before_horizon, cap)[before_horizon], followed


def pooled_ipcw(objective: Objective, trial: Trial, cap: float) -> Floats:
    """IPCW from one Kaplan-Meier curve for all the arms and stages."""
    whole = Rewards.whole(objective, trial)
    weight = whole.known * fit_censoring(whole, cap).at()
    warn_if_rarely_followed(weight)
    return weight


def augmented(
    rewards: Rewards, observed: Floats, means: ConditionalMeans, weights: CensoringWeights
) -> Floats:
    """Augmented IPCW, which is right if either the means or the weights are (equation 10)."""
    last_bin = np.searchsorted(means.bins.edges, rewards.timeline.duration, side="right") - 1
    filled = np.where(rewards.known, observed, means.by_bin[last_bin, np.arange(len(observed))])
    expected: Floats = np.zeros(len(observed))
    before: Floats = np.ones(len(observed))
    for mean, edge in zip(means.by_bin, means.bins.edges[1:], strict=True):
        after = weights.at(edge)
        expected, before = expected + mean * (after - before), after
    return filled * before - expected


def augmented_on_own_arms(
    rewards: Rewards, observed: Floats, model: StageModel, X: Floats, weights: CensoringWeights
) -> Floats:
    """Augmented IPCW for treated patients, with the means of the arm that each one got."""
    completed = observed.copy()
    for arm in np.unique(rewards.timeline.arm[~rewards.known]).tolist():
        rows = rewards.timeline.arm == arm
        own = rewards.take(rows)
        means = model.conditional_means(own, X[rows], arm)
        completed[rows] = augmented(own, observed[rows], means, weights.take(rows))
    return completed


def jackknifed(
    objective: Objective, trial: Trial, by_first_arm: bool, weights: Floats | None = None
) -> Floats:
    """Jackknife pseudo-values of Kaplan-Meier's mean reward, or of a mean with these IPCW."""
    whole, reward = Rewards.whole(objective, trial, by_first_arm), total_rewards(objective, trial)
    time = np.where(whole.known & ~whole.ended, np.inf, whole.timeline.end)
    values, sampling = np.empty(len(trial)), trial.sample.weight
    for own in whole.timeline.sequence == np.unique(whole.timeline.sequence)[:, None]:
        if weights is None:
            leftover = np.average(whole.outliving[own], weights=sampling[own])
            values[own] = jackknife(
                time[own], whole.known[own], reward[own], leftover, sampling[own]
            )
        else:
            values[own] = weighted_jackknife(weights[own], reward[own], sampling[own])
    return values
