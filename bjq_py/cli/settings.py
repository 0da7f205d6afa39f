"""The objective, the learner and the evaluation's arguments that a plan describes."""

import math
from typing import Any

import bjq_py
from bjq_py.checks.settings import check_choice
from bjq_py.checks.warning import located
from bjq_py.cli.cohort import code_in
from bjq_py.cli.plan import OBJECTIVES, Plan, build
from bjq_py.learners.base import Learner
from bjq_py.learners.registry import built_in_learners
from bjq_py.trial.follow_up.support import settle_objective
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.trial import Trial

# A learner goes by the evaluation's weights and costs, unless it is given its own.
SHARED = {"propensity", "censoring", "min_propensity", "min_gain"}


def make_objective(plan: Plan, trial: Trial, own: Objective | None = None) -> Objective:
    """What the plan leaves open is as in a regime's ``own`` objective, or else the default."""
    given = dict(plan["objective"]) if own is None else _filled_in(plan["objective"], own)
    if given in ({}, {"name": "RestrictedMean"}):
        return settle_objective(None, trial)
    with located("objective"):
        check_choice("name", name := given.pop("name", "RestrictedMean"), list(OBJECTIVES.values()))
        for key in given.keys() & {"time", "horizon"}:
            given["time" if name in ("SurvivalAt", "Incidence") else "horizon"] = given.pop(key)
        if "cause" in given:
            given["cause"] = code_in(trial.frame, trial.event, given["cause"])
        if "utilities" in given:
            given["utilities"] = _by_arm(given["utilities"], trial)
        return build(getattr(bjq_py, name), given)


def _filled_in(given: dict[str, Any], own: Objective) -> dict[str, Any]:
    kept: dict[str, Any] = {"name": type(own).__name__}
    if given.get("name", kept["name"]) == kept["name"]:
        kept |= {key: getattr(own, key) for key in ("cause", "utilities") if hasattr(own, key)}
    if not given.keys() & {"time", "horizon"} and math.isfinite(own.cutoff):
        kept["horizon"] = own.cutoff
    return kept | given


def evaluation_settings(plan: Plan, trial: Trial) -> dict[str, Any]:
    """The arguments of ``evaluate``."""
    settings = _with_arms(plan["evaluation"], trial)
    if "reference" in settings:
        settings["reference"] = _arm(settings["reference"], trial)
    return settings | {"random_state": plan["seed"]}


def make_learner(plan: Plan, trial: Trial, objective: Objective) -> Learner:
    """By default ``AutoLearner``."""
    given, evaluation = _with_arms(plan["learner"], trial), evaluation_settings(plan, trial)
    with located("learner"):
        check_choice("name", name := given.pop("name", "AutoLearner"), list(built_in_learners()))
        made = build(getattr(bjq_py, name), given, objective=objective, random_state=plan["seed"])
    shared = (evaluation.keys() & made.get_params().keys() & SHARED) - given.keys()
    return made.set_params(**{key: evaluation[key] for key in shared})


def _with_arms(options: dict[str, Any], trial: Trial) -> dict[str, Any]:
    by_arm = options.keys() & {"propensity", "min_gain"}
    return options | {key: _by_arm(options[key], trial) for key in by_arm}


def _arm(text: Any, trial: Trial) -> Any:
    frame = trial.frame
    for stage, timeline in zip(trial.stages, trial.timelines, strict=True):
        if (arm := code_in(frame, stage.treatment, text)) in timeline.arms:
            return arm
    return text


def _by_arm(given: Any, trial: Trial) -> Any:
    """Turn the keys of a table, or of each table in a list, into arm labels."""
    if isinstance(given, list | tuple):
        return [_by_arm(each, trial) for each in given]
    return {_arm(key, trial): v for key, v in given.items()} if isinstance(given, dict) else given
