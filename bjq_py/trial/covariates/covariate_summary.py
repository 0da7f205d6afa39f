"""Complete new patients' covariates from a summary that holds no training patient."""

import math
from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from bjq_py.arrays import Bools, Floats
from bjq_py.checks.redundancy import varies
from bjq_py.schema.kinds import ListOf, Sizes, numbers
from bjq_py.schema.records import saved
from bjq_py.trial.covariates.encoding import Variable, expand

# A figure of fewer patients than this could give one of them away.
SMALLEST_GROUP = 5
# This many patients give a correlation to about 0.01, and more would only cost time.
_MOST_ROWS = 10_000
# This bounds the size of a saved regime with many covariates.
_MOST_FACTORS = 25
# This bounds the memory of the distances.
_CELLS_AT_ONCE = 2_000_000
# A number with at most this many values is taken for a code or a score. It is a convention.
_MOST_GRID_VALUES = 10
# An exact decomposition takes time as the cube of the features, so beyond this it is randomized.
_EXACT_UP_TO = 300
# These are divided by, so neither may be 0.
_LEAST_NOISE = 1e-6
_LEAST_SHARE = 1e-300


def _has_spread(summary: "CovariateSummary", _: Sizes) -> str | None:
    is_sound = (summary.noise > 0).all() and (summary.spread > 0).all()
    return None if is_sound else "has no spread"


