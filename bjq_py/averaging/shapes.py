"""The shapes that a covariate's effect may take, each as its values at the covariate's knots.

Every covariate has the same list of shapes: the smooth ones, then a step up at each cut, then a
step down at each. Across covariates, shape s of covariate j has the number j * n_shapes + s.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.kernels import kernel
from bjq_py.survival.censored import TINY

# The positions of the line and of the line in ranks among a covariate's shapes.
LINE = 0
RANK = 1
# In place of a shape's number, this stands for the constant 1.
NONE = -1

# A knot is the mean of this many neighbouring values, so that it gives no patient's away.
_VALUES_PER_KNOT = 5
# The number of cuts, up to each number of rows. More rows can place a threshold more finely.
_N_CUTS = {800: 12, 8000: 24, np.inf: 48}
# The quantiles at which a hinge bends, and those between which a ramp rises.
_HINGES = (0.25, 0.5, 0.75)
_RAMPS = ((0.1, 0.5), (0.3, 0.7), (0.5, 0.9))
# These bring a central hinge, ramp or step to a standard deviation of about 1, as the line has.
# One prior on the coefficients then suits every shape.
_HINGE_SCALE = 1.5
_RAMP_SCALE = 2.5
_STEP_SCALE = 2.0
# A difference this small, relative to the values, is rounding error.
_ROUNDING = 1e-9

# The priors are judgements, which favour simple shapes (docs/methods.md, "Model averaging").
_SMOOTH_PRIOR = np.r_[
    0.5,  # a line
    0.1,  # a line in ranks
    0.055,  # a parabola
    0.025,  # a parabola in ranks
    np.full(6, 0.11 / 6),  # hinges, to the right and to the left
    np.full(3, 0.04 / 3),  # ramps
]
N_SMOOTH = len(_SMOOTH_PRIOR)
_STEPS_PRIOR = 0.17
# Only these shapes may be a factor of a product.
_LINE_FACTOR_PRIOR = 0.3
_RANK_FACTOR_PRIOR = 0.15
_STEPS_FACTOR_PRIOR = 0.55


@dataclass(frozen=True)
class Shapes:
    """Every covariate's shapes, and where the training rows lie among its knots.

    Attributes
    ----------
    knots : by covariate and knot
    values : by covariate, shape and knot
    prior, factor_prior : by covariate and shape
        A shape's probability given its covariate: alone, and as a factor of a product.
    left_knot, fraction : by covariate and row
        A row lies ``fraction`` of the way from its ``left_knot`` to the next.
    """

    knots: Floats
    values: Floats
    prior: Floats
    factor_prior: Floats
    left_knot: Ints
    fraction: Floats

    @classmethod
    def of(cls, X: Floats) -> "Shapes":
        """Make the shapes of covariates that all vary."""
        n_cuts = next(count for most_rows, count in _N_CUTS.items() if len(X) <= most_rows)
        # Two knots in each tail let a curve reach the extremes, where no step is allowed.
        quantiles = np.r_[0, 0.01, np.linspace(0.04, 0.96, n_cuts + 1), 0.99, 1]
        knots, is_binary = _knots(X, quantiles)
        smooth = _smooth_shapes(X, knots=knots, quantiles=quantiles, is_binary=is_binary)

        # A step rises between the knot at its cut and the next, so those two must differ.
        is_above_cut = knots[:, None] > knots[:, 2:-3, None]
        is_usable_cut = np.diff(knots)[:, 2:-2] > 0
        is_usable_cut[is_binary, 0] = True
        steps_up = _STEP_SCALE * is_above_cut
        steps_down = _STEP_SCALE * ~is_above_cut

        prior, factor_prior = _priors(is_usable_cut, is_binary)
        left_knot, fraction = locate(knots, np.ascontiguousarray(X.T))
        return cls(
            knots=knots,
            values=np.concatenate([smooth, steps_up, steps_down], axis=1),
            prior=prior,
            factor_prior=factor_prior,
            left_knot=left_knot,
            fraction=fraction,
        )

    @property
    def n_covariates(self) -> int:
        """The number of covariates."""
        return self.prior.shape[0]

    @property
    def n_shapes(self) -> int:
        """The number of shapes that each covariate has."""
        return self.prior.shape[1]

    @property
    def n_cuts(self) -> int:
        """The number of steps up that each covariate has, and of steps down."""
        return (self.n_shapes - N_SMOOTH) // 2

    @property
    def lines(self) -> Ints:
        """The number of each covariate's line."""
        return np.arange(LINE, self.prior.size, self.n_shapes)

    @cached_property
    def ranks(self) -> tuple[Ints, Floats]:
        """The number of each covariate's line in ranks, and its values by covariate and row.

        A binary covariate gives its plain line.
        """
        numbers = np.where(self.factor_prior[:, RANK] > 0, self.lines + RANK, self.lines)
        return numbers, self.at_rows(numbers, np.full(len(numbers), NONE))

    def sum_by_knot(self, columns: Floats) -> Floats:
        """Sum columns over the rows, by covariate, knot and column.

        A row is shared between its two knots. So ``values @ sums`` is every shape's inner product
        with every column, for one pass over the rows.
        """
        sums = np.zeros((*self.knots.shape, columns.shape[1]))
        _add_by_knot(sums, self.left_knot, self.fraction, np.ascontiguousarray(columns))
        return sums

    def at_rows(self, first: Ints, second: Ints, rows: Ints | None = None) -> Floats:
        """The products of pairs of shapes, given by their numbers: by pair and training row."""
        left_knot = self.left_knot if rows is None else self.left_knot.take(rows, axis=1)
        fraction = self.fraction if rows is None else self.fraction.take(rows, axis=1)
        return _products(
            self.values, left_knot=left_knot, fraction=fraction, first=first, second=second
        )


