"""Weighted least squares."""

import numpy as np
from scipy.linalg import qr

from bjq_py.arrays import Floats
from bjq_py.boosting.base import LinearFunction
from bjq_py.checks.redundancy import independent, varies

# With more covariates than this for each row, the data are refused before their p x p correlations
# are formed. Below it, so many may be redundant that a fit exists. It is a convention.
_MOST_COVARIATES_PER_ROW = 4


class LeastSquares:
    """Factorises once. A column that follows from earlier ones gets a coefficient of 0."""

    def __init__(self, X: Floats, weight: Floats) -> None:
        is_too_wide = varies(X).sum() > _MOST_COVARIATES_PER_ROW * len(X)
        self._kept = varies(X) if is_too_wide else independent(X)
        if self._kept.any() and len(X) <= self._kept.sum() + 1:
            raise ValueError(
                f"Least squares needs more rows than coefficients, but has {len(X)} rows for an "
                f"intercept and {varies(X).sum()} covariates. Use boosting, such as "
                "'componentwise', which selects among the covariates."
            )
        self._share = weight / weight.sum()
        self._means = self._share @ X
        self._X = X
        self._sqrt_share = np.sqrt(self._share)
        # One copy of X is scaled and factorised in place, as fresh memory is slow on large data.
        design = np.subtract(X, self._means, order="F")
        design *= self._sqrt_share[:, None]
        self._spread = np.sqrt(np.einsum("ij,ij->j", design, design))
        design = design if self._kept.all() else design[:, self._kept]
        design /= self._spread[self._kept]
        self._basis, triangle = qr(design, overwrite_a=True, mode="economic")
        self._solver = np.linalg.pinv(triangle)

    def fit(self, y: Floats) -> tuple[LinearFunction, Floats]:
        """Fit one response."""
        mean = float(self._share @ y)
        standard_coef = self._solver @ ((self._sqrt_share * (y - mean)) @ self._basis)
        coef = np.zeros(len(self._kept))
        coef[self._kept] = standard_coef / self._spread[self._kept]
        function = LinearFunction(mean - float(self._means @ coef), coef, self._spread)
        return function, function.predict(self._X)
