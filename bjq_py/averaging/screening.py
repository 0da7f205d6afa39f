"""Screen the very many terms by their score statistics, for those worth the sampler's time.

Here ``gradient`` and ``information`` are the log likelihood's first derivative and minus its
second, by row and direction. A term with the values z has the score U = sum(z * gradient) and the
information I = sum(z^2 * information).
"""

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.averaging.shapes import N_SMOOTH, NONE, RANK, Shapes
from bjq_py.averaging.terms import Terms
from bjq_py.survival.censored import TINY

# These are budgets. They hold the candidates to a few hundred, since the cost of the normal
# equations grows with the square of their number.
_N_SINGLE_SHAPES = 70
_N_PRODUCTS_WITH_PARENTS = 30
_N_NEW_PRODUCTS = 8
_MOST_PARENTS = 5
_MOST_LEADERS = 16
# One strong covariate's many shapes must not crowd out the other covariates.
_SHAPES_PER_COVARIATE = 4
# The inclusion probability above which a term's neighbours are tried. It is a convention.
_LIKELY = 0.3
# A step's neighbours are this many cuts to either side.
_NEARBY_CUTS = 2
# One prior standard deviation, near the mean of the sampler's, stands in for all of them.
_TYPICAL_SD = 0.25
# Shapes that are equal on paper must tie, in any units and on any machine.
_DECIMALS = 5
# This bounds the memory of the screen of all pairs.
_ROWS_AT_ONCE = 2000


def promising_terms(
    terms: Terms, gradient: Floats, information: Floats, candidates: Ints, inclusion: Floats
) -> Ints:
    """The terms to try next, given the last round's candidates and inclusion probabilities."""
    leaders = _leaders(terms, candidates, inclusion)
    proposed = [_neighbours(terms, leaders), _best_shapes(terms, gradient, information)]
    if terms.shapes.n_covariates > 1:
        # Products are screened in the ridge directions. The others come up as neighbours.
        gradient = gradient[:, : terms.directions.n_ridge]
        information = information[:, : terms.directions.n_ridge]
        if len(leaders):
            parents = _parents(terms, leaders)
            proposed.append(_best_shapes(terms, gradient, information, parents=parents))
        proposed.append(_new_products(terms, gradient, information))
    distinct = np.unique(np.concatenate(proposed))
    return distinct[terms.prior(distinct) > 0]


def _leaders(terms: Terms, candidates: Ints, inclusion: Floats) -> Ints:
    """The likely terms, the likeliest first.

    Similar shapes share their probability, so the best term of a likely set of covariates counts.
    """
    order = np.argsort(-inclusion, kind="stable")
    candidates = candidates[order]
    inclusion = inclusion[order]
    covariates = terms.covariates(candidates)
    covariate_set = covariates[:, 0] * (terms.shapes.n_covariates + 1) + covariates[:, 1]
    _, best_of_set, set_of_term = np.unique(covariate_set, return_index=True, return_inverse=True)
    set_inclusion = np.bincount(set_of_term, inclusion)
    chosen = np.union1d(best_of_set[set_inclusion > _LIKELY], np.flatnonzero(inclusion > _LIKELY))
    return candidates[chosen[:_MOST_LEADERS]]


def _neighbours(terms: Terms, leaders: Ints) -> Ints:
    """The leaders in every direction, and with one shape changed a little or left out."""
    shapes = terms.shapes
    all_directions = np.arange(len(terms.directions.prior))
    neighbours = [leaders]
    for first, second, direction in zip(*terms.decode(leaders), strict=True):
        neighbours.append(terms.encode(first, second, all_directions))
        neighbours.append(terms.encode(_similar_shapes(shapes, first), second, direction))
        if second != NONE:
            neighbours.append(terms.encode(first, _similar_shapes(shapes, second), direction))
            factors = np.array([first, second])
            # Alone, a step down has no prior, and the step up at its cut stands for it.
            is_step_down = factors % shapes.n_shapes >= N_SMOOTH + shapes.n_cuts
            alone = np.where(is_step_down, factors - shapes.n_cuts, factors)
            neighbours.append(terms.encode(alone, NONE, direction))
    return np.concatenate(neighbours)


def _similar_shapes(shapes: Shapes, number: int) -> Ints:
    """The smooth shapes of a shape's covariate, and some of its steps up and down."""
    n_cuts = shapes.n_cuts
    covariate, position = divmod(number, shapes.n_shapes)
    if position >= N_SMOOTH:
        cut = (position - N_SMOOTH) % n_cuts
        cuts = np.clip(cut + np.arange(-_NEARBY_CUTS, _NEARBY_CUTS + 1), 0, n_cuts - 1)
    else:
        # A smooth shape has no cut, so take the middle of each third of the range.
        cuts = n_cuts // 6 * np.array([1, 3, 5])
    positions = np.r_[np.arange(N_SMOOTH), N_SMOOTH + cuts, N_SMOOTH + n_cuts + cuts]
    return covariate * shapes.n_shapes + positions


