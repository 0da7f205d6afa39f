"""Covariates that only adjust, and arms that must earn their place, in every learner."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.base import clone

from bjq_py import (
    AutoLearner,
    ContrastLearner,
    Design,
    GeometricMean,
    Incidence,
    Learner,
    OutcomeWeightedLearner,
    PolicyTree,
    QLearner,
    RestrictedMean,
    Stage,
    SurvivalAt,
    Trial,
    WeightedQLearner,
    evaluate,
    load_regime,
    report,
    save_regime,
)
from bjq_py.exceptions import AssumptionWarning

OBJECTIVE = RestrictedMean(20)
WEIGHTED = {"propensity": "logistic"}
LEARNERS = [
    partial(AutoLearner, **WEIGHTED),
    partial(PolicyTree, 1, **WEIGHTED),
    partial(ContrastLearner, **WEIGHTED),
    partial(QLearner, "auto"),
    WeightedQLearner,
    partial(OutcomeWeightedLearner, **WEIGHTED),
]
NAMES = ["auto", "tree", "contrast", "Q", "weighted Q", "outcome weighted"]
every_learner = pytest.mark.parametrize("learner", LEARNERS, ids=NAMES)
of_two_stages = pytest.mark.parametrize("learner", LEARNERS[:-1], ids=NAMES[:-1])
GRID = pd.DataFrame({"age": [-0.8, -0.3, 0.3, 0.8]})


def fitted(learner, trial, **options):
    # Q-learning has no argument for it.
    trial.design = Design(**WEIGHTED)
    return learner(objective=OBJECTIVE, random_state=0, **options).fit(trial)


@cache
def patients(n=1500):
    """Frail patients do worse and get B more often. B gains 3 x age + frailty."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(-1, 1, (n, 2)), columns=["age", "frailty"])
    on_b = rng.random(n) < expit(1.5 * frame["frailty"])
    time = 11 - 4 * frame["frailty"] + on_b * (3 * frame["age"] + frame["frailty"])
    return frame.assign(arm=np.where(on_b, "B", "A"), time=time + rng.uniform(-1, 1, n), event=1)


def cohort(**options):
    return Trial(patients(), "time", "event", "arm", ["age", "frailty"], **options)


@every_learner
def test_only_the_tailoring_variables_decide_and_the_others_adjust(learner, tmp_path):
    save_regime(fitted(learner, cohort(tailor_on=["age"])), tmp_path / "regime.bjq")
    regime = load_regime(tmp_path / "regime.bjq")
    assert list(regime.recommend(GRID)) == ["A", "A", "B", "B"]
    assert "frailty" not in str(regime.summary())
    if hasattr(regime, "q_values"):
        assert_allclose(regime.q_values(GRID), 11 + np.outer(GRID["age"], [0, 3]), atol=0.35)


def test_in_outcome_weighting_a_cost_is_time_taken_off_the_arm():
    frame = patients().assign(time=lambda f: f["time"] - 0.5 * (f["arm"] == "B"))
    shorter = Trial(frame, "time", "event", "arm", ["age", "frailty"])
    found = fitted(LEARNERS[-1], cohort(), min_gain={"B": 0.5})
    assert_allclose(found.coef_[1], fitted(LEARNERS[-1], shorter).coef_[1], rtol=1e-3)


@of_two_stages
def test_an_arm_earns_its_place(learner, tmp_path):
    save_regime(fitted(learner, cohort(tailor_on="age"), min_gain={"B": 1.6}), tmp_path / "r.bjq")
    regime = load_regime(tmp_path / "r.bjq")
    assert list(regime.recommend(GRID)) == ["A", "A", "A", "B"]
    assert "net of min_gain: 1.6 for B" in str(regime)
    if hasattr(regime, "q_values"):
        assert_allclose(regime.q_values(GRID)["B"], 11 + 3 * GRID["age"], atol=0.35)


def smart(tailor_on=None, n=3000):
    """A gives 7. B gives 6, and then E adds 8 where the marker is 1 and takes 2 where it is 0."""
    rng = np.random.default_rng(1)
    on_b, on_e, marker = rng.integers(2, size=(3, n))
    frame = pd.DataFrame({"first": np.where(on_b, "B", "A"), "marker": marker, "x": rng.random(n)})
    frame["second"] = np.where(on_e, "E", "D")
    frame["start"] = 1.0
    time = np.where(on_b, 6 + on_e * (10 * marker - 2), 7) + rng.uniform(-1, 1, n)
    second = Stage("second", ["marker"], start="start", tailor_on=tailor_on)
    return Trial(
        frame.assign(time=time, event=1), "time", "event", stages=[Stage("first", "x"), second]
    )


