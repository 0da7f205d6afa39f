"""The chance of staying in follow-up during a stage, by Kaplan-Meier or by a Cox model."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bjq_py.arrays import Bools, Floats
from bjq_py.checks.messages import counted, located, warn
from bjq_py.exceptions import RedundantCovariateWarning, WeightWarning
from bjq_py.nuisance.propensity import LEAST_CHANCE, POOR_CHANCE, treated_chance
from bjq_py.nuisance.pseudo_outcomes import Rewards, whole_follow_up
from bjq_py.models.cox import Cox
from bjq_py.survival.censored import SAME_TIME, Censored
from bjq_py.trial.history import Patients
from bjq_py.trial.objectives import Objective
from bjq_py.trial.trial import Trial

CENSORING_MODELS = ("kaplan-meier", "cox")
_LEAST_CENSORED_FOR_COX = 10
_UNEVEN = 0.01


def censoring_weight(
    model: str,
    rewards: Rewards,
    features: pd.DataFrame,
    training: Bools,
    tested: Bools,
    most: float,
) -> Callable[[float], Floats]:
    """Learn from some patients of one arm, and give others' weights for ``ConditionalMeans.complete``."""
    if model != "cox" or (training & ~rewards.known).sum() < _LEAST_CENSORED_FOR_COX:
        learned_from = rewards.take(training)
        applied_to = learned_from if tested is training else rewards.take(tested)
        return applied_to.weight(learned_from.censoring(), most)
    followed = np.minimum(rewards.stage.duration, rewards.objective.cutoff - rewards.stage.start)
    # At a tie, events come before censoring.
    instant = 1e-9 * followed.max()
    times = Censored.from_events(followed + instant * ~rewards.known, ~rewards.known)
    with located("The censoring model", ignore=(RedundantCovariateWarning,)):
        fitted = Cox().fit_censored(features[training], times.take(training))
    staying = fitted.lifetimes(features.to_numpy()[tested])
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
    model: str, objective: Objective, trial: Trial, patients: Sequence[Patients] = ()
) -> Floats:
    """One over the chance of being followed to the event or the horizon, and 0 for the rest.

    "pooled" is one curve for everyone. Otherwise each arm of each stage has its own model, for
    which Cox needs the ``patients``.
    """
    whole = whole_follow_up(objective, trial)
    weight = whole.known.astype(float)
    if model == "pooled":
        weight *= whole.weight(whole.censoring(), most=np.inf)(np.inf)
    for k, stage in enumerate(trial.timelines if model != "pooled" else []):
        rewards, in_time = Rewards.total(objective, trial, k), stage.start < objective.cutoff
        staying = treated_chance(trial, k, in_time)
        features = patients[k].features if model == "cox" else None
        for arm in np.unique(stage.arm[in_time & (stage.arm >= 0)]):
            own = in_time & (stage.arm == arm)
            followed = censoring_weight(model, rewards, features, own, own, 1 / LEAST_CHANCE)
            weight[stage.rows[own]] *= followed(np.inf) / staying[own]
    warn_if_rarely_followed(weight)
    return weight


def uneven_censoring(objective: Objective, trial: Trial, first_stage: int) -> str:
    """Why one curve of censoring cannot serve the stages from this one (from 0) on, if so."""
    for k, stage in list(enumerate(trial.timelines))[first_stage:]:
        rewards = Rewards.total(objective, trial, k).take(stage.start < objective.cutoff)
        if leavers := int(np.sum(rewards.stage.arm < 0)):
            return f"{counted(leavers, 'patient')} left at decision {k + 1}, untreated"
        # The log-rank test in its form of observed against expected counts.
        hazard, arm = rewards.censoring(), rewards.stage.arm
        through = np.where(rewards.known, 1, 1 + 2 * SAME_TIME) * rewards.followed_to
        expected = np.bincount(arm, hazard.before(through) - hazard.before(rewards.stage.start))
        seen = np.bincount(arm, ~rewards.known)
        expected = expected * seen.sum() / (expected.sum() or 1)
        statistic = np.sum((seen - expected) ** 2 / np.maximum(expected, 1))
        if chdtrc(max(len(seen) - 1, 1), statistic) < _UNEVEN:
            return f"Censoring differs between the arms of stage {k + 1}"
    return ""
