"""The benefit that each fold's regime predicts, beside the scores that put it to the test."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.inference.scoring.percentiles import Percentiles
from bjq_py.inference.scoring.stage_scores import StageScores, reference_code
from bjq_py.inference.value.policy_predictions import PolicyPredictions
from bjq_py.nuisance.means import fold_dependence
from bjq_py.trial.sampling.sampling_design import SamplingDesign

# Benefits are rounded to this share of the largest rating, so that rounding errors rank nobody.
_RESOLUTION = 1e-10


@dataclass(frozen=True)
class BenefitPredictions:
    """What one repeat's regimes predict for the patients who had a choice.

    Attributes
    ----------
    predicted
        The benefit of ``arm`` over ``reference``, by fold and patient.
    arm
        The most promising arm other than the reference, by fold and patient.
    reference, fold_of
        Each patient's reference arm, and the fold in which they were held out.
    scores
        The AIPW scores, by imputation, patient and arm.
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
        *,
        k: int,
        repeat: int,
        predictions: Sequence[PolicyPredictions],
        fold_of: Ints,
        reference: Hashable | None,
    ) -> "BenefitPredictions":
        """Read the folds' predictions. The first open arm stands in for a closed reference."""
        has_choice = stage.has_choice
        available = stage.available[has_choice]
        code = max(reference_code(reference, stage.timeline.arms), 0)
        references = np.where(available[:, code], code, available.argmax(axis=1))

        # By fold, patient and arm.
        ratings = np.array(
            [fold.ratings[k][stage.before_horizon][has_choice] for fold in predictions]
        )
        ratings = _with_withheld_arms_last(ratings, available)
        reference_ratings = ratings[:, np.arange(len(references)), references, None]
        is_rival = available & (np.arange(available.shape[1]) != references[:, None])
        benefits = np.where(is_rival, ratings - reference_ratings, -np.inf)
        step = _RESOLUTION * abs(ratings).max(initial=0) or 1
        return cls(
            predicted=np.round(benefits.max(axis=2) / step) * step,
            arm=benefits.argmax(axis=2),
            reference=references,
            fold_of=fold_of[stage.timeline.rows][has_choice],
            scores=stage.scores[repeat][:, has_choice],
            sample=stage.timeline.sample.take(has_choice),
        )

    def held_out(self, by_fold: np.ndarray) -> np.ndarray:
        """Each patient's entry from the fold that never saw them."""
        return by_fold[self.fold_of, np.arange(len(self.fold_of))]

    @cached_property
    def benefit(self) -> Floats:
        """The score of the held-out arm less that of the reference, by imputation and patient."""
        return self._contrast(self.scores, self.held_out(self.arm))

    @cached_property
    def benefit_by_fold(self) -> Floats:
        """The score of each fold's arm less that of the reference, by fold and patient."""
        return self._contrast(self.scores.mean(axis=0), self.arm)

    @cached_property
    def ranks(self) -> list[Percentiles]:
        """By fold, the patients' ranks, from the most predicted benefit to the least."""
        return [Percentiles.of(-predicted, self.sample.weight) for predicted in self.predicted]

    def mean(self, values: Floats) -> Floats:
        """The weighted mean over the patients. They are the last axis, which is kept."""
        return np.average(values, axis=-1, weights=self.sample.weight, keepdims=True)

    def dependence(self, terms: Floats, smooth: bool) -> float:
        """The folds' dependence in the mean of held-out terms, from those by fold and patient."""
        return fold_dependence(terms - self.held_out(terms), self.sample, smooth)

    def _contrast(self, scores: Floats, arm: Ints) -> Floats:
        patient = np.arange(len(self.reference))
        return scores[..., patient, arm] - scores[..., patient, self.reference]


def group_dependence(
    members: Bools, scores: Floats, fold_of: Ints, sample: SamplingDesign
) -> float:
    """The folds' dependence in the mean score of a group that the regimes pick.

    ``members`` and ``scores`` are by fold and patient. A patient's influence on that mean is

        member x (score - the group's mean) / the group's share of the patients
    """
    held_out = (fold_of, np.arange(len(fold_of)))
    if not members[held_out].any():
        return 0.0
    scores = np.broadcast_to(scores, members.shape)
    share = np.average(members[held_out], weights=sample.weight)
    group_mean = np.average(scores[held_out], weights=members[held_out] * sample.weight)
    terms = members * (scores - group_mean)
    return fold_dependence((terms - terms[held_out]) / share, sample)


def _with_withheld_arms_last(ratings: Floats, available: Bools) -> Floats:
    """Give an arm that a regime withholds from a patient the rating of their worst other arm."""
    is_rated = available & np.isfinite(ratings)
    worst = np.min(ratings, axis=2, keepdims=True, where=is_rated, initial=np.inf)
    return np.where(is_rated, ratings, np.where(np.isfinite(worst), worst, 0))
