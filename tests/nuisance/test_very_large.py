"""The savings that only very large trials meet, with their limits brought down to small ones."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from bjq_py import AutoLearner, PolicyTree, RestrictedMean, Trial, treatment_effects
from bjq_py.nuisance import cross_fit, heterogeneity

from helpers.effects import OBJECTIVE, KnownEffects
from helpers.worlds import World


@pytest.fixture
def a_thousand_are_enough(monkeypatch):
    monkeypatch.setattr(cross_fit, "_ENOUGH_PATIENTS", 1000)
    monkeypatch.setattr(cross_fit, "_ENOUGH_EVENTS", 100)


def trial_with(events_on_rare_arm, shuffled=False):
    rng = np.random.default_rng(0)
    n = 10_000
    frame = pd.DataFrame({"time": rng.exponential(size=n), "x": rng.normal(size=n), "event": 1})
    frame["arm"] = 1 * (frame.index < events_on_rare_arm)
    frame = frame.sample(frac=1, random_state=0) if shuffled else frame
    return Trial(frame, "time", "event", "arm", ["x"])


@pytest.mark.parametrize(("rare", "share"), [(5000, 0.1), (200, 0.5), (100, 1)])
@pytest.mark.usefixtures("a_thousand_are_enough")
def test_a_rare_arm_keeps_its_events(rare, share):
    assert cross_fit.enough_patients(trial_with(rare), 0).mean() == pytest.approx(share, abs=0.02)


@pytest.mark.usefixtures("a_thousand_are_enough")
def test_the_same_patients_are_enough_in_any_order():
    trials = trial_with(5000), trial_with(5000, shuffled=True)
    first, second = (set(each.index[cross_fit.enough_patients(each, 0)]) for each in trials)
    assert first == second


@pytest.mark.parametrize("learner", [AutoLearner, PolicyTree])
@pytest.mark.usefixtures("a_thousand_are_enough")
def test_two_stages_are_still_learned_well(learner):
    world = World(2)
    objective = RestrictedMean(12)
    trial = world.trial(5000, 0)
    assert cross_fit.enough_patients(trial, 0).mean() < 0.5
    regime = learner(objective=objective, random_state=0).fit(trial)
    best_fixed = max(world.value([a, b], objective, 100_000) for a in (0, 1) for b in (0, 1))
    assert world.value(regime, objective, 100_000) > 1.02 * best_fixed


def test_shapes_are_tested_alike_in_batches(monkeypatch):
    def modifiers():
        trial = KnownEffects(size=2).trial(0)
        return treatment_effects(trial, objective=OBJECTIVE, random_state=0).modifiers

    at_once = modifiers()
    monkeypatch.setattr(heterogeneity, "_CELLS_AT_ONCE", 1000)
    assert_frame_equal(modifiers(), at_once)
