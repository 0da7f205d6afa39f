"""The chance of staying in follow-up during a stage, by Kaplan-Meier or by a Cox model."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from bjq_py._arrays import Bools, Floats
from bjq_py.checks.messages import located, warn
from bjq_py.exceptions import RedundantCovariateWarning, WeightWarning
from bjq_py.learners.propensity import LEAST_CHANCE, POOR_CHANCE, arm_chances
from bjq_py.learners.pseudo_outcomes import Rewards, whole_follow_up
from bjq_py.models.cox import Cox
from bjq_py.survival.censored import Censored
from bjq_py.trial.history import Patients
from bjq_py.trial.objectives import Objective
from bjq_py.trial.trial import Trial

CENSORING_MODELS = ("kaplan-meier", "cox")
_LEAST_CENSORED_FOR_COX = 10


def censoring_weight(
    model: str,
    rewards: Rewards,
    features: pd.DataFrame,
    training: Bools,
    tested: Bools,
    most: float,
) -> Callable[[float], Floats]:
    """Learn from some patients of one arm, and give others' weights for ``Outlook.complete``."""
    if model != "cox" or (training & ~rewards.known).sum() < _LEAST_CENSORED_FOR_COX:
        return rewards.take(tested).weight(rewards.take(training).censoring(), most)
    followed = np.minimum(rewards.stage.duration, rewards.objective._horizon - rewards.stage.start)
    # At a tie, events come before censoring.
    instant = 1e-9 * followed.max()
    times = Censored.from_events(followed + instant * ~rewards.known, ~rewards.known)
    with located("The censoring model", ignore=(RedundantCovariateWarning,)):
        fitted = Cox()._fit_outcome(features[training], times.take(training))
    staying = fitted._lifetimes(features.to_numpy()[tested])
    return lambda time: (
        1 / np.maximum(staying.survival(np.minimum(time, followed[tested])), 1 / most)
    )


def warn_if_rarely_followed(weights: Floats) -> None:
    """Warn of censoring weights so large that a few patients decide the result."""
    if weights.max() > 1 / POOR_CHANCE:
        warn(
            f"A patient's chance of being followed to the event or the horizon is only "
            f"{1 / weights.max():.2g}, so the result is unstable. Choose an earlier horizon.",
            WeightWarning,
        )


def complete_case_weights(
    model: str, objective: Objective, trial: Trial, patients: Sequence[Patients]
) -> Floats:
    """One over the chance of being followed to the event or the horizon, and 0 for the rest.

    "kaplan-meier" is one curve for everyone. Otherwise each arm of each stage has its own model.
    """
    whole = whole_follow_up(objective, trial)
    weight = whole.known.astype(float)
    if model == "kaplan-meier":
        weight *= whole.weight(whole.censoring(), most=np.inf)(np.inf)
    for k, stage in enumerate(trial._timelines if model != "kaplan-meier" else []):
        rewards, in_time = Rewards.total(objective, trial, k), stage.start < objective._horizon
        everyone = np.ones(len(in_time), dtype=bool)
        staying = arm_chances(None, trial, k, patients[k], everyone, seed=0)[1]
        for own in (
            in_time & (stage.arm == arm) for arm in np.unique(stage.arm[in_time & (stage.arm >= 0)])
        ):
            followed = censoring_weight(
                model, rewards, patients[k].features, own, own, 1 / LEAST_CHANCE
            )
            weight[stage.rows[own]] *= followed(np.inf) / staying[own]
    warn_if_rarely_followed(weight)
    return weight
