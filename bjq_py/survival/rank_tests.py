"""The log-rank test, and Gray's test of cumulative incidences, for independent patients.

Each adds up a score and its variance over the strata (docs/methods.md, "Comparing the arms").
Arrays are by distinct time and arm: Y at risk, d1 failures of the cause, and d2 of any other.
"""

from collections.abc import Callable

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.survival.cox_inference import chi_square_p_value

# From Y, d1 and d2, one stratum's score by arm and its variance.
Score = Callable[[Floats, Floats, Floats], tuple[Floats, Floats]]


def log_rank_p_value(time: Floats, event: Bools, arm: Ints, stratum: Ints) -> float:
    """The p-value of the test that the arms have one hazard in each stratum."""
    return _p_value(_log_rank, time, event, np.zeros_like(event), arm, stratum)


def gray_p_value(time: Floats, of_cause: Bools, of_other: Bools, arm: Ints, stratum: Ints) -> float:
    """The p-value of the test that the arms have one cumulative incidence in each stratum."""
    return _p_value(_gray, time, of_cause, of_other, arm, stratum)


def _p_value(
    test: Score, time: Floats, of_cause: Bools, of_other: Bools, arm: Ints, stratum: Ints
) -> float:
    n_arms = arm.max() + 1
    score = np.zeros(n_arms)
    variance = np.zeros((n_arms, n_arms))
    order = np.argsort(stratum, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(stratum[order])) + 1):
        times, position = np.unique(time[rows], return_inverse=True)
        cell = position * n_arms + arm[rows]
        leaving, d1, d2 = (
            np.bincount(cell, marked, len(times) * n_arms).reshape(-1, n_arms).astype(float)
            for marked in (None, of_cause[rows], of_other[rows])
        )
        at_risk = np.cumsum(leaving[::-1], axis=0)[::-1]
        own_score, own_variance = test(at_risk, d1, d2)
        score += own_score
        variance += own_variance
    return chi_square_p_value(score, variance)


def _log_rank(at_risk: Floats, d1: Floats, _: Floats) -> tuple[Floats, Floats]:
    """Observed less expected events, and their hypergeometric variance."""
    total = at_risk.sum(axis=1)
    events = d1.sum(axis=1)
    share = at_risk / total[:, None]
    spread = events * _ratio(total - events, total - 1)
    variance = np.diag(spread @ share) - (share.T * spread) @ share
    return d1.sum(axis=0) - events @ share, variance


def _gray(at_risk: Floats, d1: Floats, d2: Floats) -> tuple[Floats, Floats]:
    """Gray's (1988) score for the subdistribution hazard, and its variance.

    With S for an arm's survival and F for its incidence, h = Y / S(t-) would be at risk if nobody
    had failed, and h (1 - F(t-)) are in the subdistribution's risk set. F0 is the incidence of
    all the arms, with steps of sum(d1) / sum(h). A failure on arm r moves the score of arm k by

        of the cause:  a + (1 - (1 - F0) / S_r) c,      of another:  (1 - F0) / S_r * c

    Here a = h_k (1{k = r} - h_r / sum(h)), and c is the sum over later times of a dF0 / (1 - F0).
    """
    survival = np.cumprod(1 - _ratio(d1 + d2, at_risk), axis=0)
    survival_before = _before(survival, at_start=1)
    incidence = np.cumsum(survival_before * _ratio(d1, at_risk), axis=0)
    h = _ratio(at_risk, survival_before)
    h_total = h.sum(axis=1, keepdims=True)
    events = d1.sum(axis=1, keepdims=True)
    risk_set = h * (1 - _before(incidence, at_start=0))
    score = (d1 - events * _ratio(risk_set, risk_set.sum(axis=1, keepdims=True))).sum(axis=0)

    steps = events / h_total
    pooled = np.cumsum(steps, axis=0)
    hazard = _ratio(steps, 1 - _before(pooled, at_start=0))
    # The variances of the steps in each arm's two incidences, with the correction for ties.
    of_cause = _ratio(steps, h) * (
        1 - _ratio(np.maximum(events - 1, 0), h_total * survival_before - 1)
    )
    of_other = _ratio(d2, h**2) * (1 - _ratio(np.maximum(d2 - 1, 0), at_risk - 1))

    n_arms = at_risk.shape[1]
    variance = np.zeros((n_arms, n_arms))
    for r in range(n_arms):
        a = h * (np.eye(n_arms)[r] - h[:, [r]] / h_total)
        c = (a * hazard).sum(axis=0) - np.cumsum(a * hazard, axis=0)
        carried = _ratio(1 - pooled, survival[:, [r]]) * c
        moved = a + c - carried
        variance += (moved.T * of_cause[:, r]) @ moved + (carried.T * of_other[:, r]) @ carried
    return score, variance


def _before(values: Floats, at_start: float) -> Floats:
    """A step function's values just before each time."""
    return np.vstack([np.full(values.shape[1], at_start), values[:-1]])


def _ratio(numerator: Floats, denominator: Floats) -> Floats:
    """The ratio, or 0 where the denominator is not above 0."""
    shape = np.broadcast_shapes(numerator.shape, denominator.shape)
    return np.divide(numerator, denominator, out=np.zeros(shape), where=denominator > 0)
