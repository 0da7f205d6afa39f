"""A grown forest, and the distributions that it predicts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.checks.phrases import show
from bjq_py.models.forest_kernels import draw_beyond, find_leaves, mean_logs, read_curves
from bjq_py.schema.kinds import NUMBER, integers, numbers
from bjq_py.schema.records import saved
from bjq_py.survival.censored import AT_HORIZON, SAME_TIME
from bjq_py.survival.lifetimes import Lifetimes


def _is_laid_out(forest: "Forest", sizes: dict[str, int]) -> str | None:
    """The kernels check no index, so a file must not hold one that leads outside or in a circle."""
    feature, child, first, stop = forest.nodes.T
    splits = (child > np.arange(len(child))) & (child < len(child) - 1)
    leaves = (first >= 0) & (first <= stop) & (stop <= sizes["steps"])
    nodes = np.where(feature < 0, leaves, splits & (feature < sizes["features"]))
    roots = len(forest.roots) and np.isin(forest.roots, np.arange(len(child))).all()
    return None if roots and nodes.all() else "has a node that points outside the forest"


@saved(
    "forest",
    check=_is_laid_out,
    roots=integers("trees"),
    nodes=integers("nodes", 4),
    threshold=numbers("nodes"),
    step_time=numbers("steps"),
    survival=numbers("steps"),
    importances=numbers("features"),
    end=NUMBER,
    horizon=NUMBER,
)
@dataclass(frozen=True)
class Forest:
    """Trees laid out as ``forest_kernels`` describes. Their curves go as far as ``end``.

    With a finite ``horizon``, that is the user's own limit, and nothing may be asked beyond it.
    """

    roots: Ints
    nodes: Ints
    threshold: Floats
    step_time: Floats
    survival: Floats
    importances: Floats
    end: float
    horizon: float

    @classmethod
    def join(
        cls, trees: Sequence[tuple[Ints, Floats, Floats, Floats]], end: float, horizon: float
    ) -> "Forest":
        """Lay the results of ``grow_tree`` end to end."""
        nodes, threshold, steps, importances = zip(*trees, strict=True)
        roots, firsts = (np.cumsum([0, *map(len, each)])[:-1] for each in (nodes, steps))
        moved = [n + np.array([0, r, f, f]) for n, r, f in zip(nodes, roots, firsts, strict=True)]
        time, survival = np.concatenate(steps).T.copy()
        return cls(
            roots, np.concatenate(moved), np.concatenate(threshold), time, survival,
            np.sum(importances, axis=0), end, horizon,
        )  # fmt: skip

    def lifetimes(self, X: Floats, smallest_time: float) -> "ForestLifetimes":
        """Predict."""
        leaves = find_leaves(np.ascontiguousarray(X), self.roots, self.nodes, self.threshold)
        return ForestLifetimes(self, leaves, smallest_time)

    def partial_means(self, values: Floats) -> Floats:
        """Within each leaf, the running sum of the steps' masses times these values."""
        first = self.nodes[(self.nodes[:, 0] < 0) & (self.nodes[:, 2] < self.nodes[:, 3]), 2]
        before = np.roll(self.survival, 1)
        before[first] = 1.0
        running = np.cumsum((before - self.survival) * values)
        return running - np.repeat(np.r_[0.0, running][first], np.diff(first, append=len(values)))


@dataclass(frozen=True)
class ForestLifetimes(Lifetimes):
    """The mean of the Kaplan-Meier curves of each patient's ``leaves``."""

    forest: Forest
    leaves: Ints
    smallest_time: float

    @property
    def ranking(self) -> Floats:
        """The mean up to the end of the curves."""
        return self.restricted_mean(self.forest.end)

    @property
    def last_time(self) -> Floats:
        """The end of the curves."""
        return np.full(self.leaves.shape[1], self.forest.end)

    def survival(self, time: Floats | float) -> Floats:
        """P(T > time)."""
        return self._read(self.forest.survival, 1.0, time)

    def restricted_mean(self, horizon: Floats | float) -> Floats:
        """E min(T, horizon)."""
        so_far = self._read(self.forest.partial_means(self.forest.step_time), 0.0, horizon)
        return so_far + self.survival(horizon) * np.minimum(horizon, self.forest.end)

    def mean_log(self, horizon: Floats | float, elapsed: Floats | float = 0.0) -> Floats:
        """E log min(elapsed + T, horizon)."""
        if np.any(elapsed):
            forest, ones = self.forest, np.ones(self.leaves.shape[1])
            self._check_horizon(horizon - elapsed)
            cap = np.maximum(np.minimum(horizon, elapsed + forest.end), self.smallest_time)
            curves = self.leaves, forest.nodes, forest.step_time, forest.survival
            return mean_logs(*curves, elapsed * ones, self.smallest_time, cap * ones)
        so_far = self._read(
            self.forest.partial_means(self._log(self.forest.step_time)), 0.0, horizon
        )
        return so_far + self.survival(horizon) * self._log(np.minimum(horizon, self.forest.end))

    def mean_given_survival(self, time: Floats, log: bool = False) -> Floats:
        """E(T | T > time), or the same of log T, with T cut off at the end of the curves."""
        time, mean = (
            np.minimum(time, self.forest.end),
            self.mean_log if log else self.restricted_mean,
        )
        alive, to_come = self.survival(time), mean(self.forest.end) - mean(time)
        added = np.divide(to_come, alive, out=np.zeros(len(alive)), where=alive > 1e-9)
        return (self._log(time) if log else time) + np.maximum(added, 0.0)

    def draw_beyond(self, time: Floats, uniforms: Floats) -> Floats:
        """Times beyond each patient's own, one for each uniform. Infinity is past the curves."""
        forest = self.forest
        return draw_beyond(
            self.leaves, forest.nodes, forest.step_time, forest.survival, time, uniforms
        )

    def _log(self, time: Floats) -> Floats:
        return np.log(np.maximum(time, self.smallest_time))

    def _check_horizon(self, time: Floats | float) -> None:
        forest = self.forest
        if np.max(time, initial=0) > forest.horizon * (1 + 2 * AT_HORIZON):
            raise ValueError(
                f"The forest was grown to the horizon {show(forest.horizon)}, and says nothing of "
                "later times. Ask for a restricted mean or a time within it, or raise its horizon."
            )

    def _read(self, heights: Floats, before_first: float, time: Floats | float) -> Floats:
        self._check_horizon(time)
        forest = self.forest
        times = time + np.full(self.leaves.shape[1], SAME_TIME * abs(forest.end))
        return read_curves(
            self.leaves, forest.nodes, forest.step_time, heights, before_first, times
        )
