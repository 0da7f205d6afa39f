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
from bjq_py.inference.policies import FixedRule, read_policy
from bjq_py.inference.refitting import learner_for_folds, share_design, unwrapped
from bjq_py.inference.regimes import (
    Learnable,
    Regime,
    check_coding,
    fitted_copy,
)
from bjq_py.inference.scoring.stability import warn_if_unstable
from bjq_py.inference.scoring.stage_scores import (
    FoldScores,
    StageScores,
    check_reference,
    reference_code,
)
from bjq_py.inference.value.result import Evaluation
from bjq_py.models.names import DEFAULT_MODEL, ModelLike
from bjq_py.nuisance.cross_fit import ABOUT_COVARIATES, CrossFit, Fold
from bjq_py.nuisance.diagnostics.assumptions import check_fitted_propensity
from bjq_py.nuisance.few_events import effective_size, warn_of_few_events
from bjq_py.nuisance.policy_scorer import Choices
from bjq_py.nuisance.scores import Nuisances
from bjq_py.nuisance.weights.caps import CAP_FOR_ESTIMATES
from bjq_py.nuisance.weights.propensity import is_fitted_propensity
from bjq_py.trial.covariates.encoding import Variable
from bjq_py.trial.design import KAPLAN_MEIER, MIN_PROPENSITY, CensoringName, Design, Propensity
from bjq_py.trial.follow_up.support import check_events, require_horizon, settle_objective
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.sampling.folds import Folds
from bjq_py.trial.stage import as_names
from bjq_py.trial.trial import Trial, check_trial, stage_position

_AS_GIVEN = "as it was given in the trial"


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
    censoring: CensoringName = KAPLAN_MEIER,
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
        As for ``evaluate``. The design is by default the trial's.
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
    k = stage_position(stage, len(trial.stages))
    seed = draw_seed(random_state)
    later = unwrapped(later)
    check_coding(later, trial, objective)
    objective = settle_objective(objective, trial)
    require_horizon(objective)
    check_reference(reference, trial, k)
    if later is not None and stage == len(trial.stages):
        raise ValueError(f"Stage {stage} is the last, so it takes no later treatment.")
    stated = Design(propensity=propensity, censoring=censoring, min_propensity=min_propensity)
    nuisances = Nuisances(
        outcome_model=outcome_model, max_censoring_weight=max_censoring_weight, trim=trim
    )

    with collecting() as findings:
        learner = None
        if later is not None:
            learner = learner_for_folds(later, trial, objective, seed, first=k + 1)
        cross_fit = CrossFit.for_estimates(
            trial,
            objective=objective,
            design=share_design(stated, trial, learner),
            nuisances=nuisances,
            folds=folds,
            repeats=repeats,
            seed=seed,
            n_jobs=n_jobs,
        )
        question = _Question.of(cross_fit, k, reference, modifiers)
        choices: Choices = [None] * len(trial.stages)
        if later is not None and learner is None:
            with located(ignore=ABOUT_COVARIATES):
                choices = read_policy(later, cross_fit.training.trial, first=k + 1)
        scores = _score(cross_fit, k, choices if learner is None else learner, confidence)
        effects = question.answer(scores, _later_in_words(later, learner is not None), confidence)
    give(*findings)
    return replace(effects, findings=findings)


def effects_beside(
    evaluation: Evaluation, modifiers: Sequence[Hashable] | None = None
) -> list[Effects]:
    """The effects at each stage that had a choice, from the scores that an evaluation has made.

    Later treatment is as it was given. Each stage tests those ``modifiers`` that it has.
    """
    cross_fit = evaluation.held_out.cross_fit
    trial = cross_fit.training.trial
    check_modifiers(modifiers, cross_fit)
    by_stage = []
    for k, scores in enumerate(evaluation.held_out.stages_as_given):
        if not has_choice(scores).any():
            continue
        known_modifiers = None
        if modifiers is not None:
            history = [variable.name for variable in trial.variables(k)]
            known_modifiers = [name for name in as_names(modifiers) if name in history]
        code = reference_code(evaluation.reference, scores.timeline.arms)
        is_usable = code >= 0 and scores.available[has_choice(scores), code].any()
        reference = evaluation.reference if is_usable else None
        question = _Question.of(cross_fit, k, reference, known_modifiers)
        by_stage.append(question.answer(scores, _AS_GIVEN, evaluation.confidence))
    return by_stage


def check_modifiers(modifiers: Sequence[Hashable] | None, cross_fit: CrossFit) -> None:
    """Require each modifier to be a covariate of some stage."""
    last = len(cross_fit.training.trial.stages) - 1
    StageCovariates.of(cross_fit, last).named(modifiers)


