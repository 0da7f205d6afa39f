"""Regressions of the arms' scores on the history, which need no model of survival."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from bjq_py.arrays import Bools, Floats
from bjq_py.averaging.function import ShapeSum
from bjq_py.checks.redundancy import varies
from bjq_py.schema.kinds import (
    flags,
    numbers,
)
from bjq_py.schema.records import saved
from bjq_py.survival.censored import unit_mean

_LEAST_PATIENTS = 10
# As if the covariates together explained one part in this many of the scores' variance.
_RIDGE = 20.0
_CENTRES, _ROWS_FOR_CENTRES, _ROWS_AT_ONCE = 300, 5000, 1000


@saved(
    "surface",
    check=lambda surface, sizes: None if surface.kept.sum() == sizes["kept"] else "lacks columns",
    kept=flags("features"),
    centre=numbers("kept"),
    spread=numbers("kept"),
    intercept=numbers("responses"),
    coef=numbers("kept", "responses"),
    support=numbers("support", "kept"),
    heights=numbers("support", "responses"),
)
@dataclass(frozen=True)
class KernelRidgeFit:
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


Regressor = Callable[[Floats, Floats, Floats], KernelRidgeFit | ShapeSum]


def fit_constant(X: Floats, Y: Floats, weight: Floats) -> KernelRidgeFit:
    """The means, with the standard units that the others build on."""
    kept = varies(X) if len(X) >= _LEAST_PATIENTS else np.zeros(X.shape[1], dtype=bool)
    X, width, share = X[:, kept], Y.shape[1], weight / (weight.sum() or 1)
    centre = share @ X
    coef, support, heights = np.zeros((kept.sum(), width)), X[:0].copy(), np.empty((0, width))
    spread = np.sqrt(share @ (X - centre) ** 2)
    return KernelRidgeFit(kept, centre, spread, share @ Y, coef, support, heights)


def fit_sparse(X: Floats, Y: Floats, weight: Floats) -> KernelRidgeFit:
    """Least squares after forward selection by the BIC, for a few strong effects."""
    flat = fit_constant(X, Y, weight)
    root, n = np.sqrt(unit_mean(weight))[:, None], len(X)
    Z, centred = root * flat.standardise(X), root * (Y - flat.intercept)
    unused, residuals, taken = Z, centred, list[int]()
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
        flat.coef[taken] = np.linalg.lstsq(Z[:, taken], centred)[0]
    return flat


def fit_ridge(X: Floats, Y: Floats, weight: Floats) -> KernelRidgeFit:
    """Ridge regression, for many weak effects."""
    from sklearn.linear_model import ridge_regression

    flat = fit_constant(X, Y, weight)
    if not flat.kept.any():
        return flat
    coef = ridge_regression(
        flat.standardise(X),
        Y - flat.intercept,
        _RIDGE * flat.kept.sum(),
        sample_weight=unit_mean(weight),
    )
    return replace(flat, coef=coef.T.reshape(flat.coef.shape))


def fit_kernel(X: Floats, Y: Floats, weight: Floats) -> KernelRidgeFit:
    """Gaussian kernel ridge regression on made-up centres, for curves and interactions."""
    flat = fit_constant(X, Y, weight)
    if not flat.kept.any():
        return flat
    Z = flat.standardise(X)
    support, root = _centres(Z), np.sqrt(unit_mean(weight))[:, None]
    left = _bumps(support, support) + 1e-6 * np.eye(len(support))
    right = np.zeros((len(support), Y.shape[1]))
    for rows in _chunks(len(Z)):
        bumps = _bumps(Z[rows], support)
        bumps *= root[rows]
        left += bumps.T @ bumps
        right += bumps.T @ (root[rows] * (Y[rows] - flat.intercept))
    return replace(flat, support=support, heights=linalg.cho_solve(linalg.cho_factor(left), right))


def _centres(Z: Floats) -> Floats:
    """Normal draws with the patients' correlations, so that the rule keeps no one's covariates."""
    some = Z[:: -(-len(Z) // _ROWS_FOR_CENTRES)]
    _, sizes, axes = np.linalg.svd(some / np.sqrt(len(some)), full_matrices=False)
    draws = np.random.default_rng(0).normal(size=(_CENTRES, Z.shape[1]))
    return (draws @ axes.T * sizes) @ axes


def _bumps(Z: Floats, support: Floats) -> Floats:
    """Two typical patients are two bandwidths apart."""
    precision = 2 / Z.shape[1]
    # The squared distances as one matrix product.
    own, theirs = (-np.sum(each**2, axis=1) / 2 for each in (Z, support))
    rows = np.column_stack([Z, own, np.ones(len(Z))]) * precision
    exponents = rows @ np.column_stack([support, np.ones(len(support)), theirs]).T
    return np.exp(exponents, out=exponents)


def _chunks(n: int) -> list[slice]:
    return [slice(start, start + _ROWS_AT_ONCE) for start in range(0, n, _ROWS_AT_ONCE)]
