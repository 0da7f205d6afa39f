"""The ways in which an effect may change along one covariate.

They are listed in docs/methods.md, "Effect modifiers".
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.special import ndtri

from bjq_py.arrays import Floats

# The conventional quantiles: the outer deciles, the quartiles and the median.
_STEP_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
# Each shape's share of a number's type I error. Most effect modifiers show as a trend.
_TREND_PRIOR = 0.8
# A curve and the five steps together have half of the rest each.
_CURVE_PRIOR = 0.1
_STEP_PRIOR = 0.02
# Normal scores reach this far into each tail, so that no outlier weighs much.
_TAIL = 0.02
# Where ties put the median's mid-rank further from 0.5, a square about it is only another trend.
_MOST_OFF_CENTRE = 0.2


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


def shapes_of(column: Floats, is_category: bool) -> list[Shape]:
    """The shapes to try for a column with no missing value. They depend on its order alone."""
    values, code, counts = np.unique(column, return_inverse=True, return_counts=True)
    if is_category or len(values) <= 2:
        levels = values if len(values) > 2 else values[1:]
        return [Shape("level", (level,), (column == level).astype(float)) for level in levels]

    # These three are by distinct value, and the quantiles are positions among those.
    cumulative_share = np.cumsum(counts) / len(column)
    mid_rank = cumulative_share - counts / (2 * len(column))
    normal_score = ndtri(_TAIL + (1 - 2 * _TAIL) * mid_rank)
    quantiles = np.searchsorted(cumulative_share, _STEP_QUANTILES)
    low_decile, low_quartile, median, high_quartile, high_decile = quantiles

    if low_quartile < high_quartile:
        ends = [low_quartile, high_quartile]
    elif low_decile < high_decile:
        ends = [low_decile, high_decile]
    else:
        ends = [0, len(values) - 1]
    trend = normal_score[code] / np.ptp(normal_score[ends])
    shapes = [Shape("trend", at=tuple(values[ends]), values=trend, prior=_TREND_PRIOR)]

    if low_decile < median < high_decile and abs(mid_rank[median] - 0.5) < _MOST_OFF_CENTRE:
        square = (normal_score - normal_score[median]) ** 2
        curve = square[code] / square[[low_decile, high_decile]].mean()
        points = values[[low_decile, median, high_decile]]
        shapes.append(Shape("curve", at=tuple(points), values=curve, prior=_CURVE_PRIOR))

    # A step needs a value above it.
    for cut in np.unique(np.minimum(quantiles, len(values) - 2)):
        step = (code > cut).astype(float)
        shapes.append(Shape("step", at=(values.item(cut),), values=step, prior=_STEP_PRIOR))
    return shapes
