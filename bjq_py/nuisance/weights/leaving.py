"""Censoring at a decision: the patients who reach it, and leave untreated.

See docs/methods.md, "Censoring". Those who stay have the weight 1 / P(treated | history).
"""

import numpy as np

from bjq_py.arrays import Bools, Floats
from bjq_py.averaging.fits import fit_averaged_propensity
from bjq_py.nuisance.weights.propensity import group_totals
from bjq_py.trial.covariates.history import StageFeatures
from bjq_py.trial.design import CensoringName
from bjq_py.trial.training import Training

# With fewer who leave than one coefficient needs, by the usual rule of thumb, none is fitted.
_LEAST_LEAVING = 10


def decision_ipcw(
    training: Training, k: int, patients: StageFeatures, among: Bools, model: CensoringName
) -> Floats:
    """The uncapped weight of each patient who reached stage k, as fitted ``among`` some of them.

    Unless the ``model`` of censoring is Kaplan-Meier's, it is from the logistic model of "auto".
    In a group that nobody left, the weight is 1.
    """
    timeline = training.trial.timelines[k]
    totals = group_totals(timeline, among)
    everyone = totals.sum(axis=1)
    treated = totals[:, 1:].sum(axis=1)
    by_group = np.divide(everyone, treated, out=np.ones(len(totals)), where=treated > 0)
    may_leave = by_group > 1
    left = timeline.arm < 0
    if model == "kaplan-meier" or (among & may_leave & left).sum() < _LEAST_LEAVING:
        return by_group

    # A covariate that the leavers lack was measured after they left, and cannot explain it.
    is_recorded = np.isnan(training.recorded[k][left]).mean(axis=0) < 0.5
    variables = training.histories[k].variables
    widths = [len(variable.feature_names) for variable in variables]
    usable = [each.name for each, recorded in zip(variables, is_recorded, strict=True) if recorded]
    gaps = [gap for name, gap in training.gap_indicators(k).items() if name in usable]
    features = patients.features.to_numpy()[:, np.repeat(is_recorded, widths)]

    sample = timeline.sample
    probabilities = fit_averaged_propensity(
        X=np.column_stack([features, *gaps]),
        chosen=1 * left,
        available=np.ones((len(left), 2), dtype=bool),
        weight=sample.weight,
        cluster=sample.cluster_for_models,
        rows=sample.order[(among & may_leave)[sample.order]],
    )
    return np.where(may_leave, 1 / probabilities[:, 0], 1.0)
