import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from numpy.testing import assert_allclose

from bjq_py import QLearner, RestrictedMean, Trial, datasets, evaluate, load_regime
from bjq_py.cli import main

from helpers.samples import one_stage, one_stage_frame

DATA = Path(__file__).parents[2] / "data"
FRAME = one_stage_frame()
COLUMNS = ["--time", "time", "--treatment", "arm", "--covariates", "x,z,site", "--horizon", "12"]
USUAL = [*COLUMNS, "--event", "event"]


@pytest.fixture(scope="module")
def actg175():
    frame = datasets.load_actg175()[["days", "cens", "arms", "age", "wtkg", "cd40", "symptom"]]
    trial = Trial(frame, "days", "cens", "arms", frame.columns[3:])
    learner = QLearner("linear", objective=RestrictedMean(1000), random_state=0)
    return frame, evaluate(learner, trial, random_state=0)


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "tsv": lambda frame, path: frame.to_csv(path, sep="\t", index=False),
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": pd.DataFrame.to_parquet,
    "xpt": pyreadstat.write_xport,
    "dta": pd.DataFrame.to_stata,
    "sav": pyreadstat.write_sav,
    "sas7bdat": "suppressWarnings(haven::write_sas(table, {!r}))",
    "rds": "saveRDS(table, {!r})",
    "rda": "save(table, file = {!r})",
}


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.slow
def test_actg175_in_every_format_gives_the_librarys_analysis(
    suffix, bjq, actg175, tmp_path, request
):
    frame, expected = actg175
    path = str(tmp_path / f"actg.{suffix}")
    if isinstance(write := WRITERS[suffix], str):
        request.getfixturevalue("needs_r")("haven" if "haven" in write else "base")
        frame.to_csv(source := str(tmp_path / "source.csv"), index=False)
        request.getfixturevalue("r")(
            f"local({{table <- read.csv({source!r}); {write.format(path)}; 1}})"
        )
    else:
        write(frame, path)
    options = "--time days --event cens --treatment arms --covariates age,wtkg,cd40,symptom"
    found = json.loads(
        bjq("analyze", path, *options.split(), "--horizon=1000", "--model=linear", "--json")
    )
    assert (found["n_patients"], found["n_events"], found["arms"]) == (2139, 521, [0, 1, 2, 3])
    assert_allclose([row["value"] for row in found["table"]], expected.table["value"], rtol=1e-12)
    assert (found["value"], found["verdict"]) == (pytest.approx(expected.value), expected.verdict)


@pytest.mark.slow
def test_runs_repeat_exactly_and_recommend_gives_the_same_file(bjq):
    printed = [bjq("analyze", "trial.csv", *USUAL, "--model", "tree", "--out", out) for out in "ab"]
    assert printed[0] == printed[1]
    assert "Personalising beats" in printed[0]
    for name in ("report.html", "recommendations.csv", "regime.bjq"):
        assert Path("a", name).read_bytes() == Path("b", name).read_bytes()
    text = bjq("recommend", "a/regime.bjq", "trial.csv")
    assert text == Path("a/recommendations.csv").read_text()
    assert_allclose(
        pd.read_csv(io.StringIO(text))[["q_A", "q_B"]], load_regime("a/regime.bjq").q_values(FRAME)
    )


def test_labels_and_ids_stay_as_typed_and_never_become_formulas(bjq):
    ids = ["=1+1", *(f"{i:03}" for i in range(1, 240))]
    frame = FRAME.assign(id=ids, arm=FRAME["arm"].map({"A": "01", "B": "@B"}))
    frame.assign(site=FRAME["site"].replace("west", "7")).to_csv("trial.csv", index=False)
    found = json.loads(bjq("analyze", "trial.csv", *USUAL, "--id", "id", "--out", "out", "--json"))
    table = pd.read_csv("out/recommendations.csv", dtype=str)
    assert found["arms"] == ["01", "@B"]
    assert (list(table["id"][:2]), set(table["recommended"])) == (["'=1+1", "001"], {"01", "'@B"})
    Path("new.csv").write_text("X;Z;Site\n-2,5;0;7\n")
    assert bjq("recommend", "out/regime.bjq", "new.csv").splitlines()[1].startswith("1,01,")


