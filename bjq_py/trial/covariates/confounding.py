"""Whether a missing covariate may be a confounder (docs/methods.md, "Missing covariates").

If it is, it must be imputed with the arm and the outcome, or it would stay partly uncontrolled. In
a randomized trial it never is. The estimates are right with any imputation that is blind to the
outcome, and need no model of the missing values to be true.
"""

from collections.abc import Mapping

import numpy as np

from bjq_py.arrays import Floats
from bjq_py.trial.covariates.association import association_p_values
from bjq_py.trial.covariates.encoding import expand
from bjq_py.trial.design import Design
from bjq_py.trial.trial import Trial

# The level of the test, where the design has a model of treatment, and so doubts the randomization.
_LEVEL_IF_DOUBTED = 0.01
# Where the design takes the treatment to be randomized, only plain evidence overrules it.
_LEVEL_IF_RANDOMIZED = 1e-4


def confounded_stages(trial: Trial, design: Design, recorded: list[Floats]) -> list[bool]:
    """By stage, whether the history has gaps, and it or an earlier one predicts the arm given.

    ``recorded`` is by stage, patient and variable, with NaN where a value is missing.
    """
    is_confounded = False
    by_stage = []
    for k, values in enumerate(recorded):
        if not is_confounded and np.isnan(values).any():
            is_confounded = _p_value(trial, k, values) < _level(trial, design, k)
        by_stage.append(is_confounded)
    return by_stage


def _level(trial: Trial, design: Design, k: int) -> float:
    """The level of stage k's test. It is 0 where the probabilities of treatment are known."""
    given = design.propensity
    if isinstance(given, list | tuple):
        # A list of the wrong length gets its error where the scores are made.
        given = given[k] if k < len(given) else None
    if given is None:
        return _LEVEL_IF_RANDOMIZED
    is_known = isinstance(given, Mapping) or (isinstance(given, str) and given in trial.columns)
    return 0.0 if is_known else _LEVEL_IF_DOUBTED


def _p_value(trial: Trial, k: int, recorded: Floats) -> float:
    """The p-value of the test that neither the recorded values nor the gaps predict the arm."""
    variables = trial.variables(k)
    is_treated = trial.timelines[k].arm >= 0
    timeline = trial.timelines[k].take(is_treated)
    recorded = recorded[is_treated]

    # Gaps that follow the outcome tell the arm whenever the treatment works.
    is_baseline = np.array([each.name not in trial.gaps.follow_outcome for each in variables])
    widths = [len(variable.feature_names) for variable in variables]
    is_gap = np.isnan(recorded)
    is_left_out = np.repeat(is_gap | ~is_baseline, widths, axis=1)
    features = np.where(is_left_out, np.nan, expand(variables, recorded))
    X = np.hstack([features, is_gap[:, is_baseline]])

    cell = timeline.sample.stratum if timeline.is_stratified else None
    keys = [timeline.group] if cell is None else [timeline.group, cell]
    _, strata = np.unique(np.column_stack(keys), axis=0, return_inverse=True)
    strata = strata.ravel()
    received = np.eye(len(timeline.arms))[timeline.arm]
    shares = np.column_stack([np.bincount(strata, on_arm) for on_arm in received.T])
    shares = shares / shares.sum(axis=1, keepdims=True)
    residuals = (received - shares[strata]) / np.sqrt(np.maximum(shares[strata], 1e-300))
    return float(association_p_values(residuals, X, strata, timeline.sample).min(initial=1))
