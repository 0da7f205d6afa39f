"""Values, paired differences and the verdict, from each patient's scores."""

import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bjq_py.checks.messages import figure, listing, located, warn
from bjq_py.exceptions import WeightWarning
from bjq_py.nuisance.follow_up import warn_if_rarely_followed
from bjq_py.nuisance.propensity import POOR_CHANCE
from bjq_py.trial.objectives import Objective

REGIME, OBSERVED = "regime", "observed"
_POOR_SAMPLE = 30


@dataclass(frozen=True, repr=False, eq=False)
class Evaluation:
    """The held-out value of a regime, beside every fixed strategy. It prints as text.

    Attributes
    ----------
    value, std_error : float
        The objective if every patient followed the regime.
    interval : (float, float)
    table : DataFrame
        One row for the ``regime``, one for each fixed strategy (``always ...``), and one for the
        arms as ``observed``. It has the ``value``, ``std_error``, ``low`` and ``high``; the paired
        ``difference`` (the regime less the row) with its ``difference_std_error``,
        ``difference_low`` and ``difference_high``; and ``effective_n``, Kish's effective number of
        patients who followed the row to their event or the horizon.
    verdict : str
        One line on whether personalising beats the best fixed strategy.
    beats_best_fixed : bool
        Whether the regime is shown to beat every fixed strategy.
    best_fixed : str
        The row of the fixed strategy with the best value.
    gain : float
        How much better the regime is than that one. Above 0 is better for every objective.
    gain_interval : (float, float)
        It allows for the best strategy having been picked from the same data.
    smallest_chances : DataFrame
        By stage, the least chance of a ``treatment`` and of complete ``follow_up``.
    recommendations : DataFrame
        Each patient's held-out recommendation, with one column per stage.
    objective : objective
    confidence : float
    settings : dict
        What is needed to repeat the evaluation.
    warnings : list of str
        Those that it gave.
    """

    table: pd.DataFrame
    best_fixed: str
    gain: float
    gain_interval: tuple[float, float]
    smallest_chances: pd.DataFrame
    recommendations: pd.DataFrame
    objective: Objective
    confidence: float
    _influence: pd.Series
    settings: dict[str, Any] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def value(self) -> float:
        """The regime's value."""
        return float(self.table.loc[REGIME, "value"])

    @property
    def std_error(self) -> float:
        """The standard error of that value."""
        return float(self.table.loc[REGIME, "std_error"])

    @property
    def interval(self) -> tuple[float, float]:
        """The confidence interval of that value."""
        return float(self.table.loc[REGIME, "low"]), float(self.table.loc[REGIME, "high"])

    @property
    def beats_best_fixed(self) -> bool:
        """Whether the regime is shown to beat every fixed strategy."""
        return self.gain_interval[0] > 0

    @property
    def verdict(self) -> str:
        """One line on whether personalising beats the best fixed strategy."""
        low, high = self.gain_interval
        gain = "gain" if self.objective.q_slope(0) > 0 else "fall"
        finding = "There is no evidence that personalising beats"
        if low > 0 or high < 0:
            finding = "Personalising beats" if low > 0 else "Personalising does worse than"
        return (
            f"{finding} the best fixed choice ({self.best_fixed}): the {gain} in "
            f"{self.objective} is {self._with_interval(self.gain, low, high)}."
        )

    def _lead_over(self, other: "Evaluation") -> str:
        """How much better this regime is than another on the same patients, in words."""
        lead = (self.value - other.value) * np.sign(self.objective.q_slope(0))
        margin = ndtri((1 + self.confidence) / 2) * (self._influence - other._influence).std()
        return self._with_interval(lead, lead - margin, lead + margin)

    def _with_interval(self, estimate: float, low: float, high: float) -> str:
        estimate_, low_, high_ = map(self._figure, (estimate, low, high))
        return f"{estimate_} ({100 * self.confidence:g}% interval {low_} to {high_})"

    def _figure(self, value: float) -> str:
        return figure(value, like=10 * self.std_error)

    def _shown(self) -> pd.DataFrame:
        text = self.table.map(self._figure)
        shown = pd.DataFrame(
            {
                "value": text["value"] + " (" + text["low"] + " to " + text["high"] + ")",
                "regime less this": (
                    text["difference"]
                    + " ("
                    + text["difference_low"].str.cat(text["difference_high"], sep=" to ")
                    + ")"
                ).mask(text.index == REGIME, ""),
                "effective n": self.table["effective_n"].map("{:.0f}".format),
            }
        )
        return shown.rename_axis(None)

    def __repr__(self) -> str:
        least = self.smallest_chances.min()
        return "\n".join(
            [
                f"Held-out {self.objective}, with {100 * self.confidence:g}% intervals:",
                textwrap.indent(self._shown().to_string(), "  "),
                f"Smallest chances: {least['treatment']:.2f} of an arm, "
                f"{least['follow_up']:.2f} of complete follow-up.",
                textwrap.fill(self.verdict, 88),
            ]
        )


def summarise(
    objective: Objective,
    scores: pd.DataFrame,
    weights: pd.DataFrame,
    recommendations: pd.DataFrame,
    smallest_chances: pd.DataFrame,
    confidence: float,
) -> Evaluation:
    """Build the result from one column of scores, and one of weights, for each strategy."""
    fixed = [name for name in scores if name not in (REGIME, OBSERVED)]
    scores = scores[[REGIME, *fixed, OBSERVED]]
    means, z = scores.mean(), ndtri((1 + confidence) / 2)
    influence = (scores - means) * means.map(objective.q_slope) / np.sqrt(len(scores))
    value, std_error = means.map(objective.q_value), influence.std()
    difference = value[REGIME] - value
    spread = influence.rsub(influence[REGIME], axis=0).std()
    table = pd.DataFrame(
        {
            "value": value,
            "std_error": std_error,
            "low": value - z * std_error,
            "high": value + z * std_error,
            "difference": difference,
            "difference_std_error": spread,
            "difference_low": difference - z * spread,
            "difference_high": difference + z * spread,
            "effective_n": (weights.sum() ** 2 / (weights**2).sum()).fillna(0.0),
        },
        index=pd.Index(scores.columns, name="strategy"),
    )
    # The gain is the least of several. It is above a bound only if all are, so the lower end needs
    # no correction. The upper end gets Bonferroni's.
    gains = difference[fixed] * np.sign(objective.q_slope(means[REGIME]))
    strict = ndtri(1 - (1 - confidence) / 2 / len(fixed))
    low, high = (gains - z * spread[fixed]).min(), (gains + strict * spread[fixed]).min()
    _warn_if_poor(table["effective_n"], smallest_chances)
    return Evaluation(
        table, gains.idxmin(), float(gains.min()), (float(low), float(high)), smallest_chances,
        recommendations.rename_axis(columns="stage"), objective, confidence, influence[REGIME],
    )  # fmt: skip


def _warn_if_poor(effective_n: pd.Series, smallest_chances: pd.DataFrame) -> None:
    for stage, (treatment, follow_up) in smallest_chances.iterrows():
        with located(f"Stage {stage}"):
            warn_if_rarely_followed(np.array([1 / follow_up]))
            if treatment < POOR_CHANCE:
                warn(
                    f"A patient's chance of an arm is only {treatment:.2g}, so the values are "
                    "unstable. Leave out the patients for whom the arm was hardly a choice.",
                    WeightWarning,
                )
    if len(few := effective_n[effective_n < _POOR_SAMPLE]):
        warn(
            f"The effective sample is as small as {few.min():.0f} patients for "
            f"{listing(few.index)}, so those intervals may be too narrow.",
            WeightWarning,
        )
