"""Three data sets of R's survival package, as they come."""

import pytest

from bjq_py import QLearner, RestrictedMean, Trial, evaluate
from bjq_py.exceptions import AssumptionWarning, DataWarning
from bjq_py.rbridge import load_r_data


@pytest.fixture
def load(needs_r):
    needs_r("survival")
    return lambda name: load_r_data(name, "survival")


def test_colon_has_two_rows_for_each_patient(load):
    columns = load("colon"), "time", "status", "rx", ["age", "sex", "obstruct", "extent", "node4"]
    with pytest.warns(DataWarning, match="repeat another row's"):
        Trial(*columns)
    with pytest.raises(ValueError, match=r"'id' repeats.*cluster=.*from_start_stop"):
        Trial(*columns, id="id")
    assert len(Trial(columns[0].query("etype == 2"), *columns[1:])) == 929


def test_rotterdam_was_not_randomized(load):
    trial = Trial(load("rotterdam"), "dtime", "death", "hormon", ["age", "nodes", "size", "pgr"])
    with pytest.warns(DataWarning) as caught:
        evaluate(0, trial, objective=RestrictedMean(1825), folds=2, random_state=0)
    first = next(str(each.message) for each in caught if each.category is AssumptionWarning)
    assert all(words in first for words in ("'nodes'", "the arm and the outcome", "'auto'"))


def test_retinopathy_has_paired_eyes(load, r):
    trial = Trial(load("retinopathy"), "futime", "status", "trt", ["age", "risk"], cluster="id")
    learner = QLearner("linear", objective=RestrictedMean(48))
    row = evaluate(learner, trial, random_state=0).table.loc["observed"]
    expected = r(
        """local({
        fit <- survival::survfit(survival::Surv(futime, status) ~ 1, survival::retinopathy)
        pseudo <- c(survival::pseudo(fit, times = 48, type = "rmst"))
        by_patient <- tapply(pseudo, survival::retinopathy$id, mean)
        c(mean(by_patient), sd(by_patient) / sqrt(length(by_patient)))
        })"""
    )
    assert row["value"] == pytest.approx(expected[0], rel=0.01)
    assert row["std_error"] == pytest.approx(expected[1], rel=0.05)


def test_trimming_ends_rotterdams_warnings_of_overlap(load):
    covariates = ["age", "meno", "size", "grade", "nodes", "pgr", "er", "chemo", "year"]
    trial = Trial(load("rotterdam"), "dtime", "death", "hormon", covariates)
    options = {"propensity": "auto", "censoring": "auto", "trim": 0.1, "random_state": 0}
    result = evaluate(1, trial, objective=RestrictedMean(1825), **options)
    assert not result.warnings
    # Hormonal treatment was given only where nodes were involved.
    assert (trial.frame.drop(result.trimmed)["nodes"] > 0).all()
