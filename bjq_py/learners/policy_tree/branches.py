"""A policy tree in words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from bjq_py.checks.messages import counted, with_range
from bjq_py.learners.policy_tree.tree import LeafEffect


@dataclass(frozen=True)
class Branch:
    """The ``size`` patients who meet a ``condition``, and their ``branches`` or else their ``arm``.

    The ``effect`` is the contrast of that arm with the ``runner_up``.
    """

    condition: str
    size: int
    arm: Any = None
    branches: Sequence["Branch"] = ()
    runner_up: Any = None
    effect: LeafEffect | None = None

    @property
    def gain(self) -> str:
        """A leaf's effect, with its interval."""
        return with_range(*self.effect.figures) if self.effect else ""

    @property
    def advice(self) -> str:
        """A leaf's arm, size and effect."""
        gain = f", better than {self.runner_up} by {self.gain}" if self.effect else ""
        return f"{self.arm} ({counted(self.size, 'patient')}){gain}"

    def lines(self) -> Iterator[str]:
        """The lines of the tree below this branch, indented by depth."""
        for branch in self.branches:
            if branch.branches:
                yield f"If {branch.condition}:"
                for line in branch.lines():
                    yield f"    {line}"
            else:
                yield f"If {branch.condition}: give {branch.advice}"

    def leaves(self) -> Iterator[tuple[list[str], "Branch"]]:
        """Each leaf, after the conditions that lead to it."""
        if not self.branches:
            yield [], self
        for branch in self.branches:
            for conditions, leaf in branch.leaves():
                yield [branch.condition, *conditions], leaf

    def as_row(self) -> dict[str, Any]:
        """A leaf as a row of ``PolicyTree.leaves_``."""
        row = {"n": self.size, "arm": self.arm}
        if self.effect:
            row["over"] = self.runner_up
            row["estimate"], row["low"], row["high"] = self.effect.figures
        return row
