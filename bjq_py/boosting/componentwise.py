"""Componentwise least squares boosting, and its twin (docs/methods.md, "Learners").

A step adds a share of the line, in one covariate, that lowers the residual sum of squares most
(Bühlmann and Yu 2003). The twin's second round favours the covariates that the first one chose
(Bühlmann and Hothorn 2010).
"""

from typing import NamedTuple

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.boosting.base import LinearFunction, combine, weighted_mean
from bjq_py.boosting.blockwise import Blocks, Path, boost, new_blocks, room_for
from bjq_py.checks.redundancy import CONSTANT
from bjq_py.kernels import also_in_kernels, kernel, kernel_class, kernel_with_free_sums

# A covariate that the first round chose stays open to the second, however weak its correlation.
_LEAST_PRIORITY = 1e-8


@kernel_class
class Line(NamedTuple):
    """A ``LinearFunction``'s fields, as kernels can hold them."""

    intercept: float
    coef: Floats
    spread: Floats

    def predict(self, X: Floats) -> Floats:
        """Evaluate the function."""
        return combine(self.intercept, X, self.coef)


@kernel_class
class Design(NamedTuple):
    """Standardised covariates, ready for boosting, as kernels can hold them.

    ``standard`` is by covariate and row, which makes every inner loop a long one. ``share`` is each
    row's share of the weight.
    """

    standard: Floats
    share: Floats
    means: Floats
    spread: Floats
    rate: float
    blocks: Blocks

    def fit(self, y: Floats, n_steps: int) -> tuple[Line, Floats]:
        """Fit one response."""
        path = _path(self, y, n_steps, priority=self.blocks.no_priority, by_ratio=False)
        return _line(self, y, path.coef)

    def inner_products(self, covariate: int, out: Floats) -> None:
        """Write one covariate's inner products with all of them, for ``boost``."""
        _project(self.standard, self.share, self.standard[covariate], mean=0.0, out=out[0])


@kernel_class
class ComponentwiseRecipe(NamedTuple):
    """Makes designs. ``room`` is the number of covariates whose inner products are kept."""

    rate: float
    room: int
    center: bool

    def prepare(self, X: Floats, weight: Floats, rows: Ints) -> Design:
        """Make the design of some rows of X, which have these weights."""
        return _design(X, weight, rows, rate=self.rate, room=self.room, center=self.center)


class Componentwise:
    """Centres and scales the covariates once, and boosts any response on them from its mean."""

    def __init__(self, X: Floats, weight: Floats, rate: float, center: bool = True) -> None:
        self.recipe = ComponentwiseRecipe(float(rate), room_for(1, X.shape[1]), bool(center))
        X = np.require(X, float, ["C", "W"])
        weight = np.require(weight, float, ["C", "W"])
        self.design = self.recipe.prepare(X, weight, np.arange(len(X)))

    @property
    def scale(self) -> Floats:
        """What each covariate was divided by."""
        return np.where(self.design.spread > 0, self.design.spread, 1.0)

    def path(
        self, y: Floats, n_steps: int, priority: Floats | None = None, by_ratio: bool = False
    ) -> Path:
        """Boost, and keep every step. Its sums of squares are weighted means."""
        priority = self.design.blocks.no_priority if priority is None else priority
        return _compiled_path(
            self.design,
            np.ascontiguousarray(y),
            n_steps=int(n_steps),
            priority=priority,
            by_ratio=by_ratio,
        )

    def function(self, y: Floats, path: Path) -> tuple[LinearFunction, Floats]:
        """Turn the end of a path into a function and its fitted values."""
        line, fitted = _line(self.design, np.ascontiguousarray(y), path.coef)
        return LinearFunction(*line), fitted

    def fit(self, y: Floats, n_steps: int) -> tuple[LinearFunction, Floats]:
        """Fit one response."""
        return self.function(y, self.path(y, n_steps))

    def fit_twin(
        self, y: Floats, n_steps: int, twin_steps: int, rule: str
    ) -> tuple[LinearFunction, Floats]:
        """Boost twice from the mean, favouring the covariates that mattered the first time."""
        coef = self.path(y, n_steps).coef[0]
        by_correlation = rule == "correlation"
        if by_correlation:
            # Each covariate's squared correlation with the first round's fit.
            standard = self.design.standard
            covariance = standard @ (self.design.share * (coef @ standard))
            variance = max(float(covariance @ coef), np.finfo(float).tiny)
            squared_correlation = np.maximum(covariance**2 / variance, _LEAST_PRIORITY)
            priority = np.where(coef != 0, squared_correlation, 0.0)
        else:
            priority = coef**2
        path = self.path(y, twin_steps, priority=priority, by_ratio=by_correlation)
        return self.function(y, path)

    def basis(self, rows: Ints) -> Floats:
        """The functions that a path's changes multiply, by covariate, position in block and row."""
        return self.design.standard[:, None].take(rows, axis=2)


