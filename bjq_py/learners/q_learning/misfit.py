"""Checks of the last stage's outcome models (docs/methods.md, "The check on the last stage").

Earlier stages need none, since they are regressions of doubly robust outcomes. Over many visits
they are not, so there the first visit is checked, where the errors of all the visits add up.
"""

from collections.abc import Iterator

import numpy as np

from bjq_py.arrays import Bools, Floats
from bjq_py.checks.phrases import either, show
from bjq_py.checks.warning import is_heard, warn
from bjq_py.exceptions import MisfitWarning
from bjq_py.learners.q_learning.q_function import QFunction
from bjq_py.learners.q_learning.stage_problem import StageProblem
from bjq_py.nuisance.means import estimate_mean
from bjq_py.survival.lifetimes import ShiftedLifetimes
from bjq_py.trial.follow_up.timeline import arms_in_words
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.sampling.sampling_design import SamplingDesign
from bjq_py.trial.training import Training
from bjq_py.trial.trial import Trial

# The usual rule of thumb for the patients whose mean is near enough to normal.
_ENOUGH_TO_CHECK = 30
# In standard errors, the conventional limit of a gap that is due to chance.
_FAR_FOR_AN_ARM = 2
# There are more sequences than arms, so one must be further out to count.
_FAR_FOR_A_SEQUENCE = 3
# Over many visits the weights for censoring are rough, so the limit is a strict one too.
_FAR_OVER_VISITS = 3


def check_last_stage(problem: StageProblem, q_function: QFunction) -> None:
    """Warn if the last stage's models are at odds with the follow-up."""
    # With no horizon the outcomes are imputed by these models, and so cannot check them.
    has_horizon = problem.objective.cutoff < np.inf
    if not (has_horizon and problem.has_outcomes and is_heard(MisfitWarning)):
        return
    q = q_function.values(problem.patients)
    for arm in range(len(problem.timeline.arms)):
        _warn_if_misfit(problem, arm, q[:, arm])
    _warn_if_tied_at_horizon(problem, q_function, q)


def check_first_visit(training: Training, q: Floats, outcomes: Floats) -> None:
    """Warn if the mean Q of the arms that were given is far from the patients' mean outcome."""
    timeline = training.trial.timelines[0]
    rows = np.isfinite(outcomes)
    means = _means_at_odds(
        training.objective,
        q=q[rows, timeline.arm[rows]],
        outcomes=outcomes[rows],
        sample=timeline.sample.take(rows),
        limit=_FAR_OVER_VISITS,
    )
    if means:
        fitted, observed = means
        warn(
            f"The model of the visits puts the mean Q at {fitted:.4g}, but the patients' own "
            f"follow-up says {observed:.4g}. Usual causes are a hazard that the model misses, or "
            "visits whose timing is very uneven or depends on the patient's health.",
            MisfitWarning,
            kind="model misfit",
            remedy="Report a regime's held-out value, and not its Q-values.",
            size=fitted - observed,
            k=0,
        )


def _warn_if_misfit(problem: StageProblem, arm: int, q: Floats) -> None:
    """Warn once if an arm's mean Q is far from the mean of its own patients' outcomes."""
    timeline = problem.timeline
    outcomes = problem.outcomes(origin=problem.k)
    on_arm = (timeline.arm == arm) & ~np.isnan(outcomes)

    for rows, limit, which in _groups_to_check(problem.training.trial, on_arm):
        means = _means_at_odds(
            problem.objective,
            q=q[rows],
            outcomes=outcomes[rows],
            sample=timeline.sample.take(rows),
            limit=limit,
        )
        if means:
            fitted, observed = means
            warn(
                f"The model puts the mean Q of this arm's patients{which} at {fitted:.4g}, but "
                f"their own follow-up says {observed:.4g}. Usual causes are times on a coarse "
                "grid, a cured fraction, a missed covariate effect, or pooling arms that differ in "
                "spread.",
                MisfitWarning,
                kind="model misfit",
                remedy="Try another model.",
                size=fitted - observed,
                k=problem.k,
                arm=timeline.arms[arm],
            )
            return


def _means_at_odds(
    objective: Objective, *, q: Floats, outcomes: Floats, sample: SamplingDesign, limit: float
) -> tuple[float, float] | None:
    """The mean Q and the mean outcome, if their gap is material and beyond ``limit`` errors."""
    if len(q) < _ENOUGH_TO_CHECK:
        return None
    means = estimate_mean(np.column_stack([q, outcomes]), sample)
    fitted, observed = objective.q_value(means.value)
    is_beyond_chance = np.ptp(means.value) > limit * means.std_error[1]
    if is_beyond_chance and abs(fitted - observed) > objective.material(observed):
        return fitted, observed
    return None


def _groups_to_check(trial: Trial, on_arm: Bools) -> Iterator[tuple[Bools, float, str]]:
    """An arm's patients and then each sequence's, with a limit in standard errors and a name.

    Errors of opposite sign can cancel within an arm, which is why its sequences are checked too.
    """
    yield on_arm, _FAR_FOR_AN_ARM, ""
    timeline = trial.timelines[-1]
    sequences = np.unique(timeline.sequence[on_arm])
    if len(sequences) > 1:
        for sequence in sequences:
            rows = on_arm & (timeline.sequence == sequence)
            earlier = arms_in_words(trial.timelines[:-1], timeline.rows[rows.argmax()])
            yield rows, _FAR_FOR_A_SEQUENCE, f" after {earlier}"


def _warn_if_tied_at_horizon(problem: StageProblem, q_function: QFunction, q: Floats) -> None:
    """Warn once where the least shift in location moves many events across the horizon."""
    objective = problem.objective
    timeline = problem.timeline
    is_tied = timeline.died & (timeline.end == objective.cutoff)

    for arm, label in enumerate(timeline.arms):
        on_arm = (timeline.arm == arm) & problem.before_horizon
        one_patient = problem.patients.features.to_numpy()[:1]
        is_shifted = isinstance(q_function.models.lifetimes(one_patient, arm), ShiftedLifetimes)
        if not (is_shifted and on_arm.any()):
            continue
        q_on_arm = q[on_arm, arm]
        q_varies = np.ptp(q_on_arm) > objective.material(q_on_arm.mean())
        if q_varies and _ties_matter(objective, is_tied[on_arm]):
            warn(
                f"Many events fall exactly on the horizon {show(objective.cutoff)}. Buckley-James "
                "spreads them to both sides of it, so its Q-values differ between patients more "
                "than the data say.",
                MisfitWarning,
                kind="ties at horizon",
                remedy=either("Use 'cox' or 'forest'.", "Use --model cox or --model forest."),
                size=is_tied[on_arm].sum(),
                k=problem.k,
                arm=label,
            )
            return


def _ties_matter(objective: Objective, is_tied: Bools) -> bool:
    """Whether the mean reward would change materially if the tied patients outlived the horizon."""
    if is_tied.sum() < 2:
        return False
    at_horizon, beyond = objective.reward(np.array([objective.cutoff, np.inf]))
    return bool(is_tied.mean() * (beyond - at_horizon) > objective.material(beyond))
