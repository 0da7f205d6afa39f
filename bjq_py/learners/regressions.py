"""Regressions of the arms' scores on the history, which need no model of survival."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from bjq_py.arrays import Bools, Floats
from bjq_py.checks.redundancy import varies
from bjq_py.learners.kernel_svm import gaussian

_LEAST_PATIENTS = 10
# As if the covariates together explained one part in this many of the scores' variance.
_RIDGE = 20.0
_MOST_CENTRES, _ROWS_AT_ONCE = 300, 5000


@dataclass(frozen=True)
class Surface:
    """Responses as lines plus Gaussian bumps, in the standard units of the ``kept`` columns."""

    kept: Bools
    centre: Floats
    spread: Floats
    intercept: Floats
    coef: Floats
    support: Floats
    heights: Floats

    def predict(self, X: Floats) -> Floats:
        """One column per response."""
        Z = self.standardise(X)
        result = self.intercept + Z @ self.coef
        for rows in _chunks(len(Z) if len(self.support) else 0):
            result[rows] += _bumps(Z[rows], self.support) @ self.heights
        return result

    def standardise(self, X: Floats) -> Floats:
        """The kept columns, in standard units."""
        return (X[:, self.kept] - self.centre) / self.spread


Regressor = Callable[[Floats, Floats], Surface]


def fit_constant(X: Floats, Y: Floats) -> Surface:
    """The means, with the standard units that the others build on."""
    kept = varies(X) if len(X) >= _LEAST_PATIENTS else np.zeros(X.shape[1], dtype=bool)
    X, (n, width) = X[:, kept], Y.shape
    centre, spread = (X.mean(axis=0), X.std(axis=0)) if kept.any() else (np.empty(0), np.empty(0))
    coef, support, heights = np.zeros((kept.sum(), width)), X[:0].copy(), np.empty((0, width))
    return Surface(kept, centre, spread, Y.sum(axis=0) / max(n, 1), coef, support, heights)


def fit_sparse(X: Floats, Y: Floats) -> Surface:
    """Least squares after forward selection by the BIC, for a few strong effects."""
    flat = fit_constant(X, Y)
    Z, n = flat.standardise(X), len(X)
    unused, residuals, taken = Z, Y - flat.intercept, list[int]()
    while len(taken) < min(Z.shape[1], n // _LEAST_PATIENTS):
        gains = ((unused.T @ residuals) ** 2).sum(axis=1) / np.maximum(
            (unused**2).sum(axis=0), 1e-8 * n
        )
        if gains.max() <= (1 - n ** (-1 / n)) * (residuals**2).sum() + 1e-12 * (Y**2).sum():
            break
        taken.append(int(gains.argmax()))
        direction = unused[:, taken[-1]] / np.linalg.norm(unused[:, taken[-1]])
        unused, residuals = (
            each - np.outer(direction, direction @ each) for each in (unused, residuals)
        )
    if taken:
        flat.coef[taken] = np.linalg.lstsq(Z[:, taken], Y - flat.intercept)[0]
    return flat


def fit_ridge(X: Floats, Y: Floats) -> Surface:
    """Ridge regression, for many weak effects."""
    from sklearn.linear_model import ridge_regression

    flat = fit_constant(X, Y)
    if not flat.kept.any():
        return flat
    coef = ridge_regression(flat.standardise(X), Y - flat.intercept, _RIDGE * flat.kept.sum())
    return replace(flat, coef=coef.T.reshape(flat.coef.shape))


def fit_kernel(X: Floats, Y: Floats) -> Surface:
    """Gaussian kernel ridge regression on some patients as centres, for curves and interactions."""
    flat = fit_constant(X, Y)
    if not flat.kept.any():
        return flat
    Z = flat.standardise(X)
    support = np.unique(Z, axis=0)
    support = support[:: -(-len(support) // _MOST_CENTRES)]
    left = _bumps(support, support) + 1e-6 * np.eye(len(support))
    right = np.zeros((len(support), Y.shape[1]))
    for rows in _chunks(len(Z)):
        bumps = _bumps(Z[rows], support)
        left, right = left + bumps.T @ bumps, right + bumps.T @ (Y[rows] - flat.intercept)
    return replace(flat, support=support, heights=linalg.cho_solve(linalg.cho_factor(left), right))


def _bumps(Z: Floats, support: Floats) -> Floats:
    """Two typical patients are two bandwidths apart."""
    bandwidth = np.sqrt(Z.shape[1] / 2)
    return gaussian(Z / bandwidth, support / bandwidth)


def _chunks(n: int) -> list[slice]:
    return [slice(start, start + _ROWS_AT_ONCE) for start in range(0, n, _ROWS_AT_ONCE)]
