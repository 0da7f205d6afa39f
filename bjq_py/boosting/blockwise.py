"""Boosting that updates one covariate per step: the kernel of componentwise, twin and spline.

A covariate is a block of ``width`` orthonormal basis functions, and a step shrinks each of their
least squares coefficients by a fixed factor. Steps need only inner products, never the rows.
With p for the residual's inner product with a basis function, and s for that factor:

    change of its coefficient = rate * s * p
    drop in RSS at a rate of 1 = sum over the block of s * (2 - s) * p^2
"""

from typing import Any, NamedTuple

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.kernels import also_in_kernels, kernel, kernel_with_free_sums, part_of_kernels
from bjq_py.survival.censored import TINY

# Scores this close are a tie, which the first covariate wins whatever the rounding.
TIE = 1 + 1e-10
# About that margin, as a mask of a float's last bits.
_TIE_BITS = 2**19 - 1
# Room for the inner products: this many numbers, which take 128 MiB.
_MOST_NUMBERS = 2**24
# There is always room for this many covariates', so that those in use are seldom computed again.
_LEAST_COVARIATES = 100


class Path(NamedTuple):
    """Each step's covariate, its change to that block, and the residual sum of squares after it.

    ``changes`` is by step and basis function. Their sum, ``coef``, is by basis function and
    covariate.
    """

    chosen: Ints
    changes: Floats
    rss: Floats
    coef: Floats

    def head(self, n_steps: int) -> "Path":
        """The path as it would be had boosting stopped earlier."""
        coef = np.zeros_like(self.coef)
        np.add.at(coef.T, self.chosen[:n_steps], self.changes[:n_steps])
        return Path(
            chosen=self.chosen[:n_steps],
            changes=self.changes[:n_steps],
            rss=self.rss[:n_steps],
            coef=coef,
        )

    def squared_errors(self, basis: Floats, y: Floats, start: float) -> Floats:
        """The mean squared residual of other rows, at the starting value and after each step."""
        return _squared_errors(basis, y, start, chosen=self.chosen, changes=self.changes)


