"""One pass of the trees that bujar takes from the R package gbm, with R's random numbers."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.boosting.base import Regression
from bjq_py.boosting.tree import Trees, TreeSettings
from bjq_py.checks.settings import draw_seed
from bjq_py.compat.r_random import RandomStream
from bjq_py.compat.rounding import GbmTrees
from bjq_py.compat.settings import Settings
from bjq_py.compat.trace import PassLearner

# gbm's defaults: the rows in a leaf, and the share of the rows that each tree sees.
_MIN_LEAF = 10
_SUBSAMPLE = 0.5
# gbm needs a subsample of more than 2 * _MIN_LEAF + 1 rows.
_LEAST_ROWS = 4 * _MIN_LEAF + 3


class TreeBoosting(PassLearner):
    """Boosted trees as gbm fits them. ``mselect`` lists each pass's number of trees."""

    def __init__(self, X: Floats, settings: Settings) -> None:
        super().__init__()
        self._settings = settings
        held_out = -(-len(X) // settings.nfold) if settings.nfold > 1 else 0
        if len(X) - held_out < _LEAST_ROWS:
            raise ValueError(
                f"R's trees need {_LEAST_ROWS} training rows, and with nfold={settings.nfold} "
                f"there are {len(X) - held_out}. BuckleyJames('tree') has no such limit."
            )
        self._draws = _Draws(X, settings, self._seed())

    def fit(self, y: Floats) -> tuple[Regression, Floats]:
        """Fit one pass's response."""
        settings = self._settings
        done = len(self.mselect)
        count = self.mselect[-1] if settings.tuning and done else settings.mstop[done]
        if settings.rng is None:
            self._draws = _Draws(self._draws.X, settings, self._seed())
        if settings.tuning and settings.cv and done < settings.iter_bj:
            count = self._draws.best_count(y, count)
            trees = self._draws.without_folds
        else:
            trees = self._draws.after_folds(count)
        self.mselect.append(count)
        return trees.fit(y, count)

    def _seed(self) -> int:
        return draw_seed(None) if self._settings.rng is None else int(self._settings.rng)


@dataclass
class _Draws:
    """The subsamples that follow one ``set.seed``.

    With ``nfold`` above 1 gbm cross-validates first, whether or not bujar looks at the result, and
    that moves the generator on.
    """

    X: Floats
    settings: Settings
    seed: int

    def __post_init__(self) -> None:
        self._by_count: dict[int, Trees] = {}

    @cached_property
    def without_folds(self) -> Trees:
        return self._trees(self.X, self.seed)

    def after_folds(self, count: int) -> Trees:
        if self.settings.nfold < 2:
            return self.without_folds
        key = count if self.settings.n_cores == 1 else 0
        if key not in self._by_count:
            fold_of_row, seeds, stream = self._deal()
            if self.settings.n_cores == 1:
                # The folds then run in R's own process, and the last leaves its seed behind.
                stream = RandomStream(seeds[-1])
                for _ in range(count):
                    stream.uniforms(int(np.sum(fold_of_row != len(seeds) - 1)))
            self._by_count[key] = self.without_folds.redrawn(stream.uniforms)
        return self._by_count[key]

    def best_count(self, y: Floats, most: int) -> int:
        squares = sum(
            held.sum() * trees.fit(y[~held], most)[0].squared_errors(self.X[held], y[held])
            for held, trees in self._folds
        )
        return int(np.argmin(squares)) + 1

    @cached_property
    def _folds(self) -> list[tuple[np.ndarray, Trees]]:
        fold_of_row, seeds, _ = self._deal()
        return [
            (fold_of_row == fold, self._trees(self.X[fold_of_row != fold], seed))
            for fold, seed in enumerate(seeds)
        ]

    def _deal(self) -> tuple[Ints, list[int], RandomStream]:
        """Each row's fold, each fold's seed, and the generator after drawing those."""
        stream = RandomStream(self.seed)
        fold_of_row = stream.permutation(len(self.X)) % self.settings.nfold
        seeds = stream.uniforms(self.settings.nfold) * (2**32 - 1) - (2**31 - 1)
        return fold_of_row, [int(seed) for seed in seeds], stream

    def _trees(self, X: Floats, seed: int) -> Trees:
        shape = TreeSettings(
            rate=self.settings.nu,
            n_splits=self.settings.degree,
            min_leaf=_MIN_LEAF,
            subsample=_SUBSAMPLE,
            max_bins=None,
        )
        return GbmTrees(X, np.ones(len(X)), shape, RandomStream(seed).uniforms)
