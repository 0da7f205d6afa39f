"""Componentwise P-spline boosting (docs/methods.md, "Learners").

A step smooths the residuals against one covariate, by cubic B-splines with a penalty on the second
differences of their coefficients (Eilers and Marx 1996). In the Demmler-Reinsch basis that smoother
keeps the share 1 / (1 + penalty * roughness) of each least squares coefficient.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, sparse

from bjq_py.arrays import Floats, Ints
from bjq_py.boosting.blockwise import Path, boost, new_blocks, room_for
from bjq_py.checks.redundancy import varies
from bjq_py.schema.kinds import NUMBER, numbers
from bjq_py.schema.records import saved

# 20 inner knots and 4 degrees of freedom are the defaults of R's mboost, which bujar uses.
_INTERVALS = 21
_DEGREES_OF_FREEDOM = 4
# The number of cubic B-splines on those intervals.
_WIDTH = _INTERVALS + 3
# An eigenvalue this small is rounding error.
_ROUNDING = 1e-13
# The penalty is sought between exp(-this) and exp(this), which is from none to a straight line.
_MOST_LOG_PENALTY = 60
# As good as no penalty. It is not 0, since a roughness may be infinite.
_NO_PENALTY = 1e-100
_DIFFERENCES = np.diff(np.eye(_WIDTH), n=2, axis=0)
_PENALTY = _DIFFERENCES.T @ _DIFFERENCES
# Row p holds the coefficients of t**p in the four cubic B-splines that cover a unit interval.
_CUBICS = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6


@saved(
    "splines",
    "function",
    intercept=NUMBER,
    low=numbers("features"),
    span=numbers("features", allows="infinity"),
    coef=numbers("features", _WIDTH),
    importances=numbers("features"),
)
@dataclass(frozen=True)
class SplineFunction:
    """A sum of one spline per covariate, each continued as a line outside the training range."""

    intercept: float
    low: Floats
    span: Floats
    coef: Floats
    importances: Floats

    def predict(self, X: Floats) -> Floats:
        """Evaluate the function."""
        return self.intercept + _basis((X - self.low) / self.span) @ self.coef.ravel()


class Splines:
    """Builds each covariate's basis and penalty once, and boosts any response from its mean."""

    def __init__(self, X: Floats, weight: Floats, rate: float) -> None:
        self._rate = float(rate)
        self._share = weight / weight.sum()
        varying = varies(X)
        self._low = X.min(axis=0)
        self._span = np.where(varying, np.ptp(X, axis=0), np.inf)
        self._basis = _basis((X - self._low) / self._span).tocsc()
        self._transposed = self._basis.T
        self._rotation = np.zeros((X.shape[1], _WIDTH, _WIDTH))
        self._shrink = np.zeros((_WIDTH, X.shape[1]))
        for j in np.flatnonzero(varying):
            block = self._block(j)
            gram = block.T @ (self._share[:, None] * block)
            self._rotation[j], roughness = _demmler_reinsch(gram)
            self._shrink[:, j] = 1 / (1 + _penalty(roughness) * roughness)
        self._level = self._rotate(self._transposed @ self._share)
        self._blocks = new_blocks(self._shrink, room_for(*self._shrink.shape))

    def path(self, y: Floats, n_steps: int) -> Path:
        """Boost, and keep every step. Its sums of squares are weighted means."""
        residual = y - self._share @ y
        weighted = self._share * residual
        projection = np.ascontiguousarray(self._rotate(self._transposed @ weighted))
        return boost(
            self,
            blocks=self._blocks,
            projection=projection,
            rss=float(weighted @ residual),
            n_steps=n_steps,
            rate=self._rate,
            priority=self._blocks.no_priority,
            by_ratio=False,
        )

    def inner_products(self, covariate: int, out: Floats) -> None:
        """Write one covariate's inner products with all of them, for ``boost``."""
        out[:] = self._inner_products(covariate)

    def function(self, y: Floats, path: Path) -> tuple[SplineFunction, Floats]:
        """Turn the end of a path into a function and its fitted values."""
        mean = float(self._share @ y)
        coef = np.einsum("jab,bj->ja", self._rotation, path.coef)
        variance = (path.coef**2).sum(axis=0) - (path.coef * self._level).sum(axis=0) ** 2
        spread = np.sqrt(np.maximum(variance, 0.0))
        function = SplineFunction(
            intercept=mean, low=self._low, span=self._span, coef=coef, importances=spread
        )
        return function, mean + self._basis @ coef.ravel()

    def fit(self, y: Floats, n_steps: int) -> tuple[SplineFunction, Floats]:
        """Fit one response."""
        return self.function(y, self.path(y, n_steps))

    def basis(self, rows: Ints) -> Floats:
        """The functions that a path's changes multiply, by covariate, position in block and row."""
        return np.ascontiguousarray(self._rotate(self._basis[rows].T.toarray()).T)

    def degrees_of_freedom(self, path: Path) -> Floats:
        """The trace of the map from the response to the fit, after each step."""
        used, block_of_step = np.unique(path.chosen, return_inverse=True)
        gram = np.vstack(
            [self._inner_products(j)[:, :, used].swapaxes(1, 2).reshape(_WIDTH, -1) for j in used]
        )
        # The coefficients are this matrix times the response's inner products with the basis.
        operator = np.zeros_like(gram)
        identity = np.eye(len(gram))
        traces = np.empty(len(path.chosen))
        for step, block in enumerate(block_of_step):
            rows = slice(block * _WIDTH, (block + 1) * _WIDTH)
            kept = self._rate * self._shrink[:, used[block], None]
            operator[rows] += kept * (identity[rows] - gram[rows] @ operator)
            traces[step] = np.vdot(operator, gram)
        return traces

    def _block(self, covariate: int | np.integer) -> Floats:
        return self._basis[:, covariate * _WIDTH : (covariate + 1) * _WIDTH].toarray()

    def _rotate(self, products: Floats) -> Floats:
        """Turn inner products with the B-splines into those with the orthonormal basis."""
        by_block = products.reshape(len(self._rotation), _WIDTH, *products.shape[1:])
        return np.einsum("jab,ja...->...bj", self._rotation, by_block)

    def _inner_products(self, covariate: int) -> Floats:
        orthonormal = self._block(covariate) @ self._rotation[covariate]
        return self._rotate(self._transposed @ (self._share[:, None] * orthonormal))


