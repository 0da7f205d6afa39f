"""Checks of the last stage's outcome models against the follow-up.

Earlier stages need none, since they are regressions of doubly robust outcomes.
"""

import numpy as np

from bjq_py.arrays import Bools, Floats
from bjq_py.checks.phrases import either, show
from bjq_py.checks.warning import warn
from bjq_py.exceptions import MisfitWarning
from bjq_py.learners.q_learning.q_function import QFunction
from bjq_py.models.location import LocationModel
from bjq_py.nuisance.means import estimate_mean
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.trial import Trial

_ENOUGH_TO_CHECK = 30
# In standard errors. There are more sequences than arms, so one must be further out to count.
_FAR_FOR_AN_ARM, _FAR_FOR_A_SEQUENCE = 2, 3


def warn_if_misfit(trial: Trial, objective: Objective, values: Floats, outcomes: Floats) -> None:
    """Warn of an arm whose mean Q is far from what its own patients were seen to get.

    Errors of opposite sign can cancel within an arm, so each sequence of arms is checked too.
    """
    k, stage = len(trial.stages) - 1, trial.timelines[-1]
    for arm, label in enumerate(stage.arms):
        on_arm = (stage.arm == arm) & ~np.isnan(outcomes)
        groups = [(on_arm, _FAR_FOR_AN_ARM, "")]
        if len(sequences := np.unique(stage.sequence[on_arm])) > 1:
            for own in on_arm & (stage.sequence == sequences[:, None]):
                groups.append((own, _FAR_FOR_A_SEQUENCE, f" after {_earlier_arms(trial, own)}"))
        for own, far, after in (group for group in groups if group[0].sum() >= _ENOUGH_TO_CHECK):
            pairs = np.column_stack([values[own, arm], outcomes[own]])
            means = estimate_mean(pairs, stage.sample.take(own))
            fitted, seen = objective.q_value(means.value)
            beyond_chance = np.ptp(means.value) > far * means.std_error[1]
            if beyond_chance and abs(fitted - seen) > objective.material(seen):
                warn(
                    "The model puts the mean Q of this arm's patients"
                    f"{after} at {fitted:.4g}, but their own follow-up says {seen:.4g}. Usual "
                    "causes are times on a coarse grid, a cured fraction, a missed covariate "
                    "effect, or pooling arms that differ in spread.",
                    MisfitWarning,
                    kind="model misfit",
                    remedy="Try another model.",
                    size=fitted - seen,
                    k=k,
                    arm=label,
                )
                break


def warn_if_tied_at_horizon(trial: Trial, function: QFunction, values: Floats) -> None:
    """Warn where the least shift in location moves many events across the horizon."""
    objective, stage = function.objective, trial.timelines[-1]
    for arm, label in enumerate(stage.arms):
        on_arm = (stage.arm == arm) & (stage.start < objective.cutoff)
        if not (isinstance(function.models.of_arm(arm), LocationModel) and on_arm.any()):
            continue
        own = values[on_arm, arm]
        if _ties_matter(trial, objective, on_arm) and np.ptp(own) > objective.material(own.mean()):
            warn(
                "Many events fall exactly on the "
                f"horizon {show(objective.cutoff)}. Buckley-James spreads them to both sides of "
                "it, so its Q-values differ between patients more than the data say.",
                MisfitWarning,
                kind="ties at horizon",
                remedy=either("Use 'cox' or 'forest'.", "Use --model cox or --model forest."),
                size=np.sum(on_arm & stage.died & (stage.end == objective.cutoff)),
                k=len(trial.stages) - 1,
                arm=label,
            )
            return


def _ties_matter(trial: Trial, objective: Objective, among: Bools) -> bool:
    """Whether these patients of the last stage lose a material reward by events at the horizon."""
    stage, horizon = trial.timelines[-1], objective.cutoff
    tied = (stage.died & (stage.end == horizon))[among]
    if tied.sum() < 2:
        return False
    at_horizon, beyond = objective.reward(np.array([horizon, np.inf]))
    return bool(tied.mean() * (beyond - at_horizon) > objective.material(beyond))


def _earlier_arms(trial: Trial, own: Bools) -> str:
    row = trial.timelines[-1].rows[own.argmax()]
    arms = [each.arms[each.arm[np.searchsorted(each.rows, row)]] for each in trial.timelines[:-1]]
    return " then ".join(map(show, arms))
