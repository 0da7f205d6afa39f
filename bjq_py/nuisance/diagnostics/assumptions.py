"""Whether the weights are borne out by the data (docs/methods.md, "Checks of assumptions")."""

from collections.abc import Hashable, Sequence

import numpy as np

from bjq_py.arrays import Bools, Floats
from bjq_py.checks.messages import listing
from bjq_py.checks.phrases import setting, show
from bjq_py.checks.warning import warn
from bjq_py.exceptions import AssumptionWarning
from bjq_py.nuisance.diagnostics.association import association_p_values
from bjq_py.nuisance.means import estimate_mean
from bjq_py.nuisance.outcomes.rewards import Rewards
from bjq_py.nuisance.weights.censoring import censoring_residuals, fit_censoring
from bjq_py.nuisance.weights.propensity import (
    fit_propensity,
    is_averaged,
    is_fitted_propensity,
    propensity_source,
)
from bjq_py.trial.covariates.history import StageFeatures
from bjq_py.trial.training import Training

# The most often that each check may speak where its assumption holds, over all the stages.
LEVEL = 0.01
# Supplied propensity scores are refused if an arm's mean weight is this many standard errors from
# 1, and outside the limits below. A refusal stops the analysis, so the bar is high.
_REFUSAL_Z = 3.5
# By convention, an excess of 5% is too small to refuse, however large the sample.
_GREATEST_MEAN_WEIGHT = 1.05
# A sample that lacks its few large weights falls short, so this limit is further from 1.
_LEAST_MEAN_WEIGHT = 0.8

_AUTO = setting("propensity", "auto")
# By the source of the propensity scores: what an imbalance means, and its remedy.
_IMBALANCE = {
    "proportions": (
        "The treatment does not look randomized with one set of probabilities, so the arms cannot "
        "be compared as they are.",
        "Pass " + _AUTO + ", or the design's own probabilities.",
    ),
    "supplied": (
        "That is after weighting by the propensity scores given, so the arms still cannot be "
        "compared.",
        "Check those scores, or pass " + _AUTO + ".",
    ),
    "fitted": (
        "That is after weighting, so the propensity model does not fit.",
        "Pass " + _AUTO + ", which finds curves and interactions.",
    ),
    "auto": (
        "That is after weighting, so the result leans on the outcome model.",
        "Poor overlap is the usual cause, and "
        + setting("trim", 0.1)
        + " leaves out the patients who have it at the first decision.",
    ),
}
_FLEXIBLE_CENSORING = setting("censoring", "auto")


def check_design(training: Training) -> None:
    """Check whatever the design takes to be known or constant, of treatment and of censoring."""
    check_propensity(training)
    if training.design.censoring == "kaplan-meier":
        check_censoring(training)


def check_propensity(training: Training) -> None:
    """Check that propensity scores which are not fitted make each arm like the whole sample."""
    for k, patients in enumerate(training.patients):
        source = propensity_source(training.design.propensity, training.trial, k)
        treated = treated_before_horizon(training, k)
        if source == "fitted" or not treated.any():
            continue
        propensity = fit_propensity(training, k, patients, among=treated)
        if source == "supplied":
            _require_mean_weight_of_one(training, k, propensity)
        X = _recorded_features(training, k)
        p_values = imbalance_p_values(training, k, propensity=propensity, X=X)
        meaning, remedy = _IMBALANCE[source]
        _warn_of(training, k, p_values, kind="imbalance", meaning=meaning, remedy=remedy)


def check_fitted_propensity(
    training: Training, k: int, patients: StageFeatures, propensity: Floats
) -> None:
    """Warn if held-out propensity scores, fitted to these patients, leave the arms unlike."""
    if not is_fitted_propensity(training, k):
        return
    averaged = is_averaged(training.design.propensity, training.trial, k)
    X = patients.features.to_numpy()
    p_values = imbalance_p_values(training, k, propensity=propensity, X=X)
    meaning, remedy = _IMBALANCE["auto" if averaged else "fitted"]
    _warn_of(training, k, p_values, kind="imbalance", meaning=meaning, remedy=remedy)


def check_censoring(training: Training, remedy: str = _FLEXIBLE_CENSORING) -> None:
    """Warn if the covariates predict censoring, which Kaplan-Meier weights take to be random.

    ``remedy`` is the setting by which the caller would model censoring on the history.
    """
    for k in range(len(training.patients)):
        _warn_of(
            training,
            k,
            censoring_p_values(training, k, _recorded_features(training, k)),
            kind="informative censoring",
            meaning="Kaplan-Meier weights do not allow for that, which can bias the result.",
            remedy="Pass " + remedy + ".",
        )