def test_every_coding_of_the_event(bjq):
    expected = bjq("analyze", "trial.csv", *USUAL, "--model=linear", "--json")
    codings = {"CNSR": 1 - FRAME["event"], "why": (1 - FRAME["event"]) * (1 + FRAME.index % 3)}
    FRAME.assign(**codings, status=FRAME["event"].map({0: "alive", 1: "dead"})).to_csv("trial.csv")
    for coding in (
        "--censored why",
        "--event cnsr --event-value 0",
        "--event status --event-value dead",
    ):
        assert (
            bjq("analyze", "trial.csv", *COLUMNS, *coding.split(), "--model=linear", "--json")
            == expected
        )
    assert "--censored" in bjq("analyze", "trial.csv", *COLUMNS, "--event", "CNSR", status=2)
    assert "pass --event-value dead" in bjq(
        "analyze", "trial.csv", *COLUMNS, "--event", "status", status=2
    )


@pytest.mark.parametrize(
    ("tables", "expected", "in_report"),
    [
        (
            '[objective]\nname = "Incidence"\ntime = 12\n[learner]\nname = "ContrastLearner"\n'
            'propensity = ["logistic", "logistic"]',
            "Give",
            "cumulative incidence of cause 1 by 12 months",
        ),
        (
            '[objective]\nname = "QualityAdjusted"\nhorizon = 24\n'
            "utilities = [{intensive = 0.5, standard = 1},"
            '{chemotherapy = 1, targeted = 1}]\n[learner]\nname = "WeightedQLearner"\n'
            '[evaluation]\npropensity = "logistic"\nfolds = 2',
            "quality-adjusted time to 24",
            "0.5 for intensive at decision 1",
        ),
    ],
)
@pytest.mark.slow
def test_two_stages_with_other_learners_and_objectives(bjq, tables, expected, in_report):
    Path("plan.toml").write_text(
        (DATA / "remission.toml").read_text().split("[objective]")[0] + tables
    )
    assert expected in bjq(
        "analyze", DATA / "remission.csv", "--config", "plan.toml", "--out", "out"
    )
    assert in_report in Path("out/report.html").read_text()
    assert "stage2_recommended" in bjq("recommend", "out/regime.bjq", DATA / "remission.csv")
    Path("new.csv").write_text("age,wbc\n60,10\n")
    assert "stage2" not in bjq("recommend", "out/regime.bjq", "new.csv")
    assert "no column 'marker'" in bjq(
        "recommend", "out/regime.bjq", "new.csv", "--stage=2", status=2
    )


@pytest.mark.slow
def test_a_failed_run_leaves_earlier_results_whole(bjq, monkeypatch):
    bjq("analyze", "trial.csv", *USUAL, "--model=linear", "--out", "out")
    before = {path: path.read_bytes() for path in Path("out").rglob("*.*")}
    synced = iter(range(5))

    def fill_the_disk(_):
        if next(synced, None) is None:
            raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", fill_the_disk)
    assert "No space" in bjq(
        "analyze", "trial.csv", *USUAL, "--model=cox", "--out", "out", status=2
    )
    assert {path: path.read_bytes() for path in Path("out").rglob("*.*")} == before


@pytest.mark.parametrize(
    ("extra", "config", "message"),
    [
        ("--covariates x,sight", "", "no column 'sight'. Did you mean 'site'"),
        ("--model trees", "", "Did you mean 'tree'"),
        ("--horizon 99", "", "largest horizon"),
        ("--censored event", "", "either --event or --censored"),
        ("--treatment z --covariates x", "", "limit is 100 arms"),
        ("--id site --covariates x", "", "'site' repeats"),
        ("--out trial.csv", "", "must name a folder"),
        ("--seed -1", "", "at least 0"),
        ("", "covariate = []", "Did you mean 'covariates'"),
        ("--event=", "", "no column ''"),
        ("", "stages = 2", "stages must be a list"),
        ("", "time = ", "plan.toml: Invalid value"),
        ("", "[learner]\nname = 'QLearner'\npoled = true", "Did you mean 'pooled'"),
        ("", "[objective]\nname = 'QualityAdjusted'", "needs 'utilities'"),
    ],
)
def test_mistakes_get_a_message_and_status_2(bjq, extra, config, message):
    Path("plan.toml").write_text(config)
    replaced = {word.partition("=")[0] for word in extra.split()}
    usual = zip(USUAL[::2], USUAL[1::2], strict=True)
    kept = [f"{flag}={value}" for flag, value in usual if flag not in replaced]
    assert message in bjq(
        "analyze", "trial.csv", *kept, "--config=plan.toml", *extra.split(), status=2
    )


