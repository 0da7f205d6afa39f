"""Model averaging for censored times whose hazard ratios may change with time.

Each arm has its own baseline hazard, and follow-up is cut into periods with equally many events
(docs/methods.md, "Model averaging"). In period p,

    log relative hazard = level(x) * (1 - fading * clock[p]) + trend(x) * clock[p]

where the clock is the period's standardised rank among the events, and ``fading`` is one number.
The responses are every arm's level, and then every arm's trend.
"""

from dataclasses import dataclass

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.averaging.function import ShapeSum
from bjq_py.averaging.likelihoods import Derivatives, grouped_hazard
from bjq_py.averaging.posterior import Problem, posterior_mean
from bjq_py.averaging.terms import Directions
from bjq_py.survival.censored import TINY, Censored
from bjq_py.survival.tied_hazard import hazard_steps

# Conventions: enough periods to follow a trend, each with enough events to show it.
_MOST_PERIODS = 6
_EVENTS_PER_PERIOD = 15
# The prior that a term is a trend. It is a judgement that most hazards are near proportional.
_TREND_PRIOR = 0.15
# The prior of the fading is normal about 0, with a standard deviation of 0.25.
_FADING_PRECISION = 0.25**-2
# Equal periods keep the clock within 1.5 of 0, so that this much fading reverses no hazard ratio.
_MOST_FADING = 0.6
# This is far beyond any real hazard ratio, and keeps sums of risks from overflowing.
_MOST_LOG_RISK = 30


def relative_risks(responses: Floats) -> Floats:
    """The relative hazards, from their logarithms."""
    return np.exp(np.clip(responses, -_MOST_LOG_RISK, _MOST_LOG_RISK))


@dataclass(frozen=True)
class Baseline:
    """What one arm's baseline hazard is estimated from.

    ``times`` are the distinct event times, each with its ``period``. The other arrays are by
    patient, and ``n_outlived`` counts the times that a patient survived.
    """

    times: Floats
    period: Ints
    n_outlived: Ints
    event: Bools
    weight: Floats

    @classmethod
    def of(cls, outcome: Censored, period_ends: Floats) -> "Baseline":
        """Index an arm's outcome. ``period_ends`` has the last time of each period but the last."""
        times = np.unique(outcome.value[outcome.exact])
        return cls(
            times=times,
            period=np.searchsorted(period_ends, times),
            n_outlived=np.searchsorted(times, outcome.value, side="right") - outcome.exact,
            event=outcome.exact,
            weight=outcome.weight,
        )

    def steps(self, risk: Floats) -> Floats:
        """The baseline hazard at each time, in Kalbfleisch and Prentice's form.

        ``risk`` is the relative hazard, by patient and period.
        """
        n_times = len(self.times)
        exposure = risk * self.weight[:, None]
        # By period, and by the number of times outlived: exactly so many, and then at least.
        exactly = np.array([np.bincount(self.n_outlived, part, n_times + 1) for part in exposure.T])
        at_least = np.cumsum(exactly[:, ::-1], axis=1)[:, ::-1]
        position = self.n_outlived[self.event]
        return hazard_steps(
            position,
            weight=self.weight[self.event],
            risk=risk[self.event, self.period[position]],
            staying=at_least[self.period, np.arange(n_times) + 1],
        )

    def derivatives(self, risk: Floats) -> tuple[Floats, Floats]:
        """The gradient and the information in the log relative hazard, by patient and period."""
        n_periods = risk.shape[1]
        is_in_period = self.period[:, None] == np.arange(n_periods)
        steps = self.steps(risk)[:, None] * is_in_period
        no_step = np.zeros((1, n_periods))
        survived = np.cumsum(np.vstack([no_step, steps]), axis=0)[self.n_outlived]
        fatal = np.vstack([steps, no_step])[self.n_outlived] * self.event[:, None]
        return grouped_hazard(survived * risk, fatal * risk, fatal > 0)


def fit_hazards(X: Floats, outcome: Censored, arm: Ints) -> tuple[list[ShapeSum], Floats]:
    """Fit each arm's log relative hazard, with a response for each period.

    The last time of each period but the last is returned too.
    """
    n_arms = arm.max() + 1
    likelihood = _HazardLikelihood(outcome, arm)
    problem = Problem(
        X=X,
        weight=outcome.weight,
        cluster=outcome.cluster,
        likelihood=likelihood,
        directions=_directions(n_arms, with_trends=len(likelihood.period_ends) > 0),
    )
    fit = posterior_mean(problem)
    by_arm = [
        fit.combined(np.kron(likelihood.period_loadings, is_arm[:, None]))
        for is_arm in np.eye(n_arms)
    ]
    return by_arm, likelihood.period_ends


