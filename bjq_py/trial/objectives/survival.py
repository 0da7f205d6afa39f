"""The objectives of a survival time: restricted and geometric means, survival and incidence."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from typing_extensions import override

from bjq_py.arrays import Floats, Ints
from bjq_py.checks.phrases import show
from bjq_py.checks.settings import check_positive
from bjq_py.schema.records import PLAIN, saved
from bjq_py.survival.censored import SAME_TIME, TIED
from bjq_py.survival.lifetimes import Lifetimes
from bjq_py.trial.columns.events import Cause, cause_code, check_cause
from bjq_py.trial.objectives.base import WindowObjective

# A predicted time counts as at least this share of the mean one, so that nobody weighs too much.
_LEAST_SHARE = 0.3
# A predicted survival is kept within these, for the same reason and since 1 would give 0 / 0.
_SURVIVAL_LIMITS = (0.05, 0.999)
# An error in a survival probability matters from two percentage points. It is a convention.
_MATERIAL_PROBABILITY = 0.02


@saved("restricted_mean", "objective", horizon=PLAIN)
@dataclass(frozen=True)
class RestrictedMean(WindowObjective):
    """The restricted mean survival time (RMST): the mean event-free time up to a horizon.

    Parameters
    ----------
    horizon : float
        Counted from the first decision, in the units of the trial's times.

    References
    ----------
    Royston P, Parmar MKB (2013). Restricted mean survival time: an alternative to the hazard ratio
    for the design and analysis of randomized trials with a time-to-event outcome. *BMC Med Res
    Methodol* 13:152.

    Examples
    --------
    >>> from bjq_py import QLearner, RestrictedMean, datasets
    >>> trial = datasets.simulate_tumor_trial(random_state=0).trial
    >>> regime = QLearner(objective=RestrictedMean(9)).fit(trial)
    >>> regime.q_values(trial).head(2).round(1)
    restricted mean to 9    0    1
    0                     8.8  8.9
    1                     8.9  8.9
    """

    horizon: float
    meaning: ClassVar[str] = "the mean event-free time from the decision to the horizon"

    def __post_init__(self) -> None:
        check_positive("horizon", self.horizon)

    def __str__(self) -> str:
        return f"restricted mean to {show(self.horizon)}"

    @property
    @override
    def cutoff(self) -> float:
        return float(self.horizon)

    @override
    def reward_in(self, time: Floats, window: Floats) -> Floats:
        return np.minimum(time, window)

    @override
    def expected(self, lifetimes: Lifetimes, window: Floats, elapsed: Floats) -> Floats:
        return elapsed + lifetimes.restricted_mean(window - elapsed)

    @override
    def carry(self, value: Floats, elapsed: Floats) -> Floats:
        return elapsed + value

    @override
    def sensitivity(self, expected: Floats) -> Floats:
        least = _LEAST_SHARE * expected.mean() or 1
        return 1 / np.maximum(expected, least)


@saved("survival_at", "objective", time=PLAIN)
@dataclass(frozen=True)
class SurvivalAt(WindowObjective):
    """The probability of being without the event beyond a time.

    Parameters
    ----------
    time : float
        Counted from the first decision, in the units of the trial's times.

    Examples
    --------
    >>> from bjq_py import QLearner, SurvivalAt, datasets
    >>> trial = datasets.simulate_tumor_trial(random_state=0).trial
    >>> QLearner(objective=SurvivalAt(9)).fit(trial).q_values(trial).head(2).round(2)
    survival at 9     0     1
    0              0.72  0.89
    1              0.78  0.89
    """

    time: float
    meaning: ClassVar[str] = "the chance of being event-free at that time"

    def __post_init__(self) -> None:
        check_positive("time", self.time)

    def __str__(self) -> str:
        return f"survival at {show(self.time)}"

    @property
    @override
    def cutoff(self) -> float:
        return float(self.time)

    @override
    def reward_in(self, time: Floats, window: Floats) -> Floats:
        return (time > window * (1 + SAME_TIME)).astype(float)

    @override
    def expected(self, lifetimes: Lifetimes, window: Floats, elapsed: Floats) -> Floats:
        return lifetimes.survival((window - elapsed) * (1 + TIED))

    @property
    @override
    def after_horizon(self) -> float:
        return 1.0

    @override
    def material(self, q_value: float) -> float:
        return _MATERIAL_PROBABILITY

    @override
    def sensitivity(self, expected: Floats) -> Floats:
        return _sensitivity_of_probability(expected)


@saved("geometric_mean", "objective", horizon=PLAIN)
@dataclass(frozen=True)
class GeometricMean(WindowObjective):
    """Exp of the mean log time to the event.

    Parameters
    ----------
    horizon : float, optional
        Times are cut off here, counted from the first decision. With no horizon this is the
        Q-function of the Buckley-James papers, which heavy censoring leaves unidentified.

    Examples
    --------
    >>> from bjq_py import GeometricMean, QLearner, datasets
    >>> trial = datasets.simulate_tumor_trial(random_state=0).trial
    >>> QLearner(objective=GeometricMean(9)).fit(trial).q_values(trial).head(2).round(1)
    geometric mean to 9    0    1
    0                    8.8  8.9
    1                    8.9  8.9
    """

    horizon: float | None = None
    meaning: ClassVar[str] = "the geometric mean of the event-free time after the decision"
    carries_exactly: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.horizon is not None:
            check_positive("horizon", self.horizon)

    def __str__(self) -> str:
        if self.horizon is None:
            return "geometric mean"
        return f"geometric mean to {show(self.horizon)}"

    @property
    @override
    def cutoff(self) -> float:
        return np.inf if self.horizon is None else float(self.horizon)

    @override
    def reward_in(self, time: Floats, window: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(np.minimum(time, window))

    @override
    def expected(self, lifetimes: Lifetimes, window: Floats, elapsed: Floats) -> Floats:
        return lifetimes.mean_log(window, elapsed)

    @override
    def carry(self, value: Floats, elapsed: Floats) -> Floats:
        return np.log(elapsed + np.exp(value))

    @override
    def q_value(self, value: Floats) -> Floats:
        return np.exp(value)

    @override
    def mean_reward(self, q_value: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(q_value)

    @property
    @override
    def effect_name(self) -> str:
        return f"ratio of the {self}"

    @property
    @override
    def benefit_name(self) -> str:
        return f"gain in the log of the {self}"

    @override
    def q_slope(self, value: float) -> float:
        return float(np.exp(value))


@saved("incidence", "objective", time=PLAIN, cause=PLAIN)
@dataclass(frozen=True)
class Incidence(WindowObjective):
    """The cumulative incidence of one of several competing causes by a time. Lower is better.

    An arm can lower it by raising another cause, so look at those too.

    Parameters
    ----------
    time : float
        Counted from the first decision, in the units of the trial's times.
    cause : int or str, default=1
        One of the trial's ``causes``.

    References
    ----------
    Aalen OO, Johansen S (1978). An empirical transition matrix for non-homogeneous Markov chains
    based on censored observations. *Scand J Stat* 5(3):141-150.

    Examples
    --------
    >>> from bjq_py import Incidence, Trial, datasets, pseudo_values
    >>> frame = datasets.load_actg175()
    >>> frame["cause"] = frame["cens"] * (1 + frame["offtrt"])  # 2 if off treatment by then
    >>> trial = Trial(frame, "days", "cause", "arms", ["age"], causes=[1, 2])
    >>> pseudo_values(trial, Incidence(1000, cause=1), method="auto").mean().round(2).item()
    0.15
    """

    time: float
    cause: Cause = 1
    meaning: ClassVar[str] = "the chance of failing from that cause by that time"
    served_by: ClassVar[str] = "ContrastLearner"
    of_time_alone: ClassVar[bool] = False
    higher_is_better: ClassVar[bool] = False
    worst_gain: ClassVar[float] = -1.0

    def __post_init__(self) -> None:
        check_positive("time", self.time)
        check_cause("cause", self.cause)

    def __str__(self) -> str:
        return f"incidence of cause {show(self.cause)} by {show(self.time)}"

    @property
    @override
    def cutoff(self) -> float:
        return float(self.time)

    @override
    def reward_in(self, time: Floats, window: Floats) -> Floats:
        return np.zeros(len(time))

    @override
    def gain_of_cause(self, cause: Ints) -> Floats:
        return np.where(cause == cause_code(self.cause), -1.0, 0.0)

    @override
    def q_value(self, value: Floats) -> Floats:
        # Unlike -value, this never gives -0.
        return 0.0 - value

    @override
    def mean_reward(self, q_value: Floats) -> Floats:
        return 0.0 - q_value

    @property
    @override
    def benefit_name(self) -> str:
        return f"fall in {self}"

    @override
    def q_slope(self, value: float) -> float:
        return -1.0

    @override
    def sensitivity(self, expected: Floats) -> Floats:
        return _sensitivity_of_probability(1 + expected)


def _sensitivity_of_probability(survival: Floats) -> Floats:
    """The change in S with the log hazard ratio, -S log S, over the variance S (1 - S)."""
    survival = np.clip(survival, *_SURVIVAL_LIMITS)
    return -np.log(survival) / (1 - survival)