def test_absent_and_swapped_files(bjq):
    assert "There is no file absent.csv" in bjq("analyze", "absent.csv", *USUAL, status=2)
    assert "not a whole saved regime" in bjq("recommend", "trial.csv", "trial.csv", status=2)


def test_help_imports_nothing_heavy():
    code = "import sys, bjq_py.cli; bjq_py.cli.make_parser(); print('numpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\n"


@pytest.mark.parametrize("by_file", [False, True])
def test_who_is_who_and_the_weights_by_flags_or_by_file(bjq, by_file):
    frame = FRAME.assign(ward=FRAME.index % 40, copies=1 + FRAME.index % 3)
    frame.to_csv("trial.csv", index=False)
    who = {"cluster": "ward", "weight": "copies"}
    how = {"propensity": "logistic", "censoring": "cox"}
    options = [f"--{key}={value}" for key, value in (who | how).items()]
    if by_file:
        lines = [f"{key} = {value!r}" for key, value in (who | how).items()]
        Path("plan.toml").write_text("\n".join([*lines[:2], "[evaluation]", *lines[2:]]))
        options = ["--config", "plan.toml"]
    found = json.loads(bjq("analyze", "trial.csv", *USUAL, *options, "--model=linear", "--json"))
    learner = QLearner("linear", objective=RestrictedMean(12), random_state=0)
    expected = evaluate(learner, one_stage(frame, **who), random_state=0, **how)
    assert_allclose([found["value"], found["std_error"]], [expected.value, expected.std_error])


@pytest.mark.slow
def test_observational_data_with_tailoring_and_a_cost(tmp_path, capsys):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(-1, 1, (500, 2)), columns=["age", "frailty"])
    frame["arm"] = 1 * (rng.random(500) < np.where(frame["frailty"] > 0.5, 0.97, 0.5))
    frame["time"] = 10 - frame["frailty"] + 4 * frame["arm"] * frame["age"] + rng.random(500)
    frame.assign(event=1).to_csv(tmp_path / "cohort.csv", index=False)
    (tmp_path / "plan.toml").write_text(
        'time = "time"\nevent = "event"\n[evaluation]\nfolds = 2\nmin_gain = {1 = 2}\n'
        '[[stages]]\ntreatment = "arm"\ncovariates = ["age", "frailty"]\ntailor_on = ["age"]\n'
    )
    options = f"--propensity auto --censoring auto --trim 0.15 --horizon 15 --out {tmp_path} --json"
    command = f"analyze {tmp_path / 'cohort.csv'} --config {tmp_path / 'plan.toml'} {options}"
    assert main(command.split()) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["n_trimmed"] == pytest.approx(125, abs=25)
    # A quarter of the patients gain 3 on average, and pay 2.
    assert result["gain"] == pytest.approx(0.25, abs=0.08)
    assert "Trimming left out" in (tmp_path / "report.html").read_text()
    assert any("marks them as trimmed" in each for each in result["warnings"])
    marked = pd.read_csv(tmp_path / "recommendations.csv")["trimmed"] == 1
    assert marked.sum() == result["n_trimmed"]
    assert (marked == (frame["frailty"] > 0.5)).mean() > 0.9
    regime = load_regime(tmp_path / "regime.bjq")
    assert list(regime.recommend(pd.DataFrame({"age": [0.3, 0.7]}))) == [0, 1]
