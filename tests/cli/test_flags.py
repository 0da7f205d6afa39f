"""One decision needs no TOML file, and every hint can be followed where it is given."""

import ast
import json
import re
import shlex
from pathlib import Path

import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

import bjq_py
from bjq_py import (
    ContrastLearner,
    Incidence,
    PolicyTree,
    QLearner,
    QualityAdjusted,
    RestrictedMean,
    SurvivalAt,
    datasets,
    evaluate,
    load_regime,
    save_regime,
)

from helpers import surface
from helpers.pages import text_of
from helpers.samples import one_stage, one_stage_frame

FRAME = one_stage_frame()
DATA = Path(__file__).parents[2] / "data"
CAUSE = FRAME["event"] * (1 + FRAME.index % 2)
ARMS = "--treatment arm --covariates x,z,site --horizon 12 --folds 2"
USUAL = f"trial.csv --time time --event event {ARMS}"


@pytest.fixture
def analyze(bjq):
    def run(flags, status=0):
        printed = bjq("analyze", *shlex.split(flags), "--json", status=status)
        return printed if status else json.loads(printed)

    return run


def assert_same(found, learner, trial, **options):
    expected = evaluate(
        learner.set_params(random_state=0), trial, folds=2, random_state=0, **options
    )
    assert_allclose([row["value"] for row in found["table"]], expected.table["value"], rtol=1e-9)
    assert found["verdict"] == expected.verdict


@pytest.mark.parametrize(
    ("flags", "learner", "options"),
    [
        ("--objective survival --model cox", QLearner("cox", objective=SurvivalAt(12)), {}),
        (
            "--objective RestrictedMean --learner PolicyTree --set max_depth=1 --repeats 2",
            PolicyTree(1, objective=RestrictedMean(12)),
            {"repeats": 2},
        ),
        (
            "--utilities A=1,B=0.8 --model linear --propensity A=0.5,B=0.5 --min-gain B=0.5",
            QLearner("linear", objective=QualityAdjusted(12, {"A": 1, "B": 0.8})),
            {"propensity": {"A": 0.5, "B": 0.5}, "min_gain": {"B": 0.5}},
        ),
    ],
)
def test_flags_are_the_librarys_arguments(analyze, flags, learner, options):
    assert_same(analyze(f"{USUAL} {flags}"), learner, one_stage(FRAME), **options)


@pytest.mark.slow
def test_reference_modifiers_and_tailoring(analyze):
    found = analyze(f"{USUAL} --model linear --reference B --modifiers x --tailor-on x --out out")
    (effects,) = found["effects"]
    assert [(row["arm"], row["reference"]) for row in effects["average"]] == [("A", "B")]
    assert [row["covariate"] for row in effects["modifiers"]] == ["x"]
    regime = load_regime("out/regime.bjq")
    assert list(regime.recommend(pd.DataFrame({"x": [-1.5, 1.5]}))) == ["A", "B"]
    command = shlex.split(text_of("out/report.html", "repeat").partition("bjq analyze")[2])
    assert analyze(shlex.join(command)) == found
    assert Path("repeated/report.html").read_bytes() == Path("out/report.html").read_bytes()


@pytest.mark.parametrize(
    ("status", "flags", "codes", "cause"),
    [
        (CAUSE, "--causes 1,2 --cause 2", {"causes": [1, 2]}, 2),
        (CAUSE, "--cause 2", {"causes": [1, 2]}, 2),
        (
            CAUSE.map({0: "alive", 1: "dead, cancer", 2: "other"}),
            "--censored-value alive --objective incidence --cause 'dead, cancer'",
            {"censored_value": "alive", "causes": ["dead, cancer", "other"]},
            "dead, cancer",
        ),
    ],
)
def test_competing_causes(analyze, status, flags, codes, cause):
    (frame := FRAME.assign(event=status)).to_csv("trial.csv", index=False)
    found = analyze(f"{USUAL} {flags} --learner ContrastLearner")
    assert_same(found, ContrastLearner(objective=Incidence(12, cause)), one_stage(frame, **codes))


