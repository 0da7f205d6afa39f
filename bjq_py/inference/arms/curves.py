"""Each arm's Kaplan-Meier or Aalen-Johansen estimates (docs/methods.md, "Comparing the arms")."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bjq_py.arrays import Bools, Floats
from bjq_py.inference.arms.hazards import Hazards
from bjq_py.nuisance.outcomes.rewards import Rewards
from bjq_py.survival.incidence import IncidenceCurve
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.objectives.survival import Incidence, SurvivalAt

# Enough times to draw a difference of two curves, and to find where it changes its sign.
_N_TIMES = 60
# A difference is given as long as both arms have so many at risk. It is a convention.
_LEAST_AT_RISK = 10
# Curves are said to cross only if each is ahead by so many standard errors at some time.
_CLEARLY_AHEAD = 1.5


def follow_up_table(hazards: Hazards, confidence: float) -> pd.DataFrame:
    """By arm, the patients, the events of any cause, and the median times."""
    died = hazards.follow_up.died
    times = hazards.times(died, by_propensity=False)
    reversed_times = hazards.times(~died, by_propensity=False)
    rows = []
    for arm in range(len(hazards.timeline.arms)):
        own = hazards.timeline.arm == arm
        curve = IncidenceCurve.of(times.take(own), died[own])
        low, high = curve.interval_of_median(ndtri((1 + confidence) / 2))
        followed = IncidenceCurve.of(reversed_times.take(own), ~died[own])
        rows.append(
            {
                "n": int(own.sum()),
                "events": int(died[own].sum()),
                "median": curve.time_to_half(),
                "median_low": low,
                "median_high": high,
                "median_follow_up": followed.time_to_half(),
            }
        )
    return pd.DataFrame(rows, index=_arms(hazards))


def unadjusted_table(hazards: Hazards, objective: Objective, confidence: float) -> pd.DataFrame:
    """By arm, the objective from the arm's own curve, and its difference from the reference's.

    With F for the curve, and r(t) for the reward of an event at t, the mean reward is

        r(never) - the sum over the times t of F(t) * (r(the next time) - r(t))
    """
    whole = Rewards.whole(objective, hazards.training.trial)
    of_cause = hazards.follow_up.died
    if objective.worst_gain:
        of_cause = objective.gain_of_cause(hazards.follow_up.cause) < 0
    means = []
    influences = []
    for own, curve in _curves(hazards, of_cause, by_propensity=False):
        times = np.where(curve.times > objective.cutoff, np.inf, curve.times)
        reward = objective.reward(np.r_[times, np.inf])
        # A time of 0 has no logarithm, and counts as it does everywhere else.
        reward[reward == -np.inf] = objective.reward(np.array([whole.least_time]))[0]
        reward[:-1] += objective.worst_gain * np.isfinite(times)
        coef = -np.diff(reward)
        means.append(reward[-1] + coef @ curve.estimate)
        influences.append(_by_cluster(hazards, own, curve.influence(coef)))

    critical = ndtri((1 + confidence) / 2)
    mean = np.array(means)
    influence = np.array(influences)
    std_error = np.linalg.norm(influence, axis=1)
    value = objective.q_value(mean)
    if isinstance(objective, SurvivalAt | Incidence):
        # As in R's survfit, a probability's interval is symmetric in its logarithm.
        factor = np.exp(critical * std_error / np.maximum(value, 1e-300))
        ends = np.array([value / factor, np.minimum(value * factor, 1)])
    else:
        ends = objective.q_value(
            np.array([mean - critical * std_error, mean + critical * std_error])
        )

    is_reference = np.arange(len(mean)) == hazards.reference
    gain = np.where(is_reference, np.nan, mean - mean[hazards.reference])
    gain_error = np.linalg.norm(influence - influence[hazards.reference], axis=1)
    gain_error[gain_error == 0] = np.nan
    margin = critical * gain_error
    gain_ends = np.sort(objective.q_value(np.array([gain - margin, gain + margin])), axis=0)
    columns = {
        "value": value,
        "std_error": std_error,
        "low": ends[0],
        "high": ends[1],
        "difference": objective.q_value(gain),
        "difference_std_error": gain_error,
        "difference_low": gain_ends[0],
        "difference_high": gain_ends[1],
        "p_value": 2 * ndtr(-abs(gain) / gain_error),
    }
    return pd.DataFrame(columns, index=_arms(hazards))


def curve_differences(hazards: Hazards, confidence: float) -> pd.DataFrame:
    """By time and arm, its curve less the reference's, weighted as the hazard ratios are.

    The curve is survival, or the incidence of the objective's cause.
    """
    curves = _curves(hazards, hazards.event, by_propensity=True)
    time = hazards.times(hazards.event).value
    last = min(np.sort(time[own])[-min(_LEAST_AT_RISK, own.sum())] for own, _ in curves)
    grid = np.linspace(0, last, _N_TIMES + 1)[1:]
    sign = 1 if hazards.training.objective.worst_gain else -1
    critical = ndtri((1 + confidence) / 2)
    rows = {}
    for at in np.unique(grid).tolist():
        values = []
        influences = []
        for own, curve in curves:
            coef = np.diff(curve.times <= at, append=False).astype(float)
            values.append(sign * coef @ curve.estimate)
            influences.append(_by_cluster(hazards, own, curve.influence(coef)))
        for arm in hazards.other_arms:
            estimate = values[arm] - values[hazards.reference]
            std_error = np.linalg.norm(influences[arm] - influences[hazards.reference])
            margin = critical * std_error
            row = (estimate, std_error, estimate - margin, estimate + margin)
            rows[at, hazards.timeline.arms[arm]] = row
    index = pd.MultiIndex.from_tuples(rows, names=["time", "arm"])
    return pd.DataFrame(rows.values(), index, ["estimate", "std_error", "low", "high"])


def crossing_time(differences: pd.DataFrame) -> float:
    """When one arm's difference, which is by time, changes its sign, or NaN if it does not clearly.

    Of several such times it is the one at which the area between the curves turns back most.
    """
    estimate = differences["estimate"].to_numpy()
    z = estimate / np.maximum(differences["std_error"].to_numpy(), 1e-300)
    area = np.cumsum(estimate)
    candidates = []
    for sign in (1, -1):
        turn = int(np.argmax(sign * area))
        ahead = (sign * z)[: turn + 1].max()
        behind = (-sign * z)[turn + 1 :].max(initial=0)
        if min(ahead, behind) > _CLEARLY_AHEAD:
            candidates.append((min(ahead, behind), turn))
    if not candidates:
        return np.nan
    _, turn = max(candidates)
    return float(np.mean(differences.index[turn : turn + 2]))


def _curves(
    hazards: Hazards, of_cause: Bools, by_propensity: bool
) -> list[tuple[Bools, IncidenceCurve]]:
    """For each arm, its patients and their curve."""
    times = replace(hazards.times(hazards.follow_up.died, by_propensity), cluster=None)
    members = [
        (hazards.timeline.arm == arm) & (times.weight > 0)
        for arm in range(len(hazards.timeline.arms))
    ]
    return [(own, IncidenceCurve.of(times.take(own), of_cause[own])) for own in members]


def _by_cluster(hazards: Hazards, own: Bools, influence: Floats) -> Floats:
    """One arm's influences, added up in each of the trial's clusters."""
    cluster = hazards.timeline.sample.cluster
    return np.bincount(cluster[own], influence, minlength=cluster.max() + 1).astype(float)


def _arms(hazards: Hazards) -> pd.Index:
    return pd.Index(hazards.timeline.arms, name="arm", tupleize_cols=False)