def _basis(unit: Floats) -> sparse.csr_array:
    """Cubic B-splines on equal intervals of [0, 1], side by side for every column."""
    n_rows, n_columns = unit.shape
    position = unit * _INTERVALS
    interval = np.clip(np.floor(position), 0, _INTERVALS - 1)
    t = np.clip(position - interval, 0.0, 1.0)
    beyond = position - interval - t
    # Each power of t, continued along its tangent beyond the ends.
    powers = [np.ones_like(t), t + beyond, t * (t + 2 * beyond), t**2 * (t + 3 * beyond)]
    values = np.stack(powers, axis=-1) @ _CUBICS
    columns = (interval.astype(int) + _WIDTH * np.arange(n_columns))[..., None] + np.arange(4)
    row_starts = np.arange(n_rows + 1) * 4 * n_columns
    return sparse.csr_array(
        (values.ravel(), columns.ravel(), row_starts), shape=(n_rows, _WIDTH * n_columns)
    )


def _demmler_reinsch(gram: Floats) -> tuple[Floats, Floats]:
    """A basis that is orthonormal on the data and diagonal in the penalty, and its roughness."""
    eigenvalues, vectors = linalg.eigh(gram, gram + _PENALTY)
    # Where the data have gaps, some combinations of B-splines vanish on every row.
    eigenvalues = np.where(eigenvalues > _ROUNDING, eigenvalues, np.nan)
    roughness = np.maximum(1 / eigenvalues - 1, 0.0)
    # The last two are the straight lines, which the penalty leaves alone.
    roughness[-2:] *= 0.0
    return np.nan_to_num(vectors / np.sqrt(eigenvalues)), np.nan_to_num(roughness, nan=np.inf)


def _penalty(roughness: Floats) -> float:
    """The penalty that leaves four degrees of freedom, or next to none if there are no more.

    The degrees of freedom of a smoother S are tr(2S - S'S).
    """

    def excess_freedom(log_penalty: float) -> float:
        kept = 1 / (1 + np.exp(log_penalty) * roughness)
        return float(kept @ (2 - kept)) - _DEGREES_OF_FREEDOM

    if np.isfinite(roughness).sum() <= _DEGREES_OF_FREEDOM:
        return _NO_PENALTY
    log_penalty = optimize.brentq(excess_freedom, -_MOST_LOG_PENALTY, _MOST_LOG_PENALTY, xtol=1e-13)
    return float(np.exp(log_penalty))
