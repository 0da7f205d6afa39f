"""Boosting that updates one covariate per step: the kernel of componentwise, twin and spline.

A covariate is a block of ``width`` orthonormal basis functions, and a step shrinks each of their
least squares coefficients by a fixed factor. Steps need only inner products, never the rows.
"""

from typing import Any, NamedTuple

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.kernels import also_in_kernels, kernel, kernel_with_free_sums, part_of_kernels

# Scores this close are a tie, which the first covariate wins whatever the rounding.
TIE = 1 + 1e-10
# The same margin, in a float's last bits.
_PLACE = 2**19 - 1
# Room for the inner products: this many numbers, or this many covariates' if that is more.
_MOST_NUMBERS, _LEAST_COVARIATES = 2**24, 100


class Path(NamedTuple):
    """Each step's covariate, its change to that block, and the residual sum of squares after it."""

    chosen: Ints
    changes: Floats
    rss: Floats
    coef: Floats

    def head(self, n_steps: int) -> "Path":
        """The path as it would be had boosting stopped earlier."""
        coef = np.zeros_like(self.coef)
        np.add.at(coef.T, self.chosen[:n_steps], self.changes[:n_steps])
        return Path(self.chosen[:n_steps], self.changes[:n_steps], self.rss[:n_steps], coef)

    def squared_errors(self, basis: Floats, y: Floats, start: float) -> Floats:
        """The mean squared residual of other rows, at the starting value and after each step."""
        return _squared_errors(basis, y, start, self.chosen, self.changes)


class Blocks(NamedTuple):
    """The inner products, in ``gram``, of the covariates that were chosen lately.

    ``shrink``, of shape (width, n_covariates), is the share of each least squares coefficient that
    the base learner keeps. ``slot`` is each covariate's place in ``gram``, or -1, and its last
    entry counts those that were ever stored.
    """

    shrink: Floats
    gram: Floats
    slot: Ints
    no_priority: Floats