def _parents(terms: Terms, leaders: Ints) -> Ints:
    """The leaders' shapes, as factors of new products. Its covariate's ranks stand for a curve."""
    first, second, _ = terms.decode(leaders)
    shapes = np.column_stack([first, second]).ravel()
    shapes = shapes[shapes != NONE]
    is_factor = terms.shapes.factor_prior.ravel()[shapes] > 0
    ranks = shapes - shapes % terms.shapes.n_shapes + RANK
    factors = np.where(is_factor, shapes, ranks)
    _, first_seen = np.unique(factors, return_index=True)
    return factors[np.sort(first_seen)][:_MOST_PARENTS]


def _best_shapes(
    terms: Terms, gradient: Floats, information: Floats, parents: Ints | None = None
) -> Ints:
    """The terms with the highest posterior odds: single shapes, or shapes times a parent."""
    shapes = terms.shapes
    n_rows, n_directions = gradient.shape
    if parents is None:
        parents = np.array([NONE])
        multiplier: Floats = np.ones((n_rows, 1, 1))
        shape_prior = shapes.prior
        n_wanted = _N_SINGLE_SHAPES
    else:
        multiplier = shapes.at_rows(parents, np.full(len(parents), NONE)).T[..., None]
        multiplier = multiplier - multiplier.mean(axis=0)
        shape_prior = shapes.factor_prior
        n_wanted = _N_PRODUCTS_WITH_PARENTS

    # From here on, the last axis has a column for each parent and direction.
    knot_gradient = shapes.sum_by_knot((multiplier * gradient[:, None]).reshape(n_rows, -1))
    knot_information = shapes.sum_by_knot(
        (multiplier**2 * information[:, None]).reshape(n_rows, -1)
    )
    # Each shape is centred, so that it gets no credit for what a constant would explain.
    total_information = np.maximum(knot_information.sum(axis=1, keepdims=True), TINY)
    centre = shapes.values @ knot_information / total_information
    score = shapes.values @ knot_gradient - centre * knot_gradient.sum(axis=1, keepdims=True)
    shape_information = shapes.values**2 @ knot_information - centre**2 * total_information

    # By covariate, shape and column.
    prior = shape_prior[..., None] * np.tile(terms.directions.prior[:n_directions], len(parents))
    log_odds = _log_bayes_factor(score, shape_information) + np.log(np.maximum(prior, TINY))
    log_odds = np.where(prior > 0, log_odds, -np.inf)

    shortlist = np.argsort(-log_odds, axis=1, kind="stable")[:, :_SHAPES_PER_COVARIATE]
    log_odds = np.take_along_axis(log_odds, shortlist, axis=1)
    best = np.argsort(-log_odds, axis=None, kind="stable")[:n_wanted]
    covariate, _, column = np.unravel_index(best, log_odds.shape)
    parent, direction = np.divmod(column, n_directions)
    shape = covariate * shapes.n_shapes + shortlist.ravel()[best]
    return terms.encode(shape, parents[parent], direction)


def _new_products(terms: Terms, gradient: Floats, information: Floats) -> Ints:
    """The best products of two covariates' ranks, which may matter though neither does alone."""
    ranks, values = terms.shapes.ranks
    n_rows, n_directions = gradient.shape
    score = np.zeros((n_directions, len(ranks), len(ranks)))
    pair_information = np.zeros_like(score)
    for start in range(0, n_rows, _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        Z = values[:, rows]
        squares = Z**2
        for d in range(n_directions):
            score[d] += (Z * gradient[rows, d]) @ Z.T
            pair_information[d] += (squares * information[rows, d]) @ squares.T

    first, second = np.triu_indices(len(ranks), 1)
    evidence = _log_bayes_factor(score[:, first, second], pair_information[:, first, second])
    best = np.argsort(-np.ravel(evidence), kind="stable")[:_N_NEW_PRODUCTS]
    direction, pair = np.divmod(best, len(first))
    return terms.encode(ranks[first[pair]], ranks[second[pair]], direction)


def _log_bayes_factor(score: Floats, information: Floats) -> Floats:
    """The evidence for a coefficient with the prior N(0, sd^2), against one of 0.

    log Bayes factor = (U^2 / (I + 1 / sd^2) - log(1 + I sd^2)) / 2
    """
    information = np.maximum(information, 0)
    fit = score**2 / (information + _TYPICAL_SD**-2)
    penalty = np.log1p(information * _TYPICAL_SD**2)
    return np.round((fit - penalty) / 2, _DECIMALS)
