"""A regime's advice at one decision, judged on held-out patients."""

import textwrap
from collections.abc import Callable, Hashable
from functools import cached_property
from itertools import permutations
from statistics import fmean
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.checks.messages import with_range
from bjq_py.inference.benefit.calibration import Calibration, calibrate
from bjq_py.inference.benefit.predictions import Predictions, group_dependence, has_choice
from bjq_py.inference.benefit.ranking import Ranking, rank
from bjq_py.inference.scoring.stage_scores import ESTIMATES
from bjq_py.inference.value.held_out import HeldOut


class Benefit:
    """What the advice at one decision is worth, if the regime is followed later. It prints as text.

    Attributes
    ----------
    calibration, ranking, by_recommendation
        As for ``Evaluation``.
    """

    def __init__(
        self, held_out: HeldOut, k: int, reference: Hashable | None, confidence: float
    ) -> None:
        self._held_out, self._k, self._stage = held_out, k, held_out.stages[k]
        self._reference, self._confidence = reference, confidence

    @cached_property
    def calibration(self) -> Calibration | None:
        """Predicted against held-out benefit, or None for a rule that predicts no outcome."""
        if not self._held_out.predictions[0][0].predicts:
            return None
        return calibrate(self._stage, self._predictions, self._name, self._confidence)

    @cached_property
    def ranking(self) -> Ranking:
        """The targeting curve and its area."""
        return rank(self._predictions, self._name, self._confidence)

    @cached_property
    def by_recommendation(self) -> pd.DataFrame:
        """Among those who were recommended each arm, its held-out benefit over each other."""
        stage, arms, rows = self._stage, self._stage.timeline.arms, {}
        fold_of = self._held_out.cross_fit.fold_of[:, stage.timeline.rows]
        by_fold = np.array(
            [
                [each.policy[self._k][stage.before_horizon] for each in own]
                for own in self._held_out.predictions
            ]
        )
        choice = np.take_along_axis(by_fold, fold_of[:, None], axis=1)[:, 0]
        for arm, other in permutations(range(len(arms)), 2):
            if not (compared := stage.between(arm, other, choice == arm)).members.any():
                continue
            gains = np.mean(stage.scores[..., arm] - stage.scores[..., other], axis=1)
            members = (by_fold == arm) & ~np.isnan(gains[0])
            by_repeat = zip(members, np.nan_to_num(gains), fold_of, strict=True)
            dependence = fmean(group_dependence(*e, stage.timeline.sample) for e in by_repeat)
            rows[arms[arm], arms[other]] = stage.difference(compared, self._confidence, dependence)
        index = pd.MultiIndex.from_tuples(rows, names=["recommended", "over"])
        return pd.DataFrame(
            rows.values(), index, ["n", "n_arm", "n_reference", "events", *ESTIMATES]
        )

    @cached_property
    def _predictions(self) -> list[Predictions]:
        if not has_choice(self._stage).any():
            raise ValueError(
                f"No patient had a choice of arms at stage {self._k + 1} before the horizon, so "
                "there is no benefit to judge there. Ask for another stage: result.at_stage(...)."
            )
        by_repeat = zip(self._held_out.predictions, self._held_out.cross_fit.fold_of, strict=True)
        return [
            Predictions.of(self._stage, self._k, repeat, advice, fold_of, self._reference)
            for repeat, (advice, fold_of) in enumerate(by_repeat)
        ]

    @property
    def _name(self) -> str:
        return f"{self._stage.objective.benefit_name} {self.comparison('arm {}'.format)}"

    def comparison(self, arm_in_words: Callable[[Any], str]) -> str:
        """Such as "from arm B over arm A"."""
        arms = list(map(arm_in_words, self._stage.timeline.arms))
        bases = np.unique(self._predictions[0].reference)
        base = arms[bases[0]] if len(bases) == 1 else "each patient's reference arm"
        offered = self._stage.available[has_choice(self._stage)].any(axis=0)
        others = np.setdiff1d(np.flatnonzero(offered), bases)
        arm = arms[others[0]] if len(others) == 1 else "the most promising other arm"
        return f"from {arm} over {base}"

    def __repr__(self) -> str:
        table = self.by_recommendation
        gains = list(map(with_range, table["estimate"], table["low"], table["high"]))
        shown = table[["n"]].assign(**{self._stage.objective.benefit_name: gains}).reset_index()
        groups = textwrap.indent(shown.to_string(index=False), "  ")
        parts = [f"In each recommended group:\n{groups}", self.calibration, self.ranking]
        return "\n\n".join(str(part) for part in parts if part is not None)
