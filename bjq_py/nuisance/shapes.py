"""The ways in which an effect may change along one covariate.

They are listed in docs/methods.md, "Effect modifiers".
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import ndtri

from bjq_py.arrays import Bools, Floats

# The conventional quantiles: the outer deciles, the quartiles and the median.
_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
# Normal scores reach this far into each tail, so that no outlier weighs much.
_TAIL = 0.02
# Where ties put the median's mid-rank further from 0.5, a square about it is only another trend.
_MOST_OFF_CENTRE = 0.2


@dataclass(frozen=True)
class Menu:
    """The quantiles at which steps are tried, and the shapes' shares of a number's type I error."""

    cuts: tuple[float, ...]
    trend: float
    curve: float
    each_step: float


# The shares are judgements. Most effect modifiers show as a trend.
FOR_EFFECTS = Menu(_QUANTILES, trend=0.8, curve=0.1, each_step=0.02)
# A predictive marker often has a threshold. Beyond these cuts a side has too few events to show it.
FOR_HAZARD_RATIOS = Menu(tuple(np.arange(3, 18) / 20), trend=0.5, curve=0.08, each_step=0.028)


@dataclass(frozen=True)
class Shape:
    """A function of the covariate, on which the effect is regressed. ``values`` is by patient.

    A "trend" rises by 1 between the values ``at``, and a "curve" from the second of them to the
    mean of the other two. A "step" is 1 above its value, and a "level" is 1 at it.
    A "product" is of the two covariates with those numbers.
    """

    kind: Literal["trend", "curve", "step", "level", "product"]
    at: tuple[float, ...]
    values: Floats
    prior: float = 1.0

    def groups(self, column: Floats) -> tuple[Bools, Bools]:
        """The patients at the high end of the shape, and those at the low end."""
        if self.kind == "trend":
            return column >= self.at[1], column <= self.at[0]
        if self.kind == "curve":
            is_high = (column <= self.at[0]) | (column >= self.at[2])
        else:
            is_high = column > self.at[0] if self.kind == "step" else column == self.at[0]
        return is_high, ~is_high & ~np.isnan(column)


def shapes_of(column: Floats, is_category: bool, menu: Menu = FOR_EFFECTS) -> list[Shape]:
    """The shapes to try for a column with no missing value. They depend on its order alone."""
    values, code, counts = np.unique(column, return_inverse=True, return_counts=True)
    if is_category or len(values) <= 2:
        levels = values if len(values) > 2 else values[1:]
        return [Shape("level", (level,), (column == level).astype(float)) for level in levels]

    # These three are by distinct value, and the quantiles are positions among those.
    cumulative_share = np.cumsum(counts) / len(column)
    mid_rank = cumulative_share - counts / (2 * len(column))
    normal_score = ndtri(_TAIL + (1 - 2 * _TAIL) * mid_rank)
    quantiles = np.searchsorted(cumulative_share, _QUANTILES)
    low_decile, low_quartile, median, high_quartile, high_decile = quantiles

    if low_quartile < high_quartile:
        ends = [low_quartile, high_quartile]
    elif low_decile < high_decile:
        ends = [low_decile, high_decile]
    else:
        ends = [0, len(values) - 1]
    trend = normal_score[code] / np.ptp(normal_score[ends])
    shapes = [Shape("trend", at=tuple(values[ends]), values=trend, prior=menu.trend)]

    if low_decile < median < high_decile and abs(mid_rank[median] - 0.5) < _MOST_OFF_CENTRE:
        square = (normal_score - normal_score[median]) ** 2
        curve = square[code] / square[[low_decile, high_decile]].mean()
        points = values[[low_decile, median, high_decile]]
        shapes.append(Shape("curve", at=tuple(points), values=curve, prior=menu.curve))

    # A step needs a value above it.
    cuts = np.searchsorted(cumulative_share, menu.cuts)
    for cut in np.unique(np.minimum(cuts, len(values) - 2)):
        step = (code > cut).astype(float)
        shapes.append(Shape("step", at=(values.item(cut),), values=step, prior=menu.each_step))
    return shapes
