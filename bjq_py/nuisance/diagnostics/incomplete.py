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

# Rubin's rules need two imputations for the variance between them.
_FEWEST_IMPUTATIONS = 2
# Each imputation fits every fold's models again, so their number is bounded.
_MOST_IMPUTATIONS = 10
# One imputation for each 4% of the patients who are incomplete. It is a convention.
_IMPUTATIONS_IF_ALL_INCOMPLETE = 25


def needs_outcomes_to_impute(training: Training) -> bool:
    """Whether an incomplete covariate may be a confounder, of treatment or of censoring.

    If not, as in a randomized trial, the scores are right with any imputation that is blind to the
    arm and the outcome, and need no model of the missing values to be true.
    """
    if not training.share_incomplete:
        return False
    stages = range(len(training.patients))
    has_fitted_propensity = any(is_fitted_propensity(training, k) for k in stages)
    if has_fitted_propensity or training.design.censoring != "kaplan-meier":
        return True
    return min(_confounding_p_value(training, k) for k in stages) < LEVEL / len(stages)


def count_imputations(training: Training) -> int:
    """The number of imputations, which grows with the share of incomplete patients."""
    wanted = math.ceil(_IMPUTATIONS_IF_ALL_INCOMPLETE * training.share_incomplete)
    return min(max(wanted, _FEWEST_IMPUTATIONS), _MOST_IMPUTATIONS)


def _confounding_p_value(training: Training, k: int) -> float:
    """The p-value of the test that neither history nor gaps predict stage k's arm or censoring."""
    patients = training.outcome_blind[k]
    propensity = fit_propensity(training, k, patients, among=treated_before_horizon(training, k))
    is_missing = np.isnan(training.recorded[k])
    X = np.hstack([patients.features.to_numpy(), is_missing])
    of_arm = imbalance_p_values(training, k, propensity=propensity, X=X)
    of_censoring = censoring_p_values(training, k, X)
    # Bonferroni's correction for the two checks.
    return 2 * float(np.min([of_arm, of_censoring], initial=1))
