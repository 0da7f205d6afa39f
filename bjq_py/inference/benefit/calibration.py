"""Predicted against held-out benefit (docs/methods.md, "Calibration and ranking")."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bjq_py.checks.messages import figure, with_range
from bjq_py.inference.benefit.predictions import Predictions, group_dependence, has_choice
from bjq_py.inference.effects.projection import project
from bjq_py.inference.scoring.percentiles import quarter_of
from bjq_py.inference.scoring.stage_scores import Comparison, StageScores
from bjq_py.nuisance.means import pool_repeats


@dataclass(frozen=True, repr=False, eq=False)
class Calibration:
    """Whether the benefit that a regime predicts is borne out. It prints as text.

    Attributes
    ----------
    table : DataFrame
        By ``quarter`` of predicted benefit, from the least: the number of patients ``n``, the mean
        ``predicted`` benefit, and the held-out ``estimate`` with its ``std_error``, ``low`` and
        ``high``. Patients with equal predictions are in one quarter, so some may be absent.
    slope, std_error : float
        Of the held-out benefit on the predicted one. It is 1 if differences between patients are
        predicted at their true size, and 0 if they are noise. It is NaN if none is predicted.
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

    @property
    def verdict(self) -> str:
        """One sentence on the slope."""
        if np.isnan(self.slope):
            return "The regime predicts the same benefit for everyone, so there is no slope."
        slope = with_range(self.slope, *self.interval)
        return f"{self.finding}: the calibration slope is {slope}, and 1 is ideal."

    @property
    def finding(self) -> str:
        """What the slope's interval shows."""
        low, high = self.interval
        if low > 0:
            size = "smaller than" if high < 1 else "larger than" if low > 1 else "in line with"
            return f"Real differences in benefit are {size} those predicted"
        if high < 1:
            return "Real differences in benefit, if any, are smaller than those predicted"
        return "These data cannot tell whether the predicted differences in benefit are real"

    def __repr__(self) -> str:
        table = self.table
        widths = (2.5 * (table["high"] - table["low"])).fillna(table["predicted"])
        shown = table[["n"]].assign(
            predicted=list(map(figure, table["predicted"], widths)),
            **{"held out": list(map(with_range, table["estimate"], table["low"], table["high"]))},
        )
        heading = f"The {self.benefit}, with {100 * self.confidence:g}% intervals:"
        return "\n".join(
            [
                textwrap.fill(heading, 88),
                textwrap.indent(shown.reset_index().to_string(index=False), "  "),
                textwrap.fill(self.verdict, 88),
            ]
        )


def calibrate(
    stage: StageScores, repeats: Sequence[Predictions], benefit: str, confidence: float
) -> Calibration:
    """By quarter, and as a slope."""
    quarters = [made.by_place(lambda place: quarter_of(1 - place.middle)) for made in repeats]
    rows = {}
    for quarter in range(1, 5):
        members = [each == quarter for each in quarters]
        if any(made.held_out(own).any() for made, own in zip(repeats, members, strict=True)):
            rows[quarter] = _group(stage, repeats, members, confidence)
    columns = ["n", "predicted", "estimate", "std_error", "low", "high"]
    table = pd.DataFrame.from_dict(rows, "index")[columns].rename_axis("quarter")
    slope, std_error, margin = _slope(repeats, confidence)
    return Calibration(
        table, slope, std_error, (slope - margin, slope + margin), benefit, confidence
    )


def _group(
    stage: StageScores, repeats: Sequence[Predictions], members: list[np.ndarray], confidence: float
) -> dict[str, float]:
    shape, choosing = (len(repeats), len(stage.weights)), has_choice(stage)
    compared = Comparison(np.zeros(shape, bool), np.zeros(shape, int), np.zeros(shape, int))
    predicted, dependence = [], []
    for r, (made, by_fold) in enumerate(zip(repeats, members, strict=True)):
        compared.members[r, choosing] = own = made.held_out(by_fold)
        compared.arm[r, choosing], compared.other[r, choosing] = (
            made.held_out(made.arm),
            made.reference,
        )
        if own.any():
            predicted.append(made.mean(own * made.held_out(made.predicted)) / made.mean(own))
            dependence.append(
                group_dependence(by_fold, made.benefit_by_fold, made.fold_of, made.sample)
            )
    found = stage.difference(compared, confidence, float(np.mean(dependence)))
    return found | {"predicted": float(np.mean(predicted))}


def _slope(repeats: Sequence[Predictions], confidence: float) -> tuple[float, float, float]:
    slopes, dependence = [], []
    for made in repeats:
        # A fold's mean prediction mirrors the chance in the other folds, which is not at issue.
        centred = made.predicted - made.mean(made.predicted)
        centred[np.ptp(made.predicted, axis=1) == 0] = 0
        if not (own := made.held_out(centred)).any():
            continue
        design = np.broadcast_to(own[:, None], (*made.benefit.shape, 1))
        slopes.append(line := project(made.benefit, design, made.sample))
        residuals = made.benefit_by_fold - line.value[0] - line.value[1] * own
        dependence.append(made.dependence(centred * residuals / made.mean(own**2), smooth=True))
    if not slopes:
        return np.nan, np.nan, np.nan
    found = pool_repeats(slopes, float(np.mean(dependence)))
    return (
        float(found.value[1]),
        float(found.std_error[1]),
        float(found.margin((1 - confidence) / 2)[1]),
    )
