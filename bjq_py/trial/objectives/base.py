"""What "better" means.

Each objective is the mean of a reward that a patient's survival time earns. A reward is measured
from some origin, such as the start of a stage, and ``window`` is the time from there to the
horizon.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from typing_extensions import override

from bjq_py.arrays import Floats, Ints
from bjq_py.checks.phrases import show
from bjq_py.checks.settings import check_positive
from bjq_py.schema.records import PLAIN, saved
from bjq_py.survival.censored import SAME_TIME, TIED
from bjq_py.survival.lifetimes import Lifetimes
from bjq_py.trial.columns.events import Cause, cause_code, check_cause

_QUADRATURE_POINTS = 256
# A model may give no chance at all to a time that a patient was seen to outlive.
_LEAST_SURVIVAL = 1e-9
# A predicted time counts as at least this share of the mean one, so that nobody weighs too much.
_LEAST_SHARE = 0.3


class Objective(ABC):
    """The base of the objectives: the mean reward of a survival time, where higher is better.

    A subclass has a ``horizon`` and implements ``reward``. It then serves ``evaluate`` and every
    learner but ``WeightedQLearner``. Its ``str`` names it in results.

    Examples
    --------
    >>> from dataclasses import dataclass
    >>> import numpy as np
    >>> from bjq_py import Objective, QLearner, datasets
    >>> @dataclass(frozen=True)
    ... class RootOfTime(Objective):
    ...     horizon: float
    ...     def reward(self, time):
    ...         return np.sqrt(np.minimum(time, self.horizon))
    >>> trial = datasets.simulate_tumor_trial(random_state=0).trial
    >>> QLearner(objective=RootOfTime(9)).fit(trial).q_values(trial).shape
    (500, 2)
    """

    meaning: ClassVar[str] = "the mean reward of the whole event-free time"
    served_by: ClassVar[str] = "QLearner"
    # On the scale that users see. For the rewards, higher is always better.
    higher_is_better: ClassVar[bool] = True
    # Whether a model of the time to the event is enough.
    of_time_alone: ClassVar[bool] = True
    # Whether a mean reward from one origin gives the mean reward from an earlier one.
    carries_exactly: ClassVar[bool] = True
    # The least that a cause, or a later stage, can add to the reward of an event.
    worst_gain: ClassVar[float] = 0.0

    @abstractmethod
    def reward(self, time: Floats) -> Floats:
        """Say what an event at each time is worth. It must not fall as the time grows.

        Parameters
        ----------
        time : ndarray
            Counted from the first decision. It is at most the horizon, or else infinite for a
            patient who outlives the horizon.

        Returns
        -------
        ndarray
        """

    @property
    def cutoff(self) -> float:
        """The time after which nothing counts, or infinity."""
        check_positive(f"The horizon of {type(self).__name__}", getattr(self, "horizon", None))
        return float(getattr(self, "horizon"))  # noqa: B009 (each subclass has its own)

    @property
    def after_horizon(self) -> float:
        """The Q-value of a patient whose decision comes at or after the horizon."""
        return float(self.reward(np.array([np.inf]))[0])

    def check_reward(self) -> None:
        """Require what the estimators rely on."""
        times = np.r_[np.linspace(0, self.cutoff, _QUADRATURE_POINTS + 1), np.inf]
        rewards = np.asarray(self.reward(times), dtype=float)
        finite = rewards.shape == times.shape and np.isfinite(rewards).all()
        if not (finite and (np.diff(rewards) >= -1e-12 * abs(rewards).max()).all()):
            raise ValueError(
                f"{type(self).__name__}.reward must give a finite number for each time from 0 to "
                "the horizon and for infinity, and must not fall as the time grows."
            )

    def check_arms(self, arms: Sequence[Sequence[Any]]) -> None:  # noqa: B027
        """Require that the objective fits a trial with these arms at each stage."""

    def reward_in(self, time: Floats, window: Floats) -> Floats:
        """The reward of an event this long after an origin."""
        total = np.clip(self.cutoff - window + time, 0, self.cutoff)
        outlived = time > window * (1 + SAME_TIME)
        return np.asarray(self.reward(np.where(outlived, np.inf, total)), dtype=float)

    def expected(self, lifetimes: Lifetimes, window: Floats, elapsed: Floats) -> Floats:
        """The mean reward of ``elapsed`` plus a predicted time. ``elapsed`` is below ``window``."""
        return self.expected_beyond(lifetimes, window, elapsed, None)

    def expected_beyond(
        self, lifetimes: Lifetimes, window: Floats, elapsed: Floats, survived: Floats | None
    ) -> Floats:
        """The same, given that the predicted time is above ``survived``, by the midpoint rule."""
        begin = 0 * elapsed if survived is None else survived
        width = (window - elapsed - begin) / _QUADRATURE_POINTS
        least = before = self.reward_in(elapsed + begin, window)
        added = np.zeros(len(window))
        for point in range(1, _QUADRATURE_POINTS + 1):
            after = self.reward_in(np.minimum(elapsed + begin + point * width, window), window)
            added += lifetimes.survival(begin + (point - 0.5) * width) * (after - before)
            before = after
        outliving = lifetimes.survival((window - elapsed) * (1 + TIED))
        added += outliving * (self.bounds(window, elapsed)[1] - before)
        alive = 1.0 if survived is None else lifetimes.survival(survived)
        return least + added / np.maximum(alive, _LEAST_SURVIVAL)

    def carry(self, value: Floats, elapsed: Floats) -> Floats:
        """Restate a mean reward from an origin that lies ``elapsed`` earlier."""
        return value

    def time_weights(self, k: int, arms: Sequence[Any]) -> Floats:
        """How much a unit of time counts on each arm of stage k."""
        return np.ones(len(arms))

    def gain_of_cause(self, cause: Ints) -> Floats:
        """What an event's cause adds to its reward."""
        return np.zeros(len(cause))

    def q_value(self, value: Floats) -> Floats:
        """Put a mean reward on the scale that users see."""
        return value

    def mean_reward(self, q_value: Floats) -> Floats:
        """Undo ``q_value``."""
        return q_value

    @property
    def effect_name(self) -> str:
        """What ``q_value`` makes of a difference between two arms' mean rewards."""
        return f"difference in {self}"

    @property
    def benefit_name(self) -> str:
        """That difference as it is, so that more is better."""
        return f"gain in {self}"

    def q_slope(self, value: float) -> float:
        """The derivative of ``q_value``."""
        return 1.0

    @property
    def direction(self) -> float:
        """The sign that turns a difference in the objective into a gain."""
        return 1.0 if self.higher_is_better else -1.0

    def sensitivity(self, expected: Floats) -> Floats:
        """For patients with these mean rewards, how plainly a change in their hazard would show.

        It is the change in the mean reward over the reward's variance, up to a constant.
        """
        return np.ones(len(expected))

    def material(self, q_value: float) -> float:
        """How large an error in this Q-value has to be to matter."""
        return 0.03 * abs(q_value)

    def bounds(self, window: Floats, elapsed: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest reward of a patient who is alive after ``elapsed``."""
        return self.reward_in(elapsed, window), self.reward_in(np.full(len(window), np.inf), window)


class WindowObjective(Objective):
    """An objective whose reward depends only on the time since an origin, and on the window."""

    @abstractmethod
    def reward_in(self, time: Floats, window: Floats) -> Floats:
        """The reward of an event this long after an origin."""

    def reward(self, time: Floats) -> Floats:
        """The reward of an event this long after the first decision."""
        return self.reward_in(time, np.full(len(time), self.cutoff))

    @property
    def after_horizon(self) -> float:
        """The Q-value of a patient whose decision comes at or after the horizon."""
        return 0.0

    def check_reward(self) -> None:
        """These are sound by construction."""

    def expected_beyond(
        self, lifetimes: Lifetimes, window: Floats, elapsed: Floats, survived: Floats | None
    ) -> Floats:
        """The mean reward, less the part that belongs to events before ``survived``."""
        if survived is None:
            raise NotImplementedError(f"The {self} is not a function of the time alone.")
        seen = elapsed + survived
        to_come = self.expected(lifetimes, window, elapsed) - self.expected(
            lifetimes, seen, elapsed
        )
        alive = np.maximum(lifetimes.survival(survived), _LEAST_SURVIVAL)
        return self.bounds(seen, elapsed)[1] + to_come / alive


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
        return 1 / np.maximum(expected, _LEAST_SHARE * expected.mean() or 1)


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
        return 0.02

    @override
    def sensitivity(self, expected: Floats) -> Floats:
        return _sensitivity_of_chance(expected)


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
        return "geometric mean" + ("" if self.horizon is None else f" to {show(self.horizon)}")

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
        return _sensitivity_of_chance(1 + expected)


def _sensitivity_of_chance(survival: Floats) -> Floats:
    survival = np.clip(survival, 0.05, 0.999)
    return -np.log(survival) / (1 - survival)
