"""The benefit that each fold's regime predicts, beside the scores that put it to the test."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.inference.scoring.percentiles import Percentiles
from bjq_py.inference.scoring.stage_scores import StageScores, reference_code
from bjq_py.inference.value.policy_predictions import PolicyPredictions
from bjq_py.nuisance.means import fold_dependence
from bjq_py.trial.sampling.sampling_design import SamplingDesign


@dataclass(frozen=True)
class Predictions:
    """One repeat's regimes, for the patients who had a choice.

    By fold and patient, ``predicted`` is the benefit over the ``reference`` of the ``arm`` that
    seems best among the others. ``scores`` is by imputation, patient and arm.
    """

    predicted: Floats
    arm: Ints
    reference: Ints
    fold_of: Ints
    scores: Floats
    sample: SamplingDesign

    @classmethod
    def of(
        cls,
        stage: StageScores,
        k: int,
        repeat: int,
        advice: Sequence[PolicyPredictions],
        fold_of: Ints,
        reference: Hashable | None,
    ) -> "Predictions":
        """At stage k. Where the reference is closed, the first open arm stands in."""
        choosing = has_choice(stage)
        available, rows = stage.available[choosing], np.arange(choosing.sum())
        code = max(reference_code(reference, stage.timeline.arms), 0)
        base = np.where(available[:, code], code, available.argmax(axis=1))
        ratings = np.array([each.ratings[k][stage.before_horizon][choosing] for each in advice])
        # An arm that a regime withholds from a patient is predicted to do no better than any other.
        rated = available & np.isfinite(ratings)
        least = np.min(ratings, axis=2, keepdims=True, where=rated, initial=np.inf)
        ratings = np.where(rated, ratings, np.where(np.isfinite(least), least, 0))
        others = available & (np.arange(available.shape[1]) != base[:, None])
        benefits = np.where(others, ratings - ratings[:, rows, base, None], -np.inf)
        # Benefits that differ by rounding alone must not rank the patients.
        step = 1e-10 * abs(ratings).max(initial=0) or 1
        predicted = np.round(benefits.max(axis=2) / step) * step
        return cls(
            predicted, benefits.argmax(axis=2), base, fold_of[stage.timeline.rows][choosing],
            stage.scores[repeat][:, choosing], stage.timeline.sample.take(choosing),
        )  # fmt: skip

    def held_out(self, by_fold: np.ndarray) -> np.ndarray:
        """Each patient's entry from the fold that never saw them."""
        return by_fold[self.fold_of, np.arange(len(self.fold_of))]

    @cached_property
    def benefit(self) -> Floats:
        """The score of the predicted benefit, by imputation and patient."""
        return self._benefit(self.scores, self.held_out(self.arm))

    @cached_property
    def benefit_by_fold(self) -> Floats:
        """The same for the arms that each fold's regime names, averaged over the imputations."""
        return self._benefit(self.scores.mean(axis=0), self.arm)

    @cached_property
    def places(self) -> list[Percentiles]:
        """By fold, from the most predicted benefit to the least."""
        return [Percentiles.of(-each, self.sample.weight) for each in self.predicted]

    def by_place(self, function: Callable[[Percentiles], Floats]) -> Floats:
        """A function of those, by fold and patient."""
        return np.array([function(each) for each in self.places])

    def mean(self, values: Floats) -> Floats:
        """Over the last axis, which is kept."""
        return np.average(values, axis=-1, weights=self.sample.weight, keepdims=True)

    def dependence(self, terms: Floats, smooth: bool) -> float:
        """The folds' dependence in a mean of the held-out ones among these terms, by fold."""
        return fold_dependence(terms - self.held_out(terms), self.sample, smooth)

    def _benefit(self, scores: Floats, arm: Ints) -> Floats:
        rows = np.arange(len(self.reference))
        return scores[..., rows, arm] - scores[..., rows, self.reference]


def has_choice(stage: StageScores) -> Bools:
    """Who had more than one arm open."""
    return stage.available.sum(axis=1) > 1


def group_dependence(
    members: Bools, scores: Floats, fold_of: Ints, sample: SamplingDesign
) -> float:
    """The folds' dependence in the mean score of a group that the regimes pick.

    ``members`` and ``scores`` are by fold and patient.
    """
    own, scores = (fold_of, np.arange(len(fold_of))), np.broadcast_to(scores, members.shape)
    if not members[own].any():
        return 0.0
    share = np.average(members[own], weights=sample.weight)
    terms = members * (scores - np.average(scores[own], weights=members[own] * sample.weight))
    return fold_dependence((terms - terms[own]) / share, sample)
