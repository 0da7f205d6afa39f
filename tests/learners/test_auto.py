from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import beta
from sklearn.linear_model import Ridge
from sklearn.metrics.pairwise import rbf_kernel

from bjq_py import (
    AutoLearner,
    GeometricMean,
    Incidence,
    QualityAdjusted,
    RestrictedMean,
    Stage,
    SurvivalAt,
    Trial,
    evaluate,
)
from bjq_py.learners.auto import regressions, stacking
from bjq_py.learners.auto.cause_specific import CauseSpecific
from bjq_py.studies import quality
from bjq_py.studies.contrast_designs import TwoStages
from bjq_py.trial.sampling.folds import split
from bjq_py.trial.training import Training

from helpers.cate_designs import DESIGNS
from helpers.journeys import Journey, mean_q
from helpers.samples import one_stage, one_stage_frame, two_stage, two_stage_frame
from helpers.worlds import World

RNG = np.random.default_rng(0)


def auto(trial, objective=None, **options):
    return AutoLearner(objective=objective, random_state=0, **options).fit(trial)


def simulated(effect, n=600, n_arms=2):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "y", "z"]).assign(
        arm=rng.integers(n_arms, size=n)
    )
    death = np.exp(1 + effect(frame, frame["arm"]) + rng.normal(0, 0.5, n))
    censoring = rng.uniform(0, 30, n)
    return one_stage(
        frame.assign(time=np.minimum(death, censoring), event=death < censoring), ["x", "y", "z"]
    )


def test_the_weights_are_their_posterior_mean():
    seen = RNG.normal(size=80)
    predicted = seen[:, None] * [0.4, 0.2] + RNG.normal(0, 0.6, (80, 2))
    variance = ((predicted - seen[:, None]) ** 2).mean(axis=0).min()
    first = np.linspace(0, 1, 2001)
    loss = ((predicted @ [first, 1 - first] - seen[:, None]) ** 2).sum(axis=0) / (2 * variance)
    expected = np.average(first, weights=beta.pdf(first, 1, 3) * np.exp(-loss))
    contrasts = (np.stack([-each, each], axis=1) / 2 for each in (predicted, seen))
    found = stacking.stack(*contrasts, np.ones((80, 2), dtype=bool), np.ones(80), np.array([1, 3]))
    assert_allclose(found, [expected, 1 - expected], atol=0.005)


def test_the_regressions_against_their_definitions():
    X = RNG.normal(size=(200, 4))
    # The noise is uncorrelated with every covariate, so only the second earns its place.
    noise = RNG.normal(0, 0.5, 200)
    design = np.column_stack([np.ones(200), X])
    noise -= design @ np.linalg.lstsq(design, noise)[0]
    Y = (X[:, 1] + noise)[:, None] * [1, -1]
    Z = (X - X.mean(0)) / X.std(0)
    centred = Y - Y.mean(axis=0)
    ridge = Z @ np.linalg.solve(Z.T @ Z + 80 * np.eye(4), Z.T @ centred)
    sparse = np.outer(Z[:, 1], Z[:, 1] @ centred / 200)
    for fit, expected in [(regressions.fit_ridge, ridge), (regressions.fit_sparse, sparse)]:
        assert_allclose(fit(X, Y, np.ones(200)).predict(X), expected + Y.mean(axis=0), atol=1e-3)


def test_the_kernel_regression_is_nystroms_on_its_centres():
    X = RNG.normal(size=(200, 4))
    Y = np.sin(X[:, :2]) + RNG.normal(0, 0.5, (200, 2))
    Z = (X - X.mean(0)) / X.std(0)
    surface = regressions.fit_kernel(X, Y, np.ones(200))
    gram = rbf_kernel(surface.support, gamma=1 / 4) + 1e-6 * np.eye(300)
    mapped = np.linalg.solve(np.linalg.cholesky(gram), rbf_kernel(surface.support, Z, 1 / 4)).T
    expected = Ridge(1, fit_intercept=False).fit(mapped, Y - Y.mean(axis=0)).predict(mapped)
    assert_allclose(surface.predict(X), expected + Y.mean(axis=0), atol=1e-6)


