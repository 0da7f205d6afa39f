"""Predicted times whose relative hazards differ from one period to the next."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.survival.censored import SAME_TIME
from bjq_py.survival.hazard_sums import capped_means
from bjq_py.survival.lifetimes import GridLifetimes


@dataclass(frozen=True)
class PeriodLifetimes(GridLifetimes):
    """Curves whose hazard at each time is its step, times the patient's risk in its period.

    ``risk`` is by patient and period. ``steps`` and ``period`` are by time.
    """

    risk: Floats
    times: Floats
    steps: Floats
    period: Ints
    smallest_time: float

    def __len__(self) -> int:
        return len(self.risk)

    def survival(self, time: Floats | float) -> Floats:
        """P(T > time)."""
        passed = np.searchsorted(self.times, time + SAME_TIME * self.times[-1], side="right")
        hazard = np.broadcast_to(self._cumulative.take(passed, axis=0), self.risk.shape)
        return np.exp(-np.einsum("ij,ij->i", self.risk, hazard))

    def restricted_mean(self, horizon: Floats | float) -> Floats:
        """E min(T, horizon)."""
        return self._capped_mean(self.times, horizon)

    def mean_log(self, horizon: Floats | float, elapsed: Floats | float = 0.0) -> Floats:
        """E log min(elapsed + T, horizon), exactly where nothing has elapsed."""
        if np.any(elapsed):
            return super().mean_log(horizon, elapsed)
        log_times = np.log(np.maximum(self.times, self.smallest_time))
        return self._capped_mean(log_times, np.log(horizon))

    @cached_property
    def _cumulative(self) -> Floats:
        """The cumulative baseline hazard, by the number of times passed and by period."""
        steps = self.steps[:, None] * (self.period[:, None] == np.arange(self.risk.shape[1]))
        return np.cumsum(np.vstack([np.zeros(steps.shape[1]), steps]), axis=0)

    def _capped_mean(self, knots: Floats, cap: Floats | float) -> Floats:
        """E min(V, cap), where V is the time on the scale of ``knots``.

        It is the first knot, plus what each period adds for those who reach it.
        """
        n_patients = len(self.risk)
        caps = np.full(n_patients, cap, dtype=float)
        unconditional = np.full(n_patients, -np.inf)
        survival = np.ones(n_patients)
        start = knots[0]
        total = np.minimum(caps, start)
        for period in np.unique(self.period):
            in_period = self.period == period
            risk = self.risk[:, period].copy()
            baseline = np.cumsum(self.steps[in_period])
            means = capped_means(
                risk,
                knots=knots[in_period],
                baseline=baseline,
                after=unconditional,
                cap=np.maximum(caps, start),
            )
            total += survival * (means - start)
            survival = survival * np.exp(-risk * baseline[-1])
            start = knots[in_period][-1]
        return total
