"""Values, paired differences and the verdict, from each patient's scores."""

import textwrap
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats
from bjq_py.checks.messages import figure, listing, located, warn
from bjq_py.exceptions import WeightWarning
from bjq_py.inference.balance import balance_table, overlap_table
from bjq_py.inference.held_out import HeldOut
from bjq_py.inference.policies import REGIME
from bjq_py.inference.scarcity import reward_limits, unseen_margins
from bjq_py.nuisance.caps import POOR_CHANCE
from bjq_py.nuisance.censoring import warn_if_rarely_followed
from bjq_py.nuisance.means import estimate_mean
from bjq_py.trial.objectives import Objective
from bjq_py.trial.sample import Sample
from bjq_py.trial.training import Training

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
    scores : DataFrame
        Each patient's held-out, doubly robust (AIPW) score, with one column for each row of
        ``table``. A column's mean, with any sampling weights, is that row's value, or its
        logarithm for a geometric mean.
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
    same_as : str or None
        The fixed strategy that the regime gave every held-out patient, if there is one. Its
        difference is then exactly 0, which says nothing of what another regime could gain.
    balance : DataFrame
        By stage and feature, the largest standardised mean difference between two arms, ``before``
        and ``after`` weighting by the propensity.
    overlap : DataFrame
        By stage, ``arm`` and the arm ``received``: the number of patients, and the quantiles of
        their held-out chances of that arm.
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
    scores: pd.DataFrame
    best_fixed: str
    gain: float
    gain_interval: tuple[float, float]
    same_as: str | None
    balance: pd.DataFrame
    overlap: pd.DataFrame
    smallest_chances: pd.DataFrame
    recommendations: pd.DataFrame
    objective: Objective
    confidence: float
    # The regime's scores on the scale of its value, by imputation and patient.
    _linearised: Floats
    _sample: Sample
    _learned: bool
    # Whether each fold's regime was some fixed strategy.
    _fixed_in_each_fold: bool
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
        best = f"the best fixed choice ({self.best_fixed})"
        size = f"the {gain} in {self.objective} is {self.with_interval(self.gain, low, high)}"
        if low > 0:
            return f"Personalising beats {best}: {size}."
        if not self._fixed_in_each_fold:
            finding = "There is no evidence that personalising beats"
            return f"{'Personalising does worse than' if high < 0 else finding} {best}: {size}."
        one = "one arm" if self.recommendations.shape[1] == 1 else "one fixed strategy"
        which = f"({self.same_as})" if self.same_as else "in each fold"
        said = f"This {'learner' if self._learned else 'rule'} gave everyone {one} {which}"
        if high < 0:
            return f"{said}, which does worse than {best}: {size}."
        said += f", so there is no evidence that personalising beats {best}"
        if self.same_as != self.best_fixed:
            return f"{said}: {size}."
        return f"{said}.{' Another learner may still find a gain.' * self._learned}"

    # What follows puts results into words, for the report.

    def gain_over(self, other: "Evaluation") -> str:
        """How much better this regime is than another on the same patients."""
        if self.recommendations.equals(other.recommendations):
            return "0, as both gave each patient the same arms"
        gain = (self.value - other.value) * np.sign(self.objective.q_slope(0))
        ours, theirs = self._linearised, other._linearised
        theirs = theirs if len(theirs) == len(ours) else theirs.mean(axis=0)
        paired = estimate_mean((ours - theirs)[..., None], self._sample)
        margin = paired.margin((1 - self.confidence) / 2)[0]
        return self.with_interval(gain, gain - margin, gain + margin)

    def with_interval(self, estimate: float, low: float, high: float) -> str:
        """An estimate and its interval, with the decimals that the standard error bears."""
        estimate_, low_, high_ = map(self._figure, (estimate, low, high))
        return f"{estimate_} ({100 * self.confidence:g}% interval {low_} to {high_})"

    def _figure(self, value: float) -> str:
        return figure(value, like=max(10 * self.std_error, 2.5 * np.ptp(self.interval)))

    def as_text(self) -> pd.DataFrame:
        """The table, as it prints."""
        text = self.table.map(self._figure)
        shown = pd.DataFrame(
            {
                "value": text["value"] + " (" + text["low"] + " to " + text["high"] + ")",
                "regime less this": (
                    text["difference"]
                    + " ("
                    + text["difference_low"].str.cat(text["difference_high"], sep=" to ")
                    + ")"
                )
                .mask(text.index == REGIME, "")
                .mask(text.index == self.same_as, "the same arms"),
                "effective n": self.table["effective_n"].map("{:.0f}".format),
            }
        )
        return shown.rename_axis(None)

    def __repr__(self) -> str:
        least = self.smallest_chances.min()
        return "\n".join(
            [
                f"Held-out {self.objective}, with {100 * self.confidence:g}% intervals:",
                textwrap.indent(self.as_text().to_string(), "  "),
                f"Smallest chances: {least['treatment']:.2f} of an arm, "
                f"{least['follow_up']:.2f} of complete follow-up.",
                textwrap.fill(self.verdict, 88),
            ]
        )


