"""The held-out value of a learner, a regime or a fixed rule."""

from collections.abc import Hashable
from dataclasses import replace
from functools import partial
from typing import Any

from bjq_py.checks.settings import RandomState, check_confidence, draw_seed
from bjq_py.checks.warning import collecting, give, located
from bjq_py.inference.embedded import fixed_strategies
from bjq_py.inference.named_strategies import NamedStrategies, check_strategies, read_rivals
from bjq_py.inference.policies import FixedRule
from bjq_py.inference.refitting import learner_for_folds, share_costs, share_design, unwrapped
from bjq_py.inference.regimes import (
    Learnable,
    Regime,
    check_coding,
    own_objective,
)
from bjq_py.inference.scoring.stage_scores import check_reference
from bjq_py.inference.value.held_out import HeldOut, score_fold
from bjq_py.inference.value.intervals import summarise
from bjq_py.inference.value.policy_predictions import PolicyPredictions
from bjq_py.inference.value.result import Evaluation
from bjq_py.models.names import DEFAULT_MODEL, ModelLike
from bjq_py.nuisance.choices import Nuisances
from bjq_py.nuisance.cross_fit import ABOUT_COVARIATES, CrossFit
from bjq_py.nuisance.weights.caps import CAP_FOR_ESTIMATES
from bjq_py.trial.design import KAPLAN_MEIER, MIN_PROPENSITY, CensoringName, Design, Propensity
from bjq_py.trial.follow_up.support import check_events, require_horizon, settle_objective
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.objectives.costs import MinGain
from bjq_py.trial.sampling.folds import Folds
from bjq_py.trial.trial import Trial, check_trial


def evaluate(
    learner_or_rule: Learnable | Regime | FixedRule,
    trial: Trial,
    *,
    objective: Objective | None = None,
    strategies: NamedStrategies | None = None,
    folds: Folds = 5,
    repeats: int = 1,
    reference: Hashable | None = None,
    propensity: Propensity = None,
    censoring: CensoringName = KAPLAN_MEIER,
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
    right if either ``outcome_model`` is, or both ``propensity`` and ``censoring`` are. With three
    stages or more, a targeting step (TMLE) keeps each value within the objective's range.

    Parameters
    ----------
    learner_or_rule : learner, regime, arm, function, or list
        An unfitted learner is fitted anew on each fold's training patients. So is a regime that
        was learned from these same patients, also inside a function. A regime from other patients
        is applied as it is. A fixed rule is an arm label or a function from the frame to labels,
        or a list with one of those for each stage. One serves many visits, as in
        ``compare_strategies``.
    trial : Trial
    objective : objective with a horizon, optional
        By default the learner's own, or else the default restricted mean.
    strategies : dict from name to rule, optional
        The rivals. Each is a fixed rule, or a regime from other patients. ``compare_strategies``
        also takes learners. By default they are the fixed strategies that the trial embeds, or
        with five stages or more, each arm throughout.
    folds : int, array of shape (n_patients,), list of pairs or scikit-learn splitter, default=5
        The number of folds, each patient's fold, or each fold's training and held-out row numbers.
        A splitter that needs groups gets the trial's clusters.
    repeats : int, default=1
        How many times the folds are dealt. The results are averaged, so they depend less on the
        seed, and the standard errors allow for their variation.
    reference : arm label, optional
        The arm against which ``calibration`` and ``ranking`` measure benefit. By default the first.
    propensity, censoring, min_propensity : optional
        As in ``Design``, where they are better stated once. By default they are those of the
        trial's design, or else the learner's own, or else those of a randomized trial.
    outcome_model : str or outcome model, optional
        As for ``QLearner``. By default "auto" if ``propensity`` or ``censoring`` is, with over 2000
        covariates, or over many visits, where it models the time to the event. Otherwise it is
        "componentwise".
    max_censoring_weight : float, default=100
        The cap on each stage's censoring weights. Where a cap binds, the estimate leans on
        ``outcome_model``.
    trim : float, optional
        Leave out the patients whose held-out propensity score for some first arm is below this.
        The results are then for those who are left. With two arms, 0.1 is usual.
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
        If the weights leave an imbalance in predicted outcome that could change a conclusion.
    WeightWarning
        If a few patients with large weights could decide a result, if some kind of patient was not
        followed to the horizon, or if an effective sample is below 30.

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
    check_trial(trial, "evaluate")
    check_confidence(confidence)
    check_reference(reference, trial)
    check_strategies(strategies, least=1)
    with collecting() as findings:
        regime, cross_fit = plan_evaluation(
            learner_or_rule,
            trial,
            objective=objective,
            stated=Design(
                propensity=propensity, censoring=censoring, min_propensity=min_propensity
            ),
            nuisances=Nuisances(
                outcome_model=outcome_model, max_censoring_weight=max_censoring_weight, trim=trim
            ),
            min_gain=min_gain,
            folds=folds,
            repeats=repeats,
            seed=draw_seed(random_state),
            n_jobs=n_jobs,
        )
        if strategies is None:
            fixed = fixed_strategies(cross_fit.training.trial)
        else:
            fixed = read_rivals(strategies, trial, cross_fit.training)
        results = cross_fit.run(partial(score_fold, regime, fixed))
        held_out = HeldOut.of(cross_fit, regime, fixed, results)
        evaluation = summarise(held_out, confidence, reference)
    give(*findings)
    rivals = {} if strategies is None else {"strategies": strategies}
    return replace(evaluation, findings=findings, settings=evaluation.settings | rivals)


def plan_evaluation(
    rule: Any,
    trial: Trial,
    *,
    objective: Objective | None,
    stated: Design,
    nuisances: Nuisances,
    min_gain: MinGain,
    folds: Folds,
    repeats: int,
    seed: int,
    n_jobs: int | None,
) -> tuple[Learnable | PolicyPredictions, CrossFit]:
    """Settle what is to be judged, and on which folds.

    That is a learner to fit on each fold, or else what a finished rule says of every patient.
    """
    rule = unwrapped(rule)
    check_events(trial, quiet=True)
    check_coding(rule, trial, objective)
    objective = settle_objective(own_objective(rule) if objective is None else objective, trial)
    require_horizon(objective)

    learner = learner_for_folds(rule, trial, objective, seed)
    cross_fit = CrossFit.for_estimates(
        trial,
        objective=objective,
        design=share_design(stated, trial, learner),
        min_gain=share_costs(min_gain, rule, learner, objective),
        nuisances=nuisances,
        folds=folds,
        repeats=repeats,
        seed=seed,
        n_jobs=n_jobs,
    )
    if learner is not None:
        return learner, cross_fit
    with located(ignore=ABOUT_COVARIATES):
        return PolicyPredictions.of(rule, cross_fit.training.trial, objective), cross_fit
