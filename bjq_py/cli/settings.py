"""The objective, the learner and the evaluation's arguments that a plan describes."""

import math
from typing import Any

import bjq_py
from bjq_py.checks.settings import check_choice
from bjq_py.checks.warning import located
from bjq_py.cli.codes import arm_in, by_arm, code_in
from bjq_py.cli.plan import OBJECTIVES, Plan, build
from bjq_py.learners.base import Learner
from bjq_py.learners.registry import built_in_learners
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.trial import Trial


def make_objective(
    plan: Plan, trial: Trial, of_regime: Objective | None = None
) -> Objective | None:
    """Build the objective, or give None for the default. A regime's fills in what is left open."""
    given = dict(plan["objective"])
    if of_regime is not None:
        given = _filled_in(given, of_regime)
    if given in ({}, {"name": "RestrictedMean"}):
        return None
    with located("objective"):
        name = given.pop("name", "RestrictedMean")
        check_choice("name", name, list(OBJECTIVES.values()))
        argument = "time" if name in ("SurvivalAt", "Incidence") else "horizon"
        for key in given.keys() & {"time", "horizon"}:
            given[argument] = given.pop(key)
        if "cause" in given:
            given["cause"] = code_in(trial.frame, trial.event, given["cause"])
        if "utilities" in given:
            given["utilities"] = by_arm(trial.frame, trial.stages, given["utilities"])
        return build(getattr(bjq_py, name), given)


def make_learner(plan: Plan, trial: Trial) -> Learner:
    """Build the learner, which is by default ``AutoLearner``."""
    given = _with_arm_labels(plan["learner"], trial)
    with located("learner"):
        name = given.pop("name", "AutoLearner")
        check_choice("name", name, list(built_in_learners()))
        # These two have keys of their own, and analyze hands them on.
        return build(getattr(bjq_py, name), given, objective=None, random_state=None)


def evaluation_settings(plan: Plan, trial: Trial) -> dict[str, Any]:
    """The arguments of ``analyze`` that the table ``[evaluation]`` and its flags give."""
    settings = _with_arm_labels(plan["evaluation"], trial)
    if "reference" in settings:
        settings["reference"] = arm_in(trial.frame, trial.stages, settings["reference"])
    return settings


def _filled_in(given: dict[str, Any], of_regime: Objective) -> dict[str, Any]:
    kept: dict[str, Any] = {"name": type(of_regime).__name__}
    if given.get("name", kept["name"]) == kept["name"]:
        for key in ("cause", "utilities"):
            if hasattr(of_regime, key):
                kept[key] = getattr(of_regime, key)
    if not given.keys() & {"time", "horizon"} and math.isfinite(of_regime.cutoff):
        kept["horizon"] = of_regime.cutoff
    return kept | given


def _with_arm_labels(settings: dict[str, Any], trial: Trial) -> dict[str, Any]:
    keys = settings.keys() & {"propensity", "min_gain"}
    return settings | {key: by_arm(trial.frame, trial.stages, settings[key]) for key in keys}
