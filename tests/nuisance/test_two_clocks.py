"""Censoring in a later stage, by the time since the first decision or since the stage's own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bjq_py import RestrictedMean, Stage, SurvivalAt, Trial, WeightedQLearner, pseudo_values
from bjq_py.exceptions import WeightWarning
from bjq_py.survival.two_clocks import FollowUp

N = 20_000
RNG = np.random.default_rng(0)
X = RNG.normal(size=N)
(FIRST, SECOND) = RNG.integers(2, size=(2, N))
START = RNG.exponential(8, N)
DEATH = START + RNG.exponential(10 * np.exp(0.3 * X))
STUDY_ENDS = RNG.uniform(12, 30, N)
WITHDRAWS = np.where(SECOND & (RNG.random(N) < 0.3), START + RNG.uniform(0, 2, N), np.inf)
CENSORING = {
    "study": STUDY_ENDS,
    "stage": WITHDRAWS,
    "both": np.minimum(STUDY_ENDS, WITHDRAWS),
    "on set dates": np.minimum(
        np.where(STUDY_ENDS < 18, 15, 30), START + np.ceil(WITHDRAWS - START)
    ),
}


def censored_at(censoring):
    time = np.minimum(DEATH, censoring)
    frame = pd.DataFrame({"x": X, "first": FIRST, "time": time, "event": censoring >= DEATH})
    frame = frame.join(pd.DataFrame({"start": START, "second": SECOND})[time > START])
    stages = [Stage("first", ["x"]), Stage("second", start="start")]
    return Trial(frame, "time", "event", stages=stages)


@pytest.mark.parametrize("method", ["by-stage", "cox"])
@pytest.mark.parametrize("clock", CENSORING)
def test_weights_restore_each_second_arm(clock, method):
    trial = censored_at(CENSORING[clock])
    for objective, uncensored, margin in [
        (RestrictedMean(24), np.minimum(DEATH, 24), 0.2),
        (SurvivalAt(24), DEATH > 24, 0.015),
    ]:
        errors = pseudo_values(trial, objective, method=method) - uncensored
        assert_allclose(errors.groupby(SECOND).mean(), 0, atol=margin)


def test_withdrawal_from_a_toxic_arm_does_not_flatter_it():
    # On the study's clock alone, it gains 0.8 months.
    trials = censored_at(CENSORING["both"]), censored_at(np.inf)
    found, uncensored = (
        WeightedQLearner(objective=RestrictedMean(24)).fit(each).q_values(trials[0], 2).mean()
        for each in trials
    )
    assert_allclose(found, uncensored, atol=0.2)


def test_each_clocks_hazard_and_a_covariates_effect_are_recovered():
    # The rates are 0.05 from time 10 of the study, and 0.2 for the first 2 of the stage.
    risk = np.exp(0.5 * X)
    study = np.maximum(START, 10) + RNG.exponential(1 / (0.05 * risk))
    stage = RNG.exponential(1 / (0.2 * risk))
    censoring = np.minimum(study, np.where(stage < 2, START + stage, np.inf))
    exit = np.minimum(censoring, DEATH)
    follow_up = FollowUp(START, exit, exit - START, censoring < DEATH, np.ones(N))
    at_0, at_1 = follow_up.relative_risk(X[:, None], np.array([[0.0], [1.0]]))
    assert np.log(at_1 / at_0) == pytest.approx(0.5, abs=0.04)
    on_study, on_stage = follow_up.hazards(risk)
    assert_allclose(on_study.before(np.array([10, 20])), [0, 0.5], atol=0.05)
    assert_allclose(on_stage.before(np.array([1, 6])), [0.2, 0.4], atol=0.04)


@pytest.mark.filterwarnings("ignore:.*predicts censoring")
def test_a_sequence_that_is_not_followed_to_the_horizon_warns():
    trial = censored_at(np.where(FIRST & SECOND & (START < 16), 16, np.inf))
    trial = Trial(trial.frame.query("start < 16"), "time", "event", stages=trial.stages)
    with pytest.warns(WeightWarning) as caught:
        pseudo_values(trial, RestrictedMean(24))
    of_ipcw, of_follow_up = (str(each.message) for each in caught[:2])
    assert "not followed beyond 16" in of_ipcw
    assert "on arm 1 after 1, fewer than 5 are followed beyond 16" in of_follow_up
