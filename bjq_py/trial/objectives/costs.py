"""The least gain for which an arm is worth giving, as a cost that each patient on it pays."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np

from bjq_py.arrays import Floats
from bjq_py.checks.messages import listing
from bjq_py.checks.phrases import show
from bjq_py.checks.settings import check_positive
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.objectives.survival import GeometricMean
from bjq_py.trial.trial import Trial

# By arm, at whichever stages it is given, or one such mapping for each stage.
MinGain: TypeAlias = Mapping[Any, float] | Sequence[Mapping[Any, float] | None] | None


def read_costs(min_gain: MinGain, trial: Trial, objective: Objective) -> list[Floats]:
    """By stage, each arm's cost in the reward's units."""
    arms = [timeline.arms for timeline in trial.timelines]
    if isinstance(min_gain, list | tuple):
        if len(min_gain) != len(arms):
            raise ValueError(
                f"min_gain needs one dict per stage, so {len(arms)}, not {len(min_gain)}."
            )
        by_stage = [_checked(each, own) for each, own in zip(min_gain, arms, strict=True)]
    else:
        every = list(dict.fromkeys(arm for own in arms for arm in own))
        by_stage = [_checked(min_gain, every)] * len(arms)
    costs = [
        np.array([given.get(arm, 0) for arm in own], dtype=float)
        for given, own in zip(by_stage, arms, strict=True)
    ]
    if largest := max(each.max() for each in costs):
        _check_units(largest, objective)
    return costs


def _check_units(largest: float, objective: Objective) -> None:
    if isinstance(objective, GeometricMean):
        raise ValueError(
            "min_gain is a difference, and arms differ in a geometric mean by a ratio. "
            "Use RestrictedMean or SurvivalAt."
        )
    least, greatest = objective.bounds(np.array([objective.cutoff]), np.zeros(1))
    if largest >= greatest[0] - least[0] - objective.worst_gain:
        raise ValueError(
            f"No arm can gain {largest:g} in the {objective}. min_gain is in its units, and "
            "five percentage points are 0.05."
        )


def _checked(given: Any, arms: Sequence[Any]) -> Mapping[Any, float]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise ValueError(
            f"min_gain must be a dict from arm to the gain that it needs, such as "
            f"{{{show(arms[-1])}: 30}}, not {show(given)}."
        )
    if unknown := [arm for arm in given if arm not in arms]:
        raise ValueError(
            f"min_gain names {listing(unknown)}, but the arms are {listing(arms, most=20)}."
        )
    for arm, gain in given.items():
        if gain != 0:
            check_positive(f"The min_gain of arm {show(arm)}", gain)
    return given


def costs_in_words(arms: Sequence[Any], costs: Floats | None) -> str:
    """Such as "30 for chemotherapy", or nothing if no arm has a cost."""
    pairs = () if costs is None else zip(arms, costs, strict=True)
    return ", ".join(f"{cost:g} for {arm}" for arm, cost in pairs if cost)
