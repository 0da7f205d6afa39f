"""What "better" means.

Each objective is the mean of a reward that a patient's survival time earns. A reward is measured
from some origin, such as the start of a stage, and ``window`` is the time from there to the
horizon.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.checks.settings import check_positive
from bjq_py.survival.censored import SAME_TIME, TIED
from bjq_py.survival.lifetimes import Lifetimes

# Steps of the midpoint rule for a user's own reward. Its error falls as their number grows.
_QUADRATURE_POINTS = 256
# A model may give no probability at all to a time that a patient was seen to outlive.
_LEAST_SURVIVAL = 1e-9
# A reward may fall by this share of the largest, which is only rounding.
_ROUNDING = 1e-12
# An error in a Q-value matters if it is this share of it. It is a convention.
_MATERIAL_SHARE = 0.03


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
        are_finite = rewards.shape == times.shape and np.isfinite(rewards).all()
        if not are_finite or (np.diff(rewards) < -_ROUNDING * abs(rewards).max()).any():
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
        return self.expected_beyond(lifetimes, window, elapsed, survived=None)

    def expected_beyond(
        self, lifetimes: Lifetimes, window: Floats, elapsed: Floats, survived: Floats | None
    ) -> Floats:
        """The mean reward of ``elapsed`` plus a predicted time that is above ``survived``.

        With the predicted survival curve S, s = ``survived``, and r(t) the reward of a predicted
        time t, integration by parts gives

            E[r(T) | T > s] = r(s) + (1 / S(s)) * integral from s to infinity of S(t) dr(t).

        The integral is taken by the midpoint rule up to the horizon, where r may jump once more.
        """
        begin = np.zeros_like(elapsed) if survived is None else survived
        step = (window - elapsed - begin) / _QUADRATURE_POINTS
        least = self.reward_in(elapsed + begin, window)
        integral = np.zeros(len(window))
        reward_before = least
        for point in range(1, _QUADRATURE_POINTS + 1):
            time = np.minimum(elapsed + begin + point * step, window)
            reward_after = self.reward_in(time, window)
            midpoint = begin + (point - 0.5) * step
            integral += lifetimes.survival(midpoint) * (reward_after - reward_before)
            reward_before = reward_after
        _, greatest = self.bounds(window, elapsed)
        beyond_horizon = lifetimes.survival((window - elapsed) * (1 + TIED))
        integral += beyond_horizon * (greatest - reward_before)
        alive = 1.0 if survived is None else lifetimes.survival(survived)
        return least + integral / np.maximum(alive, _LEAST_SURVIVAL)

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
        """Turn a Q-value on the scale that users see back into a mean reward."""
        return q_value

    @property
    def effect_name(self) -> str:
        """The name of a contrast between two arms, on the scale that users see."""
        return f"difference in {self}"

    @property
    def benefit_name(self) -> str:
        """The name of a difference between two arms' mean rewards, where more is better."""
        return f"gain in {self}"

    def q_slope(self, value: float) -> float:
        """The derivative of ``q_value``."""
        return 1.0

    @property
    def direction(self) -> float:
        """The sign that turns a difference in the objective into a gain."""
        return 1.0 if self.higher_is_better else -1.0

    def sensitivity(self, expected: Floats) -> Floats:
        """How plainly a change in the hazard would show in patients with these mean rewards.

        It is the change in the mean reward over the reward's variance, up to a constant.
        """
        return np.ones(len(expected))

    def material(self, q_value: float) -> float:
        """How large an error in this Q-value has to be to matter."""
        return _MATERIAL_SHARE * abs(q_value)

    def bounds(self, window: Floats, elapsed: Floats) -> tuple[Floats, Floats]:
        """The least and the greatest reward of a patient who is alive after ``elapsed``."""
        least = self.reward_in(elapsed, window)
        greatest = self.reward_in(np.full(len(window), np.inf), window)
        return least, greatest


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
        """Check nothing, since the library's own rewards are sound by construction."""

    def expected_beyond(
        self, lifetimes: Lifetimes, window: Floats, elapsed: Floats, survived: Floats | None
    ) -> Floats:
        """The mean reward of ``elapsed`` plus a predicted time that is above ``survived``.

        Let m(w) be the mean reward with the horizon at w, and g(w) the reward of outliving w. With
        the predicted survival curve S and w = elapsed + survived, it is

            g(w) + {m(window) - m(w)} / S(survived).
        """
        if survived is None:
            raise NotImplementedError(f"The {self} is not a function of the time alone.")
        window_so_far = elapsed + survived
        in_all = self.expected(lifetimes, window, elapsed)
        so_far = self.expected(lifetimes, window_so_far, elapsed)
        _, secured = self.bounds(window_so_far, elapsed)
        alive = np.maximum(lifetimes.survival(survived), _LEAST_SURVIVAL)
        return secured + (in_all - so_far) / alive
