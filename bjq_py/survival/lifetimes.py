"""Predicted distributions of survival time, one per patient."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.kernels import kernel
from bjq_py.survival.censored import SAME_TIME
from bjq_py.survival.hazard_sums import capped_means
from bjq_py.survival.residuals import ResidualDistribution

# Where a mean log time has no closed form, it is a sum over this many points. It is a budget.
_QUADRATURE_POINTS = 256
# Absurd covariates must give the best or the worst outcome, not an overflow.
LARGEST_EXPONENT = 300


class Lifetimes(ABC):
    """Each patient's distribution. Arguments hold one value per patient, or one for all.

    As with Kaplan-Meier, a curve stays flat after the last time that the data speak of, and means
    count whoever is left as ending there.
    """

    smallest_time: float

    @property
    @abstractmethod
    def ranking(self) -> Floats:
        """A time that orders the patients, with no ties that a horizon or a step would cause."""

    @property
    @abstractmethod
    def last_time(self) -> Floats:
        """The last time that the data speak of."""

    @abstractmethod
    def survival(self, time: Floats | float) -> Floats:
        """P(T > time)."""

    @abstractmethod
    def restricted_mean(self, horizon: Floats | float) -> Floats:
        """E min(T, horizon). The horizon may be infinite."""

    def mean_log(self, horizon: Floats | float, elapsed: Floats | float = 0.0) -> Floats:
        """E log min(elapsed + T, horizon), by the midpoint rule on the log scale."""
        end = np.log(np.maximum(np.minimum(elapsed + self.last_time, horizon), self.smallest_time))
        begin = np.minimum(np.log(np.maximum(elapsed, self.smallest_time)), end)
        width = (end - begin) / _QUADRATURE_POINTS
        area = sum(
            self.survival(np.maximum(np.exp(begin + (point + 0.5) * width) - elapsed, 0.0))
            for point in range(_QUADRATURE_POINTS)
        )
        return begin + width * area


@dataclass(frozen=True)
class ShiftedLifetimes(Lifetimes):
    """T or log T is a patient's location plus a residual (docs/methods.md, equation 6)."""

    location: Floats
    residuals: ResidualDistribution
    log_scale: bool
    smallest_time: float

    @property
    def ranking(self) -> Floats:
        """The location, as a time."""
        return np.exp(self.location) if self.log_scale else self.location

    @property
    def last_time(self) -> Floats:
        """The time of the largest residual."""
        last = self.location + self.residuals.values[-1]
        return np.exp(last) if self.log_scale else np.maximum(last, 0.0)

    def survival(self, time: Floats | float) -> Floats:
        """P(T > time)."""
        values = self.residuals.values
        above = np.append(np.cumsum(self.residuals.masses[::-1])[::-1], self.residuals.open_mass)
        # A death at exactly this time must not survive it through a rounding error.
        nudge = SAME_TIME * (values[-1] - values[0])
        passed = self._places(values, self._scaled(time) - self.location + nudge, "right")
        return np.minimum(above[passed], 1.0)

    def restricted_mean(self, horizon: Floats | float) -> Floats:
        """E min(T, horizon)."""
        values = self.residuals.values
        if self.log_scale:
            return self.ranking * self._capped_mean(np.exp(values), horizon / self.ranking)
        # A location plus a residual can be negative, and then counts as 0.
        up_to_horizon = self._capped_mean(values, horizon - self.location)
        return up_to_horizon - self._capped_mean(values, -self.location)

    def mean_log(self, horizon: Floats | float, elapsed: Floats | float = 0.0) -> Floats:
        """E log min(elapsed + T, horizon), exactly where there is a closed form."""
        if self.log_scale and not np.any(elapsed):
            cap = self._scaled(horizon) - self.location
            return self.location + self._capped_mean(self.residuals.values, cap)
        values, masses = self.residuals.in_groups(_QUADRATURE_POINTS)
        ones = np.ones(len(self.location))
        # T is exp(location) * exp(residual) on the log scale, and else residual + location.
        return _mean_log(
            scale=self.ranking if self.log_scale else ones,
            shift=np.zeros_like(ones) if self.log_scale else self.location,
            values=np.exp(values) if self.log_scale else values,
            masses=masses,
            elapsed=elapsed * ones,
            least=self.smallest_time,
            cap=horizon * ones,
        )

    def tail_share(self) -> float:
        """The share of the patients' total mean that comes from the largest residual."""
        from_tail = self.residuals.masses[-1] * self.last_time.sum()
        return float(from_tail / self.restricted_mean(np.inf).sum())

    @cached_property
    def _latest_first(self) -> Ints:
        return np.argsort(-self.location)

    def _places(self, values: Floats, keys: Floats, side: Literal["left", "right"]) -> Ints:
        """``searchsorted``, in an order in which the keys mostly rise, to spare the cache."""
        order = self._latest_first
        places = np.empty(len(order), dtype=np.int64)
        places[order] = np.searchsorted(values, keys.reshape(len(order))[order], side)
        return places

    def _scaled(self, time: Floats | float) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(np.asarray(time)) if self.log_scale else np.asarray(time)

    def _capped_mean(self, values: Floats, cap: Floats) -> Floats:
        """E min(V, cap), where V takes these increasing values with the residuals' masses."""
        masses = self.residuals.masses
        cap = np.minimum(cap, values[-1])
        below = self._places(values, cap, "left")
        sum_below = np.concatenate([[0.0], np.cumsum(masses * values)])
        return sum_below[below] + cap * np.cumsum(masses[::-1])[::-1][below]


