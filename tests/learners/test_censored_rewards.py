"""Outcome weighted learning, where the better arm hangs on what stands in for censored times."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest

from bjq_py import Objective, OutcomeWeightedLearner, RestrictedMean, Trial


@dataclass(frozen=True)
class TimeAlive(Objective):
    horizon: float

    def reward(self, time):
        return np.minimum(time, self.horizon)


def recommended(**options):
    """On A, half die at 1 and half at 11, so the mean is 6. Most of the latter are lost at 2.

    On B, a tenth die at 11 and the others at 4.5, so the mean is 5.15.
    """
    counts = [100, 80, 20, 180, 20]
    frame = pd.DataFrame(
        {
            "arm": np.repeat(list("AAABB"), counts),
            "time": np.repeat([1, 2, 11, 4.5, 11], counts),
            "event": np.repeat([1, 0, 1, 1, 1], counts),
        }
    )
    trial = Trial(frame, "time", "event", "arm")
    regime = OutcomeWeightedLearner(random_state=0, **options).fit(trial)
    return set(regime.recommend(trial))


@pytest.mark.parametrize(("cap", "arm"), [(np.inf, "A"), (1, "B")])
def test_a_cap_leaves_the_doubly_robust_reward_to_its_model(cap, arm):
    # One hazard ratio cannot fit curves that cross. Cox has most of the lost die at 4.5, which
    # puts A's mean near 0.5 * 1 + 0.4 * 4.5 + 0.1 * 11 = 3.4. Only their weights of 5 restore it.
    options = {"objective": RestrictedMean(11), "reward": "doubly-robust"}
    assert recommended(max_censoring_weight=cap, **options) == {arm}


@pytest.mark.parametrize("objective", [RestrictedMean(11), TimeAlive(11)], ids=["built in", "own"])
def test_an_imputed_reward_is_conditional_on_survival_to_the_censoring(objective):
    # The lost are due 11. Without the condition they would get 2 + 9 / 2, and A's mean be 4.2.
    assert recommended(objective=objective, reward="imputed") == {"A"}
