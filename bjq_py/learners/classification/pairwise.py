"""A rule that holds one linear contest for each pair of arms, and its wording."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from typing_extensions import override

from bjq_py.arrays import Bools, Floats, Ints
from bjq_py.boosting.base import combine
from bjq_py.checks.redundancy import varies
from bjq_py.learners.base import Coefficients, Learner
from bjq_py.learners.classification.sparse_svm import Hyperplane, constant, cost_of_covariate
from bjq_py.schema.kinds import INTEGER, TEXT, ListOf, Sizes, integers, numbers
from bjq_py.schema.records import saved
from bjq_py.tables import widen
from bjq_py.trial.covariates.encoding import Variable, condition
from bjq_py.trial.covariates.history import StageFeatures
from bjq_py.trial.sampling.sampling_design import SamplingDesign

_LEAST_PATIENTS = 10
_DIGITS = range(4, 11)
# The linear program is solved to a tolerance of 1e-7, so a smaller margin has no sign.
_SOLVER_ERROR = 1e-7
Solver = Callable[[Floats, Floats, Floats], Hyperplane]


def _names_arms(rule: "PairwiseRule", sizes: Sizes) -> str | None:
    return None if np.isin(rule.pairs, range(sizes["arms"])).all() else "names an unknown arm"


@saved(
    "pairwise",
    "rule",
    check=_names_arms,
    pairs=integers("pairs", 2),
    intercept=numbers("pairs"),
    coef=numbers("pairs", "features"),
    names=ListOf(TEXT, "features"),
    digits=INTEGER,
)
@dataclass(frozen=True)
class PairwiseRule:
    """Arm ``pairs[j, 1]`` beats ``pairs[j, 0]`` where ``intercept[j] + X @ coef[j]`` is above 0.

    Written with that many ``digits``, it still decides the same for every training patient.
    """

    pairs: Ints
    intercept: Floats
    coef: Floats
    names: Sequence[str]
    digits: int

    @classmethod
    def of(cls, pairs: Ints, lines: Floats, features: pd.DataFrame) -> "PairwiseRule":
        """From each pair's intercept and slopes."""
        design = np.column_stack([np.ones(len(features)), features])
        slopes = np.count_nonzero(lines[:, 1:], axis=1, keepdims=True)
        written = lines / np.where(slopes == 1, abs(lines[:, 1:]).sum(axis=1, keepdims=True), 1)

        def is_faithful(digits: int) -> bool:
            rounded = np.reshape([float(f"{v:.{digits}g}") for v in written.flat], written.shape)
            margins = design @ rounded.T
            # A patient on the printed line would be sent by its "<=" or by the reader's rounding.
            on_line = (abs(margins) <= 1e-12 * (abs(design) @ abs(rounded.T))) & (slopes.T > 0)
            return not on_line.any() and np.array_equal(margins > 0, design @ lines.T > 0)

        digits = next(filter(is_faithful, _DIGITS), _DIGITS[-1])
        return cls(pairs, lines[:, 0], lines[:, 1:], list(features), digits)

    def decide(self, patients: StageFeatures) -> tuple[Floats, Ints]:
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

    def coefficients(self, arms: Sequence[Any]) -> Coefficients:
        """The intercept and the slopes of each contest."""
        return {
            (f"{arms[second]} over {arms[first]}", name): value
            for (first, second), row in zip(
                self.pairs, np.c_[self.intercept, self.coef], strict=True
            )
            for name, value in zip(["(intercept)", *self.names], row, strict=True)
        }

    def describe(self, arms: Sequence[Any], variables: Sequence[Variable]) -> str:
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
                words = self._condition(j, variables)
                return f"Give {arms[second]} if {words}, and otherwise {arms[first]}."
            else:
                lines.append(
                    f"Prefer {arms[second]} to {arms[first]} if {self._condition(j, variables)}."
                )
        return "\n".join(
            ["Of the arms open to a patient, give the one preferred most often.", *lines]
        )

    def _condition(self, j: int, variables: Sequence[Variable]) -> str:
        used = np.flatnonzero(self.coef[j]).tolist()
        side, coef, bound = ">", self.coef[j, used], -self.intercept[j]
        if coef[0] < 0:
            side, coef, bound = "<", -coef, -bound
        if len(used) == 1:
            return condition(variables, used[0], side == ">", f"{bound / coef[0]:.{self.digits}g}")
        # An indicator goes in brackets, or its level would read as part of the sum.
        plain = {str(variable.name) for variable in variables if variable.levels is None}
        names = [name if name in plain else f"({name})" for name in np.take(self.names, used)]
        terms = [
            f"{'-' if c < 0 else '+'} {abs(c):.{self.digits}g} * {name}"
            for name, c in zip(names, coef, strict=True)
        ]
        return f"{' '.join(terms)[2:]} {side} {bound:.{self.digits}g}"


