"""A fitted sum of shapes and of their products."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.averaging.shapes import NONE, locate
from bjq_py.averaging.terms import Terms
from bjq_py.kernels import kernel
from bjq_py.schema.kinds import Sizes, integers, numbers
from bjq_py.schema.records import saved

# ``locate`` keeps a knot's number in one byte.
_MOST_KNOTS = 255


def _fault(function: "ShapeSum", sizes: Sizes) -> str | None:
    """What is wrong with a saved function, if anything. The kernels check no index."""
    columns_exist = np.isin(function.columns, range(sizes["features"])).all()
    pairs_exist = np.isin(function.pairs, range(sizes["columns"])).all()
    if not (columns_exist and pairs_exist):
        return "names an unknown feature"
    if not 2 <= sizes["knots"] <= _MOST_KNOTS:
        return f"needs from 2 to {_MOST_KNOTS} knots"
    return None


@saved(
    "shape_sum",
    "surface",
    check=_fault,
    intercept=numbers("responses"),
    columns=integers("columns"),
    knots=numbers("columns", "knots"),
    curves=numbers("columns", "knots", "responses"),
    pairs=integers("pairs", 2),
    factors=numbers("pairs", 2, "knots"),
    coef=numbers("pairs", "responses"),
)
@dataclass(frozen=True)
class ShapeSum:
    """An additive function of some ``columns`` of X, with two-way interactions.

        f(x) = intercept + sum over j of curves[j](x[j])
                         + sum over pairs (a, b) of coef * factors[0](x[a]) * factors[1](x[b])

    Curves and factors are held as their values at the ``knots``. They are straight between the
    knots, and flat beyond them. The record above gives each array's axes.
    """

    intercept: Floats
    columns: Ints
    knots: Floats
    curves: Floats
    pairs: Ints
    factors: Floats
    coef: Floats

    @classmethod
    def constant(cls, intercept: Floats) -> "ShapeSum":
        """A function of no covariates."""
        n_responses = len(intercept)
        return cls(
            intercept=intercept,
            columns=np.empty(0, dtype=np.int64),
            knots=np.empty((0, 2)),
            curves=np.empty((0, 2, n_responses)),
            pairs=np.empty((0, 2), dtype=np.int64),
            factors=np.empty((0, 2, 2)),
            coef=np.empty((0, n_responses)),
        )

    @classmethod
    def of_terms(cls, terms: Terms, columns: Ints, numbers: Ints, all_coef: Floats) -> "ShapeSum":
        """The function with these coefficients: of each intercept, and of the numbered terms.

        With a row of coefficients for each of several draws, the responses go by draw and response.
        """
        shapes = terms.shapes
        intercept, coef = np.split(np.atleast_2d(all_coef), [terms.directions.n_responses], axis=1)
        intercept = intercept.ravel()
        n_responses = len(intercept)
        is_used = coef.any(axis=0)
        first, second, direction = terms.decode(numbers[is_used])
        # By term and response.
        coef = coef.T[is_used, :, None] * terms.directions.loadings[direction, None]
        coef = coef.reshape(len(coef), n_responses)

        is_single = second == NONE
        shape_coef = np.zeros((shapes.prior.size, n_responses))
        np.add.at(shape_coef, first[is_single], coef[is_single])
        by_covariate = shape_coef.reshape(shapes.n_covariates, shapes.n_shapes, -1)

        factors = np.column_stack([first, second])[~is_single]
        return cls(
            intercept=intercept,
            columns=columns,
            knots=shapes.knots,
            curves=shapes.values.transpose(0, 2, 1) @ by_covariate,
            pairs=factors // shapes.n_shapes,
            factors=shapes.values.reshape(shapes.prior.size, -1)[factors],
            coef=coef[~is_single],
        )

    def sizes(self, n_features: int) -> Floats:
        """By column of X, about the standard deviation of what it adds to the first response.

        The knots stand for the patients. A product counts at the mean of its other factor, and
        what is left of it is shared between its two columns.
        """
        # A binary column's knots all hold one value but the last, so its two ends stand for it.
        is_binary = (self.knots[:, :1] == self.knots[:, :-1]).all(axis=1)
        mass = np.ones(self.knots.shape)
        mass[is_binary, 1:-1] = 0
        mass /= mass.sum(axis=1, keepdims=True)

        curves = self.curves[..., 0].copy()
        means = np.sum(self.factors * mass[self.pairs], axis=2)
        np.add.at(curves, self.pairs, self.factors * (self.coef[:, :1] * means[:, ::-1])[..., None])
        centred = curves - np.sum(curves * mass, axis=1, keepdims=True)
        variance = np.sum(mass * centred**2, axis=1)
        of_factors = np.sum(mass[self.pairs] * (self.factors - means[..., None]) ** 2, axis=2)
        # The products of two columns are much alike, so their sizes add up.
        of_pairs = np.zeros((len(curves), len(curves)))
        np.add.at(
            of_pairs, tuple(self.pairs.T), abs(self.coef[:, 0]) * of_factors.prod(axis=1) ** 0.5
        )
        variance += np.sum((of_pairs + of_pairs.T) ** 2, axis=1) / 2

        sizes = np.zeros(n_features)
        sizes[self.columns] = np.sqrt(variance)
        return sizes

    def predict(self, X: Floats) -> Floats:
        """The function's values, by row and response."""
        used = self._without_idle_columns
        covariates = np.ascontiguousarray(X.T[used.columns], dtype=float)
        left_knot, fraction = locate(used.knots, covariates)
        return used.predict_located(left_knot, fraction)

    @cached_property
    def _without_idle_columns(self) -> "ShapeSum":
        is_used = np.asarray(self.curves.any(axis=(1, 2)))
        is_used[self.pairs] = True
        return replace(
            self,
            columns=self.columns[is_used],
            knots=self.knots[is_used],
            curves=self.curves[is_used],
            pairs=(np.cumsum(is_used) - 1)[self.pairs],
        )

    def predict_located(self, left_knot: Ints, fraction: Floats) -> Floats:
        """The function's values for rows that ``locate`` has placed among the knots already."""
        total = _sum_terms(
            left_knot=left_knot,
            fraction=fraction,
            curves=self.curves,
            pairs=self.pairs,
            factors=self.factors,
            coef=self.coef,
        )
        return self.intercept + total.T.copy()

    def combined(self, matrix: Floats) -> "ShapeSum":
        """The function f(x) @ matrix, whose responses are linear combinations of these."""
        return replace(
            self,
            intercept=self.intercept @ matrix,
            curves=self.curves @ matrix,
            coef=self.coef @ matrix,
        )


@kernel
def _sum_terms(
    left_knot: Ints, fraction: Floats, curves: Floats, pairs: Ints, factors: Floats, coef: Floats
) -> Floats:
    """The sum of the curves and the products, by response and row."""
    n_rows = left_knot.shape[1]
    n_responses = curves.shape[2]
    total = np.zeros((n_responses, n_rows))
    for j in range(len(curves)):
        for response in range(n_responses):
            for i in range(n_rows):
                left = curves[j, left_knot[j, i], response]
                right = curves[j, left_knot[j, i] + 1, response]
                total[response, i] += left + fraction[j, i] * (right - left)
    for pair in range(len(pairs)):
        product = np.ones(n_rows)
        for side in range(2):
            j = pairs[pair, side]
            factor = factors[pair, side]
            for i in range(n_rows):
                left = factor[left_knot[j, i]]
                right = factor[left_knot[j, i] + 1]
                product[i] *= left + fraction[j, i] * (right - left)
        for response in range(n_responses):
            for i in range(n_rows):
                total[response, i] += coef[pair, response] * product[i]
    return total
