"""Refuse results that were made apart, unless they are of one rule on one trial."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from bjq_py.checks.phrases import show
from bjq_py.checks.warning import located
from bjq_py.exceptions import DataWarning
from bjq_py.inference.policies import read_policy
from bjq_py.inference.regimes import Regime, is_fitted, is_fitted_on, other_columns
from bjq_py.inference.value.result import Evaluation
from bjq_py.learners.base import Learner
from bjq_py.learners.policy_tree.learner import PolicyTree
from bjq_py.trial.design import Design, first_stated
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.trial import Trial

_NOT_OF_THIS_TRIAL = "evaluation must be the result of evaluate on this trial."


def check_pair(regime: Any, evaluation: object, trial: Trial) -> Evaluation:
    """Require an evaluation on this trial, of the regime's learner or of the regime as it is."""
    is_unfitted = isinstance(regime, Learner) and not is_fitted(regime)
    if is_unfitted or not isinstance(regime, Regime):
        raise ValueError("The regime must be a fitted learner.")
    if not isinstance(evaluation, Evaluation):
        raise ValueError(_NOT_OF_THIS_TRIAL)
    _require_same_trial(evaluation, trial)
    if "strategies" in evaluation.settings:
        raise ValueError(
            "The report sets the regime against every fixed strategy, so its evaluation cannot "
            "have rivals of its own."
        )

    held_out = evaluation.held_out
    training = held_out.cross_fit.training
    if held_out.learner is None:
        with located(ignore=(DataWarning,)):
            policy = read_policy(regime, training.trial)
        if not all(map(np.array_equal, policy, held_out.predictions[0][0].policy)):
            raise ValueError("evaluation is of a rule that gives other arms than this regime.")
        return evaluation

    if is_fitted_on(regime, trial) is False:
        raise ValueError(
            "evaluation is of a learner, so the regime must be that learner fitted on this trial. "
            "To validate a regime from elsewhere, pass evaluate(regime, trial)."
        )
    require_same_objective(getattr(regime, "objective_", None), evaluation.objective)
    _require_same_learner(regime, held_out.learner, held_out.cross_fit.whole_trial)
    return evaluation


def check_tree(tree: object, of_tree: object, of_regime: Evaluation, trial: Trial) -> None:
    """Require a fitted tree, judged on the same patients and by the same design as the regime."""
    if not (isinstance(tree, PolicyTree) and is_fitted(tree)):
        raise ValueError(f"tree must be a fitted PolicyTree, not {tree!r}.")
    if of_tree is None and not tree.has_splits:
        return
    of_tree = check_pair(tree, of_tree, trial)
    require_same_objective(of_tree.objective, of_regime.objective)
    if not of_regime.is_comparable(of_tree):
        raise ValueError(
            "The two evaluations need the same min_gain, and the same patients after trim."
        )
    trees, regimes = (
        _flattened(vars(evaluation.held_out.cross_fit.training.design))
        for evaluation in (of_tree, of_regime)
    )
    if difference := _first_difference(trees, regimes, "tree_evaluation", "evaluation"):
        raise ValueError(f"{difference} State it once, in the trial's Design.")


def require_same_objective(of_regime: Objective | None, of_results: Objective) -> None:
    """Refuse a regime that was learned for another objective than the results are in."""
    if of_regime is not None and of_regime != of_results:
        raise ValueError(
            f"The regime is for the {of_regime}, so its report cannot hold a result for the "
            f"{of_results}. Give both the same objective."
        )


def _require_same_trial(evaluation: Evaluation, trial: Trial) -> None:
    judged = evaluation.held_out.cross_fit.whole_trial
    if judged.fingerprint() != trial.fingerprint() or not judged.index.equals(trial.index):
        raise ValueError(_NOT_OF_THIS_TRIAL)
    difference = _first_difference(
        trial.description(), judged.description(), "The trial", "the evaluation's"
    )
    if difference:
        raise ValueError(f"{_NOT_OF_THIS_TRIAL} {difference}")


def _require_same_learner(regime: Any, judged: Any, trial: Trial) -> None:
    if type(regime) is not type(judged):
        raise ValueError(f"evaluation is of {judged!r}, and the regime is {regime!r}.")
    ours = _settings_of(regime, trial)
    theirs = _settings_of(judged, trial)
    if hasattr(regime, "trial_description_"):
        ours |= regime.trial_description_
        theirs |= trial.description()
    difference = _first_difference(ours, theirs, "The regime", "the learner that was judged")
    if difference := difference or other_columns(regime, trial):
        raise ValueError(
            f"evaluation is of another rule than this regime. {difference} Give both the same, or "
            "let analyze make both."
        )


def _settings_of(learner: Any, trial: Trial) -> dict[str, Any]:
    """What a learner is fitted with on this trial. Its objective is compared apart."""
    settings = learner.get_params(deep=False) if isinstance(learner, BaseEstimator) else {}
    settings.pop("objective", None)
    settings["min_gain"] = getattr(learner, "min_gain", None) or None
    if isinstance(learner, Learner):
        # A regime from a file keeps its design in its arguments.
        design: Design = getattr(learner, "design_", None) or first_stated(
            learner.stated_design, trial.design
        )
        for name, value in vars(design).items():
            # WeightedQLearner's censoring="pooled" is no part of a design, and stays.
            if name not in settings or settings[name] is getattr(learner.stated_design, name):
                settings[name] = value
    return _flattened(settings)


def _flattened(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Settings with each inner estimator spelled out, and without the seeds, which may differ."""
    flat: dict[str, Any] = {}
    for name, value in settings.items():
        if name == "random_state":
            continue
        if isinstance(value, BaseEstimator):
            flat[prefix + name] = type(value).__name__
            flat |= _flattened(value.get_params(deep=False), f"{prefix}{name}__")
        elif isinstance(value, list | tuple):
            flat |= _flattened({f"{name}[{j}]": item for j, item in enumerate(value)}, prefix)
        elif isinstance(value, str | float | int | Mapping | None):
            flat[prefix + name] = value
        else:
            # Copies of other objects need not compare as equal.
            flat[prefix + name] = type(value).__name__
    return flat


def _first_difference(
    ours: Mapping[str, Any], theirs: Mapping[str, Any], our_name: str, their_name: str
) -> str:
    """A sentence on the first setting that differs, or "" if none does."""
    for name in [*ours, *theirs]:
        if ours.get(name) != theirs.get(name):
            return (
                f"{our_name} has {name}={show(ours.get(name))}, and {their_name} has "
                f"{name}={show(theirs.get(name))}."
            )
    return ""