def test_with_one_better_arm_nearly_everyone_gets_it():
    trial = simulated(lambda x, arm: 0.5 * x["x"] + 0.3 * arm)
    regime = auto(trial, RestrictedMean(8))
    assert regime.recommend(trial).mean() > 0.95
    assert regime.weights_[1].sum() == pytest.approx(1)
    assert "A blend of: " in str(regime)
    assert "A blend of: " in str(regime.summary())


@pytest.mark.parametrize(
    ("effect", "n_arms"),
    [
        (lambda x, arm: arm * np.sign(x["x"] * x["y"]), 2),
        (lambda x, arm: (arm == 1) * x["x"] + (arm == 2) * x["y"], 3),
    ],
    ids=["an interaction", "three arms"],
)
def test_it_finds_the_best_arms(effect, n_arms):
    trial = simulated(effect, 900, n_arms)
    best = np.argmax([effect(trial.frame, arm) for arm in range(n_arms)], axis=0)
    regime = auto(trial, RestrictedMean(8))
    assert np.mean(regime.recommend(trial) == best) > 0.85
    assert regime.weights_.loc["best single arm", 1] < 0.15
    assert np.mean(regime.q_values(trial).idxmax(axis=1) == regime.recommend(trial)) > 0.99


@pytest.mark.parametrize(
    "objective", [RestrictedMean(20), SurvivalAt(10), GeometricMean(20)], ids=str
)
def test_q_values_with_a_known_truth(objective):
    journey = Journey(2)
    trial = journey.trial(3000, 0)
    assert_allclose(mean_q(auto(trial, objective), trial), journey.truth(objective), rtol=0.06)


def test_quality_adjusted_with_no_covariates():
    objective = QualityAdjusted(5, [{"a1": 1, "a2": 0.6}, quality.OBJECTIVE.utilities[1]])
    trial = quality.simulate(4000, 0)
    found = auto(trial, objective).q_values(trial).mean()
    assert_allclose(found, [quality.true_q("a1", 1), quality.true_q("a2", 0.6)], rtol=0.06)


def test_competing_risks():
    design = TwoStages(competing=True)
    trial = design.trial(1000, 0.3, 0)
    regime = auto(trial, Incidence(3))
    assert design.judge(regime)["both right"] > 0.8
    q_values = regime.q_values(trial)
    assert q_values.stack().between(0, 1).all()
    assert (q_values.idxmin(axis=1) == regime.recommend(trial))[q_values[0] != q_values[1]].all()


def test_the_first_stage_counts_on_the_best_second_arm():
    # After B, E beats D, but few get it. On the arms as given, A looks better than B.
    first = RNG.choice(["A", "B"], 800)
    second = np.where((first == "B") & (RNG.random(800) < 0.15), "E", "D")
    time = 1 + np.select([first == "A", second == "E"], [6, 9], 4) + RNG.uniform(-1, 1, 800)
    frame = pd.DataFrame({"first": first, "second": second, "start": 1, "time": time, "event": 1})
    trial = Trial(frame, "time", "event", stages=[Stage("first"), Stage("second", start="start")])
    regime = auto(trial, RestrictedMean(12))
    assert_allclose(regime.q_values(frame[:1]), [[7, 10]], atol=0.2)
    after_b = regime.q_values(frame, stage=2)[first == "B"]
    assert_allclose(after_b.mean(), [4, 9], atol=0.2)


def test_closed_arms_and_decisions_after_the_horizon():
    frame = two_stage_frame()
    q_values = auto(two_stage(frame), RestrictedMean(3.5)).q_values(frame, stage=2)
    assert q_values["E"][frame["first"] == "A"].isna().all()
    assert (q_values["D"][frame["start"] > 3.5] == 0).all()
    assert not (q_values["D"] > (3.5 - frame["start"]).clip(lower=0)).any()


def test_confounding_is_allowed_for():
    world = World(confounded=True)
    objective = RestrictedMean(12)
    trial = world.trial(3000, 0)
    found = auto(trial, objective, propensity="logistic").q_values(trial).mean()
    assert_allclose(found, [world.value([arm], objective) for arm in (0, 1)], rtol=0.04)