@dataclass(frozen=True)
class Standardised:
    """A weighted classification in standard units, on the covariates that are ``kept``.

    The rows are in order of weight, which depends on neither the units nor the arms' labels.
    Rows of one ``unit``, a cluster or a patient, share a fold.
    """

    X: Floats
    sign: Floats
    weight: Floats
    kept: Bools
    centre: Floats
    spread: Floats
    unit: Ints

    @classmethod
    def of(cls, X: Floats, signed_weight: Floats, sample: SamplingDesign) -> "Standardised":
        """Standardise. Too few patients keep no covariate."""
        weight = abs(signed_weight)
        if len(X) < _LEAST_PATIENTS:
            nothing, none_kept = np.empty(0), np.zeros(X.shape[1], dtype=bool)
            sign, unit = np.sign(signed_weight), sample.cluster
            return cls(X[:, :0], sign, weight, none_kept, nothing, nothing, unit)
        order, kept = np.lexsort((*X.T, np.round(weight / weight.max(), 10))), varies(X)
        X, sign, weight = X[order][:, kept], np.sign(signed_weight[order]), weight[order]
        centre, spread = X.mean(axis=0), X.std(axis=0)
        unit = pd.factorize(sample.cluster[order])[0]
        return cls((X - centre) / spread, sign, weight / weight.mean(), kept, centre, spread, unit)

    def folds(self, n_folds: int) -> list[Bools]:
        """The rows that each fold holds out. Each gets its share of the heavy ones."""
        fold = self.unit % n_folds
        return [fold == number for number in np.unique(fold)]

    def line(self, fit: Solver, tuned: bool, n_contests: int = 1) -> Floats:
        """The intercept and the slopes in the covariates' own units."""
        plane = (fit if self.X.size else constant)(self.X, self.sign, self.weight)
        plane = self._clear_of_patients(plane)
        decisions = plane.intercept + self.X @ plane.coef > 0
        coef = np.zeros(len(self.kept))
        if decisions.all() or not decisions.any():
            searched = tuned and self.X.size
            subgroup = self._minority(fit, decisions[0], n_contests) if searched else None
            if subgroup is None:
                return np.r_[1.0 if decisions.any() else -1.0, coef]
            plane = subgroup
        coef[self.kept] = plane.coef / self.spread
        return np.r_[plane.intercept - self.centre @ coef[self.kept], coef]

    def _clear_of_patients(self, plane: Hyperplane) -> Hyperplane:
        """Move a boundary that passes through patients halfway to the next ones.

        With discrete covariates the hinge loss is often least for such a boundary, and rounding
        error would then choose those patients' arm. They get the one that their outcomes favour.
        """
        margins = plane.intercept + self.X @ plane.coef
        on_boundary = abs(margins) < _SOLVER_ERROR * abs(margins).max(initial=0)
        if not on_boundary.any():
            return plane
        side = 1.0 if self.weight[on_boundary] @ self.sign[on_boundary] > 0 else -1.0
        opposite = ~on_boundary & (side * margins < 0)
        gap = abs(margins[opposite]).min(initial=abs(margins).max())
        return Hyperplane(plane.intercept + side * gap / 2, plane.coef)

    def _minority(self, fit: Solver, usual: bool, n_contests: int) -> Hyperplane | None:
        """Look for a subgroup that needs the other arm, where the hinge loss sees none.

        With unequal classes that loss is often least for a constant. Centring makes them equal and
        gives a direction, and the cut is where the contrast's regression on that crosses 0.
        """
        contrast = self.sign * self.weight
        centred = contrast - contrast.mean()
        if np.ptp(np.sign(centred)) < 2:
            return None
        coef = fit(
            self.X, np.where(centred > 0, 1.0, -1.0), abs(centred) / abs(centred).mean()
        ).coef
        score = self.X @ coef
        if not score.any():
            return None
        plane = Hyperplane(contrast.mean(), coef * (score @ centred) / (score @ score))
        fitted = self.X @ plane.coef
        # The covariates must earn their place by the BIC, and the subgroup's own data must agree.
        unexplained = np.sum((centred - fitted) ** 2) / (centred @ centred)
        cost = np.count_nonzero(coef) * cost_of_covariate(len(score), n_contests)
        earned = unexplained < np.exp(-cost / len(score))
        gains = np.where(usual, -contrast, contrast)[(plane.intercept + fitted > 0) != usual]
        return plane if earned and gains.sum() > np.sqrt(gains @ gains) else None


class LinearRuleLearner(Learner):
    """A learner whose rules may be linear contests."""

    @property
    def coef_(self) -> dict[int, pd.DataFrame]:
        """Each stage's linear scores."""
        found = (pd.Series(self.linear_terms(k), dtype=float) for k in range(len(self.stages_)))
        return {k + 1: widen(c) if len(c) else pd.DataFrame() for k, c in enumerate(found)}

    @override
    def linear_terms(self, k: int) -> Coefficients:
        stage = self.stages_[k]
        return stage.rule.coefficients(stage.arms) if isinstance(stage.rule, PairwiseRule) else {}

    @override
    def rule_text(self, k: int) -> str:
        stage = self.stages_[k]
        if not isinstance(stage.rule, PairwiseRule):
            return ""
        rule = stage.rule.describe(stage.arms, stage.history.variables)
        return "\n".join([rule, *stage.history.options.describe(stage.arms)])
