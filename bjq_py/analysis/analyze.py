"""The whole analysis in one call."""

from collections.abc import Hashable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from operator import call
from typing import Any

from bjq_py.analysis.pairing import require_same_objective
from bjq_py.analysis.result import Analysis
from bjq_py.analysis.simple_rule import evaluate_tree, fit_tree, score_tree, tree_for
from bjq_py.analysis.wording import Wording
from bjq_py.checks.findings import Finding, distinct
from bjq_py.checks.phrases import either, setting
from bjq_py.checks.settings import RandomState, check_confidence, check_flag, draw_seed
from bjq_py.checks.warning import collecting, give, warn
from bjq_py.inference.effects.treatment_effects import check_modifiers, effects_beside
from bjq_py.inference.embedded import fixed_strategies
from bjq_py.inference.named_strategies import NamedStrategies, check_strategies
from bjq_py.inference.policies import Policy
from bjq_py.inference.regimes import Learnable, fitted_copy, own_objective
from bjq_py.inference.scoring.population import Population, check_population
from bjq_py.inference.scoring.stage_scores import check_reference
from bjq_py.inference.strategies.compare_strategies import compare_on_folds
from bjq_py.inference.value.evaluate import plan_evaluation
from bjq_py.inference.value.held_out import FoldResult, HeldOut, score_fold
from bjq_py.inference.value.intervals import summarise
from bjq_py.inference.value.policy_predictions import PolicyPredictions
from bjq_py.learners.auto.learner import AutoLearner
from bjq_py.learners.policy_tree.learner import PolicyTree
from bjq_py.models.names import DEFAULT_MODEL, ModelLike
from bjq_py.nuisance.choices import Nuisances
from bjq_py.nuisance.cross_fit import CrossFit, Fold
from bjq_py.nuisance.weights.caps import CAP_FOR_ESTIMATES
from bjq_py.parallel import run_tasks, sharing_fits
from bjq_py.trial.design import (
    KAPLAN_MEIER,
    MIN_PROPENSITY,
    CensoringName,
    Design,
    Propensity,
    first_stated,
    stated_settings,
)
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.objectives.costs import MinGain
from bjq_py.trial.sampling.folds import Folds
from bjq_py.trial.trial import Trial, check_trial

_OF_DESIGN = ("imbalance", "informative censoring", "short follow-up")


