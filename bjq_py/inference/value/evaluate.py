"""The held-out value of a learner, a regime or a fixed rule."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

from bjq_py.checks.settings import RandomState, check_confidence, draw_seed
from bjq_py.checks.warning import collecting, give, located
from bjq_py.exceptions import DataWarning
from bjq_py.inference.fold_plan import ABOUT_COVARIATES, FoldPlan
from bjq_py.inference.policies import FixedRule, fixed_strategies
from bjq_py.inference.regimes import (
    Learnable,
    Regime,
    check_coding,
    learner_for_folds,
    own_objective,
    shared_setting,
)
from bjq_py.inference.scoring.stage_scores import check_reference
from bjq_py.inference.scoring.trimming import trim_trial
from bjq_py.inference.value.held_out import score_held_out
from bjq_py.inference.value.intervals import summarise
from bjq_py.inference.value.policy_predictions import PolicyPredictions
from bjq_py.inference.value.result import Evaluation
from bjq_py.models.names import DEFAULT_MODEL, ModelLike
from bjq_py.models.names import outcome_model as read_outcome_model
from bjq_py.nuisance.caps import CAP_FOR_ESTIMATES
from bjq_py.nuisance.scores import Nuisances, outcome_model_for
from bjq_py.trial.design import MIN_PROPENSITY, CensoringName, Propensity
from bjq_py.trial.follow_up.support import check_events, require_horizon, settle_objective
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.objectives.costs import MinGain
from bjq_py.trial.sampling.folds import Folds
from bjq_py.trial.training import Training
from bjq_py.trial.trial import Trial, check_trial


@dataclass(frozen=True)
class Rivals:
    """A learner, and another to be scored by the same folds' nuisance models."""

    learner: Learnable
    rival: Learnable | None


