from typing import get_args

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import LogisticRegression

from bjq_py import (
    GeometricMean,
    Incidence,
    OutcomeWeightedLearner,
    RestrictedMean,
    Stage,
    SurvivalAt,
    SurvivalForest,
    Trial,
    datasets,
    evaluate,
)
from bjq_py.learners.classification.weighted_rewards import RewardName, weighted_rewards
from bjq_py.studies.weighted_designs import Scenario
from bjq_py.trial.training import Training

from helpers.samples import one_stage, one_stage_frame, two_stage, two_stage_frame
from helpers.worlds import World

ONE = one_stage_frame(500)
REWARDS = get_args(RewardName)
LEARNER = OutcomeWeightedLearner(objective=GeometricMean(12), random_state=0)


@pytest.mark.parametrize(
    "objective", [RestrictedMean(12), SurvivalAt(8), GeometricMean(12)], ids=str
)
@pytest.mark.parametrize("kind", REWARDS)
def test_every_reward_averages_to_the_truth(kind, objective):
    world = World(benefit=0, heterogeneity=0)
    trial = world.trial(4000, 0)
    training = Training.of(Trial(trial.frame, "time", "event", "arm1", ["x"]), objective, 0)
    reward, weight = weighted_rewards(
        kind, training, SurvivalForest(n_trees=20, random_state=0), 100
    )
    found = objective.q_value(np.average(reward, weights=weight))
    assert found == pytest.approx(world.value([0], objective), rel=0.04)


def test_the_imputed_reward_is_the_conditional_mean():
    trial = one_stage(ONE, [])
    forest = SurvivalForest(n_trees=1, min_events=999, n_imputations=0)
    reward, _ = weighted_rewards("imputed", Training.of(trial, RestrictedMean(12), 0), forest, 100)
    alone = forest.set_params(horizon=12).fit(ONE[["z"]], ONE[["time", "event"]])
    assert_allclose(reward, np.minimum(alone.imputed_times_, 12))


@pytest.mark.parametrize("kernel", ["linear", "gaussian"])
@pytest.mark.parametrize("reward", REWARDS)
def test_every_variant_finds_the_rule(reward, kernel):
    regime = clone(LEARNER).set_params(reward=reward, kernel=kernel).fit(one_stage(ONE, ["x", "z"]))
    assert np.mean(regime.recommend(ONE) == np.where(ONE["x"] > 0, "B", "A")) > 0.85
    assert ("Give B if" in str(regime)) == (kernel == "linear")


def test_negative_rewards_reverse_the_arm():
    # In these units every log time is negative.
    small = one_stage(ONE.assign(time=ONE["time"] / 60), ["x"])
    longer_on_b = ONE.assign(time=ONE["time"] / np.where(ONE["arm"] == "B", 60, 120))
    plain = clone(LEARNER).set_params(objective=GeometricMean(0.1), residuals=False)
    assert str(plain.fit(one_stage(longer_on_b, []))).endswith("Give everyone B.")
    with_residuals = clone(LEARNER).set_params(objective=GeometricMean(0.2)).fit(small)
    assert_allclose(with_residuals.coef_[1], clone(LEARNER).fit(one_stage(ONE, ["x"])).coef_[1])


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.AssumptionWarning")
def test_a_fitted_propensity_removes_confounding():
    world = World(benefit=-0.15, heterogeneity=0, confounded=True)
    trial = world.trial(3000, 0)
    learner = clone(LEARNER).set_params(residuals=False, propensity=LogisticRegression())
    assert np.mean(learner.fit(trial).recommend(trial) == 0) > 0.8
    assert np.mean(learner.set_params(propensity=None).fit(trial).recommend(trial) == 0) < 0.7


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.TailWarning")
def test_the_gaussian_kernel_finds_the_corners_of_scenario_3():
    scenario = Scenario(3)
    learner = clone(LEARNER).set_params(objective=GeometricMean(), kernel="gaussian")
    regrets = [scenario.regret(learner.fit(scenario.trial(200, seed))) for seed in range(24)]
    # The paper's Gaussian kernel has 245 with censoring, and any linear rule about 300.
    assert np.mean(regrets) <= 220


def test_evaluate_serves_it_and_takes_the_forest_as_its_model():
    assert evaluate(
        LEARNER, one_stage(ONE), folds=2, outcome_model="forest", random_state=0
    ).beats_best_fixed


@pytest.mark.parametrize(
    ("options", "trial", "message"),
    [
        ({}, two_stage(two_stage_frame()), "one decision between two arms.* ContrastLearner"),
        ({}, datasets.actg175_trial(), "one decision between two arms"),
        ({"objective": Incidence(5)}, one_stage(ONE), "ContrastLearner can"),
        ({"kernel": "gaussian"}, one_stage(one_stage_frame(10_001)), "at most 10000 patients"),
        ({"bandwidth": 1}, one_stage(ONE), "belongs to kernel='gaussian'"),
        ({"reward": "R2"}, one_stage(ONE), "The choices are 'imputed'"),
    ],
)
def test_what_it_cannot_serve(options, trial, message):
    with pytest.raises(ValueError, match=message):
        clone(LEARNER).set_params(**options).fit(trial)


@pytest.mark.parametrize("kernel", ["linear", "gaussian"])
def test_a_closed_arm_is_not_recommended_and_the_printed_rule_says_so(kernel):
    rng = np.random.default_rng(0)
    fit = rng.integers(2, size=300)
    x = rng.normal(size=300)
    arm = np.where(fit & (rng.random(300) < 0.5), "surgery", "drug")
    frame = pd.DataFrame({"fit": fit, "x": x, "arm": arm, "event": 1})
    frame["time"] = rng.exponential(np.where(arm == "surgery", 20, 3))
    trial = Trial(frame, "time", "event", stages=[Stage("arm", ["x"], arms_depend_on=["fit"])])
    regime = OutcomeWeightedLearner(kernel=kernel, random_state=0).fit(trial)
    assert set(regime.recommend(frame[fit == 0])) == {"drug"}
    assert kernel == "gaussian" or "If fit is 0, the choice is limited to drug." in str(regime)
