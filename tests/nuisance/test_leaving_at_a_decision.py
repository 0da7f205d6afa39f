"""Weights on paper, for patients who leave at a decision, untreated."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bjq_py import BuckleyJames, QLearner, RestrictedMean, Stage, Trial, WeightedQLearner, evaluate

STAGES = [Stage("first"), Stage("second", start="start")]


def trial_of(rows):
    """The last number of each row says how many patients it stands for."""
    columns = ["first", "start", "second", "time", "event"]
    kinds = pd.DataFrame(rows, columns=[*columns, "n"])
    frame = kinds.loc[kinds.index.repeat(kinds["n"]), columns].reset_index(drop=True)
    return Trial(frame, "time", "event", stages=STAGES)


@pytest.mark.parametrize(("cap", "weight"), [(np.inf, 4), (2, 2), (1, 1)])
def test_the_cap_holds_for_leaving_at_a_decision(cap, weight):
    # On each first arm, 20 die at 1. Of the 80 who reach the decision, 60 leave untreated. So the
    # 20 who are treated, and die at 5, weigh 4 each.
    rows = []
    for first in "AB":
        rows += [
            (first, np.nan, None, 1, 1, 20),
            (first, 2, None, 2, 0, 60),
            (first, 2, "C", 5, 1, 10),
            (first, 2, "D", 5, 1, 10),
        ]
    trial = trial_of(rows)
    regime = WeightedQLearner(objective=RestrictedMean(5), max_censoring_weight=cap).fit(trial)
    assert_allclose(regime.q_values(trial), (1 + 5 * weight) / (1 + weight))


def half_leave():
    """Death comes at 3 or 7, with the mean 4 after A and 6 after B. Half leave at the decision."""
    rows = []
    for first, early in [("A", 15), ("B", 5)]:
        rows += [
            (first, 1, None, 1, 0, 40),
            (first, 1, "C", 3, 1, early),
            (first, 1, "D", 3, 1, early),
            (first, 1, "C", 7, 1, 20 - early),
            (first, 1, "D", 7, 1, 20 - early),
        ]
    return trial_of(rows)


def test_those_who_stay_correct_a_sequence_for_those_who_leave():
    # The model has no slopes, so it expects 5 of all, and only the weights make up the difference.
    trial = half_leave()
    learner = QLearner(BuckleyJames(n_steps=0), objective=RestrictedMean(7))
    found = learner.sequence_q_values(trial)
    assert_allclose(found["A"], 4)
    assert_allclose(found["B"], 6)


@pytest.mark.filterwarnings("ignore:The effective sample")
def test_they_correct_its_aipw_value_too():
    # Without the weight for leaving, half of the difference from 5 would be made up: 4.5 and 5.5.
    model = BuckleyJames(n_steps=0)
    result = evaluate(
        ["A", "C"], half_leave(), objective=RestrictedMean(7), outcome_model=model, random_state=0
    )
    assert_allclose(result.table["value"].iloc[1:5], [4, 4, 6, 6], atol=0.1)
