"""A regime's recommendations at one decision, judged on held-out patients."""

from collections.abc import Callable, Hashable
from functools import cached_property
from itertools import permutations
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Ints
from bjq_py.checks.messages import with_range
from bjq_py.display import Block, Displayed
from bjq_py.inference.benefit.calibration import Calibration, calibrate
from bjq_py.inference.benefit.predictions import BenefitPredictions, group_dependence
from bjq_py.inference.benefit.ranking import Ranking, rank
from bjq_py.inference.scoring.contrasts import ESTIMATES, Comparison, estimate_contrast
from bjq_py.inference.value.held_out import HeldOut

_COLUMNS = ["n", "n_arm", "n_reference", "events", *ESTIMATES]


class Benefit(Displayed):
    """What one decision's recommendations are worth, if the regime is followed later.

    It prints as text.

    Attributes
    ----------
    calibration, ranking, by_recommendation
        As for ``Evaluation``.
    """

    def __init__(
        self, held_out: HeldOut, k: int, *, reference: Hashable | None, confidence: float
    ) -> None:
        self._held_out = held_out
        self._k = k
        self._stage = held_out.stages[k]
        self._reference = reference
        self._confidence = confidence

    @cached_property
    def calibration(self) -> Calibration | None:
        """Predicted against held-out benefit, or None for a rule that predicts no outcome."""
        if not self._held_out.predictions[0][0].predicts:
            return None
        return calibrate(self._stage, self._repeats, self._confidence, arms=self._arms)

    @cached_property
    def ranking(self) -> Ranking:
        """The targeting curve and its area."""
        measure = self._stage.objective.benefit_name
        return rank(self._repeats, self._confidence, measure=measure, arms=self._arms)

    @cached_property
    def by_recommendation(self) -> pd.DataFrame:
        """Among those who were recommended each arm, its held-out benefit over each other."""
        stage = self._stage
        arms = stage.timeline.arms
        recommended = np.take_along_axis(self._policies, self._fold_of[:, None], axis=1)[:, 0]
        rows = {}
        for arm, other in permutations(range(len(arms)), 2):
            compared = Comparison.between(stage, arm, other, among=recommended == arm)
            if compared.members.any():
                rows[arms[arm], arms[other]] = estimate_contrast(
                    stage, compared, self._confidence, dependence=self._dependence(arm, other)
                )
        index = pd.MultiIndex.from_tuples(rows, names=["recommended", "over"])
        return pd.DataFrame(rows.values(), index=index, columns=_COLUMNS)

    def comparison(self, arm_in_words: Callable[[Any], str]) -> str:
        """The arms whose difference is the benefit, such as "from arm B over arm A"."""
        names = [arm_in_words(arm) for arm in self._stage.timeline.arms]
        references = np.unique(self._repeats[0].reference)
        others = np.setdiff1d(np.flatnonzero(self._stage.offered), references)
        reference = names[references[0]] if len(references) == 1 else "each patient's reference arm"
        arm = names[others[0]] if len(others) == 1 else "the most promising other arm"
        return f"from {arm} over {reference}"

    @property
    def _arms(self) -> str:
        return self.comparison("arm {}".format)

    @cached_property
    def _policies(self) -> Ints:
        """The recommended arms, by repeat, fold and patient."""
        by_repeat = self._held_out.predictions
        policies = np.array([[fold.policy[self._k] for fold in folds] for folds in by_repeat])
        return policies.compress(self._stage.before_horizon, axis=2)

    @property
    def _fold_of(self) -> Ints:
        """The fold in which each patient was held out, by repeat and patient."""
        return self._held_out.cross_fit.fold_of[:, self._stage.timeline.rows]

    def _dependence(self, arm: int, other: int) -> float:
        """The folds' dependence in an arm's gain over another, among those recommended it."""
        scores = self._stage.scores
        gains = np.mean(scores[..., arm] - scores[..., other], axis=1)
        members = (self._policies == arm) & ~np.isnan(gains[0])
        return fmean(
            group_dependence(
                members=members[repeat],
                scores=np.nan_to_num(gains[repeat]),
                fold_of=fold_of,
                sample=self._stage.timeline.sample,
            )
            for repeat, fold_of in enumerate(self._fold_of)
        )

    @cached_property
    def _repeats(self) -> list[BenefitPredictions]:
        if not self._stage.has_choice.any():
            raise ValueError(
                f"No patient had a choice of arms at stage {self._k + 1} before the horizon, so "
                "there is no benefit to judge there. Ask for another stage: result.at_stage(...)."
            )
        return [
            BenefitPredictions.of(
                self._stage,
                k=self._k,
                repeat=repeat,
                predictions=predictions,
                fold_of=self._held_out.cross_fit.fold_of[repeat],
                reference=self._reference,
            )
            for repeat, predictions in enumerate(self._held_out.predictions)
        ]

    def _blocks(self) -> list[Block]:
        table = self.by_recommendation
        gains = map(with_range, table["estimate"], table["low"], table["high"])
        shown = table[["n"]].reset_index()
        shown[self._stage.objective.benefit_name] = list(gains)
        blocks: list[Block] = ["In each recommended group:", shown]
        for part in (self.calibration, self.ranking):
            if part is not None:
                blocks += ["", *part._blocks()]
        return blocks
