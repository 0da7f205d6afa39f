"""Cox's partial likelihood, with Efron's rule for ties, and its maximum.

Take the events at one time as j = 0, ..., d - 1, with the mean weight m. With r for weight times
relative hazard (Cox 1972; Efron 1977):

    log likelihood = sum over events of weight * log relative hazard
                     - sum over events of m * log(sum of r at risk - j / d * sum of r among the d)
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bjq_py.arrays import Floats, Ints
from bjq_py.survival.censored import Censored

# A safeguard. A fit that needs more steps of Newton's method counts as having no maximum.
_MOST_STEPS = 100
# Newton's method ends when it expects to add less than this to the log likelihood.
_LEAST_GAIN = 1e-10
# If a step that gains less than the first of these still moves a log hazard by the second, a
# coefficient is on its way to infinity. Going further would make the information singular.
_SLIGHT_GAIN = 1e-6
_RUNAWAY = 0.5
# A step may lower the log likelihood by this share, which is rounding error.
_ROUNDING = 1e-12


class RiskSets:
    """The risk set of each event, for rows that come latest first, within any rising strata.

    Tied events leave the risk set one after another, each taking an equal share of their risk.
    """

    def __init__(self, times: Censored, stratum: Ints | None = None) -> None:
        self.events = np.flatnonzero(times.exact)
        self._weight = times.weight
        # Negated, the times rise, as searchsorted needs.
        row_keys = -times.value
        # By row, the first event after its stratum. By event, the first row of its stratum.
        self._next_stratum: Ints | None = None
        self._first_at_risk: Ints | None = None
        if stratum is not None and stratum[0] != stratum[-1]:
            starts_run = np.r_[True, (np.diff(row_keys) != 0) | (np.diff(stratum) != 0)]
            row_keys = np.cumsum(starts_run).astype(float)
            self._next_stratum = np.searchsorted(stratum[self.events], stratum, side="right")
            self._first_at_risk = np.searchsorted(stratum, stratum[self.events])
        event_keys = row_keys[self.events]
        # By event, the last row at risk. By row, the first event at which it is at risk.
        self._last_at_risk = np.searchsorted(row_keys, event_keys, side="right") - 1
        self._first_event = np.searchsorted(event_keys, row_keys)
        # A tie is the events at one time: where each tie starts, and each event's tie.
        _, self._tie_starts, self._tie, tie_sizes = np.unique(
            event_keys, return_index=True, return_inverse=True, return_counts=True
        )
        # By event, Efron's j / d and m.
        n_tied = tie_sizes[self._tie]
        self._share_gone = (np.arange(len(event_keys)) - self._tie_starts[self._tie]) / n_tied
        self._event_weight = self._among_tied(self._weight[self.events]) / n_tied

    def hazard_steps(self, risk: Floats) -> Floats:
        """What each event adds to the baseline hazard."""
        return self._event_weight / self._at_risk(self._weight * risk)

    def log_likelihood(self, log_risk: Floats) -> float:
        """The log partial likelihood. It is not finite if a risk set's total has underflowed."""
        log_risk = log_risk - log_risk.max()
        with np.errstate(divide="ignore", invalid="ignore"):
            log_totals = np.log(self._at_risk(self._weight * np.exp(log_risk)))
        of_events = (self._weight * log_risk)[self.events].sum()
        return float(of_events - self._event_weight @ log_totals)

    def cumulative_hazards(self, log_risk: Floats) -> Floats:
        """Each row's expected number of events, apart from its weight."""
        risk = np.exp(log_risk - log_risk.max())
        return risk * self._while_at_risk(self.hazard_steps(risk))

    def derivatives(
        self, X: Floats, log_risk: Floats, g: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """The score and the information. If ``g`` is given, it multiplies each event's term."""
        exposure = self._weight * np.exp(log_risk - log_risk.max())
        totals = self._at_risk(exposure)
        factor = 1.0 if g is None else g
        # Each row's expected events, and its martingale residual.
        expected = exposure * self._while_at_risk(factor * self._event_weight / totals)
        residuals = -expected
        residuals[self.events] += factor * self._weight[self.events]
        score = residuals @ X

        # By covariate and event, the risk set's mean, times the root of the event's weight.
        means = self._at_risk(X.T * exposure)
        means *= np.sqrt(self._event_weight) / totals
        information = (X.T * expected) @ X - (means if g is None else means * g) @ means.T
        return score, information

    def score_residuals(self, X: Floats, log_risk: Floats, g: Floats | float = 1.0) -> Floats:
        """By row and covariate, the weighted integral of g (x - the risk set's mean) dM."""
        exposure = self._weight * np.exp(log_risk - log_risk.max())
        totals = self._at_risk(exposure)
        steps = g * self._event_weight / totals
        means = self._at_risk(X.T * exposure) / totals
        residuals = exposure * (
            self._while_at_risk(means * steps) - X.T * self._while_at_risk(steps)
        )
        # A tied event is set against the mean of its tie's means.
        mean_of_tie = self._among_tied(means) / self._among_tied(np.ones(len(totals)))
        residuals[:, self.events] += (
            g * self._weight[self.events] * (X[self.events].T - mean_of_tie)
        )
        return residuals.T

    def _at_risk(self, values: Floats) -> Floats:
        """Sum values, whose last axis is the rows, over each event's risk set."""
        running = np.cumsum(values, axis=-1)
        sums = running.take(self._last_at_risk, axis=-1)
        if self._first_at_risk is not None:
            sums -= (running - values).take(self._first_at_risk, axis=-1)
        if self._share_gone.any():
            sums -= self._share_gone * self._among_tied(values.take(self.events, axis=-1))
        return sums

    def _while_at_risk(self, values: Floats) -> Floats:
        """Sum values, whose last axis is the events, over those at which each row is at risk."""
        from_each = np.zeros((*values.shape[:-1], values.shape[-1] + 1))
        from_each[..., :-1] = np.cumsum(values[..., ::-1], axis=-1)[..., ::-1]
        sums = from_each.take(self._first_event, axis=-1)
        if self._next_stratum is not None:
            sums -= from_each.take(self._next_stratum, axis=-1)
        sums[..., self.events] -= self._among_tied(self._share_gone * values)
        return sums

    def _among_tied(self, by_event: Floats) -> Floats:
        """For each event, the sum over the events at its time."""
        return np.add.reduceat(by_event, self._tie_starts, axis=-1).take(self._tie, axis=-1)


@dataclass(frozen=True)
class Maximum:
    """The coefficients at which the likelihood stopped rising.

    ``runaway`` is the direction in which they go on to infinity, or 0 if they are all finite.
    """

    coef: Floats
    runaway: Floats


def maximise(X: Floats, risk_sets: RiskSets, ridge: float) -> Maximum | None:
    """Fit the coefficients of standardised covariates, or give None if Newton's method fails."""

    def penalised(coef: Floats) -> float:
        return risk_sets.log_likelihood(X @ coef) - ridge * float(coef @ coef) / 2

    coef = np.zeros(X.shape[1])
    reached = penalised(coef)
    for _ in range(_MOST_STEPS):
        with np.errstate(over="ignore", invalid="ignore"):
            score, information = risk_sets.derivatives(X, X @ coef)
        score = score - ridge * coef
        information = information + ridge * np.eye(len(coef))
        try:
            step = linalg.cho_solve(linalg.cho_factor(information), score)
        except (linalg.LinAlgError, ValueError):
            return None
        gain = step @ score
        if gain < _SLIGHT_GAIN and np.ptp(X @ step) > _RUNAWAY:
            return Maximum(coef + step, runaway=step)
        if gain < _LEAST_GAIN:
            return Maximum(coef + step, runaway=np.zeros(len(coef)))
        # Far from the maximum a step can overshoot.
        least_allowed = reached - _ROUNDING * abs(reached)
        reached = penalised(coef + step)
        while not least_allowed <= reached < np.inf:
            step /= 2
            reached = penalised(coef + step)
        coef += step
    return None
