"""Times that differ only by rounding are one time, and so is a horizon among them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bjq_py import (
    AutoLearner,
    BuckleyJames,
    Cox,
    QLearner,
    Stage,
    SurvivalAt,
    SurvivalForest,
    Trial,
    evaluate,
    pseudo_values,
)
from bjq_py.exceptions import MisfitWarning

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("unit", [1, 7, 30.4375, 365.25])
def test_events_at_the_horizon_count_in_any_unit(unit):
    rng = np.random.default_rng(0)
    days = 112 + 56 * np.ceil(rng.exponential(12, 600))
    frame = pd.DataFrame(rng.integers(2, size=(600, 2)), columns=["a", "b"]).assign(
        one=112 / unit, two=(np.minimum(days, 728) - 112) / unit, event=days <= 728
    )
    trial = Trial.from_durations(frame, ["one", "two"], "event", [Stage("a"), Stage("b")])
    objective = SurvivalAt(728 / unit)
    survived = days > 728
    scores = evaluate([0, 0], trial, objective=objective, folds=2, random_state=0).scores
    assert_allclose(scores["observed"], survived, atol=1e-9)
    assert_allclose(pseudo_values(trial, objective), survived, atol=1e-9)
    q_values = QLearner("forest", objective=objective, random_state=0).fit(trial).q_values(trial, 2)
    assert q_values.stack().mean() == pytest.approx(survived.mean(), abs=0.01)


@pytest.mark.parametrize("visit", range(3, 9))
def test_times_in_single_precision(visit):
    days = 91 * np.random.default_rng(0).geometric(0.2, 400)
    columns = {"time": np.float32(days / 30.4375), "event": 1, "arm": np.arange(400) % 2}
    trial = Trial(pd.DataFrame(columns), "time", "event", "arm")
    found = pseudo_values(trial, SurvivalAt(91 * visit / 30.4375))
    assert_allclose(found, days > 91 * visit, atol=1e-9)


@pytest.mark.parametrize(
    "model",
    [Cox(), BuckleyJames("linear"), BuckleyJames(), SurvivalForest(n_trees=10, random_state=0)],
    ids=repr,
)
def test_noise_from_a_subtraction_changes_no_model(model):
    X = RNG.normal(size=(400, 1))
    entry = RNG.uniform(40, 80, 400).round(1)
    death = np.ceil(RNG.exponential(3 * np.exp(-0.7 * X[:, 0])))
    censoring = RNG.integers(1, 7, 400)
    exact = np.minimum(death, censoring) / 10
    event = death <= censoring
    noisy = (entry + exact) - entry
    assert len(set(noisy)) > len(set(exact))
    curves = [model.fit(X, (t, event)).predict_survival(X, [0.3, 0.55]) for t in (exact, noisy)]
    assert_allclose(*curves, atol=1e-6)


@pytest.fixture(scope="module")
def three_visits():
    """Events are found at visits 1, 2 and 3, when the study ends. Nothing has an effect."""
    rng = np.random.default_rng(0)
    visit = np.ceil(rng.exponential(6, 4000))
    columns = {"x": rng.normal(size=4000), "arm": np.arange(4000) % 2, "event": visit <= 3}
    frame = pd.DataFrame(columns).assign(time=np.minimum(visit, 3))
    return Trial(frame, "time", "event", "arm", ["x"])


@pytest.mark.parametrize("learner", [QLearner("cox"), AutoLearner()], ids=repr)
def test_events_at_the_last_visit(learner, three_visits):
    regime = learner.set_params(objective=SurvivalAt(3), random_state=0).fit(three_visits)
    ends = np.quantile(regime.q_values(three_visits), [0.025, 0.975])
    assert_allclose(ends, np.exp(-0.5), atol=0.05)


def test_buckley_james_says_that_it_cannot_keep_them_there(three_visits):
    with pytest.warns(MisfitWarning) as caught:
        QLearner("linear", objective=SurvivalAt(3)).fit(three_visits)
    assert any("exactly on the horizon 3" in str(each.message) for each in caught)
