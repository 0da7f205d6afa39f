"""What a program can rely on: names, arguments, attributes, columns, flags, keys and files.

Run as a script on a release, it prints that release's record for tests/release.
"""

import importlib
import inspect
import io
import json
import re
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from itertools import takewhile
from pathlib import Path

import pandas as pd

import bjq_py
from bjq_py.cli import main
from bjq_py.cli.parser import make_parser

from helpers.samples import one_stage, one_stage_frame

MODULES = ["", ".report", ".datasets", ".compat", ".rbridge", ".exceptions"]
OBJECTIVE = bjq_py.RestrictedMean(12)
REMISSION = Path(__file__).parents[2] / "data" / "remission.csv"
COMMON = ["--time", "months", "--event", "died", "--horizon", "24", "--folds", "2", "--json"]
RUNS = {
    "cohort": "--treatment induction --covariates age,wbc --model linear --propensity logistic "
    "--trim 0.1 --where age>20 --id patient",
    "stages": "--config STAGES --learner PolicyTree",
}
TWO_STAGES = """
[[stages]]
treatment = "induction"
covariates = ["age", "wbc"]
[[stages]]
treatment = "maintenance"
covariates = ["marker"]
start = "response_month"
"""


def arguments(function):
    """Each argument's name, kind and default."""
    return [
        [name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for name, each in inspect.signature(function).parameters.items()
        if name != "self"
    ]


def documented_attributes(kind):
    section = (inspect.getdoc(kind) or "").partition("Attributes\n----------\n")[2]
    entries = takewhile(bool, section.splitlines())
    return sorted(
        n for line in entries if line[0] != " " for n in re.findall(r"\w+", line.split(":")[0])
    )


def members(kind):
    """The public methods and properties that this library defines for a class."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("bjq_py")]
    names = sorted({name for base in ours for name in vars(base) if name[0] != "_"})
    names = [name for name in names if not name.endswith("_request")]  # scikit-learn adds these.
    found = {name: getattr(kind, name) for name in names}
    return {
        name: arguments(each) if inspect.isroutine(each) and callable(each) else None
        for name, each in found.items()
    }


def describe(thing):
    if inspect.ismodule(thing):
        return {}
    if not inspect.isclass(thing):
        return {"arguments": arguments(thing)}
    if issubclass(thing, BaseException):
        return {"bases": [base.__name__ for base in thing.__mro__]}
    made_by_users = "Parameters\n" in inspect.getdoc(thing)
    return {
        "arguments": arguments(thing) if made_by_users else [],
        "attributes": documented_attributes(thing),
        "members": members(thing),
    }


def names(results):
    modules = [importlib.import_module(f"bjq_py{suffix}") for suffix in MODULES]
    found = {f"{m.__name__}.{n}": describe(getattr(m, n)) for m in modules for n in m.__all__}
    return found | {f"bjq_py.{kind.__name__}": describe(kind) for kind in results}


def flags():
    """By command: each flag's or operand's number of values and default."""
    commands = make_parser()._subparsers._group_actions[0].choices
    return {
        command: {
            flag: [action.nargs, action.default, action.required]
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        }
        for command, parser in commands.items()
    }


def results():
    """One of each kind of result, by the name of its class."""
    trial = one_stage(one_stage_frame())
    learner = bjq_py.QLearner("linear", objective=OBJECTIVE)
    made = [
        bjq_py.evaluate(learner, trial, folds=2, random_state=0),
        bjq_py.treatment_effects(trial, objective=OBJECTIVE, folds=2, random_state=0),
        bjq_py.bootstrap(learner, trial, n_resamples=2, random_state=0),
        bjq_py.QLearner("linear").fit(trial).summary(),
        bjq_py.reproduce("linear-figure4"),
        bjq_py.analyze(trial, learner, folds=2, simple_rule=False),
        bjq_py.compare_arms(trial, objective=OBJECTIVE),
        bjq_py.compare_strategies(
            trial, {"A": "A", "B": "B"}, objective=OBJECTIVE, folds=2, random_state=0
        ),
    ]
    return {type(each).__name__: each for each in made}


def columns(results):
    """By table of results, the names of its index and of its columns. A dict gives its keys."""
    trial = one_stage(one_stage_frame())
    evaluation = results["Evaluation"]
    effects = results["Effects"]
    resampled = results["Bootstrap"]
    arms = results["ArmComparison"]
    strategies = results["StrategyComparison"]
    tree = bjq_py.PolicyTree("auto", objective=OBJECTIVE, random_state=0).fit(trial)
    tables = {
        "Trial.flow": trial.flow(),
        "PolicyTree.leaves_": tree.leaves_,
        "RegimeSummary.table": results["RegimeSummary"].table,
        "Evaluation.calibration": evaluation.calibration.table,
        "Evaluation.ranking": evaluation.ranking.table,
        "Evaluation.survival_curves": evaluation.survival_curves([6]).table,
        "Effects.by": effects.by("x"),
        "Effects.by_risk": effects.by_risk(),
        "Effects.projection": effects.projection(),
        "Effects.over_time": effects.over_time([6]),
        "ArmComparison.by": arms.by("x"),
        "StrategyComparison.contrast": strategies.contrast("B", "A").to_dict(),
        "StrategyComparison.weighted_curves": strategies.weighted_curves([6]),
        "Learner.contrast": results["Analysis"].regime.contrast(trial, "B", "A"),
        "Bootstrap.contrast": resampled.contrast("B", "A"),
        "threshold_analysis": bjq_py.threshold_analysis(
            one_stage(trial.frame, []), OBJECTIVE, grid=2, n_resamples=2, random_state=0
        ),
    }
    for result in (evaluation, effects, resampled, arms, strategies):
        for name in documented_attributes(type(result)):
            if isinstance(value := getattr(result, name), pd.DataFrame | dict):
                tables[f"{type(result).__name__}.{name}"] = value
    return {name: _labels(table) for name, table in tables.items()}


def _labels(table):
    if isinstance(table, dict):
        return list(table)
    return [str(name) for name in [*table.index.names, *table.columns] if name is not None]


def toml_keys(folder):
    """The keys that a TOML file accepts, of those that are named like a flag or an argument."""
    candidates = {flag.lstrip("-").replace("-", "_") for flag in flags()["analyze"]}
    candidates |= set(inspect.signature(bjq_py.evaluate).parameters)
    candidates |= {"stages", "evaluation", "labels", "design", "strategies"}
    config = Path(folder, "one_key.toml")
    found = {"file": [], "evaluation": [], "design": []}
    for table in found:
        prefix = "" if table == "file" else f"{table}."
        for key in sorted(candidates):
            config.write_text(f"{prefix}{key} = 1")
            _, refusal = _run(["analyze", "none.csv", "--config", str(config)])
            if "is not known" not in refusal:
                found[table].append(key)
    return found


def outputs(folder):
    """By run of ``bjq analyze``: the paths of its JSON keys, and its files with their columns."""
    found = {}
    for name, flags in RUNS.items():
        out = Path(folder, name)
        (config := Path(folder, "stages.toml")).write_text(TWO_STAGES)
        flags = flags.replace("STAGES", str(config)).split()
        printed, _ = _run(["analyze", str(REMISSION), *flags, *COMMON, "--out", str(out)])
        found[f"{name}: JSON"] = sorted(set(_key_paths(json.loads(printed))))
        for file in sorted(out.rglob("*.*")):
            if not file.name.startswith("."):
                found[f"{name}: {file.relative_to(out).as_posix()}"] = _named_columns(file)
    return found


def _named_columns(file):
    """The columns of a CSV file, but for those that are headed by the data's labels and counts."""
    header = pd.read_csv(file, nrows=0) if file.suffix == ".csv" else []
    return [name for name in header if name.isidentifier()]


def _run(arguments):
    with redirect_stdout(io.StringIO()) as out, redirect_stderr(io.StringIO()) as err:
        main(arguments)
    return out.getvalue(), err.getvalue()


def _key_paths(value, path=""):
    if isinstance(value, dict):
        for key, inner in value.items():
            yield path + key
            yield from _key_paths(inner, f"{path}{key}.")
    elif isinstance(value, list):
        for inner in value:
            yield from _key_paths(inner, path)


def record():
    """The whole surface of the installed version."""
    made = results()
    with tempfile.TemporaryDirectory() as folder:
        return {
            "names": names(map(type, made.values())),
            "flags": flags(),
            "columns": columns(made),
            "toml": toml_keys(folder),
            "outputs": outputs(folder),
        }


if __name__ == "__main__":
    parts = [
        f'"{part}": {{\n'
        + ",\n".join(f'"{k}": {json.dumps(v)}' for k, v in entries.items())
        + "\n}"
        for part, entries in record().items()
    ]
    print("{\n" + ",\n".join(parts) + "\n}")
