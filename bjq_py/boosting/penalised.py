"""Least squares with a lasso, MCP or SCAD penalty (docs/methods.md, "Learners").

On standardised covariates it minimises (weighted mean squared residual) / 2 + sum of penalty(coef).
The lasso is that of Tibshirani (1996), and SCAD that of Fan and Li (2001).
"""

from typing import Literal

import numpy as np
from scipy.linalg import qr

from bjq_py.arrays import Floats, Ints
from bjq_py.boosting.base import LinearFunction
from bjq_py.checks.redundancy import varies
from bjq_py.kernels import kernel, kernel_with_free_sums

Penalty = Literal["lasso", "mcp", "scad"]

_LASSO = 0
_MCP = 1
_SCAD = 2
_CODES = {"lasso": _LASSO, "mcp": _MCP, "scad": _SCAD}
# The descent ends when no coefficient changes by this share. The limit on sweeps is a safeguard.
_RELATIVE_CHANGE = 1e-6
_MOST_SWEEPS = 1000
# A slope that exceeds the penalty by only this share equals it but for rounding, and stays at 0.
_ROUNDING = 16 * float(np.finfo(float).eps)
# A step multiplies the penalty by this, so twenty of them take it below a thousandth.
_STEP = 0.7


class Penalised:
    """Standardises the covariates once, and fits any response by coordinate descent.

    ``gamma`` is the multiple of the penalty beyond which MCP and SCAD leave a coefficient alone.
    ``rounds`` limits how often, at one penalty, the set of covariates in use is revised.
    """

    def __init__(
        self, X: Floats, weight: Floats, penalty: Penalty, gamma: float = 3.7, rounds: int = 100
    ) -> None:
        self._X = X
        self._kind = _CODES[penalty]
        self._gamma = float(gamma)
        self._rounds = rounds
        self._share = weight / weight.sum()
        self._means = self._share @ X
        design = np.subtract(X, self._means, order="F")
        design *= np.sqrt(self._share)[:, None]
        design *= varies(X)
        self._spread = np.sqrt(np.einsum("ij,ij->j", design, design))
        self._scale = np.where(self._spread > 0, self._spread, 1.0)
        design /= self._scale
        # The triangle has the same inner products, and makes a sweep's cost free of the rows.
        self._rotation = None
        if len(X) > X.shape[1] > 0:
            self._rotation, design = qr(design, overwrite_a=True, mode="economic")
        self._columns = np.ascontiguousarray(design.T)

    def largest_penalty(self, y: Floats) -> float:
        """The least penalty that leaves every slope at 0."""
        return float(abs(self._columns @ self._target(y)).max(initial=0.0))

    def path(self, y: Floats, penalties: Floats) -> Floats:
        """The slopes in the covariates' own units, a row for each penalty in turn."""
        path = _descend(
            self._columns,
            target=self._target(y),
            penalties=penalties,
            kind=self._kind,
            gamma=self._gamma,
            rounds=self._rounds,
        )
        return path / self._scale

    def function(self, y: Floats, slopes: Floats) -> LinearFunction:
        """Give slopes their intercept."""
        return LinearFunction(float(self._share @ y - self._means @ slopes), slopes, self._spread)

    def fit(self, y: Floats, n_steps: int) -> tuple[LinearFunction, Floats]:
        """Fit one response, with the penalty lowered this many times from its largest."""
        penalties = self.largest_penalty(y) * _STEP ** np.arange(1, n_steps + 1)
        slopes = self.path(y, penalties)[-1] if n_steps else np.zeros(len(self._scale))
        function = self.function(y, slopes)
        return function, function.predict(self._X)

    def _target(self, y: Floats) -> Floats:
        centred = np.sqrt(self._share) * (y - self._share @ y)
        return centred if self._rotation is None else centred @ self._rotation


@kernel
def _descend(
    columns: Floats, target: Floats, penalties: Floats, kind: int, gamma: float, rounds: int
) -> Floats:
    """The standardised coefficients at each penalty in turn, by coordinate descent.

    Each fit starts from the one before, which picks the minimum where there are several.
    """
    everything = np.arange(len(columns))
    residual = target.copy()
    coef = np.zeros(len(columns))
    path = np.empty((len(penalties), len(columns)))
    for step, penalty in enumerate(penalties):
        for _ in range(rounds):
            # Converge on the covariates in use, and then see whether that set has changed.
            _sweep(columns, everything, residual, coef, penalty=penalty, kind=kind, gamma=gamma)
            active = np.flatnonzero(coef)
            for _ in range(_MOST_SWEEPS):
                is_moving = _sweep(
                    columns, active, residual, coef, penalty=penalty, kind=kind, gamma=gamma
                )
                if not is_moving:
                    break
            _sweep(columns, everything, residual, coef, penalty=penalty, kind=kind, gamma=gamma)
            if np.count_nonzero(coef) == np.count_nonzero(coef[active]) == len(active):
                break
        path[step] = coef
    return path


@kernel_with_free_sums
def _sweep(
    columns: Floats,
    visited: Ints,
    residual: Floats,
    coef: Floats,
    penalty: float,
    kind: int,
    gamma: float,
) -> bool:
    """Update each visited coefficient in turn, and say whether any is still moving."""
    is_moving = False
    for j in visited:
        inner = 0.0
        for i in range(len(residual)):
            inner += columns[j, i] * residual[i]
        updated = _threshold(coef[j] + inner, penalty, kind=kind, gamma=gamma)
        change = updated - coef[j]
        if change != 0:
            is_moving |= abs(change) > _RELATIVE_CHANGE * abs(coef[j])
            coef[j] = updated
            for i in range(len(residual)):
                residual[i] -= change * columns[j, i]
    return is_moving


@kernel
def _threshold(slope: float, penalty: float, kind: int, gamma: float) -> float:
    """The penalised coefficient of one standardised covariate with this least squares slope."""
    size = abs(slope)
    if size <= penalty * (1 + _ROUNDING):
        return 0.0
    if kind == _LASSO or (kind == _SCAD and size <= 2 * penalty):
        return np.copysign(size - penalty, slope)
    if size > gamma * penalty:
        return slope
    if kind == _MCP:
        return np.copysign((size - penalty) * gamma / (gamma - 1), slope)
    return np.copysign(((gamma - 1) * size - gamma * penalty) / (gamma - 2), slope)
