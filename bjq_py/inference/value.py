"""The held-out value of a learner, a regime or a fixed rule."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats, Ints
from bjq_py.parallel import run_tasks
from bjq_py.checks.columns import require_columns
from bjq_py.checks.messages import collecting, located, warn
from bjq_py.checks.settings import check_choice, check_confidence, draw_seed, seeded_clone
from bjq_py.inference.policies import Policy, fixed_strategies, read_policy
from bjq_py.inference.result import OBSERVED, REGIME, Evaluation, summarise
from bjq_py.nuisance.scores import ArmScores, FoldStage, Nuisances, ContinuationValue
from bjq_py.exceptions import ImputationWarning, RedundantCovariateWarning
from bjq_py.nuisance.follow_up import CENSORING_MODELS
from bjq_py.models.names import outcome_model as read_outcome_model
from bjq_py.trial.folds import split
from bjq_py.trial.history import learn_history
from bjq_py.trial.objectives import Objective
from bjq_py.trial.support import check_events, require_horizon, settle_objective
from bjq_py.trial.trial import Trial, check_trial

# These are given once for the whole trial.
ABOUT_COVARIATES = (ImputationWarning, RedundantCovariateWarning)


def evaluate(
    learner_or_rule: Any,
    trial: Trial,
    *,
    objective: Objective | None = None,
    folds: Any = 5,
    propensity: Any = None,
    censoring: str = "kaplan-meier",
    outcome_model: Any = "componentwise",
    confidence: float = 0.95,
    random_state: Any = None,
    n_jobs: int | None = None,
) -> Evaluation:
    """Estimate how patients would fare under a regime, and whether that beats one arm for all.

    Each patient is scored by a regime and by models that were learned without them. The estimate
    is doubly robust: it is right if either ``outcome_model`` is, or both ``propensity`` and
    ``censoring`` are (docs/methods.md, equation 11).

    Parameters
    ----------
    learner_or_rule : learner, regime, arm, function, or list
        An unfitted learner is fitted anew on each fold's training patients. A fitted regime is
        applied as it is, so the trial must be new to it. A fixed rule is an arm label or a function
        from the frame to labels, or a list with one of those for each stage.
    trial : Trial
    objective : objective with a horizon, optional
        By default the learner's own, or else the default restricted mean.
    folds : int, array of shape (n_patients,) or scikit-learn splitter, default=5
        The number of folds, or each patient's fold.
    propensity : dict, column name, "logistic", classifier, or list of one per stage, optional
        The chance of treatment. By default the learner's own, or else the sample proportions, which
        suit a randomized trial. A dict gives each arm's known chance, and a column that of the arm
        received. For observational data pass "logistic" or any scikit-learn classifier, which is
        fitted on the standardised history. A learner that takes one and has none gets this one.
    censoring : {"kaplan-meier", "cox"}, default="kaplan-meier"
        The model of censoring on each arm of each stage. Cox uses the history, where the arm has at
        least 10 patients censored before the horizon.
    outcome_model : str or outcome model, default="componentwise"
        As for ``QLearner``.
    confidence : float, default=0.95
    random_state : int or NumPy generator, optional
        Seeds the folds, and whatever has no seed of its own.
    n_jobs : int, optional
        Workers for the folds. The result does not depend on it.

    Returns
    -------
    Evaluation

    Warns
    -----
    WeightWarning
        If a chance of treatment or of follow-up is below 0.05, or an effective sample below 30.

    Examples
    --------
    >>> from bjq_py import QLearner, RestrictedMean, datasets, evaluate
    >>> trial = datasets.simulate_cd4_trial(random_state=0).trial
    >>> evaluate(QLearner(objective=RestrictedMean(9)), trial, random_state=0).beats_best_fixed
    True
    """
    check_trial(trial, "evaluate")
    check_events(trial, quiet=True)
    check_choice("censoring", censoring, CENSORING_MODELS)
    check_confidence(confidence)
    seed = draw_seed(random_state)
    objective = _objective(objective, learner_or_rule, trial)
    model = read_outcome_model(outcome_model, seed)
    with collecting() as collected:
        learner = _learner(learner_or_rule, trial, objective, seed)
        if learner is not None and "propensity" in learner.get_params():
            propensity = learner.propensity if propensity is None else propensity
            if learner.propensity is None:
                learner.set_params(propensity=propensity)
        nuisances = Nuisances(objective, model, propensity, censoring, seed)
        result = _cross_fit(learner, learner_or_rule, trial, nuisances, folds, confidence, n_jobs)
    for warning in collected:
        warn(str(warning), type(warning))
    settings = {
        "folds": folds if np.ndim(folds) == 0 else "as given",
        "propensity": "sample proportions" if propensity is None else propensity,
        "censoring": censoring,
        "outcome_model": outcome_model,
        "random_state": seed,
    }
    return replace(result, settings=settings, warnings=list(map(str, collected)))


def _cross_fit(
    learner: Any,
    rule: Any,
    trial: Trial,
    nuisances: Nuisances,
    folds: Any,
    confidence: float,
    n_jobs: int | None,
) -> Evaluation:
    objective, seed = nuisances.objective, nuisances.seed
    for k in range(len(trial.stages)):
        with located(f"Stage {k + 1}"):
            learn_history(trial, k, seed)

    policies = fixed_strategies(trial)
    if learner is None:
        with located(ignore=ABOUT_COVARIATES):
            policies[REGIME] = read_policy(rule, trial)
    pairs = split(trial, folds, seed)
    task = partial(_score_fold, trial, learner, policies, nuisances)
    results = run_tasks(task, list(enumerate(pairs, start=1)), n_jobs, "fold")

    order = np.argsort(np.concatenate([held_out for _, held_out in pairs]))
    scores, weights, recommended = (
        pd.concat(parts).iloc[order].set_axis(trial.index)
        for parts in zip(*((r.scores, r.weights, r.recommended) for r in results), strict=True)
    )
    smallest = pd.DataFrame(
        np.min([result.smallest_chances for result in results], axis=0),
        index=pd.RangeIndex(1, len(trial.stages) + 1, name="stage"),
        columns=["treatment", "follow_up"],
    )
    return summarise(objective, scores, weights, recommended, smallest, confidence)


@dataclass(frozen=True)
class _FoldResult:
    scores: pd.DataFrame
    weights: pd.DataFrame
    recommended: pd.DataFrame
    smallest_chances: Floats


def _objective(objective: Any, rule: Any, trial: Trial) -> Objective:
    if objective is None:
        objective = getattr(rule, "objective_", None) or getattr(rule, "objective", None)
    settled = settle_objective(objective, trial)
    require_horizon(settled)
    return settled


def _learner(rule: Any, trial: Trial, objective: Objective, seed: int) -> Any:
    """What to fit on each fold, or None for a rule that is to be applied as it is."""
    if isinstance(rule, type):
        raise ValueError(f"Pass a learner, not its class: {rule.__name__}().")
    if not hasattr(rule, "fit"):
        return None
    if not hasattr(rule, "recommend"):
        raise ValueError(f"{rule!r} recommends nothing. Wrap an outcome model: QLearner(model).")
    if hasattr(rule, "objective_"):
        if getattr(rule, "_fingerprint", None) != trial.fingerprint():
            _warn_if_seen(rule, trial)
            return None
        warn(
            "This regime was learned from these same patients, which would flatter it. "
            "So its learner was fitted again on each fold, and that is what is evaluated."
        )
    return for_parts(rule, objective, seed)


def _warn_if_seen(regime: Any, trial: Trial) -> None:
    known = getattr(regime, "_marks", None)
    if known is None:
        return
    with located("Stage 1"):
        require_columns(
            trial._frame, [variable.name for variable in regime._histories[0].variables]
        )
        seen = np.isin(regime._histories[0].marks(trial), known).sum()
    # Coarse data repeat by chance, about as often as the training patients repeat each other.
    by_chance = len(trial) * pd.Series(known).duplicated(keep=False).mean()
    if seen > by_chance + 3 * np.sqrt(by_chance) + 0.02 * len(trial):
        warn(
            f"{seen} of these {len(trial)} patients seem to be among those that the regime was "
            "learned from, which flatters it. Pass an unfitted learner, or only new patients."
        )


def for_parts(learner: Any, objective: Objective, seed: int) -> Any:
    """An unfitted copy that has one horizon and one seed on every fold or resample."""
    fresh = seeded_clone(learner, seed)
    if fresh.get_params().get("objective", objective) is None:
        fresh.set_params(objective=objective)
    return fresh


def _score_fold(
    trial: Trial,
    learner: Any,
    policies: dict[str, Policy],
    nuisances: Nuisances,
    fold: tuple[int, tuple[Ints, Ints]],
) -> _FoldResult:
    number, (training, held_out) = fold
    try:
        with located(ignore=ABOUT_COVARIATES):
            part = trial.take(training)
            check_events(part, quiet=True)
            if learner is not None:
                regime = seeded_clone(learner, nuisances.seed).fit(part)
                policies = {**policies, REGIME: read_policy(regime, trial)}
        stages = [FoldStage(trial, k, training, nuisances) for k in range(len(trial.stages))]
    except ValueError as error:
        error.args = (f"Without fold {number}: {error}",)
        raise

    known: dict[tuple[bytes, ...], ArmScores] = {}
    values = {name: _follow(stages, policy, known) for name, policy in policies.items()}
    values[OBSERVED] = _follow(stages, [None] * len(stages), known)
    recommended = {
        k + 1: pd.Series(pd.Index(timeline.arms)[choice], timeline.rows).reindex(held_out)
        for k, (timeline, choice) in enumerate(zip(trial.timelines, policies[REGIME], strict=True))
    }
    smallest = [stage.smallest_chances() for stage in stages]
    return _FoldResult(
        pd.DataFrame({name: value.score[held_out] for name, value in values.items()}),
        pd.DataFrame({name: value.weight[held_out] for name, value in values.items()}),
        pd.DataFrame(recommended),
        np.array(smallest),
    )


def _follow(
    stages: list[FoldStage], policy: list[Any], known: dict[tuple[bytes, ...], ArmScores]
) -> ContinuationValue:
    """Go backward through the stages. Policies that end alike share their ``known`` scores."""
    onward = None
    ending: tuple[bytes, ...] = ()
    for stage, choice in zip(stages[::-1], policy[::-1], strict=True):
        if ending not in known:
            known[ending] = stage.scores(onward)
        onward = stage.follow(known[ending], choice)
        ending = (*ending, b"" if choice is None else choice.tobytes())
    assert onward is not None
    return onward
