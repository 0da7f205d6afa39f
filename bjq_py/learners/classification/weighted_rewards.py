"""The rewards of outcome weighted learning: four ways to stand in for a censored outcome."""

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
    """Each patient's reward in a one-stage trial, and how much it counts."""
    objective, trial, features = training.objective, training.trial, training.patients[0].features
    rewards = Rewards.total(objective, trial, 0)
    rewards.report_zeros()
    seen, X, equal = rewards.observed(np.nan), features.to_numpy(), np.ones(len(trial))
    # The paper's model of censoring is Cox's, unless the design states another.
    censoring = first_stated(training.design, Design(censoring="cox")).censoring
    if kind == "inverse-censoring":
        return seen, ipcw(objective, trial, cap, censoring, training.patients)
    fitter = ArmFitter(Cox() if kind == "doubly-robust" else forest, True, 0, rewards.timeline.arms)
    models = fitter.fit_durations(features, rewards.timeline, objective.cutoff == np.inf)[0]
    if kind != "doubly-robust":
        return imputed(rewards, models, X, keep_observed=kind == "imputed"), equal
    weights = fit_censoring(rewards, cap, censoring, features)
    warn_if_rarely_followed(weights.at())
    model = StageModel.of_last_stage(rewards, models)
    return augmented_on_own_arms(rewards, seen, model, X, weights), equal
