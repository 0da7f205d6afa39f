import re
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from bjq_py import (
    GeometricMean,
    PolicyTree,
    QLearner,
    RestrictedMean,
    SurvivalAt,
    evaluate,
    treatment_effects,
)
from bjq_py.analysis.numbers import Scale, count_and_share
from bjq_py.inference.effects.treatment_effects import effects_beside
from bjq_py.report import write_report

from helpers.pages import text_of
from helpers.samples import one_stage, one_stage_frame
from helpers.worlds import World

FRAME = one_stage_frame(400)
FRAME["old"] = 1 * (FRAME["z"] > 0)
COVARIATES = ["x", "old", "site"]
OBJECTIVE = RestrictedMean(12)
TRIAL = one_stage(FRAME, COVARIATES)
LEARNER = QLearner("linear", objective=OBJECTIVE, random_state=0)
judge = partial(evaluate, folds=3, random_state=0)
RESULT = judge(LEARNER, TRIAL)
REGIME = clone(LEARNER).fit(TRIAL)


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    tree = PolicyTree("auto", objective=OBJECTIVE, random_state=0)
    path = tmp_path_factory.mktemp("r") / "r.html"
    write_report(
        path,
        REGIME,
        TRIAL,
        RESULT,
        tree_evaluation=judge(tree, TRIAL),
        tree=tree.fit(TRIAL),
        time_unit="months",
        labels={"x": "marker", ("arm", "B"): "drug", ("old", 1): "over 70"},
        tables_and_figures=True,
    )
    return path


def written(tmp_path, learner, trial, **options):
    result = judge(learner, trial, **options)
    write_report(tmp_path / "r.html", clone(learner).fit(trial), trial, result)
    return tmp_path / "r.html", result


def test_the_first_screen_answers_the_four_questions(page):
    effect = treatment_effects(TRIAL, objective=OBJECTIVE, folds=3, random_state=0).average.iloc[0]
    size = "{estimate:.1f} months (95% CI {low:.1f} to {high:.1f})".format(**effect)
    for expected in [
        f"drug against arm A, is {size}",
        "The treatment works differently by marker (p < 0.001 for the RMST and p < 0.001 for the",
        "more benefit from drug over arm A when marker is higher",
        "did better than any one treatment for all",
        "No check raised a doubt",
    ]:
        assert expected in text_of(page, "answers")


def test_the_order_and_no_words_of_a_program(page):
    text = text_of(page)
    order = ["The patients\n", "The average effect", "Whether the effect", "The value of each"]
    order += ["Calibration and", "The rule\n", "assumptions\n", "Methods", "Model diagnostics"]
    assert sorted(order, key=text.index) == order
    prose = text.replace(text_of(page, "repeat"), "")
    assert not re.search(
        r"restricted mean to|always [AB]|less this|overstate|\w=\w|-0(\.0*)?(?![.\d])|\bnan\b",
        prose,
    )


def test_one_comparison_has_one_interval(page):
    interval = "{:.1f} to {:.1f})".format(*RESULT.gain_interval)
    assert interval in text_of(page, "answers")
    assert f"{interval}*" in text_of(page, "table-values")
    verdict = re.search(r"interval (.*)\)\.", RESULT.verdict)[1]
    assert f"({verdict})*" in str(RESULT)


def test_the_baseline_table(page):
    text = text_of(page, "table-baseline")
    on_a = FRAME[FRAME["arm"] == "A"]
    north = on_a["site"] == "north"
    old = on_a["old"] == 1
    assert re.search(rf"north \| [^|]+\| {north.sum()} \({north.mean():.0%}\)", text)
    assert re.search(rf"old is over 70 \| [^|]+\| {old.sum()} \({old.mean():.0%}\)", text)
    middle, lower, upper = on_a["x"].quantile([0.5, 0.25, 0.75])
    shown = re.search(r"marker \| [^|]+\| (\S+) \((\S+) to (\S+)\)", text).groups()
    assert_allclose(list(map(float, shown)), [middle, lower, upper], atol=0.005)


def test_every_table_and_figure_has_its_file(page):
    markup = page.read_text()
    for kind, suffix in [("table", "csv"), ("figure", "svg")]:
        files = {path.name for path in (page.parent / f"{kind}s").iterdir()}
        assert files == {f"{name}.{suffix}" for name in re.findall(rf'id="{kind}-(\w+)"', markup)}
    values = pd.read_csv(page.parent / "tables" / "values.csv")
    assert_allclose(values["value"], RESULT.table["value"], rtol=1e-13)


def test_a_tree_is_shown_only_with_earned_splits_and_its_value(page, tmp_path):
    assert re.search(r"In words, marker ≤ [-.\d]+: arm A; marker > [-.\d]+: drug", text_of(page))
    assert "The tree | " in text_of(page, "table-tree_values")
    noise = one_stage(FRAME, ["z", "site"])
    path, _ = written(tmp_path, PolicyTree(objective=OBJECTIVE, random_state=0), noise)
    assert "has not earned its splits" in text_of(path)
    assert "figure-tree" not in path.read_text()


