"""The Markov chain over the terms and the ridge penalties, for a likelihood taken as normal."""

from functools import cache, partial

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.averaging.function import ShapeSum
from bjq_py.averaging.sampler import EMPTY, SIZES, draw, sample
from bjq_py.averaging.shapes import Shapes
from bjq_py.averaging.terms import NONE, Terms

INTERCEPT_PRECISION = 1e-3
_ROWS_AT_ONCE, _SWEEPS = 1000, 7
_SPARE_SLOTS, _MOST_SLOTS = 6, 64
# A term that was in the model for less than this share of the steps is dropped.
_RARE = 0.02
# The standard deviations that all the lines of one direction may add together, and their chances.
RIDGE_PRIOR_SD = np.array([0, 0.15, 0.25, 0.4, 0.7, 1.2])
_DENSE_PRIOR = np.array([0.7, 0.1, 0.08, 0.06, 0.04, 0.02])


class Chain:
    """Its state lasts from round to round. Its seed is fixed, so it adds no randomness.

    In the normal equations the intercepts come first, then the lines, then the terms tried.
    """

    def __init__(self, terms: Terms, columns: Ints) -> None:
        self._terms, self._columns, self._rng = terms, columns, np.random.default_rng(0)
        self._lines = terms.lines(terms.directions.n_dense)
        self._n_intercepts = terms.directions.loadings.shape[1]
        self._tried: Ints = np.empty(0, dtype=np.int64)
        self._share: Floats = np.empty(0)
        self._filled, self._sizes, self.is_crowded = self._tried, self._tried, False
        # By direction, the place of its lines' size in _DENSE_SIZES.
        self._dense = (0,) * terms.directions.n_dense

    @property
    def n_parameters(self) -> int:
        """Those that are in the model now."""
        return len(self._filled) + len(self._columns) * int(np.count_nonzero(self._dense))

    def run(self, slope: Floats, root: Floats, fitted: Floats, turns: int) -> ShapeSum:
        """The mean over some turns, from the likelihood's derivatives at the fitted responses."""
        loadings = self._terms.directions.loadings
        curvature = np.sum((root @ loadings.T) ** 2, axis=1)
        found = self._terms.promising(slope @ loadings.T, curvature, self._tried, self._share)
        self._tried = np.unique(np.r_[found, self._filled, self._tried[self._share > _RARE]])
        gram, moment = self._normal_equations(slope, root, fitted)
        priors = self._terms.prior(self._tried), self._terms.covariates(self._tried)
        coef, self._share = np.zeros(len(moment)), np.zeros(len(self._tried))
        burn_in = turns // 8 + 1
        # The chain often returns to a state, so what depends on only that is kept.
        conditional = cache(
            partial(_Conditional, gram, moment, self._n_intercepts, len(self._columns))
        )
        dense_odds = cache(partial(self._dense_odds, gram, moment))
        for turn in range(turns):
            equations = conditional(self._dense)
            own, share = self._sample_terms(equations, *priors)
            if turn >= burn_in:
                coef += equations.completed(own) / (turns - burn_in)
                self._share += share / (turns - burn_in)
            odds = dense_odds(tuple(self._filled), tuple(self._sizes))
            self._dense = tuple(draw(each, self._rng.random()) for each in odds)
        return self._function(coef)

    def _sample_terms(
        self, equations: "_Conditional", prior: Floats, covariates: Ints
    ) -> tuple[Floats, Floats]:
        n_filled = len(self._filled)
        n_slots = min(n_filled * 3 // 2 + _SPARE_SLOTS, _MOST_SLOTS)
        slots, sizes = np.full(n_slots, EMPTY), np.full(n_slots, len(SIZES) // 2)
        slots[:n_filled], sizes[:n_filled] = np.searchsorted(self._tried, self._filled), self._sizes
        coef, share = sample(
            equations.gram, equations.moment, prior, covariates, len(self._columns), slots, sizes,
            self._rng.random((_SWEEPS * n_slots, 2)),
        )  # fmt: skip
        self._filled, self._sizes = self._tried[slots[slots != EMPTY]], sizes[slots != EMPTY]
        self.is_crowded = n_slots < _MOST_SLOTS and share.sum() > n_slots - 1.5
        return coef, share

    def _dense_odds(
        self, gram: Floats, moment: Floats, filled: tuple[int, ...], sizes: tuple[int, ...]
    ) -> Floats:
        """By direction and size, from the lines' marginal likelihood beside the model's terms."""
        width, first, n_lines = len(self._columns), self._n_intercepts, len(self._lines)
        given = np.append(np.arange(first), first + n_lines + self._tried.searchsorted(filled))
        precision = np.append([INTERCEPT_PRECISION] * first, SIZES[list(sizes)] ** -2)
        rows, lines = gram[given], slice(first, first + n_lines)
        regression = np.linalg.solve(rows[:, given] + np.diag(precision), rows[:, lines])
        pull = (moment[lines] - moment[given] @ regression).reshape(-1, 1, width)
        left = (gram[lines, lines] - rows[:, lines].T @ regression).reshape(2 * (len(pull), width))
        squares, axes = np.linalg.eigh(np.einsum("didj->dij", left))
        variances = RIDGE_PRIOR_SD[:, None] ** 2 / width
        growth = 1 + variances * np.maximum(squares[:, None], 0)
        fit = np.sum((pull @ axes) ** 2 * variances / growth - np.log(growth), axis=2) / 2
        return _DENSE_PRIOR * np.exp(fit - fit.max(axis=1, keepdims=True))

    def _normal_equations(
        self, slope: Floats, root: Floats, fitted: Floats
    ) -> tuple[Floats, Floats]:
        first, second, direction = self._terms.parts(np.r_[self._lines, self._tried])
        first, second = (np.r_[np.full(self._n_intercepts, NONE), each] for each in (first, second))
        loadings = np.vstack(
            [np.eye(self._n_intercepts), self._terms.directions.loadings[direction]]
        )
        target = slope + np.einsum("ipr,ip->ir", root, np.einsum("ipr,ir->ip", root, fitted))
        gram, moment = np.zeros((len(first), len(first))), np.zeros(len(first))
        # A row bears on only some of the responses, as on its own arm's, and so on only some terms.
        bears_on = (root != 0).any(axis=1) | (target != 0)
        group = bears_on.argmax(axis=1)
        for rows in (np.flatnonzero(group == each) for each in np.unique(group)):
            used = np.flatnonzero(loadings[:, bears_on[rows].any(axis=0)].any(axis=1))
            terms = first[used], second[used], loadings[used]
            own = _products(self._terms.shapes, *terms, rows, root, target)
            gram[np.ix_(used, used)] += own[0]
            moment[used] += own[1]
        return gram, moment

    def _function(self, coef: Floats) -> ShapeSum:
        intercept, coef = np.split(coef, [self._n_intercepts])
        shapes, terms = self._terms.shapes, np.r_[self._lines, self._tried][coef != 0]
        first, second, direction = self._terms.parts(terms)
        coef = coef[coef != 0, None] * self._terms.directions.loadings[direction]
        values, alone = shapes.values.reshape(shapes.prior.size, -1), second == NONE
        by_shape = np.zeros((shapes.prior.size, len(intercept)))
        np.add.at(by_shape, first[alone], coef[alone])
        curves = shapes.values.transpose(0, 2, 1) @ by_shape.reshape(*shapes.prior.shape, -1)
        factors = np.column_stack([first, second])[~alone]
        return ShapeSum(
            intercept, self._columns, shapes.knots, curves, factors // shapes.prior.shape[1],
            values[factors], coef[~alone],
        )  # fmt: skip


def _products(
    shapes: Shapes, first: Ints, second: Ints, loadings: Floats, rows: Ints, root: Floats,
    target: Floats,
) -> tuple[Floats, Floats]:  # fmt: skip
    """Some rows' share of the normal equations of some terms."""
    gram, moment = np.zeros((len(first), len(first))), np.zeros(len(first))
    is_moved = np.any(root[rows], axis=0) @ (loadings != 0).T
    for some in np.array_split(rows, -(-len(rows) // _ROWS_AT_ONCE)):
        values = shapes.at_rows(first, second, some)
        moment += np.sum(values @ target[some] * loadings, axis=1)
        for part, moved in zip(root[some].transpose(1, 2, 0), is_moved, strict=True):
            # A slice copies nothing.
            own, cells = (np.s_[:], np.s_[:]) if moved.all() else (moved, np.ix_(moved, moved))
            design = np.dot(loadings[own], part)
            design *= values[own]
            gram[cells] += design @ design.T
    return gram, moment


class _Conditional:
    """The normal equations of the terms tried, with the intercepts and lines integrated out."""

    def __init__(
        self, gram: Floats, moment: Floats, n_intercepts: int, width: int, dense: tuple[int, ...]
    ) -> None:
        lines = np.repeat(RIDGE_PRIOR_SD[list(dense)] ** 2 / width, width)
        variance = np.append([1 / INTERCEPT_PRECISION] * n_intercepts, lines)
        self._given, rest = variance > 0, slice(len(variance), None)
        rows = np.flatnonzero(self._given)
        right = np.column_stack([gram[rows, rest], moment[rows]])
        self._regression = np.linalg.solve(gram[rows][:, rows] + np.diag(1 / variance[rows]), right)
        self.gram = gram[rest, rest] - right[:, :-1].T @ self._regression[:, :-1]
        self.moment = moment[rest] - right[:, :-1].T @ self._regression[:, -1]

    def completed(self, coef: Floats) -> Floats:
        """All the coefficients, given those of the terms tried."""
        others = np.zeros(len(self._given))
        others[self._given] = self._regression @ np.append(-coef, 1)
        return np.append(others, coef)
