"""Learners and regimes from anywhere: all that is asked of them is ``fit`` and ``recommend``."""

import copy
from typing import Any, Protocol, TypeGuard, TypeVar, runtime_checkable

import numpy as np
import pandas as pd

from bjq_py.checks.phrases import show
from bjq_py.checks.settings import seeded_clone
from bjq_py.checks.warning import located, warn
from bjq_py.learners.base import Learner, has_fitted_attributes
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.sampling.seen import patient_marks
from bjq_py.trial.trial import Trial


@runtime_checkable
class Regime(Protocol):
    """Anything that recommends arms."""

    def recommend(self, patients: pd.DataFrame, stage: int = 1) -> pd.Series:
        """Give an arm's label for each row."""


@runtime_checkable
class Learnable(Regime, Protocol):
    """Anything that is a regime once it is fitted."""

    def fit(self, trial: Trial) -> Any:
        """Learn from the trial."""


_Learnable = TypeVar("_Learnable", bound=Learnable)


def has_rules(regime: object) -> TypeGuard[Learner]:
    """Whether a regime was fitted by ``Learner.fit`` and answers by ``Learner.recommend``."""
    answers_as_learner = getattr(type(regime), "recommend", None) is Learner.recommend
    return answers_as_learner and hasattr(regime, "stages_")


def own_objective(rule: object) -> Objective | None:
    """The objective that a learner was given or has settled on, if any."""
    return getattr(rule, "objective_", None) or getattr(rule, "objective", None)


def for_parts(learner: _Learnable, objective: Objective, seed: int) -> _Learnable:
    """An unfitted copy of a learner, with one horizon and one seed for every fold or resample."""
    if hasattr(learner, "get_params"):
        fresh = seeded_clone(learner, seed)
    else:
        fresh = copy.deepcopy(learner)
    if getattr(fresh, "objective", objective) is None:
        fresh.objective = objective
    return fresh


def fitted_copy(learner: _Learnable, trial: Trial) -> _Learnable:
    """Fit a copy of a learner that came from ``for_parts``."""
    regime = copy.deepcopy(learner)
    regime.fit(trial)
    return regime


def is_fitted_on(regime: object, trial: Trial) -> bool | None:
    """Whether a regime was learned from just these times and events, or None if it is unknown."""
    seen = getattr(regime, "seen_", None)
    if seen is None:
        return None
    # Releases up to 0.2.0 took single-precision times as they were stored.
    return seen.fingerprint in (trial.fingerprint(), trial.fingerprint(np.float32))


def other_columns(regime: object, trial: Trial) -> str:
    """Say how a regime's treatment or deciding covariates differ from the trial's, if they do."""
    if not has_rules(regime):
        return ""
    if len(regime.stages_) != len(trial.stages):
        return f"The regime has {len(regime.stages_)} stages, and the trial {len(trial.stages)}."
    for k, (fitted, stage) in enumerate(zip(regime.stages_, trial.stages, strict=True)):
        if fitted.summary and fitted.summary.treatment != stage.treatment:
            return (
                f"The regime has treatment={show(fitted.summary.treatment)}, and the trial has "
                f"treatment={show(stage.treatment)}."
            )
        ours = [variable.name for variable in fitted.history.variables]
        theirs = [v.name for v in trial.variables(k) if v.name not in trial.only_adjusting[k]]
        if set(ours) != set(theirs):
            return (
                f"The regime decides by the covariates {ours}, and the trial lets {theirs} decide."
            )
    return ""


def is_fitted(learner: object) -> bool:
    """Whether a learner is a regime already."""
    if hasattr(learner, "__sklearn_is_fitted__"):
        return learner.__sklearn_is_fitted__()
    return has_fitted_attributes(learner)


def check_coding(rule: object, trial: Trial, objective: Objective | None) -> None:
    """Refuse a fitted regime whose codes or times mean something else in this trial."""
    if coding := getattr(rule, "coding_", None):
        reads_times = len(trial.stages) > 1 or objective in (None, own_objective(rule))
        coding.check_trial(trial.coding, reads_times)


def warn_if_seen(regime: object, trial: Trial) -> None:
    """Warn if a regime may have been learned from the patients who are to judge it."""
    if not (isinstance(regime, Learner) and hasattr(regime, "stages_")):
        warn(
            f"This {type(regime).__name__} is fitted, and keeps no record of its patients. If "
            "these are among them, the result flatters it.",
            kind="training patients",
            remedy="Then pass an unfitted learner.",
        )
        return
    if regime.seen_ is None:
        return
    with located(k=0):
        marks = patient_marks(trial, regime.stages_[0].history.variables)
    if n_seen := regime.seen_.count_among(marks):
        warn(
            f"About {n_seen} of these {len(trial)} patients seem to be among those that the "
            "regime was learned from, which flatters it.",
            kind="training patients",
            remedy="Pass an unfitted learner, or only new patients.",
            size=n_seen,
        )
