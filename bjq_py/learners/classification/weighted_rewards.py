"""The rewards of outcome weighted learning: four ways to stand in for a censored outcome.

They are those of Cui, Zhu and Kosorok (2017):

    "predicted"          R1: the forest's mean reward, given the covariates and the arm
    "imputed"            R2: the reward if known, and else that mean given survival to the censoring
    "inverse-censoring"  the reward if known, with its IPCW, and else a weight of 0
    "doubly-robust"      augmented IPCW, with a Cox model of survival
"""

from typing import Literal

import numpy as np

from bjq_py.arrays import Floats
from bjq_py.models.base import OutcomeModel
from bjq_py.models.cox import Cox
from bjq_py.nuisance.outcomes.arm_models import ArmFitter
from bjq_py.nuisance.outcomes.corrections import augmented_on_own_arms, imputed, ipcw
from bjq_py.nuisance.outcomes.rewards import Rewards
from bjq_py.nuisance.outcomes.stage_model import StageModel
from bjq_py.nuisance.weights.censoring import fit_censoring, warn_if_rarely_followed
from bjq_py.trial.design import Design, first_stated
from bjq_py.trial.training import Training

RewardName = Literal["imputed", "predicted", "inverse-censoring", "doubly-robust"]


def weighted_rewards(
    kind: RewardName, training: Training, forest: OutcomeModel, cap: float
) -> tuple[Floats, Floats]:
    """Each patient's reward in a one-stage trial, and its weight."""
    objective = training.objective
    trial = training.trial
    features = training.patients[0].features
    rewards = Rewards.total(objective, trial, k=0)
    rewards.report_zeros()
    observed = rewards.observed(np.nan)
    # The paper's model of censoring is Cox's, unless the design states another.
    censoring = first_stated(training.design, Design(censoring="cox")).censoring

    if kind == "inverse-censoring":
        weight = ipcw(training, cap=cap, model=censoring)
        return observed, weight

    model = Cox() if kind == "doubly-robust" else forest
    fitter = ArmFitter(model, pooled=True, k=0, arms=rewards.timeline.arms)
    unrestricted = objective.cutoff == np.inf
    duration_models, _ = fitter.fit_durations(features, rewards.timeline, unrestricted)
    X = features.to_numpy()
    equal_weight = np.ones(len(trial))
    if kind != "doubly-robust":
        return imputed(rewards, duration_models, X, keep_observed=kind == "imputed"), equal_weight

    with_gaps = training.with_gaps(0, training.patients[0]).features
    censoring_weights = fit_censoring(rewards, cap=cap, model=censoring, features=with_gaps)
    warn_if_rarely_followed(censoring_weights.at())
    augmented = augmented_on_own_arms(
        rewards=rewards,
        observed=observed,
        model=StageModel.of_last_stage(rewards, duration_models),
        X=X,
        weights=censoring_weights,
    )
    return augmented, equal_weight
