"""The rewards of outcome weighted learning: four ways to stand in for a censored outcome."""

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats
from bjq_py.nuisance.arm_models import ArmFitter
from bjq_py.nuisance.completion import Bins
from bjq_py.nuisance.follow_up import censoring_weight, warn_if_rarely_followed
from bjq_py.nuisance.propensity import LEAST_CHANCE
from bjq_py.nuisance.pseudo_outcomes import Rewards, StageModel
from bjq_py.models.base import OutcomeModel
from bjq_py.models.cox import Cox
from bjq_py.trial.objectives import TimeObjective
from bjq_py.trial.trial import Trial

REWARDS = ("imputed", "predicted", "inverse-censoring", "doubly-robust")


def weighted_rewards(
    kind: str, objective: TimeObjective, trial: Trial, features: pd.DataFrame, forest: OutcomeModel
) -> tuple[Floats, Floats]:
    """Each patient's reward in a one-stage trial, and how much it counts."""
    rewards = Rewards.total(objective, trial, 0)
    stage, X, n = rewards.stage, features.to_numpy(), len(trial)
    rewards.report_zeros("Stage 1")
    reward, weight = rewards.seen(np.nan), np.ones(n)
    if kind != "inverse-censoring":
        fitter = ArmFitter(Cox() if kind == "doubly-robust" else forest, True, 0, stage.arms)
        models = fitter.fit_durations(features, stage, unrestricted=objective.cutoff == np.inf)[0]

    for arm in range(len(stage.arms)):
        own = stage.arm == arm
        known, time = rewards.known[own], rewards.followed_to[own]
        if kind in ("imputed", "predicted"):
            lifetimes, zeros = models.lifetimes(X[own], arm), np.zeros(len(time))
            mean = objective.expected(lifetimes, zeros + objective.cutoff, zeros)
            # Take away the part of the mean that belongs to events before the censoring time.
            time = np.maximum(time, rewards.least_time)
            alive = np.maximum(lifetimes.survival(time), 1e-9)
            beyond = (mean - objective.expected(lifetimes, time, zeros)) / alive
            beyond += objective.bounds(time, zeros)[1]
            guess = objective.time_weights(0, stage.arms)[arm] * (mean if kind == "predicted" else beyond)
            reward[own] = np.where(known & (kind == "imputed"), reward[own], guess)
            continue
        followed = censoring_weight("cox", rewards, features, own, own, 1 / LEAST_CHANCE)
        warn_if_rarely_followed(followed(np.inf))
        if kind == "inverse-censoring":
            weight[own] = known * followed(np.inf)
            continue
        model = StageModel(models, None, Bins.of(stage.duration[rewards.ended]))
        outlook = model.outlook(rewards.take(own), X[own], arm)
        reward[own] = outlook.complete(reward[own], known, stage.duration[own], followed)
    return reward, weight
