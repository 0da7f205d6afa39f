"""Average treatment effects and how they vary: asked for alone, or beside an evaluation."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

from bjq_py.checks.settings import RandomState, check_confidence, draw_seed
from bjq_py.checks.warning import collecting, give, located
from bjq_py.inference.effects.question import Question
from bjq_py.inference.effects.result import Effects
from bjq_py.inference.effects.scores import score_stage
from bjq_py.inference.effects.stage_covariates import StageCovariates
from bjq_py.inference.policies import FixedRule, read_policy
from bjq_py.inference.refitting import learner_for_folds, share_design, unwrapped
from bjq_py.inference.regimes import (
    Learnable,
    Regime,
    check_coding,
)
from bjq_py.inference.scoring.population import Population, check_population
from bjq_py.inference.scoring.stage_scores import (
    check_reference,
    reference_code,
)
from bjq_py.inference.value.result import Evaluation
from bjq_py.models.names import DEFAULT_MODEL, ModelLike
from bjq_py.nuisance.choices import Nuisances
from bjq_py.nuisance.cross_fit import ABOUT_COVARIATES, CrossFit
from bjq_py.nuisance.policy_scorer import Choices
from bjq_py.nuisance.weights.caps import CAP_FOR_ESTIMATES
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
    population: Population = "all",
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
    population : {"all", "treated", "overlap"}, default="all"
        Whom the effects are for. "treated" is the patients who got the arm that is set against the
        reference. "overlap" weights each patient by how likely they were to get either of the two.
        Both are remedies for poor overlap, and both change the question.
    stage : int, default=1
        A later stage's effects are for the patients who reached it before the horizon, on the time
        still to come.
    later : learner, regime, arm, function, or list, optional
        The treatment at the stages after this one, in any form that ``evaluate`` takes. A list has
        one entry for each of those. By default it is as it was given in the trial.
    folds, repeats, propensity, censoring, outcome_model
        As for ``evaluate``. The design is by default the trial's.
    min_propensity, max_censoring_weight, trim, confidence, n_jobs
        As for ``evaluate``.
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
    compare_arms : Hazard ratios, and the covariates that change them.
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
    check_population(population)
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
        question = Question.of(
            cross_fit, k, reference=reference, modifiers=modifiers, population=population
        )
        choices: Learnable | Choices
        if learner is not None:
            choices = learner
        elif later is None:
            choices = [None] * len(trial.stages)
        else:
            with located(ignore=ABOUT_COVARIATES):
                choices = read_policy(later, cross_fit.training.trial, first=k + 1)
        scores, checks = score_stage(question, later=choices, confidence=confidence)
        later_in_words = _later_in_words(later, learned=learner is not None)
        effects = question.answer(
            scores, checks, later=choices, later_in_words=later_in_words, confidence=confidence
        )
    give(*findings)
    return replace(effects, findings=findings)


def effects_beside(
    evaluation: Evaluation,
    modifiers: Sequence[Hashable] | None = None,
    population: Population = "all",
) -> list[Effects]:
    """The effects at each stage that had a choice, from the scores that an evaluation has made.

    Later treatment is as it was given. Each stage tests those ``modifiers`` that it has.
    """
    cross_fit = evaluation.held_out.cross_fit
    trial = cross_fit.training.trial
    check_modifiers(modifiers, cross_fit)
    by_stage = []
    for k, scores in enumerate(evaluation.held_out.stages_as_given):
        if not scores.has_choice.any():
            continue
        known_modifiers = None
        if modifiers is not None:
            history = [variable.name for variable in trial.variables(k)]
            known_modifiers = [name for name in as_names(modifiers) if name in history]
        code = reference_code(evaluation.reference, scores.timeline.arms)
        is_usable = code >= 0 and scores.offered[code]
        reference = evaluation.reference if is_usable else None
        question = Question.of(
            cross_fit, k, reference=reference, modifiers=known_modifiers, population=population
        )
        effects = question.answer(
            scores,
            evaluation.checks,
            later=[None] * len(trial.stages),
            later_in_words=_AS_GIVEN,
            confidence=evaluation.confidence,
        )
        by_stage.append(effects)
    return by_stage


def check_modifiers(modifiers: Sequence[Hashable] | None, cross_fit: CrossFit) -> None:
    """Require each modifier to be a covariate of some stage."""
    last = len(cross_fit.training.trial.stages) - 1
    StageCovariates.of(cross_fit.training, last).named(modifiers)


def _later_in_words(later: Any, learned: bool) -> str:
    """How the sentence "Later treatment is ..." ends."""
    if later is None:
        return _AS_GIVEN
    if isinstance(later, Regime):
        words = f"as {type(later).__name__} recommends"
        if learned:
            words += ", learned without the patient"
        if getattr(later, "min_gain", None):
            words += ". Its min_gain guides those choices, but is not taken off these effects"
        return words
    rules = later if isinstance(later, list | tuple) else [later]
    by_stage = ["by the function given" if callable(rule) else f"arm {rule}" for rule in rules]
    return ", then ".join(by_stage)
