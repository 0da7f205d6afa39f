"""A grown forest, and the distributions that it predicts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bjq_py.arrays import Floats, Ints
from bjq_py.checks.phrases import show
from bjq_py.models.forest_kernels import (
    CHILD,
    FEATURE,
    FIRST,
    STOP,
    draw_beyond,
    find_leaves,
    mean_logs,
    read_curves,
)
from bjq_py.schema.kinds import NUMBER, integers, numbers
from bjq_py.schema.records import saved
from bjq_py.survival.censored import AT_HORIZON, SAME_TIME
from bjq_py.survival.lifetimes import Lifetimes

# A survival probability this small is rounding error, and nothing is conditioned on it.
_LEAST_SURVIVAL = 1e-9


def _fault(forest: "Forest", sizes: dict[str, int]) -> str | None:
    """What is wrong with a saved forest, if anything.

    The kernels check no index, so a file must not hold one that leads outside or in a circle.
    """
    feature, child, first, stop = forest.nodes.T
    node = np.arange(len(forest.nodes))
    is_sound_split = (child > node) & (child < len(node) - 1) & (feature < sizes["features"])
    is_sound_leaf = (first >= 0) & (first <= stop) & (stop <= sizes["steps"])
    nodes_are_sound = np.where(feature < 0, is_sound_leaf, is_sound_split).all()
    roots_exist = len(forest.roots) > 0 and np.isin(forest.roots, node).all()
    return None if roots_exist and nodes_are_sound else "has a node that points outside the forest"


@saved(
    "forest",
    check=_fault,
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
        nodes, thresholds, steps, importances = zip(*trees, strict=True)
        n_nodes = [len(tree_nodes) for tree_nodes in nodes]
        n_steps = [len(tree_steps) for tree_steps in steps]
        roots = np.cumsum([0, *n_nodes[:-1]])
        first_steps = np.cumsum([0, *n_steps[:-1]])
        # Each tree numbered its nodes and its steps from 0.
        all_nodes = np.concatenate(nodes)
        all_nodes[:, CHILD] += np.repeat(roots, n_nodes)
        all_nodes[:, [FIRST, STOP]] += np.repeat(first_steps, n_nodes)[:, None]
        step_time, survival = np.concatenate(steps).T.copy()
        return cls(
            roots=roots,
            nodes=all_nodes,
            threshold=np.concatenate(thresholds),
            step_time=step_time,
            survival=survival,
            importances=np.sum(importances, axis=0),
            end=end,
            horizon=horizon,
        )

    def lifetimes(self, X: Floats, smallest_time: float) -> "ForestLifetimes":
        """Predict the distribution for each row."""
        leaves = find_leaves(
            np.ascontiguousarray(X), roots=self.roots, nodes=self.nodes, threshold=self.threshold
        )
        return ForestLifetimes(self, leaves, smallest_time)

    def partial_means(self, values: Floats) -> Floats:
        """By step, the running sum within its leaf of the steps' masses times these values."""
        is_leaf = self.nodes[:, FEATURE] < 0
        has_steps = self.nodes[:, FIRST] < self.nodes[:, STOP]
        first = self.nodes[is_leaf & has_steps, FIRST]
        survival_before = np.roll(self.survival, 1)
        survival_before[first] = 1.0
        running = np.cumsum((survival_before - self.survival) * values)
        from_earlier_leaves = np.r_[0.0, running][first]
        return running - np.repeat(from_earlier_leaves, np.diff(first, append=len(values)))


@dataclass(frozen=True)
class ForestLifetimes(Lifetimes):
    """The mean of the Kaplan-Meier curves of each patient's ``leaves``, by tree and patient."""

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
        return self._read(self.forest.survival, time, before_first=1.0)

    def restricted_mean(self, horizon: Floats | float) -> Floats:
        """E min(T, horizon)."""
        forest = self.forest
        from_events = self._read(forest.partial_means(forest.step_time), horizon)
        return from_events + self.survival(horizon) * np.minimum(horizon, forest.end)

    def mean_log(self, horizon: Floats | float, elapsed: Floats | float = 0.0) -> Floats:
        """E log min(elapsed + T, horizon)."""
        forest = self.forest
        if not np.any(elapsed):
            from_events = self._read(forest.partial_means(self._log(forest.step_time)), horizon)
            return from_events + self.survival(horizon) * self._log(np.minimum(horizon, forest.end))
        self._check_horizon(horizon - elapsed)
        cap = np.maximum(np.minimum(horizon, elapsed + forest.end), self.smallest_time)
        ones = np.ones(self.leaves.shape[1])
        return mean_logs(
            self.leaves,
            nodes=forest.nodes,
            step_time=forest.step_time,
            survival=forest.survival,
            elapsed=elapsed * ones,
            least=self.smallest_time,
            cap=cap * ones,
        )

    def mean_given_survival(self, time: Floats, log: bool = False) -> Floats:
        """E(T | T > time) or E(log T | T > time), with T cut off at the end of the curves."""
        time = np.minimum(time, self.forest.end)
        capped_mean = self.mean_log if log else self.restricted_mean
        survival = self.survival(time)
        area_beyond = capped_mean(self.forest.end) - capped_mean(time)
        excess = np.zeros(len(survival))
        np.divide(area_beyond, survival, out=excess, where=survival > _LEAST_SURVIVAL)
        start = self._log(time) if log else time
        return start + np.maximum(excess, 0.0)

    def draw_beyond(self, time: Floats, uniforms: Floats) -> Floats:
        """Times beyond each patient's own, one for each uniform. Infinity is past the curves."""
        return draw_beyond(
            self.leaves,
            nodes=self.forest.nodes,
            step_time=self.forest.step_time,
            survival=self.forest.survival,
            time=time,
            uniforms=uniforms,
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

    def _read(self, heights: Floats, time: Floats | float, before_first: float = 0.0) -> Floats:
        """The trees' mean of a step function, with heights by step, at each patient's time."""
        self._check_horizon(time)
        # An event at exactly this time must not be missed through a rounding error.
        nudge = np.full(self.leaves.shape[1], SAME_TIME * abs(self.forest.end))
        return read_curves(
            self.leaves,
            nodes=self.forest.nodes,
            step_time=self.forest.step_time,
            heights=heights,
            before_first=before_first,
            time=time + nudge,
        )
