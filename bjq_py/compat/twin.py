"""Twin boosting's second round with stumps or smoothing splines, as the R package bst has it.

Each step fits the residuals on every covariate of the first round. It takes the fit whose gain,
times its squared correlation with the first round's fit, is largest.
"""

from functools import cache

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.boosting.base import Regression
from bjq_py.boosting.blockwise import TIE
from bjq_py.boosting.tree import TreeSum
from bjq_py.compat.gbm import TreeBoosting
from bjq_py.compat.mboost import TWIN_RATE, SplineBoosting
from bjq_py.compat.settings import Settings
from bjq_py.compat.smoothing_spline import Smoother, SplineSum
from bjq_py.compat.trace import PassLearner, Trace
from bjq_py.kernels import kernel

# rpart's default, which is a third of the 20 rows that a split needs.
_MIN_LEAF = 7


class _Twin(PassLearner):
    def __init__(self, X: Floats, settings: Settings, first: PassLearner) -> None:
        self._X = X
        self._n_steps = settings.mstop2
        self._first = first
        self.mselect = first.mselect
        self._chosen: list[Ints] = []

    def report(self, index: int, function: Regression) -> tuple[Regression, Trace]:
        """The function of the pass at this index, and the covariates of its second round."""
        return function, Trace(self._chosen[index])

    def _first_round(self, y: Floats) -> tuple[Ints, Floats]:
        """Fit the first round, and give the covariates that it used and its centred fit."""
        function, fitted = self._first.fit(y)
        return np.flatnonzero(function.importances), fitted - fitted.mean()


class TwinSplines(_Twin):
    """Twin boosting with P-splines in the first round, and smoothing splines in the second."""

    def __init__(self, X: Floats, settings: Settings) -> None:
        super().__init__(X, settings, SplineBoosting(X, settings))
        self._smoother = cache(lambda j: Smoother(X[:, j]))

    def fit(self, y: Floats) -> tuple[Regression, Floats]:
        """Fit one pass's response."""
        used, first = self._first_round(y)
        if not len(used):
            raise ValueError(
                "The first round took 0 steps, so twin boosting has no covariate to work on. "
                "R stops here too. Use twin=False or tuning=False."
            )
        smoothers = [self._smoother(j) for j in used]
        vectors = np.vstack([each.vectors.T for each in smoothers])
        shrink = np.concatenate([each.shrink for each in smoothers])
        edges = np.cumsum([0, *(len(each.shrink) for each in smoothers)])
        residual = y - y.mean()
        likeness = vectors @ first
        taken = np.zeros(len(shrink))
        chosen = []
        gains = np.zeros(self._X.shape[1])
        for _ in range(self._n_steps):
            projection = vectors @ residual
            smooth = shrink * projection
            size, inner, with_first = (
                np.add.reduceat(smooth * each, edges[:-1])
                for each in (smooth, projection, likeness)
            )
            best = np.argmax(with_first**2 / size * (2 * inner - size))
            block = slice(edges[best], edges[best + 1])
            residual -= TWIN_RATE * smooth[block] @ vectors[block]
            taken[block] += TWIN_RATE * projection[block]
            gains[used[best]] += 2 * inner[best] - size[best]
            chosen.append(used[best])
        self._chosen.append(np.array(chosen))
        pieces = [
            (np.full(len(each.knots), j), each.knots, *each.at_knots(part))
            for j, each, part in zip(used, smoothers, np.split(taken, edges[1:-1]), strict=True)
            if gains[j]
        ]
        covariate, knot, value, slope = map(np.concatenate, zip(*pieces, strict=True))
        function = SplineSum(
            intercept=float(y.mean()),
            covariate=covariate,
            knot=knot,
            value=value,
            slope=slope,
            importances=gains,
        )
        return function, function.predict(self._X)


class TwinStumps(_Twin):
    """Twin boosting with gbm's stumps on subsamples, and then rpart's on all the rows."""

    def __init__(self, X: Floats, settings: Settings) -> None:
        super().__init__(X, settings, TreeBoosting(X, settings))
        self._columns = np.ascontiguousarray(X.T)
        self._order = np.argsort(self._columns, kind="stable")

    def fit(self, y: Floats) -> tuple[Regression, Floats]:
        """Fit one pass's response."""
        used, first = self._first_round(y)
        mean = float(y.mean(dtype=np.longdouble))
        feature, threshold, value, gains = _boost_stumps(
            columns=self._columns,
            order=self._order,
            used=used,
            first=first,
            y=y,
            mean=mean,
            n_steps=self._n_steps,
        )
        self._chosen.append(feature[feature >= 0])
        parent = np.minimum(feature, 0)[:, None]
        function = TreeSum(mean, parent, feature.clip(0)[:, None], threshold[:, None], value, gains)
        return function, function.predict(self._X)


@kernel
def _boost_stumps(
    columns: Floats, order: Ints, used: Ints, first: Floats, y: Floats, mean: float, n_steps: int
) -> tuple[Ints, Floats, Floats, Floats]:
    """Each stump's covariate (-1 for none), threshold and nodes' values, and the gains."""
    n = len(y)
    fitted = np.full(len(y), mean)
    gains = np.zeros(len(columns))
    feature = np.full(n_steps, -1)
    threshold = np.zeros(n_steps)
    value = np.zeros((n_steps, 3))
    for step in range(n_steps):
        residual = y - fitted
        best = -1.0
        best_gain = 0.0
        best_size = 0
        for j in used:
            gain, n_left, first_on_left = _best_cut(columns[j], order[j], residual, first)
            # The stump's squared correlation with the first fit, up to a constant.
            score = gain * first_on_left**2 / max(n_left * (n - n_left), 1)
            if n_left and score > best * TIE:
                best = score
                best_gain = gain
                best_size = n_left
                feature[step] = j
        if feature[step] < 0:
            break
        j = feature[step]
        left = order[j, :best_size]
        right = order[j, best_size:]
        threshold[step] = (columns[j, left[-1]] + columns[j, right[0]]) / 2
        value[step, 1] = TWIN_RATE * residual[left].mean()
        value[step, 2] = TWIN_RATE * residual[right].mean()
        fitted[left] += value[step, 1]
        fitted[right] += value[step, 2]
        gains[j] += best_gain
    return feature, threshold, value, gains


@kernel
def _best_cut(x: Floats, rows: Ints, residual: Floats, first: Floats) -> tuple[float, int, float]:
    """The gain, the number of rows on the left, and their sum of ``first``. Residuals sum to 0."""
    n = len(rows)
    left = 0.0
    first_on_left = 0.0
    best = (0.0, 0, 0.0)
    for n_left in range(1, n - _MIN_LEAF + 1):
        row = rows[n_left - 1]
        left += residual[row]
        first_on_left += first[row]
        gain = left**2 * n / (n_left * (n - n_left))
        if gain > best[0] and n_left >= _MIN_LEAF and x[row] != x[rows[n_left]]:
            best = (gain, n_left, first_on_left)
    return best