@pytest.mark.parametrize(
    ("changed", "flags"),
    [
        ({"event": CAUSE}, ""),
        ({"event": CAUSE}, "--event-value 2"),
        ({"event": CAUSE.map({0: "alive", 1: "dead - cancer", 2: "a stroke"})}, ""),
        (
            {"event": CAUSE.map({0: "alive", 1: "dead, cancer", 2: "a stroke"})},
            "--event-value 'a stroke'",
        ),
        ({"event": FRAME["event"].map({0: "living", 1: "dead"})}, ""),
        ({"arm": FRAME["arm"].mask(FRAME.index < 9)}, ""),
        ({}, "--trim 0.1"),
        ({"event": CAUSE}, "--cause 2"),
    ],
)
def test_following_a_hint_works(analyze, changed, flags):
    FRAME.assign(**changed).to_csv("trial.csv", index=False)
    command = f"{USUAL} {flags} --model linear"
    hints = re.findall(
        r"""--[a-z-]+ (?:'[^']*'|"[^"]*"|[^\s.]+)(?: --[a-z-]+ '[^']*')*""",
        analyze(command, status=2),
    )
    assert hints
    for hint in hints:
        again = command.replace(" --model linear", "") if "--learner" in hint else command
        assert analyze(f"{again} {hint}")["n_events"] in (
            CAUSE.gt(0).sum(),
            CAUSE.eq(2).sum(),
            CAUSE[9:].gt(0).sum(),
        )


def source_of_an_analysis():
    folders = ("checks", "trial", "nuisance", "learners", "inference", "io", "analysis", "cli")
    for folder in folders:
        for file in (Path(bjq_py.__file__).parent / folder).rglob("*.py"):
            yield ast.parse(file.read_text())


def calls_of(name, tree):
    return [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == name
    ]


def texts_for_the_command_line(tree):
    """The strings of a module, but for docstrings and those that are worded for Python alone."""
    skipped = [
        node.value
        for node in ast.walk(tree)
        if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)
    ]
    skipped += [call.args[0] for call in calls_of("either", tree) if call.args]
    skipped = {id(part) for node in skipped for part in ast.walk(node)}
    for node in ast.walk(tree):
        if isinstance(node, ast.JoinedStr):
            skipped |= {id(part) for part in node.values}
        if isinstance(node, ast.Constant | ast.JoinedStr) and id(node) not in skipped:
            pieces = getattr(node, "values", [node])
            text = "".join(str(p.value) if isinstance(p, ast.Constant) else "{}" for p in pieces)
            if text.count(" ") > 1:
                yield text


def test_no_message_names_a_flag_that_is_not_there():
    flags = {flag for of_command in surface.flags().values() for flag in of_command}
    named = set()
    for tree in source_of_an_analysis():
        for text in texts_for_the_command_line(tree):
            named |= set(re.findall(r"--[a-z][a-z-]+", text))
        for call in calls_of("setting", tree):
            if isinstance(call.args[0], ast.Constant):
                named.add("--" + call.args[0].value.replace("_", "-"))
    assert len(named) > 30
    assert named <= flags


def test_no_remedy_on_the_command_line_is_a_python_argument():
    """What only Python can reach is listed here."""
    of_python = re.compile(
        r"Trial|stages=|treatment=|start=|m=\{|arms=|=None|cv=|groups=|Design|an argument of"
        r"|measure=|treatment_effects with|background=|confidence="
    )
    texts = [text for tree in source_of_an_analysis() for text in texts_for_the_command_line(tree)]
    with_arguments = [text for text in texts if re.search(r"(?<!--set )\b[a-z_]+=", text)]
    assert len(texts) > 300
    assert [text for text in with_arguments if not of_python.search(text)] == []


def adam_files():
    """An ADSL with five screen failures, and an ADTTE of two endpoints."""
    ids = [f"01-{n:03}" for n in range(len(FRAME) + 5)]
    adsl = FRAME[["arm", "x"]].set_axis(["TRT01PN", "AGE"], axis=1).reindex(range(len(ids)))
    adsl = adsl.assign(USUBJID=ids, ITTFL=["N"] * 10 + ["Y"] * (len(ids) - 10))
    adsl["TRT01P"] = adsl.pop("TRT01PN").map({"A": "Placebo", "B": "Drug X"}).fillna("")
    start = pd.Timestamp("2020-01-01") + pd.to_timedelta(FRAME.index, "D")
    days = (FRAME["time"] * 30).round() + 1
    one = pd.DataFrame(
        {"USUBJID": ids[:-5], "AVAL": days, "AVALU": "DAYS", "CNSR": 2 - 2 * FRAME["event"]}
    ).assign(STARTDT=start.date, ADT=(start + pd.to_timedelta(days, "D")).dt.date)
    adtte = pd.concat([one.assign(PARAMCD="PFS", AVAL=1), one.assign(PARAMCD="OS")])
    pyreadstat.write_xport(adtte, "adtte.xpt", file_format_version=5, table_name="ADTTE")
    pyreadstat.write_xport(adsl[::-1], "adsl.xpt", column_labels={"AGE": "Age at screening"})
    kept = FRAME.assign(time=days, arm=adsl["TRT01P"])[10:]
    return one_stage(kept.rename(columns={"x": "AGE"}), ["AGE"])