class Blocks(NamedTuple):
    """The inner products, in ``gram``, of the covariates that were chosen lately.

    ``shrink``, of shape (width, n_covariates), is the share of each least squares coefficient that
    the base learner keeps. ``slot`` is each covariate's place in ``gram``, or -1, and its last
    entry counts those that were ever stored. ``no_priority`` is a 1 for each covariate.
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
    """Make blocks with no inner products yet. Memory is taken only as it is written to."""
    width, n_covariates = shrink.shape
    slot = np.empty(n_covariates + 1, dtype=np.int64)
    no_priority = np.empty(n_covariates)
    for j in range(n_covariates):
        slot[j] = -1
        no_priority[j] = 1.0
    slot[-1] = 0
    gram = np.empty((room, width, width, n_covariates))
    return Blocks(shrink=shrink, gram=gram, slot=slot, no_priority=no_priority)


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
    chosen = np.zeros(n_steps, dtype=np.int64)
    changes = np.zeros((n_steps, len(projection)))
    coef = np.zeros(projection.shape)
    rss_path = np.empty(n_steps + 1)
    rss_path[0] = rss
    step = 0
    while True:
        step = _take_steps(
            projection,
            shrink=blocks.shrink,
            gram=blocks.gram,
            slot=blocks.slot,
            priority=priority,
            by_ratio=by_ratio,
            rate=rate,
            first_step=step,
            chosen=chosen,
            changes=changes,
            rss=rss_path,
            coef=coef,
        )
        if step == n_steps:
            return Path(chosen, changes, rss_path[1:], coef)
        place = _make_room(blocks.slot, len(blocks.gram), chosen[step])
        basis.inner_products(chosen[step], blocks.gram[place])


@kernel
def _make_room(slot: Ints, room: int, covariate: int) -> int:
    """Give a covariate the place that was filled longest ago."""
    place = slot[-1] % room
    if slot[-1] >= room:
        for j in range(len(slot) - 1):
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
    # One long loop is faster than a loop for each basis function.
    flat_projection = projection.reshape(-1)
    flat_gram = gram.reshape(len(gram), width, projection.size)
    # What a squared projection adds to its covariate's score.
    gain = np.empty(projection.shape)
    for b in range(width):
        for j in range(n_covariates):
            gain[b, j] = shrink[b, j] * (2.0 - shrink[b, j]) * (1.0 if by_ratio else priority[j])
    if width == 1 and not by_ratio and n_covariates <= _TIE_BITS:
        return _take_steps_of_lines(
            flat_projection,
            shrink=shrink,
            gain=gain,
            gram=flat_gram,
            slot=slot,
            rate=rate,
            first_step=first_step,
            chosen=chosen,
            changes=changes,
            rss=rss,
            coef=coef,
        )

    score = np.empty(n_covariates)
    for step in range(first_step, len(chosen)):
        rss_before = rss[step]
        rss[step + 1] = rss_before
        for j in range(n_covariates):
            score[j] = 0.0
        for b in range(width):
            for j in range(n_covariates):
                score[j] += gain[b, j] * projection[b, j] ** 2
        if by_ratio:
            for j in range(n_covariates):
                score[j] = priority[j] / max(rss_before - score[j], TINY)

        # Choose the first covariate that ties with the top score.
        top = 0
        for j in range(n_covariates):
            top = max(top, _bits(score[j]))
        if top == 0:
            continue
        best = 0
        while _bits(score[best]) < top - _TIE_BITS:
            best += 1
        chosen[step] = best
        place = slot[best]
        if place < 0:
            return step

        for b in range(width):
            change = rate * shrink[b, best] * projection[b, best]
            changes[step, b] = change
            coef[b, best] += change
            rss[step + 1] -= change * (2.0 * projection[b, best] - change)
        for b in range(width):
            change = changes[step, b]
            for j in range(len(flat_projection)):
                flat_projection[j] -= change * flat_gram[place, b, j]
    return len(chosen)


@part_of_kernels
def _take_steps_of_lines(
    projection: Floats,
    shrink: Floats,
    gain: Floats,
    gram: Floats,
    slot: Ints,
    rate: float,
    first_step: int,
    chosen: Ints,
    changes: Floats,
    rss: Floats,
    coef: Floats,
) -> int:
    """Take the steps where each block is one line, with one loop a step and no branch to guess."""
    tops = (0, 0)
    for j in range(len(projection)):
        tops = _with_score(tops, gain[0, j] * projection[j] ** 2, j)
    for step in range(first_step, len(chosen)):
        rss[step + 1] = rss[step]
        if tops[0] <= _TIE_BITS:
            continue
        best = np.uint64(_TIE_BITS - max(tops[0] & _TIE_BITS, tops[1] & _TIE_BITS))
        chosen[step] = best
        if slot[best] < 0:
            return step
        place = np.uint64(slot[best])
        change = rate * shrink[0, best] * projection[best]
        changes[step, 0] = change
        coef[0, best] += change
        rss[step + 1] -= change * (2.0 * projection[best] - change)
        tops = (0, 0)
        for j in range(len(projection)):
            updated = projection[j] - change * gram[place, 0, j]
            projection[j] = updated
            tops = _with_score(tops, gain[0, j] * updated**2, j)
    return len(chosen)


@part_of_kernels
def _with_score(tops: tuple[int, int], score: float, j: int) -> tuple[int, int]:
    """The top score so far, rounded in two ways. Its last bits say whose it is, earlier ones first.

    Two scores that nearly tie are equal under one of the roundings at least.
    """
    down = _bits(score) | _TIE_BITS
    nearest = (_bits(score) + _TIE_BITS // 2) | _TIE_BITS
    return max(tops[0], down - j), max(tops[1], nearest - j)


@part_of_kernels
def _bits(score: float) -> Any:
    """A score's bits as an integer, which sorts as the score does and is compared faster."""
    return np.float64(score).view(np.int64)


@kernel_with_free_sums
def _squared_errors(
    basis: Floats, y: Floats, start: float, chosen: Ints, changes: Floats
) -> Floats:
    errors = np.zeros(len(chosen) + 1)
    residual = y - start
    for step in range(len(errors)):
        if step > 0:
            covariate = chosen[step - 1]
            for b in range(changes.shape[1]):
                change = changes[step - 1, b]
                for i in range(len(residual)):
                    residual[i] -= change * basis[covariate, b, i]
        total = 0.0
        for i in range(len(residual)):
            total += residual[i] ** 2
        errors[step] = total / len(residual)
    return errors