def _directions(n_arms: int, with_trends: bool) -> Directions:
    """The arms' directions for the levels, and then those that a trend may take."""
    levels = Directions.of_arms(n_arms)
    # A trend is shared or is one arm's. That covers a contrast that changes with time.
    trends = [0, *range(levels.n_ridge, len(levels.prior))] if with_trends else []
    level_loadings = np.kron([1, 0], levels.loadings)
    trend_loadings = np.kron([0, 1], levels.loadings[trends])
    return Directions(
        loadings=np.vstack([level_loadings, trend_loadings]),
        prior=np.r_[(1 - _TREND_PRIOR) * levels.prior, _TREND_PRIOR * levels.prior[trends]],
        n_ridge=levels.n_ridge,
    )


class _HazardLikelihood:
    """The likelihood of the levels and trends. Each call also updates the baselines and fading."""

    def __init__(self, outcome: Censored, arm: Ints) -> None:
        event_times = np.sort(outcome.value[outcome.exact])
        n_events = len(event_times)
        n_periods = np.clip(n_events // _EVENTS_PER_PERIOD, 1, _MOST_PERIODS)
        ends = np.unique(event_times[np.arange(1, n_periods) * n_events // n_periods])
        self.period_ends = ends[ends < event_times[-1]]

        share_of_events = np.bincount(np.searchsorted(self.period_ends, event_times)) / n_events
        centred_rank = np.cumsum(share_of_events) - share_of_events / 2 - 0.5
        self._clock = centred_rank / (np.sqrt(share_of_events @ centred_rank**2) or 1)

        self._arm_rows = [np.flatnonzero(arm == a) for a in range(arm.max() + 1)]
        self._baselines = [
            Baseline.of(outcome.take(rows), self.period_ends) for rows in self._arm_rows
        ]
        self._fading = 0.0

    @property
    def period_loadings(self) -> Floats:
        """What a unit of the level, and one of the trend, adds to the log hazard in each period."""
        return np.array([1 - self._fading * self._clock, self._clock])

    def __call__(self, fitted: Floats) -> Derivatives:
        n_arms = len(self._arm_rows)
        # For each arm, its own patients' level and trend on it.
        responses = [fitted[rows, a::n_arms] for a, rows in enumerate(self._arm_rows)]
        if fitted.any():
            self._update_fading(responses)

        loadings = self.period_loadings
        level, trend = loadings
        gradient = np.zeros(fitted.shape)
        hessian_root = np.zeros((len(fitted), 2, fitted.shape[1]))
        for a, rows in enumerate(self._arm_rows):
            risk = relative_risks(responses[a] @ loadings)
            period_gradient, information = self._baselines[a].derivatives(risk)
            gradient[rows, a::n_arms] = period_gradient @ loadings.T
            # The Cholesky factor of each patient's two by two information.
            level_root = np.sqrt(information @ level**2)
            cross = information @ (level * trend) / np.maximum(level_root, TINY)
            trend_root = np.sqrt(np.maximum(information @ trend**2 - cross**2, 0))
            hessian_root[rows, 0, a] = level_root
            hessian_root[rows, 0, a + n_arms] = cross
            hessian_root[rows, 1, a + n_arms] = trend_root
        return gradient, hessian_root

    def _update_fading(self, responses: list[Floats]) -> None:
        """Take one step of Newton's method toward the posterior mode of the fading."""
        score = -self._fading * _FADING_PRECISION
        total_information = _FADING_PRECISION
        for baseline, arm_responses in zip(self._baselines, responses, strict=True):
            risk = relative_risks(arm_responses @ self.period_loadings)
            gradient, information = baseline.derivatives(risk)
            gradient = gradient * baseline.weight[:, None]
            information = information * baseline.weight[:, None]
            # The derivative of the log hazard in the fading, less what the baseline absorbs.
            effect = -arm_responses[:, :1] * self._clock
            effect -= (effect * information).sum(axis=0) / np.maximum(information.sum(axis=0), TINY)
            score += np.sum(effect * gradient)
            total_information += np.sum(effect**2 * information)
        fading = self._fading + score / total_information
        self._fading = float(np.clip(fading, -_MOST_FADING, _MOST_FADING))
