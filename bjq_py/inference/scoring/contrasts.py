"""The contrast of two arms in a group of patients (docs/methods.md, "Treatment effects")."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.inference.scoring.stage_scores import StageScores
from bjq_py.nuisance.few_events import effective_size
from bjq_py.nuisance.heterogeneity import LEAST_ON_AN_ARM
from bjq_py.nuisance.means import Estimate, by_cluster, estimate_mean, pool_repeats
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.sampling.sampling_design import SamplingDesign

ESTIMATES = ["estimate", "std_error", "low", "high", "p_value"]


@dataclass(frozen=True)
class Comparison:
    """By repeat and patient: whether they are in the group, their arm, and its reference."""

    members: Bools
    arm: Ints
    reference: Ints

    @classmethod
    def between(
        cls, stage: StageScores, arm: int, reference: int, among: Bools | bool = True
    ) -> "Comparison":
        """Compare the same two arms in all of a group's patients who had both open."""
        shape = (len(stage.scores), len(stage.weights))
        both_open = stage.available[:, [arm, reference]].all(axis=1)
        return cls(
            members=np.broadcast_to(among & both_open, shape),
            arm=np.broadcast_to(arm, shape),
            reference=np.broadcast_to(reference, shape),
        )


def estimate_contrast(
    stage: StageScores,
    compared: Comparison,
    confidence: float,
    *,
    dependence: float = 0.0,
    is_subgroup: bool = True,
) -> dict[str, float]:
    """A row of counts and of the mean gain in reward, which is NaN if the outcomes are too few.

        gain = the mean over the members of score(arm) - score(reference)

    A subgroup may be small, so it gets Student's interval with Welch's degrees of freedom.
    ``dependence`` is what the folds' covariances add to the variance.
    """
    tail = (1 - confidence) / 2
    counts = _counts(stage, compared)
    gains = []
    reference_means = []
    few_events_margins = []
    effective_sizes = []
    for repeat, members in enumerate(compared.members):
        rows = np.flatnonzero(members)
        sample = stage.timeline.sample.take(members)
        arms = np.column_stack([compared.arm[repeat, rows], compared.reference[repeat, rows]])
        weights = stage.weights[rows[:, None], arms]
        if not _has_enough_outcomes(weights, sample):
            return counts | dict.fromkeys(["reference_value", *ESTIMATES], np.nan)
        scores = stage.scores[repeat][:, rows[:, None], arms]
        gains.append(estimate_mean(scores[..., :1] - scores[..., 1:], sample))
        reference_means.append(estimate_mean(scores[..., 1:], sample).value)
        margins, _ = stage.observed.take(members).unseen_margins(weights, tail)
        few_events_margins.append(margins)
        effective_sizes.append(effective_size(by_cluster(weights[None], sample)[0]))

    gain = pool_repeats(gains, dependence)
    if is_subgroup:
        gain = _with_welch_freedom(gain, np.mean(effective_sizes, axis=0))
    reference_value = float(stage.objective.q_value(np.array(np.mean(reference_means))))
    estimates = _with_interval(gain, np.mean(few_events_margins, axis=0), tail)
    return counts | {"reference_value": reference_value} | estimates


def as_effects(table: pd.DataFrame, objective: Objective) -> pd.DataFrame:
    """Put gains in reward on the scale that users see: a difference, or else a ratio."""
    gains = table[["estimate", "low", "high"]].to_numpy(float).T
    estimate, low, high = objective.q_value(gains)
    # The ends change places where less is better.
    return table.assign(estimate=estimate, low=np.minimum(low, high), high=np.maximum(low, high))


def _counts(stage: StageScores, compared: Comparison) -> dict[str, float]:
    """The numbers of patients and events in the first repeat. Rounded means would not add up."""
    members = compared.members[0]
    on_arm = members & (stage.timeline.arm == compared.arm[0])
    on_reference = members & (stage.timeline.arm == compared.reference[0])
    with_event = (on_arm | on_reference) & stage.had_event
    return {
        "n": int(members.sum()),
        "n_arm": int(on_arm.sum()),
        "n_reference": int(on_reference.sum()),
        "events": int(with_event.sum()),
    }


def _has_enough_outcomes(weights: Floats, sample: SamplingDesign) -> bool:
    """Whether each of two arms has some known outcomes, and not all from one cluster."""
    return all(
        known.sum() >= LEAST_ON_AN_ARM and np.ptp(sample.cluster[known]) > 0
        for known in weights.T > 0
    )


def _with_welch_freedom(gain: Estimate, sizes: Floats) -> Estimate:
    """Limit the degrees of freedom to Welch's, for two arms of equal variance and these sizes.

    freedom = (sum of 1 / n)^2 / sum of 1 / (n^2 (n - 1))
    """
    # Fewer than two would leave no degree of freedom.
    sizes = np.maximum(sizes, 2)
    welch = np.sum(1 / sizes) ** 2 / np.sum(1 / (sizes**2 * (sizes - 1)))
    return replace(gain, degrees_of_freedom=np.minimum(gain.degrees_of_freedom, welch))


def _with_interval(gain: Estimate, few_events_margins: Floats, tail: float) -> dict[str, float]:
    """The ``ESTIMATES`` of a gain, with an interval that is widened for few events.

    The margins are by side (below, above) and arm (the arm, its reference).
    """
    value = gain.value[0]
    # The gain is too high if the arm's mean is too high, or if the reference's is too low.
    least_margins = np.hypot(few_events_margins[:, 0], few_events_margins[::-1, 1])
    below, above = np.maximum(gain.margin(tail), least_margins)
    # The p-value agrees with the interval, also where that was widened.
    margin_toward_zero = below if value > 0 else above
    widened = replace(gain, std_error=margin_toward_zero / gain.critical(tail))
    return {
        "estimate": value,
        "std_error": gain.std_error[0],
        "low": value - below,
        "high": value + above,
        "p_value": widened.p_value()[0],
    }
