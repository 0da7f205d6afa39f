"""Each patient's held-out AIPW score for each arm of one stage (docs/methods.md, equation 11)."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools, Floats
from bjq_py.checks.columns import codes_of
from bjq_py.checks.messages import listing
from bjq_py.checks.phrases import setting
from bjq_py.inference.scoring.percentiles import Percentiles
from bjq_py.nuisance.cross_fit import CrossFit, Fold
from bjq_py.nuisance.few_events import ObservedRewards
from bjq_py.nuisance.policy_scorer import Choices
from bjq_py.trial.follow_up.timeline import StageTimeline
from bjq_py.trial.objectives.base import Objective
from bjq_py.trial.trial import Trial


@dataclass(frozen=True)
class FoldScores:
    """One fold's part of ``StageScores``. Each array's first axis is its held-out patients.

    ``scores``, ``expected`` and ``propensity`` are by patient, imputation and arm.
    ``smallest_probabilities`` is just two numbers.
    """

    scores: Floats
    expected: Floats
    weights: Floats
    propensity: Floats
    ipcw: Floats
    prognostic_score: Floats
    smallest_probabilities: Floats

    @classmethod
    def of(cls, fold: Fold, k: int, later: Choices, with_costs: bool = True) -> "FoldScores":
        """Score each arm of stage k on the time still to come, if the ``later`` choices follow."""
        scorers = [*fold.scorers, fold.outcome_blind_scorer]
        if not with_costs:
            scorers = [scorer.without_costs() for scorer in scorers]
        *outcomes, outcome_blind = [scorer.outcomes(later, k, origin=k) for scorer in scorers]
        stages = [scorer.stages[k] for scorer in fold.scorers]
        by_imputation = [stage.scores(parts) for stage, parts in zip(stages, outcomes, strict=True)]
        scores = np.stack(by_imputation, axis=1)

        first = stages[0]
        is_open = ~np.isnan(scores[:, 0])
        mean_q = (outcome_blind.predicted * is_open).sum(axis=1) / np.maximum(
            is_open.sum(axis=1), 1
        )
        percentile = np.zeros(len(mean_q))
        percentile[first.before_horizon] = Percentiles.of(mean_q[first.before_horizon]).middle
        smallest = [stage.smallest_probabilities() for stage in stages]
        return cls(
            scores=scores[first.held_out],
            expected=np.stack([parts.expected for parts in outcomes], axis=1)[first.held_out],
            weights=first.weights(outcomes[0])[first.held_out],
            propensity=np.stack([stage.propensity for stage in stages], axis=1)[first.held_out],
            ipcw=first.ipcw[first.held_out],
            prognostic_score=np.column_stack([mean_q, percentile])[first.held_out],
            smallest_probabilities=np.median(smallest, axis=0),
        )


@dataclass(frozen=True)
class StageScores:
    """The cross-fitted AIPW scores of the patients who reached a stage before the horizon.

    Attributes
    ----------
    before_horizon
        Which of all who reached the stage those are.
    scores
        By repeat, imputation, patient and arm. It is NaN where the arm is closed.
    expected
        The outcome model's part of those scores.
    weights
        How much a patient's own outcome counts, with the sampling weight, by patient and arm.
    observed
        Each patient's reward, where it is known.
    had_event
        Whether each patient had the objective's event by the horizon.
    prognostic_score
        By repeat and patient, two numbers: the mean Q over the open arms, and its percentile by
        the same fold's model.
    propensity
        The first repeat's, by patient and arm. It alone is for all who reached the stage.
    complete_propensity
        By repeat, imputation, patient and arm. If a column gives all but one, that has the rest.
    ipcw
        The first repeat's, for this stage alone. It is 0 for a patient who was censored in it.
    smallest_probabilities
        The least propensity score, and the least probability of remaining uncensored.
    tilt
        What the sampling weights were multiplied by, for a population other than all the patients.
    """

    objective: Objective
    before_horizon: Bools
    timeline: StageTimeline
    scores: Floats
    expected: Floats
    weights: Floats
    observed: ObservedRewards
    had_event: Bools
    prognostic_score: Floats
    propensity: Floats
    complete_propensity: Floats
    ipcw: Floats
    smallest_probabilities: Floats
    tilt: Floats | float = 1.0

    @classmethod
    def of(cls, cross_fit: CrossFit, k: int, by_repeat: list[list[FoldScores]]) -> "StageScores":
        """Put together the scores of stage k, which come by repeat and fold."""
        trial = cross_fit.training.trial
        objective = cross_fit.training.objective
        before_horizon = trial.timelines[k].start < objective.cutoff
        timeline = trial.timelines[k].take(before_horizon)

        def gathered(field: str) -> Floats:
            by_fold = [[getattr(fold, field) for fold in folds] for folds in by_repeat]
            return cross_fit.gather(by_fold, k)

        weights = gathered("weights").mean(axis=0)[before_horizon] * timeline.sample.weight[:, None]
        smallest_by_fold = [fold.smallest_probabilities for folds in by_repeat for fold in folds]
        scores = gathered("scores")[:, before_horizon].swapaxes(1, 2)
        propensity = gathered("propensity").swapaxes(1, 2)
        return cls(
            objective=objective,
            before_horizon=before_horizon,
            timeline=timeline,
            scores=scores,
            expected=gathered("expected")[:, before_horizon].swapaxes(1, 2),
            weights=weights,
            observed=ObservedRewards.of(cross_fit.training, k),
            had_event=_had_event(trial, objective)[timeline.rows],
            prognostic_score=gathered("prognostic_score")[:, before_horizon],
            propensity=propensity[0, 0],
            complete_propensity=_completed(propensity[:, :, before_horizon], ~np.isnan(scores)),
            ipcw=gathered("ipcw")[0, before_horizon],
            smallest_probabilities=np.min(smallest_by_fold, axis=0),
        )

    def weighted(self, weight: Floats) -> "StageScores":
        """A copy with each patient's sampling weight multiplied by another."""
        sample = self.timeline.sample
        timeline = replace(self.timeline, sample=replace(sample, weight=sample.weight * weight))
        return replace(self, weights=self.weights * weight[:, None], timeline=timeline)

    @property
    def available(self) -> Bools:
        """Whether an arm was open, by patient and arm."""
        return ~np.isnan(self.scores[0, 0])

    @property
    def has_choice(self) -> Bools:
        """Whether each patient had more than one arm open."""
        return self.available.sum(axis=1) > 1

    @property
    def offered(self) -> Bools:
        """Whether each arm was open to some patient who had a choice."""
        return np.asarray(self.available[self.has_choice].any(axis=0))