@of_two_stages
@pytest.mark.parametrize(
    ("tailor_on", "cost", "after_b", "first"),
    [(None, 4, 8, "B"), (["x"], 1, 8, "B"), (["x"], 4, 6, "A"), (None, 7, 6.5, "A")],
)
def test_the_first_stage_counts_on_what_the_second_may_do(learner, tailor_on, cost, after_b, first):
    if learner in (LEARNERS[2], WeightedQLearner) and tailor_on is None:
        # Their lines have no product of the marker and the first arm, so only B's patients go on.
        frame = smart().frame
        frame.loc[frame["first"] == "A", ["second", "start"]] = None
        trial = Trial(frame, "time", "event", stages=smart().stages)
    else:
        trial = smart(tailor_on)
    learner = partial(PolicyTree, 2) if getattr(learner, "func", None) is PolicyTree else learner
    regime = fitted(learner, trial, min_gain={"E": cost})
    new = pd.DataFrame({"x": [0.5]})
    assert regime.recommend(new).item() == first
    if hasattr(regime, "q_values"):
        assert_allclose(regime.q_values(new), [[7, after_b]], atol=0.35)


def test_values_are_net_of_the_costs_paid_at_each_stage():
    judge = partial(evaluate, ["B", "E"], smart(n=600), objective=OBJECTIVE, random_state=0)
    gross = judge()
    net = judge(min_gain=[{"B": 0.5}, {"E": 2}])
    paid = gross.table["value"] - net.table["value"]
    assert_allclose(
        paid[["regime", "always A, then E", "always B, then D"]], [2.5, 2, 0.5], atol=0.02
    )
    assert "net of min_gain" in net.verdict
    assert_allclose(net.survival_curves([6]).table, gross.survival_curves([6]).table)


def test_evaluate_takes_the_learners_costs_and_calibrates_before_them():
    learner = PolicyTree(1, objective=OBJECTIVE, min_gain={"B": 1.5}, **WEIGHTED)
    result = evaluate(learner, cohort(tailor_on="age"), folds=2, random_state=0)
    # The quarter with age above 0.5 gain 2.25 on average.
    assert result.gain == pytest.approx((2.25 - 1.5) / 4, abs=0.06)
    assert_allclose(*result.calibration.table[["predicted", "estimate"]].to_numpy().T, atol=0.4)


def test_a_cost_raises_an_incidence():
    trial = Trial(patients(), "time", "event", "arm")
    judge = partial(evaluate, "B", trial, objective=Incidence(11), random_state=0)
    assert judge(min_gain={"B": 0.05}).value - judge().value == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("min_gain", "objective", "message"),
    [
        ({"C": 1}, OBJECTIVE, "names 'C', but the arms are"),
        ({"B": -1}, OBJECTIVE, "min_gain of arm 'B'"),
        (30, OBJECTIVE, "must be a dict"),
        ([{}, {}], OBJECTIVE, "one dict per stage"),
        ({"B": 5}, SurvivalAt(10), "five percentage points are 0.05"),
        ({"B": 1}, GeometricMean(), "by a ratio"),
    ],
)
def test_bad_costs(min_gain, objective, message):
    with pytest.raises(ValueError, match=message):
        QLearner(objective=objective, min_gain=min_gain).fit(cohort())


def test_bad_tailoring():
    with pytest.raises(ValueError, match="tailor_on names 'weight'"):
        cohort(tailor_on=["weight"])
    with pytest.raises(ValueError, match="give tailor_on to each Stage"):
        Trial(patients(), "time", "event", stages=[Stage("arm", "age")], tailor_on=["age"])
    with pytest.raises(ValueError, match="cannot honour tailor_on"):
        Learner().fit(cohort(tailor_on=["age"]))


def test_with_nothing_to_decide_everyone_gets_one_arm():
    regime = fitted(LEARNERS[0], cohort(tailor_on=[]), min_gain={"A": 1})
    assert list(regime.recommend(pd.DataFrame(index=[7]))) == ["B"]


