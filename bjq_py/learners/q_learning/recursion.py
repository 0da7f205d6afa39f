"""Backward recursion over the stages (docs/methods.md, "Q-learning").

Each stage hands the stage before it a pseudo-outcome: the value of reaching its decision. With d
for the arm that the stage's rule chooses, Lee and Kim (2026, equation 19) hand back

    Q(H, d)

and with it all of the model's error. The default hands back the observed outcome plus the regret,

    U + Q(H, d) - Q(H, A)                                                               (9)

so that only the model's error in the contrast between two arms is handed on. The regret counts as
far as held-out patients bear it out. ``stage_problem.py`` defines U and Q.
"""

from functools import partial

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.checks.warning import located
from bjq_py.learners.fitted_stage import Rule
from bjq_py.learners.patient.outcomes import RuleWithOutcomes
from bjq_py.learners.q_learning.misfit import check_last_stage
from bjq_py.learners.q_learning.q_function import QFunction
from bjq_py.learners.q_learning.stage_problem import QSettings, StageProblem
from bjq_py.nuisance.diagnostics.residuals import check_weighted_residuals
from bjq_py.nuisance.regret import Evidence, best_arms, calibrated, gains_of, regret
from bjq_py.nuisance.scores import aipw
from bjq_py.trial.training import Training

# With fewer observed stage ends on an arm, held-out patients cannot tell the size of a regret.
_ENOUGH_TO_CALIBRATE = 30


def backward_recursion(settings: QSettings, training: Training, for_intervals: bool) -> list[Rule]:
    """Learn each stage's rule, from the last stage to the first."""
    rules: list[Rule] = []
    continuation: dict[int, Floats] = {}
    for k in reversed(range(len(training.patients))):
        problem = StageProblem(settings=settings, training=training, k=k, continuation=continuation)
        q_function = problem.fit(origin=k)
        rules.insert(0, problem.rule(q_function))
        if for_intervals and problem.has_outcomes:
            rules[0] = _with_outcomes(rules[0], problem, q_function)
        if problem.is_last:
            check_last_stage(problem, q_function)
        # With no horizon the outcomes are imputed by the model, and so cannot check it.
        if problem.has_outcomes and training.objective.cutoff < np.inf:
            check_weighted_residuals(training, k, partial(problem.residuals, q_function))
        if k > 0:
            continuation = continuation_values(problem, q_function)
    return rules


def _with_outcomes(rule: Rule, problem: StageProblem, q_function: QFunction) -> RuleWithOutcomes:
    """Join a rule to its stage's outcomes."""
    q = q_function.values(problem.patients)
    outcomes = problem.outcomes(origin=problem.k)
    if problem.objective.cutoff == np.inf:
        # The model imputed the last stage's censored times, which hides their share of the noise.
        last = problem.training.trial.timelines[-1]
        share_ended = last.ended[last.arm >= 0].mean()
        own = q[np.arange(len(q)), problem.timeline.arm]
        outcomes = outcomes + np.nan_to_num(outcomes - own) * (1 / share_ended - 1)
    return RuleWithOutcomes.of(rule, outcomes, q)


def continuation_values(
    problem: StageProblem, q_function: QFunction, evidence: Evidence | None = None
) -> dict[int, Floats]:
    """The value of reaching a stage's decision, by origin and row of the trial.

    It is NaN for those who did not reach it. Unless the ``evidence`` for the regrets is given,
    they are checked on held-out patients.
    """
    k = problem.k
    ratings, choice = problem.decide(q_function)
    if problem.settings.later_arms:
        choice = _fixed_choice(problem, ratings)

    by_origin = {}
    if problem.objective.carries_exactly or not problem.settings.corrected:
        pseudo_outcome = _pseudo_outcome(problem, q_function, choice, origin=k, evidence=evidence)
        by_origin[k - 1] = problem.objective.carry(pseudo_outcome, _time_in_stage_before(problem))
    else:
        # A mean logarithm cannot be shifted, so the stage is solved again for each earlier origin.
        for origin in range(k):
            by_origin[origin] = _pseudo_outcome(
                problem, problem.fit(origin), choice, origin=origin, evidence=evidence
            )

    continuation = {}
    for origin, values in by_origin.items():
        continuation[origin] = np.full(len(problem.training.trial), np.nan)
        continuation[origin][problem.timeline.rows] = values
    return continuation


