import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.base import BaseEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold, ShuffleSplit
from sklearn.tree import DecisionTreeClassifier

from bjq_py import (
    BuckleyJames,
    ContrastLearner,
    GeometricMean,
    QLearner,
    RestrictedMean,
    Stage,
    SurvivalAt,
    Trial,
    datasets,
    evaluate,
)
from bjq_py.exceptions import DataWarning, ImputationWarning, WeightWarning

from helpers.samples import one_stage, one_stage_frame, two_stage, two_stage_frame
from helpers.worlds import World

ONE = one_stage_frame(400)
TWO = two_stage_frame(800)
TWELVE = RestrictedMean(12)
FLAT = BuckleyJames(n_steps=0)


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.DataWarning")
def test_scores_on_paper():
    # Each fold's model of arm A is the other fold's mean, 6 or 2. A patient on A scores that plus
    # twice their residual: -4 and 0, then 8 and 12. Those on B score the mean: 6, 6, 2 and 2.
    frame = pd.DataFrame({"arm": list("AABBAABB"), "time": [1, 3, 3, 3, 5, 7, 7, 7], "event": 1})
    result = evaluate("A", one_stage(frame, []), objective=TWELVE, folds=[0] * 4 + [1] * 4)
    scores = np.array([-4, 0, 6, 6, 8, 12, 2, 2])
    assert_allclose([result.value, result.std_error], [4, scores.std(ddof=1) / np.sqrt(8)])
    assert_allclose(result.interval, 4 + np.array([-1, 1]) * 1.959964 * result.std_error)
    assert_allclose(result.table["value"], [4, 4, 5, 4.5])
    assert_allclose(result.table["effective_n"], [4, 4, 4, 8])
    assert (result.best_fixed, result.gain, result.beats_best_fixed) == (
        "always B",
        pytest.approx(-1),
        False,
    )


@pytest.mark.parametrize("objective", [TWELVE, SurvivalAt(8), GeometricMean(12)], ids=str)
@pytest.mark.parametrize("n_stages", [1, 2, 3])
def test_values_are_near_the_truth(objective, n_stages):
    world = World(n_stages)
    result = evaluate(
        world.by_marker(),
        world.trial(6000, 0),
        objective=objective,
        folds=2,
        random_state=0,
        outcome_model="linear",
    )
    rules = [world.by_marker(), [0] * n_stages, [1] * n_stages]
    rules.append(
        [
            lambda frame: frame.index % 2,
            *[lambda f: np.random.default_rng(0).integers(2, size=len(f))] * (n_stages - 1),
        ]
    )
    found = result.table.iloc[[0, 1, -2, -1]]
    truth = [world.value(rule, objective) for rule in rules]
    assert (abs(found["value"] - truth) < 3 * found["std_error"]).all()
    assert len(result.table) == 2 + 2**n_stages


@pytest.mark.parametrize("n_stages", [1, 2])
@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.WeightWarning")
@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.AssumptionWarning")
def test_either_the_model_or_the_weights_may_be_wrong_but_not_both(n_stages):
    world = World(n_stages, confounded=True, censoring_follows_x=True)
    trial = world.trial(10_000, 0)
    rule = [1] * n_stages

    def error(**options):
        result = evaluate(rule, trial, objective=TWELVE, folds=2, random_state=0, **options)
        return abs(result.value - world.value(rule, TWELVE)) / result.std_error

    assert error(outcome_model=FLAT, propensity=LogisticRegression(), censoring="cox") < 3
    assert error(outcome_model="linear") < 3
    assert error(outcome_model=FLAT) > 6


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.AssumptionWarning")
def test_intervals_cover_and_no_gain_is_claimed_without_heterogeneity():
    world = World(benefit=0, heterogeneity=0)
    truth = world.value([0], TWELVE)
    learner = QLearner("linear", objective=TWELVE)
    results = [
        evaluate(
            learner, world.trial(300, seed), folds=3, outcome_model="linear", random_state=seed
        )
        for seed in range(60)
    ]
    # Either bound is broken by chance about once in a hundred runs.
    assert sum(r.interval[0] <= truth <= r.interval[1] for r in results) >= 53
    assert sum(r.beats_best_fixed for r in results) <= 5


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.AssumptionWarning")
def test_actg175_agrees_with_kaplan_meier():
    result = evaluate(1, datasets.actg175_trial(), objective=RestrictedMean(1000), random_state=0)
    arms = result.table.iloc[1:5]
    assert (abs(arms["value"] - [827.9, 921.0, 918.4, 902.6]) < arms["std_error"]).all()


