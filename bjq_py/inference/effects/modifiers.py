"""The table of effect modifiers, and the test of whether the effect varies at all.

See docs/methods.md, "Effect modifiers". The tests themselves are in ``nuisance.heterogeneity``.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bjq_py.arrays import Floats
from bjq_py.inference.scoring.contrasts import ESTIMATES, as_effects
from bjq_py.inference.scoring.population import Population, in_population
from bjq_py.inference.scoring.stage_scores import StageScores
from bjq_py.nuisance.heterogeneity import (
    Modification,
    Multipliers,
    PairScores,
    adjusted_p_values,
    overall_p_value,
)
from bjq_py.nuisance.shapes import shapes_of
from bjq_py.trial.covariates.encoding import Variable

# With the data themselves that makes 4000, so a p-value can be below 0.001, in steps of 0.00025.
_N_DRAWS = 3999
_FIGURES = [*ESTIMATES, "adjusted_p_value"]
_COLUMNS = ["direction", "contrast", *_FIGURES, "arm", "reference", "n"]


@dataclass(frozen=True)
class Direction:
    """How an arm's benefit over its reference changes along a covariate.

    ``kind`` is that of the ``Shape``, ``at`` its values or its level, and ``rises`` whether the
    benefit rises with it.
    """

    kind: str
    at: tuple[Any, ...]
    rises: bool

    @classmethod
    def of(cls, modification: Modification, variable: Variable) -> "Direction":
        """Describe a covariate's strongest shape, with a category's level in place of its code."""
        at = modification.shape.at
        if variable.levels is not None:
            at = (variable.levels[int(at[0])],)
        return cls(kind=modification.shape.kind, at=at, rises=modification.slope > 0)

    def in_words(self, benefit: str = "benefit") -> tuple[str, str]:
        """Who has more of the ``benefit``, and which patients the estimate compares."""
        at = [_short(value) for value in self.at]
        if self.kind == "trend":
            where = "higher" if self.rises else "lower"
            return f"more {benefit} when {where}", f"{at[1]} against {at[0]}"
        if self.kind == "curve":
            where = "at both ends" if self.rises else "in the middle"
            return f"more {benefit} {where}", f"{at[0]} and {at[2]} against {at[1]}"
        if self.kind == "step":
            where = "above" if self.rises else "up to"
            return f"more {benefit} {where} {at[0]}", "above against the rest"
        amount = "more" if self.rises else "less"
        return f"{amount} {benefit} if {at[0]}", "those against the rest"


def _short(value: Any) -> str:
    """A covariate's value, to four significant figures, or whole if it has more."""
    if not isinstance(value, float):
        return str(value)
    return f"{value:z.4g}" if abs(value) < 1e4 else f"{value:.0f}"


def find_modifiers(
    stage: StageScores,
    covariates: Sequence[tuple[Variable, Floats]],
    *,
    recording_weights: Mapping[Hashable, Floats],
    population: Population,
    reference: int,
    confidence: float,
    seed: int,
) -> tuple[pd.DataFrame, dict[Hashable, Direction], float]:
    """A table of the covariates, the strongest first; their directions; the overall p-value.

    The rows are for the ``population``. An effect that is the same for all is so in any population,
    so the overall test does not depend on it.
    """
    pairs = list(_pairs(stage, reference, population))
    multipliers = Multipliers(
        sample=stage.timeline.sample,
        n_deviations=len(pairs[0].deviations) if pairs else 0,
        n_draws=_N_DRAWS,
        seed=seed,
    )
    # Weights give the overall test more power. They would tie a covariate to those that they
    # depend on, so each covariate's own row has none.
    for_all = pairs if population == "all" else _pairs(stage, reference, "all")
    weighted_pairs = [replace(pair, precision=_precision(stage, pair)) for pair in for_all]

    rows = []
    directions = {}
    tests = {}
    weighted_tests = []
    for j, (variable, column) in enumerate(covariates):
        weight = recording_weights.get(variable.name, 1.0)
        recorded = ~np.isnan(column) & (weight > 0)
        shapes = shapes_of(column[recorded], variable.levels is not None)
        test = multipliers.modification(shapes, recorded, _times(pairs, weight))
        if test is None:
            rows.append({"direction": "cannot be tested", "contrast": "", "n": recorded.sum()})
        else:
            tests[j] = test
            direction = Direction.of(test, variable)
            directions[variable.name] = direction
            rows.append(_row(test, direction, arms=stage.timeline.arms, confidence=confidence))
        weighted_test = multipliers.modification(shapes, recorded, _times(weighted_pairs, weight))
        if weighted_test is not None:
            weighted_tests.append(weighted_test)

    statistics = np.full(len(rows), -np.inf)
    for j, adjusted in zip(tests, adjusted_p_values(list(tests.values())), strict=True):
        rows[j]["adjusted_p_value"] = adjusted
        statistics[j] = tests[j].statistic
    names = [variable.name for variable, _ in covariates]
    index = pd.Index(names, name="covariate", tupleize_cols=False)
    # As objects, the arms keep their labels beside the NaN of a row that has none.
    table = pd.DataFrame(rows, index=index, columns=_COLUMNS, dtype=object)
    table = table.astype(dict.fromkeys(_FIGURES, float) | {"n": int})
    table = table.iloc[np.argsort(-statistics, kind="stable")]
    p_value = overall_p_value(weighted_tests) if weighted_tests else np.nan
    return as_effects(table, stage.objective), directions, p_value


