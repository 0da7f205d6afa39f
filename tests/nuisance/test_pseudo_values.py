import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from bjq_py import Incidence, RestrictedMean, SurvivalAt, Trial, pseudo_values
from bjq_py.survival.jackknife import weighted_jackknife

from helpers.worlds import World


def trial_of(time, cause):
    frame = pd.DataFrame({"time": time, "cause": cause, "arm": 0})
    return Trial(frame, "time", "cause", "arm", causes=[1, 2])


def aalen_johansen(time, cause, horizon):
    """Survival, the restricted mean, and the incidence of cause 1."""
    surviving = 1.0
    mean = 0.0
    incidence = 0.0
    for point in sorted(set(time[time <= horizon])):
        at_risk = np.sum(time >= point)
        here = cause[time == point]
        incidence += surviving * np.sum(here == 1) / at_risk
        mean += point * surviving * np.sum(here > 0) / at_risk
        surviving *= 1 - np.sum(here > 0) / at_risk
    return np.array([surviving, mean + horizon * surviving, incidence])


def test_on_paper():
    # S(3.5) is 3/4 x 1/2. Without each patient in turn it is 1/2, 1/3, 2/3 and 0.
    found = pseudo_values(trial_of([1, 2, 3, 4], [1, 0, 1, 1]), SurvivalAt(3.5))
    assert_allclose(found, 4 * 3 / 8 - 3 * np.array([1 / 2, 1 / 3, 2 / 3, 0]), atol=1e-14)


@given(st.lists(st.tuples(st.integers(0, 8), st.integers(0, 2)), max_size=25), st.integers(1, 6))
def test_equal_to_the_brute_force_jackknife(rows, horizon):
    time, cause = np.array([*rows, (1, 1), (6, 0)]).T
    n = len(time)
    trial = trial_of(time, cause)
    without = [aalen_johansen(np.delete(time, i), np.delete(cause, i), horizon) for i in range(n)]
    expected = n * aalen_johansen(time, cause, horizon) - (n - 1) * np.array(without)
    objectives = SurvivalAt(horizon), RestrictedMean(horizon), Incidence(horizon, cause=1)
    assert_allclose(
        np.transpose([pseudo_values(trial, o) for o in objectives]), expected, atol=1e-9
    )


def test_the_weighted_jackknife_leaves_each_one_out():
    weight, reward = np.random.default_rng(0).uniform(size=(2, 9))
    without = [np.average(np.delete(reward, i), weights=np.delete(weight, i)) for i in range(9)]
    expected = 9 * np.average(reward, weights=weight) - 8 * np.array(without)
    assert_allclose(weighted_jackknife(weight, reward, np.ones(len(reward))), expected)


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.WeightWarning")
@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.AssumptionWarning")
def test_cox_weights_remove_the_bias_of_informative_censoring():
    world = World(benefit=0, heterogeneity=0, censoring_follows_x=True)
    objective = SurvivalAt(12)
    trial = world.trial(40_000, 0)
    truth = world.value([0], objective)
    assert truth - pseudo_values(trial, objective).mean() > 0.03
    for method in ("cox", "cox-normalised"):
        assert pseudo_values(trial, objective, method=method).mean() == pytest.approx(
            truth, abs=0.01
        )
