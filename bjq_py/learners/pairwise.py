"""A rule that holds one linear contest for each pair of arms, and its wording."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bjq_py._arrays import Floats, Ints
from bjq_py.boosting.base import combine
from bjq_py.trial.history import Patients


@dataclass(frozen=True)
class PairwiseRule:
    """Arm ``pairs[j, 1]`` beats ``pairs[j, 0]`` where ``intercept[j] + X @ coef[j]`` is above 0."""

    pairs: Ints
    intercept: Floats
    coef: Floats
    names: Sequence[str]

    def decide(self, patients: Patients) -> tuple[Floats, Ints]:
        """Each open arm's total margin, and the arm that wins most contests, or else by most."""
        X, available = np.ascontiguousarray(patients.features), patients.available
        wins, margins = np.zeros((2, *available.shape))
        for (first, second), intercept, coef in zip(
            self.pairs, self.intercept, self.coef, strict=True
        ):
            held = available[:, first] & available[:, second]
            margin = combine(intercept, X, coef) * held
            wins[:, second] += margin > 0
            wins[:, first] += held & (margin <= 0)
            margins[:, second] += margin
            margins[:, first] -= margin
        standing = np.where(available, wins + np.arctan(margins) / 4, -np.inf)
        return np.where(available, margins, np.nan), standing.argmax(axis=1)

    def coefficients(self, arms: Sequence[Any]) -> dict[tuple[Any, str], float]:
        """The intercept and the slopes of each contest."""
        return {
            (f"{arms[second]} over {arms[first]}", name): value
            for (first, second), row in zip(
                self.pairs, np.c_[self.intercept, self.coef], strict=True
            )
            for name, value in zip(["(intercept)", *self.names], row, strict=True)
        }

    def describe(self, arms: Sequence[Any]) -> str:
        """The rule in the user's column names and arm labels."""
        settled = np.count_nonzero(self.coef, axis=1) == 0
        winners = self.pairs[np.arange(len(self.pairs)), (self.intercept > 0).astype(int)]
        for arm, label in enumerate(arms):
            if np.sum(settled & (winners == arm)) == len(arms) - 1:
                return f"Give everyone {label}."
        lines = []
        for j, (first, second) in enumerate(self.pairs):
            if settled[j]:
                lines.append(f"Prefer {arms[winners[j]]} to {arms[first + second - winners[j]]}.")
            elif len(arms) == 2:
                return f"Give {arms[second]} if {self._condition(j)}, and otherwise {arms[first]}."
            else:
                lines.append(f"Prefer {arms[second]} to {arms[first]} if {self._condition(j)}.")
        return "\n".join(
            ["Of the arms open to a patient, give the one preferred most often.", *lines]
        )

    def _condition(self, j: int) -> str:
        used = np.flatnonzero(self.coef[j]).tolist()
        side, coef, bound = ">", self.coef[j, used], -self.intercept[j]
        if coef[0] < 0:
            side, coef, bound = "<", -coef, -bound
        names = [self.names[i] for i in used]
        if len(used) == 1:
            return f"{names[0]} {side} {bound / coef[0]:.4g}"
        terms = [
            f"{'-' if c < 0 else '+'} {abs(c):.4g} * {n}" for n, c in zip(names, coef, strict=True)
        ]
        return f"{' '.join(terms)[2:]} {side} {bound:.4g}"
