"""One pass of the learners that bujar takes from the R packages mboost and bst."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.boosting.base import LinearFunction, Regression
from bjq_py.boosting.blockwise import Path
from bjq_py.boosting.componentwise import Componentwise, Design, Line
from bjq_py.boosting.spline import Splines
from bjq_py.checks.redundancy import varies
from bjq_py.compat.settings import Settings
from bjq_py.compat.stopping import UNSETTLED, Watch
from bjq_py.compat.trace import PassLearner, SlopePath, Trace
from bjq_py.kernels import kernel, kernel_class
from bjq_py.models.loop import Pass, iterate
from bjq_py.survival.imputation import Imputer

# The learning rate of twin boosting's second round, which in bujar does not follow nu.
TWIN_RATE = 0.1


@dataclass(frozen=True)
class GlmboostFunction(LinearFunction):
    """A linear fit, and the intercept and the number of covariates that bujar reports for it."""

    reported_intercept: float
    reported_size: int


class _Boosting(PassLearner):
    """Boosting as mboost tunes it. ``mselect`` lists each pass's step count."""

    def __init__(self, n_rows: int, settings: Settings) -> None:
        super().__init__()
        self._paths: list[Path] = []
        self._settings = settings
        self._whole = self._prepare(np.ones(n_rows))
        self._folds = []
        if settings.tuning and settings.cv:
            if n_rows < settings.nfold:
                raise ValueError(f"nfold={settings.nfold} is more than the {n_rows} rows.")
            # Consecutive blocks, of which the last takes the remainder.
            block = np.minimum(np.arange(n_rows) // (n_rows // settings.nfold), settings.nfold - 1)
            for fold in range(settings.nfold):
                weight = (block != fold).astype(float)
                held_out = np.flatnonzero(block == fold)
                learner = self._prepare(weight)
                self._folds.append(
                    (learner, weight / weight.sum(), held_out, learner.basis(held_out))
                )

    @abstractmethod
    def _prepare(self, weight: Floats) -> Any:
        """A learner on the rows with weight 1. Centring and knots always come from all rows."""

    @abstractmethod
    def _degrees_of_freedom(self, y: Floats, path: Path) -> Floats:
        """What the information criteria charge for each step count."""

    def _path(self, y: Floats) -> Path:
        settings = self._settings
        # A tuned count is the next pass's upper limit, so it can only shrink.
        carried = settings.tuning and self.mselect
        count = self.mselect[-1] if carried else settings.mstop[len(self.mselect)]
        path = self._whole.path(y, self._best_by_folds(y, count) if self._folds else count)
        if settings.tuning and not self._folds:
            best = self._best_by_criterion(y, path)
            # bujar passes over a pick of one step.
            path = path.head(best) if 1 < best < count else path
        self.mselect.append(len(path.chosen))
        self._paths.append(path)
        return path

    def _best_by_folds(self, y: Floats, most: int) -> int:
        risk = sum(
            learner.path(y, most).squared_errors(basis, y[held_out], share.dot(y))
            for learner, share, held_out, basis in self._folds
        )
        return int(np.argmin(risk))

    def _best_by_criterion(self, y: Floats, path: Path) -> int:
        """The step count with the least criterion, where s2 = RSS / n and S = RSS / (n - df).

        Corrected AIC: log(s2) + (1 + df / n) / (1 - (df + 2) / n)
        gMDL:          log(S) + df / n * log((y'y - RSS) / (df * S))
        """
        n = len(y)
        df = self._degrees_of_freedom(y, path)
        with np.errstate(divide="ignore", invalid="ignore"):
            if self._settings.method == "corrected":
                score = np.log(path.rss) + (1 + df / n) / (1 - (df + 2) / n)
            else:
                variance = n * path.rss / (n - df)
                score = np.log(variance) + df / n * np.log((y @ y - n * path.rss) / (df * variance))
        return int(np.argmin(np.where(np.isnan(score), np.inf, score))) + 1


class LinearBoosting(_Boosting):
    """glmboost, in which a column of ones competes with the covariates, and bst's second round."""

    def __init__(self, X: Floats, settings: Settings) -> None:
        columns = np.ascontiguousarray(X.T)
        means = columns.mean(axis=1)
        centred = columns - means[:, None]
        self._means = means if settings.center else np.zeros(X.shape[1])
        self._spread = np.sqrt(np.einsum("ji,ji->j", centred, centred) / len(X))
        self._design = np.ones((len(X), X.shape[1] + 1))
        self._design[:, 1:] = centred.T * varies(columns.T) if settings.center else X
        # R adds in extended precision, which decides whether a mean is exactly 0.
        self._shifted = settings.center and any(x.sum(dtype=np.longdouble) for x in columns)
        self._second = Componentwise(X, np.ones(len(X)), TWIN_RATE) if settings.twin else None
        super().__init__(len(X), settings)

    def fit(self, y: Floats) -> tuple[Regression, Floats]:
        """Fit one pass's response."""
        return self._function(y, self._path(y))

    def run(
        self, imputer: Imputer, start: Floats, watch: Watch, trace: bool
    ) -> tuple[Pass, Regression, Trace]:
        """Run the loop, in one compiled call if the step counts are given."""
        if self._settings.tuning or self._second or trace:
            return super().run(imputer, start, watch, trace)
        counts = np.array(self._settings.mstop, dtype=np.int64)
        learner = _GivenSteps(self._whole.design, self._means, watch.progress)
        last = _compiled_iterate(learner, (counts,), imputer, np.array(start), watch)
        done, contype = watch.progress
        self.mselect = counts[:done].tolist()
        response = last.response
        if contype == UNSETTLED:
            done = watch.iter_bj
            response = watch.at_limit
        self._paths = [self._whole.path(response, counts[done - 1])]
        function, _ = self._function(response, self._paths[0])
        return last, *self.report(0, function)

    def _function(self, y: Floats, path: Path) -> tuple[Regression, Floats]:
        if self._second:
            priority = (path.coef[0] / self._whole.scale)[1:] ** 2
            path = self._paths[-1] = self._second.path(y, self._settings.mstop2, priority)
            twin, fitted = self._second.function(y, path)
            function = GlmboostFunction(
                twin.intercept,
                twin.coef,
                twin.spread,
                reported_intercept=twin.intercept,
                reported_size=int(np.count_nonzero(twin.coef)),
            )
            return function, fitted
        first, fitted = self._whole.function(y, path)
        constant = float(first.coef[0])
        coef = first.coef[1:]
        intercept = first.intercept + constant - float(self._means.dot(coef))
        reported = intercept
        size = int(np.count_nonzero(coef))
        if size and not (self._shifted or constant):
            # mboost then lists no intercept, and bujar takes the first slope for it.
            reported = intercept + coef[coef != 0][0]
            size -= 1
        function = GlmboostFunction(
            intercept, coef, self._spread, reported_intercept=reported, reported_size=size
        )
        return function, fitted

    def report(self, index: int, function: Regression) -> tuple[Regression, Trace]:
        """The function and the steps of the pass at this index. The constant is covariate -1."""
        path = self._paths[index]
        learner = self._second or self._whole
        columns = np.flatnonzero(np.bincount(path.chosen))
        position = columns.searchsorted(path.chosen)
        steps = np.arange(len(position) + 1.0)
        changes = np.zeros((len(steps), len(columns)))
        changes[1:][np.arange(len(position)), position] = path.changes[:, 0]
        slopes = changes.cumsum(axis=0) / learner.scale[columns]
        shift = 0 if self._second else 1
        real = columns >= shift
        drawn = SlopePath(
            axis="boosting steps",
            positions=steps,
            used=columns[real] - shift,
            slopes=slopes[:, real],
            fitted_at=steps[-1],
        )
        return function, Trace(path.chosen - shift, drawn)

    def _prepare(self, weight: Floats) -> Componentwise:
        return Componentwise(self._design, weight, self._settings.nu, center=False)

    def _degrees_of_freedom(self, y: Floats, path: Path) -> Floats:
        is_new = np.zeros(len(path.chosen))
        is_new[np.unique(path.chosen, return_index=True)[1]] = 1
        return is_new.cumsum() + (y.mean() != 0)


@kernel_class
class _GivenSteps(NamedTuple):
    """``LinearBoosting`` with each pass's count given. ``progress`` begins with the passes done."""

    design: Design
    means: Floats
    progress: Ints

    def fit(self, y: Floats, counts: Ints) -> tuple[Line, Floats]:
        line, fitted = self.design.fit(y, counts[self.progress[0]])
        intercept = line.intercept + line.coef[0]
        for j in range(len(self.means)):
            intercept -= self.means[j] * line.coef[j + 1]
        return Line(intercept, line.coef[1:], line.spread[1:]), fitted


@kernel
def _compiled_iterate(learner: Any, steps: Any, imputer: Any, start: Floats, watch: Watch) -> Pass:
    return iterate(learner, steps, imputer, start, watch)


class SplineBoosting(_Boosting):
    """gamboost with its default base learner."""

    def __init__(self, X: Floats, settings: Settings) -> None:
        self._X = X
        super().__init__(len(X), settings)

    def fit(self, y: Floats) -> tuple[Regression, Floats]:
        """Fit one pass's response."""
        return self._whole.function(y, self._path(y))

    def report(self, index: int, function: Regression) -> tuple[Regression, Trace]:
        """The function and the steps of the pass at this index."""
        return function, Trace(self._paths[index].chosen)

    def _prepare(self, weight: Floats) -> Splines:
        return Splines(self._X, weight, self._settings.nu)

    def _degrees_of_freedom(self, y: Floats, path: Path) -> Floats:
        return self._whole.degrees_of_freedom(path)
