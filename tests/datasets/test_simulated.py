from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from bjq_py import QLearner, RestrictedMean, datasets


@pytest.mark.parametrize("simulate", [datasets.simulate_cd4_trial, datasets.simulate_tumor_trial])
@pytest.mark.parametrize("n_stages", [1, 2])
def test_the_papers_trials_are_half_censored_and_repeatable(simulate, n_stages):
    frame = simulate(4000, n_stages, random_state=0).trial.frame
    assert frame["event"].mean() == pytest.approx(0.5, abs=0.04)
    assert_frame_equal(simulate(4000, n_stages, random_state=0).trial.frame, frame)


def test_the_tumor_truth_is_the_papers_formula():
    simulated = datasets.simulate_tumor_trial(random_state=0)
    frame = simulated.trial.frame
    truth = simulated.q_values()
    assert_allclose(truth[0], 10 + 0.1 * frame["sex"] - frame["tumor_1"])
    assert_allclose(truth[1] - truth[0], 0.01 + 1.3 * frame["tumor_1"], atol=1e-9)


def test_the_cd4_truth_changes_arm_where_the_formula_does():
    simulated = datasets.simulate_cd4_trial(random_state=0)
    gain = 0.05 + 1.3 * (simulated.trial.frame["cd4_1"] ** 2.3 - 2**2.3)
    assert (simulated.best_arm() == (gain > 0)).all()


def test_the_second_stage_adds_its_best_mean():
    # The best of -u and 0.01 + 0.3u, for u uniform on (-1, 3), has the mean 0.47 to two decimals.
    two = datasets.simulate_tumor_trial(n_stages=2, random_state=0)
    frame = two.trial.frame
    future = two.q_values()[0] - (10 + 0.1 * frame["sex"] - frame["tumor_1"])
    assert_allclose(future, 10.47 + 0.1 * frame["sex"], atol=0.005)


def test_the_remission_truth_agrees_with_a_large_sample():
    simulated = datasets.simulate_remission_trial(20_000, random_state=0)
    regime = QLearner("linear", objective=RestrictedMean(65)).fit(simulated.trial)
    assert_allclose(regime.q_values(simulated.trial).mean(), simulated.q_values().mean(), rtol=0.03)
    assert np.mean(regime.recommend(simulated.trial) == simulated.best_arm()) > 0.9


def test_the_example_file_is_the_documented_simulation():
    file = pd.read_csv(Path(__file__).parents[2] / "data" / "remission.csv", index_col="patient")
    frame = datasets.simulate_remission_trial(400, random_state=1).trial.frame
    assert_frame_equal(file.reset_index(drop=True), frame, atol=0.00051, rtol=0)
