"""A program written against a release keeps working. The records here are never rewritten."""

import hashlib
import json
from pathlib import Path

import pandas as pd
import pytest

import bjq_py
from bjq_py import RestrictedMean
from bjq_py.cli import main

from helpers import saved, surface
from helpers.samples import one_stage, one_stage_frame

HERE = Path(__file__).parent
VERSIONS = ["0.1.0", "0.2.0", "0.3.0"]
RELEASES = {version: json.loads((HERE / f"{version}.json").read_text()) for version in VERSIONS}
LATEST = RELEASES[VERSIONS[-1]]
TRIAL, OBJECTIVE = one_stage(one_stage_frame()), RestrictedMean(12)


@pytest.fixture(scope="module")
def results():
    return surface.results()


@pytest.fixture(scope="module")
def names(results):
    return surface.names(map(type, results.values()))


def in_each_release(part):
    return [(release, name) for release, record in RELEASES.items() for name in record[part]]


def missing(then, now):
    """What each entry of a record had, and has no more."""
    lost = {name: sorted(set(own) - set(now.get(name, []))) for name, own in then.items()}
    return {name: own for name, own in lost.items() if own or name not in now}


def assert_calls_still_work(then, now):
    positional = [each for each in then if each[1].startswith("POSITIONAL")]
    assert now[: len(positional)] == positional
    assert all(each in now for each in then)
    added = [each for each in now if each not in then]
    assert all(default is not None for *_, default in added)


@pytest.mark.parametrize(("release", "name"), in_each_release("names"))
def test_names_arguments_and_members(release, name, names):
    then = RELEASES[release]["names"][name]
    now = names[name]
    assert_calls_still_work(then.get("arguments", []), now.get("arguments", []))
    assert set(then.get("bases", [])) <= set(now.get("bases", []))
    assert set(then.get("attributes", [])) <= set(now.get("attributes", []))
    for member, arguments in then.get("members", {}).items():
        assert_calls_still_work(arguments or [], now["members"][member] or [])


def test_documented_attributes_exist(results):
    X, y = TRIAL.frame[["x", "z"]], TRIAL.frame[["time", "event"]]
    learners = (
        "AutoLearner PolicyTree QLearner ContrastLearner OutcomeWeightedLearner WeightedQLearner"
    )
    models = [bjq_py.BuckleyJames, bjq_py.Cox, bjq_py.SurvivalForest]
    things = [
        TRIAL,
        *results.values(),
        *(getattr(bjq_py, name)(random_state=0).fit(TRIAL) for name in learners.split()),
        *(model().fit(X, y) for model in models),
    ]
    for thing in things:
        promised = LATEST["names"][f"bjq_py.{type(thing).__name__}"]["attributes"]
        assert [name for name in promised if not hasattr(thing, name)] == []


def assert_nothing_is_lost(part, now):
    """The first release's record has only names and flags."""
    for version in VERSIONS[1:]:
        assert missing(RELEASES[version][part], now) == {}, version


def test_columns(results):
    assert_nothing_is_lost("columns", surface.columns(results))


def test_toml_keys(tmp_path):
    assert_nothing_is_lost("toml", surface.toml_keys(tmp_path))


def test_json_keys_and_files(tmp_path):
    assert_nothing_is_lost("outputs", surface.outputs(tmp_path))


