"""One pass of the lasso, MCP and SCAD that bujar takes from the R package mpath."""

import numpy as np

from bjq_py.arrays import Floats
from bjq_py.boosting.base import Regression
from bjq_py.boosting.penalised import Penalised
from bjq_py.checks.settings import draw_seed
from bjq_py.compat.r_random import RandomStream
from bjq_py.compat.settings import N_PENALTIES, PENALTIES, Settings
from bjq_py.compat.trace import PassLearner, SlopePath, Trace

# mpath revises the covariates in use at most twice at each penalty.
_ROUNDS = 2


class PenalisedPath(PassLearner):
    """The penalised fits of mpath's glmreg. ``mselect`` holds R's positions among the penalties."""

    def __init__(self, X: Floats, settings: Settings) -> None:
        super().__init__()
        if settings.tuning and len(X) < settings.nfold:
            raise ValueError(f"nfold={settings.nfold} is more than the {len(X)} rows.")
        self._X = X
        self._settings = settings
        self._whole = _prepare(X, settings)
        self._responses: list[Floats] = []
        # R deals new folds in every pass, from the session's generator.
        self._stream = RandomStream(draw_seed(None) if settings.rng is None else settings.rng)

    def fit(self, y: Floats) -> tuple[Regression, Floats]:
        """Fit one pass's response."""
        penalties = self._penalties(y)
        position = self._settings.whichlambda or self._best_by_folds(y, penalties)
        self.mselect.append(position)
        self._responses.append(y)
        function = self._whole.function(y, self._whole.path(y, penalties[:position])[-1])
        return function, function.predict(self._X)

    def report(self, index: int, function: Regression) -> tuple[Regression, Trace]:
        """The fit of the pass at this index, but at the position that the last pass chose."""
        y = self._responses[index]
        row = int(self.mselect[-1]) - 1
        penalties = self._penalties(y)
        slopes = self._whole.path(y, penalties)
        path = SlopePath.of("penalty", penalties, slopes, penalties[row])
        return self._whole.function(y, slopes[row]), Trace(path=path)

    def _penalties(self, y: Floats) -> Floats:
        if self._settings.lambda_ is not None:
            return self._settings.lambda_
        # glmreg's smallest penalty, as a share of its largest.
        least = 0.05 if len(y) < self._X.shape[1] else 0.001
        return self._whole.largest_penalty(y) * least ** np.linspace(0, 1, N_PENALTIES)

    def _best_by_folds(self, y: Floats, penalties: Floats) -> int:
        dealt = self._stream.permutation(len(y))
        n_folds = self._settings.nfold
        squares = np.zeros(len(penalties))
        for fold in range(n_folds):
            held = np.isin(np.arange(len(y)), dealt[fold::n_folds])
            X = self._X[~held]
            slopes = _prepare(X, self._settings).path(y[~held], penalties)
            errors = y[held] - y[~held].mean() - slopes @ (self._X[held] - X.mean(axis=0)).T
            squares += np.sum(errors**2, axis=1)
        return int(np.argmin(squares)) + 1


def _prepare(X: Floats, settings: Settings) -> Penalised:
    return Penalised(X, np.ones(len(X)), PENALTIES[settings.learner], settings.gamma, _ROUNDS)
