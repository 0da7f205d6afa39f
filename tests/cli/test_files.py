import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pyreadstat
import pytest

from bjq_py import QLearner, RestrictedMean, save_regime

from helpers.pages import text_of
from helpers.samples import one_stage, one_stage_frame

FRAME = one_stage_frame()
USUAL = [
    "--time=time",
    "--event=event",
    "--treatment=arm",
    "--covariates=x",
    "--model=linear",
    "--folds=2",
]


@pytest.mark.parametrize("out", ["trial.csv/results", "/proc/results", "blocked"])
def test_out_is_tried_before_any_work(bjq, out):
    Path("blocked/report.html").mkdir(parents=True)
    printed = bjq("analyze", "trial.csv", *USUAL, "--out", out, status=2)
    assert printed.startswith("bjq: Cannot write")


@pytest.mark.skipif(not hasattr(os, "O_TMPFILE"), reason="Only Linux has files with no name")
def test_a_killed_run_leaves_no_draft(tmp_path):
    code = (
        "import os; from bjq_py.io.atomic import write_file;"
        "os.fsync = lambda _: os.kill(os.getpid(), 9); write_file('a', b'1')"
    )
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path).returncode == -signal.SIGKILL
    assert list(tmp_path.iterdir()) == []


def test_labels_come_from_the_file(bjq):
    frame = FRAME.assign(arm=1 + (FRAME["arm"] == "B"), event=2 - FRAME["event"])
    pyreadstat.write_sav(
        frame,
        "trial.sav",
        column_labels={"x": "Marker", "time": "Survival (months)"},
        variable_value_labels={"arm": {1: "placebo", 2: "drug"}, "event": {1: "dead", 2: "alive"}},
    )
    flags = "--censored-value alive --reference drug --horizon 12 --json --out out"
    found = json.loads(bjq("analyze", "trial.sav", *USUAL, *flags.split()))
    assert (found["arms"], found["n_events"]) == ([1, 2], FRAME["event"].sum())
    text = text_of("out/report.html")
    assert "(RMST) to 12 months" in text
    assert "from placebo over drug when Marker is lower" in text


def test_follow_up_may_be_a_duration(bjq, r):
    expected = json.loads(bjq("analyze", "trial.csv", *USUAL, "--horizon=12", "--json"))
    weeks = "time = as.difftime(time, units = 'weeks')"
    table = f"transform(read.csv('{Path.cwd()}/trial.csv'), {weeks})"
    r(f"saveRDS({table}, '{Path.cwd()}/t.rds')")
    FRAME.assign(time=pd.to_timedelta(7 * FRAME["time"], "D")).to_parquet("t.parquet")
    for file in (["t.rds"], ["t.parquet", "--time-unit=weeks"]):
        found = json.loads(bjq("analyze", *file, *USUAL, "--horizon=12", "--json"))
        assert (found["value"], found["time_unit"]) == (pytest.approx(expected["value"]), "weeks")


def test_types_are_settled_in_the_rows_that_are_left(bjq):
    def analyze(*flags, status=0):
        return bjq("analyze", "trial.csv", *USUAL, "--json", *flags, status=status)

    rest = FRAME.index >= 9
    first = FRAME.index < 9
    FRAME.assign(x=FRAME["x"].mask(first)).to_csv("trial.csv", index=False)
    with_gaps = json.loads(analyze())["value"]
    FRAME[rest].to_csv("trial.csv", index=False)
    without = json.loads(analyze())["value"]
    FRAME.assign(x=FRAME["x"].where(rest, "ND"), kept=rest).to_csv("trial.csv", index=False)
    assert "has 'ND' in 9 rows" in analyze(status=2)
    assert json.loads(analyze("--missing=x == ND"))["value"] == pytest.approx(with_gaps)
    for condition in ("x != ND", "kept == TRUE"):
        assert json.loads(analyze("--where", condition))["value"] == pytest.approx(without)


def test_a_code_for_unknown_is_no_number_in_silence(bjq):
    frame = FRAME.assign(x=FRAME["x"].mask(FRAME.index < 9, 999))
    pyreadstat.write_sav(frame, "t.sav", variable_value_labels={"x": {999: "Unknown"}})
    found = json.loads(bjq("analyze", "t.sav", *USUAL, "--json"))
    assert 'Give --missing "x == 999"' in found["warnings"][0]
    found = json.loads(bjq("analyze", "t.sav", *USUAL, "--json", "--missing=x == 999"))
    assert ["imputed" in each for each in found["warnings"]] == [True]