@dataclass(frozen=True)
class _Question:
    """What is asked of stage k. It is checked before any model is fitted."""

    cross_fit: CrossFit
    k: int
    covariates: StageCovariates
    modifiers: list[tuple[Variable, Floats]]
    reference: int
    references: dict[int, int]

    @classmethod
    def of(
        cls,
        cross_fit: CrossFit,
        k: int,
        reference: Hashable | None,
        modifiers: Sequence[Hashable] | None,
    ) -> "_Question":
        covariates = StageCovariates.of(cross_fit, k)
        code = reference_code(reference, cross_fit.training.trial.arms(k + 1))
        references = _references(cross_fit, k, code, insist=reference is not None)
        return cls(
            cross_fit=cross_fit,
            k=k,
            covariates=covariates,
            modifiers=covariates.named(modifiers),
            reference=code,
            references=references,
        )

    def answer(self, scores: StageScores, later: str, confidence: float) -> Effects:
        training = self.cross_fit.training
        trial = training.trial
        stage = self.k + 1
        table, directions, p_value = find_modifiers(
            scores, self.modifiers, self.reference, confidence, training.seed
        )
        arms = pd.Index(trial.arms(stage), name="arm", tupleize_cols=False)
        by_patient = np.full((len(trial), len(arms)), np.nan)
        mean_scores = scores.scores.mean(axis=(0, 1))
        by_patient[scores.timeline.rows] = training.objective.direction * mean_scores
        settings = self.cross_fit.settings
        # No cost is taken off an effect.
        settings.pop("min_gain", None)
        return Effects(
            modifiers=table,
            p_value=p_value,
            scores=pd.DataFrame(by_patient, trial.index, arms),
            stage=stage,
            later=later if stage < len(trial.stages) else "",
            objective=training.objective,
            confidence=confidence,
            _stage=scores,
            _covariates=self.covariates,
            _references=self.references,
            _observational=is_fitted_propensity(training, self.k),
            trimmed=self.cross_fit.trimmed,
            directions=directions,
            settings=settings,
        )


def _references(cross_fit: CrossFit, k: int, first: int, insist: bool) -> dict[int, int]:
    """For each arm that was ever a choice, another that was open beside it."""
    timeline = cross_fit.training.trial.timelines[k]
    available = cross_fit.imputations[0][k].available[
        timeline.start < cross_fit.training.objective.cutoff
    ]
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


def _score(
    cross_fit: CrossFit, k: int, later: Learnable | Choices, confidence: float
) -> StageScores:
    """Score stage k, and check the weights of that stage and the later ones."""
    results = cross_fit.run(partial(_score_fold, k, later))
    stages = range(k, len(cross_fit.training.trial.stages))
    found = [
        StageScores.of(cross_fit, j, [[fold[j - k] for fold in folds] for folds in results])
        for j in stages
    ]
    for j, each in zip(stages, found, strict=True):
        check_fitted_propensity(cross_fit.training, j, cross_fit.imputations[0][j], each.propensity)
    first = found[0]
    compared = first.available[first.available.sum(axis=1) > 1].any(axis=0)
    names = pd.Index([f"arm {arm}" for arm in first.timeline.arms])[compared]
    weights = first.weights[:, compared]
    smallest = pd.DataFrame(
        [each.smallest_probabilities for each in found], [j + 1 for j in stages]
    )
    warn_of_few_events(
        names[first.seen.unseen_margins(weights, (1 - confidence) / 2)[1]], first.objective
    )
    warn_if_unstable(
        pd.Series(effective_size(weights), names), smallest, cross_fit.training.design.censoring
    )
    return first


def _score_fold(k: int, later: Learnable | Choices, fold: Fold) -> list[FoldScores]:
    trial = fold.cross_fit.training.trial
    if isinstance(later, Learnable):
        regime = fitted_copy(later, fold.training_trial())
        later = read_policy(regime, trial, first=k + 1)
    return [FoldScores.of(fold, j, later) for j in range(k, len(trial.stages))]


def _later_in_words(later: Any, learned: bool) -> str:
    if later is None:
        return _AS_GIVEN
    if isinstance(later, Regime):
        said = f"as {type(later).__name__} recommends{', learned without the patient' * learned}"
        if getattr(later, "min_gain", None):
            said += ". Its min_gain guides those choices, but is not taken off these effects"
        return said
    rules = later if isinstance(later, list | tuple) else [later]
    return ", then ".join(
        "by the function given" if callable(each) else f"arm {each}" for each in rules
    )
