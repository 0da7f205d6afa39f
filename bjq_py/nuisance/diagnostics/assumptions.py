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
# Supplied chances are refused if an arm's mean weight is this many standard errors from 1, and
# outside these limits. A sample that lacks its few large weights falls short, hence the lower one.
_CLEARLY, _MEAN_WEIGHT = 3.5, (0.8, 1.05)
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
        used = treated_before_horizon(training, k)
        if source == "fitted" or not used.any():
            continue
        propensity = fit_propensity(training, k, patients, used)
        if source == "supplied":
            _require_whole_sample(training, k, propensity)
        p_values = imbalance_p_values(training, k, propensity, _recorded(training, k))
        _warn_of(training, k, p_values, "imbalance", *_IMBALANCE[source])


def check_fitted_propensity(
    training: Training, k: int, patients: StageFeatures, propensity: Floats
) -> None:
    """Warn if the held-out chances that were fitted to these patients leave the arms unlike."""
    if not is_fitted_propensity(training, k):
        return
    averaged = is_averaged(training.design.propensity, training.trial, k)
    p_values = imbalance_p_values(training, k, propensity, patients.features.to_numpy())
    meaning, remedy = _IMBALANCE["auto" if averaged else "fitted"]
    _warn_of(training, k, p_values, "imbalance", meaning, remedy)


def check_censoring(training: Training, remedy: str = _FLEXIBLE_CENSORING) -> None:
    """Warn if the covariates predict censoring, which Kaplan-Meier weights take to be random."""
    meaning = "Kaplan-Meier weights do not allow for that, which can bias the result."
    for k in range(len(training.patients)):
        p_values = censoring_p_values(training, k, _recorded(training, k))
        _warn_of(training, k, p_values, "informative censoring", meaning, "Pass " + remedy + ".")


def treated_before_horizon(training: Training, k: int) -> Bools:
    """Who got an arm at stage k, before the horizon."""
    timeline = training.trial.timelines[k]
    return (timeline.arm >= 0) & (timeline.start < training.objective.cutoff)


def imbalance_p_values(training: Training, k: int, propensity: Floats, X: Floats) -> Floats:
    """For each column, that of "weighting by these chances gives every arm the same of it"."""
    if not (used := treated_before_horizon(training, k)).any():
        return np.ones(X.shape[1])
    timeline = training.trial.timelines[k].take(used)
    excess = (_weights(training, k, propensity) - training.patients[k].available)[used]
    return association_p_values(excess, X[used], timeline.group, timeline.sample)


def censoring_p_values(training: Training, k: int, X: Floats) -> Floats:
    """For each column, that of "it does not predict censoring, overall or on any arm"."""
    used = treated_before_horizon(training, k)
    rewards = Rewards.total(training.objective, training.trial, k).take(used)
    if rewards.known.all():
        return np.ones(X.shape[1])
    timeline, dropped = (
        rewards.timeline,
        censoring_residuals(rewards, fit_censoring(rewards, np.inf)),
    )
    parts = np.column_stack([timeline.arm >= 0, timeline.arm[:, None] == np.unique(timeline.arm)])
    return association_p_values(
        parts * dropped[:, None], X[used], timeline.sequence, timeline.sample
    )


def _weights(training: Training, k: int, propensity: Floats) -> Floats:
    """By patient and arm: one over its chance if they got it, and otherwise 0."""
    received = training.trial.timelines[k].arm[:, None] == np.arange(propensity.shape[1])
    return np.nan_to_num(np.divide(1, propensity, out=np.zeros(propensity.shape), where=received))


def _require_whole_sample(training: Training, k: int, propensity: Floats) -> None:
    timeline, weights = training.trial.timelines[k], _weights(training, k, propensity)
    for arm, is_open in enumerate(training.patients[k].available.T):
        own = is_open & treated_before_horizon(training, k)
        if not weights[own, arm].any():
            continue
        found = estimate_mean(weights[own, arm], timeline.sample.take(own))
        mean, (least, most) = found.value[0], _MEAN_WEIGHT
        # Too few on an arm make its weights look steadier than they are.
        noise = found.std_error[0] / np.sqrt(min(mean, 1))
        if abs(mean - 1) > _CLEARLY * noise and not least <= mean <= most:
            raise ValueError(
                "Weighted by the probabilities given as propensity, the patients on arm "
                f"{show(timeline.arms[arm])} at stage {k + 1} stand for {mean:.0%} of the sample, "
                "not about 100%. A column must hold each patient's probability of the arm that "
                "they received, not that of one fixed arm. A dict must hold the design's "
                "probabilities."
            )


def _recorded(training: Training, k: int) -> Floats:
    """The features, with NaN for imputed values, which would pass on a chance imbalance."""
    widths = [len(variable.feature_names) for variable in training.histories[k].variables]
    gaps = np.repeat(np.isnan(training.recorded[k]), widths, axis=1)
    return np.where(gaps, np.nan, training.patients[k].features.to_numpy())


def _warn_of(
    training: Training, k: int, p_values: Floats, kind: str, meaning: str, remedy: str
) -> None:
    names: Sequence[Hashable] = [
        variable.name
        for variable in training.histories[k].variables
        for _ in variable.feature_names
    ]
    p_values = p_values * len(training.patients)
    found = list(dict.fromkeys(names[j] for j in np.argsort(p_values) if p_values[j] < LEVEL))
    if found:
        least = "< 0.0001" if p_values.min() < 1e-4 else f"= {p_values.min():.1g}"
        verb = "predicts" if len(found) == 1 else "predict"
        predicted = "the arm" if kind == "imbalance" else "censoring"
        warn(
            f"{listing(found)} {verb} {predicted} (p {least}). {meaning}",
            AssumptionWarning,
            kind=kind,
            remedy=remedy,
            columns=found,
            size=p_values.min(),
            k=k,
        )
