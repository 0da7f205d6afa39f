"""Censoring that follows the arms and the decisions, against the same patients uncensored."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bjq_py import RestrictedMean, Stage, Trial, WeightedQLearner, evaluate, pseudo_values
from bjq_py.exceptions import DataWarning

N, OBJECTIVE, RNG = 8000, RestrictedMean(10), np.random.default_rng(0)
FIRST, SECOND = RNG.integers(2, size=(2, N))
START = np.where(RNG.random(N) < 0.6, RNG.uniform(0, 14, N) ** 2 / 14, np.nan)
DEATH = np.where(START > 0, START + RNG.exponential(8 + 8 * SECOND), RNG.exponential(2, N))
LEAVES, DROPS_OUT = (FIRST == 1) & (RNG.random(N) < 0.6), START + RNG.exponential(6, N)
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
