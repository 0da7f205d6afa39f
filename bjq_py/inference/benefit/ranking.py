"""The targeting curve and its area (docs/methods.md, "Calibration and ranking")."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats
from bjq_py.checks.messages import with_range
from bjq_py.inference.benefit.predictions import Predictions
from bjq_py.inference.scoring.percentiles import Percentiles
from bjq_py.nuisance.means import Estimate, estimate_mean, pool_repeats

SHARES = np.arange(1, 11) / 10
# The benefit at the edge of a share is that of the patients this near to it.
_NEAR = 0.1


@dataclass(frozen=True, repr=False, eq=False)
class Ranking:
    """Whether the patients with the most predicted benefit really have more. It prints as text.

    Attributes
    ----------
    table : DataFrame
        The targeting operator characteristic (TOC). For each ``share`` of the patients, taken from
        the top, the ``estimate`` is how far their benefit exceeds the average, with its
        ``std_error``, ``low`` and ``high``.
    area, std_error : float
        The area under that curve, which is the rank-weighted average treatment effect (RATE)
        that is known as AUTOC. It is 0 for a ranking by chance.
    interval : (float, float)
    p_value : float
        Of "the area is 0", on both sides.
    benefit : str
        What is measured.
    confidence : float
    """

    table: pd.DataFrame
    area: float
    std_error: float
    interval: tuple[float, float]
    p_value: float
    benefit: str
    confidence: float

    @property
    def verdict(self) -> str:
        """One sentence on the ranking."""
        if not self.std_error:
            return "The regime ranks all patients alike."
        area = with_range(self.area, *self.interval)
        return f"{self.finding}: the area under the targeting curve (RATE) is {area}."

    @property
    def finding(self) -> str:
        """What the area's interval shows."""
        if self.interval[0] > 0 or self.interval[1] < 0:
            return (
                f"Patients ranked first benefit {'more' if self.area > 0 else 'less'} than others"
            )
        return "There is no evidence that patients ranked first benefit more than others"

    def __repr__(self) -> str:
        rows = self.table.iloc[:-1:2]
        shown = pd.Series(
            map(with_range, rows["estimate"], rows["low"], rows["high"]),
            [f"first {share:.0%}" for share in rows.index],
        )
        heading = (
            f"The {self.benefit}, above its average, with {100 * self.confidence:g}% intervals:"
        )
        parts = [textwrap.fill(heading, 88), textwrap.indent(shown.to_string(), "  ")]
        return "\n".join([*parts * bool(self.std_error), textwrap.fill(self.verdict, 88)])


def rank(repeats: Sequence[Predictions], benefit: str, confidence: float) -> Ranking:
    """Average the curves of the folds' regimes, each on its held-out patients."""
    estimates, dependence = zip(*map(_curve_and_area, repeats), strict=True)
    found = pool_repeats(estimates, np.mean(dependence, axis=0))
    value, margin = found.value, found.margin((1 - confidence) / 2)
    columns = {"estimate": value, "std_error": found.std_error}
    table = pd.DataFrame(columns | {"low": value - margin, "high": value + margin})
    area, std_error, low, high = table.iloc[-1].tolist()
    curve, p_value = table.iloc[:-1].set_axis(pd.Index(SHARES, name="share")), found.p_value()[-1]
    return Ranking(curve, area, std_error, (low, high), float(p_value), benefit, confidence)


def _curve_and_area(made: Predictions) -> tuple[Estimate, Floats]:
    """Each is the covariance of the benefit with a function of the patient's place."""
    average, by_fold = made.mean(made.benefit), made.benefit_by_fold
    scores, dependence, through_ranks = [], [], []
    for share in SHARES:
        loading = made.by_place(partial(_loading, share=share))
        own, edge = made.held_out(loading), _benefit_at(made, share) - average
        # Who is in the first share is itself estimated, which matters as far as the edge differs.
        through_ranks.append((made.mean(own) - own) * edge)
        scores.append(own * (made.benefit - average) + through_ranks[-1])
        dependence.append(made.dependence(loading * (by_fold - average.mean()), smooth=False))
    loading = np.array([_area_loading(place, made.sample.weight) for place in made.places])
    scores.append(
        made.held_out(loading) * (made.benefit - average) + np.mean(through_ranks, axis=0)
    )
    dependence.append(made.dependence(loading * (by_fold - average.mean()), smooth=True))
    return estimate_mean(np.stack(scores, axis=-1), made.sample), np.array(dependence)


def _loading(place: Percentiles, share: float) -> Floats:
    return place.among_first(share) / share - 1


def _benefit_at(made: Predictions, share: float) -> Floats:
    near = made.held_out(
        made.by_place(
            lambda each: each.among_first(share + _NEAR) - each.among_first(share - _NEAR)
        )
    )
    return made.mean(near * made.benefit) / np.maximum(made.mean(near), 1e-12)


def _area_loading(place: Percentiles, weight: Floats) -> Floats:
    """Each patient's part in the mean of the curve over all patients. Ties share theirs."""
    order = np.argsort(place.below, kind="stable")
    ties, share = (
        np.unique(place.below[order], return_inverse=True)[1],
        weight[order] / weight.sum(),
    )
    # Within a tie, every patient counts alike, so that the order of the rows does not matter.
    even = (np.bincount(ties, share) / np.bincount(ties))[ties]
    later = np.cumsum((even / np.cumsum(even))[::-1])[::-1] - 1
    loading = np.empty(len(order))
    loading[order] = (np.bincount(ties, later) / np.bincount(ties))[ties] * ties.any()
    return loading
