"""Each patient's held-out score for each arm of one stage, and effects in groups of patients."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.checks.columns import codes_of
from bjq_py.checks.messages import listing
from bjq_py.checks.phrases import setting
from bjq_py.inference.scoring.percentiles import Percentiles
from bjq_py.nuisance.cross_fit import CrossFit, Fold
from bjq_py.nuisance.few_events import ObservedRewards, effective_size
from bjq_py.nuisance.heterogeneity import LEAST_ON_AN_ARM
from bjq_py.nuisance.means import Estimate, by_cluster, estimate_mean, pool_repeats
from bjq_py.nuisance.policy_scorer import Choices
from bjq_py.trial.follow_up.timeline import StageTimeline
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.sampling.sampling_design import SamplingDesign
from bjq_py.trial.trial import Trial

ESTIMATES = ["estimate", "std_error", "low", "high", "p_value"]


@dataclass(frozen=True)
class FoldScores:
    """The scores of one fold's held-out patients at one stage, by patient, imputation and arm.

    ``prognostic_score`` has each patient's mean Q over the open arms, and its percentile.
    """

    scores: Floats
    expected: Floats
    weights: Floats
    propensity: Floats
    prognostic_score: Floats
    smallest_probabilities: Floats

    @classmethod
    def of(cls, fold: Fold, k: int, later: Choices, with_costs: bool = True) -> "FoldScores":
        """Score each arm of stage k on the time still to come, if the ``later`` choices follow."""
        scorers = [*fold.scorers, fold.outcome_blind_scorer]
        if not with_costs:
            scorers = [scorer.without_costs() for scorer in scorers]
        *outcomes, outcome_blind = (scorer.outcomes(later, k, origin=k) for scorer in scorers)
        stages = [scorer.stages[k] for scorer in fold.scorers]
        by_imputation = [stage.scores(parts) for stage, parts in zip(stages, outcomes, strict=True)]
        scores = np.stack(by_imputation, axis=1)

        first = stages[0]
        is_open = ~np.isnan(scores[:, 0])
        level = (outcome_blind.expected * is_open).sum(axis=1) / np.maximum(is_open.sum(axis=1), 1)
        percentile = np.zeros(len(level))
        percentile[first.before_horizon] = Percentiles.of(level[first.before_horizon]).middle
        smallest = [stage.smallest_probabilities() for stage in stages]
        return cls(
            scores=scores[first.held_out],
            expected=outcomes[0].expected[first.held_out],
            weights=first.weights(outcomes[0])[first.held_out],
            propensity=first.propensity[first.held_out],
            prognostic_score=np.column_stack([level, percentile])[first.held_out],
            smallest_probabilities=np.median(smallest, axis=0),
        )


@dataclass(frozen=True)
class Comparison:
    """By repeat and patient: whether they count, the arm in question, and the one to beat."""

    members: Bools
    arm: Ints
    other: Ints


@dataclass(frozen=True)
class StageScores:
    """The cross-fitted AIPW scores of the patients who reached a stage before the horizon.

    ``scores`` is by repeat, imputation, patient and arm, and NaN where the arm is closed.
    ``weights`` is how much a patient's own outcome counts in each, with the sampling weight.
    ``expected`` is the outcome model's part of the first repeat's scores. ``prognostic_score`` is
    by repeat, as in ``FoldScores``. Only ``propensity`` is for all who reached the stage.
    """

    objective: Objective
    before_horizon: Bools
    timeline: StageTimeline
    scores: Floats
    expected: Floats
    weights: Floats
    seen: ObservedRewards
    had_event: Bools
    prognostic_score: Floats
    propensity: Floats
    smallest_probabilities: Floats

    @classmethod
    def of(cls, cross_fit: CrossFit, k: int, by_repeat: list[list[FoldScores]]) -> "StageScores":
        """Put the folds of stage k together."""
        trial, objective = cross_fit.training.trial, cross_fit.training.objective
        before_horizon = trial.timelines[k].start < objective.cutoff
        timeline, whole = trial.timelines[k].take(before_horizon), trial.follow_up

        def gathered(name: str) -> Floats:
            return cross_fit.gather([[getattr(f, name) for f in folds] for folds in by_repeat], k)

        weights = gathered("weights").mean(axis=0)[before_horizon] * timeline.sample.weight[:, None]
        counts = objective.gain_of_cause(whole.cause) < 0 if objective.worst_gain else whole.died
        had_event = (counts & (whole.end <= objective.cutoff))[timeline.rows]
        smallest_by_fold = [fold.smallest_probabilities for folds in by_repeat for fold in folds]
        return cls(
            objective=objective,
            before_horizon=before_horizon,
            timeline=timeline,
            scores=gathered("scores")[:, before_horizon].swapaxes(1, 2),
            expected=gathered("expected")[0, before_horizon],
            weights=weights,
            seen=ObservedRewards.of(cross_fit.training, k),
            had_event=had_event,
            prognostic_score=gathered("prognostic_score")[:, before_horizon],
            propensity=gathered("propensity")[0],
            smallest_probabilities=np.min(smallest_by_fold, axis=0),
        )

    @property
    def available(self) -> Bools:
        """By patient and arm."""
        return ~np.isnan(self.scores[0, 0])

    def between(self, arm: int, other: int, members: Bools | bool = True) -> Comparison:
        """Two arms, among those of the ``members`` who had both open."""
        shape = len(self.scores), len(self.weights)
        members = np.broadcast_to(members & self.available[:, [arm, other]].all(axis=1), shape)
        return Comparison(members, np.broadcast_to(arm, shape), np.broadcast_to(other, shape))

    def difference(
        self, compared: Comparison, confidence: float, dependence: float = 0.0, small: bool = True
    ) -> dict[str, float]:
        """Counts, and the mean gain in reward. It is NaN where the outcomes are too few.

        A group that may be ``small`` gets Student's interval, with Welch's degrees of freedom.
        """
        row, gains, others, unseen, sizes = self._counts(compared), [], [], [], []
        tail = (1 - confidence) / 2
        for repeat, members in enumerate(compared.members):
            rows, sample = np.flatnonzero(members), self.timeline.sample.take(members)
            arms = np.column_stack([compared.arm[repeat, rows], compared.other[repeat, rows]])
            weights = self.weights[rows[:, None], arms]
            if not _are_enough(weights, sample):
                return row | dict.fromkeys(["reference_value", *ESTIMATES], np.nan)
            scores = self.scores[repeat][:, rows[:, None], arms]
            gains.append(estimate_mean(scores[..., :1] - scores[..., 1:], sample))
            others.append(estimate_mean(scores[..., 1:], sample).value)
            unseen.append(self.seen.take(members).unseen_margins(weights, tail)[0])
            sizes.append(effective_size(by_cluster(weights[None], sample)[0]))
        gain = pool_repeats(gains, dependence)
        if small:
            gain = _with_welch_freedom(gain, np.mean(sizes, axis=0))
        row["reference_value"] = float(self.objective.q_value(np.array(np.mean(others))))
        return row | _figures(gain, np.mean(unseen, axis=0), tail)

    def _counts(self, compared: Comparison) -> dict[str, float]:
        on_arm, on_other = (self.timeline.arm == side for side in (compared.arm, compared.other))
        among = {"n": True, "n_arm": on_arm, "n_reference": on_other}
        among["events"] = (on_arm | on_other) & self.had_event
        # Those of the first repeat, since rounded means would not add up.
        return {name: int((compared.members & own)[0].sum()) for name, own in among.items()}


def _are_enough(weights: Floats, sample: SamplingDesign) -> bool:
    """Whether each of two arms has some known outcomes, and not all from one cluster."""
    return all(
        known.sum() >= LEAST_ON_AN_ARM and np.ptp(sample.cluster[known]) > 0
        for known in weights.T > 0
    )


def _with_welch_freedom(gain: Estimate, sizes: Floats) -> Estimate:
    sizes = np.maximum(sizes, 2)
    welch = np.sum(1 / sizes) ** 2 / np.sum(1 / (sizes**2 * (sizes - 1)))
    return replace(gain, degrees_of_freedom=np.minimum(gain.degrees_of_freedom, welch))


def _figures(gain: Estimate, unseen: Floats, tail: float) -> dict[str, float]:
    """``unseen`` is by side and arm: the margins of outcomes that hardly vary."""
    (value,), (std_error,) = gain.value, gain.std_error
    below, above = np.maximum(gain.margin(tail), np.hypot(unseen[:, 0], unseen[::-1, 1]))
    # The p-value agrees with the interval, also where that was widened.
    widened = replace(gain, std_error=(below if value > 0 else above) / gain.critical(tail))
    figures = value, std_error, value - below, value + above, widened.p_value()[0]
    return dict(zip(ESTIMATES, figures, strict=True))


def as_effects(table: pd.DataFrame, objective: Objective) -> pd.DataFrame:
    """Put gains in reward on the scale that users see: a difference, or else a ratio."""
    estimate, *ends = objective.q_value(table[["estimate", "low", "high"]].to_numpy(float).T)
    return table.assign(estimate=estimate, low=np.minimum(*ends), high=np.maximum(*ends))


def reference_code(reference: Hashable | None, arms: list[Hashable]) -> int:
    """The position of an arm, or -1 if there is no such arm. By default it is the first."""
    return 0 if reference is None else int(codes_of(pd.Series([reference], dtype=object), arms)[0])


def check_reference(reference: Hashable | None, trial: Trial, k: int | None = None) -> None:
    """Require an arm of stage k, or by default of any stage."""
    timelines = trial.timelines if k is None else trial.timelines[k : k + 1]
    arms = list(dict.fromkeys(arm for timeline in timelines for arm in timeline.arms))
    if reference_code(reference, arms) < 0:
        raise ValueError(
            setting("reference", reference)
            + f" is not an arm. The arms are {listing(arms, most=20)}."
        )