def _pairs(stage: StageScores, reference: int, population: Population) -> Iterator[PairScores]:
    """The contrasts of every two arms that were open together, so the reference changes no test."""
    for earlier, later in combinations(range(len(stage.timeline.arms)), 2):
        arm, other = (earlier, later) if later == reference else (later, earlier)
        both_open = stage.available[:, [arm, other]].all(axis=1)
        has_outcome = stage.weights[:, [arm, other]].T > 0
        if stage.observed.take(both_open & (has_outcome[0] | has_outcome[1])).vary:
            tilted = in_population(stage, population, arm, other)
            mean, deviations = _mean_and_deviations(tilted.scores[..., [arm, other]])
            yield PairScores(
                arms=(arm, other),
                scores=mean[:, 0] - mean[:, 1],
                observed=has_outcome,
                unusual=stage.observed.unusual(has_outcome[0] | has_outcome[1]),
                deviations=deviations[..., 0] - deviations[..., 1],
                precision=tilted.tilt,
            )


def _times(pairs: Sequence[PairScores], weight: Floats | float) -> list[PairScores]:
    """The pairs, with each patient's weight in the regressions multiplied by another."""
    return [replace(pair, precision=pair.precision * weight) for pair in pairs]


def _mean_and_deviations(scores: Floats) -> tuple[Floats, Floats]:
    """The mean score by patient and arm, and each repeat's and imputation's deviation from it.

    The deviations' squares add up to the variance between the repeats, plus Rubin's (1 + 1 / M)
    times the variance between the M imputations.
    """
    n_repeats, n_imputations = scores.shape[:2]
    by_repeat = scores.mean(axis=1)
    by_imputation = scores.mean(axis=0)
    mean = by_repeat.mean(axis=0)
    deviations = [np.empty((0, *mean.shape))]
    if n_repeats > 1:
        deviations.append((by_repeat - mean) / np.sqrt(n_repeats))
    if n_imputations > 1:
        scale = np.sqrt((1 + 1 / n_imputations) / (n_imputations - 1))
        deviations.append((by_imputation - mean) * scale)
    return mean, np.concatenate(deviations)


def _precision(stage: StageScores, pair: PairScores) -> Floats:
    """Each patient's weight in the overall test.

    It is their overlap weight, 1 / (1 / propensity_a + 1 / propensity_b), times how plainly a
    change in hazard would show at their predicted outcome.
    """
    mean_q = stage.prognostic_score[..., 0].mean(axis=0)
    sensitivity = stage.objective.sensitivity(mean_q)
    propensity = stage.propensity[stage.before_horizon][:, pair.arms]
    overlap = 1 / (1 / propensity).sum(axis=1)
    # A column of propensity scores gives only that of the arm received, which must not count.
    if np.isnan(overlap[~np.isnan(pair.scores)]).any():
        return sensitivity
    return sensitivity * np.nan_to_num(overlap)


def _row(
    test: Modification, direction: Direction, *, arms: list[Any], confidence: float
) -> dict[str, Any]:
    who_benefits, patients_compared = direction.in_words()
    margin = test.margin(confidence)
    arm, reference = test.arms
    return {
        "direction": who_benefits,
        "contrast": patients_compared,
        "estimate": test.slope,
        "std_error": test.std_error,
        "low": test.slope - margin,
        "high": test.slope + margin,
        "p_value": test.p_value,
        "arm": arms[arm],
        "reference": arms[reference],
        "n": test.n,
    }
