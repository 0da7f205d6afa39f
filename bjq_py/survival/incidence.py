"""The Aalen-Johansen curve of one cause, which is one minus Kaplan-Meier's if there is no other."""

import math
from dataclasses import dataclass

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.survival.censored import Censored

# A share this close to 0 or 1 differs from it by rounding.
_ROUNDING = 1e-12
# A curve this close to one half is on it.
_AT_HALF = 1e-9
# This keeps exp from overflowing. The band is then from 0 to 1 anyway.
_MOST_EXPONENT = 50
# So many standard errors show how large they get before the median.
_N_PROBES = 10
# Up to four times this many, every time near the median has its own standard error.
_FEW_TIMES = 2000


@dataclass(frozen=True)
class IncidenceCurve:
    """The cumulative incidence at each distinct time of follow-up, and what its variance needs.

    With Y at risk, d failures of any cause and d1 of this one, all by weight, and S for the
    Kaplan-Meier curve of any failure (Aalen and Johansen 1978):

        F(t) = sum over times s <= t of S(just before s) d1(s) / Y(s)
    """

    times: Floats
    estimate: Floats
    # By patient. The position is that of their time.
    _outcome: Censored
    _of_cause: Bools
    _position: Ints
    # By time: Y, d, and S just before it.
    _at_risk: Floats
    _failures: Floats
    _survival_before: Floats

    @classmethod
    def of(cls, outcome: Censored, of_cause: Bools) -> "IncidenceCurve":
        """Estimate the curve. The ``outcome`` is exact for a failure of any cause."""
        times, position = np.unique(outcome.value, return_inverse=True)
        leaving = np.bincount(position, outcome.weight).astype(float)
        failures = np.bincount(position, outcome.weight * outcome.exact).astype(float)
        cause_failures = np.bincount(position, outcome.weight * of_cause).astype(float)
        at_risk = np.cumsum(leaving[::-1])[::-1]
        survival_before: Floats = np.cumprod(np.r_[1, 1 - failures / at_risk], dtype=float)[:-1]
        return cls(
            times=times,
            estimate=np.minimum(np.cumsum(survival_before * cause_failures / at_risk), 1),
            _outcome=outcome,
            _of_cause=of_cause,
            _position=position,
            _at_risk=at_risk,
            _failures=failures,
            _survival_before=survival_before,
        )

    def influence(self, coef: Floats) -> Floats:
        """Each patient's influence on the sum over the times of coef * F.

        It is the infinitesimal jackknife, which with no weights and one cause gives Greenwood's
        variance. The derivative of F(t) in the weight of a patient who leaves at T is the sum of

            S(just before T) / Y(T)            if they fail of this cause by t,
            -(F(t) - F(T)) / (Y(T) - d(T))     if they fail of any cause by t, and
            the sum over s <= min(T, t) of (F(t) - F(s)) d(s) / (Y(s) (Y(s) - d(s))) - dF(s) / Y(s)
        """
        at_risk = self._at_risk
        F = self.estimate
        survivors = at_risk - self._failures
        per_survivor = np.zeros(len(F))
        np.divide(1, survivors, out=per_survivor, where=survivors > _ROUNDING * at_risk)
        # By time s, the sums over t >= s of coef, and of coef * (F(t) - F(s)).
        later_coef = np.cumsum(coef[::-1])[::-1]
        later_rise = np.cumsum((coef * F)[::-1])[::-1] - later_coef * F

        of_cause = later_coef * self._survival_before / at_risk
        of_any = later_rise * per_survivor
        steps = np.diff(F, prepend=0)
        while_at_risk = np.cumsum((of_any * self._failures - later_coef * steps) / at_risk)
        position = self._position
        on_leaving = self._of_cause * of_cause[position] - self._outcome.exact * of_any[position]
        return self._outcome.weight * (on_leaving + while_at_risk[position])

    def std_error(self, positions: Ints) -> Floats:
        """The standard error of the curve at some of the times."""
        cluster = self._outcome.cluster
        errors = []
        for j in positions:
            influence = self.influence(1.0 * (np.arange(len(self.times)) == j))
            errors.append(
                np.linalg.norm(influence if cluster is None else np.bincount(cluster, influence))
            )
        return np.array(errors)

    def interval_of_median(self, critical: float) -> tuple[float, float]:
        """When the limits of the survival curve first reach a half, or NaN if they never do.

        The limits are S exp(+-critical * std_error / S), as by default in R's ``survfit``.
        """
        survival = 1 - self.estimate
        steps = np.flatnonzero((np.diff(self.estimate, prepend=0) > 0) & (survival > _ROUNDING))
        # Each standard error takes a pass over the patients, so only those near a half are found.
        above = steps[survival[steps] > 0.5]
        widest = self.std_error(above[:: -max(len(above) // _N_PROBES, 1)]).max(initial=0)
        near = steps[survival[steps] < 0.5 + 2 * critical * widest + _AT_HALF]
        below = steps[survival[steps] < 0.5 + _AT_HALF]
        return self._time_of_limit(near, -critical), self._time_of_limit(below, critical)

    def _time_of_limit(self, positions: Ints, critical: float) -> float:
        """The first of these times at which a limit of the survival curve is at most a half."""

        def is_reached(j: int) -> bool:
            survival = 1 - self.estimate[j]
            log_limit = np.log(survival) + critical * self.std_error(np.array([j]))[0] / survival
            return bool(log_limit < np.log(0.5) + _AT_HALF)

        # With very many times the limits are smooth, so the last of a run can stand for it.
        run_length = max(math.isqrt(len(self.times) // _FEW_TIMES), 1)
        for begin in range(0, len(positions), run_length):
            run = positions[begin : begin + run_length]
            if is_reached(run[-1]):
                return float(self.times[next(filter(is_reached, run))])
        return np.nan

    def time_to_half(self) -> float:
        """The median time, or NaN if it is not reached. As in R, a plateau gives its middle."""
        reached = self.times[self.estimate > 0.5 - _AT_HALF]
        passed = self.times[self.estimate > 0.5 + _AT_HALF]
        if not len(reached):
            return np.nan
        plateau_end = passed[0] if len(passed) else self.times[-1]
        return float((reached[0] + plateau_end) / 2)


def log_log_band(share: Floats, std_error: Floats, critical: float) -> tuple[Floats, Floats]:
    """Pointwise limits of a probability p, which stay between 0 and 1.

    They are symmetric in log(-log p), which gives p ^ exp(+-critical * std_error / |p log p|).
    """
    is_inside = (share > _ROUNDING) & (share < 1 - _ROUNDING)
    p = np.where(is_inside, share, 0.5)
    power = np.exp(np.minimum(critical * std_error / abs(p * np.log(p)), _MOST_EXPONENT))
    low = np.where(is_inside, p**power, share)
    high = np.where(is_inside, p ** (1 / power), share)
    return low, high
