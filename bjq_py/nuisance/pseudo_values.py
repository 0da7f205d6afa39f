"""Each patient's pseudo-value for an objective."""

from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats
from bjq_py.checks.messages import located, warn
from bjq_py.checks.settings import check_choice, check_flag, draw_seed
from bjq_py.nuisance.follow_up import (
    censoring_weight,
    complete_case_weights,
    uneven_censoring,
    warn_if_rarely_followed,
)
from bjq_py.nuisance.propensity import LEAST_CHANCE
from bjq_py.nuisance.pseudo_outcomes import total_rewards, whole_follow_up
from bjq_py.survival.jackknife import jackknife, weighted_jackknife
from bjq_py.trial.history import learn_history
from bjq_py.trial.objectives import Objective
from bjq_py.trial.support import require_horizon, settle_objective
from bjq_py.trial.trial import Trial, check_trial

METHODS = ("kaplan-meier", "by-stage", "cox", "cox-normalised")


def pseudo_values(
    trial: Trial,
    objective: Objective | None = None,
    *,
    method: str | None = None,
    by_arm: bool = False,
    random_state: Any = None,
) -> pd.Series:
    """Give every patient an uncensored stand-in for their outcome.

    Pseudo-values average to the estimate of the objective, and can be regressed on covariates
    (docs/methods.md, equation 12). They may lie outside the outcome's range.

    Parameters
    ----------
    trial : Trial
    objective : objective with a horizon, optional
        For a geometric mean, the values are on the log scale.
    method : {"kaplan-meier", "by-stage", "cox", "cox-normalised"}, optional
        The first is the exact jackknife of the Kaplan-Meier or Aalen-Johansen estimate. The others
        are jackknives of weighted means. "by-stage" has a curve of censoring for each arm of each
        stage. The last two have a Cox model on the baseline covariates, and divide by n or by the
        sum of the weights. The default is the first, unless patients leave at a later decision or
        censoring differs between its arms (p < 0.01): then it is the second.
    by_arm : bool, default=False
        Work within each first-stage arm, so that censoring may differ between arms.
    random_state : int or NumPy generator, optional
        Seeds the imputation of covariates for the Cox model.

    Returns
    -------
    Series
        With the index of the trial's frame.
    """
    check_trial(trial, "pseudo_values")
    check_flag("by_arm", by_arm)
    objective = settle_objective(objective, trial)
    features = None
    if method in ("cox", "cox-normalised"):
        with located("Stage 1"):
            features = learn_history(trial, 0, draw_seed(random_state))[1].features
    values = pseudo_rewards(trial, objective, method, features, by_arm)
    return pd.Series(
        np.sign(objective.q_slope(0)) * values, trial.index, name=str(objective)
    )


def pseudo_rewards(
    trial: Trial, objective: Objective, method: str | None, features: pd.DataFrame, by_arm: bool
) -> Floats:
    """Pseudo-values of the reward, for which higher is always better."""
    require_horizon(objective)
    uneven = uneven_censoring(objective, trial, first_stage=1)
    if method is None:
        method = "by-stage" if uneven else "kaplan-meier"
    check_choice("The method of the pseudo-values", method, METHODS)
    if uneven and method != "by-stage":
        warn(f"{uneven}, which biases these pseudo-values. Use 'by-stage'.")
    by_stage = (
        complete_case_weights("kaplan-meier", objective, trial) if method == "by-stage" else None
    )
    whole, reward = whole_follow_up(objective, trial), total_rewards(objective, trial)
    group, values = whole.stage.arm * by_arm, np.empty(len(trial))
    for own in (group == code for code in range(group.max() + 1)):
        if by_stage is not None:
            values[own] = weighted_jackknife(by_stage[own], reward[own])
            continue
        if method == "kaplan-meier":
            time = np.where(whole.known & ~whole.ended, np.inf, whole.stage.end)
            values[own] = jackknife(
                time[own], whole.known[own], reward[own], whole.outliving[own].mean()
            )
            continue
        weight = censoring_weight("cox", whole, features, own, own, 1 / LEAST_CHANCE)(np.inf)
        weight = weight * whole.known[own]
        warn_if_rarely_followed(weight)
        normalised = method == "cox-normalised"
        values[own] = (
            weighted_jackknife(weight, reward[own]) if normalised else weight * reward[own]
        )
    return values