def test_the_seed_decides_and_units_do_not():
    frame = one_stage_frame()
    other = frame.assign(time=frame["time"] * 4, x=100 + 20 * frame["x"])
    expected = auto(one_stage(frame), RestrictedMean(12)).q_values(frame)
    assert_allclose(
        auto(one_stage(other), RestrictedMean(48)).q_values(other), 4 * expected, rtol=0.02
    )


def test_evaluate_selects_inside_the_folds():
    trial = one_stage(one_stage_frame())
    folds = np.arange(240) % 2
    result = evaluate(AutoLearner(objective=RestrictedMean(12)), trial, folds=folds, random_state=0)
    alone = auto(one_stage(trial.frame[folds == 1]), RestrictedMean(12)).recommend(trial)
    assert (result.recommendations[1] == alone)[folds == 0].all()


def test_copies_of_a_patient_share_a_fold():
    taken = RNG.integers(240, size=240)
    for training, held_out in split(one_stage(one_stage_frame()).take(taken), 4, 0):
        assert set(taken[training]).isdisjoint(taken[held_out])


def test_risks_stay_in_range_and_reach_the_highest():
    rng = np.random.default_rng(0)
    n = 3000
    frame = pd.DataFrame({"x": rng.normal(size=n), "arm": rng.integers(2, size=n)})
    hazards = 0.04 * np.exp(np.outer(frame["x"], [1, 1.3]))
    first = rng.exponential(1 / hazards[frame.index, frame["arm"]])
    other = rng.exponential(10, n)
    frame["time"] = np.minimum(first, other)
    frame["event"] = np.where(first < other, 1, 2)
    truth = hazards / (hazards + 0.1) * -np.expm1(-3 * (hazards + 0.1))
    learner = AutoLearner(objective=Incidence(3), random_state=0)
    risks = learner.fit(one_stage(frame, ["x"], causes=[1, 2])).q_values(frame).to_numpy()
    assert 0 < risks.min() < risks.max() < 1
    highest = truth > np.quantile(truth, 0.97)
    assert risks[highest].mean() == pytest.approx(truth[highest].mean(), abs=0.07)


@pytest.mark.parametrize("utility", [0, 0.2])
def test_quality_adjusted_values_stay_below_their_limit(utility):
    frame = one_stage_frame()
    objective = QualityAdjusted(8, {"A": 1, "B": utility})
    regime = AutoLearner(objective=objective, random_state=0).fit(one_stage(frame))
    assert regime.q_values(frame)["B"].between(0, 8 * utility).all()


@pytest.mark.parametrize(
    ("name", "n"), [("confounded", 3000), ("registry, interaction", 6000), ("cured fraction", 4000)]
)
def test_effects_are_found_and_calibrated(name, n):
    design = replace(DESIGNS[name], n=n)
    regime = auto(design.trial(0), design.objective, propensity="auto", censoring="auto")
    new, means = design.new_patients(0, 500)
    predicted = regime.q_values(new).to_numpy() @ [-1, 1]
    truth = means @ [-1, 1]
    assert np.mean((predicted - truth) ** 2) < 0.25 * truth.var()
    assert 0.8 < np.polyfit(predicted, truth, 1)[0] < 1.25


def test_incidence_on_a_grid_of_visits_is_that_of_the_cause_specific_hazards():
    rng = np.random.default_rng(0)
    n = 6000
    frame = pd.DataFrame({"x": rng.integers(2, size=n), "arm": rng.integers(2, size=n)})
    # By x and arm, the chance at each visit of the first cause, and of either.
    first = np.array([[0.1, 0.1], [0.3, 0.1]])
    either = np.array([[0.3, 0.5], [0.5, 0.5]])
    own = frame["x"], frame["arm"]
    time = rng.geometric(either[own])
    cause = 1 + (rng.random(n) > (first / either)[own])
    frame = frame.assign(time=np.minimum(time, 4), event=cause * (time <= 4))
    training = Training.of(one_stage(frame, ["x"], causes=[1, 2]), Incidence(3), 0)
    found = -CauseSpecific.fit(training).values(training.patients[0])
    assert_allclose(found, (first / either * (1 - (1 - either) ** 3))[frame["x"]], atol=0.03)
