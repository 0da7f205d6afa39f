"""R's ``smooth.spline`` with four degrees of freedom, for one covariate and any response."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize
from scipy.interpolate import BSpline, CubicHermiteSpline

from bjq_py.arrays import Floats, Ints
from bjq_py.schema.kinds import NUMBER, integers, numbers
from bjq_py.schema.records import saved

# Fixed in R's twin boosting, which this follows.
_DEGREES_OF_FREEDOM = 4
# R's numbers of knots at these numbers of distinct values. Their logarithms are interpolated.
_KNOTS_AT = {50: 50, 200: 100, 800: 140, 3200: 200}
# R integrates the squared second derivative with this for a third.
_THIRD = 0.333


@saved(
    "smoothing_splines",
    "function",
    intercept=NUMBER,
    covariate=integers("knots"),
    knot=numbers("knots"),
    value=numbers("knots"),
    slope=numbers("knots"),
    importances=numbers("features"),
)
@dataclass(frozen=True)
class SplineSum:
    """Cubic splines by their values and slopes at the knots, each continued as a line."""

    intercept: float
    covariate: Ints
    knot: Floats
    value: Floats
    slope: Floats
    importances: Floats

    def predict(self, X: Floats) -> Floats:
        """Evaluate the function."""
        total = np.full(len(X), self.intercept)
        for j in np.unique(self.covariate):
            of_covariate = self.covariate == j
            knot = self.knot[of_covariate]
            spline = CubicHermiteSpline(knot, self.value[of_covariate], self.slope[of_covariate])
            inside = X[:, j].clip(knot[0], knot[-1])
            total += spline(inside) + spline(inside, 1) * (X[:, j] - inside)
        return total


class Smoother:
    """A smoothing spline on one covariate, as the eigenvectors and eigenvalues of its hat matrix.

    The smooth of a response u is ``vectors @ (shrink * (u @ vectors))``.
    """

    def __init__(self, x: Floats) -> None:
        self.knots = _knots(x)
        self._span = np.ptp(x)
        unit = (self.knots - self.knots[0]) / self._span
        self._basis = BSpline(np.pad(unit, 3, mode="edge"), np.eye(len(unit) + 2), 3)
        self._unit = unit
        design = self._basis((x - self.knots[0]) / self._span)
        gram = design.T @ design
        roughness = _roughness(self._basis(unit, 2), np.diff(unit))
        factor = linalg.cholesky(gram + _penalty(gram, roughness) * roughness)
        scaled = linalg.solve_triangular(factor, design.T, trans="T").T
        self.vectors, sizes, turn = linalg.svd(scaled, full_matrices=False)
        self.shrink = sizes**2
        self._to_basis = linalg.solve_triangular(factor, turn.T * sizes)

    def at_knots(self, projection: Floats) -> tuple[Floats, Floats]:
        """The values and the slopes of the smooth of a response with this ``u @ vectors``."""
        coef = self._to_basis @ projection
        return self._basis(self._unit) @ coef, self._basis(self._unit, 1) @ coef / self._span


def _knots(x: Floats) -> Floats:
    """R's choice of knots. Values within a millionth of the interquartile range count as one."""
    ordered = np.sort(x)
    grain = 1e-6 * np.ptp(np.quantile(x, [0.25, 0.75]))
    groups = np.round((ordered - x.mean()) / grain) if grain else ordered
    distinct = ordered[np.unique(groups, return_index=True)[1]]
    n = len(distinct)
    most = max(_KNOTS_AT)
    if n < most:
        count = 2 ** np.interp(n, list(_KNOTS_AT), np.log2(list(_KNOTS_AT.values())))
    else:
        count = _KNOTS_AT[most] + (n - most) ** 0.2
    n_knots = n if n < min(_KNOTS_AT) else int(count)
    return distinct[np.linspace(1, n, n_knots).astype(int) - 1]


def _roughness(curvature: Floats, widths: Floats) -> Floats:
    """The integrals of products of second derivatives, which are linear between the knots."""
    start = curvature[:-1]
    rise = np.diff(curvature, axis=0)
    mixed = (widths * start.T) @ rise
    return (widths * start.T) @ start + (mixed + mixed.T) / 2 + _THIRD * (widths * rise.T) @ rise


def _penalty(gram: Floats, roughness: Floats) -> float:
    """The penalty that gives the degrees of freedom, by R's search over its ``spar``.

    That search stops early, and keeps the last penalty that it tried.
    """
    ratio = gram.diagonal()[2:-3].sum() / roughness.diagonal()[2:-3].sum()
    tried = []
    shares = linalg.eigh(gram, gram + ratio * roughness, eigvals_only=True).clip(0, 1)

    def miss(spar: float) -> float:
        tried.append(256 ** (3 * spar - 1))
        df = np.sum(shares / (shares + tried[-1] * (1 - shares)))
        return float(3 + (df - _DEGREES_OF_FREEDOM) ** 2)

    optimize.fminbound(miss, -1.5, 1.5, xtol=1e-4)
    return float(ratio * tried[-1])