def _knots(X: Floats, quantiles: Floats) -> tuple[Floats, Bools]:
    """The knots by covariate and quantile, and which covariates have only two values."""
    ordered = np.sort(X, axis=0)
    width = min(_VALUES_PER_KNOT, max(len(X) // 2, 1))
    first_row = np.round(quantiles * (len(X) - width)).astype(int)
    knots = ordered[first_row[:, None] + np.arange(width)].mean(axis=1).T.copy()

    lowest = ordered[0]
    highest = ordered[-1]
    is_binary = ((lowest == X) | (highest == X)).all(axis=0)
    knots[is_binary] = np.where(quantiles < 1, lowest[is_binary, None], highest[is_binary, None])
    return knots, is_binary


def _smooth_shapes(X: Floats, knots: Floats, quantiles: Floats, is_binary: Bools) -> Floats:
    """The shapes of ``_SMOOTH_PRIOR``, by covariate, shape and knot."""
    is_tied = knots[:, :, None] == knots[:, None]
    midrank = is_tied @ quantiles / is_tied.sum(axis=2)
    # The share of the rows that each knot stands for.
    mass = np.gradient(quantiles) / np.gradient(quantiles).sum()

    def standardised(values: Floats) -> Floats:
        centred = values - (values @ mass)[:, None]
        sd = np.sqrt(centred**2 @ mass)[:, None]
        varies = sd > _ROUNDING * abs(values).max(axis=1)[:, None]
        return centred / np.where(varies, sd, np.inf)

    line = standardised(knots)
    rank_line = standardised(midrank)
    # A binary covariate's line is a step, and is scaled as one.
    centred = (knots - X.mean(axis=0)[:, None])[is_binary]
    line[is_binary] = _STEP_SCALE * centred / np.ptp(knots[is_binary], axis=1)[:, None]
    parabolas = [standardised(line**2), standardised(rank_line**2)]

    hinge_knots = np.searchsorted(quantiles, np.array(_HINGES) - _ROUNDING)
    hinges = [
        _HINGE_SCALE * np.maximum(side * (line - line[:, knot, None]), 0)
        for side in (1, -1)
        for knot in hinge_knots
    ]
    ramps = [_RAMP_SCALE * np.clip((midrank - low) / (high - low), 0, 1) for low, high in _RAMPS]
    return np.stack([line, rank_line, *parabolas, *hinges, *ramps], axis=1)


def _priors(is_usable_cut: Bools, is_binary: Bools) -> tuple[Floats, Floats]:
    """The prior of each shape alone and as a factor, each by covariate and shape."""
    cut_prior = _normalised(is_usable_cut)
    n_covariates = len(cut_prior)

    # Alone, a step down is a step up and an intercept, so only one of the two is needed.
    smooth = np.tile(_SMOOTH_PRIOR, (n_covariates, 1))
    alone = np.hstack([smooth, _STEPS_PRIOR * cut_prior, np.zeros_like(cut_prior)])
    alone[is_binary] = 0.0
    alone[is_binary, LINE] = 1.0

    steps = _STEPS_FACTOR_PRIOR / 2 * cut_prior
    as_factor = np.hstack([np.zeros_like(smooth), steps, steps])
    as_factor[:, LINE] = _LINE_FACTOR_PRIOR
    as_factor[~is_binary, RANK] = _RANK_FACTOR_PRIOR
    return _normalised(alone), _normalised(as_factor)


def _normalised(weights: Floats | Bools) -> Floats:
    """Scale each row to a sum of 1, unless it is all 0."""
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), TINY)


@kernel
def locate(knots: Floats, covariates: Floats) -> tuple[Ints, Floats]:
    """The knot to the left of each value and the share of the way to the next one.

    The values and both results are by covariate and row.
    """
    n_rows = covariates.shape[1]
    left_knot = np.zeros(covariates.shape, np.uint8)
    fraction = np.empty(covariates.shape)
    for j in range(len(knots)):
        # With so few knots, counting on vectors is three times as fast as bisection.
        for position in range(1, knots.shape[1] - 1):
            knot = knots[j, position]
            for i in range(n_rows):
                left_knot[j, i] += knot <= covariates[j, i]
        for i in range(n_rows):
            left = left_knot[j, i]
            gap = knots[j, left + 1] - knots[j, left]
            share = (covariates[j, i] - knots[j, left]) / gap if gap > 0 else 0.0
            fraction[j, i] = min(max(share, 0.0), 1.0)
    return left_knot, fraction


@kernel
def _products(
    values: Floats, left_knot: Ints, fraction: Floats, first: Ints, second: Ints
) -> Floats:
    n_shapes = values.shape[1]
    n_rows = left_knot.shape[1]
    products = np.ones((len(first), n_rows))
    for pair in range(len(first)):
        for shape in (first[pair], second[pair]):
            if shape == NONE:
                continue
            j = shape // n_shapes
            at_knots = values[j, shape % n_shapes]
            for i in range(n_rows):
                left = at_knots[left_knot[j, i]]
                right = at_knots[left_knot[j, i] + 1]
                products[pair, i] *= left + fraction[j, i] * (right - left)
    return products


@kernel
def _add_by_knot(sums: Floats, left_knot: Ints, fraction: Floats, columns: Floats) -> None:
    for i in range(len(columns)):
        for j in range(len(left_knot)):
            left = left_knot[j, i]
            share = fraction[j, i]
            for column in range(columns.shape[1]):
                sums[j, left, column] += (1 - share) * columns[i, column]
                sums[j, left + 1, column] += share * columns[i, column]