def evaluate(
    learner_or_rule: Learnable | Regime | FixedRule,
    trial: Trial,
    *,
    objective: Objective | None = None,
    folds: Folds = 5,
    repeats: int = 1,
    reference: Hashable | None = None,
    propensity: Propensity = None,
    censoring: CensoringName = "kaplan-meier",
    outcome_model: ModelLike = DEFAULT_MODEL,
    min_propensity: float = MIN_PROPENSITY,
    max_censoring_weight: float = CAP_FOR_ESTIMATES,
    trim: float | None = None,
    min_gain: MinGain = None,
    confidence: float = 0.95,
    random_state: RandomState = None,
    n_jobs: int | None = None,
) -> Evaluation:
    """Estimate how patients would fare under a regime, and whether that beats one arm for all.

    Each patient is scored by a regime and by models that were learned without them (cross-fitting).
    The estimator is augmented inverse probability weighting (AIPW), which is doubly robust: it is
    right if either ``outcome_model`` is, or both ``propensity`` and ``censoring`` are.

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
    repeats : int, default=1
        How many times the folds are dealt. The results are averaged, so they depend less on the
        seed, and the standard errors allow for their variation.
    reference : arm label, optional
        The arm against which ``calibration`` and ``ranking`` measure benefit. By default the first.
    propensity : dict, column name, "auto", "logistic", classifier, or list by stage, optional
        The chance of treatment. By default the learner's own, or else the sample proportions, which
        suit a randomized trial. A dict gives each arm's known chance, and a column that of the arm
        received. For observational data pass "auto", a logistic model with as many curves,
        thresholds and interactions as the data bear. "logistic", or any scikit-learn classifier, is
        fitted on the standardised history. A learner that takes one and has none gets this one.
    censoring : {"kaplan-meier", "cox", "auto"}, default="kaplan-meier"
        The model of censoring for each sequence of arms. Cox is linear in the history, where the
        arm has at least 10 patients censored before the horizon. "auto" is a Cox model that finds
        its own terms, as for ``propensity``.
    outcome_model : str or outcome model, optional
        As for ``QLearner``. By default "auto" if either of the last two is, else "componentwise".
    min_propensity : float, default=0.01
        A fitted propensity score below this is raised to it.
    max_censoring_weight : float, default=100
        The cap on each stage's censoring weights. Where either cap binds, the estimate leans on
        ``outcome_model``.
    trim : float, optional
        Leave out the patients whose held-out chance of some first arm is below this. The results
        are then for those who are left. With two arms, 0.1 is usual.
    min_gain : dict from arm to number, or list of one per stage, optional
        As for ``AutoLearner``, and by default the learner's own. Every value is then net of these
        costs. A learner that has none gets these.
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

    References
    ----------
    Robins JM, Rotnitzky A, Zhao LP (1994). Estimation of regression coefficients when some
    regressors are not always observed. *J Am Stat Assoc* 89(427):846-866.

    Chernozhukov V, Chetverikov D, Demirer M, et al. (2018). Double/debiased machine learning for
    treatment and structural parameters. *Econom J* 21(1):C1-C68.

    Examples
    --------
    >>> from bjq_py import QLearner, RestrictedMean, datasets, evaluate
    >>> trial = datasets.simulate_cd4_trial(random_state=0).trial
    >>> evaluate(QLearner(objective=RestrictedMean(9)), trial, random_state=0).beats_best_fixed
    True
    """
    rival = None
    if isinstance(learner_or_rule, Rivals):
        rival, learner_or_rule = learner_or_rule.rival, learner_or_rule.learner
    check_trial(trial, "evaluate")
    check_events(trial, quiet=True)
    check_confidence(confidence)
    seed = draw_seed(random_state)
    check_coding(learner_or_rule, trial, objective)
    objective = settle_objective(
        own_objective(learner_or_rule) if objective is None else objective, trial
    )
    require_horizon(objective)
    check_reference(reference, trial)
    with collecting() as collected:
        learner = learner_for_folds(learner_or_rule, trial, objective, seed)
        propensity = shared_setting(learner, "propensity", propensity)
        outcome_model = outcome_model_for(trial, propensity, censoring, outcome_model)
        nuisances = Nuisances(
            objective, read_outcome_model(outcome_model, seed), propensity, censoring,
            min_propensity, max_censoring_weight, seed, trim,
        )  # fmt: skip
        trial, trimmed = trim_trial(trial, nuisances, folds)
        min_gain = _costs_to_judge(min_gain, learner_or_rule, learner, objective)
        training = Training.of(trial, objective, seed, min_gain)
        with located(ignore=ABOUT_COVARIATES):
            regime = (
                PolicyPredictions.of(learner_or_rule, trial, objective)
                if learner is None
                else learner
            )
        plan = FoldPlan.of(training, nuisances, folds, repeats, n_jobs)
        held_out = score_held_out(plan, regime, fixed_strategies(trial), rival)
        for k, chances in enumerate(held_out.chances):
            plan.check_fitted_propensity(k, chances)
        result = summarise(held_out, confidence, reference)
    give(*collected)
    settings = plan.settings(folds, outcome_model, trim=trim, min_gain=min_gain)
    return replace(result, trimmed=trimmed, settings=settings, cautions=collected)


def evaluation_of_rival(result: Evaluation) -> Evaluation | None:
    """From an evaluation of ``Rivals``. It raises whatever kept the rival from being fitted."""
    if isinstance(rival := result.held_out.rival, ValueError):
        raise rival
    if rival is None:
        return None
    # What is amiss with the data was said of the first.
    with located(ignore=(DataWarning,)):
        own = summarise(rival, result.confidence, result.reference)
    return replace(own, trimmed=result.trimmed, settings=result.settings)


def _costs_to_judge(
    min_gain: MinGain, rule: object, learner: Learnable | None, objective: Objective
) -> MinGain:
    """The rule and the evaluation share their costs, if they share the units."""
    own = getattr(rule, "min_gain", None)
    if own_objective(rule) in (objective, None):
        return shared_setting(learner, "min_gain", own if min_gain is None else min_gain)
    if own and min_gain is None:
        raise ValueError(
            f"The regime's min_gain is in the {own_objective(rule)}. To judge it by the "
            f"{objective}, pass min_gain= in those units, or min_gain={{}} for no costs."
        )
    return min_gain
