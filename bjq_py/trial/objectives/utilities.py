"""Objectives in which each arm of each stage has its own weight."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from typing_extensions import override

from bjq_py.arrays import Floats
from bjq_py.checks.messages import listing
from bjq_py.checks.phrases import show
from bjq_py.schema.records import PLAIN, saved
from bjq_py.trial.objectives.base import Objective, WindowObjective
from bjq_py.trial.objectives.survival import RestrictedMean

Utilities = Sequence[Mapping[Any, float]]


@saved("quality_adjusted", "objective", horizon=PLAIN, utilities=PLAIN)
@dataclass(frozen=True)
class QualityAdjusted(RestrictedMean):
    """The mean event-free time up to a horizon, with each stage's time weighted by its arm.

    Parameters
    ----------
    horizon : float
        Counted from the first decision, in real time.
    utilities : list of dict
        For each stage, every arm's weight: from 0 (no better than the event) to 1 (full health).
        With one stage, a single dict will do.

    References
    ----------
    Glasziou PP, Simes RJ, Gelber RD (1990). Quality adjusted survival analysis. *Stat Med*
    9(11):1259-1276.

    Examples
    --------
    >>> from bjq_py import QualityAdjusted, WeightedQLearner, datasets
    >>> trial = datasets.simulate_remission_trial(random_state=0).trial
    >>> utilities = [{"standard": 0.7, "intensive": 0.5}, {"chemotherapy": 0.8, "targeted": 0.9}]
    >>> objective = QualityAdjusted(36, utilities)
    >>> WeightedQLearner(objective=objective).fit(trial).q_values(trial).head(2).round(1)
    quality-adjusted time to 36  intensive  standard
    0                                  6.7      11.2
    1                                 10.4      12.9
    """

    utilities: Utilities
    meaning: ClassVar[str] = "the mean quality-adjusted time from the decision to the horizon"

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "utilities", _checked(self.utilities))

    def __str__(self) -> str:
        return f"quality-adjusted time to {show(self.horizon)}"

    @override
    def time_weights(self, k: int, arms: Sequence[Any]) -> Floats:
        return np.array([self.utilities[k][arm] for arm in arms], dtype=float)

    @override
    def check_arms(self, arms: Sequence[Sequence[Any]]) -> None:
        _check_cover(self.utilities, arms)


@saved("total_outcome", "objective", utilities=PLAIN)
@dataclass(frozen=True)
class TotalOutcome(WindowObjective):
    """The mean sum of the stages' outcomes, for a trial from ``Trial.from_outcomes``.

    Parameters
    ----------
    utilities : list of dict, optional
        Multiplies each stage's outcome, as in ``QualityAdjusted``. By default every weight is 1.

    Examples
    --------
    >>> import pandas as pd
    >>> from bjq_py import Stage, TotalOutcome, Trial, WeightedQLearner
    >>> frame = pd.DataFrame({"arm": ["A", "B"] * 20, "score": [2.0, 3.0] * 20})
    >>> trial = Trial.from_outcomes(frame, ["score"], [Stage("arm")])
    >>> objective = TotalOutcome([{"A": 1.0, "B": 0.5}])
    >>> WeightedQLearner(objective=objective).fit(trial).q_values(frame.head(1)).round(1)
    total outcome    A    B
    0              2.0  1.5
    """

    utilities: Utilities | None = None
    meaning: ClassVar[str] = "the mean sum of the weighted outcomes from the decision on"
    served_by: ClassVar[str] = "WeightedQLearner"
    of_time_alone: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.utilities is not None:
            object.__setattr__(self, "utilities", _checked(self.utilities))

    def __str__(self) -> str:
        return "total outcome"

    @property
    @override
    def cutoff(self) -> float:
        return np.inf

    @override
    def reward_in(self, time: Floats, window: Floats) -> Floats:
        return time

    @override
    def time_weights(self, k: int, arms: Sequence[Any]) -> Floats:
        if not self.utilities:
            return np.ones(len(arms))
        return np.array([self.utilities[k][arm] for arm in arms], dtype=float)

    @override
    def check_arms(self, arms: Sequence[Sequence[Any]]) -> None:
        if self.utilities is not None:
            _check_cover(self.utilities, arms)


def ceilings(objective: Objective, k: int, arms: Sequence[Any]) -> Floats | None:
    """For each arm of stage k, the most that time can count for from then on."""
    if not isinstance(objective, QualityAdjusted):
        return None
    later = [weight for weights in objective.utilities[k + 1 :] for weight in weights.values()]
    return np.maximum(objective.time_weights(k, arms), max(later, default=0))


def _checked(utilities: Any) -> Utilities:
    listed = [utilities] if isinstance(utilities, Mapping) else utilities
    is_list = isinstance(listed, list | tuple)
    if not (is_list and all(isinstance(weights, Mapping) for weights in listed)):
        raise ValueError("utilities must be a list with one {arm: weight} for each stage.")
    for k, weights in enumerate(listed):
        for arm, weight in weights.items():
            if not (isinstance(weight, Real) and 0 <= float(weight) <= 1):
                raise ValueError(
                    f"The weight of arm {show(arm)} at stage {k + 1} is {show(weight)}, "
                    "but must be from 0 to 1."
                )
    return tuple(dict(weights) for weights in listed)


def _check_cover(utilities: Utilities, arms: Sequence[Sequence[Any]]) -> None:
    """Require a weight for each arm of each stage, and for no other."""
    if len(utilities) != len(arms):
        raise ValueError(
            f"utilities needs one {{arm: weight}} for each of the {len(arms)} stages, "
            f"but has {len(utilities)}."
        )
    for k, (weights, labels) in enumerate(zip(utilities, arms, strict=True)):
        if absent := [arm for arm in labels if arm not in weights]:
            raise ValueError(
                f"Arm {listing(absent)} of stage {k + 1} has no weight. "
                f"utilities has {listing(weights, most=20)} there."
            )
        if unknown := [arm for arm in weights if arm not in labels]:
            raise ValueError(
                f"utilities has a weight for {listing(unknown)}, but stage {k + 1} has no such arm."
            )
