"""The targeting curve (TOC) and its area (RATE).

    TOC(u) = the mean benefit of the first share u of the patients - the mean benefit of all
    RATE   = the mean of TOC(u) over u

See Yadlowsky, Fleming, Shah, Brunskill and Wager (2025), who call this area AUTOC, and
docs/methods.md, "Calibration and ranking".
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats
from bjq_py.checks.messages import with_range
from bjq_py.display import Block, Displayed
from bjq_py.inference.benefit.predictions import BenefitPredictions
from bjq_py.inference.scoring.percentiles import Percentiles
from bjq_py.nuisance.means import Estimate, estimate_mean, pool_repeats

# The curve is given at the deciles, by convention.
SHARES = np.arange(1, 11) / 10
# The benefit at the edge of a share is the mean over the ranks this near to it: one decile.
_BANDWIDTH = 0.1
# It avoids a division by 0 where no held-out patient is that near.
_LEAST_SHARE = 1e-12


@dataclass(frozen=True, repr=False, eq=False)
class Ranking(Displayed):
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
        The two-sided p-value of "the area is 0".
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
    # Such as "from arm B over arm A".
    _arms: str

    @property
    def verdict(self) -> str:
        """One sentence on the ranking."""
        if not self.std_error:
            return "The regime ranks all patients alike."
        finding = self._finding(f"{self._arms} than others do")
        area = with_range(self.area, *self.interval)
        return f"{finding}: the area under the targeting curve (RATE) is {area}."

    @property
    def finding(self) -> str:
        """What the area's interval shows, for a text that has already named the arms."""
        return self._finding("than others")

    def _finding(self, ending: str) -> str:
        low, high = self.interval
        if low > 0:
            return f"Patients ranked first benefit more {ending}"
        if high < 0:
            return f"Patients ranked first benefit less {ending}"
        return f"There is no evidence that patients ranked first benefit more {ending}"

    def _blocks(self) -> list[Block]:
        if not self.std_error:
            return [self.verdict]
        # Every other share, from the first. The last is everyone, where the curve is 0.
        rows = self.table.iloc[:-1:2]
        shown = pd.Series(
            map(with_range, rows["estimate"], rows["low"], rows["high"]),
            index=[f"first {share:.0%}" for share in rows.index],
        )
        level = f"{100 * self.confidence:g}% intervals"
        return [f"The {self.benefit}, above its average, with {level}:", shown, self.verdict]


def rank(
    repeats: Sequence[BenefitPredictions], confidence: float, *, measure: str, arms: str
) -> Ranking:
    """Average the targeting curves of the folds' regimes, each on its held-out patients.

    ``measure`` and ``arms`` say in words what the benefit is.
    """
    estimates, dependences = zip(*map(_curve_and_area, repeats), strict=True)
    pooled = pool_repeats(estimates, np.mean(dependences, axis=0))
    margin = pooled.margin((1 - confidence) / 2)
    table = pd.DataFrame(
        {
            "estimate": pooled.value,
            "std_error": pooled.std_error,
            "low": pooled.value - margin,
            "high": pooled.value + margin,
        }
    )
    area, std_error, low, high = table.iloc[-1].tolist()
    return Ranking(
        table=table.iloc[:-1].set_axis(pd.Index(SHARES, name="share")),
        area=area,
        std_error=std_error,
        interval=(low, high),
        p_value=float(pooled.p_value()[-1]),
        benefit=f"{measure} {arms}",
        confidence=confidence,
        _arms=arms,
    )


def _curve_and_area(predictions: BenefitPredictions) -> tuple[Estimate, Floats]:
    """The curve at each of ``SHARES`` and then its area, and the folds' dependence in each.

    Each is the mean of loading x (benefit - mean benefit), for a loading that goes by rank:

        loading(u) = 1(the patient is among the first u) / u - 1

    Who is among the first u is itself estimated. That adds to a patient's influence

        (mean loading - loading) x (the benefit at the rank u - mean benefit)
    """
    average = predictions.mean(predictions.benefit)
    centred = predictions.benefit - average
    centred_by_fold = predictions.benefit_by_fold - average.mean()
    scores = []
    rank_terms = []
    dependences = []
    for share in SHARES:
        by_fold = np.array([ranks.among_first(share) / share - 1 for ranks in predictions.ranks])
        loading = predictions.held_out(by_fold)
        at_edge = _benefit_at(predictions, share) - average
        rank_term = (predictions.mean(loading) - loading) * at_edge
        rank_terms.append(rank_term)
        scores.append(loading * centred + rank_term)
        dependences.append(predictions.dependence(by_fold * centred_by_fold, smooth=False))

    weight = predictions.sample.weight
    by_fold = np.array([_area_loading(ranks, weight) for ranks in predictions.ranks])
    scores.append(predictions.held_out(by_fold) * centred + np.mean(rank_terms, axis=0))
    dependences.append(predictions.dependence(by_fold * centred_by_fold, smooth=True))
    return estimate_mean(np.stack(scores, axis=-1), predictions.sample), np.array(dependences)


def _benefit_at(predictions: BenefitPredictions, share: float) -> Floats:
    """By imputation, the mean benefit of the patients who are ranked near a share's edge."""
    by_fold = [
        ranks.among_first(share + _BANDWIDTH) - ranks.among_first(share - _BANDWIDTH)
        for ranks in predictions.ranks
    ]
    is_near = predictions.held_out(np.array(by_fold))
    share_near = np.maximum(predictions.mean(is_near), _LEAST_SHARE)
    return predictions.mean(is_near * predictions.benefit) / share_near


def _area_loading(ranks: Percentiles, weight: Floats) -> Floats:
    """Each patient's loading in the mean of the curve over all the patients' ranks.

    With s_j the share of the patient ranked j, and u_j = s_1 + ... + s_j, it is

        loading_i = (the sum over j >= i of s_j / u_j) - 1
    """
    order = np.argsort(ranks.below, kind="stable")
    tie = np.unique(ranks.below[order], return_inverse=True)[1]
    if not tie.any():
        # All are tied, so the area is exactly 0.
        return np.zeros(len(order))

    def averaged_within_ties(values: Floats) -> Floats:
        return (np.bincount(tie, values) / np.bincount(tie))[tie]

    # Within a tie, every patient counts alike, so that the order of the rows does not matter.
    share = averaged_within_ties(weight[order] / weight.sum())
    terms = share / np.cumsum(share)
    sum_from_here_on = np.cumsum(terms[::-1])[::-1]
    loading = np.empty(len(order))
    loading[order] = averaged_within_ties(sum_from_here_on - 1)
    return loading