def test_a_level_that_may_not_decide_cannot_close_an_arm():
    frame = patients().assign(kidney=lambda f: (f["arm"] == "A") & (f.index % 9 == 0))
    trial = Trial(frame, "time", "event", "arm", ["age", "kidney"], tailor_on=["age"])
    with pytest.warns(AssumptionWarning, match="may still give them that arm"):
        fitted(QLearner, trial)


@of_two_stages
def test_a_later_cost_counts_in_full_after_drop_out(learner):
    rng = np.random.default_rng(1)
    n = 3000
    frame = pd.DataFrame(
        {"x": rng.uniform(0, 8, n), "first": rng.integers(2, size=n), "start": 1.0}
    )
    frame["second"] = 1.0 * rng.integers(2, size=n)
    death = 5 + rng.random(n) + frame["second"] * frame["x"]
    lost = rng.random(n) < 0.4
    frame = frame.assign(time=np.where(lost, rng.random(n), death), event=~lost)
    frame.loc[lost, ["second", "start"]] = np.nan
    trial = Trial(
        frame, "time", "event", stages=[Stage("first", "x"), Stage("second", start="start")]
    )
    new = pd.DataFrame({"x": [3.4, 4.6], "first": 0, "start": 1})
    regime = learner(objective=RestrictedMean(13), min_gain=[None, {1: 4}], random_state=0)
    assert list(regime.fit(trial).recommend(new, stage=2)) == [0, 1]


@of_two_stages
def test_an_earlier_arm_does_not_stand_in_for_what_may_not_decide(learner):
    rng = np.random.default_rng(1)
    n = 2000
    frame = pd.DataFrame({"z": rng.choice([-1, 1], n), "w": rng.random(n), "start": 1.0})
    frame["first"] = 1 * (rng.random(n) < 0.5 + 0.4 * frame["z"])
    frame["second"] = rng.integers(2, size=n)
    time = 4 + rng.random(n) + frame["first"] + frame["second"] * (frame["z"] - 0.5)
    stages = [
        Stage("first", ["z", "w"], tailor_on="w"),
        Stage("second", start="start", tailor_on="w"),
    ]
    regime = fitted(
        learner, Trial(frame.assign(time=time, event=1), "time", "event", stages=stages)
    )
    assert regime.recommend(frame.assign(first=1), stage=2).mean() < 0.05


def test_a_cost_is_not_carried_into_other_units():
    learner = QLearner("linear", objective=OBJECTIVE, min_gain={"B": 0.5})
    with pytest.raises(ValueError, match="pass min_gain= in those units"):
        evaluate(learner, cohort(), objective=SurvivalAt(10))


def test_the_report_allows_for_costs(tmp_path):
    trial = Trial(smart(n=400).frame, "time", "event", "first", ["x"])
    regime = fitted(QLearner, trial, min_gain={"B": 5})
    tree = fitted(PolicyTree, trial)
    judge = partial(evaluate, trial=trial, objective=OBJECTIVE, folds=2, random_state=0)
    with pytest.raises(ValueError, match="need the same min_gain"):
        report.write_report(
            tmp_path / "r.html",
            regime,
            trial,
            judge(clone(regime)),
            tree=tree,
            tree_evaluation=judge(clone(tree)),
        )
    costly = fitted(partial(QLearner, "linear"), cohort(tailor_on="age"), min_gain={"B": 1.5})
    share = np.mean(costly.recommend(patients()) == "A")
    assert (
        report.plot_gains(costly, patients())
        .get_legend()
        .get_texts()[0]
        .get_text()
        .startswith(f"{share:.0%}")
    )
    worded = str(fitted(partial(PolicyTree, "auto"), trial, min_gain={"B": 5}))
    assert "gain in restricted mean to 20 net of min_gain" in worded


def test_a_stage_covariate_decides_by_its_latest_value():
    first = patients(200).assign(patient=range(200), start=0, stop=1, event=0)
    second = first.assign(start=1, stop=first["time"], event=1, age=np.nan)
    trial = Trial.from_start_stop(
        pd.concat([first, second]),
        id="patient",
        start="start",
        stop="stop",
        event="event",
        treatment="arm",
        stage_covariates=["age", "frailty"],
        tailor_on=["age", "frailty"],
    )
    assert trial.stages[1].tailor_on == ("age_1", "frailty_2")