def room_for(width: int, n_covariates: int) -> int:
    """How many covariates' inner products to keep."""
    room = max(_MOST_NUMBERS // max(n_covariates * width**2, 1), _LEAST_COVARIATES)
    return min(n_covariates, room)


@kernel
def new_blocks(shrink: Floats, room: int) -> Blocks:
    """With no inner products yet. Memory is taken only as it is written to."""
    width, n_covariates = shrink.shape
    slot, no_priority = np.empty(n_covariates + 1, dtype=np.int64), np.empty(n_covariates)
    for j in range(n_covariates):
        slot[j], no_priority[j] = -1, 1.0
    slot[-1] = 0
    return Blocks(shrink, np.empty((room, width, width, n_covariates)), slot, no_priority)


@also_in_kernels
def boost(
    basis: Any,
    blocks: Blocks,
    projection: Floats,
    rss: float,
    n_steps: int,
    rate: float,
    priority: Floats,
    by_ratio: bool,
) -> Path:
    """Boost from a residual, given as its inner products with the basis and with itself.

    ``projection`` is overwritten. A step takes the covariate with the largest
    priority x (drop in RSS), or with ``by_ratio`` the largest priority / (RSS left).

    ``basis.inner_products(covariate, out)`` fills an array of shape (width, width, n_covariates):
    each of its basis functions against every basis function.
    """
    chosen, changes = np.zeros(n_steps, dtype=np.int64), np.zeros((n_steps, len(projection)))
    rss_path, coef, step = np.empty(n_steps + 1), np.zeros(projection.shape), 0
    rss_path[0] = rss
    while True:
        step = _take_steps(
            projection, blocks.shrink, blocks.gram, blocks.slot, priority, by_ratio,
            rate, step, chosen, changes, rss_path, coef,
        )  # fmt: skip
        if step == n_steps:
            return Path(chosen, changes, rss_path[1:], coef)
        place = _make_room(blocks.slot, len(blocks.gram), chosen[step])
        basis.inner_products(chosen[step], blocks.gram[place])


@kernel
def _make_room(slot: Ints, room: int, covariate: int) -> int:
    """Give a covariate the place that was filled longest ago."""
    place = slot[-1] % room
    for j in range(len(slot) - 1 if slot[-1] >= room else 0):
        slot[j] = -1 if slot[j] == place else slot[j]
    slot[covariate] = place
    slot[-1] += 1
    return place


@kernel
def _take_steps(
    projection: Floats,
    shrink: Floats,
    gram: Floats,
    slot: Ints,
    priority: Floats,
    by_ratio: bool,
    rate: float,
    first_step: int,
    chosen: Ints,
    changes: Floats,
    rss: Floats,
    coef: Floats,
) -> int:
    """Fill the last four arrays from ``first_step`` on, and keep ``projection`` up to date.

    Returns the number of steps done. It stops early, with its choice in ``chosen``, when that
    covariate's inner products are not in ``gram`` yet.
    """
    width, n_covariates = projection.shape
    score, worth = np.empty(n_covariates), np.empty(projection.shape)
    # One long loop is faster than a loop for each basis function.
    flat, flat_gram = projection.reshape(-1), gram.reshape(len(gram), width, projection.size)
    for k in range(width):
        for j in range(n_covariates):
            worth[k, j] = shrink[k, j] * (2.0 - shrink[k, j]) * (1.0 if by_ratio else priority[j])
    if width == 1 and not by_ratio and n_covariates <= _PLACE:
        return _take_steps_of_lines(
            flat, shrink, worth, flat_gram, slot, rate, first_step, chosen, changes, rss, coef
        )
    for step in range(first_step, len(chosen)):
        rss[step + 1] = before = rss[step]
        for j in range(n_covariates):
            score[j] = 0.0
        for k in range(width):
            for j in range(n_covariates):
                score[j] += worth[k, j] * projection[k, j] ** 2
        for j in range(n_covariates if by_ratio else 0):
            score[j] = priority[j] / max(before - score[j], 1e-300)
        top, best = 0, 0
        for j in range(n_covariates):
            top = max(top, _bits(score[j]))
        if top == 0:
            continue
        while _bits(score[best]) < top - _PLACE:
            best += 1
        chosen[step], own = best, slot[best]
        if own < 0:
            return step
        for k in range(width):
            change = rate * shrink[k, best] * projection[k, best]
            changes[step, k] = change
            coef[k, best] += change
            rss[step + 1] -= change * (2.0 * projection[k, best] - change)
        for k in range(width):
            change = changes[step, k]
            for j in range(len(flat)):
                flat[j] -= change * flat_gram[own, k, j]
    return len(chosen)


@part_of_kernels
def _take_steps_of_lines(
    projection: Floats, shrink: Floats, worth: Floats, gram: Floats, slot: Ints, rate: float,
    first_step: int, chosen: Ints, changes: Floats, rss: Floats, coef: Floats,
) -> int:  # fmt: skip
    """The same for blocks of one line, with one loop a step and no branch to guess."""
    tops = 0, 0
    for j in range(len(projection)):
        tops = _with_score(tops, worth[0, j] * projection[j] ** 2, j)
    for step in range(first_step, len(chosen)):
        rss[step + 1] = rss[step]
        if tops[0] <= _PLACE:
            continue
        chosen[step] = best = np.uint64(_PLACE - max(tops[0] & _PLACE, tops[1] & _PLACE))
        if slot[best] < 0:
            return step
        own, tops = np.uint64(slot[best]), (0, 0)
        changes[step, 0] = change = rate * shrink[0, best] * projection[best]
        coef[0, best] += change
        rss[step + 1] -= change * (2.0 * projection[best] - change)
        for j in range(len(projection)):
            projection[j] = left = projection[j] - change * gram[own, 0, j]
            tops = _with_score(tops, worth[0, j] * left**2, j)
    return len(chosen)


@part_of_kernels
def _with_score(tops: tuple[int, int], score: float, j: int) -> tuple[int, int]:
    """The top score so far, rounded in two ways. Its last bits say whose it is, earlier ones first.

    Two scores that nearly tie are equal under one of the roundings at least.
    """
    down, nearest = _bits(score) | _PLACE, (_bits(score) + _PLACE // 2) | _PLACE
    return max(tops[0], down - j), max(tops[1], nearest - j)


@part_of_kernels
def _bits(score: float) -> Any:
    """Floats that are not negative sort as their bits do, and integers are compared faster."""
    return np.float64(score).view(np.int64)


@kernel_with_free_sums
def _squared_errors(
    basis: Floats, y: Floats, start: float, chosen: Ints, changes: Floats
) -> Floats:
    errors, residual = np.zeros(len(chosen) + 1), y - start
    for step in range(len(errors)):
        for k in range(changes.shape[1] if step else 0):
            change, covariate = changes[step - 1, k], chosen[step - 1]
            for i in range(len(residual)):
                residual[i] -= change * basis[covariate, k, i]
        total = 0.0
        for i in range(len(residual)):
            total += residual[i] ** 2
        errors[step] = total / len(residual)
    return errors
