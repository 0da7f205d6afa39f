"""Complete new patients' covariates from a summary that holds no training patient."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bjq_py.arrays import Bools, Floats
from bjq_py.checks.redundancy import varies
from bjq_py.schema.kinds import ListOf, numbers
from bjq_py.schema.records import saved
from bjq_py.trial.encoding import Variable, expand

# A figure of fewer patients than this could give one of them away.
SMALLEST_GROUP = 5
_MOST_ROWS, _MOST_FACTORS, _MOST_GRID_VALUES = 10_000, 25, 10
_EXACT_UP_TO = 300


@saved(
    "covariate_summary",
    "imputer",
    check=lambda s, _: None if (s.noise > 0).all() and (s.spread > 0).all() else "has no spread",
    mean=numbers("features"),
    spread=numbers("features"),
    loadings=numbers("features", "factors"),
    noise=numbers("features"),
    grids=ListOf(numbers(None), "variables"),
)
@dataclass(frozen=True)
class CovariateSummary:
    """The features' means, and their correlations as ``loadings @ loadings.T + diag(noise)``.

    A variable that takes only a few values has them as its grid.
    """

    mean: Floats
    spread: Floats
    loadings: Floats
    noise: Floats
    grids: Sequence[Floats]

    @classmethod
    def of(cls, variables: Sequence[Variable], completed: Floats) -> "CovariateSummary":
        """Summarise complete values that ``Variable.read`` gave."""
        completed = completed[:: -(-len(completed) // _MOST_ROWS)]
        X = expand(variables, completed)
        ordered = np.sort(X, axis=0)
        spread = np.where(varies(X), X.std(axis=0), 1.0)
        # The correlations of a value that few patients have would describe those patients.
        rare = (ordered[len(X) // 2] != X).sum(axis=0) < SMALLEST_GROUP
        loadings = _loadings(np.where(rare | ~varies(X), 0.0, (X - X.mean(axis=0)) / spread))
        noise = np.maximum(1 - (loadings**2).sum(axis=1), 1e-6)
        grids = [_grid(v, column) for v, column in zip(variables, completed.T, strict=True)]
        return cls(X.mean(axis=0), spread, loadings, noise, grids)

    def complete(self, variables: Sequence[Variable], values: Floats) -> Floats:
        """Fill each NaN with its best linear prediction from the patient's other values."""
        missing = np.isnan(values)
        incomplete = np.flatnonzero(missing.any(axis=1))
        if not len(incomplete):
            return values
        owner = np.repeat(np.arange(len(variables)), [len(v.feature_names) for v in variables])
        X, values = expand(variables, values[incomplete]), values.copy()
        patterns, pattern_of = np.unique(missing[incomplete], axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            own = pattern_of.ravel() == number
            predicted = self._predict(X[own], ~pattern[owner])
            for j in np.flatnonzero(pattern).tolist():
                columns = predicted[:, owner == j]
                values[incomplete[own], j] = _nearest(variables[j], self.grids[j], columns)
        return values

    def _predict(self, X: Floats, seen: Bools) -> Floats:
        scaled = self.loadings[seen].T / self.noise[seen]
        to_factors = np.linalg.solve(np.eye(len(scaled)) + scaled @ self.loadings[seen], scaled)
        standard = np.ascontiguousarray(((X - self.mean) / self.spread)[:, seen])
        # Unlike BLAS, einsum rounds a row alike whoever else is in the table.
        factors = np.einsum("ij,kj->ik", standard, to_factors)
        return self.mean + self.spread * np.einsum("ik,jk->ij", factors, self.loadings)


def _loadings(standard: Floats) -> Floats:
    """The leading principal components, shrunk by how few patients there are for each feature."""
    n, width = standard.shape
    rank = min(width, _MOST_FACTORS, n // SMALLEST_GROUP)
    if rank == 0:
        return np.zeros((width, 0))
    if width <= _EXACT_UP_TO:
        variance, axes = np.linalg.eigh(standard.T @ standard / n)
        variance, axes = np.maximum(variance[-rank:], 0), axes[:, -rank:]
    else:
        from sklearn.utils.extmath import randomized_svd

        _, singular, rows = randomized_svd(standard, rank, n_iter=2, random_state=0)
        variance, axes = singular**2 / n, rows.T
    return axes * np.sqrt(variance * n / (n + width))


def _grid(variable: Variable, column: Floats) -> Floats:
    if variable.levels is not None:
        return np.empty(0)
    values, counts = np.unique(column, return_counts=True)
    return values[counts >= SMALLEST_GROUP] if len(values) <= _MOST_GRID_VALUES else np.empty(0)


def _nearest(variable: Variable, grid: Floats, predicted: Floats) -> Floats:
    """The value, or the level, that is nearest to a variable's predicted features."""
    if variable.levels is not None:
        shares = np.c_[1 - predicted, predicted] if len(variable.levels) == 2 else predicted
        return shares.argmax(axis=1).astype(float)
    return grid[abs(predicted - grid).argmin(axis=1)] if len(grid) else predicted[:, 0]
