"""Whom a rule in the tailoring variables is learned for."""

from dataclasses import replace

import numpy as np

from bjq_py.checks.warning import located
from bjq_py.nuisance.weights.propensity import (
    auto_propensity,
    sample_proportions,
    treatment_weight,
)
from bjq_py.survival.censored import unit_mean
from bjq_py.trial.design import MIN_PROPENSITY
from bjq_py.trial.sampling.sampling_design import SamplingDesign
from bjq_py.trial.training import Training


def tailoring_sample(training: Training, k: int) -> SamplingDesign:
    """The patients who reached stage k, weighted as if the earlier arms had been randomized.

    Otherwise an earlier arm would stand in for the covariates that led to it and may not decide,
    a link that is gone once a regime chooses that arm.
    """
    if k == 0 or not training.is_tailored(k):
        return training.trial.timelines[k].sample
    if k not in training.tailoring_samples:
        training.tailoring_samples[k] = _as_if_randomized(training, k)
    return training.tailoring_samples[k]


def _as_if_randomized(training: Training, k: int) -> SamplingDesign:
    trial, timeline = training.trial, training.trial.timelines[k]
    weight = trial.sample.weight.copy()
    for j, earlier in enumerate(trial.timelines[:k]):
        everyone = np.ones(len(earlier.rows), dtype=bool)
        patients = training.patients[j]
        with located(ignore=(Warning,)):
            fitted = np.maximum(auto_propensity(patients, earlier, everyone), MIN_PROPENSITY)
        propensity = np.where(patients.available, fitted, np.nan)
        stabilised = treatment_weight(
            propensity / sample_proportions(earlier, everyone), earlier.arm
        )
        weight[earlier.rows] *= np.where(stabilised > 0, stabilised, 1)
    return replace(timeline.sample, weight=unit_mean(weight[timeline.rows]))
