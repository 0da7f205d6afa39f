"""Choosing the best of two equal later arms must not flatter the first arm that has the choice."""

import numpy as np
import pytest

from bjq_py import AutoLearner, PolicyTree, QLearner, RestrictedMean, WeightedQLearner

from helpers.useless import trials

pytestmark = pytest.mark.filterwarnings("ignore::bjq_py.exceptions.DataWarning")


@pytest.mark.parametrize(
    ("learner", "n_trials"),
    [(QLearner("linear"), 16), (WeightedQLearner(), 16), (PolicyTree(), 10), (AutoLearner(), 5)],
    ids=repr,
)
def test_a_useless_stage_adds_nothing(learner, n_trials):
    learner.set_params(objective=RestrictedMean(24), random_state=0)

    def lead_of_a(trial):
        return np.subtract(*learner.fit(trial).decisions(trial, 1).values.mean(axis=0))

    added = [np.subtract(*map(lead_of_a, trials(seed))) for seed in range(n_trials)]
    # Seven coefficients on each of two arms of 85, with a residual spread of 7.5, make a contrast
    # of pure noise with a spread of 3. Its best arm adds 0.4 of that for 85% of A's patients: 1.0.
    assert abs(np.mean(added)) < 0.3