class Twin(NamedTuple):
    """The second round as a learner of its own, after a first round of ``n_steps``."""

    first: Componentwise
    n_steps: int
    rule: str

    def fit(self, y: Floats, twin_steps: int) -> tuple[LinearFunction, Floats]:
        """Fit one response."""
        return self.first.fit_twin(y, n_steps=self.n_steps, twin_steps=twin_steps, rule=self.rule)


@kernel
def _design(X: Floats, weight: Floats, rows: Ints, rate: float, room: int, center: bool) -> Design:
    n_rows = len(rows)
    n_covariates = X.shape[1]
    standard = np.empty((n_covariates, n_rows))
    total_weight = 0.0
    for i in range(n_rows):
        total_weight += weight[i]
        for j in range(n_covariates):
            standard[j, i] = X[rows[i], j]
    share = np.empty(n_rows)
    for i in range(n_rows):
        share[i] = weight[i] / total_weight

    means = np.empty(n_covariates)
    spread = np.empty(n_covariates)
    shrink = np.empty((1, n_covariates))
    for j in range(n_covariates):
        means[j], spread[j] = _standardise(standard[j], share, center)
        shrink[0, j] = 1.0
    blocks = new_blocks(shrink, room)
    return Design(standard, share=share, means=means, spread=spread, rate=rate, blocks=blocks)


@kernel_with_free_sums
def _standardise(x: Floats, share: Floats, center: bool) -> tuple[float, float]:
    """Standardise a covariate in place, and return the mean that was taken off and the spread."""
    mean = 0.0
    low = x[0]
    high = x[0]
    if center:
        for i in range(len(x)):
            mean += share[i] * x[i]
            low = min(low, x[i])
            high = max(high, x[i])
    is_constant = center and high - low <= CONSTANT * max(abs(low), abs(high))
    for i in range(len(x)):
        x[i] = 0.0 if is_constant else x[i] - mean
    squares = 0.0
    for i in range(len(x)):
        squares += share[i] * x[i] * x[i]
    spread = np.sqrt(squares)
    if spread > 0:
        for i in range(len(x)):
            x[i] /= spread
    return mean, spread


@also_in_kernels
def _path(design: Design, y: Floats, n_steps: int, priority: Floats, by_ratio: bool) -> Path:
    projection = np.empty((1, len(design.standard)))
    mean = weighted_mean(y, design.share)
    rss = _project(design.standard, design.share, y, mean=mean, out=projection)
    return boost(
        design,
        blocks=design.blocks,
        projection=projection,
        rss=rss,
        n_steps=n_steps,
        rate=design.rate,
        priority=priority,
        by_ratio=by_ratio,
    )


_compiled_path = kernel(_path)


# Not np.dot: numba takes it from SciPy's BLAS, whose threads would fight those of NumPy's.
@kernel_with_free_sums
def _project(standard: Floats, share: Floats, y: Floats, mean: float, out: Floats) -> float:
    """Write the weighted inner products of y - mean with the covariates, and return its RSS."""
    rss = 0.0
    weighted = np.empty(len(y))
    for i in range(len(y)):
        weighted[i] = share[i] * (y[i] - mean)
        rss += weighted[i] * (y[i] - mean)
    for j in range(len(standard)):
        total = 0.0
        for i in range(len(y)):
            total += weighted[i] * standard[j, i]
        out[0, j] = total
    return rss


@kernel
def _line(design: Design, y: Floats, coef: Floats) -> tuple[Line, Floats]:
    """The line with these standardised coefficients, and its fitted values.

    As ``combine`` does, it rounds every row alike.
    """
    mean = weighted_mean(y, design.share)
    slopes = np.empty(len(design.means))
    fitted = np.empty(len(y))
    for i in range(len(y)):
        fitted[i] = 0.0
    shift = 0.0
    for j in range(len(slopes)):
        standard_slope = coef[0, j]
        slopes[j] = standard_slope / design.spread[j] if standard_slope else 0.0
        shift += design.means[j] * slopes[j]
        if standard_slope:
            for i in range(len(y)):
                fitted[i] += design.standard[j, i] * standard_slope
    for i in range(len(y)):
        fitted[i] += mean
    return Line(mean - shift, slopes, design.spread), fitted
