"""Predicted against held-out benefit (docs/methods.md, "Calibration and ranking")."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bjq_py.arrays import Bools
from bjq_py.checks.messages import figure, with_range
from bjq_py.display import Block, Displayed
from bjq_py.inference.benefit.predictions import BenefitPredictions, group_dependence
from bjq_py.inference.effects.projection import project
from bjq_py.inference.scoring.contrasts import Comparison, estimate_contrast
from bjq_py.inference.scoring.percentiles import quarter_of
from bjq_py.inference.scoring.stage_scores import StageScores
from bjq_py.nuisance.means import pool_repeats

_COLUMNS = ["n", "predicted", "estimate", "std_error", "low", "high"]


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(Displayed):
    """Whether the benefit that a regime predicts is borne out. It prints as text.

    Attributes
    ----------
    table : DataFrame
        By ``quarter`` of predicted benefit, from the least: the number of patients ``n``, the mean
        ``predicted`` benefit, and the held-out ``estimate`` with its ``std_error``, ``low`` and
        ``high``. Patients with equal predictions are in one quarter, so some may be absent.
    slope, std_error : float
        The slope of the held-out benefit on the predicted one. It is 1 if differences between
        patients are predicted at their true size, and 0 if they are noise. It is NaN if none is
        predicted.
    interval : (float, float)
    benefit : str
        What is measured.
    confidence : float
    """

    table: pd.DataFrame
    slope: float
    std_error: float
    interval: tuple[float, float]
    benefit: str
    confidence: float
    # Such as "from arm B over arm A".
    _arms: str

    @property
    def verdict(self) -> str:
        """One sentence on the slope."""
        benefit = f"benefit {self._arms}"
        if np.isnan(self.slope):
            return f"The regime predicts the same {benefit} for everyone, so there is no slope."
        slope = with_range(self.slope, *self.interval)
        return f"{self._finding(benefit)}: the calibration slope is {slope}, and 1 is ideal."

    @property
    def finding(self) -> str:
        """What the slope's interval shows, for a text that has already named the arms."""
        return self._finding("benefit")

    def _finding(self, benefit: str) -> str:
        low, high = self.interval
        if low > 1:
            return f"Real differences in {benefit} are larger than those predicted"
        if low > 0:
            size = "smaller than" if high < 1 else "in line with"
            return f"Real differences in {benefit} are {size} those predicted"
        if high < 1:
            return f"Real differences in {benefit}, if any, are smaller than those predicted"
        return f"These data cannot tell whether the predicted differences in {benefit} are real"

    def _blocks(self) -> list[Block]:
        table = self.table
        # A prediction gets as many decimals as ``with_range`` gives the estimate beside it.
        like = (2.5 * (table["high"] - table["low"])).fillna(table["predicted"])
        shown = table[["n"]].reset_index()
        shown["predicted"] = list(map(figure, table["predicted"], like))
        shown["held out"] = list(map(with_range, table["estimate"], table["low"], table["high"]))
        heading = f"The {self.benefit}, with {100 * self.confidence:g}% intervals:"
        return [heading, shown, self.verdict]


def calibrate(
    stage: StageScores, repeats: Sequence[BenefitPredictions], confidence: float, *, arms: str
) -> Calibration:
    """Set the held-out benefit against the predicted one, by quarter and as a slope.

    ``arms`` says in words which are compared.
    """
    # By repeat, fold and patient.
    quarters = np.array(
        [[quarter_of(1 - ranks.middle) for ranks in predictions.ranks] for predictions in repeats]
    )
    held_out_quarters = [
        predictions.held_out(by_fold)
        for predictions, by_fold in zip(repeats, quarters, strict=True)
    ]
    rows = {
        int(quarter): _group_row(stage, repeats, quarters == quarter, confidence)
        for quarter in np.unique(held_out_quarters)
    }
    slope, std_error, margin = _calibration_slope(repeats, confidence)
    return Calibration(
        table=pd.DataFrame.from_dict(rows, orient="index")[_COLUMNS].rename_axis("quarter"),
        slope=slope,
        std_error=std_error,
        interval=(slope - margin, slope + margin),
        benefit=f"{stage.objective.benefit_name} {arms}",
        confidence=confidence,
        _arms=arms,
    )


def _group_row(
    stage: StageScores, repeats: Sequence[BenefitPredictions], members: Bools, confidence: float
) -> dict[str, float]:
    """A group's predicted and held-out benefit. ``members`` is by repeat, fold and patient."""
    shape = (len(repeats), len(stage.weights))
    compared = Comparison(
        members=np.zeros(shape, dtype=bool),
        arm=np.zeros(shape, dtype=int),
        reference=np.zeros(shape, dtype=int),
    )
    has_choice = stage.has_choice
    mean_predictions = []
    dependences = []
    for repeat, predictions in enumerate(repeats):
        in_group = predictions.held_out(members[repeat])
        compared.members[repeat, has_choice] = in_group
        compared.arm[repeat, has_choice] = predictions.held_out(predictions.arm)
        compared.reference[repeat, has_choice] = predictions.reference
        if not in_group.any():
            continue
        predicted = predictions.held_out(predictions.predicted)
        mean_predictions.append(predictions.mean(in_group * predicted) / predictions.mean(in_group))
        dependences.append(
            group_dependence(
                members=members[repeat],
                scores=predictions.benefit_by_fold,
                fold_of=predictions.fold_of,
                sample=predictions.sample,
            )
        )
    row = estimate_contrast(stage, compared, confidence, dependence=float(np.mean(dependences)))
    return row | {"predicted": float(np.mean(mean_predictions))}


def _calibration_slope(
    repeats: Sequence[BenefitPredictions], confidence: float
) -> tuple[float, float, float]:
    """The calibration slope, its standard error, and half the width of its interval.

    It is the least-squares fit of

        benefit's score = intercept + slope x (prediction - its regime's mean prediction)
    """
    lines = []
    dependences = []
    for predictions in repeats:
        # A fold's mean prediction mirrors the noise in the other folds, which is not at issue.
        centred_by_fold = predictions.predicted - predictions.mean(predictions.predicted)
        is_constant = np.ptp(predictions.predicted, axis=1) == 0
        centred_by_fold[is_constant] = 0
        centred = predictions.held_out(centred_by_fold)
        if not centred.any():
            continue
        X = np.broadcast_to(centred[:, None], (*predictions.benefit.shape, 1))
        line = project(predictions.benefit, X, predictions.sample)
        intercept, slope = line.value
        residuals = predictions.benefit_by_fold - intercept - slope * centred
        influence = centred_by_fold * residuals / predictions.mean(centred**2)
        lines.append(line)
        dependences.append(predictions.dependence(influence, smooth=True))
    if not lines:
        return np.nan, np.nan, np.nan
    pooled = pool_repeats(lines, float(np.mean(dependences)))
    margin = pooled.margin((1 - confidence) / 2)
    return float(pooled.value[1]), float(pooled.std_error[1]), float(margin[1])
