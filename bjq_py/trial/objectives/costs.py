"""The least gain for which an arm is worth giving, as a cost that each patient on it pays."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from bjq_py.arrays import Floats
from bjq_py.checks.messages import listing
from bjq_py.checks.phrases import either, message_of, setting, show
from bjq_py.checks.settings import check_positive
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.objectives.survival import GeometricMean
from bjq_py.trial.trial import Trial

# By arm, at whichever stages it is given, or one such mapping for each stage.
MinGain: TypeAlias = Mapping[Any, float] | Sequence[Mapping[Any, float] | None] | None
_MIN_GAIN = setting("min_gain")


def read_costs(min_gain: MinGain, trial: Trial, objective: Objective) -> list[Floats]:
    """By stage, each arm's cost in the reward's units."""
    arms_by_stage = [timeline.arms for timeline in trial.timelines]
    n_stages = len(arms_by_stage)
    if isinstance(min_gain, list | tuple):
        if len(min_gain) != n_stages:
            raise ValueError(
                _MIN_GAIN + f" needs one dict per stage, so {n_stages}, not {len(min_gain)}."
            )
        gains_by_stage = [
            _checked(given, arms) for given, arms in zip(min_gain, arms_by_stage, strict=True)
        ]
    else:
        all_arms = list(dict.fromkeys(arm for arms in arms_by_stage for arm in arms))
        gains_by_stage = [_checked(min_gain, all_arms)] * n_stages
    costs = [
        np.array([gains.get(arm, 0) for arm in arms], dtype=float)
        for gains, arms in zip(gains_by_stage, arms_by_stage, strict=True)
    ]
    largest = max(of_stage.max() for of_stage in costs)
    if largest:
        _check_units(largest, objective)
    return costs


def costs_in_words(arms: Sequence[Any], costs: Floats | None) -> str:
    """The arms' costs as text, such as "30 for chemotherapy". It is empty if there are none."""
    if costs is None:
        return ""
    return ", ".join(f"{cost:g} for {arm}" for arm, cost in zip(arms, costs, strict=True) if cost)


def _check_units(largest: float, objective: Objective) -> None:
    """Refuse a cost that the objective has no units for, or that no arm could make up."""
    if isinstance(objective, GeometricMean):
        raise ValueError(
            _MIN_GAIN
            + " is a difference, and arms differ in a geometric mean by a ratio. "
            + either(
                "Use RestrictedMean or SurvivalAt.",
                "Use --objective rmst or --objective survival.",
            )
        )
    least, greatest = objective.bounds(np.array([objective.cutoff]), np.zeros(1))
    reward_range = greatest[0] - least[0] - objective.worst_gain
    if largest >= reward_range:
        raise ValueError(
            f"No arm can gain {largest:g} in the {objective}. "
            + _MIN_GAIN
            + " is in its units, and five percentage points are 0.05."
        )


def _checked(given: Any, arms: Sequence[Any]) -> Mapping[Any, float]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ValueError(
            _MIN_GAIN + " must be a dict from arm to the gain that it needs, such as "
            f"{{{show(arms[-1])}: 30}}, not {show(given)}."
        )
    unknown = [arm for arm in given if arm not in arms]
    if unknown:
        raise ValueError(
            _MIN_GAIN + f" names {listing(unknown)}, but the arms are {listing(arms, most=20)}."
        )
    for arm, gain in given.items():
        if gain == 0:
            continue
        try:
            check_positive(f"arm {show(arm)}", gain)
        except ValueError as error:
            raise ValueError("The " + _MIN_GAIN + " of " + message_of(error)) from None
    return given
