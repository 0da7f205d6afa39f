"""Every patient's score under every policy, from the folds that never saw them."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.messages import located
from bjq_py.exceptions import ImputationWarning, RedundantCovariateWarning
from bjq_py.inference.policies import OBSERVED, REGIME, Policy, agreement, read_policy
from bjq_py.inference.regimes import Learnable, fitted_copy
from bjq_py.nuisance.incomplete import count_imputations, needs_outcomes_to_impute
from bjq_py.nuisance.scores import ContinuationValue, FoldStage, Nuisances, StageOutcomes
from bjq_py.parallel import run_tasks
from bjq_py.trial.history import Patients
from bjq_py.trial.support import check_events
from bjq_py.trial.training import Training
from bjq_py.trial.trial import Trial

# These are given once for the whole trial.
ABOUT_COVARIATES = (ImputationWarning, RedundantCovariateWarning)


@dataclass(frozen=True)
class HeldOut:
    """``scores`` by imputation, patient and strategy, and the ``weights`` of their outcomes.

    ``smallest_chances`` is by stage: that of an arm, and that of complete follow-up. ``chances``
    is by stage, patient and arm, for the ``histories`` of the first imputation. ``same_arms`` is
    whether the regime gave a fold's patients just what a strategy would, by fold and strategy.
    """

    strategies: list[str]
    scores: Floats
    weights: Floats
    recommended: pd.DataFrame
    smallest_chances: Floats
    chances: list[Floats]
    same_arms: Bools
    histories: list[Patients]


def score_held_out(
    training: Training,
    learner: Learnable | None,
    policies: dict[str, Policy],
    nuisances: Nuisances,
    folds: list[tuple[Ints, Ints]],
    n_jobs: int | None,
) -> HeldOut:
    """Score the policies, the arms as observed, and the regimes that a learner makes."""
    trial, imputations = training.trial, [training.as_new]
    if needs_outcomes_to_impute(training, nuisances):
        seeds = training.seed + 1 + np.arange(count_imputations(training))
        imputations = [training.imputed_again(seed) for seed in seeds.tolist()]
    task = partial(_score_fold, trial, imputations, learner, policies, nuisances)
    results = run_tasks(task, list(enumerate(folds, start=1)), n_jobs, "fold")
    order = np.argsort(np.concatenate([held_out for _, held_out in folds]))
    return HeldOut(
        results[0].strategies,
        np.concatenate([result.scores for result in results], axis=1)[:, order],
        np.concatenate([result.weights for result in results])[order],
        pd.concat([result.recommended for result in results]).iloc[order].set_axis(trial.index),
        np.min([result.smallest_chances for result in results], axis=0),
        [
            np.fmax.reduce(by_fold)
            for by_fold in zip(*(each.chances for each in results), strict=True)
        ],
        np.concatenate([result.same_arms for result in results]),
        imputations[0],
    )


def _score_fold(
    trial: Trial,
    imputations: list[list[Patients]],
    learner: Learnable | None,
    policies: dict[str, Policy],
    nuisances: Nuisances,
    fold: tuple[int, tuple[Ints, Ints]],
) -> HeldOut:
    number, (training, held_out) = fold
    scores, weights, smallest, chances = [], [], [], []
    try:
        with located(ignore=ABOUT_COVARIATES):
            part = trial.take(training[trial.sample.take(training).order])
            check_events(part, quiet=True)
            if learner is not None:
                # The regime reads the frame itself, so it sees each patient as a new one.
                policies = {REGIME: read_policy(fitted_copy(learner, part), trial), **policies}
        for histories in imputations:
            stages = [
                FoldStage(trial, k, each, training, nuisances) for k, each in enumerate(histories)
            ]
            known: dict[tuple[bytes, ...], StageOutcomes] = {}
            values = [_follow(stages, policy, known) for policy in [*policies.values(), None]]
            scores.append(np.column_stack([value.score[held_out] for value in values]))
            weights.append(np.column_stack([value.weight[held_out] for value in values]))
            smallest.append([stage.smallest_chances() for stage in stages])
            chances.append([np.where(s.held_out[:, None], s.chances, np.nan) for s in stages])
    except ValueError as error:
        error.args = (f"Without fold {number}: {error}",)
        raise
    recommended = {
        k + 1: pd.Series(pd.Index(timeline.arms)[choice], timeline.rows).reindex(held_out)
        for k, (timeline, choice) in enumerate(zip(trial.timelines, policies[REGIME], strict=True))
    }
    same = [agreement(trial, each, policies[REGIME])[held_out].all() for each in policies.values()]
    return HeldOut(
        [*policies, OBSERVED], np.array(scores), weights[0], pd.DataFrame(recommended),
        np.median(smallest, axis=0), chances[0], np.array([[*same, False]]), [],
    )  # fmt: skip


def _follow(
    stages: list[FoldStage], policy: Policy | None, known: dict[tuple[bytes, ...], StageOutcomes]
) -> ContinuationValue:
    """Go backward through the stages. Policies that end alike share their ``known`` outcomes."""
    later = None
    ending: tuple[bytes, ...] = ()
    for k, stage in reversed(list(enumerate(stages))):
        choice = None if policy is None else policy[k]
        if ending not in known:
            known[ending] = stage.outcomes(later)
        later = stage.follow(known[ending], choice)
        ending = (*ending, b"" if choice is None else choice.tobytes())
    assert later is not None
    return later
