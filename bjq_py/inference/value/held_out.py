"""Every patient's score under every policy, from the folds that never saw them."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.warning import located
from bjq_py.exceptions import DataWarning
from bjq_py.inference.fold_plan import Fold, FoldPlan
from bjq_py.inference.policies import OBSERVED, REGIME, Policy, agreement
from bjq_py.inference.regimes import Learnable, fitted_copy
from bjq_py.inference.scoring.stage_scores import FoldScores, StageScores
from bjq_py.inference.value.policy_predictions import PolicyPredictions
from bjq_py.nuisance.means import fold_dependence
from bjq_py.nuisance.policy_scorer import Choices, PolicyScorer
from bjq_py.trial.trial import Trial


@dataclass(frozen=True)
class HeldOut:
    """``scores`` by repeat, imputation, patient and strategy, and the ``weights`` of outcomes.

    ``advice`` is by repeat and fold. ``same_arms`` is whether the regime gave a fold's patients
    just what a strategy would, by fold and strategy. ``dependence`` is what the folds' covariances
    add to the variance of the regime's mean score. ``rival`` is another learner's result, or why it
    has none.
    """

    plan: FoldPlan
    fixed: dict[str, Policy]
    learner: Learnable | None
    advice: list[list[PolicyPredictions]]
    scores: Floats
    weights: Floats
    same_arms: Bools
    stages: list[StageScores]
    dependence: float
    rival: "HeldOut | ValueError | None" = None

    @property
    def learned(self) -> bool:
        """Whether each fold had a regime of its own, and not one rule that was applied as it is."""
        return self.learner is not None

    @property
    def strategies(self) -> list[str]:
        """The names of the columns."""
        return [REGIME, *self.fixed, OBSERVED]

    @property
    def chances(self) -> list[Floats]:
        """By stage, patient and arm."""
        return [stage.chances for stage in self.stages]

    @property
    def smallest_chances(self) -> Floats:
        """By stage: that of an arm, and that of complete follow-up."""
        return np.array([stage.smallest_chances for stage in self.stages])

    def advised(self, k: int) -> Ints:
        """The arms at stage k in the first repeat, from regimes that never saw them."""
        rows = self.plan.training.trial.timelines[k].rows
        by_fold = np.array([advice.policy[k] for advice in self.advice[0]])
        return by_fold[self.plan.fold_of[0, rows], np.arange(len(rows))]

    @cached_property
    def recommended(self) -> pd.DataFrame:
        """Those arms' labels, by patient and stage."""
        trial = self.plan.training.trial
        columns = {
            k + 1: pd.Series(pd.Index(timeline.arms)[self.advised(k)], timeline.rows)
            for k, timeline in enumerate(trial.timelines)
        }
        return pd.DataFrame(columns).reindex(range(len(trial))).set_axis(trial.index)


@dataclass(frozen=True)
class _FoldResult:
    """The arrays are for the held-out patients, who are their first axis."""

    advice: PolicyPredictions
    scores: Floats
    weights: Floats
    same_arms: list[bool]
    stages: list[FoldScores]
    stakes: list[Floats]


def score_held_out(
    plan: FoldPlan,
    regime: Learnable | PolicyPredictions,
    fixed: dict[str, Policy],
    rival: Learnable | None = None,
) -> HeldOut:
    """Score a rule or the regimes that a learner makes, the fixed policies, and the arms given."""
    results = plan.run(partial(_score_fold, regime, rival, list(fixed.values())))
    held_out = _gather(plan, regime, fixed, [[own for own, _ in folds] for folds in results])
    if rival is None:
        return held_out
    theirs = [[other for _, other in folds] for folds in results]
    errors = [each for folds in theirs for each in folds if isinstance(each, ValueError)]
    return replace(held_out, rival=errors[0] if errors else _gather(plan, rival, fixed, theirs))


def _gather(
    plan: FoldPlan,
    regime: Learnable | PolicyPredictions,
    fixed: dict[str, Policy],
    results: list[list[_FoldResult]],
) -> HeldOut:
    learner = None if isinstance(regime, PolicyPredictions) else regime
    stages = range(len(plan.training.trial.stages))
    advice = [[fold.advice for fold in folds] for folds in results]
    dependence = 0.0
    if learner is not None:
        stakes = [
            plan.gather([[f.stakes[k] for f in folds] for folds in results], k) for k in stages
        ]
        by_repeat = zip(advice, zip(*stakes, strict=True), strict=True)
        dependence = float(np.mean([_dependence(plan, *each) for each in by_repeat]))
    by_stage = [[[fold.stages[k] for fold in folds] for folds in results] for k in stages]
    return HeldOut(
        plan, fixed, learner, advice,
        plan.gather([[fold.scores for fold in folds] for folds in results]).swapaxes(1, 2),
        plan.gather([[fold.weights for fold in folds] for folds in results]).mean(axis=0),
        np.array([fold.same_arms for folds in results for fold in folds]),
        [StageScores.of(plan, k, each) for k, each in enumerate(by_stage)], dependence,
    )  # fmt: skip


def _score_fold(
    regime: Learnable | PolicyPredictions,
    rival: Learnable | None,
    fixed: list[Policy],
    plan: FoldPlan,
    fold: Fold,
) -> tuple[_FoldResult, Any]:
    advice = regime if isinstance(regime, PolicyPredictions) else _learn(regime, plan, fold)
    try:
        with located(f"Without fold {fold.number + 1}", ignore=(DataWarning,)):
            other: Any = rival and _learn(rival, plan, fold)
    except ValueError as error:
        other = error
    scorers = [PolicyScorer(stages) for stages in plan.fit(fold)]
    score = partial(_score, fixed, scorers, plan.training.trial)
    return score(advice), score(other) if isinstance(other, PolicyPredictions) else other


def _learn(learner: Learnable, plan: FoldPlan, fold: Fold) -> PolicyPredictions:
    trial = plan.training.trial
    fitted = fitted_copy(learner, fold.training_trial(trial))
    return PolicyPredictions.of(fitted, trial, plan.training.objective)


def _score(
    fixed: list[Policy], scorers: list[PolicyScorer], trial: Trial, regime: PolicyPredictions
) -> _FoldResult:
    policy = regime.policy
    policies: list[Choices] = [policy, *fixed, [None] * len(policy)]
    held_out = [stage.held_out for stage in scorers[0].stages]
    scores = [[each.value(own).score[held_out[0]] for own in policies] for each in scorers]
    weights = [scorers[0].value(own).weight[held_out[0]] for own in policies]
    same = [bool(agreement(trial, own, policy)[held_out[0]].all()) for own in [policy, *fixed]]
    stakes = scorers[0].stakes(policy, [timeline.rows for timeline in trial.timelines])
    return _FoldResult(
        regime, np.transpose(scores, (2, 0, 1)), np.transpose(weights), [*same, False],
        [FoldScores.of(scorers, policy, k, scorers[0]) for k in range(len(policy))],
        [own[rows] for own, rows in zip(stakes, held_out, strict=True)],
    )  # fmt: skip


def _dependence(
    plan: FoldPlan, advice: list[PolicyPredictions], stakes: tuple[Floats, ...]
) -> float:
    trial = plan.training.trial
    swings = np.zeros((len(advice), len(trial)))
    for k, (timeline, own) in enumerate(zip(trial.timelines, stakes, strict=True)):
        swings[:, timeline.rows] += own[np.arange(len(own)), [each.policy[k] for each in advice]]
    return fold_dependence(swings, trial.sample)
