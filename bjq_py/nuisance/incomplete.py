"""How incomplete covariates reach the nuisance models (docs/methods.md, "Missing covariates")."""

import math

import numpy as np

from bjq_py.nuisance.assumptions import association_p_value
from bjq_py.nuisance.censoring import censoring_residuals, fit_censoring
from bjq_py.nuisance.propensity import arm_chances, is_fitted_on_covariates
from bjq_py.nuisance.rewards import Rewards
from bjq_py.nuisance.scores import Nuisances
from bjq_py.trial.training import Training

_FEWEST_IMPUTATIONS, _MOST_IMPUTATIONS, _IMPUTATIONS_IF_ALL_INCOMPLETE = 2, 10, 25
_LEVEL = 0.01


def needs_outcomes_to_impute(training: Training, nuisances: Nuisances) -> bool:
    """Whether an incomplete covariate may be a confounder, of treatment or of censoring.

    If not, as in a randomized trial, the scores are right with any imputation that is blind to the
    arm and the outcome, and need no model of the missing values to be true.
    """
    if not training.share_incomplete:
        return False
    trial, stages = training.trial, range(len(training.patients))
    fitted = any(is_fitted_on_covariates(nuisances.propensity, trial, k) for k in stages)
    if fitted or nuisances.censoring == "cox":
        return True
    return min(_p_value(training, nuisances, k) for k in stages) < _LEVEL / len(stages)


def count_imputations(training: Training) -> int:
    """More where more patients are incomplete."""
    wanted = math.ceil(_IMPUTATIONS_IF_ALL_INCOMPLETE * training.share_incomplete)
    return min(max(wanted, _FEWEST_IMPUTATIONS), _MOST_IMPUTATIONS)


def _p_value(training: Training, nuisances: Nuisances, k: int) -> float:
    """Of "neither the history nor its gaps predict the arm or censoring at stage k (from 0)"."""
    trial, patients = training.trial, training.as_new[k]
    stage = trial.timelines[k]
    used = (stage.arm >= 0) & (stage.start < training.objective.cutoff)
    if not used.any():
        return 1.0
    chances = arm_chances(nuisances.propensity, trial, k, patients, used, nuisances.seed)
    received = stage.arm[:, None] == np.arange(len(stage.arms))
    excess = np.divide(1, chances, out=np.zeros(chances.shape), where=received & used[:, None])
    X = np.hstack([patients.features.to_numpy(), np.isnan(training.recorded[k])])[used]
    rewards = Rewards.total(training.objective, trial, k).take(used)
    dropped = censoring_residuals(rewards, fit_censoring(rewards, np.inf))[:, None]
    stage = rewards.stage
    return 2 * min(
        association_p_value((excess - patients.available)[used], X, stage.group, stage.sample),
        association_p_value(dropped, X, stage.sequence, stage.sample),
    )