def _completed(propensity: Floats, available: Bools) -> Floats:
    """Give an open arm what the others leave, if it alone has no score."""
    unknown = available & np.isnan(propensity)
    rest = 1 - np.nansum(propensity, axis=-1, keepdims=True)
    is_alone = unknown & (unknown.sum(axis=-1, keepdims=True) == 1)
    return np.where(is_alone & (rest > 0), rest, propensity)


def _had_event(trial: Trial, objective: Objective) -> Bools:
    """Who had an event by the horizon. If the objective is about one cause, only that counts."""
    follow_up = trial.follow_up
    if objective.worst_gain:
        counts = objective.gain_of_cause(follow_up.cause) < 0
    else:
        counts = follow_up.died
    return counts & (follow_up.end <= objective.cutoff)


def reference_code(reference: Hashable | None, arms: list[Hashable]) -> int:
    """The position of the reference arm, or -1 if there is no such arm. By default it is 0."""
    if reference is None:
        return 0
    return int(codes_of(pd.Series([reference], dtype=object), arms)[0])


def check_reference(reference: Hashable | None, trial: Trial, k: int | None = None) -> None:
    """Require the reference to be an arm of stage k, or by default of any stage."""
    timelines = trial.timelines if k is None else [trial.timelines[k]]
    arms = list(dict.fromkeys(arm for timeline in timelines for arm in timeline.arms))
    if reference_code(reference, arms) < 0:
        raise ValueError(
            setting("reference", reference)
            + f" is not an arm. The arms are {listing(arms, most=20)}."
        )
