import re
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.svm import SVC

from bjq_py import (
    ContrastLearner,
    GeometricMean,
    Incidence,
    QLearner,
    RestrictedMean,
    Stage,
    SurvivalAt,
    Trial,
    bootstrap,
    evaluate,
)
from bjq_py.exceptions import DataWarning
from bjq_py.learners.classification import sparse_svm
from bjq_py.studies.contrast_designs import TwoStages, three_arm_effects, three_arm_trial

from helpers.samples import one_stage, one_stage_frame, two_stage, two_stage_frame
from helpers.worlds import World

ONE = one_stage_frame(600)
TWO = two_stage_frame()
LEARNER = ContrastLearner(objective=RestrictedMean(12))


def test_the_linear_program_on_paper():
    # The points at -1 and 1 need a slope of 1, which saves a loss of 1 and costs the penalty.
    X = np.array([[-1.0], [1]])
    sign = np.array([-1.0, 1])
    weight = np.ones(2)
    cheap, dear = (sparse_svm.solve_l1(X + 3, sign, weight, np.array([p])) for p in (0.9, 1.1))
    assert_allclose([cheap.intercept, *cheap.coef], [-3, 1])
    assert dear.coef == 0


def test_the_l2_machine_matches_libsvm():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 3))
    weight = rng.exponential(size=300)
    sign = np.sign(X @ [1, -1, 0] + 0.5 + rng.normal(size=300))
    expected = SVC(kernel="linear", C=0.5 / (300 * 0.05), tol=1e-8).fit(X, sign, weight)
    plane = sparse_svm.solve_l2(X, sign, weight, 0.05)
    assert_allclose(
        [plane.intercept, *plane.coef], [*expected.intercept_, *expected.coef_[0]], atol=0.01
    )


def test_a_failed_solve_raises(monkeypatch):
    failure = SimpleNamespace(success=False, message="infeasible")
    monkeypatch.setattr(sparse_svm.optimize, "linprog", lambda *_, **__: failure)
    with pytest.raises(ValueError, match="Stage 1: The linear program .* not solved: infeasible"):
        clone(LEARNER).fit(one_stage(ONE))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"penalty": "l2"},
        {"strength": 0.1},
        {"pseudo_values": "cox-normalised", "outcome_model": LinearRegression()},
        {"contrast": "inverse-probability", "propensity": {"A": 0.5, "B": 0.5}},
        {"contrast": "inverse-probability", "penalty": "l2", "propensity": LogisticRegression()},
    ],
    ids=str,
)
def test_every_variant_finds_the_rule(options):
    regime = clone(LEARNER).set_params(**options).fit(one_stage(one_stage_frame(3000)))
    assert np.mean(regime.recommend(ONE) == np.where(ONE["x"] > 0, "B", "A")) > 0.8


def test_the_printed_rule_is_the_rule_in_the_users_units():
    frame = ONE.assign(x=100 + 20 * ONE["x"])
    regime = clone(LEARNER).fit(one_stage(frame))
    threshold = float(re.search(r"Give B if x > ([\d.]+), and otherwise A\.", str(regime))[1])
    assert threshold == pytest.approx(100, abs=6)
    line = regime.coef_[1].loc["B over A"]
    assert -line["(intercept)"] / line["x"] == pytest.approx(threshold, rel=1e-3)
    assert (
        regime.recommend(frame)
        == np.where(line["(intercept)"] + line["x"] * frame["x"] > 0, "B", "A")
    ).all()
    assert "Give B if" in str(regime.summary())


def test_a_rule_with_several_covariates_prints_as_an_inequality():
    regime = clone(LEARNER).set_params(penalty="l2").fit(one_stage(ONE, ["x", "z"]))
    condition = re.search(r"Give B if (.*), and otherwise A", str(regime))[1]
    assert (ONE.eval(condition) == (regime.recommend(ONE) == "B")).all()


def test_with_no_heterogeneity_it_says_to_give_everyone_one_arm():
    frame = ONE.assign(time=ONE["time"] * np.where(ONE["arm"] == "B", 2, 1))
    assert str(clone(LEARNER).fit(one_stage(frame, ["z", "site"]))).endswith("Give everyone B.")
    assert str(clone(LEARNER).fit(one_stage(frame, []))).endswith("Give everyone B.")


