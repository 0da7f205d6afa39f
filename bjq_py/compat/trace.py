"""What a pass's learner keeps for ``summary`` and ``plot``, and what the loop needs of it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.boosting.base import Regression
from bjq_py.compat.stopping import UNSETTLED, Watch, has_settled
from bjq_py.models.loop import Pass, iterate
from bjq_py.survival.imputation import Imputer


@dataclass(frozen=True)
class SlopePath:
    """The slopes of the ``used`` covariates, a row for each position along the named axis."""

    axis: str
    positions: Floats
    used: Ints
    slopes: Floats
    fitted_at: float

    @classmethod
    def of(cls, axis: str, positions: Floats, slopes: Floats, fitted_at: float) -> "SlopePath":
        """Make a path from slopes by position and covariate, without those that never enter."""
        used = np.flatnonzero(slopes.any(axis=0))
        return cls(axis, positions, used=used, slopes=slopes[:, used], fitted_at=fitted_at)


@dataclass(frozen=True)
class Trace:
    """How a fit came about: each boosting step's covariate, and the path of a linear fit."""

    chosen: Ints | None = None
    path: SlopePath | None = None


class PassLearner(ABC):
    """A learner for each pass of the loop. ``mselect`` lists what each pass was tuned to."""

    def __init__(self) -> None:
        self.mselect: list[int] = []

    @abstractmethod
    def fit(self, y: Floats) -> tuple[Regression, Floats]:
        """Fit one pass's response."""

    def run(
        self, imputer: Imputer, start: Floats, watch: Watch, trace: bool
    ) -> tuple[Pass, Regression, Trace]:
        """Run the loop. Give its last pass, and the function and the trace that bujar reports."""
        rule = _Keeping(watch, trace, [])
        last = iterate(self, (), imputer, start, rule)
        index = watch.iter_bj - 1 if watch.progress[1] == UNSETTLED else -1
        return last, *self.report(index, rule.functions[index])

    def report(self, index: int, function: Regression) -> tuple[Regression, Trace]:
        """What bujar reports for the pass with this index, which fitted this function."""
        return function, Trace()


@dataclass(frozen=True)
class _Keeping:
    watch: Watch
    trace: bool
    functions: list[Regression]

    def has_ended(self, current: Pass) -> bool:
        self.functions.append(current.function)
        if self.watch.lines.size:
            has_ended = self.watch.has_ended(current)
        else:
            has_ended = has_settled(self.watch, current.response, current.fitted)
        count = len(self.functions)
        if self.trace and count > 1:
            largest, relative, _ = self.watch.measures[count - 1]
            print(f"pass {count}: ybstdiff {largest:.6g}, ybstcon {relative:.6g}")
        return has_ended
