"""A policy tree in words."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from bjq_py.checks.messages import counted, with_range
from bjq_py.learners.policy_tree.search import LeafEffect


@dataclass(frozen=True)
class Branch:
    """Whom it is for, and then its ``branches``, or else an ``arm`` for them.

    The ``effect`` is that of the arm against the ``runner_up``.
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
        """The branches, indented by depth."""
        for each in self.branches:
            yield f"If {each.condition}:{'' if each.branches else f' give {each.advice}'}"
            yield from (f"    {line}" for line in each.lines())

    def leaves(self) -> Iterator[tuple[list[str], "Branch"]]:
        """Each leaf, after the conditions that lead to it."""
        if not self.branches:
            yield [], self
        for each in self.branches:
            yield from (([each.condition, *later], leaf) for later, leaf in each.leaves())

    def as_row(self) -> dict[str, Any]:
        """A leaf, for a table."""
        row = {"n": self.size, "arm": self.arm}
        if self.effect:
            row["over"] = self.runner_up
            row |= dict(zip(["estimate", "low", "high"], self.effect.figures, strict=True))
        return row
