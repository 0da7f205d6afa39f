"""Each patient's pseudo-value for an objective (docs/methods.md, "Contrast learning")."""

from typing import Literal, get_args

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats
from bjq_py.checks.settings import RandomState, check_choice, check_flag, draw_seed
from bjq_py.checks.warning import located, warn
from bjq_py.exceptions import DataWarning
from bjq_py.nuisance.diagnostics.assumptions import check_design
from bjq_py.nuisance.diagnostics.follow_up import check_follow_up
from bjq_py.nuisance.outcomes.corrections import ipcw, jackknifed
from bjq_py.nuisance.outcomes.rewards import total_rewards
from bjq_py.nuisance.weights.caps import CAP_FOR_ESTIMATES, check_caps
from bjq_py.nuisance.weights.censoring import uneven_censoring
from bjq_py.trial.design import CensoringName, Design
from bjq_py.trial.follow_up.support import require_horizon, settle_objective
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.training import Training
from bjq_py.trial.trial import Trial, check_trial

PseudoValueMethod = Literal["kaplan-meier", "by-stage", "cox", "cox-normalised", "auto"]
# The methods that use the history, and the censoring model of each.
BY_HISTORY: dict[str | None, CensoringName] = {
    "cox": "cox",
    "cox-normalised": "cox",
    "auto": "auto",
}


def pseudo_values(
    trial: Trial,
    objective: Objective | None = None,
    *,
    method: PseudoValueMethod | None = None,
    by_arm: bool = False,
    max_censoring_weight: float = CAP_FOR_ESTIMATES,
    random_state: RandomState = None,
) -> pd.Series:
    """Compute jackknife pseudo-values: an uncensored stand-in for each patient's outcome.

    Pseudo-values average to the estimate of the objective, and can be regressed on covariates. They
    may lie outside the outcome's range.

    Parameters
    ----------
    trial : Trial
    objective : objective with a horizon, optional
        For a geometric mean, the values are on the log scale.
    method : {"kaplan-meier", "by-stage", "cox", "cox-normalised", "auto"}, optional
        The first is the exact jackknife of the Kaplan-Meier or Aalen-Johansen estimate. The others
        weight by the inverse probability of remaining uncensored (IPCW), stage by stage and for
        each sequence of arms. "by-stage" has Kaplan-Meier weights. The next two have Cox models on
        the history, and divide by n or by the sum of the weights. "auto" is the latter, with the
        flexible censoring model of ``evaluate``. The default is the first, unless patients
        leave at a later decision or censoring differs between the sequences of arms (p < 0.01):
        then it is the second. If the trial's design has censoring by "cox" or "auto", the default
        is "cox-normalised" or "auto".
    by_arm : bool, default=False
        Take the jackknife within each first-stage arm.
    max_censoring_weight : float, default=100
        The cap on each stage's IPCW.
    random_state : int or NumPy generator, optional
        Seeds the imputation of covariates for the censoring model.

    Returns
    -------
    Series
        With the index of the trial's frame.

    References
    ----------
    Andersen PK, Klein JP, Rosthøj S (2003). Generalised linear models for correlated
    pseudo-observations, with applications to multi-state models. *Biometrika* 90:15-27.

    Examples
    --------
    >>> from bjq_py import SurvivalAt, datasets, pseudo_values
    >>> trial = datasets.actg175_trial()
    >>> values = pseudo_values(trial, SurvivalAt(1000), method="auto")
    >>> values.groupby(trial.frame["arms"]).mean().round(2).tolist()
    [0.64, 0.79, 0.79, 0.76]
    """
    check_trial(trial, "pseudo_values")
    check_flag("by_arm", by_arm)
    objective = settle_objective(objective, trial)
    method = method_for(method, trial.design)
    if method in BY_HISTORY:
        training = Training.of(trial, objective, draw_seed(random_state))
    else:
        # The covariates serve only the checks, so nothing else about them matters.
        with located(ignore=(DataWarning,)):
            training = Training.of(trial, objective, seed=0)
    values = pseudo_rewards(training, method=method, by_arm=by_arm, cap=max_censoring_weight)
    check_follow_up(training)
    if method not in BY_HISTORY:
        check_design(training, treatment=False, censoring="method='auto'")
    return pd.Series(objective.direction * values, trial.index, name=str(objective))


def method_for(stated: PseudoValueMethod | None, design: Design) -> PseudoValueMethod | None:
    """The method that was asked for, or else the one with the design's model of censoring."""
    by_censoring: dict[str, PseudoValueMethod] = {"cox": "cox-normalised", "auto": "auto"}
    return by_censoring.get(design.censoring) if stated is None else stated


def pseudo_rewards(
    training: Training, *, method: PseudoValueMethod | None, by_arm: bool, cap: float
) -> Floats:
    """Each patient's pseudo-value of the reward, for which higher is always better.

    With no ``method``, it is "kaplan-meier" if one curve of censoring will do, or else "by-stage".
    """
    trial = training.trial
    objective = training.objective
    require_horizon(objective)
    check_caps(cap)
    if method is not None:
        check_choice("The method of the pseudo-values", method, get_args(PseudoValueMethod))

    if method == "kaplan-meier":
        if reason := uneven_censoring(objective, trial, by_arm):
            warn(
                f"{reason}, which biases these pseudo-values.",
                kind="uneven censoring",
                remedy="Use 'by-stage'.",
            )
        return jackknifed(objective, trial, by_arm)
    if method is None and not uneven_censoring(objective, trial, by_arm):
        return jackknifed(objective, trial, by_arm)

    model = BY_HISTORY.get(method, "kaplan-meier")
    weights = ipcw(training, cap=cap, model=model)
    if method == "cox":
        # The estimate is sum(weight * reward) / n, whose pseudo-values are its own terms.
        return np.where(weights > 0, weights * total_rewards(objective, trial), 0.0)
    return jackknifed(objective, trial, by_arm, weights=weights)
