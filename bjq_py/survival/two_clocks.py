"""Censoring in a later stage, which has two clocks (docs/methods.md, "Censoring").

The end of a study goes by the time since the first decision. Withdrawal from a toxic arm goes by
the time since that arm began. The hazard here is the sum of one part on each clock.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import chdtrc, xlogy

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.redundancy import varies
from bjq_py.survival.censored import SAME_TIME
from bjq_py.survival.censoring import CensoringHazard, censoring_hazard

_CENSORED_PER_BIN, _MOST_BINS, _BINS_OF_THE_TEST, _LEVEL = 10, 20, 4, 0.01
# A time at which many are censored gets a bin of this width, relative to the follow-up.
_INSTANT = 1e-6
NO_HAZARD = CensoringHazard(np.empty(0), np.zeros(1))


@dataclass(frozen=True)
class FollowUp:
    """Patients who were followed from ``entry`` to ``exit``, which is for ``duration``."""

    entry: Floats
    exit: Floats
    duration: Floats
    censored: Bools
    weight: Floats

    @property
    def has_two_clocks(self) -> bool:
        """Whether the patients entered at different times."""
        return bool(np.ptp(self.entry) > 0)

    def hazards(self, risk: Floats) -> tuple[CensoringHazard, CensoringHazard]:
        """The baseline hazards on the study's clock and on the stage's, which may be none."""
        study = self.entry, self.exit, self.censored, self.weight, risk
        alone = censoring_hazard(*study)
        if not self._needs_stage_clock(alone, risk):
            return alone, NO_HAZARD
        share = self._fit(np.empty((len(risk), 0)), risk)[1].clip(1e-9, 1 - 1e-9)
        stage = 0 * self.entry, self.duration, self.censored, self.weight, risk
        return censoring_hazard(*study, share), censoring_hazard(*stage, 1 - share)

    def relative_risk(self, X: Floats, others: Floats) -> Floats:
        """Learn how ``X`` multiplies the hazard, and predict that factor for ``others``."""
        centre, spread = X.mean(axis=0), np.where(varies(X), X.std(axis=0), np.inf)
        coef = self._fit((X - centre) / spread, np.ones(len(X)))[0]
        return np.exp(np.clip((others - centre) / spread @ coef, -50, 50))

    def _needs_stage_clock(self, hazard: CensoringHazard, risk: Floats) -> bool:
        """Compare the censoring in spans of stage time with what the study's clock predicts."""
        if not self.has_two_clocks or self.censored.sum() < _CENSORED_PER_BIN:
            return False
        times, weight = self.duration[self.censored], self.weight[self.censored]
        shares = np.arange(1, _BINS_OF_THE_TEST) / _BINS_OF_THE_TEST
        ends = np.r_[np.unique(np.quantile(times, shares, method="lower")), np.inf]
        exit = self.exit * (1 + 2 * SAME_TIME * self.censored)
        until = np.minimum((self.entry + ends[:, None]) * (1 + 2 * SAME_TIME), exit)
        so_far = (hazard.before(until) - hazard.before(self.entry)) @ (self.weight * risk)
        if not so_far[-1] > 0:
            return True
        expected = np.maximum(np.diff(so_far, prepend=0) / so_far[-1], 1e-9)
        seen = np.bincount(np.searchsorted(ends, times), weight, len(ends)) / weight.sum()
        deviance = 2 * xlogy(seen, seen / expected).sum() * weight.sum() ** 2 / (weight @ weight)
        return bool(chdtrc(len(ends) - 1, deviance) < _LEVEL)

    def _fit(self, X: Floats, risk: Floats) -> tuple[Floats, Floats]:
        """Maximum likelihood with piecewise constant hazards, and a ridge of 1 on X.

        It gives the coefficients, and the share of each censoring that is the study clock's.
        """
        instant, weight = _INSTANT * self.exit.max(), self.weight[self.censored]
        on_study, in_study = _exposure(self.entry - instant, self.exit, self.censored, instant)
        on_stage, in_stage = _exposure(0 * risk - instant, self.duration, self.censored, instant)
        exposure = np.hstack([on_study, on_stage]) * (self.weight * risk)[:, None]
        bins, n_bins = np.array([in_study, in_stage + on_study.shape[1]]), exposure.shape[1]
        counts = np.bincount(bins.ravel(), np.tile(weight, 2), n_bins)
        crude = counts / 2 / np.maximum(exposure.sum(axis=0), 1e-300)
        censored_total = weight @ X[self.censored]

        def loss(parameters: Floats) -> tuple[float, Floats]:
            rates, coef = crude * np.exp(parameters[:n_bins]), parameters[n_bins:]
            factor, total = np.exp(np.minimum(X @ coef, 50)), rates[bins].sum(axis=0)
            expected = factor * (exposure @ rates)
            by_rate = factor @ exposure - np.bincount(
                bins.ravel(), np.tile(weight / total, 2), n_bins
            )
            value = expected.sum() - weight @ np.log(total) + coef @ (coef / 2 - censored_total)
            return value, np.r_[by_rate * rates, expected @ X + coef - censored_total]

        start = np.zeros(n_bins + X.shape[1])
        options = {"ftol": 1e-12, "maxiter": 500}
        found = minimize(
            loss, start, jac=True, method="L-BFGS-B", bounds=[(-20, 20)] * len(start),
            options=options,
        ).x  # fmt: skip
        rates, share = (crude * np.exp(found[:n_bins]))[bins], np.ones(len(risk))
        share[self.censored] = rates[0] / rates.sum(axis=0)
        return found[n_bins:], share


def _exposure(entry: Floats, exit: Floats, censored: Bools, instant: float) -> tuple[Floats, Ints]:
    """Each patient's time in each bin of one clock, and the bin of each censoring."""
    times = exit[censored]
    n_bins = np.clip(len(times) // _CENSORED_PER_BIN, 1, _MOST_BINS)
    cuts = np.quantile(times, np.arange(1, n_bins + 1) / n_bins, method="lower")
    values, counts = np.unique(times, return_counts=True)
    heaps = values[counts >= max(3, len(times) / (2 * _MOST_BINS))]
    edges = np.unique(np.r_[values[0] - instant, cuts, heaps, heaps - instant])
    spent = np.minimum(exit[:, None], edges[1:]) - np.maximum(entry[:, None], edges[:-1])
    return np.maximum(spent, 0), np.searchsorted(edges, times) - 1
