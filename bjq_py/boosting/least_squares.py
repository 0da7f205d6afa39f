"""Weighted least squares."""

import numpy as np

from bjq_py._arrays import Floats
from bjq_py.boosting.base import LinearFunction
from bjq_py.checks.redundancy import independent, varies


class LeastSquares:
    """Factorises once. A column that follows from earlier ones gets a coefficient of 0."""

    def __init__(self, X: Floats, weight: Floats) -> None:
        # Wide data are refused before their p x p correlations are formed.
        hopeless = varies(X).sum() > 4 * len(X)
        self._kept = varies(X) if hopeless else independent(X)
        if self._kept.any() and len(X) <= self._kept.sum() + 1:
            raise ValueError(
                f"Least squares needs more rows than coefficients, but has {len(X)} rows for an "
                f"intercept and {varies(X).sum()} covariates. Use boosting, such as "
                "'componentwise', which selects among the covariates."
            )
        self._share = weight / weight.sum()
        self._means = self._share @ X
        self._spread = np.sqrt(self._share @ (X - self._means) ** 2)
        self._X = X
        standard = (X - self._means)[:, self._kept] / self._spread[self._kept]
        root = np.sqrt(self._share)
        self._solver = np.linalg.pinv(standard * root[:, None]) * root

    def fit(self, y: Floats) -> tuple[LinearFunction, Floats]:
        """Fit one response."""
        mean = float(self._share @ y)
        standard_coef = self._solver @ (y - mean)
        coef = np.zeros(len(self._kept))
        coef[self._kept] = standard_coef / self._spread[self._kept]
        function = LinearFunction(mean - float(self._means @ coef), coef, self._spread)
        return function, function.predict(self._X)
