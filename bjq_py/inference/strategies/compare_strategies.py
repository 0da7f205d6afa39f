"""The values of named strategies, and whether they differ."""

from dataclasses import dataclass
from functools import partial

import pandas as pd

from bjq_py.arrays import Floats
from bjq_py.checks.findings import Finding
from bjq_py.checks.settings import RandomState, check_confidence, draw_seed
from bjq_py.checks.warning import collecting, give
from bjq_py.inference.embedded import fixed_strategies
from bjq_py.inference.named_strategies import (
    NamedStrategies,
    check_strategies,
    naming_strategy,
    read_strategies,
)
from bjq_py.inference.policies import Policy, read_policy
from bjq_py.inference.regimes import Learnable, fitted_copy
from bjq_py.inference.scoring.checks import Checks
from bjq_py.inference.scoring.stage_scores import FoldScores, StageScores
from bjq_py.inference.scoring.strategy_scores import (
    FoldPolicyScores,
    StrategyScores,
    StrategyValues,
    dependence_of_regime,
    gather_scores,
    held_out_changes,
    held_out_scores,
)
from bjq_py.inference.strategies.result import StrategyComparison
from bjq_py.models.names import DEFAULT_MODEL, ModelLike
from bjq_py.nuisance.choices import Nuisances
from bjq_py.nuisance.cross_fit import CrossFit, Fold
from bjq_py.nuisance.weights.caps import CAP_FOR_ESTIMATES
from bjq_py.trial.follow_up.support import check_events, require_horizon, settle_objective
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.sampling.folds import Folds
from bjq_py.trial.trial import Trial, check_trial


def compare_strategies(
    trial: Trial,
    strategies: NamedStrategies | None = None,
    *,
    objective: Objective | None = None,
    folds: Folds = 5,
    repeats: int = 1,
    outcome_model: ModelLike = DEFAULT_MODEL,
    max_censoring_weight: float = CAP_FOR_ESTIMATES,
    confidence: float = 0.95,
    random_state: RandomState = None,
    n_jobs: int | None = None,
) -> StrategyComparison:
    """Estimate how patients would fare under each strategy, whether they differ, and which is best.

    The values are cross-fitted and doubly robust (AIPW), as in ``evaluate``. A patient counts for
    every strategy that their arms agree with, and every contrast and test allows for that. How
    treatment was assigned and how patients were lost come from the trial's ``Design``. With three
    stages or more, a targeting step (TMLE) keeps each value within the objective's range.

    Parameters
    ----------
    trial : Trial
    strategies : dict from name to strategy, optional
        A strategy is an arm or a function from the frame to arms, or a list with one of those for
        each stage, or a regime. A learner, or a regime that was learned from these same patients,
        is fitted anew without each fold. By default they are the regimes that the trial embeds,
        or with five stages or more, each arm throughout. If three or more stages share their
        arms, one arm or one function serves them all. Its frame then also has each repeated
        covariate's latest value (``cd4`` for ``cd4_1``, ``cd4_2`` and so on), the last arm
        (``previous_drug`` for ``drug_1``, ``drug_2``), and the number of the ``visit``.
    objective : objective with a horizon, optional
        By default the default restricted mean. The values are not net of any regime's costs.
    folds, repeats, outcome_model, max_censoring_weight : optional
        As for ``evaluate``.
    confidence : float, default=0.95
    random_state : int or NumPy generator, optional
        Seeds the folds, and whatever has no seed of its own.
    n_jobs : int, optional
        Workers for the folds. The result does not depend on it.

    Returns
    -------
    StrategyComparison

    Warns
    -----
    AssumptionWarning
        If the weights leave an imbalance in predicted outcome that could change a conclusion.
    WeightWarning
        If a few patients with large weights could decide a result, if some kind of patient was not
        followed to the horizon, or if a strategy's effective sample is below 30.

    Examples
    --------
    >>> from bjq_py import RestrictedMean, compare_strategies, datasets
    >>> trial = datasets.simulate_remission_trial(random_state=0).trial
    >>> result = compare_strategies(trial, objective=RestrictedMean(36), random_state=0)
    >>> result.table.index[0]
    'always intensive, then chemotherapy'
    """
    check_trial(trial, "compare_strategies")
    check_confidence(confidence)
    check_strategies(strategies, least=2)
    with collecting() as findings:
        check_events(trial, quiet=True)
        objective = settle_objective(objective, trial)
        require_horizon(objective)
        cross_fit = CrossFit.for_estimates(
            trial,
            objective=objective,
            design=trial.design,
            nuisances=Nuisances(
                outcome_model=outcome_model, max_censoring_weight=max_censoring_weight
            ),
            folds=folds,
            repeats=repeats,
            seed=draw_seed(random_state),
            n_jobs=n_jobs,
        )
        compared = compare_on_folds(strategies, trial, cross_fit, confidence, findings)
    give(*findings)
    return compared


