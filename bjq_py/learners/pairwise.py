"""A rule that holds one linear contest for each pair of arms, and its wording."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bjq_py._arrays import Bools, Floats, Ints
from bjq_py.boosting.base import combine
from bjq_py.checks.redundancy import varies
from bjq_py.learners.base import Learner
from bjq_py.learners.sparse_svm import Hyperplane, constant
from bjq_py.trial.history import Patients

_LEAST_PATIENTS = 10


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


@dataclass(frozen=True)
class Standardised:
    """A weighted classification in standard units, on the covariates that are ``kept``.

    The rows are in order of weight, which depends on neither the units nor the arms' labels.
    """

    X: Floats
    sign: Floats
    weight: Floats
    kept: Bools
    centre: Floats
    spread: Floats

    @classmethod
    def of(cls, X: Floats, signed_weight: Floats) -> "Standardised":
        """Standardise. Too few patients keep no covariate."""
        weight = abs(signed_weight)
        if len(X) < _LEAST_PATIENTS:
            nothing, none_kept = np.empty(0), np.zeros(X.shape[1], dtype=bool)
            return cls(X[:, :0], np.sign(signed_weight), weight, none_kept, nothing, nothing)
        order, kept = np.lexsort((*X.T, np.round(weight / weight.max(), 10))), varies(X)
        X, sign, weight = X[order][:, kept], np.sign(signed_weight[order]), weight[order]
        centre, spread = X.mean(axis=0), X.std(axis=0)
        return cls((X - centre) / spread, sign, weight / weight.mean(), kept, centre, spread)

    def line(self, fit: Callable[[Floats, Floats, Floats], Hyperplane]) -> Floats:
        """The intercept and the slopes in the covariates' own units."""
        plane = (fit if self.X.size else constant)(self.X, self.sign, self.weight)
        coef, decisions = np.zeros(len(self.kept)), plane.intercept + self.X @ plane.coef > 0
        if decisions.all() or not decisions.any():
            return np.r_[1.0 if decisions.any() else -1.0, coef]
        coef[self.kept] = plane.coef / self.spread
        return np.r_[plane.intercept - self.centre @ coef[self.kept], coef]


class LinearRuleLearner(Learner):
    """A learner whose rules may be linear contests."""

    @property
    def coef_(self) -> dict[int, pd.DataFrame]:
        """Each stage's linear scores."""
        found = (pd.Series(self._coefficients(k), dtype=float) for k in range(len(self._rules)))
        return {
            k + 1: c.unstack(sort=False) if len(c) else pd.DataFrame() for k, c in enumerate(found)
        }

    def _coefficients(self, k: int) -> dict[tuple[Any, str], float]:
        rule = self._rules[k]
        return rule.coefficients(self._arms[k]) if isinstance(rule, PairwiseRule) else {}

    def _describe(self, k: int) -> str:
        rule = self._rules[k]
        return rule.describe(self._arms[k]) if isinstance(rule, PairwiseRule) else ""
