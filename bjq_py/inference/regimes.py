"""Learners and regimes from anywhere: all that is asked of them is ``fit`` and ``recommend``."""

import copy
from typing import Any, Protocol, TypeGuard, TypeVar, runtime_checkable

import numpy as np
import pandas as pd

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
    """Whether it was fitted by ``Learner.fit`` and answers by ``Learner.recommend``."""
    as_given = getattr(type(regime), "recommend", None) is Learner.recommend
    return as_given and hasattr(regime, "stages_")


def own_objective(rule: object) -> Objective | None:
    """The objective that a learner was given or has settled on, if any."""
    return getattr(rule, "objective_", None) or getattr(rule, "objective", None)


def for_parts(learner: _Learnable, objective: Objective, seed: int) -> _Learnable:
    """A copy to fit, which has one horizon and one seed on every fold or resample."""
    fresh: Any = (
        seeded_clone(learner, seed) if hasattr(learner, "get_params") else copy.deepcopy(learner)
    )
    if getattr(fresh, "objective", objective) is None:
        fresh.objective = objective
    return fresh


def fitted_copy(learner: _Learnable, trial: Trial) -> _Learnable:
    """Fit a copy of a learner that came from ``for_parts``."""
    (fresh := copy.deepcopy(learner)).fit(trial)
    return fresh


def is_fitted_on(regime: object, trial: Trial) -> bool | None:
    """Whether a regime was learned from just these patients, or None if it does not say."""
    seen = getattr(regime, "seen_", None)
    if seen is None:
        return None
    # Releases up to 0.2.0 took single-precision times as they were stored.
    return seen.fingerprint in (trial.fingerprint(), trial.fingerprint(np.float32))


def is_fitted(learner: object) -> bool:
    """Whether a learner is a regime already."""
    return getattr(learner, "__sklearn_is_fitted__", lambda: has_fitted_attributes(learner))()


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
            "these are among them, the result flatters it. Then pass an unfitted learner."
        )
    elif regime.seen_ is not None:
        with located(k=0):
            seen = regime.seen_.count_among(
                patient_marks(trial, regime.stages_[0].history.variables)
            )
        if seen:
            warn(
                f"About {seen} of these {len(trial)} patients seem to be among those that the "
                "regime was learned from, which flatters it. Pass an unfitted learner, or only new "
                "patients."
            )


def learner_for_folds(
    rule: object, trial: Trial, objective: Objective, seed: int
) -> Learnable | None:
    """What to fit on each fold, or None for a rule that is to be applied as it is."""
    if isinstance(rule, type):
        raise ValueError(f"Pass a learner, not its class: {rule.__name__}().")
    if not hasattr(rule, "fit"):
        return None
    if not isinstance(rule, Learnable):
        raise ValueError(f"{rule!r} recommends nothing. Wrap an outcome model: QLearner(model).")
    if is_fitted(rule):
        if not is_fitted_on(rule, trial):
            warn_if_seen(rule, trial)
            return None
        warn(
            "This regime was learned from these same patients, which would flatter it. "
            "So its learner was fitted again on each fold, and that is what is evaluated."
        )
    return for_parts(rule, objective, seed)


def shared_setting(learner: Learnable | None, name: str, value: Any) -> Any:
    """Whichever of the learner and the evaluation has None for a setting takes the other's."""
    if learner is None or not hasattr(learner, name):
        return value
    if getattr(learner, name) is None:
        setattr(learner, name, value)
    return getattr(learner, name) if value is None else value