def summarise(
    training: Training, held_out: HeldOut, confidence: float, learned: bool
) -> Evaluation:
    """Build the result. The strategies are the regime, the fixed ones and the arms as observed."""
    objective, sample = training.objective, training.trial.sample
    strategies, tail = pd.Index(held_out.strategies, name="strategy"), (1 - confidence) / 2
    means, direction = estimate_mean(held_out.scores, sample).value, np.sign(objective.q_slope(0))
    slopes = np.array([objective.q_slope(mean) for mean in means])
    linearised = held_out.scores * slopes
    own, paired = (estimate_mean(s, sample) for s in (linearised, linearised[..., :1] - linearised))
    value, weights = objective.q_value(means), held_out.weights * sample.weight[:, None]
    effective_n = pd.Series(
        weights.sum(axis=0) ** 2 / np.maximum((weights**2).sum(axis=0), 1e-300), strategies
    )
    # Margins come in two rows: toward a worse result, and toward a better one.
    unseen = unseen_margins(training, weights, effective_n, tail) * abs(slopes)
    margins, same = np.maximum(own.margin(tail), unseen), np.logical_and.reduce(held_out.same_arms)
    # What the standard errors miss adds to a difference's variance, unless the arms are the same.
    missed = margins**2 - own.margin(tail) ** 2
    missed = (missed[:, :1] + missed[::-1]) * ~same
    paired_margins = np.sqrt(paired.margin(tail) ** 2 + missed)
    if unseen.any():
        room = abs(objective.q_value(np.array(reward_limits(training)))[:, None] - value)
        margins = np.where(unseen.any(axis=0), np.minimum(margins, room), margins)
    (below, above), (paired_below, paired_above) = (
        each[:: int(direction)] for each in (margins, paired_margins)
    )
    difference = value[0] - value
    table = pd.DataFrame(
        {
            "value": value,
            "std_error": own.std_error,
            "low": value - below,
            "high": value + above,
            "difference": difference,
            "difference_std_error": paired.std_error,
            "difference_low": difference - paired_below,
            "difference_high": difference + paired_above,
            "effective_n": effective_n,
        },
        index=strategies,
    )
    # The gain is the least of several. It is above a bound only if all are, so the lower end needs
    # no correction. The upper end gets Bonferroni's.
    gains, fixed = difference * direction, slice(1, -1)
    low = (gains - paired_margins[0])[fixed].min()
    high = (gains + np.sqrt(paired.margin(tail / len(gains[fixed])) ** 2 + missed[1]))[fixed].min()
    stages = pd.RangeIndex(1, len(held_out.smallest_chances) + 1, name="stage")
    smallest = pd.DataFrame(held_out.smallest_chances, stages, ["treatment", "follow_up"])
    _warn_if_poor(table["effective_n"], smallest)
    recommended = held_out.recommended.rename_axis(columns="stage")
    return Evaluation(
        table=table,
        scores=pd.DataFrame(
            direction * held_out.scores.mean(axis=0), recommended.index, strategies
        ),
        best_fixed=strategies[fixed][gains[fixed].argmin()],
        gain=float(gains[fixed].min()),
        gain_interval=(float(low), float(high)),
        same_as=next(iter(strategies[fixed][same[fixed]]), None),
        balance=balance_table(training, held_out.histories, held_out.chances),
        overlap=overlap_table(training, held_out.chances),
        smallest_chances=smallest,
        recommendations=recommended,
        objective=objective,
        confidence=confidence,
        _linearised=linearised[..., 0],
        _sample=sample,
        _learned=learned,
        _fixed_in_each_fold=bool(held_out.same_arms[:, fixed].any(axis=1).all()),
    )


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
