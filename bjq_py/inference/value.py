"""The held-out value of a learner, a regime or a fixed rule."""

from dataclasses import replace

from bjq_py.checks.messages import collecting, located, warn
from bjq_py.checks.settings import RandomState, check_confidence, draw_seed
from bjq_py.inference.held_out import ABOUT_COVARIATES, score_held_out
from bjq_py.inference.policies import REGIME, FixedRule, fixed_strategies, read_policy
from bjq_py.inference.regimes import (
    Learnable,
    Regime,
    for_parts,
    is_fitted,
    is_fitted_on,
    own_objective,
    warn_if_seen,
)
from bjq_py.inference.result import Evaluation, summarise
from bjq_py.models.names import ModelLike
from bjq_py.models.names import outcome_model as read_outcome_model
from bjq_py.nuisance.assumptions import check_censoring, check_chances, check_fitted_chances
from bjq_py.nuisance.caps import CAP_FOR_ESTIMATES, MIN_PROPENSITY
from bjq_py.nuisance.censoring import CensoringName
from bjq_py.nuisance.propensity import Propensity, source_of_chances
from bjq_py.nuisance.scores import Nuisances
from bjq_py.trial.folds import Folds, split
from bjq_py.trial.objectives import Objective
from bjq_py.trial.support import check_events, require_horizon, settle_objective
from bjq_py.trial.training import Training
from bjq_py.trial.trial import Trial, check_trial


def evaluate(
    learner_or_rule: Learnable | Regime | FixedRule,
    trial: Trial,
    *,
    objective: Objective | None = None,
    folds: Folds = 5,
    propensity: Propensity = None,
    censoring: CensoringName = "kaplan-meier",
    outcome_model: ModelLike = "componentwise",
    min_propensity: float = MIN_PROPENSITY,
    max_censoring_weight: float = CAP_FOR_ESTIMATES,
    confidence: float = 0.95,
    random_state: RandomState = None,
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
    folds : int, array of shape (n_patients,), list of pairs or scikit-learn splitter, default=5
        The number of folds, each patient's fold, or each fold's training and held-out row numbers.
        A splitter that needs groups gets the trial's clusters.
    propensity : dict, column name, "logistic", classifier, or list of one per stage, optional
        The chance of treatment. By default the learner's own, or else the sample proportions, which
        suit a randomized trial. A dict gives each arm's known chance, and a column that of the arm
        received. For observational data pass "logistic" or any scikit-learn classifier, which is
        fitted on the standardised history. A learner that takes one and has none gets this one.
    censoring : {"kaplan-meier", "cox"}, default="kaplan-meier"
        The model of censoring for each sequence of arms. Cox uses the history, where the arm has at
        least 10 patients censored before the horizon.
    outcome_model : str or outcome model, default="componentwise"
        As for ``QLearner``.
    min_propensity : float, default=0.01
        A fitted propensity score below this is raised to it.
    max_censoring_weight : float, default=100
        The cap on each stage's censoring weights. Where either cap binds, the estimate leans on
        ``outcome_model``.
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
    AssumptionWarning
        If the covariates predict the arm, or censoring, in a way that the weights leave out.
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
    check_confidence(confidence)
    seed = draw_seed(random_state)
    objective = settle_objective(
        own_objective(learner_or_rule) if objective is None else objective, trial
    )
    require_horizon(objective)
    with collecting() as collected:
        learner = _learner(learner_or_rule, trial, objective, seed)
        propensity = _shared_propensity(learner, propensity)
        nuisances = Nuisances(
            objective, read_outcome_model(outcome_model, seed), propensity, censoring,
            min_propensity, max_censoring_weight, seed,
        )  # fmt: skip
        training, policies = Training.of(trial, objective, seed), fixed_strategies(trial)
        if learner is None:
            with located(ignore=ABOUT_COVARIATES):
                policies = {REGIME: read_policy(learner_or_rule, trial), **policies}
        check_chances(training, propensity)
        if censoring != "cox":
            check_censoring(training)
        pairs = split(trial, folds, seed)
        held_out = score_held_out(training, learner, policies, nuisances, pairs, n_jobs)
        for k, chances in enumerate(held_out.chances):
            if source_of_chances(propensity, trial, k) == "fitted":
                check_fitted_chances(training, k, held_out.histories[k], chances)
        result = summarise(training, held_out, confidence, learned=learner is not None)
    for warning in collected:
        warn(str(warning), type(warning))
    settings = {
        "folds": "as given" if hasattr(folds, "__len__") else folds,
        "propensity": "sample proportions" if propensity is None else propensity,
        "censoring": censoring,
        "outcome_model": outcome_model,
        "min_propensity": min_propensity,
        "max_censoring_weight": max_censoring_weight,
        "random_state": seed,
    }
    return replace(result, settings=settings, warnings=list(map(str, collected)))


def _learner(rule: object, trial: Trial, objective: Objective, seed: int) -> Learnable | None:
    """What to fit on each fold, or None for a rule that is to be applied as it is."""
    if isinstance(rule, type):
        raise ValueError(f"Pass a learner, not its class: {rule.__name__}().")
    if not hasattr(rule, "fit"):
        return None
    if not isinstance(rule, Learnable):
        raise ValueError(f"{rule!r} recommends nothing. Wrap an outcome model: QLearner(model).")
    if is_fitted(rule):
        if not is_fitted_on(rule, trial):
            warn_if_seen(rule, trial)
            return None
        warn(
            "This regime was learned from these same patients, which would flatter it. "
            "So its learner was fitted again on each fold, and that is what is evaluated."
        )
    return for_parts(rule, objective, seed)


def _shared_propensity(learner: Learnable | None, propensity: Propensity) -> Propensity:
    """Whichever of the learner and the evaluation has no propensity takes the other's."""
    if learner is None or not hasattr(learner, "propensity"):
        return propensity
    if learner.propensity is None:
        learner.propensity = propensity
    return learner.propensity if propensity is None else propensity
