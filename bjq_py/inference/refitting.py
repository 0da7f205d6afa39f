"""Whether a rule must be learned anew without each fold, and what it shares with its judge."""

from typing import Any

import pandas as pd

from bjq_py.checks.phrases import setting
from bjq_py.checks.warning import located, warn
from bjq_py.inference.policies import read_policy
from bjq_py.inference.regimes import (
    Learnable,
    Regime,
    fitted_copy,
    for_parts,
    is_fitted,
    is_fitted_on,
    other_columns,
    own_objective,
    warn_if_seen,
)
from bjq_py.learners.base import Learner
from bjq_py.learners.interception import intercepting
from bjq_py.trial.design import Design, first_stated
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.objectives.costs import MinGain
from bjq_py.trial.trial import Trial


def unwrapped(rule: Any) -> Any:
    """The regime itself if its ``recommend`` method was passed, and any other rule as it is."""
    owner = getattr(rule, "__self__", None)
    if isinstance(owner, Regime) and getattr(rule, "__name__", "") == "recommend":
        return owner
    return rule


def learner_for_folds(
    rule: Any, trial: Trial, objective: Objective, seed: int, first: int = 0
) -> Learnable | None:
    """What to fit on each fold, or None for a rule that is to be applied as it is.

    The rule decides from the stage ``first`` on.
    """
    if isinstance(rule, type):
        raise ValueError(f"Pass a learner, not its class: {rule.__name__}().")
    if not hasattr(rule, "fit"):
        consulted = _regimes_inside(rule, trial, first)
        leaking = [regime for regime in consulted if _must_refit(regime, trial)]
        fingerprints = {regime.seen_.fingerprint for regime in leaking if regime.seen_}
        return RefittedRule(rule, fingerprints, first, seed) if leaking else None
    if not isinstance(rule, Learnable):
        raise ValueError(f"{rule!r} recommends nothing. Wrap an outcome model: QLearner(model).")
    if is_fitted(rule) and not _must_refit(rule, trial):
        return None
    return for_parts(rule, objective, seed)


def share_design(stated: Design, trial: Trial, learner: Any) -> Design:
    """Return the judge's design by the rule in ``Design``. It may also change ``learner``."""
    learners_own = first_stated(
        getattr(learner, "stated_design", Design()),
        Design(propensity=getattr(learner, "propensity", None)),
    )
    lacks_propensity = first_stated(learners_own, trial.design).propensity is None
    if lacks_propensity and hasattr(learner, "propensity"):
        learner.propensity = stated.propensity
    return first_stated(stated, trial.design, learners_own)


def share_costs(stated: MinGain, rule: object, learner: Any, objective: Objective) -> MinGain:
    """Return the judge's ``min_gain``. It also gives that to a ``learner`` that has none.

    The two share their costs only if they share the units.
    """
    rules_own = getattr(rule, "min_gain", None)
    if rules_own and stated is None and own_objective(rule) not in (objective, None):
        raise ValueError(
            "The regime's "
            + setting("min_gain")
            + f" is in the {own_objective(rule)}. To judge it by the {objective}, pass "
            + setting("min_gain", ...)
            + " in those units, or "
            + setting("min_gain", {})
            + " for no costs."
        )
    if own_objective(rule if learner is None else learner) not in (objective, None):
        return stated
    if rules_own is None and hasattr(learner, "min_gain"):
        learner.min_gain = stated
    return rules_own if stated is None else stated


class RefittedRule:
    """A user's rule in which the regimes that saw the whole trial are learned anew by ``fit``.

    They are known by the ``fingerprints`` of their patients, which holds in any worker process.
    """

    def __init__(self, rule: Any, fingerprints: set[str], first: int, seed: int) -> None:
        self._rule = rule
        self._fingerprints = fingerprints
        self._first = first
        self._seed = seed

    def fit(self, trial: Trial) -> None:
        """Keep the patients. Each regime learns from them when the rule first consults it."""
        self._trial = trial
        self._refitted: list[tuple[Learner, Learner]] = []

    def recommend(self, patients: pd.DataFrame, stage: int = 1) -> Any:
        """Apply the rule, with the new regimes answering for the old."""
        with intercepting(self._substitute):
            if isinstance(self._rule, Regime):
                return self._rule.recommend(patients, stage=stage)
            by_stage = self._rule if isinstance(self._rule, list | tuple) else [self._rule]
            rule = by_stage[stage - 1 - self._first]
            return rule(patients) if callable(rule) else [rule] * len(patients)

    def _substitute(self, regime: Learner) -> Learner:
        if regime.seen_ is None or regime.seen_.fingerprint not in self._fingerprints:
            return regime
        for original, refitted in self._refitted:
            if original is regime:
                return refitted
        refitted = fitted_copy(for_parts(regime, regime.objective_, self._seed), self._trial)
        self._refitted.append((regime, refitted))
        return refitted


def _must_refit(regime: object, trial: Trial) -> bool:
    """Whether a regime was learned from just these patients. Warn if it saw any of them."""
    if not is_fitted_on(regime, trial):
        warn_if_seen(regime, trial)
        return False
    if difference := other_columns(regime, trial):
        raise ValueError(
            "This regime was learned from these same patients, so it must be learned anew on each "
            f"fold. But that would give another rule. {difference} Describe the trial as the "
            "regime's was, and name the covariates that may decide in " + setting("tailor_on") + "."
        )
    warn(
        "This regime was learned from these same patients, which would flatter it. "
        "So its learner was fitted again on each fold, and that is what is evaluated.",
        kind="training patients",
        size=len(trial),
    )
    return True


def _regimes_inside(rule: Any, trial: Trial, first: int) -> list[Learner]:
    """Apply a function, or any other rule, once to find the fitted regimes that it consults."""
    consulted: dict[int, Learner] = {}

    def note(regime: Learner) -> Learner:
        consulted[id(regime)] = regime
        return regime

    # The rule is applied again when it is judged, and gives its warnings then.
    with intercepting(note), located(ignore=(Warning,)):
        read_policy(rule, trial, first)
    return list(consulted.values())
