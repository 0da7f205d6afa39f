"""Censoring that follows the arms and the decisions, against the same patients uncensored."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bjq_py import (
    AutoLearner,
    QLearner,
    RestrictedMean,
    Stage,
    Trial,
    WeightedQLearner,
    evaluate,
    pseudo_values,
    threshold_analysis,
)
from bjq_py.exceptions import DataWarning

N = 8000
OBJECTIVE = RestrictedMean(10)
RNG = np.random.default_rng(0)
FIRST, SECOND = RNG.integers(2, size=(2, N))
START = np.where(RNG.random(N) < 0.6, RNG.uniform(0, 14, N) ** 2 / 14, np.nan)
DEATH = np.where(START > 0, START + RNG.exponential(8 + 8 * SECOND), RNG.exponential(2, N))
LEAVES = (FIRST == 1) & (RNG.random(N) < 0.6)
DROPS_OUT = START + RNG.exponential(6, N)
TRUTH = pd.Series(DEATH).clip(upper=10)


def censored_at(censoring):
    censoring = np.nan_to_num(censoring, nan=np.inf)
    second = np.where(censoring > START, SECOND, np.nan)
    columns = {"first": FIRST, "start": START, "second": second, "event": censoring > DEATH}
    frame = pd.DataFrame(columns).assign(time=np.minimum(DEATH, censoring))
    return Trial(frame, "time", "event", stages=[Stage("first"), Stage("second", start="start")])


@pytest.mark.parametrize(
    ("censoring", "group", "reason"),
    [
        (np.where(LEAVES, START, np.inf), FIRST, "patients left at decision 2"),
        (np.where(SECOND, DROPS_OUT, np.inf), SECOND, "differs between the arms of stage 2"),
    ],
)
def test_pseudo_values_allow_for_it_unless_told_otherwise(censoring, group, reason):
    trial = censored_at(censoring)
    found = pseudo_values(trial, OBJECTIVE, by_arm=True).groupby(group).mean()
    assert_allclose(found, TRUTH.groupby(group).mean(), rtol=0.02)
    with pytest.warns(DataWarning, match=f"{reason}.* Use 'by-stage'"):
        pseudo_values(trial, OBJECTIVE, method="kaplan-meier")


def test_leaving_after_the_horizon_changes_nothing():
    whole, left = (
        censored_at(np.where(LEAVES & (after < START), START, np.inf)) for after in (99, 10)
    )
    expected, found = (WeightedQLearner(objective=OBJECTIVE).fit(t).coef_[1] for t in (whole, left))
    assert_allclose(found, expected)
    result = evaluate([1, 1], left, objective=OBJECTIVE, folds=2, random_state=0)
    assert (result.smallest_chances["follow_up"] == 1).all()


def test_weighted_q_learning_allows_for_censoring_by_arm():
    censoring = np.where(FIRST, np.random.default_rng(1).exponential(8, N), np.inf)
    frame = pd.DataFrame(
        {"arm": FIRST, "time": np.minimum(DEATH, censoring), "event": censoring > DEATH}
    )
    trial = Trial(frame, "time", "event", "arm")
    found = WeightedQLearner(objective=OBJECTIVE).fit(trial).coef_[1]["(intercept)"]
    assert_allclose(found, TRUTH.groupby(FIRST).mean(), rtol=0.02)
    with pytest.warns(DataWarning, match="Censoring differs between the arms of stage 1"):
        WeightedQLearner(objective=OBJECTIVE, censoring="pooled").fit(trial)


@pytest.fixture(scope="module")
def dropout_by_first_arm():
    """No arm does anything, and the first one sets the drop-out of both stages."""
    rng = np.random.default_rng(0)
    first, second = rng.integers(2, size=(2, N))
    death = rng.exponential(8, N)
    censoring = rng.exponential(np.where(first, 200, 12))
    frame = pd.DataFrame({"first": first, "time": np.minimum(death, censoring)})
    later = pd.DataFrame({"start": 1.0, "second": second})[frame["time"] > 1]
    frame = frame.join(later).assign(event=death < censoring, x=rng.normal(size=N))
    stages = [Stage("first", ["x"]), Stage("second", start="start")]
    truth = pd.Series(death).clip(upper=10).groupby(first).mean()
    return Trial(frame, "time", "event", stages=stages), truth


@pytest.mark.parametrize(
    "learner",
    [WeightedQLearner(), WeightedQLearner(censoring="cox"), QLearner(), AutoLearner()],
    ids=repr,
)
def test_learners_allow_for_dropout_by_an_earlier_arm(learner, dropout_by_first_arm):
    trial, truth = dropout_by_first_arm
    regime = learner.set_params(objective=OBJECTIVE, random_state=0).fit(trial)
    assert_allclose(regime.q_values(trial).mean(), truth, rtol=0.025)


@pytest.mark.parametrize("method", [None, "by-stage", "cox", "cox-normalised"])
def test_so_do_pseudo_values(method, dropout_by_first_arm):
    trial, truth = dropout_by_first_arm
    found = pseudo_values(trial, OBJECTIVE, method=method, by_arm=True)
    assert_allclose(found.groupby(trial.frame["first"]).mean(), truth, rtol=0.02)


def test_so_do_values_and_thresholds(dropout_by_first_arm):
    trial, truth = dropout_by_first_arm
    scores = evaluate([0, 0], trial, objective=OBJECTIVE, folds=2, random_state=0).scores
    assert_allclose(scores["observed"].groupby(trial.frame["first"]).mean(), truth, rtol=0.02)
    table = threshold_analysis(trial, OBJECTIVE, {"x": 0}, grid=[1], n_resamples=2, m=None)
    assert table["contrast"].item() == pytest.approx(truth[0] - truth[1], abs=0.15)
