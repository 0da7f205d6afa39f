"""Censoring in a later stage, which has two clocks (docs/methods.md, "Censoring").

The end of a study goes by the time since the first decision. Withdrawal from a toxic arm goes by
the time since that arm began. The hazard here is the sum of one part on each clock:

    hazard = (alpha(study time) + beta(stage time)) * exp(coef'x)
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import minimize
from scipy.special import chdtrc, xlogy

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.redundancy import varies
from bjq_py.survival.censored import SAME_TIME, TINY
from bjq_py.survival.censoring import CensoringHazard, censoring_hazard

# The pieces of a piecewise constant hazard. These are conventions.
_CENSORED_PER_BIN = 10
_MOST_BINS = 20
# The test for a second clock. Its level is strict, since that clock adds noise where it is idle.
_BINS_OF_THE_TEST = 4
_LEVEL = 0.01
# This keeps a share, and its complement, from being 0 in a denominator.
_LEAST_SHARE = 1e-9
# These keep exp from overflowing: in a log relative hazard, and in any one parameter.
_MOST_LOG_RISK = 50
_MOST_PARAMETER = 20
# A time at which many are censored gets a bin of this width, relative to the follow-up.
_INSTANT = 1e-6
# Such a heap has at least this many patients, and half of one of _MOST_BINS equal bins.
_LEAST_HEAP = 3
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
        hazard = partial(censoring_hazard, censored=self.censored, weight=self.weight, risk=risk)
        study_alone = hazard(self.entry, self.exit)
        if not self._needs_stage_clock(study_alone, risk):
            return study_alone, NO_HAZARD
        _, study_share = self._fit(np.empty((len(risk), 0)), risk)
        study_share = study_share.clip(_LEAST_SHARE, 1 - _LEAST_SHARE)
        on_study = hazard(self.entry, self.exit, share=study_share)
        on_stage = hazard(np.zeros_like(self.entry), self.duration, share=1 - study_share)
        return on_study, on_stage

    def relative_risk(self, X: Floats, others: Floats) -> Floats:
        """Learn how ``X`` multiplies the hazard, and predict that factor for ``others``."""
        centre = X.mean(axis=0)
        sd = np.where(varies(X), X.std(axis=0), np.inf)
        coef, _ = self._fit((X - centre) / sd, np.ones(len(X)))
        log_risk = (others - centre) / sd @ coef
        return np.exp(np.clip(log_risk, -_MOST_LOG_RISK, _MOST_LOG_RISK))

    def _needs_stage_clock(self, hazard: CensoringHazard, risk: Floats) -> bool:
        """Whether the censoring in spans of stage time departs from the study clock's hazard.

        It is a likelihood ratio test of the spans' shares, at the effective number of censored.
        """
        if not self.has_two_clocks or self.censored.sum() < _CENSORED_PER_BIN:
            return False
        times = self.duration[self.censored]
        weight = self.weight[self.censored]
        quantiles = np.arange(1, _BINS_OF_THE_TEST) / _BINS_OF_THE_TEST
        ends = np.r_[np.unique(np.quantile(times, quantiles, method="lower")), np.inf]

        # The nudges take in the hazard at a span's end, and at a patient's own censoring.
        exit = self.exit * (1 + 2 * SAME_TIME * self.censored)
        until = np.minimum((self.entry + ends[:, None]) * (1 + 2 * SAME_TIME), exit)
        expected_by_end = (hazard.before(until) - hazard.before(self.entry)) @ (self.weight * risk)
        if not expected_by_end[-1] > 0:
            return True
        expected = np.diff(expected_by_end, prepend=0) / expected_by_end[-1]
        expected = np.maximum(expected, _LEAST_SHARE)
        observed = np.bincount(np.searchsorted(ends, times), weight, len(ends)) / weight.sum()
        divergence = xlogy(observed, observed / expected).sum()
        deviance = 2 * divergence * weight.sum() ** 2 / (weight @ weight)
        return bool(chdtrc(len(ends) - 1, deviance) < _LEVEL)

    def _fit(self, X: Floats, risk: Floats) -> tuple[Floats, Floats]:
        """Maximum likelihood with piecewise constant hazards, and a ridge of 1 on X.

        It gives the coefficients, and the share of each censoring that is the study clock's. The
        loss is the sum of cumulative hazards - the sum of log hazards at censoring + |coef|^2 / 2.
        """
        instant = _INSTANT * self.exit.max()
        study_time, study_bin = _exposure(
            entry=self.entry - instant, exit=self.exit, censored=self.censored, instant=instant
        )
        stage_time, stage_bin = _exposure(
            entry=np.full(len(risk), -instant),
            exit=self.duration,
            censored=self.censored,
            instant=instant,
        )
        # The study clock's bins come first. ``bins`` is by clock and censored patient.
        exposure = np.hstack([study_time, stage_time]) * (self.weight * risk)[:, None]
        n_bins = exposure.shape[1]
        bins = np.array([study_bin, stage_bin + study_time.shape[1]])
        weight = self.weight[self.censored]
        censored_total = weight @ X[self.censored]
        # The rates are fitted as log ratios to these, which give each clock half of each censoring.
        counts = np.bincount(bins.ravel(), np.tile(weight, 2), n_bins)
        crude_rates = counts / 2 / np.maximum(exposure.sum(axis=0), TINY)

        def loss_and_gradient(parameters: Floats) -> tuple[float, Floats]:
            rates = crude_rates * np.exp(parameters[:n_bins])
            coef = parameters[n_bins:]
            relative_hazard = np.exp(np.minimum(X @ coef, _MOST_LOG_RISK))
            expected = relative_hazard * (exposure @ rates)
            rate_at_censoring = rates[bins].sum(axis=0)
            loss = (
                expected.sum()
                - weight @ np.log(rate_at_censoring)
                + coef @ (coef / 2 - censored_total)
            )
            observed = np.bincount(bins.ravel(), np.tile(weight / rate_at_censoring, 2), n_bins)
            rate_gradient = (relative_hazard @ exposure - observed) * rates
            coef_gradient = expected @ X + coef - censored_total
            return loss, np.r_[rate_gradient, coef_gradient]

        n_parameters = n_bins + X.shape[1]
        solution = minimize(
            loss_and_gradient,
            np.zeros(n_parameters),
            jac=True,
            method="L-BFGS-B",
            bounds=[(-_MOST_PARAMETER, _MOST_PARAMETER)] * n_parameters,
            options={"ftol": 1e-12, "maxiter": 500},
        )
        rates = crude_rates * np.exp(solution.x[:n_bins])
        study_rate, stage_rate = rates[bins]
        study_share = np.ones(len(risk))
        study_share[self.censored] = study_rate / (study_rate + stage_rate)
        return solution.x[n_bins:], study_share


def _exposure(entry: Floats, exit: Floats, censored: Bools, instant: float) -> tuple[Floats, Ints]:
    """Each patient's time in each bin of one clock, and the bin of each censoring."""
    times = exit[censored]
    n_bins = np.clip(len(times) // _CENSORED_PER_BIN, 1, _MOST_BINS)
    cuts = np.quantile(times, np.arange(1, n_bins + 1) / n_bins, method="lower")
    values, counts = np.unique(times, return_counts=True)
    heaps = values[counts >= max(_LEAST_HEAP, len(times) / (2 * _MOST_BINS))]
    edges = np.unique(np.r_[values[0] - instant, cuts, heaps, heaps - instant])
    spent = np.minimum(exit[:, None], edges[1:]) - np.maximum(entry[:, None], edges[:-1])
    return np.maximum(spent, 0), np.searchsorted(edges, times) - 1
