"""Cross-fit the scores of one stage under some later treatment, and check their weights."""

from functools import partial

import pandas as pd

from bjq_py.inference.policies import read_policy
from bjq_py.inference.regimes import Learnable, fitted_copy
from bjq_py.inference.scoring.stability import smallest_probabilities, warn_if_unstable
from bjq_py.inference.scoring.stage_scores import FoldScores, StageScores
from bjq_py.nuisance.cross_fit import CrossFit, Fold
from bjq_py.nuisance.diagnostics.assumptions import check_fitted_propensity
from bjq_py.nuisance.few_events import effective_size, warn_of_few_events
from bjq_py.nuisance.policy_scorer import Choices


def score_stage(
    cross_fit: CrossFit, k: int, *, later: Learnable | Choices, confidence: float
) -> StageScores:
    """Score each arm of stage k. A learner of the ``later`` choices is fitted on each fold.

    The scores rest on the later stages' weights too, so those are checked as well.
    """
    training = cross_fit.training
    results = cross_fit.run(partial(_score_fold, k, later))
    stages = {}
    for j in range(k, len(training.trial.stages)):
        by_repeat = [[fold[j] for fold in folds] for folds in results]
        stages[j] = StageScores.of(cross_fit, j, by_repeat)
        check_fitted_propensity(training, j, cross_fit.imputations[0][j], stages[j].propensity)

    stage = stages[k]
    names = pd.Index([f"arm {arm}" for arm in stage.timeline.arms])[stage.offered]
    weights = stage.weights[:, stage.offered]
    _, has_few_events = stage.observed.unseen_margins(weights, (1 - confidence) / 2)
    warn_of_few_events(names[has_few_events], training.objective)
    warn_if_unstable(
        effective_n=pd.Series(effective_size(weights), index=names),
        smallest=smallest_probabilities(list(stages.values()), first=k),
        censoring=training.design.censoring,
    )
    return stage


def _score_fold(k: int, later: Learnable | Choices, fold: Fold) -> dict[int, FoldScores]:
    """One fold's scores at stage k and at each later one."""
    trial = fold.cross_fit.training.trial
    if isinstance(later, Learnable):
        regime = fitted_copy(later, fold.training_trial())
        later = read_policy(regime, trial, first=k + 1)
    return {j: FoldScores.of(fold, j, later) for j in range(k, len(trial.stages))}