def test_columns_and_keys_of_the_first_release(results):
    evaluation = results["Evaluation"]
    resampled = results["Bootstrap"]
    summary = results["RegimeSummary"]
    ends = ["std_error", "low", "high"]
    thresholds = bjq_py.threshold_analysis(
        one_stage(TRIAL.frame, []), OBJECTIVE, grid=2, n_resamples=2, random_state=0
    )
    differences = ["difference", *(f"difference_{end}" for end in ends)]
    for found, promised in [
        (evaluation.table, ["value", *ends, *differences, "effective_n"]),
        (evaluation.table.index, ["regime", "always A", "always B", "observed"]),
        (evaluation.smallest_chances, ["treatment", "follow_up"]),
        (
            evaluation.settings,
            ["folds", "propensity", "censoring", "outcome_model", "random_state"],
        ),
        (resampled.coefficients, ["estimate", *ends]),
        (resampled.stability, ["recommended", "agree"]),
        (summary.table, ["patients", "events", "mean_q", "recommended"]),
        (thresholds, ["arm", "other_arm", "weight", "other_weight", "contrast", *ends]),
        (thresholds, ["favours", "indifferent_at"]),
        (thresholds.attrs, ["objective", "confidence", "m", "n_resamples", "n_failed"]),
        (TRIAL.flow(), ["patients", "events", "censored", "next_stage", "left_at_next_decision"]),
    ]:
        assert set(promised) <= set(found)


@pytest.mark.parametrize(("release", "command"), in_each_release("flags"))
def test_flags(release, command):
    then = RELEASES[release]["flags"][command]
    now = surface.flags()[command]
    assert {flag: now.get(flag) for flag in then} == then
    assert not any(required for flag, (*_, required) in now.items() if flag not in then)


READING = """
id = "patient"
time = "months"
categorical = ["old"]
seed = 3
encoding = "utf-8"
delimiter = ","
decimal = "."
"""
ONE_STAGE = 'treatment = "induction"\ncovariates = ["age", "old"]\n'
CONFIGS = [
    f'{READING}{ONE_STAGE}censored = "alive"\n[learner]\nname = "PolicyTree"\nmax_depth = 1',
    f"""{READING}{ONE_STAGE}event = "died"\ncauses = [1]
    objective = {{name = "Incidence", time = 12, cause = 1}}
    learner = {{name = "ContrastLearner", penalty = "l2", propensity = "logistic"}}""",
    f"""time = "months"\n{ONE_STAGE}event = "died"\nsheet = "trial"\nlearner.model = "linear" """,
    f"""{READING}event = "died"\nevent_value = 1
    learner = {{name = "WeightedQLearner", censoring = "pooled"}}
    [[stages]]
    treatment = "induction"
    covariates = ["age", "old"]
    [[stages]]
    treatment = "maintenance"
    start = "response_month"
    arms_depend_on = ["old"]
    [objective]
    name = "QualityAdjusted"
    horizon = 24
    utilities = [{{intensive = 0.7, standard = 1}}, {{chemotherapy = 0.8, targeted = 1}}]
    [evaluation]
    folds = 2
    propensity = [{{intensive = 0.5, standard = 0.5}}, "logistic"]
    censoring = "kaplan-meier"
    outcome_model = "linear"
    confidence = 0.9""",
]
JSON_KEYS = """n_patients n_events arms arms_by_stage objective value std_error interval confidence
best_fixed gain gain_interval beats_best_fixed verdict table"""


@pytest.mark.parametrize("config", CONFIGS, ids=["censored", "causes", "sheet", "stages"])
def test_toml_and_json_keys(config, tmp_path, capsys):
    frame = pd.read_csv(HERE.parents[1] / "data" / "remission.csv")
    frame = frame.assign(alive=1 - frame["died"], old=1 * (frame["age"] > 60))
    if "sheet" in config:
        frame.to_excel(file := tmp_path / "trial.xlsx", sheet_name="trial", index=False)
    else:
        frame.to_csv(file := tmp_path / "trial.csv", index=False)
    (tmp_path / "plan.toml").write_text(config)
    assert main(["analyze", str(file), "--config", str(tmp_path / "plan.toml"), "--json"]) == 0
    printed = json.loads(capsys.readouterr().out)
    assert set(JSON_KEYS.split()) <= set(printed)
    assert {"strategy", "value", "difference", "effective_n"} <= set(printed["table"][0])


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_files_of_a_released_format_are_untouched(version):
    for line in (HERE / f"format{version}.sha256").read_text().splitlines():
        checksum, name = line.split()
        assert hashlib.sha256((saved.FOLDERS[version] / name).read_bytes()).hexdigest() == checksum