@saved(
    "covariate_summary",
    "imputer",
    check=_has_spread,
    mean=numbers("features"),
    spread=numbers("features"),
    loadings=numbers("features", "factors"),
    noise=numbers("features"),
    grids=ListOf(numbers(None), "variables"),
)
@dataclass(frozen=True)
class CovariateSummary:
    """The features' means, and their correlations as ``loadings @ loadings.T + diag(noise)``.

    This is a factor model of the standardised features, with ``loadings`` by feature and factor. A
    variable that takes only a few values has them as its grid. See docs/methods.md, "Missing
    covariates".
    """

    mean: Floats
    spread: Floats
    loadings: Floats
    noise: Floats
    grids: Sequence[Floats]

    @classmethod
    def of(
        cls,
        variables: Sequence[Variable],
        completed: Floats,
        mostly_blank: Collection[Hashable] = (),
    ) -> "CovariateSummary":
        """Summarise complete values, which are by patient and variable.

        A number that is ``mostly_blank`` gets no correlations, so its gaps take its mean.
        """
        step = math.ceil(len(completed) / _MOST_ROWS)
        completed = completed[::step]
        X = expand(variables, completed)
        sorted_features = np.sort(X, axis=0)
        mean = X.mean(axis=0)
        varying = varies(sorted_features[[0, -1]])
        spread = np.where(varying, X.std(axis=0), 1.0)
        # The correlations of a value that few patients have would describe those patients.
        median = sorted_features[len(X) // 2]
        rare = (median != X).sum(axis=0) < SMALLEST_GROUP
        is_blank = [each.levels is None and each.name in mostly_blank for each in variables]
        widths = [len(variable.feature_names) for variable in variables]
        unrelated = rare | ~varying | np.repeat(np.array(is_blank, dtype=bool), widths)
        loadings = _loadings(np.where(unrelated, 0.0, (X - mean) / spread))
        noise = np.maximum(1 - (loadings**2).sum(axis=1), _LEAST_NOISE)
        sorted_values = sorted_features if X is completed else np.sort(completed, axis=0)
        grids = [
            _grid(variable, column)
            for variable, column in zip(variables, sorted_values.T, strict=True)
        ]
        return cls(mean=mean, spread=spread, loadings=loadings, noise=noise, grids=grids)

    def complete(self, variables: Sequence[Variable], values: Floats) -> Floats:
        """Fill each NaN with a linear prediction from the patient's other values."""
        missing = np.isnan(values)
        incomplete = np.flatnonzero(missing.any(axis=1))
        if not len(incomplete):
            return values
        widths = [len(variable.feature_names) for variable in variables]
        variable_of_feature = np.repeat(np.arange(len(variables)), widths)
        all_slopes = self.loadings * self.spread[:, None]
        X = expand(variables, values[incomplete])
        completed = values.copy()
        patterns, pattern_of_row = np.unique(missing[incomplete], axis=0, return_inverse=True)
        for number, pattern in enumerate(patterns):
            has_pattern = pattern_of_row.ravel() == number
            observed = ~pattern[variable_of_feature]
            factors, covariance = self._factors(X[has_pattern], observed)
            for j in np.flatnonzero(pattern).tolist():
                mean = self.mean[variable_of_feature == j]
                slopes = all_slopes[variable_of_feature == j]
                if variables[j].levels is None:
                    predicted = mean + _products(factors, slopes)[:, 0]
                    imputed = _nearest(self.grids[j], predicted)
                else:
                    imputed = _likeliest_level(
                        variables[j],
                        shares=mean,
                        slopes=slopes,
                        factors=factors,
                        covariance=covariance,
                    )
                completed[incomplete[has_pattern], j] = imputed
        return completed

    def squared_distances(self, X: Floats, among: Bools) -> Floats:
        """Each patient's squared Mahalanobis distance from the mean, ``among`` some features."""
        distances = np.empty(len(X))
        step = _CELLS_AT_ONCE // max(X.shape[1], 1) + 1
        for begin in range(0, len(X), step):
            rows = slice(begin, begin + step)
            factors, _ = self._factors(X[rows], among)
            standardised = ((X[rows] - self.mean) / self.spread)[:, among]
            residuals = standardised - _products(factors, self.loadings[among])
            unexplained = np.sum(residuals**2 / self.noise[among], axis=1)
            distances[rows] = np.sum(factors**2, axis=1) + unexplained
        return distances

    def draw(self, n_patients: int, rng: np.random.Generator) -> Floats:
        """Normal draws with the features' covariance and the mean 0, by patient and feature."""
        # Through the symmetric root, since the signs of the factors are arbitrary.
        axes, sizes, _ = np.linalg.svd(self.loadings, full_matrices=False)
        shared, own = rng.normal(size=(2, n_patients, len(self.mean)))
        return ((shared @ axes * sizes) @ axes.T + own * np.sqrt(self.noise)) * self.spread

    def _factors(self, X: Floats, observed: Bools) -> tuple[Floats, Floats]:
        """The factors by patient, as the observed features predict them, and their covariance.

        With those features' loadings L, noise N and standardised values z, the prediction is B z,
        where B = (I + L' N^-1 L)^-1 L' N^-1. Its covariance is B L.
        """
        loadings = self.loadings[observed]
        scaled = loadings.T / self.noise[observed]
        precision = np.eye(len(scaled)) + scaled @ loadings
        to_factors = np.linalg.solve(precision, scaled)
        standardised = ((X - self.mean) / self.spread)[:, observed]
        return _products(standardised, to_factors), to_factors @ loadings


def _products(rows: Floats, others: Floats) -> Floats:
    """``rows @ others.T``. Unlike BLAS, einsum rounds a row alike whoever else is in the table."""
    return np.einsum("ij,kj->ik", np.ascontiguousarray(rows), others)


def _loadings(standardised: Floats) -> Floats:
    """The leading principal components, by feature and factor.

    With n patients and p features, each one's variance is shrunk by n / (n + p).
    """
    n, n_features = standardised.shape
    rank = min(n_features, _MOST_FACTORS, n // SMALLEST_GROUP)
    if rank == 0:
        return np.zeros((n_features, 0))
    if n_features <= _EXACT_UP_TO:
        eigenvalues, eigenvectors = np.linalg.eigh(standardised.T @ standardised / n)
        variance = np.maximum(eigenvalues[-rank:], 0)
        axes = eigenvectors[:, -rank:]
    else:
        from sklearn.utils.extmath import randomized_svd

        _, singular_values, components = randomized_svd(
            standardised, rank, n_iter=2, random_state=0
        )
        variance = singular_values**2 / n
        axes = components.T
    return axes * np.sqrt(variance * n / (n + n_features))


def _grid(variable: Variable, ordered: Floats) -> Floats:
    """The values of a number that has only a few, less those of too few patients. Or else none."""
    last_of_value = np.flatnonzero(ordered[1:] != ordered[:-1])
    if variable.levels is not None or len(last_of_value) + 1 > _MOST_GRID_VALUES:
        return np.empty(0)
    last_of_value = np.append(last_of_value, len(ordered) - 1)
    counts = np.diff(last_of_value, prepend=-1)
    return ordered[last_of_value][counts >= SMALLEST_GROUP]


def _nearest(grid: Floats, predicted: Floats) -> Floats:
    """Each prediction moved to the nearest value of the grid, if there is one."""
    if not len(grid):
        return predicted
    return grid[abs(predicted[:, None] - grid).argmin(axis=1)]


def _likeliest_level(
    variable: Variable, *, shares: Floats, slopes: Floats, factors: Floats, covariance: Floats
) -> Floats:
    """Each patient's likeliest level, by linear discriminant analysis of the predicted factors.

    Regressing the indicators would mask a middle level. ``shares`` is by indicator, and ``slopes``
    by indicator and factor.
    """
    if len(variable.levels or ()) == 2:
        # Only the second level has an indicator.
        shares = np.r_[1 - shares, shares]
        slopes = np.r_[-slopes, slopes]
    # A level that nobody had has only rounding errors for slopes.
    slopes = slopes * (shares > 0)[:, None]
    shares = np.maximum(shares, _LEAST_SHARE)
    centres = slopes / shares[:, None]
    within = np.eye(len(covariance)) - centres.T @ slopes @ covariance
    directions = np.linalg.solve(within, centres.T).T
    offsets = np.log(shares) - (centres @ covariance * directions).sum(axis=1) / 2
    discriminants = _products(factors, directions) + offsets
    return discriminants.argmax(axis=1).astype(float)