def test_units_and_row_order_change_nothing():
    other = ONE.assign(time=ONE["time"] * 365, x=ONE["x"] / 1000)[::-1]
    expected = clone(LEARNER).fit(one_stage(ONE)).coef_[1]
    found = ContrastLearner(objective=RestrictedMean(12 * 365)).fit(one_stage(other)).coef_[1]
    assert_allclose(found.assign(x=found["x"] / 1000), expected, atol=1e-7)


@pytest.mark.parametrize("competing", [False, True])
@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.AssumptionWarning")
def test_the_papers_first_scenario(competing):
    design = TwoStages(competing)
    learner = ContrastLearner(objective=design.objective)
    found = pd.DataFrame(
        design.judge(learner.fit(design.trial(500, 0.15, seed))) for seed in range(6)
    )
    assert found["first right"].mean() >= 0.88
    assert found["both right"].mean() >= 0.72


def test_the_first_stage_counts_on_the_best_second_arm():
    # After B, E beats D, but few get it. On the arms as given, A looks better than B.
    rng = np.random.default_rng(0)
    first = rng.choice(["A", "B"], 1500)
    second = np.where((first == "B") & (rng.random(1500) < 0.15), "E", "D")
    time = 1 + np.select([first == "A", second == "E"], [6, 9], 4) + rng.uniform(-1, 1, 1500)
    frame = pd.DataFrame({"first": first, "second": second, "start": 1, "time": time, "event": 1})
    trial = Trial(frame, "time", "event", stages=[Stage("first"), Stage("second", start="start")])
    regime = clone(LEARNER).fit(trial)
    assert set(regime.recommend(frame)) == {"B"}
    assert (regime.recommend(frame, stage=2) == np.where(first == "B", "E", "D")).all()


def test_patients_who_never_reach_a_stage_and_arms_that_are_closed():
    recommended = ContrastLearner().fit(two_stage(TWO)).recommend(TWO, stage=2)
    assert (recommended.isna() == TWO["start"].isna()).all()
    assert "E" not in set(recommended[TWO["first"] == "A"])
    assert set(recommended[TWO["first"] == "B"].dropna()) == {"E"}


@pytest.mark.parametrize(
    ("options", "least"), [({}, 0.85), ({"contests": "paper"}, 0.85), ({"bound": "lower"}, 0.8)]
)
def test_three_arms(options, least):
    trial = three_arm_trial(3000, 0)
    learner = ContrastLearner(objective=SurvivalAt(3), propensity=LogisticRegression(), **options)
    best = three_arm_effects(trial.frame).argmax(axis=1) + 1
    with pytest.warns(DataWarning, match="not doubly robust") if options else nullcontext():
        learner.fit(trial)
    assert np.mean(learner.recommend(trial) == best) > least
    assert str(learner).count("Prefer") == 3


def test_three_arms_bear_a_wrong_outcome_model():
    rng = np.random.default_rng(0)
    n = 6000
    frame = pd.DataFrame({"x": rng.uniform(-1, 1, n), "arm": rng.integers(3, size=n), "event": 1})
    effect = np.outer(frame["x"], [0, 0.8, 0]) - [0, 0.15, 0.5]
    frame["time"] = rng.exponential(12 * np.exp(effect[np.arange(n), frame["arm"]]))
    learner = ContrastLearner(objective=RestrictedMean(18), outcome_model=DummyRegressor())
    assert np.mean(learner.fit(one_stage(frame, ["x"])).recommend(frame) == effect.argmax(1)) > 0.9


