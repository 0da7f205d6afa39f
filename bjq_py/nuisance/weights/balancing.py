"""Inverse propensity weights for an estimate that has no outcome model to correct them.

The model "auto" shrinks many weak confounders, and so leaves a part of each. Its weights b are
therefore tilted until each arm has the means of all the patients in every linear term x:

    weight = b * exp(lambda'x),   where lambda minimises
    sum on the arm of b exp(lambda'x) - lambda' sum of x + ridge |lambda|^2 / 2

See docs/methods.md, "Comparing the arms".
"""

from collections.abc import Mapping

import numpy as np
from scipy.optimize import minimize

from bjq_py.arrays import Floats
from bjq_py.checks.warning import warn
from bjq_py.exceptions import WeightWarning
from bjq_py.nuisance.diagnostics.assumptions import treated_before_horizon
from bjq_py.nuisance.linear_terms import LinearTerms
from bjq_py.nuisance.weights.caps import few_decide
from bjq_py.nuisance.weights.propensity import (
    AUTO_MODEL,
    fit_propensity,
    propensity_at,
    treatment_weight,
)
from bjq_py.trial.follow_up.timeline import StageTimeline
from bjq_py.trial.training import Training

# It counts as about one patient at each level, which bounds the tilt for a level that an arm lacks.
_RIDGE = 4.0
# With fewer patients on an arm for each term, a few of them would get all the weight.
_PATIENTS_PER_TERM = 5
_MOST_TERMS = 600
# A classifier may fit its own patients too well, so it is cross-fitted.
_N_FOLDS = 5
# This keeps a trial step of the search from overflowing.
_MOST_LOG_TILT = 30


def balancing_weights(training: Training, k: int) -> Floats | None:
    """The weight of each patient who reached stage k, or None if the design's are constant."""
    given = propensity_at(training.design.propensity, training.trial, k)
    if given is None or isinstance(given, Mapping):
        return None
    timeline = training.trial.timelines[k]
    treated = treated_before_horizon(training, k)
    patients = training.for_scores()[k]
    if given is AUTO_MODEL or isinstance(given, str):
        propensity = fit_propensity(training, k, patients, among=treated)
    else:
        propensity = np.empty(patients.available.shape)
        fold = timeline.sample.deal(_N_FOLDS, training.seed, [timeline.arm])
        for number in range(_N_FOLDS):
            fitted = fit_propensity(training, k, patients, among=treated & (fold != number))
            propensity[fold == number] = fitted[fold == number]
    weight = treatment_weight(propensity, timeline.arm) * treated
    if given is not AUTO_MODEL:
        return weight

    terms = LinearTerms.of(training, k, patients)
    for arm, is_open in enumerate(patients.available.T):
        eligible = treated & is_open
        on_arm = eligible & (timeline.arm == arm)
        if not on_arm.any():
            continue
        count = min(on_arm.sum() // _PATIENTS_PER_TERM, _MOST_TERMS)
        X = terms.strongest(count, 1.0 * on_arm[:, None], eligible).values
        X = np.column_stack([np.ones(len(X)), X])
        totals = timeline.sample.weight[eligible] @ X[eligible]
        weight[on_arm] *= _tilt(X[on_arm], (weight * timeline.sample.weight)[on_arm], totals)
    return weight


def warn_if_few_decide(weight: Floats, timeline: StageTimeline) -> None:
    """Warn if a few patients' weights could move an arm's results by a standard error."""
    if any(few_decide(weight[timeline.arm == arm]) for arm in range(len(timeline.arms))):
        warn(
            f"One patient counts for {weight.max():.0f} in the hazard ratios, which are unstable.",
            WeightWarning,
            kind="poor overlap",
            remedy="Leave out the patients for whom an arm was hardly a choice.",
            size=1 / weight.max(),
            k=0,
        )


def _tilt(X: Floats, weight: Floats, totals: Floats) -> Floats:
    """The factors by which weighted rows get nearly these totals. The first column is constant."""
    ridge = np.r_[0, np.full(X.shape[1] - 1, _RIDGE)]

    def tilted(coef: Floats) -> Floats:
        return weight * np.exp(np.minimum(X @ coef, _MOST_LOG_TILT))

    fit = minimize(
        fun=lambda coef: tilted(coef).sum() - totals @ coef + ridge @ coef**2 / 2,
        x0=np.zeros(X.shape[1]),
        jac=lambda coef: tilted(coef) @ X - totals + ridge * coef,
        hess=lambda coef: (X.T * tilted(coef)) @ X + np.diag(ridge),
        method="trust-exact",
    )
    return tilted(fit.x) / weight