def analyze(
    trial: Trial,
    learner: Learnable | None = None,
    *,
    objective: Objective | None = None,
    strategies: NamedStrategies | None = None,
    reference: Hashable | None = None,
    modifiers: Sequence[Hashable] | None = None,
    population: Population = "all",
    min_gain: MinGain = None,
    folds: Folds = 5,
    repeats: int = 1,
    propensity: Propensity = None,
    censoring: CensoringName = KAPLAN_MEIER,
    min_propensity: float = MIN_PROPENSITY,
    outcome_model: ModelLike = DEFAULT_MODEL,
    max_censoring_weight: float = CAP_FOR_ESTIMATES,
    trim: float | None = None,
    confidence: float = 0.95,
    simple_rule: bool = True,
    labels: Mapping[Any, str] | None = None,
    time_unit: str | None = None,
    random_state: RandomState = 0,
    n_jobs: int | None = None,
) -> Analysis:
    """Estimate the treatment effects, learn a regime, and judge whether it is worth using.

    This is what ``bjq analyze`` runs. The effects and the values come from the same folds and the
    same nuisance models, under the trial's ``design``.

    Parameters
    ----------
    trial : Trial
    learner : learner or regime, optional
        By default ``AutoLearner``. It is copied, and left as it is. A regime that was fitted on
        other patients is validated on these, as by ``bjq evaluate``. One that was fitted on these
        is learned again.
    objective : objective with a horizon, optional
        By default the learner's own, or else a restricted mean to a horizon from the data.
    strategies : dict from name to strategy, optional
        Two or more to compare with each other, as in ``compare_strategies``. The report then leads
        with that comparison.
    reference : arm label, optional
        The arm that the others are set against. By default the first.
    modifiers : list of column names, optional
        The prespecified effect modifiers. By default all the covariates.
    population : {"all", "treated", "overlap"}, default="all"
        Whom the effects are for, as in ``treatment_effects``. The values are always for all.
    min_gain : dict from arm to number, or list of one per stage, optional
        How much better a toxic or costly arm must be to be given.
    propensity, censoring, min_propensity : optional
        For this whole analysis, they take the place of those in the trial's ``Design``.
    folds, repeats, outcome_model, max_censoring_weight, trim, confidence, n_jobs
        As for ``evaluate``. For a result that you will publish, give ``repeats=5``.
    simple_rule : bool, default=True
        Whether to look for a small decision tree beside the regime.
    labels : dict, optional
        For the report: from a column, or a pair of a column and one of its values, to its text.
    time_unit : str, optional
        Such as "months". By default the one in the time column's name or label, if any.
    random_state : int or NumPy generator, default=0
        Seeds the folds, and whatever has no seed of its own.

    Returns
    -------
    Analysis

    See Also
    --------
    compare_arms, treatment_effects, evaluate : Its parts, on their own.

    Examples
    --------
    >>> from bjq_py import QLearner, RestrictedMean, analyze, datasets
    >>> trial = datasets.simulate_tumor_trial(random_state=0).trial
    >>> analysis = analyze(trial, QLearner(), objective=RestrictedMean(9))
    >>> analysis.effects.modifiers.index[0]
    'tumor_1'
    """
    check_trial(trial, "analyze")
    check_confidence(confidence)
    check_population(population)
    check_reference(reference, trial)
    check_strategies(strategies, least=2)
    check_flag("simple_rule", simple_rule)
    learner = AutoLearner() if learner is None else learner
    if not isinstance(learner, Learnable):
        raise ValueError(
            f"analyze takes a learner or a fitted regime, such as QLearner(), not {learner!r}. "
            "evaluate judges a fixed rule."
        )

    stated = Design(propensity=propensity, censoring=censoring, min_propensity=min_propensity)
    if stated_settings(stated):
        trial = copy(trial)
        trial.design = first_stated(stated, trial.design)

    # 1. Settle the objective, the design and the folds, and refuse bad settings before any fit.
    with collecting() as of_design:
        judged, cross_fit = plan_evaluation(
            learner,
            trial,
            objective=objective,
            stated=Design(),
            nuisances=Nuisances(
                outcome_model=outcome_model, max_censoring_weight=max_censoring_weight, trim=trim
            ),
            min_gain=min_gain,
            folds=folds,
            repeats=repeats,
            seed=draw_seed(random_state),
            n_jobs=n_jobs,
        )
    check_modifiers(modifiers, cross_fit)
    words = Wording.of(trial, cross_fit.training.objective, confidence, time_unit, labels)
    named = None
    with collecting() as of_strategies:
        if strategies is not None:
            without_costs = cross_fit.until(cross_fit.training.objective)
            named = compare_on_folds(strategies, trial, without_costs, confidence, of_strategies)

    # 2. Learn from all the patients, unless the regime was learned beforehand.
    regime = learner
    tree = None
    with collecting() as of_learning:
        if not isinstance(judged, PolicyPredictions):
            require_same_objective(own_objective(judged), cross_fit.training.objective)
            _warn_if_other_costs(judged, cross_fit)
            wants_tree = simple_rule and not isinstance(judged, PolicyTree)
            regime, tree = _learn(judged, trial, cross_fit, wants_tree)

    # 3. Score every patient, by models and rules that never saw them.
    fixed = fixed_strategies(cross_fit.training.trial)
    judged_tree = tree_for(cross_fit) if tree is not None and tree.has_splits else None
    with collecting() as of_evaluation:
        results = cross_fit.run(partial(_score_fold, judged, judged_tree, fixed))
        of_regime = [[result for result, _ in by_fold] for by_fold in results]
        held_out = HeldOut.of(cross_fit, judged, fixed, of_regime)
        evaluation = summarise(held_out, confidence, reference)
    evaluation = replace(evaluation, findings=[*of_design, *of_evaluation])

    # 4. Everything else is a summary of those scores.
    tree_evaluation = None
    with collecting() as of_summaries:
        effects_by_stage = effects_beside(evaluation, modifiers, population)
        if held_out.learned:
            _warn_if_trimmed(cross_fit)
        if judged_tree is not None:
            of_tree = [[result for _, result in by_fold] for by_fold in results]
            tree_evaluation = evaluate_tree(judged_tree, of_tree, evaluation)
            tree = None if tree_evaluation is None else tree

    # The learner checks the same design as the evaluation, whose figures are the ones reported.
    checked = {(each.kind, each.stage) for each in evaluation.findings if each.kind in _OF_DESIGN}
    of_learning = [each for each in of_learning if (each.kind, each.stage) not in checked]
    findings = distinct([*of_learning, *evaluation.findings, *of_strategies, *of_summaries])
    give(*findings)
    return Analysis(
        trial=trial,
        regime=regime,
        named_strategies=named,
        evaluation=evaluation,
        effects_by_stage=effects_by_stage,
        tree=tree,
        tree_evaluation=tree_evaluation,
        findings=distinct([*trial.findings, *findings]),
        modifiers=modifiers,
        is_horizon_stated=objective is not None or getattr(learner, "objective", None) is not None,
        words=words,
    )


