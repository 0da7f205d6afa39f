"""Strategies over many visits, against known truths."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bjq_py import (
    AutoLearner,
    Cox,
    Design,
    GeometricMean,
    Incidence,
    QLearner,
    RestrictedMean,
    Stage,
    SurvivalAt,
    Trial,
    compare_strategies,
    evaluate,
)
from bjq_py.exceptions import AssumptionWarning, MisfitWarning
from bjq_py.learners.q_learning.visits import VisitRecursion
from bjq_py.trial.training import Training

from helpers import designs
from helpers.visits import MODELLED, STRATEGIES, Cohort, as_trial, example_rows, when_low

PLAIN = Design(propensity="logistic", censoring="cox")
IGNORE_WARNINGS = pytest.mark.filterwarnings("ignore::bjq_py.exceptions.DataWarning")


def compared(trial, objective, strategies=STRATEGIES):
    options = {"outcome_model": "cox", "folds": 3, "random_state": 0}
    return compare_strategies(trial, strategies, objective=objective, **options)


def assert_near_truth(result, cohort, objective):
    truth = [cohort.true_value(rule, objective, n=40_000) for rule in STRATEGIES.values()]
    z = (result.table["value"] - truth) / result.table["std_error"]
    assert (abs(z) < 3).all(), z


@pytest.mark.parametrize(
    ("cohort", "objective"),
    [
        (Cohort(n=6000, visits=6, curved=True, base_rate=0.05), SurvivalAt(6)),
        (Cohort(n=4000, visits=6, irregular=True, base_rate=0.05), RestrictedMean(5)),
        (Cohort(n=4000, visits=5, stops=True, base_rate=0.05), GeometricMean(5)),
    ],
    ids=["a wrong outcome model", "irregular visits", "a drug that may be stopped"],
)
def test_right_weights_give_the_true_values(cohort, objective):
    assert_near_truth(compared(cohort.trial(0, PLAIN), objective), cohort, objective)


def test_a_right_outcome_model_gives_them_too_and_the_wrong_weights_warn():
    cohort = Cohort(n=6000, visits=6, base_rate=0.05)
    with pytest.warns(AssumptionWarning, match="marker"):
        result = compared(cohort.trial(0, Design()), SurvivalAt(6))
    assert_near_truth(result, cohort, SurvivalAt(6))
    # The weights alone are far off.
    never = result.table.loc["never"]
    assert result.weighted_curves([6])["never"].item() > never["value"] + 4 * never["std_error"]


def test_the_curves_and_the_incidences_agree_with_the_values():
    rows = Cohort(n=2000, visits=5, base_rate=0.08).rows(seed=0)
    survival = compared(as_trial(rows, design=PLAIN), SurvivalAt(5))
    curves = survival.survival_curves([2.5, 5]).table["estimate"]
    assert_allclose(curves.xs(5, level="time"), survival.table["value"])

    rows["died"] *= 1 + rows["patient"] % 2
    trial = as_trial(rows, design=PLAIN, causes=[1, 2])
    risks = [compared(trial, Incidence(5, cause)).table["value"] for cause in (1, 2)]
    assert_allclose(1 - sum(risks), survival.table["value"], atol=0.01)


@IGNORE_WARNINGS
def test_values_stay_in_range_however_few_follow_a_strategy():
    values = []
    for seed in range(4):
        trial = Cohort(n=150, visits=8, stops=True, base_rate=0.01).trial(seed, PLAIN)
        strategies = {"in turn": [0, 1] * 4, "by twos": [1, 1, 0, 0] * 2, "never": 0}
        result = compared(trial, SurvivalAt(8), strategies)
        values.append(result.table[["value", "low", "high"]].to_numpy())
    assert 0 <= np.min(values) <= np.max(values) <= 1 + 1e-12


def test_the_default_rivals_are_each_arm_throughout():
    trial = Cohort(n=1500, visits=9, base_rate=0.04).trial(0, PLAIN)
    options = {"objective": SurvivalAt(4), "outcome_model": "cox", "folds": 2, "random_state": 0}
    result = evaluate([1] * 9, trial, **options)
    assert result.table.index.tolist() == ["regime", "always 0", "always 1", "observed"]
    assert result.same_as == "always 1"


def test_a_rule_that_stops_what_nobody_stops_is_told_how_to_keep_it():
    strategies = {"while low": lambda visit: visit["marker"] < 0, "never": 0}
    with pytest.raises(ValueError, match="'while low'.* keep them on their arm.*'previous_drug'"):
        compared(Cohort(n=300, visits=5).trial(0), SurvivalAt(5), strategies)


@IGNORE_WARNINGS
def test_the_order_of_the_rows_changes_nothing():
    rows = Cohort(n=400, visits=5, stops=True, irregular=True, base_rate=0.05).rows(seed=0)
    tables = [
        compared(as_trial(each, design=PLAIN), RestrictedMean(4)).table
        for each in (rows, rows.sample(frac=1, random_state=0))
    ]
    pd.testing.assert_frame_equal(*tables, rtol=1e-6)


@IGNORE_WARNINGS
def test_twenty_visits_work_down_to_the_last_patient():
    rng = np.random.default_rng(0)
    rows = Cohort(n=150, visits=22, base_rate=0.3, irregular=True, stops=True).rows(seed=3)
    rows["grade"] = rng.choice(list("abc"), len(rows), p=[0.7, 0.25, 0.05])
    rows.loc[(rows["month"] > 2) & (rng.random(len(rows)) < 0.15), "grade"] = None
    trial = as_trial(rows, stage_covariates=["marker", "grade"])
    assert len(trial.patients_at(len(trial.stages) - 1)) == 1
    learner = QLearner("cox", objective=RestrictedMean(16))
    result = evaluate(learner, trial, outcome_model="cox", folds=2, random_state=0)
    assert result.table["value"].between(0, 16).all()
    assert result.recommendations.count().tolist() == [len(each.rows) for each in trial.timelines]


@pytest.mark.parametrize("learner", [QLearner("cox"), AutoLearner(random_state=0)], ids=repr)
@pytest.mark.slow
def test_a_learner_waits_where_the_drug_only_harms_and_starts_where_it_helps(learner):
    objective = SurvivalAt(8)
    for harm, best, worst in [(1.5, 0, 1), (-0.3, 1, 0)]:
        cohort = Cohort(n=2000, visits=8, harm=harm)
        regime = learner.set_params(objective=objective).fit(cohort.trial(0, MODELLED))
        found, most, least = (
            cohort.true_value(r, objective, 10_000) for r in (regime, best, worst)
        )
        assert found > most - 0.1 * (most - least)


def test_q_values_count_what_the_drug_does_through_the_marker():
    # At the visit itself the drug harms, so only its later effect can make starting better.
    cohort = Cohort(n=8000, visits=10, harm=0.1)
    objective = SurvivalAt(10)
    trial = cohort.trial(0)
    regime = QLearner("cox", objective=objective).fit(trial)
    at_once = cohort.true_value(1, objective, 40_000)
    assert regime.q_values(trial)[1].mean() == pytest.approx(at_once, abs=0.015)
    assert regime.recommend(trial).mean() > 0.8


def test_q_values_warn_where_the_timing_of_the_visits_follows_the_patients_health():
    design = designs.Design(seed=3, n=3000, n_stages=5, effect="none", at_a_time=True)
    trial = design.trial()
    with pytest.warns(MisfitWarning, match="model of the visits") as caught:
        regime = QLearner("cox", objective=design.objective).fit(trial)
    truth = design.outcomes(lambda *_: None)[1].mean()
    error = regime.q_values(trial).to_numpy().mean() - truth
    assert error < -0.02
    assert caught[0].message.finding.size == pytest.approx(error, abs=0.015)


@pytest.mark.slow
def test_the_default_learner_checks_a_risk_over_many_visits():
    design = designs.Design(seed=3, n=3000, n_stages=5, effect="none", at_a_time=True)
    with pytest.warns(MisfitWarning, match="model of the visits"):
        regime = AutoLearner(objective=Incidence(12), random_state=0).fit(design.trial())
    risk = 1 - design.outcomes(lambda *_: None)[1].mean()
    assert regime.q_values(design.trial()).to_numpy().mean() > risk + 0.02


def test_outcomes_allow_for_the_long_gaps_between_visits_being_censored_most():
    # The cured never come back, so censoring hides mostly good outcomes.
    design = designs.Design(seed=3, n=8000, n_stages=5, effect="none", cured=True)
    training = Training.of(design.trial(), design.objective, 0)
    recursion = VisitRecursion.of(training, Cox(), np.ones(8000, dtype=bool))
    for k in reversed(range(5)):
        recursion.solve(k)
    first = recursion.rules_with_outcomes()[0]
    outcomes = first.centred + first.rule.values(training.patients[0]).mean(axis=1)
    truth = design.outcomes(lambda *_: None)[1].mean()
    assert outcomes.mean() == pytest.approx(truth, abs=3 * outcomes.std() / np.sqrt(8000))


def frequent_failures(n, n_stages, rates):
    """Yearly decisions between two idle arms, with a constant hazard of each cause."""
    rng = np.random.default_rng(0)
    times = rng.exponential(1 / np.array(rates), size=(n, len(rates)))
    frame = pd.DataFrame({"time": times.min(axis=1), "cause": 1 + times.argmin(axis=1)})
    frame["x"] = rng.normal(size=n)
    stages = []
    for k in range(n_stages):
        reached = frame["time"] > k
        frame[f"arm{k}"] = np.where(reached, rng.integers(2, size=n), np.nan)
        frame[f"start{k}"] = np.where(reached, k, np.nan)
        stages.append(Stage(f"arm{k}", start=f"start{k}") if k else Stage("arm0", ["x"]))
    return Trial(frame, "time", "cause", stages=stages, causes=[1, 2])


@pytest.mark.parametrize("cause", [1, 2])
def test_competing_causes_share_a_long_span_in_proportion_to_their_hazards(cause):
    rates = [0.4, 0.2]
    training = Training.of(frequent_failures(8000, 5, rates), Incidence(8, cause), 0)
    everyone = np.ones(8000, dtype=bool)
    last = VisitRecursion.of(training, Cox(), everyone).solve(4).model
    summaries = last.summary.apply(training.patients[4].features.to_numpy())
    span = np.full((1, len(summaries)), 1.0)
    risks = [last.hazards.risks(summaries, arm, span)[0].mean() for arm in (0, 1)]
    truth = rates[cause - 1] / sum(rates) * -np.expm1(-sum(rates))
    assert np.mean(risks) == pytest.approx(truth, abs=0.012)


@IGNORE_WARNINGS
@pytest.mark.slow
def test_the_risk_over_three_repeated_decisions_is_on_average_that_of_the_trial():
    design = designs.Design(seed=18, n=3000, n_stages=3, competing=True, effect="none")
    trial = design.trial()
    regime = AutoLearner(objective=design.objective, random_state=0).fit(trial)
    truth = design.outcomes(lambda *_: None)[1].mean()
    assert regime.q_values(trial).to_numpy().mean() == pytest.approx(truth, abs=0.025)


def test_those_who_attend_a_visit_stand_for_those_last_seen_on_that_day():
    # The frail leave on the day of the second decision. A model that ignores frailty cannot
    # impute their outcome, so only the weights can allow for them.
    rng = np.random.default_rng(0)
    n = 8000
    x = rng.normal(size=n)
    is_frail = abs(x) > 1
    lost = rng.random(n) < np.where(is_frail, 0.6, 0.05)
    time = 1 + rng.exponential(np.where(is_frail, 0.5, 10))
    frame = pd.DataFrame(
        {
            "x": x,
            "first": rng.integers(2, size=n),
            "second": np.where(lost, np.nan, rng.integers(2, size=n)),
            "at": np.where(lost, np.nan, 1.0),
            "time": np.where(lost, 1.0, time),
            "died": 1 * ~lost,
        }
    )
    stages = [Stage("first", ["x"]), Stage("second", start="at")]
    trial = Trial(frame, "time", "died", stages=stages, design=Design(censoring="auto"))
    result = evaluate([1, 1], trial, objective=SurvivalAt(2), outcome_model="cox", random_state=0)
    assert result.table.loc["observed", "value"] == pytest.approx((time > 2).mean(), abs=0.015)


def test_a_late_arm_is_not_refused_for_having_no_deaths():
    rng = np.random.default_rng(0)
    n = 400
    second = rng.choice(["cure", "other"], n)
    time = np.where(second == "cure", 20, 1 + rng.exponential(4, n))
    frame = pd.DataFrame({"x": rng.normal(size=n), "first": rng.integers(2, size=n), "at": 1.0})
    frame = frame.assign(second=second, time=time.clip(0, 20), died=1 * (time < 20))
    trial = Trial(
        frame, "time", "died", stages=[Stage("first", ["x"]), Stage("second", start="at")]
    )
    with pytest.warns(UserWarning, match="only 0 events"):
        regime = AutoLearner(objective=RestrictedMean(10), random_state=0).fit(trial)
    assert (regime.recommend(trial, stage=2) == "cure").all()


def test_the_worked_analysis_has_the_simulated_data_and_states_their_truth():
    root = Path(__file__).parents[2]
    expected = example_rows().astype({"sex": object})
    pd.testing.assert_frame_equal(pd.read_csv(root / "data" / "visits.csv"), expected)
    cohort = Cohort(visits=12, harm=0.1)
    truth = [cohort.true_value(rule, SurvivalAt(12), 50_000) for rule in (1, when_low, 0)]
    assert_allclose(truth, [0.789, 0.755, 0.650], atol=0.007)
    assert "0.789, 0.755 and 0.650" in (root / "docs" / "visits.md").read_text()
