"""Average treatment effects, and how they vary between patients."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats
from bjq_py.checks.phrases import show
from bjq_py.checks.settings import RandomState, check_confidence, draw_seed
from bjq_py.checks.warning import collecting, give, located
from bjq_py.inference.benefit.predictions import has_choice
from bjq_py.inference.effects.modifiers import find_modifiers
from bjq_py.inference.effects.result import Effects
from bjq_py.inference.effects.stage_covariates import StageCovariates
from bjq_py.inference.fold_plan import ABOUT_COVARIATES, Fold, FoldPlan
from bjq_py.inference.policies import FixedRule, read_policy
from bjq_py.inference.regimes import (
    Learnable,
    Regime,
    check_coding,
    fitted_copy,
    learner_for_folds,
    shared_setting,
)
from bjq_py.inference.scoring.stability import warn_if_unstable
from bjq_py.inference.scoring.stage_scores import (
    FoldScores,
    StageScores,
    check_reference,
    reference_code,
)
from bjq_py.inference.scoring.trimming import trim_trial
from bjq_py.inference.value.result import Evaluation
from bjq_py.models.names import DEFAULT_MODEL, ModelLike
from bjq_py.models.names import outcome_model as read_outcome_model
from bjq_py.nuisance.caps import CAP_FOR_ESTIMATES
from bjq_py.nuisance.few_events import effective_size, warn_of_few_events
from bjq_py.nuisance.policy_scorer import Choices, PolicyScorer
from bjq_py.nuisance.scores import Nuisances, outcome_model_for
from bjq_py.trial.covariates.encoding import Variable
from bjq_py.trial.design import MIN_PROPENSITY, CensoringName, Propensity
from bjq_py.trial.follow_up.support import check_events, require_horizon, settle_objective
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.sampling.folds import Folds
from bjq_py.trial.stage import as_names
from bjq_py.trial.training import Training
from bjq_py.trial.trial import Trial, check_trial, stage_position


def treatment_effects(
    trial: Trial,
    *,
    objective: Objective | None = None,
    reference: Hashable | None = None,
    modifiers: Sequence[Hashable] | None = None,
    stage: int = 1,
    later: Learnable | Regime | FixedRule | None = None,
    folds: Folds = 5,
    repeats: int = 1,
    propensity: Propensity = None,
    censoring: CensoringName = "kaplan-meier",
    outcome_model: ModelLike = DEFAULT_MODEL,
    min_propensity: float = MIN_PROPENSITY,
    max_censoring_weight: float = CAP_FOR_ESTIMATES,
    trim: float | None = None,
    confidence: float = 0.95,
    random_state: RandomState = None,
    n_jobs: int | None = None,
) -> Effects:
    """Estimate each arm's average effect, and test whether and for whom it varies.

    Everything is a mean or a regression of each patient's cross-fitted, doubly robust (AIPW)
    scores, the same as those of ``evaluate``. Effects are on the objective's scale. So one hazard
    ratio for all can still give an effect that varies, since it gains more time for some patients.

    Parameters
    ----------
    trial : Trial
    objective : objective with a horizon, optional
        By default a restricted mean.
    reference : arm label, optional
        By default the first arm. An arm that was never open beside it is set against the first arm
        that was.
    modifiers : list of column names, optional
        The prespecified covariates, to which the test and the table of modifiers are confined. By
        default the stage's whole history. All the covariates still adjust.
    stage : int, default=1
        A later stage's effects are for the patients who reached it before the horizon, on the time
        still to come.
    later : learner, regime, arm, function, or list, optional
        The treatment at the stages after this one, in any form that ``evaluate`` takes. A list has
        one entry for each of those. By default it is as it was given in the trial.
    folds, repeats, propensity, censoring, outcome_model
        As for ``evaluate``. The defaults suit a randomized trial.
    min_propensity, max_censoring_weight, trim, confidence, n_jobs
        Likewise.
    random_state : int or NumPy generator, optional
        Seeds the folds and the multiplier bootstrap.

    Returns
    -------
    Effects

    Warns
    -----
    AssumptionWarning, WeightWarning
        As ``evaluate`` does.

    See Also
    --------
    evaluate : Whether a regime that uses such differences beats one arm for all.

    References
    ----------
    Robins JM, Rotnitzky A, Zhao LP (1994). Estimation of regression coefficients when some
    regressors are not always observed. *J Am Stat Assoc* 89(427):846-866.

    Westfall PH, Young SS (1993). *Resampling-Based Multiple Testing*. New York: Wiley.

    Examples
    --------
    >>> from bjq_py import RestrictedMean, datasets, treatment_effects
    >>> trial = datasets.simulate_tumor_trial(random_state=0).trial
    >>> effects = treatment_effects(trial, objective=RestrictedMean(9), random_state=0)
    >>> effects.p_value < 0.001, effects.modifiers.index[0]
    (True, 'tumor_1')
    """
    check_trial(trial, "treatment_effects")
    check_events(trial, quiet=True)
    check_confidence(confidence)
    k, seed = stage_position(stage, len(trial.stages)), draw_seed(random_state)
    check_coding(later, trial, objective)
    require_horizon(objective := settle_objective(objective, trial))
    check_reference(reference, trial, k)
    if later is not None and stage == len(trial.stages):
        raise ValueError(f"Stage {stage} is the last, so it takes no later treatment.")
    with collecting() as collected:
        learner = learner_for_folds(later, trial, objective, seed)
        propensity = shared_setting(learner, "propensity", propensity)
        outcome_model = outcome_model_for(trial, propensity, censoring, outcome_model)
        nuisances = Nuisances(
            objective, read_outcome_model(outcome_model, seed), propensity, censoring,
            min_propensity, max_censoring_weight, seed, trim,
        )  # fmt: skip
        trial, trimmed = trim_trial(trial, nuisances, folds)
        plan = FoldPlan.of(Training.of(trial, objective, seed), nuisances, folds, repeats, n_jobs)
        question = _Question.of(plan, k, reference, modifiers)
        choices: Choices = [None] * len(trial.stages)
        if later is not None and learner is None:
            with located(ignore=ABOUT_COVARIATES):
                choices = read_policy(later, trial, first=k + 1)
        scores = _score(plan, k, choices if learner is None else learner, confidence)
        effects = question.answer(scores, _later_in_words(later, learner is not None), confidence)
    give(*collected)
    settings = plan.settings(folds, outcome_model, trim=trim)
    return replace(effects, trimmed=trimmed, settings=settings, warnings=list(map(str, collected)))


def effects_beside(
    evaluation: Evaluation, modifiers: Sequence[Hashable] | None = None
) -> list[Effects]:
    """The effects at each stage that had a choice, on an evaluation's own folds and models.

    Later treatment is as it was given. Each stage tests those ``modifiers`` that it has.
    """
    held_out, found, confidence = evaluation.held_out, [], evaluation.confidence
    training, n_stages = held_out.plan.training, len(held_out.stages)
    free = replace(training, costs=[0 * each for each in training.costs])
    plan = replace(held_out.plan, training=free) if n_stages > 1 else held_out.plan
    StageCovariates.of(plan, n_stages - 1).named(modifiers)
    for k, scores in enumerate(held_out.stages):
        if not has_choice(scores).any():
            continue
        known = [variable.name for variable in training.trial.variables(k)]
        own = None if modifiers is None else [n for n in as_names(modifiers) if n in known]
        code = reference_code(evaluation.reference, scores.timeline.arms)
        usable = code >= 0 and scores.available[has_choice(scores), code].any()
        question = _Question.of(plan, k, evaluation.reference if usable else None, own)
        # Otherwise the evaluation's scores follow the regime, or its risks saw the outcomes.
        if k + 1 < n_stages or len(plan.imputations) > 1:
            with located(ignore=(Warning,)):
                scores = _score(plan, k, [None] * n_stages, confidence)
        found.append(question.answer(scores, _later_in_words(None, False), confidence))
    return [replace(each, trimmed=evaluation.trimmed) for each in found]


@dataclass(frozen=True)
class _Question:
    """What is asked of stage k. It is checked before any model is fitted."""

    plan: FoldPlan
    k: int
    covariates: StageCovariates
    modifiers: list[tuple[Variable, Floats]]
    reference: int
    references: dict[int, int]

    @classmethod
    def of(
        cls,
        plan: FoldPlan,
        k: int,
        reference: Hashable | None,
        modifiers: Sequence[Hashable] | None,
    ) -> "_Question":
        covariates = StageCovariates.of(plan, k)
        code = reference_code(reference, plan.training.trial.arms(k + 1))
        references = _references(plan, k, code, insist=reference is not None)
        return cls(plan, k, covariates, covariates.named(modifiers), code, references)

    def answer(self, scores: StageScores, later: str, confidence: float) -> Effects:
        training, stage = self.plan.training, self.k + 1
        trial, objective = training.trial, training.objective
        table, directions, p_value = find_modifiers(
            scores, self.modifiers, self.reference, confidence, training.seed
        )
        arms = pd.Index(trial.arms(stage), name="arm", tupleize_cols=False)
        by_patient, sign = np.full((len(trial), len(arms)), np.nan), objective.direction
        by_patient[scores.timeline.rows] = sign * scores.scores.mean(axis=(0, 1))
        return Effects(
            table, p_value, pd.DataFrame(by_patient, trial.index, arms), stage,
            later if stage < len(trial.stages) else "", objective, confidence, scores,
            self.covariates, self.references, self.plan.is_observational(self.k), trial.index[:0],
            directions,
        )  # fmt: skip


def _references(plan: FoldPlan, k: int, first: int, insist: bool) -> dict[int, int]:
    """For each arm that was ever a choice, another that was open beside it."""
    timeline = plan.training.trial.timelines[k]
    available = plan.imputations[0][k].available[timeline.start < plan.training.objective.cutoff]
    together: Bools = (available.T @ available) & ~np.eye(len(timeline.arms), dtype=bool)
    if not together.any():
        raise ValueError(
            f"No patient had a choice of arms at stage {k + 1} before the horizon, so there is no "
            "effect to estimate. Choose another stage or horizon."
        )
    if insist and not together[first].any():
        raise ValueError(
            f"No patient had a choice between arm {show(timeline.arms[first])} and another, so it "
            "cannot be the reference."
        )
    references, placed = dict[int, int](), list[int]()
    for base in [first, *range(len(together))]:
        waiting = [base] * (base not in placed)
        placed += waiting
        for other in waiting:
            beside = [arm for arm in np.flatnonzero(together[other]).tolist() if arm not in placed]
            references |= dict.fromkeys(beside, other)
            placed += beside
            waiting += beside
    return dict(sorted(references.items()))


def _score(plan: FoldPlan, k: int, later: Learnable | Choices, confidence: float) -> StageScores:
    """Score stage k, and check the weights of that stage and the later ones."""
    results = plan.run(partial(_score_fold, k, later))
    stages = range(k, len(plan.training.trial.stages))
    found = [
        StageScores.of(plan, j, [[fold[j - k] for fold in folds] for folds in results])
        for j in stages
    ]
    for j, each in zip(stages, found, strict=True):
        plan.check_fitted_propensity(j, each.chances)
    first = found[0]
    compared = first.available[first.available.sum(axis=1) > 1].any(axis=0)
    names = pd.Index([f"arm {arm}" for arm in first.timeline.arms])[compared]
    weights = first.weights[:, compared]
    smallest = pd.DataFrame([each.smallest_chances for each in found], [j + 1 for j in stages])
    warn_of_few_events(
        names[first.seen.unseen_margins(weights, (1 - confidence) / 2)[1]], first.objective
    )
    warn_if_unstable(pd.Series(effective_size(weights), names), smallest, plan.nuisances.censoring)
    return first


def _score_fold(k: int, later: Learnable | Choices, plan: FoldPlan, fold: Fold) -> list[FoldScores]:
    trial = plan.training.trial
    if isinstance(later, Learnable):
        later = read_policy(fitted_copy(later, fold.training_trial(trial)), trial, first=k + 1)
    scorers = [PolicyScorer(stages) for stages in plan.fit(fold)]
    # An imputation that saw a patient's outcome would pass it on to their predicted risk.
    blind = scorers[0]
    if len(scorers) > 1:
        blind = PolicyScorer(plan.fit_one(fold, plan.training.outcome_blind))
    return [FoldScores.of(scorers, later, j, blind) for j in range(k, len(trial.stages))]


def _later_in_words(later: Any, learned: bool) -> str:
    if later is None:
        return "as it was given in the trial"
    if isinstance(later, Regime):
        said = f"as {type(later).__name__} recommends{', learned without the patient' * learned}"
        if getattr(later, "min_gain", None):
            said += ". Its min_gain guides those choices, but is not taken off these effects"
        return said
    rules = later if isinstance(later, list | tuple) else [later]
    return ", then ".join(
        "by the function given" if callable(each) else f"arm {each}" for each in rules
    )