def treated_before_horizon(training: Training, k: int) -> Bools:
    """Mark those of stage k's patients who got an arm there, before the horizon."""
    timeline = training.trial.timelines[k]
    return (timeline.arm >= 0) & (timeline.start < training.objective.cutoff)


def imbalance_p_values(training: Training, k: int, propensity: Floats, X: Floats) -> Floats:
    """The p-value of a test of balance for each column of X, after inverse propensity weighting.

    If the scores are right, then for each open arm a, no covariate predicts

        1{A = a} / propensity(a | H) - 1
    """
    treated = treated_before_horizon(training, k)
    if not treated.any():
        return np.ones(X.shape[1])
    timeline = training.trial.timelines[k].take(treated)
    residuals = _inverse_propensity(training, k, propensity) - training.patients[k].available
    return association_p_values(
        residuals[treated], X[treated], strata=timeline.group, sample=timeline.sample
    )


def censoring_p_values(training: Training, k: int, X: Floats) -> Floats:
    """The p-value of a test that censoring does not depend on it, for each column of X.

    The test is of Kaplan-Meier's martingale residuals, on all the arms together and on each.
    """
    treated = treated_before_horizon(training, k)
    rewards = Rewards.total(training.objective, training.trial, k).take(treated)
    if rewards.known.all():
        return np.ones(X.shape[1])
    timeline = rewards.timeline
    residuals = censoring_residuals(rewards, fit_censoring(rewards, cap=np.inf))
    on_arm = timeline.arm[:, None] == np.unique(timeline.arm)
    subsets = np.column_stack([timeline.arm >= 0, on_arm])
    return association_p_values(
        subsets * residuals[:, None], X[treated], strata=timeline.sequence, sample=timeline.sample
    )


def _inverse_propensity(training: Training, k: int, propensity: Floats) -> Floats:
    """By patient and arm: one over the propensity score if they got that arm, and otherwise 0."""
    received = training.trial.timelines[k].arm[:, None] == np.arange(propensity.shape[1])
    return np.nan_to_num(np.divide(1, propensity, out=np.zeros(propensity.shape), where=received))


def _require_mean_weight_of_one(training: Training, k: int, propensity: Floats) -> None:
    """Refuse supplied scores unless each arm, once weighted, is about as large as the sample."""
    timeline = training.trial.timelines[k]
    weights = _inverse_propensity(training, k, propensity)
    for arm, is_open in enumerate(training.patients[k].available.T):
        eligible = is_open & treated_before_horizon(training, k)
        if not weights[eligible, arm].any():
            continue
        estimate = estimate_mean(weights[eligible, arm], timeline.sample.take(eligible))
        mean = estimate.value[0]
        # Too few on an arm make its weights look steadier than they are.
        std_error = estimate.std_error[0] / np.sqrt(min(mean, 1))
        is_significant = abs(mean - 1) > _REFUSAL_Z * std_error
        is_material = not _LEAST_MEAN_WEIGHT <= mean <= _GREATEST_MEAN_WEIGHT
        if is_significant and is_material:
            raise ValueError(
                "Weighted by the probabilities given as propensity, the patients on arm "
                f"{show(timeline.arms[arm])} at stage {k + 1} stand for {mean:.0%} of the sample, "
                "not about 100%. A column must hold each patient's probability of the arm that "
                "they received, not that of one fixed arm. A dict must hold the design's "
                "probabilities."
            )


def _recorded_features(training: Training, k: int) -> Floats:
    """The features, with NaN for imputed values, which would pass on a chance imbalance."""
    widths = [len(variable.feature_names) for variable in training.histories[k].variables]
    is_missing = np.repeat(np.isnan(training.recorded[k]), widths, axis=1)
    return np.where(is_missing, np.nan, training.patients[k].features.to_numpy())


def _warn_of(
    training: Training, k: int, p_values: Floats, *, kind: str, meaning: str, remedy: str
) -> None:
    """Name the covariates, if any, whose features have small ``p_values``, the least first."""
    covariate_of_feature: Sequence[Hashable] = [
        variable.name
        for variable in training.histories[k].variables
        for _ in variable.feature_names
    ]
    # Bonferroni's correction for the stages.
    p_values = p_values * len(training.patients)
    significant = [covariate_of_feature[j] for j in np.argsort(p_values) if p_values[j] < LEVEL]
    covariates = list(dict.fromkeys(significant))
    if not covariates:
        return
    least = p_values.min()
    p_in_words = "p < 0.0001" if least < 1e-4 else f"p = {least:.1g}"
    verb = "predicts" if len(covariates) == 1 else "predict"
    predicted = "the arm" if kind == "imbalance" else "censoring"
    warn(
        f"{listing(covariates)} {verb} {predicted} ({p_in_words}). {meaning}",
        AssumptionWarning,
        kind=kind,
        remedy=remedy,
        columns=covariates,
        size=least,
        k=k,
    )
