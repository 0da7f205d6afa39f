"""One call gives what the parts give, and what the command line gives."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal
from sklearn.linear_model import LogisticRegression

from bjq_py import (
    Design,
    Learner,
    PolicyTree,
    QLearner,
    RestrictedMean,
    Trial,
    analyze,
    datasets,
    evaluate,
    load_regime,
    read_table,
    save_regime,
    treatment_effects,
)
from bjq_py.cli import main
from bjq_py.exceptions import AssumptionWarning, DataWarning
from bjq_py.models.base import OutcomeModel
from bjq_py.nuisance.scores import FoldStage

OBJECTIVE = RestrictedMean(12)
COVARIATES = ["x", "z"]


def crossing_frame(n=400, confounding=0.0):
    """Arm B is much better where x is above 0, and as much worse below."""
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, n)).round(2)
    on_b = rng.logistic(size=n) < confounding * z
    time = 6 * np.exp(0.3 * z + 0.5 * np.sign(x) * (2 * on_b - 1) + 0.4 * rng.normal(size=n))
    censoring = rng.uniform(8, 40, n)
    return pd.DataFrame(
        {
            "time": np.minimum(time, censoring).round(3),
            "event": (time <= censoring).astype(int),
            "arm": np.where(on_b, "B", "A"),
            "x": x,
            "z": z,
            "site": rng.choice(["north", "south"], n),
        }
    )


def trial_of(frame, **options):
    return Trial(frame, "time", "event", "arm", COVARIATES, **options)


@pytest.fixture(scope="module")
def analysis():
    return analyze(trial_of(crossing_frame()), QLearner("linear"), objective=OBJECTIVE, folds=3)


def test_its_parts_are_those_of_the_separate_calls(analysis):
    trial = analysis.trial
    options = {"objective": OBJECTIVE, "folds": 3, "random_state": 0}
    tree = PolicyTree("auto", objective=OBJECTIVE, random_state=0)
    regime = QLearner("linear", objective=OBJECTIVE).fit(trial)
    assert_frame_equal(analysis.regime.q_values(trial), regime.q_values(trial))
    assert_frame_equal(analysis.effects.average, treatment_effects(trial, **options).average)
    for part, learner in [
        (analysis.evaluation, QLearner("linear")),
        (analysis.tree_evaluation, tree),
    ]:
        assert_frame_equal(part.table, evaluate(learner, trial, **options).table, check_exact=True)


def test_effects_of_two_stages_with_costs_are_those_without():
    trial = datasets.simulate_remission_trial(500, random_state=0).trial
    options = {"objective": RestrictedMean(24), "folds": 2, "random_state": 0}
    costs = [{"intensive": 1}, {"targeted": 2}]
    analysis = analyze(trial, QLearner("linear"), min_gain=costs, simple_rule=False, **options)
    for stage, effects in enumerate(analysis.effects_by_stage, start=1):
        alone = treatment_effects(trial, stage=stage, **options)
        assert_frame_equal(effects.average, alone.average)
    assert analysis.regime.min_gain == costs


def test_each_folds_nuisance_models_are_fitted_once(monkeypatch):
    trial = datasets.simulate_remission_trial(500, random_state=0).trial
    fitted = []
    fit = FoldStage.__init__

    def counting(self, **arguments):
        fitted.append(arguments["k"])
        fit(self, **arguments)

    monkeypatch.setattr(FoldStage, "__init__", counting)
    analyze(trial, QLearner("linear"), objective=RestrictedMean(24), folds=3, simple_rule=False)
    assert fitted == [0, 1] * 3


def test_the_learner_and_the_tree_share_their_inner_folds_models(monkeypatch):
    trial = trial_of(crossing_frame(), design=Design(censoring="auto"))
    options = {"objective": OBJECTIVE, "folds": 2, "random_state": 0}
    tree_alone = evaluate(PolicyTree("auto"), trial, **options)
    fitted = []
    fit = FoldStage.__init__

    def counting(self, **arguments):
        fitted.append(arguments["k"])
        fit(self, **arguments)

    monkeypatch.setattr(FoldStage, "__init__", counting)
    analysis = analyze(trial, **options)
    # Four inner folds for all the patients and for each of the two folds, and those two.
    assert len(fitted) == 4 * 3 + 2
    assert_frame_equal(analysis.tree_evaluation.table, tree_alone.table, check_exact=True)


def test_writing_fits_no_model(analysis, monkeypatch, tmp_path):
    def refuse(*_, **__):
        raise AssertionError("The report fitted a model.")

    monkeypatch.setattr(OutcomeModel, "fit_censored", refuse)
    monkeypatch.setattr(FoldStage, "__init__", refuse)
    analysis.write(tmp_path)
    assert "fits on a card" in (tmp_path / "report.html").read_text()


def test_a_held_out_outcome_reaches_no_model_that_scores_its_fold():
    frame = crossing_frame()
    folds = np.arange(len(frame)) % 3
    changed = (folds == 0) & (frame.index % 2 == 0)
    others = (folds == 0) & ~changed
    shortened = frame.assign(time=frame["time"].mask(changed, frame["time"] * 0.8))
    before, after = (
        analyze(trial_of(data), QLearner("linear"), objective=OBJECTIVE, folds=folds)
        for data in (frame, shortened)
    )
    for part in ("evaluation", "tree_evaluation", "effects"):
        ours = getattr(before, part).scores
        theirs = getattr(after, part).scores
        assert_array_equal(ours[others], theirs[others])
        assert not np.array_equal(ours[folds == 1], theirs[folds == 1])


def test_a_tree_that_fails_on_a_fold_costs_the_regime_nothing(analysis, monkeypatch):
    learn = PolicyTree.learn

    def only_from_all(self, training):
        if training.is_part:
            raise ValueError("Too few.")
        return learn(self, training)

    monkeypatch.setattr(PolicyTree, "learn", only_from_all)
    with pytest.warns(DataWarning, match="no small tree. Without fold 1: Too few"):
        found = analyze(analysis.trial, QLearner("linear"), objective=OBJECTIVE, folds=3)
    assert found.tree is None
    assert_frame_equal(found.evaluation.table, analysis.evaluation.table)


def test_python_and_the_command_line_give_the_same_text_and_files(tmp_path, capsys):
    crossing_frame(confounding=0.3).to_csv(tmp_path / "trial.csv", index=False)
    flags = (
        "--time time --event event --treatment arm --covariates x,z --strata site --horizon 12 "
        "--propensity logistic --censoring cox --model linear --folds 2 --jobs 1 --json"
    )
    file = str(tmp_path / "trial.csv")
    assert main(["analyze", file, *flags.split(), "--out", str(tmp_path / "flags")]) == 0
    design = Design(propensity="logistic", censoring="cox")
    trial = trial_of(read_table(file), strata="site", design=design)
    analysis = analyze(trial, QLearner("linear"), objective=OBJECTIVE, folds=2)
    analysis.write(tmp_path / "python")

    assert capsys.readouterr().out == analysis.to_json() + "\n"
    ours, theirs = (
        {str(f.relative_to(folder)): f.read_bytes() for f in folder.rglob("[!.]*.*")}
        for folder in (tmp_path / "python", tmp_path / "flags")
    )
    assert ours.keys() == theirs.keys()
    # These two also have the command, and the checksum of its file.
    differing = {name for name in ours if ours[name] != theirs[name]}
    assert differing == {"report.html", "tables/settings.csv"}
    assert "stratified by site" in ours["report.html"].decode()


def test_a_finding_has_fields_and_a_wording_for_each_interface():
    trial = trial_of(crossing_frame(confounding=1))
    with pytest.warns(AssumptionWarning) as caught:
        analysis = analyze(trial, PolicyTree(1), objective=OBJECTIVE, folds=2)
    # Both the learner and its judge find it.
    (finding,) = analysis.findings
    assert [warning.message.finding for warning in caught] == [finding]
    assert (finding.kind, finding.columns, finding.stage) == ("imbalance", ("z",), 1)
    assert finding.size > 2
    assert "propensity='auto'" in finding.message()
    assert "--propensity auto" in finding.message("flags")
    (in_json,) = json.loads(analysis.to_json())["findings"]
    assert in_json["settings"] == {"propensity": "auto"}


def test_a_remedy_can_be_passed_to_analyze_and_reaches_every_part():
    trial = trial_of(crossing_frame(confounding=0.3))
    analysis = analyze(trial, PolicyTree(1), objective=OBJECTIVE, folds=2, propensity="logistic")
    assert analysis.evaluation.settings["propensity"] == "logistic"
    assert analysis.regime.design_.propensity == "logistic"
    assert trial.design.propensity is None


def test_what_was_amiss_with_the_data_is_among_the_findings():
    frame = crossing_frame()
    frame.loc[:9, "z"] = 999
    with pytest.warns(DataWarning, match="999"):
        trial = trial_of(frame)
    analysis = analyze(trial, QLearner("cox"), objective=OBJECTIVE, folds=2, simple_rule=False)
    assert [finding.columns for finding in analysis.findings] == [("z",)]


def test_a_regime_from_elsewhere_is_validated(analysis, tmp_path):
    frame = crossing_frame(500)
    found = analyze(trial_of(frame), analysis.regime, folds=2)
    found.write(tmp_path)
    assert found.regime is analysis.regime
    assert found.tree is None
    assert not (tmp_path / "regime.bjq").exists()
    assert "External validation" in (tmp_path / "report.html").read_text()


def test_the_learner_is_left_unfitted_and_the_saved_regime_knows_its_design(tmp_path):
    learner = PolicyTree(1)
    trial = trial_of(crossing_frame(), design=Design(censoring="cox"))
    analyze(trial, learner, objective=OBJECTIVE, folds=2).write(tmp_path)
    assert vars(learner) == vars(PolicyTree(1))
    assert load_regime(tmp_path / "regime.bjq").censoring == "cox"


def test_recommendations_lead_back_to_a_filtered_frame(tmp_path):
    frame = crossing_frame().query("site == 'north'")
    analyze(trial_of(frame), PolicyTree(1), objective=OBJECTIVE, folds=2).write(tmp_path)
    assert_array_equal(pd.read_csv(tmp_path / "recommendations.csv")["index"], frame.index)


def test_trimmed_patients_are_marked_by_position(tmp_path):
    frame = crossing_frame(confounding=0.5).set_axis(np.arange(400) % 200)
    trial = trial_of(frame, design=Design(propensity=LogisticRegression(C=0.5)))
    with pytest.warns(DataWarning, match="whom trimming left"):
        analysis = analyze(trial, PolicyTree(1), objective=OBJECTIVE, folds=2, trim=0.3)
    analysis.write(tmp_path)
    marked = pd.read_csv(tmp_path / "recommendations.csv")["trimmed"]
    assert marked.sum() == len(analysis.evaluation.trimmed)
    # The arm follows z alone, so the patients at its ends go.
    assert frame["z"].abs()[marked.to_numpy() == 1].min() > 0.7
    page = (tmp_path / "report.html").read_text()
    assert "from sklearn.linear_model import LogisticRegression" in page


def test_a_regime_that_is_learned_again_gets_the_costs(analysis):
    regime = QLearner("linear").fit(analysis.trial)
    options = {"objective": OBJECTIVE, "min_gain": {"B": 2}, "folds": 2, "simple_rule": False}
    with pytest.warns(DataWarning, match="these same patients"):
        assert analyze(analysis.trial, regime, **options).regime.min_gain == {"B": 2}
    with pytest.warns(DataWarning, match=r"costs \{'B': 1\}, but the values are net of \{'B': 2"):
        analyze(analysis.trial, QLearner("linear", min_gain={"B": 1}), **options)


def test_a_validation_says_which_covariates_adjust(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    trial = trial_of(crossing_frame(), tailor_on=["x"])
    save_regime(PolicyTree(1, objective=OBJECTIVE).fit(trial), "regime.bjq")
    crossing_frame(500).to_csv("cohort.csv", index=False)
    command = (
        "evaluate regime.bjq cohort.csv --time time --event event --propensity logistic --jobs 1"
    )
    assert main(command.split()) == 0
    assert "only for the covariates that the regime decides by ('x')" in capsys.readouterr().err


class SecondArm:
    def decide(self, patients):
        return patients.choose(patients.available.cumsum(axis=1))


class GivesSecondArm(Learner):
    def learn(self, training):
        return [SecondArm()]


def test_a_regime_that_cannot_be_saved_still_gets_its_report(tmp_path):
    analysis = analyze(trial_of(crossing_frame()), GivesSecondArm(), folds=2, simple_rule=False)
    with pytest.warns(DataWarning, match="has no regime.bjq"):
        analysis.write(tmp_path)
    assert (pd.read_csv(tmp_path / "recommendations.csv")["recommended"] == "B").all()


@pytest.mark.parametrize(
    ("objective", "said"), [(OBJECTIVE, "stated by the analyst"), (None, "taken from the data")]
)
def test_the_methods_say_where_the_horizon_came_from(objective, said, tmp_path):
    # All follow-up ends at 12, so the stated horizon is also the default one.
    frame = crossing_frame()
    frame = frame.assign(time=frame["time"].clip(upper=12), event=frame["time"] < 12)
    analysis = analyze(trial_of(frame), PolicyTree(0), objective=objective, folds=2)
    analysis.write(tmp_path)
    assert analysis.evaluation.objective == OBJECTIVE
    assert f"That horizon was {said}" in (tmp_path / "report.html").read_text()


def test_in_a_notebook_it_is_tables(analysis):
    assert analysis._repr_html_().count("<table") >= 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"learner": "B"}, "evaluate judges a fixed rule"),
        ({"learner": QLearner(objective=RestrictedMean(9))}, "the same objective"),
        ({"modifiers": ["y"]}, "'y' is not a covariate"),
        ({"labels": {"y": "Y"}}, "no column 'y' to label"),
    ],
)
def test_bad_arguments(analysis, arguments, message):
    with pytest.raises(ValueError, match=message):
        analyze(analysis.trial, objective=OBJECTIVE, **arguments)