class GridLifetimes(Lifetimes):
    """Curves that step at the same ``times`` for every patient."""

    times: Floats

    @abstractmethod
    def __len__(self) -> int: ...

    @property
    def ranking(self) -> Floats:
        """The mean time."""
        return self.restricted_mean(np.inf)

    @property
    def last_time(self) -> Floats:
        """The end of the curves."""
        return np.full(len(self), self.times[-1])


@dataclass(frozen=True)
class ProportionalLifetimes(GridLifetimes):
    """S(t) = exp(-risk x baseline(t)). The baseline steps up at ``times``, and ends at the last."""

    risk: Floats
    times: Floats
    baseline: Floats
    smallest_time: float

    def __len__(self) -> int:
        return len(self.risk)

    def survival(self, time: Floats | float) -> Floats:
        """P(T > time)."""
        passed = np.searchsorted(self.times, time + SAME_TIME * self.times[-1], side="right")
        return np.exp(-self.risk * np.concatenate([[0.0], self.baseline])[passed])

    def restricted_mean(self, horizon: Floats | float) -> Floats:
        """E min(T, horizon)."""
        return self._means(self.times, -np.inf, horizon)

    def mean_given_survival(self, time: Floats) -> Floats:
        """E(T | T > time)."""
        return self._means(self.times, time, np.inf)

    def mean_log(self, horizon: Floats | float, elapsed: Floats | float = 0.0) -> Floats:
        """E log min(elapsed + T, horizon), exactly where nothing has elapsed."""
        if np.any(elapsed):
            return super().mean_log(horizon, elapsed)
        knots = np.log(np.maximum(self.times, self.smallest_time))
        return self._means(knots, -np.inf, np.log(horizon))

    def tail_share(self) -> float:
        """The share of the mean that comes from the end of follow-up, at the median risk."""
        typical = replace(self, risk=np.median(self.risk, keepdims=True))
        end = self.times[-1]
        return float(typical.survival(end)[0] * end / typical.ranking[0])

    def _means(self, knots: Floats, after: Floats | float, cap: Floats | float) -> Floats:
        ones = np.ones(len(self.risk))
        return capped_means(self.risk, knots, self.baseline, after=after * ones, cap=cap * ones)


@dataclass(frozen=True)
class StepLifetimes(GridLifetimes):
    """Curves that an outside model gave: ``curves[i, j]`` is P(T > times[j]) for patient i."""

    times: Floats
    curves: Floats
    smallest_time: float

    def __len__(self) -> int:
        return len(self.curves)

    def survival(self, time: Floats | float) -> Floats:
        """P(T > time)."""
        passed = self._passed(time)
        return np.where(passed > 0, self.curves[np.arange(len(passed)), passed - 1], 1.0)

    def restricted_mean(self, horizon: Floats | float) -> Floats:
        """E min(T, horizon)."""
        horizon = np.minimum(horizon, self.last_time)
        passed = self._passed(horizon)
        area = self._areas[np.arange(len(passed)), passed]
        return area + self.survival(horizon) * (horizon - np.r_[0.0, self.times][passed])

    @cached_property
    def _areas(self) -> Floats:
        """The area under each curve up to 0 and up to each of the times."""
        heights = np.column_stack([np.ones((len(self.curves), 2)), self.curves[:, :-1]])
        return np.cumsum(heights * np.diff(np.r_[0.0, 0.0, self.times]), axis=1)

    def _passed(self, time: Floats | float) -> Ints:
        return np.searchsorted(self.times, time + SAME_TIME * self.last_time, side="right")


@kernel
def _mean_log(
    scale: Floats,
    shift: Floats,
    values: Floats,
    masses: Floats,
    elapsed: Floats,
    least: float,
    cap: Floats,
) -> Floats:
    """E log(elapsed + T) within the bounds, where T = scale x V + shift, or 0 if that is less."""
    means = np.empty(len(scale))
    for i in range(len(scale)):
        total = 0.0
        surviving = 1.0
        for j in range(len(values)):
            time = max(elapsed[i] + max(scale[i] * values[j] + shift[i], 0.0), least)
            if time >= cap[i]:
                total += surviving * np.log(max(cap[i], least))
                break
            total += masses[j] * np.log(time)
            surviving -= masses[j]
        means[i] = total
    return means