@pytest.mark.filterwarnings("ignore::bjq_py.exceptions.DataWarning")
@pytest.mark.parametrize("n_stages", [1, 2])
@pytest.mark.slow
def test_the_code_repeats_the_run(tmp_path, n_stages):
    trial = World(2).trial(300, 0)
    options = {"reference": 1, "min_gain": [None, {1: 0.5}]}
    if n_stages == 1:
        gaps = FRAME.assign(x=FRAME["x"].mask(FRAME.index % 9 == 0), ward=FRAME.index % 40)
        trial = one_stage(gaps, COVARIATES, cluster="ward", tailor_on=["x"], censored_value=0)
        options = {"propensity": "logistic", "repeats": 2, "trim": 0.2, "confidence": 0.9}
    learner = QLearner("linear", objective=OBJECTIVE, min_gain=options.get("min_gain"))
    path, result = written(tmp_path, learner, trial, **options)
    code = "from bjq_py" + text_of(path, "repeat").partition("from bjq_py")[2]
    exec(code, names := {"frame": trial.frame})
    pd.testing.assert_frame_equal(names["result"].table, result.table)
    for effects in effects_beside(result):
        again = names["effects" if n_stages == 1 else f"effects_stage{effects.stage}"]
        pd.testing.assert_frame_equal(again.average, effects.average)
        pd.testing.assert_frame_equal(again.by_risk(), effects.by_risk())
        assert again.p_value == effects.p_value
    expected = ["net of a cost of 0.5 for", "dynamic treatment regime", "sample proportions"]
    if n_stages == 1:
        expected = ["penalised logistic", "3-fold cross-fitting, averaged over 2", "40 clusters"]
        expected += ["imputed once", "could use x", "below 0.2", "90% level"]
        assert "Balance" in text_of(path, "balance")
    assert [each for each in expected if each not in text_of(path, "methods")] == []


def test_the_methods_claim_nothing_that_was_not_done(page):
    text = text_of(page, "methods")
    assert not re.search(
        "imputed|cluster|confounding|logistic|weights[^.]*Cox|splits? \\[|taken from the data", text
    )
    cited = list(dict.fromkeys(map(int, re.findall(r"\[(\d+)\]", text))))
    assert cited == list(range(1, page.read_text().partition("References")[2].count("<li>") + 1))


@pytest.mark.parametrize(
    ("objective", "factor", "unit"),
    [(SurvivalAt(8), 100, " percentage points"), (GeometricMean(12), 1, "")],
)
def test_probabilities_and_ratios(tmp_path, objective, factor, unit):
    path, result = written(tmp_path, QLearner("cox", objective=objective), TRIAL)
    shown = re.search(rf"against arm A, is (\S+){unit} \(95% CI", text_of(path, "answers"))[1]
    a, b = result.table.loc[["always A", "always B"], "value"]
    assert float(shown) == pytest.approx(factor * (b - a) if unit else b / a, abs=0.051)


def test_a_regime_is_validated_on_other_patients(tmp_path):
    frame = one_stage_frame(300, 1)
    cohort = one_stage(frame.assign(old=1 * (frame["z"] > 0)), COVARIATES)
    write_report(path := tmp_path / "r.html", REGIME, cohort, judge(REGIME, cohort))
    assert "External validation" in text_of(path)
    assert "learned beforehand from 400 patients" in text_of(path, "methods")
    assert "without each fold" not in text_of(path)
    for regime, trial, result, message in [
        (REGIME, cohort, judge("A", cohort, objective=OBJECTIVE), "gives other arms"),
        (REGIME, cohort, judge(LEARNER, cohort), "fitted on this trial"),
        (REGIME, cohort, RESULT, "evaluate on this trial"),
        (QLearner("cox", objective=OBJECTIVE).fit(TRIAL), TRIAL, RESULT, "evaluation is of"),
        (QLearner(objective=RestrictedMean(10)).fit(TRIAL), TRIAL, RESULT, "cannot hold a result"),
    ]:
        with pytest.raises(ValueError, match=message):
            write_report(path, regime, trial, result)


def test_a_label_of_nothing_is_refused(tmp_path):
    for labels, message in [
        ({"sight": ""}, "Did you mean 'site'"),
        ({("arm", "C"): ""}, "no value 'C'"),
    ]:
        with pytest.raises(ValueError, match=message):
            write_report(tmp_path / "r.html", REGIME, TRIAL, RESULT, labels=labels)


def test_rounding_hides_no_sign_and_makes_none():
    scale = Scale("", 0.95, places=1)
    assert scale.cell(-0.01, -2, 2) == "0.0 (\u22122.0 to 2.0)"
    assert scale.cell(1, 0.004, 2) == "1.000 (0.004 to 2.000)"
    assert scale.cell(1, 0.99, 1.01) == "1.00 (0.99 to 1.01)"
    assert scale.cell(np.nan, 0, 1) == "too few patients"
    assert [count_and_share(n, 1000)[-5:] for n in (0, 1, 999)] == [" (0%)", "(<1%)", ">99%)"]


def test_supplied_scores_are_not_called_a_randomization(tmp_path):
    path, _ = written(tmp_path, LEARNER, one_stage(FRAME.assign(p=0.5), ["x"]), propensity="p")
    assert "confounder that was not measured" in text_of(path, "answers")
    assert "Treatment was randomized" not in text_of(path)


def test_with_no_covariates_nothing_is_said_to_be_tested(tmp_path):
    path, _ = written(tmp_path, LEARNER, one_stage(FRAME, []))
    assert not re.search("calibration|RATE|Heterogeneity", text_of(path, "methods"))
