"""Complete new patients' covariates from a summary that holds no training patient."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bjq_py.arrays import Bools, Floats
from bjq_py.checks.redundancy import varies
from bjq_py.schema.kinds import ListOf, numbers
from bjq_py.schema.records import saved
from bjq_py.trial.covariates.encoding import Variable, expand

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
        mean, varying = X.mean(axis=0), varies(ordered[[0, -1]])
        spread = np.where(varying, X.std(axis=0), 1.0)
        # The correlations of a value that few patients have would describe those patients.
        rare = (ordered[len(X) // 2] != X).sum(axis=0) < SMALLEST_GROUP
        loadings = _loadings(np.where(rare | ~varying, 0.0, (X - mean) / spread))
        noise = np.maximum(1 - (loadings**2).sum(axis=1), 1e-6)
        by_variable = (ordered if X is completed else np.sort(completed, axis=0)).T
        grids = [_grid(v, column) for v, column in zip(variables, by_variable, strict=True)]
        return cls(mean, spread, loadings, noise, grids)

    def complete(self, variables: Sequence[Variable], values: Floats) -> Floats:
        """Fill each NaN with a linear prediction from the patient's other values."""
        missing = np.isnan(values)
        incomplete = np.flatnonzero(missing.any(axis=1))
        if not len(incomplete):
            return values
        owner = np.repeat(np.arange(len(variables)), [len(v.feature_names) for v in variables])
        X, values = expand(variables, values[incomplete]), values.copy()
        patterns, pattern_of = np.unique(missing[incomplete], axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            own = pattern_of.ravel() == number
            factors, covariance = self._factors(X[own], ~pattern[owner])
            for j in np.flatnonzero(pattern).tolist():
                mean, slopes = self.mean[owner == j], (self.loadings.T * self.spread).T[owner == j]
                values[incomplete[own], j] = (
                    _nearest(self.grids[j], mean + _products(factors, slopes)[:, 0])
                    if variables[j].levels is None
                    else _likeliest_level(variables[j], mean, slopes, factors, covariance)
                )
        return values

    def _factors(self, X: Floats, seen: Bools) -> tuple[Floats, Floats]:
        """The factors as predicted from the features seen, and the covariance of the prediction."""
        scaled = self.loadings[seen].T / self.noise[seen]
        to_factors = np.linalg.solve(np.eye(len(scaled)) + scaled @ self.loadings[seen], scaled)
        standard = ((X - self.mean) / self.spread)[:, seen]
        return _products(standard, to_factors), to_factors @ self.loadings[seen]


def _products(rows: Floats, others: Floats) -> Floats:
    # Unlike BLAS, einsum rounds a row alike whoever else is in the table.
    return np.einsum("ij,kj->ik", np.ascontiguousarray(rows), others)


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


def _grid(variable: Variable, ordered: Floats) -> Floats:
    last = np.flatnonzero(ordered[1:] != ordered[:-1])
    if variable.levels is not None or len(last) >= _MOST_GRID_VALUES:
        return np.empty(0)
    ends = np.array([-1, *last, len(ordered) - 1])
    return ordered[ends[1:]][ends[1:] - ends[:-1] >= SMALLEST_GROUP]


def _nearest(grid: Floats, predicted: Floats) -> Floats:
    return grid[abs(predicted[:, None] - grid).argmin(axis=1)] if len(grid) else predicted


def _likeliest_level(
    variable: Variable, shares: Floats, slopes: Floats, factors: Floats, covariance: Floats
) -> Floats:
    """Linear discriminant analysis. Regressing the indicators would mask a middle level."""
    if len(variable.levels or ()) == 2:
        shares, slopes = np.r_[1 - shares, shares], np.r_[-slopes, slopes]
    shares = np.maximum(shares, 1e-300)
    centres = slopes / shares[:, None]
    within = np.eye(len(covariance)) - centres.T @ slopes @ covariance
    directions = np.linalg.solve(within, centres.T).T
    offsets = np.log(shares) - (centres @ covariance * directions).sum(axis=1) / 2
    return (_products(factors, directions) + offsets).argmax(axis=1).astype(float)
