"""What the Buckley-James loop needs of a regressor."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from bjq_py.arrays import Floats
from bjq_py.kernels import kernel, kernel_with_free_sums
from bjq_py.schema.kinds import NUMBER, numbers
from bjq_py.schema.records import saved


class Regression(Protocol):
    """A fitted function. It holds no training rows."""

    @property
    def importances(self) -> Floats:
        """How much each covariate matters, on any scale that is not negative."""

    def predict(self, X: Floats) -> Floats:
        """Evaluate the function."""


@saved(
    "linear",
    "function",
    intercept=NUMBER,
    coef=numbers("features"),
    spread=numbers("features", allows="infinity"),
)
@dataclass(frozen=True)
class LinearFunction:
    """A linear function in the covariates' own units. ``spread`` is their standard deviations."""

    intercept: float
    coef: Floats
    spread: Floats

    @property
    def importances(self) -> Floats:
        """The size of the standardised coefficients."""
        return abs(self.coef) * self.spread

    def predict(self, X: Floats) -> Floats:
        """Evaluate the function."""
        return combine(self.intercept, np.ascontiguousarray(X), self.coef)


@kernel
def combine(intercept: float, X: Floats, coef: Floats) -> Floats:
    """Compute intercept + X @ coef, rounding every row alike.

    BLAS does not, and so would break the ties between residuals that Kaplan-Meier depends on.
    """
    # Unsigned indices spare numba a check for negative ones.
    used = np.empty(len(coef), dtype=np.uint64)
    n_used = 0
    for j in range(len(coef)):
        used[n_used] = j
        n_used += coef[j] != 0
    total = np.empty(len(X))
    for i in range(len(X)):
        value = 0.0
        for place in range(n_used):
            value += X[i, used[place]] * coef[used[place]]
        total[i] = intercept + value
    return total


@kernel_with_free_sums
def weighted_mean(values: Floats, weight: Floats) -> float:
    """The weighted mean, as kernels can call it."""
    total = 0.0
    total_weight = 0.0
    for i in range(len(values)):
        total += weight[i] * values[i]
        total_weight += weight[i]
    return total / total_weight