def _learn(
    learner: Learnable, trial: Trial, cross_fit: CrossFit, wants_tree: bool
) -> tuple[Learnable, PolicyTree | None]:
    """Fit the regime, and side by side with it the tree."""
    fits = [partial(_with_findings, fitted_copy, learner, trial)]
    if wants_tree:
        fits.append(partial(_with_findings, fit_tree, tree_for(cross_fit), trial))
    fitted = []
    with sharing_fits():
        results = run_tasks(call, fits, cross_fit.n_jobs, "rule")
    for rule, findings in results:
        fitted.append(rule)
        give(*findings)
    return fitted[0], fitted[1] if wants_tree else None


def _with_findings(fit: Any, learner: Learnable, trial: Trial) -> tuple[Any, list[Finding]]:
    """Keep a fit's findings apart, or they would be counted over the two fits as over folds."""
    with collecting() as findings:
        return fit(learner, trial), findings


def _score_fold(
    regime: Learnable | PolicyPredictions,
    tree: PolicyTree | None,
    fixed: dict[str, Policy],
    fold: Fold,
) -> tuple[FoldResult, Any]:
    """Score the regime and the tree, by one fit of the fold's nuisance models."""
    with sharing_fits():
        of_regime = score_fold(regime, fixed, fold)
        return of_regime, None if tree is None else score_tree(tree, fixed, fold)


def _warn_if_other_costs(learner: Learnable, cross_fit: CrossFit) -> None:
    learners_own = getattr(learner, "min_gain", None) or None
    of_judge = cross_fit.training.min_gain or None
    if learners_own != of_judge:
        warn(
            f"The regime is learned with the costs {learners_own}, but the values are net of "
            f"{of_judge}.",
            kind="other costs",
            remedy="Give " + setting("min_gain") + " once, to a learner that takes it.",
        )


def _warn_if_trimmed(cross_fit: CrossFit) -> None:
    if n_trimmed := len(cross_fit.trimmed):
        warn(
            "The regime is learned from all the patients, but judged only on the "
            f"{len(cross_fit.training.trial)} whom trimming left. The data cannot bear out its "
            f"advice for the other {n_trimmed}.",
            kind="trimmed patients",
            remedy=either("In the folder of results, ", "With --out, ")
            + "recommendations.csv marks them as trimmed.",
            size=n_trimmed,
        )
