"""The first results table of a trial's paper."""

from collections.abc import Hashable, Sequence

from bjq_py.checks.settings import RandomState, check_confidence, draw_seed
from bjq_py.checks.warning import collecting, give
from bjq_py.inference.arms.hazards import Hazards
from bjq_py.inference.arms.result import ArmComparison
from bjq_py.inference.effects.stage_covariates import StageCovariates
from bjq_py.inference.scoring.references import open_together, references_of
from bjq_py.inference.scoring.stage_scores import check_reference, reference_code
from bjq_py.nuisance.cross_fit import training_for_estimates
from bjq_py.nuisance.diagnostics.assumptions import check_design
from bjq_py.nuisance.diagnostics.follow_up import check_follow_up
from bjq_py.nuisance.weights.balancing import warn_if_few_decide
from bjq_py.trial.follow_up.support import require_horizon, settle_objective
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.objectives.utilities import QualityAdjusted
from bjq_py.trial.trial import Trial, check_trial


def compare_arms(
    trial: Trial,
    *,
    objective: Objective | None = None,
    reference: Hashable | None = None,
    modifiers: Sequence[Hashable] | None = None,
    confidence: float = 0.95,
    random_state: RandomState = 0,
) -> ArmComparison:
    """Compare the arms by hazard ratios, the log-rank test and Kaplan-Meier estimates.

    It follows the trial's strata, sampling weights, clusters and propensity score. Like R's
    ``coxph`` and ``survfit``, it has no model of censoring, which ``treatment_effects`` has. With
    several decisions it compares the first arms, with later treatment as it was given.

    Parameters
    ----------
    trial : Trial
        It needs no covariates.
    objective : objective with a horizon, optional
        What ``unadjusted`` estimates. By default a restricted mean. With ``Incidence``, the hazard
        ratios and tests are for its cause.
    reference : arm label, optional
        By default the first arm. An arm that was never open beside it is set against one that was.
    modifiers : list of column names, optional
        The prespecified covariates, to which the tests of modifiers are confined. By default all.
    confidence : float, default=0.95
    random_state : int or NumPy generator, default=0
        Seeds the imputation of covariates, and the multiplier bootstrap of the modifiers.

    Returns
    -------
    ArmComparison

    Warns
    -----
    AssumptionWarning
        If the design takes treatment to be randomized, and it does not look so.

    See Also
    --------
    treatment_effects : The adjusted effects on the objective's own scale.

    References
    ----------
    Cox DR (1972). Regression models and life-tables. *J R Stat Soc B* 34(2):187-202.

    Examples
    --------
    >>> from bjq_py import RestrictedMean, compare_arms, datasets
    >>> arms = compare_arms(datasets.actg175_trial(), objective=RestrictedMean(1000))
    >>> arms.hazard_ratios[["estimate", "low", "high"]].round(2)
         estimate   low  high
    arm
    1        0.49  0.39  0.63
    2        0.52  0.41  0.67
    3        0.59  0.47  0.73
    """
    check_trial(trial, "compare_arms")
    check_confidence(confidence)
    check_reference(reference, trial, 0)
    if len(trial.arms()) < 2:
        raise ValueError(
            "The first decision has only one arm, so there is nothing to compare. For a later "
            "decision, use treatment_effects with stage=."
        )
    if isinstance(objective, QualityAdjusted):
        raise ValueError(
            "A Kaplan-Meier curve has no quality-adjusted mean. Give a RestrictedMean, or use "
            "treatment_effects."
        )
    objective = settle_objective(objective, trial)
    require_horizon(objective)

    with collecting() as findings:
        training = training_for_estimates(trial, objective, draw_seed(random_state))
        covariates = StageCovariates.of(training, 0)
        covariates.named(modifiers)
        check_follow_up(training)
        check_design(training, censoring=None, first_only=True)
        references = references_of(
            open_together(training, 0), reference_code(reference, trial.arms())
        )
        if not references:
            raise ValueError(
                "No patient had a choice of first arms, so there is nothing to compare."
            )
        hazards = Hazards(training, 0, references)
        if hazards.inverse_propensity is not None:
            warn_if_few_decide(hazards.inverse_propensity, hazards.timeline)
    give(*findings)
    return ArmComparison(objective, confidence, hazards, covariates, modifiers, findings)