def test_leaving_at_a_decision_is_weighted_away():
    world = World(2)
    frame = world.trial(8000, 0).frame
    leaves = frame["start2"].notna() & (frame.index % 3 == 0)
    frame.loc[leaves, "time"] = frame["start2"]
    frame.loc[leaves, ["event", "arm2"]] = [False, np.nan]
    trial = Trial(frame, "time", "event", stages=world.trial(50, 0).stages)
    result = evaluate([1, 1], trial, objective=TWELVE, outcome_model=FLAT, random_state=0)
    assert abs(result.value - world.value([1, 1], TWELVE)) < 3 * result.std_error


def test_embedded_strategies_follow_the_open_arms():
    result = evaluate(["B", "E"], two_stage(TWO), objective=RestrictedMean(8), random_state=0)
    names = ["always A, then C", "always A, then D", "always B, then D", "always B, then E"]
    assert list(result.table.index) == ["regime", *names, "observed"]
    assert (result.best_fixed, result.gain) == ("always B, then E", 0)
    with pytest.raises(ValueError, match="gives arm 'E' at stage 2 .* no such patient got it"):
        evaluate(["A", "E"], two_stage(TWO))


def test_embedded_strategies_branch_on_response():
    frame = TWO.assign(first=np.resize(["P", "Q"], len(TWO)), responded=TWO["first"] == "B")
    stages = [Stage("first"), Stage("second", start="start", arms_depend_on=["responded"])]
    result = evaluate(["P", "D"], Trial(frame, "time", "event", stages=stages), random_state=0)
    assert len(result.table) == 2 + 2 * 4
    assert result.table.loc["always P, then D", "difference"] == 0
    assert result.best_fixed.endswith("if responded=False or E if responded=True")


class Memoriser(BaseEstimator):
    """Knows its own training patients' luck, and nothing else."""

    def fit(self, trial):
        frame = trial.frame
        self.best_ = frame["arm"].where(frame["time"] > 8, frame["arm"].map({"A": "B", "B": "A"}))
        return self

    def recommend(self, patients, stage):
        return self.best_.reindex(patients.index, fill_value="A")


def test_nothing_is_learned_from_held_out_patients():
    result = evaluate(Memoriser(), one_stage(ONE), objective=TWELVE, random_state=0)
    assert result.table.loc["always A", "difference"] == 0
    assert (result.recommendations[1] == "A").all()


def test_imputation_is_learned_in_the_folds_and_reported_once():
    frame = ONE.assign(x=ONE["x"].mask(ONE.index % 7 == 0))
    folds = ONE.index % 2
    changed = frame.assign(time=frame["time"].mask(folds == 0, frame["time"][::-1].to_numpy()))
    results = []
    for each in (frame, changed):
        with pytest.warns(ImputationWarning) as caught:
            results.append(
                evaluate(QLearner(objective=TWELVE), one_stage(each), folds=folds, random_state=0)
            )
        assert len(caught) == 1
    assert_frame_equal(*(result.recommendations[folds == 0] for result in results))


def test_a_fitted_regime_is_applied_to_new_data_and_refitted_on_its_own():
    regime = QLearner(objective=TWELVE).fit(one_stage(ONE))
    new = one_stage_frame(400, seed=1)
    result = evaluate(regime, one_stage(new), random_state=0)
    assert (result.recommendations[1] == regime.recommend(new)).all()
    assert result.objective == TWELVE
    with pytest.warns(DataWarning, match="learned from these same patients"):
        own = evaluate(regime, one_stage(ONE), random_state=0)
    assert own.value == evaluate(QLearner(objective=TWELVE), one_stage(ONE), random_state=0).value


def test_the_verdict_says_each_of_three_things():
    def verdict(rule):
        return evaluate(rule, one_stage(ONE), objective=TWELVE, random_state=0).verdict

    assert verdict(QLearner()).startswith("Personalising beats the best fixed choice (always ")
    assert verdict(lambda f: np.where(f["x"] > 0, "A", "B")).startswith("Personalising does worse")
    assert verdict(lambda f: np.where(f["z"] > 0, "A", "B")).startswith("There is no evidence")
    assert "\n" not in verdict("A")


