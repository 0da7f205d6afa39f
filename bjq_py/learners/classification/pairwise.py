"""A rule that holds one linear contest for each pair of arms, and its wording."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from typing_extensions import override

from bjq_py.arrays import Floats, Ints
from bjq_py.boosting.base import combine
from bjq_py.learners.base import Coefficients, Learner
from bjq_py.schema.kinds import INTEGER, TEXT, ListOf, Sizes, integers, numbers
from bjq_py.schema.records import saved
from bjq_py.tables import widen
from bjq_py.trial.covariates.encoding import Variable, condition
from bjq_py.trial.covariates.history import StageFeatures

# The significant digits tried for a printed rule: few enough to read, and then more as needed.
_DIGITS = range(4, 11)
# A margin below this share of its terms' sizes is 0 but for rounding.
_ROUNDING = 1e-12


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
        """Make the rule from ``lines``, by pair and term: the intercept, and then the slopes."""
        return cls(
            pairs=pairs,
            intercept=lines[:, 0],
            coef=lines[:, 1:],
            names=list(features),
            digits=_digits_needed(lines, features),
        )

    def decide(self, patients: StageFeatures) -> tuple[Floats, Ints]:
        """Each open arm's total margin, and the arm that wins most contests, or else by most."""
        X = np.ascontiguousarray(patients.features)
        available = patients.available
        wins = np.zeros(available.shape)
        margins = np.zeros(available.shape)
        for j, (first, second) in enumerate(self.pairs):
            both_open = available[:, first] & available[:, second]
            margin = combine(self.intercept[j], X, self.coef[j]) * both_open
            wins[:, second] += margin > 0
            wins[:, first] += both_open & (margin <= 0)
            margins[:, second] += margin
            margins[:, first] -= margin
        # This lies within half a win of 0, so the margins only break ties.
        tie_breaker = np.arctan(margins) / 4
        standing = np.where(available, wins + tie_breaker, -np.inf)
        return np.where(available, margins, np.nan), standing.argmax(axis=1)

    def coefficients(self, arms: Sequence[Any]) -> Coefficients:
        """The intercept and the slopes of each contest."""
        terms: Coefficients = {}
        for j, (first, second) in enumerate(self.pairs):
            contest = f"{arms[second]} over {arms[first]}"
            terms[contest, "(intercept)"] = self.intercept[j]
            for name, slope in zip(self.names, self.coef[j], strict=True):
                terms[contest, name] = slope
        return terms

    def describe(self, arms: Sequence[Any], variables: Sequence[Variable]) -> str:
        """The rule in the user's column names and arm labels."""
        # A contest with no slope has the same winner for everyone.
        is_constant = np.count_nonzero(self.coef, axis=1) == 0
        firsts, seconds = self.pairs.T
        winners = np.where(self.intercept > 0, seconds, firsts)
        losers = np.where(self.intercept > 0, firsts, seconds)
        for arm, label in enumerate(arms):
            if np.sum(is_constant & (winners == arm)) == len(arms) - 1:
                return f"Give everyone {label}."

        lines = ["Of the arms open to a patient, give the one preferred most often."]
        for j, (first, second) in enumerate(self.pairs):
            if is_constant[j]:
                lines.append(f"Prefer {arms[winners[j]]} to {arms[losers[j]]}.")
                continue
            words = self._condition(j, variables)
            if len(arms) == 2:
                return f"Give {arms[second]} if {words}, and otherwise {arms[first]}."
            lines.append(f"Prefer {arms[second]} to {arms[first]} if {words}.")
        return "\n".join(lines)

    def _condition(self, j: int, variables: Sequence[Variable]) -> str:
        """Where the second arm wins contest j, as an inequality whose first term is positive."""
        features = np.flatnonzero(self.coef[j]).tolist()
        slopes = self.coef[j, features]
        bound = -self.intercept[j]
        is_above = slopes[0] > 0
        if not is_above:
            slopes = -slopes
            bound = -bound
        if len(features) == 1:
            cut = _written(bound / slopes[0], self.digits)
            return condition(variables, features[0], above=is_above, cut=cut)

        numeric = {str(variable.name) for variable in variables if variable.levels is None}
        terms = []
        for feature, slope in zip(features, slopes, strict=True):
            name = self.names[feature]
            # An indicator goes in brackets, or its level would read as part of the sum.
            factor = name if name in numeric else f"({name})"
            operator = "-" if slope < 0 else "+"
            terms.append(f"{operator} {_written(abs(slope), self.digits)} * {factor}")
        score = " ".join(terms).removeprefix("+ ")
        relation = ">" if is_above else "<"
        return f"{score} {relation} {_written(bound, self.digits)}"


def _digits_needed(lines: Floats, features: pd.DataFrame) -> int:
    """The fewest digits with which the printed lines decide as the exact ones do."""
    design = np.column_stack([np.ones(len(features)), features])
    exact_decisions = design @ lines.T > 0
    n_slopes = np.count_nonzero(lines[:, 1:], axis=1)
    # A line with one slope is printed as a cut of that covariate, and so with a slope of 1 or -1.
    divisor = np.where(n_slopes == 1, abs(lines[:, 1:]).sum(axis=1), 1)
    printed = lines / divisor[:, None]

    for digits in _DIGITS:
        rounded = np.reshape([float(_written(term, digits)) for term in printed.flat], lines.shape)
        margins = design @ rounded.T
        # A patient on the printed line would be sent by its "<=" or by the reader's rounding.
        term_sizes = abs(design) @ abs(rounded.T)
        on_line = (abs(margins) <= _ROUNDING * term_sizes) & (n_slopes > 0)
        if not on_line.any() and np.array_equal(margins > 0, exact_decisions):
            return digits
    return _DIGITS[-1]


def _written(value: float, digits: int) -> str:
    return f"{value:.{digits}g}"


class LinearRuleLearner(Learner):
    """A learner whose rules may be linear contests."""

    @property
    def coef_(self) -> dict[int, pd.DataFrame]:
        """The coefficients of each stage's contests, by contest and term."""
        tables = {}
        for k in range(len(self.stages_)):
            terms = pd.Series(self.linear_terms(k), dtype=float)
            tables[k + 1] = widen(terms) if len(terms) else pd.DataFrame()
        return tables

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
