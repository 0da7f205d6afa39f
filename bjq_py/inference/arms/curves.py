"""Each arm's Kaplan-Meier or Aalen-Johansen estimates (docs/methods.md, "Comparing the arms")."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bjq_py.arrays import Bools, Floats
from bjq_py.inference.arms.hazards import Hazards
from bjq_py.nuisance.weights.propensity import sample_proportions, treatment_weight
from bjq_py.survival.censored import smallest_time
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
    """By arm, the objective from the arm's own curve, and its difference from its reference's.

    A difference is among the patients who had both arms open.
    """
    arm = hazards.timeline.arm
    own_means = [_mean(hazards, objective, arm == own) for own in range(len(hazards.timeline.arms))]
    mean = np.array([estimate for estimate, _ in own_means])
    std_error = np.array([np.linalg.norm(influence) for _, influence in own_means])
    critical = ndtri((1 + confidence) / 2)
    value = objective.q_value(mean)
    if isinstance(objective, SurvivalAt | Incidence):
        # As in R's survfit, a probability's interval is symmetric in its logarithm.
        factor = np.exp(critical * std_error / np.maximum(value, 1e-300))
        ends = np.array([value / factor, np.minimum(value * factor, 1)])
    else:
        ends = objective.q_value(
            np.array([mean - critical * std_error, mean + critical * std_error])
        )

    gain = np.full(len(mean), np.nan)
    gain_error = gain.copy()
    for own, reference in hazards.references.items():
        had_both = hazards.had_both(own, reference)
        of_arm, influence = _mean(hazards, objective, had_both & (arm == own))
        of_reference, other_influence = _mean(hazards, objective, had_both & (arm == reference))
        gain[own] = of_arm - of_reference
        gain_error[own] = np.linalg.norm(influence - other_influence) or np.nan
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
    """By time and arm, its curve less its reference's, among the patients who had both open.

    The curve is survival, or the incidence of the objective's cause. It is weighted by the inverse
    propensity score, which in a stratified trial is the arm's share of the stratum.
    """
    timeline = hazards.timeline
    times = hazards.times(hazards.follow_up.died)
    if hazards.inverse_propensity is None:
        shares = sample_proportions(timeline, np.ones(len(timeline.arm), dtype=bool))
        times = replace(times, weight=times.weight * treatment_weight(shares, timeline.arm))
    sign = 1 if hazards.training.objective.worst_gain else -1
    critical = ndtri((1 + confidence) / 2)

    rows = {}
    for pair in hazards.references.items():
        counted = hazards.had_both(*pair) & (times.weight > 0)
        members = [counted & (timeline.arm == arm) for arm in pair]
        curves = [IncidenceCurve.of(times.take(own), hazards.event[own]) for own in members]
        last = min(np.sort(times.value[own])[-min(_LEAST_AT_RISK, own.sum())] for own in members)
        for at in np.unique(np.linspace(0, last, _N_TIMES + 1)[1:]).tolist():
            values = []
            influences = []
            for own, curve in zip(members, curves, strict=True):
                coef = np.diff(curve.times <= at, append=False).astype(float)
                values.append(sign * coef @ curve.estimate)
                influences.append(_by_cluster(hazards, own, curve.influence(coef)))
            estimate = values[0] - values[1]
            std_error = np.linalg.norm(influences[0] - influences[1])
            margin = critical * std_error
            row = (estimate, std_error, estimate - margin, estimate + margin)
            rows[at, timeline.arms[pair[0]]] = row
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


def _mean(hazards: Hazards, objective: Objective, members: Bools) -> tuple[float, Floats]:
    """Some patients' mean reward by their own curve F, and each cluster's influence on it.

    With r(t) for the reward of an event at t, the mean is

        r(never) - the sum over the times t of F(t) * (r(the next time) - r(t))
    """
    follow_up = hazards.follow_up
    of_cause = follow_up.died
    if objective.worst_gain:
        of_cause = objective.gain_of_cause(follow_up.cause) < 0
    outcome = hazards.times(follow_up.died, by_propensity=False)
    curve = IncidenceCurve.of(outcome.take(members), of_cause[members])

    times = np.where(curve.times > objective.cutoff, np.inf, curve.times)
    reward = objective.reward(np.r_[times, np.inf])
    # A time of 0 has no logarithm, and counts as it does everywhere else.
    least_time = smallest_time(follow_up.end)
    reward[reward == -np.inf] = objective.reward(np.array([least_time]))[0]
    reward[:-1] += objective.worst_gain * np.isfinite(times)
    coef = -np.diff(reward)
    influence = _by_cluster(hazards, members, curve.influence(coef))
    return float(reward[-1] + coef @ curve.estimate), influence


def _by_cluster(hazards: Hazards, own: Bools, influence: Floats) -> Floats:
    """One arm's influences, added up in each of the trial's clusters."""
    cluster = hazards.timeline.sample.cluster
    return np.bincount(cluster[own], influence, minlength=cluster.max() + 1).astype(float)


def _arms(hazards: Hazards) -> pd.Index:
    return pd.Index(hazards.timeline.arms, name="arm", tupleize_cols=False)