@pytest.mark.parametrize("labels", ["abc", "bca", "cab"])
def test_labels_do_not_choose_among_three_arms(labels):
    # With no censoring and no outcome model, most patients score 0 on every arm.
    rng = np.random.default_rng(0)
    arm = np.arange(900) % 3
    is_cause = rng.random(900) < np.array([0.5, 0.4, 0.1])[arm]
    frame = pd.DataFrame({"time": rng.uniform(0, 4, 900), "event": 2 - is_cause})
    trial = one_stage(frame.assign(arm=np.array(list(labels))[arm]), [], causes=[1, 2])
    learner = ContrastLearner(objective=Incidence(3), contrast="inverse-probability")
    assert set(learner.fit(trial).recommend(trial)) == {labels[2]}


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.AssumptionWarning")
def test_four_arms_of_noise_seldom_get_a_rule():
    world = World(n_arms=4, benefit=0, heterogeneity=0)
    trials = [world.trial(600, seed) for seed in range(12)]
    # The BIC lets one of three covariates into a contest in about 4% of trials.
    assert sum(clone(LEARNER).fit(each).recommend(each).nunique() > 1 for each in trials) <= 2


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.IntervalWarning")
def test_evaluate_and_bootstrap_serve_incidence():
    design = TwoStages(competing=True)
    trial = design.trial(3000, 0.3, 0)
    learner = ContrastLearner(objective=design.objective)
    result = evaluate(learner, trial, folds=2, random_state=0)
    for row, arm in [("always 0, then 0", 0), ("always 1, then 1", 1)]:
        found = result.table.loc[row]
        assert abs(found["value"] - design.judge(arm)["value"]) < 3 * found["std_error"]
    assert result.value < 0.3
    assert result.gain == pytest.approx(result.table["value"][1:-1].min() - result.value)
    assert re.match("Personalising beats .* the fall in incidence", result.verdict)
    resampled = bootstrap(
        learner, design.trial(400, 0.3, 0), stage=2, n_resamples=3, random_state=0
    )
    assert resampled.coefficients.loc[("1 over 0", "z"), "estimate"] > 0


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (QLearner(objective=Incidence(5)), "cannot serve the incidence .* ContrastLearner can"),
        (ContrastLearner(objective=GeometricMean()), "QLearner can do without one"),
        (ContrastLearner(objective=Incidence(5, cause=2)), r"No patient failed from cause 2"),
        (ContrastLearner(penalty="lasso"), "'scad' and 'l2'"),
        (ContrastLearner(strength=-1), "strength must be"),
        (ContrastLearner(pseudo_values="km"), "'cox', 'cox-normalised' and 'auto'"),
    ],
)
def test_bad_arguments(learner, message):
    with pytest.raises(ValueError, match=message):
        learner.fit(one_stage(ONE))


def test_causes_are_checked():
    frame = ONE.assign(event=ONE.index % 4)
    with pytest.raises(ValueError, match=r"holds 3, .* censored \(0\) nor in causes, in 150 rows"):
        one_stage(frame, causes=[1, 2])
    with pytest.raises(ValueError, match="Each of the causes must be a whole number of at least 1"):
        one_stage(frame, causes=[0, 1, 2, 3])
    assert one_stage(frame, causes=[1, 2, 3]).flow()["events"].sum() == 450


def test_the_printed_rule_has_the_digits_that_it_needs():
    frame = ONE.assign(x=2016.5 + ONE["x"])
    regime = clone(LEARNER).fit(one_stage(frame))
    condition = re.search(r"Give B if (.*), and otherwise A", str(regime))[1]
    assert (frame.eval(condition) == (regime.recommend(frame) == "B")).all()


def graded(seed, covariates):
    """B is better at high grades and worse at low ones. At the middle grade it matters little."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.integers(3, size=(250, len(covariates))), columns=covariates)
    effect = 0.6 * (frame - 1).sum(axis=1)
    frame["arm"] = rng.choice(["A", "B"], 250)
    frame["time"] = np.exp(2 + effect * (frame["arm"] == "B") + rng.normal(0, 0.5, 250))
    return frame.assign(event=1)


@pytest.mark.parametrize("covariates", [["x"], ["x", "z"]])
@pytest.mark.parametrize("seed", range(6))
def test_no_patient_lies_on_the_boundary(seed, covariates):
    frame = graded(seed, covariates)
    given = clone(LEARNER).fit(one_stage(frame, covariates)).recommend(frame)
    for unit in (1, -0.1):
        rescaled = frame.assign(x=(frame["x"] * unit).round(1))
        regime = clone(LEARNER).fit(one_stage(rescaled, covariates))
        condition = re.search(r"Give B if (.*), and otherwise A", str(regime))[1]
        assert (rescaled.eval(condition) == (given == "B")).all()
        assert (regime.recommend(rescaled) == given).all()


def test_a_rule_on_a_category_names_the_level():
    frame = ONE.assign(side=np.where(ONE["x"] > 0, "left", "right"))
    assert "Give B if side is left, and" in str(clone(LEARNER).fit(one_stage(frame, ["side"])))


@pytest.mark.parametrize("seed", range(4))
def test_a_minority_who_need_the_other_arm_is_found(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=4000)
    arm = rng.integers(2, size=4000)
    time = rng.exponential(6 * np.exp(0.6 * (x - 0.8) * arm))
    frame = pd.DataFrame({"x": x, "arm": arm, "time": time, "event": 1})
    assert np.mean(clone(LEARNER).fit(one_stage(frame, ["x"])).recommend(frame) == (x > 0.8)) > 0.9