def compare_on_folds(
    strategies: NamedStrategies | None,
    trial: Trial,
    cross_fit: CrossFit,
    confidence: float,
    findings: list[Finding],
) -> StrategyComparison:
    """Score the strategies on folds that are dealt already. ``findings`` collects the warnings."""
    training = cross_fit.training
    if strategies is None:
        compared: dict[str, Policy | Learnable] = {**fixed_strategies(training.trial)}
        if len(compared) < 2:
            raise ValueError("No patient had a choice of arms, so there is nothing to compare.")
    else:
        compared = read_strategies(strategies, trial, training)

    results = cross_fit.run(partial(_score_fold, compared))
    scored = _gather(cross_fit, list(compared), results)
    stages = [
        StageScores.of(cross_fit, k, [[fold.stages[k] for fold in folds] for folds in results])
        for k in range(len(trial.stages))
    ]
    Checks.run(training, dict(enumerate(stages)))
    return StrategyComparison(
        scored=scored,
        values=StrategyValues.of(scored, confidence),
        propensity=[stage.propensity for stage in stages],
        confidence=confidence,
        findings=findings,
    )


@dataclass(frozen=True)
class _FoldResult:
    """What one fold finds. ``changes`` is by the position of each strategy that was learned."""

    policies: list[Policy]
    scores: FoldPolicyScores
    changes: dict[int, list[Floats]]
    stages: list[FoldScores]


def _score_fold(strategies: dict[str, Policy | Learnable], fold: Fold) -> _FoldResult:
    """Fit what must be learned without the fold, and score its patients under every strategy."""
    trial = fold.cross_fit.training.trial
    policies = []
    changes = {}
    for j, (name, strategy) in enumerate(strategies.items()):
        if isinstance(strategy, list):
            policies.append(strategy)
            continue
        with naming_strategy(name):
            policy = read_policy(fitted_copy(strategy, fold.training_trial()), trial)
        policies.append(policy)
        changes[j] = held_out_changes(fold, policy)

    as_given = [None] * len(trial.stages)
    stages = [FoldScores.of(fold, k, later=as_given) for k in range(len(trial.stages))]
    return _FoldResult(policies, held_out_scores(fold, policies), changes, stages)


def _gather(
    cross_fit: CrossFit, names: list[str], results: list[list[_FoldResult]]
) -> StrategyScores:
    """Put together the results, which are by repeat and fold."""
    by_fold = [[fold.scores for fold in folds] for folds in results]
    gathered = gather_scores(cross_fit, by_fold)
    dependence = gathered.dependence
    for j in results[0][0].changes:
        policies = [[fold.policies[j] for fold in folds] for folds in results]
        changes = [[fold.changes[j] for fold in folds] for folds in results]
        dependence[j] = max(dependence[j], dependence_of_regime(cross_fit, policies, changes))
    return StrategyScores(
        cross_fit=cross_fit,
        names=pd.Index(names, name="strategy"),
        choices=[[fold.policies for fold in folds] for folds in results],
        scores=gathered.scores,
        weights=gathered.weights,
        dependence=dependence,
        event_variance=gathered.event_variance,
    )
