"""The population that a rule in the tailoring variables is learned for.

See docs/methods.md, "Tailoring variables and costs".
"""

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
    """Multiply the sampling weights by the stabilised inverse propensity of each earlier arm.

    That is P(arm | group) / P(arm | history), where the second comes from the model "auto".
    """
    trial = training.trial
    weight = trial.sample.weight.copy()
    for j, earlier in enumerate(trial.timelines[:k]):
        everyone = np.ones(len(earlier.rows), dtype=bool)
        patients = training.with_gaps(j, training.patients[j])
        with located(ignore=(Warning,)):
            fitted = np.maximum(auto_propensity(patients, earlier, everyone), MIN_PROPENSITY)
        propensity = np.where(patients.available, fitted, np.nan)
        # Pooled over the strata, since they may not decide either.
        proportions = sample_proportions(replace(earlier, is_stratified=False), everyone)
        stabilised = treatment_weight(propensity / proportions, earlier.arm)
        # A patient who was untreated, or got a closed arm, keeps their weight.
        weight[earlier.rows] *= np.where(stabilised > 0, stabilised, 1)
    timeline = trial.timelines[k]
    return replace(timeline.sample, weight=unit_mean(weight[timeline.rows]))