ADAM = (
    "adtte.xpt --join adsl.xpt --id USUBJID --where 'PARAMCD == OS' --where 'ITTFL == Y' "
    "--censored CNSR --treatment TRT01P --covariates AGE --model linear --folds 2 --horizon 360"
)


@pytest.mark.parametrize("time", ["--time AVAL --out out", "--start-date STARTDT --end-date ADT"])
def test_an_adtte_with_its_adsl(analyze, time):
    trial = adam_files()
    found = analyze(f"{ADAM} {time}")
    assert_same(found, QLearner("linear", objective=RestrictedMean(360.0)), trial)
    assert (found["n_rows"], [row["n"] for row in found["left_out"]]) == (480, [240, 10])
    assert (found["n_patients"], found["time_unit"]) == (230, "days")
    if "--out" in time:
        text = text_of("out/report.html")
        assert "“PARAMCD == OS” is false | 240" in text
        assert "245 patients, of whom 15" in text
        assert "when Age at screening is" in text
        assert pd.read_csv("out/recommendations.csv")["USUBJID"][0] == "01-010"


def test_files_that_do_not_fit_together(analyze):
    FRAME.assign(id=FRAME.index)[["id", "time", "event", "arm"]].to_csv("trial.csv", index=False)
    patients = FRAME.assign(id=FRAME.index)
    command = f"{USUAL} --id id --join p.csv --model linear"
    for table, message in [
        (pd.concat([patients, patients[:1]]), "p.csv: Column 'id' repeats"),
        (patients.assign(id=patients["id"].map("{:04}".format)), "No patient is in both"),
        (patients.assign(arm="A"), "'arm' differs between the files"),
        (patients.rename(columns={"site": "sites"}), "Did you mean 'sites'"),
    ]:
        table.to_csv("p.csv", index=False)
        assert message in analyze(command, status=2)
    patients[7:].to_csv("p.csv", index=False)
    found = analyze(command)
    assert found["left_out"] == [{"reason": "the patient is not in p.csv", "n": 7}]
    assert "p.csv lacks the patient of 7 rows" in found["warnings"][0]


def test_calgb_8923_as_it_is_published(analyze, trial_files):
    config = DATA / "calgb8923.toml"
    found = analyze(f"{trial_files}/calgb8923.rda --config {config} --model linear --folds 2")
    with pytest.warns(bjq_py.exceptions.ImputationWarning):
        assert_same(found, QLearner("linear"), datasets.calgb8923_trial())


def test_a_saved_regime_is_validated_on_another_cohort(bjq):
    regime = QLearner("linear", objective=RestrictedMean(12)).fit(one_stage(FRAME))
    save_regime(regime, "r.bjq")
    cohort = one_stage_frame(300, 1)
    cohort.rename(columns={"arm": "given"}).to_csv("cohort.csv", index=False)
    command = shlex.split("evaluate r.bjq cohort.csv --time time --event event --json")
    command += ["--treatment", "given"]
    found = json.loads(bjq(*command, "--out", "out"))
    expected = evaluate(regime, one_stage(cohort), random_state=0)
    assert_allclose([found["value"], found["gain"]], [expected.value, expected.gain])
    assert "External validation" in text_of("out/report.html")
    assert list(pd.read_csv("out/recommendations.csv")["recommended"]) == list(
        regime.recommend(cohort)
    )
    assert json.loads(bjq(*command, "--horizon", 8))["objective"] == "restricted mean to 8"
    assert "same patients" in bjq(
        *["evaluate", "r.bjq", "trial.csv", "--time", "time", "--event", "event"], status=2
    )


def test_a_regime_of_two_stages_finds_its_own_columns(bjq):
    learned, cohort = (datasets.simulate_remission_trial(400, random_state=s).trial for s in (0, 1))
    save_regime(regime := QLearner("linear", objective=RestrictedMean(24)).fit(learned), "r.bjq")
    cohort.frame.to_csv("cohort.csv", index=False)
    command = shlex.split("evaluate r.bjq cohort.csv --time months --event died --json")
    found = json.loads(bjq(*command))
    assert found["value"] == pytest.approx(evaluate(regime, cohort, random_state=0).value)
