"""Boosting that updates one covariate per step: the kernel of componentwise, twin and spline.

A covariate is a block of ``width`` orthonormal basis functions, and a step shrinks each of their
least squares coefficients by a fixed factor. Steps need only inner products, never the rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bjq_py.arrays import Floats, Ints, kernel, kernel_with_free_sums

# Scores this close are a tie, which the first covariate wins whatever the rounding.
TIE = 1 + 1e-10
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


class Blocks:
    """Boosts on blocks, keeping the inner products of those that were chosen lately.

    Parameters
    ----------
    shrink : ndarray of shape (width, n_covariates)
        The share of each least squares coefficient that the base learner keeps.
    """

    def __init__(self, shrink: Floats) -> None:
        self._shrink = np.ascontiguousarray(shrink)
        width, n_covariates = shrink.shape
        self._slot = np.full(n_covariates, -1)
        room = max(_MOST_NUMBERS // max(shrink.size * width, 1), _LEAST_COVARIATES)
        # Memory is taken only as it is written to.
        self._gram = np.empty((min(n_covariates, room), width, width, n_covariates))
        self._used, self._no_priority = 0, np.ones(n_covariates)

    def boost(
        self,
        inner_products: Callable[[int], Floats],
        projection: Floats,
        rss: float,
        n_steps: int,
        rate: float,
        priority: Floats | None = None,
        by_ratio: bool = False,
    ) -> Path:
        """Boost from a residual, given as its inner products with the basis and with itself.

        ``projection`` is overwritten. A step takes the covariate with the largest
        priority x (drop in RSS), or with ``by_ratio`` the largest priority / (RSS left).

        ``inner_products`` gives, for a covariate, an array of shape (width, width, n_covariates):
        each of its basis functions against every basis function. It is not stored, since a
        reference cycle would keep large arrays alive.
        """
        priority = self._no_priority if priority is None else priority
        chosen, changes = np.zeros(n_steps, dtype=np.int64), np.zeros((n_steps, len(projection)))
        rss_path, coef, step = np.empty(n_steps + 1), np.zeros(projection.shape), 0
        rss_path[0] = rss
        while True:
            step = _take_steps(
                projection, self._shrink, self._gram, self._slot, priority, by_ratio,
                float(rate), step, chosen, changes, rss_path, coef,
            )  # fmt: skip
            if step == n_steps:
                return Path(chosen, changes, rss_path[1:], coef)
            self._remember(int(chosen[step]), inner_products(int(chosen[step])))

    def _remember(self, covariate: int, inner_products: Floats) -> None:
        slot = self._used % len(self._gram)
        if self._used >= len(self._gram):
            self._slot[self._slot == slot] = -1
        self._gram[slot] = inner_products
        self._slot[covariate] = slot
        self._used += 1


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
    # Floats that are not negative sort as their bits do, and integers are compared faster.
    bits = score.view(np.int64)
    # One long loop is faster than a loop for each basis function.
    flat, flat_gram = projection.reshape(-1), gram.reshape(len(gram), width, projection.size)
    for k in range(width):
        for j in range(n_covariates):
            worth[k, j] = shrink[k, j] * (2.0 - shrink[k, j]) * (1.0 if by_ratio else priority[j])
    for step in range(first_step, len(chosen)):
        rss[step + 1] = before = rss[step]
        for j in range(n_covariates):
            score[j] = worth[0, j] * projection[0, j] ** 2
        for k in range(1, width):
            for j in range(n_covariates):
                score[j] += worth[k, j] * projection[k, j] ** 2
        if by_ratio:
            for j in range(n_covariates):
                score[j] = priority[j] / max(before - score[j], 1e-300)
        top, best = 0, n_covariates - 1
        for j in range(n_covariates):
            top = max(top, bits[j])
        if top == 0:
            continue
        nearly_top = np.float64(np.int64(top).view(np.float64) / TIE).view(np.int64)
        # With no early exit, this search for the first one runs on vectors.
        for j in range(n_covariates):
            best = min(best, j if bits[j] >= nearly_top else n_covariates)
        chosen[step] = best
        if slot[best] < 0:
            return step
        for k in range(width):
            change = rate * shrink[k, best] * projection[k, best]
            changes[step, k] = change
            coef[k, best] += change
            rss[step + 1] -= change * (2.0 * projection[k, best] - change)
        for k in range(width):
            change, own = changes[step, k], slot[best]
            for j in range(len(flat)):
                flat[j] -= change * flat_gram[own, k, j]
    return len(chosen)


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
