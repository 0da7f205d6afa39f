"""Cross-fit the scores of one stage under some later treatment, and check their weights."""

from functools import partial

import pandas as pd

from bjq_py.checks.warning import collecting, give
from bjq_py.inference.effects.question import Question
from bjq_py.inference.policies import read_policy
from bjq_py.inference.regimes import Learnable, fitted_copy
from bjq_py.inference.scoring.checks import Checks
from bjq_py.inference.scoring.population import tilt_of
from bjq_py.inference.scoring.stability import warn_of_small_samples
from bjq_py.inference.scoring.stage_scores import FoldScores, StageScores
from bjq_py.nuisance.cross_fit import Fold
from bjq_py.nuisance.few_events import effective_size, warn_of_few_events
from bjq_py.nuisance.policy_scorer import Choices


def score_stage(
    question: Question, *, later: Learnable | Choices, confidence: float
) -> tuple[StageScores, Checks]:
    """Score each arm of a stage. A learner of the ``later`` choices is fitted on each fold.

    The scores rest on the later stages' weights too, so those are checked as well.
    """
    cross_fit = question.cross_fit
    k = question.k
    training = cross_fit.training
    with collecting() as findings:
        results = cross_fit.run(partial(_score_fold, k, later))
    for finding in findings:
        # In another population those patients may hardly count, and the check below knows that.
        if finding.kind != "raised propensity scores" or question.population == "all":
            give(finding)
    stages = {}
    for j in range(k, len(training.trial.stages)):
        by_repeat = [[fold[j] for fold in folds] for folds in results]
        stages[j] = StageScores.of(cross_fit, j, by_repeat)
    checks = Checks.run(training, stages, question.population, question.references)

    stage = stages[k]
    names = pd.Index([f"arm {arm}" for arm in stage.timeline.arms])[stage.offered]
    weights = stage.weights.copy()
    # An arm that is in several contrasts is taken in the population of the last.
    for arm, reference in question.references.items():
        tilt = tilt_of(stage, question.population, arm, reference)
        weights[:, [arm, reference]] = stage.weights[:, [arm, reference]] * tilt[:, None]
    weights = weights[:, stage.offered]
    _, has_few_events = stage.observed.unseen_margins(weights, (1 - confidence) / 2)
    warn_of_few_events(names[has_few_events], training.objective)
    warn_of_small_samples(pd.Series(effective_size(weights), index=names))
    return stage, checks


def _score_fold(k: int, later: Learnable | Choices, fold: Fold) -> dict[int, FoldScores]:
    """One fold's scores at stage k and at each later one."""
    trial = fold.cross_fit.training.trial
    if isinstance(later, Learnable):
        regime = fitted_copy(later, fold.training_trial())
        later = read_policy(regime, trial, first=k + 1)
    return {j: FoldScores.of(fold, j, later) for j in range(k, len(trial.stages))}
