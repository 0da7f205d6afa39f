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

from bjq_py._arrays import Floats, Ints
from bjq_py.checks.messages import show
from bjq_py.checks.settings import check_count, check_positive
from bjq_py.survival.censored import SAME_TIME
from bjq_py.survival.lifetimes import Lifetimes


class Objective(ABC):
    """The mean reward of a survival time. Higher is better."""

    _meaning: ClassVar[str]
    _served_by: ClassVar[str] = "QLearner"
    # The least that a cause, or a later stage, can add to the reward of an event.
    _worst_gain: ClassVar[float] = 0.0
    # The Q-value of a patient whose decision comes at or after the horizon.
    _after_horizon: ClassVar[float] = 0.0

    @property
    @abstractmethod
    def _horizon(self) -> float:
        """The time after which nothing counts, or infinity."""

    @abstractmethod
    def _reward(self, time: Floats, window: Floats) -> Floats:
        """The reward of an event at this time."""

    def _paces(self, k: int, arms: Sequence[Any]) -> Floats:
        """How much a unit of time counts on each arm of stage k (from 0)."""
        return np.ones(len(arms))

    def _check_arms(self, arms: Sequence[Sequence[Any]]) -> None:  # noqa: B027
        """Require that the objective fits a trial with these arms at each stage."""

    def _gain_of_cause(self, cause: Ints) -> Floats:
        """What an event's cause adds to that reward."""
        return np.zeros(len(cause))

    def _q_value(self, value: Floats) -> Floats:
        """Put a mean reward on the scale that users see."""
        return value

    def _q_slope(self, value: float) -> float:
        """The derivative of ``_q_value``."""
        return 1.0

    def _material(self, q_value: float) -> float:
        """How large an error in this Q-value has to be to matter."""
        return 0.03 * abs(q_value)

    def _bounds(self, window: Floats, elapsed: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest reward of a patient who is alive after ``elapsed``."""
        return self._reward(elapsed, window), self._reward(np.full(len(window), np.inf), window)


class TimeObjective(Objective):
    """An objective that a model of the time to the event is enough for."""

    # Whether a mean reward from one origin gives the mean reward from an earlier one.
    _carries_exactly: ClassVar[bool] = True

    @abstractmethod
    def _expected(self, lifetimes: Lifetimes, window: Floats, elapsed: Floats) -> Floats:
        """The mean reward of ``elapsed`` plus a predicted time. ``elapsed`` is below ``window``."""

    @abstractmethod
    def _carry(self, value: Floats, elapsed: Floats) -> Floats:
        """Restate a mean reward from an origin that lies ``elapsed`` earlier."""


@dataclass(frozen=True)
class RestrictedMean(TimeObjective):
    """The mean time without the event, up to a horizon.

    Parameters
    ----------
    horizon : float
        Counted from the first decision, in the units of the trial's times.
    """

    horizon: float
    _meaning: ClassVar[str] = "the mean event-free time from the decision to the horizon"

    def __post_init__(self) -> None:
        check_positive("horizon", self.horizon)

    def __str__(self) -> str:
        return f"restricted mean to {show(self.horizon)}"

    @property
    def _horizon(self) -> float:
        return float(self.horizon)

    def _reward(self, time: Floats, window: Floats) -> Floats:
        return np.minimum(time, window)

    def _expected(self, lifetimes: Lifetimes, window: Floats, elapsed: Floats) -> Floats:
        return elapsed + lifetimes.restricted_mean(window - elapsed)

    def _carry(self, value: Floats, elapsed: Floats) -> Floats:
        return elapsed + value


@dataclass(frozen=True)
class SurvivalAt(TimeObjective):
    """The probability of being without the event beyond a time.

    Parameters
    ----------
    time : float
        Counted from the first decision, in the units of the trial's times.
    """

    time: float
    _meaning: ClassVar[str] = "the chance of being event-free at that time"
    _after_horizon: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
        check_positive("time", self.time)

    def __str__(self) -> str:
        return f"survival at {show(self.time)}"

    @property
    def _horizon(self) -> float:
        return float(self.time)

    def _reward(self, time: Floats, window: Floats) -> Floats:
        return (time > window * (1 + SAME_TIME)).astype(float)

    def _expected(self, lifetimes: Lifetimes, window: Floats, elapsed: Floats) -> Floats:
        return lifetimes.survival(window - elapsed)

    def _carry(self, value: Floats, elapsed: Floats) -> Floats:
        return value

    def _material(self, q_value: float) -> float:
        return 0.02


@dataclass(frozen=True)
class GeometricMean(TimeObjective):
    """Exp of the mean log time to the event.

    Parameters
    ----------
    horizon : float, optional
        Times are cut off here, counted from the first decision. With no horizon this is the
        Q-function of the Buckley-James papers, which heavy censoring leaves unidentified.
    """

    horizon: float | None = None
    _meaning: ClassVar[str] = "the geometric mean of the event-free time after the decision"
    _carries_exactly: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.horizon is not None:
            check_positive("horizon", self.horizon)

    def __str__(self) -> str:
        return "geometric mean" + ("" if self.horizon is None else f" to {show(self.horizon)}")

    @property
    def _horizon(self) -> float:
        return np.inf if self.horizon is None else float(self.horizon)

    def _reward(self, time: Floats, window: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.log(np.minimum(time, window))

    def _expected(self, lifetimes: Lifetimes, window: Floats, elapsed: Floats) -> Floats:
        return lifetimes.mean_log(window, elapsed)

    def _carry(self, value: Floats, elapsed: Floats) -> Floats:
        return np.log(elapsed + np.exp(value))

    def _q_value(self, value: Floats) -> Floats:
        return np.exp(value)

    def _q_slope(self, value: float) -> float:
        return float(np.exp(value))


@dataclass(frozen=True)
class Incidence(Objective):
    """The chance of failing from one cause by a time. Lower is better.

    An arm can lower it by raising another cause, so look at those too.

    Parameters
    ----------
    time : float
        Counted from the first decision, in the units of the trial's times.
    cause : int, default=1
        One of the trial's ``causes``.
    """

    time: float
    cause: int = 1
    _meaning: ClassVar[str] = "the chance of failing from that cause by that time"
    _served_by: ClassVar[str] = "ContrastLearner"
    _worst_gain: ClassVar[float] = -1.0

    def __post_init__(self) -> None:
        check_positive("time", self.time)
        check_count("cause", self.cause, least=1)

    def __str__(self) -> str:
        return f"incidence of cause {self.cause} by {show(self.time)}"

    @property
    def _horizon(self) -> float:
        return float(self.time)

    def _reward(self, time: Floats, window: Floats) -> Floats:
        return np.zeros(len(time))

    def _gain_of_cause(self, cause: Ints) -> Floats:
        return np.where(cause == self.cause, -1.0, 0.0)

    def _q_value(self, value: Floats) -> Floats:
        return -value

    def _q_slope(self, value: float) -> float:
        return -1.0