def _pseudo_outcome(
    problem: StageProblem,
    q_function: QFunction,
    choice: Ints,
    *,
    origin: int,
    evidence: Evidence | None,
) -> Floats:
    """Each patient's reward from ``origin`` on, had they got the chosen arm, net of its cost."""
    timeline = problem.timeline
    patient = np.arange(len(choice))
    q = q_function.values(problem.patients, problem.elapsed(origin)) - problem.costs
    q_of_choice = q[patient, choice]
    if not (problem.settings.corrected and problem.has_outcomes):
        return q_of_choice

    outcome = problem.outcomes(origin) - problem.costs[timeline.arm]

    if problem.settings.later_arms:
        # No arm is picked from noisy fits here, so the fixed arm's AIPW score serves as it is.
        scores = aipw(
            expected=q,
            arm=np.where(problem.used, timeline.arm, -1),
            outcome=outcome,
            weight=problem.decision_weight * problem.treatment_weight,
        )
        return scores[patient, choice]

    regrets = regret(q, choice, timeline.arm)
    if evidence is not None:
        regrets *= evidence.credit_for(problem.patients.available)
    elif regrets[problem.used].any() and problem.fold_fits:
        regrets = _credited_regrets(problem, regrets, origin)

    # Being treated counts as a single arm. Where nobody leaves, its score is equation 9 itself.
    scores = aipw(
        expected=q_of_choice[:, None],
        arm=np.where(problem.used, 0, -1),
        outcome=outcome + regrets,
        weight=problem.decision_weight,
    )
    return scores[:, 0]


def _credited_regrets(problem: StageProblem, regrets: Floats, origin: int) -> Floats:
    """The regrets, rescaled to the rule's held-out gain and shrunk by the evidence for it."""
    used = problem.used
    available = problem.patients.available
    treated = problem.timeline.take(used)
    gains = _held_out_gains(problem, origin)[used]

    ends_by_arm = np.bincount(treated.arm[treated.ended], minlength=len(treated.arms))
    if ends_by_arm.min() >= _ENOUGH_TO_CALIBRATE:
        regrets[used] = calibrated(regrets[used], gains, group=treated.group, sample=treated.sample)
    evidence = Evidence.of(gains, available[used], treated.sample)
    return regrets * evidence.credit_for(available)


def _held_out_gains(problem: StageProblem, origin: int) -> Floats:
    """Each patient's AIPW score under a rule that never saw them, less their own outcome."""
    arm = problem.timeline.arm
    outcome = problem.outcomes(origin) - problem.costs[arm]
    weight = problem.treatment_weight
    elapsed = problem.elapsed(origin)

    gains = np.empty(len(outcome))
    for held_out, q_function in problem.fold_fits:
        ratings, _ = problem.decide(q_function, held_out)
        # Only the last stage's models, which are of the time, serve every origin.
        if origin != problem.k and not problem.is_last:
            with located(ignore=(Warning,)):
                q_function = problem.fit(origin, among=~held_out)
        q = q_function.values(problem.patients.take(held_out), elapsed[held_out]) - problem.costs
        gains[held_out] = gains_of(
            best=best_arms(ratings),
            values=q,
            arm=arm[held_out],
            outcome=outcome[held_out],
            weight=weight[held_out],
        )
    return gains


def _fixed_choice(problem: StageProblem, ratings: Floats) -> Ints:
    """The sequence's arm at this stage, or the best open arm for a patient to whom it is closed."""
    patients = problem.patients
    is_open = patients.allowed
    best_open = np.where(is_open, np.nan_to_num(ratings), -np.inf).argmax(axis=1)
    # A sequence has -1 where nobody on it had this decision, and then any arm will do.
    fixed_arm = problem.settings.later_arms[problem.k - 1] % len(problem.timeline.arms)
    return np.where(is_open[:, fixed_arm], fixed_arm, best_open)


def _time_in_stage_before(problem: StageProblem) -> Floats:
    """Each patient's time in the previous stage, weighted by the utility of their arm there."""
    previous = problem.k - 1
    timeline = problem.training.trial.timelines[previous]
    arm = timeline.arm[np.searchsorted(timeline.rows, problem.timeline.rows)]
    time_weight = problem.objective.time_weights(previous, timeline.arms)[arm]
    return time_weight * problem.elapsed(origin=previous)
