"""One pass of the elastic net that bujar takes from the R package elasticnet."""

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.boosting.base import LinearFunction, Regression
from bjq_py.compat.settings import Settings
from bjq_py.compat.trace import PassLearner, SlopePath, Trace
from bjq_py.kernels import kernel

# A guard against an endless path. A covariate that enters once and stays takes one step.
_MOST_STEPS_PER_COVARIATE = 50
# Among correlations, anything smaller is rounding error.
_COLLINEAR = 1e-12


class ElasticNetPath(PassLearner):
    """The lasso path of the ridge-augmented data, read at a fraction ``s`` of its final L1 norm."""

    def __init__(self, X: Floats, settings: Settings) -> None:
        super().__init__()
        self._X = X
        self._settings = settings
        self._means = X.mean(axis=0)
        self._spread = X.std(axis=0)
        self._standard = (X - self._means) / self._spread
        correlations = self._standard.T @ self._standard / len(X)
        self._gram = (correlations + settings.lamb * np.eye(X.shape[1])) / (1 + settings.lamb)
        self._most = X.shape[1] if settings.lamb else min(X.shape[1], len(X) - 1)
        self._responses: list[Floats] = []

    def fit(self, y: Floats) -> tuple[Regression, Floats]:
        """Fit one pass's response."""
        self._responses.append(y)
        fractions, slopes = self._path(y)
        row = float(np.interp(self._settings.s, fractions, np.arange(len(fractions))))
        coef = (1 - row % 1) * slopes[int(row)] + row % 1 * slopes[int(np.ceil(row))]
        intercept = float(y.mean() - self._means @ coef)
        function = LinearFunction(intercept, coef, self._spread)
        return function, function.predict(self._X)

    def report(self, index: int, function: Regression) -> tuple[Regression, Trace]:
        """The fitted function of the pass at this index, and its whole path of slopes."""
        fractions, slopes = self._path(self._responses[index])
        path = SlopePath.of("fraction of the final L1 norm", fractions, slopes, self._settings.s)
        return function, Trace(path=path)

    def _path(self, y: Floats) -> tuple[Floats, Floats]:
        knots = _lasso_knots(self._gram, (y - y.mean()) @ self._standard / len(y), self._most)
        norms = abs(knots).sum(axis=1)
        return norms / (norms[-1] or 1.0), knots / self._spread


def gcv_score(function: LinearFunction, X: Floats, y: Floats, lamb: float) -> float:
    """The generalised cross-validation score that bujar calls ``mse.tr``: RSS / (n - df)^2.

    df = sum(d^2 / (d^2 + lamb)), over the singular values d of the covariates in use. As in R,
    those are not centred.
    """
    used = X[:, function.coef != 0]
    df: float = used.shape[1]
    if lamb and df:
        squares = np.linalg.svd(used, compute_uv=False) ** 2
        df = np.sum(squares / (squares + lamb))
    return float(np.sum((y - function.predict(X)) ** 2) / (len(y) - df) ** 2)


@kernel
def _lasso_knots(gram: Floats, inner: Floats, most: int) -> Floats:
    """The coefficients wherever a covariate enters or leaves, by least angle regression.

    scikit-learn's ``lars_path_gram`` gives the same, too slowly for ``gcv_enet``'s 2500 paths.
    """
    coef = np.zeros(len(inner))
    inner = inner.copy()
    knots = [coef.copy()]
    is_free = np.ones(len(inner), dtype=np.bool_)
    active = np.empty(0, dtype=np.int64)
    factor = np.zeros((most, most))
    entering = int(np.argmax(np.abs(inner)))
    level = np.abs(inner).max()
    for _ in range(_MOST_STEPS_PER_COVARIATE * most if level else 0):
        if entering >= 0:
            is_free[entering] = False
            if _extend(factor, gram, active, entering):
                active = np.append(active, entering)
        direction = _back_solve(factor, _forward_solve(factor, np.sign(inner[active])))
        fall = np.zeros(len(inner))
        for k in range(len(active)):
            fall += direction[k] * gram[active[k]]

        step = level
        entering = -1
        leaving = -1
        for j in range(len(inner) if len(active) < most else 0):
            for sign in (1.0, -1.0):
                closing = 1 - sign * fall[j]
                gap = max(level - sign * inner[j], 0.0)
                if is_free[j] and closing > _COLLINEAR and gap < step * closing:
                    step = gap / closing
                    entering = j
        for k, until_zero in enumerate(-coef[active] / direction):
            if 0 < until_zero < step:
                step = until_zero
                entering = -1
                leaving = active[k]

        coef[active] += step * direction
        inner = inner - step * fall
        level = level - step
        if leaving >= 0:
            coef[leaving] = 0.0
            is_free[leaving] = True
            active = active[active != leaving]
            for k in range(len(active)):
                _extend(factor, gram, active[:k], active[k])
        knots.append(coef.copy())
        if entering < 0 and leaving < 0:
            break
    path = np.empty((len(knots), len(inner)))
    for k, knot in enumerate(knots):
        path[k] = knot
    return path


@kernel
def _extend(factor: Floats, gram: Floats, active: Ints, j: int) -> bool:
    """Add a covariate's row to the active ones' Cholesky factor, unless it follows from them."""
    row = _forward_solve(factor, gram[j][active])
    left_over = gram[j, j] - np.sum(row**2)
    if left_over <= _COLLINEAR:
        return False
    factor[len(row), : len(row)] = row
    factor[len(row), len(row)] = np.sqrt(left_over)
    return True


@kernel
def _forward_solve(factor: Floats, values: Floats) -> Floats:
    for i in range(len(values)):
        for k in range(i):
            values[i] -= factor[i, k] * values[k]
        values[i] /= factor[i, i]
    return values


@kernel
def _back_solve(factor: Floats, values: Floats) -> Floats:
    for i in range(len(values) - 1, -1, -1):
        values[i] /= factor[i, i]
        for k in range(i):
            values[k] -= factor[i, k] * values[i]
    return values
