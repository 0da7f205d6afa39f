"""Variances and score tests of a stratified Cox model (docs/methods.md, "Comparing the arms").

With I for the information, and U for each cluster's sum of weighted score residuals,

    model-based variance = I^-1
    robust variance      = I^-1 (sum of U U') I^-1

The robust one is used wherever there are clusters or unequal weights.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc, fdtrc

from bjq_py.arrays import Floats, Ints
from bjq_py.survival.censored import Censored
from bjq_py.survival.incidence import IncidenceCurve
from bjq_py.survival.partial_likelihood import RiskSets, maximise

# A direction of a variance that is this small, relative to the largest, holds only rounding error.
_SINGULAR = 1e-10
# Near an infinite coefficient a step moves it by about 1. Less than this is no move.
_NO_MOVE = 0.01


@dataclass(frozen=True)
class CoxFit:
    """The log hazard ratios, and their standard errors. Those are NaN for an infinite one."""

    coef: Floats
    std_error: Floats


class CoxSample:
    """Right-censored times in strata. Every array that it takes or gives is by row, as given."""

    def __init__(self, times: Censored, stratum: Ints) -> None:
        self.times = times
        self.stratum = stratum
        self._order = np.lexsort((-times.value, stratum))
        self._place = np.argsort(self._order)
        self._sorted = times.take(self._order)
        self._risk_sets = RiskSets(self._sorted, stratum[self._order])
        self.is_weighted = bool(np.ptp(times.weight) > 0)
        self.is_robust = self.is_weighted or times.cluster is not None

    def fit(self, X: Floats) -> CoxFit:
        """Maximise the partial likelihood. All is NaN if the model has no fit."""
        unknown = np.full(X.shape[1], np.nan)
        spread = X.std(axis=0)
        if not (self.times.exact.any() and spread.all()):
            return CoxFit(unknown, unknown)
        Z = ((X - X.mean(axis=0)) / spread)[self._order]
        maximum = maximise(Z, self._risk_sets, ridge=0.0)
        if maximum is None:
            return CoxFit(unknown, unknown)

        log_risk = Z @ maximum.coef
        _, information = self._risk_sets.derivatives(Z, log_risk)
        inverse = np.linalg.inv(information)
        variance = np.diag(inverse)
        if self.is_robust:
            influence = self._by_cluster(self._risk_sets.score_residuals(Z, log_risk)) @ inverse
            variance = (influence**2).sum(axis=0)
        is_infinite = abs(maximum.runaway) * np.ptp(Z, axis=0) > _NO_MOVE
        std_error = np.sqrt(np.where(is_infinite, np.nan, variance))
        return CoxFit(maximum.coef / spread, std_error / spread)

    def expected_events(self, log_risk: Floats) -> Floats:
        """Each row's cumulative hazard. Its event less this is its martingale residual."""
        return self._risk_sets.cumulative_hazards(log_risk[self._order])[self._place]

    def robust_score_p_value(self, X: Floats) -> float:
        """The robust score test that every coefficient is 0. For arms, it is a log-rank test."""
        residuals = self._risk_sets.score_residuals(X[self._order], np.zeros(len(X)))
        by_cluster = self._by_cluster(residuals)
        return chi_square_p_value(by_cluster.sum(axis=0), by_cluster.T @ by_cluster)

    def proportional_hazards_p_value(self, X: Floats, coef: Floats) -> float:
        """The score test that no coefficient changes with g(t), as in R's ``cox.zph``.

        g is one less the Kaplan-Meier curve of all the rows, just before t. With I_g for the
        information that has g in each event's term, the score of the change has the variance

            I_gg - I_g I^-1 I_g

        With unequal weights it has the robust variance instead.
        """
        times = self._sorted
        curve = IncidenceCurve.of(times, times.exact)
        g = np.r_[0, curve.estimate][np.searchsorted(curve.times, times.value[times.exact])]
        g = g - g.mean()
        Z = X[self._order]
        log_risk = Z @ coef
        _, information = self._risk_sets.derivatives(Z, log_risk)
        score, cross = self._risk_sets.derivatives(Z, log_risk, g)
        _, of_change = self._risk_sets.derivatives(Z, log_risk, g**2)
        regression = np.linalg.solve(information, cross)
        if not self.is_weighted:
            return chi_square_p_value(score, of_change - cross @ regression)
        residuals = self._risk_sets.score_residuals(Z, log_risk, g)
        residuals -= self._risk_sets.score_residuals(Z, log_risk) @ regression
        by_cluster = self._by_cluster(residuals)
        return chi_square_p_value(score, by_cluster.T @ by_cluster)

    def _by_cluster(self, residuals: Floats) -> Floats:
        """Add up residuals, whose rows are in the order of the risk sets, within clusters."""
        cluster = self._sorted.cluster
        if cluster is None:
            return residuals
        return np.column_stack([np.bincount(cluster, column) for column in residuals.T])


def chi_square_p_value(score: Floats, variance: Floats, variance_df: float = np.inf) -> float:
    """The p-value of score' variance^-1 score, on the variance's rank. It is NaN if that is 0.

    If the variance is estimated with finite degrees of freedom, it is from the F distribution.
    """
    eigenvalues, axes = np.linalg.eigh(variance)
    kept = eigenvalues > max(_SINGULAR * eigenvalues.max(initial=0), _SINGULAR**2)
    if not kept.any():
        return np.nan
    statistic = np.sum((score @ axes[:, kept]) ** 2 / eigenvalues[kept])
    if np.isfinite(variance_df):
        return float(fdtrc(kept.sum(), variance_df, statistic / kept.sum()))
    return float(chdtrc(kept.sum(), statistic))
