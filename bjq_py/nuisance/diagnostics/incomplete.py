"""How incomplete covariates reach the nuisance models (docs/methods.md, "Missing covariates")."""

import math

import numpy as np

from bjq_py.nuisance.diagnostics.assumptions import (
    LEVEL,
    censoring_p_values,
    imbalance_p_values,
    treated_before_horizon,
)
from bjq_py.nuisance.weights.propensity import fit_propensity, is_fitted_propensity
from bjq_py.trial.training import Training

_FEWEST_IMPUTATIONS, _MOST_IMPUTATIONS, _IMPUTATIONS_IF_ALL_INCOMPLETE = 2, 10, 25


def needs_outcomes_to_impute(training: Training) -> bool:
    """Whether an incomplete covariate may be a confounder, of treatment or of censoring.

    If not, as in a randomized trial, the scores are right with any imputation that is blind to the
    arm and the outcome, and need no model of the missing values to be true.
    """
    if not training.share_incomplete:
        return False
    stages = range(len(training.patients))
    fitted = any(is_fitted_propensity(training, k) for k in stages)
    if fitted or training.design.censoring != "kaplan-meier":
        return True
    return min(_p_value(training, k) for k in stages) < LEVEL / len(stages)


def count_imputations(training: Training) -> int:
    """More where more patients are incomplete."""
    wanted = math.ceil(_IMPUTATIONS_IF_ALL_INCOMPLETE * training.share_incomplete)
    return min(max(wanted, _FEWEST_IMPUTATIONS), _MOST_IMPUTATIONS)


def _p_value(training: Training, k: int) -> float:
    """Of "neither the history nor its gaps predict the arm or censoring at stage k"."""
    patients, used = training.outcome_blind[k], treated_before_horizon(training, k)
    propensity = fit_propensity(training, k, patients, used)
    X = np.hstack([patients.features.to_numpy(), np.isnan(training.recorded[k])])
    p_values = imbalance_p_values(training, k, propensity, X), censoring_p_values(training, k, X)
    return 2 * float(np.min(p_values, initial=1))
