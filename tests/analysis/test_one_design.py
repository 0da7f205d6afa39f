"""The design is shared by one rule, and results of different designs do not meet in a report."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal
from sklearn.linear_model import LogisticRegression

from bjq_py import (
    AutoLearner,
    ContrastLearner,
    Design,
    OutcomeWeightedLearner,
    PolicyTree,
    QLearner,
    RestrictedMean,
    Trial,
    WeightedQLearner,
    datasets,
    evaluate,
    load_regime,
    pseudo_values,
    report,
    save_regime,
    treatment_effects,
)
from bjq_py.cli import main
from bjq_py.exceptions import DataWarning

from helpers.samples import one_stage, one_stage_frame

FRAME = one_stage_frame()
TRIAL = one_stage(FRAME)
OBJECTIVE = RestrictedMean(12)
OPTIONS = {"objective": OBJECTIVE, "random_state": 0}
STATED = {"propensity": "logistic", "censoring": "cox", "min_propensity": 0.02}
DESIGNED = one_stage(FRAME, design=Design(**STATED))


def used(result):
    return {name: result.settings[name] for name in STATED}


def test_a_design_gives_the_results_of_the_arguments():
    by_design = treatment_effects(DESIGNED, folds=2, **OPTIONS)
    by_arguments = treatment_effects(TRIAL, folds=2, **STATED, **OPTIONS)
    assert_frame_equal(by_design.scores, by_arguments.scores)
    assert used(by_design) == STATED
    assert_series_equal(
        pseudo_values(DESIGNED, OBJECTIVE), pseudo_values(TRIAL, OBJECTIVE, method="cox-normalised")
    )


@pytest.mark.parametrize(
    ("kind", "arguments"),
    [
        (AutoLearner, STATED),
        (PolicyTree, STATED),
        (WeightedQLearner, {"censoring": "cox"}),
        (ContrastLearner, {"propensity": "logistic", "pseudo_values": "cox-normalised"}),
        (OutcomeWeightedLearner, {"propensity": "logistic"}),
    ],
)
def test_every_learner_reads_the_design(kind, arguments):
    by_design = kind(**OPTIONS).fit(DESIGNED).decisions(FRAME, 1)
    by_arguments = kind(**arguments, **OPTIONS).fit(TRIAL).decisions(FRAME, 1)
    np.testing.assert_array_equal(by_design.values, by_arguments.values)


def test_the_order_is_argument_then_trial_then_learner():
    learner = PolicyTree(0, **STATED, **OPTIONS)
    assert used(evaluate(learner, TRIAL, folds=2)) == STATED
    trial = one_stage(FRAME, design=Design(censoring="kaplan-meier", min_propensity=0.05))
    result = evaluate(learner, trial, folds=2, min_propensity=0.01)
    expected = {"propensity": "logistic", "censoring": "kaplan-meier", "min_propensity": 0.01}
    assert used(result) == expected


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"censoring": "Cox"}, "Did you mean 'cox'"),
        ({"propensity": 0.5}, "propensity must be"),
        ({"min_propensity": 0.6}, "min_propensity must be"),
    ],
)
def test_a_bad_design_is_refused_at_once(arguments, message):
    with pytest.raises(ValueError, match=message):
        Design(**arguments)


@pytest.mark.parametrize(
    ("of_regime", "of_judge", "named"),
    [
        ({}, {"min_gain": {"B": 1.0}}, r"min_gain=None, .* min_gain=\{'B': 1.0\}"),
        ({}, {"propensity": "logistic"}, "propensity=None, .* propensity='logistic'"),
        ({"min_leaf": 30}, {}, "min_leaf=30, .* min_leaf=20"),
        ({"censoring": "cox"}, {}, "censoring='cox', .* censoring='kaplan-meier'"),
        (
            {"propensity": LogisticRegression(C=2)},
            {"propensity": LogisticRegression()},
            "propensity__C=2, .* propensity__C=1",
        ),
    ],
)
def test_a_report_names_the_setting_that_differs(of_regime, of_judge, named, tmp_path):
    result = evaluate(PolicyTree(1, **OPTIONS), TRIAL, folds=2, **of_judge)
    regime = PolicyTree(1, **of_regime, **OPTIONS).fit(TRIAL)
    with pytest.raises(ValueError, match=named):
        report.write_report(tmp_path / "page.html", regime, TRIAL, result)
    assert not list(tmp_path.iterdir())


WEIGHTED = FRAME.assign(w=1 + (FRAME["x"] > 0), other=FRAME["arm"].to_numpy()[::-1])
OTHER_TRIALS = {
    r"covariates=\[\['x'\]\]": one_stage(FRAME, ["x"]),
    "weight='w'": one_stage(WEIGHTED, weight="w"),
    "strata=": one_stage(FRAME, strata="site"),
    "tailor_on=": one_stage(FRAME, tailor_on=["x"]),
    r"treatment=\['other'\]": Trial(WEIGHTED, "time", "event", "other", ["x", "z", "site"]),
    "arms and outcomes": one_stage(FRAME.assign(arm=WEIGHTED["other"])),
}


@pytest.mark.parametrize("named", OTHER_TRIALS)
def test_a_report_refuses_another_description_of_the_same_patients(named, tmp_path):
    learner = QLearner("linear", **OPTIONS)
    result = evaluate(learner, TRIAL, folds=2)
    regime = learner.fit(OTHER_TRIALS[named])
    for trial in (TRIAL, OTHER_TRIALS[named]):
        with pytest.raises(ValueError, match=named):
            report.write_report(tmp_path / "page.html", regime, trial, result)


def test_and_another_design_or_with_trimming_another_endpoint(tmp_path):
    learner = QLearner("linear", **OPTIONS)
    page = tmp_path / "page.html"
    result = evaluate(learner, TRIAL, folds=2, propensity="logistic", trim=0.35)
    assert len(result.trimmed)
    with pytest.raises(ValueError, match=r"propensity='logistic', .* propensity=None"):
        report.write_report(page, learner.fit(DESIGNED), TRIAL, result)
    other = one_stage(FRAME.assign(event=1))
    with pytest.raises(ValueError, match="on this trial"):
        report.write_report(page, learner.fit(other), other, result)


def test_a_regime_is_not_learned_again_as_another_rule():
    regime = QLearner("linear", **OPTIONS).fit(one_stage(FRAME, ["x"]))
    with pytest.raises(ValueError, match=r"decides by the covariates \['x'\].* tailor_on"):
        evaluate(regime, TRIAL)


def test_a_saved_regime_still_belongs_to_its_evaluation(tmp_path):
    learner = PolicyTree(1, **OPTIONS)
    result = evaluate(learner, DESIGNED, folds=2)
    save_regime(learner.fit(DESIGNED), tmp_path / "regime.bjq")
    page = tmp_path / "page.html"
    report.write_report(page, load_regime(tmp_path / "regime.bjq"), DESIGNED, result)
    assert "design=Design(propensity=" in page.read_text()


def noise_trial():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(300, 10))).add_prefix("x")
    covariates = list(frame)
    frame = frame.assign(time=rng.exponential(12, 300), event=1, arm=rng.integers(2, size=300))
    return Trial(frame, "time", "event", "arm", covariates)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_a_regime_inside_a_function_is_judged_as_the_regime_itself(n_jobs):
    trial = noise_trial()
    regime = QLearner("linear", **OPTIONS).fit(trial)
    expected = evaluate(QLearner("linear"), trial, folds=2, **OPTIONS).table
    for rule in [
        regime.recommend,
        lambda frame: regime.recommend(frame),
        [lambda frame: regime.q_values(frame).idxmax(axis=1)],
    ]:
        with pytest.warns(DataWarning, match="learned from these same patients"):
            result = evaluate(rule, trial, folds=2, n_jobs=n_jobs, **OPTIONS)
        assert_frame_equal(result.table, expected)


def test_so_is_one_that_gives_the_later_treatment():
    trial = datasets.simulate_remission_trial(500, random_state=0).trial
    options = {"objective": RestrictedMean(24), "random_state": 0}
    regime = QLearner("linear", **options).fit(trial)
    expected = treatment_effects(trial, later=QLearner("linear"), folds=2, **options)
    with pytest.warns(DataWarning, match="learned from these same patients"):
        found = treatment_effects(trial, later=lambda f: regime.recommend(f, 2), folds=2, **options)
    assert_frame_equal(found.average, expected.average)


def test_a_function_of_a_regime_from_other_patients_is_applied_as_it_is():
    regime = QLearner("linear", **OPTIONS).fit(one_stage(FRAME[:150]))
    others = one_stage(FRAME[150:])
    result = evaluate(lambda frame: regime.recommend(frame), others, folds=2, **OPTIONS)
    assert_series_equal(result.recommendations[1], regime.recommend(others), check_names=False)


def test_the_design_in_a_toml_file(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    FRAME.assign(site=FRAME.index % 2).to_csv("trial.csv", index=False)
    command = (
        "analyze trial.csv --time time --event event --treatment arm --covariates x,z --horizon 12 "
        "--model linear --folds 2 --jobs 1 "
    )

    def printed(flags="", toml="", status=0):
        (tmp_path / "plan.toml").write_text(toml)
        assert main((command + flags + " --config plan.toml").split()) == status
        output = capsys.readouterr()
        return output.err if status else output.out

    by_flags = printed("--strata site --propensity logistic")
    assert by_flags != printed("--strata site")
    assert printed(toml='strata = "site"\n[design]\npropensity = "logistic"') == by_flags
    assert printed(toml='strata = ["site"]\n[evaluation]\npropensity = "logistic"') == by_flags
    both = '[design]\ncensoring = "cox"\n[evaluation]\ncensoring = "auto"'
    assert "two values for censoring" in printed(toml=both, status=2)