def test_a_regime_is_not_applied_to_numbers_that_mean_something_else(bjq):
    def write(name, seed, arms=("placebo", "drug"), sexes=("male", "female")):
        frame = one_stage_frame(seed=seed)
        start = pd.Timestamp("2020-01-01").as_unit("ns")
        frame = frame.assign(arm=1 + (frame["arm"] == "B"), sex=1 + frame.index % 2, start=start)
        frame["end"] = start + pd.to_timedelta(frame["time"] * 365.25 / 12, "D")
        labels = {"arm": dict(enumerate(arms, 1)), "sex": dict(enumerate(sexes, 1))}
        pyreadstat.write_sav(frame, name, variable_value_labels=labels)

    def validate(*flags, status=0):
        return bjq("evaluate", "out/regime.bjq", "v.sav", "--event=event", *flags, status=status)

    write("t.sav", 0)
    bjq("analyze", "t.sav", *USUAL, "--covariates=sex", "--time-unit=months", "--out=out")
    write("v.sav", 1, arms=("Placebo", "new drug"))
    by_dates = json.loads(validate("--start-date=start", "--end-date=end", "--json"))
    assert by_dates["time_unit"] == "months"
    assert by_dates["value"] == pytest.approx(
        json.loads(validate("--time=time", "--json"))["value"], 1e-4
    )
    assert "in months, and these are in days" in validate(
        "--time=time", "--time-unit=days", status=2
    )
    write("v.sav", 1, arms=("drug", "placebo"))
    assert "has the code 1 for 'drug'" in validate("--time=time", status=2)
    write("v.sav", 1, sexes=("female", "male"))
    assert "'sex' has the code 1 for 'female'" in validate("--time=time", status=2)
    assert "'sex' has the code 1" in bjq("recommend", "out/regime.bjq", "v.sav", status=2)


def test_a_regime_knows_its_cause_and_doubts_an_early_horizon(bjq):
    for name, seed, scale in [("t.csv", 0, 1), ("v.csv", 1, 1), ("days.csv", 1, 30)]:
        frame = one_stage_frame(900, seed)
        words = (frame["event"] * (1 + frame.index % 2)).map({0: "alive", 1: "cancer", 2: "other"})
        frame.assign(event=words, time=frame["time"] * scale).to_csv(name, index=False)
    columns = ["--time=time", "--event=event", "--censored-value=alive", "--folds=2"]
    rule = ["--treatment=arm", "--covariates=x", "--learner=ContrastLearner", "--horizon=12"]
    bjq("analyze", "t.csv", *columns, *rule, "--cause=cancer", "--out=out")
    found = json.loads(bjq("evaluate", "out/regime.bjq", "v.csv", *columns, "--json"))
    assert (found["objective"], found["warnings"]) == ("incidence of cause 'cancer' by 12", [])
    save_regime(QLearner("linear", objective=RestrictedMean(12)).fit(one_stage(FRAME)), "r.bjq")
    found = json.loads(bjq("evaluate", "r.bjq", "days.csv", *columns, "--json"))
    assert "in the same unit" in found["warnings"][0]


def test_a_second_row_of_headings_is_named_unless_it_is_left_out(bjq):
    expected = json.loads(bjq("analyze", "trial.csv", *USUAL, "--json"))["value"]
    labels = pd.DataFrame(
        [["Marker", "Other", "Site", "Arm", "Months", "Died?"]], columns=list(FRAME)
    )
    pd.concat([labels, FRAME]).to_csv("trial.csv", index=False)
    for flags in ([], ["--where=x > 0"], ["--categorical=x"]):
        assert "Line 2 holds further" in bjq("analyze", "trial.csv", *USUAL, *flags, status=2)
    found = json.loads(bjq("analyze", "trial.csv", *USUAL, "--json", "--where=arm != Arm"))
    assert found["value"] == pytest.approx(expected)


def test_the_remedy_for_a_far_code_works(bjq):
    FRAME.assign(x=FRAME["x"].mask(FRAME.index < 9, -99)).to_csv("trial.csv", index=False)
    (warning,) = json.loads(bjq("analyze", "trial.csv", *USUAL, "--json"))["warnings"]
    assert warning.endswith('Give --missing "x == -99".')
    (warning,) = json.loads(bjq("analyze", "trial.csv", *USUAL, "--json", "--missing=x == -99"))[
        "warnings"
    ]
    assert "imputed" in warning