def test_every_way_to_give_the_same_propensity_and_folds():
    trial = one_stage(ONE.assign(chance=np.where(ONE["arm"] == "A", 0.4, 0.6)))
    by_dict = evaluate("A", trial, propensity={"A": 0.4, "B": 0.6}, folds=KFold(4), random_state=0)
    by_column = evaluate("A", trial, propensity="chance", folds=ONE.index // 100, random_state=0)
    assert_frame_equal(by_dict.table, by_column.table)
    assert by_dict.smallest_chances.loc[1, "treatment"] == 0.4


def test_the_same_seed_gives_the_same_result_for_any_workers():
    first, second = (
        evaluate(QLearner("tree"), two_stage(TWO), folds=2, random_state=3, n_jobs=n)
        for n in (1, 2)
    )
    assert_frame_equal(first.table, second.table, check_exact=True)


def test_poor_weights_warn():
    with pytest.warns(WeightWarning) as caught:
        evaluate("A", one_stage(ONE), propensity=DecisionTreeClassifier(), random_state=0)
    said = " ".join(str(each.message) for each in caught)
    assert "In 5 of 5 folds: The fitted propensity score of an arm was below 0.01" in said
    assert "Stage 1: A patient's propensity score is only 0.01" in said
    findings = {warning.message.finding.kind: warning.message.finding for warning in caught}
    overlap = findings["poor overlap"]
    assert (overlap.stage, overlap.size) == (1, pytest.approx(0.01))
    assert overlap.remedy.startswith("trim=0.1, or more")
    assert "--trim 0.1, or more" in overlap.message("flags")
    with pytest.warns(WeightWarning, match="effective sample is as small as"):
        evaluate("A", one_stage(ONE[:60]), random_state=0)


@pytest.mark.parametrize(
    ("rule", "options", "message"),
    [
        ("C", {}, "gives 'C' at stage 1 in 400 rows .* the arms are 'A' and 'B'"),
        (["A", "B"], {}, "for each of the 1 stages, but has 2"),
        (lambda frame: "A", {}, "one arm for each row"),
        (lambda frame: frame["arm"][::-1], {}, "must keep the index"),
        (QLearner, {}, r"not its class: QLearner\(\)"),
        (BuckleyJames(), {}, r"QLearner\(model\)"),
        (QLearner(objective=GeometricMean()), {}, "Pass objective= with a horizon"),
        ("A", {"objective": RestrictedMean(99)}, "largest horizon that every arm supports"),
        ("A", {"propensity": {"A": 0.5}}, "no probability for arm 'B'"),
        ("A", {"propensity": {"A": 0.5, "B": 0.7}}, "add up to 1.2, not 1"),
        ("A", {"propensity": "x"}, "'x' is not a probability above 0"),
        ("A", {"propensity": 0.5}, "a dict from arm to probability"),
        ("A", {"propensity": LinearRegression()}, "needs predict_proba"),
        ("A", {"censoring": "km"}, "'kaplan-meier', 'cox' and 'auto'"),
        ("A", {"confidence": 95}, "such as 0.95"),
        ("A", {"folds": 1}, "at least 2"),
        ("A", {"folds": [0, 1]}, "a fold for each of the 400 patients"),
        ("A", {"folds": ShuffleSplit(3)}, "hold out each patient once"),
        ("A", {"folds": ONE["arm"]}, "Without fold 1: Stage 1, arm 'A' has 0 events"),
    ],
)
def test_bad_arguments(rule, options, message):
    with pytest.raises(ValueError, match=message):
        evaluate(rule, one_stage(ONE), **options)


def test_a_regime_on_some_of_its_own_patients_warns():
    frame = one_stage_frame()
    regime = QLearner(objective=RestrictedMean(12)).fit(one_stage(frame))
    with pytest.warns(DataWarning, match="239 of these 239 patients seem to be among"):
        evaluate(regime, one_stage(frame[1:]), folds=2, random_state=0)


def test_a_learner_and_the_evaluation_share_a_propensity_that_only_one_has():
    trial = World(confounded=True).trial(500, 0)
    learner = ContrastLearner(objective=RestrictedMean(12))
    options = {"folds": 2, "random_state": 0}
    first = evaluate(learner, trial, propensity=LogisticRegression(max_iter=1000), **options)
    second = evaluate(learner.set_params(propensity="logistic"), trial, **options)
    assert first.table.equals(second.table)
