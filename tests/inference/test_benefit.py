"""Calibration, ranking, recommended groups, survival curves and repeats, against known truths."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bjq_py import Incidence, QLearner, RestrictedMean, Stage, SurvivalAt, Trial, evaluate
from bjq_py.nuisance.means import Estimate, pool_repeats

from helpers.designs import Design
from helpers.effects import OBJECTIVE, KnownEffects, Oracle
from helpers.worlds import World

DESIGN = KnownEffects(6000, size=2)
TRIAL = DESIGN.trial(0)
TRUE_GAINS = DESIGN.means(TRIAL.frame) @ [-1, 1]
judged = partial(evaluate, objective=OBJECTIVE, folds=2, random_state=0)


@pytest.fixture(scope="module")
def oracle():
    return judged(Oracle(2), TRIAL)


def assert_near(table, truth):
    assert (abs(table["estimate"] - truth) <= 3 * table["std_error"] + 1e-9).all()


def test_true_predictions_are_calibrated(oracle):
    found = oracle.calibration
    assert_allclose(
        found.table["predicted"], np.sort(TRUE_GAINS).reshape(4, -1).mean(axis=1), atol=0.01
    )
    assert_near(found.table, found.table["predicted"])
    assert abs(found.slope - 1) < 3 * found.std_error < 0.4


def test_overstated_predictions_are_found_out():
    found = judged(Oracle(6), TRIAL).calibration
    assert abs(found.slope - 1 / 3) < 3 * found.std_error
    assert "benefit from arm 1 over arm 0 are smaller than those predicted" in found.verdict


def test_the_targeting_curve_and_its_area(oracle):
    curve = np.cumsum(np.sort(TRUE_GAINS)[::-1]) / np.arange(1, 6001) - TRUE_GAINS.mean()
    assert_near(oracle.ranking.table, curve[599::600])
    assert abs(oracle.ranking.area - curve.mean()) < 3 * oracle.ranking.std_error < 0.4
    assert "benefit more from arm 1 over arm 0 than others do" in str(oracle.ranking)
    assert "benefit less from arm 1 over arm 0 than others do" in str(
        judged(Oracle(-2), TRIAL).ranking
    )


def test_each_recommended_group_has_its_true_benefit(oracle):
    table = oracle.by_recommendation
    groups = [TRUE_GAINS < 0, TRUE_GAINS > 0]
    assert list(table.index) == [(0, 1), (1, 0)]
    assert list(table["n"]) == [group.sum() for group in groups]
    assert_near(table, [abs(TRUE_GAINS[group]).mean() for group in groups])


def test_one_arm_for_all_has_no_slope_and_no_ranking():
    result = judged(1, KnownEffects().trial(0))
    assert result.calibration is None
    assert result.ranking.verdict == "The regime ranks all patients alike."
    assert (result.ranking.area, result.ranking.p_value) == (0, 1)


def test_less_incidence_is_more_benefit():
    design = Design(n=6000, competing=True)
    result = judged(
        lambda f: np.where(f["marker1"] > 0, "B", "A"),
        design.trial(),
        objective=Incidence(12),
    )
    (frame, a), (_, b) = (design.outcomes(lambda *_, arm=arm: [arm]) for arm in "AB")
    high = frame["marker1"] > 0
    assert_near(result.by_recommendation, [(b - a)[~high].mean(), (a - b)[high].mean()])
    assert_near(
        result.survival_curves([12]).table.loc[["always A", "always B"]], [a.mean(), b.mean()]
    )


def test_a_later_stage_is_judged_on_those_who_reached_it():
    trial = World(2).trial(4000, 0)
    later = judged(QLearner("linear"), trial, objective=RestrictedMean(12)).at_stage(2)
    assert later.by_recommendation["n"].sum() == (trial.frame["start2"] < 12).sum()
    assert later.ranking.interval[0] > 0
    assert (later.by_recommendation["low"] > 0).all()


@pytest.mark.parametrize("n_stages", [1, 2])
def test_survival_curves_are_true_despite_confounding(n_stages):
    world = World(n_stages, confounded=True)
    times = [3, 6, 12]
    run = partial(judged, world.by_marker(), objective=RestrictedMean(12), propensity="logistic")
    tables = [run(world.trial(4000, seed)).survival_curves(times).table[:6] for seed in range(3)]
    rules = world.by_marker(), [0] * n_stages
    truth = [world.value(rule, SurvivalAt(t), 100_000) for rule in rules for t in times]
    assert_near(sum(tables) / [3, 3 * np.sqrt(3), 1, 1], truth)


def test_the_area_under_a_curve_is_its_value():
    result = judged(Oracle(2), KnownEffects(size=2).trial(0))
    for name, curve in result.survival_curves().table.groupby("strategy"):
        heights = np.r_[1, curve["estimate"]]
        assert (np.diff(heights) <= 0).all()
        assert (curve["low"] <= curve["estimate"]).all()
        assert (curve["estimate"] <= curve["high"]).all()
        area = 0.5 * (heights[1:] + heights[:-1]).sum() / 2
        assert area == pytest.approx(result.table.loc[name, "value"], rel=0.01)
    with pytest.raises(ValueError, match="at most the horizon, 10"):
        result.survival_curves([11])


def test_repeats_add_their_variance():
    repeats = [Estimate(np.array([v]), np.array([3.0]), np.array([np.inf])) for v in (6.0, 14.0)]
    pooled = pool_repeats(repeats)
    assert (pooled.value.item(), pooled.std_error.item()) == (10, 5)


def test_repeats_average_the_results_of_different_folds():
    trial = KnownEffects(300, size=1).trial(0)
    learner = QLearner("linear")
    pooled = judged(learner, trial, repeats=3)
    dealt = pooled.held_out.cross_fit.fold_of
    assert (abs(np.corrcoef(dealt)[np.triu_indices(3, 1)]) < 0.25).all()
    values = [judged(learner, trial, folds=folds).value for folds in dealt]
    assert_allclose(pooled.value, np.mean(values))
    assert_allclose(pooled.scores.mean(), pooled.table["value"])
    assert pooled.settings["repeats"] == 3


def test_a_decision_at_a_fixed_time_does_not_widen_the_band():
    rng = np.random.default_rng(0)
    first, second = rng.integers(2, size=(2, 1000))
    time = 2 + rng.exponential(5, 1000)
    frame = pd.DataFrame({"first": first, "second": second, "start": 2.0, "time": time, "event": 1})
    trial = Trial(frame, "time", "event", stages=[Stage("first"), Stage("second", start="start")])
    assert (judged([0, 0], trial).survival_curves([2]).table["low"] > 0.97).all()
